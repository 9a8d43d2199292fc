"""Score every swap within a column at once, and pick the best ones."""

import numpy as np
from numpy.typing import NDArray

from .terms import Array, Kernels


class Block:
    """Chains of designs whose first `size` points may swap coordinates while the rest stay.

    `columns` is `chains x d x N` and is changed in place. Points from `counted` on carry no mass.
    An energy here is the part that involves the moving points. A step is `open`, `changes`, `swap`.
    """

    def __init__(self, columns: Array, size: int, counted: int, kernels: Kernels) -> None:
        self.columns, self.size, self.counted, self.kernels = columns, size, counted, kernels
        chains, d, total = columns.shape
        self.rows, self.chains = np.arange(size), np.arange(chains)[:, None]
        # Each kernel is (its product over the other columns) * (its factor in the open column).
        self.others = np.ones((3, chains, size, total))
        self.factors = np.ones((3, chains, size, total))
        self.squared = np.zeros((chains, size, total))
        self.singles = np.ones((chains, size, 3))
        self.depths = np.zeros((chains, size))
        self.others[0, :, :, counted:] = 0
        self.others[0][:, self.rows, self.rows] = 0
        self.squared[:, self.rows, self.rows] = np.inf
        for column in range(d):
            values = columns[:, column, :size]
            self._close(column, kernels.singles(column, values), kernels.depths(column, values))

    def energies(self) -> Array:
        """Return the `chains x 4` energies, while no column is open."""
        self._update_gaussians()
        return self._total(self.others.sum((2, 3)), self.others[..., : self.size])

    def open(self, column: int) -> Array:
        """Take a column out of the products and score its swaps. Return the energies."""
        values, moving = self.columns[:, column], self.columns[:, column, : self.size]
        self.factors[0], squared = self.kernels.pairs(column, moving, values)
        self.others[0] /= self.factors[0]
        self.squared -= squared
        self._update_gaussians()
        self.kernels.gaussians(squared, self.factors[1:])
        self.factors[:, :, self.rows, self.rows] = 0
        # Entry (i, j): the energy between i and the rest if i had j's value. The zero diagonals
        # leave out the pair (i, j) itself, which a swap does not change, so it is added back.
        self.moved = self.others @ self.factors.swapaxes(2, 3)
        within = self.others[..., : self.size] * self.factors[..., : self.size]
        energies = self._total(self.moved.trace(axis1=2, axis2=3), within)
        self.moved += within
        self.column = column
        self.open_singles = self.kernels.singles(column, moving)
        self.open_depths = self.kernels.depths(column, moving)
        self.singles /= self.open_singles
        self.depths -= self.open_depths
        return energies

    def changes(self, weights: Array) -> Array:
        """Return what each swap adds to the energies, summed with `chains x 4` weights."""
        chains, size = len(weights), self.size
        moved = self.moved.reshape(3, chains, -1).swapaxes(0, 1)
        change = (2 * weights[:, None, :3] @ moved).reshape(chains, size, size)
        # The terms of single points are outer products, and take one more matrix product.
        singles = self.singles * (weights[:, :3] @ self.kernels.single_weights)[:, None]
        kept = np.concatenate([singles, (weights[:, 3:] * np.exp(self.depths))[..., None]], 2)
        taken = np.concatenate([self.open_singles, np.exp(self.open_depths)[..., None]], 2)
        change += kept @ taken.swapaxes(1, 2)
        change -= change.diagonal(axis1=1, axis2=2)[..., None].copy()
        return change + change.swapaxes(1, 2)

    def swap(self, partners: NDArray[np.intp]) -> None:
        """Give each point its partner's value in the open column, and put the column back."""
        values, taken = self.columns[:, self.column], (self.chains, partners)
        values[:, : self.size] = values[taken]
        self._close(self.column, self.open_singles[taken], self.open_depths[taken])

    def _close(self, column: int, singles: Array, depths: Array) -> None:
        values = self.columns[:, column]
        factor, squared = self.kernels.pairs(column, values[:, : self.size], values)
        self.others[0] *= factor
        self.squared += squared
        self.singles *= singles
        self.depths += depths

    def _update_gaussians(self) -> None:
        self.kernels.gaussians(self.squared, self.others[1:])
        self.others[2, :, :, self.counted :] = 0

    def _total(self, row_sums: Array, within: Array) -> Array:
        energies = np.empty((len(self.singles), 4))
        # Pairs count in both orders, and those within the block already appear twice.
        energies[:, :3] = (2 * row_sums - within.sum((2, 3))).T
        energies[:, :3] += self.singles.sum(1) @ self.kernels.single_weights.T
        energies[:, 3] = (np.expm1(self.depths) - self.depths).sum(1)
        return energies


def match(changes: Array, most: int) -> NDArray[np.intp]:
    """Return each point's partner (or itself) in the `most` best disjoint, improving swaps."""
    rows, chains = np.arange(changes.shape[1]), np.arange(len(changes))[:, None]
    changes[:, rows, rows] = 0
    partners = changes.argmin(2)
    gains = np.where(partners[chains, partners] == rows, changes[chains, rows, partners], 0)
    worst = np.sort(gains, axis=1)[:, 2 * most - 1, None]
    return np.where((gains < 0) & (gains <= worst), partners, rows)
