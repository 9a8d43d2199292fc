"""Dependent inputs with any marginal distributions."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from torch import Tensor

from ..._storage import check_version
from ..._tables.description import Description
from ..._utils.inputs import TensorLike, as_tensor
from .._base import Measure
from .._chart import Chart, inside
from .._convert import MeasureLike, as_measure
from .._gaussian import GaussianMeasure, by_name

COPULA_FORMAT = 1

_TOLERANCE = 1e-5  # Loose enough for a matrix that was rounded to float32 at some point.


class GaussianCopula(Measure):
    """Dependent inputs with given marginals: ``x_j = F_j^-1(Phi(z_j))``, for ``z ~ N(0, R)``.

    Integrals over its dependent columns are sampled, unless their marginals are all normal.

    Args:
        marginals: The distribution of each input: a list of one-dimensional distributions, a
            mapping from names to those or to ranges and levels, or any such independent inputs.
        correlation: The ``d x d`` matrix R, which is the correlation of z and not of x. For a rank
            correlation r of continuous inputs, use ``2 sin(pi r / 6)``. A table is read by name.

    Example:
        >>> from scipy import stats
        >>> from botorch_spacefill import GaussianCopula
        >>> marginals = {"load": stats.gumbel_r(10, 2), "span": (4, 6)}
        >>> measure = GaussianCopula(marginals, [[1, 0.9], [0.9, 1]])
        >>> round(stats.spearmanr(measure.sample(4096, seed=0)).statistic.item(), 2)
        0.89
    """

    correlation: Tensor

    def __init__(self, marginals: MeasureLike, correlation: TensorLike) -> None:
        super().__init__()
        self.marginals = marginals = as_measure(marginals)
        marginals._check_probability("GaussianCopula")
        description, d = marginals._description, marginals.dim
        # Its cells are numbers, even under the name of a column that has labels.
        numeric = Description.unnamed(d).with_names(description.given_names)
        matrix = as_tensor(by_name(correlation, "correlation", numeric), "correlation")
        if matrix.shape != (d, d):
            raise BotorchTensorDimensionError(
                f"correlation must be {d} x {d}, for {d} marginals, but is {tuple(matrix.shape)}."
            )
        self.dim, exact = d, matrix.detach().double()
        faults = exact.diagonal() - 1, exact - exact.T, torch.linalg.eigvalsh(exact).clamp_max(0)
        if max(fault.abs().max() for fault in faults) > _TOLERANCE:
            raise InputDataError(
                "correlation must be symmetric and positive semidefinite, with a unit diagonal."
            )
        if not marginals._simplify()._is_columnwise():
            raise InputDataError(
                "marginals must be independent inputs, each with a quantile function: a range, "
                "levels or a one-dimensional distribution, but no constraint, mixture or table."
            )
        if tied := [j for j in description.categorical if exact[j].count_nonzero() > 1]:
            raise InputDataError(
                f"Column {description.title(tied[0])} has categories, which have no order and so "
                "no correlation. Make its correlations zero, or give it ordered levels."
            )
        self.register_buffer("correlation", matrix.to(marginals.device, copy=True))

    @property
    def dtype(self) -> torch.dtype:
        return self.marginals.dtype

    def _describe(self) -> Description:
        return self.marginals._description

    def _untied(self) -> Measure:
        return self.marginals._simplify()

    def _scores(self) -> GaussianMeasure:
        correlation = self.correlation.double()
        return GaussianMeasure(torch.zeros_like(correlation[0]), correlation)

    def _from_scores(self, scores: Tensor) -> Tensor:
        return self._untied()._quantile(inside(torch.special.ndtr(scores)))

    def _as_normal_scores(self) -> tuple[Measure, Callable[[Tensor], Tensor]] | None:
        # A level does not tell which score it came from.
        is_continuous = self._untied()._freedom() == self.dim
        return (self._scores(), self._from_scores) if is_continuous else None

    def _quantile(self, u: Tensor) -> Tensor:
        return self._from_scores(self._scores()._quantile(u))

    def _cube_chart(self) -> Chart | None:
        outer, inner = self._untied()._cube_chart(), self._scores()._cube_chart()
        if outer is None or inner is None or outer.dim < self.dim:
            return None
        return Chart(
            inner.dim,
            lambda u: self._from_scores(inner.from_cube(u)),
            lambda X: inner.to_cube(torch.special.ndtri(inside(outer.to_cube(X)))),
            lambda lengthscales: inner.scales(outer.scales(lengthscales)),
        )

    def _box(self) -> Tensor:
        return self.marginals._box()

    def _freedom(self) -> int:
        return min(self._untied()._freedom(), self._scores()._freedom())

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        return self.marginals._recognise(X, given)

    def _contains(self, X: Tensor, given: float) -> Tensor:
        return self.marginals._contains(X, given)

    def _blocks(self) -> list[list[int]]:
        return self._scores()._blocks()

    def _simplify(self) -> Measure:
        if len(self._blocks()) == self.dim:
            return self._untied()
        if any(line._simplify()._as_gaussian() is None for line in self._untied()._lines() or ()):
            return self
        mean, covariance = self._untied()._moments()
        deviations = covariance.diagonal().sqrt()
        covariance = self.correlation.double() * deviations * deviations[:, None]
        return GaussianMeasure(mean, covariance).to(self.dtype)

    def _select(self, columns: list[int]) -> Measure:
        part = self._untied()._marginal(columns)
        return GaussianCopula(part, self.correlation[columns][:, columns])._simplify()

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        signs = torch.where(scale < 0, -1, 1).to(self.correlation)
        correlation = self.correlation * signs * signs[:, None]
        return GaussianCopula(self._untied()._affine(scale, shift), correlation)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_version": COPULA_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("a GaussianCopula", state["_version"], COPULA_FORMAT)
        super().__setstate__({name: value for name, value in state.items() if name != "_version"})
