"""Check weights, and draw and average by them."""

import torch
from botorch.exceptions import BotorchTensorDimensionError
from torch import Tensor

from .._utils.inputs import TensorLike, as_tensor


def as_weights(weights: TensorLike, count: int, each: str) -> Tensor:
    weights = as_tensor(weights, "weights")
    if weights.shape != (count,):
        raise BotorchTensorDimensionError(
            f"weights must have shape ({count},), one per {each}, "
            f"but has shape {tuple(weights.shape)}."
        )
    return weights.clone()


def in_double(weights: Tensor) -> Tensor:
    """Return float64 weights, which sum to one if only the rounding of their dtype says otherwise.

    A mass of 1 + 1e-8 would add 10 to the average of values near 1e9.
    """
    if weights.dtype == torch.float64:
        return weights
    total = weights.detach().double().sum()
    return weights.double() / total.where(
        (total - 1).abs() <= 4 * torch.finfo(weights.dtype).eps, 1.0
    )


def choose(weights: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Turn uniform numbers into weighted choices, and fresh uniform numbers from the remainder."""
    shares = weights.detach().double() / weights.detach().double().sum()
    ends = shares.cumsum(0)
    last = int(shares.nonzero().max())
    chosen = torch.searchsorted(ends, u.contiguous(), right=True).clamp_max(last)
    return chosen, (1 - (ends[chosen] - u) / shares[chosen]).clamp(2**-53, 1 - 2**-53)


def weighted_moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = weights @ points / weights.sum()
    return mean, (points - mean).T * weights @ (points - mean) / weights.sum()
