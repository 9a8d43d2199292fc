"""Spread out the points of each group, such as a block or a category, by swapping their labels.

The kernels here are no products over the columns, so `_cube.swaps.Block` cannot hold them.
"""

from collections.abc import Collection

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

_LEAST_GAIN = 1e-6  # A swap that gains less may only be rounding.

# Dealing a design among blocks.
_LEVEL_WEIGHT = 4.0  # Of a level that two points of a block share, in mean distances.
_SWEEPS, _WORK = 60, 2e8
_HEAT = 0.02  # The first temperature, in mean distances.

# Mixing categories.
_MOST_MIXED = 2**23  # Pairs of points times columns. A larger design is left as it is.
_MIXING_SWEEPS = 3
_MOST_DESCRIBED = 2**24  # The cube of the number of points, for labels with descriptors.
_REPEAT_COST = 1e7  # In place of 1 / 0.


def swap_labels(
    K: Array, labels: Array, weights: Array, temperatures: Array, rng: np.random.Generator
) -> Array:
    """Return the labels of the first n of N points, after swaps among them that lower::

        sum over groups g of weights_g (the sum of K over the pairs within g)

    K is `N x n`. At each temperature every point in turn takes its best swap, if Metropolis's rule
    allows it. With S_gi the sum of K between point i and group g, giving up i for j adds to g::

        2 (S_gj - S_gi) + K_ii + K_jj - 2 K_ij
    """
    n = K.shape[1]
    sums = np.stack([K[labels == group].sum(0) for group in range(len(weights))])
    labels, everyone, diagonal = labels[:n].copy(), np.arange(n), K.diagonal().copy()
    for temperature in temperatures:
        before = labels.copy()
        for i in rng.permutation(n):
            own, apart = labels[i], diagonal[i] + diagonal - 2 * K[i]
            changes = weights[own] * (2 * (sums[own] - sums[own, i]) + apart)
            changes += weights[labels] * (2 * (sums[labels, i] - sums[labels, everyone]) + apart)
            changes[labels == own] = np.inf
            threshold = temperature * weights[own] * rng.exponential() - _LEAST_GAIN
            if changes[j := changes.argmin()] < threshold:
                sums[own] += K[j] - K[i]
                sums[labels[j]] -= K[j] - K[i]
                labels[[i, j]] = labels[[j, i]]
        if not temperature and (labels == before).all():
            break
    return labels


def deal(
    space: SpaceView | None, X: Tensor, sizes: list[int], effort: float, rng: np.random.Generator
) -> Array:
    """Return each point's block, such that each block resembles the whole design.

    The kernel is centred on the whole design, and a block's weight is one over its size. So the
    swaps lower the sum of the blocks' squared MMDs from the whole, weighted by their sizes.
    """
    n, blocks = len(X), rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    if len(sizes) == 1:
        return blocks
    sweeps = max(int(effort * min(_SWEEPS, _WORK / (n * (n + 4000)))), 2)
    temperatures = _HEAT * np.linspace(1, -0.25, sweeps).clip(0)
    return swap_labels(_kernel(space, X), blocks, 1 / np.array(sizes), temperatures, rng)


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


def mix_categories(
    space: SpaceView,
    X: Tensor,
    baseline: Tensor,
    described: Collection[int],
    rng: np.random.Generator,
) -> Tensor:
    """Swap categories between rows to lower ``sum 1 / distance`` over the pairs of points.

    Swaps keep each column's counts, and undo the false order that a design on the cube gives to
    the categories. Only the columns that no constraint couples take part.
    """
    free = space.uncoupled(sorted({*space.categorical} & {*space.discrete}))
    n, points = len(X), torch.cat([X, baseline])
    if not len(free) or n < 2 or len(points) ** 2 * len(free) > _MOST_MIXED:
        return X
    unit = space.encode(points)
    squares = to_array(quick_distances(unit, unit[:n], unit[:n].square().sum(1))) ** 2
    for column in free:
        used, codes = np.unique(space.codes(points, column), return_inverse=True)
        own = to_array(unit[:, space.coordinates_of([column])])[np.unique(codes, True)[1]]
        apart = cdist(own, own, "sqeuclidean") if column in described else 1 - np.eye(len(used))
        others = (squares - apart[codes[:, None], codes[:n]]).clip(SAME)  # In the other columns.
        # This is how much more each pair costs if it shares the category.
        K = np.where(others > SAME, 1 / np.sqrt(others), _REPEAT_COST) - 1 / np.sqrt(others + 1)
        np.fill_diagonal(K, 0.0)
        codes[:n] = swap_labels(K, codes, np.ones(len(used)), np.zeros(_MIXING_SWEEPS), rng)
        if column in described and n * n * len(points) <= _MOST_DESCRIBED:
            _swap_described(others, apart, codes)
        points[:n, column] = points.new_tensor(space.levels(column)[used[codes[:n]]])
        squares = others + apart[codes[:, None], codes[:n]]
    return points[:n]


def _swap_described(others: Array, apart: Array, codes: Array) -> None:
    """Go on, in place, for labels whose squared distances `apart` are not all the same."""
    n = others.shape[1]
    everyone = np.arange(n)
    for i in np.tile(everyone, _MIXING_SWEEPS):
        labels = apart[codes][:, codes[:n]]
        before = 1 / np.sqrt(others + labels)
        # Column j is for a swap of the points i and j, whose own distance stays as it is.
        changes = 1 / np.sqrt(others[:, [i]] + labels) + 1 / np.sqrt(others + labels[:, [i]])
        changes -= before + before[:, [i]]
        changes[i] = changes[everyone, everyone] = 0.0
        if (total := changes.sum(0))[j := total.argmin()] < -_LEAST_GAIN:
            codes[[i, j]] = codes[[j, i]]
