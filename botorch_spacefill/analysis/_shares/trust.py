"""When rounding spoils an exact division of the variance."""

import warnings

import torch
from botorch.exceptions.warnings import InputDataWarning, NumericsWarning
from torch import Tensor

from .._beliefs.base import Belief
from .variances import Variances

FINE_ROUNDING = 1e-6  # As a share of the variance.

_MOST_ROUNDING = 1e-3  # Past this, we sample.
# An output that varies by less than so many units in its last place may be a constant; and so may
# one that varies by less than this share of its size, if large terms cancelled when it was made.
_DOUBTFUL_PLACES, _CANCELLED = 16, 1e-10


def rounding_of(exact: Variances) -> float:
    return (exact.rounding / exact.whole.clamp_min(1e-300)).max().item()


def is_usable(exact: Variances, what: str) -> bool:
    """Return whether enough digits are left, and warn if they are few."""
    if FINE_ROUNDING < (rounding := rounding_of(exact)) <= _MOST_ROUNDING:
        message = f"Rounding leaves these {what} good to only about {rounding:.0e}."
        warnings.warn(message, NumericsWarning, stacklevel=2)
    return rounding <= _MOST_ROUNDING


def varies(variance: Tensor, belief: Belief) -> Tensor:
    """Return which outputs vary by more than the rounding of their level, and warn if barely."""
    level = belief.mean(belief.measure.discretize(1).points[:1])[..., 0]
    level = (belief.pooled(level) if level.ndim > variance.ndim else level).abs()
    spread, last_place = variance.sqrt(), torch.finfo(belief.dtype).eps * level
    doubtful = (spread > 0) & (spread < (_DOUBTFUL_PLACES * last_place).maximum(_CANCELLED * level))
    if doubtful.any():
        outputs = doubtful.reshape(-1, doubtful.shape[-1]).any(0).nonzero()[:, 0].tolist()
        message = (
            f"Output(s) {outputs} of the model are constant to rounding, or nearly so. Their "
            "indices are zero, or may describe only rounding errors. If the variation is "
            "real, subtract the constant part where the values are computed."
        )
        warnings.warn(message, InputDataWarning, stacklevel=2)
    return spread > last_place


def above_rounding(variances: Variances, belief: Belief) -> Variances:
    """Give the outputs that are constant no variance at all."""
    return variances.times(varies(variances.whole, belief))
