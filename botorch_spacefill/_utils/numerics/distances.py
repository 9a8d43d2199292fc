"""Euclidean distances between sets of points, in bounded memory."""

from typing import Any

import torch
from torch import Tensor

from ..blocks import BLOCK
from ..progress import progress

_LEAST_ROWS = 8  # With fewer rows, a matrix product is no quicker than direct differences.


def quick(values: Tensor) -> Any:
    """Return a NumPy view on the CPU, where its indexing and argmin are several times faster."""
    return values.detach().numpy() if values.is_cpu else values


def row_blocks(X: Tensor, others: int) -> tuple[Tensor, ...]:
    """Split X so that the distances from one block to so many other points fit the cache."""
    return X.split(max(BLOCK // max(others, 1), _LEAST_ROWS))


def exact_distances(X: Tensor, Y: Tensor) -> Tensor:
    """Return all distances from direct differences, which keep the digits of close points."""
    return torch.cdist(X, Y, compute_mode="donot_use_mm_for_euclid_dist")


def quick_distances(X: Tensor, Y: Tensor, squares: Tensor, softening: float = 0.0) -> Tensor:
    """Return ``sqrt(|x - y|^2 + softening)`` by one matrix product, given Y's squared norms.

    The error is about 1e-8 of the points' size.
    """
    expanded = torch.addmm(squares, X, Y.T, alpha=-2)
    expanded += X.square().sum(1, keepdim=True) + softening
    return expanded.clamp_min_(softening).sqrt_()


def nearest(probes: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
    """Return each probe's distance to the nearest row of X, and that row's index.

    Rows are ranked by a matrix product, so of two within about 1e-8 of the points' size, either
    may be taken. The distance to the one taken is exact.
    """
    squares, columns = X.square().sum(1), X.T.contiguous()
    blocks = progress(row_blocks(probes, len(X)), "Nearest points")
    ranked = (quick(torch.addmm(squares, block, columns, alpha=-2)) for block in blocks)
    rows = torch.cat([torch.as_tensor(scores.argmin(1), device=X.device) for scores in ranked])
    return (probes - X[rows]).norm(dim=1), rows
