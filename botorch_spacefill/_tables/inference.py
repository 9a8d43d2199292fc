"""Work out what the columns of a pool are, where no space says so."""

import re
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions import InputDataError, InputDataWarning

from .._utils.inputs import Array, TensorLike, as_points
from .cells import as_number, fold, is_plain_number, plain, tidy
from .description import Column, Description
from .layout import check_has_header, check_row_lengths, check_rows_are_runs, under_titles
from .reading import Reading, read_sheet
from .sheet import Sheet, as_sheet, is_unnamed
from .values import Cells, read_numbers

# A column with more different values than this, some of them fractions, holds measurements.
_MOST_NUMBERED_LABELS = 10
_RARE = 0.1  # A spelling or a stray cell with at most this share of the rows looks like a slip.
_NAMING, _LEAST_NAMED_ROWS = 0.9, 10  # So large a share of so many cells, all different, are names.
_FORMULA_LETTERS = 3  # Labels as short as "CO" and "Co" may well differ only by their case.
_SERIAL_NAMES = {"id", "index", "row", "run", "no", "no.", "#"}
_DATE = re.compile(r"(\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d\d(\d\d)?|\d{4}/\d\d/\d\d)([ T].*)?")
_WITH_UNIT = re.compile(r"(\D*?)([+-]?\d[\d.,]*)(\D*\d?)")


class Survey(NamedTuple):
    sheet: Sheet  # Without its empty rows and titles.
    description: Description
    naming: list[int]  # The columns that only tell the rows apart.


def survey(sheet: Sheet, name: str, *, keep_numbers: bool = False) -> Survey:
    """Describe a table. Text is categories, with codes in the order of their first rows.

    So are booleans and the dtype `category`, unless `keep_numbers`.
    """
    sheet, columns, naming = under_titles(sheet.without_empty_rows()), [], []
    check_has_header(sheet, name)
    check_row_lengths(sheet, name)
    numeric = [j for j, c in enumerate(sheet.columns) if len(c) > 1 and as_number(c[1]) is not None]
    labelled = [j for j, c in enumerate(sheet.columns) if len(c) and _ends_with_a_label(c)]
    check_rows_are_runs(sheet, numeric, labelled, name)
    for position, (title, values) in enumerate(zip(sheet.header or (), sheet.columns, strict=True)):
        cells, declared = Cells(values, title, name, sheet), title in sheet.declared
        cells.check_complete()
        has_text = values.dtype.kind == "O" and any(isinstance(c, str | bytes) for c in values)
        is_boolean = values.dtype.kind == "b"
        if has_text and (declared or not _holds_numbers(cells)):
            slips = {} if declared else _case_slips(cells)
            columns.append(column := _categories(cells, slips))
            if not declared and _only_names_rows(cells, len(column.labels or ())):
                naming.append(position)
            elif not declared:
                _check_dates(cells, column)
        elif not keep_numbers and (declared or is_boolean):
            columns.append(_categories(cells, {}))
        elif is_boolean:
            columns.append(Column(title, "levels", np.arange(2), (False, True)))
        else:
            if _only_numbers_rows(cells, keep_numbers):
                naming.append(position)
            columns.append(Column(title, "levels"))
    return Survey(sheet, Description(tuple(columns)), naming)


def read_pool(X: TensorLike, name: str, **options: Any) -> Reading:
    """Read points that no space describes. Only text becomes categories."""
    if (sheet := as_sheet(X, name)) is None:
        points = as_points(X, name, **options)
        return Reading(points, None, Description.unnamed(points.shape[-1], listed=True))
    sheet, description, _ = survey(sheet, name, keep_numbers=True)
    reading = read_sheet(sheet, name, description)
    return reading._replace(points=as_points(reading.points, name, **options))


def _warn(message: str) -> None:
    warnings.warn(message, InputDataWarning, stacklevel=7)


def _ends_with_a_label(cells: Array) -> bool:
    """A word that other rows have too is a label, even if it is "total"."""
    return isinstance(last := cells[-1], str) and any(str(cell) == last for cell in cells[:-1])


def _are_measurements(numbers: list[float]) -> bool:
    return len(set(numbers)) > _MOST_NUMBERED_LABELS and any(value % 1 for value in numbers)


def _holds_numbers(cells: Cells) -> bool:
    """Tell numbers that are written as text from labels such as "1", "2" and "4a"."""
    if cells.sheet.is_text and cells.numbers is not None:
        return True
    firsts, repeats = cells.distinct
    values = [as_number(cells.values[row]) for row in firsts]
    numbers = [value for value in values if value is not None]
    strays = np.array([value is None for value in values])[repeats]
    if not strays.any():
        # pandas reads plain numbers as such, so if they are text, somebody has made them so.
        texts = (cell for cell in cells.values[firsts] if isinstance(cell, str))
        return (
            cells.sheet.is_text
            or _are_measurements(numbers)
            or not all(map(is_plain_number, texts))
        )
    if (strays.mean() < 0.5 and _are_measurements(numbers)) or _has_unit(cells.values[firsts]):
        read_numbers(cells)  # It refuses the first cell that is no number.
    if strays.mean() <= _RARE:
        _warn(
            f"{cells.about(int(strays.argmax()))}, among numbers, so all its values count as "
            "categories. Write that cell as a bare number; or, if they are labels, give the column "
            "the dtype 'category'."
        )
    return False


def _has_unit(cells: Any) -> bool:
    """Return whether they are measurements that all have the same words around them."""
    parts = [_WITH_UNIT.fullmatch(tidy(str(cell))) for cell in cells]
    found = [part for part in parts if part is not None]
    if len(found) < len(parts) or len({(part[1], part[3]) for part in found}) > 1:
        return False
    return _are_measurements([as_number(part[2]) or 0.0 for part in found])


def _categories(cells: Cells, slips: dict[str, str]) -> Column:
    labels: dict[Any, Any] = {}
    try:
        for cell in map(plain, cells.values[cells.distinct[0]]):
            label = slips.get(tidy(cell), tidy(cell)) if isinstance(cell, str) else cell
            labels.setdefault((isinstance(label, bool), label), label)
    except TypeError as error:
        raise InputDataError(f"Column {cells.title!r} of {cells.table} has an {error}.") from None
    return Column.of_labels(cells.title, list(labels.values()))


def _only_names_rows(cells: Cells, count: int) -> bool:
    if (rows := len(cells.values)) < _LEAST_NAMED_ROWS or count < _NAMING * rows:
        return False
    _warn(
        f"Column {cells.title!r} of {cells.table} has {count:,} different texts in {rows:,} rows, "
        f"such as {cells.values[0]!r}, so it only names the rows, and says nothing of how alike "
        "they are. Drop it; or, if it holds dates or amounts, convert it to numbers."
    )
    return True


def _check_dates(cells: Cells, column: Column) -> None:
    if all(isinstance(label, str) and _DATE.fullmatch(label) for label in column.labels or ()):
        _warn(
            f"{cells.about(0)}. Dates in text count as unordered categories. Convert them to "
            "numbers, such as days, or give the column the dtype 'category'."
        )


def _case_slips(cells: Cells) -> dict[str, str]:
    """Map each rare "ETHANOL" to the usual "ethanol". Warn of those, and of doubtful cases."""
    (firsts, repeats), counts, rows = cells.distinct, Counter[str](), dict[str, int]()
    for row, count in zip(firsts, np.bincount(repeats).tolist(), strict=True):
        if isinstance(cell := cells.values[row], str):
            counts[tidy(cell)] += count
            rows.setdefault(tidy(cell), row)
    spellings, slips = dict[str, str](), {}
    for text, count in counts.most_common():
        usual = spellings.setdefault(fold(text), text)
        is_rare, is_word = count <= max(_RARE * counts[usual], 1), len(text) > _FORMULA_LETTERS
        if text == usual or not (is_rare or is_word):
            continue
        if is_rare and is_word and text in (usual.upper(), usual.lower(), usual.capitalize()):
            slips[text] = usual
        _warn(
            f"{cells.about(rows[text])}, and {usual!r} elsewhere. They count as "
            f"{'one category' if text in slips else 'two categories'}. Spell them alike; or, if "
            "they differ, give the column the dtype 'category'."
        )
    return slips


def _only_numbers_rows(cells: Cells, is_kept: bool) -> bool:
    values = cells.values if cells.numbers is None else cells.numbers
    is_serial = is_unnamed(cells.title) or fold(str(cells.title)) in _SERIAL_NAMES
    if not is_serial or values.dtype.kind not in "iuf" or (values % 1).any():
        return False
    if not len(np.unique(values)) == len(values) >= _LEAST_NAMED_ROWS:
        return False
    fate = "but counts as an input. Drop it if it is none"
    if not is_kept:
        fate = "so it has no part in the choice. Rename it if it is an input"
    _warn(f"Column {cells.title!r} of {cells.table} seems only to number the rows, {fate}.")
    return True
