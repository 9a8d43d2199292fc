"""Find a family's most probable parameters, and how well the data determine them."""

import math
from typing import NamedTuple

import torch
from botorch.exceptions import InputDataError
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from .families import Family
from .solution import Solution

_STEPS, _RETRIES = 40, 6
_LONGEST_STEP = 2.0  # In any log parameter.
_SETTLED = 0.03  # A gain in log probability that is too small to matter.


class Optimum(NamedTuple):
    parameters: Tensor
    covariance: Tensor  # Of the parameters, in Laplace's approximation.
    penalty: float  # What turns the negative log likelihood into the negative log evidence.
    freedom: float  # The number of parameters that the data determine.


def optimize(family: Family, Z: Tensor, y: Tensor) -> Optimum:
    """Fit to values that are not all equal."""
    ends = [_descend(family, Z, y, start) for start in family.starts(len(y))]
    _, parameters, solution = min(ends, key=lambda end: end[0])
    information = solution.score(family.derivatives(parameters, Z))[1]
    # In the prior's own units, where its precision is the identity.
    root = torch.linalg.cholesky(family.precision.inverse())
    values, vectors = torch.linalg.eigh(root.T @ information @ root)
    values, vectors = values.clamp_min(0), root @ vectors
    penalty = _prior_loss(family, parameters) + values.log1p().sum() / 2
    covariance = vectors / (1 + values) @ vectors.T
    return Optimum(parameters, covariance, float(penalty), float((values / (1 + values)).sum()))


def _prior_loss(family: Family, parameters: Tensor) -> Tensor:
    offset = parameters - family.centre
    return offset @ family.precision @ offset / 2


def _descend(family: Family, Z: Tensor, y: Tensor, start: Tensor) -> tuple[float, Tensor, Solution]:
    """Fisher scoring with Marquardt's damping."""

    def visit(parameters: Tensor) -> tuple[float, Tensor, Solution]:
        solution = Solution(family.covariance(parameters, Z), y)
        loss = float(solution.loss + _prior_loss(family, parameters))
        return loss if math.isfinite(loss) else math.inf, parameters, solution

    (loss, parameters, solution), damping = visit(start), 1.0
    lower, upper = family.bounds
    for _ in range(_STEPS):
        slope, information = solution.score(family.derivatives(parameters, Z))
        slope = slope + family.precision @ (parameters - family.centre)
        free = ~((parameters <= lower) & (slope > 0) | (parameters >= upper) & (slope < 0))
        curvature = (information + family.precision) * (free & free[:, None])
        for _ in range(_RETRIES):
            damped = curvature + torch.full_like(slope, damping).diag()
            step = torch.linalg.solve_ex(damped, -slope * free).result
            step = step * (_LONGEST_STEP / step.abs().max()).clamp_max(1)
            try:
                trial = visit((parameters + step).clamp(lower, upper))
                if trial[0] < loss:
                    break
            except (InputDataError, NotPSDError):  # The kernel overflowed.
                pass
            damping = 6 * damping + 0.5
        else:
            break
        gain, (loss, parameters, solution), damping = loss - trial[0], trial, damping / 3
        if gain < _SETTLED and damping < 1:
            break
    return loss, parameters, solution
