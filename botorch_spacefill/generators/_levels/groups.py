"""Divide a design's points among groups, so that each block or category is spread out by itself."""

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ..._utils.inputs import Array, to_array
from ..._utils.numerics.distances import quick_distances
from ...spaces._view import SpaceView
from .._pool.features import standard_features
from .balance import SAME
from .crossing import MOST_LEVELS

_LEVEL_WEIGHT = 4.0  # Of a level that two points of a block share, in mean distances.
_SWEEPS, _WORK = 60, 2e8
_HEAT = 0.02  # The first temperature, in mean distances.
# `mix_categories` is skipped past so many pairs times columns, and visits so many pairs in all.
_MOST_MIXED, _MIXING_WORK = 2**23, 2**26
_REPEAT_COST = 1e7  # In place of 1 / 0.


def deal(
    space: SpaceView | None, X: Tensor, sizes: list[int], effort: float, rng: np.random.Generator
) -> Array:
    """Return each point's block, such that each block resembles the whole design.

    With K a kernel that is centred on the whole design, swaps between blocks lower::

        sum over blocks of (the sum of K over the pairs within it) / (its size)

    That is the sum of the blocks' squared MMDs from the whole, weighted by their sizes.
    """
    n = len(X)
    blocks = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    if len(sizes) == 1:
        return blocks
    K, everyone, shares = _kernel(space, X), np.arange(n), 1 / np.array(sizes)
    sums = np.stack([K[blocks == block].sum(0) for block in range(len(sizes))])
    sweeps = max(int(effort * min(_SWEEPS, _WORK / (n * (n + 4000)))), 2)
    for heat in _HEAT * np.linspace(1, -0.25, sweeps).clip(0):
        for i in rng.permutation(n):
            a, apart = blocks[i], K[i, i] + K.diagonal() - 2 * K[i]
            changes = shares[a] * (2 * (sums[a] - sums[a, i]) + apart)
            changes += shares[blocks] * (2 * (sums[blocks, i] - sums[blocks, everyone]) + apart)
            changes = np.where(blocks == a, np.inf, changes)
            if changes[j := changes.argmin()] < heat * shares[a] * rng.exponential():
                sums[a] += K[j] - K[i]
                sums[blocks[j]] -= K[j] - K[i]
                blocks[[i, j]] = blocks[[j, i]]
    return blocks


def _kernel(space: SpaceView | None, X: Tensor) -> Array:
    """Minus the distance, in the whole and column by column; plus shared levels and their pairs."""
    if space is None:
        features, levels = to_array(standard_features(X, None).encode(X)), to_array(X[:, :0])
    else:
        few = [j for j in space.discrete if len(space.levels(j)) <= MOST_LEVELS]
        features = to_array(space.encode(X))
        levels = to_array(torch.cat([X[:, few], space.absent(X)[:, space.optional]], 1))
    K = -cdist(features, features)
    K -= cdist(features, features, "cityblock") / max(features.shape[1], 1) ** 0.5
    K /= max(-K.mean(), 1e-300)
    if count := levels.shape[1]:
        common = count * (1 - cdist(levels, levels, "hamming"))
        K += _LEVEL_WEIGHT * common + common * (common - 1) / count
    K -= K.mean(0)
    return K - K.mean(1, keepdims=True)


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
