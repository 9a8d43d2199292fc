"""Check what a torch distribution says of itself against what it samples.

A distribution is defined by its samples. Its density, quantiles and support are often missing,
inherited from a class that it differs from, or plain wrong, so each must agree before it is used.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import TransformedDistribution

from ..._utils.classes import behaves_as, owner

SAMPLER = ("sample", "rsample")
DRAWS = 4096
# The distribution function of 4,096 honest draws is this far out less than once in a million.
SAMPLING_ERROR = 0.045
# Wide enough for a normalising constant that was computed in float32.
MASS_ERROR = 1e-6

_TAIL_ERROR = 0.004  # As rarely is this much mass left beyond the last of them.
_MOST_TIES = 4  # Float32 draws do tie, but not this often.
_MAX_LEVELS = 2**20

Result = TypeVar("Result")


def attempt(function: Callable[[], Result]) -> Result | None:
    """Return `function()`, or None if it fails, as any optional method of a distribution may."""
    try:
        return function()
    except Exception:
        return None


def samples_as(distribution: Any, kind: type) -> bool:
    return behaves_as(distribution, kind, SAMPLER)


def is_stock(distribution: Any) -> bool:
    """Return whether its class is torch's own."""
    return type(distribution).__module__.startswith("torch.distributions")


def density_may_hold(distribution: Any) -> bool:
    """Return False if the sampler was changed after the density was written.

    Such a change, say a clamp far out in the tails, may be too small for a sample to show.
    """
    order = type(distribution).__mro__
    density = order.index(owner(distribution, "log_prob"))
    if any(
        m in vars(distribution) or order.index(owner(distribution, m)) < density for m in SAMPLER
    ):
        return False
    inner = [getattr(distribution, name, None) for name in ("base_dist", "component_distribution")]
    return all(density_may_hold(part) for part in inner if part is not None)


def agrees(values: Tensor, levels: Tensor, points: Tensor, weights: Tensor, error: float) -> bool:
    """Return whether `values` are the quantiles at `levels` of some weighted points, to `error`."""
    points, order = points.sort()
    below = torch.cat([weights.new_zeros(1), weights[order].cumsum(0)])
    # Samplers clamp or round values that crowd against a pole of the density.
    slack = 1e-12 * abs(values) + 1e-300
    # A node stands for mass on both sides of it, so one more counts in each direction.
    least = below[(torch.searchsorted(points, values - slack) - 1).clip(0)]
    most = below[
        (torch.searchsorted(points, values + slack, right=True) + 1).clip(None, len(points))
    ]
    return bool(((least - error <= levels) & (levels <= most + error)).all())


def fits(sample: Tensor, points: Tensor, weights: Tensor, atoms: bool) -> bool:
    """Return whether sorted draws could come from the density that a fine rule stands for.

    Their extremes show a truncation, and their ties a clamp, long before their bulk does. Ties
    are no evidence if `atoms` is set, since draws are rounded onto a pole.
    """
    levels, ends = mid_levels(len(sample), sample), [0, -1]
    return (
        agrees(sample, levels, points, weights, SAMPLING_ERROR)
        and agrees(sample[ends], levels[ends], points, weights, _TAIL_ERROR)
        and (atoms or not (sample[_MOST_TIES:] == sample[:-_MOST_TIES]).any())
    )


def mid_levels(count: int, like: Tensor) -> Tensor:
    """Return the probabilities of which `count` sorted draws are the quantiles."""
    return (torch.arange(count, dtype=torch.float64, device=like.device) + 0.5) / count


def support(distribution: Any, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ends that a scalar distribution declares; the finite ones carry gradients."""
    if type(distribution) is TransformedDistribution:
        # Its declared support is the whole range of its last transform, often too wide.
        ends = list(support(distribution.base_dist, like))
        for transform in distribution.transforms:
            ends = [transform(end) if end.isfinite() else transform(end).detach() for end in ends]
    else:
        declared = attempt(lambda: distribution.support)
        names: dict[str, Any] = {"lower_bound": -math.inf, "upper_bound": math.inf}
        ends = [getattr(declared, name, default) for name, default in names.items()]
    tensors = (torch.as_tensor(end, dtype=torch.float64, device=like.device) for end in ends)
    lower, upper = sorted(end.reshape(()) if end.isfinite() else end.detach() for end in tensors)
    return lower, upper


def is_discrete(distribution: Any) -> bool:
    return bool(attempt(lambda: distribution.support.is_discrete))


def list_values(distribution: Any, draw: Callable[[Any], Tensor]) -> tuple[Tensor, Tensor] | None:
    """Return the values and probabilities of a scalar count, or of a transformed one.

    `draw` samples a distribution. The list ends where the rest of the mass is below rounding.
    """
    if samples_as(distribution, TransformedDistribution):
        if (listed := list_values(distribution.base_dist, draw)) is None:
            return None
        values, weights = listed
        for transform in distribution.transforms:
            values = transform(values)
        return values, weights
    if not (is_discrete(distribution) and density_may_hold(distribution)):
        return None
    sample = draw(distribution).sort().values
    lower, upper = (end.item() for end in support(distribution, sample))
    if distribution.has_enumerate_support and not _MAX_LEVELS < upper - lower < math.inf:
        values = distribution.enumerate_support().double()
    elif (
        last := min((distribution.mean + 50 * distribution.stddev).item() + 50, upper)
    ) < _MAX_LEVELS:
        first = lower if math.isfinite(lower) else 0.0
        values = torch.arange(
            first, math.floor(last) + 1, dtype=torch.float64, device=sample.device
        )
    else:
        return None
    weights = distribution.log_prob(values).exp()
    values, weights = values[weights > 1e-20], weights[weights > 1e-20]
    if not (abs(weights.sum() - 1) < 10 * MASS_ERROR and torch.isin(sample, values).all()):
        return None
    seen = torch.searchsorted(sample, values.sort().values, right=True) / len(sample)
    if (seen - weights[values.argsort()].cumsum(0)).abs().max() > SAMPLING_ERROR:
        return None
    return values, weights / weights.sum()
