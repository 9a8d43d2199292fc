"""The scales on which a surrogate can model an outcome.

A scale is an increasing map ``z = g(y)`` of a raw outcome y. The GPs are fitted to z, so z has a
normal posterior, and y has its image under the inverse of g.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import Any, ClassVar

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._utils.numerics.hermite import hermite_coefficients, hermite_rule, mehler_terms

# Far from the data, an exponent and the variance of a logarithm are cut here, so that the outcome's
# variance stays finite.
_LARGEST_EXPONENT, _LARGEST_VARIANCE = 330.0, 40.0
NO_LIMITS = -math.inf, math.inf
_BLOCK = 2**14  # So many values are taken at all the nodes at one time.
_REACH, _NODES = 10.0, 201  # Of the rule for a normal distribution, in standard deviations.


@dataclass(frozen=True)
class OutcomeScale:
    """A subclass gives a `name`, `forward`, `inverse` and `slope`, which act on each element.

    A scale with parameters is a frozen dataclass whose fields are floats. The other methods hold
    for any increasing map, and a subclass may replace them by closed forms.

    Attributes:
        name: What is printed and stored.
        is_affine: Whether the GPs' own moments are the outcome's. Only the plain scale is affine,
            since the values on every scale are shifted and rescaled before they are fitted.
    """

    name: ClassVar[str]
    is_affine: ClassVar[bool] = False

    def forward(self, y: Tensor) -> Tensor:
        """Return g(y). It is NaN or infinite where the scale cannot hold y."""
        raise NotImplementedError

    def inverse(self, z: Tensor) -> Tensor:
        """Return the raw value for z. Every real z needs one, since z is normal."""
        raise NotImplementedError

    def slope(self, y: Tensor) -> Tensor:
        """Return g'(y)."""
        raise NotImplementedError

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        """Return the variance on this scale of raw noise at y, to first order: ``g'(y)^2 v``."""
        return variance * self.slope(y).square()

    def raw_noise(self, y: Tensor, variance: Tensor) -> Tensor:
        """Undo `noise`."""
        return variance / self.slope(y) / self.slope(y)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the mean of y, given the mean and the variance of a normal z."""
        return self._by_rule(mean, variance)[0]

    def variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the variance of y, given the mean and the variance of a normal z."""
        return self._by_rule(mean, variance)[1]

    def covariance(self, mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the `... x q x q` covariances of y, given the means and the covariances of z."""
        variance = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300)
        z, deviation = hermite_rule(mean)[0], variance.sqrt()
        terms = hermite_coefficients(self.inverse(mean + z * deviation))
        # The series gives the correlations, and the finer rule of `variance` their scale.
        terms = terms * (self.variance(mean, variance) / terms[1:].square().sum(0)).sqrt()
        correlation = (covariance / deviation[..., None] / deviation[..., None, :]).clamp(-1, 1)
        return sum(mehler_terms(terms, correlation, terms), start=mean.new_zeros(()))

    def _by_rule(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the mean and the variance of y by the trapezoidal rule, along a first dimension.

        The rule is exact to rounding if the inverse is smooth over a standard deviation, and errs
        by about 0.1% of the outcome's deviation at a kink. It does not reach the mass of an inverse
        that grows by more than e^2 over each standard deviation; such a scale needs closed forms.
        """
        nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64, device=mean.device)
        weights, blocks = (-nodes.square() / 2).softmax(0), []
        normal = torch.stack(torch.broadcast_tensors(mean, variance.clamp_min(1e-300).sqrt()))
        for centre, deviation in normal.reshape(2, -1, 1).split(_BLOCK, 1):
            average = (values := self.inverse(centre + deviation * nodes)) @ weights
            spread = (values - average[:, None]).square() @ weights
            blocks.append(torch.stack([average, spread.clamp_min(1e-300)]))
        return torch.cat(blocks, 1).view_as(normal).to(mean)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the largest outcome that the user allows."""
        return NO_LIMITS

    @property
    def unbounded(self) -> "OutcomeScale":
        """This scale without its `limits`."""
        return self

    def holds(self, y: Tensor) -> Tensor:
        """Return which values have a place on this scale. A missing one needs none."""
        return y.isnan() | self.forward(y).isfinite()

    def dump(self) -> list[Any]:
        """Return the plain values that `load_scale` takes."""
        return [self.name, *astuple(self)]

    @property
    def noun(self) -> str:
        """The word for g(y) in a message."""
        return self.name

    def label(self, output: str) -> str:
        """Return the printed name of an output on this scale."""
        return output if self.is_affine else f"{self.name} of {output}"

    def refusal(self, output: int, found: str) -> str:
        """Return the message for a value that this scale cannot hold."""
        return f"The {self.noun} of each value must be finite, but {found}. Choose another scale."

    def check(self, X: Tensor, Y: Tensor) -> None:
        """Refuse `... x n x m` values that this scale cannot hold. A missing one may stay."""
        if len(places := (Y.isfinite() & ~self.holds(Y)).nonzero()):
            *_, row, output = place = places[0].tolist()
            point = X.expand(*Y.shape[:-1], -1)[tuple(place[:-1])].tolist()
            where = f"row {row} of output {output}" if Y.shape[-1] > 1 else f"row {row}"
            found = f"{where} is {Y[tuple(place)]:g}, at {point}"
            raise InputDataError(self.refusal(output, found))


class Plain(OutcomeScale):
    """The outcome itself."""

    name, is_affine = "plain", True

    def forward(self, y: Tensor) -> Tensor:
        return y

    def inverse(self, z: Tensor) -> Tensor:
        return z

    def slope(self, y: Tensor) -> Tensor:
        return torch.ones_like(y)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean

    def variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return variance

    def covariance(self, mean: Tensor, covariance: Tensor) -> Tensor:
        return covariance


@dataclass(frozen=True)
class Shifted(OutcomeScale):
    """A map of the distance ``sign (y - shift)``. A sign of -1 suits a long tail to the left."""

    shift: float = 0.0
    sign: float = 1.0

    def _distance(self, y: Tensor) -> Tensor:
        return self.sign * (y - self.shift)

    def label(self, output: str) -> str:
        shift = f"{abs(self.shift):.4g}"
        if self.sign < 0:
            return f"{self.noun} of ({self.shift:.4g} - {output})"
        if not self.shift:
            return f"{self.noun} of {output}"
        return f"{self.noun} of ({output} {'-' if self.shift > 0 else '+'} {shift})"


class ShiftedLog(Shifted):
    """``sign log(sign (y - shift))``, under which the distance is log-normal."""

    name, noun = "shifted log", "log"

    def forward(self, y: Tensor) -> Tensor:
        return self.sign * self._distance(y).log()

    def inverse(self, z: Tensor) -> Tensor:
        return self.shift + self.sign * _exp(self.sign * z)

    def slope(self, y: Tensor) -> Tensor:
        return 1 / self._distance(y)

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        """The noise is log-normal, and keeps its variance relative to each distance."""
        return (variance / self._distance(y) / self._distance(y)).log1p()

    def raw_noise(self, y: Tensor, variance: Tensor) -> Tensor:
        return variance.expm1() * self._distance(y) * self._distance(y)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.inverse(mean + self.sign * variance / 2)

    def variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.covariance(mean[..., None], variance[..., None, None])[..., 0, 0]

    def covariance(self, mean: Tensor, covariance: Tensor) -> Tensor:
        distance = _exp(self.sign * mean + covariance.diagonal(dim1=-2, dim2=-1) / 2)
        growth = covariance.clamp_max(_LARGEST_VARIANCE).expm1()
        return distance[..., None] * growth * distance[..., None, :]


def _exp(z: Tensor) -> Tensor:
    return z.clamp_max(_LARGEST_EXPONENT).exp()


class Root(Shifted):
    """``sign sqrt(sign (y - shift))``. Beyond the shift it goes on as its own mirror image."""

    name = noun = "root"

    def forward(self, y: Tensor) -> Tensor:
        return (y - self.shift).sign() * (y - self.shift).abs().sqrt()

    def inverse(self, z: Tensor) -> Tensor:
        return self.shift + z * z.abs()

    def slope(self, y: Tensor) -> Tensor:
        return 0.5 / (y - self.shift).abs().sqrt()

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        """The slope is infinite at the shift, so it is taken no nearer than the noise reaches."""
        return variance / (4 * (y - self.shift).abs().maximum(variance.sqrt()).clamp_min(1e-300))


@dataclass(frozen=True)
class Logit(OutcomeScale):
    """``log((y - low) / (high - y))``, for an outcome that levels off at both ends."""

    name = "logit"
    low: float
    high: float

    def forward(self, y: Tensor) -> Tensor:
        return (y - self.low).log() - (self.high - y).log()

    def inverse(self, z: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * z.sigmoid()

    def slope(self, y: Tensor) -> Tensor:
        return 1 / (y - self.low) + 1 / (self.high - y)

    def label(self, output: str) -> str:
        return f"logit of {output} between {self.low:.4g} and {self.high:.4g}"


@dataclass(frozen=True)
class Bounded(OutcomeScale):
    """Another scale, whose outcomes are cut off at limits. Measurements may lie beyond those."""

    name = "bounded"
    inner: OutcomeScale
    lower: float
    upper: float

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def unbounded(self) -> OutcomeScale:
        return self.inner

    def forward(self, y: Tensor) -> Tensor:
        return self.inner.forward(y)

    def inverse(self, z: Tensor) -> Tensor:
        return self.inner.inverse(z).clamp(*self.limits)

    def slope(self, y: Tensor) -> Tensor:
        return self.inner.slope(y)

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        return self.inner.noise(y, variance)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return super().mean(mean, variance).clamp(*self.limits)  # The sum may round past a limit.

    def label(self, output: str) -> str:
        return self.inner.label(output)

    def refusal(self, output: int, found: str) -> str:
        return self.inner.refusal(output, found)

    def dump(self) -> list[Any]:
        return [self.name, *self.limits, *self.inner.dump()]


def within(scale: OutcomeScale, limits: tuple[float, float]) -> OutcomeScale:
    """Return an unbounded scale, cut off at any limits."""
    return scale if limits == NO_LIMITS else Bounded(scale, *limits)


class Logarithm(ShiftedLog):
    """The logarithm that `log_outcome=True` asks for. Its users give noise on this scale."""

    name = "log"

    def refusal(self, output: int, found: str) -> str:
        return (
            f"log_outcome=True needs positive values, but {found}. Leave log_outcome out, or add a "
            "constant."
        )


PLAIN, LOG = Plain(), Logarithm()
# The scales that can be stored, by name.
SCALES: dict[str, type[OutcomeScale]] = {
    kind.name: kind for kind in (Plain, Logarithm, ShiftedLog, Root, Logit)
}


def load_scale(name: str, *arguments: Any) -> OutcomeScale:
    if name == Bounded.name:
        return Bounded(load_scale(*arguments[2:]), *arguments[:2])
    if name not in SCALES:
        raise ValueError(
            f"The state has the outcome scale {name!r}, which is unknown here. If a newer "
            "botorch_spacefill saved it, upgrade."
        )
    return SCALES[name](*arguments)


def joined(scales: Sequence[OutcomeScale]) -> OutcomeScale:
    """Return one scale for `... x m` values, given the scale of each of the m outputs."""
    return scales[0] if len(set(scales)) == 1 else _ByOutput(tuple(scales))


@dataclass(frozen=True)
class _ByOutput(OutcomeScale):
    """Applies each output's own scale to its column."""

    scales: tuple[OutcomeScale, ...]

    def _each(self, method: str, *tensors: Tensor) -> Tensor:
        each = (tensor.unbind(-1) for tensor in torch.broadcast_tensors(*tensors))
        columns: Any = zip(self.scales, *each, strict=True)
        return torch.stack([getattr(scale, method)(*own) for scale, *own in columns], -1)

    def forward(self, y: Tensor) -> Tensor:
        return self._each("forward", y)

    def inverse(self, z: Tensor) -> Tensor:
        return self._each("inverse", z)

    def slope(self, y: Tensor) -> Tensor:
        return self._each("slope", y)

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        return self._each("noise", y, variance)

    def raw_noise(self, y: Tensor, variance: Tensor) -> Tensor:
        return self._each("raw_noise", y, variance)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self._each("mean", mean, variance)

    def variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self._each("variance", mean, variance)

    @property
    def unbounded(self) -> OutcomeScale:
        return joined([scale.unbounded for scale in self.scales])

    def refusal(self, output: int, found: str) -> str:
        return self.scales[output].refusal(output, found)
