"""The any-time design on the unit cube: each point is the best addition to those before it."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._utils.progress import progress
from .terms import Array, Kernels, column_rates, fixed_points, novelty, thin


def next_points(existing: Tensor, n: int, seed: int, *, scales: Tensor | None = None) -> Tensor:
    """Return the n points that follow the `m x d` rows of `existing`, in float64.

    Each point depends only on the seed and the rows before it, so a sequence can be resumed from
    its points. The cost is O(n (m + n) d).
    """
    m, d = existing.shape
    rates = column_rates(scales, d)
    points, novelties = np.concatenate([fixed_points(existing), np.empty((n, d))]), np.empty(m + n)
    if n:
        novelties[:m] = novelty(points[:m], rates)
    for row in progress(range(m, m + n), "Extending the design"):
        rng = np.random.default_rng([seed, row])
        if row == 0:
            points[row] = 0.5 + 0.7 * (rng.random(d) - 0.5)
        else:
            points[row] = _best_addition(points[:row], thin(novelties[:row], 1, rates), rates, rng)
        novelties[row] = novelty(points[: row + 1], rates, row)[0]
    return torch.tensor(points[m:], dtype=torch.float64, device=existing.device)


def _best_addition(
    points: Array, counted: NDArray[np.bool_], rates: Array, rng: np.random.Generator
) -> Array:
    """Minimise what one more point adds to the energies, by coordinate descent from many starts."""
    m, d = points.shape
    # One point cannot rearrange its neighbours, so a softer repulsion and finer holes suit it.
    kernels, columns = Kernels(rates, int(counted.sum()) + 1, (8, 2)), points.T.copy()
    size = int(np.clip(400 / np.sqrt(m), 8, 24))  # Of both the starts and each column's levels.
    levels, room = _levels(points[counted], size, rng)
    singles = np.stack([kernels.singles(k, levels[k]) for k in range(d)])
    single_weights = kernels.single_weights / 2

    # As in `Block`, each kernel is a product over the other columns times one column's factor.
    choice = rng.random((d, size)).argsort(1)
    others, factors = np.ones((3, size, m)), np.empty((3, size, m))
    squared, products = np.zeros((size, m)), np.ones((size, 3))
    for k in range(d):
        factor, gaps = kernels.pairs(k, levels[k, choice[k]], columns[k])
        others[0] *= factor
        squared += gaps
        products *= singles[k, choice[k]]
    kernels.gaussians(squared, others[1:])
    others[::2] *= counted

    # The two discrepancies are measured against their spread over the random starts.
    spread = (others.sum(2).T + products @ single_weights.T).std(0)
    weights = np.array([1, 0, 1.8]) / np.maximum(spread, 1e-100)
    repulsion = 0.13 + 0.01 * min(kernels.dimension, 100)
    # Favouring wide gaps in each column keeps the one-dimensional projections even.
    bonus = 1.2 / np.sqrt(kernels.dimension) * room
    for k in [*range(d)] * (2 if d <= 32 else 1):
        factors[0], gaps = kernels.pairs(k, levels[k], columns[k])
        kernels.gaussians(gaps, factors[1:])
        others[0] /= factors[0, choice[k]]
        squared -= gaps[choice[k]]
        products /= singles[k, choice[k]]
        kernels.gaussians(squared, others[1:])
        others[2] *= counted
        sums = others @ factors.swapaxes(1, 2)
        cost = weights[0] * sums[0] + repulsion * np.log(sums[1]) + weights[2] * sums[2]
        cost += (products * (weights @ single_weights)) @ singles[k].T
        choice[k] = (cost - bonus[k]).argmin(1)
        others[0] *= factors[0, choice[k]]
        squared += gaps[choice[k]]
        products *= singles[k, choice[k]]
    totals = cost[np.arange(size), choice[-1]] - np.take_along_axis(bonus, choice, 1).sum(0)
    return levels[np.arange(d), choice[:, totals.argmin()]]


def _levels(points: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return `d x size` values to try, mostly in wide gaps, and their room in mean gaps."""
    m, d = points.shape
    edges = np.concatenate([np.zeros((d, 1)), np.sort(points.T.clip(0, 1)), np.ones((d, 1))], 1)
    widths = np.diff(edges)
    # A gap at a wall is served from one side only, so it counts as wider.
    shares = widths * widths * widths
    shares[:, [0, -1]] *= 3.4
    shares = shares.cumsum(1)
    targets = (np.arange(size) + rng.random((d, size))) / size * shares[:, -1:]
    gaps = np.stack([np.searchsorted(shares[k], targets[k]) for k in range(d)])
    left, width = np.take_along_axis(edges, gaps, 1), np.take_along_axis(widths, gaps, 1)
    place = rng.uniform(0.1, 0.9, (d, size))
    below = np.where(gaps == 0, 2 * place, place)
    above = np.where(gaps == m, 2 * (1 - place), 1 - place)
    return left + place * width, np.minimum(below, above) * width * (m + 1)
