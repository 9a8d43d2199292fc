"""The feasible set of a space with optional columns."""

import copy
import warnings
from collections import Counter, defaultdict
from functools import cached_property

import numpy as np
from botorch.exceptions.errors import InfeasibilityError
from botorch.exceptions.warnings import SamplingWarning

from ..._utils.inputs import Array
from ..._utils.progress import progress
from ..._utils.random import draw_seed, sobol, substream
from .._chains import unsampleable
from .._columns import Columns, positions
from .._feasible import FeasibleSet, narrowed
from .._linear import LinearConstraints
from .._mixing import warn_of_memory
from .._nonlinear import NonlinearTest, UserTensors
from .._polytope import FLAT, most_listed
from .._walks.search import SliceSearch
from .._walks.unit import UnitSpace
from .patterns import Cardinality, Patterns, check_counted, interchangeable

# Up to so many patterns, and so many coupled columns in them all, each slice can afford the better
# sampler of a space of its own.
_FEW_PATTERNS, _FEW_COLUMNS = 8, 48
_MOST_KINDS = 256  # Of the slices of a space that is listed. Each takes a linear programme.
_LISTING_WORK = 4_000_000  # What its nonlinear constraints may cost; see `NonlinearTest.work`.
_FIRST_BATCH, _BATCH, _LEAST_BATCH = 256, 4096, 64  # Of patterns.
_BATCH_ENTRIES = 2**23  # Of the largest array for a batch.
# The work that a sample of one batch may spend on slices in which it finds nothing, in steps of a
# chain: a few seconds. It may spend so many times that while it has no point at all.
_MOST_WASTE, _PATIENCE = 2_000_000, 5
_PATTERN_WORK = 20  # What it costs to draw a pattern.
_MOST_FAILURES = 32  # After so many searches without a point, a slice counts as empty.
_INHERITED = 8  # A slice's pivots may add this many times the rounding of the largest values.


class Slices:
    """A union of slices, each of which is the feasible points with one pattern of present columns.

    The slices that are not empty are equally likely. A pattern is a row of d booleans, true in the
    columns that are not optional. The methods are those of `FeasibleSet`.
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
        check_counted(columns, cardinalities)
        self.coupled = columns.varying & (linear.matrix.any(0) | nonlinear.columns)
        hull = narrowed(columns.hull(), linear, nonlinear, user)  # It refuses plain contradictions.
        self.unit = UnitSpace(_within(columns, hull.columns), linear, user.cast_error)
        self.patterns = Patterns(self.unit, cardinalities)
        self._own_samplers: dict[bytes, FeasibleSet | None] = {}  # At most `_FEW_PATTERNS`.

    @property
    def freedom(self) -> int:
        """A lower bound on the dimension of a slice."""
        columns, equalities = self.columns, int(self.linear.equal.sum()) // 2
        counts = [c.least for c in self.cardinalities if columns.continuous[c.columns].all()]
        always = int((columns.continuous & ~columns.optional).sum())
        return max(max(always, *counts, 0) - equalities, 0)

    def satisfied(self, X: Array, strict: bool = True, given: float = 0.0) -> Array:
        satisfied = self._meets_linear(X, np.full(len(X), strict), given)
        satisfied[satisfied] = self.nonlinear.holds(X[satisfied])
        return satisfied

    def _meets_linear(self, X: Array, strict: Array, given: float = 0.0) -> Array:
        """Test the linear constraints and the counts. Each point is `strict` or not by itself."""
        linear, columns = self.linear, self.columns
        tolerance = linear.tolerance(X, columns, max(given, self.user.cast_error))
        moving = columns.continuous & ~(columns.optional & (X == 0))
        tolerance[strict] *= linear.equal | (moving[strict] @ abs(linear.matrix.T) == 0)
        tolerance[~strict] += _INHERITED * linear.tolerance(
            abs(columns.box()).max(0)[None], columns
        )
        met = (X @ linear.matrix.T - linear.rhs >= -tolerance).all(1)
        for members, least, most in self.cardinalities:
            counts = np.count_nonzero(X[:, members], axis=1)
            met &= (least <= counts) & (counts <= most)
        return met

    def enumerate(self, limit: int) -> tuple[Array, Array] | None:
        whole = self._whole
        return whole if whole is not None and len(whole[0]) <= limit else None

    @cached_property
    def _whole(self) -> tuple[Array, Array] | None:
        room, budget = most_listed(self.columns.dim), self.nonlinear.work + _LISTING_WORK
        if self.columns.continuous.any() or (present := self.patterns.enumerate(room)) is None:
            return None
        kinds, sources = self._kinds(present)
        if len(counts := Counter(map(bytes, kinds))) > _MOST_KINDS:
            return None
        listings = {}
        for key, count in counts.items():
            try:
                listing = self._slice(np.frombuffer(key, bool)).enumerate(room // count)
            except InfeasibilityError:
                continue
            if listing is None or self.nonlinear.work > budget:
                return None
            listings[key], room = listing, room - count * len(listing[0])
        if not listings:
            raise self._nothing_left()
        found = [(listings.get(bytes(kind)), own) for kind, own in zip(kinds, sources, strict=True)]
        points, weights = zip(
            *((part[0][:, own], part[1]) for part, own in found if part), strict=True
        )
        return np.concatenate(points), np.concatenate(weights) / len(weights)

    def _kinds(self, present: Array) -> tuple[Array, Array]:
        """Return each pattern's kind, and which of the kind's columns each of its own is.

        Patterns that differ only by interchangeable columns are of one kind: one slice serves all.
        """
        sources = np.tile(np.arange(self.columns.dim), (len(present), 1))
        groups = interchangeable(self.columns, self.linear, self.cardinalities)
        for group in () if self.nonlinear else groups:
            ranks = (~present[:, group]).argsort(1, kind="stable").argsort(1)
            sources[:, group] = np.array(group)[ranks]
        kinds = np.empty_like(present)
        np.put_along_axis(kinds, sources, present, 1)
        return kinds, sources

    def _slice(self, present: Array) -> FeasibleSet:
        return narrowed(self.columns.only(present), self.linear, self.nonlinear, self.user)

    def sample(self, n: int, seed: int, frugal: bool = False) -> Array:
        """Draw patterns and a point in each, and drop those in whose slices none is found."""
        rng = np.random.default_rng(seed)
        search = SliceSearch(self.unit, self.coupled, self.nonlinear, self._finish, rng)
        findings, X = _Findings(search), np.empty((0, self.columns.dim))
        tried, waste, budget = 0, 0.0, _MOST_WASTE * max(n / _BATCH, 1)
        with progress(None, "Sampling the slices", n) as bar:
            while len(X) < n and waste < budget * (1 if len(X) else _PATIENCE):
                present = self.patterns.sample(self._batch_size(n, len(X), tried), rng)
                before, points = search.work, self._points(present, findings, frugal)
                failed = np.isnan(points[:, 0])
                waste += failed.mean() * (search.work - before) + failed.sum() * _PATTERN_WORK
                X, tried = np.concatenate([X, points[~failed]])[:n], tried + len(present)
                bar.update(len(X) - bar.n)
        X = X if len(X) == n else self._stretch(X, n, tried, search)
        if not search.has_mixed:
            warn_of_memory()
        if (free := self.columns.varying & ~self.coupled).any():
            uniform = sobol(n, self.columns.dim, draw_seed(rng)).numpy()
            values = self.user.round(self.columns.quantile(uniform))
            X = np.where(free & self._pattern_of(X), values, X)
        return X

    def _batch_size(self, n: int, found: int, tried: int) -> int:
        """Return how many patterns should give the missing points, at the rate so far."""
        wanted = (n - found) * (tried + 1) // (found + 1)
        if tried > found:  # A few too many cost less than another batch.
            wanted += wanted // 8 + _LEAST_BATCH
        # The budget is checked between batches, so those grow only as fast as they pay.
        fruitful = max(_FIRST_BATCH, 16 * found) if self.nonlinear else _BATCH
        entries = self.columns.dim * max(len(self.linear.rhs), 1)
        return min(wanted, fruitful, _BATCH, max(_BATCH_ENTRIES // entries, 1))

    def _stretch(self, X: Array, n: int, tried: int, search: SliceSearch) -> Array:
        """Make n points of the few that the budget allowed, by returning to their slices."""
        if not len(X):
            raise self._nothing_left()
        patterns = len(np.unique(self._pattern_of(X), axis=0))
        warnings.warn(
            f"The search for feasible patterns gave up after {tried:,} tries, of which {len(X):,} "
            f"had a point. This sample draws on only those {patterns:,} slices, so it varies more "
            "than its size suggests. To find more, state which columns must be present in "
            "cardinality_constraints.",
            SamplingWarning,
            stacklevel=5,
        )
        starts = np.resize(X, (n - len(X), X.shape[1]))
        blocks = np.array_split(starts, -(-len(starts) // _BATCH))
        return np.concatenate([X, *(search.move_on(b, self._pattern_of(b)) for b in blocks)])

    def _pattern_of(self, X: Array) -> Array:
        return (X != 0) | ~self.columns.optional

    def _points(self, present: Array, findings: "_Findings", frugal: bool) -> Array:
        """Return a point for each pattern, or a row of NaN where none is found."""
        X, alone = np.full(present.shape, np.nan), np.zeros(len(present), dtype=bool)
        few = min(_FEW_PATTERNS, _FEW_COLUMNS // max(self.coupled.sum(), 1))
        if self.patterns.enumerate(few) is not None:
            alone[:] = (present & self.coupled & self.columns.continuous).any(1)
        for pattern in np.unique(present[alone], axis=0):
            rows = (present == pattern).all(1)
            X[rows] = self._sample_alone(pattern, rows.sum(), findings.search.rng, frugal)
        if not alone.all():
            X[~alone] = findings.points(present[~alone])
        return X

    def _sample_alone(
        self, present: Array, n: int, rng: np.random.Generator, frugal: bool
    ) -> Array:
        X = np.full((n, len(present)), np.nan)
        try:
            if (key := bytes(present)) not in self._own_samplers:
                self._own_samplers[key] = None
                # A search may fail by chance, so one from a fixed seed decides once and for all.
                part = self._slice(present)
                part.reuse_chains = bool(
                    self.nonlinear or (part.coupled & self.columns.discrete).any()
                )
                if part.reuse_chains:
                    part.sample(1, substream(0, 0), self.nonlinear.is_costly)
                self._own_samplers[key] = part
            if (sampler := self._own_samplers[key]) is not None:
                X = rng.permutation(sampler.sample(n, draw_seed(rng), frugal))
        except InfeasibilityError:  # It is empty, or has a point or two but no room for more.
            return X
        return np.where(self._has_vanished(X, present)[:, None], np.nan, X)

    def _finish(self, X: Array, present: Array, thin: Array) -> tuple[Array, Array]:
        """Return points as the user sees them, and whether they meet all but the functions."""
        columns = self.columns
        # A free column is filled in last. Until then, any value will do that is not zero.
        far = np.where(columns.upper > -columns.lower, columns.upper, columns.lower)
        X = np.where(self.coupled, columns.snap(X), far)
        X = self.user.round(np.where(present, X, 0.0))
        return X, ~self._has_vanished(X, present) & self._meets_linear(X, ~thin)

    def _has_vanished(self, X: Array, present: Array) -> Array:
        """A column that the constraints hold at zero is absent, which is another pattern."""
        columns = self.columns
        spans_zero = columns.optional & columns.continuous & (columns.lower * columns.upper <= 0)
        return (present & spans_zero & (abs(X) <= FLAT * self.unit.widths[:-1])).any(1)

    def _nothing_left(self) -> InfeasibilityError:
        names = [*self.linear.names, *self.nonlinear.names]
        names = [*dict.fromkeys(names), *["cardinality_constraints"] * bool(self.cardinalities)]
        return unsampleable(f"{', '.join(names)} on the patterns of optional_dims")


class _Findings:
    """What one sample has learnt of each pattern, so that a slice is not judged by one search."""

    def __init__(self, search: SliceSearch) -> None:
        self.search = search
        self._found: dict[bytes, list[Array]] = defaultdict(list)
        self._failures: Counter[bytes] = Counter()

    def points(self, present: Array) -> Array:
        """Return a point for each pattern, or a row of NaN."""
        keys, X = list(map(bytes, present)), np.full(present.shape, np.nan)
        rows = [row for row, key in enumerate(keys) if self._failures[key] < _MOST_FAILURES]
        if rows:
            X[rows], empty = self.search.draw(present[rows])
            for row, is_proved in zip(rows, empty, strict=True):
                if np.isnan(X[row, 0]):
                    self._failures[keys[row]] += _MOST_FAILURES if is_proved else 1
                else:
                    self._found[keys[row]].append(X[row].copy())
        # Or else slices that are hard to search would be rarer than the others.
        if rows := [row for row in positions(np.isnan(X[:, 0])) if keys[row] in self._found]:
            known = (self._found[keys[row]] for row in rows)
            starts = np.array([each[self.search.rng.integers(len(each))] for each in known])
            X[rows] = self.search.move_on(starts, present[rows])
        return X


def _within(columns: Columns, hull: Columns) -> Columns:
    """Cut each continuous range to what the constraints leave it under any pattern."""
    lower, upper = np.maximum(columns.lower, hull.lower), np.minimum(columns.upper, hull.upper)
    cut, twin = columns.continuous & (lower < upper), copy.copy(columns)
    twin.lower, twin.upper = np.where(cut, [lower, upper], [columns.lower, columns.upper])
    return twin
