"""Importance sampling of standard normal scores, adapted to a rare event by cross entropy.

A round samples from the proposal, keeps the points of least margin, and fits the next proposal to
them. It ends once a fair share of the points lie in the event.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.random import sobol, substream
from ...measures._weights import choose

_ROUNDS, _ELITE = 12, 0.15
_CLUSTERS, _LLOYD_STEPS = 10, 8
# Each cluster has a component of its own shape, which is efficient, and one of unit variance, which
# bounds the weights. A wide one about the origin finds regions that no cluster has.
_SHAPED_SHARE, _WIDE_SHARE, _INFLATION = 0.45, 0.15, 1.5
_FIRST_RADIUS, LEAST_LOG_PROBABILITY = 4.0, math.log(1e-13)


class NormalMixture(NamedTuple):
    """A mixture of k normal distributions."""

    shares: Tensor  # k
    means: Tensor  # k x d
    roots: Tensor  # k x d x d, the Cholesky factors of the covariances

    @classmethod
    def wide(cls, d: int, radius: float, device: torch.device) -> "NormalMixture":
        """Return one whose points lie this much further out than the scores' own, in squares."""
        root = math.sqrt(1 + radius**2 / d) * torch.eye(d, dtype=torch.float64, device=device)
        return cls(root.new_ones(1), root.new_zeros(1, d), root[None])

    def mixed(self, other: "NormalMixture", share: float) -> "NormalMixture":
        """Give this share to another."""
        shares = torch.cat([(1 - share) * self.shares, share * other.shares])
        return NormalMixture(
            shares, *(torch.cat(pair) for pair in zip(self[1:], other[1:], strict=True))
        )

    def sample(self, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """Return n quasi-random scores, with weights whose sum over an event is its probability."""
        u = sobol(n, self.means.shape[1] + 1, seed, self.means.device)
        chosen, scores = choose(self.shares, u[:, 0])[0], torch.special.ndtri(u[:, 1:])
        logs = []
        for k, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            scores[chosen == k] = mean + scores[chosen == k] @ root.T
        for share, mean, root in zip(*self, strict=True):
            white = torch.linalg.solve_triangular(root.T, scores - mean, upper=True, left=False)
            logs.append(share.log() - white.square().sum(1) / 2 - root.diagonal().log().sum())
        return scores, (-scores.square().sum(1) / 2 - torch.stack(logs).logsumexp(0)).exp() / n


def clusters(scores: Tensor, weights: Tensor) -> Tensor:
    """Return each point's cluster, by weighted k-means from the farthest points."""
    effective = float(weights.sum() ** 2 / weights.square().sum())
    count = min(_CLUSTERS, math.ceil(2 * effective / scores.shape[1]), len(scores))
    centres = scores[weights.argmax()][None]
    for _ in range(count - 1):
        gaps = torch.cdist(scores, centres).amin(1)
        centres = torch.cat([centres, scores[(gaps**4 * weights.sqrt()).argmax()][None]])
    for _ in range(_LLOYD_STEPS):
        labels = torch.cdist(scores, centres).argmin(1).unique(return_inverse=True)[1]
        members = torch.nn.functional.one_hot(labels).T * weights
        centres = members @ scores / members.sum(1, True)
    return labels


def _fitted(scores: Tensor, weights: Tensor) -> NormalMixture:
    (_, d), weights = scores.shape, (weights / weights.sum()).clamp_min(1e-12)
    identity, labels = torch.ones_like(scores[0]).diag(), clusters(scores, weights)
    members = torch.nn.functional.one_hot(labels).T * weights
    masses, members = members.sum(1), members / members.sum(1, True)
    offsets = scores - (means := members @ scores)[:, None]
    covariances = offsets.mT @ (members[..., None] * offsets)
    # A cluster of few points takes its shape partly from the spread within all of them.
    prior = (d + 2) * members.square().sum(1)[:, None, None]
    spread = (masses @ covariances.diagonal(dim1=1, dim2=2)).mean().clamp_min(1e-12)
    covariances = _INFLATION * (covariances + prior * spread * identity) / (1 + prior)
    shares = masses.sqrt() / masses.sqrt().sum()  # A minor region must not die out.
    unit = NormalMixture(shares, means, identity.expand_as(covariances))
    own = unit.mixed(
        NormalMixture(shares, means, torch.linalg.cholesky(covariances)),
        _SHAPED_SHARE / (1 - _WIDE_SHARE),
    )
    radius = float(weights @ scores.square().sum(1) - d)
    return own.mixed(NormalMixture.wide(d, math.sqrt(max(radius, 0)), scores.device), _WIDE_SHARE)


def adapted(
    margin: Callable[[Tensor, int], Tensor],
    d: int,
    device: torch.device,
    n: int,
    seed: int,
    probability: float | None = None,
) -> tuple[NormalMixture, float]:
    """Return a proposal for the event that a margin is negative, and the last level reached.

    Args:
        margin: Maps n scores and a seed to margins, which are infinite at infeasible points.
        n: The size of each round.
        probability: If it is given, the event is that of the least margins, with this probability.
    """
    proposal, last, is_reached = NormalMixture.wide(d, _FIRST_RADIUS, device), math.inf, False
    for step in range(_ROUNDS):
        scores, weights = proposal.sample(n, substream(seed, step))
        margins, order = margin(scores, substream(seed, _ROUNDS + step)).sort()
        if not (count := int(margins.isfinite().sum())):
            break
        scores, weights, goal = scores[order], weights[order], 0.0
        if probability is not None:
            goal = float(margins[min(int((weights.cumsum(0) < probability).sum()), count - 1)])
        level = max(float(margins[int(_ELITE * count)]), goal)
        is_elite = margins <= level
        proposal = _fitted(scores[is_elite], weights[is_elite])
        is_beyond_reach = level >= last or weights[is_elite].sum().log() < LEAST_LOG_PROBABILITY
        if is_reached or (is_beyond_reach and level > goal):
            return proposal, level
        # The round after the first that reaches the event has far more points in it.
        last, is_reached = level, level == goal
    return proposal, last
