"""Radial kernels as mixtures of Gaussians: k(r) = offset + sum_i weight_i exp(-t_i r^2).

The mixing integral is analytic in log t, so the trapezoid rule in log t reaches rounding error
with 50 to 250 nodes. Each Gaussian factorises, which gives exact integrals in any dimension.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .atoms import Atom, distances
from .factors import Factors
from .stationary import Power, matern, power

# For `RadialPower.mixture`. Spans are in log t.
_FIRST_DIVISOR = 8  # The first node's Gaussian is exp(-1/8) at the reach.
_LOW_DEGREE = 7  # Below that, a polynomial of this degree follows exp(-t) to rounding.
_LEAST_SPAN = 4  # From the first node to a Gaussian well within the reach.
_LOG_ROUNDING = 33  # exp(-33) is 5e-15.
_LONGEST_DECAY = 64  # By then the terms form a geometric series to rounding, however slow.
_LOG_OVERFLOW = 700


class Mixture(NamedTuple):
    rates: Tensor  # batch x nodes: the square roots of t
    weights: Tensor  # batch x nodes
    offset: Tensor | float = 0.0


class Geometry(NamedTuple):
    """What a kernel without a lengthscale must know of the distances that it will meet."""

    reach: float  # The greatest distance.
    grain: float  # The least spread of a column.
    freedom: int  # The least dimension of a set that has mass.


@dataclass(frozen=True, eq=False)
class Radial(Atom):
    """profile(||rates * (x - y)||), with `batch x 1 x (columns or 1)` rates if fitted."""

    rates: Tensor | float

    def profile(self, r: Tensor) -> Tensor:
        """Evaluate on `batch x n x m` distances."""
        raise NotImplementedError

    def mixture(self, geometry: Callable[[], Geometry], device: torch.device) -> Mixture:
        raise NotImplementedError

    def line(self) -> Factors | None:
        """Return the same kernel as a factor, if it has a closed form on an interval."""
        return None

    @property
    def batch_shape(self) -> torch.Size:
        return self.rates.shape[:-2] if isinstance(self.rates, Tensor) else torch.Size()

    def lengthscales(self) -> Tensor | None:
        if not isinstance(self.rates, Tensor):
            return None
        return 1 / self.rates[..., 0, :].expand(*self.batch_shape, len(self.columns))

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        if len(self.columns) == 1:
            return self.at_offsets(X, self.pick(X) - self.pick(Y).mT)
        return self.profile(distances(self.pick(X), self.pick(Y), self.rates))

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        differences = (self.pick(X) - self.pick(Y)) * self.rates
        return self.profile(torch.linalg.vector_norm(differences, dim=-1, keepdim=True))[..., 0]

    def at_offsets(self, X: Tensor, offsets: Tensor) -> Tensor:
        return self.profile(offsets.abs() * self.rates)


@dataclass(frozen=True, eq=False)
class RadialMatern(Radial):
    """The mean of exp(-r^2 / (2 u)) over u ~ Gamma(nu, nu), with nu = order + 1/2."""

    order: int

    def profile(self, r: Tensor) -> Tensor:
        return matern(math.sqrt(2 * self.order + 1) * r, self.order)

    def mixture(self, geometry: Callable[[], Geometry], device: torch.device) -> Mixture:
        u, weights = _gamma_rule(self.order + 0.5, device)
        return Mixture((2 * u).rsqrt(), weights)


@dataclass(frozen=True, eq=False)
class RationalQuadratic(Radial):
    """(1 + r^2 / (2 alpha))^-alpha, the mean of exp(-u r^2 / 2) over u ~ Gamma(alpha, alpha)."""

    alpha: Tensor | float  # batch x 1

    def profile(self, r: Tensor) -> Tensor:
        alpha = self.alpha[..., None] if isinstance(self.alpha, Tensor) else self.alpha
        return (-alpha * (r * r / (2 * alpha)).log1p()).exp()

    def mixture(self, geometry: Callable[[], Geometry], device: torch.device) -> Mixture:
        u, weights = _gamma_rule(self.alpha, device)
        return Mixture((u / 2).sqrt(), weights)


def _step(shape: float) -> float:
    """Return a step in log t whose aliasing error, |Gamma(shape + 2 pi i / step)|, is 1e-15."""
    return (13 + 2.2 * max(shape, 0)) ** -0.5


def _gamma_rule(value: Tensor | float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return nodes and weights for Gamma(shape, shape), for `batch x 1` shapes."""
    shape = torch.atleast_1d(torch.as_tensor(value, dtype=torch.float64, device=device))
    with torch.no_grad():
        depth = 36 / shape  # The density of log u falls by exp(-36) within these ends.
        first = -(depth + (2 * depth).sqrt()).clamp_max(75)
        last = (depth + (2 * depth).sqrt()).log1p()
        spans = zip((last - first).flatten().tolist(), shape.flatten().tolist(), strict=True)
        count = max(math.ceil(span / _step(each)) for span, each in spans)
        step = (last - first) / count
        logarithms = first + step * torch.arange(count + 1, device=shape.device)
    weights = (shape * (logarithms - logarithms.expm1())).exp()
    # The weights of all the smaller nodes form a geometric series, which the first one takes on.
    weights = torch.cat([weights[..., :1] / -(-shape * step).expm1(), weights[..., 1:]], -1)
    return logarithms.exp(), weights / weights.sum(-1, keepdim=True)


@dataclass(frozen=True, eq=False)
class RadialPower(Radial):
    """r^exponent (Riesz) if the exponent is negative, -log r if zero, -r^exponent if positive."""

    exponent: float

    @property
    def singular(self) -> bool:
        return self.exponent <= 0

    @property
    def unbounded(self) -> bool:
        return self.exponent > 0

    def profile(self, r: Tensor) -> Tensor:
        return power(r, self.exponent)

    def line(self) -> Factors:
        return Power(self.columns, (), self.exponent)

    def mixture(self, geometry: Callable[[], Geometry], device: torch.device) -> Mixture:
        """Discretise the integral that gives each of these kernels, with a = -exponent / 2::

            k(r) = constant + c * integral of t^a exp(-t (r / reach)^2) d(log t)

        Here c is ``reach^exponent / |Gamma(a)|``, or 1/2 for the logarithm. The trapezoid rule of
        step h has the nodes ``t = exp(i h) / 8``, for all integers i, and the weights ``c h t^a``.
        Both of its infinite ends are summed in closed form. The constant makes k(reach) exact.
        """
        (reach, grain, freedom), a = geometry(), -self.exponent / 2
        step = _step(a)
        # A Gaussian narrower than the grain has an integral like t^(-freedom / 2), so the terms
        # then fall like t^-decay. The nodes run on until those are at rounding level.
        decay = freedom / 2 - a
        span = _LEAST_SPAN + 2 * math.log(max(reach / grain, 1))
        span += min(_LOG_ROUNDING / decay, _LONGEST_DECAY)
        if span * max(a, 1) > _LOG_OVERFLOW:
            raise InputDataError(
                "The integrals of this power of the distance overflow float64. Lower s, or "
                "bring the points and the widths of the measure to comparable scales."
            )
        nodes = step * torch.arange(math.ceil(span / step) + 1, dtype=torch.float64, device=device)
        nodes = nodes.exp()
        weights = nodes**a
        weights[-1] /= -math.expm1(-step * decay)  # The geometric series of all the later terms.
        low_nodes, low_weights = _low_end(a, step, device)
        t = torch.cat([low_nodes, nodes]) / _FIRST_DIVISOR
        weights = torch.cat([low_weights, weights]) * step / _FIRST_DIVISOR**a
        weights = weights * (reach**self.exponent / abs(math.gamma(a)) if a else 0.5)
        constant = self.profile(t.new_tensor(reach)) - weights @ (-t).exp()
        return Mixture(t.sqrt() / reach, weights, constant)


def _low_end(a: float, step: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return seven nodes and weights in place of all ``u = exp(i step)``, i < 0, of weight u^a.

    Those Gaussians are so wide that, within the reach, they are polynomials of degree 7 in u to
    rounding. So it is enough to match the moments ``sum u^(a + j) = 1 / (exp(step (a + j)) - 1)``
    for j = 1 to 7. The moment j = 0 may be infinite, but it only adds to the constant.
    """
    degrees = torch.arange(1, _LOW_DEGREE + 1, dtype=torch.float64, device=device)
    nodes, moments = degrees / (_LOW_DEGREE + 1), 1 / (step * (a + degrees)).expm1()
    return nodes, torch.linalg.solve(nodes ** degrees[:, None], moments)
