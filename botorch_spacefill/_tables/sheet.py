"""Any table as a header and columns of cells, without the blanks that a spreadsheet adds."""

import os
import re
from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from botorch.exceptions import InputDataError

from .._utils.inputs import MAX_ENTRIES, Array, check_size
from .cells import Vocabulary, is_missing, plain, readings, some
from .files import SEPARATORS, Grid, is_path, read_grids

HEADER_DEPTH = 20  # So many rows may stand above the true header, as titles do.
_UNNAMED = re.compile(r"Unnamed: \d+")  # What pandas calls a column whose header is empty.


@dataclass(frozen=True)
class Sheet:
    """Columns of one length. Each is an array of numbers or booleans, or else of objects.

    Attributes:
        header: Their names; None for rows that came without any.
        rows: The position of each row in the caller's table. In a file, that is its position in
            what pandas would read by default.
        declared: The names of those whose dtype says that they are categories.
        index: pandas's index of the caller's table.
        grid: The file that it came from.
        top: The position of the header, which is -1 unless titles stand above it.
    """

    header: tuple[Hashable, ...] | None
    columns: list[Array]
    rows: Array
    declared: frozenset[Hashable] = frozenset()
    index: Any = None
    grid: Grid | None = None
    top: int = -1

    @property
    def is_text(self) -> bool:
        """Whether the cells are as a file has them, so that numbers are text too."""
        return self.grid is not None or self.top >= 0

    @cached_property
    def has_decimal_commas(self) -> bool:
        cells = (cell for column in self.columns if column.dtype.kind == "O" for cell in column)
        return any(isinstance(c, str) and "," in c and {*readings(c)} == {","} for c in cells)

    def place(self, row: int) -> str:
        return place_of([row], self)

    def take(self, rows: Array | slice) -> "Sheet":
        columns = [_cells(cells[rows]) for cells in self.columns]  # Their kind may show only now.
        return replace(self, columns=columns, rows=self.rows[rows])

    def under(self, row: int) -> "Sheet":
        """Return the table that has this row for its header."""
        header = tuple(plain(cells[row]) for cells in self.columns)
        below = self.take(slice(row + 1, None))
        return replace(below, header=header, top=int(self.rows[row])).without_empty_columns()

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


def place_of(rows: Sequence[int] | Array, sheet: Sheet | None) -> str:
    """Return what a message calls some rows: by a file's own numbers, or else by position."""
    if sheet is None:
        numbers, word = np.asarray(rows), "row"
    elif sheet.grid is None:
        numbers, word = sheet.rows[rows], "position"
    else:
        numbers, word = sheet.grid.lines[sheet.rows[rows] + 1], "row"
    return f"{word}{'s' if len(numbers) > 1 else ''} {some(numbers.tolist())}"


def is_unnamed(name: Hashable) -> bool:
    return is_missing(name) or (isinstance(name, str) and bool(_UNNAMED.fullmatch(name)))


def missing(cells: Array) -> Array:
    if cells.dtype.kind == "O":
        return np.fromiter(map(is_missing, cells), bool, len(cells))
    return np.isnan(cells)


def header_of(value: Any) -> tuple[Hashable, ...] | None:
    """Return the names of a table's columns, or of the entries of one labelled row."""
    if isinstance(value, Sheet):
        return value.header
    if isinstance(value, Mapping):
        return tuple(value)
    if isinstance(value, np.ndarray):
        return value.dtype.names
    for attribute in ("column_names", "columns", "index"):  # pyarrow's `columns` are its data.
        if np.iterable(names := getattr(value, attribute, None)):
            return tuple(names) if all(isinstance(name, Hashable) for name in names) else None
    return None


def opened(value: Any, name: str, names: Sequence[Hashable] = ()) -> Any:
    """Return the table at a path, and anything else as it is.

    Of several sheets, it is the one that has a row with these names.
    """
    if not is_path(value):
        return value
    if not (grids := read_grids(value, name)):
        raise InputDataError(f"{os.path.basename(value)} is empty. Save the table again.")
    titles = [title for title, grid in grids.items() if _has_names(grid, names)] or list(grids)
    if len(titles) > 1:
        raise InputDataError(
            f"It is ambiguous which sheet of {os.path.basename(value)} holds {name}: "
            f"{some(titles)}. Save that sheet alone, or pass "
            "pd.read_excel(path, sheet_name=..., na_filter=False)."
        )
    grid = grids[titles[0]]
    header, columns = tuple(grid.cells[0]), [_cells(cells) for cells in grid.cells[1:].T]
    return Sheet(header, columns, np.arange(len(grid.cells) - 1), grid=grid).without_empty_columns()


def _has_names(grid: Grid, names: Sequence[Hashable]) -> bool:
    return any(all(map(Vocabulary(row).find, names)) for row in grid.cells[: HEADER_DEPTH + 1])


def as_sheet(value: Any, name: str) -> Sheet | None:
    """Read a file, a table, a dict of columns, or one or more labelled rows; None for all else."""
    if isinstance(value := opened(value, name), Sheet):
        return value
    value = _as_mapping(value) or value
    if isinstance(value, list | tuple) and value and _as_mapping(value[0]):
        records = [row for row in map(_as_mapping, value) if row is not None]
        if len(records) < len(value):
            raise InputDataError(f"Only some rows of {name} have names. Write all rows alike.")
        keys = dict.fromkeys(key for row in records for key in row)
        value = {key: [row.get(key) for row in records] for key in keys}
    if (header := header_of(value)) is None:
        return None
    if hasattr(value, "iloc"):  # By position, since pandas lets names repeat.
        columns = [column for _, column in value.items()]
    else:
        columns = [value[key] for key in header]
    declared = frozenset(n for n, c in zip(header, columns, strict=True) if _is_categorical(c))
    index = shared_index(
        {f"{name}[{n!r}]": index_of(c) for n, c in zip(header, columns, strict=True)}
    )
    sheet = replace(_stacked(header, columns, name), declared=declared, index=index)
    _check_separator(sheet := sheet.without_empty_columns(), name)
    return sheet


def bare_sheet(rows: Any, name: str) -> Sheet | None:
    """Read rows of cells that have no header; None unless they make a rectangle."""
    cells = np.array(rows.tolist() if hasattr(rows, "tolist") else rows, dtype=object)
    return _stacked(None, list(cells.T), name) if cells.ndim == 2 else None


def index_of(value: Any) -> Any:
    """Return the index of a pandas object, or of the first one in a dict; or else None."""
    parts = value.values() if isinstance(value, Mapping) else [value]
    return next((part.index for part in parts if hasattr(part, "iloc")), None)


def is_default(index: Any) -> bool:
    return index is None or np.array_equal(index, np.arange(len(index)))


def shared_index(indexes: Mapping[str, Any]) -> Any:
    """Return the index of things whose rows are paired by position, and refuse a conflict.

    They are not aligned: the index 0, 1, ... of a new Series may or may not mean the rows 0, 1, ...
    of a table that was sorted. Beside an index that shares no label with it, it means nothing.
    """
    given = [(name, index) for name, index in indexes.items() if index is not None]
    given.sort(key=lambda item: is_default(item[1]))
    for name, index in given[1:]:
        first, shared = given[0]
        if not index.equals(shared) and (not is_default(index) or index.isin(shared).any()):
            raise InputDataError(
                f"{first} and {name} have different indexes, or the same in different orders, so "
                f"their rows cannot be paired: {some(shared, 4)} against {some(index, 4)}. Select "
                f"{name}.loc[{first}.index], or pass arrays to pair them by position."
            )
    return given[0][1] if given else None


def _as_mapping(row: Any) -> Mapping[Any, Any] | None:
    """Return a dict, a Series or a named tuple of cells as a mapping; None for all else."""
    if hasattr(row, "iloc") and row.ndim == 1:
        return dict(zip(row.index, row.to_numpy(), strict=True))
    if hasattr(row, "_asdict") and all(np.ndim(cell) == 0 for cell in row):
        # `itertuples` puts the index first, under this name.
        return {key: cell for key, cell in row._asdict().items() if key != "Index"}
    return row if isinstance(row, Mapping) else None


def _is_categorical(column: Any) -> bool:
    dtype = str(getattr(column, "dtype", getattr(column, "type", "")))
    return dtype.lower().startswith(("categor", "dictionary", "enum"))


def _stacked(header: tuple[Hashable, ...] | None, columns: list[Any], name: str) -> Sheet:
    if unordered := [column for column in columns if isinstance(column, Mapping | Set)]:
        raise InputDataError(
            f"{name} holds a {type(unordered[0]).__name__} in place of a column. Give each column "
            "as a list; of a DataFrame, pass itself or to_dict('list')."
        )
    if not any(np.iterable(column) and not isinstance(column, str) for column in columns):
        columns = [
            np.array([c]) if isinstance(c, np.floating) else [c] for c in columns
        ]  # One row.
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


def _check_separator(sheet: Sheet, name: str) -> None:
    """Refuse the one column that pandas makes of a file with another separator than the comma."""
    if sheet.header is None or len(sheet.header) != 1 or not isinstance(sheet.header[0], str):
        return
    header, (cells,) = sheet.header[0], sheet.columns
    mark = max(SEPARATORS.replace(",", ""), key=header.count)
    # At a decimal comma pandas cuts the line, and moves its start to the index.
    pieces = [*cells, *(() if sheet.index is None else sheet.index)] if mark in header else []
    if any(mark in str(piece) for piece in pieces):
        raise InputDataError(
            f"{name} has the one column {header!r}: its file is separated by {mark!r}, but was "
            "read as if by commas. Pass the path of the file in place of the table."
        )
