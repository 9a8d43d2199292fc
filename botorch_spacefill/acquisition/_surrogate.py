"""What new observations take from the variances of a surrogate."""

from copy import copy
from functools import cache, cached_property, reduce
from operator import mul
from typing import Any, Self, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._utils.inputs import check_size
from .._utils.rows import join_rows
from ..embedding._formulas.form import Form
from ..embedding._integrators.grids import replace_by_nodes, splittable
from ..embedding._integrators.products import ProductIntegrals, are_crowded
from ..measures import Measure
from ..models import Surrogate
from ..models._average import Average, Combination, Projection, Values
from ..models._fitting.members import Member
from ..quadrature._model.latent import append, observed_factor
from ..quadrature._surrogate import Averaging
from ._factors import KernelFactors
from ._overlaps import Overlaps
from ._prediction import LEAST_VARIANCE, MACHINE_EPSILON, MAX_NODE_ENTRIES, MOST_ROUNDING

_MOST_KEPT = 2**27  # Kernel values for the exact IMSPE, which take 1 GB.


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
        Z = average.sample.Z
        is_listed_or_large = image._as_discrete() or are_crowded(form, Z)
        split = None if is_listed_or_large else splittable(form, image)
        overlaps = split and Overlaps(ProductIntegrals(*split), KernelFactors(terms), Z)
        if overlaps and overlaps.entries <= _MOST_KEPT:
            rule = _ByProducts(average, overlaps)
            if rule.rounding() <= MOST_ROUNDING:
                return rule
            what = "The exact IMSPE cancels in float64 for so certain a model"
        nodes = replace_by_nodes(image, averaging.size, None if averaging.num_samples else what)
        return _OnNodes(average, nodes.points.double(), nodes.weights.double())

    def _before(self) -> Tensor:
        return self._rule.variance

    def _left(self) -> Tensor:
        if self.Z.ndim == 2 and len(self.Z):
            self._rule = self._rule.knowing(self.Z)
        return super()._left()

    def _removed(self, Z: Tensor, noise: Tensor) -> Tensor:
        values = self.output.average.project(self._rule.values(Z))
        return self._rule.removed(Z, values, self._factor(values, noise, self._rule.least))


class _OnNodes:
    least, values = 0.0, Values

    def __init__(self, average: Average, nodes: Tensor, weights: Tensor) -> None:
        size = len(average.parts) * len(average.sample.Z) * len(nodes)
        remedy = "Lower num_samples, or use a measure with fewer points."
        check_size("The observations times the nodes and the GPs", size, MAX_NODE_ENTRIES, remedy)
        self.average, self.weights, self.nodes = average, weights, average.project(_Nodes(nodes))
        self.variance = weights @ average.variances(self.nodes)
        self._known = nodes.new_empty(0, len(nodes))

    def knowing(self, Z: Tensor) -> "_OnNodes":
        """Return the same for sets that all begin with Z, whose covariances are then found once."""
        result = copy(self)
        result._known = self._with_nodes(Z, self.average.project(Values(Z)))
        return result

    def _with_nodes(self, Z: Tensor, values: Projection, first: int = 0) -> Tensor:
        """Return the `... x k x m` covariances with the nodes of each set's points from `first`."""
        lost, gained, rows = (
            each[..., first:, :].flatten(0, -2) for each in (values.lost, values.gained, Z)
        )
        cross = self.average.cross(self.nodes, values._replace(lost=lost, gained=gained), rows)
        return cross.T.unflatten(0, (*Z.shape[:-2], Z.shape[-2] - first))

    def removed(self, Z: Tensor, values: Projection, factor: Tensor) -> Tensor:
        cross = join_rows(self._known, self._with_nodes(Z, values, len(self._known)), -2)
        white = torch.linalg.solve_triangular(factor, cross, upper=False)
        return white.square().sum(-2) @ self.weights


class _Nodes(Values):
    """Values at many fixed points, where each kernel does its own share of the work only once."""

    def __init__(self, Z: Tensor) -> None:
        super().__init__(Z)
        self._against = cache(lambda member: [a.against(Z) for a in member.form.terms[0].atoms])

    def with_points(self, member: Member, Z: Tensor) -> Tensor:
        if Z is member.Z or not len(Z):
            return super().with_points(member, Z)
        return reduce(mul, (evaluate(Z)[0] for evaluate in self._against(member))).T


class _ByProducts:
    """Each covariance is a `Combination` of kernels, and their products have exact integrals.

    With ``W_kl = integral of K_k(data, x) K_l(x, data)``, and member k's share s_k and matrix A_k::

        variance = sum_k s_k (integral of K_k(x, x) - trace(A_k^-1 W_kk)) + integral of |gained|^2
    """

    def __init__(self, average: Average, overlaps: Overlaps) -> None:
        self.average, self.overlaps = average, overlaps
        Z, t = average.sample.Z, len(average.parts)
        products = overlaps.known[:-1, :-1].view(t, len(Z), t, len(Z))
        inverses = [torch.cholesky_inverse(part.member.system.factor) for part in average.parts]
        self._terms = average.total([each * products[k, :, k] for k, each in enumerate(inverses)])
        self._prior = average.total(overlaps.integrals.diagonals(Z).unbind(-1))
        self._gained = average.gained()
        gain = self._inner(self._gained)[1].trace()
        self.variance = self._prior - self._terms.sum() + gain + average.white
        self.least = LEAST_VARIANCE * float(self._prior)

    def rounding(self) -> float:
        """Estimate the rounding error of a share, as `PredictionByProducts` does."""
        squares = self._gained.coefficients.flatten(-2).square()
        means = (squares @ self.overlaps.known[:-1, :-1].square() * squares).sum().sqrt()
        error = 4 * (self._terms.norm() + means) + 16 * self._prior**2 / max(
            self.average.noise, self.least
        )
        return float(MACHINE_EPSILON * error / self.variance.clamp_min(1e-300))

    def knowing(self, Z: Tensor) -> "_ByProducts":
        """Return the same for sets that all begin with Z, whose integrals are then found once."""
        centres, result = torch.cat([self.average.sample.Z, Z.detach()]), copy(self)
        overlaps = Overlaps(self.overlaps.integrals, self.overlaps.factors, centres)
        if overlaps.entries <= _MOST_KEPT:
            result.overlaps = overlaps
        return result

    def values(self, Z: Tensor) -> Values:
        return _Evaluated(Z, self.average, self.overlaps)

    def _inner(self, functions: Combination) -> tuple[Tensor, Tensor]:
        """Return r functions' coefficients of the known ones, and those parts' integrals."""
        known = functions.coefficients[..., : len(self.overlaps.centres)]
        rows = torch.cat([known.flatten(-2), functions.constant[..., None]], -1)
        return rows, rows @ self.overlaps.known @ rows.mT

    def removed(self, Z: Tensor, values: Projection, factor: Tensor) -> Tensor:
        """The covariance with a new point z is a sum of known functions and of ``S(z, x)``."""
        rows, products = self._inner(self.average.covariances_with(Z, values))
        new = cast(_Evaluated, values.functionals).new
        first = Z.shape[-2] - new.among.shape[-1]
        half = pad(rows @ new.cross, (first, 0))
        products = products + half + half.mT + pad(new.among, (first, 0, first, 0))
        return torch.cholesky_solve(products, factor).diagonal(dim1=-2, dim2=-1).sum(-1)


class _Evaluated(Values):
    """Values at the known centres that are no data, and then at new points.

    One pass gives the kernels there and their integrals, which halves the time of a search.
    """

    def __init__(self, Z: Tensor, average: Average, overlaps: Overlaps) -> None:
        super().__init__(Z)
        n = len(average.sample.Z)
        known = overlaps.grams[:, n:]
        self.new = new = overlaps.at(Z[..., known.shape[1] :, :], Z.new_tensor(average.shares))
        with_data, with_known = join_rows(known, new.with_centres, -2).tensor_split([n], -1)
        with_new = torch.cat([new.with_centres[..., n:].mT, new.with_set], -2)
        among, members = torch.cat([with_known, with_new], -1), [p.member for p in average.parts]
        self._with_data = dict(zip(members, with_data.unbind(-3), strict=True))
        self._among = dict(zip(members, among.unbind(-3), strict=True))

    def with_points(self, member: Member, Z: Tensor) -> Tensor:
        return self._with_data[member] if Z is member.Z else super().with_points(member, Z)

    def among(self, member: Member) -> Tensor:
        return self._among[member]

    def diagonal(self, member: Member) -> Tensor:
        return self._among[member].diagonal(dim1=-2, dim2=-1)
