"""Values that a function has clipped, or replaced by a code for collapse.

A GP overshoots on a plateau and rings at a jump, which moves the boundary of failure. So such a run
is taken to say only that the smooth margin lies beyond some bound there.
"""

import math

import torch
from botorch.posteriors import Posterior
from torch import Tensor

from ...analysis._rare.event import Event
from ...analysis._rare.tail import NORMAL_REACH

_HALF_NORMAL = math.sqrt(2 / math.pi)  # The mean of |z|.


def plateaus(Y: Tensor, least: int) -> Tensor:
    """Return -1 or 1 where several of `n x m` values share their output's least or greatest.

    The rest is 0. So is all of an output with fewer than `least` other values to continue.
    """
    ends = torch.stack([Y.amin(0) == Y, Y.amax(0) == Y])
    low, high = ends & (ends.sum(1, True) > 1)
    return (high.to(Y) - low.to(Y)) * ((~(low | high)).sum(0) >= least)


def continued(Y: Tensor, sides: Tensor, others: Posterior, event: Event) -> Tensor:
    """Return Y with values on the smooth margin in place of its plateaus.

    The bound c of a high plateau is the greatest other value, or a limit between that and the
    plateau, so each run keeps its verdict. The other runs predict a value m with a deviation s, and
    the run gets::

        c + sqrt((m - c)² + 2 s² / pi)

    That is m if m lies well beyond c, and the conditional mean if m = c. If m falls far short, the
    margin must jump, and the mirrored value puts the jump midway between the runs. Ties that the
    other runs all predict are no plateau, and stay.

    Args:
        sides: The result of `plateaus`.
        others: The posterior at the `n x 1` points, given the other values.
    """
    levels = torch.special.ndtr(Y.new_tensor([-1, 0, 1]))
    lower, median, upper = others.quantile(levels)[:, :, 0]
    known = torch.cat([Y.where(sides == 0, torch.nan), torch.stack(event[:2])])
    outward = sides[:, None] * known
    bounds = sides * outward.where(outward < (sides * Y)[:, None], -math.inf).amax(1)
    deviations = (upper - lower) / 2
    steps = (median - bounds).hypot(_HALF_NORMAL * deviations)
    is_surprise = (sides != 0) & ((Y - median).abs() > NORMAL_REACH * deviations)
    return Y.where((sides == 0) | ~is_surprise.any(0), bounds + sides * steps)
