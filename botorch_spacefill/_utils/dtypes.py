"""The dtype of a result: the caller's, unless that would lose what the result says."""

import torch
from torch import Tensor


def result_dtype(dtype: torch.dtype, value: Tensor, deviation: Tensor) -> torch.dtype:
    """Return `dtype` if it suits all these float64 values and their standard deviations.

    Otherwise return float64. With the dtype's relative spacing eps and its range [tiny, max], it
    suits a value if::

        eps |value| <= deviation        and        tiny <= deviation^2 <= max

    It suits a value whose deviation is zero only if it holds that value exactly. The two tensors
    broadcast, and entries that are not finite are the same in any dtype, so they are ignored.
    """
    if dtype == torch.float64:
        return dtype
    limits, value, deviation = torch.finfo(dtype), value.detach(), deviation.detach()
    is_resolved = limits.eps * value.abs() <= deviation
    is_in_range = (deviation >= limits.tiny**0.5) & (deviation <= limits.max**0.5)
    suits = torch.where(deviation == 0, value.to(dtype) == value, is_resolved & is_in_range)
    return dtype if (suits | ~value.isfinite() | ~deviation.isfinite()).all() else torch.float64
