"""Recognise told points among the pending ones."""

import math

import torch
from torch import Tensor

from .._tables.matching import Matches, match_rows
from ._domain import Domain

# A told point is a pending one if they are this close in the model's coordinates, however it came.
_SLACK = 1e-5


def match(domain: Domain, X: Tensor, given: float, pending: Tensor) -> tuple[Tensor, Matches]:
    """Find told rows among the pending points, and return them as they should be recorded.

    That is as told, but with the values as asked wherever those cannot have been run.
    """
    measure = domain.measure
    if len(X) and torch.equal(X, pending[: len(X)]):  # As they are in a run.
        return X, Matches(torch.arange(len(X), device=X.device), [])
    X = measure._recognise(X, given)
    if not len(pending):
        return X, match_rows(X, pending)
    coordinates = domain.coordinates
    logs = coordinates.logs & coordinates.floors.isinf()  # Zero is a value of an optional one.
    # How far each value moves for a unit step of the model's coordinate.
    ranges = coordinates.bounds.diff(dim=0) * torch.where(
        coordinates.logs, math.log(10) * pending, 1
    )
    matches = match_rows(X, pending, given, slack=_SLACK * ranges, once=True)
    lower, upper = measure._box().detach()
    impossible = (lower > X) | (upper < X) | (logs & (X == 0)) | (domain.whole is not None)
    impossible[:, measure._description.listed] = True
    asked = impossible & (matches.rows[:, None] >= 0)
    return torch.where(asked, pending[matches.rows], X), matches
