"""A space's columns and linear constraints in unit coordinates, for many patterns at once."""

import numpy as np

from ..._utils.inputs import Array
from .._columns import Columns, positions
from .._linear import LinearConstraints

# The log density of a value between two levels. It is finite, so that a chain may start there, and
# so low that no chain goes back.
OFF_LEVEL = -1e3
_LEAST_SLACK = 1e-9  # A value this near to a level is on it, even if every number is exact.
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
        keys, weights = [np.empty(0, complex)], [np.empty(0)]
        for column in positions(columns.discrete):
            steps = (columns.levels[column] - self.lower[column]) / self.widths[column]
            keys.append(column + 1j * steps)
            weights.append(columns.weights[column] / columns.weights[column].max())
            (rows,) = self.matrix[:, column].nonzero()
            error = (self.rounding[rows] / abs(self.matrix[rows, column])).max(initial=_LEAST_SLACK)
            self._slack[column] = min(error, np.diff(steps).min() / 4)
            self.gaps[column] = np.diff(steps).max()
        self._keys, self._weights = np.concatenate(keys), np.concatenate(weights)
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
        first = np.searchsorted(self._keys, column + 1j * (low - slack))
        return first, np.searchsorted(self._keys, column + 1j * (high + slack), side="right")
