"""Designs in blocks, such as plates, within which each *shared* column takes one value.

A block's *setting* is its values in the shared columns, and its *slice* is the part of the space
that has those values. A shared column is *tied* if a constraint or a correlation links it to an
unshared one. Only tied columns change the shape of the slice. A design is made in four steps:

1. Choose the settings, as a small design of their own.
2. Draw one design for all the blocks whose slices have the same shape, and deal it among them.
3. Even out the levels, in the whole design and in each block.
4. Stratify the continuous columns, in the whole design and in each block.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from torch import Tensor

from .._utils.inputs import Array, as_count, check_size
from .._utils.random import substream
from .._utils.rows import RowIndex, new_rows
from ..measures import DiscreteMeasure
from ..spaces._view import SpaceView
from . import _tuning as tuning
from ._levels.balance import balance
from ._levels.crossing import cross_levels
from ._levels.groups import deal
from ._pool.candidates import Pool
from ._pool.features import Features
from ._pool.selection import Selection, energy_distance
from ._steps import Options, level_design, whole_design
from ._strata import stratify, stratify_categories
from ._target import Target, TooFewPointsError

MAX_BLOCKED_POINTS, MAX_BLOCKS = 4096, 512
_MOST_CROSSED = 64  # With more blocks, the pairs of levels are evened out only in the whole.
# The weight of the other blocks' rows while one block's pairs of levels are evened out. It is
# large because the pairs of the whole design matter more.
_OTHER_BLOCKS = 0.75


def block_sizes(n: int, blocks: Any) -> list[int]:
    """Read a number of blocks, or their sizes."""
    check_size("The number of points in blocks", n, MAX_BLOCKED_POINTS, "Ask for fewer.")
    if not np.iterable(blocks):
        count = as_count(1 if blocks is None else blocks, "blocks", least=1, most=MAX_BLOCKS)
        if count > max(n, 1):
            raise InputDataError(
                f"blocks is {count:,}, but n is only {n:,}. n counts the points of all the blocks."
            )
        return [n // count + (block < n % count) for block in range(count)]
    check_size("The number of blocks", len(blocks := list(blocks)), MAX_BLOCKS)
    sizes = [as_count(size, "The size of a block", least=1) for size in blocks]
    if sum(sizes) != n:
        raise InputDataError(f"The sizes in blocks add up to {sum(sizes):,}, but n is {n:,}.")
    return sizes


def blocked_design(
    target: Target, sizes: list[int], shared: list[int], baseline: Tensor, options: Options
) -> Tensor:
    """Return the points, in the order of the blocks."""
    if not sum(sizes):
        return baseline[:0]
    design = _BlockedDesign(target, sizes, shared, baseline, options)
    groups = design.group_by_setting(np.arange(len(sizes)), design.tied_places)
    parts = [part for group in groups for part in design.fill(group)]
    X, blocks = torch.cat([X for X, _ in parts]), np.concatenate([labels for _, labels in parts])
    if options.objective == "balanced" and (space := target.space) is not None:
        if len(sizes) > 1:
            X = design.even_out_levels(space, X, blocks)
        if not len(baseline):
            X = design.merge_strata(space, X) if len(groups) > 1 else X
            X = stratify_categories(target, X, options.seed, options.effort, blocks, shared)
    return X[blocks.argsort(kind="stable").tolist()]


def _tied_columns(target: Target, shared: list[int]) -> list[int]:
    """Return the columns of each dependent set that has both shared and unshared columns."""
    dependent = [{*columns} for columns in target.given._blocks()]
    tied = sorted(j for own in dependent if own & {*shared} and own - {*shared} for j in own)
    if tied and (target.space is None or target.space.is_product):
        raise UnsupportedError(
            f"Column {target.description.title(min({*tied} & {*shared}))} depends on others, so "
            "it can be shared only in a DesignSpace. Describe the inputs by one, or share all of "
            f"the columns {tied}."
        )
    return tied


class _BlockedDesign:
    """The steps of one design. A `group` lists some blocks, and `blocks` gives each point's block.

    Attributes:
        settings: `blocks x s` values of the shared columns.
        tied: The tied columns, and the columns that they are tied to.
        tied_places: Where the tied columns stand among the shared ones.
    """

    def __init__(
        self,
        target: Target,
        sizes: list[int],
        shared: list[int],
        baseline: Tensor,
        options: Options,
    ) -> None:
        self.target, self.sizes, self.shared = target, np.array(sizes), shared
        self.baseline, self.options = baseline, options
        self.tied = _tied_columns(target, shared)
        self.tied_places = [place for place, j in enumerate(shared) if j in self.tied]
        self.settings = _choose_settings(target, shared, sizes, baseline, options)
        self.rng = np.random.default_rng(options.seed)

    def group_by_setting(self, group: Array, places: list[int]) -> list[Array]:
        """Split a group into the blocks whose settings agree at these places."""
        values = self.settings[group.tolist()][:, places]
        labels = RowIndex(values).find(values).cpu().numpy()
        return [group[labels == label] for label in np.unique(labels)]

    def fill(self, group: Array) -> list[tuple[Tensor, Array]]:
        """Return points, with their blocks, for a group whose slices have the same shape.

        The group gets one design if a slice has enough distinct points for all its blocks.
        Otherwise each setting gets a design of its own.
        """
        with suppress(TooFewPointsError):
            return [self._draw_and_deal(group, self._old_points_near(group), allow_repeats=False)]
        parts = []
        for alike in self.group_by_setting(group, list(range(len(self.shared)))):
            old = self.baseline[(self.baseline[:, self.shared] == self.settings[alike[0]]).all(1)]
            parts.append(self._draw_and_deal(alike, old, self.options.allow_repeats))
        return parts

    def _old_points_near(self, group: Array) -> Tensor:
        """Return the points of the baseline whose tied columns are near the group's setting."""
        old, space, places = self.baseline, self.target.space, self.tied_places
        if not places or space is None:
            return old
        moved = old.clone()
        moved[:, [self.shared[place] for place in places]] = self.settings[group[0], places]
        gaps = (space.encode(moved) - space.encode(old)).abs()
        # A continuous column may differ by half the usual gap between settings. Levels must agree.
        allowed = 0.5 / len(self.sizes) * space.coordinates_of(space.continuous)
        return old[(gaps <= allowed).all(1)]

    def _draw_and_deal(
        self, group: Array, old: Tensor, allow_repeats: bool
    ) -> tuple[Tensor, Array]:
        """Draw one design in the first block's slice, beside `old`, and deal it among the group."""
        sizes, setting = self.sizes[group].tolist(), self.settings[group[0]]
        seed = substream(self.options.seed, int(group[0]))
        options = self.options._replace(seed=seed, allow_repeats=allow_repeats)
        target, columns = self._slice_at(setting)
        old = old.clone()
        old[:, self.shared] = setting
        try:
            X = level_design(target, sum(sizes), new_rows(old[:, columns]), options)
        except TooFewPointsError as error:
            if not self.shared:
                raise
            raise TooFewPointsError(f"With the shared columns held, {error}") from None
        blocks = group[deal(target.space, X, sizes, options.effort, self.rng)]
        points = X.new_empty(len(X), self.target.dim)
        points[:, columns] = X
        points[:, self.shared] = self.settings[blocks.tolist()]
        return points, blocks

    def _slice_at(self, setting: Tensor) -> tuple[Target, list[int]]:
        """Return a setting's slice, and the columns that the slice has."""
        target, columns = self.target, list(range(self.target.dim))
        if not self.shared:
            return target, columns
        if target.space is not None and not target.space.is_product:
            values = dict(zip(self.shared, setting.tolist(), strict=True))
            return target.within(target.space.holding(values)), columns
        if not (rest := sorted({*columns} - {*self.shared})):
            return target.within(DiscreteMeasure(setting[None])), columns
        return target.within(target.given._marginal(rest), rest), rest

    def even_out_levels(self, space: SpaceView, X: Tensor, blocks: Array) -> Tensor:
        """Balance the levels in the whole design, then in each block, then each block's pairs."""
        if len(new_rows(X)) < len(X):  # Repeats are whole rounds of the space, which are even.
            return X
        # The baseline's levels are not counted, since the blocks' own balance matters more.
        balanced = balance(
            space, X, X[:0], sorted({*space.uncoupled(space.discrete)} - {*self.shared})
        )
        if len(new_rows(balanced, self.baseline)) == len(X):
            X = balanced
        cross = partial(cross_levels, self.target, rng=self.rng, ignored=self.shared)
        effort, count = self.options.effort, len(self.sizes)
        X = cross(X, self.baseline, effort=effort, held=self.tied, blocks=blocks)
        if count <= _MOST_CROSSED:
            for block in range(count):
                inside = torch.from_numpy(blocks == block).to(X.device)
                others = torch.cat([X[~inside], self.baseline])
                X[inside] = cross(X[inside], others, effort=effort / count, share=_OTHER_BLOCKS)
        return X

    def merge_strata(self, space: SpaceView, X: Tensor) -> Tensor:
        """Make one Latin hypercube of several groups' designs, whose columns have equal values."""
        order = self.rng.permutation(len(X)).tolist()  # It breaks the ties at random.
        merged = X.clone()
        merged[order] = stratify(space, X[order])
        merged[:, self.shared] = X[:, self.shared]
        return merged if len(new_rows(merged)) == len(X) else X


def _choose_settings(
    target: Target, shared: list[int], sizes: list[int], baseline: Tensor, options: Options
) -> Tensor:
    """Return `blocks x s` values. They are a design of their own, beside the baseline's values."""
    if not shared:
        return baseline.new_empty(len(sizes), 0)
    space = target.space
    if space is None or space.is_product:
        own = target.given._marginal(shared)
    elif {*shared} & {*space.tied} or (len(baseline) and not {*shared} & {*space.continuous}):
        return _settings_in_rounds(target, shared, sizes, baseline, options)
    else:
        own = space.alone(shared)
    options = options._replace(allow_repeats=True)
    part = target.within(own, shared)
    return whole_design(part, len(sizes), new_rows(baseline[:, shared]), options)


def _settings_in_rounds(
    target: Target, shared: list[int], sizes: list[int], baseline: Tensor, options: Options
) -> Tensor:
    """Choose among the settings that feasible points have, for the largest blocks first.

    Each round takes the least used settings that have distinct points enough for the next block.
    """
    listing = target.listing
    points = target.pool(len(sizes), options.seed).points if listing is None else listing.points
    first_rows = RowIndex(points[:, shared]).find(points[:, shared])
    rows, counts = (part.cpu().numpy() for part in first_rows.unique(return_counts=True))
    examples = points[rows]  # A whole point for each setting.
    old_settings = RowIndex(examples[:, shared]).find(baseline[:, shared]).cpu().numpy()
    runs = np.bincount(old_settings[old_settings >= 0], minlength=len(rows))
    uses = np.round(runs / max(sizes))  # The number of blocks that each setting has had.
    is_unlimited = listing is None or options.allow_repeats
    room = np.full(len(rows), np.inf) if is_unlimited else counts - runs
    chosen, largest_first = list[int](), np.argsort(sizes, kind="stable")[::-1]
    while len(chosen) < len(sizes):
        waiting = np.array(sizes)[largest_first[len(chosen) :]]
        if not (fits := room >= waiting[0]).any():
            raise TooFewPointsError(
                f"A block has {waiting[0]:,} points, but no setting of the shared columns has more "
                f"than {max(room.max(), 0):,.0f} distinct ones left. Ask for fewer or smaller "
                "blocks, or pass allow_repeats=True."
            )
        picks = np.flatnonzero(fits & (uses == uses[fits].min()))
        if len(picks) > len(waiting):
            taken = torch.cat([baseline, examples[chosen]])
            best = _spread_settings(target, shared, examples[picks], len(waiting), taken, options)
            picks = picks[best]
        room[picks] -= waiting[: len(picks)]
        uses[picks] += 1
        chosen += picks.tolist()
    return examples[chosen][largest_first.argsort().tolist()][:, shared]


def _spread_settings(
    target: Target, shared: list[int], points: Tensor, n: int, taken: Tensor, options: Options
) -> Array:
    """Return the rows of n points whose shared columns are spread out, with even levels."""
    space = target.space
    assert space is not None
    own = space.coordinates_of(shared)
    features = Features(lambda X: space.encode(X)[:, own], points.new_ones(int(own.sum())))
    pool = Pool(points, None, tuning.LEAST_CANDIDATES + n, options.seed, features)
    selection = Selection(pool, energy_distance(pool), sorted({*shared} & {*space.discrete}))
    old = taken[RowIndex(taken[:, shared]).find(taken[:, shared]).unique()]
    selection.add_baseline(old, n, taken=torch.zeros(len(pool.points), dtype=torch.bool))
    return pool.rows[selection.choose(n, tuning.SWEEPS, options.effort)].cpu().numpy()
