"""The scale on which several outputs count alike, whatever their units."""

import torch
from torch import Tensor

from ..quadrature._model.process import Process
from ._surrogate import SurrogateOutput


def outcome_variance(process: Process | SurrogateOutput) -> Tensor:
    """Return the `batch` variance of an output's data in the kernel's units; 1 if it has none."""
    if isinstance(process, SurrogateOutput):
        Y = process.average.sample.y
    elif hasattr(process.model, "outcome_transform"):  # It has standardised them.
        return process.Y.new_ones(())
    else:
        Y = process.Y
    if Y.shape[-1] < 2:
        return Y.new_ones(())
    return torch.where(Y.amax(-1) > Y.amin(-1), Y.var(-1), 1.0)
