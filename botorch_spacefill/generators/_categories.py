"""Give the points of each category a Latin hypercube of their own, within that of the design.

A column holds the centres (i + 1/2) / n of n strata. Category c has n_c points, and wants one in
each of n_c wider strata. Such a *sliced* Latin hypercube exists for any counts (Xu, He, Duan and
Wang, "Sliced Latin hypercube designs with arbitrary run sizes", 2019).
"""

import heapq

import numpy as np
import torch
from torch import Tensor

from .._utils.inputs import Array, to_array
from .._utils.random import sobol
from .._utils.rows import new_rows
from ..measures._chart import Chart
from ..spaces._view import SpaceView
from ._cube.geometry import column_rates
from ._cube.one_shot import rearrange

# The swaps that may be tried for the later columns of categories: for each point, and in all.
_TRIES_FOR_EACH, _MOST_TRIES = 30, 20_000
# That search's noise and its pull towards the start, in empty strata. The first pair fills more
# strata, and the second keeps more of the design.
_SEARCHES = (0.15, 0.05), (0.3, 0.25)
_RIVALS = 5  # Sobol' designs, whose median discrepancy the union should beat.


def stratify_categories(
    space: SpaceView,
    X: Tensor,
    chart: Chart | None,
    scales: Tensor | None,
    seed: int,
    effort: float,
) -> Tensor:
    """Reorder each free continuous column of a design. With a `chart`, anneal it again after that.

    The first column of categories is met exactly. The others are met as nearly as can be found,
    unless that leaves the annealer so few swaps that the union is less even than Sobol' points.
    """
    free = sorted({*space.uncoupled(space.continuous)} - {*space.optional})
    labels = [own for own in _labels(X, space.categorical) if 0 < own.max() < len(X) - 1]
    if not (free and labels):
        return X
    rng, tries = (
        np.random.default_rng(seed),
        min(_TRIES_FOR_EACH * len(X), _MOST_TRIES // len(free)),
    )
    attempts = [(labels, search) for search in _SEARCHES if len(labels) > 1]
    for used, search in [*attempts, (labels[:1], _SEARCHES[0])]:
        ranks = _ranks(X)
        for column in free:
            ranks[:, column] = _slice_all(ranks[:, column], used, tries, *search, rng)
        if chart is not None:
            ranks[:, space.varying] = _anneal(space, X, ranks, used, scales, effort, rng)
        if len(used) == 1 or _beats_sobol((ranks[:, free] + 0.5) / len(X)):
            break
    better = X.sort(0).values.gather(0, torch.from_numpy(ranks).to(X.device))
    return better if len(new_rows(better)) == len(X) else X  # Rounding may have made ties.


def _anneal(
    space: SpaceView,
    X: Tensor,
    ranks: Array,
    labels: list[Array],
    scales: Tensor | None,
    effort: float,
    rng: np.random.Generator,
) -> Array:
    """Return better ranks for the columns that vary, with the same levels and strata as these."""
    n, levels = len(X), dict(zip(space.discrete, _labels(X, space.discrete), strict=True))

    def bars(rows: Array, axis: int, values: Array) -> Array:
        if (own := levels.get(space.varying[axis])) is not None:
            return own[rows, None] != own[rows]
        return _breaks(labels, rows, (values * n).astype(int))

    start, rates = (ranks[:, space.varying] + 0.5) / n, column_rates(scales, len(space.varying))
    return (rearrange(start, start[:0], rates, effort, rng, bars) * n).astype(int)


def _beats_sobol(points: Array) -> bool:
    from scipy.stats import qmc  # Slow to import.

    n, d = points.shape
    rivals = [qmc.discrepancy(sobol(n, d, seed).numpy()) for seed in range(_RIVALS)]
    return bool(qmc.discrepancy(points) < np.median(rivals))


def _labels(X: Tensor, columns: list[int]) -> list[Array]:
    return [np.unique(to_array(X[:, column]), return_inverse=True)[1] for column in columns]


def _ranks(X: Tensor) -> Array:
    return to_array(X).argsort(0, kind="stable").argsort(0)


def _strata(ranks: Array, sizes: Array, n: int) -> Array:
    """Return ``floor(size (rank + 1/2) / n)``, without rounding."""
    return (2 * ranks + 1) * sizes // (2 * n)


def _slice(ranks: Array, labels: Array) -> Array:
    """Return ranks near these, that put the k-th point of each category in its k-th stratum.

    A stratum is a window of ranks. Giving each rank in turn to the point whose open window closes
    first fills them all. Ties keep their order.
    """
    n, counts = len(ranks), np.bincount(labels)
    places = np.empty(n, dtype=int)
    places[np.lexsort([ranks, labels])] = np.arange(n)
    places -= (counts.cumsum() - counts)[labels]
    sizes = counts[labels]
    # The first rank of stratum k is the least r with (2 r + 1) size >= 2 n k.
    opens, closes = (-((sizes - 2 * n * k) // (2 * sizes)) for k in (places, places + 1))
    closed = sorted(zip(opens, closes, ranks, range(n), strict=True), reverse=True)
    result = np.empty(n, dtype=int)
    waiting: list[tuple[int, ...]] = []
    for rank in range(n):
        while closed and closed[-1][0] <= rank:
            heapq.heappush(waiting, closed.pop()[1:])
        result[heapq.heappop(waiting)[-1]] = rank
    return result


def _slice_all(
    start: Array,
    labels: list[Array],
    tries: int,
    noise: float,
    pull: float,
    rng: np.random.Generator,
) -> Array:
    """Fill the strata of the first categories, then those of the rest by swaps that keep them.

    A point that shares a stratum takes the swap that leaves the fewest empty, give or take noise
    and a pull towards the start, whose evenness should survive.
    """
    n, own, ranks = len(start), np.stack(labels), _slice(start, labels[0])
    sizes = np.stack([np.bincount(row)[row] for row in own])
    # Number the strata of all the categories: these are the numbers of each point's first.
    firsts = np.stack([(np.bincount(row).cumsum() - np.bincount(row))[row] for row in own])
    firsts += n * np.arange(len(own))[:, None]
    best, fewest = ranks.copy(), np.inf
    for _ in range(tries):
        cells = firsts + _strata(ranks, sizes, n)
        counts = np.bincount(cells.ravel(), minlength=cells.size)
        if (empty := (counts == 0).sum()) < fewest:
            best, fewest = ranks.copy(), empty
        if not empty:
            break
        i = rng.choice((counts[cells] > 1).any(0).nonzero()[0])
        changes = np.zeros(own.shape)
        for old, new in (  # The move of point i to each other's value, and theirs to its value.
            (cells[:, [i]], firsts[:, [i]] + _strata(ranks, sizes[:, [i]], n)),
            (cells, firsts + _strata(ranks[i], sizes, n)),
        ):
            changes += (old != new) * (1.0 * (counts[old] == 1) - (counts[new] == 0))
        changes *= own != own[:, [i]]
        # The change in the sum of the squared distances from the start, in strata.
        strayed = 2 * (ranks - ranks[i]) * (start - start[i]) * (sizes.mean() / n) ** 2
        costs = changes.sum(0) + pull * strayed - noise * rng.gumbel(size=n)
        costs[changes[0] > 0] = np.inf
        pair = [i, costs.argmin()]
        ranks[pair] = ranks[pair[::-1]]
    return best


def _breaks(labels: list[Array], rows: Array, ranks: Array) -> Array:
    """Return which swaps among these rows would move one to another stratum of its category."""
    n, broken = len(labels[0]), np.zeros((len(rows), len(rows)), dtype=bool)
    for own in labels:
        strata = _strata(ranks, np.bincount(own)[own[rows], None], n)  # Of row i, with value j.
        broken |= (strata != strata.diagonal()[:, None]) & (own[rows, None] != own[rows])
    return broken | broken.T
