"""Even out the levels of a design, and mix its categories."""

import numpy as np
import torch
from torch import Tensor

from ..spaces import DesignSpace
from ._selection import distances

SAME = 1e-13  # A squared distance in unit coordinates below which two points are one.
_DIRECT = "donot_use_mm_for_euclid_dist"


def even_columns(space: DesignSpace, sample: Tensor) -> list[int]:
    """Return the discrete columns whose levels the constraints leave about equal room."""
    even = []
    for column in space._columns.discrete.nonzero()[0].tolist():
        counts = sample[:, column].unique(return_counts=True)[1]
        # The share of the sample that would have to change level, against its own noise.
        excess = (counts.double() / len(sample) - 1 / len(counts)).clamp_min(0).sum()
        if not space._coupled[column] or excess <= 0.02 + 0.5 * (len(counts) / 4096) ** 0.5:
            even.append(column)
    return even


def is_balanced(X: Tensor, baseline: Tensor, sample: Tensor, columns: list[int]) -> bool:
    """Whether no level that X uses has two points more than another level of the sample."""
    for column in columns:
        values = torch.cat([X[:, column], baseline[:, column], sample[:, column]])
        levels, codes = values.unique(return_inverse=True)
        used = len(X) + len(baseline)
        counts = codes[:used].bincount(minlength=len(levels))
        if counts[codes[: len(X)]].max() > counts[codes[used:]].min() + 1:
            return False
    return True


def balance(space: DesignSpace, X: Tensor, baseline: Tensor, columns: list[int]) -> Tensor:
    """Move single entries of X to rarer levels, while the rows stay feasible and distinct.

    In a column that no constraint couples, this cannot get stuck without a baseline: if one level
    has more rows than another, one of those rows has no twin at the other level.
    """
    n, points = len(X), torch.cat([X, baseline])
    unit = space._encode(points)
    for column in columns:
        levels = space._columns.levels[column]
        codes = space._columns.nearest(column, points[:, column].cpu().numpy())
        counts = np.bincount(codes, minlength=len(levels))
        stuck: set[int] = set()
        while len(sources := np.setdiff1d(codes[:n], list(stuck))):
            source = sources[counts[sources].argmax()]
            (rarer,) = (counts < counts[source] - 1).nonzero()
            if not len(rarer):
                break
            (rows,) = (codes[:n] == source).nonzero()
            stuck.add(source)
            # The rarest level first, and the nearest among equals.
            for level in rarer[np.lexsort([abs(rarer - source), counts[rarer]])][:16]:
                moved = points[rows].clone()
                moved[:, column] = float(space._round(levels[[level]])[0])
                if (best := _least_crowded(space, moved, rows, unit, column)) is not None:
                    row = rows[best]
                    points[row], unit[row] = moved[best], space._encode(moved[[best]])[0]
                    codes[row] = level
                    counts[[source, level]] += (-1, 1)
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
        codes = space._tensor(columns.nearest(column, points[:, column].cpu().numpy()))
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
