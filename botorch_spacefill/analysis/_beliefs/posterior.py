"""The belief of a model that we know only through its own `posterior`."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.random import seeded
from ...measures import Measure
from ...measures._weights import choose
from ...quadrature._nodes import NodeValues, output_moments, untransformed
from .base import Belief, Moments

_MOST_JOINT_POINTS = 2**11  # For a posterior that can only be sampled, at a cubic cost.


class PosteriorBelief(Belief):
    def __init__(self, values: NodeValues, measure: Measure, reason: str) -> None:
        super().__init__(measure)
        self.values, self.reason, self.block = values, reason, values.block // 2
        self.dtype, self.is_ensemble = values.own.dtype or measure.dtype, values.own.is_ensemble
        self.shape, self.is_normal = values.shape, values.is_normal
        if not (values.is_normal or values.is_listed):
            self.most_points = _MOST_JOINT_POINTS

    def mean(self, X: Tensor) -> Tensor:
        return self.values.means(X)

    def moments_with(self, anchors: Tensor) -> Callable[[Tensor], Moments]:
        def moments(X: Tensor) -> Moments:
            sets, points = X.shape[:2], X.flatten(0, 1)
            joint = self.values.posterior(torch.cat([points, anchors]))
            mean, covariance = output_moments(untransformed(joint)[0])
            rows = covariance[..., : len(points), :].unflatten(-2, sets)
            among = rows[..., : len(points)].unflatten(-1, sets).diagonal(dim1=-4, dim2=-2)

            def outcome(draws: Tensor) -> Tensor:
                if not self.values.is_transformed:
                    return draws
                transform = untransformed(self.values.posterior(points))[1]
                return self.values.finite(transform(draws.flatten(-2).mT).mT.unflatten(-1, sets))

            mean = mean[..., : len(points)].unflatten(-1, sets)
            return Moments(mean, among.movedim(-1, -3), rows[..., len(points) :], outcome)

        return moments

    def own_draws(
        self, X: Tensor, count: int, anchors: Tensor | None = None, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        points = X.flatten(0, 1)
        mean = self.pooled(self.mean(points)).unflatten(-1, X.shape[:2])
        if self.values.is_normal:  # The mean of its moments is that before any outcome transform.
            return mean, super().own_draws(X, count, anchors, seed)[1]
        count = -(-count // (self.shape[-2] if self.is_ensemble else 1))
        with seeded(seed, X.device):
            if self.values.is_listed:
                draws = torch.cat([self._listed(b, count) for b in points.split(self.block)], -1)
            else:
                draws = self.values.posterior(points).rsample(torch.Size([count]))
                draws = self.values.lay_out(draws)
        return mean, self.members_as_draws(self.values.finite(draws).unflatten(-1, X.shape[:2]))

    def _listed(self, points: Tensor, count: int) -> Tensor:
        """Return the model's functions, each as often as its weight says."""
        posterior = self.values.posterior(points)
        count = count if len(posterior.weights) > 1 else 2
        levels = (torch.arange(count).to(points) + 0.5) / count
        chosen, _ = choose(posterior.weights.to(points), levels)
        return posterior.values.movedim(-3, 0)[chosen].mT.double()
