"""The any-time design on the unit cube."""

import torch
from torch import Tensor

from .._utils.random import sobol


def next_points(existing: Tensor, n: int, seed: int, *, scales: Tensor | None = None) -> Tensor:
    """Return the n points that follow the `m x d` rows of `existing`."""
    points = existing
    for _ in range(n):
        candidates = sobol(32, points.shape[1], seed + len(points), points.device)
        best = torch.cdist(candidates, points).amin(1).argmax() if len(points) else 0
        points = torch.cat([points, candidates[best][None]])
    return points[len(existing) :]
