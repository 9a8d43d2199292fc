"""Turn what users pass for a measure into one."""

from functools import singledispatch
from typing import Any, TypeAlias

import torch
from botorch.exceptions import InputDataError

from ._base import Measure
from ._uniform import UniformMeasure

# A Measure, a distribution of torch or SciPy, a list of those, `2 x d` bounds in any form, or a
# mapping from names to columns.
MeasureLike: TypeAlias = Any


def as_measure(value: MeasureLike) -> Measure:
    return value._checked() if isinstance(value, Measure) else read_measure(value)


@singledispatch
def read_measure(value: Any) -> Measure:
    """Read bounds. The readers of other types register here, as they need products and mixtures."""
    if isinstance(value, torch.nn.Module):
        raise InputDataError(
            f"Expected a measure, 2 x d bounds or a distribution, but got a "
            f"{type(value).__name__}. Points come first, then the kernel, then the measure."
        )
    return UniformMeasure(value)
