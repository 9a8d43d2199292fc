"""Check the points and names that the plots are given."""

from collections.abc import Sequence
from typing import Any

from botorch.exceptions import BotorchTensorDimensionError
from torch import Tensor

from .._tables.outcomes import check_same_rows
from .._tables.sheet import header_of
from .._utils.inputs import TensorLike, check_size
from ..algorithms._design import Design
from ..criteria._region import Region
from ..criteria._report import MAX_REPORT_POINTS
from ..measures._weights import as_weights

MAX_PAIRS_DIMENSION = 12


def check_columns(routine: str, d: int, least: int, most: int) -> None:
    if not least <= d <= most:
        raise BotorchTensorDimensionError(
            f"{routine} draws {'' if least == most else 'at most '}{most} columns, but the space "
            f"has {d}. Select some columns; plot_pairs takes 1 to {MAX_PAIRS_DIMENSION}."
        )


def read_points(X: Any, weights: TensorLike | None, region: Region) -> tuple[Tensor, Tensor | None]:
    if isinstance(X, Design):
        X, weights = X.points, X.weights if weights is None else weights
    check_same_rows(X=X, weights=weights)
    points = region.given._read(X)
    check_size("The number of points", len(points), MAX_REPORT_POINTS, "Plot a subset.")
    points = points.detach().double()
    return points, None if weights is None else as_weights(weights, len(points), "point").to(points)


def column_names(labels: Sequence[str] | None, X: Any, region: Region) -> list[str]:
    description, header = region.description, header_of(X)
    if labels is None:
        # A table that is read by position lends its names to columns that have none.
        if not description.is_named and header and len(header) == len(description):
            description = description.with_names(header)
        labels = list(map(str, description.names))
    return as_labels(labels, len(description))


def as_labels(labels: Sequence[str], d: int) -> list[str]:
    if isinstance(labels, str) or len(labels) != d:
        raise ValueError(f"labels must be a list of {d} names, one per column, but is {labels!r}.")
    return [str(label) for label in labels]


def unbatched(values: Tensor, ndim: int) -> Tensor:
    if values.shape[:-ndim].numel() != 1:
        raise BotorchTensorDimensionError(
            f"The model has batch shape {tuple(values.shape[:-ndim])}. Plot one member at a time."
        )
    return values.reshape(values.shape[-ndim:])
