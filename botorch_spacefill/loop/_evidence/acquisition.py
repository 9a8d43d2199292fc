"""The points that most reduce the variance of the evidence."""

import torch
from torch import Tensor

from ..._utils.rows import RowIndex
from .model import LikelihoodModel
from .sampler import resample, sample_for

_SAMPLE, _NODES = 4096, 768
_TEMPERING = 0.6  # The nodes follow this power of the likelihood, which brings in the tails.
_LEAST_RISE = 1.0  # A predicted peak this far above the best value is evaluated first.
_NEGLIGIBLE_VARIANCE = 1e-5  # A mean relative variance below this deserves only a few points.


class _WeightedVariance:
    """The sum of one GP's `terms` at some nodes, as the nodes are observed one by one.

    A node's term is its share of the evidence times its relative variance. With the correlations
    r, observing node j reduces the sum by ``sum_i terms_i r_ij^2``.
    """

    def __init__(self, covariance: Tensor, terms: Tensor, noise: float) -> None:
        self.covariance, variances = covariance, covariance.diagonal().clamp_min(1e-300)
        self.total, self.rates = float(terms.sum()), terms / variances
        self.noise = noise + 1e-8 * variances

    def gains(self) -> Tensor:
        totals = self.covariance.diagonal().clamp_min(0) + self.noise
        return self.rates @ self.covariance.square() / totals

    def observe(self, node: int) -> None:
        column = self.covariance[node].clone()
        total = column[node].clamp_min(0) + self.noise[node]
        self.covariance.addr_(column, column / total, alpha=-1)


def pick_points(
    model: LikelihoodModel, count: int, taken: Tensor, unseen: Tensor, seed: int, repeat: bool
) -> Tensor:
    """Return up to `count` points, greedily. The `unseen` ones are taken, but have no values."""
    prior, gp = model.prior, model.candidates[0]

    def tempered(X: Tensor) -> Tensor:
        return _TEMPERING * model.log_density(X, for_acquisition=True)

    sample = sample_for(prior, tempered, model.clusters(), seed, _SAMPLE)
    if not (logs := sample.log_weights + (values := tempered(sample.X))).isfinite().any():
        return taken[:0]
    rows, shares = resample(logs, _NODES)
    X, values = torch.cat([sample.X[rows], unseen[-_NODES:]]), values[rows] / _TEMPERING
    weights = (shares.log() + (1 - _TEMPERING) * values).softmax(0)
    weights = torch.nn.functional.pad(weights, (0, len(X) - len(rows)))
    covariance = gp.covariance(U := prior.standard(X))
    criteria = [
        _WeightedVariance(covariance, weights * covariance.diagonal().clamp(0, 1), gp.noise)
    ]
    if model.support is not None:
        mean, covariance = model.support.moments(gp.whiten(U))
        outside = torch.special.ndtr(-mean / covariance.diagonal().sqrt())
        criteria.append(_WeightedVariance(covariance, weights * outside, 0.0))
    if (
        sum(criterion.total for criterion in criteria) < _NEGLIGIBLE_VARIANCE
        and values.max() < _LEAST_RISE + prior.dim
    ):
        count = min(count, max(count // 4, 1))

    is_open, chosen = torch.arange(len(X), device=X.device) < len(rows), list[int]()
    if not repeat:
        is_open &= RowIndex(taken).find(X) < 0
    for criterion in criteria:
        for node in range(len(rows), len(X)):
            criterion.observe(node)
    while len(chosen) < count and is_open.any():
        gains = torch.stack([criterion.gains() for criterion in criteria]).sum(0)
        if not chosen and values.max() > _LEAST_RISE:
            gains[: len(rows)] = values
        chosen.append(node := int(gains.where(is_open, -torch.inf).argmax()))
        is_open &= (X[node] != X).any(1) | repeat
        for criterion in criteria:
            criterion.observe(node)
    return X[chosen]
