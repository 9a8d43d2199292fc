"""The squared maximum mean discrepancy between a design and a measure."""

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_points, as_tensor, check_size
from ..embedding._embedding import Embedding
from ..measures._convert import MeasureLike, as_measure
from ._mmd_terms import sum_terms

MAX_POINTS = 1_000_000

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
        derivatives are available while ``batch * n * n * d`` is at most 2^22, where n
        includes the points of a discrete measure.

    Example:
        >>> from botorch_spacefill import DistanceKernel, squared_mmd
        >>> mmd = squared_mmd([[0.25], [0.75]], DistanceKernel(), [[0.0], [1.0]])
        >>> round(1 / mmd.item(), 6)
        24.0
    """
    measure = as_measure(measure)
    X = as_points(X, dim=measure.dim, batched=True)
    check_size("The number of points", X.shape[-2], MAX_POINTS, "Score a subset.")
    weights = _as_weights(weights, X)
    embedding = Embedding(kernel, measure)
    embedding.form.require_bounded("squared_mmd")
    try:
        batch = torch.broadcast_shapes(X.shape[:-2], weights.shape[:-1], embedding.batch_shape)
    except RuntimeError:
        raise BotorchTensorDimensionError(
            f"The batch shapes of X {tuple(X.shape[:-2])}, weights {tuple(weights.shape[:-1])} "
            f"and the kernel {tuple(embedding.batch_shape)} do not broadcast."
        ) from None

    tensors = (*kernel.parameters(), *kernel.buffers(), *measure.buffers())
    sources = list({id(tensor): tensor for tensor in tensors if tensor.requires_grad}.values())
    total, size = sum_terms(embedding, X.double(), weights, sources)
    if (total < -_TOLERANCE * size).any():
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
