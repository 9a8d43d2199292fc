"""One random point in each of thousands of slices, by one Markov chain for each, all at once.

`Chains` would learn each slice's shape from a population of its own, which is too slow for that.
"""

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from scipy import sparse

from ..._utils.inputs import Array
from .._chains import chord
from .._columns import Columns
from .._linear import LinearConstraints

_MARGIN = 1e-5  # In unit coordinates. It is far above the linear programme's tolerance.
_SOLVED = 1e-9  # A smaller violation is none.
_SLICES_AT_ONCE = 128  # In one linear programme, whose time grows faster than its size.
_MOST_HELD = 3  # The inequalities that a step may run along.
_DEPENDENT = 1e-7  # A row with less of its length left is a combination of earlier ones.


def can_walk(columns: Columns, linear: LinearConstraints) -> bool:
    """Return whether every column of the linear constraints is continuous and on a plain scale."""
    return not (linear.matrix.any(0) & (columns.discrete | columns.log & columns.continuous)).any()


class Walks:
    """Hit-and-run in the columns of the linear constraints, for the m rows of `present`.

    With x = lower + width * u in the columns that move, slice i is ``matrix @ u >= limits[i]``
    for u in [0, 1]. Its other entries of u are zero.

    Attributes:
        solid: Which slices have an interior within their equalities. Only those are walked.
        empty: Which have no point. A slice that is neither is too thin to judge here.
    """

    def __init__(
        self, columns: Columns, linear: LinearConstraints, present: Array, rng: np.random.Generator
    ) -> None:
        self.rng, self.used = rng, linear.matrix.any(0) & columns.continuous
        self.lower, self.upper = columns.lower[self.used], columns.upper[self.used]
        self.moving, self.equal = present[:, self.used], linear.equal
        matrix = linear.matrix[:, self.used] * (self.upper - self.lower)
        norms = np.linalg.norm(matrix, axis=1)
        norms[norms == 0] = 1.0
        self.matrix = matrix / norms[:, None]
        self.limits = (linear.rhs - (present * columns.lower) @ linear.matrix.T) / norms
        self.u, violations = np.zeros(self.moving.shape), np.zeros(len(present))
        for start in range(0, len(present) if len(norms) else 0, _SLICES_AT_ONCE):
            rows = slice(start, start + _SLICES_AT_ONCE)
            self.u[rows][self.moving[rows]], violations[rows] = self._enter(rows)
        self.solid = violations <= _SOLVED
        # The margins alone can cause a violation of this much.
        self.empty = violations > 2 * _MARGIN * (abs(self.matrix).sum() + len(norms))

    def _enter(self, rows: slice) -> tuple[Array, Array]:
        """Return a point in each slice, a margin away from its walls, and its least violation.

        One linear programme minimises the sum of s >= 0, subject to ``matrix @ u + s >= limits``.
        """
        moving, limits = self.moving[rows], self.limits[rows] + _MARGIN * ~self.equal
        blocks = sparse.kron(sparse.identity(len(moving)), self.matrix, "csc")[:, moving.ravel()]
        size = blocks.shape[1]
        result = scipy.optimize.linprog(
            np.repeat([0.0, 1.0], [size, limits.size]),
            -sparse.hstack([blocks, sparse.identity(limits.size)]),
            -limits.ravel(),
            bounds=np.repeat([[_MARGIN, 1 - _MARGIN], [0, np.inf]], [size, limits.size], 0),
        )
        if not result.success:
            return np.zeros(size), np.full(len(moving), np.nan)
        return result.x[:size], result.x[size:].reshape(limits.shape).sum(1)

    def advance(self, chains: Array, sweeps: int) -> Array:
        """Move these chains, and return their values in the `used` columns."""
        u, moving, limits = self.u[chains], self.moving[chains], self.limits[chains]
        counts = moving.sum(1, keepdims=True)
        (equalities,), (others,) = self.equal.nonzero(), (~self.equal).nonzero()
        equalities = equalities[::2]  # Each stands there twice, with both signs.
        for _ in range(sweeps if moving.any() else 0):
            order = (self.rng.random(u.shape) - moving).argsort(1)  # The moving columns come first.
            slack = self.matrix[others] @ u.T - limits.T[others]
            for start in range(counts.max()):
                # Running along a few inequalities as well lets a chain travel within a thin slab.
                extra = self.rng.integers(min(len(others), _MOST_HELD) + 1)
                held = np.concatenate([equalities, self.rng.choice(others, extra, replace=False)])
                places = np.arange(min(len(held) + 1, u.shape[1]))
                picked = np.take_along_axis(order, (start + places) % counts.clip(1), 1).T
                self._step(u, slack, picked, places[:, None] < counts.T, held, others)
        self.u[chains] = u = self._onto_equalities(u, moving, limits, equalities)
        return (self.lower + u * (self.upper - self.lower)).clip(self.lower, self.upper) * moving

    def _step(
        self, u: Array, slack: Array, picked: Array, valid: Array, held: Array, others: Array
    ) -> None:
        """Move the `k x m` picked columns to a uniform point of a chord that keeps the held rows.

        The direction is a random one, made orthogonal to those rows by Gram-Schmidt.
        """
        rows = self.matrix[held][:, picked] * valid
        vectors = np.concatenate([rows, self.rng.standard_normal((1, *picked.shape)) * valid])
        for index, vector in enumerate(vectors):
            before = np.sqrt((vector**2).sum(0))
            for earlier in [*vectors[:index]] * 2:  # The second pass removes the first's rounding.
                vector -= earlier * (earlier * vector).sum(0)
            length = np.sqrt((vector**2).sum(0))
            vector /= np.where(length > _DEPENDENT * before, length, np.inf)
        direction, chains = vectors[-1], np.arange(len(u))
        values, gains = u[chains, picked], (self.matrix[others][:, picked] * direction).sum(1)
        low, high = chord(
            np.concatenate([-direction, direction, -gains]),
            np.concatenate([values, 1 - values, slack]),
        )
        step = (low + self.rng.random(len(u)) * (high - low)) * direction.any(0)
        for columns, change in zip(picked, direction * step, strict=True):
            u[chains, columns] += change
        slack += gains * step

    def _onto_equalities(self, u: Array, moving: Array, limits: Array, equalities: Array) -> Array:
        """Take out the error of the linear programme, and the rounding of the steps."""
        rows = self.matrix[equalities]
        errors = limits[:, equalities] - u @ rows.T
        inverse = np.linalg.pinv(rows * moving[:, None], rcond=_DEPENDENT)
        return u + (inverse @ errors[..., None])[..., 0]
