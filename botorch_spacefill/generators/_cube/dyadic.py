"""The engine's own sequence on the unit cube: a Latin hypercube at 8, 16, 32, ... points.

Row i of a column would be ``(shift + van der Corput(i)) mod 1``, whose first 2^k values are evenly
spaced. The rows are planned a block at a time: its values are paired by annealing, and then put in
the order that keeps each beginning well spread. Greedy choices alone would leave the last point
before a power of two no freedom at all.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._utils.progress import progress
from ..._utils.random import sobol
from .. import _tuning as tuning
from .anneal import anneal, sweep_budget
from .geometry import Floats, Indices, column_rates, fixed_points
from .objective import CubeObjective
from .sequence import addition_weights, next_points
from .terms import Crowding, Discrepancy, Unevenness

_SAME = 1e-6  # A point this near to its plan has only been rounded.
# Each column's shift is the best of so many, up to so many doublings of the first block. With more,
# all seeds would come too near to the same two shifts.
_SHIFT_TRIALS, _SHIFT_DOUBLINGS = 128, 7
_LARGEST_BLOCK = 1024  # Ordering it takes memory for all its pairs.

_RESCALE = 1.25  # The kernels narrow once the design has grown by this factor.
_ROWS_AT_ONCE = 32


class CubeSequence:
    """The sequence of one seed in d columns, with relative lengthscales. It keeps what it plans."""

    def __init__(self, d: int, seed: int, scales: Tensor | None) -> None:
        self.seed, self.scales, self.rates = seed, scales, column_rates(scales, d)
        self.planned: Floats = np.empty((0, d))
        self._blocks: list[int] = []  # For each planned row, the row at which its block starts.

    def after(self, existing: Tensor, n: int) -> Tensor:
        """Return the next n rows: the plan's if `existing` has followed it, or else greedy ones.

        Either way they depend only on the seed and the rows before them.
        """
        rows, end = fixed_points(existing), len(existing) + n
        while (unused := self._unused(rows)) is not None:
            if len(self.planned) >= end:
                return torch.tensor(unused[:n], device=existing.device)
            self._plan_next_block()
        return next_points(existing, n, self.seed, scales=self.scales)

    def _unused(self, rows: Floats) -> Floats | None:
        """Return the planned rows that are not among these, or None if these have left the plan.

        The order within a block is free, so a stored engine keeps its strata when that is retuned.
        """
        rows, blocks = rows[: len(self.planned)], np.array(self._blocks)
        order = self.planned[:, 0].argsort()  # No two planned rows share a value.
        places = order[np.searchsorted(self.planned[order[:-1], 0], rows[:, 0] - _SAME)]
        has_followed = (
            (np.abs(self.planned[places] - rows) <= _SAME).all()
            and (blocks[places] == blocks[: len(rows)]).all()
            and len(np.unique(places)) == len(rows)
        )
        return np.delete(self.planned, places, axis=0) if has_followed else None

    def _plan_next_block(self) -> None:
        old, d = self.planned, len(self.rates)
        rng = np.random.default_rng([self.seed, len(old), 1])
        new = _first_pairing(len(old), _block_size(len(old)), d, self.seed)
        if d > 1:
            objective = _plan_objective(self.rates, len(old) + len(new))
            effort = _effort(len(new), len(old), d)
            designs, losses = anneal(new, old, objective, effort, rng, None, tuning.PLAN_BLOCK_SIZE)
            new = designs[losses.argmin()]
        self.planned = _in_order(old, new, self.rates)
        self._blocks += [len(old)] * len(new)


def _first_pairing(start: int, size: int, d: int, seed: int) -> Floats:
    """Return the values of so many rows from `start` on, paired as those of Sobol' points are.

    Large blocks get few sweeps, so it pays to start from a low discrepancy.
    """
    values = (_shifts(seed, d) + _van_der_corput(np.arange(start, start + size))[:, None]) % 1
    ranks = sobol(start + size, d, seed).cpu().numpy()[start:].argsort(0).argsort(0)
    return np.take_along_axis(np.sort(values, axis=0), ranks, 0)


def _shifts(seed: int, d: int) -> Floats:
    """Return random shifts that keep the values away from the edges of their strata.

    Among n strata, a value lies ``(n shift) mod 1`` of the way through its own. No shift makes that
    1/2 at every power of two; the best, 1/3 and 2/3, would give all seeds the same few designs.
    """
    trials = np.random.default_rng(seed).random((_SHIFT_TRIALS, d))
    sizes = tuning.FIRST_BLOCK * 2 ** np.arange(_SHIFT_DOUBLINGS + 1)
    off_centre = (trials[..., None] * sizes) % 1 - 0.5
    costs = off_centre**4 @ sizes**-0.5  # The edges count most, and so do the early sizes.
    return trials[costs.argmin(0), np.arange(d)]


def _block_size(m: int) -> int:
    """Return the size of the block that follows m rows. It ends on or before a power of two."""
    if m < tuning.LARGEST_DOUBLING:
        return m or tuning.FIRST_BLOCK
    return min(1 << (m.bit_length() - 3), _LARGEST_BLOCK)  # A quarter of a doubling.


def _effort(size: int, m: int, d: int) -> float:
    """Return the effort for a block of this size after m rows: less if it is small, or late."""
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
        Unevenness(tuning.UNEVENNESS_WEIGHT, rates, mass, sharpness=1),
    ]
    return CubeObjective(terms, rates, mass)


def _in_order(old: Floats, new: Floats, rates: Floats) -> Floats:
    """Return the old points, and then the new ones: each time the cheapest to add.

    The cost is that of `sequence._best_addition`. An empty design begins with the point nearest
    the centre.
    """
    if not len(old):
        first = (((new - 0.5) * rates) ** 2).sum(1).argmin()
        old, new = new[[first]], np.delete(new, first, axis=0)
    points, waiting, energies = list(old), np.arange(len(new)), _Energies(old, new, rates)
    for _ in progress(range(len(new)), "Ordering the design"):
        if len(points) >= _RESCALE * energies.scaled_for:
            energies = _Energies(np.array(points), new, rates)
        best = waiting[energies.costs(waiting, len(points)).argmin()]
        points.append(new[best])
        energies.add(best)
        waiting = waiting[waiting != best]
    return np.array(points)


class _Energies:
    """The sums of the kernels between each new point and the design so far."""

    def __init__(self, design: Floats, new: Floats, rates: Floats) -> None:
        self.scaled_for, self._rates = len(design), rates
        objective = _order_objective(rates, len(design) + 1)
        self._sums = np.hstack([block.sum(2) for block in _kernels(objective, new, design)])
        self._among_new = np.hstack(list(_kernels(objective, new, new)))
        self._singles = objective.whole(new.T, new[:0].T).singles

    def add(self, row: int) -> None:
        self._sums += self._among_new[:, row]

    def costs(self, rows: Indices, design_size: int) -> Floats:
        objective = _order_objective(self._rates, design_size + 1)
        added = self._sums[:, rows] + objective.coefficients / 2 @ self._singles[rows].T
        weights = addition_weights(objective, added)
        added[objective.is_repulsion] = np.log(added[objective.is_repulsion])
        return weights @ added


def _order_objective(rates: Floats, mass: int) -> CubeObjective:
    crowding = Crowding(tuning.ORDER_REPULSION, rates, mass, tuning.ADDITION_CROWDING_SHARPNESS)
    return CubeObjective([Discrepancy(1.0, rates, mass), crowding], rates, mass)


def _kernels(objective: CubeObjective, X: Floats, Y: Floats) -> Iterator[Floats]:
    """Yield the `t x a x b` kernel values between a few rows of X at a time and all of Y."""
    columns = Y.T.copy()
    for start in range(0, len(X), _ROWS_AT_ONCE):
        parts = objective.whole(X[start : start + _ROWS_AT_ONCE].T, columns)
        yield objective.kernels(parts, len(Y), np.empty((objective.paired, *parts.squares.shape)))
