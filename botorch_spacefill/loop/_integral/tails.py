"""The standard error that tails longer than a normal distribution's add to an estimate."""

import math

import torch
from torch import Tensor

from ...models._fitting.families import Polynomials
from ...models._fitting.members import Part
from .integrals import COARSE_SIZE, Integrals


def tail_error(part: Part, integrals: Integrals) -> float:
    columns = integrals.domain.coordinates.long_tailed_columns
    if not columns or isinstance(part.member.family, Polynomials):
        return 0.0
    sample, box = integrals.sample, integrals.domain.measure._box()
    beyond = (_error_beyond(part, sample, column, box[:, column]) for column in columns)
    return math.hypot(_error_in_gaps(part, sample, columns), *beyond)


def _total(part: Part, Z: Tensor) -> float:
    """Return the sum of the GP's means at some points, without its constant."""
    return float(part.member.form.apply(Z, part.member.Z, part.solution.coefficients).sum())


def _error_beyond(part: Part, sample: Tensor, column: int, ends: Tensor) -> float:
    """Return ``P(beyond) |the input's main effect at its outermost value|``, over both ends.

    No value says what f does farther out. It may well change there by as much again as it has
    from its average, as an exponential does under an exponential tail.
    """
    error, others = 0.0, sample[:COARSE_SIZE].clone()
    overall = _total(part, others)
    for sign, end, edge in zip((-1, 1), ends, part.member.Z[:, column].aminmax(), strict=True):
        if end.isinf():
            others[:, column] = edge
            outside = max(int((sign * (sample[:, column] - edge) > 0).sum()), 0.5)
            error += outside / len(sample) * abs(_total(part, others) - overall) / len(others)
    return error


def _error_in_gaps(part: Part, sample: Tensor, columns: list[int]) -> float:
    """Return the integral's change when inputs in long tails take the nearest value seen.

    The points lie far apart there, and in the gaps the GP returns to its constant whatever f
    does. The errors share a sign, which its own variance does not allow for.
    """
    held = sample.clone()
    for column in columns:
        seen, values = part.member.Z[:, column].sort().values, sample[:, column].contiguous()
        nearest = seen[torch.searchsorted((seen[1:] + seen[:-1]) / 2, values)]
        held[:, column] = torch.where((values < 0) | (values > 1), nearest, values)
    moved = (held != sample).any(1)
    return (_total(part, sample[moved]) - _total(part, held[moved])) / len(sample)
