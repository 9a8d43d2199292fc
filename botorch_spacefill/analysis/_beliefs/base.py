"""The protocol of a belief, and the one way in which its draws are made."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.random import substream
from ...measures import Measure
from ...measures._support import SAMPLE_SEED
from .._shares.variances import Division, Variances

POSTERIOR_DRAWS = 256  # The ends of a 95% interval are then good to a tenth of its half-width.
MAX_DRAWN_ENTRIES = 2**26  # Of the draws, the outputs and the points together.

_ANCHORS = 128
_USUAL_POINTS = 2**13
_BLOCK_ENTRIES = 2**21
_RESOLVED = 1e-8  # The least eigenvalue that is kept, as a share of the largest.


class Moments(NamedTuple):
    """The normal posterior at b sets of q points, with a belief's shape in front."""

    mean: Tensor  # ... x b x q
    among: Tensor  # ... x b x q x q, within each set
    cross: Tensor  # ... x b x q x a, with the anchors
    outcome: Callable[[Tensor], Tensor] = lambda values: values  # From draws to raw units.


class Belief:
    """Some outputs of a model under a measure. Points are raw, and values are raw and float64.

    Attributes:
        shape: `batch x m`. The members of an ensemble are the last batch dimension.
        names: Those of the m outputs, if they have any.
        limits: The least and the largest value that its outputs can have.
        seen: The least and the largest that a run has had, if those are known.
        freedom: The degrees of freedom with which its scale is known.
        reason: Why its Sobol' indices are sampled, if they are.
        is_warped: Whether it is a surrogate's off the plain scale, which is always sampled.
        is_normal: Whether it has `moments_with`.
        block: How many points to evaluate at a time.
    """

    shape: torch.Size
    dtype: torch.dtype
    reason: str
    is_ensemble = is_warped = False
    is_normal = True
    names: Sequence[str] | None = None
    limits = seen = -math.inf, math.inf
    observations = 0
    freedom = math.inf
    block = 1024
    most_points = _USUAL_POINTS

    def __init__(self, measure: Measure) -> None:
        self.measure = measure

    def mean(self, X: Tensor) -> Tensor:
        """Return the `shape x n` posterior means at `n x d` points."""
        raise NotImplementedError

    def moments_with(self, anchors: Tensor) -> Callable[[Tensor], Moments]:
        """Return the posterior as a function of `b x q x d` points."""
        raise NotImplementedError

    def exact(self, blocks: list[list[int]], division: Division) -> tuple[Variances | None, bool]:
        """Divide the mean's variance by an exact rule, if any; and say if that needed nodes."""
        return None, False

    def integral(self) -> tuple[Tensor, Tensor] | None:
        """Return the `shape` mean and variance of the average, if they need no draws."""
        return None

    def q_squared(self) -> Tensor | None:
        """Return the `shape` leave-one-out Q², if the model has one."""
        return None

    def ignorance(self) -> Tensor | float:
        """Return `pooled_shape` numbers from 0 to 1, which say how likely it has fitted mere noise.

        Chance alone gives n values a Q² of up to about ``2 / sqrt(n)``. Below that, the model's
        own draws cannot be trusted to say which inputs matter.
        """
        if (q_squared := self.q_squared()) is None:
            return 0.0
        return (1 - self.pooled(q_squared) * self.observations**0.5 / 2).clamp(0, 1)

    def second_opinion(self) -> Sequence["Belief"]:
        """Return other models of the same outputs, whose draws stand for doubt that it lacks."""
        return []

    def rough_mean(self, X: Tensor) -> Tensor | None:
        """Return values near the mean at very many points, if there is a much cheaper way.

        Past 4,096 points, it may interpolate between nodes.
        """
        return None

    @property
    def pooled_shape(self) -> torch.Size:
        return self.shape[:-2] + self.shape[-1:] if self.is_ensemble else self.shape

    def pooled(self, values: Tensor) -> Tensor:
        """Average `shape x ...` values over the members of an ensemble."""
        return values.mean(len(self.shape) - 2) if self.is_ensemble else values

    def budget(self) -> int:
        """Return at how many points it is reasonable to draw."""
        return min(
            self.most_points, MAX_DRAWN_ENTRIES // (POSTERIOR_DRAWS * self.pooled_shape.numel())
        )

    def draws(
        self, X: Tensor, anchors: Tensor | None = None, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Return the mean at `b x q x d` points, and s draws: `[s x] pooled_shape x b x q`.

        Half of the draws come from any second opinion. Beliefs that are to be independent need
        seeds of their own, and points far out in a tail need anchors there.
        """
        others = self.second_opinion()
        mean, draws = self.own_draws(X, POSTERIOR_DRAWS // (1 + bool(others)), anchors, seed)
        if others:
            second = [
                other.own_draws(X, POSTERIOR_DRAWS // 2, anchors, seed)[1] for other in others
            ]
            draws = torch.cat([draws, torch.cat(second, 1)])
        return mean, draws

    def own_draws(
        self, X: Tensor, count: int, anchors: Tensor | None = None, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Draw at a sample of anchors, and then at each set of points given those values::

            f = mean + C(x, anchors) C(anchors, anchors)^(-1/2) z + residual

        The residual has the right covariance within a set, and is independent between the sets.
        So the cost is linear in b. Draws come in pairs, mirrored in the mean.
        """
        generator = torch.Generator().manual_seed(SAMPLE_SEED + seed)
        pairs = -(-count // (2 * (self.shape[-2] if self.is_ensemble else 1)))

        def normal(*shape: int) -> Tensor:
            return torch.randn(*shape, pairs, generator=generator, dtype=X.dtype).to(X.device)

        if anchors is None:
            anchors = self.measure._frugal_sample(_ANCHORS, substream(SAMPLE_SEED, 0))
        moments, q = self.moments_with(anchors), X.shape[1]
        whitening = _inverse_root(moments(anchors[:, None]).cross[..., 0, :])
        z, means, parts = normal(*self.shape, len(anchors)), [], []
        size = min(self.block, _BLOCK_ENTRIES // (self.shape.numel() * (q + _ANCHORS)))
        for sets in X.split(max(size // q, 1)):
            mean, among, cross, outcome = moments(sets)
            loadings = _within(_times(cross, whitening), among.diagonal(dim1=-2, dim2=-1))
            residual = matrix_root(among - loadings @ loadings.mT) @ normal(*mean.shape)
            offsets = (_times(loadings, z) + residual).movedim(-1, 0)
            means.append(outcome(mean[None])[0])
            parts.append(outcome(mean + torch.cat([offsets, -offsets])))
        return self.pooled(torch.cat(means, -2)), self.members_as_draws(torch.cat(parts, -2))

    def members_as_draws(self, draws: Tensor) -> Tensor:
        return draws.movedim(len(self.shape) - 1, 0).flatten(0, 1) if self.is_ensemble else draws


def matrix_root(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp_min(0).sqrt().unsqueeze(-2)


def _times(sets: Tensor, matrix: Tensor) -> Tensor:
    """Multiply `... x b x q x a` by `... x a x k`. Broadcasting would copy the matrix b times."""
    return (sets.flatten(-3, -2) @ matrix).unflatten(-2, sets.shape[-3:-1])


def _inverse_root(covariance: Tensor) -> Tensor:
    """Leave out the directions that are lost in rounding, which negative eigenvalues reveal."""
    values, vectors = torch.linalg.eigh(covariance)
    least = (_RESOLVED * values[..., -1:]).maximum(-4 * values[..., :1]).clamp_min(0)
    return vectors * torch.where(values > least, values.abs().rsqrt(), 0).unsqueeze(-2)


def _within(loadings: Tensor, variances: Tensor) -> Tensor:
    """Shorten the rows that rounding has made longer than their points' deviations."""
    ratios = variances.clamp_min(0) / loadings.square().sum(-1).clamp_min(1e-300)
    return loadings * ratios.clamp_max(1).sqrt()[..., None]
