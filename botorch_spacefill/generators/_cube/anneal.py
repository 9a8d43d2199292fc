"""Anneal the pairing of a design's coordinates."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._utils.progress import progress
from .. import _tuning as tuning
from .geometry import Floats, Indices
from .objective import CubeObjective
from .swaps import Block, match, total_energies

# From m rows, a column and their values in it, to the `m x m` swaps that may not be made.
Bars: TypeAlias = Callable[[Indices, int, Floats], NDArray[np.bool_]]


def anneal(
    start: Floats,
    fixed: Floats,
    objective: CubeObjective,
    effort: float,
    rng: np.random.Generator,
    bars: Bars | None = None,
    block_size: int | None = None,
) -> tuple[Floats, Floats]:
    """Lower the objective's loss by swapping values within the columns of `n x d` points.

    At each of a falling series of temperatures, every block of nearby points takes a `_walk`, and
    goes on from the best state that it passed. Of the `fixed` points, those with mass come first.

    Returns the start and the design after each temperature, as `k x n x d`, and their k losses.
    """
    (n, d), total = start.shape, len(start) + len(fixed)
    sweeps, dimension = sweep_budget(n, total, d, effort), max(float(objective.rates.sum()), 2)
    temperatures = _temperatures(total, dimension, sweeps)
    steps = sweeps // len(temperatures) * d

    columns = np.concatenate([start, fixed]).T.copy()
    energies = total_energies(columns, n, objective)
    designs, losses = [start], [objective.loss(energies)]
    with progress(None, "Annealing the design", len(temperatures) * n) as bar:
        for temperature in temperatures:
            for rows in _neighbourhoods(
                columns, np.arange(n), block_size or tuning.BLOCK_SIZE, rng
            ):
                order = np.concatenate([rows, np.setdiff1d(np.arange(total), rows)])
                block = Block(columns.take(order, axis=1), len(rows), objective.mass, objective)
                barred = None if bars is None else partial(bars, rows)
                columns[:, rows], energies = _walk(block, energies, temperature, steps, rng, barred)
                bar.update(len(rows))
            designs.append(columns[:, :n].T.copy())
            losses.append(objective.loss(energies))
    return np.stack(designs), np.array(losses)


def sweep_budget(n: int, total: int, d: int, effort: float) -> int:
    """Return how many sweeps over the columns to make, for n new points among `total`.

    Work is counted in pairs of points visited. A sweep visits ``S = n total d`` of them, and each
    of its steps also costs `STEP_OVERHEAD`. The work allowed is::

        effort (USUAL_WORK + EXTRA_WORK S^EXTRA_POWER)

    The first term is about a second's worth. The second lets large designs take longer, but grows
    more slowly than S, so that they get fewer sweeps. A small design stops when it has settled.
    """
    pairs, steps = n * total * d, d * math.ceil(n / tuning.BLOCK_SIZE)
    work = tuning.USUAL_WORK + tuning.EXTRA_WORK * pairs**tuning.EXTRA_POWER
    sweeps = min(work / (pairs + tuning.STEP_OVERHEAD * steps), sweeps_to_settle(n, total))
    return max(1, int(effort * sweeps))


def sweeps_to_settle(n: int, total: int) -> int:
    """Return enough for each pair of points to trade a value, and to trade it back."""
    return 2 * n * total


def _temperatures(total: int, dimension: float, sweeps: int) -> Floats:
    """Return a geometric series, on the scale of what one swap does to the loss."""
    hottest = tuning.HOTTEST / (total * dimension**2)
    return np.geomspace(hottest, hottest / tuning.COOLING, min(sweeps, tuning.TEMPERATURES))


def _neighbourhoods(
    columns: Floats, rows: Indices, most: int, rng: np.random.Generator
) -> Iterator[Indices]:
    """Split rows along random columns into blocks of nearby points, whose swaps are small moves."""
    if len(rows) <= most:
        yield rows
        return
    rows = rows[columns[rng.integers(len(columns)), rows].argsort(kind="stable")]
    for part in np.array_split(rows, 2):
        yield from _neighbourhoods(columns, part, most, rng)


def _walk(
    block: Block,
    energies: Floats,
    temperature: float,
    steps: int,
    rng: np.random.Generator,
    barred: Callable[[int, Floats], NDArray[np.bool_]] | None = None,
) -> tuple[Floats, Floats]:
    """Visit the columns in turn, and make disjoint swaps in each.

    A swap changes the loss by about ``sum_t weight_t (the change in E_t) / E_t``. It is allowed
    if that is below a random threshold on the scale of the temperature, as in Metropolis's method.

    Returns the best `d x n` moving points after the start, and the design's t energies with them.
    """
    objective, size, d = block.objective, block.size, len(block.columns)
    unmoved = energies - block.energies()
    # A repulsion can fall by many orders of magnitude, to below the rounding of that subtraction.
    unmoved[objective.is_repulsion] = unmoved[objective.is_repulsion].clip(0)
    # Fresh thresholds would cost as much as a step, so each step takes a window of one table.
    thresholds = temperature * rng.standard_exponential((2 * size, 2 * size))
    thresholds = thresholds + thresholds.T
    best, best_energies, least = block.moving.copy(), energies, math.inf
    for step in range(steps + 1):  # Opening a column scores the step before, hence one more.
        column = step % d
        opened = block.open([column])
        energies = unmoved + opened.energies
        if step and (loss := objective.loss(energies)) < least:
            best, best_energies, least = block.moving.copy(), energies, loss
        offset = int(rng.random() * size)
        window = slice(offset, offset + size)
        changes = block.changes(opened, objective.weights / energies) - thresholds[window, window]
        if barred is not None:
            changes[barred(column, block.moving[column])] = np.inf
        block.close([column], match(changes, size // 2))
    return best, best_energies
