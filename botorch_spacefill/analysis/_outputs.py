"""A sample of a model's outputs over a measure, with posterior draws on part of it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.random import substream
from ..measures import Measure
from ..measures._base import REPLICATES
from ..measures._replicates import COSTLY_POINTS
from ..measures._support import SAMPLE_SEED, list_support
from ._beliefs.base import POSTERIOR_DRAWS, Belief

# Of a replicate. In all there are 2^18 points, of which 26 have a probability of 1e-4 between them.
_POINTS = 2**15
MOST_LISTED_INPUTS = 2**16
_MOST_ENTRIES = 2**25  # Of the draws of all the outputs together.
_CELLS, _LEAST_CELLS = 4096, 256
_REACH = 4.5  # The normal score of the most extreme point.
_BLOCK_POINTS = 2**13
_SLACK = 1e-12


class Inputs(NamedTuple):
    """Independent samples of a measure, or else all its points as a single one."""

    points: Tensor  # r x n x d
    weights: Tensor  # n, which sum to one

    @classmethod
    def of(cls, measure: Measure, n: int = _POINTS) -> "Inputs":
        simple, samples = measure._simplify(), measure._samples_within()
        if not samples and (whole := list_support(simple, MOST_LISTED_INPUTS)) is not None:
            return cls(whole.points[None], whole.weights / whole.weights.sum())
        n = min(n, COSTLY_POINTS) if simple._is_costly() else n
        if samples:  # More points than it has draws would only repeat those, and resolve no more.
            draws = max(round(1 / float(s.weights[s.weights > 0].min())) for s in samples)
            n = min(n, 1 << (math.ceil(draws / REPLICATES) - 1).bit_length())
        parts = [
            measure._replicate(k)._simplify() if samples else simple for k in range(REPLICATES)
        ]
        points = torch.stack([p._sample(n, substream(SAMPLE_SEED, k)) for k, p in enumerate(parts)])
        return cls(points, points.new_full((n,), 1 / n))


class Outcomes(NamedTuple):
    """The values of a belief's outputs, whose `batch x m` shape is written as dots."""

    values: Tensor  # r x ... x n, the posterior mean at the inputs
    weights: Tensor  # n
    at_nodes: Tensor  # ... x k, the posterior mean at some of them
    draws: Tensor  # s x ... x k
    node_weights: Tensor  # k

    def at(self, place: tuple[int, ...]) -> "Outcomes":
        """Return those of one output."""
        values, draws = (each.movedim(0, -2)[place].clone() for each in (self.values, self.draws))
        return self._replace(values=values, at_nodes=self.at_nodes[place].clone(), draws=draws)


def sample_outcomes(belief: Belief, inputs: Inputs, outputs: int) -> Outcomes:
    """Sort the inputs into cells by their outcomes, and draw at one node of each cell.

    The cells are narrow in the tails, where every point is a node. If the sorting is by a rough
    mean, each cell's values are then corrected by the gap to the true mean at its node.
    """
    X, count = inputs.points.flatten(0, 1), len(inputs.points)
    values = rough = belief.rough_mean(X) if count > 1 else None
    if values is None:
        values = torch.cat([belief.pooled(belief.mean(b)) for b in X.split(_BLOCK_POINTS)], -1)
    weights = inputs.weights.repeat(count) / count
    most = min(_CELLS, belief.budget(), _MOST_ENTRIES // (POSTERIOR_DRAWS * outputs))
    cells, nodes = _cells(values.flatten(0, -2), weights, max(most, _LEAST_CELLS))
    at_nodes, draws = (each[..., 0] for each in belief.draws(X[nodes, None]))
    if rough is not None and (rough := belief.rough_mean(X[nodes])) is not None:
        values = (values + (at_nodes - rough)[..., cells]).clamp(*belief.limits)
    values = values.unflatten(-1, (count, -1)).movedim(-2, 0)
    node_weights = weights.new_zeros(len(nodes)).index_add_(0, cells, weights)
    return Outcomes(values, inputs.weights, at_nodes, draws, node_weights)


def _cells(values: Tensor, weights: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Return each point's cell, and each cell's node, given the `outputs x n` values.

    The cells are equally wide in the normal score of a point's most extreme output.
    """
    places = torch.arange(len(weights), device=weights.device)
    if len(weights) <= most:
        return places, places
    score = torch.zeros_like(weights)
    for row in values:
        order = row.argsort(stable=True)
        own = torch.empty_like(score)
        own[order] = torch.special.ndtri(weights[order].cumsum(0) - weights[order] / 2).nan_to_num(
            0
        )
        score = torch.where(own.abs() > score.abs(), own, score)
    score, order = score.clamp(-_REACH, _REACH).sort(stable=True)
    steps = (score * (most / (2 * _REACH))).floor()
    _, sorted_cells, sizes = steps.unique_consecutive(return_inverse=True, return_counts=True)
    cells = torch.empty_like(order).scatter_(0, order, sorted_cells)
    return cells, order[sizes.cumsum(0) - (sizes + 1) // 2]


class Ranked:
    """Weighted values, as distributions along the last dimension."""

    def __init__(self, values: Tensor, weights: Tensor) -> None:
        self.values, order = values.contiguous().sort(-1)
        self.cumulative = weights[order].cumsum(-1)
        self.cumulative /= self.cumulative[..., -1:].clone()

    def quantile(self, p: Tensor) -> Tensor:
        """Return the least values whose distribution function reaches the `... x k` levels."""
        # Weights that add up to p exactly must do so in spite of rounding.
        places = self._search(self.cumulative, p * (1 - _SLACK), right=False)
        return self.values.gather(-1, places.clamp_max(self.values.shape[-1] - 1))

    def below(self, limits: Tensor, inclusive: bool) -> Tensor:
        """Return the weight of the values under `... x k` limits."""
        places = self._search(self.values, limits, right=inclusive)
        return self.cumulative.gather(-1, (places - 1).clamp_min(0)) * (places > 0)

    @staticmethod
    def _search(ordered: Tensor, keys: Tensor, right: bool) -> Tensor:
        keys = keys.expand(*ordered.shape[:-1], -1).contiguous()
        return torch.searchsorted(ordered, keys, right=right)
