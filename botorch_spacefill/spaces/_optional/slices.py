"""The feasible set of a space with optional columns."""

import warnings
from functools import cached_property

import numpy as np
from botorch.exceptions.errors import InfeasibilityError
from botorch.exceptions.warnings import SamplingWarning

from ..._utils.inputs import Array
from ..._utils.progress import progress
from ..._utils.random import sobol, substream
from .._chains import unsampleable
from .._columns import Columns
from .._feasible import FeasibleSet, narrowed
from .._linear import LinearConstraints
from .._nonlinear import NonlinearTest, UserTensors
from .._polytope import FLAT, most_listed
from .patterns import Cardinality, interchangeable, no_pattern, pattern_set
from .walks import Walks, can_walk

_FEW_KINDS = 8  # Up to so many kinds of slice, sampling each on its own is quicker than walks.
# The most kinds that one sample takes on their own; fewer if each may need a nonlinear search.
_MOST_KINDS, _MOST_SEARCHES = 256, 48
_FIRST_SWEEPS, _LATER_SWEEPS = 40, 4  # Of the walks: from the wall, and between two tries.
_TRIES, _COSTLY_TRIES = 64, 8  # Of the nonlinear constraints in a slice, before it is searched.
_BATCH, _LEAST_BATCH = 4096, 64  # Of patterns.
_MOST_FRUITLESS = 4 * _BATCH  # The patterns to try before giving up.
_INHERITED = 8  # A slice's pivots may add this many times the rounding of the largest values.


class Slices:
    """A union of slices, each of which is the `FeasibleSet` of one pattern of present columns.

    The slices that are not empty are equally likely. Two patterns are of one *kind* if they differ
    only by interchangeable columns, so that one slice serves for both. A pattern is a row of d
    booleans, true in the columns that are not optional. The methods are those of `FeasibleSet`.
    """

    def __init__(
        self,
        columns: Columns,
        linear: LinearConstraints,
        cardinalities: list[Cardinality],
        nonlinear: NonlinearTest,
        user: UserTensors,
    ) -> None:
        self.columns, self.linear, self.nonlinear, self.user = columns, linear, nonlinear, user
        self.cardinalities = cardinalities
        self.coupled = columns.varying & (linear.matrix.any(0) | bool(nonlinear))
        narrowed(columns.hull(), linear, nonlinear, user)  # It refuses plain contradictions.
        self.patterns = pattern_set(columns, linear, cardinalities)
        self.groups = interchangeable(columns, linear, cardinalities)
        self._slices: dict[bytes, FeasibleSet | None] = {}

    @property
    def freedom(self) -> int:
        """A lower bound on the dimension of a slice."""
        columns, equalities = self.columns, int(self.linear.equal.sum()) // 2
        counts = [c.least for c in self.cardinalities if columns.continuous[c.columns].all()]
        always = int((columns.continuous & ~columns.optional).sum())
        return max(max(always, *counts, 0) - equalities, 0)

    def satisfied(self, X: Array, strict: bool = True, given: float = 0.0) -> Array:
        linear, columns = self.linear, self.columns
        tolerance = linear.tolerance(X, columns, max(given, self.user.cast_error))
        if strict:
            tolerance *= linear.equal | ~linear.matrix[:, columns.continuous].any(1)
        else:
            tolerance += _INHERITED * linear.tolerance(abs(columns.box()).max(0)[None], columns)
        satisfied = (X @ linear.matrix.T - linear.rhs >= -tolerance).all(1)
        for members, least, most in self.cardinalities:
            counts = np.count_nonzero(X[:, members], axis=1)
            satisfied &= (least <= counts) & (counts <= most)
        satisfied[satisfied] = self.nonlinear.holds(X[satisfied])
        return satisfied

    def enumerate(self, limit: int) -> tuple[Array, Array] | None:
        whole = self._whole
        return whole if whole is not None and len(whole[0]) <= limit else None

    @cached_property
    def _whole(self) -> tuple[Array, Array] | None:
        room = most_listed(self.columns.dim)
        if self.columns.continuous.any() or (listed := self.patterns.enumerate(room)) is None:
            return None
        kinds, sources = self._canonical(self._widen(listed[0]))
        if len(np.unique(kinds, axis=0)) > _MOST_KINDS:
            return None
        points, weights = [], []
        for kind, source in zip(kinds, sources, strict=True):
            if (part := self._slice(kind)) is None:
                continue
            if (listed := part.enumerate(room)) is None:
                return None
            points.append(listed[0][:, source])
            weights.append(listed[1])
            room -= len(listed[1])
        if not points:
            raise self._nothing_left()
        return np.concatenate(points), np.concatenate(weights) / len(weights)

    def sample(self, n: int, seed: int, frugal: bool = False) -> Array:
        """Draw patterns and a point in each, and drop those whose slices prove empty."""
        rng, budget = np.random.default_rng(seed), _Budget(n, bool(self.nonlinear), frugal)
        batches, found, tried = [np.empty((0, self.columns.dim))], 0, 0
        while found < n:
            wanted = (n - found) * (tried + 1) // (found + 1)
            size = min(max(wanted, _LEAST_BATCH if tried else 1), _BATCH)
            # Two Sobol' samples follow each other whatever their seeds, unless one is shuffled.
            present = self._widen(rng.permutation(self._patterns(size, _draw_seed(rng))))
            X = self._points(present, rng, budget)
            batches.append(X[~np.isnan(X[:, 0])])
            found, tried = found + len(batches[-1]), tried + size
            if not found and tried >= _MOST_FRUITLESS:
                raise self._nothing_left()
        if budget.has_repeated:
            warnings.warn(
                f"This sample draws on only {budget.most} of the space's slices where others are "
                "slow to sample, so it varies more than its size suggests. Slices are quick if "
                "their constrained columns are continuous, on a plain scale and have room.",
                SamplingWarning,
                stacklevel=4,
            )
        return np.concatenate(batches)[:n]

    def _patterns(self, size: int, seed: int) -> Array:
        try:
            return self.patterns.sample(size, seed)
        except InfeasibilityError:
            if self.patterns.polytope and self.patterns.polytope.enumerate() is not None:
                raise no_pattern(self.patterns.linear.names) from None
            raise unsampleable(", ".join(dict.fromkeys(self.patterns.linear.names))) from None

    def _nothing_left(self) -> InfeasibilityError:
        names = [*self.linear.names, *(function.name for function in self.nonlinear.functions)]
        names = [*dict.fromkeys(names), *["cardinality_constraints"] * bool(self.cardinalities)]
        return unsampleable(f"{', '.join(names)} on the patterns of optional_dims")

    def _widen(self, patterns: Array) -> Array:
        present = np.ones((len(patterns), self.columns.dim), dtype=bool)
        present[:, self.columns.optional] = patterns > 0
        return present

    def _canonical(self, present: Array) -> tuple[Array, Array]:
        """Return each pattern's kind, and which of the kind's columns each of its own is."""
        sources = np.tile(np.arange(self.columns.dim), (len(present), 1))
        for group in () if self.nonlinear else self.groups:
            ranks = (~present[:, group]).argsort(1, kind="stable").argsort(1)
            sources[:, group] = np.array(group)[ranks]
        kinds = np.empty_like(present)
        np.put_along_axis(kinds, sources, present, 1)
        return kinds, sources

    def _slice(self, present: Array) -> FeasibleSet | None:
        """Return a pattern's slice, or None if it is empty."""
        if (key := present.tobytes()) not in self._slices:
            try:
                columns = self.columns.only(present)
                part = narrowed(columns, self.linear, self.nonlinear, self.user)
                # A search may fail by chance, so one from a fixed seed decides once and for all.
                searched = self.nonlinear or (part.coupled & columns.discrete).any()
                if searched:
                    part.reuse_chains = True
                    part.sample(1, substream(0, 0), self.nonlinear.is_costly)
            except InfeasibilityError:
                part = None
            self._slices[key] = part
        return self._slices[key]

    def _points(self, present: Array, rng: np.random.Generator, budget: "_Budget") -> Array:
        """Return a point for each pattern, or a row of NaN where there is none."""
        X, left = np.full(present.shape, np.nan), np.ones(len(present), dtype=bool)
        many = len(np.unique(self._canonical(present)[0], axis=0)) > _FEW_KINDS
        if (many or not self.coupled.any()) and can_walk(self.columns, self.linear):
            left = self._walk(present, X, rng)
        if left.any():
            X[left] = self._kind_by_kind(present[left], rng, budget)
        return X

    def _walk(self, present: Array, X: Array, rng: np.random.Generator) -> Array:
        """Fill in rows of X, and return which patterns are still unsettled."""
        walks = Walks(self.columns, self.linear, present, rng)
        (waiting,) = walks.solid.nonzero()
        for attempt in range(_COSTLY_TRIES if self.nonlinear.is_costly else _TRIES):
            if not len(waiting):
                break
            uniform = sobol(len(waiting), self.columns.dim, _draw_seed(rng)).numpy()
            points = np.where(present[waiting], self.columns.quantile(uniform), 0.0)
            points[:, walks.used] = walks.advance(
                waiting, _LATER_SWEEPS if attempt else _FIRST_SWEEPS
            )
            points = self.user.round(points)
            good = ((points != 0) == present[waiting])[:, self.columns.optional].all(1)
            good[good] = self.satisfied(points[good])
            X[waiting[good]], waiting = points[good], waiting[~good]
        return np.isnan(X[:, 0]) & ~walks.empty

    def _kind_by_kind(self, present: Array, rng: np.random.Generator, budget: "_Budget") -> Array:
        present, stand_ins = budget.admit(present, self._canonical(present)[0], rng)
        kinds, sources = self._canonical(present)
        distinct, labels = np.unique(kinds, axis=0, return_inverse=True)
        X = np.full(present.shape, np.nan)
        for label in progress(range(len(distinct)), "Sampling the slices"):
            kind, (rows,) = distinct[label], (labels.ravel() == label).nonzero()
            if (part := self._slice(kind)) is None:
                continue
            try:
                points = rng.permutation(part.sample(len(rows), _draw_seed(rng), budget.frugal))
            except InfeasibilityError:  # It has a point or two, but no room for more.
                continue
            # A column that the constraints hold at zero is absent, so this is another pattern.
            vanished = abs(points) <= FLAT * (part.columns.upper - part.columns.lower)
            points[(vanished & kind & self.columns.optional & self._spans_zero).any(1)] = np.nan
            X[rows] = np.take_along_axis(points, sources[rows], 1)
        budget.has_repeated |= bool((stand_ins & ~np.isnan(X[:, 0])).any())
        return X

    @property
    def _spans_zero(self) -> Array:
        return (self.columns.lower <= 0) & (self.columns.upper >= 0)


class _Budget:
    """Bounds the kinds of slice that one sample of n points takes on their own.

    Past the bound, one of the patterns that came before it stands in for each new one. Those are a
    random sample of the same patterns, so the points keep their distribution.
    """

    def __init__(self, n: int, searches: bool, frugal: bool) -> None:
        self.frugal = frugal
        self.most = _MOST_SEARCHES if searches else max(_MOST_KINDS, n // 16)
        self.has_repeated, self._is_spent = False, False
        self._kinds: set[bytes] = set()
        self._patterns: list[Array] = []

    def admit(self, present: Array, kinds: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the patterns to sample, and which of them are stand-ins."""
        present, stand_ins = present.copy(), np.zeros(len(present), dtype=bool)
        for row, kind in enumerate(kinds):
            self._is_spent |= len(self._kinds) == self.most and kind.tobytes() not in self._kinds
            if not self._is_spent:
                self._kinds.add(kind.tobytes())
                self._patterns.append(present[row])
            else:
                present[row] = self._patterns[rng.integers(len(self._patterns))]
                stand_ins[row] = True
        return present, stand_ins


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))
