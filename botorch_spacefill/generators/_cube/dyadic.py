"""The engine's own sequence on the unit cube: a Latin hypercube at every power of two.

Row i of a column would be ``(shift + van der Corput(i)) mod 1``, whose first 2^k values are evenly
spaced. The rows are planned a block at a time: its values are paired by annealing, and then put in
the order that keeps each beginning well spread. Greedy choices alone would leave the last point
before a power of two no freedom at all.
"""

import functools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..._utils.progress import progress
from ..._utils.random import sobol
from .. import _tuning as tuning
from .anneal import anneal
from .geometry import Floats, Indices, column_rates, fixed_points
from .objective import CubeObjective
from .sequence import addition_weights, next_points
from .terms import Crowding, Discrepancy, Unevenness

_SAME = 1e-6  # A point this near to its plan has only been rounded.
_SHIFTS = (1 / 3, 2 / 3)  # At every power of two, these keep values farthest from strata's edges.
_RESCALE = 1.25  # The kernels that order a block narrow once the design has grown by this factor.
_ROWS_AT_ONCE = 32
_LARGEST_BLOCK = 1024  # Ordering it takes memory for all its pairs.


def extend(existing: Tensor, n: int, seed: int, scales: Tensor | None) -> Tensor:
    """Return the n rows after `existing`: the plan's if it has been followed, or else greedy ones.

    Either way they depend only on the seed and the rows before them.
    """
    rates = column_rates(scales, existing.shape[1])
    if (planned := _planned(fixed_points(existing), n, seed, rates)) is None:
        return next_points(existing, n, seed, scales=scales)
    return torch.tensor(planned, device=existing.device)


def _planned(existing: Floats, n: int, seed: int, rates: Floats) -> Floats | None:
    """Return the n rows of the sequence after `existing`, or None if that is not its beginning."""
    m, points, blocks = len(existing), existing[:0], 0
    while len(points) < m + n:
        points = _sequence(blocks := blocks + 1, seed, rates.tobytes())
        if (np.abs(points[:m] - existing[: len(points)]) > _SAME).any():
            return None
    return points[m : m + n]


@functools.lru_cache(maxsize=32)  # More than the blocks of the longest sequence.
def _sequence(blocks: int, seed: int, packed_rates: bytes) -> Floats:
    """Return the rows of the first so many blocks."""
    rates = np.frombuffer(packed_rates)
    old = _sequence(blocks - 1, seed, packed_rates) if blocks > 1 else np.empty((0, len(rates)))
    m, rng = len(old), np.random.default_rng([seed, blocks])
    size = _block_size(m)
    shifts = np.random.default_rng(seed).choice(_SHIFTS, len(rates))
    values = np.sort((shifts + _van_der_corput(np.arange(m, m + size))[:, None]) % 1, axis=0)
    # Large blocks get few sweeps, so it pays to start from a low discrepancy.
    ranks = sobol(m + size, len(rates), seed).cpu().numpy()[m:].argsort(0).argsort(0)
    new = np.take_along_axis(values, ranks, 0)
    if len(rates) > 1:
        effort = min(size / tuning.FULL_EFFORT_BLOCK, 1 if size >= m else tuning.LATE_EFFORT)
        designs, losses = anneal(new, old, _plan_objective(rates, m + size), effort, rng)
        new = designs[losses.argmin()]
    return _in_order(old, new, rates)


def _block_size(m: int) -> int:
    """Return the size of the block that follows m rows. It ends on or before a power of two."""
    if m < tuning.LARGEST_DOUBLING:
        return m or tuning.FIRST_BLOCK
    return min(1 << (m.bit_length() - 3), _LARGEST_BLOCK)  # A quarter of a doubling.


def _van_der_corput(indices: Indices) -> Floats:
    bits = np.arange(32)
    return (indices[:, None] >> bits & 1) @ 0.5 ** (bits + 1)


def _plan_objective(rates: Floats, mass: int) -> CubeObjective:
    growth = max(1, mass / tuning.EVEN_SIZE) ** 0.5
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


def _in_order(old: Floats, new: Floats, rates: Floats) -> Floats:
    """Append the new points, each time the cheapest to add; see `sequence._best_addition`."""
    points, rescale_at = list(old), 0.0
    left = np.arange(len(new))
    if not points:
        first = (((new - 0.5) * rates) ** 2).sum(1).argmin()
        points, left = [new[first]], left[left != first]
    for _ in progress(range(len(left)), "Ordering the design"):
        present = _order_objective(rates, len(points) + 1)
        if len(points) >= rescale_at:
            new, rescale_at = new[left], _RESCALE * len(points)
            left = np.arange(len(new))
            sums = np.hstack([k.sum(2) for k in _kernels(present, new, np.array(points))])
            among = np.hstack(list(_kernels(present, new, new)))
            singles = present.whole(new.T, new[:0].T).singles
        added = sums[:, left] + present.coefficients / 2 @ singles[left].T
        weights = addition_weights(present, added)
        added[present.is_repulsion] = np.log(added[present.is_repulsion])
        best = left[(weights @ added).argmin()]
        points.append(new[best])
        left, sums = left[left != best], sums + among[:, best]
    return np.array(points)


def _kernels(objective: CubeObjective, X: Floats, Y: Floats) -> Iterator[Floats]:
    """Yield the `t x a x b` kernel values between a few rows of X at a time and all of Y."""
    columns = Y.T.copy()
    for start in range(0, len(X), _ROWS_AT_ONCE):
        parts = objective.whole(X[start : start + _ROWS_AT_ONCE].T, columns)
        yield objective.kernels(parts, len(Y), np.empty((objective.paired, *parts.squares.shape)))
