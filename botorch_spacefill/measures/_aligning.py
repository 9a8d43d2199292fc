"""Bring two measures' columns into one order, and their labels into the same codes."""

from typing import Any

from .._tables.description import Description, check_labels_agree
from .._tables.header import order_like
from .._tables.reading import read_points
from .._tables.writing import write_columns
from ._base import DiscreteMeasure, Measure


def aligned(measure: Measure, description: Description, name: str) -> Any:
    """Return a measure with its columns in another's order, and its labels in the other's codes."""
    if (order := order_like(measure._description, description, name)) is not None:
        measure = measure._marginal(order)
    own = measure._description
    if len(own) != len(description) or not any(column.labels for column in own.columns):
        return measure
    pairs = list(zip(own.columns, description.columns, strict=True))
    if (listed := measure._as_discrete()) is not None and all(
        b.labels for a, b in pairs if a.labels
    ):
        cells = dict(enumerate(write_columns(listed.points, own)))
        points = read_points(cells, name, description).to(listed.points)
        return DiscreteMeasure(points, listed.weights)._described(description.as_listed())
    for position, pair in enumerate(pairs):
        check_labels_agree(pair, description.title(position))
    return measure
