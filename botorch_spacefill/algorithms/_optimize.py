"""Local optimisation of points inside the support of a measure."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from .._utils.numerics.minimize import minimize
from .._utils.progress import progress
from ..measures import (
    Measure,
)

_FIRST_STEP = 0.1  # As a share of the spacing.
_WINDOW = 10  # The number of steps over which progress is judged.


def support_boxes(measure: Measure, X: Tensor, routine: str, remedy: str = "") -> Tensor:
    """Return `2 x n x d` bounds within which each row of X stays on the measure's support.

    Discrete columns are held, and in a mixture a point keeps to its nearest component. A support
    that is finite, or not made of boxes, is refused.
    """
    simple = measure._simplify()
    if simple._enumerate(1) is not None and (simple._box().diff(dim=0) == 0).all():
        return simple._box().detach()[:, None].expand(2, *X.shape)
    is_finite = len(simple._description.listed) == simple.dim
    boxes = None if is_finite else simple._boxes_around(X)
    if boxes is None:
        fault = "is discrete" if is_finite else "is constrained, or not known to be a box"
        raise UnsupportedError(
            f"{routine} moves points continuously within a box, but the support of this "
            f"{type(measure).__name__} {fault}. Choose among its points with herding or "
            f"sequential_quadrature{remedy}."
        )
    return boxes.detach()


def typical_spacing(measure: Measure, n: int) -> Tensor:
    """Return the distance, column by column, between n points spread over a measure."""
    sample = measure._sample(256, 0).detach()
    # The width of a uniform column; unlike the variance, it is usable for heavy tails.
    widths = 4 * (sample - sample.median(0).values).abs().mean(0)
    return widths * max(n, 1) ** (-1 / max(int((widths > 0).sum()), 1))


def minimize_points(
    objective: Callable[[Tensor], Tensor],
    X: Tensor,
    bounds: Tensor,
    spacing: Tensor,
    label: str,
    *,
    max_steps: int = 1000,
    tolerance: float = 1e-4,
    warn: bool = True,
) -> tuple[Tensor, Tensor]:
    """Minimise a function of `n x d` float64 points by L-BFGS-B, whatever its scale and theirs.

    `bounds` is `2 x d` or `2 x n x d` and may be infinite; `spacing` holds d typical distances.
    The objective may be infinite at trial points. The search ends when ten steps add less than
    `tolerance` times the gain so far. Returns the points, and the value at the start and after
    each step.
    """
    if torch.is_inference_mode_enabled():
        raise UnsupportedError(f"{label} needs gradients. Use torch.no_grad(), not inference mode.")
    lower, upper = (end.expand_as(X) for end in bounds.detach())
    X = X.detach().clamp(lower, upper)
    free = (upper > lower) & (spacing > 0)
    unit = (_FIRST_STEP * spacing.detach()).expand_as(X)[free]

    def place(moves: np.ndarray) -> Tensor:
        return X.masked_scatter(free, X[free] + unit * X.new_tensor(moves)).clamp(lower, upper)

    def evaluate(moves: np.ndarray) -> tuple[float, np.ndarray]:
        with torch.enable_grad():
            points = place(moves).requires_grad_()
            value = objective(points)
            if not (value.isfinite() and value.requires_grad):
                return float(value.detach()), np.zeros_like(moves)
            (gradient,) = torch.autograd.grad(value, points, materialize_grads=True)
        return float(value.detach()), (gradient[free] * unit).nan_to_num(0, 0, 0).cpu().numpy()

    moves = np.zeros(len(unit))
    start, gradient = evaluate(moves)
    if not math.isfinite(start):
        raise InputDataError(f"{label} cannot start: its criterion is not finite at these points.")
    trace = [start]
    # L-BFGS-B's first step is the gradient. Scaled by this, it moves no point more than `unit`.
    scale = np.abs(gradient).max(initial=0)

    def scaled(trial: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = evaluate(trial)
        # A finite rise makes the line search step back, whereas infinity would end it.
        return (value - start) / scale if math.isfinite(value) else 1.0, slope / scale

    def settled() -> bool:
        recent = trace[-_WINDOW - 1] - trace[-1] if len(trace) > _WINDOW else math.inf
        return recent <= tolerance * (start - trace[-1]) + 1e-12 * abs(trace[-1])

    def record(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        moves[:] = intermediate_result.x
        trace.append(start + scale * intermediate_result.fun)
        bar.update()
        if settled():
            raise StopIteration

    least, most = (((end - X)[free] / unit).cpu().numpy() for end in (lower, upper))
    with progress(None, label, max_steps) as bar:
        # A failed line search, as at a kink, is worth a fresh start for as long as that helps.
        while scale > 0 and len(trace) <= max_steps and not settled():
            before = trace[-1]
            options = {"maxiter": max_steps + 1 - len(trace), "maxfun": 2**30, "ftol": 0, "gtol": 0}
            minimize(scaled, moves, least, most, callback=record, **options)
            if before - trace[-1] <= tolerance * (start - trace[-1]):
                break
    if warn and scale > 0 and len(trace) > max_steps and not settled():
        warnings.warn(
            f"{label} stopped short of its tolerance after {max_steps} steps, while the design "
            "was still improving. Raise max_steps or the tolerance.",
            OptimizationWarning,
            stacklevel=4,
        )
    return place(moves), X.new_tensor(trace)


def cast_within(X: Tensor, bounds: Tensor, dtype: torch.dtype) -> Tensor:
    """Round float64 points to a dtype, inwards where the nearest value is out of bounds."""
    rounded = X.to(dtype)
    inwards = (rounded < bounds[0]).to(dtype) - (rounded > bounds[1]).to(dtype)
    moved = rounded.nextafter(inwards * torch.inf)
    return torch.where((inwards != 0) & (bounds[1] > bounds[0]), moved, rounded)
