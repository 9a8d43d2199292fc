"""Read bounds and torch distributions as measures."""

import math
from typing import Any, TypeAlias

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from torch import Tensor, distributions

from ._base import Measure
from ._composite import MixtureMeasure, ProductMeasure
from ._discrete import DiscreteMeasure
from ._distribution import Line, SampledDistribution, map_tensors
from ._gaussian import GaussianMeasure
from ._uniform import UniformMeasure

# A Measure, a torch distribution, or `2 x d` bounds in any form that a tensor may take.
MeasureLike: TypeAlias = Any

_MAX_LEVELS = 2**20


def as_measure(value: MeasureLike) -> Measure:
    if isinstance(value, Measure):
        return value
    if isinstance(value, distributions.Distribution):
        return _from_distribution(value)
    if isinstance(value, torch.nn.Module):
        raise InputDataError(
            f"Expected a measure, 2 x d bounds or a torch distribution, but got a "
            f"{type(value).__name__}. Points come first, then the kernel, then the measure."
        )
    return UniformMeasure(value)


def _from_distribution(distribution: Any) -> Measure:
    """A batch of d scalar distributions counts as d independent inputs."""
    kind, batch, event = type(distribution), distribution.batch_shape, distribution.event_shape
    if len(batch + event) > 1:
        raise UnsupportedError(
            f"A distribution must describe one point, but this one has batch shape {tuple(batch)} "
            f"and event shape {tuple(event)}. Pass the members of the batch one at a time."
        )
    if kind is distributions.Independent:
        return _from_distribution(distribution.base_dist)
    if kind is distributions.Uniform:
        return UniformMeasure(torch.stack([distribution.low, distribution.high]).reshape(2, -1))
    if kind is distributions.Normal:
        return GaussianMeasure(distribution.loc, distribution.scale.double() ** 2)
    if isinstance(
        distribution, distributions.MultivariateNormal | distributions.LowRankMultivariateNormal
    ):
        return GaussianMeasure(distribution.mean, distribution.covariance_matrix)
    if batch:
        return ProductMeasure(*_unbind(distribution))
    if kind is distributions.MixtureSameFamily:
        weights = distribution.mixture_distribution.probs.double()
        return MixtureMeasure(_unbind(distribution.component_distribution), weights / weights.sum())
    if event:
        return SampledDistribution(distribution)
    if distribution.support.is_discrete:
        return _levels(distribution)
    return _line(distribution)


def _unbind(distribution: Any) -> list[Any]:
    """Split a distribution along its only batch dimension."""
    (count,) = distribution.batch_shape

    def member(whole: Any, index: int) -> Any:
        def pick(name: str, tensor: Tensor) -> Tensor:
            return tensor[min(index, len(tensor) - 1)] if tensor.ndim else tensor

        return _drop_batch(map_tensors(whole, pick))

    return [member(distribution.expand((count,)), index) for index in range(count)]


def _drop_batch(distribution: Any) -> Any:
    distribution._batch_shape = distribution._batch_shape[1:]
    for inner in vars(distribution).values():
        if isinstance(inner, distributions.Distribution):
            _drop_batch(inner)
    return distribution


def _line(distribution: Any) -> Measure:
    last = getattr(distribution, "transforms", [None])[-1]
    if type(distribution) is distributions.TransformedDistribution and (
        type(last) is distributions.AffineTransform
    ):
        # Quadrature resolves a density best in its own coordinates, where its ends are exact.
        source = distribution.base_dist
        if earlier := distribution.transforms[:-1]:
            source = distributions.TransformedDistribution(source, earlier)
        measure = _from_distribution(source)
        scale, shift = (
            torch.as_tensor(value, dtype=torch.float64, device=measure.device).reshape(1)
            for value in (last.scale, last.loc)
        )
        return measure._affine(scale, shift)
    return Line(distribution)


def _levels(distribution: Any) -> Measure:
    """List a count distribution, up to where the rest of its mass is below rounding."""
    measure = SampledDistribution(distribution)
    precise = measure._distribution()
    if precise.has_enumerate_support:
        points = precise.enumerate_support().double()
    else:
        last = (precise.mean + 50 * precise.stddev).item() + 50
        if not last < _MAX_LEVELS:
            return measure
        points = torch.arange(math.ceil(last), dtype=torch.float64, device=measure.device)
    weights = precise.log_prob(points).exp()
    kept = weights > 1e-20
    weights = weights[kept] / weights[kept].sum()
    return DiscreteMeasure(points[kept, None].to(measure.dtype), weights)
