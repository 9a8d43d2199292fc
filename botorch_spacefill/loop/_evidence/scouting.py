"""Points that look for other modes, from values that are too high for the known ones."""

import numpy as np
import torch
from torch import Tensor

from ..._utils.inputs import to_array
from ..._utils.random import sobol
from .trend import Trend, bulk, fit_trends

# As shares of the distance from such a point to the nearest better one.
_MIDWAY = 0.15  # A lower value this near the midpoint shows a valley between the two.
_AROUND = 0.3  # The neighbourhood in which a mode is explored, half the longest step to its top.
_STEP = 0.12
# A stray's depth is off by this share, plus so many times the usual share.
_LEAST_MISS, _UNUSUAL = 0.03, 8
_MOST_STRAYS = 8  # For each input. A hill with so many points has been climbed.
_LOW = 3  # In bulks. A lower bell is of no account.
_FOLLOWED = 2  # So many are followed at a time.


def scout(U: Tensor, y: Tensor, trend: Trend, seed: int) -> Tensor:
    """Return standard points, the most useful first, given values y in decreasing order."""
    strays, behind = _above_the_trend(U, y, trend, seed), _behind_valleys(U, y, seed)
    return torch.cat([_lower_tops(U, trend), strays, behind])


def _lower_tops(U: Tensor, trend: Trend) -> Tensor:
    """A bell that was fitted to its slopes alone may be too low, so visit its top once."""
    points, k = to_array(U), U.shape[1]
    tops = [
        bell.centre
        for bell in trend.bells
        if -_LOW * bulk(k) < bell.height < -1 and bell(points).max() < bell.height - 0.5
    ]
    return U.new_tensor(np.reshape(tops, (-1, k)))


def _above_the_trend(U: Tensor, y: Tensor, trend: Trend, seed: int) -> Tensor:
    """If the trend matches most of the deep values, those far above it lie on another hill."""
    depth = bulk(U.shape[1])
    misses = (y / depth).asinh() - (U.new_tensor(trend(to_array(U))) / depth).asinh()
    if not (is_deep := y < -depth).any():
        return U[:0]
    usual = misses[is_deep].abs().quantile(0.3)
    rows = (is_deep & (misses > _LEAST_MISS + _UNUSUAL * usual)).nonzero()[:, 0]
    if not 0 < len(rows) < _MOST_STRAYS * (U.shape[1] + 1):
        return U[:0]
    return _climb(U[rows], y[rows], (U[rows[0]] - U[0]).norm(), seed)


def _climb(U: Tensor, y: Tensor, gap: Tensor, seed: int) -> Tensor:
    """Return a step from the first point toward the top of a fitted bell, and a few around that."""
    k, (bell,) = U.shape[1], fit_trends(to_array(U), to_array(y - y[0]))[0].bells
    move = U.new_tensor(bell.centre) - U[0]
    top = U[0] + move * (2 * _AROUND * gap / move.norm().clamp_min(1e-300)).clamp_max(1)
    steps = torch.special.ndtri(sobol((k + 1) // 2, k, seed, U.device)) / k**0.5
    return torch.cat([top[None], top + _STEP * gap * steps])


def _behind_valleys(U: Tensor, y: Tensor, seed: int) -> Tensor:
    """Follow the values that are the best in their own neighbourhood.

    The midpoint to the nearest better point is tried first. If that is higher, the two lie on one
    hill. If it is lower, a local fit and a few random steps climb the new hill.
    """
    k, distances = U.shape[1], torch.cdist(U, U)
    gaps, better = distances.where(y > y[:, None], torch.inf).min(1)
    # A point is the first of its own neighbours.
    is_local_best = gaps > distances.sort(1).values[:, : k + 2][:, -1]
    is_explored = (distances < _AROUND * gaps[:, None]).sum(1) >= 4 * k + 4
    found = [U[:0]]
    for row in (is_local_best & ~is_explored & gaps.isfinite()).nonzero()[:_FOLLOWED, 0]:
        middle, gap = (U[row] + U[better[row]]) / 2, gaps[row]
        if (U - middle).norm(dim=1).min() > _MIDWAY * gap:
            found.append(middle[None])
            continue
        near = distances[row].argsort()[: (k + 1) * (k + 4) // 2 + 1]
        near = near[y[near] <= y[row]]
        found.append(_climb(U[near], y[near], gap, seed))
    return torch.cat(found)
