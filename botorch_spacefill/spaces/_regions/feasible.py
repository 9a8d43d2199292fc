"""The points that meet a space's constraints: testing them, listing them and sampling them."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import count

import numpy as np
from botorch.exceptions.errors import InfeasibilityError
from scipy.spatial.distance import cdist

from ..._utils.inputs import Array
from ..._utils.random import sobol, substream
from .._columns import Columns, positions
from .._constraints.linear import LinearConstraints, empty_region
from .._constraints.nonlinear import SINGLE_CALL, NonlinearTest, UserTensors
from .._constraints.polytope import Polytope, most_listed
from .._sampling.batch import UnitSpace
from .._sampling.chains import Chains
from .._sampling.search import SliceSearch
from .._sampling.stages import unsampleable, warn_of_memory

_TRIAL = 4096  # Points in the first batch of rejection sampling.
_LEAST_ACCEPTANCE = 1 / 64  # Below this, chains are quicker than rejection.
# A frugal sample, which saves calls of a constraint, has a smaller batch and gives up sooner.
_FRUGAL_TRIAL, _FRUGAL_ACCEPTANCE = 512, 1 / 32
# So many independent searches judge the frugal chains, and take their place if they lie so many
# times as far from the chains as the chains do from them.
_SCOUTS, _MISSED = 48, 1.25
_SEARCHES, _SEARCH_CALLS = 288, 400  # The searches in a batch, and the calls that each may make.
_BARREN = 4  # After more batches in a row without a point, rounding is taken to ruin them all.


class ConstrainedSet(ABC):
    """The points of some columns that meet their constraints.

    Attributes:
        coupled: Which columns vary and are in a linear or nonlinear constraint.
    """

    def __init__(
        self,
        columns: Columns,
        linear: LinearConstraints,
        nonlinear: NonlinearTest,
        user: UserTensors,
    ) -> None:
        self.columns, self.linear, self.nonlinear, self.user = columns, linear, nonlinear, user
        self.coupled = columns.varying & (linear.matrix.any(0) | nonlinear.columns)

    @property
    @abstractmethod
    def freedom(self) -> int:
        """The number of continuous columns that the equalities leave free."""

    @abstractmethod
    def meets_linear(self, X: Array, strict: bool = True, given: float = 0.0) -> Array:
        """Test points against all but the nonlinear constraints."""

    @abstractmethod
    def enumerate(self, limit: int) -> tuple[Array, Array] | None:
        """Return every point and its probability, if there are at most `limit`."""

    @abstractmethod
    def sample(self, n: int, seed: int, frugal: bool = False) -> Array:
        """Return n points; see `Chains` for `frugal`."""

    def satisfied(self, X: Array, strict: bool = True, given: float = 0.0) -> Array:
        """Test points against the constraints; see `SpaceView.contains`."""
        satisfied = self.meets_linear(X, strict, given)
        satisfied[satisfied] = self.nonlinear.holds(X[satisfied])
        return satisfied

    def has_point(self) -> bool:
        """Whether a search finds one. It may fail by chance, so a fixed seed decides for good."""
        try:
            self.sample(1, substream(0, 0), self.nonlinear.is_costly)
        except InfeasibilityError:
            return False
        return True


class FeasibleSet(ConstrainedSet):
    """A set without optional columns. The constraints have narrowed its columns already.

    With `reuse_chains`, or for frugal samples, the chains seek the region only once, from a fixed
    seed. Each sample then moves a copy of them on with its own seed.

    Attributes:
        polytope: The linear constraints on the coupled columns; None if nothing constrains them.
    """

    def __init__(
        self,
        columns: Columns,
        linear: LinearConstraints,
        nonlinear: NonlinearTest,
        user: UserTensors,
        reuse_chains: bool = False,
    ) -> None:
        super().__init__(columns, linear, nonlinear, user)
        self.reuse_chains = reuse_chains
        self._first_chains: dict[bool, Chains] = {}
        self.polytope = None
        if nonlinear or len(linear.rhs):
            self.polytope = Polytope(columns, linear, self.coupled.nonzero()[0])

    @property
    def freedom(self) -> int:
        pivots = 0 if self.polytope is None else len(self.polytope.pivots)
        return int(self.columns.continuous.sum()) - pivots

    def meets_linear(self, X: Array, strict: bool = True, given: float = 0.0) -> Array:
        linear = self.linear
        tolerance = linear.tolerance(X, self.columns, max(given, self.user.cast_error))
        if self.polytope is not None:
            tolerance += self.polytope.inherited
            tolerance[:, self.polytope.strict & strict] = 0.0
        return (X @ linear.matrix.T - linear.rhs >= -tolerance).all(1)

    @cached_property
    def listing(self) -> tuple[Array, Array] | None:
        """Every feasible setting of the coupled columns and its probability, if they are few."""
        if self.polytope is None or (z := self.polytope.enumerate()) is None:
            return None
        X = self.polytope.points(z)
        X = X[self.satisfied(self.user.round(X))]
        if not len(X):
            raise empty_region("no combination of the levels meets the constraints")
        weights = np.ones(len(X))
        for column in self.polytope.kept:
            weights *= self.columns.weights[column][self.columns.nearest(column, X[:, column])]
        return X, weights / weights.sum()

    def enumerate(self, limit: int) -> tuple[Array, Array] | None:
        columns = self.columns
        if self.freedom or (self.polytope is not None and self.listing is None):
            return None
        X, weights = self.listing or (columns.lower[None], np.ones(1))
        free = positions(columns.varying & ~self.coupled)
        size = len(X) * math.prod(len(columns.levels[column]) for column in free)
        if size > min(limit, most_listed(columns.dim)):
            return None
        for column in free:
            levels = columns.levels[column]
            X = X.repeat(len(levels), 0)
            X[:, column] = np.tile(levels, len(weights))
            weights = np.outer(weights, columns.weights[column]).ravel()
        return self.user.round(X), weights

    def sample(self, n: int, seed: int, frugal: bool = False) -> Array:
        u = sobol(n, self.columns.dim, seed).numpy()
        X = self.columns.quantile(u)
        if self.listing is not None:
            listed, weights = self.listing
            chosen = np.searchsorted(weights.cumsum()[:-1], u[:, self.coupled.argmax()])
            X[:, self.coupled] = listed[chosen][:, self.coupled]
        elif self.polytope is not None:
            filled, barren, batches = 0, 0, self._batches(self.polytope, seed, frugal)
            while filled < n:
                batch = next(batches)[: n - filled]
                X[filled : filled + len(batch)] = batch
                filled, barren = filled + len(batch), 0 if len(batch) else barren + 1
                if barren > _BARREN:
                    raise unsampleable(
                        f"the constraints once points are rounded to {self.user.dtype}"
                    )
        return self.user.round(X)

    @cached_property
    def is_exact(self) -> bool:
        """Whether a list or rejection serves, so that a sample needs no chains."""
        if self.polytope is None or self.listing is not None:
            return True
        return next(self._by_rejection(self.polytope, substream(0, 0), False), None) is not None

    def _by_rejection(self, polytope: Polytope, seed: int, frugal: bool) -> Iterator[Array]:
        """Yield feasible points without end, or none at all if rejection does not pay."""
        least = _FRUGAL_ACCEPTANCE if frugal else _LEAST_ACCEPTANCE
        # A log-scaled pivot has a density of its own, which rejection would not see.
        trials = () if self.columns.log[polytope.pivots].any() else self._trials(seed, frugal)
        for batch, X in enumerate(trials):
            z = polytope.coordinates(X)
            inside = polytope.contains(z)
            accepted = self._complete(polytope, z[:, inside], X[inside])
            if batch == 0 and len(accepted) < least * len(X):
                break
            yield accepted

    def _batches(self, polytope: Polytope, seed: int, frugal: bool) -> Iterator[Array]:
        """Yield feasible points: by rejection if that pays, and from chains otherwise."""
        yield from self._by_rejection(polytope, seed, frugal)
        rng = np.random.default_rng(seed)
        while frugal and self._chains_clump:
            yield self._search(_SEARCHES, rng)[0]
        if frugal or self.reuse_chains:
            chains = self._first(frugal).branch(rng)
        else:
            chains = self._start_chains(seed, frugal)
        if not chains.has_mixed:
            warn_of_memory()
        for batch in count(1):
            z = chains.next_points()
            points = self._complete(polytope, z, self._propose(z.shape[1], seed, batch))
            if polytope.freedom and 0 < len(np.unique(points, axis=0)) < len(points) / 8:
                raise unsampleable("the constraints, beyond a few isolated ones")
            yield points

    def _first(self, frugal: bool) -> Chains:
        if frugal not in self._first_chains:
            self._first_chains[frugal] = self._start_chains(substream(0, 0), frugal)
        return self._first_chains[frugal]

    @cached_property
    def _chains_clump(self) -> bool:
        """Whether the frugal chains miss parts of the region that independent searches reach.

        In a thin, curved region they hardly move, and stay by the few that first found it.
        """
        chains = self._first(True)
        found, idle = self._search(_SCOUTS, np.random.default_rng(0))
        if len(found) < _SCOUTS / 2:
            return False
        own = chains.polytope.points(chains.z[:, : len(found)])
        encoder = self.columns.encoder()
        gaps = cdist(*(encoder.encode(X)[:, ~idle[encoder.sources]] for X in (found, own)))
        return bool(gaps.min(1).mean() > _MISSED * gaps.min(0).mean())

    def _search(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return up to n points, and the columns that the functions seem to ignore.

        Each point is found from a start of its own, so they are spread out but not quite uniform.
        """

        def finish(X: Array, *_: Array) -> tuple[Array, Array]:
            X = self.user.round(self.columns.snap(X))
            return X, self.meets_linear(X)

        space = UnitSpace(self.columns, self.linear, self.user.cast_error)
        budget = n * _SEARCH_CALLS * SINGLE_CALL
        search = SliceSearch(space, self.coupled, self.nonlinear, finish, rng, budget)
        X, _ = search.draw(np.ones((n, self.columns.dim), dtype=bool))
        return X[~np.isnan(X[:, 0])], search.influence.idle

    def _propose(self, size: int, seed: int, batch: int) -> Array:
        stream = substream(seed, batch) if batch else seed
        return self.columns.quantile(sobol(size, self.columns.dim, stream).numpy())

    def _trials(self, seed: int, frugal: bool) -> Iterator[Array]:
        """Yield points to accept or reject."""
        for batch in count():
            X = self._propose(_TRIAL << min(batch, 2), seed, batch)
            yield from np.split(X, len(X) // _FRUGAL_TRIAL if frugal else 1)

    def _complete(self, polytope: Polytope, z: Array, X: Array) -> Array:
        """Return the feasible points with coordinates z, and their other columns from X."""
        X = self.user.round(np.where(self.coupled, polytope.points(z), X))
        return X[self.satisfied(X)]

    def _start_chains(self, seed: int, frugal: bool) -> Chains:
        assert self.polytope is not None
        size = Chains.population(self.polytope, self.nonlinear, frugal)
        start = self.polytope.coordinates(self._propose(size, seed, 0))
        return Chains(self.polytope, start, self.nonlinear, np.random.default_rng(seed), frugal)


def narrowed(
    columns: Columns, linear: LinearConstraints, nonlinear: NonlinearTest, user: UserTensors
) -> FeasibleSet:
    """Return the feasible set, after narrowing `columns` in place by a copy of the constraints."""
    linear = copy.copy(linear)
    linear.narrow(columns)
    return FeasibleSet(columns, linear, nonlinear, user)
