"""The posterior of one model's average over some of its inputs."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self, TypeAlias

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.ensemble import EnsembleModel
from torch import Tensor

from .._utils.inputs import as_tensor, check_size
from ..embedding._embedding import DEFAULT_SAMPLES
from ..embedding._formulas.atoms import NoIntegrator
from ..embedding._integrators.grids import replace_by_nodes
from ..embedding._partial import PartialEmbedding
from ..measures import DiscreteMeasure, Measure
from ..measures._base import REPLICATES
from ..measures._replicates import Replicated, replicate_nodes, replicated_average
from ..models import Surrogate
from ..models._predicting.posterior import cost
from ..quadrature._model.check import checked_latent
from ..quadrature._model.copying import snapshot
from ..quadrature._model.image import ModelImage, join, mean_rules, split, warn_of_nodes
from ..quadrature._model.latent import PointSets
from ..quadrature._model.process import Process, refusal
from ..quadrature._model.variants import is_constant
from ..quadrature._nodes import OwnPosterior, normal_moments
from ..quadrature._surrogate import Averaging

MAX_JOINT_NODES = 2**13
MAX_AVERAGE_ENTRIES = 2**29

_DEFAULT_NODES = 64  # The time is quadratic in them.
_BLOCK_ENTRIES = 2**23
_JOINT_POINTS = 512  # The covariance matrix of so many points or nodes costs little.


class Outputs(NamedTuple):
    """The normal distribution of k outputs at q points, independent of all other outputs."""

    mean: Tensor  # ... x k x q
    covariance: Tensor  # ... x k q x k q, one output after another


class Draws(NamedTuple):
    """The values of k outputs under each of s functions, as a deterministic model has one."""

    values: Tensor  # ... x s x q x k
    weights: Tensor  # s


def interleave(X: Tensor, dims: list[int], values: Tensor) -> Tensor:
    """Return points whose columns `dims` are `values`, and whose others are those of X."""
    batch = torch.broadcast_shapes(X.shape[:-1], values.shape[:-1])
    others = [column for column in range(X.shape[-1] + len(dims)) if column not in dims]
    order = sorted(range(len(others) + len(dims)), key=[*others, *dims].__getitem__)
    return torch.cat([X.expand(*batch, -1), values.to(X).expand(*batch, -1)], -1)[..., order]


class ExactAverage:
    """The average of a process, from the integrals of its kernel. It may raise `Unreadable`.

    Attributes:
        approximate: Whether nodes stand for the measure.
        is_sampled: Whether any of those are a sample, and not a Gauss rule.
    """

    block, is_listed = _JOINT_POINTS, False

    def __init__(
        self, process: Process, measure: Measure, dims: list[int], num_samples: int | None
    ) -> None:
        self.process, self.dims, self.is_ensemble = process, dims, process.is_ensemble
        self.shift, self.scale = process.outcome_scaling()
        image = ModelImage(process, measure, num_samples, dims)
        self.shape, self.columns = image.shape, image.columns
        self.latent = checked_latent(process, image.form, None)
        self._embed(image, num_samples, with_energy=True)
        # Any values will do in the averaged inputs, but these are sure to pass the transform.
        self.filler = measure.discretize(1).points[0]

    def _embed(self, image: ModelImage, num_samples: int | None, with_energy: bool) -> None:
        process = self.process
        measures: list[Any] = image.measures or [None] * len(image.forms)
        elements = zip(image.forms, measures, split(self.shape, process.X), strict=True)
        try:
            self.parts = [
                PartialEmbedding(form, pushed, self.columns, X, num_samples, with_energy)
                for form, pushed, X in elements
            ]
        except NoIntegrator:
            reason = f"its {image.form.name} does not split between these inputs and the others"
            raise refusal(process.model, reason) from None
        self.nodes, self.weights, exact = process.X.new_zeros(1, 0), process.X.new_ones(1), True
        if self.columns:
            size = num_samples or _DEFAULT_NODES
            rules = mean_rules(process.mean, image.measures, self.shape, self.columns, size)
            self.nodes, self.weights, exact = rules
        self.is_sampled = not exact or any(part.is_sampled for part in self.parts)
        self.approximate = image.approximate or self.is_sampled

    def under(self, nodes: DiscreteMeasure) -> Self:
        """Return the average over other nodes, which only has `means`."""
        other = copy(self)
        other._embed(ModelImage(self.process, nodes, None, self.dims), None, with_energy=False)
        return other

    def __call__(self, X: Tensor) -> list[Outputs | Draws]:
        Z, sets, white = self._project(X)
        slices = zip(self.parts, split(self.shape, Z), strict=True)
        prior = join(self.shape, [part.among(points) for part, points in slices], 2)
        explained = sets.by_set(white) @ sets.by_set(self.latent.shrink(white)).mT
        covariance = self.scale[..., None, None] ** 2 * (prior - explained)
        covariances = [covariance] if self.process.num_outputs == 1 else covariance.unbind(-3)
        return list(map(Outputs, self._means(Z, sets, white), covariances))

    def means(self, X: Tensor) -> list[Tensor]:
        return self._means(*self._project(X))

    def _project(self, X: Tensor) -> tuple[Tensor, PointSets, Tensor]:
        """Return the kernel's points, their layout, and whitened covariances with the data."""
        process, q = self.process, X.shape[-2]
        raw = interleave(X, self.dims, self.filler)
        Z = process.transform(raw.unsqueeze(-3) if self.is_ensemble else raw)
        Z = as_tensor(Z[..., self.parts[0].kept], "X, after the model's input transform,")
        sets = PointSets(Z, process.batch_shape)
        entries = sets.shape.numel() * q * max(q, process.X.shape[-2])
        remedy = "Evaluate fewer points at a time."
        check_size("The size of the covariances", entries, MAX_AVERAGE_ENTRIES, remedy)
        slices = zip(self.parts, split(self.shape, sets.points), strict=True)
        cross = join(self.shape, [part.with_data(points) for part, points in slices], 2)
        return Z.expand(*sets.shape, -1, -1), sets, self.latent.whiten(cross)

    def _means(self, Z: Tensor, sets: PointSets, white: Tensor) -> list[Tensor]:
        mean = self._prior_mean(Z) + sets.by_set(self.latent.location.mT @ white)[..., 0]
        mean = self.shift[..., None] + self.scale[..., None] * mean
        return [mean.unsqueeze(-2)] if self.process.num_outputs == 1 else list(mean.split(1, -2))

    def _prior_mean(self, Z: Tensor) -> Tensor:
        points = interleave(Z.unsqueeze(-2), self.columns, self.nodes.unsqueeze(-3))
        values = self.process.mean(points.flatten(-3, -2)).unflatten(-1, points.shape[-3:-1])
        return (values * self.weights.unsqueeze(-2)).sum(-1)


class SurrogateAverage:
    """The average of a surrogate, from those of its members."""

    block, is_listed, is_ensemble = _JOINT_POINTS, False, False

    def __init__(
        self, model: Surrogate, measure: Measure, dims: list[int], num_samples: int | None
    ) -> None:
        self.averaging, self.dims = Averaging(model, snapshot(measure), num_samples, dims), dims
        # Any values will do in the averaged inputs, but these are sure to have a logarithm.
        self.filler = model._fitted.data.X[0, dims]
        self.weights = self.filler.new_ones(1)
        self(model._fitted.data.X[:1, self.averaging.kept])  # Any warning comes now.
        self.approximate, self.is_sampled = self.averaging.approximate, self.averaging.is_sampled

    def under(self, nodes: DiscreteMeasure) -> Self:
        other = copy(self)
        other.averaging = Averaging(self.averaging.model, nodes, None, self.dims)
        return other

    def means(self, X: Tensor) -> list[Tensor]:
        return list(self.averaging.means(self._encode(X)).split(1, -2))

    def _encode(self, X: Tensor) -> Tensor:
        return self.averaging.coordinates.encode(interleave(X.double(), self.dims, self.filler))

    def __call__(self, X: Tensor) -> list[Outputs | Draws]:
        averaging = self.averaging
        entries = X.shape[:-1].numel() * max(X.shape[-2], cost(averaging.model._averages))
        remedy = "Evaluate fewer points at a time."
        check_size("The size of the covariances", entries, MAX_AVERAGE_ENTRIES, remedy)
        pairs = averaging.moments(averaging.at(self._encode(X)), joint=True)
        return [Outputs(mean.unsqueeze(-2), covariance) for mean, covariance in pairs]


class NodeAverage:
    """The weighted sum of any model's normal or listed posterior over nodes of the measure."""

    def __init__(
        self, model: Any, measure: Measure, dims: list[int], num_samples: int | None, reason: str
    ) -> None:
        self.own, self.dims, size = OwnPosterior(model), dims, num_samples or _DEFAULT_NODES
        check_size("num_samples, for a model without an exact rule,", size, MAX_JOINT_NODES)
        self.is_ensemble, self.reason = self.own.is_ensemble, reason
        nodes = replace_by_nodes(measure, size, None)
        self.nodes, self.weights = nodes.points.detach(), nodes.weights.detach()
        self.approximate = measure._simplify()._enumerate(size) is None
        self.is_sampled = bool(nodes._samples_within())
        if self.approximate:
            warn_of_nodes(f"{reason} Its posterior is averaged on {len(self.nodes)} nodes.")

    def under(self, nodes: DiscreteMeasure) -> Self:
        other = copy(self)
        other.nodes, other.weights = nodes.points.detach(), nodes.weights.detach()
        return other

    def means(self, X: Tensor) -> list[Tensor]:
        return [group[0] for group in self(X)]

    @property
    def is_listed(self) -> bool:
        return isinstance(self.own.model, EnsembleModel)

    @property
    def block(self) -> int:
        return max(_JOINT_POINTS // len(self.nodes), 1)

    def __call__(self, X: Tensor) -> list[Outputs | Draws]:
        if self.is_listed:
            values, weights = zip(*map(self._draws, X.split(self.block, -2)), strict=True)
            return [Draws(torch.cat(values, -2), weights[0])]
        size = X.shape[-2] * len(self.nodes)
        remedy = "Evaluate fewer points jointly, or lower num_samples."
        check_size("q times the number of nodes", size, MAX_JOINT_NODES, remedy)
        count = max(_BLOCK_ENTRIES // max(size**2 * X.shape[1:-2].numel(), 1), 1)
        # A first dimension that the model's batch does not reach can be taken in blocks.
        if X.ndim - 2 <= len(self.own.batch_shape) - self.is_ensemble or len(X) <= count:
            return [self._block(X)]
        return [Outputs(*map(torch.cat, zip(*map(self._block, X.split(count)), strict=True)))]

    def _posterior(self, X: Tensor) -> Any:
        return self.own(interleave(X.unsqueeze(-2), self.dims, self.nodes).flatten(-3, -2))

    def _draws(self, X: Tensor) -> Draws:
        q, k, posterior = X.shape[-2], len(self.nodes), self._posterior(X)
        self.own.check_rows(posterior.values.shape[-2], q * k)
        values = posterior.values.double().unflatten(-2, (q, k)).mT @ self.weights
        return Draws(values, posterior.weights)

    def _block(self, X: Tensor) -> Outputs:
        q, k, posterior = X.shape[-2], len(self.nodes), self._posterior(X)
        if (moments := normal_moments(posterior)) is None:
            raise UnsupportedError(
                f"{self.reason} Its {type(posterior).__name__} is not normal, so its average is "
                "no GP. Fit a GP to the outcome itself, with Standardize or no outcome transform."
            )
        mean, covariance = (moment.double() for moment in moments)
        self.own.check_rows(mean.shape[-1], q * k)
        *batch, m, _ = mean.shape
        covariance = covariance.reshape(*batch, m * q, k, m * q, k) @ self.weights
        return Outputs(mean.unflatten(-1, (q, k)) @ self.weights, covariance.mT @ self.weights)


AnyAverage: TypeAlias = ExactAverage | SurrogateAverage | NodeAverage


def replicates_of(
    average: AnyAverage, measure: Measure, num_samples: int | None, example: Tensor | None
) -> list[AnyAverage]:
    """Return the same average over independent sets of nodes; none if it is exact.

    They are as large as the error at a `1 x kept` example calls for, unless the model's posterior
    or prior mean must be evaluated at each of their nodes in every later call.
    """
    if not (average.approximate or measure._samples_within()):
        return []
    size = num_samples or DEFAULT_SAMPLES
    if isinstance(average, NodeAverage):
        size = num_samples or _DEFAULT_NODES
        if not (average.is_sampled or measure._samples_within()):  # A coarser grid checks a grid.
            return [average.under(replace_by_nodes(measure, size // 2, None))]
    elif isinstance(average, ExactAverage) and not is_constant(average.process.mean):
        size = -(-size // REPLICATES)
    elif example is not None:
        made: list[AnyAverage] = []

        def at_example(nodes: DiscreteMeasure) -> Tensor:
            made.append(average.under(nodes))
            return torch.cat(made[-1].means(example), -2)

        variance = torch.stack([group[1][..., 0] for group in average(example)], -2)
        replicated_average(at_example, measure, size, variance)
        return made[-REPLICATES:]
    return [average.under(nodes) for nodes in replicate_nodes(measure, size)]


def with_sampling_error(
    average: AnyAverage, replicates: Sequence[AnyAverage], X: Tensor
) -> list[Outputs | Draws]:
    """Return the average at X, with its replicates' mean and the covariance of their error."""
    groups = average(X)
    if not replicates:
        return groups
    every = zip(*(each.means(X) for each in replicates), strict=True)
    return [
        _widened(group, Replicated.of(torch.stack(means), None if average.is_sampled else group[0]))
        if average.is_sampled or isinstance(group, Outputs)
        else group
        for group, means in zip(groups, every, strict=True)
    ]


def _widened(group: Outputs | Draws, found: Replicated) -> Outputs | Draws:
    if isinstance(group, Outputs):
        D = found.deviations.flatten(-2).movedim(0, -1)
        return Outputs(found.value, group.covariance + D @ D.mT)
    if len(group.weights) > 1:  # The spread of an ensemble is not to be changed.
        return Draws(found.value, group.weights)
    # A single function becomes a list of functions whose spread is the error.
    D = found.deviations.squeeze(-3).movedim(0, -3) * len(found.deviations) ** 0.5
    values = found.value + torch.cat([D, -D], -3)
    return Draws(values, group.weights.expand(values.shape[-3]) / values.shape[-3])
