"""All the points of a space: its forbidden combinations beside its other constraints."""

import math
import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np
from botorch.exceptions.errors import InfeasibilityError
from botorch.exceptions.warnings import SamplingWarning

from ..._tables.cells import some
from ..._utils.groups import connected
from ..._utils.inputs import Array
from ..._utils.random import sobol, substream
from .._columns import Columns, positions
from .._constraints.counts import Cardinality
from .._constraints.forbidden import Entry, Forbidden
from .._constraints.linear import LinearConstraints
from .._constraints.nonlinear import NonlinearConstraint, NonlinearTest, UserTensors
from .._constraints.polytope import most_listed
from .feasible import ConstrainedSet, FeasibleSet
from .lost_levels import level_lost_to_function
from .slices import Slices
from .subspace import Subspace
from .switches import MOST_PARTS, Switched, TooManyPartsError, lies_in, split_at_switches


class Combinations(NamedTuple):
    """The allowed rows of some columns, and their probabilities."""

    rows: Array
    weights: Array


class AllowedSet:
    """The points of a whole space. It tests, lists and samples them as a `ConstrainedSet` does.

    Columns that only forbidden combinations tie together are listed, group by group, and drawn from
    that list as one column's levels would be. Any other entry is tested as a nonlinear constraint.

    Blocks of columns that no constraint ties together are independent. Each is sampled by itself,
    so that what makes one hard to sample cannot bias another.

    Attributes:
        functions: The nonlinear constraints alone.
        coupled: Which columns vary and are in a constraint other than a count.
        tied: Those, and the counted ones.
        in_formulas: Those that vary and are in a linear or nonlinear constraint.
    """

    def __init__(
        self,
        columns: Columns,
        linear: LinearConstraints,
        cardinalities: list[Cardinality],
        functions: list[NonlinearConstraint],
        entries: list[Entry],
        user: UserTensors,
    ) -> None:
        self.columns, self.user = columns, user
        entries = [own for entry in entries if (own := _narrowed(entry, columns, user))]
        self._forbidden = Forbidden(entries) if entries else None
        self._groups: dict[tuple[int, ...], Combinations] = {}
        self.in_formulas = columns.varying & (linear.matrix.any(0) | bool(functions))
        taken, tested = linear.matrix.any(0) | bool(functions) | columns.optional, []
        for group in connected([list(entry) for entry in entries], columns.dim) if entries else ():
            if not (own_entries := [entry for entry in entries if next(iter(entry)) in group]):
                continue
            if taken[group].any() or not self._list(group, own_entries):
                tested += own_entries

        self._whole = Subspace(columns, linear, cardinalities, functions, tested, user)
        nonlinear = self._whole.nonlinear
        self.functions = NonlinearTest(functions, user, columns.lower)
        self._rest: ConstrainedSet
        if columns.optional.any():
            self._rest = Slices(columns, linear, cardinalities, nonlinear, user)
        else:
            self._rest = FeasibleSet(columns, linear, nonlinear, user)
        self._rest_is_free = not (len(linear.rhs) or nonlinear or cardinalities)
        self.is_constrained = bool(self._groups) or not self._rest_is_free

        self._links = [*map(positions, linear.matrix != 0), *map(list, entries)]
        if functions:
            self._links.append(positions(columns.varying))
        self.coupled = self._among(self._links)
        self._links += [cardinality.columns for cardinality in cardinalities]
        self.tied = self._among(self._links)

    def _among(self, links: list[list[int]]) -> Array:
        mask = np.zeros(self.columns.dim, dtype=bool)
        for link in links:
            mask[link] = True
        return mask & self.columns.varying

    def _list(self, group: list[int], entries: list[Entry]) -> bool:
        """List a group's allowed combinations, and return whether they were few enough."""
        levels = [self.user.round(self.columns.levels[column]) for column in group]
        if math.prod(map(len, levels)) > most_listed(len(group)):
            return False
        rows = _grid(levels)
        weights = _grid([self.columns.weights[column] for column in group]).prod(1)
        own = [{group.index(j): values for j, values in entry.items()} for entry in entries]
        if not (allowed := Forbidden(own).count(rows) == 0).any():
            raise _all_forbidden()
        self._groups[tuple(group)] = Combinations(
            rows[allowed], weights[allowed] / weights[allowed].sum()
        )
        return True

    @cached_property
    def _constrained_blocks(self) -> list[list[int]]:
        """The blocks that have constraints, apart from the groups that are listed."""
        return [b for b in self.blocks() if self.tied[b[0]] and tuple(b) not in self._groups]

    @cached_property
    def _switches(self) -> tuple[dict[int, tuple[list[int], Switched]], list[int]]:
        """The columns and parts of the blocks with switches, and the switches that are too many."""
        switched, unserved = {}, []
        for block in self._constrained_blocks:
            chosen, space = self._whole.take(block)
            try:
                if (parts := split_at_switches(space)) is not None:
                    switched[block[0]] = chosen, parts
            except TooManyPartsError as error:
                unserved += [chosen[j] for j in error.switches]
        return switched, unserved

    @property
    def has_switches(self) -> bool:
        """Whether some levels have less volume than others by a dimension, and yet occur."""
        return bool(self._switches[0])

    @cached_property
    def lost_levels(self) -> str | None:
        """The cause and the remedy, if some feasible level can never be sampled."""
        description = self.user.description
        assert description is not None
        if switches := self._switches[1]:
            return (
                f"Some levels of {some(switches, 6, description.title)} would never occur: the "
                "constraints allow them but leave them no volume, and these switches have more "
                f'than {MOST_PARTS} feasible settings. For an input that is "zero or within a '
                'range", drop its switch and list the input in optional_dims. To limit how many '
                "are on, use cardinality_constraints."
            )
        if (lost := level_lost_to_function(self._whole)) is None:
            return None
        return (
            f"Level {description[lost.column].show(lost.level)} of column "
            f"{description.title(lost.column)} would never occur: {lost.name} allows it only at "
            f"one value of {some(lost.pinned, 6, description.title)}, which has no volume. If that "
            "value is zero, list those columns in optional_dims. Or state the rule in "
            "inequality_constraints, as in x <= 10 b."
        )

    @cached_property
    def _samplers(self) -> list[tuple[list[int], ConstrainedSet | Switched]]:
        """Independent groups of columns, each with a sampler."""
        rest, switched, blocks = self._rest, self._switches[0], self._constrained_blocks
        free = self.columns.varying.copy()
        free[[column for block in blocks for column in block]] = False
        optional = (free & self.columns.optional).any()
        # One Sobol' sample of all the columns is more even than one for each block.
        if not switched and (
            len(blocks) + optional < 2 or (isinstance(rest, FeasibleSet) and rest.is_exact)
        ):
            return [(list(range(self.columns.dim)), rest)]
        samplers: list[tuple[list[int], ConstrainedSet | Switched]] = [*switched.values()]
        for block in [*blocks, positions(free)]:
            if block and block[0] not in switched:
                chosen, space = self._whole.take(block)
                samplers.append((chosen, space.feasible()))
        return samplers

    @property
    def freedom(self) -> int:
        if self.has_switches:
            return sum(sampler.freedom for _, sampler in self._samplers)
        return self._rest.freedom

    def pinned(self, X: Array) -> Array:
        """Return which entries of feasible points a switch holds at one value."""
        pinned = np.zeros(X.shape, dtype=bool)
        for chosen, parts in self._switches[0].values():
            pinned[:, chosen] = parts.pinned(X[:, chosen])
        return pinned

    @property
    def is_costly(self) -> bool:
        return self._rest.nonlinear.is_costly

    def blocks(self) -> list[list[int]]:
        """Partition the columns into groups that no constraint ties together."""
        varying = self.columns.varying
        return connected([[j for j in link if varying[j]] for link in self._links], len(varying))

    def tables(self) -> dict[tuple[int, ...], Combinations] | None:
        """Return the list of each group of tied columns; None unless every one has a list."""
        if self._rest_is_free:
            return self._groups
        if not isinstance(self._rest, FeasibleSet) or self._rest.listing is None:
            return None
        rows, weights = self._rest.listing
        own = tuple(positions(self._rest.coupled))
        return self._groups | ({own: Combinations(rows[:, own], weights)} if own else {})

    def satisfied(self, X: Array, strict: bool = True, given: float = 0.0) -> Array:
        allowed = self._allows(X)
        met = allowed.copy()
        met[allowed] = self._rest.satisfied(X[allowed], strict, given)
        # Where a switch turns inequalities into an equality, they hold only to rounding.
        if self.has_switches and (failed := allowed & ~met).any():
            tests = [
                lies_in(part, X[failed][:, own], strict, given) for own, part in self._samplers
            ]
            met[failed] = np.all(tests, axis=0)
        return met

    def _allows(self, X: Array) -> Array:
        if self._forbidden is None:
            return np.ones(len(X), dtype=bool)
        return self._forbidden.count(self.user.round(X)) == 0

    def enumerate(self, limit: int) -> tuple[Array, Array] | None:
        if not self._groups:
            return self._rest.enumerate(limit)
        if (listed := self._rest.enumerate(most_listed(self.columns.dim))) is None:
            return None
        X, weights = (part[self._allows(listed[0])] for part in listed)
        return (X, weights / weights.sum()) if len(X) <= limit else None

    def sample(self, n: int, seed: int, frugal: bool = False) -> Array:
        if (fault := self.lost_levels) is not None:  # Only a stored space gets this far.
            warnings.warn(fault, SamplingWarning, stacklevel=4)
        X = self.user.round(np.tile(self.columns.lower, (n, 1)))
        for index, (chosen, sampler) in enumerate(self._samplers):
            own = sampler.sample(n, substream(seed, index) if index else seed, frugal)
            # Two Sobol' samples follow each other whatever their seeds, unless one is shuffled.
            X[:, chosen] = np.random.default_rng([seed, index]).permutation(own) if index else own
        if self._groups:
            # These are the numbers behind X, if nothing was rejected. Otherwise the two would be
            # out of step, and follow each other unless one is shuffled.
            u = sobol(n, self.columns.dim, seed).numpy()
            if not self._rest_is_free or self.columns.optional.any():
                u = np.random.default_rng(seed).permutation(u)
            for group, (rows, weights) in self._groups.items():
                X[:, group] = rows[np.searchsorted(weights.cumsum()[:-1], u[:, group[0]])]
        return X


def _narrowed(entry: Entry, columns: Columns, user: UserTensors) -> Entry | None:
    """Leave out the columns that cannot vary. Return None if one of them never matches."""
    if any(columns.lower[j] not in values for j, values in entry.items() if not columns.varying[j]):
        return None
    if not (left := [column for column in entry if columns.varying[column]]):
        raise _all_forbidden()
    return {column: user.round(np.array(entry[column])).tolist() for column in left}


def _all_forbidden() -> InfeasibilityError:
    return InfeasibilityError(
        "The feasible region is empty: `forbidden` excludes every combination of some columns' "
        "levels. A point is excluded if it matches all of any one entry."
    )


def _grid(axes: list[Array]) -> Array:
    rows = np.empty((1, 0))
    for values in axes:
        rows = np.column_stack([rows.repeat(len(values), 0), np.tile(values, len(rows))])
    return rows
