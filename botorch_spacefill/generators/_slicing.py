"""Reorder a column so that the points of each group fill strata of their own.

The column holds the centres of n equal strata, so a point's value is known by its rank. A group of
m points wants one in each of m wider strata. Such a *sliced* Latin hypercube exists for any sizes
(Xu, He, Duan and Wang, "Sliced Latin hypercube designs with arbitrary run sizes", 2019).

A *grouping* gives each of the n points a label from 0, such as its category or its block.
"""

import heapq
from typing import NamedTuple

import numpy as np

from .._utils.inputs import Array


class Search(NamedTuple):
    """How `slice_all` chooses among swaps, in units of one empty stratum."""

    noise: float
    pull: float  # Towards the starting ranks, for a move of one stratum.


def stratum(ranks: Array, size: Array, n: int) -> Array:
    """Return ``floor(size (rank + 1/2) / n)``, without rounding."""
    return (2 * ranks + 1) * size // (2 * n)


def _first_rank(strata: Array, size: Array, n: int) -> Array:
    """Return the least rank r in each of some strata k: that with ``(2 r + 1) size >= 2 n k``."""
    return -((size - 2 * n * strata) // (2 * size))


def _points_before(labels: Array) -> Array:
    """Return for each point how many have a lower label."""
    counts = np.bincount(labels)
    return (counts.cumsum() - counts)[labels]


def slice_one(ranks: Array, labels: Array) -> Array:
    """Return ranks near these, that put the k-th point of each group in its k-th stratum.

    Each rank in turn goes to the point whose stratum ends first, of those whose strata have begun.
    That is the rule of the earliest deadline, which meets them all. Ties keep their order.
    """
    n, sizes = len(ranks), np.bincount(labels)[labels]
    strata = np.lexsort([ranks, labels]).argsort() - _points_before(labels)
    begins, ends = _first_rank(strata, sizes, n), _first_rank(strata + 1, sizes, n)
    upcoming = sorted(range(n), key=begins.__getitem__, reverse=True)
    waiting: list[tuple[int, int, int]] = []
    result = np.empty(n, dtype=int)
    for rank in range(n):
        while upcoming and begins[upcoming[-1]] <= rank:
            point = upcoming.pop()
            heapq.heappush(waiting, (ends[point], ranks[point], point))
        result[heapq.heappop(waiting)[-1]] = rank
    return result


class _Cells:
    """Numbers the strata of all the groups of g groupings. Its arrays are `g x n`."""

    def __init__(self, groupings: list[Array]) -> None:
        self.labels, self.n = np.stack(groupings), len(groupings[0])
        self.sizes = np.stack([np.bincount(labels)[labels] for labels in groupings])
        self.firsts = np.stack(
            [g * self.n + _points_before(own) for g, own in enumerate(groupings)]
        )

    def of(self, points: Array | list[int], ranks: Array) -> Array:
        """Return the cells that these points would have at those ranks; the two broadcast."""
        return self.firsts[:, points] + stratum(ranks, self.sizes[:, points], self.n)

    def emptied_by_swaps(self, point: int, ranks: Array, counts: Array) -> Array:
        """Return how many more cells are empty if the point trades its rank with each other."""
        everyone = np.arange(self.n)

        def emptied(old: Array, new: Array) -> Array:
            return (old != new) * (1.0 * (counts[old] == 1) - (counts[new] == 0))

        own = emptied(self.of([point], ranks[point]), self.of([point], ranks))
        theirs = emptied(self.of(everyone, ranks), self.of(everyone, ranks[point]))
        return (own + theirs) * (self.labels != self.labels[:, [point]])


def slice_all(
    start: Array, groupings: list[Array], tries: int, search: Search, rng: np.random.Generator
) -> Array:
    """Fill the strata of the first grouping, and then those of the rest by swaps that keep them.

    A point that shares a stratum takes the swap that leaves the fewest empty, give or take the
    search's noise and its pull towards the start, whose evenness should survive.
    """
    n, cells, ranks = len(start), _Cells(groupings), slice_one(start, groupings[0])
    best, fewest = ranks.copy(), np.inf
    for _ in range(tries):
        occupied = cells.of(np.arange(n), ranks)
        counts = np.bincount(occupied.ravel(), minlength=occupied.size)
        if (empty := (counts == 0).sum()) < fewest:
            best, fewest = ranks.copy(), empty
        if not empty:
            break
        point = rng.choice(np.flatnonzero((counts[occupied] > 1).any(0)))
        emptied = cells.emptied_by_swaps(point, ranks, counts)
        # What each swap adds to the sum of the squared distances from the start, in strata.
        drift = 2 * (ranks - ranks[point]) * (start - start[point]) * (cells.sizes.mean() / n) ** 2
        costs = emptied.sum(0) + search.pull * drift - search.noise * rng.gumbel(size=n)
        costs[emptied[0] > 0] = np.inf
        pair = [point, costs.argmin()]
        ranks[pair] = ranks[pair[::-1]]
    return best


def spoiling_swaps(groupings: list[Array], rows: Array, ranks: Array) -> Array:
    """Return which swaps among some rows would move one to another stratum of its group."""
    spoils = np.zeros((len(rows), len(rows)), dtype=bool)
    for labels in groupings:
        own = labels[rows]
        strata = stratum(ranks, np.bincount(labels)[own, None], len(labels))  # Row i, at j's rank.
        spoils |= (strata != strata.diagonal()[:, None]) & (own[:, None] != own)
    return spoils | spoils.T
