"""A host's parameters as columns. Only ranges need more than a `Column` says."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.special import expit, logit

from .._tables.cells import is_finite, plain
from .._tables.description import Column
from .._utils.rounding import precision, snap

MAX_GRID_LEVELS = 10_000


def choice(values: Sequence[Any], ordered: bool = False, log: bool = False) -> Column:
    """Describe a list of any values. Ordered numbers stand for themselves; others get codes."""
    # Optuna lets a choice be listed twice. A choice may be NaN or a list, so its text is its key.
    values = list({repr(plain(value)): value for value in values}.values())
    column = Column.of_labels(None, values)
    if not (ordered or len(values) == 1):
        return column
    if all(map(is_finite, values)):
        column = replace(
            column, levels=np.array(sorted(values), float), labels=tuple(sorted(values))
        )
    return replace(column, kind="levels", log=log)


@dataclass(frozen=True)
class Range:
    """An interval, or with a `step` the grid ``lower + k * step`` in it.

    A grid that is very fine or on a logit scale is designed as an interval, and then rounded.
    """

    lower: float
    upper: float
    step: float | None = None
    log: bool = False
    logit: bool = False

    @cached_property
    def size(self) -> float:
        if self.step is None:
            return math.inf if self.lower < self.upper else 1
        return int((_decimal(self.upper) - _decimal(self.lower)) / _decimal(self.step)) + 1

    @cached_property
    def levels(self) -> list[float] | None:
        if self.size > MAX_GRID_LEVELS or (self.size > 1 and self.logit):
            return None
        return [float(self._level(k)) for k in range(int(self.size))]

    @cached_property
    def rounding(self) -> float:
        """The most that `decode` moves a number."""
        return self.step / 2 if self.step and self.levels is None else 0.0

    @cached_property
    def bounds(self) -> tuple[float, float]:
        if self.logit and self.size > 1:
            return logit(self.lower), logit(self.upper)
        # Half a step more at each end gives the first and last levels their full share.
        return self.lower - self.rounding, self.upper + self.rounding

    def encode(self, value: Any) -> float | None:
        """Return the number in the column, or None if `value` has no place on this scale."""
        if not is_finite(value) or (self.log and value <= 0):
            return None
        if self.step is not None or self.size == 1:  # Hosts compute 0.6 as 0.6000000000000001.
            level = float(self.on_grid(float(value)))
            # The ends tell what a grid that crosses zero has lost to cancellation.
            if level != value and _snap(value, list({self.lower, level, self.upper})) == level:
                value = level
        if self.logit and self.size > 1:
            return float(logit(value)) if 0 < value < 1 else None
        return float(value)

    def decode(self, number: float) -> float:
        if self.logit and self.size > 1:
            number = float(expit(number))
        return self.on_grid(number)

    @cached_property
    def column(self) -> Column:
        if self.levels is None:
            return Column(log=self.log)
        return Column(kind="levels", levels=np.array(self.levels), log=self.log)

    def on_grid(self, number: float) -> float:
        if self.step is None:
            return float(min(max(number, self.lower), self.upper))
        return self._level(min(max(round((number - self.lower) / self.step), 0), self.size - 1))

    def _level(self, k: float) -> float:
        if self.step is None or isinstance(self.step, int):
            return self.lower + int(k) * (self.step or 0)
        return float(_decimal(self.lower) + int(k) * _decimal(self.step))


Parameter: TypeAlias = Column | Range


def column_of(parameter: Parameter) -> Column:
    return parameter.column if isinstance(parameter, Range) else parameter


def _snap(value: Any, levels: Sequence[float]) -> float:
    """Return the level that is the same number as `value`, or else the value."""
    number, ordered = (torch.from_numpy(np.array(x, float)) for x in ([value], sorted(levels)))
    return snap(number, ordered, precision(value)).item()


def _decimal(number: float) -> Decimal:
    """Read a number as it was typed, so that three steps of 0.1 make 0.3."""
    return Decimal(str(number))
