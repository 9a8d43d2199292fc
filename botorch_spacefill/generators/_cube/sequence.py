"""Points among others' on the unit cube: each is the best addition to those before."""

import numpy as np
import torch
from torch import Tensor

from ..._utils.progress import progress
from .. import _tuning as tuning
from .geometry import Floats, column_rates, fixed_points, novelty, sort_by_mass
from .objective import CubeObjective
from .terms import Crowding, Discrepancy, Unevenness

_FEWEST_TRIES = 8  # Reached at 2,500 points. With fewer, NumPy's overhead would be all the cost.


def next_points(existing: Tensor, n: int, seed: int, *, scales: Tensor | None = None) -> Tensor:
    """Return the n points that follow the `m x d` rows of `existing` (m > 0), in float64.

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
        old, counted = sort_by_mass(points[:row], novelties[:row], 1, rates)
        size = int(np.clip(tuning.TRIES / np.sqrt(row), _FEWEST_TRIES, tuning.MOST_TRIES))
        values, room = _values_to_try(old[:counted], size, rng)
        rewards = tuning.GAP_REWARD / np.sqrt(rates.sum()) * room
        objective = addition_objective(rates, counted + 1)
        points[row] = _best_addition(old, objective, values, rewards, rng)
        novelties[row] = novelty(points[: row + 1], rates, row)[0]
    return torch.tensor(points[m:], dtype=torch.float64, device=existing.device)


def addition_objective(rates: Floats, mass: int) -> CubeObjective:
    dimension = min(rates.sum(), tuning.REPULSION_COLUMNS)
    repulsion = tuning.REPULSION + tuning.REPULSION_PER_COLUMN * dimension
    terms = [
        Discrepancy(1.0, rates, mass),
        Crowding(repulsion, rates, mass, tuning.ADDITION_CROWDING_SHARPNESS),
        Unevenness(
            tuning.ADDITION_UNEVENNESS_WEIGHT, rates, mass, tuning.ADDITION_UNEVENNESS_SHARPNESS
        ),
    ]
    return CubeObjective(terms, rates, mass)


def addition_weights(objective: CubeObjective, added: Floats) -> Floats:
    """Return the terms' weights in a point's cost, from what `t x k` trial points would add."""
    return objective.weights / np.where(objective.is_repulsion, 1.0, added.std(1).clip(1e-100))


def _best_addition(
    old: Floats, objective: CubeObjective, values: Floats, rewards: Floats, rng: np.random.Generator
) -> Floats:
    """Return a point of low cost, whose coordinates are among the `d x size` values.

    Half of what a point x adds to term t is ``A_t(x) = sum_i K_t(x, old_i) + singles_t(x) / 2``.
    Its cost is::

        sum_(repulsions) weight_t log A_t(x) + sum_(others) weight_t A_t(x) / deviation_t
            - sum_k reward_k(x_k)

    where the deviation is that of A_t over the starting points. These are a Latin hypercube of the
    values, and all descend together, one coordinate at a time. Every term must have a kernel.
    """
    (d, size), columns, counted = values.shape, old.T.copy(), objective.mass - 1
    choice = rng.random((d, size)).argsort(1)  # choice[k, i] is start i's value in column k.
    closed = objective.whole(np.take_along_axis(values, choice, 1), columns)
    rest, factors = np.empty((2, objective.paired, size, len(old)))
    halves, repulsions = objective.coefficients / 2, objective.is_repulsion

    at_starts = objective.kernels(closed, counted, rest).sum(2) + halves @ closed.singles.T
    weights = addition_weights(objective, at_starts)

    for k in [*range(d)] * (2 if d <= tuning.SECOND_PASS_COLUMNS else 1):
        parts = objective.parts(k, values[k], columns[k])
        closed.exclude(parts.rows(choice[k]))
        objective.kernels(closed, counted, rest)
        objective.kernels(parts, counted, factors)
        # added[t, i, j] is A_t for start i with value j in column k.
        added = rest @ factors.swapaxes(1, 2) + (halves[:, None] * closed.singles) @ parts.singles.T
        added[repulsions] = np.log(added[repulsions])
        costs = (weights @ added.reshape(len(weights), -1)).reshape(size, size)
        choice[k] = (costs - rewards[k]).argmin(1)
        closed.include(parts.rows(choice[k]))
    totals = costs[np.arange(size), choice[-1]] - np.take_along_axis(rewards, choice, 1).sum(0)
    return values[np.arange(d), choice[:, totals.argmin()]]


def _values_to_try(points: Floats, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return `d x size` values, most of them in wide gaps of their columns, and their room.

    A value's room is its distance from the nearest one in use, in mean gaps. Walls are mirrors.
    """
    m, d = points.shape
    edges = np.concatenate([np.zeros((d, 1)), np.sort(points.T.clip(0, 1)), np.ones((d, 1))], 1)
    widths = np.diff(edges)
    odds = widths**tuning.GAP_POWER
    odds[:, [0, -1]] *= tuning.WALL_GAP_ODDS
    odds = odds.cumsum(1)
    marks = (np.arange(size) + rng.random((d, size))) / size * odds[:, -1:]  # A stratified draw.
    gaps = np.stack([np.searchsorted(odds[k], marks[k]) for k in range(d)])
    left, width = np.take_along_axis(edges, gaps, 1), np.take_along_axis(widths, gaps, 1)
    place = rng.uniform(tuning.GAP_MARGIN, 1 - tuning.GAP_MARGIN, (d, size))
    below = np.where(gaps == 0, 2 * place, place)
    above = np.where(gaps == m, 2 * (1 - place), 1 - place)
    return left + place * width, np.minimum(below, above) * width * (m + 1)
