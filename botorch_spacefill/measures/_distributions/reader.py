"""Read a torch distribution as the most specific measure that it proves to be."""

from typing import Any

import gpytorch
import torch
from botorch.exceptions import UnsupportedError
from torch import distributions

from .._base import Measure
from .._composite import MixtureMeasure, ProductMeasure
from .._convert import read_measure
from .._gaussian import GaussianMeasure
from .._uniform import UniformMeasure
from .copying import in_float64, member
from .evidence import attempt, density_may_hold, is_discrete, samples_as
from .line import Line, list_counts
from .sampled import SampledDistribution
from .truncated import TruncatedGaussian

_GAUSSIANS = (
    distributions.MultivariateNormal,
    distributions.LowRankMultivariateNormal,
    gpytorch.distributions.MultivariateNormal,
)


@read_measure.register(distributions.Distribution)
def _from_distribution(distribution: Any) -> Measure:
    """A batch of d scalar distributions counts as d independent inputs."""
    from botorch.utils.probability import TruncatedMultivariateNormal  # Slow to import.

    kind = type(distribution)
    if (shapes := attempt(lambda: (distribution.batch_shape, distribution.event_shape))) is None:
        raise UnsupportedError(
            f"{kind.__name__} does not state the shape of its samples. Pass a DiscreteMeasure "
            "of them."
        )
    batch, event = shapes
    if len(batch + event) > 1:
        raise UnsupportedError(
            f"A distribution must describe one point, but this {kind.__name__} has batch shape "
            f"{tuple(batch)} and event shape {tuple(event)}. Pass the members of a batch one at a "
            "time, and flatten a matrix."
        )
    if kind is distributions.Independent:
        return _from_distribution(distribution.base_dist)
    if kind is distributions.Uniform:
        return UniformMeasure(torch.stack([distribution.low, distribution.high]).reshape(2, -1))
    if kind is distributions.Normal:
        return GaussianMeasure(distribution.loc, distribution.scale.double() ** 2)
    if _is_gaussian(distribution):
        return GaussianMeasure(distribution.loc, distribution.covariance_matrix)
    if samples_as(distribution, TruncatedMultivariateNormal):
        bounds = distribution.bounds.expand(*event, 2).T
        return TruncatedGaussian(distribution.loc, distribution.covariance_matrix, bounds)
    if batch and (members := _unbind(distribution)):
        return ProductMeasure(*members)
    mixture = kind is distributions.MixtureSameFamily and not batch
    if mixture and (members := _unbind(distribution.component_distribution)):
        weights = distribution.mixture_distribution.probs.double()
        return MixtureMeasure(members, weights / weights.sum())
    if batch or event:
        return SampledDistribution(distribution)
    return list_counts(distribution) if is_discrete(distribution) else _line(distribution)


def _is_gaussian(distribution: Any) -> bool:
    return any(samples_as(distribution, kind) for kind in _GAUSSIANS)


def _unbind(distribution: Any) -> list[Any] | None:
    """Split a distribution along its only batch dimension, if the parts prove to be its members."""
    if len(distribution.batch_shape) != 1:
        return None
    (count,) = distribution.batch_shape
    if _is_gaussian(distribution):  # These may share one matrix, which then has no batch.
        covariances = distribution.covariance_matrix.expand(count, -1, -1)
        return list(map(GaussianMeasure, distribution.loc.expand(count, -1), covariances))

    def split() -> list[Any] | None:
        whole = distribution.expand((count,))
        members = [member(whole, index) for index in range(count)]
        with torch.no_grad():
            sample = SampledDistribution(distribution)._sample(8, 0)
            sample = sample.reshape(8, count, *distribution.event_shape)
            expected = in_float64(distribution).log_prob(sample)
            found = [
                in_float64(m).log_prob(x) for m, x in zip(members, sample.unbind(1), strict=True)
            ]
        equal = torch.allclose(torch.stack(found, 1), expected, 1e-5, 1e-5, equal_nan=True)
        return members if equal and type(whole) is type(distribution) else None

    return attempt(split) if density_may_hold(distribution) else None


def _line(distribution: Any) -> Measure:
    last = (getattr(distribution, "transforms", None) or [None])[-1]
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
