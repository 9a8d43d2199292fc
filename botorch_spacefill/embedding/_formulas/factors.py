"""Products of one-dimensional kernels, and the factors that are polynomial in pieces."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from ..._utils.blocks import BLOCK
from .atoms import Atom


def per_column(value: Tensor, count: int) -> Tensor:
    """Lay out a `batch x 1 x (count or 1)` hyperparameter as `batch x count x 1 x 1`."""
    return value.double().expand(*value.shape[:-1], count).mT[..., None]


@dataclass(frozen=True, eq=False)
class Factors(Atom):
    """prod_j k(x_j, y_j), with one family k for all the columns.

    A family writes `value` and the closed forms that it has, all elementwise on tensors that
    broadcast to `batch x columns x n x m`. A closed form that is missing falls to quadrature.
    """

    parameters: tuple[Tensor, ...]

    closed: ClassVar[tuple[str, ...]] = ()  # Any of "interval" and "normal".

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        raise NotImplementedError

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        raise NotImplementedError

    def normal_energy(
        self, mean: Tensor, variance: Tensor, other: Tensor, spread: Tensor
    ) -> Tensor:
        """Return the mean of k between N(mean, variance) and N(other, spread); spread may be 0."""
        raise NotImplementedError

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(p.shape[:-3] for p in self.parameters))

    def product(self, x: Tensor, y: Tensor) -> Tensor:
        return self.value(x, y).prod(-3)

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        x, y = self.pick(X).mT[..., None], self.pick(Y).mT.contiguous()[..., None, :]
        pairs = max(x[..., 0, :, :].numel() * y.shape[-1], y[..., 0, :, :].numel() * x.shape[-2], 1)
        # A few columns at a time, so that memory stays near that of the result.
        size = min(max(BLOCK // pairs, 1), 16)
        if size >= len(self.columns):
            return self.product(x, y)
        result = None
        for start in range(0, len(self.columns), size):
            span = (..., slice(start, start + size), slice(None), slice(None))
            part = replace(self, parameters=tuple(p[span] for p in self.parameters))
            values = part.product(x[span], y[span])
            result = values if result is None else result * values
        return result  # type: ignore[return-value]

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        return self.value(self.pick(X).mT[..., None], self.pick(Y).mT[..., None]).prod(-3)[..., 0]

    def against(self, Y: Tensor) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """Return a map from `q x d` points to their values with these n, and with themselves."""
        return lambda X: (self.gram(X, Y), self.paired(X, X))

    def at_offsets(self, X: Tensor, offsets: Tensor) -> Tensor:
        return self.value(X.unsqueeze(-3), (X + offsets).unsqueeze(-3)).squeeze(-3)

    def restricted(self, columns: Sequence[int]) -> Self:
        """Keep the factors on `columns`, in their order."""
        if list(self.columns) == list(columns):
            return replace(self, columns=tuple(range(len(columns))))
        position = {column: i for i, column in enumerate(self.columns)}
        kept = [i for i, column in enumerate(columns) if column in position]
        rows = [position[columns[i]] for i in kept]
        parameters = tuple(p[..., rows, :, :] for p in self.parameters)
        return replace(self, columns=tuple(kept), parameters=parameters)


class Linear(Factors):
    """variance * x * y."""

    closed = ("interval", "normal")
    unbounded = True

    def sharpness(self) -> float:
        return 0.0

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        return self.parameters[0] * x * y

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return self.value(x, (lower + upper) / 2)

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self.interval_potential((lower + upper) / 2, lower, upper)

    def normal_energy(
        self, mean: Tensor, variance: Tensor, other: Tensor, spread: Tensor
    ) -> Tensor:
        return self.value(mean, other)


@dataclass(frozen=True, eq=False)
class Piecewise(Factors):
    """constant - slope r + curvature r^2 + g(x) + g(y), with g(x) = fold |x - 1/2| + tilt x.

    With r = |x - y|, this covers the triangular kernel and every L2 discrepancy.
    """

    constant: float
    slope: float
    curvature: float = 0.0
    fold: float = 0.0
    tilt: float = 0.0
    unit_cube: bool = False

    closed = ("interval", "normal")
    kinks = (0.5,)
    unbounded = True

    def _combine(self, absolute: Tensor, square: Tensor, sides: Tensor) -> Tensor:
        return self.constant - self.slope * absolute + self.curvature * square + sides

    def _side(self, absolute: Tensor, mean: Tensor) -> Tensor:
        return self.fold * absolute + self.tilt * mean

    def _check(self, *values: Tensor) -> None:
        if self.unit_cube:
            check_unit_cube("DiscrepancyKernel", *values)

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        self._check(x, y)
        # As `_combine`, with the fewest passes over the whole matrix.
        r, left = (x - y).abs(), self.constant + self._side((x - 0.5).abs(), x)
        values = (left + self._side((y - 0.5).abs(), y)).sub_(r, alpha=self.slope)
        return values.addcmul_(r, r, value=self.curvature) if self.curvature else values

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        self._check(x, lower, upper)
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        sides = self._side((x - 0.5).abs(), x) + self._side(_uniform(middle - 0.5, half), middle)
        return self._combine(_uniform(x - middle, half), (x - middle) ** 2 + half**2 / 3, sides)

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        self._check(lower, upper)
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        sides = 2 * self._side(_uniform(middle - 0.5, half), middle)
        return self._combine(2 * half / 3, 2 * half**2 / 3, sides)

    def normal_energy(
        self, mean: Tensor, variance: Tensor, other: Tensor, spread: Tensor
    ) -> Tensor:
        # Only the discrepancies have the terms g, and this refuses them: they need the unit cube.
        self._check(variance * math.inf)
        difference, variance = mean - other, variance + spread
        z = difference / (2 * variance).sqrt()
        absolute = difference * z.erf() + (2 * variance / math.pi).sqrt() * (-z * z).exp()
        return self._combine(absolute, difference**2 + variance, torch.zeros_like(z))


def check_unit_cube(kernel: str, *values: Tensor) -> None:
    if any(((value - 0.5).abs() > 0.5 + 1e-6).any() for value in values):
        raise InputDataError(
            f"{kernel} is defined on the unit cube only. Normalize the points and the measure to "
            "[0, 1]."
        )


def _uniform(centre: Tensor, half: Tensor) -> Tensor:
    """Return the mean of |z| for z uniform on centre +- half."""
    return torch.where(centre.abs() < half, (centre**2 / half + half) / 2, centre.abs())
