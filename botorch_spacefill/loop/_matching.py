"""Recognise the pending points among those that are told, after any rounding on the way."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.rounding import error, same
from ._domain import Domain

_SLACK = 1e-5  # In the model's unit coordinates: room for a text file with six digits.
_FEWEST_PLACES, _MOST_PLACES = 3, 12


class Matches(NamedTuple):
    points: Tensor  # The told points, as they should be recorded.
    waiting: Tensor  # Which pending points are still pending.
    ambiguous: list[int]  # The told rows that fitted several pending points.


def match_pending(X: Tensor, given: float, pending: Tensor, domain: Domain) -> Matches:
    """Pair float64 rows of precision `given` with pending points, each at most once.

    A row is a pending point if it is the same but for its dtype, or else if it is that point
    written with three decimals or more.
    """
    X = domain.measure._recognise(X, given)
    waiting = pending.new_ones(len(pending), dtype=torch.bool)
    if not len(pending):
        return Matches(X, waiting, [])
    points, asked, reach = X.clone(), domain.encode(pending), _half_unit(X, given)
    unit = domain.transform(X)  # It may be infinite, where a small value was rounded to zero.
    left, ambiguous = list(range(len(X))), []
    for written in (False, True):  # Sure matches first, since they leave fewer choices.
        for row in left.copy():
            close = same(X[row], pending, given) | ((unit[row] - asked).abs() <= _SLACK)
            if written:
                close |= (X[row] - pending).abs() <= reach[row]
            if not (options := waiting & close.all(1)).any():
                continue
            gaps = ((X[row] - pending).abs() / (reach[row] + error(X[row]) + 1e-300)).amax(1)
            nearest = int(gaps.masked_fill(~options, torch.inf).argmin())
            waiting[nearest] = False
            left.remove(row)
            points[row] = domain.restore(X[row], pending[nearest])
            if written and (pending[options] != pending[nearest]).any():
                ambiguous.append(row)
    return Matches(points, waiting, ambiguous)


def _half_unit(X: Tensor, given: float) -> Tensor:
    """Return half a unit in the last decimal place of each value, counting at least three."""
    reach, noise = torch.zeros_like(X), error(X, given)
    for places in range(_MOST_PLACES, _FEWEST_PLACES - 1, -1):
        ends_there = (X - X.round(decimals=places)).abs() <= noise
        reach = torch.where(ends_there, 10.0**-places / 2, reach)
    return reach + noise
