"""The sampling error of an average, from independent replicates of its sample."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from .._utils.random import substream
from ._base import REPLICATES, DiscreteMeasure, Measure
from ._composite import ProductMeasure
from ._support import SAMPLE_SEED, integration_nodes

COSTLY_POINTS = 2**10  # The size of a replicate if each point takes many calls of a function.

_GROWTH, _MOST_POINTS = 8, 2**17
_NEGLIGIBLE = 0.01  # A sampling variance below this share of the model's needs no larger sample.


class Replicated(NamedTuple):
    """An estimate, with deviations D for which ``D' D`` is the covariance of its sampling error."""

    value: Tensor
    deviations: Tensor  # (r + 1) x the value's shape

    @classmethod
    def of(cls, replicates: Tensor, value: Tensor | None = None) -> "Replicated":
        """Take the mean m of r independent estimates, which run along the first dimension::

            D_k = (t / z) (replicate_k - m) / sqrt(r (r - 1))

        The ratio of Student's 97.5% quantile t to the normal one z allows for r being small. A
        `value` from another rule is kept in place of m, and its gap from m is one more deviation.
        With r = 1 that gap is the whole error.
        """
        r, mean = len(replicates), replicates.mean(0)
        factor = stdtrit(r - 1, 0.975) / ndtri(0.975) / (r * (r - 1)) ** 0.5 if r > 1 else 0.0
        value = mean if value is None else value
        gap = (value - mean).expand_as(mean)
        return cls(value, torch.cat([factor * (replicates - mean), gap[None]]))

    @property
    def variance(self) -> Tensor:
        return self.deviations.square().sum(0)


def replicate_nodes(measure: Measure, size: int) -> list[DiscreteMeasure]:
    """Return independent sets of about `size` nodes. Each has its own scramble or Markov chains."""
    size = min(size, _largest(measure))
    seeds = (substream(SAMPLE_SEED, k) for k in range(REPLICATES))
    return [_nodes(measure._replicate(k), size, seed) for k, seed in enumerate(seeds)]


def _nodes(measure: Measure, size: int, seed: int) -> DiscreteMeasure:
    factors = [factor for factor, _ in measure._as_product()]
    if not (factors and measure._signed()):
        return integration_nodes(measure, size, seed)[0]
    # A product with negative weights has no sample, so its factors' nodes are crossed.
    side = math.ceil(size ** (1 / len(factors)))
    parts = [_nodes(factor, side, substream(seed, j)) for j, factor in enumerate(factors)]
    return integration_nodes(ProductMeasure(*parts), _GROWTH * _MOST_POINTS)[0]


def replicated_average(
    average: Callable[[DiscreteMeasure], Tensor],
    measure: Measure,
    size: int,
    variance: Tensor,
    value: Tensor | None = None,
) -> Replicated:
    """Estimate a cheap `average` under a measure, from replicates of `size` nodes.

    They grow eightfold if their error is not negligible beside the model's own `variance`. A
    `value` is kept, as in `Replicated.of`.
    """
    replicates = torch.stack([average(nodes) for nodes in replicate_nodes(measure, size)])
    larger = min(_GROWTH * size, _largest(measure))
    if larger > size and (Replicated.of(replicates).variance > _NEGLIGIBLE * variance).any():
        replicates = torch.stack([average(nodes) for nodes in replicate_nodes(measure, larger)])
    return Replicated.of(replicates, value)


def _largest(measure: Measure) -> int:
    is_costly = any(part._is_costly() for part in measure._measures_within())
    return COSTLY_POINTS if is_costly else _MOST_POINTS
