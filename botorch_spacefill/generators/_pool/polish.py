"""Move a design off its candidates, by feasible steps that lower the energy distance."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.numerics.distances import quick_distances, row_blocks
from ..._utils.progress import progress
from ...spaces._view import SpaceView
from .. import _tuning as tuning
from .candidates import Pool

_WORK = 2**28  # The most pairs of a design point and a reference point to visit.
_COSTLY_TESTS = 1200  # The most moves to test against a constraint that takes one at a time.
_SOFTENING = 1e-12  # Of the mean square. A point that starts on the sample must not divide by zero.
_FLAT = 1e-5  # A direction in which the sample has less of its spread is held by an equality.


def polish(space: SpaceView, pool: Pool, X: Tensor, baseline: Tensor, effort: float) -> Tensor:
    """Move the continuous columns of X, in the pool's features. In each round::

        step = (mean over the subspaces of `_energy_step`) + EVENNESS (q - x)
        velocity = MOMENTUM velocity + (the step, within the equalities and the pattern)
        x = x + velocity, if that is feasible; otherwise the velocity is set to zero

    Each entry of q is the pool's quantile at that coordinate's rank in its column. That term and
    the second subspace keep projections from clumping, which wastes points when few inputs matter.
    """
    n, moving = len(X), space.coordinates_of(space.continuous)
    pinned = space.pinned(X)
    subspaces, normals = _subspaces(space, moving), _normals(pool.reference, moving)
    project = _projection(normals, ~pinned[:, space.continuous])
    quantiles = pool.reference[:, moving].sort(0).values
    weights = torch.cat([X.new_ones(n), pool.baseline_weights(baseline, n)])
    weights /= weights.sum()
    # The same points in three coordinates. Only the features include the baseline.
    X, unit, features = X.clone(), space.encode(X), pool.encode(torch.cat([X, baseline]))
    velocity = torch.zeros_like(unit[:, moving])
    rounds = min(tuning.POLISH_ROUNDS, _WORK / (n * len(quantiles) * len(subspaces)))
    if space.is_costly:
        rounds = min(rounds, _COSTLY_TESTS / n)
    for _ in progress(range(int(effort * rounds)), "Polishing the design"):
        step = torch.zeros_like(unit)
        for axes in subspaces:
            step[:, axes] += _energy_step(features[:, axes], weights, n, pool.reference[:, axes])
        to_even = _at_ranks(features[:, moving], weights, quantiles)[:n] - features[:n, moving]
        step = step[:, moving] / len(subspaces) + tuning.EVENNESS * to_even
        velocity = tuning.MOMENTUM * velocity + project(step)

        new_unit, new_X = unit.clone(), X.clone()
        new_unit[:, moving] += velocity / pool.stretch[moving]
        # Far outside the bounds, a log scale would overflow.
        decoded = space.round(space.decode(new_unit.clamp(-1, 2)))
        new_X[:, space.continuous] = decoded[:, space.continuous]
        new_X[pinned] = X[pinned]
        feasible = space.contains(new_X, strict=True)
        velocity[~feasible] = 0.0
        features[:n, moving] += velocity
        unit[feasible], X[feasible] = new_unit[feasible], new_X[feasible]
    return X


def _subspaces(space: SpaceView, moving: Tensor) -> list[Tensor]:
    """Return masks of all the coordinates, and of the coupled or else the continuous ones alone."""
    everything = torch.ones_like(moving)
    for axes in (moving & space.coordinates_of(space.coupled), moving):
        if 1 < axes.sum() < len(axes):
            return [everything, axes]
    return [everything]


def _energy_step(design: Tensor, weights: Tensor, n: int, sample: Tensor) -> Tensor:
    """Return a step for each of the first n rows x, which lowers the energy distance.

    With y over the sample and u(v) = v / |v|, it is Mak and Joseph's majorization step::

        (mean_y u(y - x) - sum_j weight_j u(x_j - x)) / mean_y (1 / |y - x|)
    """
    own, softening = design[:n], _SOFTENING * float(sample.square().sum(1).mean()) + 1e-300

    def pull(Y: Tensor, shares: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return the weighted sums over Y of u(y - x) and of 1 / |y - x|."""
        terms, squares = torch.cat([Y, Y.new_ones(len(Y), 1)], 1) * shares, Y.square().sum(1)
        blocks = (quick_distances(b, Y, squares, softening) for b in row_blocks(own, len(Y)))
        sums = torch.cat([distances.reciprocal_() @ terms for distances in blocks])
        return sums[:, :-1] - own * sums[:, -1:], sums[:, -1:]

    attraction, stiffness = pull(sample, 1 / len(sample))
    return (attraction - pull(design, weights[:, None])[0]) / stiffness


def _at_ranks(values: Tensor, weights: Tensor, quantiles: Tensor) -> Tensor:
    """Replace each value by the quantile at its weighted rank within its column."""
    order = values.argsort(dim=0, stable=True)
    ranks = (weights[order].cumsum(0) - weights[order] / 2).gather(0, order.argsort(0))
    return quantiles.gather(0, (ranks * len(quantiles)).long().clamp_max(len(quantiles) - 1))


def _normals(sample: Tensor, moving: Tensor) -> Tensor:
    """Return orthonormal rows: the directions in which the sample is flat at fixed levels."""
    sample = sample - sample.mean(0)
    free, held = sample[:, moving], sample[:, ~moving]
    free = free - held @ (torch.linalg.pinv(held, rtol=1e-9) @ free)
    _, lengths, axes = torch.linalg.svd(free, full_matrices=False)
    return axes[lengths <= _FLAT * sample[:, moving].norm()]


def _projection(normals: Tensor, free: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the map of each row's step s to the nearest that is flat and keeps to its free axes.

    With M the mask of those and N the normals, that is ``M s - M N' (N M N')^+ N M s``.
    """
    rows = normals * free[:, None]
    inverse = torch.linalg.pinv(rows, atol=_FLAT**2)
    return lambda step: (step - (inverse @ (rows @ step[..., None]))[..., 0]) * free
