"""Score every swap within a column at once, and pick the best ones.

Every search of `generators` that swaps coordinates under a product kernel runs on a `Block`.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.progress import progress
from .geometry import Floats, Indices
from .objective import CubeObjective

_ROWS_AT_ONCE = 32


class OpenColumns(NamedTuple):
    """What `Block.open` found. Each array is for the block's n moving points."""

    energies: Floats  # `t`, before any swap.
    exchanged: Floats  # `p x n x n`: M in the formula of `Block.open`.
    singles: Floats  # `n x s`: the factors of the open columns.


class Block:
    """A design whose first `size` points may swap coordinates while the rest stay.

    A step is `open`, `changes`, `close`. An energy here is the part that involves a moving point.

    Args:
        columns: `d x N` points. They are changed in place.
        size: The number n of moving points.
        counted: The number of points that carry mass. They come first.
        objective: The terms.
    """

    def __init__(self, columns: Floats, size: int, counted: int, objective: CubeObjective) -> None:
        self.columns, self.size, self.counted, self.objective = columns, size, counted, objective
        self.moving = columns[:, :size]
        self._diagonal = (..., np.arange(size), np.arange(size))
        self._closed = objective.whole(self.moving, columns)  # Over all but the open columns.
        # No point interacts with itself.
        self._closed.squares[self._diagonal] = np.inf
        for product in self._closed.products:
            product[self._diagonal] = 0
        self._buffers = np.empty((2, objective.paired, *self._closed.squares.shape))

    def energies(self) -> Floats:
        """Return the t energies, while no column is open."""
        kernels = self.objective.kernels(self._closed, self.counted, self._buffers[0])
        return self._total(kernels.sum((1, 2)), kernels[..., : self.size], self._closed.singles)

    def open(self, columns: list[int]) -> OpenColumns:
        """Take some columns out of the products, and find what exchanging their values would do.

        Each kernel is ``K_il = R_il F_il``, with F the factor of these columns and R that of the
        rest. If point i had the value of point j, its sum over the other points would be::

            M_ij = sum_(l != i, j) R_il F_jl + R_ij F_ij

        The last term is the pair (i, j) itself, which a swap leaves as it is. With zeros on the
        diagonals of R and F, the sum is one matrix product for all i and j.
        """
        parts = self.objective.whole(self.moving, self.columns, columns)
        singles = self._closed.singles.copy()
        self._closed.exclude(parts)
        rest = self.objective.kernels(self._closed, self.counted, self._buffers[0])
        factors = self.objective.kernels(parts, self.counted, self._buffers[1])
        factors[self._diagonal] = 0
        exchanged = rest @ factors.swapaxes(1, 2)
        among_moving = rest[..., : self.size] * factors[..., : self.size]
        energies = self._total(exchanged.trace(axis1=1, axis2=2), among_moving, singles)
        exchanged += among_moving
        return OpenColumns(energies, exchanged, parts.singles)

    def changes(self, opened: OpenColumns, slopes: Floats) -> Floats:
        """Return ``sum_t slopes_t (the change in E_t)`` for each swap, as `n x n`.

        Let C_ij be what point i would contribute with the value of point j: ``2 M_ij``, since each
        pair counts in both orders, plus its singles. A swap adds ``C_ij + C_ji - C_ii - C_jj``.
        """
        paired, size = self.objective.paired, self.size
        exchanged = opened.exchanged.reshape(paired, size**2)
        costs = (2 * slopes[:paired] @ exchanged).reshape(size, size)
        costs += (self._closed.singles * (slopes @ self.objective.coefficients)) @ opened.singles.T
        costs -= costs[self._diagonal][:, None]
        return costs + costs.T

    def close(self, columns: list[int], partners: Indices) -> None:
        """Give each point its partner's values in the open columns, and put the columns back."""
        for column in columns:
            self.moving[column] = self.moving[column, partners]
        self._closed.include(self.objective.whole(self.moving, self.columns, columns))

    def _total(self, kernel_sums: Floats, among_moving: Floats, singles: Floats) -> Floats:
        energies = self.objective.coefficients @ singles.sum(0)
        # Pairs count in both orders, and those of two moving points are in the sums twice already.
        energies[: self.objective.paired] += 2 * kernel_sums - among_moving.sum((1, 2))
        return energies


def total_energies(columns: Floats, new: int, objective: CubeObjective) -> Floats:
    """Return the t energies of `d x N` points: `new` ones, old ones with mass, then the rest."""
    mass = objective.mass
    energies = np.array([term.constant(columns[:, :mass]) for term in objective.terms])
    for first, last, counts in ((0, new, True), (new, mass, ~objective.is_repulsion)):
        # A block of rows against themselves and all later points meets each pair once.
        for row in progress(range(first, last, _ROWS_AT_ONCE), "Scoring the start"):
            size = min(_ROWS_AT_ONCE, last - row)
            block = Block(columns[:, row:], size, mass - row, objective)
            energies += block.energies() * counts
    return energies


def match(changes: Floats, most: int) -> Indices:
    """Return each point's partner (or itself) in the `most` best disjoint, improving swaps.

    Two points are matched if each is the other's best partner.
    """
    rows = np.arange(len(changes))
    changes[rows, rows] = 0
    partners = changes.argmin(1)
    chosen = np.where(partners[partners] == rows, changes[rows, partners], 0)
    worst = np.sort(chosen)[2 * most - 1]  # Each swap stands there twice.
    return np.where((chosen < 0) & (chosen <= worst), partners, rows)
