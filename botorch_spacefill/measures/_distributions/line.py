"""Scalar torch distributions, which are integrated by quadrature if their density holds."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Normal, Uniform, VonMises, constraints

from ..._utils.gradients import refuse_gradient
from .._base import DiscreteMeasure, Measure
from .._gaussian import GaussianMeasure
from .._uniform import UniformMeasure
from .evidence import (
    DRAWS,
    MASS_ERROR,
    SAMPLING_ERROR,
    agrees,
    attempt,
    density_may_hold,
    fits,
    is_stock,
    list_values,
    mid_levels,
    samples_as,
    support,
)
from .sampled import SampledDistribution
from .scipy_adapter import ScipyScalar
from .tanh_sinh import SINGULAR_REACH, USUAL_REACH, tanh_sinh

FINEST_LEVEL = 8  # Of the quadrature rules.
_QUANTILE_ERROR = 1e-5
_LARGEST_LOG_DENSITY = 700  # Float64 ends at exp(709).


class Landmarks(NamedTuple):
    """What places the nodes of a rule, and whether the distribution's own quantiles hold."""

    centre: float
    spread: float
    pole: float | None
    invertible: bool


class Line(SampledDistribution):
    """The distribution of scale * z + shift, for a scalar z. It integrates by quadrature.

    That takes a density that has mass one and agrees with z's samples. Without one it simplifies
    to a list of its values, or else to its samples.
    """

    scale: Tensor
    shift: Tensor
    _surveyed: tuple[Any, Landmarks | None] = (None, None)

    def __init__(self, distribution: Distribution, scale: Any = 1.0, shift: Any = 0.0) -> None:
        super().__init__(distribution)
        for name, value in (("scale", scale), ("shift", shift)):
            value = torch.as_tensor(value, dtype=torch.float64, device=self.device)
            self.register_buffer(name, value.reshape(()).clone())

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in super().__getstate__().items() if name != "_surveyed"}

    def _distribution(self) -> Any:
        distribution = super()._distribution()
        if samples_as(distribution, VonMises):
            return _Angle(distribution.loc, distribution.concentration, validate_args=False)
        return distribution

    def _landmarks(self) -> Landmarks | None:
        """Return those of z, or None if its density cannot be used."""
        if self._surveyed[0] != (key := self._key()):  # Loading a state changes the parameters.
            with torch.no_grad():
                self._surveyed = key, attempt(self._survey)
        return self._surveyed[1]

    def _key(self) -> list[Any]:
        return [value.tolist() for name, value in self.named_buffers() if name.startswith("of_")]

    def _survey(self) -> Landmarks | None:
        distribution = self._distribution()
        quartiles = self.scale.new_tensor([0.25, 0.5, 0.75], dtype=torch.float64)
        if type(distribution) in (Normal, Uniform):
            first, median, third = distribution.icdf(quartiles).tolist()
            return Landmarks(median, third - first, None, invertible=True)
        if isinstance(distribution, ScipyScalar):
            return _survey_scipy(distribution, quartiles)
        if not density_may_hold(distribution):
            return None
        sample = _draw(distribution).sort().values
        levels, (lower, upper) = mid_levels(DRAWS, sample), support(distribution, sample)
        # Its own median is exact, and so falls on any kink that the density has there.
        own, shares = attempt(lambda: distribution.icdf(quartiles)), levels.new_ones(DRAWS) / DRAWS
        if own is None or not agrees(own, quartiles, sample, shares, SAMPLING_ERROR):
            own = sample.quantile(quartiles)
        first, median, third = own.tolist()
        pole = _pole(distribution, float(lower), float(upper), third - first, sample)
        landmarks = Landmarks(median, third - first, pole, invertible=False)
        if sample[0] < lower or sample[-1] > upper:
            return None

        if (rule := _whole_rule(distribution, landmarks)) is None:
            return None
        points, weights = rule
        if not fits(sample, points, weights, atoms=pole is not None):
            return None
        invertible = attempt(
            lambda: agrees(distribution.icdf(levels), levels, points, weights, _QUANTILE_ERROR)
        )
        return landmarks._replace(invertible=bool(invertible))

    def _substitute(self) -> Measure | None:
        """Return the same distribution in another form, if its density cannot be used."""
        if self._landmarks() is not None:
            return None
        distribution = self._distribution()
        if (listed := attempt(lambda: list_values(distribution, _draw))) is not None:
            values, weights = listed
            return DiscreteMeasure(
                (values * self.scale + self.shift)[:, None].to(self.dtype), weights
            )
        return SampledDistribution(distribution)._affine(self.scale[None], self.shift[None])

    def _simplify(self) -> Measure:
        if samples_as(self.template, Normal) or samples_as(self.template, Uniform):
            z = self._distribution()
            plain = (
                GaussianMeasure(z.loc, z.scale**2)
                if isinstance(z, Normal)
                else UniformMeasure(torch.stack([z.low, z.high])[:, None])
            )
            return plain._affine(self.scale[None], self.shift[None])
        return self._substitute() or self

    def _nodes(self, cuts: Tensor, level: int, singular: bool = False) -> tuple[Tensor, Tensor]:
        """Return a rule for functions that are smooth between the `... x k` cuts.

        With p the density and x = scale z + shift, and the nodes of `tanh_sinh` on each piece::

            E f(x) = sum_i p(z_i) weight_i f(x_i) + (1 - sum_i p(z_i) weight_i) f(pole)

        The last term is the final node. It carries the mass that floating point cannot resolve at
        a pole of p, and without a pole its weight is zero. Before it, nodes 0, 2, 4, ... form the
        rule of the level before. If `singular`, f may be infinite at the first cut.

        Returns the `... x m` offsets of the nodes from the first cut, which keeps those close to it
        exact, and their weights.
        """
        distribution, landmarks = self._distribution(), self._landmarks()
        assert landmarks is not None
        centre, spread, pole, _ = landmarks
        lower, upper = support(distribution, cuts)
        cuts = (cuts - self.shift) / self.scale
        origin = cuts[..., :1]

        # A further cut at the median draws nodes to the bulk. It must not equal the first cut,
        # since a piece of no length would hide the gradient with respect to that.
        bulk = centre + (origin == centre).double() * spread / 8
        limits = [end.expand_as(bulk) for end in (lower, upper) if end.isfinite()]
        limits += [torch.full_like(bulk, kink) for kink in getattr(distribution, "kinks", ())]
        ends = torch.cat([cuts.clamp(lower, upper), bulk.clamp(lower, upper), *limits], -1)
        reach = SINGULAR_REACH if singular or pole is not None else USUAL_REACH
        tails = bool(lower.isinf()), bool(upper.isinf())
        nodes = tanh_sinh(ends.sort(-1).values, level, reach, spread, tails)
        offsets = nodes.anchors - origin[..., None] + nodes.steps

        z = _strictly_inside(nodes.anchors + nodes.steps, lower.item(), upper.item())
        with torch.no_grad():
            usable = distribution.log_prob(z).abs() < _LARGEST_LOG_DENSITY
            usable &= (offsets != 0) | (not singular)
        # The other nodes get no weight, and go to the bulk, where p, f and their slopes are finite.
        density = distribution.log_prob(torch.where(usable, z, centre)).exp()
        weights = torch.where(usable, density * nodes.lengths * nodes.slopes, 0.0).flatten(-2)
        spare = bulk.clamp(lower, upper) - origin
        offsets = torch.where(usable, offsets, spare[..., None]).flatten(-2)

        unresolved = (1 - weights.sum(-1, keepdim=True)) * (pole is not None)
        offsets = torch.cat([offsets, spare if pole is None else pole - origin], -1)
        weights = torch.cat([weights, unresolved], -1)
        if pole is not None:
            message = "A density has no gradient for the place of its pole. Detach its ends."
            weights = refuse_gradient(weights, (lower, upper), message)
        return offsets * self.scale, weights

    def _is_parametric(self) -> bool:
        return True

    def _needs_quadrature(self) -> bool:
        return True

    def _with_fixed_rules(self, level: int) -> Measure:
        points, weights = self._rule(level)
        kept = weights > 1e-16
        return DiscreteMeasure(points[kept, None], weights[kept] / weights[kept].sum())

    def _sample(self, n: int, seed: int) -> Tensor:
        other = self._substitute()
        return Measure._sample(self, n, seed) if other is None else other._sample(n, seed)

    def _quantile(self, u: Tensor) -> Tensor:
        if (landmarks := self._landmarks()) is None:
            return self._simplify()._quantile(u)
        if landmarks.invertible:
            z = self._distribution().icdf(u if self.scale > 0 else 1 - u)
            return z * self.scale + self.shift
        # Invert a table of the distribution function, good to about 1e-5 in probability.
        points, weights = (part.detach().cpu().numpy() for part in self._rule(9))
        order = np.argsort(points)
        order = order[weights[order] > 0]
        levels = weights[order].cumsum() - weights[order] / 2
        values = np.interp(u.detach().cpu().numpy(), levels, points[order])
        return u.new_tensor(values).clamp(*self._box().detach())

    def _unfollowed(self) -> list[Tensor]:
        landmarks = self._landmarks()
        return [] if landmarks and landmarks.invertible else super()._unfollowed()

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        other = self._substitute()
        return X if other is None else other._recognise(X, given)

    def _rule(self, level: int) -> tuple[Tensor, Tensor]:
        (lower, _), landmarks = support(self._distribution(), self.scale), self._landmarks()
        assert landmarks is not None
        origin = self.shift.double()[None] + self.scale * (0.0 if lower == 0 else landmarks.centre)
        offsets, weights = self._nodes(origin, level)
        return origin + offsets, weights

    def _box(self) -> Tensor:
        other = self._substitute()
        if isinstance(other, DiscreteMeasure) or (other and not attempt(self._keeps_to_support)):
            return other._box()
        ends = [
            end * self.scale + self.shift if end.isfinite() else end * self.scale.detach().sign()
            for end in support(self._distribution(), self.scale)
        ]
        return torch.stack(ends).sort().values[:, None]

    def _keeps_to_support(self) -> bool:
        sample = _draw(distribution := self._distribution())
        lower, upper = support(distribution, sample)
        return bool(lower <= sample.min() and sample.max() <= upper)

    def _moments(self) -> tuple[Tensor, Tensor]:
        if (other := self._substitute()) is not None:
            return other._moments()
        distribution = self._distribution()
        declared = attempt(lambda: torch.stack([distribution.mean, distribution.variance]))
        # A user's class may have inherited the wrong moments, so quadrature finds them. But if it
        # declares them infinite, that is believed, since quadrature always gives a finite number.
        if declared is not None and (is_stock(distribution) or not declared.isfinite().all()):
            mean, variance = declared[0] * self.scale + self.shift, declared[1] * self.scale**2
        else:
            points, weights = self._rule(FINEST_LEVEL)
            mean = weights @ points
            variance = weights @ (points - mean) ** 2
        return mean.reshape(1), variance.reshape(1, 1)

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        line = Line(super()._distribution(), self.scale * scale, self.shift * scale + shift)
        line._surveyed = self._surveyed
        return line


def _whole_rule(distribution: Any, landmarks: Landmarks) -> tuple[Tensor, Tensor] | None:
    """Return the finest rule, with the landmarks taken on trust, if it finds all the mass."""
    plain = Line(distribution)
    if _hides_mass(distribution, *support(distribution, plain.scale), landmarks.pole):
        return None
    plain._surveyed = plain._key(), landmarks
    points, weights = plain._rule(FINEST_LEVEL)
    whole = abs(weights.sum() - 1) <= MASS_ERROR and weights[-1] >= -MASS_ERROR
    return (points, weights) if whole else None


def _survey_scipy(distribution: ScipyScalar, levels: Tensor) -> Landmarks | None:
    """Check the density against the quartiles, since drawing from SciPy can take minutes."""
    first, median, third = distribution.quartiles
    pole = _pole(distribution, *distribution.ends, third - first, levels)
    landmarks = Landmarks(median, third - first, pole, distribution.invertible)
    rule, quartiles = (
        _whole_rule(distribution, landmarks),
        levels.new_tensor(distribution.quartiles),
    )
    return landmarks if rule and agrees(quartiles, levels, *rule, _QUANTILE_ERROR) else None


class _Angle(VonMises):
    """Von Mises's distribution on the interval that its samples lie in, with an exact constant."""

    support = constraints.interval(-math.pi, math.pi)  # type: ignore[assignment]

    def log_prob(self, value: Tensor) -> Tensor:
        constant = (2 * math.pi * torch.special.i0e(self.concentration)).log()
        return self.concentration * ((value - self.loc).cos() - 1) - constant


def as_line(measure: Measure) -> Line | None:
    """Return a one-dimensional measure in the form that can make quadrature rules."""
    zero, one = torch.arange(2, dtype=torch.float64, device=measure.device)
    if isinstance(measure, UniformMeasure):
        lower, upper = measure._box()
        return Line(Uniform(zero, one), upper - lower, lower)
    if isinstance(measure, GaussianMeasure):
        deviation = measure._variances().sqrt()
        return Line(Normal(zero, one), deviation, measure.mean)
    return measure if isinstance(measure, Line) else None


def _strictly_inside(z: Tensor, lower: float, upper: float) -> Tensor:
    """Move the nodes that round onto an end of the support just inside it."""
    return z.clamp(math.nextafter(lower, upper) + 1e-300, math.nextafter(upper, lower) - 1e-300)


def _draw(distribution: Distribution) -> Tensor:
    return SampledDistribution(distribution)._sample(DRAWS, 0)[:, 0]


def list_counts(distribution: Distribution) -> Measure:
    """Return a count distribution point by point if it can be listed, and otherwise sampled."""
    measure = SampledDistribution(distribution)
    listed = attempt(lambda: list_values(measure._distribution(), _draw))
    if listed is None:
        return measure
    return DiscreteMeasure(listed[0][:, None].to(measure.dtype), listed[1])


def _hides_mass(distribution: Any, lower: Tensor, upper: Tensor, pole: float | None) -> bool:
    """Return whether a second pole has mass that the nodes miss. All that goes to the first."""
    if pole is None or pole == lower or lower.isinf():
        return False
    edge = max(lower + 1e-100 * (upper - lower), lower.nextafter(upper))  # The innermost node.
    return not distribution.log_prob(edge).exp() * (edge - lower) <= MASS_ERROR


def _pole(
    distribution: Any, lower: float, upper: float, spread: float, like: Tensor
) -> float | None:
    """Return an end at which the density is unbounded; the upper one is the harder to resolve."""
    for end, inward in ((upper, -spread), (lower, spread)):
        if math.isfinite(end):
            probes = like.new_tensor([end + 1e-10 * inward, end + 1e-6 * inward])
            near, far = distribution.log_prob(probes).tolist()
            if near > far + 1e-3:
                return end
    return None
