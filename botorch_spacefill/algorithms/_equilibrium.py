"""Measures of least energy on a finite set."""

import math
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._tables.reading import read
from .._utils.inputs import TensorLike, as_count, as_tolerance, check_size
from .._utils.numerics.kriging import Kriging
from ..embedding._expand import expand
from ..embedding._formulas.form import Form
from ._design import Design
from ._exchange import MAX_STEPS, Quadratic, exchange, warn_if_short

MAX_CANDIDATES = 10_000
_GRAM_BLOCK = 2**20
LEAST_ROUND = 200
MOST_EXACT = 400  # On a larger support, dropping the negative weights beats an active-set solver.


@dataclass(frozen=True, eq=False, kw_only=True)
class EquilibriumMeasure(Design):
    """A :class:`Design` of least energy, with the certificate that it is so.

    A probability measure is optimal if and only if ``potential >= energy`` at every candidate, and
    a signed one if and only if ``potential == energy``. The ``gap`` is twice the worst violation.

    Attributes:
        energy: ``sum_ij w_i w_j K(x_i, x_j)``.
        capacity: ``1 / energy``. It may be negative or infinite if the kernel is only
            conditionally positive definite.
        potential: ``sum_i w_i K(x, x_i)`` at each of the ``N`` candidates.

    Example:
        >>> from botorch_spacefill import DistanceKernel, equilibrium_measure
        >>> result = equilibrium_measure([[0.0], [0.5], [1.0]], DistanceKernel())
        >>> round(result.energy.item(), 6), round(result.potential.min().item(), 6)
        (-0.5, -0.5)
    """

    energy: Tensor
    capacity: Tensor
    potential: Tensor


@torch.no_grad()
def equilibrium_measure(
    candidates: TensorLike,
    kernel: Kernel,
    *,
    signed: bool = False,
    tolerance: float = 1e-6,
    max_steps: int = 100_000,
) -> EquilibriumMeasure:
    """Find the measure of mass one on the candidates that has the least energy ``w' K w``.

    The signed measure solves a linear system; its weights are those of the best linear unbiased
    estimator of a constant mean. If none of them is negative it is also the best probability
    measure, which is otherwise found by rounds of vertex exchange, each followed by a solve on the
    support. An ``OptimizationWarning`` says when the certificate misses the tolerance, as it can
    for the signed measure of a very smooth kernel, whose system needs jitter.

    A singular kernel gives every atom infinite energy, so each candidate then stands for the cell
    around it: ``K(x, x)`` is replaced by the kernel at ``1 / (2 pi)`` of the way to the nearest
    candidate. For the logarithmic kernel on an evenly divided circle that is exact; elsewhere the
    error vanishes as the candidates grow dense, if the set has a measure of finite energy.

    It takes O(N^3) time and O(N^2) memory, and N is at most 10,000. The result carries no gradient.

    Args:
        candidates: ``N x d`` points.
        kernel: An unbatched kernel, positive definite at least conditionally. A product of singular
            kernels is refused if two candidates share a coordinate.
        signed: Whether weights may be negative.
        tolerance: The gap allowed, as a fraction of the range of the kernel's values.
        max_steps: The greatest number of vertex exchanges.

    Returns:
        The candidates of non-zero weight. The trace is the energy after each step.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel, equilibrium_measure
        >>> grid = torch.linspace(0, 1, 201, dtype=torch.float64)[:, None]
        >>> result = equilibrium_measure(grid, ProductMaternKernel(nu=0.5, lengthscale=0.5))
        >>> round(float(result.energy), 4), round(float(result.weights[0]), 2)
        (0.5, 0.25)
    """
    tolerance, max_steps = as_tolerance(tolerance), as_count(max_steps, "max_steps", most=MAX_STEPS)
    candidates, _, _ = reading = read(candidates, "candidates", least=1)
    check_size("The number of candidates", len(candidates), MAX_CANDIDATES)
    form = expand(kernel, candidates.shape[1])
    form.require_unbatched("equilibrium_measure")
    gram = _gram(form, candidates.double())
    least, greatest = map(float, gram.aminmax())
    allowed = max(tolerance * (greatest - least), 1e-14 * max(greatest, -least))
    if signed:
        weights, steps = _solve(gram), gram.new_empty(0)
    else:
        weights, steps = _probability_weights(gram, allowed, max_steps)
    potential = gram @ weights
    energy = weights.dot(potential)
    gap = 2 * float((energy - potential).abs().max() if signed else (energy - potential).max())
    remedy = "Use a rougher kernel or fewer candidates." if signed else "Raise max_steps."
    warn_if_short("equilibrium_measure", gap, allowed, remedy)
    indices, dtype = weights.nonzero()[:, 0], candidates.dtype
    return EquilibriumMeasure(
        candidates[indices],
        weights[indices].to(dtype),
        reading.in_table(indices),
        torch.cat([steps, energy[None]]).to(dtype),
        max(gap, 0.0),
        energy=energy.to(dtype),
        capacity=energy.reciprocal().to(dtype),
        potential=potential.to(dtype),
    )


def _gram(form: Form, points: Tensor) -> Tensor:
    """Return the Gram matrix, with the energies of cells in place of an infinite diagonal."""
    gram = points.new_empty(len(points), len(points))
    size = max(_GRAM_BLOCK // points.numel(), 1)
    for block, rows in zip(points.split(size), gram.split(size), strict=True):
        rows.copy_(form.gram(block, points))
    if form.singular:
        neighbours = points[gram.fill_diagonal_(-math.inf).argmax(1)]
        inside = points.lerp(neighbours, 1 / (2 * math.pi))
        gram.diagonal().copy_(form.paired(points, inside))
        if not gram.isfinite().all():
            form.require_bounded(
                "equilibrium_measure, on a lone candidate or candidates that share a coordinate,"
            )
    return gram


def _solve(gram: Tensor, nonnegative: bool = False) -> Tensor:
    """Return the weights of sum one and least energy. Any jitter will show in the gap."""
    ones = gram.new_ones(len(gram), 1)
    system = Kriging(gram, ones, warn=False)
    return (system.nonnegative_weights if nonnegative else system.weights)(0 * ones, ones[:1])[:, 0]


def _gap(gram: Tensor, weights: Tensor) -> float:
    potential = gram @ weights
    return 2 * float(weights.dot(potential) - potential.min())


def _probability_weights(gram: Tensor, allowed: float, max_steps: int) -> tuple[Tensor, Tensor]:
    """Return the non-negative weights of least energy, and the energies on the way."""
    weights, traces = _solve(gram), [gram.new_empty(0)]
    zeros = torch.zeros_like(weights)
    if weights.min() < 0:
        weights = zeros.index_fill(0, gram.diagonal().argmin(), 1.0)
    # Exchanges find the support quickly but its weights slowly, so a linear system gives those.
    while max_steps and _gap(gram, weights) > allowed:
        steps = min(max(2 * int(weights.count_nonzero()), LEAST_ROUND), max_steps)
        objective = Quadratic(gram.__getitem__, gram @ weights, zeros, 0.0)
        weights, trace, _ = exchange(
            objective, weights, "equilibrium_measure", max_steps=steps, absolute=allowed, warn=False
        )
        traces.append(trace[1:])
        max_steps -= steps
        weights = _settle(gram, weights)
    return weights, torch.cat(traces)


def _settle(gram: Tensor, weights: Tensor) -> Tensor:
    """Return weights of no more energy, solved for on as much of the support as stays positive."""
    support = weights.nonzero()[:, 0]
    while (solved := _solve(gram[support[:, None], support], len(support) <= MOST_EXACT)).min() < 0:
        support = support[solved > 0]
    settled = torch.zeros_like(weights).index_copy(0, support, solved)
    return min(settled, weights, key=lambda shares: float(shares @ gram @ shares))
