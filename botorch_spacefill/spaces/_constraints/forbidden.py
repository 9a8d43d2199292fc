"""Combinations of levels that a space excludes."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..._utils.inputs import Array

# A point matches an entry if each of its columns has one of the values listed there.
Entry: TypeAlias = dict[int, list[float]]

_ONES = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(1, dtype=np.uint8)


class Forbidden:
    """Counts the entries that points match, with one bit for each entry.

    A column has a row of bits for each value that an entry lists, and a last row for all others.
    A bit is set if that entry lists the value, or says nothing of the column.
    """

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.columns = sorted({column for entry in entries for column in entry})
        self._tables = []
        for column in self.columns:
            values = np.unique([value for entry in entries for value in entry.get(column, ())])
            values = np.append(values, np.inf)
            bits = [np.isin(values, entry.get(column, values)) for entry in entries]
            self._tables.append((values, np.packbits(np.stack(bits, 1), axis=1)))

    def count(self, X: Array) -> Array:
        """Return how many entries each of `n x d` points matches. Its levels must be exact."""
        matched = np.array(255, dtype=np.uint8)
        for column, (values, bits) in zip(self.columns, self._tables, strict=True):
            rows = np.searchsorted(values[:-1], X[:, column])
            matched = matched & bits[np.where(values[rows] == X[:, column], rows, -1)]
        return _ONES[matched].sum(1, dtype=int)
