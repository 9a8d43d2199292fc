"""How well a design crosses its columns of levels and labels."""

import numpy as np
from torch import Tensor

from .._utils.inputs import Array, to_array
from ..measures import Measure

_MOST_ORDERED = 12  # A column with more ordered levels is as good as continuous.
_MOST_LEVELS = 1024  # In all.
_ROUNDING = 1e-9


class Factorial:
    """The columns that have categories or a few levels, and the pairs of those that can occur.

    Args:
        sample: Points of the measure. They show which levels and pairs its constraints allow.

    Attributes:
        is_tied: Whether a constraint involves two of the columns, so that the pairs rest on it.
    """

    def __init__(self, measure: Measure, sample: Tensor) -> None:
        found = {j: np.unique(to_array(sample[:, j])) for j in self.columns_of(measure)}
        self.levels = {j: own for j, own in found.items() if len(own) > 1}
        self._column_of = np.repeat(list(self.levels), [*map(len, self.levels.values())])
        groups = {j: number for number, group in enumerate(measure._blocks()) for j in group}
        group_of = np.array([groups[j] for j in self._column_of])
        across = self._column_of[:, None] < self._column_of
        tied = across & (group_of[:, None] == group_of)
        self.is_tied = bool(tied.any())
        self._possible = across & (~tied | self._pairs(sample)) if self.is_tied else across

    @staticmethod
    def columns_of(measure: Measure) -> list[int]:
        """Return those to score: none if they are fewer than two, or have too many levels."""
        sizes = {
            j: len(column.levels)
            for j, column in enumerate(measure._description.columns)
            if column.levels is not None
            and (column.kind == "categories" or len(column.levels) <= _MOST_ORDERED)
        }
        return list(sizes) if len(sizes) > 1 and sum(sizes.values()) <= _MOST_LEVELS else []

    def _indicators(self, X: Tensor) -> list[Array]:
        """Each value counts as the level that is nearest."""
        return [
            np.eye(len(own))[np.searchsorted(own[:-1] / 2 + own[1:] / 2, to_array(X[:, j]))]
            for j, own in self.levels.items()
        ]

    def _pairs(self, X: Tensor) -> Array:
        H = np.hstack(self._indicators(X))
        return H.T @ H > 0

    def pair_coverage(self, X: Tensor) -> float:
        """Return the share of the possible pairs of levels, of two columns, that occur."""
        return float(self._pairs(X)[self._possible].mean())

    def worst_aliasing(self, X: Tensor) -> float:
        """Return the greatest correlation between an effect of one column and those of the others.

        Let Q_j be an orthonormal basis of column j's centred indicators, and R = Q'Q. The square of
        that correlation is ``1 - 1 / (the greatest eigenvalue of block j of R^-1)``.
        """
        blocks = self._indicators(X)
        if not all(H.any(0).all() for H in blocks):
            return 1.0
        bases = [np.linalg.qr(H[:, 1:] - H[:, 1:].mean(0))[0] for H in blocks]
        values, vectors = np.linalg.eigh((Q := np.hstack(bases)).T @ Q)
        if values[0] < _ROUNDING:
            return 1.0
        roots = np.split(vectors / values**0.5, np.cumsum([Q.shape[1] for Q in bases])[:-1])
        square = 1 - 1 / max(np.linalg.norm(root, 2) for root in roots) ** 2
        return float(square**0.5) if square > _ROUNDING else 0.0
