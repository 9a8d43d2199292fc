"""Factors 1 + k(x, y) in which k averages to zero, so that their product is an ANOVA kernel.

Multiplied out, the product has a term for each set of inputs. Small factors k leave only the main
effects, and large ones bring in the interactions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .factors import Factors
from .stationary import Gaussian, Matern, Stationary

DEGREE = 5
_CONSTANT = 1e-9  # A column whose kernel varies less than this is taken to hold one value.


def stationary(columns: tuple[int, ...], nu: float, lengthscales: Tensor) -> Stationary:
    """Return Matern factors, or Gaussian ones if nu is infinite, for `columns x 1 x 1` lengths."""
    if nu == math.inf:
        return Gaussian(columns, (math.sqrt(0.5) / lengthscales,))
    return Matern(columns, (math.sqrt(2 * nu) / lengthscales,), int(nu))


@dataclass(frozen=True, eq=False)
class Centred(Factors):
    """1 + weight (k(x, y) - p(x) - p(y) + e) / (1 - e): the reduced kernel, of mean variance 1.

    The potential p and the energy e of the stationary kernel k are those of weighted nodes, which
    can stand for any distribution. The parameters are the weights, the lengthscales, and the
    `columns x nodes x 1` nodes and masses.
    """

    nu: float

    closed = ("interval", "normal")

    @cached_property
    def _base(self) -> Stationary:
        return stationary(self.columns, self.nu, self.parameters[1])

    def lengthscales(self) -> Tensor:
        return self.parameters[1][..., 0, 0]

    def _average(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        nodes, masses = self.parameters[2:]
        return masses.mT @ function(nodes)

    def _potential(self, x: Tensor, kernel: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        values = self._average(lambda nodes: kernel(nodes, x.flatten(-2).unsqueeze(-2)))
        return values.reshape(*values.shape[:-2], *x.shape[-2:])

    def _energy(self, kernel: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        return self._average(lambda nodes: self._potential(nodes, kernel))

    @cached_property
    def _constants(self) -> tuple[Tensor, Tensor]:
        """e, and the mean variance 1 - e."""
        energy = self._energy(self._base.value)
        return energy, torch.where(1 - energy > _CONSTANT, 1 - energy, 1.0)

    def _combine(self, joint: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Return the factor from k, p(x) and p(y), or its average from theirs."""
        energy, variance = self._constants
        return 1 + (joint - (left - energy) - right) * (self.parameters[0] / variance)

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        kernel = self._base.value
        return self._combine(kernel(x, y), self._potential(x, kernel), self._potential(y, kernel))

    def slopes(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the factors between `columns x n x 1` points, and their two derivatives.

        With respect to the log weight that is F - 1. With respect to the log lengthscale it is
        (weight (k' - p'(x) - p'(y) + e') + (F - 1) e') / (1 - e).
        """
        kernel, slope = self._base.value, self._base.slope
        potential = self._potential(x, kernel)
        factors = self._combine(kernel(x, x.mT), potential, potential.mT)
        potential, energy, excess = self._potential(x, slope), self._energy(slope), factors - 1
        centred = slope(x, x.mT) - (potential - energy) - potential.mT
        variance = self._constants[1]
        return (
            factors,
            excess,
            centred * (self.parameters[0] / variance) + excess * (energy / variance),
        )

    def _on_interval(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self._average(lambda nodes: self._base.interval_potential(nodes, lower, upper))

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        joint = self._base.interval_potential(x, lower, upper)
        own = self._potential(x, self._base.value)
        return self._combine(joint, own, self._on_interval(lower, upper))

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        side = self._on_interval(lower, upper)
        return self._combine(self._base.interval_energy(lower, upper), side, side)

    def normal_energy(
        self, mean: Tensor, variance: Tensor, other: Tensor, spread: Tensor
    ) -> Tensor:
        def side(centre: Tensor, square: Tensor) -> Tensor:
            if square.ndim == 0:  # Points.
                return self._potential(centre, self._base.value)
            zero = square.new_zeros(())
            return self._average(lambda t: self._base.normal_energy(centre, square, t, zero))

        joint = self._base.normal_energy(mean, variance, other, spread)
        return self._combine(joint, side(mean, variance), side(other, spread))


class Polynomial(Factors):
    """1 + sum_k variance_k P_k(x) P_k(y), over the degrees k = 1 to 5.

    The parameters are the `columns x 1 x 5` variances and the coefficients from `orthonormal`.
    """

    closed = ("interval", "normal")
    unbounded = True

    def features(self, x: Tensor) -> Tensor:
        """Return P_k(x), with k along a new last dimension."""
        x, rows = x[..., None] - 0.5, self.parameters[1][..., None, None, :].unbind(-4)
        result = rows[-1]
        for row in rows[-2::-1]:
            result = result * x + row
        return result

    def _combine(self, left: Tensor, right: Tensor) -> Tensor:
        return 1 + torch.einsum("...k,...k->...", left * self.parameters[0].unsqueeze(-2), right)

    def _mean(self, centre: Tensor, variance: Tensor, kurtosis: float) -> Tensor:
        """Average the features under a symmetric distribution, exactly, on three Gauss nodes."""
        step = (kurtosis * variance).sqrt()
        sides = self.features(centre - step) + self.features(centre + step)
        return sides / (2 * kurtosis) + self.features(centre) * (1 - 1 / kurtosis)

    def _on_interval(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self._mean((lower + upper) / 2, (upper - lower) ** 2 / 12, kurtosis=9 / 5)

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        return self._combine(self.features(x), self.features(y))

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return self._combine(self.features(x), self._on_interval(lower, upper))

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        side = self._on_interval(lower, upper)
        return self._combine(side, side)

    def normal_energy(
        self, mean: Tensor, variance: Tensor, other: Tensor, spread: Tensor
    ) -> Tensor:
        right = self._mean(other, spread, kurtosis=3) if spread.ndim else self.features(other)
        return self._combine(self._mean(mean, variance, kurtosis=3), right)


def orthonormal(nodes: Tensor, masses: Tensor) -> Tensor:
    """Return the polynomials of degree 1 to 5 that are orthonormal on each column's nodes.

    They are `columns x 6 x 5` coefficients of the powers of x - 1/2. On m distinct nodes, those of
    degree m and above are zero.
    """
    coefficients = nodes.new_zeros(len(nodes), DEGREE + 1, DEGREE + 1)
    for own, x, mass in zip(coefficients, nodes, masses, strict=True):
        size = min(len(x.unique()), DEGREE + 1)
        powers = (x - 0.5) ** torch.arange(size, device=x.device)
        own[:size, :size] = torch.linalg.qr(mass.sqrt() * powers).R.inverse()
    return coefficients[..., 1:]
