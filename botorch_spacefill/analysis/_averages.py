"""The posterior of one model's average over some of its inputs."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self, TypeAlias

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.ensemble import EnsembleModel
from torch import Tensor

from .._storage import former_names
from .._utils.inputs import check_size
from ..embedding._embedding import DEFAULT_SAMPLES
from ..embedding._integrators.grids import replace_by_nodes
from ..measures import DiscreteMeasure, Measure
from ..measures._base import REPLICATES
from ..measures._replicates import Replicated, replicate_nodes, replicated_average
from ..quadrature._model.averaging import FEW_NODES, Averages, Averaging, interleave
from ..quadrature._model.image import warn_of_nodes
from ..quadrature._model.reading import ModelReading
from ..quadrature._model.variants import is_constant
from ..quadrature._nodes import OwnPosterior, normal_moments

MAX_JOINT_NODES = 2**13
MAX_AVERAGE_ENTRIES = 2**29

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


class GPAverage:
    """The average of a model that we can read, from the integrals of its kernels.

    Args:
        filler: Values of the inputs `dims`. Any will do, if they pass the model's transform.
    """

    block, is_listed = _JOINT_POINTS, False

    def __init__(
        self, reading: ModelReading, averaging: Averaging, dims: list[int], filler: Tensor
    ) -> None:
        self.reading, self.averaging, self.dims, self.filler = reading, averaging, dims, filler
        self.is_ensemble, self.device = reading.is_ensemble, filler.device
        self.approximate, self.is_sampled = averaging.approximate, averaging.is_sampled

    def under(self, nodes: DiscreteMeasure) -> Self:
        averaging = Averaging.of(self.reading, nodes, None, self.dims)
        return type(self)(self.reading, averaging, self.dims, self.filler)

    def means(self, X: Tensor) -> list[Tensor]:
        return list(self.reading.means(self._at(X)).split(1, -2))

    def __call__(self, X: Tensor) -> list[Outputs | Draws]:
        averages, groups = self._at(X), list[Outputs | Draws]()
        for output in self.reading.outputs:
            mean, covariance = self.reading.moments(output, averages, joint=True)
            groups += map(Outputs, mean.split(1, -2), covariance.unbind(-3))
        return groups

    def _at(self, X: Tensor) -> Averages:
        Z, q = self.reading.transform_sets(interleave(X, self.dims, self.filler)), X.shape[-2]
        sets = torch.broadcast_shapes(Z.shape[:-2], self.reading.batch_shape).numel()
        entries = sets * q * max(q, sum(member.Z.shape[-2] for member in self.averaging.parts))
        remedy = "Evaluate fewer points at a time."
        check_size("The size of the covariances", entries, MAX_AVERAGE_ENTRIES, remedy)
        return self.averaging.at(Z)


class NodeAverage:
    """The weighted sum of any model's normal or listed posterior over nodes of the measure."""

    def __init__(
        self, model: Any, measure: Measure, dims: list[int], num_samples: int | None, reason: str
    ) -> None:
        self.own, self.dims, size = OwnPosterior(model), dims, num_samples or FEW_NODES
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
    def device(self) -> torch.device:
        return self.nodes.device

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


AnyAverage: TypeAlias = GPAverage | NodeAverage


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
        size = num_samples or FEW_NODES
        if not (average.is_sampled or measure._samples_within()):  # A coarser grid checks a grid.
            return [average.under(replace_by_nodes(measure, size // 2, None))]
    elif (mean := average.reading.prior_mean) is not None and not is_constant(mean):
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


__getattr__ = former_names(__name__)
