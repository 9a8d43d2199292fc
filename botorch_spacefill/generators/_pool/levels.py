"""Even out the levels of a design, and mix its categories."""

import numpy as np
import torch
from torch import Tensor

from ..._utils.inputs import Array
from ..._utils.numerics.distances import exact_distances, quick_distances
from ...measures._support import Support
from ...spaces._view import SpaceView
from .candidates import Pool
from .quotas import are_equal, level_quotas, should_move
from .selection import Selection

SAME = 1e-13  # A squared distance in unit coordinates below which two points are one.
_SAMPLE = 4096  # The least size of a pool, which sets the noise of its shares.
_LEVELS_TRIED, _ROWS_TRIED = 16, 64  # In one move of `balance`, to bound its time.
# `mix_categories` is skipped past so many pairs times columns, and visits so many pairs in all.
_MOST_MIXED, _MIXING_WORK = 2**23, 2**26
_REPEAT_COST = 1e7  # In place of 1 / 0.


def even_columns(space: SpaceView, pool: Pool, listing: Support | None) -> list[int]:
    """Return the discrete columns whose levels the constraints leave about equal room.

    The pool is the evidence, unless there is a `listing` of all the points and their weights.
    """
    points, even = pool.points if listing is None else listing.points, []
    shares = None if listing is None else listing.weights.cpu().numpy()
    for column in space.discrete:
        weights = space.weights(column)
        masses = np.bincount(space.codes(points, column), shares, len(weights))
        masses, weights = masses[masses > 0], weights[masses > 0]
        # The share of the sample that would have to change level. Less than its noise is none.
        excess = (masses / masses.sum() - weights / weights.sum()).clip(0).sum()
        noise = (len(masses) / _SAMPLE) ** 0.5 / 2
        if column not in space.coupled or excess <= noise:
            even.append(column)
    return even


def _excess(space: SpaceView, X: Tensor, baseline: Tensor, column: int) -> Array:
    """Return each level's count, less its quota."""
    weights, codes = space.weights(column), space.codes(torch.cat([X, baseline]), column)
    counts = np.bincount(codes, minlength=len(weights))
    return counts - level_quotas(weights, len(codes), codes[len(X) :])


def ceilings(space: SpaceView, selection: Selection, baseline: Tensor, total: int) -> Array | float:
    """Return, for each candidate, its levels' quotas rounded up and summed over the columns."""
    candidates, presence = selection.pool.points, selection.presence
    result = 0.0 if presence is None else presence.allowance(total)
    for column in selection.levels:
        if not are_equal(weights := space.weights(column)):  # Else they change no choice.
            quotas = level_quotas(weights, total, space.codes(baseline, column))
            result = result + np.ceil(quotas)[space.codes(candidates, column)]
    return result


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


def even_out(space: SpaceView, selection: Selection, X: Tensor, baseline: Tensor) -> Tensor:
    """Mend what choosing among the candidates has left uneven in X."""
    if selection.presence is not None:
        X = selection.presence.even_out(X, baseline)
    return balance(space, X, baseline, selection.levels) if selection.levels else X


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


def mix_categories(space: SpaceView, X: Tensor, baseline: Tensor) -> Tensor:
    """Swap categories between rows to lower ``sum 1 / distance`` over the pairs of points.

    Swaps keep each column's counts, and undo the false order that a design on the cube gives to
    the categories. Only the columns that no constraint couples take part.
    """
    free = space.uncoupled(sorted({*space.categorical} & {*space.discrete}))
    n, points = len(X), torch.cat([X, baseline])
    if not len(free) or n < 2 or len(points) ** 2 * len(free) > _MOST_MIXED:
        return X
    unit = space.encode(points)
    squares = quick_distances(unit[:n], unit, unit.square().sum(1)).square_()
    swaps = _MIXING_WORK // n**2 // len(free)
    for column in free:
        codes = torch.from_numpy(space.codes(points, column)).to(X.device)
        others = (squares - (codes[:n, None] != codes).double()).clamp_min(0)
        # How much more each pair costs if it shares this category.
        gain = torch.where(others > SAME, others.rsqrt(), _REPEAT_COST) - (others + 1).rsqrt()
        gain.diagonal().zero_()
        costs = gain.new_zeros(n, len(space.levels(column))).index_add_(1, codes, gain)
        for _ in range(swaps):
            change = costs[:, codes[:n]]
            change = change - change.diagonal()[:, None] - gain[:, :n]
            change = (change + change.T).masked_fill_(codes[:n, None] == codes[:n], 0.0)
            if change.min() > -1e-6:
                break
            i, j = divmod(int(change.argmin()), n)
            costs[:, codes[i]] += gain[:, j] - gain[:, i]
            costs[:, codes[j]] -= gain[:, j] - gain[:, i]
            codes[[i, j]], points[[i, j], column] = codes[[j, i]], points[[j, i], column]
        squares = others + (codes[:n, None] != codes)
    return points[:n]
