"""Vertex exchange: minimise a convex function of the weights of a probability measure.

`exchange` is the loop, and `vertex_exchange` runs it on the squared MMD to a target.
"""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Protocol

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from botorch.exceptions.warnings import OptimizationWarning
from gpytorch.kernels import Kernel
from torch import Tensor

from .._tables.outcomes import check_same_rows
from .._utils.inputs import TensorLike, as_count, as_tensor, as_tolerance
from .._utils.progress import progress
from ..embedding._embedding import Embedding
from ..embedding._rows import kernel_rows
from ..measures._convert import MeasureLike, as_measure
from ._design import Design, gather_candidates
from ._herding import potential_and_energy

MAX_STEPS = 10**7

CACHED_ELEMENTS = 2**24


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


class Quadratic:
    """The objective ``w' K w - 2 w' potential + constant``, given the rows of K and ``K w``."""

    def __init__(
        self, row: Callable[[int], Tensor], field: Tensor, potential: Tensor, constant: float
    ) -> None:
        self.row, self.potential, self.constant = row, potential, constant
        self.gradient = 2 * (field - potential)

    def evaluate(self, weights: Tensor) -> tuple[float, Tensor]:
        value = float(weights.dot(self.gradient)) / 2 - float(weights.dot(self.potential))
        return value + self.constant, self.gradient

    def step(self, gaining: int, losing: int, most: float) -> float:
        change = self.row(gaining) - self.row(losing)
        descent = float(self.gradient[losing] - self.gradient[gaining]) / 2
        curvature = float(change[gaining] - change[losing])
        # Moving a mass a changes the objective by a^2 curvature - 2 a descent.
        mass = descent / curvature if descent < most * curvature else most
        self.gradient.add_(change, alpha=2 * mass)
        return mass


@torch.no_grad()
def vertex_exchange(
    kernel: Kernel,
    measure: MeasureLike,
    *,
    candidates: TensorLike | None = None,
    weights: TensorLike | None = None,
    tolerance: float = 1e-4,
    max_steps: int = 100_000,
    seed: int | None = None,
) -> Design:
    """Find the probability measure on the candidates that has the least MMD to a target.

    With ``g(x) = sum_i w_i K(x, x_i) - P(x)``, each step moves the best amount of mass from the
    support point of greatest g to the candidate of least g. Unlike herding, it can drop a point.
    The duality gap ``2 (sum_i w_i g(x_i) - min g)`` bounds the squared MMD's excess over its
    minimum. If the steps run out first, an ``OptimizationWarning`` says so.

    A step takes O(Nd) time. ``N * d`` is at most 2^27 and ``max_steps`` at most 10^7. The result
    carries no gradient.

    Args:
        kernel: An unbatched, bounded kernel, positive definite at least conditionally.
        measure: The target: a probability measure, or ``2 x d`` bounds.
        candidates: ``N x d`` points. By default, the atoms of a discrete measure, or else 4096
            quasi-random samples.
        weights: ``N`` non-negative starting weights, scaled here to sum to one. By default all the
            mass starts on the best single candidate.
        tolerance: Stop at a gap of this fraction of the best single candidate's squared MMD.
        max_steps: The greatest number of exchanges.
        seed: Seeds the default candidates.

    Returns:
        The candidates of positive weight, with the gap. The trace is the squared MMD at the start
        and after each exchange.

    Example:
        >>> from botorch_spacefill import DistanceKernel, vertex_exchange
        >>> nodes = [[0.0], [0.5], [1.0]]
        >>> design = vertex_exchange(DistanceKernel(), [[0.0], [1.0]], candidates=nodes)
        >>> design.weights.round(decimals=3).tolist()  # The trapezoid rule.
        [0.25, 0.5, 0.25]
    """
    tolerance, max_steps = as_tolerance(tolerance), as_count(max_steps, "max_steps", most=MAX_STEPS)
    measure = as_measure(measure)
    measure._check_probability("vertex_exchange")
    embedding = Embedding(kernel, measure)
    embedding.form.require_unbatched("vertex_exchange")
    embedding.form.require_bounded("vertex_exchange")
    check_same_rows(candidates=candidates, weights=weights)
    pool = gather_candidates(measure, 1, candidates, None, seed)
    points = pool.points
    start = None
    if weights is not None:
        # A discrete measure's weights are given for all its points, even those of no mass.
        own = measure._as_discrete() if candidates is None else None
        count, kept = (len(points), None) if own is None else (len(own.points), pool.rows)
        start = _starting_weights(weights, count, kept).to(points)
    rows = kernel_rows(embedding.form, points)
    potential, energy = potential_and_energy(embedding, rows, 0)
    alone = embedding.diagonal(points) - 2 * potential + energy
    if start is None:
        start = torch.zeros_like(alone)
        start[alone.argmin()] = 1.0
    # The same few points trade mass again and again.
    row = lru_cache(CACHED_ELEMENTS // len(points))(lambda index: rows(points[index]))
    field = embedding.form.apply(points, points[start > 0], start[start > 0])
    rounding = 1e-14 * float(potential.abs().max())
    result, trace, gap = exchange(
        Quadratic(row, field, potential, energy),
        start,
        "vertex_exchange",
        max_steps=max_steps,
        absolute=max(tolerance * float(alone.min()), rounding),
    )
    indices = result.nonzero()[:, 0]
    return pool.design(indices, result[indices], trace.clamp_min(0), gap)


def _starting_weights(weights: TensorLike, count: int, rows: Tensor | None) -> Tensor:
    weights = as_tensor(weights, "weights").double()
    if weights.shape != (count,):
        raise BotorchTensorDimensionError(
            f"weights must hold one number for each of the {count} candidates, "
            f"but has shape {tuple(weights.shape)}."
        )
    weights = weights if rows is None else weights.to(rows.device)[rows]
    if weights.min() < 0 or weights.max() == 0:
        raise InputDataError("The starting weights must be non-negative, and not all zero.")
    weights = weights / weights.max()
    return weights / weights.sum()
