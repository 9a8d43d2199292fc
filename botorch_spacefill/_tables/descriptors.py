"""Read a DataFrame whose index gives a category's labels, and whose columns describe them."""

from typing import Any

import numpy as np
from botorch.exceptions import InputDataError

from .._utils.inputs import Array, check_size
from .cells import as_number, plain, says_missing
from .sheet import as_sheet
from .values import Cells, read_numbers

MAX_DESCRIPTORS = 10_000
OWN_RATES = 12  # So many descriptors can each matter in its own degree.
_SAME = 1e-12  # A relative spread, or a correlation's gap from 1, below this is rounding.


def read_descriptors(frame: Any, title: str) -> Array | None:
    """Return a point for each row; None if no descriptor varies.

    The descriptors are standardised, and those that repeat another in any units are dropped. More
    than twelve are turned to their principal axes. The mean squared distance of two labels is 1.
    """
    check_size(f"The number of descriptors in {title}", frame.shape[1], MAX_DESCRIPTORS)
    columns = [_numbers(frame.iloc[:, [j]], title) for j in range(frame.shape[1])]
    if (texts := [name for name, own in zip(frame, columns, strict=True) if own is None]) and (
        type(frame.index).__name__ == "RangeIndex"
    ):
        raise InputDataError(
            f"The labels of {title} are its index, but that only numbers the rows. Pass "
            f"`table.set_index({texts[0]!r})`, or whichever column has the labels."
        )
    if len(texts) == len(columns):
        raise InputDataError(
            f"{title} has no column of numbers to describe its labels. Add some, or pass "
            "`list(table.index)` for plain labels."
        )
    F = np.stack([own for own in columns if own is not None], 1).astype(float)
    F = F / np.abs(F).max(0).clip(1e-300)
    F = (F - F.mean(0))[:, F.std(0) > _SAME]
    if not F.size:
        return None
    F /= np.linalg.norm(F, axis=0)
    F = F[:, [j for j in range(F.shape[1]) if (np.abs(F[:, j] @ F[:, :j]) < 1 - _SAME).all()]]
    if F.shape[1] > OWN_RATES:
        axes, sizes, _ = np.linalg.svd(F, full_matrices=False)
        F = (axes * sizes)[:, sizes**2 > _SAME * sizes[0] ** 2]
    return F * np.sqrt((len(F) - 1) / (2 * np.square(F).sum()))


def _numbers(column: Any, title: str) -> Array | None:
    """Return the values of a table of one column; None if it is mostly text, such as formulas."""
    name, values = column.columns[0], column.iloc[:, 0].tolist()
    given = [cell for cell in map(plain, values) if not says_missing(cell)]
    if 2 * sum(not isinstance(c, bool) and as_number(c) is None for c in given) > len(given):
        return None
    sheet = as_sheet({"": values}, title)
    assert sheet is not None
    numbers = read_numbers(Cells(sheet.columns[0], name, title, sheet), finite=False)
    if not (is_known := np.isfinite(numbers)).all():
        raise InputDataError(
            f"{title} has no finite {name!r} for {column.index[is_known.argmin()]!r}. Every label "
            "needs every descriptor: fill it in, or drop that column or that label."
        )
    return numbers
