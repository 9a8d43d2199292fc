"""Give each category, and each block, a Latin hypercube of its own within that of the design."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._utils.inputs import Array, to_array
from .._utils.random import sobol
from .._utils.rows import new_rows
from ._cube.geometry import column_rates
from ._cube.one_shot import rearrange
from ._slicing import Search, slice_all, spoiling_swaps
from ._target import Target

# The swaps that may be tried for the later columns of categories: for each point, and in all.
_TRIES_FOR_EACH, _MOST_TRIES = 30, 20_000
_FILLING, _GENTLE = Search(noise=0.15, pull=0.05), Search(noise=0.3, pull=0.25)
_RIVALS = 5  # Sobol' designs, whose median discrepancy the whole design should beat.


def stratify_categories(
    target: Target,
    X: Tensor,
    seed: int,
    effort: float,
    blocks: Array | None = None,
    shared: Sequence[int] = (),
) -> Tensor:
    """Reorder each continuous column that is neither constrained, optional nor shared.

    The blocks, or else the first column of categories, get their strata exactly. Further columns
    get as many as can be found, unless that leaves the whole less even than Sobol' points.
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
