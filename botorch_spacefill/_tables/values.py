"""Turn one column of cells into numbers: its own, or the codes of its labels."""

import math
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from botorch.exceptions import InputDataError, InputDataWarning

from .._utils.inputs import Array
from .cells import is_missing, is_number, plain, readings, some
from .description import Column
from .sheet import missing

# Gives the least and the greatest value that a column should hold. Few cells need it.
Limits = Callable[[], tuple[float, float]]


@dataclass(frozen=True)
class Cells:
    """A column of a caller's table, with what a message needs to point at one of its cells."""

    values: Array
    title: Hashable
    table: str
    rows: Array

    def about(self, row: int) -> str:
        cell = plain(self.values[row])
        return f"Column {self.title!r} of {self.table} has {cell!r} at position {self.rows[row]}"

    @cached_property
    def distinct(self) -> tuple[list[int], Array]:
        """The first row of each different cell, and which of those each row repeats."""
        # As text, NaN equals itself, and 1 differs from True and from "1".
        texts, seen = map(repr, self.values.tolist()), dict[str, int]()
        repeats = np.array([seen.setdefault(text, len(seen)) for text in texts], dtype=int)
        return np.unique(repeats, return_index=True)[1].tolist(), repeats

    def check_complete(self) -> None:
        firsts, repeats = self.distinct if self.values.dtype.kind == "O" else (slice(None),) * 2
        if len(rows := self.rows[missing(self.values[firsts])[repeats]]):
            raise InputDataError(
                f"Column {self.title!r} of {self.table} has {len(rows):,} missing (NaN) value(s), "
                f"the first at position {rows[0]}. Drop those rows or fill them in."
            )


def read_numbers(cells: Cells, limits: Limits | None = None, *, finite: bool = True) -> Array:
    """Return a column's numbers. Unless they must be `finite`, a missing one is NaN."""
    if finite:
        cells.check_complete()
    numbers = _parse(cells, limits) if cells.values.dtype.kind == "O" else cells.values
    if finite and not np.isfinite(numbers).all():
        raise InputDataError(
            f"Column {cells.title!r} of {cells.table} holds infinite values. Drop them or make "
            "them finite."
        )
    return numbers


def _parse(cells: Cells, limits: Limits | None) -> Array:
    firsts, repeats = cells.distinct
    options = {row: _options(cells, row) for row in firsts}
    doubtful = [row for row, own in options.items() if len({*own.values()}) > 1]
    mark = _decimal_mark(cells, options, doubtful, limits) if doubtful else "."
    return np.array([own.get(mark, next(iter(own.values()))) for own in options.values()])[repeats]


def _options(cells: Cells, row: int) -> dict[str, float]:
    cell = cells.values[row]
    if is_missing(cell) or is_number(cell) or isinstance(cell, bool):
        # One object under both marks, so that even NaN counts as one reading.
        return dict.fromkeys(".,", math.nan if is_missing(cell) else float(cell))
    if not (found := readings(cell) if isinstance(cell, str) else {}):
        raise InputDataError(
            f"Column {cells.title!r} of {cells.table} must hold real numbers, but has {cell!r} at "
            f"position {cells.rows[row]}. Write it as a bare number, without a unit or a remark, "
            "or drop its row."
        )
    return found


def _decimal_mark(
    cells: Cells, options: dict[int, dict[str, float]], doubtful: list[int], limits: Limits | None
) -> str:
    """Settle cells such as "1,234" and "1.234": by the column's other cells, or by its range."""
    sure = {row: next(iter(own)) for row, own in options.items() if len(own) == 1}
    shown = {*sure.values()}
    if "," not in shown and not any("," in cells.values[row] for row in doubtful):
        return "."
    if len(shown) == 1:
        mark, other = ".," if "." in shown else ",."
        # A column with decimal points may hold a typed comma, unless it sets thousands apart.
        grouped = any(other in cells.values[row] for row in sure)
        if grouped or not any(other in cells.values[row] for row in doubtful):
            return mark
    lower, upper = (-math.inf, math.inf) if limits is None else limits()
    marks = [m for m in ".," if all(lower <= options[row][m] <= upper for row in doubtful)]
    if len(marks) == 1:
        return marks[0]
    first, second = sorted(options[doubtful[0]].values())
    raise InputDataError(
        f"{cells.about(doubtful[0])}, which is ambiguous: it may be {first:g} or {second:g}. Read "
        "the file with pd.read_csv(path, decimal=',') or with thousands=','."
    )


def read_labels(cells: Cells, column: Column, *, admit_new: bool = False) -> Array:
    """Return the codes of a column's labels. With `admit_new`, unknown ones get further codes."""
    firsts, repeats = cells.distinct
    distinct = [plain(cells.values[row]) for row in firsts]
    found = [column.find(cell) or _as_boolean(cell, column) for cell in distinct]
    if not admit_new and _are_codes(distinct, column):
        _check_codes(cells, column, dict(zip(firsts, found, strict=True)))
        return np.array(distinct, dtype=float)[repeats]
    labels, new = column.labels or (), list[str]()
    for row, cell, levels in zip(firsts, distinct, found, strict=True):
        if len(levels) > 1:
            raise InputDataError(
                f"{cells.about(row)}, which is ambiguous: it may be any of "
                f"{some(column.label_of[level] for level in levels)}. Write the label exactly, and "
                "read the file with pd.read_csv(path, dtype=str, keep_default_na=False)."
            )
        if levels:
            continue
        if is_missing(cell):
            cells.check_complete()
        unknown = f"{cells.about(row)}, which is none of its labels ({some(labels)})"
        if not admit_new:
            raise InputDataError(f"{unknown}. Correct the cell, or drop its row.")
        levels.append(len(labels) + len(new))
        new.append(unknown)
    if new:
        message = f"{new[0]}. It counts as another category; correct it if it is misspelt."
        warnings.warn(message, InputDataWarning, stacklevel=6)
    return np.array([level for (level,) in found], dtype=float)[repeats]


def _as_boolean(cell: Any, column: Column) -> list[float]:
    return column.find(bool(cell)) if is_number(cell) and cell in (0, 1) else []


def _are_codes(cells: list[Any], column: Column) -> bool:
    """Return whether all are codes, in a column whose labels could not be taken for numbers."""
    if not all(is_number(cell) and cell in column.label_of for cell in cells):
        return False
    return not any(
        is_number(c) or (isinstance(c, str) and readings(c)) for c in column.labels or ()
    )


def _check_codes(cells: Cells, column: Column, as_labels: dict[int, list[float]]) -> None:
    for row, levels in as_labels.items():
        if levels and levels != [cells.values[row]]:
            raise InputDataError(
                f"{cells.about(row)}, which is ambiguous: it may be {column.show(levels[0])}, or "
                f"the code of {column.show(cells.values[row])}. Write the labels."
            )
    # Floats are what a tensor gives. Whole numbers were typed, and people count from 1.
    if cells.values.dtype.kind != "f" and not all(as_labels.values()):
        warnings.warn(
            f"{cells.about(0)}. Its numbers are read as the codes 0, 1, ... of "
            f"{some(column.labels or ())}. Write the labels to be sure.",
            InputDataWarning,
            stacklevel=7,
        )
