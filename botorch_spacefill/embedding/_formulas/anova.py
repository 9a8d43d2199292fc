"""Factors 1 + k(x, y) in which k averages to zero, so that their product is an ANOVA kernel.

Multiplied out, the product has a term for each set of inputs. Small factors k leave only the main
effects, and large ones bring in the interactions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._utils.blocks import BLOCK
from .atoms import Integrator
from .factors import Factors
from .stationary import LARGE_GRAM, Gaussian, Matern, Stationary

DEGREE = 5
_CONSTANT = 1e-9  # A column whose kernel varies less than this is taken to hold one value.


# From the product of all the other factors, for each column, to the derivatives of a whole kernel.
Slopes = Callable[[Tensor], list[Tensor]]


def _mean_variance(energy: Tensor) -> Tensor:
    variance = 1 - energy
    return torch.where(variance > _CONSTANT, variance, 1.0)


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

    @property
    def faint_kinks(self) -> tuple[float, ...]:
        """A Matern kernel's potential has one at each node."""
        return () if self.nu == math.inf else tuple(self.parameters[2].unique().tolist())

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
        return energy, _mean_variance(energy)

    def _combine(self, joint: Tensor | float, left: Tensor, right: Tensor) -> Tensor:
        """Return the factor from k, p(x) and p(y), or its average from theirs."""
        energy, variance = self._constants
        return 1 + (joint - (left - energy) - right) * (self.parameters[0] / variance)

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        kernel = self._base.value
        return self._combine(kernel(x, y), self._potential(x, kernel), self._potential(y, kernel))

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        tracked = torch.is_grad_enabled() and any(t.requires_grad for t in (X, Y, *self.parameters))
        if tracked or self.batch_shape or X.ndim > 2 or Y.ndim > 2 or len(X) * len(Y) < LARGE_GRAM:
            return super().gram(X, Y)
        x, y = self.pick(X).T[..., None], self.pick(Y).T[:, None]
        return self._in_place(x, y, *(self._potential(each, self._base.value) for each in (x, y)))

    def _in_place(self, x: Tensor, y: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """As `product`, a column at a time: on large matrices, allocation costs the most."""
        energy, variance = self._constants
        shares, rates = self.parameters[0] / variance, self._base.parameters[0]
        left, right = 1 - shares * (left - energy), shares * right
        result = x.new_ones(x.shape[1], y.shape[2])
        a, factor = x.new_empty(2, *result.shape)
        for j, share in enumerate(shares.flatten().tolist()):
            self._base.profile_into(factor, torch.sub(x[j], y[j], out=a).abs_().mul_(rates[j]))
            result *= torch.sub(left[j], right[j], out=a).add_(factor, alpha=share)
        return result

    def against(self, Y: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Each potential is computed once, and those of new points in the kernel's own pass."""
        y, (nodes, masses), n = self.pick(Y).T[:, None], self.parameters[2:], len(Y)
        right, both = self._potential(y, self._base.value), torch.cat([y, nodes.mT], -1)
        size = max(BLOCK // both.numel(), 16)

        def block(X: Tensor) -> tuple[Tensor, Tensor]:
            x = self.pick(X).T[..., None]
            is_tracked = any(t.requires_grad for t in (x, y, *self.parameters))
            if is_plain := is_tracked or len(X) * n < LARGE_GRAM:
                kernel = self._base.value(x, both)
            else:  # Work in place takes half the time.
                a = (x - both).abs_().mul_(self._base.parameters[0])
                self._base.profile_into(kernel := torch.empty_like(a), a)
            joint, on_nodes = kernel.tensor_split([n], -1)
            left = on_nodes @ masses
            own = self._combine(1.0, left, left).prod(0)[:, 0]
            if is_plain:
                return self._combine(joint, left, right).prod(0), own
            energy, variance = self._constants
            shares = self.parameters[0] / variance
            return joint.sub_(left - energy).sub_(right).mul_(shares).add_(1).prod(0), own

        def evaluate(X: Tensor) -> tuple[Tensor, Tensor]:
            grams, diagonals = zip(*map(block, X.split(size)), strict=True)
            return torch.cat(grams), torch.cat(diagonals)

        return evaluate

    def by_base(self, base: Integrator, sides: Sequence[Integrator]) -> Integrator:
        """Integrate one column from the stationary kernel's integral, and its potentials.

        `sides` are those under the one measure of a potential, or the two of an energy. A rule for
        the factor itself would meet a kink at every node.
        """

        def on_nodes(side: Integrator) -> Tensor:
            return self._average(lambda nodes: side.evaluate(nodes[0])[..., None, :, None])

        def evaluate(X: Any) -> Tensor:
            ends = list(map(on_nodes, sides))
            if X is not None:
                ends.append(self._potential(X.unsqueeze(-3), self._base.value))
            return self._combine(base.evaluate(X)[..., None, :, None], *ends)[..., 0, :, 0]

        return Integrator(evaluate, quadrature=True)

    def with_slopes(self, gaps: Tensor, to_nodes: Tensor) -> tuple[Tensor, Slopes]:
        """Return the `columns x n x n` factors F, from the distances among n points.

        `to_nodes` are the distances from those, and then from the nodes, to each node. The
        derivative in a log weight is F - 1. In a log lengthscale it is::

            (weight (k' - p'(x) - p'(y) + e') + (F - 1) e') / (1 - e)
        """
        base, masses, n = self._base, self.parameters[3], gaps.shape[-1]
        kernel, on_nodes = base.profile(gaps), base.profile(to_nodes)

        def centred(joint: Tensor, sides: Tensor) -> tuple[Tensor, Tensor]:
            potentials = sides @ masses
            energy = masses.mT @ potentials[:, n:]
            half = potentials[:, :n] - energy / 2
            return (joint - half).sub_(half.mT), energy

        reduced, energy = centred(kernel, on_nodes)
        variance = _mean_variance(energy)
        share = self.parameters[0] / variance
        excess = reduced.mul_(share)

        def slopes(others: Tensor) -> list[Tensor]:
            by_weight = excess * others
            by_length, change = centred(
                kernel * base.growth(gaps), on_nodes * base.growth(to_nodes)
            )
            return [
                by_weight,
                by_length.mul_(share).mul_(others).addcmul_(by_weight, change / variance),
            ]

        return excess + 1, slopes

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
