"""Which optional columns may be present together."""

from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import InputDataError
from botorch.exceptions.errors import InfeasibilityError

from ..._utils.inputs import Array, as_count
from ..._utils.rounding import DOUBLE
from .._columns import Columns
from .._feasible import FeasibleSet
from .._linear import LinearConstraints, as_list
from .._nonlinear import NonlinearTest, UserTensors

_NAME = "cardinality_constraints"


class Cardinality(NamedTuple):
    columns: list[int]
    least: int
    most: int


def read_cardinalities(constraints: Any, dim: int) -> list[Cardinality]:
    found = []
    for position, constraint in enumerate(as_list(constraints, _NAME)):
        name = f"{_NAME}[{position}]"
        if not isinstance(constraint, list | tuple) or len(constraint) != 3:
            raise InputDataError(f"{name} must be a tuple (columns, least, most).")
        columns = Columns.indices(constraint[0], name, dim)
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


def pattern_set(
    columns: Columns, linear: LinearConstraints, cardinalities: list[Cardinality]
) -> FeasibleSet:
    """Return the patterns z in {0, 1}^p that pass every test which is linear in z.

    Those are the counts, and that each linear constraint holds if every column does its best::

        sum_j z_j max(a_j lower_j, a_j upper_j) >= rhs,  with z_j = 1 unless j is optional

    So no pattern with a feasible point is left out, though some without one may be left in.
    """
    best = np.maximum(linear.matrix * columns.lower, linear.matrix * columns.upper)
    extremes = np.maximum(abs(columns.lower), abs(columns.upper))
    rows = list(best)
    limits = list(linear.rhs - linear.tolerance(extremes[None], columns)[0])
    names = list(linear.names)
    for position, (members, least, most) in enumerate(cardinalities):
        counted = np.isin(np.arange(columns.dim), members) * (extremes > 0) * 1.0
        rows += [counted, -counted]
        limits += [least, -most]
        names += [f"{_NAME}[{position}]"] * 2
    matrix, optional = np.reshape(rows, (-1, columns.dim)), columns.optional
    rhs = np.array(limits) - matrix[:, ~optional].sum(1)

    count = int(optional.sum())
    bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64, device="cpu").expand(2, count)
    binary = Columns(bounds, DOUBLE, dict.fromkeys(range(count), (0, 1)), None, None, None)
    tests = LinearConstraints.from_rows(binary, matrix[:, optional], rhs, names)
    user = UserTensors(torch.float64, torch.float64, torch.device("cpu"))
    try:
        tests.narrow(binary)
        nothing = NonlinearTest([], user, binary.lower)
        return FeasibleSet(binary, tests, nothing, user, reuse_chains=True)
    except InfeasibilityError:
        raise no_pattern(names) from None


def check_counts(columns: Columns, cardinalities: list[Cardinality]) -> None:
    """Test the counts of a space in which no optional column is left open."""
    for position, (members, least, most) in enumerate(cardinalities):
        if not least <= np.count_nonzero(columns.lower[members]) <= most:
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
