"""Euclidean distances between sets of points, in bounded memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..blocks import BLOCK
from ..progress import progress

_TILE = 320  # A square of this side stays in the cache.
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


def distance_sums(X: Tensor, Y: Tensor, weights: Tensor) -> Tensor:
    """Return ``sum_j weights_j |x - y_j|`` for each row x, as accurate as `quick_distances`."""

    def distances(squares: Tensor) -> Tensor:
        return squares.clamp_min_(0).sqrt_()

    return radial_sums(distances, X, None if torch.equal(X, Y) else Y, weights, "Reading the pool")


def radial_sums(
    profile: Callable[[Tensor], Tensor], X: Tensor, Y: Tensor | None, weights: Tensor, label: str
) -> Tensor:
    """Return ``sum_j weights_j profile(|x - y_j|^2)`` for each row x. Y is X by default.

    `profile` may work in place. There is no autograd.
    """
    others = X if Y is None else Y
    own, theirs = (Z.square().sum(1, keepdim=True) for Z in (X, others))
    # With two more coordinates, one matrix product gives a whole tile of squared distances.
    left = torch.cat([-2 * X, own, torch.ones_like(own)], 1).split(_TILE)
    right = torch.cat([others, torch.ones_like(theirs), theirs], 1).T.contiguous().split(_TILE, 1)
    total = X.new_zeros(len(X))
    totals, shares = total.split(_TILE), weights.split(_TILE)
    for i, rows in enumerate(progress(left, label)):
        # Among the points themselves, a tile also serves as its mirror image.
        for j in range(i + 1 if Y is None else len(right)):
            tile = profile(rows @ right[j])
            totals[i].addmv_(tile, shares[j])
            if Y is None and j < i:
                totals[j].addmv_(tile.T, shares[i])
    return total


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
