"""The squared maximum mean discrepancy between a design and a measure."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._tables.outcomes import check_same_rows
from .._utils.blocks import BLOCK, LARGEST_GRAPH, add_up, add_up_lazily
from .._utils.inputs import TensorLike, as_tensor, broadcast_batches, check_size
from .._utils.progress import progress
from ..embedding._embedding import Embedding
from ..embedding._formulas.form import Form
from ..embedding._rows import kernel_rows
from ..measures._convert import MeasureLike, as_measure

MAX_MMD_POINTS = 1_000_000

# Past this share of its terms, a negative total is more than rounding or quadrature error.
_TOLERANCE = 1e-6


def squared_mmd(
    X: TensorLike, kernel: Kernel, measure: MeasureLike, *, weights: TensorLike | None = None
) -> Tensor:
    """Return the squared maximum mean discrepancy between weighted points and a measure.

    With the potential ``P`` and the energy ``E`` of the measure, this is::

        sum_ij w_i w_j K(x_i, x_j) - 2 sum_i w_i P(x_i) + E

    It is the squared worst-case error of the rule ``sum_i w_i f(x_i)`` over the unit ball of the
    kernel's Hilbert space, and for ``DistanceKernel()`` it is the energy distance. The terms are
    summed in float64, so the error is that of rounding on the kernel's scale; a total that rounds
    below zero is returned as zero. Time is quadratic in n and memory linear, gradients included.

    Args:
        X: ``batch x n x d`` points, with n at most 1,000,000.
        kernel: Any bounded GPyTorch kernel. Its batch shape broadcasts with that of ``X``.
        measure: A measure, ``2 x d`` bounds or a ``torch.distributions.Distribution``.
        weights: ``batch x n`` weights of any sign, used as given. The default is ``1 / n``.

    Returns:
        A ``batch`` tensor, differentiable in the points, weights and hyperparameters. Second
        derivatives need ``batch * n * n * d`` to be at most 2^23, with n the larger of the sizes of
        the design and of a discrete measure.

    Example:
        >>> from botorch_spacefill import DistanceKernel, squared_mmd
        >>> mmd = squared_mmd([[0.25], [0.75]], DistanceKernel(), [[0.0], [1.0]])
        >>> round(1 / mmd.item(), 6)
        24.0
    """
    measure = as_measure(measure)
    check_same_rows(X=X, weights=weights)
    X = measure._read(X, batched=True)
    check_size("The number of points", X.shape[-2], MAX_MMD_POINTS, "Score a subset.")
    weights = _as_weights(weights, X)
    embedding = Embedding(kernel, measure)
    embedding.form.require_bounded("squared_mmd")
    shapes = X.shape[:-2], weights.shape[:-1], embedding.batch_shape
    batch = broadcast_batches(shapes, "X {}, weights {} and the kernel {}")

    points, target = X.double(), embedding.measure._as_discrete()
    own = _own_energy(embedding.form, points, weights)
    mutual = (weights * embedding.potential(points)).sum(-1)
    if target is not None:
        energy = _own_energy(embedding.form, target.points.double(), target.weights.double())
    else:
        energy = embedding.energy()
    total = own - 2 * mutual + energy
    if (total < -_TOLERANCE * (own.abs() + 2 * mutual.abs() + energy.abs())).any():
        raise InputDataError(
            f"The squared MMD is negative ({total.min():.3g}), so the kernel is not positive "
            "definite here. With a conditionally positive definite kernel such as DistanceKernel, "
            f"the weights must sum to the mass of the measure ({measure.mass:g})."
        )
    result = total.clamp_min(0).expand(batch).to(X.dtype)
    if not result.isfinite().all():
        raise InputDataError(f"The squared MMD overflows {X.dtype}. Rescale the points or weights.")
    return result.contiguous()


def _as_weights(weights: TensorLike | None, X: Tensor) -> Tensor:
    n = X.shape[-2]
    if weights is None:
        return X.new_full((n,), 1 / max(n, 1), dtype=torch.float64)
    weights = as_tensor(weights, "weights")
    if weights.shape[-1:] != (n,):
        raise BotorchTensorDimensionError(
            f"weights must have shape (batch x) {n}, one for each point, "
            f"but has shape {tuple(weights.shape)}."
        )
    return weights.to(X.device, torch.float64)


def _own_energy(form: Form, X: Tensor, weights: Tensor) -> Tensor:
    """Return ``w' K w`` from the tiles on and below the diagonal of K."""
    n, d = X.shape[-2:]
    batch = max(torch.broadcast_shapes(X.shape[:-2], form.batch_shape).numel(), 1)
    side = max(32, math.isqrt(BLOCK // batch))
    spans = [slice(start, start + side) for start in range(0, max(n, 1), side)]
    stationary = form.stationary() if X.ndim == 2 and weights.ndim == 1 and n > side else None

    def pieces() -> Iterator[tuple[Any, Tensor]]:
        if stationary and stationary[0][0] == "gaussian" and not torch.is_grad_enabled():
            yield ..., (weights @ kernel_rows(form, X).field(weights))[None]
            return
        for index, rows in enumerate(progress(spans, "Squared MMD")):
            for columns in spans[: index + 1]:
                tile = form.gram(X[..., rows, :], X[..., columns, :])
                value = weights[..., None, rows] @ tile @ weights[..., columns, None]
                yield ..., value[..., 0] * (1 if rows is columns else 2)

    if batch * n * n * d <= LARGEST_GRAPH:
        return add_up(pieces, 1)[..., 0]
    form.diagonal(X[..., :1, :])  # Fill any cache now, while a graph is recorded.
    return add_up_lazily(pieces, 1)[..., 0]
