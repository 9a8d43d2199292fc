"""Estimates of the parts of any function's variance, under independent inputs."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._utils.inputs import check_size
from .._utils.progress import progress
from .._utils.random import sobol
from ..measures import Measure
from ..measures._support import SAMPLE_SEED
from ._variances import Variances

MAX_SAMPLED_MEANS = 2**24

_USUAL_EVALUATIONS = 2**18
_LEAST_ROWS, _MOST_ROWS = 2**10, 2**14


def sample_rows(d: int, num_samples: int | None) -> int:
    """Return the size of each sample. By default it is a power of two, as suits Sobol' points."""
    usual = 1 << (_USUAL_EVALUATIONS // (2 * d + 2)).bit_length() - 1
    rows = num_samples or min(max(usual, _LEAST_ROWS), _MOST_ROWS)
    remedy = "Lower num_samples."
    check_size("num_samples times 2 d + 2", rows * (2 * d + 2), MAX_SAMPLED_MEANS, remedy)
    return rows


def sampled_variances(
    function: Callable[[Tensor], Tensor], lines: list[Measure], rows: int
) -> Variances:
    """Estimate them for a map from `n x d` points to `batch x n` values.

    A and B are independent samples. D_j is the change in f(A) when it takes column j from B, and
    E_j that in f(B) when it takes column j from A. Then::

        first_j = -mean(D_j E_j) / 2      pair_jk = mean(D_j E_k)      total_j = mean(D_j^2) / 2

    These are products of differences, so an input that matters little has a small error. They are
    cut off to the range that the true values lie in.
    """
    d = len(lines)
    uniform = sobol(rows, 2 * d, SAMPLE_SEED, lines[0].device).unflatten(1, (d, 2))
    columns = [line._quantile(uniform[:, j].reshape(-1, 1)) for j, line in enumerate(lines)]
    both = torch.cat(columns, 1).unflatten(0, (rows, 2)).transpose(0, 1)  # A and B.

    def evaluate(points: Tensor) -> Tensor:
        return function(points.flatten(0, 1)).unflatten(-1, (2, rows))

    values, changes = evaluate(both), []
    for j in progress(range(d), "Sobol' indices"):
        mixed = both.clone()
        mixed[..., j] = both[..., j].flip(0)
        changes.append(evaluate(mixed) - values)
    D, E = torch.stack(changes, -3).unbind(-2)
    whole = (values - values[..., :1, :1]).flatten(-2).var(-1, correction=0)
    total = ((D.square() + E.square()).mean(-1) / 4).minimum(whole[..., None])
    products = (D @ E.mT + E @ D.mT) / (2 * rows)
    first = (products.diagonal(dim1=-2, dim2=-1) / -2).clamp_min(0).minimum(total)
    room = total - first
    pairs = products.clamp_min(0).minimum(room[..., None].minimum(room[..., None, :]))
    pairs.diagonal(dim1=-2, dim2=-1).zero_()
    return Variances(whole, first, total, pairs, torch.zeros_like(whole))
