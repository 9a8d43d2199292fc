"""Factorisation of Gram matrices that may be singular to working precision."""

import warnings

import torch
from botorch.exceptions.warnings import NumericsWarning
from linear_operator.utils.errors import NotPSDError
from torch import Tensor


def cholesky(matrix: Tensor, *, warn: bool = True) -> Tensor:
    """Return the lower Cholesky factor of `batch x n x n` matrices, with jitter where needed.

    The jitter is relative to the mean diagonal and starts at rounding level, whereas
    linear_operator's absolute 1e-8 would swamp the variance of a good quadrature rule.
    """
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if not failed.any():
        return factor
    scale = matrix.detach().diagonal(dim1=-2, dim2=-1).abs().mean(-1)
    scale = torch.where(scale > 0, scale, 1.0)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    jitter = torch.zeros_like(scale)
    for exponent in range(-15, -5):
        jitter = torch.where(failed > 0, scale * 10.0**exponent, jitter)
        factor, failed = torch.linalg.cholesky_ex(matrix + jitter[..., None, None] * identity)
        if not failed.any():
            if warn:
                warnings.warn(
                    f"The Gram matrix is numerically singular, so 1e{exponent} of its mean "
                    "diagonal was added as jitter. Repeated points or a very smooth kernel "
                    "cause this.",
                    NumericsWarning,
                    stacklevel=2,
                )
            return factor
    raise NotPSDError(
        "The Gram matrix is not positive definite, even with 1e-6 of its diagonal added. "
        "Check that the kernel is positive definite on these points."
    )
