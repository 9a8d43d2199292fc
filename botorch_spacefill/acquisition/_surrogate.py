"""What new observations take from the variances of a surrogate."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from .._utils.inputs import check_size
from ..embedding._formulas.form import Form
from ..embedding._integrators.grids import replace_by_nodes, splittable
from ..embedding._integrators.products import ProductIntegrals, are_crowded
from ..measures import Measure
from ..models import Surrogate
from ..models._average import Average, Combination, Projection, Values
from ..quadrature._model.latent import append, observed_factor
from ..quadrature._surrogate import Averaging
from ._prediction import LEAST_VARIANCE, MACHINE_EPSILON, MAX_NODE_ENTRIES, MOST_ROUNDING


class SurrogateOutput:
    """One output of a surrogate, with as much of a `Process` as these acquisition functions use."""

    num_outputs, is_ensemble = 1, False

    def __init__(self, averaging: Averaging, output: int) -> None:
        self.averaging, self.output = averaging, output

    @classmethod
    def each(cls, model: Surrogate, measure: Measure, num_samples: int | None) -> list[Self]:
        averaging = Averaging(model, measure, num_samples)
        return [cls(averaging, output) for output in range(model.num_outputs)]

    @property
    def average(self) -> Average:
        return self.averaging.model._averages[self.output]

    def usual_noise(self) -> Tensor:
        return self.average.sample.y.new_tensor([self.average.noise])

    def outcome_scaling(self) -> tuple[Tensor, ...]:
        sample = self.average.sample
        return sample.y.new_tensor([sample.shift, sample.unit]).unbind()

    def transform(self, X: Tensor) -> Tensor:
        return self.averaging.coordinates.encode(X.to(self.average.sample.Z))

    def noise_at(self, noise: Tensor, Z: Tensor) -> Tensor:
        return noise

    def by_output(self, values: Tensor) -> Tensor:
        return values.unsqueeze(-1)


class _Remaining:
    """A variance, given the points Z that are observed or pending since the fit.

    The fitted GP says what any set of points removes, so those points simply join each new set.
    """

    def __init__(self, output: SurrogateOutput) -> None:
        self.output, sample, update = output, output.average.sample, output.average.update
        self.Z, self.noise = (
            (sample.Z[:0], sample.y[:0]) if update is None else (update.Z, update.noise)
        )
        self._whole = self._before()
        self.variance = self._left()

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("output", "Z", "noise", "_whole", "variance")}

    def _before(self) -> Tensor:
        """Return the variance at the fit."""
        raise NotImplementedError

    def _removed(self, Z: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def _left(self) -> Tensor:
        return self._whole - self._removed(self.Z, self.noise) if self.Z.shape[-2] else self._whole

    def _factor(self, projection: Projection, noise: Tensor, least: float = 0.0) -> Tensor:
        average = self.output.average
        return observed_factor(
            average.among(projection), noise, noise.new_tensor(max(least, average.white))
        )

    def extend(self, Z: Tensor, noise: Tensor) -> Self:
        result = copy(self)
        vars(result).update(vars(self))  # With what has been computed.
        result.Z, result.noise = append(self.Z, self.noise, Z, noise)
        result.variance = result._left()
        return result

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        if not Z.numel():
            return Z.new_zeros(Z.shape[:-2])
        return self._removed(*append(self.Z, self.noise, Z, noise)) - (self._whole - self.variance)


class SurrogateIntegral(_Remaining):
    """The variance of the integral."""

    @cached_property
    def _integral(self) -> Projection:
        return self.output.average.project(self.output.averaging.whole())

    def _before(self) -> Tensor:
        return self.output.average.among(self._integral)[0, 0].clamp_min(0)

    def _removed(self, Z: Tensor, noise: Tensor) -> Tensor:
        values = self.output.average.project(Values(Z))
        cross = self.output.average.cross(self._integral, values, Z)
        white = torch.linalg.solve_triangular(self._factor(values, noise), cross.mT, upper=False)
        return white.square().sum((-2, -1))


class SurrogatePrediction(_Remaining):
    """The integral of the posterior variance. See `_prediction` for the formula."""

    @cached_property
    def _rule(self) -> "_ByProducts | _OnNodes":
        average, averaging = self.output.average, self.output.averaging
        image, terms = averaging.image, [part.member.form.terms[0] for part in average.parts]
        form = Form(terms, image.dim, torch.Size())
        what = "The surrogate's IMSPE has no exact rule here"
        is_listed_or_large = image._as_discrete() or are_crowded(form, average.sample.Z)
        if not is_listed_or_large and (split := splittable(form, image)):
            potentials = [
                averaging.factors(part.member).averaged.potential for part in average.parts
            ]
            rule = _ByProducts(average, ProductIntegrals(*split), potentials)
            if rule.rounding() <= MOST_ROUNDING:
                return rule
            what = "The exact IMSPE cancels in float64 for so certain a model"
        nodes = replace_by_nodes(image, averaging.size, None if averaging.num_samples else what)
        return _OnNodes(average, nodes.points.double(), nodes.weights.double())

    def _before(self) -> Tensor:
        return self._rule.variance

    def _removed(self, Z: Tensor, noise: Tensor) -> Tensor:
        values = self.output.average.project(Values(Z))
        return self._rule.removed(Z, values, self._factor(values, noise, self._rule.least))


class _OnNodes:
    least = 0.0

    def __init__(self, average: Average, nodes: Tensor, weights: Tensor) -> None:
        size = len(average.parts) * len(average.sample.Z) * len(nodes)
        remedy = "Lower num_samples, or use a measure with fewer points."
        check_size("The observations times the nodes and the GPs", size, MAX_NODE_ENTRIES, remedy)
        self.average, self.weights, self.nodes = average, weights, average.project(Values(nodes))
        self.variance = weights @ average.variances(self.nodes)

    def removed(self, Z: Tensor, values: Projection, factor: Tensor) -> Tensor:
        flat = Projection(
            values.functionals,
            values.mean,
            values.lost.flatten(0, -2),
            values.gained.flatten(0, -2),
        )
        cross = self.average.cross(self.nodes, flat, Z.flatten(0, -2)).T.unflatten(0, Z.shape[:-1])
        return (
            torch.linalg.solve_triangular(factor, cross, upper=False).square().sum(-2)
            @ self.weights
        )


class _ByProducts:
    """Each covariance is a `Combination` of kernels, and their products have exact integrals.

    With ``W_kl = integral of K_k(data, x) K_l(x, data)``, and member k's share s_k and matrix A_k::

        variance = sum_k s_k (integral of K_k(x, x) - trace(A_k^-1 W_kk)) + integral of |gained|^2
    """

    def __init__(
        self,
        average: Average,
        integrals: ProductIntegrals,
        potentials: Sequence[Callable[[Tensor], Tensor]],
    ) -> None:
        self.average = average
        self.integrals = integrals
        self.potentials = potentials
        Z = average.sample.Z
        self._products = integrals.by_terms(Z, Z)
        inverses = [torch.cholesky_inverse(part.member.system.factor) for part in average.parts]
        self._terms = average.total(
            [each * self._products[k, k] for k, each in enumerate(inverses)]
        )
        self._prior = average.total(integrals.diagonals(Z).unbind(-1))
        self._gained = average.gained()
        gain = self._inner(self._gained).trace()
        self.variance = self._prior - self._terms.sum() + gain + average.white
        self.least = LEAST_VARIANCE * float(self._prior)

    def rounding(self) -> float:
        """Estimate the rounding error of a share, as `PredictionByProducts` does."""
        squares = self._gained.coefficients.square()
        means = torch.einsum("rki,klij,rlj->", squares, self._products.square(), squares).sqrt()
        error = 4 * (self._terms.norm() + means) + 16 * self._prior**2 / max(
            self.average.noise, self.least
        )
        return float(MACHINE_EPSILON * error / self.variance.clamp_min(1e-300))

    def _inner(self, functions: Combination) -> Tensor:
        """Return the `... x r x r` integrals of products, for centres that begin with the data."""
        (constant, centres, a), data = functions, self.average.sample.Z
        old, new, Z = a[..., : len(data)], a[..., len(data) :], centres[..., len(data) :, :]
        potentials = torch.stack([potential(data) for potential in self.potentials])
        means, half = (old * potentials).sum((-2, -1)), 0.5 * _pair(old, self._products, old)
        if Z.shape[-2]:
            potentials = torch.stack([potential(Z) for potential in self.potentials], -2)
            means = means + (new * potentials.unsqueeze(-3)).sum((-2, -1))
            blocks = [self.integrals.by_terms(data, block) for block in Z.flatten(0, -2).split(128)]
            cross = (
                torch.cat(blocks, -1).unflatten(-1, Z.shape[:-1]).movedim((0, 1, 2), (-4, -3, -2))
            )
            half = (
                half + _pair(old, cross, new) + 0.5 * _pair(new, self.integrals.by_terms(Z, Z), new)
            )
        half = half + (means + constant / 2)[..., None] * constant.unsqueeze(-2)
        return half + half.mT

    def removed(self, Z: Tensor, values: Projection, factor: Tensor) -> Tensor:
        products = self._inner(self.average.covariances_with(Z, values))
        return torch.cholesky_solve(products, factor).diagonal(dim1=-2, dim2=-1).sum(-1)


def _pair(left: Tensor, products: Tensor, right: Tensor) -> Tensor:
    """Return ``sum_kl left_k' W_kl right_l``, for `... x t x t x n x k` integrals W."""
    matrix = products.transpose(-3, -2).flatten(-2).flatten(-3, -2)
    return left.flatten(-2) @ matrix @ right.flatten(-2).mT
