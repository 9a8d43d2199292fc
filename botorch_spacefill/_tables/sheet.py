"""Any table as a header and columns of cells, without the blanks that a spreadsheet adds."""

import csv
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from botorch.exceptions import InputDataError

from .._utils.inputs import MAX_ENTRIES, Array, check_size
from .cells import is_missing, plain

HEADER_DEPTH = 10  # So many rows may stand above the true header, as titles do.
_UNNAMED = re.compile(r"Unnamed: \d+")  # What pandas calls a column whose header is empty.
_SEPARATORS = ";\t|"


@dataclass(frozen=True)
class Sheet:
    """Columns of one length. Each is an array of numbers or booleans, or else of objects.

    Attributes:
        header: Their names; None for rows that came without any.
        rows: Where each row stands in the caller's table.
        declared: The names of those whose dtype says that they are categories.
        has_index: Whether some of the file's columns may have gone to pandas's index.
        is_text: Whether the cells are as the file has them, so that numbers are text too.
    """

    header: tuple[Hashable, ...] | None
    columns: list[Array]
    rows: Array
    declared: frozenset[Hashable] = frozenset()
    has_index: bool = False
    is_text: bool = False

    def take(self, rows: Array | slice) -> "Sheet":
        columns = [_cells(cells[rows]) for cells in self.columns]  # Their kind may show only now.
        return replace(self, columns=columns, rows=self.rows[rows])

    def under(self, row: int) -> "Sheet":
        """Return the table that has this row for its header."""
        header = tuple(plain(cells[row]) for cells in self.columns)
        below = self.take(slice(row + 1, None))
        return replace(below, header=header, is_text=True).without_empty_columns()

    def without_empty_rows(self) -> "Sheet":
        empty = np.arange(len(self.rows))
        for cells in self.columns:
            empty = empty[missing(cells[empty])]
        return self.take(np.delete(np.arange(len(self.rows)), empty)) if len(empty) else self

    def without_empty_columns(self) -> "Sheet":
        """Drop those that have neither a name nor a value."""
        if self.header is None:
            return self
        pairs = zip(self.header, self.columns, strict=True)
        kept = [pair for pair in pairs if not (is_unnamed(pair[0]) and missing(pair[1]).all())]
        return replace(self, header=tuple(n for n, _ in kept), columns=[c for _, c in kept])


def is_unnamed(name: Hashable) -> bool:
    return is_missing(name) or (isinstance(name, str) and bool(_UNNAMED.fullmatch(name)))


def missing(cells: Array) -> Array:
    if cells.dtype.kind == "O":
        return np.fromiter(map(is_missing, cells), bool, len(cells))
    return np.isnan(cells)


def header_of(value: Any) -> tuple[Hashable, ...] | None:
    """Return the names of a table's columns, or of the entries of one labelled row."""
    if isinstance(value, Mapping):
        return tuple(value)
    if isinstance(value, np.ndarray):
        return value.dtype.names
    for attribute in ("column_names", "columns", "index"):  # pyarrow's `columns` are its data.
        if np.iterable(names := getattr(value, attribute, None)):
            return tuple(names) if all(isinstance(name, Hashable) for name in names) else None
    return None


def as_sheet(value: Any, name: str) -> Sheet | None:
    """Read a table, a dict of columns, one labelled row or a list of dicts; None for all else."""
    if isinstance(value, list | tuple) and value and all(isinstance(r, Mapping) for r in value):
        keys = dict.fromkeys(key for row in value for key in row)
        value = {key: [row.get(key) for row in value] for key in keys}
    if (header := header_of(value)) is None:
        return None
    if getattr(value, "ndim", 2) == 1 and not isinstance(value, np.ndarray):
        columns = [np.asarray(value)[[place]] for place in range(len(header))]
    elif hasattr(value, "iloc"):  # By position, since pandas lets names repeat.
        columns = [column for _, column in value.items()]
    else:
        columns = [value[key] for key in header]
    declared = frozenset(n for n, c in zip(header, columns, strict=True) if _is_categorical(c))
    index = getattr(value, "index", None)
    has_index = getattr(getattr(index, "dtype", None), "kind", "i") not in "iu"
    sheet = replace(_stacked(header, columns, name), declared=declared, has_index=has_index)
    return _split(sheet.without_empty_columns(), index, name)


def bare_sheet(rows: Any, name: str) -> Sheet | None:
    """Read rows of cells that have no header; None unless they make a rectangle."""
    cells = np.array(rows.tolist() if hasattr(rows, "tolist") else rows, dtype=object)
    return _stacked(None, list(cells.T), name) if cells.ndim == 2 else None


def _is_categorical(column: Any) -> bool:
    dtype = str(getattr(column, "dtype", getattr(column, "type", "")))
    return dtype.lower().startswith(("categor", "dictionary", "enum"))


def _stacked(header: tuple[Hashable, ...] | None, columns: list[Any], name: str) -> Sheet:
    if not any(np.iterable(column) and not isinstance(column, str) for column in columns):
        columns = [[cell] for cell in columns]  # It is one row.
    if len(lengths := {len(c) if hasattr(c, "__len__") else 1 for c in columns}) > 1:
        raise InputDataError(
            f"The columns of {name} have the lengths {sorted(lengths)}. Give each a cell in every "
            "row."
        )
    count = max(lengths, default=0)
    check_size(f"The number of entries of {name}", count * len(columns), MAX_ENTRIES)
    return Sheet(header, [_cells(column) for column in columns], np.arange(count))


def _cells(column: Any) -> Array:
    if hasattr(column, "detach"):
        column = column.detach().cpu()
    if hasattr(column, "__array__"):
        cells = np.asarray(column)
        if cells.dtype.kind in "biuf" and cells.ndim == 1:
            return cells
        if hasattr(column, "to_pylist"):  # pyarrow's arrays may make up a label for a missing one.
            column = column.to_pylist()
        elif cells.dtype.kind == "O":
            column = cells
    entries = [column] if isinstance(column, str) or not np.iterable(column) else list(column)
    if (kinds := set(map(type, entries))) - {str, float, type(None)}:
        kinds = set(map(type, entries := list(map(plain, entries))))
    return np.array(entries) if kinds in ({bool}, {float}) else np.fromiter(entries, object)


def _split(sheet: Sheet, index: Any, name: str) -> Sheet:
    """Divide the one column that a file with another separator than the comma is read as."""
    if sheet.header is None or len(sheet.header) != 1 or not isinstance(sheet.header[0], str):
        return sheet
    header, (cells,) = sheet.header[0], sheet.columns
    mark = max(_SEPARATORS, key=header.count)
    has_marks = any(isinstance(cell, str) and mark in cell for cell in cells)
    if mark not in header or not (has_marks or sheet.has_index):
        return sheet
    # At a decimal comma pandas cuts the line, and moves its start to the index. A piece that it has
    # read as a number is lost, since ",05" and ",5" both give 5.
    starts = list(index) if np.iterable(index) else []
    starts = [()] * len(cells) if starts in ([], list(range(len(cells)))) else starts
    lines = [
        [p for p in (*(start if isinstance(start, tuple) else [start]), cell) if not is_missing(p)]
        for start, cell in zip(starts, cells, strict=True)
    ]
    texts = (",".join(map(str, pieces)) for pieces in ([header], *lines))
    names, *rows = (next(csv.reader([text], delimiter=mark)) for text in texts)
    is_whole = all(isinstance(piece, str) for pieces in lines for piece in pieces)
    if not is_whole or any(len(row) != len(names) for row in rows):
        raise InputDataError(
            f"{name} has the one column {header!r}, with cells such as {plain(cells[0])!r}: its "
            f"file is separated by {mark!r}. Read it with pd.read_csv(path, sep={mark!r}), and add "
            "decimal=',' if it has decimal commas."
        )
    columns = [np.array(column, dtype=object) for column in zip(*rows, strict=True)]
    return Sheet(tuple(names), columns, sheet.rows, is_text=True).without_empty_columns()
