"""What new observations take from the posterior variances of a GP's functionals."""

from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from ..embedding._embedding import Embedding
from ..embedding._integrators.products import sum_over_nodes
from ..models._gp import DataKernel, Functionals, GaussianProcess, Projection, Values, for_sets
from ._model.posteriors import KernelAtPoints, UnknownMeanGP, WhitenedGP


class Reducible(Protocol):
    """A `batch` variance that observations would reduce. Their noise is `... x (q or 1)`."""

    variance: Tensor

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        """Return the drop in variance from observing each set of `... x batch x q x d` points."""

    def extend(self, Z: Tensor, noise: Tensor) -> "Reducible":
        """Return what is left of it, once `batch x q x d` points have been observed."""


class WeightedVariance:
    """The sum of the variances of m functionals a_i, with `batch x m` weights w.

    One integral has the weight 1, and the values at a measure's nodes have its weights. With c the
    posterior covariance, observing the points Z removes::

        sum_i w_i c(a_i, Z) (c(Z, Z) + noise)^-1 c(Z, a_i)
    """

    def __init__(self, gp: GaussianProcess, targets: Functionals, weights: Tensor) -> None:
        self.gp, self.targets, self.weights = gp, gp.project(targets), weights
        self.variance = (weights * gp.variances(self.targets)).sum(-1)

    def extend(self, Z: Tensor, noise: Tensor) -> "WeightedVariance":
        return WeightedVariance(self.gp.expecting(Z, noise), self.targets.functionals, self.weights)

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        values = self.gp.project(Values(Z))
        factor = self.gp.observed_factor(values, noise)

        def removed(places: Tensor, weights: Tensor) -> Tensor:
            start, count = int(places[0]), len(places)
            cross = self.gp.cross(self._some(start, count), values, Z)
            white = torch.linalg.solve_triangular(factor, cross.mT, upper=False)
            return (self._gain(white.square().sum(-2), slice(start, start + count)) * weights).sum(
                -1
            )

        places = torch.arange(self.weights.shape[-1], device="cpu")[:, None]
        return sum_over_nodes(removed, places, self.weights, factor.shape[:-1].numel())

    def _gain(self, explained: Tensor, span: slice) -> Tensor:
        """Return what it is worth that some targets' variances fall by so much."""
        return explained

    def _some(self, start: int, count: int) -> Projection:
        """Return a block of the targets. Only values at nodes are many enough to be divided."""
        nodes, mean, *matrices = self.targets
        if not isinstance(nodes, NodeSet) or count == mean.shape[-1]:
            return self.targets
        lost, gained, explained = (m if m is None else m.narrow(-2, start, count) for m in matrices)
        assert lost is not None and gained is not None
        mean = mean.narrow(-1, start, count)
        return Projection(nodes.block(start, count), mean, lost, gained, explained)


class NodeSet(Values):
    """Values at `batch x m x d` fixed nodes, where a kernel does its own share of the work once."""

    def __init__(self, Z: Tensor) -> None:
        super().__init__(Z)
        self._against: Callable = lru_cache(None)(lambda member: member.form.against(Z))
        self.block = lru_cache(64)(lambda start, count: NodeSet(Z.narrow(-2, start, count)))

    def with_points(self, member: DataKernel, Z: Tensor) -> Tensor:
        if Z is member.Z:
            return super().with_points(member, Z)
        gram, batches = self._against(member), (self.Z.shape[:-2], member.form.batch_shape)
        return for_sets(lambda rows: gram(rows).mT, Z, *batches).mT


class _EmbeddedIntegral(Functionals):
    """The integral of a GP whose one kernel is that of the embedding."""

    def __init__(self, embedding: Embedding) -> None:
        super().__init__()
        self._embedding, self.mass = embedding, embedding.measure._mass()

    def with_points(self, member: DataKernel, Z: Tensor) -> Tensor:
        return self._embedding.potential(Z).unsqueeze(-2)

    def among(self, member: DataKernel) -> Tensor:
        return self._embedding.energy()[..., None, None]


def integral_variance(embedding: Embedding, Z: Tensor, noise: Tensor) -> WeightedVariance:
    """Return the variance of an integral given `n x d` points; with an unknown mean, if n > 0."""
    data = KernelAtPoints(embedding.form, Z), torch.zeros_like(noise), noise
    gp = UnknownMeanGP(*data) if len(Z) else WhitenedGP.of_data(*data)
    return WeightedVariance(gp, _EmbeddedIntegral(embedding), Z.new_ones(1))
