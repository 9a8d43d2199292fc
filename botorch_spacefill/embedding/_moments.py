"""Potentials and energies weighted by known functions r, for several integrals.

See appendix B of the paper, Bayesian quadrature: several integrals.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import TypeAlias

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import as_tensor, check_size
from ..measures import DiscreteMeasure, Measure
from ..measures._convert import MeasureLike, as_measure
from ._embedding import DEFAULT_SAMPLES, Embedding
from ._expand import expand
from ._formulas.atoms import Atom
from ._formulas.form import Form
from ._integrators.grids import replace_by_nodes, split_rule, splittable

Functions: TypeAlias = str | Callable[[Tensor], Tensor]

MAX_FUNCTIONS = 256
_ROWS, _NODES = 256, 4096
_NAMES = ["constant", "linear"]


class Basis:
    """Known functions r = transform @ basis. Linear ones are standardised, to keep their digits."""

    def __init__(self, functions: Functions | None, measure: Measure, name: str) -> None:
        self.functions, self.name, self.measure = functions, name, measure
        if functions == "linear":
            check_size("The number of linear functions", measure.dim + 1, MAX_FUNCTIONS)
            measure._check_probability(f'{name}="linear"')
            (mean, covariance), (lower, upper) = measure._moments(), measure._box().detach()
            if not covariance.isfinite().all():
                raise InputDataError(f'{name}="linear" needs a measure of finite variance.')
            varying, deviations = upper > lower, covariance.detach().diagonal().sqrt()
            self.centre = torch.where(varying, mean.detach(), lower)
            self.scale = torch.where(varying & (deviations > 0), deviations, 1.0)
            mean = (mean - self.centre) * varying / self.scale
            covariance = covariance * (varying / self.scale) * (varying / self.scale)[:, None]
            first = torch.nn.functional.pad(mean, (1, 0), value=1.0)
            self.moments = first[:, None] * first + torch.nn.functional.pad(
                covariance, (1, 0, 1, 0)
            )
            self.transform = torch.nn.functional.pad(self.scale, (1, 0), value=1.0).diag()
            self.transform[1:, 0] = self.centre
        else:
            count = self(measure.discretize(1).points[:1]).shape[-1] if callable(functions) else 1
            self.transform = torch.eye(count, dtype=torch.float64, device=measure.device)
            self.moments = self.transform * measure._mass()
        self.size = 0 if functions is None else len(self.transform)

    def __call__(self, X: Tensor) -> Tensor:
        X = X.double()
        if self.functions == "linear":
            return torch.nn.functional.pad((X - self.centre) / self.scale, (1, 0), value=1.0)
        if not callable(self.functions):
            return X.new_ones(*X.shape[:-1], int(self.functions is not None))
        rows = X.reshape(-1, X.shape[-1])
        values = as_tensor(self.functions(rows.clone()), f"The result of {self.name}").to(X)
        if values.ndim != 2 or len(values) != len(rows) or values.shape[1] == 0:
            raise BotorchTensorDimensionError(
                f"{self.name} must map n x d points to n x k values, but for n = {len(rows)} it "
                f"gave shape {tuple(values.shape)}."
            )
        check_size(f"The number of columns of {self.name}", values.shape[1], MAX_FUNCTIONS)
        return values.reshape(*X.shape[:-1], values.shape[1])


class MomentEmbedding:
    """An embedding of the k measures ``r_j(x) dmu(x)``, in the coordinates of `basis`.

    The constant is as in `Embedding`. Linear functions are exact for tensor-product kernels under
    independent uniform, normal or discrete columns. Otherwise, and whenever the functions or the
    trend are a callable, one set of nodes replaces the measure in every integral.

    Attributes:
        approximate: Whether nodes stand for the measure.
    """

    def __init__(
        self,
        kernel: Kernel | Form,
        measure: MeasureLike,
        functions: Functions,
        *,
        trend: Functions | None = None,
        warn: bool = True,
    ) -> None:
        for name, value in (("functions", functions), ("trend", trend)):
            known = value in _NAMES if isinstance(value, str) else callable(value)
            if not known and (name, value is None) != ("trend", True):
                raise ValueError(f"{name} must be one of {_NAMES} or a callable, but is {value!r}.")
        given = measure = as_measure(measure)._simplify()
        self.form = kernel if isinstance(kernel, Form) else expand(kernel, measure.dim)
        self.form.check(measure)
        self._plain, self._split = None, None
        custom = callable(functions) or callable(trend)
        if functions == "linear" and not custom and measure._as_discrete() is None:
            self._split = splittable(self.form, measure)
        if functions == "constant" and not custom:
            self._plain = Embedding(self.form, measure, warn=warn)
            measure = self._plain.measure
        elif self._split is None:
            what = f"No exact rule integrates {self.form.name} against these functions"
            measure = replace_by_nodes(measure, DEFAULT_SAMPLES, what if warn else None)
        self.measure = measure
        self.approximate = measure is not given and given._enumerate(DEFAULT_SAMPLES) is None
        self.basis = Basis(functions, measure, "functions")
        self.trend = Basis(trend, measure, "trend")
        self.transform = self.basis.transform

    def on(self, nodes: DiscreteMeasure) -> "MomentEmbedding":
        """Return the embedding of other nodes, in the same coordinates."""
        other = copy(self)
        for name in ("_weighted", "second_moments", "trend_moments", "_energy"):
            vars(other).pop(name, None)
        other.measure, other._plain, other._split = nodes, None, None
        return other

    def _mean_products(self, left: Basis) -> Tensor:
        if self._plain is None and self._split is None:
            return left(self.measure.points).T @ self._weighted
        widest = max(left, self.basis, key=lambda basis: basis.size)
        return widest.moments[: left.size, : self.basis.size]

    @cached_property
    def _weighted(self) -> Tensor:
        return self.measure.weights[:, None] * self.basis(self.measure.points)

    @cached_property
    def second_moments(self) -> Tensor:
        """M_r, the `k x k` mean of r r'. It is singular if a column has zero width."""
        return self._mean_products(self.basis)

    @cached_property
    def trend_moments(self) -> Tensor:
        """The `p x k` mean of h r', for the trend h."""
        return self._mean_products(self.trend)

    def potential(self, X: Tensor) -> Tensor:
        """Return u(x), the mean of r(y) K(x, y), as `batch x n x k`."""
        if self._plain is not None:
            return self._plain.potential(X)[..., None]
        return torch.cat([self._potential(block) for block in X.double().split(_ROWS, -2)], -2)

    def _potential(self, X: Tensor) -> Tensor:
        if self._split is None and self.basis.size == 1:  # This keeps no large graph.
            return self.form.apply(X, self.measure.points, self._weighted[:, 0])[..., None]
        if self._split is None:
            pairs = zip(
                self.measure.points.split(_NODES), self._weighted.split(_NODES), strict=True
            )
            return reduce(add, (self.form.gram(X, nodes) @ weights for nodes, weights in pairs))
        total = X.new_zeros(())
        for term, kernels in self._split[0]:
            product = X.new_ones(())
            for j, kernel in enumerate(kernels):
                product = product * self._line_potential(kernel, j, X[..., j])[..., self._power(j)]
            total = total + term.scale(product, 2)
        return total

    def _power(self, j: int) -> list[int]:
        """Return the power of column j in each function."""
        return [int(i == j + 1) for i in range(self.basis.size)]

    def _powers(self, j: int, nodes: Tensor, weights: Tensor) -> Tensor:
        standard = (nodes - self.basis.centre[j]) / self.basis.scale[j]
        return torch.stack([weights, weights * standard], -1)

    def _line_potential(self, kernel: Form, j: int, x: Tensor) -> Tensor:
        """Return the means of k(x, y) and of z(y) k(x, y) over column j, as `batch x n x 2`."""
        assert self._split is not None
        batch = torch.broadcast_shapes(x.shape[:-1], kernel.batch_shape)
        if x.numel() == 0:
            return x.new_zeros(*batch, x.shape[-1], 2)
        # Each point has nodes of its own, so the points become a leading batch dimension.
        x = x.expand(*batch, -1).movedim(-1, 0)[..., None]
        nodes, weights = split_rule(self._split[1][j], x, [kernel])
        values = kernel.gram(x[..., None], nodes[..., None])
        return (values @ self._powers(j, nodes, weights))[..., 0, :].movedim(0, -2)

    def energy(self) -> Tensor:
        """Return U, the mean of r(x) K(x, y) r(y)', as `batch x k x k`."""
        return self._energy

    @cached_property
    def _energy(self) -> Tensor:
        if self._plain is not None:
            return self._plain.energy()[..., None, None]
        self.form.require_bounded("An energy weighted by functions")
        if self._split is None:
            total = self._weighted.T @ self.potential(self.measure.points)
            return (total + total.mT) / 2
        total = self.transform.new_zeros(())
        for term, kernels in self._split[0]:
            product = self.transform.new_ones(())
            for j, (kernel, line) in enumerate(zip(kernels, self._split[1], strict=True)):
                nodes, weights = split_rule(line, line._box()[:, 0], [kernel])
                parts = [self._line_potential(kernel, j, block) for block in nodes.split(_ROWS)]
                table = self._powers(j, nodes, weights).T @ torch.cat(parts, -2)
                product = product * table[..., self._power(j), :][..., self._power(j)]
            total = total + term.scale(product, 2)
        return (total + total.mT) / 2

    def _shift(self, X: Tensor) -> Tensor:
        """Return s(x), with which the reduced kernel is K(x, y) - s(x)' r(y) - r(x)' s(y)."""
        sizes = self.second_moments.detach().diagonal()
        units = torch.where(sizes > 0, sizes, 1.0).rsqrt()
        units = units * units[:, None]
        inverse = torch.linalg.pinv(self.second_moments * units, rtol=1e-12, hermitian=True) * units
        return (self.potential(X) - self.basis(X) @ inverse @ self.energy() / 2) @ inverse

    def reduced(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the kernel of the process less its projection on the functions."""
        left = self._shift(X)
        right = left if Y is X else self._shift(Y)
        return self.form.gram(X, Y) - (left @ self.basis(Y).mT + self.basis(X) @ right.mT)

    def reduced_paired(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the reduced kernel at each pair of matching rows."""
        left = self._shift(X)
        right = left if Y is X else self._shift(Y)
        return self.form.paired(X, Y) - (left * self.basis(Y) + self.basis(X) * right).sum(-1)


@dataclass(frozen=True, eq=False)
class Detrended(Atom):
    """The kernel reduced by several functions, as an atom."""

    moments: MomentEmbedding

    @property
    def batch_shape(self) -> torch.Size:
        return self.moments.form.batch_shape

    def lengthscales(self) -> Tensor | None:
        return self.moments.form.lengthscales()

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        points = self.pick(X)
        return self.moments.reduced(points, points if Y is X else self.pick(Y))

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        points = self.pick(X)
        return self.moments.reduced_paired(points, points if Y is X else self.pick(Y))
