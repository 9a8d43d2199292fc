"""The feasible set of a space with optional columns.

A *pattern* says which columns are present. It is a row of d booleans, true in every column that is
not optional. The *slice* of a pattern is the set of feasible points that have that pattern. The
space is the union of its slices, and the slices that are not empty are equally likely.

So a sample draws patterns uniformly, seeks a uniform point in the slice of each, and drops the
patterns whose slices turn out to be empty.
"""

import copy
import warnings
from collections import Counter, defaultdict
from functools import cached_property

import numpy as np
from botorch.exceptions.errors import InfeasibilityError
from botorch.exceptions.warnings import SamplingWarning

from ..._utils.inputs import Array
from ..._utils.progress import progress
from ..._utils.random import draw_seed, sobol
from .._columns import Columns, positions
from .._constraints.counts import Cardinality, check_counted, interchangeable
from .._constraints.linear import LinearConstraints
from .._constraints.nonlinear import NonlinearTest, UserTensors
from .._constraints.polytope import FLAT, most_listed
from .._sampling.batch import UnitSpace
from .._sampling.search import SliceSearch
from .._sampling.stages import unsampleable, warn_of_memory
from .feasible import ConstrainedSet, FeasibleSet, narrowed
from .patterns import Patterns

# A slice's pivots may add this many times the rounding error of the columns' largest values.
_PIVOT_ROUNDING = 8

# A space is listed only if it has at most so many distinct slices, since each takes a linear
# programme, and if its nonlinear constraints cost at most so much `NonlinearTest.work`.
_MOST_DISTINCT, _LISTING_WORK = 256, 4_000_000

# With up to so many patterns, and so many coupled columns in all of them together, each slice is
# sampled as a space of its own, which is more even than the walks are.
_FEW_PATTERNS, _FEW_COLUMNS = 8, 48

_FIRST_BATCH, _BATCH, _LEAST_BATCH = 256, 4096, 64  # The numbers of patterns drawn at once.
_BATCH_ENTRIES = 2**23  # The most entries in an array for one batch.

# Work is counted in steps of a chain. For each batch of points that is wanted, a sample may waste
# a few seconds' work on slices in which it finds nothing, and more while it has no point at all.
_MOST_WASTE, _PATIENCE = 2_000_000, 5
_PATTERN_WORK = 20  # Drawing a pattern costs about so many steps.
_MOST_FAILURES = 32  # After so many searches without a point, a slice counts as empty.


class Slices(ConstrainedSet):
    """The union of the slices.

    Attributes:
        unit: The columns and the linear constraints in the coordinates of the walks.
        patterns: The patterns whose slices are not plainly empty.
    """

    def __init__(
        self,
        columns: Columns,
        linear: LinearConstraints,
        cardinalities: list[Cardinality],
        nonlinear: NonlinearTest,
        user: UserTensors,
    ) -> None:
        super().__init__(columns, linear, nonlinear, user)
        self.cardinalities = cardinalities
        check_counted(columns, cardinalities)
        hull = narrowed(columns.hull(), linear, nonlinear, user)  # This refuses contradictions.
        self.unit = UnitSpace(_cut_to(columns, hull.columns), linear, user.cast_error)
        self.patterns = Patterns(self.unit, cardinalities)
        self._own_samplers: dict[bytes, FeasibleSet | None] = {}

    @property
    def freedom(self) -> int:
        """A lower bound on the dimension of a slice."""
        columns, equalities = self.columns, int(self.linear.equal.sum()) // 2
        counts = [c.least for c in self.cardinalities if columns.continuous[c.columns].all()]
        always = int((columns.continuous & ~columns.optional).sum())
        return max(max(always, *counts, 0) - equalities, 0)

    def meets_linear(self, X: Array, strict: Array | bool = True, given: float = 0.0) -> Array:
        """Test the linear constraints and the counts. `strict` may differ between the points."""
        linear, columns, strict = self.linear, self.columns, np.broadcast_to(strict, len(X))
        tolerance = linear.tolerance(X, columns, max(given, self.user.cast_error))
        # An inequality with a continuous term that is present can be met without any tolerance.
        has_room = ~linear.equal & (columns.moving(X[strict]) @ abs(linear.matrix.T) > 0)
        tolerance[strict] *= ~has_room
        largest = abs(columns.box()).max(0, keepdims=True)
        tolerance[~strict] += _PIVOT_ROUNDING * linear.tolerance(largest, columns)
        met = (X @ linear.matrix.T - linear.rhs >= -tolerance).all(1)
        for cardinality in self.cardinalities:
            met &= cardinality.holds(X)
        return met

    def enumerate(self, limit: int) -> tuple[Array, Array] | None:
        listing = self._listing
        return listing if listing is not None and len(listing[0]) <= limit else None

    @cached_property
    def _listing(self) -> tuple[Array, Array] | None:
        """Every point and its probability; None if they are too many or too costly to list."""
        room, budget = most_listed(self.columns.dim), self.nonlinear.work + _LISTING_WORK
        if self.columns.continuous.any() or (present := self.patterns.enumerate(room)) is None:
            return None
        representatives, permutations = self._representatives(present)
        if len(repeats := Counter(map(bytes, representatives))) > _MOST_DISTINCT:
            return None
        listed_slices = {}
        for key, count in repeats.items():
            try:
                listed = self._slice(np.frombuffer(key, bool)).enumerate(room // count)
            except InfeasibilityError:
                continue
            if listed is None or self.nonlinear.work > budget:
                return None
            listed_slices[key] = listed
            room -= count * len(listed[0])
        if not listed_slices:
            raise self.nothing_found()
        points, weights = [], []
        for key, permutation in zip(map(bytes, representatives), permutations, strict=True):
            if key in listed_slices:
                points.append(listed_slices[key][0][:, permutation])
                weights.append(listed_slices[key][1])
        return np.concatenate(points), np.concatenate(weights) / len(weights)

    def _representatives(self, present: Array) -> tuple[Array, Array]:
        """Return for each pattern one whose slice is the same but for a permutation of the columns.

        A representative has the first columns of each interchangeable group present. The second
        result has the permutations: ``present[i] = representatives[i, permutations[i]]``.
        """
        permutations = np.tile(np.arange(self.columns.dim), (len(present), 1))
        if not self.nonlinear:  # A function may tell any two columns apart.
            for group in interchangeable(self.columns, self.linear, self.cardinalities):
                ranks = (~present[:, group]).argsort(1, kind="stable").argsort(1)
                permutations[:, group] = np.array(group)[ranks]
        representatives = np.empty_like(present)
        np.put_along_axis(representatives, permutations, present, 1)
        return representatives, permutations

    def _slice(self, present: Array) -> FeasibleSet:
        return narrowed(self.columns.only(present), self.linear, self.nonlinear, self.user)

    def own_sampler(self, present: Array) -> FeasibleSet | None:
        """Return one pattern's slice as a space of its own; None if it has no point."""
        if (key := bytes(present)) not in self._own_samplers:
            try:
                part = self._slice(present)
                # Only functions and levels can leave a slice empty without narrowing showing it.
                needs_search = bool(self.nonlinear or (part.coupled & self.columns.discrete).any())
                part.reuse_chains = needs_search
                self._own_samplers[key] = None if needs_search and not part.has_point() else part
            except InfeasibilityError:
                self._own_samplers[key] = None
        return self._own_samplers[key]

    def sample(self, n: int, seed: int, frugal: bool = False) -> Array:
        return _SliceSample(self, seed, frugal).draw(n)

    def nothing_found(self) -> InfeasibilityError:
        names = list(dict.fromkeys([*self.linear.names, *self.nonlinear.names]))
        if self.cardinalities:
            names.append("cardinality_constraints")
        return unsampleable(f"{', '.join(names)} on the patterns of optional_dims")


class _SliceSample:
    """One sample of the slices. It remembers what each search found, so that none decides alone.

    The methods that take patterns return a point for each, or a row of NaN where none is found.
    """

    def __init__(self, slices: Slices, seed: int, frugal: bool) -> None:
        self.slices, self.columns, self.frugal = slices, slices.columns, frugal
        self.rng = np.random.default_rng(seed)
        self.search = SliceSearch(
            slices.unit, slices.coupled, slices.nonlinear, self._finish, self.rng
        )
        self._found: dict[bytes, list[Array]] = defaultdict(list)
        self._failures: Counter[bytes] = Counter()

    def draw(self, n: int) -> Array:
        X, tried = np.empty((0, self.columns.dim)), 0
        waste, budget = 0.0, _MOST_WASTE * max(n / _BATCH, 1)
        with progress(None, "Sampling the slices", n) as bar:
            while len(X) < n and waste < budget * (1 if len(X) else _PATIENCE):
                present = self.slices.patterns.sample(self._batch_size(n, len(X), tried), self.rng)
                work_before = self.search.work
                points = self._points(present)
                failed = np.isnan(points[:, 0])
                waste += failed.mean() * (self.search.work - work_before)
                waste += failed.sum() * _PATTERN_WORK
                X, tried = np.concatenate([X, points[~failed]])[:n], tried + len(present)
                bar.update(len(X) - bar.n)
        if len(X) < n:
            X = self._fill_from_known_slices(X, n, tried)
        if not self.search.has_mixed:
            warn_of_memory()
        return self._with_uncoupled_columns(X)

    def _batch_size(self, n: int, found: int, tried: int) -> int:
        """Return how many patterns should give the missing points, at the rate so far."""
        wanted = (n - found) * (tried + 1) // (found + 1)
        if tried > found:  # A few patterns too many cost less than another batch.
            wanted += wanted // 8 + _LEAST_BATCH
        if self.slices.nonlinear:
            # The budget is checked between batches, so batches grow only as fast as they pay.
            wanted = min(wanted, max(_FIRST_BATCH, 16 * found))
        entries = self.columns.dim * max(len(self.slices.linear.rhs), 1)
        return min(wanted, _BATCH, max(_BATCH_ENTRIES // entries, 1))

    def _points(self, present: Array) -> Array:
        """Give each slice with a continuous column its own sampler if they are few; else search."""
        X, alone = np.full(present.shape, np.nan), np.zeros(len(present), dtype=bool)
        coupled = self.slices.coupled
        few = min(_FEW_PATTERNS, _FEW_COLUMNS // max(coupled.sum(), 1))
        if self.slices.patterns.enumerate(few) is not None:
            alone[:] = (present & coupled & self.columns.continuous).any(1)
        for pattern in np.unique(present[alone], axis=0):
            rows = (present == pattern).all(1)
            X[rows] = self._by_own_sampler(pattern, rows.sum())
        if not alone.all():
            X[~alone] = self._by_search(present[~alone])
        return X

    def _by_own_sampler(self, pattern: Array, n: int) -> Array:
        nothing = np.full((n, len(pattern)), np.nan)
        if (sampler := self.slices.own_sampler(pattern)) is None:
            return nothing
        try:
            X = self.rng.permutation(sampler.sample(n, draw_seed(self.rng), self.frugal))
        except InfeasibilityError:  # The slice has a point or two, but no room for more.
            return nothing
        return np.where(self._has_vanished(X, pattern)[:, None], nothing, X)

    def _by_search(self, present: Array) -> Array:
        keys, X = list(map(bytes, present)), np.full(present.shape, np.nan)
        if rows := [row for row, key in enumerate(keys) if self._failures[key] < _MOST_FAILURES]:
            X[rows], proved_empty = self.search.draw(present[rows])
            for row, is_empty in zip(rows, proved_empty, strict=True):
                if np.isnan(X[row, 0]):
                    self._failures[keys[row]] += _MOST_FAILURES if is_empty else 1
                else:
                    self._found[keys[row]].append(X[row].copy())
        # Where a search failed in a slice with a known point, a walk from that point takes its
        # place. Otherwise the slices that are hard to search would be rarer than the others.
        if rows := [row for row in positions(np.isnan(X[:, 0])) if keys[row] in self._found]:
            known = (self._found[keys[row]] for row in rows)
            starts = np.array([points[self.rng.integers(len(points))] for points in known])
            X[rows] = self.search.move_on(starts, present[rows])
        return X

    def _fill_from_known_slices(self, X: Array, n: int, tried: int) -> Array:
        """Make n points of the few that the budget allowed, by walking on from those."""
        if not len(X):
            raise self.slices.nothing_found()
        patterns = len(np.unique(self.columns.absent(X), axis=0))
        warnings.warn(
            f"The search for feasible patterns gave up after {tried:,} tries, of which {len(X):,} "
            f"had a point. This sample draws on only those {patterns:,} slices, so it varies more "
            "than its size suggests. To find more, state which columns must be present in "
            "cardinality_constraints.",
            SamplingWarning,
            stacklevel=6,
        )
        starts = np.resize(X, (n - len(X), X.shape[1]))
        batches = np.array_split(starts, -(-len(starts) // _BATCH))
        moved = [self.search.move_on(batch, ~self.columns.absent(batch)) for batch in batches]
        return np.concatenate([X, *moved])

    def _with_uncoupled_columns(self, X: Array) -> Array:
        """Draw the present values that no constraint involves, from one Sobol' sample."""
        columns = self.columns
        if not (uncoupled := columns.varying & ~self.slices.coupled).any():
            return X
        uniform = sobol(len(X), columns.dim, draw_seed(self.rng)).numpy()
        values = self.slices.user.round(columns.quantile(uniform))
        return np.where(uncoupled & ~columns.absent(X), values, X)

    def _finish(self, X: Array, present: Array, thin: Array) -> tuple[Array, Array]:
        """Return points as the user sees them, and whether they meet all but the functions."""
        columns, slices = self.columns, self.slices
        # An uncoupled column is drawn last. Until then any value will do that is not zero.
        nonzero = np.where(columns.upper > -columns.lower, columns.upper, columns.lower)
        X = np.where(slices.coupled, columns.snap(X), nonzero)
        X = slices.user.round(np.where(present, X, 0.0))
        return X, ~self._has_vanished(X, present) & slices.meets_linear(X, strict=~thin)

    def _has_vanished(self, X: Array, present: Array) -> Array:
        """Return which points have a present column at zero, and so belong to another pattern."""
        columns = self.columns
        spans_zero = columns.optional & columns.continuous & (columns.lower * columns.upper <= 0)
        return (present & spans_zero & (abs(X) <= FLAT * self.slices.unit.widths[:-1])).any(1)


def _cut_to(columns: Columns, hull: Columns) -> Columns:
    """Cut each continuous range to what the constraints leave it under any pattern."""
    lower, upper = np.maximum(columns.lower, hull.lower), np.minimum(columns.upper, hull.upper)
    cut, twin = columns.continuous & (lower < upper), copy.copy(columns)
    twin.lower, twin.upper = np.where(cut, [lower, upper], [columns.lower, columns.upper])
    return twin
