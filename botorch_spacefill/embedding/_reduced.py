"""The reduced kernel as an atom, and the kernels that are special cases of it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..measures import DiscreteMeasure, Measure
from ._embedding import Embedding
from ._formulas.atoms import Integrator
from ._integrators.choose import plan_form
from ._registry import Nested


@dataclass(frozen=True, eq=False)
class Reduced(Nested):
    embedding: Embedding

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        points = self.pick(X)
        return self.embedding.reduced(points, points if Y is X else self.pick(Y))

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        left, right = (self.embedding.potential(self.pick(Z)) for Z in (X, Y))
        return super().paired(X, Y) - (left - self.embedding.energy()[..., None] + right)

    def inner_integrator(self, measure: Measure, other: Measure | None, depth: int) -> Integrator:
        # The integrals under nu of K reduced by mu are those of K under nu - mass(nu) mu. See
        # section 3.5.1 of the paper, Kernel reduction.
        embedding = self.embedding
        direct = plan_form(self.form, measure, other, depth)
        first = plan_form(self.form, measure, embedding.measure, depth)
        second = other and plan_form(self.form, other, embedding.measure, depth)
        mass = 1 if other is None else other._mass()

        def evaluate(X: Tensor | None) -> Tensor:
            own = second.evaluate(None) if second else embedding._potential.evaluate(X)
            centred = own - mass * embedding.energy()[..., None]
            return direct.evaluate(X) - mass * first.evaluate(None) - measure._mass() * centred

        return Integrator(evaluate, direct.quadrature or first.quadrature)


class Anchored(Nested):
    """K(x, y) - K(x, 0) - K(0, y), for K(0, 0) = 0: K reduced by a point mass at the origin."""

    def _side(self, X: Tensor) -> Tensor:
        return super().paired(X, torch.zeros_like(X))

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        return super().gram(X, Y) - (self._side(X)[..., :, None] + self._side(Y)[..., None, :])

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        return super().paired(X, Y) - (self._side(X) + self._side(Y))

    def inner_integrator(self, measure: Measure, other: Measure | None, depth: int) -> Integrator:
        origin = torch.zeros(1, measure.dim, dtype=torch.float64, device=measure.device)
        reduced = Reduced(self.columns, self.form, Embedding(self.form, DiscreteMeasure(origin)))
        return reduced.inner_integrator(measure, other, depth)
