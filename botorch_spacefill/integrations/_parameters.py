"""Named, typed parameters, as hosts describe them, and their place in a numeric column."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import torch
from scipy.special import expit, logit

from .._utils.rounding import precision, snap

MAX_GRID_LEVELS = 10_000


def is_number(value: Any) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and math.isfinite(value)


def _snap(value: Any, levels: Sequence[float]) -> float:
    """Return the level that is the same number as `value`, or else the value."""
    number, ordered = (
        torch.tensor(x, dtype=torch.float64) for x in ([float(value)], sorted(levels))
    )
    return snap(number, ordered, precision(value)).item()


@dataclass(frozen=True)
class Choice:
    """A list of values of any type. The column holds ordered numbers as such, else positions."""

    values: Sequence[Any]
    ordered: bool = False
    log: bool = False

    @cached_property
    def numeric(self) -> bool:
        return (self.ordered or len(self.values) == 1) and all(map(is_number, self.values))

    @cached_property
    def levels(self) -> list[float]:
        return [float(level) for level in (self.values if self.numeric else range(self.size))]

    @cached_property
    def size(self) -> int:
        return len(self.values)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        return min(self.levels), max(self.levels)

    def encode(self, value: Any) -> float | None:
        """Return the number in the column, or None if `value` is not one of the choices."""
        equal = [i for i, own in enumerate(self.values) if own is value or own == value]
        if not equal and is_number(value):
            numbers = {float(own): i for i, own in enumerate(self.values) if is_number(own)}
            level = _snap(value, list(numbers)) if numbers else None
            equal = [numbers[level]] if level in numbers else []
        # True == 1 == 1.0, and yet they may be three different choices.
        equal.sort(key=lambda i: type(self.values[i]) is not type(value))
        return self.levels[equal[0]] if equal else None

    def decode(self, number: float) -> Any:
        distances = [abs(level - number) for level in self.levels]
        return self.values[distances.index(min(distances))]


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
        if not is_number(value) or (self.log and value <= 0):
            return None
        if self.step is not None or self.size == 1:  # Hosts compute 0.6 as 0.6000000000000001.
            level = float(self._on_grid(float(value)))
            # The ends tell what a grid that crosses zero has lost to cancellation.
            if level != value and _snap(value, list({self.lower, level, self.upper})) == level:
                value = level
        if self.logit and self.size > 1:
            return float(logit(value)) if 0 < value < 1 else None
        return float(value)

    def decode(self, number: float) -> float:
        if self.logit and self.size > 1:
            number = float(expit(number))
        return self._on_grid(number)

    def _on_grid(self, number: float) -> float:
        if self.step is None:
            return float(min(max(number, self.lower), self.upper))
        return self._level(min(max(round((number - self.lower) / self.step), 0), self.size - 1))

    def _level(self, k: float) -> float:
        if self.step is None or isinstance(self.step, int):
            return self.lower + int(k) * (self.step or 0)
        return float(_decimal(self.lower) + int(k) * _decimal(self.step))


def _decimal(number: float) -> Decimal:
    """Read a number as it was typed, so that three steps of 0.1 make 0.3."""
    return Decimal(str(number))
