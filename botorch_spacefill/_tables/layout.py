"""Find the runs on a sheet: below any titles, and with every cell under its own name."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from botorch.exceptions import InputDataError

from .._utils.inputs import Array
from .cells import NUMBER_WORDS, as_number, fold, is_missing, says_missing, some
from .header import locate
from .sheet import HEADER_DEPTH, Sheet, is_default, is_unnamed, missing

_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def under_names(sheet: Sheet, names: Sequence[Hashable], name: str) -> Sheet:
    """Skip the titles that stand above these names, if the table's own header lacks them."""

    def is_header(header: Sequence[Hashable]) -> bool:
        return len(locate(header, names, name)) == len(names)

    has_text = any(cells.dtype.kind == "O" for cells in sheet.columns)
    if sheet.header in (None, names) or not has_text or is_header(sheet.header or ()):
        return sheet
    for row in range(min(len(sheet.rows), HEADER_DEPTH)):
        if is_header([cells[row] for cells in sheet.columns]):
            return sheet.under(row)
    return under_titles(sheet)


def under_titles(sheet: Sheet) -> Sheet:
    """Take the header from further down, if its own has gaps and a row of names tops numbers."""
    if not is_default(sheet.index) or not any(map(is_unnamed, sheet.header or ())):
        return sheet
    for row in range(min(len(sheet.rows) - 2, HEADER_DEPTH)):
        names = [cells[row] for cells in sheet.columns if not is_missing(cells[row])]
        if not all(isinstance(own, str) and as_number(own) is None for own in names):
            continue
        lower = sheet.under(row)
        if len(set(names)) == len(lower.columns) and any(map(_are_numbers, lower.columns)):
            return lower
    return sheet


def _are_numbers(cells: Iterable[Any]) -> bool:
    return all(as_number(cell) is not None for cell in cells)


def check_has_header(sheet: Sheet, name: str) -> None:
    """Refuse a file whose first run would be taken for the names of its columns."""
    if sheet.grid is not None and all(as_number(cell) is not None for cell in sheet.header or ()):
        raise InputDataError(
            f"The first row of {name} holds numbers ({some(sheet.header or ())}), which may be "
            "names or a point. Give the columns names that are not numbers, in a row above."
        )


def check_row_lengths(sheet: Sheet, name: str) -> None:
    """Refuse a file in which a separator inside a cell has moved the later cells of its row."""
    if sheet.grid is None:
        return
    header = sheet.grid.widths[sheet.top + 1]
    widths, filled = sheet.grid.widths[sheet.rows + 1], sheet.grid.filled[sheet.rows + 1]
    too_long = filled > header
    # An empty cell too many is harmless, unless it may be the last column's, which others lack.
    if ((widths <= header) & (filled < header)).any():
        too_long |= (widths > header) & (filled == header)
    if too_long.any():
        row = int(too_long.argmax())
        cells = sheet.grid.cells[sheet.rows[row] + 1, : widths[row]]
        raise InputDataError(
            f"{name} has {widths[row]} cells at {sheet.place(row)} ({some(cells)}) but {header} in "
            "its header, so it is ambiguous which cell belongs to which column. If a number has a "
            "decimal comma, write a point or put the number in quotation marks."
        )


def check_rows_are_runs(
    sheet: Sheet, numeric: Sequence[int], labelled: Sequence[int], name: str
) -> None:
    """Refuse a row of units at the top, or of totals at the bottom."""
    if len(sheet.rows) < 2:
        return
    first, second = ([sheet.columns[j][row] for j in numeric] for row in (0, 1))
    words = [cell for cell in first if isinstance(cell, str) and not says_missing(cell)]
    words = [word for word in words if fold(word) not in NUMBER_WORDS]
    # One word with digits in it is more likely a number with a remark.
    are_units = len(words) > 1 or (len(words) == 1 and not any(map(str.isdigit, words[0])))
    if are_units and all(as_number(cell) is None for cell in first) and _are_numbers(second):
        raise InputDataError(
            f"{name} has no numbers at {sheet.place(0)}, but {some(words)}, which seem to be "
            "units. Delete that row; or, if it is a run, write its numbers."
        )
    last = (cells[-1] for j, cells in enumerate(sheet.columns) if j not in labelled)
    for cell in last:
        if isinstance(cell, str) and fold(cell).rstrip(":") in _SUMMARIES:
            raise InputDataError(
                f"{name} has {cell!r} at {sheet.place(-1)}, its last, which seems to sum up the "
                "others. Delete that row; or, if it is a run, change that word."
            )


def check_not_shifted(
    sheet: Sheet, fits: Callable[[list[Array]], bool], may_have_fractions: bool, name: str
) -> None:
    """Refuse a DataFrame whose first column pandas has taken for the index.

    It does so if the rows have more cells than the header, and each column then stands under the
    name to its left. A sorted or filtered table has such an index too, so there must be a sign of
    the extra cell, and the columns must fit the inputs once they are moved back.
    """
    index = sheet.index
    if is_default(index) or any(level is not None for level in index.names):
        return
    levels = [np.asarray(index.get_level_values(j))[sheet.rows] for j in range(index.nlevels)]
    moved_back = [*levels, *sheet.columns]
    numbers = [cells[~missing(cells)] for cells in moved_back if cells.dtype.kind in "iuf"]
    has_trailing_comma = missing(sheet.columns[-1]).all()
    has_decimal_comma = may_have_fractions and not any((cells % 1).any() for cells in numbers)
    is_no_position = any(level.dtype.kind == "f" for level in levels)
    has_sign = has_trailing_comma or has_decimal_comma or is_no_position or not fits(sheet.columns)
    if has_sign and fits(moved_back):
        raise InputDataError(
            f"The index of {name} ({some(index, 4)}) seems to be its file's first column, with "
            "every other column shifted to the left. pandas does that if the rows have more cells "
            "than the header, by a trailing comma or a decimal comma. Pass the path of the file in "
            "place of the table; or, if the columns are right, call reset_index(drop=True)."
        )
