"""Levels that a user's function allows only where some ranges are at zero or at a bound.

No sampler would find them, and a function does not reveal its whole slice, so they are refused.
"""

from contextlib import suppress
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from botorch.exceptions.errors import InfeasibilityError

from ..._utils.inputs import Array
from .._columns import Columns, positions
from .._constraints.nonlinear import NonlinearTest
from .subspace import Subspace

_SURVEY, _PROBES = 128, 16  # The random points that clear most levels, and those for one trial.
_FEW_LEVELS = 32  # In an ordered column with more levels, only the first and last are suspected.
_MOST_TRIALS = 256  # Each function gets at most so many trials.
_NUDGE = 1e-6  # The share of the way from a pinned value to a random one.


class LostLevel(NamedTuple):
    name: str  # The function's name.
    column: int
    level: float
    pinned: list[int]


def level_lost_to_function(space: Subspace) -> LostLevel | None:
    """Return a level whose slice has points but in which the sampler finds none, if one is seen."""
    columns = space.columns
    ranges = positions(columns.continuous & ~columns.optional)
    if not (space.functions and ranges and columns.discrete.any()):
        return None
    rng = np.random.default_rng(0)
    X = columns.quantile(rng.random((_SURVEY, columns.dim)))
    X[columns.optional & (rng.random(X.shape) < 0.5)] = 0.0
    anchors = np.stack([np.clip(0.0, columns.lower, columns.upper), columns.lower, columns.upper])
    for function in space.functions:
        test = NonlinearTest([function], space.user, columns.lower)
        suspects = _unseen_levels(columns, X[_holds(test, X)])
        trials = product([ranges, *([j] for j in ranges)], np.unique(anchors, axis=0), suspects)
        for tried, anchor, (column, level) in islice(trials, _MOST_TRIALS):
            Y = X[:_PROBES].copy()
            Y[:, column] = level
            if not (pinned := _pins(test, Y, tried, anchor)):
                continue
            pins = {j: anchor[j] for j in pinned}
            if _has_point(space, {column: level, **pins}) and not _has_point(
                space, {column: level}
            ):
                return LostLevel(function.name, column, level, pinned)
    return None


def _holds(test: NonlinearTest, X: Array) -> Array:
    # A function may be undefined at a bound or outside the linear constraints. If it is faulty
    # elsewhere, it raises again when points are drawn.
    with suppress(Exception):
        return test.holds(X)
    return np.zeros(len(X), dtype=bool)


def _unseen_levels(columns: Columns, X: Array) -> list[tuple[int, float]]:
    unseen = []
    for column in positions(columns.discrete):
        levels = columns.levels[column]
        if len(levels) > _FEW_LEVELS and not columns.categorical[column]:
            levels = levels[[0, -1]]
        unseen += [(column, float(level)) for level in np.setdiff1d(levels, X[:, column])]
    return unseen


def _pins(test: NonlinearTest, X: Array, tried: list[int], anchor: Array) -> list[int]:
    """Return those of some columns that must be exactly at the anchor for a row of X to pass."""

    def passes(held: list[int], nudge: float = 0.0) -> bool:
        Y = X.copy()
        Y[:, held] = anchor[held] + nudge * (X[:, held] - anchor[held])
        return bool(_holds(test, Y).any())

    if not passes(tried) or passes(tried, _NUDGE):
        return []
    for column in tried:
        if passes(fewer := [j for j in tried if j != column]):
            tried = fewer
    return tried


def _has_point(space: Subspace, values: dict[int, float]) -> bool:
    columns = space.columns.copy()
    for column, value in values.items():
        columns.optional[column] = False
        columns.narrow(column, value, value)
    with suppress(InfeasibilityError):
        return space._replace(columns=columns).feasible().has_point()
    return False
