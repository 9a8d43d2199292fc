"""Swap levels within columns until every two columns have their pairs of levels equally often."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..._utils.inputs import Array

_SWAPS_TRIED = 16_384  # In one step. A small design has fewer in all.
_WORK, _STEP_OVERHEAD = 2e8, 30_000  # In operations, for about a second in all.
_LEAST_TENURE, _MOST_TENURE = 2, 8  # The steps for which a swapped entry stays as it is.
_ROUNDING = 1e-9
_MOST_SEPARATED = 512  # Points. With more, even pairs leave no effect tied to the others.

# From the `n x k` slots of the new points, to the `n x p` slots that each of them may not take.
Barred: TypeAlias = Callable[[Array], Array]


def slots_of(codes: Array, sizes: Sequence[int]) -> Array:
    """Number the levels of all the columns in one series, from 0 to p - 1."""
    return codes + np.cumsum(sizes) - sizes


def indicators(slots: Array, count: int) -> Array:
    H = np.zeros((len(slots), count))
    np.put_along_axis(H, slots, 1.0, 1)
    return H


class Pairs:
    """The counts N of all pairs of levels, less what their own counts c would give if independent::

        D_lm = N_lm - c_l c_m / (the number of points)        cost = sum_lm w_l w_m D_lm^2 / 2

    The cost is zero for an orthogonal array of strength 2.

    Args:
        codes: `N x k` levels, from 0. The first n rows are the new points, which may change.
        sizes: The number of levels of each column.
        movable: The columns in which they may.
        weights: The w of each column. Those that move must have 1.
        counted: Which of the `k x k` pairs of columns count; by default all.
        share: How much the other rows count. At 0, D is that of the new points by themselves.
    """

    def __init__(
        self,
        codes: Array,
        n: int,
        sizes: Sequence[int],
        movable: Sequence[int],
        *,
        barred: Barred | None = None,
        weights: Array | None = None,
        counted: Array | bool = True,
        share: float = 1.0,
    ) -> None:
        self.n, self._sizes, self._movable, self._barred = n, sizes, np.array(movable), barred
        self._column_of = np.repeat(np.arange(len(sizes)), sizes)
        across = counted & ~np.eye(len(sizes), dtype=bool)
        self._across = across[self._column_of][:, self._column_of]
        self._weights = (np.ones(len(sizes)) if weights is None else weights)[self._column_of]
        self._slots = slots_of(codes, sizes)
        self._H = indicators(self._slots, sum(sizes))
        self._D = share * self._excess(self._H) + (1 - share) * self._excess(self._H[:n])

    def _excess(self, H: Array) -> Array:
        return (H.T @ H - np.outer(H.sum(0), H.mean(0))) * self._across

    @property
    def codes(self) -> Array:
        """Those of the new points."""
        return self._slots[: self.n] - slots_of(np.zeros(1, int), self._sizes)

    @property
    def cost(self) -> float:
        return float(self._weights @ self._D**2 @ self._weights) / 2

    @property
    def is_orthogonal(self) -> bool:
        return self.cost < _ROUNDING

    def _changes(self, rows: Array, columns: Array) -> Array:
        """Return what the cost gains if each of these entries is swapped with each in its column.

        With C = H W D, a swap of level l in row a with level m in row b adds::

            2 (C_am - C_al + C_bl - C_bm) + 4 (the weight of the other columns where they differ)
        """
        H, slots, everyone = self._H[: self.n], self._slots[: self.n], np.arange(self.n)
        weighted = H * self._weights
        C = weighted @ self._D
        gains = C - np.take_along_axis(C, slots, 1)[:, self._column_of]
        if self._barred is not None:
            gains[self._barred(slots)] = np.inf
        own, theirs = slots[rows, columns, None], slots.T[columns]
        partners = weighted[rows] * self._across[own[:, 0]]
        differing = partners.sum(1, keepdims=True) - partners @ H.T
        changes = 2 * (gains[rows[:, None], theirs] + gains[everyone, own]) + 4 * differing
        return np.where(own == theirs, np.inf, changes)

    def harmless(self, column: int) -> Array:
        """Return which of the `n x n` swaps in a column are allowed, and do not raise the cost."""
        return self._changes(np.arange(self.n), np.full(self.n, column)) < _ROUNDING

    def swap(self, a: int, b: int, column: int) -> None:
        if self._slots[a, column] == self._slots[b, column]:
            return
        first, second = levels = self._slots[[a, b], column]
        change = (self._H[b] - self._H[a]) * self._across[first]
        self._D[levels] += [change, -change]
        self._D[:, levels] = self._D[levels].T
        self._slots[[a, b], column] = second, first
        self._H[[a, a, b, b], [first, second, first, second]] = 0, 1, 1, 0

    def _entries(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the rows and columns of as many movable entries as one step can afford."""
        count = self.n * len(self._movable)
        rows, places = divmod(
            rng.permutation(count)[: max(_SWAPS_TRIED // self.n, 8)], len(self._movable)
        )
        return rows, self._movable[places]

    def even_out(self, patience: int, effort: float, rng: np.random.Generator) -> None:
        """Make the best swap at each step, even if it is a loss, and end on the best design met.

        This is a tabu search. It stops after `patience` steps without a new best, or at the first
        local minimum at which every count is its due, rounded up or down.
        """
        step_cost = _STEP_OVERHEAD + self._H[: self.n].size * (len(self._D) / 32 + 4)
        free_from = np.zeros(self._slots[: self.n].shape, dtype=int)
        least, last_gain, best = self.cost, 0, (self._slots.copy(), self._D.copy())
        for step in range(max(int(effort * _WORK / step_cost), 1)):
            if self.is_orthogonal or step - last_gain > patience:
                break
            rows, columns = self._entries(rng)
            changes = self._changes(rows, columns)
            if changes.min() > -_ROUNDING and abs(self._D).max() < 1 - _ROUNDING:
                break
            is_tabu = (free_from[rows, columns, None] > step) | (free_from.T[columns] > step)
            changes[is_tabu & (self.cost + changes > least - _ROUNDING)] = np.inf
            entry, partner = divmod(int(changes.argmin()), self.n)
            if changes[entry, partner] == np.inf:
                continue
            self.swap(rows[entry], partner, columns[entry])
            tenure = rng.integers(_LEAST_TENURE, _MOST_TENURE)
            free_from[[rows[entry], partner], columns[entry]] = step + 1 + tenure
            if (cost := self.cost) < least - _ROUNDING:
                least, last_gain, best = cost, step, (self._slots.copy(), self._D.copy())
        self._slots, self._D = best
        self._H = indicators(self._slots, len(self._D))

    def separate_effects(self) -> None:
        """Give the indicators H full rank, if the points are enough, by the cheapest swaps.

        A swap adds ``(e_a - e_b)(e_m - e_l)'`` to H. That raises the rank if the first vector lies
        outside the span of H's columns, and the second outside that of its rows.
        """
        used = self._H.any(0)
        full = 1 + int(used.sum()) - len(self._sizes)
        rows, places = divmod(np.arange(self.n * len(self._movable)), len(self._movable))
        columns = self._movable[places]
        for _ in range(full if full <= len(self._H) <= _MOST_SEPARATED else 0):
            left, values, right = np.linalg.svd(self._H)
            if (rank := int((values > _ROUNDING * values[0]).sum())) == full:
                return
            apart = [_gaps(null) for null in (left[: self.n, rank:], right[rank:].T)]
            slots = self._slots[: self.n]
            helps = apart[0][rows] & apart[1][slots[rows, columns, None], slots.T[columns]]
            changes = np.where(helps, self._changes(rows, columns), np.inf)
            entry, partner = divmod(int(changes.argmin()), self.n)
            if changes[entry, partner] == np.inf:
                return
            self.swap(rows[entry], partner, columns[entry])


def _gaps(vectors: Array) -> Array:
    """Return which pairs of rows differ."""
    gram = vectors @ vectors.T
    return gram.diagonal()[:, None] + gram.diagonal() - 2 * gram > 1e-6
