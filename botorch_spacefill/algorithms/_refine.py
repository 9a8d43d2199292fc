"""Improve a design by moving all its points at once."""

import warnings
from collections.abc import Callable

import torch
from botorch.exceptions.warnings import NumericsWarning
from gpytorch.kernels import Kernel
from torch import Tensor

from .._tables.bounds import read_box
from .._tables.header import order_like
from .._tables.reading import read, read_points
from .._utils.inputs import (
    TensorLike,
    as_count,
    as_points,
    as_tolerance,
    check_option,
    check_size,
)
from .._utils.numerics.kriging import Kriging, repeats
from .._utils.random import sobol
from ..criteria._imspe import PredictionError
from ..embedding._embedding import Embedding
from ..measures import Measure
from ..measures._convert import MeasureLike, as_measure
from ._design import Design
from ._exchange import MAX_STEPS
from ._optimize import cast_within, minimize_points, support_boxes, typical_spacing

MAX_MOVED_POINTS = 4096
MAX_PAIR_ELEMENTS = 2**28
_EPSILON = torch.finfo(torch.float64).eps


@torch.no_grad()
def refine(
    X: TensorLike,
    kernel: Kernel,
    measure: MeasureLike,
    *,
    criterion: str = "variance",
    X_baseline: TensorLike | None = None,
    bounds: TensorLike | None = None,
    tolerance: float = 1e-4,
    max_steps: int = 1000,
) -> Design:
    """Move the points of a design to a local minimum of a criterion, by L-BFGS-B on its logarithm.

    The criteria, of the baseline and ``X`` together, are:

    - ``"variance"``: the posterior variance of the integral, as in :func:`quadrature_rule`;
    - ``"mmd"``: :func:`squared_mmd` with equal weights;
    - ``"imspe"``: the mean squared prediction error, :func:`imspe`.

    The points stay on the measure's support. Any that start off it are first moved onto it, and
    copies of a point are nudged apart. Discrete columns of a product measure are held fixed; a
    wholly discrete or a constrained support is refused. The units of the columns and the scale
    of the kernel do not matter. With m baseline points, a step takes O((m + n)^3) time, or
    O((m + n)^2 d) for ``"mmd"``; ``m + n`` is at most 4096 and ``(m + n)^2 d`` at most 2^28.

    Args:
        X: The ``n x d`` points to start from, such as those of :func:`herding`.
        kernel: An unbatched, bounded kernel, positive definite at least conditionally.
        measure: A probability measure, or ``2 x d`` bounds.
        criterion: ``"variance"``, ``"mmd"`` or ``"imspe"``.
        X_baseline: ``m x d`` points that count but do not move.
        bounds: A ``2 x d`` box in which the points move instead, on the support or off it.
        tolerance: Stop when ten steps add less than this share of the gain so far.
        max_steps: Stop after this many steps, with an ``OptimizationWarning``.

    Returns:
        The moved points, without gradient. The weights are equal for ``"mmd"`` and otherwise those
        of :func:`quadrature_rule`. The trace is the criterion at the start and after each step.

    Example:
        >>> from botorch_spacefill import DistanceKernel, refine
        >>> design = refine([[0.1], [0.2]], DistanceKernel(), [[0.0], [1.0]], criterion="mmd")
        >>> design.points.flatten().sort().values.round(decimals=3)
        tensor([0.2500, 0.7500], dtype=torch.float64)
    """
    check_option("criterion", criterion, ("variance", "mmd", "imspe"))
    tolerance = as_tolerance(tolerance)
    max_steps = as_count(max_steps, "max_steps", most=MAX_STEPS)
    measure = as_measure(measure)
    measure._check_probability("refine")
    points, _, description = read(X, "X", measure._description)
    X = points.detach()
    baseline = X[:0] if X_baseline is None else read_points(X_baseline, "X_baseline", description)
    given, total = len(baseline), len(baseline) + len(X)
    check_pairs(total, measure.dim)
    start, baseline = X.double(), baseline.to(X.device, torch.float64)
    if bounds is None:
        boxes = support_boxes(measure, start, "refine", ", or pass bounds to move them in")
    else:
        boxes, own = read_box(bounds)
        boxes = boxes[:, order_like(own, description, "bounds") or slice(None)]
        boxes = as_points(boxes, "bounds", dim=measure.dim).to(start)
    embedding = Embedding(kernel, measure)
    embedding.form.require_bounded("refine")
    embedding.form.require_unbatched("refine")
    if len(X) == 0:
        return Design(X.clone(), X.new_empty(0), None, X.new_empty(0))

    spacing = typical_spacing(measure, total)
    start = _separate(start.clamp(*boxes), baseline, boxes, spacing)
    score = _criterion(criterion, embedding, measure, torch.cat([baseline, start]))

    def objective(points: Tensor) -> Tensor:
        value, rounding = score(torch.cat([baseline, points]))
        return value.clamp_min(rounding + 1e-300).log()

    points, trace = minimize_points(
        objective, start, boxes, spacing, "refine", max_steps=max_steps, tolerance=tolerance
    )
    points = cast_within(points, boxes, X.dtype)
    nodes = torch.cat([baseline, points.double()])
    value, rounding = score(nodes)
    if value < 10 * rounding:
        warnings.warn(
            f"The {criterion} is at rounding level, so it cannot tell good designs from bad. "
            "Use a rougher kernel or a shorter lengthscale.",
            NumericsWarning,
            stacklevel=3,
        )
    weights = _weights(criterion, embedding, nodes, embedding.potential(nodes))
    return Design(points, weights[given:].to(X.dtype), None, trace.exp().to(X.dtype))


def check_pairs(n: int, d: int) -> None:
    check_size("The number of points", n, MAX_MOVED_POINTS, "Use herding or draw_design for more.")
    check_size("n * n * d", n * n * d, MAX_PAIR_ELEMENTS, "Use herding or draw_design for more.")


def _separate(X: Tensor, baseline: Tensor, boxes: Tensor, spacing: Tensor) -> Tensor:
    """Nudge copies apart: they have one gradient, and would travel together."""
    nodes = torch.cat([baseline, X])
    first = repeats(nodes, nodes.new_zeros(len(nodes)))[0][len(baseline) :, None]
    nudges = spacing * (sobol(len(X), X.shape[1], 0, X.device) - 0.5) / 10
    nudges = torch.where((X + nudges).clamp(*boxes) == X + nudges, nudges, -nudges)
    return torch.where(first, X, (X + nudges).clamp(*boxes))


@torch.no_grad()
def _weights(criterion: str, embedding: Embedding, nodes: Tensor, potential: Tensor) -> Tensor:
    if criterion == "mmd":
        return torch.full_like(potential, 1 / len(potential))
    system = Kriging(embedding.gram(nodes, nodes), torch.ones_like(nodes[:, :1]), warn=False)
    return system.weights(potential[:, None], nodes.new_ones(1, 1))[:, 0]


def _criterion(
    criterion: str, embedding: Embedding, measure: Measure, start: Tensor
) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
    """Return a function from points to the criterion and its rounding error."""
    if criterion == "imspe":
        error = PredictionError(embedding.form, measure)
        noise = start.new_zeros(len(start))
        error.settle(start, noise, warn=False)
        return lambda nodes: error(nodes, noise)

    diagonal = embedding.diagonal(start).abs().max()

    def score(nodes: Tensor) -> tuple[Tensor, Tensor]:
        potential, energy = embedding.potential(nodes), embedding.energy()
        # The weights are optimal or constant, so the gradient need not pass through them.
        weights = _weights(criterion, embedding, nodes, potential)
        value = weights @ (embedding.form.apply(nodes, nodes, weights) - 2 * potential) + energy
        return value, _EPSILON * (diagonal + energy.abs()) * (2 + weights @ weights)

    return score
