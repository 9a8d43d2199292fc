"""Read and write the cells of CSV files and Excel workbooks."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from botorch.exceptions import InputDataError

from .._utils.extras import needs_extra
from .._utils.inputs import Array, check_size
from .cells import guarded, unguarded

MAX_FILE_BYTES, MAX_FILE_CELLS = 2**28, 2**25
# Of two that are on as many lines, the first is taken, since a comma may be a decimal mark.
SEPARATORS = ";\t|,"
_WORKBOOKS = ".xlsx", ".xlsm"
_SUFFIXES = ".csv", ".tsv", ".txt", *_WORKBOOKS


class Grid(NamedTuple):
    """The rows of a file, without its blank lines.

    Attributes:
        cells: `rows x columns` objects: text, or a workbook's numbers and booleans.
        lines: The number that a spreadsheet shows beside each row.
        widths: How many cells each row has, empty ones included.
        filled: The same, up to the last cell that holds anything.
    """

    cells: Array
    lines: Array
    widths: Array
    filled: Array


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def names_a_file(value: Any) -> bool:
    """Tell a path from the name of a column."""
    is_named_so = isinstance(value, str) and value.lower().endswith(_SUFFIXES)
    return is_named_so or isinstance(value, os.PathLike)


def read_grids(path: str | os.PathLike[str], name: str) -> dict[str, Grid]:
    """Return the sheets of a file that are not empty, with no guess at what their cells mean."""
    if not (path := Path(path).expanduser()).is_file():
        raise FileNotFoundError(
            f"{name} is taken for the path of a table, but there is no file {str(path)!r}."
        )
    check_size(f"The number of bytes in {path.name}", path.stat().st_size, MAX_FILE_BYTES)
    try:
        tables = (
            _read_workbook(path) if path.suffix.lower() in _WORKBOOKS else {"": _read_csv(path)}
        )
    except (UnicodeDecodeError, BadZipFile) as error:
        raise InputDataError(
            f"{path.name} is neither UTF-8 text nor an Excel workbook ({error}). Save it as "
            '"CSV UTF-8" or as .xlsx.'
        ) from None
    grids = {title: _grid(table) for title, table in tables.items()}
    return {title: grid for title, grid in grids.items() if grid.filled.any()}


def _grid(table: Any) -> Grid:
    widths, cells = table.notna().sum(axis=1).to_numpy(), table.fillna("").to_numpy(object)
    filled = ((cells != "") * np.arange(1, cells.shape[1] + 1)).max(1, initial=0)
    kept = np.flatnonzero(widths)
    return Grid(cells[kept], kept + 1, widths[kept], filled[kept])


def _read_csv(path: Path) -> Any:
    with needs_extra("tables", "pandas", "pandas"):
        import pandas

    text = path.read_text(encoding="utf-8-sig")
    lines = text.split("\n")
    separator = max(SEPARATORS, key=lambda mark: sum(mark in line for line in lines))
    width = 1 + max(line.count(separator) for line in lines)
    check_size(f"The number of cells in {path.name}", len(lines) * width, MAX_FILE_CELLS)
    try:
        # Only this engine tells the cells that a short row lacks from empty ones.
        table = pandas.read_csv(
            io.StringIO(text),
            sep=separator,
            engine="python",
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pandas.errors.ParserError as error:
        raise InputDataError(
            f"{path.name} is no valid CSV file ({error}). Check its quotation marks."
        ) from None
    return table.map(unguarded, na_action="ignore") if "'" in text else table


def _read_workbook(path: Path) -> dict[str, Any]:
    with needs_extra("tables", "pandas", "pandas"), needs_extra("tables", "openpyxl", "openpyxl"):
        import openpyxl  # noqa: F401
        import pandas

    tables = pandas.read_excel(
        path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
    )
    # Only a formula's error is NaN here.
    return {title: table.where(table.notna(), "#N/A") for title, table in tables.items()}


def write_grid(rows: Sequence[Sequence[Any]], path: Path) -> None:
    """Write rows of cells so that a spreadsheet keeps text as text. None is an empty cell."""
    if (suffix := path.suffix.lower()) == ".xlsx":
        _write_workbook(rows, path)
    elif suffix == ".csv":
        # Without the byte-order mark, Excel does not take the file for UTF-8.
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file).writerows(
                [guarded(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
            )
    else:
        raise ValueError(f"path must end in .csv or .xlsx, but is {str(path)!r}.")


def _write_workbook(rows: Sequence[Sequence[Any]], path: Path) -> None:
    with needs_extra("tables", "openpyxl", "openpyxl"):
        from openpyxl import Workbook

    book = Workbook()
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            cell = book.active.cell(i, j, value)
            if isinstance(value, str):  # Or else "=A" is a formula, and "01" a number once edited.
                cell.data_type, cell.number_format = "s", "@"
            elif isinstance(value, float):  # openpyxl would keep 16 digits of the 17.
                cell.value, cell.data_type = repr(value), "n"
    book.save(path)
