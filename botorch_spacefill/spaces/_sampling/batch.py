"""Thousands of slices at once: their coordinates, their equalities, and a point in each."""

from typing import NamedTuple

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from scipy import sparse

from ..._utils.inputs import Array
from .._columns import Columns, positions
from .._constraints.linear import LinearConstraints

CLEARANCE = 1e-5  # This margin, in unit coordinates, is far above the linear programme's tolerance.
_SOLVED = 1e-9  # A smaller violation is none.
# One linear programme takes so many slices, since its time grows faster than its size.
_SLICES_AT_ONCE = 128
_CANCELLED = 1e-10  # A difference that keeps less of its terms is zero.
# The log density of a value between two levels. It is finite, so that a chain may start there, and
# so low that no chain goes back.
OFF_LEVEL = -1e3
_LEAST_SLACK = 1e-9  # A value this near to a level is on it, even if every number is exact.
_EVEN = 1e-13  # Levels that are this near to an even grid differ from it only by rounding.
_PLAIN = 1e18  # With this offset, the density 1 / (u + offset) is flat to rounding.


class UnitSpace:
    """Each present column is ``x = lower + width * u``, with u in [0, 1].

    Each pattern has other columns, so the methods take arrays of column numbers beside their values
    of u. The number d stands for a blank column, which pads the patterns that have fewer.

    A continuous column has the density ``1 / (u + offset)``, up to a constant. The levels of all
    columns stand in one sorted table of complex numbers, ``column + i u``, for one search to serve.

    Attributes:
        matrix: The rows of the constraints, of length one: ``matrix @ u >= limits(pattern)``.
        equalities, inequalities: The numbers of the rows. An equality is listed with one sign.
        rounding: How far rounding alone can put a point outside each row.
    """

    def __init__(self, columns: Columns, linear: LinearConstraints, cast_error: float) -> None:
        self.columns, self.linear, self.blank = columns, linear, columns.dim
        self.lower = np.append(columns.lower, 0.0)
        self.widths = np.append(columns.upper - columns.lower, 0.0)
        self.discrete = np.append(columns.discrete, False)
        self.continuous = np.append(columns.continuous, False)
        self.log = np.append(columns.log, False) & self.continuous
        self.offsets = np.divide(
            self.lower, self.widths, out=np.full(columns.dim + 1, _PLAIN), where=self.log
        )

        matrix = np.pad(linear.matrix, ((0, 0), (0, 1))) * self.widths
        self.norms = np.where(matrix.any(1), np.linalg.norm(matrix, axis=1), 1.0)
        self.matrix = matrix / self.norms[:, None]
        self.equalities = np.flatnonzero(linear.equal)[::2]
        self.inequalities = np.flatnonzero(~linear.equal)
        extremes = abs(columns.box()).max(0, keepdims=True)
        self.rounding = linear.tolerance(extremes, columns, cast_error)[0] / self.norms
        self._tabulate_levels()

    def _tabulate_levels(self) -> None:
        columns, self._slack = self.columns, np.zeros(self.blank + 1)
        self.gaps = np.zeros(self.blank + 1)  # The widest between two neighbouring levels.
        self._is_even = np.zeros(self.blank + 1, dtype=bool)
        keys, weights = [np.empty(0, complex)], [np.empty(0)]
        for column in positions(columns.discrete):
            steps = (columns.levels[column] - self.lower[column]) / self.widths[column]
            keys.append(column + 1j * steps)
            weights.append(columns.weights[column] / columns.weights[column].max())
            (rows,) = self.matrix[:, column].nonzero()
            error = (self.rounding[rows] / abs(self.matrix[rows, column])).max(initial=_LEAST_SLACK)
            self._slack[column] = min(error, np.diff(steps).min() / 4)
            self.gaps[column] = np.diff(steps).max()
            self._is_even[column] = abs(steps - np.linspace(0, 1, len(steps))).max() < _EVEN
        self._keys, self._weights = np.concatenate(keys), np.concatenate(weights)
        self._starts = np.searchsorted(self._keys.real, np.arange(self.blank + 1))
        self._cumulative = np.append(0.0, self._weights.cumsum())

    def limits(self, present: Array) -> Array:
        """Return the `m x rows` right-hand sides, for `m x d` patterns."""
        linear = self.linear
        return (linear.rhs - (present * self.columns.lower) @ linear.matrix.T) / self.norms

    def draw(self, column: Array, low: Array, high: Array, uniform: Array) -> Array:
        """Draw from each column's own distribution within [low, high]; NaN if no level is there."""
        scale = low + self.offsets[column]
        u = low + scale * np.expm1(uniform * np.log1p((high - low) / scale))
        if (listed := self.discrete[column]).any():
            first, stop = self._levels_within(column[listed], low[listed], high[listed])
            start, end = self._cumulative[first], self._cumulative[stop]
            place = np.searchsorted(self._cumulative, start + uniform[listed] * (end - start)) - 1
            level = self._keys.imag[place.clip(first, stop - 1)]
            u[listed] = np.where(stop > first, level, np.nan)
        return u

    def weigh(self, column: Array, u: Array) -> tuple[Array, Array]:
        """Return u with any roundings of levels put back, and its log density, at most zero."""
        u, density = u.copy(), -np.log1p(u.clip(0) / self.offsets[column])
        if (listed := self.discrete[column]).any():
            first, stop = self._levels_within(column[listed], u[listed], u[listed])
            on_level = stop > first
            u[listed] = np.where(on_level, self._keys.imag[stop - 1], u[listed])
            density[listed] = np.where(on_level, np.log(self._weights[stop - 1]), OFF_LEVEL)
        return u, density

    def _levels_within(self, column: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the range of places in the table."""
        slack = self._slack[column]
        return self._place(column, low - slack), self._place(column, high + slack)

    def _place(self, column: Array, u: Array) -> Array:
        """Return the place of the first level above u. Only uneven levels need a search."""
        start, stop = self._starts[column], self._starts[column + 1]
        below = np.ceil(u * (stop - start - 1)).clip(0, stop - start)
        places, uneven = start + below.astype(int), ~self._is_even[column]
        places[uneven] = np.searchsorted(self._keys, column[uneven] + 1j * u[uneven])
        return places


class Elimination(NamedTuple):
    """h rows of each slice, solved for one of its columns each: ``tableau @ u = rhs``.

    A row has 1 at its own pivot and 0 at the others. A row that follows from the earlier ones is
    all zero, and its pivot is the last place, which is always blank.
    """

    pivots: Array  # h x m places
    tableau: Array  # h x m x k
    rhs: Array  # h x m
    inverse: Array  # h x m x h: how the pivots move if one of the given rows gains 1.

    def take(self, slices: Array) -> "Elimination":
        return Elimination(*(part[:, slices] for part in self))

    def solve(self, u: Array) -> None:
        """Set the pivots of `m x k` coordinates so that the rows hold."""
        u[np.arange(len(u)), self.pivots] += self.rhs - np.einsum("hmk,mk->hm", self.tableau, u)


class Entry(NamedTuple):
    """What a linear programme says of each slice, with levels relaxed to intervals."""

    u: Array  # `m x k` coordinates of a point in it.
    thin: Array  # Whether it has no interior within its equalities.
    empty: Array
    multipliers: Array  # `m x rows`. If it is empty, that sum of the constraints cannot hold.


class SliceBatch(NamedTuple):
    """m slices, each with k places for its own columns that move."""

    space: UnitSpace
    present: Array  # m x d
    columns: Array  # m x k
    limits: Array  # m x rows

    @classmethod
    def of(cls, space: UnitSpace, present: Array, coupled: Array) -> "SliceBatch":
        moving = np.pad(present & coupled & (space.widths[:-1] > 0), ((0, 0), (0, 1)))
        order = (~moving).argsort(1, kind="stable")[:, : moving.sum(1).max(initial=0) + 1]
        columns = np.where(np.take_along_axis(moving, order, 1), order, space.blank)
        return cls(space, present, columns, space.limits(present))

    def take(self, slices: Array) -> "SliceBatch":
        return SliceBatch(self.space, *(part[slices] for part in self[1:]))

    def points(self, u: Array) -> Array:
        """Return `m x d` raw points. The columns that do not move are at their lower bounds."""
        space = self.space
        X = np.tile(space.lower, (len(u), 1))
        X[np.arange(len(u))[:, None], self.columns] += space.widths[self.columns] * u
        return np.where(self.present, X[:, :-1], 0.0)

    def coordinates(self, X: Array) -> Array:
        offsets = np.pad(X, ((0, 0), (0, 1))) - self.space.lower
        widths = self.space.widths[self.columns]
        return np.take_along_axis(offsets, self.columns, 1) / np.where(widths > 0, widths, 1.0)

    def scatter(self, u: Array, rest: float = 0.0) -> Array:
        """Return `m x (d + 1)` coordinates in the space's own order, with `rest` for all others."""
        whole = np.full((len(u), self.space.blank + 1), rest)
        np.put_along_axis(whole, self.columns, u, 1)
        return whole

    def slack(self, u: Array, rows: Array) -> Array:
        """Return the `rows x m` amounts by which these constraints hold."""
        return self.space.matrix[rows] @ self.scatter(u).T - self.limits.T[rows]

    def equalities(self) -> Array:
        """Return the `h x m x k` coefficients of the equalities."""
        return self.space.matrix[self.space.equalities][:, self.columns]

    def basis(self, rows: Array, odds: Array) -> Elimination:
        """Eliminate in `h x m x k` rows, by Gauss and Jordan. Pivots have most size times odds.

        The equalities come first. The `rhs` is meaningful only if there is no other row.
        """
        (h, m, k), slices = rows.shape, np.arange(len(self.columns))
        table = np.concatenate([rows, np.repeat(np.eye(h)[:, None], m, 1)], 2)
        pivots = np.empty((h, m), dtype=int)
        cancelled = max(_CANCELLED, 8 * self.space.linear.coefficient_error)
        for index, row in enumerate(table):
            pivot = (abs(row[:, :k]) * odds).argmax(1)
            lead = row[slices, pivot]
            pivots[index] = np.where(lead != 0, pivot, k - 1)
            row /= np.where(lead != 0, lead, np.inf)[:, None]
            for other in {*range(h)} - {index}:
                terms = table[other, slices, pivot, None] * row
                difference = table[other] - terms
                table[other] = np.where(abs(difference) > cancelled * abs(terms), difference, 0.0)
        tableau, inverse = np.split(table, [k], 2)
        limits = self.limits[:, self.space.equalities]
        rhs = np.einsum("hme,me->hm", inverse[..., : limits.shape[1]], limits)
        return Elimination(pivots, tableau, rhs, inverse)

    def enter(self) -> Entry:
        """Find a point a margin away from the walls; where there is none, any point."""
        _, first, twins = np.unique(self.present, axis=0, return_index=True, return_inverse=True)
        distinct, rounding = self.take(first), self.space.rounding.sum()
        u, violations, multipliers = distinct._least_violation(CLEARANCE)
        thin = violations > _SOLVED
        # The margins alone can cause a violation of this much.
        reach = 2 * CLEARANCE * len(self.space.matrix) * (1 + self.columns.shape[1] ** 0.5)
        if (unsure := thin & (violations <= reach + rounding)).any():
            again = distinct.take(unsure)._least_violation(0.0)
            u[unsure], violations[unsure], multipliers[unsure] = again
        parts = u, thin, violations > _SOLVED + rounding, multipliers
        return Entry(*(part[twins.ravel()] for part in parts))

    def _least_violation(self, margin: float) -> tuple[Array, Array, Array]:
        """Minimise the sum of s >= 0 in each slice, subject to ``matrix @ u + s >= limits``."""
        count = len(self.columns)
        if count > _SLICES_AT_ONCE:
            blocks = np.array_split(np.arange(count), -(-count // _SLICES_AT_ONCE))
            parts = zip(
                *(self.take(block)._least_violation(margin) for block in blocks), strict=True
            )
            u, violations, multipliers = map(np.concatenate, parts)
            return u, violations, multipliers
        space, (m, k), rows = self.space, self.columns.shape, self.limits.shape[1]
        entries = space.matrix[:, self.columns].transpose(1, 0, 2)  # m x rows x k
        continuous = space.continuous[self.columns]
        has_room = ((entries != 0) & continuous[:, None]).any(2) & ~space.linear.equal
        blocks = sparse.bsr_array((entries, np.arange(m), np.arange(m + 1))).tocsr()
        blocks.eliminate_zeros()
        least = np.append(margin * continuous, np.zeros(m * rows))
        result = scipy.optimize.linprog(
            np.repeat([0.0, 1.0], [m * k, m * rows]),
            -sparse.hstack([blocks, sparse.identity(m * rows)]),
            -(self.limits + margin * has_room).ravel(),
            bounds=np.c_[least, np.append(1 - margin * continuous, np.full(m * rows, np.inf))],
        )
        if not result.success:  # Nothing is known. Whatever starts from here will fail its test.
            return np.zeros((m, k)), np.zeros(m), np.zeros((m, rows))
        u, violations = result.x[: m * k].reshape(m, k), result.x[m * k :].reshape(m, rows).sum(1)
        return u.clip(0, 1), violations, abs(result.ineqlin.marginals).reshape(m, rows)
