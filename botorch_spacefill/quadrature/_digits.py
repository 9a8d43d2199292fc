"""The digits of a result: those that float64 holds, and those that are worth printing."""

import math

import torch
from torch import Tensor

_LEAST_DIGITS, _EXACT_DIGITS, _MOST_DIGITS = 3, 6, 17


def last_place(value: Tensor) -> Tensor:
    """Return the rounding of float64 values, below which no standard error can lie."""
    return torch.finfo(torch.float64).eps * value.detach().abs()


def digits_for(size: float, width: float) -> int:
    """Return the significant digits that show two digits of a `width`, in numbers of this size."""
    if not (0 < abs(size) < math.inf and 0 < width < math.inf):
        return _EXACT_DIGITS
    digits = math.ceil(math.log10(abs(size)) - math.log10(width)) + 2
    if abs(size) < 1e9:  # These read better without an exponent.
        digits = max(digits, math.ceil(math.log10(abs(size))))
    return min(max(digits, _LEAST_DIGITS), _MOST_DIGITS)
