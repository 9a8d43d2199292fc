"""The engine's own sequence on the unit cube: a Latin hypercube at 8, 16, 32, ... points.

Row i of a column would be ``(shift + van der Corput(i)) mod 1``, whose first 2^k values are evenly
spaced. The rows are planned a block at a time: its values are paired by annealing, and then put in
the order that keeps each beginning well spread. Greedy choices alone would leave the last point
before a power of two no freedom at all.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ..._utils.progress import progress
from ..._utils.random import sobol
from .. import _tuning as tuning
from .anneal import anneal, sweep_budget
from .geometry import Floats, Indices, column_rates, fixed_points
from .objective import CubeObjective
from .sequence import addition_weights, next_points
from .single.covering import draw_probes
from .terms import Crowding, Discrepancy, Unevenness

_SAME = 1e-6  # A point this near to its plan has only been rounded.
# Each column's shift is the best of so many, up to so many doublings of the first block. With more,
# all seeds would come too near to the same two shifts.
_SHIFT_TRIALS, _SHIFT_DOUBLINGS = 128, 7
_RESCALE = 1.25  # The kernels that order a block narrow once the design has grown by this factor.
_ROWS_AT_ONCE = 32
_LARGEST_BLOCK = 1024  # Ordering it takes memory for all its pairs.


class CubeSequence:
    """The sequence of one seed in d columns, with relative lengthscales. It keeps what it plans."""

    def __init__(self, d: int, seed: int, scales: Tensor | None) -> None:
        self.seed, self.scales, self.rates = seed, scales, column_rates(scales, d)
        self.planned: Floats = np.empty((0, d))

    def after(self, existing: Tensor, n: int) -> Tensor:
        """Return the next n rows: the plan's if `existing` has followed it, or else greedy ones.

        Either way they depend only on the seed and the rows before them.
        """
        rows, m = fixed_points(existing), len(existing)
        while (np.abs(self.planned[:m] - rows[: len(self.planned)]) <= _SAME).all():
            if len(self.planned) >= m + n:
                return torch.tensor(self.planned[m : m + n], device=existing.device)
            self.planned = _with_block(self.planned, self.seed, self.rates)
        return next_points(existing, n, self.seed, scales=self.scales)


def _with_block(old: Floats, seed: int, rates: Floats) -> Floats:
    """Return the rows so far, followed by the next block."""
    m, rng = len(old), np.random.default_rng([seed, len(old), 1])
    size = _block_size(m)
    shifts = _shifts(seed, len(rates))
    values = np.sort((shifts + _van_der_corput(np.arange(m, m + size))[:, None]) % 1, axis=0)
    # Large blocks get few sweeps, so it pays to start from a low discrepancy.
    ranks = sobol(m + size, len(rates), seed).cpu().numpy()[m:].argsort(0).argsort(0)
    new = np.take_along_axis(values, ranks, 0)
    if len(rates) > 1:
        objective, effort = _plan_objective(rates, m + size), _effort(size, m, len(rates))
        designs, losses = anneal(new, old, objective, effort, rng, None, tuning.PLAN_BLOCK_SIZE)
        new = designs[losses.argmin()]
    return _in_order(old, new, rates, rng)


def _shifts(seed: int, d: int) -> Floats:
    """Return random shifts that keep the values away from the edges of their strata.

    Among n strata, a value lies ``(n shift) mod 1`` of the way through its own. No shift makes that
    1/2 at every power of two; the best, 1/3 and 2/3, would give all seeds the same few designs.
    """
    trials = np.random.default_rng(seed).random((_SHIFT_TRIALS, d))
    sizes = tuning.FIRST_BLOCK * 2 ** np.arange(_SHIFT_DOUBLINGS + 1)
    costs = (((trials[..., None] * sizes) % 1 - 0.5) ** 4) @ sizes**-0.5
    return trials[costs.argmin(0), np.arange(d)]


def _block_size(m: int) -> int:
    """Return the size of the block that follows m rows. It ends on or before a power of two."""
    if m < tuning.LARGEST_DOUBLING:
        return m or tuning.FIRST_BLOCK
    return min(1 << (m.bit_length() - 3), _LARGEST_BLOCK)  # A quarter of a doubling.


def _effort(size: int, m: int, d: int) -> float:
    effort = min(size / tuning.FULL_EFFORT_BLOCK, 1 if size >= m else tuning.LATE_EFFORT)
    while d * sweep_budget(size, m + size, d, effort) < tuning.LEAST_VISITS:
        effort *= 1.1
    return effort


def _van_der_corput(indices: Indices) -> Floats:
    bits = np.arange(32)
    return (indices[:, None] >> bits & 1) @ 0.5 ** (bits + 1)


def _plan_objective(rates: Floats, mass: int) -> CubeObjective:
    growth = min(max(1, mass / tuning.EVEN_SIZE) ** 0.5, tuning.MOST_GROWTH)
    terms = [
        Discrepancy(tuning.DISCREPANCY_WEIGHT * growth, rates, mass),
        Crowding(tuning.PLAN_CROWDING_WEIGHT, rates, mass, tuning.CROWDING_SHARPNESS),
        Unevenness(tuning.PLAN_UNEVENNESS_WEIGHT, rates, mass, sharpness=1),
    ]
    return CubeObjective(terms, rates, mass)


def _order_objective(rates: Floats, mass: int) -> CubeObjective:
    terms = [
        Discrepancy(1.0, rates, mass),
        Crowding(tuning.ORDER_REPULSION, rates, mass, tuning.ADDITION_CROWDING_SHARPNESS),
        Unevenness(tuning.ORDER_UNEVENNESS_WEIGHT, rates, mass, tuning.ORDER_UNEVENNESS_SHARPNESS),
    ]
    return CubeObjective(terms, rates, mass)


def _in_order(old: Floats, new: Floats, rates: Floats, rng: np.random.Generator) -> Floats:
    """Append the new points, each time the cheapest to add.

    The cost is that of `sequence._best_addition`. In a small design it also has the logarithm of
    the covering radius that the point would leave, as far as some probes show it.
    """
    points, left, rescale_at = list(old), np.arange(len(new)), 0.0
    if not points:
        first = (((new - 0.5) * rates) ** 2).sum(1).argmin()
        points, left = [new[first]], left[left != first]
    covers = len(old) < tuning.COVERED_SIZE
    probes = draw_probes(tuning.COVERING_PROBES * covers, len(rates), rng) * rates
    reach = cdist(np.array(points) * rates, probes).min(0)
    for _ in progress(range(len(left)), "Ordering the design"):
        present = _order_objective(rates, len(points) + 1)
        if len(points) >= rescale_at:
            new, rescale_at = new[left], _RESCALE * len(points)
            left, gaps = np.arange(len(new)), cdist(new * rates, probes)
            sums = np.hstack([k.sum(2) for k in _kernels(present, new, np.array(points))])
            among = np.hstack(list(_kernels(present, new, new)))
            singles = present.whole(new.T, new[:0].T).singles
        added = sums[:, left] + present.coefficients / 2 @ singles[left].T
        weights = addition_weights(present, added)
        added[present.is_repulsion] = np.log(added[present.is_repulsion])
        costs = weights @ added
        if covers:
            costs += tuning.ORDER_COVERING * np.log(np.minimum(gaps[left], reach).max(1))
        points.append(new[best := left[costs.argmin()]])
        left, sums, reach = left[left != best], sums + among[:, best], np.minimum(reach, gaps[best])
    return np.array(points)


def _kernels(objective: CubeObjective, X: Floats, Y: Floats) -> Iterator[Floats]:
    """Yield the `t x a x b` kernel values between a few rows of X at a time and all of Y."""
    columns = Y.T.copy()
    for start in range(0, len(X), _ROWS_AT_ONCE):
        parts = objective.whole(X[start : start + _ROWS_AT_ONCE].T, columns)
        yield objective.kernels(parts, len(Y), np.empty((objective.paired, *parts.squares.shape)))
