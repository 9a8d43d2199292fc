"""The default design on the unit cube: a Latin hypercube, annealed under four energies."""

from typing import Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..._utils.random import sobol
from .. import _tuning as tuning
from .anneal import Bars, anneal
from .covering import sampled_radii, shrink_covering
from .geometry import Floats, column_rates, fixed_points, novelty, sort_by_mass
from .objective import CubeObjective
from .sequence import next_points
from .single import least_discrepancy, maximin
from .terms import Crowding, Discrepancy, RadialSpread, Unevenness

ObjectiveName: TypeAlias = Literal["balanced", "covering", "maximin", "discrepancy"]

_SINGLE = {"maximin": maximin, "discrepancy": least_discrepancy}


def cube_design(
    n: int,
    d: int,
    seed: int,
    *,
    baseline: Tensor | None = None,
    scales: Tensor | None = None,
    objective: ObjectiveName = "balanced",
    device: torch.device | None = None,
    effort: float = 1.0,
) -> Tensor:
    """Return `n x d` float64 points in the unit cube, in random order. Nothing is checked.

    Without a baseline, each column holds the centres of n equal strata, except for covering.
    With one (`m x d`, possibly outside the cube), the values come from `next_points`, since strata
    cannot say how many new points belong beside a cluster. `scales` are relative lengthscales,
    and `effort` multiplies the budgets.
    """
    rng, rates = np.random.default_rng(seed), column_rates(scales, d)
    if baseline is None or len(baseline) == 0:
        fixed = np.empty((0, d))
        # Large designs get few sweeps, so it pays to start from a low discrepancy.
        points = latin_sobol(n, d, seed)
    else:
        fixed, device = fixed_points(baseline), device or baseline.device
        points = next_points(baseline, n, seed, scales=scales).cpu().numpy()
    if n > 1 and d > 1 and objective in _SINGLE:
        points = _SINGLE[objective](points, fixed, rates, tuning.SINGLE_EFFORT * effort, rng)
    elif n > 1 and d > 1:
        points = rearrange(points, fixed, rates, effort, rng)
    if n and objective == "covering":
        points = shrink_covering(points, fixed, rates, effort, rng)
    return torch.tensor(rng.permutation(points), dtype=torch.float64, device=device)


def latin_sobol(n: int, d: int, seed: int) -> Floats:
    """Return Sobol' points with each column moved, by rank, to the centres of n equal strata."""
    order, columns = sobol(n, d, seed).cpu().numpy().T.copy().argsort(1), np.empty((d, n))
    np.put_along_axis(columns, order, (np.arange(n) + 0.5) / max(n, 1), axis=1)
    return columns.T


def balanced_objective(rates: Floats, mass: int) -> CubeObjective:
    terms = [
        Discrepancy(tuning.DISCREPANCY_WEIGHT, rates, mass),
        Crowding(tuning.CROWDING_WEIGHT, rates, mass, tuning.CROWDING_SHARPNESS),
        Unevenness(tuning.UNEVENNESS_WEIGHT, rates, mass, sharpness=1),
        RadialSpread(-_radial_weight(max(float(rates.sum()), 2), mass), rates),
    ]
    return CubeObjective(terms, rates, mass)


def _radial_weight(dimension: float, mass: int) -> float:
    """Fade the reward for varied radii out where there are few points for each column."""
    sparseness = tuning.RADIAL_POINTS_PER_COLUMN * dimension / mass
    return tuning.RADIAL_WEIGHT / (1 + sparseness**tuning.RADIAL_FADE_POWER)


def rearrange(
    start: Floats,
    fixed: Floats,
    rates: Floats,
    effort: float,
    rng: np.random.Generator,
    bars: Bars | None = None,
) -> Floats:
    """Anneal the energies, then let the covering radius decide among the best designs."""
    fixed, counted = sort_by_mass(fixed, novelty(fixed, rates), len(start), rates)
    objective = balanced_objective(rates, len(start) + counted)
    designs, losses = anneal(start, fixed, objective, effort, rng, bars)
    radii = sampled_radii(designs, fixed, rates, rng)
    return designs[np.argmin(losses + tuning.COVERING_WEIGHT * np.log(radii))]
