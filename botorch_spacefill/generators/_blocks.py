"""A design in blocks: choose the shared values, fill the slices that they leave, then even out."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from torch import Tensor

from .._utils.inputs import Array, as_count, check_size, to_array
from .._utils.random import substream
from .._utils.rows import RowIndex, new_rows
from ..measures import DiscreteMeasure
from . import _tuning as tuning
from ._levels.balance import balance
from ._levels.crossing import MOST_LEVELS, cross_levels
from ._levels.groups import deal
from ._pool.candidates import Pool
from ._pool.features import Features, standard_features
from ._pool.selection import Selection, energy_distance
from ._steps import Options, level_design, whole_design
from ._strata import stratify, stratify_categories
from ._target import Target, TooFewPointsError

MAX_BLOCKED_POINTS, MAX_BLOCKS = 4096, 512
_MOST_CROSSED = 64  # Blocks that each get their own pairs of levels evened out.
_OTHER_BLOCKS = 0.75  # What they count for meanwhile. The pairs of the whole design come first.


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
    links = [{*group} for group in target.given._blocks() if {*group} & {*shared}]
    tied = sorted({j for group in links if group - {*shared} for j in group})
    if tied and (target.space is None or target.space.is_product):
        raise UnsupportedError(
            f"Column {target.description.title(min({*tied} & {*shared}))} depends on others, so "
            "it can be shared only in a DesignSpace. Describe the inputs by one, or share all of "
            f"the columns {tied}."
        )
    plates = _Plates(target, sizes, shared, baseline, options)
    # Blocks that differ only in columns which no constraint ties to the rest have the same slice.
    kinds = [place for place, j in enumerate(shared) if j in tied]
    parts = [plates.fill(group, kinds) for group in plates.groups(np.arange(len(sizes)), kinds)]
    X, blocks = torch.cat([X for X, _ in parts]), np.concatenate([own for _, own in parts])
    if options.objective == "balanced" and len(sizes) > 1 and target.space is not None:
        X = plates.with_even_levels(X, blocks, tied)
        X = X if len(baseline) else plates.with_strata(X, blocks, len(parts))
    elif options.objective == "balanced" and not len(baseline):
        X = stratify_categories(target, X, options.seed, options.effort, None, shared)
    return X[blocks.argsort(kind="stable").tolist()]


class _Plates:
    """The blocks of one design. `kinds` are places among the shared columns."""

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
        self.settings = block_settings(target, shared, sizes, baseline, options)
        self.rng = np.random.default_rng(options.seed)

    def groups(self, blocks: Array, kinds: list[int]) -> Iterator[Array]:
        """Yield those of some blocks that agree in these columns."""
        values = self.settings[blocks.tolist()][:, kinds]
        labels = RowIndex(values).find(values).cpu().numpy()
        return (blocks[labels == label] for label in np.unique(labels))

    def fill(self, group: Array, kinds: list[int]) -> tuple[Tensor, Array]:
        """Return the points of blocks that have one slice, and the block of each.

        They are one design if the slice has enough points. Otherwise each setting gets its own.
        """
        with suppress(TooFewPointsError):
            return self._dealt(group, self._nearby(group, kinds), allow_repeats=False)
        parts = []
        for own in self.groups(group, list(range(len(self.shared)))):
            is_same = (self.baseline[:, self.shared] == self.settings[own[0]]).all(1)
            parts.append(self._dealt(own, self.baseline[is_same], self.options.allow_repeats))
        return torch.cat([X for X, _ in parts]), np.concatenate([own for _, own in parts])

    def _nearby(self, group: Array, kinds: list[int]) -> Tensor:
        """Return the old points whose slice is like that of these blocks."""
        old, space = self.baseline, self.target.space
        if not kinds or space is None:
            return old
        moved, columns = old.clone(), [self.shared[place] for place in kinds]
        moved[:, columns] = self.settings[group[0], kinds]
        gaps = (space.encode(moved) - space.encode(old)).abs()
        # Half the usual gap between the blocks' own settings; a level must be the same.
        reach = 0.5 / len(self.sizes) * space.coordinates_of(space.continuous)
        return old[(gaps <= reach).all(1)]

    def _dealt(self, group: Array, old: Tensor, allow_repeats: bool) -> tuple[Tensor, Array]:
        """Draw one design for all these blocks, and divide it among them."""
        sizes, seed = self.sizes[group].tolist(), substream(self.options.seed, int(group[0]))
        target, columns = self._slice_at(self.settings[group[0]])
        options, old = self.options._replace(seed=seed, allow_repeats=allow_repeats), old.clone()
        old[:, self.shared] = self.settings[group[0]]
        try:
            X = level_design(target, sum(sizes), new_rows(old[:, columns]), options)
        except TooFewPointsError as error:
            where = "With the shared columns held, " * bool(self.shared)
            raise TooFewPointsError(f"{where}{error}") from None
        if (space := target.space) is None:
            features, levels = standard_features(X, None).encode(X), X[:, :0]
        else:
            few = [j for j in space.discrete if len(space.levels(j)) <= MOST_LEVELS]
            features = space.encode(X)
            levels = torch.cat([X[:, few], space.absent(X)[:, space.optional]], 1)
        blocks = group[deal(to_array(features), to_array(levels), sizes, options.effort, self.rng)]
        points = X.new_empty(len(X), self.target.dim)
        points[:, columns] = X
        points[:, self.shared] = self.settings[blocks.tolist()]
        return points, blocks

    def _slice_at(self, setting: Tensor) -> tuple[Target, list[int]]:
        """Return what a block with this setting must fill, and which of the columns that has."""
        target, columns = self.target, list(range(self.target.dim))
        if not self.shared:
            return target, columns
        if target.space is not None and not target.space.is_product:
            values = dict(zip(self.shared, setting.tolist(), strict=True))
            return target.within(target.space.holding(values)), columns
        if not (rest := sorted({*columns} - {*self.shared})):
            return target.within(DiscreteMeasure(setting[None])), columns
        return target.within(target.given._marginal(rest), rest), rest

    def with_even_levels(self, X: Tensor, blocks: Array, tied: list[int]) -> Tensor:
        """Balance the whole, then each block within it, and then each block's own pairs."""
        space, shared, effort = self.target.space, self.shared, self.options.effort
        assert space is not None
        if len(new_rows(X)) < len(X):  # Whole rounds of the space are as even as can be.
            return X
        free = sorted({*space.uncoupled(space.discrete)} - {*shared})
        better = balance(space, X, X[:0], free)  # The blocks come before the baseline's counts.
        X = better if len(new_rows(better, self.baseline)) == len(X) else X
        X = cross_levels(
            self.target,
            X,
            self.baseline,
            self.rng,
            effort,
            ignored=shared,
            held=tied,
            blocks=blocks,
        )
        for block in range(len(self.sizes) if len(self.sizes) <= _MOST_CROSSED else 0):
            own = torch.from_numpy(blocks == block).to(X.device)
            others, part = torch.cat([X[~own], self.baseline]), effort / len(self.sizes)
            X[own] = cross_levels(
                self.target, X[own], others, self.rng, part, ignored=shared, share=_OTHER_BLOCKS
            )
        return X

    def with_strata(self, X: Tensor, blocks: Array, designs: int) -> Tensor:
        """Make each free continuous column a Latin hypercube, in the whole and in each block."""
        target, options = self.target, self.options
        assert target.space is not None
        if designs > 1:  # They have the same strata, so break their ties at random.
            order = self.rng.permutation(len(X)).tolist()
            merged = X.clone()
            merged[order] = stratify(target.space, X[order])
            merged[:, self.shared] = X[:, self.shared]
            X = merged if len(new_rows(merged)) == len(X) else X
        return stratify_categories(target, X, options.seed, options.effort, blocks, self.shared)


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
