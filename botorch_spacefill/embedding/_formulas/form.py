"""A kernel as a sum of products of atoms, evaluated in float64."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, mul
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from ..._utils.blocks import in_blocks
from ...measures import Measure
from .atoms import Atom
from .factors import Factors
from .stationary import Gaussian, Matern

_TILE = 1024
_STRIPS, _LEAST_STRIP = 16, 256  # So 53% of the pairs are visited.


class Term(NamedTuple):
    atoms: tuple[Atom, ...]
    coefficient: Tensor | float = 1.0  # A tensor has the kernel's batch shape.

    def atoms_on(self, columns: Sequence[int]) -> tuple[Atom, ...]:
        """Return its factors on these columns, for points that hold only those."""
        inside = set(columns)
        return tuple(a.restricted(columns) for a in self.atoms if not inside.isdisjoint(a.columns))

    def scale(self, values: Tensor, trailing: int) -> Tensor:
        """Multiply values that have `trailing` dimensions after the batch by the coefficient."""
        if isinstance(self.coefficient, Tensor):
            return self.coefficient[(..., *[None] * trailing)] * values
        return values if self.coefficient == 1 else self.coefficient * values


def _double(X: Tensor, Y: Tensor) -> tuple[Tensor, Tensor]:
    points = X.double()
    return points, points if Y is X else Y.double()


def multiply(*sums: Sequence[Term]) -> list[Term]:
    """Multiply out sums of terms."""
    terms = [Term(())]
    for others in sums:
        terms = [
            Term(a.atoms + b.atoms, a.coefficient * b.coefficient) for a in terms for b in others
        ]
    return terms


def unwrap(terms: Sequence[Term], measure: Measure | None = None) -> Sequence[Term]:
    """Multiply out the atoms that only carry closed forms, unless those serve `measure`."""
    fallbacks = [[atom.fallback(measure) for atom in term.atoms] for term in terms]
    if not any(map(any, fallbacks)):
        return terms
    result = []
    for term, inner in zip(terms, fallbacks, strict=True):
        pairs = zip(term.atoms, inner, strict=True)
        sums = (unwrap(own, measure) if own else [Term((atom,))] for atom, own in pairs)
        result += multiply([Term((), term.coefficient)], *sums)
    return result


@dataclass(frozen=True, eq=False)
class Form:
    terms: Sequence[Term]
    dim: int
    batch_shape: torch.Size
    name: str = "The kernel"
    registered: Sequence[Term] = ()  # The same kernel with users' closed forms, if it has any.

    def check(self, measure: Measure) -> None:
        for term in self.terms:
            for atom in term.atoms:
                atom.check(measure)

    @cached_property
    def singular(self) -> bool:
        return any(atom.singular for term in self.terms for atom in term.atoms)

    def require_bounded(self, routine: str) -> None:
        if self.singular:
            raise UnsupportedError(
                f"{routine} needs K(x, x), which is infinite for the singular kernel {self.name}. "
                "Use its bounded surrogate, MultiquadricKernel(s, epsilon) with a small epsilon."
            )

    def require_unbatched(self, routine: str) -> None:
        if self.batch_shape:
            raise UnsupportedError(
                f"{routine} makes one design, but the kernel has batch shape "
                f"{tuple(self.batch_shape)}. Call it with one member of the batch at a time."
            )

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        X, Y = _double(X, Y)
        return self._sum(lambda atom: atom.gram(X, Y), X, Y, (X.shape[-2], Y.shape[-2]))

    def against(self, Y: Tensor) -> Callable[[Tensor], Tensor]:
        """Return ``gram(X, Y)`` as a function of X, which has no more batch dimensions than Y.

        Without a batch shape, the work that depends on Y alone is done only once.
        """
        if self.batch_shape or Y.ndim > 2:
            return lambda X: self.gram(X, Y)
        atoms = (atom for term in self.terms for atom in term.atoms)
        known: dict[Atom, Callable] = {a: a.against(Y) for a in atoms if isinstance(a, Factors)}

        def gram(X: Tensor) -> Tensor:
            def of_atom(atom: Atom) -> Tensor:
                return known[atom](X)[0] if atom in known else atom.gram(X, Y)

            return self._sum(of_atom, X, Y, (len(X), len(Y)))

        return gram

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        X, Y = _double(X, Y)
        return self._sum(lambda atom: atom.paired(X, Y), X, Y, (X.shape[-2],))

    def diagonal(self, X: Tensor) -> Tensor:
        return self.paired(X, X)

    def _sum(
        self, evaluate: Callable[[Atom], Tensor], X: Tensor, Y: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        products = []
        for term in self.terms:
            values = [evaluate(atom) for atom in term.atoms] or [X.new_ones(shape)]
            if not any(atom.singular for atom in term.atoms):
                products.append(term.scale(reduce(mul, values), len(shape)))
                continue
            # One infinite factor makes the product +inf, even beside a zero or a negative one.
            infinite = reduce(torch.logical_or, (value.isinf() for value in values))
            finite = reduce(mul, (torch.where(infinite, 1.0, value) for value in values))
            products.append(torch.where(infinite, math.inf, term.scale(finite, len(shape))))
        total = reduce(add, products)
        if X.ndim > 2 or Y.ndim > 2 or self.batch_shape:
            shape = (*torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2], self.batch_shape), *shape)
        return total if total.shape == shape else total.expand(shape).contiguous()

    def apply(self, X: Tensor, Y: Tensor, weights: Tensor) -> Tensor:
        """Return gram(X, Y) @ weights, for `batch x m` weights, a tile at a time."""
        batch = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2], self.batch_shape).numel()
        tiles = Y.double().split(_TILE, -2)

        def part(tile: Tensor, shares: Tensor) -> Tensor:
            return in_blocks(
                lambda block: (self.gram(block, tile) @ shares[..., None])[..., 0],
                X,
                cost=batch * tile.shape[-2],
                retained=len(tiles) * self.dim,
            )

        return reduce(add, map(part, tiles, weights.double().split(_TILE, -1)))

    def quadratic(self, X: Tensor, weights: Tensor) -> Tensor:
        """Return ``weights' gram(X, X) weights``, from strips on and below the diagonal."""
        size, total = max(-(-len(X) // _STRIPS), _LEAST_STRIP), weights.new_zeros(())
        for start in range(0, max(len(X), 1), size):
            own = weights[start : start + size]
            shares = torch.cat([2 * weights[:start], own])
            total = total + self.apply(X[start : start + size], X[: start + size], shares) @ own
        return total

    def lengthscales(self) -> Tensor | None:
        """Return each column's shortest lengthscale (a median over batches); inf if unused."""
        atoms = [atom for term in self.terms for atom in term.atoms]
        known = [(a.columns, scales) for a in atoms if (scales := a.lengthscales()) is not None]
        if not known:
            return None
        result = known[0][1].new_full((self.dim,), math.inf)
        for columns, scales in known:
            median = scales.detach().reshape(-1, len(columns)).median(0).values
            result[list(columns)] = torch.minimum(result[list(columns)], median)
        # A column that is used without a lengthscale still matters.
        used = sorted({column for atom in atoms for column in atom.columns})
        result[used] = result[used].nan_to_num(posinf=result[result.isfinite()].max().item())
        return result

    def stationary(self) -> tuple[tuple[str, int], Tensor, Tensor] | None:
        """Return ((family, order), d rates, scale) if this is one Matern or Gaussian product."""
        if len(self.terms) != 1 or len(self.terms[0].atoms) != 1 or self.batch_shape:
            return None
        (atom,), coefficient = self.terms[0]
        if not isinstance(atom, Matern | Gaussian):
            return None
        rates = atom.parameters[0].new_zeros(self.dim)
        rates[list(atom.columns)] = atom.parameters[0].flatten()
        kind = ("matern", atom.order) if isinstance(atom, Matern) else ("gaussian", 0)
        return kind, rates, rates.new_ones(()) * coefficient
