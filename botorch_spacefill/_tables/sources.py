"""Read which source each row of a table comes from."""

import re
import warnings
from collections.abc import Hashable
from difflib import SequenceMatcher
from typing import Any, NamedTuple

import torch
from botorch.exceptions import InputDataError, InputDataWarning
from torch import Tensor

from .cells import as_number, fold, plain, tidy
from .description import Description
from .outcomes import beside_the_points, check_pairing, without_empty_rows
from .reading import Reading
from .sheet import as_sheet, index_of
from .values import Cells

TARGET = -1
LEAST_RUNS = 3  # With fewer, a source shows no shape.
_ALIKE = 0.65  # The share of their letters that a label and its slip have in common.


class SourceRows(NamedTuple):
    """The labels of the target and of the other sources, and each row's place among the latter."""

    target: str
    labels: list[str]
    places: Tensor  # It is TARGET in the target's rows.


def source_column(source: Any, description: Description) -> list[str]:
    """Check the argument `source`, and return the column of the table that it names, if any."""
    if source is None:
        return []
    if not isinstance(source, tuple | list) or len(source) != 2 or not _is_label(source[1]):
        raise InputDataError(
            'source must be a pair such as ("mesh", "fine"): the name of a column, or a label for '
            "each row; and then the label of the source to predict."
        )
    if not isinstance(name := source[0], str):
        return []
    if description.is_named and name in description.names:
        raise InputDataError(
            f"{name!r} is an input, so it cannot be the source too. Leave it out of the space."
        )
    return [name]


def read_sources(source: Any, reading: Reading) -> SourceRows:
    """Labels that differ only by case or spaces are one source, and so are 2 and "2.0"."""
    given, target = source
    if isinstance(given, str):
        title, sheet = given, beside_the_points([given], reading, "source")
    else:
        check_pairing(index_of(given), reading, "source")
        rows: Any = without_empty_rows(
            given.tolist() if hasattr(given, "tolist") else given, reading
        )
        count = len(reading.points)
        if (
            not isinstance(rows, list | tuple)
            or len(rows) != count
            or not all(map(_is_label, rows))
        ):
            raise InputDataError(
                f"source must begin with the name of a column, or with one label for each of the "
                f"{count} rows."
            )
        title, sheet = "source", as_sheet({"source": list(rows)}, "source")  # type: ignore[assignment]
    Cells(cells := sheet.columns[0], title, "the table", sheet).check_complete()
    places, labels = {_key(target): TARGET}, list[str]()
    for cell in cells:
        if _key(cell) not in places:
            places[_key(cell)] = len(labels)
            labels.append(_text(cell))
    own = torch.tensor([places[_key(cell)] for cell in cells], dtype=torch.long)
    for place in (own[own != TARGET].bincount() < LEAST_RUNS).nonzero()[:, 0].tolist():
        where = reading.place((own == place).nonzero()[:, 0].tolist())
        _note_stray(labels[place], [_text(target), *labels[:place], *labels[place + 1 :]], where)
    return SourceRows(_text(target), labels, own.to(reading.points.device))


def _note_stray(label: str, others: list[str], where: str) -> None:
    """A source with so few rows cannot be used, and may be a slip that would lose a run."""
    fact = f"The source {label!r} occurs only at {where}"
    for other in others:
        own, theirs = fold(label), fold(other)
        has_same_digits = re.findall(r"\d+", own) == re.findall(r"\d+", theirs)
        if has_same_digits and SequenceMatcher(None, own, theirs).ratio() >= _ALIKE:
            raise InputDataError(
                f"{fact}, and resembles {other!r}. Spell them alike; or, if they differ, drop it: "
                f"it takes {LEAST_RUNS} runs to use a source."
            )
    message = f"{fact}, so it is not used. If that label is mistyped, correct it."
    warnings.warn(message, InputDataWarning, stacklevel=5)


def _is_label(cell: Any) -> bool:
    return isinstance(cell, str | bytes) or not hasattr(plain(cell), "__len__")


def _key(cell: Any) -> Hashable:
    number = None if isinstance(plain(cell), bool) else as_number(cell)
    return fold(_text(cell)) if number is None else number


def _text(cell: Any) -> str:
    return tidy(str(plain(cell)))
