"""The posterior of one model's average over some of its inputs."""

from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.ensemble import EnsembleModel
from torch import Tensor

from .._utils.inputs import as_tensor, check_size
from ..embedding._formulas.atoms import NoIntegrator
from ..embedding._integrators.grids import replace_by_nodes
from ..embedding._partial import PartialEmbedding
from ..measures import Measure
from ..models import Surrogate
from ..models._predicting.posterior import cost
from ..quadrature._model.check import checked_latent
from ..quadrature._model.copying import snapshot
from ..quadrature._model.image import ModelImage, join, mean_rules, split, warn_of_nodes
from ..quadrature._model.latent import PointSets
from ..quadrature._model.process import Process, refusal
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
    """The average of a process, from the integrals of its kernel. It may raise `Unreadable`."""

    block, is_listed = _JOINT_POINTS, False

    def __init__(
        self, process: Process, measure: Measure, dims: list[int], num_samples: int | None
    ) -> None:
        self.process, self.dims, self.is_ensemble = process, dims, process.is_ensemble
        self.shift, self.scale = process.outcome_scaling()
        image = ModelImage(process, measure, num_samples, dims)
        self.shape, self.columns = image.shape, image.columns
        self.latent = checked_latent(process, image.form, None)
        measures: list[Any] = image.measures or [None] * len(image.forms)
        elements = zip(image.forms, measures, split(self.shape, process.X), strict=True)
        try:
            self.parts = [
                PartialEmbedding(form, pushed, self.columns, X, num_samples)
                for form, pushed, X in elements
            ]
        except NoIntegrator:
            reason = f"its {image.form.name} does not split between these inputs and the others"
            raise refusal(process.model, reason) from None
        self.nodes, self.weights = process.X.new_zeros(1, 0), process.X.new_ones(1)
        if self.columns:
            size = num_samples or _DEFAULT_NODES
            rules = mean_rules(process.mean, image.measures, self.shape, self.columns, size)
            self.nodes, self.weights, _ = rules
        # Any values will do in the averaged inputs, but these are sure to pass the transform.
        self.filler = measure.discretize(1).points[0]

    def __call__(self, X: Tensor) -> list[Outputs | Draws]:
        process, q = self.process, X.shape[-2]
        raw = interleave(X, self.dims, self.filler)
        Z = process.transform(raw.unsqueeze(-3) if self.is_ensemble else raw)
        Z = as_tensor(Z[..., self.parts[0].kept], "X, after the model's input transform,")
        sets = PointSets(Z, process.batch_shape)
        entries = sets.shape.numel() * q * max(q, process.X.shape[-2])
        remedy = "Evaluate fewer points at a time."
        check_size("The size of the covariances", entries, MAX_AVERAGE_ENTRIES, remedy)
        Z = Z.expand(*sets.shape, -1, -1)

        slices = zip(self.parts, split(self.shape, sets.points), split(self.shape, Z), strict=True)
        cross, prior = zip(*((p.with_data(a), p.among(b)) for p, a, b in slices), strict=True)
        white = self.latent.whiten(join(self.shape, cross, 2))
        mean = self._prior_mean(Z) + sets.by_set(self.latent.location.mT @ white)[..., 0]
        explained = sets.by_set(white) @ sets.by_set(self.latent.shrink(white)).mT
        covariance = join(self.shape, prior, 2) - explained

        shift, scale = self.shift[..., None], self.scale[..., None]
        mean, covariance = shift + scale * mean, scale[..., None] ** 2 * covariance
        if process.num_outputs == 1:
            return [Outputs(mean.unsqueeze(-2), covariance)]
        return list(map(Outputs, mean.split(1, -2), covariance.unbind(-3)))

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

    def __call__(self, X: Tensor) -> list[Outputs | Draws]:
        averaging = self.averaging
        entries = X.shape[:-1].numel() * max(X.shape[-2], cost(averaging.model._averages))
        remedy = "Evaluate fewer points at a time."
        check_size("The size of the covariances", entries, MAX_AVERAGE_ENTRIES, remedy)
        Z = averaging.coordinates.encode(interleave(X.double(), self.dims, self.filler))
        pairs = averaging.moments(averaging.at(Z), joint=True)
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
        if measure._simplify()._enumerate(size) is None:
            warn_of_nodes(f"{reason} Its posterior is averaged on {len(self.nodes)} nodes.")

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
