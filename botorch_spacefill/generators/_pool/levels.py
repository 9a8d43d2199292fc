"""Even out the levels of a design, and mix its categories."""

import numpy as np
import torch
from torch import Tensor

from ...spaces import DesignSpace
from ...spaces._columns import Array
from .candidates import Pool
from .quotas import are_equal, level_quotas, should_move
from .selection import distances

SAME = 1e-13  # A squared distance in unit coordinates below which two points are one.
_DIRECT = "donot_use_mm_for_euclid_dist"


def even_columns(
    space: DesignSpace, pool: Pool, listing: tuple[Tensor, Tensor] | None
) -> list[int]:
    """Return the discrete columns whose levels the constraints leave about equal room.

    The pool is the evidence, unless there is a `listing` of all the points and their weights.
    """
    (points, shares), even = listing or (pool.points, None), []
    for column in space._columns.discrete.nonzero()[0].tolist():
        weights = space._columns.weights[column]
        masses = None if shares is None else shares.cpu().numpy()
        masses = np.bincount(_codes(space, points, column), masses, len(weights))
        masses, weights = masses[masses > 0], weights[masses > 0]
        # The share of the sample that would have to change level, against its own noise.
        excess = (masses / masses.sum() - weights / weights.sum()).clip(0).sum()
        if not space._coupled[column] or excess <= 0.02 + 0.5 * (len(masses) / 4096) ** 0.5:
            even.append(column)
    return even


def _codes(space: DesignSpace, X: Tensor, column: int) -> Array:
    return space._columns.nearest(column, X[:, column].cpu().numpy())


def _excess(space: DesignSpace, X: Tensor, baseline: Tensor, column: int) -> Array:
    """Return each level's count, less its quota."""
    weights, codes = space._columns.weights[column], _codes(space, torch.cat([X, baseline]), column)
    counts = np.bincount(codes, minlength=len(weights))
    return counts - level_quotas(weights, len(codes), codes[len(X) :])


def ceilings(
    space: DesignSpace, candidates: Tensor, baseline: Tensor, total: int, columns: list[int]
) -> Array | float:
    """Return, for each candidate, its levels' quotas rounded up and summed over the columns."""
    result: Array | float = 0.0
    for column in columns:
        if not are_equal(weights := space._columns.weights[column]):  # Else they change no choice.
            quotas = level_quotas(weights, total, _codes(space, baseline, column))
            result = result + np.ceil(quotas)[_codes(space, candidates, column)]
    return result


def is_balanced(
    space: DesignSpace, X: Tensor, baseline: Tensor, sample: Tensor, columns: list[int]
) -> bool:
    """Whether no level that X uses should give up a point to another level of the sample."""
    for column in columns:
        excess = _excess(space, X, baseline, column)
        used, possible = (excess[_codes(space, points, column)] for points in (X, sample))
        if should_move(used.max(), possible.min()):
            return False
    return True


def balance(space: DesignSpace, X: Tensor, baseline: Tensor, columns: list[int]) -> Tensor:
    """Move entries of X to levels short of their quota, while the rows stay feasible and distinct.

    In a column that no constraint couples, this cannot get stuck without a baseline: if one level
    has more rows than another, one of those rows has no twin at the other level.
    """
    n, points = len(X), torch.cat([X, baseline])
    unit = space._encode(points)
    for column in columns:
        levels = space._columns.levels[column]
        codes, excess = _codes(space, points, column), _excess(space, points[:n], baseline, column)
        stuck: set[int] = set()
        while len(sources := np.setdiff1d(codes[:n], list(stuck))):
            source = sources[excess[sources].round(9).argmax()]
            (rarer,) = should_move(excess[source], excess).nonzero()
            if not len(rarer):
                break
            (rows,) = (codes[:n] == source).nonzero()
            stuck.add(source)
            # The rarest level first, and the nearest among equals.
            for level in rarer[np.lexsort([abs(rarer - source), excess[rarer].round(9)])][:16]:
                moved = points[rows].clone()
                moved[:, column] = float(space._round(levels[[level]])[0])
                if (best := _least_crowded(space, moved, rows, unit, column)) is not None:
                    row = rows[best]
                    points[row], unit[row] = moved[best], space._encode(moved[[best]])[0]
                    codes[row] = level
                    excess[[source, level]] += (-1, 1)
                    stuck.discard(source)
                    break
    return points[:n]


def _least_crowded(
    space: DesignSpace, moved: Tensor, rows: np.ndarray, unit: Tensor, column: int
) -> int | None:
    """Return the best of the first few moves that keep the design feasible and distinct."""
    for start in range(0, len(rows), 64):
        block = moved[start : start + 64]
        squares = torch.cdist(space._encode(block), unit, compute_mode=_DIRECT).square_()
        squares[range(len(block)), rows[start : start + 64]] = torch.inf
        cost = torch.where(squares > SAME, 1 / squares, torch.inf).sum(1)
        if space._coupled[column]:
            cost[~space._feasible(block, strict=True)] = torch.inf
        if cost.min() < torch.inf:
            return start + int(cost.argmin())
    return None


def mix_categories(space: DesignSpace, X: Tensor, baseline: Tensor) -> Tensor:
    """Swap categories between rows to lower ``sum 1 / distance`` over the pairs of points.

    Swaps keep each column's counts, and undo the false order that a design on the cube gives to
    the categories. Only the columns that no constraint couples take part.
    """
    columns = space._columns
    (free,) = (columns.categorical & columns.varying & ~space._coupled).nonzero()
    n, points = len(X), torch.cat([X, baseline])
    if not len(free) or n < 2 or len(points) ** 2 * len(free) > 2**23:
        return X
    unit = space._encode(points)
    squares = distances(unit[:n], unit, unit.square().sum(1)).square_()
    budget = 2**26 // n**2
    for column in np.tile(free, 4):
        codes = space._tensor(_codes(space, points, column))
        others = (squares - (codes[:n, None] != codes).double()).clamp_min(0)
        # What a pair costs more if it shares this category; a repeated row is out of the question.
        gain = torch.where(others > SAME, others.rsqrt(), 1e7) - (others + 1).rsqrt()
        gain.diagonal().zero_()
        costs = gain.new_zeros(n, len(columns.levels[column])).index_add_(1, codes, gain)
        for _ in range(budget // (4 * len(free))):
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
