"""Importance samples of a cheap likelihood times the prior."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtri

from ..._utils.random import sobol, substream
from ...analysis._estimate import REPLICATES
from ...analysis._outputs import Inputs
from ...measures._weights import choose
from .prior import ReparametrisedPrior

_FREEDOM = 6  # Student's t has so many degrees; half as many uniforms make its chi-square.
_ROUNDS, _ROUND_POINTS, _COMPONENTS, _STEPS = 8, 2048, 8, 4
_LEAST_EFFECTIVE = 200  # Weights are tempered until they are worth so many points.
_ENOUGH_SHARE = 0.25  # Adaptation ends once the effective sample size is this share of a round.
_DEFENSIVE_SHARE = 0.25  # The first components keep this weight, in case adaptation loses a mode.

LogDensity = Callable[[Tensor], Tensor]


class WeightedPoints(NamedTuple):
    """Points of the prior, in equal replicates. ``sum exp(log_weights) g`` estimates E g."""

    X: Tensor
    log_weights: Tensor
    replicates: int


def effective_size(log_weights: Tensor) -> float:
    return float(1 / log_weights.softmax(0).square().sum())


def resample(log_weights: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """Return the distinct rows of n even draws by weight, and each one's share of the draws."""
    weights = log_weights.softmax(0)
    rows, _ = choose(weights, (torch.arange(n).to(weights) + 0.5) / n)
    rows, counts = rows.unique(return_counts=True)
    return rows, counts.to(weights) / n


class Proposal(NamedTuple):
    """A mixture of Student's t distributions, over a prior's normal scores."""

    shares: Tensor
    centres: Tensor
    roots: Tensor

    @classmethod
    def of(cls, shares: Tensor, centres: Tensor, covariances: Tensor) -> "Proposal":
        least = 1e-10 * covariances.diagonal(dim1=1, dim2=2) + 1e-18
        return cls(
            shares / shares.sum(), centres, torch.linalg.cholesky(covariances + least.diag_embed())
        )

    def draw(self, n: int, seed: int) -> Tensor:
        k, extra = self.centres.shape[1], _FREEDOM // 2
        u = sobol(n, 1 + k + extra, seed, self.centres.device)
        chosen, _ = choose(self.shares, u[:, 0])
        steps = ndtri(u[:, 1 : 1 + k]) * (-extra / u[:, 1 + k :].log().sum(1, True)).sqrt()
        return self.centres[chosen] + (self.roots[chosen] @ steps[..., None])[..., 0]

    def log_parts(self, scores: Tensor) -> Tensor:
        """Return the `components x n` logarithms of the components' weighted densities."""
        k, gaps = scores.shape[1], (scores - self.centres[:, None]).mT
        squares = torch.linalg.solve_triangular(self.roots, gaps, upper=False).square().sum(1)
        constant = math.lgamma((_FREEDOM + k) / 2) - math.lgamma(_FREEDOM / 2)
        scales = self.shares.log() - self.roots.diagonal(dim1=1, dim2=2).log().sum(1)
        scales = scales + constant - k / 2 * math.log(_FREEDOM * math.pi)
        return scales[:, None] - (_FREEDOM + k) / 2 * (squares / _FREEDOM).log1p()

    def refitted(self, scores: Tensor, weights: Tensor) -> "Proposal":
        """Take a step of expectation-maximisation. Each covariance is shrunk to its last value."""
        masses = self.log_parts(scores).softmax(0) * weights
        shares = masses.sum(1).clamp_min(1e-12)
        centres = masses @ scores / shares[:, None]
        gaps = scores - centres[:, None]
        found = gaps.mT * (masses / shares[:, None])[:, None] @ gaps
        counts = (shares**2 / masses.square().sum(1).clamp_min(1e-300))[:, None, None]
        shrinkage = (scores.shape[1] + 2) / (scores.shape[1] + 2 + counts)
        return Proposal.of(shares, centres, found.lerp(self.roots @ self.roots.mT, shrinkage))


def adapt(
    prior: ReparametrisedPrior, target: LogDensity, clusters: Sequence[Tensor], seed: int
) -> Proposal:
    """Begin with the prior and with each cluster of raw points, and move toward the posterior."""
    assert prior.chart is not None
    identity = torch.eye(prior.chart.dim).to(prior.sample)
    groups = prior.to_scores(torch.cat(list(clusters))).split(
        [len(cluster) for cluster in clusters]
    )
    centres = torch.stack([0 * identity[0], *(group.mean(0) for group in groups)])
    spreads = [identity, *(group.T.cov(correction=0).view_as(identity) for group in groups)]
    first = proposal = Proposal.of(torch.ones_like(centres[:, 0]), centres, torch.stack(spreads))
    for step in range(_ROUNDS):
        scores, (X, log_weights, _) = _sample(prior, proposal, _ROUND_POINTS, substream(seed, step))
        log_weights = log_weights + target(X)
        if not log_weights.isfinite().any():
            continue
        if (size := effective_size(log_weights)) > _ENOUGH_SHARE * _ROUND_POINTS and step:
            break
        for _ in range(40 if size < _LEAST_EFFECTIVE else 0):
            if effective_size(log_weights := 0.6 * log_weights) > _LEAST_EFFECTIVE:
                break
        weights = log_weights.softmax(0)
        # New components start on weighted points, as wide as the old ones that drew them.
        rows, shares = resample(log_weights, _COMPONENTS)
        roots = proposal.roots[proposal.log_parts(scores[rows]).argmax(0)]
        fitted = Proposal(shares, scores[rows], roots)
        for _ in range(_STEPS):
            fitted = fitted.refitted(scores, weights)
        shares = torch.cat(
            [_DEFENSIVE_SHARE * first.shares, (1 - _DEFENSIVE_SHARE) * fitted.shares]
        )
        proposal = Proposal(shares, *map(torch.cat, zip(first[1:], fitted[1:], strict=True)))
    return proposal


def _sample(
    prior: ReparametrisedPrior, proposal: Proposal, n: int, seed: int
) -> tuple[Tensor, WeightedPoints]:
    scores = proposal.draw(n, seed)
    X, is_feasible = prior.from_scores(scores)
    normal = -(scores.square().sum(1) + scores.shape[1] * math.log(2 * math.pi)) / 2
    log_weights = normal - proposal.log_parts(scores).logsumexp(0) - math.log(n)
    X = X.where(is_feasible[:, None], prior.sample[0])
    return scores, WeightedPoints(X, log_weights.where(is_feasible, -torch.inf), 1)


def sample_for(
    prior: ReparametrisedPrior, target: LogDensity, clusters: Sequence[Tensor], seed: int, size: int
) -> WeightedPoints:
    """Return about `size` points that suit the target. Their weights are still the prior's.

    Without a chart they are the prior's own points, and sixteen times as many, up to 2^18.
    """
    if prior.chart is None:
        points, weights = Inputs.of(prior.measure, min(16 * size, 2**18) // REPLICATES)
        log_weights = (weights / len(points)).log().repeat(len(points))
        return WeightedPoints(
            points.flatten(0, 1).to(prior.measure.dtype).double(), log_weights, len(points)
        )
    proposal, seeds = adapt(prior, target, clusters, seed), range(_ROUNDS, _ROUNDS + REPLICATES)
    parts = [_sample(prior, proposal, size // REPLICATES, substream(seed, k))[1] for k in seeds]
    X, log_weights = torch.cat([p.X for p in parts]), torch.cat([p.log_weights for p in parts])
    return WeightedPoints(X, log_weights - math.log(REPLICATES), REPLICATES)
