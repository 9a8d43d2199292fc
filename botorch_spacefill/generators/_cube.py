"""The default design on the unit cube."""

from typing import Literal

import torch
from torch import Tensor

from ._cube_sequence import next_points


def cube_design(
    n: int,
    d: int,
    seed: int,
    *,
    baseline: Tensor | None = None,
    scales: Tensor | None = None,
    objective: Literal["balanced", "covering"] = "balanced",
    device: torch.device | None = None,
) -> Tensor:
    """Return an `n x d` Latin hypercube in float64."""
    if baseline is None:
        baseline = torch.empty(0, d, dtype=torch.float64, device=device)
    points = next_points(baseline, n, seed, scales=scales)
    return (points.argsort(0).argsort(0).double() + 0.5) / max(n, 1)
