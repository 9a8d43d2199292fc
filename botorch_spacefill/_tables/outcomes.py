"""Read the results that belong to some points: by the rows of those, and by name."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError

from .._utils.inputs import TensorLike
from .cells import some, tidy
from .files import names_a_file
from .header import locate
from .layout import check_has_header, check_row_lengths, under_titles
from .reading import Reading
from .sheet import Sheet, as_sheet, index_of, missing, shared_index
from .values import Cells, read_numbers


def named_columns(*values: Any) -> list[str]:
    """Return the columns of X's table that these arguments name."""
    lists = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [
        entry
        for entries in lists
        if all(isinstance(entry, str) and not names_a_file(entry) for entry in entries)
        for entry in entries
    ]


def outcome_names(Y: Any) -> list[str] | None:
    """Return the names that outcomes come with, if each has one."""
    names: Sequence[Hashable] = named_columns(Y) or getattr(Y, "__dict__", {}).get(
        "output_names", ()
    )
    if not names and (sheet := _own_sheet(Y, "Y")) is not None:
        names = sheet.header or ()
    texts = [name for name in names if isinstance(name, str) and tidy(name)]
    return texts if texts and len(texts) == len(names) else None


def read_outcomes(
    Y: TensorLike, reading: Reading, name: str = "Y", outputs: Sequence[str] | None = None
) -> TensorLike:
    """Return outcomes as an array with a row for each point, and NaN where one is missing.

    Y is an array, a table, a column, or the names of columns of the points' own table. If it has
    names and there are `outputs`, its columns are put in their order. An array is returned as it
    is, but for the rows that were empty in the points' table.
    """
    if names := named_columns(Y):
        sheet, table = beside_the_points(names, reading, name), "X"
    elif (own := _own_sheet(Y, name)) is not None:
        sheet, table = own, name
        check_pairing(sheet.index, reading, name)
    else:
        if (order := _order(outcome_names(Y), outputs, name)) is not None:
            Y = Y[..., order]
        return without_empty_rows(Y, reading)
    # Arithmetic on a column passes its name on, so the name of a Series says little.
    is_series = hasattr(Y, "iloc") and Y.ndim == 1
    given = None if is_series else names or outcome_names(sheet)
    places = _order(given, outputs, name) or range(len(sheet.columns))
    whole = reading.sheet if names and reading.sheet is not None else sheet
    titles = sheet.header or ()
    columns = [
        read_numbers(Cells(sheet.columns[j], titles[j], table, whole), finite=False) for j in places
    ]
    return without_empty_rows(np.stack(columns, 1).astype(float), reading)


def by_output(values: Any, outputs: Sequence[str] | None, name: str) -> Any:
    """Put a number for each output in the outputs' order, if a dict or a Series names them."""
    names = outcome_names(dict(values.items())) if hasattr(values, "items") else None
    if names is None or outputs is None:
        return values
    return [values[names[j]] for j in _order(names, outputs, name) or range(len(names))]


def _own_sheet(Y: Any, name: str) -> Sheet | None:
    if getattr(Y, "ndim", 2) == 1 and hasattr(Y, "iloc"):
        Y = {Y.name: Y}
    if (sheet := as_sheet(Y, name)) is not None and sheet.grid is not None:
        sheet = under_titles(sheet)
        check_has_header(sheet, name)
        check_row_lengths(sheet, name)
    return sheet


def beside_the_points(names: list[str], reading: Reading, name: str) -> Sheet:
    sheet = reading.sheet
    if sheet is None or sheet.header is None:
        raise InputDataError(
            f"{name} names the column(s) {some(names)}, but X is no table. Pass the values "
            "themselves, and outcomes as real numbers."
        )
    if len(set(names)) < len(names):
        raise InputDataError(f"{name} names a column twice in {some(names)}. Name each once.")
    found = locate(sheet.header, names, "X")
    if lacking := [own for j, own in enumerate(names) if j not in found]:
        raise InputDataError(
            f"{name} names the column {lacking[0]!r}, but X has only {some(sheet.header, 20)}. "
            "Correct the name, or add the column."
        )
    places = list(found.values())
    header, columns = tuple(sheet.header[j] for j in places), [sheet.columns[j] for j in places]
    return replace(sheet, header=header, columns=columns)


def _order(names: list[str] | None, outputs: Sequence[str] | None, name: str) -> list[int] | None:
    """Return where each output stands among the names; None if they go by position.

    Variances, unlike Y, may have names of their own.
    """
    if names is None or outputs is None:
        return None
    found = locate(names, outputs, name)
    if not found and len(names) == len(outputs) and name != "Y":
        return _by_stems(names, outputs)
    if len(found) < len(outputs):
        raise InputDataError(
            f"Outcomes are matched by name, but {name} has the columns {some(names)} for the "
            f"outputs {some(outputs)}. Rename them, or pass an array in the outputs' order."
        )
    return list(found.values())


def _by_stems(names: list[str], outputs: Sequence[str]) -> list[int] | None:
    """Match names such as "a_var" and "b_var" to the outputs "a" and "b" that they contain."""
    for own in names:
        for start in re.finditer(re.escape(outputs[0]), own):
            wanted = [own[: start.start()] + output + own[start.end() :] for output in outputs]
            if set(wanted) == set(names):
                return list(map(names.index, wanted))
    return None


def check_pairing(index: Any, reading: Reading, name: str) -> None:
    if index is not None and reading.sheet is not None and reading.sheet.index is not None:
        own = reading.sheet.index
        is_without_empty_rows = len(index) == len(reading.points)
        shared_index({"X": own[reading.sheet.rows] if is_without_empty_rows else own, name: index})


def check_same_rows(**values: Any) -> None:
    """Refuse pandas objects of one length whose indexes say that their rows do not correspond."""
    indexes = {name: index_of(value) for name, value in values.items()}
    if len({len(index) for index in indexes.values() if index is not None}) == 1:
        shared_index(indexes)


def without_empty_rows(Y: TensorLike, reading: Reading) -> TensorLike:
    count = len(reading.points)
    if reading.sheet is None or not hasattr(Y, "__len__") or getattr(Y, "ndim", 1) == 0:
        return Y
    kept = reading.in_table(torch.arange(count)).numpy()
    if len(Y) <= count or (count and kept[-1] >= len(Y)):
        return Y
    values = np.array(Y.tolist() if hasattr(Y, "tolist") else Y, dtype=object)
    # Any other length is the caller's to refuse.
    return values[kept].tolist() if missing(np.delete(values, kept, 0).ravel()).all() else Y
