"""Move points about within a space, and bring back those that a move takes out of it."""

import numpy as np

from ..._utils.inputs import Array
from .._columns import positions, with_zero
from .._space import DesignSpace

_REPAIR_ROUNDS = 16  # Each holds at least one more bound or constraint; few moves meet so many.
_RIDGE = 1e-12  # Rows that repeat each other, as the two of an equality do, need one.
_MOST_ENTRIES = 2**22  # The arrays for one block of points have at most so many entries.
_CLEARANCE = 2  # An inequality is aimed at with so many times its rounding to spare.
_AT_BOUND = 1e-7  # An optimiser that ends this near to a bound, in unit coordinates, is on it.
_HALVINGS = 20
_FEW_LEVELS = 12  # Among more levels, a move tries those that are 1, 2, 4, ... places away.
_TRIED_PER_KEPT = 4  # Most moves in a tight space are infeasible.


class Moves:
    """Points are `n x d` arrays in raw units. Unit coordinates map each range to [0, 1].

    Attributes:
        has_levels: Whether points can differ in a level, a label or a pattern.
        has_functions: Whether there is a nonlinear constraint.
        precision: The relative rounding of a point.
    """

    def __init__(self, space: DesignSpace) -> None:
        self._columns, self._linear, self._allowed = space._columns, space._linear, space._feasible
        self._functions = self._allowed.functions
        self._ends, self._scale = (self._columns.lower, self._columns.upper), self._columns.scale()
        self.has_levels = bool((self._columns.discrete | self._columns.optional).any())
        self.has_functions = bool(self._functions)
        self.precision = max(self._linear.eps, self._allowed.user.cast_error)

    def moving(self, X: Array) -> Array:
        """Return which entries are continuous and present."""
        return self._columns.moving(X)

    def settings(self, X: Array) -> list[bytes]:
        """Return a key for each point's levels, labels and pattern."""
        return [row.tobytes() for row in np.where(self.moving(X), np.inf, X + 0.0)]

    def to_unit(self, X: Array) -> Array:
        return np.where(self.moving(X), self._scale.to_unit(X), 0.0).clip(0, 1)

    def from_unit(self, U: Array, like: Array) -> Array:
        """Return the points `like`, with their moving entries at these coordinates."""
        X = self._scale.from_unit(U.clip(0, 1)).clip(*self._ends)
        return np.where(self.moving(like), np.where(U >= 1, self._ends[1], X), like)

    def slopes(self, X: Array) -> Array:
        """Return dx / du, for the columns that are continuous."""
        return self._scale.slopes(X) * self._columns.continuous

    def snap(self, X: Array) -> Array:
        return self._allowed.user.round(self._columns.snap(X))

    def holds(self, X: Array) -> Array:
        """Test points that have been snapped. Inequalities must hold without rounding."""
        return self._allowed.satisfied(X)

    def is_tied(self, X: Array) -> bool:
        """Whether a constraint may involve an entry that moves."""
        return bool((self.moving(X) & (self._linear.matrix.any(0) | self.has_functions)).any())

    def rows(self, x: Array) -> tuple[Array, Array, Array]:
        """Return E, A and b, such that a feasible step s from x has ``E s = 0`` and ``A s >= b``.

        The rows have length one in unit coordinates, and those of E are independent.
        """
        linear, moving = self._linear, self.moving(x)
        widths = (self._ends[1] - self._ends[0])[moving]
        lengths = np.linalg.norm(linear.matrix[:, moving] * widths, axis=1)
        used = lengths > 0
        A, b = linear.matrix[used][:, moving], (linear.rhs - linear.matrix @ x)[used]
        A, b, equal = A / lengths[used, None], b / lengths[used], linear.equal[used]
        _, sizes, E = np.linalg.svd(A[equal] * widths, full_matrices=False)
        E = E[sizes > max(1e-10, 8 * linear.coefficient_error)]
        return E / widths, A[~equal], b[~equal].clip(None, 0)

    def margins(self, X: Array) -> Array:
        """Return the `n x c` values of the nonlinear constraints."""
        return self._functions.values(X).T if self._functions else np.empty((len(X), 0))

    def repair(self, X: Array, frozen: Array | bool = False) -> Array:
        """Snap points, and move their continuous entries a short way into the linear constraints.

        With A the rows that are equalities or have been broken, r what those lack, and W the slopes
        of the entries that are neither `frozen` nor stopped by a bound, each round adds::

            W (A W)' (A W W A')^-1 r

        It may fail, so test the result.
        """
        X = self.snap(X)
        free = self.moving(X) & ~np.asarray(frozen) & self._linear.matrix.any(0)
        size = max(
            _MOST_ENTRIES // max(len(self._linear.rhs), 1) // max(self._linear.matrix.shape), 1
        )
        for start in range(0, len(X) if free.any() else 0, size):
            self._repair(X[start : start + size], free[start : start + size])
        return X

    def _repair(self, X: Array, free: Array) -> None:
        linear, waiting = self._linear, np.arange(len(X))
        active = np.tile(linear.equal, (len(X), 1))
        for _ in range(_REPAIR_ROUNDS):
            lack = linear.rhs - X[waiting] @ linear.matrix.T
            rounding = linear.tolerance(X[waiting], self._columns, self._allowed.user.cast_error)
            broken = lack > rounding / 2 * linear.equal
            active[waiting] |= broken
            lack += _CLEARANCE * rounding * ~linear.equal
            mendable = (broken & (free[waiting] @ abs(linear.matrix.T) > 0)).any(1)
            if not len(waiting := waiting[mendable]):
                return
            used, W = active[waiting].any(0), self.slopes(X[waiting]) * free[waiting]
            AW = linear.matrix[used] * W[:, None] * active[waiting][:, used, None]
            lengths = np.linalg.norm(AW, axis=2, keepdims=True)
            lengths[lengths == 0] = np.inf
            AW, r = AW / lengths, lack[mendable][:, used, None] / lengths
            gram = AW @ AW.swapaxes(1, 2) + _RIDGE * np.eye(used.sum())
            moved = X[waiting] + W * (AW * np.linalg.solve(gram, r)).sum(1)
            inside = np.where(free[waiting], moved.clip(*self._ends), X[waiting])
            free[waiting] &= inside == moved
            X[waiting] = self._allowed.user.round(inside)

    def settle(self, U: Array, origins: Array) -> tuple[Array, Array]:
        """Return feasible points for coordinates U, reached from feasible origins.

        One that cannot be repaired goes back towards its origin. The second result says which did.
        """
        at_bound = (U < _AT_BOUND) | (U > 1 - _AT_BOUND)
        U = np.where(at_bound, U.round(), U)
        X = self.repair(self.from_unit(U, origins), at_bound)
        if (outside := ~self.holds(X)).any():
            X[outside] = self.repair(X[outside])
            outside[outside] = ~self.holds(X[outside])
        if outside.any():
            X[outside] = self._retreat(X[outside], origins[outside])
        return X, outside

    def _retreat(self, outer: Array, inner: Array) -> Array:
        """Bisect the lines between infeasible and feasible points."""
        # A function that is called point by point is too costly for the last digits.
        for _ in range(_HALVINGS // (2 if self._allowed.is_costly else 1)):
            middle = self.repair(inner / 2 + outer / 2)
            inside = self.holds(middle)[:, None]
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        return inner

    def neighbours(self, x: Array, most: int, rng: np.random.Generator) -> Array:
        """Return up to `most` feasible points that are one move from x.

        A move gives a column another value, which may add or drop it; does so to two columns; or
        puts an absent column in the place of a present one. The other columns make up for it.
        """

        def some(count: int, limit: int) -> Array:
            return rng.permutation(count)[:limit]

        tried = _TRIED_PER_KEPT * most
        options = [
            (j, v) for j in positions(self._columns.varying) for v in self._values(x, j, rng)
        ]
        columns, values = np.array(options).reshape(-1, 2)[some(len(options), tried)].T
        changed = np.arange(len(x)) == columns[:, None]
        Y = np.where(changed, values[:, None], x)
        if self._allowed.is_constrained:  # Two changes can pass a forbidden combination.
            listed = np.flatnonzero(~self._columns.continuous[columns.astype(int)])
            other = rng.permutation(listed)
            Y = np.vstack([Y, np.where(changed[other], Y[other], Y[listed])])
            changed = np.vstack([changed, changed[other] | changed[listed]])
        swaps = self._swaps(x, tried, rng)
        Y, changed = np.vstack([Y, swaps]), np.vstack([changed, np.zeros(swaps.shape, bool)])
        Y = self.repair(Y, changed)
        Y = np.unique(np.vstack([Y, self._offset_by_levels(Y, changed, tried, rng)]), axis=0)
        Y = Y[some(len(Y), tried)]
        return Y[self.holds(Y) & (x != Y).any(1)][:most]

    def _values(self, x: Array, column: int, rng: np.random.Generator) -> Array:
        """Return the values to try in a column."""
        columns = self._columns
        is_absent = columns.optional[column] and x[column] == 0
        if (levels := columns.levels.get(column)) is None:
            lower, upper = columns.lower[column], columns.upper[column]
            spread = np.geomspace if columns.log[column] else np.linspace
            grid = spread(lower, upper, 65)  # Fine enough, since gradient steps follow.
            inner = rng.integers(len(grid), size=2)
            values = grid[np.r_[0, inner[0]] if is_absent else np.r_[0, -1, inner]]
        elif columns.categorical[column] or (len(levels) <= _FEW_LEVELS and not is_absent):
            values = levels
        elif is_absent:
            values = levels[np.r_[0, rng.integers(len(levels))]]
        else:
            steps = 2 ** np.arange(len(levels).bit_length() + 1)
            places = columns.nearest(column, x[column]) + np.r_[-steps, steps]
            values = levels[places.clip(0, len(levels) - 1)]
        return np.setdiff1d(with_zero(values, columns.optional[column]), x[column])

    def _swaps(self, x: Array, most: int, rng: np.random.Generator) -> Array:
        """Give an absent column the amount of a present one, which is dropped."""
        optional = self._columns.optional
        pairs = np.argwhere((optional & (x != 0))[:, None] & optional & (x == 0))
        old, new = rng.permutation(pairs)[:most].T
        Y, rows = np.tile(x, (len(old), 1)), np.arange(len(old))
        Y[rows, old], Y[rows, new] = 0.0, x[old]
        return Y

    def _offset_by_levels(
        self, Y: Array, changed: Array, most: int, rng: np.random.Generator
    ) -> Array:
        """Let another column of levels make up for what each point lacks in a linear constraint."""
        linear, columns = self._linear, self._columns
        if not linear.matrix[:, columns.discrete].any():
            return Y[:0]
        lack = linear.rhs - Y @ linear.matrix.T
        excess = (lack - linear.tolerance(Y, columns)) / abs(linear.matrix).max(1).clip(1e-300)
        worst = excess.argmax(1)
        able = columns.discrete & ~changed & ~columns.absent(Y)
        able &= (linear.matrix[worst] != 0) & (excess.max(1, keepdims=True) > 0)
        rows, partners = rng.permutation(np.argwhere(able))[:most].T
        Z, a = Y[rows], linear.matrix[worst[rows], partners]
        wanted = Y[rows, partners] + lack[rows, worst[rows]] / a
        for j in np.unique(partners):
            own, levels = partners == j, with_zero(columns.levels[j], columns.optional[j])
            # Take the first level at which the constraint holds, allowing for rounding.
            goal = wanted[own] - np.sign(a[own]) * np.diff(levels).min() / 1000
            places = np.searchsorted(levels, goal) - (a[own] < 0)
            Z[own, j] = levels[places.clip(0, len(levels) - 1)]
        return self.repair(Z, changed[rows])
