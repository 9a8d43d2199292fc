"""Several terms evaluated together, as running products from which a column can be taken out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist

from .geometry import Floats, Indices
from .terms import EnergyTerm, GaussianTerm, ProductTerm

_LEAST_EXPONENT = -300.0  # It keeps products of two values clear of subnormals, which are slow.


@dataclass
class Parts:
    """What some columns contribute to the terms, between a points and b others."""

    products: list[Floats]  # `a x b` for each ProductTerm: the product of its factors.
    squares: Floats  # `a x b` squared distances, for the GaussianTerms.
    singles: Floats  # `a x s` products, for the singles of all the terms.

    def include(self, other: "Parts") -> None:
        for product, factor in zip(self.products, other.products, strict=True):
            product *= factor
        self.squares += other.squares
        self.singles *= other.singles

    def exclude(self, other: "Parts") -> None:
        for product, factor in zip(self.products, other.products, strict=True):
            product /= factor
        self.squares -= other.squares
        self.singles /= other.singles

    def rows(self, which: Indices) -> "Parts":
        return Parts([p[which] for p in self.products], self.squares[which], self.singles[which])


class CubeObjective:
    """The terms of a design in which `mass` points count, with columns scaled by `rates`.

    Attributes:
        terms: The t terms. The first p, which is `paired`, have kernels.
        weights: Their t weights.
        coefficients: `t x s`; row i holds those of term i's singles, and zeros elsewhere.
    """

    def __init__(self, terms: Sequence[EnergyTerm], rates: Floats, mass: int) -> None:
        self.rates, self.mass = rates, mass
        self._products = [term for term in terms if isinstance(term, ProductTerm)]
        gaussians = [term for term in terms if isinstance(term, GaussianTerm)]
        self._exponents = -np.array([term.precision for term in gaussians])
        paired = [*self._products, *gaussians]
        self.paired = len(paired)
        self.terms = [*paired, *(term for term in terms if term not in paired)]
        self.weights = np.array([term.weight for term in self.terms])
        self.is_repulsion = np.array([term.is_repulsion for term in self.terms])
        self._need_mass = [i for i, term in enumerate(paired) if not term.is_repulsion]
        self.coefficients = np.array(
            [
                [c * (owner is term) for owner in self.terms for c in owner.coefficients]
                for term in self.terms
            ]
        )

    def parts(self, column: int, x: Floats, y: Floats) -> Parts:
        """Return one column's parts, between the a values x and the b values y."""
        squares = x[:, None] - y
        squares *= squares
        if self.rates[column] != 1:
            squares *= self.rates[column] ** 2
        singles = np.empty((len(x), self.coefficients.shape[1]))
        for place, values in enumerate(g for term in self.terms for g in term.singles(column, x)):
            singles[:, place] = values
        return Parts([term.factor(column, x, y) for term in self._products], squares, singles)

    def whole(self, X: Floats, Y: Floats, columns: list[int] | None = None) -> Parts:
        """Return the parts of all the columns or of some, for `d x a` and `d x b` points."""
        columns = list(range(len(self.rates))) if columns is None else columns
        if len(columns) > 1 and not (self._products or self.coefficients.size):
            # Such terms need only the distances, which are quicker to find for all columns at once.
            X, Y = (points[columns].T * self.rates[columns] for points in (X, Y))
            return Parts([], cdist(X, Y, "sqeuclidean"), np.empty((len(X), 0)))
        whole = self.parts(columns[0], X[columns[0]], Y[columns[0]])
        for column in columns[1:]:
            whole.include(self.parts(column, X[column], Y[column]))
        return whole

    def kernels(self, parts: Parts, counted: int, out: Floats) -> Floats:
        """Write the `p x a x b` kernel values into `out`, and return it.

        The first `counted` of the b points carry mass. The others count only in repulsions.
        """
        for place, product in enumerate(parts.products):
            out[place] = product
        gaussians = out[len(parts.products) :]
        np.multiply.outer(self._exponents, parts.squares, out=gaussians)
        # Torch vectorises the float64 exponential on more processors than NumPy does.
        torch.from_numpy(np.maximum(gaussians, _LEAST_EXPONENT, out=gaussians)).exp_()
        if counted < out.shape[-1]:
            out[self._need_mass, :, counted:] = 0
        return out

    def loss(self, energies: Floats) -> float:
        """Return ``sum_t weight_t log E_t``, to which the scales of the energies do not matter."""
        return float(np.log(energies) @ self.weights)
