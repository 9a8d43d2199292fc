"""Choose the candidates of least MMD to a pool, with even levels: greedily, then by replacement."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._utils.inputs import Array
from ..._utils.numerics.distances import distance_sums, quick_distances
from ..._utils.progress import progress
from ...measures._support import Support
from ...spaces._view import SpaceView
from .. import _tuning as tuning
from .._levels.balance import are_equal, balance, level_quotas
from .candidates import Pool
from .presence import Presence

HEAVY_PENALTY = 100.0  # So large that even levels always come before the MMD.
TIE = 1e-9  # Scores this close, in units of the mean potential, differ only by rounding.

_SAMPLE = 4096  # The least size of a pool, which sets the noise of its shares.
_CACHED = 2**23  # Kernel values to keep.
# Swaps may compute so many scores in all, counting so many more for the overhead of each trial.
_SWAP_WORK, _TRIAL_OVERHEAD = 170_000_000, 4096

# From a candidate's position to its kernel row, and the levels that it shares with each candidate.
Lookup: TypeAlias = Callable[[int], tuple[Array, Array]]


class Interaction(NamedTuple):
    """A kernel, as far as the candidates of a pool are concerned."""

    row: Callable[[Tensor], Tensor]  # From the features of a point to K(point, candidates).
    diagonal: Tensor
    potential: Tensor


def energy_distance(pool: Pool) -> Interaction:
    """Return the kernel -|x - y|, whose squared MMD is the energy distance. It has no scale."""
    potential = distance_sums(pool.features, pool.reference, pool.weights)
    own, columns = pool.features.square().sum(1), pool.features.T.contiguous().T
    return Interaction(
        lambda x: quick_distances(x[None], columns, own)[0].neg_(), own * 0, -potential
    )


def with_marginals(joint: Interaction, pool: Pool) -> Interaction:
    """Add ``-sum_j |x_j - y_j|``, whose squared MMD is the sum of the columns' energy distances.

    With a column's values y in order, and W and S the sums of w and of w y over those below x::

        sum_i w_i |x - y_i| = x (2 W - 1) - 2 S + sum_i w_i y_i
    """
    columns = pool.features.T.contiguous()
    weight = tuning.MARGINAL_WEIGHT / len(columns) ** 0.5
    values, order = pool.reference.T.contiguous().sort()
    below, shares = torch.searchsorted(values, columns), pool.weights[order]
    W, S = (pad(terms.cumsum(1), (1, 0)) for terms in (shares, shares * values))
    distances = columns * (2 * W.gather(1, below) - 1) - 2 * S.gather(1, below) + S[:, -1:]
    scratch = torch.empty_like(columns)  # A new one between the rows kept would fragment the heap.
    return Interaction(
        lambda x: joint.row(x) - weight * torch.sub(columns, x[:, None], out=scratch).abs_().sum(0),
        joint.diagonal,
        joint.potential - weight * distances.sum(0),
    )


class Selection:
    """The running sums of a design, from which the best candidate to add follows in O(N).

    With m points in all, adding x changes m^2 / 2 times the squared MMD by
    ``sum_i K(x, x_i) + K(x, x) / 2 - m P(x)``. The sums are NumPy arrays, since the loop over
    them is short enough for torch's overhead to dominate.

    Args:
        pool: The candidates.
        kernel: How they interact.
        levels: Columns in which a value should be used no more often than the others.
        presence: The optional columns, if there are any. Those that two points share count too.

    Attributes:
        sums: For each candidate, ``sum_i K(x, x_i) + K(x, x) / 2``.
        uses: How many levels it shares with the points so far.
        barred: Infinity if it may not be taken, and otherwise zero.
        size: m, in which an old point may count for less than one.
        unit: The mean size of the potential, which is the unit of penalties.
        ceilings: Where levels differ in weight, the most points that each candidate's levels
            should get. Uses are counted against these.
    """

    def __init__(
        self,
        pool: Pool,
        kernel: Interaction,
        levels: list[int] | None = None,
        presence: Presence | None = None,
    ) -> None:
        self.pool, self.row, self.levels = pool, kernel.row, levels or []
        self.presence, self._has_uses = presence, bool(levels or presence)
        self.values = pool.points[:, self.levels].T.contiguous().cpu().numpy()
        self.potential = kernel.potential.cpu().numpy()
        self.sums = kernel.diagonal.cpu().numpy() / 2
        self.uses, self.barred = np.zeros((2, len(self.sums)))
        self.ceilings: Array | float = 0.0
        self.size, self.unit = 0.0, float(abs(self.potential).mean())

    def _terms(self, point: Tensor, features: Tensor) -> tuple[Array, Array]:
        """Return a point's kernel row, and how many levels it shares with each candidate."""
        shared = (self.values == point[self.levels, None].cpu().numpy()).sum(0, dtype=np.int16)
        if self.presence is not None:
            shared = shared + self.presence.shared(point)
        return self.row(features).cpu().numpy(), shared

    def add(self, point: Tensor, features: Tensor, weight: float = 1.0) -> None:
        self._count(*self._terms(point, features), weight)

    def _count(self, row: Array, shared: Array, weight: float) -> None:
        self.sums += weight * row
        self.uses += shared
        self.size += weight

    def add_baseline(self, X: Tensor, n: int, taken: Tensor | None = None) -> None:
        """Count old points, beside n new ones, and bar those candidates, or else the `taken`."""
        self.bar(self.pool.among(X) if taken is None else taken)
        weights = self.pool.baseline_weights(X, n).tolist()
        for point, features, weight in zip(X, self.pool.encode(X), weights, strict=True):
            self.add(point, features, weight)

    def bar(self, which: Tensor) -> None:
        self.barred[which.cpu().numpy()] = np.inf

    @property
    def available(self) -> int:
        return int((self.barred == 0).sum())

    def scores(self, size: float, penalty: float) -> Array:
        """Return each candidate's cost in a design of that size, barred or not."""
        return self.sums - size * self.potential + penalty * self.unit * (self.uses - self.ceilings)

    def choose(self, n: int, sweeps: int, effort: float = 1.0) -> Tensor:
        """Return the positions of n candidates of low total cost.

        The cost is ``m^2 / 2`` times the squared MMD, plus a penalty for each level that two points
        share. The points are taken greedily, annealed for up to `sweeps` sweeps of replacements,
        and then replaced for as long as that helps. A light penalty at first lets them find their
        places, and a heavy one at the end evens out the levels. `effort` multiplies the sweeps.
        """
        count, pool = len(self.sums), self.pool
        lookup = lru_cache(_CACHED // count)(
            lambda i: self._terms(pool.points[i], pool.features[i])
        )
        chosen = self._take_greedily(n, lookup)
        sweeps = int(effort * min(sweeps, _SWAP_WORK / (n * (count + _TRIAL_OVERHEAD))))
        if self.available > 2 and sweeps > 1:
            self._anneal(chosen, lookup, sweeps)
        for _ in progress(range(max(sweeps, 1)), "Swapping points"):
            if not (self.available and self._sweep(chosen, lookup, HEAVY_PENALTY)):
                break
        return torch.from_numpy(chosen).to(pool.points.device)

    def _take_greedily(self, n: int, lookup: Lookup) -> Array:
        chosen = np.empty(n, dtype=np.int64)
        for step in progress(range(n), "Choosing points"):
            # The pool is in random order, so taking its first gives each seed a design of its own.
            scores = self.scores(self.size + 1, tuning.LIGHT_PENALTY) if step else 0.0
            chosen[step] = (scores + self.barred).argmin()
            self._count(*lookup(chosen[step]), weight=1.0)
            self.barred[chosen[step]] = np.inf
        return chosen

    def _anneal(self, chosen: Array, lookup: Lookup, sweeps: int) -> None:
        """Sweep with random scores, while the temperature T falls to zero.

        The least of ``score - T * (a Gumbel number)`` is a draw with odds ``exp(-score / T)``. The
        unit of T is the range of the scores of the few best replacements for the last point.
        """
        penalty, last_row = tuning.LIGHT_PENALTY, lookup(chosen[-1])[0]
        best = np.sort(self.scores(self.size, penalty) + self.barred - last_row)
        unit = best[min(tuning.NOISE_RANK, self.available - 1)] - best[0]
        noise = unit * self.pool.rng.gumbel(size=2 * len(best))
        temperatures = np.linspace(tuning.NOISE, 0, sweeps)
        for sweep in progress(range(sweeps), "Swapping points"):
            self._sweep(chosen, lookup, penalty, temperatures[sweep] * noise)

    def _sweep(
        self, chosen: Array, lookup: Lookup, penalty: float, noise: Array | None = None
    ) -> bool:
        """Take out each point in turn and put in the best; return whether any changed."""
        scores, count, changed = self.scores(self.size, penalty), len(self.sums), False
        price = penalty * self.unit
        for position, old in enumerate(chosen):
            row, shared = lookup(old)
            without = scores - (row + price * shared if self._has_uses else row)
            if noise is not None:  # A random window of it costs less than new numbers would.
                without -= noise[self.pool.rng.integers(count) :][:count]
            staying = without[old]
            without += self.barred
            new = int(without.argmin())
            if without[new] < staying - TIE * self.unit:
                new_row, new_shared = lookup(new)
                row_change = new_row - row
                self.sums += row_change
                scores += row_change
                if self._has_uses:
                    self.uses += new_shared - shared
                    scores += price * (new_shared - shared)
                chosen[position], self.barred[[old, new]], changed = new, (0.0, np.inf), True
        return changed


def even_columns(space: SpaceView, pool: Pool, listing: Support | None) -> list[int]:
    """Return the discrete columns whose levels the constraints leave about equal room.

    The pool is the evidence, unless there is a `listing` of all the points and their weights.
    """
    points, even = pool.points if listing is None else listing.points, []
    shares = None if listing is None else listing.weights.cpu().numpy()
    for column in space.discrete:
        weights = space.weights(column)
        masses = np.bincount(space.codes(points, column), shares, len(weights))
        masses, weights = masses[masses > 0], weights[masses > 0]
        # The share of the sample that would have to change level. Less than its noise is none.
        excess = (masses / masses.sum() - weights / weights.sum()).clip(0).sum()
        noise = (len(masses) / _SAMPLE) ** 0.5 / 2
        if column not in space.coupled or excess <= noise:
            even.append(column)
    return even


def ceilings(space: SpaceView, selection: Selection, baseline: Tensor, total: int) -> Array | float:
    """Return, for each candidate, its levels' quotas rounded up and summed over the columns."""
    candidates, presence = selection.pool.points, selection.presence
    result = 0.0 if presence is None else presence.allowance(total)
    for column in selection.levels:
        if not are_equal(weights := space.weights(column)):  # Else they change no choice.
            quotas = level_quotas(weights, total, space.codes(baseline, column))
            result = result + np.ceil(quotas)[space.codes(candidates, column)]
    return result


def even_out(space: SpaceView, selection: Selection, X: Tensor, baseline: Tensor) -> Tensor:
    """Mend what choosing among the candidates has left uneven in X."""
    if selection.presence is not None:
        X = selection.presence.even_out(X, baseline)
    return balance(space, X, baseline, selection.levels) if selection.levels else X
