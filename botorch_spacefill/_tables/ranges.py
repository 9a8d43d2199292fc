"""Point out the values that a column cannot hold, or is unlikely to."""

import warnings

import numpy as np
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from torch import Tensor

from .._utils.inputs import Array, to_array
from .._utils.rounding import precision, snap
from .cells import some
from .description import Description
from .sheet import Sheet, place_of


def check_ranges(
    X: Tensor, name: str, description: Description, box: Tensor, sheet: Sheet | None
) -> None:
    """Name the values that lie well outside the `2 x d` box, where old runs seldom do.

    That is by more than half of its width, or below half of a lower bound that is not nearly zero.
    """
    for position, (values, lower, upper) in enumerate(
        zip(to_array(X).T, *to_array(box), strict=True)
    ):
        column, width = description[position], upper - lower
        if column.kind == "categories" or not width:
            continue
        is_far = (values < lower - width / 2) | (values > upper + width / 2)
        if lower > (0 if column.log else width / 10):
            is_far |= values < lower / 2
        is_slip = _may_be_thousands(values, lower, upper) & (sheet is not None)
        if not len(rows := np.flatnonzero(is_slip if is_slip.any() else is_far)):
            continue
        found = (
            f"Column {description.title(position)} of {name} has "
            f"{some(values[rows], show='{:g}'.format)} at {place_of(rows, sheet)}, far outside its "
            f"range, {lower:g} to {upper:g}."
        )
        if is_slip.any():
            raise InputDataError(
                f"{found} That is ambiguous, since the point may set the thousands apart. Write "
                "the numbers without such a mark."
            )
        message = f"{found} Check the values, and that both are in raw units."
        warnings.warn(message, InputDataWarning, stacklevel=5)


def _may_be_thousands(values: Array, lower: float, upper: float) -> Array:
    """Mark such as 1.438 for 1438: far too small, and in the range without its point."""
    meant = (1000 * values).round(6)
    is_written_so = (values >= 1) & (values % 1 > 0) & (meant % 1 == 0)
    return is_written_so & (values < lower / 2) & (lower <= meant) & (meant <= upper)


def check_logarithms(
    X: Tensor, name: str, description: Description, sheet: Sheet | None = None
) -> None:
    """Refuse a value of `n x d` points that a column on a log scale cannot hold."""
    for position in description.logarithmic:
        if rows := (X[:, position] <= 0).nonzero()[:, 0].tolist():
            raise InputDataError(
                f"{name} must be positive on a log scale, but column {description.title(position)} "
                f"has {X[rows[0], position].item():g} at {place_of(rows, sheet)}. If zero means "
                "that it is absent, as in a control run, list the column in `optional_dims` too. "
                "Otherwise drop the row."
            )


def warn_off_levels(X: Tensor, name: str, description: Description, positions: list[int]) -> None:
    """Point out a value in each of these columns that is none of its levels, beyond rounding."""
    for position in positions if len(X) else ():
        if (column := description[position]).levels is None:
            continue
        values, levels = X[:, position].detach(), torch.tensor(column.levels, device=X.device)
        if (off := ~torch.isin(snap(values.double(), levels, precision(X)), levels)).any():
            what = "categories' codes" if column.kind == "categories" else "levels"
            warnings.warn(
                f"Column {description.title(position)} of {name} has the value "
                f"{values[off][0].item():g}, which is none of its {what} "
                f"({some(column.levels, show='{:g}'.format)}). Check that the column is written as "
                "the space has it.",
                InputDataWarning,
                stacklevel=5,
            )
