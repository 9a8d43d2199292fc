"""Estimates of the parts of any function's variance, among independent groups of inputs."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.inputs import check_size
from ..._utils.progress import progress
from ..._utils.random import sobol
from ...measures import Measure
from ...measures._support import SAMPLE_SEED
from .groups import Groups
from .variances import Variances

MAX_SAMPLED_MEANS = 2**24

_USUAL_EVALUATIONS = 2**18
_LEAST_ROWS, _MOST_ROWS = 2**10, 2**14


def power_of_two(most: int) -> int:
    """Return the largest up to `most`, as suits Sobol' points."""
    return 1 << max(most, 1).bit_length() - 1


def sample_rows(d: int, num_samples: int | None) -> int:
    """Return the size of each sample."""
    usual = power_of_two(_USUAL_EVALUATIONS // (2 * d + 2))
    rows = num_samples or min(max(usual, _LEAST_ROWS), _MOST_ROWS)
    remedy = "Lower num_samples."
    check_size("num_samples times 2 d + 2", rows * (2 * d + 2), MAX_SAMPLED_MEANS, remedy)
    return rows


def samples_of(part: Measure, uniform: Tensor) -> Tensor:
    """Map `rows x k x s` uniform numbers to `rows x s x k` points of a block's measure."""
    return part._quantile(uniform.mT.flatten(0, 1)).unflatten(0, (len(uniform), -1))


class Swaps:
    """Two independent samples A and B, and what they become when a group changes sides.

    Args:
        runs: How many runs of rows are to be replicates. Each has its own Markov chains, if a block
            needs any, and its own part of a measure that is a sample.
    """

    def __init__(self, measure: Measure, groups: Groups, rows: int, runs: int = 1) -> None:
        measure, self._deactivate = measure._all_active()
        uniform = sobol(rows, 2 * measure.dim, SAMPLE_SEED, measure.device).unflatten(1, (-1, 2))
        self.columns, self.both = groups.columns, torch.empty_like(uniform.mT)
        for block in groups.blocks:
            part = measure._marginal(block)._simplify()
            parts = [part._replicate(k) for k in range(runs)] if runs > 1 else [part]
            pairs = map(samples_of, parts, uniform[:, block].chunk(runs))
            self.both[..., block] = torch.cat(list(pairs))

    def _swapped(self, group: list[int]) -> Tensor:
        mixed = self.both.clone()
        mixed[..., group] = self.both[..., group].flip(1)
        return self._deactivate(mixed)

    def points(self) -> Tensor:
        """Return `rows x (g + 1) x 2 x d` points: A and B, and then each swap."""
        return torch.stack(list(map(self._swapped, [[], *self.columns])), 1)

    def values(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Return a function's `... x rows x (g + 1) x 2` values there, a group at a time."""
        values = [
            function(self._swapped(group).flatten(0, 1)).unflatten(-1, (-1, 2))
            for group in progress([[], *self.columns], "Sobol' indices")
        ]
        return torch.stack(values, -2)


def sampled_variances(values: Tensor) -> Variances:
    """Estimate them from the values at some `Swaps`.

    D_j is the change in f(A) when it takes group j from B, and E_j that in f(B) when it takes
    group j from A. Then::

        first_j = -mean(D_j E_j) / 2      pair_jk = mean(D_j E_k)      total_j = mean(D_j^2) / 2

    These are products of differences, so an input that matters little has a small error. They are
    cut off to the range that the true values lie in.
    """
    own, rows = values[..., 0, :], values.shape[-3]
    D, E = (values[..., 1:, :] - own.unsqueeze(-2)).transpose(-3, -2).unbind(-1)
    whole = (own - own[..., :1, :1]).flatten(-2).var(-1, correction=0)
    total = ((D.square() + E.square()).mean(-1) / 4).minimum(whole[..., None])
    products = (D @ E.mT + E @ D.mT) / (2 * rows)
    first = (products.diagonal(dim1=-2, dim2=-1) / -2).clamp_min(0).minimum(total)
    room = total - first
    pairs = products.clamp_min(0).minimum(room[..., None].minimum(room[..., None, :]))
    pairs.diagonal(dim1=-2, dim2=-1).zero_()
    return Variances(whole, first, total, pairs, torch.zeros_like(first), torch.zeros_like(whole))
