"""Deal a design's points into blocks, so that each block resembles the whole."""

import numpy as np
from scipy.spatial.distance import cdist

from ..._utils.inputs import Array

_LEVEL_WEIGHT = 4.0  # Of a level that two points of a block share, in mean distances.
_SWEEPS, _WORK = 60, 2e8
_HEAT = 0.02  # The first temperature, in mean distances.


def deal(
    features: Array, levels: Array, sizes: list[int], effort: float, rng: np.random.Generator
) -> Array:
    """Return each point's block. `levels` are its codes in the columns that should be balanced.

    With K a kernel that is centred on the whole design, swaps between blocks lower::

        sum over blocks of (the sum of K over the pairs within it) / (its size)

    That is the sum of the blocks' squared MMDs from the whole, weighted by their sizes.
    """
    n = len(features)
    blocks = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    if len(sizes) == 1:
        return blocks
    K, everyone, shares = _kernel(features, levels), np.arange(n), 1 / np.array(sizes)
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


def _kernel(features: Array, levels: Array) -> Array:
    """Minus the distance, in the whole and column by column; plus shared levels and their pairs."""
    K = -cdist(features, features)
    K -= cdist(features, features, "cityblock") / max(features.shape[1], 1) ** 0.5
    K /= max(-K.mean(), 1e-300)
    if count := levels.shape[1]:
        common = count * (1 - cdist(levels, levels, "hamming"))
        K += _LEVEL_WEIGHT * common + common * (common - 1) / count
    K -= K.mean(0)
    return K - K.mean(1, keepdims=True)
