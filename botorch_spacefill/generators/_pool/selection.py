"""Choose the candidates of least MMD to a pool: greedily, and then by swaps."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._utils.progress import progress
from ...spaces._columns import Array
from .candidates import Pool

SWAP_WORK = 170_000_000  # Scores to spend on swaps, unless one sweep takes more.
CACHED = 2**23  # Kernel values to keep.
LIGHT, HEAVY = 0.02, 100.0  # Penalties for sharing a level, in units of the mean potential.


class Interaction(NamedTuple):
    """A kernel, as far as the candidates of a pool are concerned."""

    row: Callable[[Tensor], Tensor]  # From the features of a point to K(point, candidates).
    diagonal: Tensor
    potential: Tensor


def distances(X: Tensor, Y: Tensor, squares: Tensor, floor: float = 0.0) -> Tensor:
    """Return Euclidean distances by one matrix product, given the squared norms of Y."""
    expanded = torch.addmm(squares, X, Y.T, alpha=-2).add_(X.square().sum(1, keepdim=True) + floor)
    return expanded.clamp_min_(floor).sqrt_()


def energy_distance(pool: Pool) -> Interaction:
    """Return the kernel -|x - y|, whose squared MMD is the energy distance. It has no scale."""
    features, reference = pool.features, pool.reference
    own, theirs = features.square().sum(1), reference.square().sum(1)
    blocks = progress(features.split(max(2**17 // len(reference), 8)), "Reading the pool")
    potential = torch.cat([distances(b, reference, theirs) @ pool.weights for b in blocks])
    columns = features.T.contiguous().T
    return Interaction(lambda x: distances(x[None], columns, own)[0].neg_(), own * 0, -potential)


class Selection:
    """The running sums of a design, from which the best candidate to add follows in O(N).

    With m points in all, adding x changes m^2 / 2 times the squared MMD by
    ``sum_i K(x, x_i) + K(x, x) / 2 - m P(x)``. The sums are NumPy arrays, since the loop over
    them is short enough for torch's overhead to dominate.

    Args:
        pool: The candidates.
        kernel: How they interact.
        levels: Columns in which a value should be used no more often than the others.

    Attributes:
        ceilings: Where levels differ in weight, the most points that each candidate's levels
            should get. Uses are counted against these.
    """

    def __init__(self, pool: Pool, kernel: Interaction, levels: list[int] | None = None) -> None:
        self.pool, self.row, self.levels = pool, kernel.row, levels or []
        self.values = pool.points[:, self.levels].T.contiguous().cpu().numpy()
        self.potential = kernel.potential.cpu().numpy()
        self.sums = kernel.diagonal.cpu().numpy() / 2
        self.uses, self.barred = np.zeros((2, len(self.sums)))
        self.ceilings: Array | float = 0.0
        self.size, self.unit = 0.0, float(abs(self.potential).mean())

    def _terms(self, point: Tensor, features: Tensor) -> tuple[Array, Array]:
        """Return a point's kernel row, and how many levels it shares with each candidate."""
        shared = self.values == point[self.levels, None].cpu().numpy()
        return self.row(features).cpu().numpy(), shared.sum(0, dtype=np.int16)

    def add(self, point: Tensor, features: Tensor, weight: float = 1.0) -> None:
        row, shared = self._terms(point, features)
        self.sums += weight * row
        self.uses += shared
        self.size += weight

    def add_baseline(self, X: Tensor, n: int) -> None:
        """Count old points, beside n new ones."""
        self.bar(self.pool.among(X))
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

    def choose(self, n: int, sweeps: int) -> Tensor:
        """Return the positions of n candidates, after about so many sweeps of swaps at most."""
        count, pool = len(self.sums), self.pool
        terms = lru_cache(CACHED // count)(lambda i: self._terms(pool.points[i], pool.features[i]))
        chosen = np.empty(n, dtype=np.int64)
        for step in progress(range(n), "Choosing points"):
            # A random first point gives each seed a design of its own; the swaps put it right.
            scores = self.scores(self.size + 1, LIGHT) + self.barred if step else self.barred
            chosen[step] = scores.argmin()
            row, shared = terms(chosen[step])
            self.sums, self.uses, self.size = self.sums + row, self.uses + shared, self.size + 1
            self.barred[chosen[step]] = np.inf

        sweeps = min(sweeps, SWAP_WORK // (n * (count + 4096)))
        if self.available > 2 and sweeps >= 16:
            # Annealing: Gumbel noise turns taking the best into a draw from a Gibbs law, at a
            # temperature set by how far apart the best few replacements of a point lie.
            best = np.sort(self.scores(self.size, LIGHT) + self.barred - terms(chosen[-1])[0])
            noise = (best[min(9, self.available - 1)] - best[0]) * pool.rng.gumbel(size=2 * count)
            for share in progress(np.linspace(0, 1, sweeps), "Swapping points"):
                # A light penalty lets the points find their places; a heavy one evens the levels.
                self._sweep(chosen, terms, LIGHT * 30**share, (0.7 - 0.55 * share) * noise)
        for _ in progress(range(min(max(sweeps, 1), 12)), "Swapping points"):
            if not (self.available and self._sweep(chosen, terms, HEAVY)):
                break
        return torch.from_numpy(chosen).to(pool.points.device)

    def _sweep(
        self,
        chosen: Array,
        terms: Callable[[int], tuple[Array, Array]],
        penalty: float,
        noise: Array | None = None,
    ) -> bool:
        """Take out each point in turn and put in the best; return whether any changed."""
        scores, count, changed = self.scores(self.size, penalty), len(self.sums), False
        price = penalty * self.unit
        for position, old in enumerate(chosen):
            row, shared = terms(old)
            trial = scores - (row + price * shared if self.levels else row)
            if noise is not None:
                trial -= noise[self.pool.rng.integers(count) :][:count]
            staying = trial[old]
            trial += self.barred
            if trial[new := int(trial.argmin())] < staying - 1e-9 * self.unit:
                row, shared = terms(new)[0] - row, terms(new)[1] - shared
                self.sums += row
                scores += row
                if self.levels:
                    self.uses += shared
                    scores += price * shared
                chosen[position], self.barred[[old, new]], changed = new, (0.0, np.inf), True
        return changed
