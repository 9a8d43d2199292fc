"""The indivisible pieces of a kernel. All their tensors are float64."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._utils.numerics.distances import exact_distances
from ...measures import Measure


class Integrator(NamedTuple):
    """How to integrate: maps points to `batch x n` potentials, or None to a `batch x 1` energy."""

    evaluate: Callable[[Any], Tensor]
    quadrature: bool = False


class NoIntegrator(Exception):
    """Only sampling can integrate this pair."""


@dataclass(frozen=True, eq=False)
class Atom:
    """A kernel that reads the given columns of `batch x n x d` points."""

    columns: tuple[int, ...]

    @property
    def kinks(self) -> tuple[float, ...]:
        """Where y -> K(x, y) is not smooth, besides y = x."""
        return ()

    @property
    def faint_kinks(self) -> tuple[float, ...]:
        """More of them, worth a panel's edge in a fixed rule but too many to grade."""
        return ()

    @property
    def batch_shape(self) -> torch.Size:
        raise NotImplementedError

    @property
    def singular(self) -> bool:
        return False

    @property
    def unbounded(self) -> bool:
        """Whether it grows at infinity, so that heavy tails can make its integrals diverge."""
        return False

    def lengthscales(self) -> Tensor | None:
        """Return `batch x columns` correlation lengths, if it has any."""
        return None

    def sharpness(self) -> float:
        """Return 1 / l for a Gaussian of lengthscale l that is as hard to integrate as this is.

        That is in any column and for the whole batch. It is infinite for a kink, or if unknown.
        """
        return math.inf

    def fallback(self, measure: Measure | None) -> Sequence[Any] | None:
        """Return the terms that it stands for, unless it has closed forms for `measure`."""
        return None

    def check(self, measure: Measure) -> None:
        """Refuse a measure, on all the columns, that leaves this atom's domain."""

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        raise NotImplementedError

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the kernel at each pair of matching rows."""
        raise NotImplementedError

    def at_offsets(self, X: Tensor, offsets: Tensor) -> Tensor:
        """Return K(x, x + offset) in one dimension, for `batch x n x k` offsets."""
        X, Y = torch.broadcast_tensors(X, X + offsets)
        values = self.paired(X.flatten(-2)[..., None], Y.flatten(-2)[..., None])
        return values.unflatten(-1, offsets.shape[-2:])

    def restricted(self, columns: Sequence[int]) -> Self:
        """Return this atom for points that hold only `columns`."""
        return replace(self, columns=tuple(columns.index(column) for column in self.columns))

    def own_integrator(
        self, measure: Measure, other: Measure | None, depth: int
    ) -> Integrator | None:
        """Return an integrator known only to this atom. The measures cover exactly its columns."""
        return None

    def pick(self, X: Tensor) -> Tensor:
        return take(X, self.columns)


def take(X: Tensor, columns: Sequence[int]) -> Tensor:
    """Select columns, without a copy when they are adjacent."""
    first, count = columns[0], len(columns)
    adjacent = list(columns) == list(range(first, first + count))
    return X[..., first : first + count] if adjacent else X[..., list(columns)]


def distances(X: Tensor, Y: Tensor, rates: Tensor | float) -> Tensor:
    """Return ||rates * (x - y)|| from direct differences, with a zero gradient at zero."""
    origin = X[..., :1, :].detach().sum(-2, keepdim=True)  # Scaling far points would round them.
    X, Y = (X - origin) * rates, (Y - origin) * rates
    return exact_distances(X, Y)
