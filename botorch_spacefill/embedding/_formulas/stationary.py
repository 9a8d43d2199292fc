"""One-dimensional kernels of r = |x - y|, and their closed forms.

They extend the table in section 3.6 of the paper, Tensor product kernels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._utils.rounding import same
from .atoms import distances
from .factors import Factors

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
LARGE_GRAM = 2**13  # From so many entries on, work in place is quicker.
MATERN_POLYNOMIALS = ((1.0,), (1.0, 1.0), (1.0, 1.0, 1 / 3))


class Stationary(Factors):
    def profile(self, r: Tensor) -> Tensor:
        raise NotImplementedError

    def profile_into(self, out: Tensor, a: Tensor) -> None:
        """Write the profile at ``a = rate r`` into `out`, without gradients. It spoils a."""
        raise NotImplementedError

    def segment(self, gap: Tensor, width: Tensor) -> Tensor:
        """Return the integral of the profile from `gap` to `gap + width`, without cancellation."""
        raise NotImplementedError

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        return self.profile((x - y).abs())

    def growth(self, r: Tensor) -> Tensor:
        """Return the derivative of the log profile with respect to the log lengthscale."""
        raise NotImplementedError

    def at_offsets(self, X: Tensor, offsets: Tensor) -> Tensor:
        return self.profile(offsets.abs().unsqueeze(-3)).squeeze(-3)

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        # The interval lies to the left and right of x, or wholly on one side beyond a gap.
        left, right, width = x - lower, upper - x, upper - lower
        gap = x.new_zeros(())
        if x.numel() and min(left.min(), right.min()) < 0:
            left, right, gap = (
                left.clamp(gap, width),
                right.clamp(gap, width),
                (-left).relu() + (-right).relu(),
            )
        return (self.segment(gap, left) + self.segment(gap, right)) / width

    def _short_energy(self, width: Tensor) -> Tensor:
        """On an interval short for the kernel, closed forms cancel but Gauss's rule is exact."""
        u = width.new_tensor((1 + _NODES) / 2)
        return (self.profile(width * u) @ (u.new_tensor(_WEIGHTS) * (1 - u)))[..., None]


class Gaussian(Stationary):
    """exp(-(rate r)^2)."""

    closed = ("interval", "normal")

    def lengthscales(self) -> Tensor:
        return math.sqrt(0.5) / self.parameters[0][..., 0, 0]

    def sharpness(self) -> float:
        return 1 / self.lengthscales().min().item()

    def profile(self, r: Tensor) -> Tensor:
        return (-((self.parameters[0] * r) ** 2)).exp()

    def profile_into(self, out: Tensor, a: Tensor) -> None:
        torch.mul(a, a, out=out).neg_().exp_()

    def growth(self, r: Tensor) -> Tensor:
        return (math.sqrt(2) * self.parameters[0] * r) ** 2

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        return self.profile(x - y)  # Through `abs`, the curvature at zero would be lost.

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        x, y, rates = self.pick(X), self.pick(Y), self.parameters[0][..., 0].mT
        if not (torch.is_grad_enabled() and (x.requires_grad or y.requires_grad)):
            return (-(distances(x, y, rates) ** 2)).exp()
        # `distances` has no second derivative. The expanded square has, but loses digits, so it
        # gives only the derivatives.
        exact = distances(x.detach(), y.detach(), rates.detach()) ** 2
        origin = x[..., :1, :].detach().sum(-2, keepdim=True)
        x, y = (x - origin) * rates, (y - origin) * rates
        expanded = x.square().sum(-1, True) + y.square().sum(-1, True).mT - 2 * x @ y.mT
        return (-(exact + (expanded - expanded.detach()).nan_to_num())).exp()

    def segment(self, gap: Tensor, width: Tensor) -> Tensor:
        (rate,) = self.parameters
        scale, w = math.sqrt(math.pi) / 2 / rate, rate * width
        if gap.ndim == 0:
            return scale * w.erf()
        g = rate * gap
        wide = torch.where(g < 0.5, (g + w).erf() - g.erf(), g.erfc() - (g + w).erfc())
        square = (g + w / 2) ** 2
        narrow = width * (-square).exp() * (1 + w * w * (2 * square - 1) / 12)
        return torch.where(w * (1 + g) < 1e-3, narrow, scale * wide)

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        w = self.parameters[0] * (upper - lower)
        return math.sqrt(math.pi) * w.erf() / w + (-w * w).expm1() / (w * w)

    def normal_energy(
        self, mean: Tensor, variance: Tensor, other: Tensor, spread: Tensor
    ) -> Tensor:
        precision = self.parameters[0] ** 2
        inflation = 1 + 2 * precision * (variance + spread)
        return (-(precision / inflation) * (mean - other) ** 2).exp() * inflation.rsqrt()

    def correlated_energy(self, differences: Tensor, root: Tensor) -> Tensor:
        """Return the mean of the whole product over x - y ~ N(differences, root root')."""
        rates = self.parameters[0][..., 0]
        stretched = math.sqrt(2) * (rates * root).mT
        identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
        # QR gives the Cholesky factor of I + S'S even where forming that sum would lose the I.
        stacked = torch.cat([stretched, identity.expand(*rates.shape[:-2], -1, -1)], -2)
        factor = torch.linalg.qr(stacked).R.mT
        white = torch.linalg.solve_triangular(factor, rates * differences.mT, upper=False)
        logarithm = factor.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1, keepdim=True)
        return (-(white**2).sum(-2) - logarithm).exp()


@dataclass(frozen=True, eq=False)
class Matern(Stationary):
    """p(a) exp(-a) with a = rate r, for smoothness nu = order + 1/2."""

    order: int

    closed = ("interval", "normal")

    def lengthscales(self) -> Tensor:
        return math.sqrt(2 * self.order + 1) / self.parameters[0][..., 0, 0]

    def profile(self, r: Tensor) -> Tensor:
        return matern(self.parameters[0] * r, self.order)

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        if not (self.order and (x.requires_grad or y.requires_grad)):
            return super().value(x, y)
        # Unlike `abs`, this has a slope at zero, where the curvature would otherwise be lost.
        return self.profile((gaps := x - y) * gaps.new_ones(()).copysign(gaps.detach()))

    def profile_into(self, out: Tensor, a: Tensor) -> None:
        torch.neg(a.clamp_max_(1e4), out=out).exp_()
        if self.order:
            out.addcmul_(out, a if self.order == 1 else a.addcmul_(a, a, value=1 / 3))

    def growth(self, r: Tensor) -> Tensor:
        """It is a (1 - p'(a) / p(a))."""
        a = self.parameters[0] * r
        if self.order == 0:
            return a
        square, line = a * a, 1 + a
        return square / line if self.order == 1 else square / (square / line).add_(3)

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        (rates,) = self.parameters
        tracked = torch.is_grad_enabled() and any(t.requires_grad for t in (X, Y, rates))
        if tracked or X.shape[-2] * Y.shape[-2] < LARGE_GRAM:
            return super().gram(X, Y)
        # As `product`, but in place: on large matrices, allocation costs more than arithmetic.
        batch = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2], self.batch_shape)
        x, y = self.pick(X).expand(*batch, -1, -1), self.pick(Y).mT.contiguous()
        result = X.new_ones(*batch, X.shape[-2], Y.shape[-2])
        a, total = X.new_zeros(2, *result.shape)
        for j in range(len(self.columns)):
            torch.sub(x[..., j, None], y[..., j, None, :], out=a)
            total -= a.abs_().mul_(rates[..., j, :, :]).clamp_max_(1e4)
            if self.order:
                result.addcmul_(result, a if self.order == 1 else a.addcmul_(a, a, value=1 / 3))
            if j % 16 == 15:
                result *= total.exp_()
                total.zero_()
        return result.mul_(total.exp_())

    def product(self, x: Tensor, y: Tensor) -> Tensor:
        # One exponential serves all the columns. The cap keeps 16 polynomials from overflowing.
        a = ((x - y).abs() * self.parameters[0]).clamp_max(1e4)
        decay = (-a.sum(-3)).exp()
        return _horner(MATERN_POLYNOMIALS[self.order], a).prod(-3) * decay if self.order else decay

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        (rate,) = self.parameters
        w, left, right = rate * (upper - lower), (lower - x) * rate, (x - upper) * rate
        if not x.numel() or w.min() < 0.25 or max(left.max(), right.max()) > 0:
            return super().interval_potential(x, lower, upper)
        # Inside a long interval, the whole line less two tails does not cancel, and is quicker.
        tail = [c * (-1) ** k for k, c in enumerate(_tail(MATERN_POLYNOMIALS[self.order]))]
        tails = _horner(tail, left) * left.exp() + _horner(tail, right) * right.exp()
        return (2 * tail[0] - tails) / w

    def segment(self, gap: Tensor, width: Tensor) -> Tensor:
        (rate,) = self.parameters
        g, w = rate * gap, rate * width
        tail = _tail(MATERN_POLYNOMIALS[self.order])
        value = -_horner(tail, g) * (-w).expm1()
        if self.order:
            value = value - w * _horner(tail[1:], 2 * g + w) * (-w).exp()
        return value * ((-g).exp() / rate)

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        w = self.parameters[0] * (upper - lower)
        once = _tail(MATERN_POLYNOMIALS[self.order])
        twice, v = _tail(once), w.clamp_min(1)
        long = 2 * (once[0] * v - twice[0] + _horner(twice, v) * (-v).exp()) / v**2
        return torch.where(w < 1, self._short_energy(upper - lower), long)

    def normal_energy(
        self, mean: Tensor, variance: Tensor, other: Tensor, spread: Tensor
    ) -> Tensor:
        (rate,) = self.parameters
        centre, deviation = rate * (mean - other), rate * (variance + spread).sqrt()
        return self._half_line(centre, deviation) + self._half_line(-centre, deviation)

    def _half_line(self, centre: Tensor, deviation: Tensor) -> Tensor:
        """Integrate p(a) exp(-a) against N(centre, deviation^2) over a > 0.

        With a = deviation * t, power k gives a multiple of J_k, the integral of
        t^k exp(-u t - t^2 / 2), and these obey J_(k+1) = k J_(k-1) - u J_k.
        """
        u = deviation - centre / deviation
        density = (-((centre / deviation) ** 2) / 2).exp() / math.sqrt(2 * math.pi)
        low, high = u.clamp_max(5), u.clamp_min(5)
        first = (deviation**2 / 2 - centre).clamp_max(13).exp() * (low / math.sqrt(2)).erfc() / 2
        second = density - low * first
        moments = [first, second, first - low * second]
        if (u >= 5).any():
            # There the recursion cancels. Run backwards, it is a continued fraction.
            ratios = [torch.zeros_like(u)]
            for k in range(32, -1, -1):
                ratios = [max(k, 1) / (high + ratios[0]), *ratios[:2]]
            for k, ratio in enumerate(ratios):
                density = density * ratio
                moments[k] = torch.where(u >= 5, density, moments[k])
        coefficients = enumerate(MATERN_POLYNOMIALS[self.order])
        return sum(c * deviation**k * moments[k] for k, c in coefficients)  # type: ignore[return-value]


def matern(a: Tensor, order: int) -> Tensor:
    a = a.clamp_max(1e4)
    return _horner(MATERN_POLYNOMIALS[order], a) * (-a).exp()


def _horner(coefficients: Sequence[float], a: Tensor) -> Tensor:
    result = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        result = (a if isinstance(result, float) and result == 1 else result * a) + coefficient  # type: ignore[assignment]
    return result  # type: ignore[return-value]


def _tail(p: Sequence[float]) -> list[float]:
    """Return q such that the integral of p(t) exp(-t) beyond a is q(a) exp(-a)."""
    return [sum(p[j] * math.perm(j, j - k) for j in range(k, len(p))) for k in range(len(p))]


@dataclass(frozen=True, eq=False)
class Power(Stationary):
    """(r + shift)^exponent, negated for a positive exponent, and -log(r) for exponent 0."""

    exponent: float
    shift: float = 0.0

    closed = ("interval",)

    def profile(self, r: Tensor) -> Tensor:
        return power(r + self.shift, self.exponent)

    def segment(self, gap: Tensor, width: Tensor) -> Tensor:
        if self.exponent == 0:
            end, start = _positive(gap + width), _positive(gap)
            return width * (1 - end.log()) - gap * (width / start).log1p()
        return _integral(gap + self.shift, width, self.exponent) * -math.copysign(1, self.exponent)

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        width = upper - lower
        if self.exponent == 0:
            return 1.5 - width.log()
        zero = width.new_zeros(())
        higher = _integral(zero + self.shift, width, self.exponent + 1)
        higher = higher * -math.copysign(1, self.exponent)
        long = 2 * ((width + self.shift) * self.segment(zero, width) - higher) / width**2
        return torch.where(width < self.shift / 2, self._short_energy(width), long)


def power(r: Tensor, exponent: float) -> Tensor:
    """The profile of `Power`, with a zero gradient at r = 0."""
    if exponent == 1:
        return -r
    safe = _positive(r)
    if exponent > 0:
        return torch.where(r > 0, -(safe**exponent), 0.0)
    return torch.where(r > 0, safe**exponent if exponent else -safe.log(), math.inf)


def _positive(value: Tensor) -> Tensor:
    return torch.where(value > 0, value, 1.0)


def _integral(start: Tensor, width: Tensor, exponent: float) -> Tensor:
    """Return the integral of r^exponent from `start` to `start + width`."""
    degree, logarithm = exponent + 1, (width / _positive(start)).log1p()
    if degree == 0:
        return logarithm
    shifted = _positive(start) ** degree * (degree * logarithm).expm1()
    return torch.where(start > 0, shifted, (width > 0) * _positive(width) ** degree) / degree


class Categorical(Stationary):
    """exp(-rate) for unequal values and 1 for equal ones, which a density gives no mass.

    Codes that differ only by rounding are equal.
    """

    closed = ("interval", "normal")

    def lengthscales(self) -> Tensor:
        return 1 / self.parameters[0][..., 0, 0]

    def profile(self, r: Tensor) -> Tensor:
        return (-self.parameters[0] * r.sign()).exp()

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        return self.profile((x - y).abs() * ~same(x, y))

    def growth(self, r: Tensor) -> Tensor:
        return self.parameters[0] * r.sign()

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return self.profile(torch.ones_like(x))

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.profile(torch.ones_like(lower))

    def normal_energy(
        self, mean: Tensor, variance: Tensor, other: Tensor, spread: Tensor
    ) -> Tensor:
        return self.profile(torch.ones_like(other))


class Periodic(Stationary):
    """exp(-2 sin^2(pi r / period) / lengthscale), as in GPyTorch."""

    def sharpness(self) -> float:
        # Each peak is a Gaussian of lengthscale period sqrt(lengthscale) / (2 pi), if it is narrow.
        period, lengthscale = self.parameters
        return (2 * math.pi / period * (1 + 1 / lengthscale).sqrt()).max().item()

    def profile(self, r: Tensor) -> Tensor:
        period, lengthscale = self.parameters
        return (-2 * (math.pi * r / period).sin() ** 2 / lengthscale).exp()
