"""The one rule for "this is the point that I asked for".

A row is a known point if each of its values is the same but for its dtype, or else is that value
as a spreadsheet or a person writes it: with three decimals or more, or six digits or more.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.rounding import DOUBLE, error, find_rows, nearby, precision, same
from .description import Description

_FEWEST_PLACES, _FEWEST_DIGITS, _MOST_PLACES = 3, 6, 12
# A match that replaces a value may move it by this share of its column's range, or of its level.
# Otherwise a true 0 would be taken for any value below 0.0005.
OF_RANGE, _OF_LEVEL = 0.01, 0.05


class Matches(NamedTuple):
    rows: Tensor  # For each row, the known point that it is, or -1.
    ambiguous: list[int]  # The rows that fitted several. They are taken for the nearest.


def match_rows(
    X: Tensor,
    known: Tensor,
    given: float = DOUBLE,
    *,
    slack: Tensor | float = 0.0,
    farthest: Tensor | float = torch.inf,
    once: bool = False,
) -> Matches:
    """Find float64 rows, whose dtype had the precision `given`, among the known points.

    Args:
        slack: A difference that counts as none, if any, for each value of the known points.
        farthest: The most that rounding may have moved each of those.
        once: Whether each known point may be taken by only one row.
    """
    X, known = X.detach(), known.detach()
    found = find_rows(X, known[:0] if once else known, given)
    if not len(known) or not len(left := (found < 0).nonzero()[:, 0]):
        return Matches(found, [])
    X, noise = X[left], error(X[left], given)
    slack, farthest = (torch.as_tensor(x).to(known).expand_as(known) for x in (slack, farthest))
    # No rounding moves a value farther than that to the fewest places does.
    scales = 10.0 ** _fewest_places(known)
    most = (known - (known * scales).round() / scales).abs().amax(0)
    reach = _half_unit(X, noise).minimum(most) + noise
    choices = list(nearby(X, known, reach + slack.amax(0) + error(known).amax(0)))
    free, ambiguous = torch.ones_like(known[:, 0], dtype=torch.bool), []
    for written in (False, True):  # Sure matches first, since they leave fewer choices.
        for row, near in choices:
            if found[left[row]] >= 0:
                continue
            gaps = (known[near] - X[row]).abs()
            close = same(X[row], known[near], given) | (gaps <= slack[near])
            if written:
                close |= gaps <= reach[row].minimum(farthest[near])
            if not (fits := close.all(1) & free[near]).any():
                continue
            options, misfits = near[fits], (gaps[fits] / (reach[row] + 1e-300)).amax(1)
            found[left[row]] = nearest = options[misfits == misfits.min()].min()
            free[nearest] = not once
            if written and (known[options] != known[nearest]).any():
                ambiguous.append(int(left[row]))
    return Matches(found, ambiguous)


def _fewest_places(X: Tensor) -> Tensor:
    """Return the decimals that each value must be written with; below zero if it is large."""
    return (_FEWEST_DIGITS - 1 - X.abs().log10().floor()).clamp(-_MOST_PLACES, _FEWEST_PLACES)


def _half_unit(X: Tensor, noise: Tensor) -> Tensor:
    """Return half a unit in the last decimal place of each value, counting at least the fewest."""
    reach, fewest = torch.zeros_like(X), _fewest_places(X)
    for places in range(_MOST_PLACES, int(fewest.min()) - 1, -1):
        ends_there = (X - X.round(decimals=places)).abs() <= noise
        reach = torch.where(ends_there & (places >= fewest), 10.0**-places / 2, reach)
    return reach


def recognise(X: Tensor, known: Tensor, given: float = DOUBLE, box: Tensor | None = None) -> Tensor:
    """Replace each float64 row of X by the known point that it is, if any.

    Without the `2 x d` box of their space, the columns' ranges are those of the known points.
    """
    if not (len(X) and len(known)):
        return X
    known = known.detach()
    widths = known.amax(0) - known.amin(0)
    if box is not None:
        widths = torch.where(box.isfinite().all(0), box[1] - box[0], widths).detach()
    rows, _ = match_rows(X, known, given, farthest=OF_RANGE * widths)
    return torch.where(rows[:, None] < 0, X, known[rows])


def restore_levels(X: Tensor, description: Description) -> Tensor:
    """Put back the levels that a table has rounded, as 1/3 to 0.333, where only one fits."""
    X, given = X.clone(), precision(X)
    for position, column in enumerate(description.columns):
        if column.levels is not None and column.labels is None:
            levels = torch.tensor(column.levels, device=X.device)[:, None]
            values, repeats = X[:, position].double().unique(return_inverse=True)
            rows, ambiguous = match_rows(
                values[:, None], levels, given, farthest=_OF_LEVEL * levels.abs()
            )
            rows[ambiguous] = -1
            X[:, position] = torch.where(rows < 0, values, levels[rows, 0])[repeats]
    return X
