"""Linear constraints in coordinates that have no equalities left among the continuous columns."""

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from scipy.linalg import qr

from .._utils.inputs import check_size
from ._columns import Array, Columns
from ._constraints import LinearConstraints, empty_region

MAX_COUPLED = 256
MAX_LISTED = 2**17
FLAT = 1e-10  # A region thinner than this share of its box is taken to have no thickness.
_PARALLEL = 1e-11  # Rows at a smaller angle than this, or than their rounding, are parallel.


def most_listed(dim: int) -> int:
    return min(MAX_LISTED, 2**25 // dim)


class Polytope:
    """The set `matrix @ z <= limits`, for the coupled columns of a space.

    The coordinates z are the columns `kept`, scaled to [0, 1]: first `freedom` continuous ones,
    then the discrete ones. Equalities determine the other coupled columns, the pivots.
    Arrays of coordinates are `k x n`, one point to a column.
    """

    inherited: Array | float = 0.0  # Version 1 pickles have none.

    def __init__(self, columns: Columns, linear: LinearConstraints, coupled: Array) -> None:
        check_size("The number of columns that constraints couple", len(coupled), MAX_COUPLED)
        self.columns, self.coupled = columns, coupled
        self.widths = (columns.upper - columns.lower)[coupled]
        count, identity = len(coupled), np.eye(len(coupled))

        rows = -linear.matrix[:, coupled] * self.widths
        norms = np.linalg.norm(rows, axis=1).clip(1e-300)
        extremes = np.maximum(abs(columns.lower), abs(columns.upper))
        slops = linear.tolerance(extremes[None], columns)[0] / norms
        slop = slops.max(initial=0.0)
        limits = (linear.matrix @ columns.lower - linear.rhs) / norms
        rows = np.concatenate([rows / norms[:, None], identity, -identity])
        limits = np.concatenate([limits, np.ones(count), np.zeros(count)])
        flat = np.concatenate([linear.equal, np.zeros(2 * count, bool)])
        center = _find_center(rows, limits, flat, max(slop, FLAT), max(linear.blur, _PARALLEL))

        # Pivots are the continuous columns that the equalities lean on most; linear ones first.
        discrete = columns.discrete[coupled]
        preference = np.where(columns.log[coupled], 1e-3, 1.0) * ~discrete
        triangle, order = qr(rows[flat] * preference, mode="r", pivoting=True)
        lengths = abs(triangle.diagonal())
        least = np.maximum(linear.blur * preference[order[: len(lengths)]], _PARALLEL)
        pivots = order[: (lengths > least).sum()]
        kept = np.setdiff1d(np.arange(count), pivots)
        kept = kept[np.argsort(discrete[kept], kind="stable")]
        inverse = np.linalg.pinv(rows[flat][:, pivots])
        # A pivot is only as precise as its equalities, and passes that on to every row it is in.
        inherited = abs(rows[:, pivots]) @ abs(inverse) @ np.pad(slops, (0, 2 * count))[flat]
        self.inherited = inherited[: len(norms)] * norms
        self.basis, self.offset = identity[:, kept], np.zeros(count)
        self.basis[pivots] = _clean(-inverse @ rows[flat][:, kept])
        self.offset[pivots] = _clean(inverse @ limits[flat])
        self.kept, self.center, self.pivots = coupled[kept], center[kept], coupled[pivots]
        self.freedom = int((~discrete[kept]).sum())

        matrix = _clean(rows @ self.basis)
        # A row with a continuous term can be met strictly; the others only to rounding.
        noise = linear.blur * (abs(rows) @ abs(self.basis))
        strict = (abs(matrix) > noise)[:, : self.freedom].any(1) & ~flat
        matrix[~strict, : self.freedom] = 0.0
        limits = limits - rows @ self.offset + np.where(strict, 0.0, slop + inherited + 1e-13)
        ranges = np.isin(np.arange(count), kept)
        own = np.concatenate([np.zeros(len(norms), bool), ranges, ranges])
        used = matrix.any(1)
        self.matrix, self.limits, self.is_range = matrix[used], limits[used], own[used]
        self.strict = strict[: len(norms)]

    def coordinates(self, X: Array) -> Array:
        """Return z for `n x d` points, ignoring their pivots."""
        lower, upper = self.columns.lower[self.kept], self.columns.upper[self.kept]
        return np.ascontiguousarray(((X[:, self.kept] - lower) / (upper - lower)).T)

    def points(self, z: Array) -> Array:
        """Return `n x d` points, with the columns that are not coupled at their lower bounds."""
        X = np.tile(self.columns.lower, (z.shape[1], 1))
        X[:, self.coupled] += (z.T @ self.basis.T + self.offset) * self.widths
        return self.columns.snap(X)

    def contains(self, z: Array) -> Array:
        return (self.matrix @ z <= self.limits[:, None]).all(0)

    def steps(self, position: int) -> Array:
        """Return the values that a discrete coordinate can take."""
        levels = self.columns.levels[self.kept[position]]
        return (levels - levels[0]) / (levels[-1] - levels[0])

    def enumerate(self) -> Array | None:
        """Return every z if they are few, growing only the prefixes that can be completed."""
        if self.freedom:
            return None
        z = np.empty((0, 1))
        for position in range(len(self.kept)):
            steps, rest = self.steps(position), self.matrix[:, position + 1 :]
            if z.shape[1] * len(steps) * (position + 1) > 128 * MAX_LISTED:
                return None
            z = np.vstack([z.repeat(len(steps), 1), np.tile(steps, z.shape[1])])
            room = self.limits - rest.clip(None, 0).sum(1)
            for row in (~self.is_range & (self.matrix[:, position] != 0)).nonzero()[0]:
                z = z[:, self.matrix[row, : position + 1] @ z <= room[row]]
            if z.shape[1] > most_listed(self.columns.dim):
                return None
        return z


def _clean(values: Array) -> Array:
    return np.where(abs(values) > 1e-14, values, 0.0)


def _find_center(rows: Array, limits: Array, flat: Array, slop: float, parallel: float) -> Array:
    """Return the centre of the largest ball in the region, adding implied equalities to `flat`."""
    if len(rows) == 2 * rows.shape[1]:
        return np.full(rows.shape[1], 0.5)
    while True:
        left, values, right = np.linalg.svd(rows[flat])
        rank = (values > parallel).sum()
        origin = right[:rank].T @ (left[:, :rank].T @ limits[flat] / values[:rank])
        directions = right[rank:].T
        projected, room = rows @ directions, limits - rows @ origin
        norms = np.linalg.norm(projected, axis=1)
        moving = (norms > parallel) & ~flat
        if (room[~moving] < -10 * slop).any():
            raise empty_region("the linear constraints contradict each other or the bounds")
        if not moving.any():
            return origin
        result = scipy.optimize.linprog(
            np.append(np.zeros(directions.shape[1]), -1.0),
            np.column_stack([projected, norms])[moving] / norms[moving, None],
            room[moving] / norms[moving],
            bounds=(None, None),
            options={"primal_feasibility_tolerance": FLAT, "dual_feasibility_tolerance": FLAT},
        )
        if not result.success or result.x[-1] < -slop:
            raise empty_region("the linear constraints contradict each other or the bounds")
        if result.x[-1] > slop:
            return origin + directions @ result.x[:-1]
        # No ball fits: the rows that press on it, those with a multiplier, are equalities.
        pressure = abs(result.ineqlin.marginals)
        flat[moving.nonzero()[0][pressure > max(1e-9, parallel) * pressure.max()]] = True
