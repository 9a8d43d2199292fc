"""Vertex exchange: minimise a convex function of the weights of a probability measure."""

import math
import warnings
from typing import Protocol

import torch
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from ..._utils.progress import progress

MAX_STEPS = 10**7


class Objective(Protocol):
    """A convex criterion, which may keep running sums that follow the weights."""

    def evaluate(self, weights: Tensor) -> tuple[float, Tensor]:
        """Return the criterion and its gradient (up to an added constant) at the weights."""

    def step(self, gaining: int, losing: int, most: float) -> float:
        """Return the best mass in [0, `most`] to move between two points; it is then moved."""


def exchange(
    objective: Objective,
    weights: Tensor,
    label: str,
    *,
    max_steps: int,
    absolute: float = 0.0,
    relative: float = 0.0,
    warn: bool = True,
) -> tuple[Tensor, Tensor, float]:
    """Move mass from the support's worst point to the best point, again and again.

    See appendix A.3 of the paper, Vertex-exchange.

    Stops when the duality gap, ``weights . gradient - min(gradient)``, is at most `absolute` plus
    `relative` times the criterion. Returns the N weights, the criterion at the start and after
    each step, and the gap.
    """
    weights = weights.clone()
    outside = torch.zeros_like(weights).masked_fill_(weights == 0, -math.inf)
    trace = []
    for step in progress(range(max_steps + 1), label):
        value, gradient = objective.evaluate(weights)
        trace.append(value)
        least, gaining = gradient.min(0)
        gap = max(float(weights.dot(gradient) - least), 0.0)
        tolerance = absolute + relative * abs(value)
        if gap <= tolerance or step == max_steps:
            break
        losing = int((gradient + outside).max(0).indices)
        most = float(weights[losing])
        mass = objective.step(int(gaining), losing, most) if losing != gaining else 0.0
        if not mass > 0:  # The gap is only rounding error, so no step can lower the criterion.
            break
        weights[losing] = most - mass
        weights[int(gaining)] += mass
        outside[losing] = 0.0 if mass < most else -math.inf
        outside[int(gaining)] = 0.0
    if warn:
        warn_if_short(label, gap, tolerance, "Raise max_steps or the tolerance.")
    return weights, weights.new_tensor(trace), gap


def warn_if_short(label: str, gap: float, tolerance: float, remedy: str) -> None:
    if not gap <= tolerance:
        warnings.warn(
            f"{label} stopped short of its tolerance: the optimality gap is {gap:.3g}, and "
            f"{tolerance:.3g} was asked for. {remedy}",
            OptimizationWarning,
            stacklevel=3,
        )
