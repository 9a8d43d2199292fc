"""What a cell of a table says, after a spreadsheet and `pandas.read_csv` have had their way."""

import math
import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from .._utils.inputs import Array

# What `pandas.read_csv` turns into NaN, in lower case.
_READ_AS_MISSING = {"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none"}
_FORMULA_ERRORS = {"#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
NUMBER_WORDS = {"inf": math.inf, "-inf": -math.inf, "true": 1.0, "false": 0.0}
_LARGEST_INTEGER = 2**53  # Past it, every float64 is a whole number.
# Invisible marks go, and the wide letters and digits of East Asian keyboards become the usual ones.
_USUAL: dict[int, int | None] = dict.fromkeys(map(ord, "\0\u200b\u200e\u200f\u2060\ufeff"))
_USUAL |= {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}([,. '\u2019])[0-9]{3}(\1[0-9]{3})*")
_MONTH = (
    "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|t?ember|o?ber)?"
)
# Text that a spreadsheet takes for a formula, a number, a date, a time, a boolean or an error.
_CONVERTED = re.compile(
    rf"\s*([-=+@#'].*|true|false|(?=.*\d)([-\d\s.,:/%()$€£+]|(?<=\d)e|[ap]m|{_MONTH})+)",
    re.IGNORECASE | re.DOTALL,
)


def is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex)


def is_finite(cell: Any) -> bool:
    return is_number(cell) and math.isfinite(cell)


def are_integers(values: Array) -> bool:
    return bool(((values % 1 == 0) & (abs(values) <= _LARGEST_INTEGER)).all())


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return not tidy(cell)
    try:
        return cell is None or bool(cell != cell)
    except TypeError:  # pandas's NA.
        return True
    except (ValueError, RuntimeError):  # An array.
        return False


def says_missing(cell: Any) -> bool:
    """Return whether it is empty, or says as "NA" and "#DIV/0!" do that there is no number."""
    if isinstance(cell, str):
        return fold(cell) in _READ_AS_MISSING or fold(cell) in _FORMULA_ERRORS
    return is_missing(cell)


def guarded(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would not keep as it is."""
    return "'" + text if _CONVERTED.fullmatch(text) or text != text.lstrip() else text


def unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and guarded(text[1:]) == text else text


def plain(cell: Any) -> Any:
    """Return Python's own number, boolean or text for a scalar of NumPy or torch."""
    is_time = isinstance(cell, np.datetime64 | np.timedelta64)  # Their `item` may be an integer.
    return cell.item() if getattr(cell, "ndim", None) == 0 and not is_time else cell


def tidy(text: str) -> str:
    """Remove the differences that nobody means: stray spaces, and the form of Unicode."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_USUAL).split())


def fold(text: str) -> str:
    """Remove those of letter case too, and such as that between the two signs for micro."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def is_plain_number(text: str) -> bool:
    return _PLAIN_NUMBER.fullmatch(text) is not None


def readings(text: str) -> dict[str, float]:
    """Return the number that text says with each decimal mark, "." or ",", under which it is one.

    Thousands may be set apart, and a currency sign may stand at either end.
    """
    text = tidy(text).replace("\u2212", "-")
    ends = "".join(sign for sign in text[:1] + text[-1:] if unicodedata.category(sign) == "Sc")
    text, found = text.strip(ends + " "), {}
    for mark in ".,":
        whole, has_mark, fraction = text.partition(mark)
        if groups := _THOUSANDS.fullmatch(whole):
            whole = whole.replace(groups[1], "")
        digits = f"{whole}.{fraction}" if has_mark else whole
        if "." not in whole and is_plain_number(digits):
            found[mark] = float(digits)
    return found


def as_number(cell: Any) -> float | None:
    """Return a number that the cell may be; None if it is none."""
    if isinstance(cell, str):
        return min(readings(cell).values(), default=None)
    return float(cell) if is_number(cell := plain(cell)) and not is_missing(cell) else None


def _typed(cell: Any) -> Any:
    return type(cell), cell  # True == 1 == 1.0, and yet a host may have them as three choices.


def _exact(cell: Any) -> Hashable:
    return isinstance(cell, bool), cell


def _tidied(cell: Any) -> Hashable:
    return _exact(tidy(cell) if isinstance(cell, str) else cell)


def _unguarded(cell: Any) -> Hashable:
    return _tidied(unguarded(cell) if isinstance(cell, str) else cell)


def _as_read(cell: Any) -> Hashable:
    """Return the number, boolean or empty cell that a CSV file makes of a label."""
    if not isinstance(cell, str):
        return _exact(None if is_missing(cell) else cell)
    if not (text := fold(cell)):
        return _exact(None)
    if text in ("true", "false"):
        return _exact(text == "true")
    values = {float(text)} if is_plain_number(text) else set(readings(cell).values())
    return _exact(values.pop() if len(values) == 1 else text)


# From the strictest to the loosest. The first under which anything matches decides.
SPELLINGS: tuple[Callable[[Any], Hashable], ...] = (_typed, _exact, _tidied, _unguarded, _as_read)


class Vocabulary:
    """Finds cells among some labels. An exact match comes first, so "CO" and "Co" stay apart."""

    def __init__(self, labels: Iterable[Any]) -> None:
        self._labels = list(map(plain, labels))
        self._indices: dict[Callable[[Any], Hashable], dict[Hashable, list[int]]] = {}

    def find(self, cell: Any) -> list[int]:
        """Return the positions of the labels that the cell may mean."""
        matches = (self.spelt(cell, spelling) for spelling in SPELLINGS)
        found = next(filter(None, matches), [])
        if isinstance(cell, str) or cell is None or not is_missing(cell):
            return found
        # pandas makes NaN of "NA" and "None", and also of a label that became a formula.
        if not (lost := [j for j, own in enumerate(self._labels) if says_missing(own)]):
            return found
        return lost + [j for j, own in enumerate(self._labels) if _is_formula(own)]

    def spelt(self, cell: Any, spelling: Callable[[Any], Hashable]) -> list[int]:
        if spelling not in self._indices:
            index = defaultdict(list)
            for position, label in enumerate(self._labels):
                index[spelling(_hashable(label))].append(position)
            self._indices[spelling] = index
        return self._indices[spelling].get(spelling(_hashable(plain(cell))), [])


def _is_formula(label: Any) -> bool:
    is_text = isinstance(label, str) and len(label) > 1 and not readings(label)
    return is_text and label[0] in "=+-@"


def _hashable(cell: Any) -> Hashable:
    """Stand in for a list, as Optuna allows among its choices, and for all that is missing."""
    if not isinstance(cell, str) and cell is not None and is_missing(cell):
        return np.nan
    return cell if isinstance(cell, Hashable) else ("unhashable", repr(cell))


def some(values: Iterable[Any], most: int = 8, show: Callable[[Any], str] = repr) -> str:
    """List values for a message, without the middle of a long list."""
    values = list(values)
    if len(values) <= most:
        return ", ".join(map(show, values))
    return ", ".join([*map(show, values[: most - 1]), "...", show(values[-1])])
