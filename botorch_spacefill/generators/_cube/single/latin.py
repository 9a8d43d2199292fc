"""Latin hypercubes for a single criterion: the least distance, or the discrepancy."""

import math

import numpy as np
import torch

from ...._utils.numerics.distances import nearest
from ...._utils.progress import progress
from ....criteria import packing_radius
from ... import _tuning as tuning
from ..anneal import anneal, sweep_budget, sweeps_to_settle
from ..geometry import Floats, novelty
from ..objective import CubeObjective
from ..terms import Crowding, Discrepancy
from .periodic import periodic_designs

_PERIODIC_TRIED = 32
_STEPS_PER_STRATUM = 16


def maximin(
    start: Floats, fixed: Floats, rates: Floats, effort: float, rng: np.random.Generator
) -> Floats:
    """Rearrange the columns to part the closest pair in which at least one point is new.

    The least distance itself is flat under almost every swap. So each run anneals a narrow
    Gaussian, and every design that it leaves is judged by its closest pair.
    """
    (n, d), total = start.shape, len(start) + len(fixed)

    def separation(X: Floats) -> float:
        new, old = torch.from_numpy(X * rates), torch.from_numpy(fixed * rates)
        own = 2 * float(packing_radius(new))
        return min(own, float(nearest(new, old)[0].min())) if len(old) else own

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
