"""Scores of how well the points of a design keep apart."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from torch import Tensor

from .._tables.reading import read_points
from .._utils.blocks import add_up, add_up_lazily
from .._utils.inputs import TensorLike, as_number, check_size
from .._utils.numerics.distances import exact_distances
from .._utils.progress import progress

MAX_PACKING_POINTS = 1_000_000
MAX_PAIRWISE_WORK = 10**12

_TREE_DIMENSION = 12  # Above it, a k-d tree visits nearly every point.
_BLOCK = 2**20


def packing_radius(X: TensorLike) -> Tensor:
    """Return half the least distance between two points, ``min_(i < j) |x_i - x_j| / 2``.

    Larger is better, and a repeated point gives zero. The distance is Euclidean in the units of
    ``X``, so scale the columns first if their units differ.

    Args:
        X: ``batch x n x d`` points, with n from 2 to 1,000,000. Above 12 dimensions every pair
            is compared, and ``n * n * d`` may be at most 1e12.

    Returns:
        A ``batch`` tensor. Its gradient is that of the closest pair.

    Example:
        >>> from botorch_spacefill import packing_radius
        >>> packing_radius([[0.0, 0.0], [3.0, 4.0], [9.0, 9.0]]).item()
        2.5
    """
    X = read_points(X, batched=True, least=2)
    n, d = X.shape[-2:]
    check_size("The number of points", n, MAX_PACKING_POINTS, "Score a subset.")
    if d > _TREE_DIMENSION:
        _check_pairwise_work(X)
    scaled, unit = _rescale(X)
    designs = scaled.detach().reshape(-1, n, d).cpu().numpy()
    pairs = torch.tensor(
        [_closest_pair(design) for design in designs], dtype=torch.long, device=X.device
    )
    ends = scaled.take_along_dim(pairs.reshape(*X.shape[:-2], 2, 1), dim=-2)
    return ((ends[..., 0, :] - ends[..., 1, :]).norm(dim=-1) / 2 * unit).to(X.dtype)


def physical_energy(X: TensorLike, s: float = 1.0) -> Tensor:
    """Return the mean of ``|x_i - x_j| ** -s`` over pairs ``i < j``; of ``-log|x_i - x_j|`` at 0.

    This is the Riesz energy of the design without its infinite diagonal. Smaller is better. Its
    minimisers are the Fekete points, which favour the boundary when ``s < d``, and ``s = 2`` gives
    the criterion of Audze and Eglais. Memory is linear in n, gradients included.

    Args:
        X: ``batch x n x d`` distinct points, with n at least 2 and ``n * n * d`` at most 1e12.
        s: The exponent, zero or positive.

    Returns:
        A differentiable ``batch`` tensor.

    Example:
        >>> from botorch_spacefill import physical_energy
        >>> physical_energy([[0.0], [1.0], [2.0]], s=2).item()
        0.75
    """
    X = read_points(X, batched=True, least=2)
    s = as_number(s, "s", zero=True)
    _check_pairwise_work(X)
    scaled, unit = _rescale(X)

    def total(rows: Tensor, columns: Tensor) -> Tensor:
        distances = exact_distances(rows, columns)
        distances = distances[..., torch.ones(distances.shape[-2:], device=X.device).triu(1) > 0]
        if (distances == 0).any():
            raise InputDataError("X has repeated points, so its energy is infinite. Remove them.")
        distances = distances * unit[..., None]
        return (distances.pow(-s) if s else -distances.log()).sum(-1)

    n = X.shape[-2]
    step = max(1, _BLOCK // max(1, X.shape[:-1].numel()))

    def pieces() -> Iterator[tuple[Any, Tensor]]:
        for start in progress(range(0, n, step), "Physical energy"):
            yield (
                ...,
                total(scaled[..., start : start + step, :], scaled[..., start:, :])[..., None],
            )

    energy = add_up_lazily(pieces, 1) if n > step else add_up(pieces, 1)
    energy = (energy[..., 0] / math.comb(n, 2)).to(X.dtype)
    if not energy.isfinite().all():
        raise InputDataError(f"The energy overflows {X.dtype}. Lower s or scale the points up.")
    return energy


def _check_pairwise_work(X: Tensor) -> None:
    n, d = X.shape[-2:]
    check_size("n * n * d", n * n * d, MAX_PAIRWISE_WORK, "Score a subset of the points.")


def _rescale(X: Tensor) -> tuple[Tensor, Tensor]:
    """Divide each design by a power of two, which is exact, so that its squares stay in range."""
    X = X.double()
    largest = X.detach().abs().amax(dim=(-2, -1))
    unit = (torch.frexp(largest).exponent - 1).double().exp2()
    return X / unit[..., None, None], unit


def _closest_pair(points: np.ndarray) -> tuple[int, int]:
    n, d = points.shape
    # Repeats settle the matter, and many of them would make the tree quadratic.
    order = np.lexsort(points.T)
    repeats = np.flatnonzero((points[order[1:]] == points[order[:-1]]).all(1))
    if len(repeats):
        return order[repeats[0]], order[repeats[0] + 1]

    best = (math.inf, 0, 1)
    tree = KDTree(points) if d <= _TREE_DIMENSION else None
    step = max(1, _BLOCK // n) if tree is None else 4096
    for start in progress(range(0, n, step), "Packing radius"):
        rows = points[start : start + step]
        if tree is None:
            distances = cdist(rows, points[start:])
            np.fill_diagonal(distances, np.inf)
            gaps, others = distances.min(1), start + distances.argmin(1)
        else:
            gaps, others = (a[:, 0] for a in tree.query(rows, [2], distance_upper_bound=best[0]))
        row = gaps.argmin()
        best = min(best, (gaps[row], start + row, others[row]))
    return best[1], best[2]
