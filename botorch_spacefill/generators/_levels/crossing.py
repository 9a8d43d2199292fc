"""Cross a design's columns of levels: by an orthogonal array if one is known, else by a search."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ..._utils.inputs import Array, to_array
from ..._utils.rows import RowIndex, new_rows
from ...spaces._view import SpaceView
from .._cube.geometry import column_rates
from .._cube.objective import CubeObjective
from .._cube.swaps import Block
from .._cube.terms import Crowding
from .._target import Target
from .arrays import may_exist, orthogonal_array
from .pairs import Pairs, slots_of

MOST_LEVELS = 64  # A column with more is nearly continuous, and is left as it was spread.
_FEW_LEVELS = 6
_MOST_SLOTS = 1024  # Levels in all. The search keeps a table of their pairs.
_LARGEST_ARRAY, _VARIANTS = 512, 32
_PATIENCE, _PATIENCE_FOR_ARRAY = 150, 3000  # Steps of the search without a gain.
_BLOCK_WEIGHT = 64  # The balance of each block comes before that of any pair of columns.

# For spreading the points out again.
_MOST_SPREAD = 1024
_SWEEPS, _WORK, _STEP_OVERHEAD = 30, 3e9, 2e6  # A sweep is one step for each point.
_SHARPNESS = 2
_HEAT = 0.05  # The first temperature, in one point's share of the energy.
_NO_CHANGE = 1e-9  # In the same unit.


def cross_levels(
    target: Target,
    X: Tensor,
    others: Tensor,
    rng: np.random.Generator,
    effort: float,
    *,
    ignored: Sequence[int] = (),
    held: Sequence[int] = (),
    blocks: Array | None = None,
    share: float = 1.0,
) -> Tensor:
    """Reorder each column of levels, so that its pairs with the others are as even as can be found.

    The rows stay feasible and distinct. A column in a linear or nonlinear constraint stays as it
    is, since its room says more than its pairs do.

    Args:
        others: Rows that count too, by this `share`, and cannot change.
        ignored, held: Columns that take no part, and further ones that count but may not change.
        blocks: Each row's block, as a further column. The `others` are then only not repeated.
    """
    if (space := target.space) is None:
        return X
    columns = [
        j for j in space.discrete if len(space.levels(j)) <= MOST_LEVELS and j not in ignored
    ]
    factors = _Factors(space, X, others, columns)
    movable = [i for i, j in enumerate(columns) if j not in (*space.in_formulas, *held)]
    codes, sizes, weights = factors.codes, factors.sizes, np.ones(len(columns))
    if blocks is not None:
        codes, sizes = np.column_stack([codes[: len(X)], blocks]), (*sizes, blocks.max() + 1)
        weights = np.append(weights, _BLOCK_WEIGHT)
    if not movable or len(X) < 2 or len(sizes) < 2 or sum(sizes) > _MOST_SLOTS:
        return X

    counted = np.ones((len(sizes), len(sizes)), dtype=bool)
    counted[: len(columns), : len(columns)] = factors.worth_crossing()
    barred = factors.barred if factors.may_repeat or factors.restricted else None
    rules: dict[str, Any] = {
        "barred": barred,
        "weights": weights,
        "counted": counted,
        "share": share,
    }

    def pairs_of(own: Array) -> Pairs:
        both = np.vstack([own, codes[len(X) :]])
        return Pairs(both, len(X), sizes, movable, **rules)

    pairs = pairs_of(codes[: len(X)])
    is_free = len(movable) == len(sizes) and (share < 1 or not len(others))
    if is_free and not pairs.is_orthogonal and (arrays := _arrays(factors, rng)):
        variants = map(pairs_of, arrays)
        pairs = min(variants, key=lambda own: (round(own.cost, 6), factors.crowding(own.codes)))
    else:
        hopeful = may_exist(len(codes), sizes) and not factors.restricted
        pairs.even_out(_PATIENCE_FOR_ARRAY if hopeful else _PATIENCE, effort, rng)
        pairs.separate_effects()
    if (pairs.codes == codes[: len(X)]).all():
        return X
    if len(X) + len(others) <= _MOST_SPREAD:
        _spread_again(factors, pairs, movable, target.lengthscales, effort, rng)
        pairs.separate_effects()
    return factors.points(pairs.codes[:, : len(columns)])


class _Factors:
    """Some columns of a design, as codes for the levels that occur in it.

    Attributes:
        restricted: Those of them that a forbidden combination involves, by their places.
        may_repeat: Whether a change of level can make a row repeat another.
    """

    def __init__(self, space: SpaceView, X: Tensor, others: Tensor, columns: list[int]) -> None:
        self.space, self.X, self.others, self.columns = space, X, others, columns
        points = torch.cat([X, others])
        found = [np.unique(space.codes(points, j), return_inverse=True) for j in columns]
        self.levels = [space.levels(j)[used] for j, (used, _) in zip(columns, found, strict=True)]
        self.sizes = tuple(map(len, self.levels))
        self.codes = np.array([own for _, own in found], dtype=int).reshape(-1, len(points)).T
        ruled = {*space.coupled} - {*space.in_formulas}
        self.restricted = [i for i, j in enumerate(columns) if j in ruled]
        rest = points[:, sorted({*space.varying} - {*columns})]
        self._rest = RowIndex(rest).find(rest).cpu().numpy()  # Equal for equal rests.
        self.may_repeat = len(np.unique(self._rest)) < len(points)
        # A row's hash is the sum of a random number for its rest, and one for each of its levels.
        hashes = np.random.default_rng(0).integers(2**52, size=sum(self.sizes) + len(points))
        self._hashes, self._rest_hashes = hashes[: sum(self.sizes)], hashes[-1 - self._rest]

    def worth_crossing(self) -> Array:
        """Return which pairs of columns are.

        Two ordered ones with more pairs than there are points are not: to keep their pairs from
        repeating would cost a model up to a fifth in error. Continuous columns make up for that, if
        the levels are few.
        """
        sizes = np.array(self.sizes, dtype=int)
        is_graded = ~np.isin(self.columns, self.space.categorical)
        is_graded &= sizes > _FEW_LEVELS * bool(self.space.continuous)
        return ~(np.outer(is_graded, is_graded) & (np.outer(sizes, sizes) > len(self.codes)))

    def points(self, codes: Array) -> Tensor:
        X = self.X.clone()
        values = [levels[own] for levels, own in zip(self.levels, codes.T, strict=True)]
        X[:, self.columns] = X.new_tensor(np.stack(values, 1))
        return X

    def barred(self, slots: Array) -> Array:
        """Return which levels each row may not take in place of its own."""
        n, k, count = len(slots), len(self.sizes), sum(self.sizes)
        result = np.zeros((n, max(count, slots.max() + 1)), dtype=bool)  # Blocks may follow.
        slots, column_of = slots[:, :k], np.repeat(np.arange(k), self.sizes)
        if self.may_repeat:
            parts = self._hashes[np.vstack([slots, slots_of(self.codes[n:], self.sizes)])]
            hashes = parts.sum(1) + self._rest_hashes
            changed = hashes[:n, None] - parts[:n, column_of] + self._hashes
            hashes.sort()
            result[:, :count] = hashes[np.searchsorted(hashes[:-1], changed)] == changed
        if self.restricted:
            (tested,) = np.isin(column_of, self.restricted).nonzero()
            X = self.points(slots - slots_of(np.zeros(1, int), self.sizes))
            trials, columns = X.repeat(len(tested), 1, 1), np.array(self.columns)[column_of[tested]]
            values = X.new_tensor(np.concatenate(self.levels)[tested, None])
            trials[range(len(tested)), :, columns] = values
            inside = self.space.contains(trials.flatten(0, 1)).cpu().numpy()
            result[:, tested] |= ~inside.reshape(-1, n).T
        return result

    def crowding(self, codes: Array) -> float:
        """Return the sum over pairs of points of 1 / (1 + their squared distance in levels)^8."""
        own = self.space.coordinates_of(self.columns)
        Z = to_array(self.space.encode(self.points(codes))[:, own])
        return float(((1 + cdist(Z, Z, "sqeuclidean")) ** -8.0).sum())


def _arrays(factors: _Factors, rng: np.random.Generator) -> list[Array]:
    """Return some orthogonal arrays of the levels in use, whose rows are feasible and new."""
    space, n = factors.space, len(factors.X)
    used = [np.unique(own, return_counts=True) for own in factors.codes[:n].T]
    sizes = tuple(len(codes) for codes, _ in used)
    if n > _LARGEST_ARRAY or any(np.ptp(counts) for _, counts in used):
        return []
    varied, found = [i for i, size in enumerate(sizes) if size > 1], []
    for _ in range(_VARIANTS):
        if (array := orthogonal_array(n, tuple(sizes[i] for i in varied), rng)) is None:
            break
        codes = factors.codes[:n].copy()
        for i, column in zip(varied, rng.permutation(array).T, strict=True):
            codes[:, i] = rng.permutation(used[i][0])[column]
        X = factors.points(codes)
        is_feasible = not factors.restricted or space.contains(X).all()
        if is_feasible and len(new_rows(X, factors.others)) == n:
            found.append(codes)
    return found


class _Trade(NamedTuple):
    """Some columns whose levels two rows may swap."""

    places: list[int]  # Among the factors.
    axes: list[int]  # Among the space's unit coordinates.
    allowed: Callable[[], Array]  # Which of the `n x n` swaps may be made now.


def _spread_again(
    factors: _Factors,
    pairs: Pairs,
    movable: list[int],
    lengthscales: Tensor | None,
    effort: float,
    rng: np.random.Generator,
) -> None:
    """Anneal the crowding of the points, by swaps that leave the pairs of levels as even."""
    space, n = factors.space, pairs.n
    X = torch.cat([factors.points(pairs.codes[:, : len(factors.columns)]), factors.others])
    scales = (
        None if lengthscales is None else space.unit_lengthscales(lengthscales, X)[space.sources]
    )
    Z = to_array(space.encode(X))
    rates = column_rates(scales, Z.shape[1])
    gap = np.median(np.partition(cdist(Z * rates, Z * rates), 1)[:, 1])  # Between neighbours.
    crowding = Crowding(1.0, rates, len(Z), _SHARPNESS, gap)
    block = Block(Z.T.copy(), n, len(Z), CubeObjective([crowding], rates, len(Z)))

    trades, idle = _trades(factors, pairs, movable), 0
    steps = int(effort * min(_SWEEPS * n, _WORK / (_STEP_OVERHEAD + (n + 100) * n * len(Z))))
    for step, heat in enumerate(_HEAT * np.linspace(1, -0.5, steps).clip(0)):
        places, axes, allowed = trades[step % len(trades)]
        opened = block.open(axes)
        one_point = 2 * opened.exchanged.diagonal(0, 1, 2).mean(1)  # Its mean share of the energy.
        changes = block.changes(opened, 1 / one_point)
        # A swap between rows that agree in these columns, or in all the others, changes nothing.
        changes[~allowed() | (abs(changes) < _NO_CHANGE)] = np.inf
        changes -= heat * rng.standard_exponential((n, 1))
        a, b = divmod(int(changes.argmin()), n)
        partners = np.arange(n)
        if changes[a, b] < 0:
            partners[[a, b]], idle = (b, a), 0
            for place in places:
                pairs.swap(a, b, place)
        elif (idle := idle + 1) >= len(trades) and (not heat or changes[a, b] == np.inf):
            break
        block.close(axes, partners)


def _trades(factors: _Factors, pairs: Pairs, movable: list[int]) -> list[_Trade]:
    """Let rows trade the level of one column, or all their free levels at once."""

    def trade(places: list[int], allowed: Callable[[], Array]) -> _Trade:
        is_own = factors.space.coordinates_of([factors.columns[i] for i in places])
        return _Trade(places, is_own.nonzero()[:, 0].tolist(), allowed)

    singles = [trade([i], partial(pairs.harmless, i)) for i in movable]
    free = [i for i in movable if i not in factors.restricted]
    if len(free) < 2 or factors.may_repeat:
        return singles

    def agree_otherwise() -> Array:
        """Such rows can trade all their free levels, and leave every pair as it is."""
        kept = np.delete(pairs.codes, free, axis=1)
        return cdist(kept, kept, "cityblock") == 0

    # Neither kind of trade can reach what the other does, so the two take turns.
    together = trade(free, agree_otherwise)
    return [each for single in singles for each in (single, together)]
