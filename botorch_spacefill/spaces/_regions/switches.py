"""Levels that the linear constraints allow but leave no volume, as b = 0 under ``x <= 10 b``.

A column with such a level is a switch. Conditioning on the constraints would give the level no
probability, so the space is cut into parts, in each of which every level has volume.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import product

import numpy as np
from botorch.exceptions.errors import InfeasibilityError

from ..._utils.inputs import Array
from ..._utils.progress import progress
from ..._utils.random import sobol, substream
from .._columns import Columns, positions
from .._constraints.nonlinear import NonlinearTest
from .._sampling.stages import unsampleable
from .feasible import ConstrainedSet, FeasibleSet, narrowed
from .subspace import Subspace

MOST_PARTS = 256  # Each has a sampler of its own.
_MOST_JOINT = 4  # Every setting of up to so many two-level columns in one constraint is checked.


class TooManyPartsError(ValueError):
    """The switches of one block have more than `MOST_PARTS` feasible settings."""

    def __init__(self, switches: list[int]) -> None:
        super().__init__(switches)
        self.switches = switches


class Switched:
    """A union of parts. It tests and samples points as a `ConstrainedSet` does.

    A part's probability is proportional to that which its levels have before the constraints. So
    the feasible settings of binary switches are equally likely, as patterns are.
    """

    def __init__(self, space: Subspace, parts: list[tuple[Columns, Columns]]) -> None:
        """Each part is its columns, and the ranges to which `_relax` has narrowed them."""
        self.space, self._parts = space, list[tuple[ConstrainedSet, float]]()
        prior = _with_absence_as_level(space.columns)
        for columns, ranges in parts:
            for column in positions(~columns.optional):
                columns.narrow(column, ranges.lower[column], ranges.upper[column])
            kept = {j: np.isin(prior.levels[j], levels) for j, levels in ranges.levels.items()}
            weight = math.prod(prior.weights[j][own].sum() for j, own in kept.items())
            with suppress(InfeasibilityError):
                self._parts.append((space._replace(columns=columns).feasible(), weight))

    @property
    def freedom(self) -> int:
        return min((part.freedom for part, _ in self._parts), default=0)

    def satisfied(self, X: Array, strict: bool = True, given: float = 0.0) -> Array:
        """Test each point in its own part, whose inequalities may have become equalities."""
        met = np.zeros(len(X), dtype=bool)
        for part, _ in self._parts:
            met |= lies_in(part, X, strict, given)
        return met

    def pinned(self, X: Array) -> Array:
        """Return which entries of feasible points their levels hold at one value."""
        pinned = np.zeros(X.shape, dtype=bool)
        for part, _ in self._parts:
            pinned[_within_ranges(part, X)] = ~part.columns.varying
        return pinned

    @cached_property
    def _occupied(self) -> list[tuple[ConstrainedSet, float]]:
        """The parts that have a point, with their weights."""
        occupied = []
        for part, weight in progress(self._parts, "Sampling the settings of the switches"):
            if isinstance(part, FeasibleSet):
                part.reuse_chains = True
            if part.has_point():
                occupied.append((part, weight))
        if not occupied:
            raise unsampleable("the constraints at any of the levels")
        return occupied

    def sample(self, n: int, seed: int, frugal: bool = False) -> Array:
        parts, weights = zip(*self._occupied, strict=True)
        ends = np.cumsum(weights)[:-1] / sum(weights)
        chosen = np.searchsorted(ends, sobol(n, 1, seed).numpy()[:, 0])
        X = np.empty((n, self.space.columns.dim))
        for index, count in zip(*np.unique(chosen, return_counts=True), strict=True):
            X[chosen == index] = parts[index].sample(count, substream(seed, index), frugal)
        return X


def _within_ranges(part: ConstrainedSet, X: Array) -> Array:
    lower, upper = part.user.round(part.columns.box())
    X = part.user.round(X)
    return ((lower <= X) & (upper >= X)).all(1)


def lies_in(part: ConstrainedSet | Switched, X: Array, strict: bool, given: float) -> Array:
    """Test points against a part's ranges too, since those replace some of its constraints."""
    if isinstance(part, Switched):
        return part.satisfied(X, strict, given)
    if (inside := _within_ranges(part, X)).any():
        inside[inside] = part.satisfied(X[inside], strict, given)
    return inside


def split_at_switches(space: Subspace) -> Switched | None:
    """Return the parts of a subspace; None if every level has volume."""
    used, columns = space.linear.matrix != 0, space.columns
    mixed = used[used[:, columns.continuous].any(1)] & columns.discrete
    if not mixed.any():
        return None
    binary = np.array([len(columns.levels.get(j, ())) == 2 for j in range(columns.dim)])
    joint = [row for row in np.unique(mixed & binary, axis=0) if 1 < row.sum() <= _MOST_JOINT]
    # Other constraints can pass a level on, as b <= c does to the b of x <= 10 b.
    suspects = [[j] for j in positions(used.any(0) & columns.discrete)]
    if joint:
        with suppress(TooManyPartsError):  # Every level can occur without every setting.
            return _split(space, [*suspects, *map(positions, joint)])
    return _split(space, suspects)


def _split(space: Subspace, suspects: list[list[int]]) -> Switched | None:
    """Cut each level without volume off from its column's other levels, in every part.

    That may leave further levels of a part without volume, so it repeats.
    """
    columns = space.columns
    if (whole := _relax(space, columns)) is None:
        return None
    parts, switches = [(columns, whole)], set[int]()
    while cuts := {cut for part in parts for cut in _cuts(space, part[1], suspects)}:
        switches |= {column for column, _ in cuts}
        for column, middle in sorted(cuts):
            parts = [half for part in parts for half in _halves(space, *part, column, middle)]
            if len(parts) > MOST_PARTS:
                raise TooManyPartsError(sorted(switches))
    return Switched(space, [(own, each.columns) for own, each in parts]) if switches else None


def _with_absence_as_level(columns: Columns) -> Columns:
    """Return a copy in which zero is one more level of an optional column, or part of its range."""
    twin = columns.hull()
    for column in positions(columns.optional & ~columns.continuous):
        levels = np.append(columns.levels.get(column, columns.lower[column]), 0.0)
        weights = np.append(columns.weights.get(column, 1.0), 1.0) / 2
        twin.levels[column], twin.weights[column] = np.sort(levels), weights[levels.argsort()]
    return twin


def _relax(space: Subspace, columns: Columns) -> FeasibleSet | None:
    """Return what the linear constraints alone leave of these columns; None if it is nothing."""
    nothing = NonlinearTest([], space.user, columns.lower)
    with suppress(InfeasibilityError):
        return narrowed(_with_absence_as_level(columns), space.linear, nothing, space.user)
    return None


def _holding(space: Subspace, columns: Columns, values: dict[int, float]) -> FeasibleSet | None:
    held = columns.copy()
    is_possible = all(held.narrow(column, value, value) for column, value in values.items())
    return _relax(space, held) if is_possible else None


def _cuts(
    space: Subspace, part: FeasibleSet, suspects: list[list[int]]
) -> Iterator[tuple[int, float]]:
    """Yield columns, each with a value that parts a level without volume from the next level.

    The region is convex, so only a column's first and last levels can be such.
    """
    columns, discrete = part.columns, part.columns.discrete
    for group in suspects:
        for ends in product((0, -1), repeat=len(group)) if discrete[group].all() else ():
            values = {j: columns.levels[j][end] for j, end in zip(group, ends, strict=True)}
            held = _holding(space, columns, values)
            if held is None or held.freedom >= part.freedom:
                continue
            # Levels that only make optional columns absent have volume within that pattern.
            if absent := positions(space.columns.optional & ~held.columns.box().any(0)):
                pattern = _holding(space, columns, dict.fromkeys(absent, 0.0))
                if pattern is not None and held.freedom >= pattern.freedom:
                    continue
            for column, end in zip(group, ends, strict=True):
                levels = columns.levels[column]
                yield column, float((levels[-2:] if end else levels[:2]).mean())


def _halves(
    space: Subspace, columns: Columns, relaxed: FeasibleSet, column: int, middle: float
) -> Iterator[tuple[Columns, FeasibleSet]]:
    """Yield what is feasible of a part on each side of a value."""
    if not relaxed.columns.lower[column] < middle < relaxed.columns.upper[column]:
        yield columns, relaxed
        return
    for low, high in ((-np.inf, middle), (middle, np.inf)):
        half = columns.copy()
        half.optional[column] &= low < 0 <= high
        if not half.narrow(column, low, high):
            half.leave_out(column)
        if (own := _relax(space, half)) is not None:
            yield half, own
