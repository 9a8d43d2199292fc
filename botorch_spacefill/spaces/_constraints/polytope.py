"""Linear constraints in coordinates that have no equalities left among the continuous columns."""

from typing import NamedTuple

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from scipy.linalg import qr

from ..._utils.inputs import Array, check_size
from ...measures._support import MOST_LISTED
from .._columns import Columns
from .linear import LinearConstraints, empty_region

MAX_COUPLED = 256
FLAT = 1e-10  # A region thinner than this share of its box is taken to have no thickness.
_PARALLEL = 1e-11  # Rows at a smaller angle than this, or than their rounding, are parallel.
_LOG_PIVOT = 1e-3  # The priority of a log-scaled column as a pivot, which would rule out rejection.


def most_listed(dim: int) -> int:
    return min(MOST_LISTED, 2**25 // dim)


class _Rows(NamedTuple):
    """`matrix @ u <= limits` in unit coordinates: the constraints, then u <= 1, then -u <= 0."""

    matrix: Array  # Each row has length one.
    limits: Array
    rounding: Array  # How far rounding alone can put a point outside each row.
    norms: Array  # The lengths that the constraints' rows had.


class Polytope:
    """The set `matrix @ z <= limits`, for the coupled columns of a space.

    Let u be those columns scaled to [0, 1], so that the constraints and bounds read ``A u <= b``.
    The rows E that hold with equality determine some continuous columns, the pivots p, from the
    columns k that are kept::

        u_p = pinv(A_Ep) (b_E - A_Ek u_k)

    With z = u_k that is ``u = basis @ z + offset``, so ``(A basis) z <= b - A offset``. Arrays of
    coordinates are `k x n`, one point to a column.

    Attributes:
        kept: The columns that z holds: first `freedom` continuous ones, then the discrete ones.
        pivots: The other coupled columns.
        center: The z of the centre of the largest ball inside.
        is_range: Which rows only say that a coordinate lies in [0, 1].
        strict: Which of the constraints a continuous coordinate can meet without any tolerance.
        inherited: The further tolerance that each constraint needs, for the error of its pivots.
    """

    def __init__(self, columns: Columns, linear: LinearConstraints, coupled: Array) -> None:
        check_size("The number of columns that constraints couple", len(coupled), MAX_COUPLED)
        self.columns, self.coupled = columns, coupled
        self.widths = (columns.upper - columns.lower)[coupled]
        count, constraints = len(coupled), len(linear.rhs)
        A, b, rounding, norms = _unit_rows(columns, linear, coupled)

        # 1. Find the equalities, stated or implied.
        slack, parallel = rounding.max(initial=0.0), max(linear.coefficient_error, _PARALLEL)
        center, equal = _find_center(
            A, b, np.pad(linear.equal, (0, 2 * count)), max(slack, FLAT), parallel
        )

        # 2. Solve them for the pivots.
        discrete = columns.discrete[coupled]
        pivots = _choose_pivots(A[equal], discrete, columns.log[coupled], linear.coefficient_error)
        kept = np.setdiff1d(np.arange(count), pivots)
        kept = kept[np.argsort(discrete[kept], kind="stable")]
        inverse = np.linalg.pinv(A[equal][:, pivots])
        self.basis, self.offset = np.eye(count)[:, kept], np.zeros(count)
        self.basis[pivots] = _clean(-inverse @ A[equal][:, kept])
        self.offset[pivots] = _clean(inverse @ b[equal])
        self.kept, self.center, self.pivots = coupled[kept], center[kept], coupled[pivots]
        self.freedom = int((~discrete[kept]).sum())
        # A pivot is only as precise as its equalities, and passes that on to every row it is in.
        inherited = abs(A[:, pivots]) @ abs(inverse) @ rounding[equal]
        self.inherited = inherited[:constraints] * norms

        # 3. Substitute. A row that is left without a continuous term holds only to rounding.
        matrix, noise = (
            _clean(A @ self.basis),
            linear.coefficient_error * (abs(A) @ abs(self.basis)),
        )
        strict = (abs(matrix) > noise)[:, : self.freedom].any(1) & ~equal
        matrix[~strict, : self.freedom] = 0.0
        limits = b - A @ self.offset + np.where(strict, 0.0, slack + inherited + 1e-13)
        is_range = np.pad(np.tile(np.isin(np.arange(count), kept), 2), (constraints, 0))
        used = matrix.any(1)
        self.matrix, self.limits, self.is_range = matrix[used], limits[used], is_range[used]
        self.strict = strict[:constraints]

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
        return np.asarray((self.matrix @ z <= self.limits[:, None]).all(0))

    def steps(self, position: int) -> Array:
        """Return the values that a discrete coordinate can take."""
        levels = self.columns.levels[self.kept[position]]
        return (levels - levels[0]) / (levels[-1] - levels[0])

    def enumerate(self) -> Array | None:
        """Return every z if they are few, growing only the prefixes that can be completed."""
        if self.freedom:
            return None
        z = np.empty((1, 0))  # Until the end, a prefix is a row.
        for position in range(len(self.kept)):
            steps, rest = self.steps(position), self.matrix[:, position + 1 :]
            if len(z) * len(steps) * (position + 1) > 128 * MOST_LISTED:
                return None
            room = self.limits - rest.clip(None, 0).sum(1)
            fits = np.ones((len(z), len(steps)), dtype=bool)
            for row in (~self.is_range & (self.matrix[:, position] != 0)).nonzero()[0]:
                left = room[row] - z @ self.matrix[row, :position]
                fits &= self.matrix[row, position] * steps <= left[:, None]
            if fits.sum() > most_listed(self.columns.dim):
                return None
            prefixes, levels = fits.nonzero()
            z = np.column_stack([z[prefixes], steps[levels]])
        return z.T


def _unit_rows(columns: Columns, linear: LinearConstraints, coupled: Array) -> _Rows:
    """Put ``x = lower + width * u`` into ``matrix @ x >= rhs``, and add the bounds."""
    count, identity = len(coupled), np.eye(len(coupled))
    rows = -linear.matrix[:, coupled] * (columns.upper - columns.lower)[coupled]
    norms = np.linalg.norm(rows, axis=1).clip(1e-300)
    limits = (linear.matrix @ columns.lower - linear.rhs) / norms
    extremes = np.maximum(abs(columns.lower), abs(columns.upper))
    return _Rows(
        np.concatenate([rows / norms[:, None], identity, -identity]),
        np.concatenate([limits, np.ones(count), np.zeros(count)]),
        np.pad(linear.tolerance(extremes[None], columns)[0] / norms, (0, 2 * count)),
        norms,
    )


def _choose_pivots(equalities: Array, discrete: Array, log: Array, error: float) -> Array:
    """Return the continuous columns that the equalities determine best, by pivoted QR."""
    priority = np.where(log, _LOG_PIVOT, 1.0) * ~discrete
    triangle, order = qr(equalities * priority, mode="r", pivoting=True)
    lengths = abs(triangle.diagonal())
    least = np.maximum(error * priority[order[: len(lengths)]], _PARALLEL)
    return order[: (lengths > least).sum()]


def _clean(values: Array) -> Array:
    return np.where(abs(values) > 1e-14, values, 0.0)


def _find_center(
    rows: Array, limits: Array, flat: Array, slack: float, parallel: float
) -> tuple[Array, Array]:
    """Return the centre of the largest ball in the region, and which rows are equalities.

    Within the plane of the `flat` rows, a linear programme maximises the radius r subject to
    ``row @ u + r |row| <= limit``. If r is at most `slack`, more rows are flat, and it repeats.
    """
    if len(rows) == 2 * rows.shape[1]:  # Only the bounds.
        return np.full(rows.shape[1], 0.5), flat
    flat = flat.copy()
    while True:
        left, values, right = np.linalg.svd(rows[flat])
        rank = (values > parallel).sum()
        origin = right[:rank].T @ (left[:, :rank].T @ limits[flat] / values[:rank])
        directions = right[rank:].T
        projected, room = rows @ directions, limits - rows @ origin
        norms = np.linalg.norm(projected, axis=1)
        moving = (norms > parallel) & ~flat
        if (room[~moving] < -10 * slack).any():
            raise empty_region("the linear constraints contradict each other or the bounds")
        if not moving.any():
            return origin, flat
        result = scipy.optimize.linprog(
            np.append(np.zeros(directions.shape[1]), -1.0),
            np.column_stack([projected, norms])[moving] / norms[moving, None],
            room[moving] / norms[moving],
            bounds=(None, None),
            options={"primal_feasibility_tolerance": FLAT, "dual_feasibility_tolerance": FLAT},
        )
        if not result.success or result.x[-1] < -slack:
            raise empty_region("the linear constraints contradict each other or the bounds")
        if result.x[-1] > slack:
            return origin + directions @ result.x[:-1], flat
        # No ball fits: the rows that press on it, those with a multiplier, are equalities.
        pressure = abs(result.ineqlin.marginals)
        flat[moving.nonzero()[0][pressure > max(1e-9, parallel) * pressure.max()]] = True
