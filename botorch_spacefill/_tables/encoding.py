"""The map from columns to unit coordinates, in which Euclidean distance is fair.

Designs, searches and moves all measure in these. Points are `n x d` float64 arrays.
"""

from typing import TypeVar

import numpy as np
from torch import Tensor

from .._utils.inputs import Array

FAR = 1e6  # In box widths. Anything farther counts as this far, so that squares stay finite.
_LOG_GAP = 1 / 3  # On a log scale, absence lies this share of the range below the least dose.
_DESCRIBED_SHARE = 0.8  # Of a squared distance. The rest is for what the descriptors miss.

Doses = TypeVar("Doses", Array, Tensor)


def absence_on_log_scale(least: Doses, greatest: Doses) -> Doses:
    """Return the small dose that stands for zero in an optional column on a log scale.

    It is at most half the least dose, so that absence stays apart from a narrow range too.
    """
    return least * ((least / greatest) ** _LOG_GAP).clip(None, 0.5)


def nearest_level(levels: Array, values: Array) -> Array:
    """Return the position, among sorted levels, of the level that is closest to each value."""
    return np.searchsorted(levels[:-1] / 2 + levels[1:] / 2, values)


class UnitScale:
    """Maps a box to the unit cube, after taking the logarithms of the columns in the mask `log`::

        u = (x - lower) / (upper - lower)    or    u = log(x / lower) / log(upper / lower)

    A column without width has u = 0.
    """

    def __init__(self, lower: Array, upper: Array, log: Array) -> None:
        self.lower, self.log, self._widths = lower, log, upper - lower
        self._widths[log] = np.log1p(self._widths[log] / lower[log])

    @np.errstate(over="ignore")
    def to_unit(self, X: Array) -> Array:
        offsets = X - self.lower
        offsets[:, self.log] = np.log((X[:, self.log] / self.lower[self.log]).clip(1e-300))
        return (offsets / np.where(self._widths > 0, self._widths, np.inf)).clip(-FAR, FAR)

    def from_unit(self, U: Array) -> Array:
        offsets = U * self._widths
        X = self.lower + offsets
        X[:, self.log] = self.lower[self.log] * np.exp(offsets[:, self.log])
        return X

    def slopes(self, X: Array) -> Array:
        """Return dx / du at these points."""
        return self._widths * np.where(self.log, X, 1.0)


class Encoder:
    """Gives a unit coordinate for each ordered column, and then an indicator for each category.

    The indicators are scaled so that two categories are 1 apart, as the ends of a range are. An
    absent category sets no indicator, and an absent dose on a log scale lies at the lower bound.
    Labels with descriptors are so far apart on average, and mostly by those.

    Args:
        scale: The bounds of all d columns, which leave room for absence.
        ordered: A mask of the ordered columns that vary.
        categories: The sorted codes of each categorical column that varies.
        optional: A mask of the columns in which zero means absence.
        descriptors: Those of some categorical columns, as in `Description`.

    Attributes:
        sources: The column that each of the e coordinates comes from.
    """

    def __init__(
        self,
        scale: UnitScale,
        ordered: Array,
        categories: dict[int, Array],
        optional: Array,
        descriptors: dict[int, Array],
    ) -> None:
        self.scale, self.optional = scale, optional
        self.ordered, self.categories = ordered, categories
        self.descriptors = {j: own for j, own in descriptors.items() if j in categories}
        indicators = (np.full(len(codes), column) for column, codes in categories.items())
        described = (np.full(own.shape[1], column) for column, own in self.descriptors.items())
        self.sources = np.concatenate([ordered.nonzero()[0], *indicators, *described])

    def encode(self, X: Array) -> Array:
        absent, U = self.optional & (X == 0), self.scale.to_unit(X)
        U[absent & self.scale.log] = 0.0
        parts, described = [U[:, self.ordered]], {}
        for column, codes in self.categories.items():
            chosen = np.where(absent[:, column], -1, nearest_level(codes, X[:, column]))
            share = _DESCRIBED_SHARE if column in self.descriptors else 0.0
            parts.append((chosen[:, None] == np.arange(len(codes))) * ((1 - share) / 2) ** 0.5)
            if share:
                rows = np.where(chosen < 0, 0, codes[chosen]).astype(int)
                described[column] = share**0.5 * self.descriptors[column][rows]
        return np.concatenate([*parts, *map(described.get, self.descriptors)], 1)

    def decode(self, Z: Array, fixed: Array) -> Array:
        """Undo `encode` for the present values. The columns that do not vary are as in `fixed`."""
        U = np.zeros((len(Z), len(fixed)))
        U[:, self.ordered] = Z[:, : self.ordered.sum()]
        X = np.where(self.ordered, self.scale.from_unit(U), fixed)
        for column, codes in self.categories.items():
            X[:, column] = codes[Z[:, self.sources == column][:, : len(codes)].argmax(1)]
        return X
