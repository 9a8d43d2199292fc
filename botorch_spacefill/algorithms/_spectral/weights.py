"""c- and A-optimal design measures of a Bayesian linear model."""

import math

import torch
from torch import Tensor

from .._exchange.loop import exchange

_WARM_STEPS = 200


class LinearCriterion:
    """The sum of the first `count` diagonal entries of ``M(w)^-1``, for vertex exchange.

    ``M(w) = sum_i w_i z_i z_i' + diag(prior)``, with z_i the rows of `regressors`.
    """

    def __init__(self, regressors: Tensor, prior: Tensor, count: int) -> None:
        self.regressors, self.prior, self.count = regressors, prior, count

    def evaluate(self, weights: Tensor) -> tuple[float, Tensor]:
        support = weights.nonzero()[:, 0]
        rows = self.regressors[support]
        information = (rows.T * weights[support]) @ rows + self.prior.diag()
        self.inverse = torch.cholesky_inverse(torch.linalg.cholesky(information))
        self.solved = self.inverse[: self.count] @ self.regressors.T
        return float(self.inverse.diagonal()[: self.count].sum()), -self.solved.square().sum(0)

    def step(self, gaining: int, losing: int, most: float) -> float:
        # By Woodbury's formula the gain is a ratio of quadratics in the mass moved, and its
        # derivative vanishes where slope - 2 bend mass + rest mass^2 does.
        pair = [gaining, losing]
        rows, solved = self.regressors[pair], self.solved[:, pair]
        (duu, duv), (_, dvv) = (rows @ self.inverse @ rows.T).tolist()
        (guu, guv), (_, gvv) = (solved.T @ solved).tolist()
        slope, bend = guu - gvv, duu * gvv + dvv * guu - 2 * duv * guv
        rest = slope * (duu * dvv - duv**2) - bend * (duu - dvv)
        denominator = bend + math.sqrt(max(bend**2 - slope * rest, 0.0))
        return min(slope / denominator, most) if denominator > 0 else most


def optimal_weights(
    criterion: LinearCriterion, tolerance: float, max_steps: int, label: str
) -> tuple[Tensor, Tensor, float]:
    """Return the weights, the trace and the duality gap."""
    count = len(criterion.regressors)
    weights = criterion.regressors.new_full((count,), 1 / count)
    # An exchange removes at most one point a step, so first shrink all poor weights at once.
    for _ in range(min(_WARM_STEPS, max_steps)):
        weights = weights * (-criterion.evaluate(weights)[1]).sqrt()
        weights = torch.where(weights > 1e-3 * weights.max(), weights, 0.0)
        weights /= weights.sum()
    return exchange(criterion, weights, label, max_steps=max_steps, relative=tolerance)
