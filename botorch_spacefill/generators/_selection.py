"""Choose the candidates of least MMD to a pool: greedily, and then by swaps."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.progress import progress
from ._pool import Pool

SWAP_WORK = 3e8  # Kernel values to spend on swaps, unless one sweep takes more.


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
    ``sum_i K(x, x_i) + K(x, x) / 2 - m P(x)``.

    Args:
        pool: The candidates.
        kernel: How they interact.
        levels: Columns in which a value should be used no more often than the others.
        penalty: What each earlier use of a candidate's levels adds to its score.
    """

    def __init__(self, pool: Pool, kernel: Interaction, levels: list[int] | None = None) -> None:
        self.pool, self.kernel, self.levels = pool, kernel, levels or []
        self.values = pool.points[:, self.levels].T.contiguous()
        self.sums, self.uses = kernel.diagonal / 2, torch.zeros_like(kernel.diagonal)
        self.barred = torch.zeros_like(self.sums)
        self.size = 0.0
        self.unit = float(kernel.potential.abs().mean())

    def add(self, point: Tensor, features: Tensor, weight: float = 1.0, uses: int = 1) -> None:
        self.sums.add_(self.kernel.row(features), alpha=weight)
        self.size += weight
        if self.levels:
            self.uses.add_((self.values == point[self.levels, None]).sum(0), alpha=uses)

    def add_baseline(self, X: Tensor, n: int) -> None:
        """Count old points, beside n new ones."""
        self.bar(X)
        weights = self.pool.baseline_weights(X, n).tolist()
        for point, features, weight in zip(X, self.pool.encode(X), weights, strict=True):
            self.add(point, features, weight)

    def bar(self, X: Tensor) -> None:
        self.barred[self.pool.among(X)] = torch.inf

    @property
    def available(self) -> int:
        return int((self.barred == 0).sum())

    def scores(self, size: float, penalty: float) -> Tensor:
        """Return the cost of each candidate, for a design that will have the given size."""
        scores = torch.add(self.sums, self.kernel.potential, alpha=-size).add_(self.barred)
        return scores.add_(self.uses, alpha=penalty * self.unit) if self.levels else scores

    def _take(self, index: int, sign: int = 1) -> int:
        self.add(self.pool.points[index], self.pool.features[index], sign, sign)
        self.barred[index] = torch.inf if sign > 0 else 0.0
        return index

    def choose(self, n: int) -> Tensor:
        """Return the positions of n candidates, no one of which is better replaced."""
        size, chosen = self.size + n, []
        # A light penalty first lets the points find their places; a heavy one then evens levels.
        penalties = [0.02, 0.06, 0.2, 1.0, 100.0] if self.levels else [0.0]
        for step in progress(range(n), "Choosing points"):
            # A random first point gives each seed a design of its own; the swaps put it right.
            scores = self.scores(self.size + 1, penalties[0]) if step else self.barred
            chosen.append(self._take(int(scores.argmin())))
        sweeps = int(min(max(SWAP_WORK / (2 * n * len(self.sums)), 1), 40))
        if self.available:
            for penalty in penalties[-max(sweeps, 2) :]:
                for _ in progress(range(max(sweeps // len(penalties), 1)), "Swapping points"):
                    if not self._sweep(chosen, size, penalty):
                        break
        return torch.tensor(chosen, dtype=torch.long, device=self.sums.device)

    def _sweep(self, chosen: list[int], size: float, penalty: float) -> bool:
        changed = False
        for position, old in enumerate(chosen):
            self._take(old, -1)
            scores = self.scores(size, penalty)
            least, new = scores.min(0)
            better = bool(least < scores[old] - 1e-9 * self.unit)
            chosen[position] = self._take(int(new) if better else old)
            changed |= better
        return changed
