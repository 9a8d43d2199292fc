"""Give each level its quota of the points: about its weight times their number."""

import numpy as np
import torch
from torch import Tensor

from ..._utils.inputs import Array
from ..._utils.numerics.distances import exact_distances
from ...spaces._view import SpaceView

_EQUAL = 1e-5  # Weights this close are equal, as those of 0.1, 1, 10 on a float32 log scale.
_ROUNDING = 1e-9  # Of a count.
SAME = 1e-13  # A squared distance in unit coordinates below which two points are one.
_LEVELS_TRIED, _ROWS_TRIED = 16, 64  # In one move of `balance`, to bound its time.


def are_equal(weights: Array | Tensor) -> bool:
    return bool(weights.max() <= weights.min() * (1 + _EQUAL))


def quotas(weights: Array, total: float, least: Array) -> Array:
    """Return ``T * weights``, for the T at which ``sum(max(T * weights, least))`` is `total`.

    So the points that some levels already have in excess come out of the others in proportion.
    """
    weights = np.full(len(weights), 1.0) if are_equal(weights) else weights
    free = np.ones(len(weights), dtype=bool)
    while True:
        shares = weights * (total - least[~free].sum()) / weights[free].sum()
        short = free & (shares < least)
        if not short.any() or (short == free).all():
            return shares
        free &= ~short


def level_quotas(weights: Array, total: int, old_codes: Array) -> Array:
    """Return the quotas in a design of `total` points, counting the old ones, which cannot move."""
    # One old point in each level is not counted as an excess, or rare levels would all have one.
    return quotas(weights, total, np.bincount(old_codes, minlength=len(weights)) - 1.0)


def should_move(source: Array, target: Array) -> Array:
    """Return whether a point should leave one level for another, given their counts less quotas.

    Counts that are their quotas rounded up or down are left alone. Rounding each to the nearest
    would give nothing to a long tail of rare levels, however much they weigh together.
    """
    beyond = (source >= 1 - _ROUNDING) | (target <= _ROUNDING - 1)
    return beyond & (source - target > 1 + _ROUNDING)


def whole_counts(shares: Array) -> Array:
    """Round shares that sum to a whole number, so that every running total is off by under 1."""
    return np.diff(np.floor(shares.cumsum() + 0.5), prepend=0).astype(int)


def _excess(space: SpaceView, X: Tensor, baseline: Tensor, column: int) -> Array:
    """Return each level's count, less its quota."""
    weights, codes = space.weights(column), space.codes(torch.cat([X, baseline]), column)
    counts = np.bincount(codes, minlength=len(weights))
    return counts - level_quotas(weights, len(codes), codes[len(X) :])


def is_balanced(
    space: SpaceView, X: Tensor, baseline: Tensor, sample: Tensor, columns: list[int]
) -> bool:
    """Whether no level that X uses should give up a point to another level of the sample."""
    for column in columns:
        excess = _excess(space, X, baseline, column)
        used, possible = (excess[space.codes(points, column)] for points in (X, sample))
        if should_move(used.max(), possible.min()):
            return False
    return True


def balance(space: SpaceView, X: Tensor, baseline: Tensor, columns: list[int]) -> Tensor:
    """Move entries of X to levels short of their quota, while the rows stay feasible and distinct.

    In a column that no constraint couples, this cannot get stuck without a baseline: if one level
    has more rows than another, one of those rows has no twin at the other level.
    """
    n, points = len(X), torch.cat([X, baseline])
    unit = space.encode(points)
    for column in columns:
        levels = space.levels(column)
        codes, excess = space.codes(points, column), _excess(space, points[:n], baseline, column)
        stuck: set[int] = set()
        while len(sources := np.setdiff1d(codes[:n], list(stuck))):
            source = sources[excess[sources].round(9).argmax()]
            (rarer,) = should_move(excess[source], excess).nonzero()
            if not len(rarer):
                break
            (rows,) = (codes[:n] == source).nonzero()
            stuck.add(source)
            # The rarest level first, and the nearest among equals.
            order = np.lexsort([abs(rarer - source), excess[rarer].round(9)])
            for level in rarer[order][:_LEVELS_TRIED]:
                moved = points[rows].clone()
                moved[:, column] = float(levels[level])
                if (best := _least_crowded(space, moved, rows, unit, column)) is not None:
                    row = rows[best]
                    points[row], unit[row] = moved[best], space.encode(moved[[best]])[0]
                    codes[row] = level
                    excess[[source, level]] += (-1, 1)
                    stuck.discard(source)
                    break
    return points[:n]


def _least_crowded(
    space: SpaceView, moved: Tensor, rows: np.ndarray, unit: Tensor, column: int
) -> int | None:
    """Return the best of the first few moves that keep the design feasible and distinct."""
    for start in range(0, len(rows), _ROWS_TRIED):
        span = slice(start, start + _ROWS_TRIED)
        block = moved[span]
        squares = exact_distances(space.encode(block), unit).square_()
        squares[range(len(block)), rows[span]] = torch.inf
        cost = torch.where(squares > SAME, 1 / squares, torch.inf).sum(1)
        if column in space.coupled:
            cost[~space.contains(block, strict=True)] = torch.inf
        if cost.min() < torch.inf:
            return start + int(cost.argmin())
    return None
