"""Turn one column of cells into numbers: its own, or the codes of its labels."""

import math
import re
import warnings
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from botorch.exceptions import InputDataError, InputDataWarning

from .._utils.inputs import Array
from .cells import (
    NUMBER_WORDS,
    as_number,
    fold,
    is_missing,
    is_number,
    plain,
    readings,
    says_missing,
    some,
)
from .description import Column
from .sheet import Sheet, is_default, missing

# Gives the least and the greatest value that a column should hold. Few cells need it.
Limits = Callable[[], tuple[float, float]]
_NOT_IN_PLAIN_NUMBERS = re.compile(r"[^0-9eE.+-]")


@dataclass(frozen=True)
class Cells:
    """A column of a caller's table, with what a message needs to point at one of its cells."""

    values: Array
    title: Hashable
    table: str
    sheet: Sheet

    def about(self, row: int) -> str:
        cell = plain(self.values[row])
        return f"Column {self.title!r} of {self.table} has {cell!r} at {self.sheet.place(row)}"

    @cached_property
    def distinct(self) -> tuple[list[int], Array]:
        """The first row of each different cell, and which of those each row repeats."""
        # As text, NaN equals itself, and 1 differs from True and from "1".
        texts, seen = map(repr, self.values.tolist()), dict[str, int]()
        repeats = np.array([seen.setdefault(text, len(seen)) for text in texts], dtype=int)
        return np.unique(repeats, return_index=True)[1].tolist(), repeats

    @cached_property
    def numbers(self) -> Array | None:
        """The values, if they need no reading cell by cell, as most columns of a file do not."""
        if self.values.dtype.kind != "O":
            return self.values
        with suppress(TypeError, ValueError):
            if not _NOT_IN_PLAIN_NUMBERS.search("".join(self.values)):
                may_be_thousands = (len(readings(c)) > 1 for c in self.values if "." in c)
                if not all(may_be_thousands) or not self.sheet.has_decimal_commas:
                    return self.values.astype(float)
        return None

    def check_complete(self) -> None:
        if self.numbers is not None:
            self.refuse_missing(missing(self.numbers))
        else:
            firsts, repeats = self.distinct
            self.refuse_missing(missing(self.values[firsts])[repeats])

    def refuse_missing(self, is_empty: Array) -> None:
        if len(rows := np.flatnonzero(is_empty)):
            raise InputDataError(
                f"Column {self.title!r} of {self.table} has {len(rows):,} missing (NaN) value(s), "
                f"the first at {self.sheet.place(rows[0])}. Drop those rows or fill them in."
            )


def read_numbers(cells: Cells, limits: Limits | None = None, *, finite: bool = True) -> Array:
    """Return a column's numbers. Unless they must be `finite`, a missing one is NaN."""
    if finite:
        cells.check_complete()
    numbers = _parse(cells, limits) if cells.numbers is None else cells.numbers
    if finite:
        cells.refuse_missing(np.isnan(numbers))  # Such as "n/a".
        if np.isinf(numbers).any():
            raise InputDataError(
                f"{cells.about(int(np.isinf(numbers).argmax()))}, which is infinite. Drop its row "
                "or make it finite."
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
    # One object under both marks, so that even NaN counts as one reading.
    if says_missing(cell):
        return dict.fromkeys(".,", math.nan)
    if is_number(cell) or isinstance(cell, bool):
        return dict.fromkeys(".,", float(cell))
    if isinstance(cell, str) and (word := fold(cell)) in NUMBER_WORDS:
        return dict.fromkeys(".,", NUMBER_WORDS[word])
    if not (found := readings(cell) if isinstance(cell, str) else {}):
        raise InputDataError(
            f"Column {cells.title!r} of {cells.table} must hold real numbers, but has {cell!r} at "
            f"{cells.sheet.place(row)}. Write it as a bare number, without a unit or a remark, or "
            "drop its row. Leave a result empty if there is none."
        )
    return found


def _decimal_mark(
    cells: Cells, options: dict[int, dict[str, float]], doubtful: list[int], limits: Limits | None
) -> str:
    """Settle cells such as "1,234" and "1.234": by the other cells, or by the column's range."""
    sure = {row: next(iter(own)) for row, own in options.items() if len(own) == 1}
    shown = {*sure.values()} or {"," if cells.sheet.has_decimal_commas else "."}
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
        f"{cells.about(doubtful[0])}, which is ambiguous: it may be {first:g} or {second:g}. Write "
        "the column with one decimal mark, and without a mark between thousands."
    )


def read_labels(cells: Cells, column: Column, *, admit_new: bool = False) -> Array:
    """Return the codes of a column's labels. With `admit_new`, unknown ones get further codes."""
    firsts, repeats = cells.distinct
    distinct = [plain(cells.values[row]) for row in firsts]
    found = [column.find(cell) or _as_boolean(cell, column) for cell in distinct]
    if not admit_new and (codes := _as_codes(cells, column, found)) is not None:
        return codes[repeats]
    labels, new = column.labels or (), list[str]()
    for row, cell, levels in zip(firsts, distinct, found, strict=True):
        if len(levels) > 1:
            remedy = "" if cells.sheet.grid else ", and pass the path of the file for the table"
            raise InputDataError(
                f"{cells.about(row)}, which is ambiguous: it may be any of "
                f"{some(column.label_of[level] for level in levels)}. Write the label exactly"
                f"{remedy}."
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
    return column.find(bool(number)) if (number := as_number(cell)) in (0, 1) else []


def _as_codes(cells: Cells, column: Column, as_labels: list[list[float]]) -> Array | None:
    """Return the distinct cells as codes, if that is what they are; None if they are labels."""
    firsts = cells.distinct[0]
    codes = [as_number(cells.values[row]) for row in firsts]
    has_numbered_labels = any(as_number(label) is not None for label in column.labels or ())
    if has_numbered_labels or not all(code in column.label_of for code in codes):
        return None
    sheet, names = cells.sheet, some(column.labels or ())
    is_typed = _is_typed(sheet)
    if is_typed and all(as_labels):  # 1 and 0 are True and False.
        return None
    for row, code, levels in zip(firsts, codes, as_labels, strict=True):
        if levels and levels != [code]:
            raise InputDataError(
                f"{cells.about(row)}, which is ambiguous: it may be {column.show(levels[0])}, or "
                f"the code of {column.show(code or 0)}. Write the labels."
            )
    # People count from 1, so only a 0 shows that these are our codes.
    if 0 not in codes and (is_typed or not is_default(sheet.index)) and not all(as_labels):
        raise InputDataError(
            f"{cells.about(0)}, which is ambiguous: its numbers may be the codes 0, 1, ... of "
            f"{names}, or count from 1. Write the labels, or pass an array of the codes."
        )
    if is_typed:
        warnings.warn(
            f"{cells.about(0)}. Its numbers are read as the codes 0, 1, ... of {names}. Write the "
            "labels to be sure.",
            InputDataWarning,
            stacklevel=7,
        )
    return np.array(codes)


def _is_typed(sheet: Sheet) -> bool:
    """Tell a table that someone filled in from a tensor of points with names put on it.

    A tensor has only floats. An empty row makes floats of typed numbers too, but it has none.
    """
    has_gaps = len(sheet.rows) < len(sheet.rows if sheet.index is None else sheet.index)
    is_float = all(cells.dtype.kind == "f" for cells in sheet.columns)
    return sheet.is_text or has_gaps or not is_default(sheet.rows) or not is_float
