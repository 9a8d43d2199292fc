"""The points that most lower the doubt about the evidence."""

import torch
from torch import Tensor

from ..._utils.rows import RowIndex
from .model import LikelihoodModel
from .sampler import resample, sample_for

_SAMPLE, _NODES = 4096, 768
_TEMPER = 0.6  # The power of the likelihood that the nodes follow. It brings in the tails.
_RISE = 1.0  # A predicted peak this far above the best value is evaluated first.
_KNOWN = 1e-5  # A mean relative variance below this is not worth more than a few points.


class _Stakes:
    """A GP at some nodes. Observing node j lowers ``sum_i stakes_i`` by ``sum_i stakes_i r_ij^2``.

    The stake of a node is its share of the evidence times its relative variance.
    """

    def __init__(self, covariance: Tensor, stakes: Tensor, noise: float) -> None:
        self.covariance, variances = covariance, covariance.diagonal().clamp_min(1e-300)
        self.total, self.rates = float(stakes.sum()), stakes / variances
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
    prior, opinion = model.prior, model.opinions[0]

    def tempered(X: Tensor) -> Tensor:
        return _TEMPER * model.log_density(X, is_bold=True)

    sample = sample_for(prior, tempered, model.clouds(), seed, _SAMPLE)
    if not (logs := sample.log_weights + (values := tempered(sample.X))).isfinite().any():
        return taken[:0]
    rows, shares = resample(logs, _NODES)
    X, values = torch.cat([sample.X[rows], unseen[-_NODES:]]), values[rows] / _TEMPER
    weights = (shares.log() + (1 - _TEMPER) * values).softmax(0)
    weights = torch.nn.functional.pad(weights, (0, len(X) - len(rows)))
    covariance = opinion.covariance(U := prior.standard(X))
    every = [_Stakes(covariance, weights * covariance.diagonal().clamp(0, 1), opinion.noise)]
    if model.boundary is not None:
        mean, covariance = model.boundary.moments(opinion.whiten(U))
        outside = torch.special.ndtr(-mean / covariance.diagonal().sqrt())
        every.append(_Stakes(covariance, weights * outside, 0.0))
    if sum(stakes.total for stakes in every) < _KNOWN and values.max() < _RISE + prior.dim:
        count = min(count, max(count // 4, 1))

    is_open, chosen = torch.arange(len(X), device=X.device) < len(rows), list[int]()
    if not repeat:
        is_open &= RowIndex(taken).find(X) < 0
    for stakes in every:
        for node in range(len(rows), len(X)):
            stakes.observe(node)
    while len(chosen) < count and is_open.any():
        gains = torch.stack([stakes.gains() for stakes in every]).sum(0)
        if not chosen and values.max() > _RISE:
            gains[: len(rows)] = values
        chosen.append(node := int(gains.where(is_open, -torch.inf).argmax()))
        is_open &= (X[node] != X).any(1) | repeat
        for stakes in every:
            stakes.observe(node)
    return X[chosen]
