"""The range, scale and levels of each column of a space, before constraints couple them."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._tables.bounds import MAX_LEVELS
from .._tables.encoding import Encoder, UnitScale, absence_on_log_scale, nearest_level
from .._utils.inputs import Array, as_tensor, check_size
from .._utils.rounding import DOUBLE, cancellation, constant_error, distinct, precision, same, snap


def positions(mask: Array) -> list[int]:
    return mask.nonzero()[0].tolist()


def with_zero(values: Array, is_optional: Array | bool) -> Array:
    """Return a column's distinct values in order, with zero among them if it may be absent."""
    return np.union1d(values, [0.0] if is_optional else [])


class Columns:
    """Independent columns, in float64, with every value rounded to the dtype of the bounds.

    `lower` and `upper` shrink as levels, fixed features and constraints narrow a column, while
    `declared` keeps the bounds that unit coordinates refer to. A value that was stated for a column
    may be off by `relative` times its size plus `absolute`, through the dtype that it came in.

    An `optional` column is either zero or in its range. Its `lower`, `upper`, levels and quantiles
    describe the second case, and its `declared` bounds take in both.
    """

    def __init__(self, bounds: Tensor, given: float, optional: Sequence[int] = ()) -> None:
        """Start with plain ranges, from bounds of the precision `given`.

        Then come log scales, levels, fixed values and `make_room_for_zero`, in that order.
        """
        self.declared = bounds.cpu().double().numpy().copy()
        self.lower, self.upper = self.declared.copy()
        self.dim = len(self.lower)
        self.relative = constant_error(bounds.cpu().double(), given).amax(0).numpy()
        self.absolute = np.zeros(self.dim)
        self.log, self.categorical = np.zeros((2, self.dim), dtype=bool)
        self.optional = np.isin(np.arange(self.dim), optional)
        self.levels: dict[int, Array] = {}
        self.weights: dict[int, Array] = {}

    @classmethod
    def binary(cls, dim: int) -> "Columns":
        columns = cls(torch.from_numpy(np.repeat([[0.0], [1.0]], dim, 1)), DOUBLE)
        columns.levels = {column: np.array([0.0, 1.0]) for column in range(dim)}
        columns.weights = {column: np.full(2, 0.5) for column in range(dim)}
        return columns

    def take_logarithm(self, column: int, title: str) -> None:
        if not self.lower[column] > self.upper[column] * 1e-300 >= 0:
            raise InputDataError(
                f"Column {title} is on a log scale, so its lower bound must be positive (and at "
                f"least 1e-300 of the upper), but it is {self.lower[column]:g}."
            )
        self.log[column] = True

    def keep_to(self, column: int, values: Any, name: str, dtype: torch.dtype) -> None:
        """Give a column levels. `name` is what an error calls the values."""
        if isinstance(values, range | list | tuple):
            check_size(f"The number of levels in {name}", len(values), MAX_LEVELS)
        levels = self._values(values, name, column, dtype)
        check_size(f"The number of levels in {name}", len(levels), MAX_LEVELS)
        if not len(levels):
            other = " besides zero, since the column is optional" if self.optional[column] else ""
            raise InputDataError(f"{name} is empty. List at least one allowed value{other}.")
        # On a log scale a level stands for the stretch of logarithms that is nearest to it.
        stretched = self.log[column] and len(levels) > 1
        self.weights[column] = np.gradient(np.log(levels)) if stretched else np.ones(len(levels))
        self.levels[column] = levels
        self.narrow(column, levels[0], levels[-1])

    def fix(self, column: int, value: Any, name: str, dtype: torch.dtype) -> None:
        """Hold a column at one value. An optional one is then always absent, or always present."""
        stated = as_tensor(value, name)
        if self.optional[column] and stated.numel() == 1 and stated == 0:
            self.leave_out(column)
            return
        self.optional[column] = False
        values = self._values(value, name, column, dtype)
        if column in self.levels:
            levels = torch.from_numpy(self.levels[column])
            values = snap(torch.from_numpy(values), levels, self.relative[column]).numpy()
        if len(values) != 1 or values[0] not in self.levels.get(column, values):
            raise InputDataError(
                f"{name} must be one number, and one of the column's levels if it has any, but is "
                f"{value!r}."
            )
        self.narrow(column, values[0], values[0])

    def make_room_for_zero(self) -> None:
        """Widen the declared bounds of the optional columns, so that absence has a place there."""
        self.optional &= (self.lower != 0) | (self.upper != 0)
        lower, upper = self.declared
        plain, logs = self.optional & ~self.log, self.optional & self.log
        lower[plain], upper[plain] = lower[plain].clip(None, 0), upper[plain].clip(0)
        lower[logs] = absence_on_log_scale(lower[logs], upper[logs])

    def _values(self, values: Any, name: str, column: int, dtype: torch.dtype) -> Array:
        """Return the distinct values in order, and note how far rounding may have moved them."""
        stated, given = as_tensor(values, name).detach().cpu().double().unique(), precision(values)
        if self.optional[column]:
            stated = stated[stated != 0]
        if not len(stated):
            return stated.numpy()
        lower, upper = self.declared[:, column]
        relative = max(constant_error(stated, given).max().item(), self.relative[column])
        absolute = max(cancellation(stated, relative), self.absolute[column])
        inside = stated.clamp(lower, upper)
        close = same(stated, inside, max(given, relative)) | (stated.to(dtype) == inside)
        if not (close | ((stated - inside).abs() <= absolute)).all():
            raise InputDataError(
                f"{name} lies outside the column's bounds [{lower}, {upper}]. Widen the bounds."
            )
        self.relative[column], self.absolute[column] = relative, absolute
        return distinct(inside.to(dtype).double()).numpy()

    def narrow(self, column: int, lower: float, upper: float) -> bool:
        """Confine a column to a part of its range; return whether anything is left."""
        if column in self.levels:
            kept = (self.levels[column] >= lower) & (self.levels[column] <= upper)
            if not kept.any():
                return False
            self.levels[column] = self.levels[column][kept]
            self.weights[column] = self.weights[column][kept] / self.weights[column][kept].sum()
            lower, upper = self.levels[column][[0, -1]]
        self.lower[column], self.upper[column] = lower, upper
        return lower <= upper

    def leave_out(self, column: int) -> None:
        self.lower[column] = self.upper[column] = 0.0
        self.log[column] = self.categorical[column] = self.optional[column] = False
        self.levels.pop(column, None)
        self.weights.pop(column, None)

    def copy(self) -> "Columns":
        """Return a copy that can be narrowed by itself."""
        twin = copy.copy(self)
        vars(twin).update({name: copy.copy(value) for name, value in vars(self).items()})
        return twin

    def take(self, chosen: list[int]) -> "Columns":
        """Return a copy with only these columns, numbered from zero."""
        twin = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, dict):
                setattr(twin, name, {i: value[j] for i, j in enumerate(chosen) if j in value})
            elif isinstance(value, np.ndarray):
                setattr(twin, name, value[..., chosen])
        twin.dim = len(chosen)
        return twin

    def only(self, present: Array) -> "Columns":
        """Return a copy without optional columns: these are present, and the others are zero."""
        twin = self.copy()
        for column in positions(~present):
            twin.leave_out(column)
        twin.optional[:] = False
        return twin

    def hull(self) -> "Columns":
        """Return a copy in which each optional column is the whole interval from zero."""
        twin = self.only(~self.optional)
        twin.lower, twin.upper = self.box()
        return twin

    def box(self) -> Array:
        """Return the `2 x d` least and greatest values."""
        from_zero = np.stack([self.lower.clip(None, 0), self.upper.clip(0)])
        return np.where(self.optional, from_zero, np.stack([self.lower, self.upper]))

    @property
    def varying(self) -> Array:
        return (self.upper > self.lower) | self.optional

    @property
    def discrete(self) -> Array:
        """Which columns vary among levels or categories."""
        return (self.upper > self.lower) & np.isin(np.arange(self.dim), list(self.levels))

    @property
    def continuous(self) -> Array:
        return (self.upper > self.lower) & ~self.discrete

    def absent(self, X: Array) -> Array:
        """Return which entries of some points are the zeros of optional columns."""
        return self.optional & (X == 0)

    def moving(self, X: Array) -> Array:
        """Return which entries of some points are continuous and present."""
        return self.continuous & ~self.absent(X)

    def nearest(self, column: int, values: Array) -> Array:
        """Return the position of the level closest to each value."""
        return nearest_level(self.levels[column], values)

    def snap(self, X: Array) -> Array:
        """Return the closest points within the ranges and on the levels. Absent values stay so."""
        absent, X = self.absent(X), X.clip(self.lower, self.upper)
        for column, levels in self.levels.items():
            X[:, column] = levels[self.nearest(column, X[:, column])]
        X[absent] = 0.0
        return X

    def scale(self) -> UnitScale:
        """Return the map from the ranges, as they are narrowed now, to the unit cube."""
        return UnitScale(self.lower, self.upper, self.log)

    def encoder(self, descriptors: dict[int, Array] | None = None) -> Encoder:
        """Return the coordinates of distances, which refer to the declared bounds."""
        scale = UnitScale(self.declared[0], self.declared[1], self.log)
        categories = {j: self.levels[j] for j in positions(self.varying & self.categorical)}
        ordered = self.varying & ~self.categorical
        return Encoder(scale, ordered, categories, self.optional, descriptors or {})

    def quantile(self, u: Array) -> Array:
        """Map `n x d` uniform points to the columns' own distributions."""
        X = self.scale().from_unit(u).clip(self.lower, self.upper)
        for column, levels in self.levels.items():
            ends = self.weights[column].cumsum()[:-1]
            X[:, column] = levels[np.searchsorted(ends, u[:, column])]
        return X

    def probability(self, X: Array) -> Array:
        """Invert `quantile`, sending a level to the middle of its share."""
        u = self.scale().to_unit(X)
        for column, weights in self.weights.items():
            u[:, column] = (weights.cumsum() - weights / 2)[self.nearest(column, X[:, column])]
        return u
