"""Averages of a model that we cannot read, through its own `posterior` on nodes."""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.gpytorch import MultiTaskGPyTorchModel
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from .._utils.inputs import check_size
from .._utils.numerics.hermite import hermite_coefficients, hermite_rule, mehler_terms
from .._utils.random import seeded
from ..embedding._integrators.grids import replace_by_nodes
from ..measures import DiscreteMeasure, Measure
from ..measures._replicates import replicated_average
from ..models._predicting.deferred import DeferredMixturePosterior, DeferredPosterior
from ..models._predicting.posterior import SurrogatePosterior
from ..models._predicting.warped import WarpedPosterior
from ._model.copying import snapshot
from ._model.variants import with_column

MAX_OWN_NODES = 2**14  # The time is quadratic in them.

_BLOCK_ENTRIES = 2**22  # Of the covariance matrix of two blocks of nodes.
_LEAST_BLOCK, _LARGEST_BLOCK = 64, 512
_MOST_UNDEFINED = 1e-6  # The probability of values at which an outcome transform may have none.
_DRAWS, _DRAWN_NODES = 1024, 512
_NORMAL = (
    GPyTorchPosterior,
    GaussianMixturePosterior,
    DeferredPosterior,
    DeferredMixturePosterior,
    SurrogatePosterior,
    WarpedPosterior,  # Only its two moments are used.
)


def normal_moments(posterior: Any) -> tuple[Tensor, Tensor] | None:
    """Return the `... x m x n` mean and `... x m x n x m x n` covariance of a normal posterior.

    Some subclasses hold only the variances, so they do not count.
    """
    if type(posterior) not in _NORMAL:
        return None
    mean, distribution = posterior.mean.mT, posterior.distribution
    (*batch, m, n), covariance = mean.shape, distribution.lazy_covariance_matrix.to_dense()
    covariance = covariance.expand(*batch, -1, -1)
    if isinstance(distribution, MultitaskMultivariateNormal) and distribution._interleaved:
        return mean, covariance.reshape(*batch, n, m, n, m).transpose(-4, -3).transpose(-2, -1)
    return mean, covariance.reshape(*batch, m, n, m, n)


def output_moments(posterior: Any) -> tuple[Tensor, Tensor]:
    """The same in float64, with only the `... x m x n x n` covariances within each output."""
    moments = normal_moments(posterior)
    assert moments is not None
    return moments[0].double(), moments[1].diagonal(dim1=-4, dim2=-2).movedim(-1, -3).double()


class OwnPosterior:
    """A copy of a BoTorch model that is only ever asked for its `posterior`.

    Args:
        task: A task that every point has. The points then have no column for it.
    """

    task: int | None = None

    def __init__(self, model: Any, task: int | None = None) -> None:
        self.task = task
        self.name, self.is_ensemble = type(model).__name__, getattr(model, "_is_ensemble", False)
        tensors = (*model.parameters(), *model.buffers())
        self.dtype = next((t.dtype for t in tensors if t.is_floating_point()), None)
        # Other models may close over tensors of their own dtype, which a copy cannot reach.
        self._promoted = isinstance(model, ExactGP | ApproximateGPyTorchModel)
        with torch.no_grad():
            self.model = snapshot(model, self._promoted)

    @property
    def batch_shape(self) -> torch.Size:
        try:
            return torch.Size(self.model.batch_shape)
        except (AttributeError, NotImplementedError, TypeError):  # It may be None.
            return torch.Size()

    def __call__(self, X: Tensor) -> Any:
        X = X.double() if self._promoted else X.to(self.dtype or X.dtype)
        if self.task is not None:
            X = with_column(X, self.model._task_feature, self.task)
        try:
            return self.model.posterior(X)
        except Exception as error:
            raise UnsupportedError(
                f"The posterior of {self.name} fails at points with {X.shape[-1]} columns "
                f"({error!r}). Check that the measure fits the model's inputs."
            ) from error

    def check_rows(self, found: int, given: int) -> None:
        if found != given:
            steps = getattr(self.model, "input_transform", self.model).modules()
            names = ", ".join(type(step).__name__ for step in steps)
            raise UnsupportedError(
                f"{self.name} is not supported, because its input transform ({names}) maps one "
                "point to many. Remove that transform, and put its distribution in the measure."
            )


class NodeValues:
    """A model's values at `n x d` nodes, as `batch x m x n` float64 tensors.

    Its posterior is of one of four kinds: normal; a function of normal values, point by point;
    a list of functions, as a deterministic model's is; or something that can only be sampled.
    """

    def __init__(self, model: Any, points: Tensor, task: int | None) -> None:
        self.own, self._dtype = OwnPosterior(model, task), points.dtype
        point = points[:1]
        with seeded(0, points.device):
            two, three = (self.own(point.expand(n, -1)) for n in (2, 3))
            draw = two.rsample(torch.Size([2]))
            wider = three.rsample(torch.Size([2]))
        # Outputs may take up several dimensions. The one that has changed is the nodes'.
        changed = (i for i in range(1, draw.ndim) if draw.shape[i] != wider.shape[i])
        self._axis = next(changed, draw.ndim - 2) - draw.ndim
        self.own.check_rows(draw.shape[self._axis], 2)
        self.shape = self.lay_out(draw[0]).shape[:-1]
        *batch, m = self.shape
        block = math.isqrt(_BLOCK_ENTRIES // math.prod(batch)) // (2 * m)
        self.block = min(max(block, _LEAST_BLOCK), _LARGEST_BLOCK)
        base, self.is_transformed = untransformed(two)[0], isinstance(two, TransformedPosterior)
        self.is_normal = normal_moments(base) is not None and _is_pointwise(two)
        self.is_listed = type(two) is EnsemblePosterior
        try:  # A mean of another shape than the draws has an order that we do not know.
            self.has_mean = two.mean.shape == draw.shape[1:]
        except (NotImplementedError, AttributeError):
            self.has_mean = False

    def lay_out(self, values: Tensor) -> Tensor:
        return values.flatten(self._axis + 1).mT.double()

    def posterior(self, X: Tensor) -> Any:
        return self.own(X.to(self._dtype))

    def means(self, X: Tensor) -> Tensor:
        with seeded(0, X.device):
            means = torch.cat([self._means(block) for block in X.split(self.block)], -1)
        return self.finite(means)

    def average(self, nodes: DiscreteMeasure) -> Tensor:
        return self.means(nodes.points) @ nodes.weights

    def _means(self, X: Tensor) -> Tensor:
        posterior = self.posterior(X)
        if self.is_normal and self.is_transformed:
            return self._expansion(posterior)[0]
        if self.has_mean:
            return self.lay_out(posterior.mean)
        return self.lay_out(posterior.rsample(torch.Size([_DRAWS])).mean(0))

    def _expansion(self, posterior: Any) -> Tensor:
        """Return the Hermite coefficients of each value."""
        base, transform = untransformed(posterior)
        z, weights = hermite_rule(base.mean)
        values = transform(base.mean + z * base.variance.sqrt()).mT.double()
        if (weights * ~values.isfinite()).sum(0).max() > _MOST_UNDEFINED:
            self.finite(values)
        return hermite_coefficients(values)

    def _covariance(self, X: Tensor, weights: Tensor, first: slice, second: slice) -> Tensor:
        """Return the `batch x m` covariance of the weighted sums over two ranges of these nodes."""
        posterior = self.posterior(X)
        _, covariance = output_moments(untransformed(posterior)[0])
        if not self.is_transformed:
            return covariance[..., first, second] @ weights[second] @ weights[first]
        deviations = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(1e-300).sqrt()
        correlation = covariance[..., first, second] / deviations[..., first, None]
        correlation = (correlation / deviations[..., None, second]).clamp(-1, 1)
        terms = self._expansion(posterior) * weights
        series = mehler_terms(terms[..., first], correlation, terms[..., second])
        return sum((term.sum((-2, -1)) for term in series), start=weights.new_zeros(()))

    def variance(self, nodes: DiscreteMeasure) -> Tensor:
        """Return the `batch x m` variance of the weighted sum over the nodes."""
        X, weights = nodes.points, nodes.weights
        with seeded(0, X.device):
            if self.is_normal:
                total = self._normal_variance(X, weights)
            elif self.is_listed:
                total = self._listed_variance(X, weights)
            else:
                draws = self.lay_out(self.posterior(X).rsample(torch.Size([_DRAWS])))
                total = (draws @ weights).var(0)
        return self.finite(total).clamp_min(0)

    def _normal_variance(self, X: Tensor, weights: Tensor) -> Tensor:
        total = weights.new_zeros(())
        blocks = torch.arange(len(X), device=X.device).split(self.block)
        for left, right in combinations_with_replacement(blocks, 2):
            rows = left if left is right else torch.cat([left, right])
            spans = slice(len(left)), slice(-len(right), None)
            part = self._covariance(X[rows], weights[rows], *spans)
            total = total + (part if left is right else 2 * part)
        return total

    def _listed_variance(self, X: Tensor, weights: Tensor) -> Tensor:
        sums = weights.new_zeros(())
        for block, shares in zip(X.split(self.block), weights.split(self.block), strict=True):
            posterior = self.posterior(block)
            sums = sums + shares @ posterior.values.double()
        return EnsemblePosterior(sums.unsqueeze(-2), posterior.weights).variance[..., 0, :]

    def finite(self, values: Tensor) -> Tensor:
        if not values.isfinite().all():
            steps = getattr(self.own.model, "outcome_transform", self.own.model).modules()
            raise InputDataError(
                f"The posterior of {self.own.name} ({', '.join(type(s).__name__ for s in steps)}) "
                "is NaN or infinite on part of the measure, so it has no average. Check the "
                "measure, and that the outcome transform can be undone for any value."
            )
        return values


@torch.no_grad()
def node_values(model: Any, measure: Measure) -> list[NodeValues]:
    """Return the values of a model, or of each output task if the measure leaves out the task.

    BoTorch's outcome transforms get the points as they were given, so one that depends on the task
    would read it from another column.
    """
    tasks: Any = [None]
    by_task = isinstance(model, MultiTaskGPyTorchModel) and hasattr(model, "outcome_transform")
    if by_task and measure.dim == model.num_non_task_features:
        tasks = model._output_tasks
    point = measure.discretize(1).points.to(measure.dtype)
    return [NodeValues(model, point, task) for task in tasks]


@torch.no_grad()
def own_integral(
    values: NodeValues, measure: Measure, size: int
) -> tuple[Tensor, Tensor, str | None]:
    """Return the `batch x m` mean and variance, and what stood for the exact ones, if anything."""
    nodes = replace_by_nodes(measure, size, None)
    count, is_whole = len(nodes.points), measure._simplify()._enumerate(size) is not None
    check_size("The number of nodes", count, MAX_OWN_NODES, "Use a measure with fewer points.")
    how: str | None = f"on {count} nodes"
    if values.is_normal or values.is_listed:
        variance = values.variance(nodes)
        how = None if is_whole and not values.is_transformed else how
    else:
        few = replace_by_nodes(measure, min(size, _DRAWN_NODES), None)
        check_size("The number of nodes", len(few.points), 8 * _DRAWN_NODES, "Use fewer points.")
        variance, draws = values.variance(few), "" if values.has_mean else f", by {_DRAWS} draws"
        how = f"{how}{draws}, with a variance from {_DRAWS} draws on {len(few.points)}"
    mean = None if nodes._samples_within() else values.average(nodes)
    if mean is not None and is_whole and not measure._samples_within():
        return mean, variance, how
    found = replicated_average(values.average, measure, size, variance, mean)
    return found.value, variance + found.variance, how


def untransformed(posterior: Any) -> tuple[Any, Callable[[Tensor], Tensor]]:
    """Return the posterior under any outcome transforms, and the map from its values to theirs."""
    if type(posterior) is not TransformedPosterior:
        return posterior, lambda values: values
    base, inner = untransformed(posterior._posterior)
    return base, lambda values: posterior._sample_transform(inner(values))


def _is_pointwise(posterior: Any) -> bool:
    """Return whether each transformed value depends only on the same value before the transform."""
    base, transform = untransformed(posterior)
    low, high = base.mean[None], base.mean[None] + base.variance.sqrt()
    if transform(low).shape != low.shape:
        return False
    # One mask for each node and each output. Changing those must leave all the others alone.
    nodes, outputs = (torch.eye(size, device=low.device) > 0 for size in low.shape[-2:])
    return all(
        torch.allclose(
            transform(low.where(mask, high)),
            transform(low).where(mask, transform(high)),
            equal_nan=True,
        )
        for mask in (*nodes[..., None], *outputs)
    )
