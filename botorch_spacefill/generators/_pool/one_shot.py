"""A design of known size, from a pool: choose candidates, even out their levels, then polish."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._utils.numerics.distances import nearest
from ..._utils.rows import new_rows
from ...measures._support import Support
from ...spaces._view import SpaceView
from .. import _tuning as tuning
from .._levels.balance import are_equal, is_balanced, quotas, whole_counts
from .._strata import stratify
from .candidates import Pool
from .polish import polish
from .presence import Presence, presence_in
from .selection import Interaction, Selection, ceilings, energy_distance, even_columns, even_out

_GAP_FOR_BALANCE = 2  # Balanced levels may make the largest gap this many times as wide.


def pool_design(
    space: SpaceView | None,
    listing: Support | None,
    pool: Pool,
    n: int,
    baseline: Tensor,
    effort: float,
) -> Tensor:
    """Return n points of small energy distance. `listing` is the whole measure, if it is finite."""
    kernel = energy_distance(pool)
    if space is None:
        return _choose(None, pool, kernel, n, baseline, [], None, effort)
    discrete, even = space.discrete, even_columns(space, pool, listing)
    presence = presence_in(space, pool, listing)
    X = _choose(space, pool, kernel, n, baseline, even, presence, effort)
    if not is_balanced(space, X, baseline, pool.points, discrete) and even != discrete:
        # Balance can wreck a design: under x + y <= 10 it puts all the integers on one edge.
        forced = _choose(space, pool, kernel, n, baseline, discrete, presence, effort)
        allowed = _GAP_FOR_BALANCE * _largest_gap(pool, X, baseline)
        balanced = is_balanced(space, forced, baseline, pool.points, discrete)
        if balanced and _largest_gap(pool, forced, baseline) <= allowed:
            X = forced
    if space.has_room:
        X = _if_distinct(polish(space, pool, X, baseline, effort), X, baseline)
    return X if len(baseline) else _if_distinct(stratify(space, X), X, baseline)


def _choose(
    space: SpaceView | None,
    pool: Pool,
    kernel: Interaction,
    n: int,
    baseline: Tensor,
    levels: list[int],
    presence: Presence | None,
    effort: float,
) -> Tensor:
    selection = Selection(pool, kernel, levels, presence)
    selection.add_baseline(baseline, n)
    if space is None:
        return pool.points[selection.choose(n, tuning.SWEEPS, effort)]
    selection.ceilings = ceilings(space, selection, baseline, n + len(baseline))
    sweeps = tuning.SWEEPS_BEFORE_POLISH if space.has_room else tuning.SWEEPS
    X = pool.points[selection.choose(n, sweeps, effort)]
    return even_out(space, selection, X, baseline)


def _largest_gap(pool: Pool, X: Tensor, baseline: Tensor) -> float:
    return float(nearest(pool.features, pool.encode(torch.cat([X, baseline])))[0].max())


def _if_distinct(better: Tensor, X: Tensor, baseline: Tensor) -> Tensor:
    """Return the better design, unless rounding has merged two of its points."""
    return better if len(new_rows(better, baseline)) == len(better) else X


def with_repeats(
    listing: Support | None, pool: Pool, X: Tensor, n: int, design: Callable[[int], Tensor]
) -> Tensor:
    """Extend X, the last unused points, by whole rounds of the space and then a `design`.

    If the points differ in weight, each gets its quota instead.
    """
    if listing is not None:
        points, rows = listing.points.unique(dim=0, return_inverse=True)
        weights = np.bincount(rows.cpu().numpy(), listing.weights.cpu().numpy())
        if not are_equal(weights):
            shares = (quotas(weights, n - len(X) + len(points), np.ones(len(points))) - 1).clip(0)
            counts = torch.from_numpy(whole_counts(shares)).to(X.device)
            return torch.cat([X, points.repeat_interleave(counts, 0)])
    rounds, rest = divmod(n - len(X), len(pool.points))
    return torch.cat([X, pool.points.repeat(rounds, 1), design(rest) if rest else X[:0]])
