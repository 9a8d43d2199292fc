"""A random point in each of many slices: by rejection while that pays, and otherwise by a walk."""

from collections.abc import Callable

import numpy as np

from ..._utils.inputs import Array
from .._constraints.nonlinear import SINGLE_CALL, NonlinearTest
from .batch import Elimination, SliceBatch, UnitSpace
from .stages import mix, shortfalls, usual_sizes
from .walks import LAST_RESORT, Influence, Walks

# Rejection ends once a round of so many proposals has less than this share accepted, since a walk
# then costs less; or after so many proposals for each slice.
_TRIAL, _LEAST_ACCEPTANCE, _MOST_PROPOSALS = 4096, 1 / 128, 2048
# A log-scaled column is seldom a pivot, since rejection has to pay for a pivot's density.
_LOG_ODDS = 1e-6
_ROUND, _MOST_ROUNDS = 4, 40  # The sweeps between two looks at the chains, and the most looks.
_LINEAR_ROUNDS = 3  # So many rounds lie between the first looks at chains that call no function.
# Fewer chains show neither a shape nor whether they have mixed.
_LEAST_CHAINS, _COSTLY_CHAINS = 512, 128
_SPREADING_ROUNDS = 10  # So many rounds take a chain from a linear wall to a start for a search.
_PROGRESS = 0.8  # A search ends when a round leaves more than this share of its violation.
_IDLE_ROUNDS = 5  # The search for levels ends when no chain has reached them for so long.
_PROGRAMME = 100  # What a slice's linear programme costs, in steps of a chain.

# It takes `m x d` points, their patterns and whether their slices are thin. It returns the points
# as the user will see them, and whether those meet all but the nonlinear constraints.
Finish = Callable[[Array, Array, Array], tuple[Array, Array]]


class SliceSearch:
    """Its methods return `m x d` points, with a row of NaN where they have found none.

    Given `most_work`, the search is a rough one, and seeks the nonlinear constraints no further
    once it has spent that. Its chains keep to their own starts, and their mixing is not tested.

    Attributes:
        work: The steps and proposals so far, with more for those that call a costly constraint.
        has_mixed: False once some walk has ended with its chains still near their earlier points.
    """

    def __init__(
        self,
        space: UnitSpace,
        coupled: Array,
        nonlinear: NonlinearTest,
        finish: Finish,
        rng: np.random.Generator,
        most_work: float = np.inf,
    ) -> None:
        self.space, self.coupled, self.nonlinear = space, coupled, nonlinear
        self.finish, self.rng, self.work = finish, rng, 0
        self.influence, self._most_work = Influence(space), most_work
        self._is_rough, self.has_mixed = most_work < np.inf, True
        self._scales: Array | None = None

    def draw(self, present: Array) -> tuple[Array, Array]:
        """Return a point for each pattern, and which slices are proved to be empty."""
        slices = SliceBatch.of(self.space, present, self.coupled)
        X, u = self._by_rejection(slices)
        thin, empty = np.zeros((2, len(present)), dtype=bool)
        if (unknown := np.isnan(u[:, 0])).any() and len(self.space.matrix):
            u[unknown], thin[unknown], empty[unknown], _ = slices.take(unknown).enter()
            self.work += _PROGRAMME * unknown.sum()
            walked = unknown & ~empty
            u[walked] = self._enter_levels(slices.take(walked), u[walked])
        waiting = np.isnan(X[:, 0]) & ~empty & ~np.isnan(u[:, 0])
        if waiting.any():
            u[waiting] = self._walk(slices.take(waiting), u[waiting])
            waiting &= ~np.isnan(u[:, 0])
        X[waiting] = self._tested(slices.take(waiting), u[waiting], thin[waiting])
        return X, empty

    def move_on(self, X: Array, present: Array) -> Array:
        """Return other points in the slices of these feasible ones."""
        slices = SliceBatch.of(self.space, present, self.coupled)
        u = self._walk(slices, slices.coordinates(X))
        moved = self._tested(slices, np.nan_to_num(u), np.zeros(len(X), dtype=bool))
        return np.where(np.isnan(moved), X, moved)

    def _by_rejection(self, slices: SliceBatch) -> tuple[Array, Array]:
        """Return exact draws, and coordinates that meet the linear constraints; NaN for neither.

        The equalities' pivots follow from the other columns, and are accepted by their density.
        """
        space, basis, count = self.space, self._best_basis(slices), len(slices.present)
        X, found = np.full(slices.present.shape, np.nan), np.full(slices.columns.shape, np.nan)
        waiting, copies = np.arange(count), 1
        proposals = 0
        while len(waiting) and proposals < _MOST_PROPOSALS:
            rows = waiting.repeat(copies)
            columns, own = slices.columns[rows], basis.take(rows)
            uniform = self.rng.random(columns.shape)
            u = space.draw(columns, np.zeros_like(uniform), np.ones_like(uniform), uniform)
            own.solve(u)
            pivots = np.arange(len(rows)), own.pivots
            u[pivots], densities = space.weigh(columns[pivots], u[pivots])
            good = ((u >= 0) & (u <= 1)).all(1)
            good &= densities.sum(0) > -self.rng.exponential(size=len(rows))
            self.work += len(rows)

            kept, u = rows[good], u[good]
            points, good = self._finished(slices.take(kept), u, np.zeros(len(kept), dtype=bool))
            found[kept[good]] = u[good]
            good[good] = self._holds(points[good])
            X[kept[good]] = points[good]
            if len(rows) >= _TRIAL / 2 and good.sum() < _LEAST_ACCEPTANCE * len(rows):
                break
            waiting, proposals = np.setdiff1d(waiting, kept[good]), proposals + copies
            copies = max(min(2 * copies, _TRIAL // max(len(waiting), 1)), 1)
        return X, found

    def _best_basis(self, slices: SliceBatch) -> Elimination:
        space = self.space
        odds = np.where(space.discrete, LAST_RESORT, np.where(space.log, _LOG_ODDS, 1.0))
        return slices.basis(slices.equalities(), odds[slices.columns])

    def _enter_levels(self, slices: SliceBatch, u: Array) -> Array:
        """Walk away from the walls and onto the levels. Return NaN for a chain that finds none."""
        walks, idle = Walks(slices, u, self.rng), 0
        for index in range(_MOST_ROUNDS):
            seeking = ~walks.on_levels
            # The search for the functions' region needs starts that are spread out.
            spreading = bool(self.nonlinear) and index < _SPREADING_ROUNDS
            if index >= _SPREADING_ROUNDS and idle >= _IDLE_ROUNDS:
                break
            walks.advance(np.flatnonzero(seeking | spreading), _ROUND)
            idle = 0 if walks.on_levels[seeking].any() else idle + 1
        self.work += walks.steps
        return np.where(walks.on_levels[:, None], walks.u, np.nan)

    def _walk(self, slices: SliceBatch, u: Array) -> Array:
        """Walk into the nonlinear constraints, and on. Return NaN for a chain that stalls."""
        least = _COSTLY_CHAINS if self.nonlinear.is_costly else _LEAST_CHAINS
        count, before = len(u), self.work
        copies = np.resize(np.arange(count), count if self._is_rough else max(count, least))
        violation = self._violation if self.nonlinear else None
        walks = Walks(slices.take(copies), u[copies], self.rng, violation, self.influence)
        seeking = walks.violations > 0
        for _ in range(_MOST_ROUNDS):
            old = walks.violations.copy()
            walks.advance(np.flatnonzero(seeking), _ROUND)
            # Without this, a slice would count as empty merely for being hard to search.
            if not self._is_rough and (stalled := walks.violations > _PROGRESS * old).any():
                walks.borrow(np.flatnonzero(stalled))
            seeking = (walks.violations > 0) & (walks.violations < _PROGRESS * old)
            if not seeking.any() or self.work >= self._most_work:
                break
        # Only the search counts as work, and only for the points that were asked for.
        work = before + (self.work - before + walks.steps) * count // len(copies)
        self._mix(walks, np.flatnonzero(walks.violations == 0))
        self.work = work
        return np.where(walks.violations[:, None] == 0, walks.u, np.nan)[:count]

    def _mix(self, walks: Walks, chains: Array) -> None:
        """Run feasible chains until they forget their past."""
        if self._is_rough or not len(chains):
            walks.advance(chains, _ROUND)
            return

        def look(rounds: int) -> Array:
            for _ in range(rounds):
                walks.advance(chains, _ROUND)
                for _ in range(_ROUND if self.nonlinear else 0):
                    walks.leap(chains)
            hindered[:] = walks.hindered[chains]
            return walks.position()[chains]

        rounds, hindered = 1 if self.nonlinear else _LINEAR_ROUNDS, walks.hindered[chains]
        self.has_mixed &= mix(look, rounds, hindered, self.nonlinear.is_costly)

    def _violation(self, slices: SliceBatch, u: Array) -> Array:
        """Return the length of the functions' shortfalls, each in units of its usual size."""
        self._count_calls(len(u))
        values = self.nonlinear.values(self.space.columns.snap(slices.points(u)))
        if self._scales is None:
            self._scales = usual_sizes(values)
        return np.hypot.reduce(shortfalls(values, self._scales), axis=0)

    def _tested(self, slices: SliceBatch, u: Array, thin: Array) -> Array:
        self._best_basis(slices).solve(u)  # This takes out the rounding of the steps.
        X, good = self._finished(slices, u, thin)
        good[good] = self._holds(X[good])
        return np.where(good[:, None], X, np.nan)

    def _finished(self, slices: SliceBatch, u: Array, thin: Array) -> tuple[Array, Array]:
        return self.finish(slices.points(u), slices.present, thin)

    def _holds(self, X: Array) -> Array:
        self._count_calls(len(X))
        return self.nonlinear.holds(X)

    def _count_calls(self, points: int) -> None:
        self.work += points * len(self.nonlinear) * (SINGLE_CALL if self.nonlinear.is_costly else 1)
