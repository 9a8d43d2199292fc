"""Anneal the pairing of a design's coordinates."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..._utils.progress import progress
from .swaps import Block, match
from .terms import Array, Kernels

_BLOCK_SIZE = 128
_STEP_COST = 7000  # The overhead of a step, in units of the cost of one pair of points.
_ROUNDS = 24
_RADIAL_WEIGHT = 0.24


def anneal(
    start: Array, fixed: Array, kernels: Kernels, effort: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the start and each chain's best design at each temperature, and their losses.

    All `k x n x d` designs have the values of `start` in each column. Of the `fixed` points, those
    that carry mass come first. The loss is a weighted sum of the logarithms of the energies.
    """
    n, d = start.shape
    total, dimension = n + len(fixed), max(kernels.dimension, 2)
    chains, sweeps = _budget(n, total, d, effort)
    rounds = min(sweeps, _ROUNDS)
    steps = sweeps // rounds * d
    # A short run cannot recover from melting, so it starts cooler.
    hottest = 1.5 / (total * dimension**2) * sweeps / (sweeps + 30)
    # Swaps made together ignore each other, which matters most in few dimensions.
    share = min(0.06 * dimension, 0.5)
    # Varied radii pay only when there are points enough to learn curvature, and columns enough
    # for the radii to bunch.
    taper = (1 + (3.3 * dimension / kernels.mass) ** 4) * (1 + (3.3 / dimension) ** 4)
    # Past a hundred columns they pay again, as only inner points shrink the covering radius.
    radial = _RADIAL_WEIGHT * max(1 / taper, 0.2 * (1 - 100 / dimension))
    weights = np.array([0.5, 0.02, 0.4, -radial])

    points = np.concatenate([start, fixed]).T.copy()
    energies = np.tile(total_energies(points, n, kernels), (chains, 1))
    columns = np.tile(points, (chains, 1, 1))
    designs, scores = [columns[:1, :, :n].copy()], [energies[:1]]
    with progress(None, "Annealing the design", rounds * n * steps) as bar:
        for temperature in np.geomspace(hottest, hottest / 6, rounds):
            for rows in _neighbourhoods(columns[0], np.arange(n), rng):
                order = np.concatenate([rows, np.setdiff1d(np.arange(total), rows)])
                block = Block(columns.take(order, axis=2), len(rows), kernels.mass, kernels)
                walk = _Walk(block, energies, weights, temperature, share, rng)
                for step in range(steps + 1):
                    walk.step(step % d, keep=step > 0)
                    bar.update(len(rows) * (step > 0))
                columns[:, :, rows], energies = walk.best, walk.best_energies
            designs.append(columns[:, :, :n].copy())
            scores.append(energies)
    return np.concatenate(designs).swapaxes(1, 2), np.log(np.concatenate(scores)) @ weights


def total_energies(columns: Array, n: int, kernels: Kernels) -> Array:
    """Return the energies of `d x N` points, leaving out the crowding among those after n."""
    energies = kernels.constants()
    for first, last, mask in ((0, n, [1, 1, 1, 1]), (n, kernels.mass, [1, 0, 1, 1])):
        for row in progress(range(first, last, 32), "Scoring the start"):
            block = Block(columns[None, :, row:], min(32, last - row), kernels.mass - row, kernels)
            energies += block.energies()[0] * mask
    return energies


def _budget(n: int, total: int, d: int, effort: float) -> tuple[int, int]:
    """Return the numbers of chains and of sweeps over all columns.

    The work, in pairs of points visited, rises quickly to about a second's worth, where designs
    stop gaining much, and from there more slowly than the cost of one sweep.
    """
    sweep = n * total * d
    work = effort * (2.2e7 * sweep / (sweep + 1500) + 800 * sweep**0.7)
    chains = int(np.clip(min(_STEP_COST, work / (500 * d)) // (n * total), 1, 16))
    overhead = _STEP_COST * d * np.ceil(n / _BLOCK_SIZE)
    return chains, max(1, int(work / (chains * sweep + overhead)))


def _neighbourhoods(
    columns: Array, rows: NDArray[np.intp], rng: np.random.Generator
) -> Iterator[NDArray[np.intp]]:
    """Split rows along random columns into blocks of nearby points, whose swaps are gentle."""
    if len(rows) <= _BLOCK_SIZE:
        yield rows
        return
    rows = rows[columns[rng.integers(len(columns)), rows].argsort(kind="stable")]
    for part in np.split(rows, [int(len(rows) * rng.uniform(0.35, 0.65))]):
        yield from _neighbourhoods(columns, part, rng)


class _Walk:
    """A block's swaps at one temperature, and the best state that each chain has passed."""

    def __init__(
        self,
        block: Block,
        energies: Array,
        weights: Array,
        temperature: float,
        share: float,
        rng: np.random.Generator,
    ) -> None:
        self.block, self.weights, self.rng = block, weights, rng
        self.most = max(1, int(share * block.size))
        self.moving = block.columns[:, :, : block.size]
        self.best, self.best_energies = self.moving.copy(), energies.copy()
        self.best_loss = np.full(len(energies), np.inf)
        self.rest = energies - block.energies()
        # The crowding can fall by many orders of magnitude, to below this subtraction's rounding.
        self.rest[:, 1] = self.rest[:, 1].clip(0)
        # Accepting changes below an exponential threshold is Metropolis's rule. Drawing them
        # would cost as much as a step, so each step takes a window of one symmetric table.
        table = temperature * rng.standard_exponential((2 * block.size, 2 * block.size))
        self.thresholds = table + table.T

    def step(self, column: int, keep: bool) -> None:
        energies = self.rest + self.block.open(column)
        loss = np.log(energies) @ self.weights
        better = loss < self.best_loss
        if keep and better.any():
            self.best[better], self.best_energies[better] = self.moving[better], energies[better]
            self.best_loss[better] = loss[better]
        offset = int(self.rng.random() * self.block.size)
        window = slice(offset, offset + self.block.size)
        changes = self.block.changes(self.weights / energies) - self.thresholds[window, window]
        self.block.swap(match(changes, self.most))
