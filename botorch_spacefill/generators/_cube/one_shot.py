"""The default design on the unit cube."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ..._utils.random import sobol
from .anneal import anneal
from .covering import sampled_radii, shrink_covering
from .sequence import next_points
from .terms import Array, Kernels, column_rates, fixed_points, novelty, thin

_FINALISTS = 24


def cube_design(
    n: int,
    d: int,
    seed: int,
    *,
    baseline: Tensor | None = None,
    scales: Tensor | None = None,
    objective: Literal["balanced", "covering"] = "balanced",
    device: torch.device | None = None,
    effort: float = 1.0,
) -> Tensor:
    """Return `n x d` float64 points in the unit cube, in random order. Nothing is checked.

    Without a baseline, each column of the balanced design holds the centres of n equal strata.
    With one (`m x d`, possibly outside the cube), the values come from the any-time design: strata
    cannot say how many new points belong beside a cluster. `scales` are relative lengthscales,
    and `effort` multiplies the annealing budget.
    """
    rng, rates = np.random.default_rng(seed), column_rates(scales, d)
    if baseline is None or len(baseline) == 0:
        fixed = np.empty((0, d))
        # Large designs get few sweeps, so it pays to start from a low discrepancy.
        points = latin_sobol(n, d, seed)
    else:
        fixed, device = fixed_points(baseline), device or baseline.device
        points = next_points(baseline, n, seed, scales=scales).cpu().numpy()
    if n > 1 and d > 1:
        points = _rearrange(points, fixed, rates, effort, rng)
    if n and objective == "covering":
        points = shrink_covering(points, fixed, rates, rng)
    return torch.tensor(rng.permutation(points), dtype=torch.float64, device=device)


def latin_sobol(n: int, d: int, seed: int) -> Array:
    """Return Sobol' points with each column moved, by rank, to the centres of n equal strata."""
    return (sobol(n, d, seed).cpu().numpy().argsort(0).argsort(0) + 0.5) / max(n, 1)


def _rearrange(
    start: Array, fixed: Array, rates: Array, effort: float, rng: np.random.Generator
) -> Array:
    """Anneal the energies, then let the covering radius decide among the best designs."""
    counted = thin(novelty(fixed, rates), len(start), rates)
    kernels = Kernels(rates, len(start) + int(counted.sum()))
    fixed = np.concatenate([fixed[counted], fixed[~counted]])
    designs, losses = anneal(start, fixed, kernels, effort, rng)
    # Equal losses mark copies and mirror images.
    finalists = np.unique(losses.round(9), return_index=True)[1][:_FINALISTS]
    radii = sampled_radii(designs[finalists], fixed, rates, rng)
    return designs[finalists[np.argmin(losses[finalists] + 0.8 * np.log(radii))]]
