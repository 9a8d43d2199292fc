"""Put columns on the centres of equal strata: in the whole design, in groups, and for a Gaussian.

Such a column has one value in each of n strata, so a point's value is known by its rank. A
*grouping* gives each point a label from 0, such as its category or its block. A group of m points
wants one point in each of m wider strata. Such a *sliced* Latin hypercube exists for any sizes
(Xu, He, Duan and Wang, "Sliced Latin hypercube designs with arbitrary run sizes", 2019).
"""

import heapq
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from .._utils.inputs import Array, to_array
from .._utils.random import sobol
from .._utils.rows import new_rows
from ..measures import Measure
from ..spaces._view import SpaceView
from ._cube.geometry import column_rates
from ._cube.one_shot import rearrange
from ._target import Target


class Search(NamedTuple):
    """How `slice_all` chooses among swaps, in units of one empty stratum."""

    noise: float
    pull: float  # Towards the starting ranks, for a move of one stratum.


# The swaps that may be tried for the later columns of categories: for each point, and in all.
_TRIES_FOR_EACH, _MOST_TRIES = 30, 20_000
_FILLING, _GENTLE = Search(noise=0.15, pull=0.05), Search(noise=0.3, pull=0.25)
_RIVALS = 5  # Sobol' designs, whose median discrepancy the whole design should beat.

# For a correlated Gaussian.
_ROUNDS = 12  # The ranks have settled by then, or they cycle.
_SWAP_WORK = 2**27  # The most pairs of points to score in all.
_SINGULAR = 1e-9


def stratify(space: SpaceView, X: Tensor) -> Tensor:
    """Put the values of each uncoupled continuous column on the centres of equal strata."""
    X, free, absent = X.clone(), space.uncoupled(space.continuous), space.absent(X)
    ranks = X.masked_fill(absent, torch.inf).argsort(dim=0, stable=True).argsort(0)
    centers = space.quantile(((ranks.double() + 0.5) / (~absent).sum(0)).clamp_max(1.0))
    # The middle stratum of a range about zero must not make its value absent.
    X[:, free] = torch.where(absent | space.absent(centers), X, centers)[:, free]
    return X


def stratify_categories(
    target: Target,
    X: Tensor,
    seed: int,
    effort: float,
    blocks: Array | None = None,
    shared: Sequence[int] = (),
) -> Tensor:
    """Give each category, and each block, a Latin hypercube of its own within that of the design.

    This reorders each continuous column that is neither constrained, optional nor shared. The
    blocks, or else the first column of categories, get their strata exactly. Further columns get
    as many as can be found, unless that leaves the whole less even than Sobol' points.
    """
    if (space := target.space) is None:
        return X
    free = sorted({*space.uncoupled(space.continuous)} - {*space.optional, *shared})
    groupings = [_labels(X, column) for column in space.categorical if column not in shared]
    groupings = groupings if blocks is None else [blocks, *groupings]
    groupings = [labels for labels in groupings if 0 < labels.max() < len(X) - 1]
    if not (free and groupings):
        return X
    rng = np.random.default_rng(seed)
    tries = min(_TRIES_FOR_EACH * len(X), _MOST_TRIES // len(free))

    def sliced(wanted: list[Array], search: Search) -> Array:
        ranks = _ranks(to_array(X))
        for column in free:
            ranks[:, column] = slice_all(ranks[:, column], wanted, tries, search, rng)
        if target.chart is not None:
            ranks[:, free] = _annealed(target, X, ranks, free, shared, wanted, effort, rng)
        return ranks

    attempts = (sliced(groupings, search) for search in (_FILLING, _GENTLE) if len(groupings) > 1)
    ranks = next((ranks for ranks in attempts if _beats_sobol(ranks[:, free])), None)
    ranks = sliced(groupings[:1], _FILLING) if ranks is None else ranks
    better = X.clone()
    better[:, free] = X.sort(0).values.gather(0, torch.from_numpy(ranks).to(X.device))[:, free]
    return better if len(new_rows(better)) == len(X) else X  # Rounding may have made ties.


def _annealed(
    target: Target,
    X: Tensor,
    ranks: Array,
    free: list[int],
    shared: Sequence[int],
    groupings: list[Array],
    effort: float,
    rng: np.random.Generator,
) -> Array:
    """Return better ranks for the free columns, with each point in the strata that it has.

    The other columns take part, but their ranks are swapped only between equal values. Shared ones
    do not, so that the design stays spread out if they turn out not to matter.
    """
    assert target.space is not None
    axes = [axis for axis, j in enumerate(target.space.varying) if j not in shared]
    n, columns = len(X), [target.space.varying[axis] for axis in axes]
    rates = column_rates(None if target.scales is None else target.scales[axes], len(axes))
    settled = {axis: _labels(X, j) for axis, j in enumerate(columns) if j not in free}

    def barred_swaps(rows: Array, axis: int, values: Array) -> Array:
        if axis in settled:
            return settled[axis][rows, None] != settled[axis][rows]
        return spoiling_swaps(groupings, rows, (values * n).astype(int))

    unit = (ranks[:, columns] + 0.5) / n
    unit = rearrange(unit, unit[:0], rates, effort, rng, barred_swaps)
    return (unit[:, np.searchsorted(columns, free)] * n).astype(int)


def _beats_sobol(ranks: Array) -> bool:
    from scipy.stats import qmc  # Slow to import.

    n, d = ranks.shape
    rivals = [qmc.discrepancy(sobol(n, d, seed).numpy()) for seed in range(_RIVALS)]
    return bool(qmc.discrepancy((ranks + 0.5) / n) < np.median(rivals))


def _labels(X: Tensor, column: int) -> Array:
    return np.unique(to_array(X[:, column]), return_inverse=True)[1]


def _ranks(values: Array) -> Array:
    return values.argsort(0, kind="stable").argsort(0)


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


def stratify_marginals(measure: Measure, X: Tensor) -> Tensor:
    """Return the design with stratified columns, if the measure is a Gaussian or its copula.

    It is Iman and Conover's method, started from X and repeated: map the points linearly so that
    they have the right correlations, then give each column the strata's centres in the same order.
    Swaps of neighbouring values then mend most of the error that is left. A singular Gaussian's
    design stays as it is, since it must keep to a subspace.
    """
    if (found := measure._as_normal_scores()) is None or measure._is_columnwise() or len(X) < 2:
        return X
    measure, from_scores = found
    mean, covariance = map(to_array, measure._moments())
    varying = covariance.diagonal() > 0
    if measure._freedom() < varying.sum():
        return X
    deviations = np.sqrt(covariance.diagonal()[varying])
    target = covariance[np.ix_(varying, varying)] / deviations / deviations[:, None]
    scores = ndtri((np.arange(len(X)) + 0.5) / len(X))
    unit = scores / np.linalg.norm(scores)  # So that Z' Z is the matrix of correlations.

    points, root = np.tile(mean, (len(X), 1)), _matrix_power(target, 0.5)
    rankings = [_ranks(to_array(X)[:, varying])]
    for _ in range(_ROUNDS):
        Z = unit[rankings[-1]]
        rankings.append(_ranks(Z @ _matrix_power(Z.T @ Z, -0.5) @ root))
    ranks = min(rankings, key=lambda ranks: np.square(unit[ranks].T @ unit[ranks] - target).sum())
    points[:, varying] = mean[varying] + deviations * scores[_swap_neighbours(ranks, unit, target)]
    return from_scores(torch.from_numpy(points).to(X))


def _matrix_power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _SINGULAR
    return vectors[:, kept] * values[kept] ** exponent @ vectors[:, kept].T


def _swap_neighbours(ranks: Array, unit: Array, target: Array) -> Array:
    """Lower the squared error of the correlations, by the best swap of neighbours in each column.

    Swapping points i and j in column k changes row k of ``Z' Z`` by ``-(Z_ik - Z_jk)(Z_i - Z_j)``,
    but not on the diagonal.
    """
    (n, d), Z = ranks.shape, unit[ranks]
    for _ in range(min(n, _SWAP_WORK // (n * d * d))):
        changed = False
        for k in range(d):
            order, errors = ranks[:, k].argsort(), Z[:, k] @ Z - target[k]
            steps = np.diff(Z[order], axis=0)
            changes = -steps[:, [k]] * steps * (np.arange(d) != k)
            gains = (changes * (2 * errors + changes)).sum(1)
            if gains.min() < 0:
                pair = order[gains.argmin() :][:2]
                ranks[pair, k], Z[pair, k], changed = ranks[pair[::-1], k], Z[pair[::-1], k], True
        if not changed:
            break
    return ranks
