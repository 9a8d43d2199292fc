"""Choose the values that the shared columns take in each block."""

import numpy as np
import torch
from torch import Tensor

from ..._utils.inputs import Array
from ..._utils.rows import RowIndex, new_rows
from .. import _tuning as tuning
from .._pool.candidates import Pool
from .._pool.features import Features
from .._pool.selection import Selection, energy_distance
from .._steps import Options, whole_design
from .._target import Target, TooFewPointsError


def block_settings(
    target: Target, shared: list[int], sizes: list[int], baseline: Tensor, options: Options
) -> Tensor:
    """Return `blocks x s` values. They are a design of their own, beside the baseline's values."""
    if not shared:
        return baseline.new_empty(len(sizes), 0)
    space = target.space
    if space is None or space.is_product:
        own = target.given._marginal(shared)
    elif {*shared} & {*space.tied} or (len(baseline) and not {*shared} & {*space.continuous}):
        return _among_feasible(target, shared, sizes, baseline, options)
    else:
        own = space.alone(shared)
    options = options._replace(allow_repeats=True)
    part = target.within(own, shared)
    return whole_design(part, len(sizes), new_rows(baseline[:, shared]), options)


def _among_feasible(
    target: Target, shared: list[int], sizes: list[int], baseline: Tensor, options: Options
) -> Tensor:
    """Choose among the values of the space's own points, in rounds of the least used."""
    listing = target.listing
    points = target.pool(len(sizes), options.seed).points if listing is None else listing.points
    places = RowIndex(points[:, shared]).find(points[:, shared])
    rows, counts = (part.cpu().numpy() for part in places.unique(return_counts=True))
    examples = points[rows]  # A whole point for each setting.
    old = RowIndex(examples[:, shared]).find(baseline[:, shared]).cpu().numpy()
    runs = np.bincount(old[old >= 0], minlength=len(rows))
    uses = np.round(runs / max(sizes))
    room = np.full(len(rows), np.inf) if listing is None or options.allow_repeats else counts - runs
    chosen, largest_first = list[int](), np.argsort(sizes, kind="stable")[::-1]
    while len(left := np.array(sizes)[largest_first[len(chosen) :]]):
        if not (fits := room >= left[0]).any():
            raise TooFewPointsError(
                f"A block has {left[0]:,} points, but no setting of the shared columns has more "
                f"than {max(room.max(), 0):,.0f} distinct ones left. Ask for fewer or smaller "
                "blocks, or pass allow_repeats=True."
            )
        picks = np.flatnonzero(fits & (uses == uses[fits].min()))
        if len(picks) > len(left):
            beside = torch.cat([baseline, examples[chosen]])
            picks = picks[_spread(target, shared, examples[picks], len(left), beside, options)]
        room[picks], uses[picks] = room[picks] - left[: len(picks)], uses[picks] + 1
        chosen += picks.tolist()
    return examples[chosen][largest_first.argsort().tolist()][:, shared]


def _spread(
    target: Target, shared: list[int], points: Tensor, n: int, beside: Tensor, options: Options
) -> Array:
    """Return the rows of n points whose shared columns are spread out, with even levels."""
    space = target.space
    assert space is not None
    own = space.coordinates_of(shared)
    features = Features(lambda X: space.encode(X)[:, own], points.new_ones(int(own.sum())))
    pool = Pool(points, None, tuning.LEAST_CANDIDATES + n, options.seed, features)
    selection = Selection(pool, energy_distance(pool), sorted({*shared} & {*space.discrete}))
    old = beside[RowIndex(beside[:, shared]).find(beside[:, shared]).unique()]
    selection.add_baseline(old, n, taken=torch.zeros(len(pool.points), dtype=torch.bool))
    return pool.rows[selection.choose(n, tuning.SWEEPS, options.effort)].cpu().numpy()
