"""The normal distribution."""

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from .._tables.description import Description
from .._tables.header import find_columns
from .._tables.reading import read_points
from .._tables.sheet import header_of
from .._utils.gradients import refuse_gradient
from .._utils.inputs import MAX_DIMENSION, TensorLike, as_tensor, check_size
from ._base import DiscreteMeasure, Measure
from ._chart import Chart, inside
from ._facts import NormalForm

_LEAST_PIVOT = 1e-12  # As a share of the variance. Below it a gradient keeps under four digits.


class GaussianMeasure(Measure):
    """The normal distribution ``N(mean, covariance)``.

    Args:
        mean: The ``d`` means. A Series or a dict gives the columns their names.
        covariance: ``d`` variances (not standard deviations), or a positive semidefinite
            ``d x d`` matrix. A column of zero variance is held fixed. If the matrix needs a
            gradient, its zeros count as correlations too, so give independent columns variances.

    Example:
        >>> from botorch_spacefill import GaussianMeasure
        >>> GaussianMeasure([0, 5], [1, 4]).sample(4096, seed=0).std(0).round(decimals=2)
        tensor([1., 2.], dtype=torch.float64)
    """

    mean: Tensor
    covariance: Tensor

    def __init__(self, mean: TensorLike, covariance: TensorLike) -> None:
        super().__init__()
        if (names := header_of(mean) or header_of(covariance)) is not None:
            self._description = Description.unnamed(len(names)).with_names(names)
            mean = by_name(mean, "mean", self._description)
            covariance = by_name(covariance, "covariance", self._description)
        mean = torch.atleast_1d(as_tensor(mean, "mean"))
        covariance = torch.atleast_1d(as_tensor(covariance, "covariance")).to(mean.device)
        d = self.dim = mean.shape[-1]
        if mean.ndim != 1 or d == 0 or covariance.shape not in ((d,), (d, d)):
            raise BotorchTensorDimensionError(
                "mean must have shape d and covariance shape d or d x d, but they have shapes "
                f"{tuple(mean.shape)} and {tuple(covariance.shape)}."
            )
        check_size("The dimension of mean", d, MAX_DIMENSION)
        self.register_buffer("mean", mean.clone())
        self.register_buffer("covariance", covariance.clone())
        if (self._variances() < 0).any():
            raise InputDataError("covariance holds a negative variance. Variances must be >= 0.")
        if covariance.ndim == 2:
            correlation = self._correlation().detach()
            # Loose enough for a matrix that was rounded to float32 at some point.
            asymmetry = (correlation - correlation.T).abs().max()
            if asymmetry > 1e-5 or torch.linalg.eigvalsh(correlation)[0] < -1e-5:
                raise InputDataError("covariance must be symmetric and positive semidefinite.")

    def _variances(self) -> Tensor:
        covariance = self.covariance.double()
        return covariance if covariance.ndim == 1 else covariance.diagonal()

    def _deviations(self) -> Tensor:
        varying = self._variances() > 0  # The root of zero would give a gradient of NaN.
        return torch.where(varying, self._variances(), 1.0).sqrt() * varying

    def _correlation(self) -> Tensor:
        deviations = torch.where(self._variances() > 0, self._variances(), 1.0).sqrt()
        return self._moments()[1] / deviations / deviations[:, None]

    def _root(self) -> Tensor:
        """Return a matrix R with R R' = covariance, which may be singular."""
        if self.covariance.ndim == 1:
            return self._deviations().diag()
        root, failed = torch.linalg.cholesky_ex(self._moments()[1])
        # Rounding may let a singular matrix through, and its gradient would then be noise.
        if not failed and (root.diagonal() ** 2 > _LEAST_PIVOT * self._variances()).all():
            return root
        if failed:
            values, vectors = torch.linalg.eigh(self._correlation())
            root = self._deviations()[:, None] * vectors * (values * (values > 1e-14)).sqrt()
        message = "A singular covariance matrix has no gradient. Detach it, or make it definite."
        return refuse_gradient(root.detach(), [self.covariance], message)

    def _quantile(self, u: Tensor) -> Tensor:
        normal = torch.special.ndtri(u)
        if self.covariance.ndim == 1 or self.dim == 1:
            return self.mean + normal * self._deviations()
        return self.mean + normal @ self._root().T

    def _cube_chart(self) -> Chart | None:
        if self._is_columnwise():
            return super()._cube_chart()
        mean, root = self.mean.double(), self._root()
        root = root[:, root.any(0)]
        deviations = root.norm(dim=1)
        deviations = torch.where(deviations > 0, deviations, 1.0)
        inverse = torch.linalg.pinv(root / deviations[:, None]) / deviations
        return Chart(
            root.shape[1],
            lambda u: mean + torch.special.ndtri(inside(u)) @ root.T,
            lambda X: torch.special.ndtr((X - mean) @ inverse.T),
            lambda lengthscales: 1 / (root / lengthscales[:, None]).norm(dim=0),
        )

    def _as_gaussian(self) -> NormalForm:
        return self

    def _is_parametric(self) -> bool:
        return True

    def _boxes_around(self, X: Tensor) -> Tensor | None:
        fills_its_box = self._freedom() == (self._variances() > 0).sum()
        return super()._boxes_around(X) if fills_its_box else None

    def _box(self) -> Tensor:
        return torch.where(self._variances() > 0, super()._box(), self.mean)

    def _moments(self) -> tuple[Tensor, Tensor]:
        covariance = self.covariance.double()
        if covariance.ndim == 1:
            return self.mean.double(), covariance.diag()
        return self.mean.double(), (covariance + covariance.T) / 2

    def _freedom(self) -> int:
        if self.covariance.ndim == 1:
            return int((self.covariance > 0).sum())
        return int(torch.linalg.matrix_rank(self._correlation(), hermitian=True))

    def _simplify(self) -> Measure:
        return self if self.covariance.any() else DiscreteMeasure(self.mean[None])

    def _blocks(self) -> list[list[int]]:
        if self.covariance.ndim == 1:
            return [[column] for column in range(self.dim)]
        linked = self.covariance != 0
        if self.covariance.requires_grad and torch.is_grad_enabled():
            # A covariance of zero has a gradient too, which independent blocks would lose.
            linked = linked.diagonal() & linked.diagonal()[:, None]
        count, labels = connected_components(linked.cpu().numpy())
        return [(labels == label).nonzero()[0].tolist() for label in range(count)]

    def _select(self, columns: list[int]) -> Measure:
        rows = self.covariance[columns]
        return GaussianMeasure(self.mean[columns], rows if rows.ndim == 1 else rows[:, columns])

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        scale = scale.double()
        squares = scale**2 if self.covariance.ndim == 1 else scale * scale[:, None]
        return GaussianMeasure(self.mean * scale + shift, self.covariance * squares)


def by_name(value: TensorLike, name: str, description: Description) -> TensorLike:
    """Put a labelled row, or both sides of a labelled matrix, in the order of the columns."""
    if header_of(value) is None:
        return value
    values = read_points(value, name, description)
    if len(values) == 1 and getattr(value, "ndim", 1) == 1:
        return values[0]
    index, header = getattr(value, "index", None), header_of(value) or ()
    labels = tuple(index) if np.iterable(index) else ()
    if labels == tuple(range(len(labels))) and {*labels} != {*header}:
        labels = header  # Rows without names of their own are in the order of the header.
    if (rows := find_columns(labels, description, name)) is None or len(rows) != len(values):
        return values
    return values[np.argsort(np.argsort(rows))]  # Other columns and empty rows have been dropped.
