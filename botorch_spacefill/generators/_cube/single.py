"""Latin hypercubes for a single criterion: the least distance, or the discrepancy."""

import math

import numpy as np
import torch

from ..._utils.progress import progress
from ...criteria import packing_radius
from .. import _tuning as tuning
from .anneal import anneal, sweep_budget, sweeps_to_settle
from .geometry import Floats, Indices, nearest_rows, novelty, spacing
from .objective import CubeObjective
from .terms import Crowding, Discrepancy

_PERIODIC_TRIED = 32
_STEPS_PER_STRATUM = 16

# For the periodic designs.
_MODULI = 3  # From n up. Leaving out more values would spoil the pattern.
_REACH = 1.6  # In spacings. The best designs have their closest pair within about 1.45.
_PASSES = 3
_MOST_ENTRIES = 2**22


def maximin(
    start: Floats, fixed: Floats, rates: Floats, effort: float, rng: np.random.Generator
) -> Floats:
    """Rearrange the columns to part the closest pair in which at least one point is new.

    The least distance itself is flat under almost every swap. So each run anneals a narrow
    Gaussian, and every design that it leaves is judged by its closest pair.
    """
    (n, d), total = start.shape, len(start) + len(fixed)

    def separation(X: Floats) -> float:
        own = 2 * float(packing_radius(torch.from_numpy(X * rates)))
        return min(own, nearest_rows(X * rates, fixed * rates)[0].min())

    weight = tuning.MAXIMIN_WEIGHT * math.sqrt(total) / tuning.MAXIMIN_SHARPNESS
    crowding = Crowding(weight, rates, total, tuning.MAXIMIN_SHARPNESS)
    objective, runs = CubeObjective([crowding], rates, total), _runs(n, total, d, effort)
    best = start
    for _ in progress(range(runs), "Maximin design"):
        best = max([best, *anneal(start, fixed, objective, effort / runs, rng)[0]], key=separation)
    if d <= tuning.PERIODIC_COLUMNS and not len(fixed):
        found = periodic_designs(n, d, _PERIODIC_TRIED, tuning.USUAL_WORK * effort, rng)
        best = max([best, *found], key=separation)
    return best


def least_discrepancy(
    start: Floats, fixed: Floats, rates: Floats, effort: float, rng: np.random.Generator
) -> Floats:
    """Rearrange the columns to lower the discrepancy, together with the old points in the cube."""
    fixed = fixed[novelty(fixed, rates) > 0]
    (n, d), total = start.shape, len(start) + len(fixed)
    if len(fixed):
        values = np.stack([_evening_values(column, n) for column in fixed.T], 1)
        start = np.take_along_axis(values, start.argsort(0).argsort(0), 0)
    term = Discrepancy(tuning.LONE_DISCREPANCY_WEIGHT, rates, total)
    objective, runs = CubeObjective([term], rates, total), _runs(n, total, d, effort)
    best, least = start, math.inf
    for _ in progress(range(runs), "Low-discrepancy design"):
        designs, losses = anneal(start, fixed, objective, effort / runs, rng)
        if losses.min() < least:
            best, least = designs[losses.argmin()], losses.min()
    return best


def _evening_values(old: Floats, n: int) -> Floats:
    """Return the n sorted values that leave a column of old ones with the least discrepancy.

    Ideally ``G(x) = total x - (the old values below x)`` of them lie below each x. The nearest
    increasing function to G is its isotonic fit, and the values are where that passes k + 1/2.
    """
    from scipy.optimize import isotonic_regression  # Slow to import.

    total = len(old) + n
    grid = (np.arange(_STEPS_PER_STRATUM * total) + 0.5) / (_STEPS_PER_STRATUM * total)
    wanted = isotonic_regression(total * grid - np.searchsorted(np.sort(old), grid)).x
    return np.interp(np.arange(n) + 0.5, wanted, grid)


def _runs(n: int, total: int, d: int, effort: float) -> int:
    """Return how many runs share the budget. Once one has settled, it is best to restart."""
    return max(1, sweep_budget(n, total, d, effort) // sweeps_to_settle(n, total))


def periodic_designs(n: int, d: int, count: int, work: float, rng: np.random.Generator) -> Floats:
    """Return up to `count` designs with periodic columns, `k x n x d`, for about `work` operations.

    In few columns they beat annealing. The first column counts 0, 1, ..., n - 1. Each other one
    is, for a modulus m just above n::

        (shift + i step + floor(i / period) slip) mod m,     period = m / gcd(m, step)

    The slip moves each lap off the one before. See van Dam, Husslage, den Hertog and Melissen,
    "Maximin Latin hypercube designs in two dimensions" (2007).

    With g_k(h) the least difference in column k between rows h apart, the least squared distance
    is at least, and usually just, ``min_h (h^2 + sum_k g_k(h)^2)``. Coordinate descent raises that.
    """
    lags = np.arange(1, min(n, int(_REACH * n * spacing(n, np.ones(d))) + 2))
    columns = _columns(n, max(int(min(work / len(lags), _MOST_ENTRIES) / n), d), rng)
    gaps = np.stack([np.abs(columns[:, h:] - columns[:, :-h]).min(1) for h in lags], 1)
    gaps, found = gaps.astype(np.float32) ** 2, {}
    if d == 2:
        found = {(row,): bound for row, bound in enumerate((gaps + lags**2).min(1))}
    for _ in range(max(int(work / (gaps.size * d * _PASSES)), 1) * (d > 2)):
        chosen = rng.integers(len(columns), size=d - 1)
        total = gaps[chosen].sum(0) + lags.astype(np.float32) ** 2
        for k in [*range(d - 1)] * _PASSES:
            total -= gaps[chosen[k]]
            bounds = (gaps + total).min(1)
            chosen[k] = (bounds + rng.random(len(bounds))).argmax()  # Ties are many.
            total += gaps[chosen[k]]
        found[tuple(sorted(chosen))] = total.min()
    best = sorted(found, key=found.__getitem__, reverse=True)[:count]
    return (np.stack([np.vstack([np.arange(n), columns[list(rows)]]).T for rows in best]) + 0.5) / n


def _columns(n: int, most: int, rng: np.random.Generator) -> Indices:
    """Return the ranks of at most so many periodic sequences, one in each row."""
    shape = (_MODULI, n - 1, 3, 4)
    size = int(np.prod(shape))
    extra, step, slip, shift = np.unravel_index(rng.permutation(size)[:most, None], shape)
    modulus, step, rows = n + extra, step + 1, np.arange(n)
    slip = np.choose(slip, [1, -1, 1 - step])
    shift = np.where(shift == 0, step - 1, rng.integers(modulus))
    values = (shift + rows * step + rows // (modulus // np.gcd(modulus, step)) * slip) % modulus
    return values.argsort(1, kind="stable").argsort(1).astype(np.int32)
