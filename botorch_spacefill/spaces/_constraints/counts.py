"""Cardinality constraints, which limit how many of some optional columns are present."""

from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions import InputDataError
from botorch.exceptions.errors import InfeasibilityError

from ..._tables.description import Description
from ..._utils.inputs import Array, as_count, check_size
from .._columns import Columns
from .linear import LinearConstraints, as_list
from .polytope import MAX_COUPLED

_NAME = "cardinality_constraints"


class Cardinality(NamedTuple):
    columns: list[int]
    least: int
    most: int

    def holds(self, X: Array) -> Array:
        counts = np.count_nonzero(X[:, self.columns], axis=1)
        return (self.least <= counts) & (counts <= self.most)


def read_cardinalities(constraints: Any, description: Description) -> list[Cardinality]:
    found = []
    for position, constraint in enumerate(as_list(constraints, _NAME)):
        name = f"{_NAME}[{position}]"
        if not isinstance(constraint, list | tuple) or len(constraint) != 3:
            raise InputDataError(f"{name} must be a tuple (columns, least, most).")
        columns = description.positions(constraint[0], name)
        least, most = (as_count(count, f"A count in {name}") for count in constraint[1:])
        if len(set(columns)) < len(columns):
            raise InputDataError(f"{name} names a column twice.")
        if least > min(most, len(columns)):
            raise InputDataError(
                f"{name} asks for at least {least} and at most {most} of {len(columns)} columns, "
                "which cannot be. It reads (columns, least, most)."
            )
        found.append(Cardinality(columns, least, min(most, len(columns))))
    return found


def check_counted(columns: Columns, cardinalities: list[Cardinality]) -> None:
    """Refuse counts on too many columns, before their tests are built."""
    counted = np.zeros(columns.dim, dtype=bool)
    for members, least, most in cardinalities:
        sure = np.count_nonzero(abs(columns.box()[:, members]).max(0) * ~columns.optional[members])
        if least > sure or most < sure + columns.optional[members].sum():
            counted[members] = True
    check_size(
        f"The number of optional columns that {_NAME} count",
        int((counted & columns.optional).sum()),
        MAX_COUPLED,
        "List candidates and use select_subset.",
    )


def check_counts(columns: Columns, cardinalities: list[Cardinality]) -> None:
    """Test the counts of a space in which no optional column is left open."""
    for position, cardinality in enumerate(cardinalities):
        if not cardinality.holds(columns.lower[None])[0]:
            raise no_pattern([f"{_NAME}[{position}]"])


def no_pattern(names: list[str]) -> InfeasibilityError:
    return InfeasibilityError(
        f"The feasible region is empty: no choice of present columns meets "
        f"{', '.join(dict.fromkeys(names))} within the bounds, optional_dims and fixed_features. "
        "Loosen the counts or the constraints, or widen the bounds."
    )


def interchangeable(
    columns: Columns, linear: LinearConstraints, cardinalities: list[Cardinality]
) -> list[list[int]]:
    """Group the optional columns that neither their ranges nor these constraints tell apart."""
    members = [set(cardinality.columns) for cardinality in cardinalities]
    groups: dict[tuple[Any, ...], list[int]] = {}
    for column in columns.optional.nonzero()[0].tolist():
        kind: list[Array] = [columns.lower, columns.upper, columns.log, columns.categorical]
        key = (
            *(values[column] for values in kind),
            tuple(columns.levels.get(column, ())),
            tuple(linear.matrix[:, column]),
            *(column in counted for counted in members),
        )
        groups.setdefault(key, []).append(column)
    return list(groups.values())
