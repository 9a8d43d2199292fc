"""Designs of a given size that minimise an energy: support points, projection and Fekete."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, as_number, as_tolerance, check_option, check_size
from .._utils.progress import progress
from .._utils.random import resolve_seed, sobol
from ..criteria._separation import physical_energy
from ..embedding._embedding import Embedding
from ..kernels import DistanceKernel, MultiquadricKernel
from ..measures import UniformMeasure
from ..measures._convert import MeasureLike, as_measure
from ._design import Design
from ._exchange import MAX_STEPS
from ._herding import herding
from ._optimize import cast_within, minimize_points, support_boxes
from ._refine import check_pairs, refine

MAX_SAMPLE = 100_000
MAX_PROJECTION_ELEMENTS = 2**25

_MAX_SWEEPS = 40
_SWAP_TOLERANCE = 1e-4  # A sweep that lowers the pairs' sum by a smaller share is the last.


@torch.no_grad()
def support_points(
    measure: MeasureLike,
    n: int,
    *,
    X_baseline: TensorLike | None = None,
    tolerance: float = 1e-3,
    max_steps: int = 1000,
    seed: int | None = None,
) -> Design:
    """Return n points of locally least energy distance to a measure (Mak and Joseph).

    With ``Y`` and ``Y'`` drawn from the measure, they minimise::

        (2 / n) sum_i E|x_i - Y| - (1 / n^2) sum_ij |x_i - x_j| - E|Y - Y'|

    On boxes and normal distributions the expectations are integrated, not sampled. Distances are
    Euclidean, so scale the columns first if their units differ. This is :func:`refine` with
    :class:`DistanceKernel`, started from :func:`herding`, and it has the same limits.

    Args:
        measure: A probability measure, or ``2 x d`` bounds. A :class:`DiscreteMeasure` of up to
            100,000 points counts as a sample: the result lies anywhere in its bounding box.
        n: The number of new points.
        X_baseline: ``m x d`` points that count but do not move.
        tolerance: Stop when ten steps add less than this share of the gain so far.
        max_steps: Stop after this many steps, with an ``OptimizationWarning``.
        seed: Seeds the start.

    Returns:
        A design of equal weights, whose trace is the energy distance.

    Example:
        >>> from botorch_spacefill import GaussianMeasure, support_points
        >>> design = support_points(GaussianMeasure([0.0], [1.0]), 2, seed=0)
        >>> design.points.flatten().sort().values.round(decimals=2)  # The quartiles.
        tensor([-0.6700,  0.6700], dtype=torch.float64)
    """
    measure, n = as_measure(measure), as_count(n)
    measure._check_probability("support_points")
    check_pairs(n, measure.dim)
    seed, bounds = resolve_seed(seed), None
    if (given := measure._as_discrete()) is not None:
        check_size("The sample", len(given.points), MAX_SAMPLE, "Pass a random subset of it.")
        bounds = measure._box()
    else:  # Refuse a support that refinement cannot keep to before any work is done.
        support_boxes(measure, measure._sample(1, 0), "support_points")
    # A sample is good enough for the start, and its potentials are cheap whatever the measure.
    kernel, sample = DistanceKernel(), measure.discretize(max(1024, 4 * n), seed)
    X_baseline = None if X_baseline is None else measure._read(X_baseline, "X_baseline")
    start = herding(kernel, sample, n, X_baseline=X_baseline, repeats=True, seed=seed)
    return refine(
        start.points.to(measure.dtype),
        kernel,
        measure,
        criterion="mmd",
        X_baseline=X_baseline,
        bounds=bounds,
        tolerance=tolerance,
        max_steps=max_steps,
    )


@torch.no_grad()
def projection_design(
    bounds: TensorLike,
    n: int,
    *,
    criterion: str = "maxpro",
    s: float | None = None,
    epsilon: float | None = None,
    tolerance: float = 1e-3,
    max_steps: int = 1000,
    seed: int | None = None,
) -> Design:
    """Return n points that stay apart in every subset of the columns.

    With the box scaled to the unit cube, both criteria use the projection kernel::

        K(x, y) = prod_j ((x_j - y_j)^2 + epsilon)^(-s / 2)

    ``"maxpro"`` minimises the mean of K over distinct pairs, which at the defaults gives the
    maximum-projection design of Joseph, Gul and Ba; it reaches the faces of the box. ``"mmd"``
    minimises the squared MMD to the uniform measure, which keeps inside. Swaps within the columns
    of a Latin hypercube come first, then L-BFGS-B. ``n * n * d`` is at most 2^25.

    Args:
        bounds: ``2 x d`` bounds. Columns of zero width are held fixed.
        n: The number of points.
        criterion: ``"maxpro"`` or ``"mmd"``.
        s: The exponent, positive. By default it is 2, or for ``"mmd"`` ``min(2, 4 / d)``, since a
            nearly diagonal kernel would draw the points to the centre.
        epsilon: The softening: by default 0 for ``"maxpro"`` and 0.01 for ``"mmd"``.
        tolerance: Stop when ten steps add less than this share of the gain so far.
        max_steps: Stop after this many steps, with an ``OptimizationWarning``.
        seed: Seeds the start.

    Returns:
        A design of equal weights. Its trace is the criterion during L-BFGS-B, to the power 1/d so
        that it cannot overflow.

    Example:
        >>> from botorch_spacefill import projection_design
        >>> X = projection_design([[0, 0], [1, 1]], 10, seed=0).points
        >>> bool(X.sort(0).values.diff(dim=0).min() > 0.05)
        True
    """
    check_option("criterion", criterion, ("maxpro", "mmd"))
    inside = criterion == "mmd"
    epsilon = as_number(0.01 * inside if epsilon is None else epsilon, "epsilon", zero=not inside)
    problem = _BoxProblem(bounds, n, "projection_design", tolerance, max_steps, seed)
    n, d = problem.shape
    check_size("n * n * d", n * n * d, MAX_PROJECTION_ELEMENTS, "Use draw_design for more points.")
    default = 4 / max(d, 2) if inside else 2.0
    s = as_number(default if s is None else s, "s")
    if n < 2:
        return problem.trivial()
    unit = problem.box.new_tensor([[0.0], [1.0]])
    line = Embedding(MultiquadricKernel(s, epsilon), UniformMeasure(unit)) if inside else None

    def log_potentials(U: Tensor) -> Tensor | None:
        return None if line is None else line.potential(U.reshape(-1, 1)).log().reshape(n, d)

    rows, columns = torch.triu_indices(n, n, 1, device=unit.device)
    lead = -d * s / 2 * math.log(epsilon) - math.log(n) if inside else 0.0  # The diagonal's share.

    def objective(U: Tensor) -> Tensor:
        pairs = _log_factors(U[rows] - U[columns], s, epsilon).sum(-1).logsumexp(0)
        if line is None or (potentials := log_potentials(U)) is None:
            return (pairs - math.log(len(rows))) / d
        cross = potentials.sum(-1).logsumexp(0) + math.log(2 / n)
        terms = torch.stack([pairs + math.log(2 / n**2), cross, d * line.energy().log()]) - lead
        # This is log(MMD^2 / diagonal). In many dimensions the diagonal is so large that adding
        # it to the other terms would round them away.
        return (terms[0].exp() - terms[1].exp() + terms[2].exp()).clamp_min(1e-15 - 1).log1p() / d

    def swapped(index: int) -> Tensor:
        U = (problem.start(index).argsort(0).argsort(0).double() + 0.5) / n
        return swap_within_columns(U, s, epsilon, log_potentials(U))

    # Small designs have local minima of very unequal quality, and are cheap to restart.
    restarts = min(max(2**16 // (n * n * d), 1), 16)
    start = min(map(swapped, range(restarts)), key=lambda U: float(objective(U)))
    design = problem.solve(objective, start, start.new_full((d,), 1 / n))
    return replace(design, trace=(design.trace + lead / d).exp().to(design.points.dtype))


@torch.no_grad()
def fekete_points(
    bounds: TensorLike,
    n: int,
    *,
    s: float = 1.0,
    tolerance: float = 1e-6,
    max_steps: int = 5000,
    seed: int | None = None,
) -> Design:
    """Return n points in a box at a local minimum of :func:`physical_energy`.

    That is the mean over pairs of ``|x_i - x_j|^-s``, or of ``-log|x_i - x_j|`` for ``s = 0``. For
    ``s < d`` the points crowd the boundary, following the equilibrium measure; for larger s they
    spread evenly, and approach a maximin design. Distances are Euclidean, in the box's units.
    n is at most 4096, and ``n * n * d`` at most 2^28.

    Args:
        bounds: ``2 x d`` bounds. Columns of zero width are held fixed.
        n: The number of points.
        s: The exponent, zero or positive.
        tolerance: Stop when ten steps add less than this share of the gain so far.
        max_steps: Stop after this many steps, with an ``OptimizationWarning``.
        seed: Seeds the start.

    Returns:
        A design of equal weights. Its trace is the energy, to the power 1/s if s is positive so
        that it cannot overflow.

    Example:
        >>> from botorch_spacefill import fekete_points
        >>> design = fekete_points([[-1.0], [1.0]], 4, s=0, seed=0)
        >>> design.points.flatten().sort().values.round(decimals=3)  # The Gauss-Lobatto nodes.
        tensor([-1.0000, -0.4470,  0.4470,  1.0000], dtype=torch.float64)
    """
    s = as_number(s, "s", zero=True)
    problem = _BoxProblem(bounds, n, "fekete_points", tolerance, max_steps, seed)
    n, d = problem.shape
    if n < 2:
        return problem.trivial()
    longest = problem.widths.max()
    shape = problem.widths / longest

    def objective(U: Tensor) -> Tensor:
        closest = torch.pdist((U * shape).detach()).min()
        if closest == 0:
            return U.new_tensor(math.inf)
        # In units of the closest pair, no power overflows.
        energy = physical_energy(U * shape / closest, s)
        return (energy.log() / s if s else energy) - closest.log()

    design = problem.solve(objective, problem.start(), n ** (-1 / d) * torch.ones_like(shape))
    trace = design.trace - longest.log()
    return replace(design, trace=(trace.exp() if s else trace).to(design.points.dtype))


class _BoxProblem:
    """Checked options, and the map from the unit cube to the box's columns of positive width."""

    def __init__(
        self,
        bounds: TensorLike,
        n: int,
        routine: str,
        tolerance: float,
        max_steps: int,
        seed: int | None,
    ) -> None:
        measure = as_measure(bounds)
        self.box, self.dtype, self.routine = measure._box().detach(), measure.dtype, routine
        if not measure._is_uniform_box():
            raise UnsupportedError(
                f"{routine} works on a plain box, which this {type(measure).__name__} is not. "
                "Pass 2 x d bounds, or use draw_design."
            )
        n = as_count(n)
        check_pairs(n, measure.dim)
        self.options: dict[str, Any] = {
            "tolerance": as_tolerance(tolerance),
            "max_steps": as_count(max_steps, "max_steps", most=MAX_STEPS),
        }
        self.free = self.box[1] > self.box[0]
        self.widths = (self.box[1] - self.box[0])[self.free]
        if n > 1 and not self.free.any():
            raise InputDataError(f"The bounds hold one point, but n is {n}. Widen them.")
        self.shape, self.seed = (n, len(self.widths)), resolve_seed(seed)

    def start(self, index: int = 0) -> Tensor:
        return sobol(self.shape[0], len(self.free), self.seed + index * 2**63, self.box.device)[
            :, self.free
        ]

    def _design(self, U: Tensor, trace: Tensor) -> Design:
        points = self.box[0].repeat(len(U), 1)
        points[:, self.free] += self.widths * U
        points = cast_within(points.clamp(*self.box), self.box, self.dtype)
        return Design(points, points.new_full((len(U),), 1 / max(len(U), 1)), None, trace)

    def trivial(self) -> Design:
        return self._design(
            torch.full_like(self.start(), 0.5), self.box.new_empty(0).to(self.dtype)
        )

    def solve(self, objective: Callable[[Tensor], Tensor], start: Tensor, gaps: Tensor) -> Design:
        cube = torch.stack([torch.zeros_like(gaps), torch.ones_like(gaps)])
        return self._design(
            *minimize_points(objective, start, cube, gaps, self.routine, **self.options)
        )


def _log_factors(differences: Tensor, s: float, epsilon: float) -> Tensor:
    return -s / 2 * (differences.square() + epsilon).log()


def swap_within_columns(
    U: Tensor, s: float, epsilon: float, log_potentials: Tensor | None
) -> Tensor:
    """Swap entries within columns while ``sum_(i != k) K_ik - 2 n sum_i P_i`` falls.

    Gradients cannot reorder a column under the projection kernel K. Its products of factors can
    overflow, so this search keeps their logarithms.

    `log_potentials` holds the 1-D potentials of the `n x d` entries; None leaves that term out.
    """
    n, d = U.shape
    U = U.clone()
    logs = torch.zeros_like(U) if log_potentials is None else log_potentials.clone()

    def column_logs(j: int) -> Tensor:
        return _log_factors(U[:, j, None] - U[:, j], s, epsilon).fill_diagonal_(0)

    pairs = sum(map(column_logs, range(1, d)), column_logs(0)).fill_diagonal_(-torch.inf)
    for _ in progress(range(_MAX_SWEEPS * (d > 1)), "Swapping"):
        gain = 0.0
        for j in range(d):
            own = column_logs(j)
            # The unit of all terms, so that none overflows.
            top = pairs.max() if log_potentials is None else pairs.max().maximum(logs.sum(1).max())
            pairs -= own
            pull = 2 * n * (logs.sum(1) - logs[:, j] - top).exp()
            pull = torch.zeros_like(pull) if log_potentials is None else pull
            order, share = _improve_column(
                (pairs - top).exp(), own.exp().fill_diagonal_(0), pull, logs[:, j].exp()
            )
            U[:, j], logs[:, j] = U[order, j], logs[order, j]
            pairs += own[order][:, order]
            gain += share
        if gain < _SWAP_TOLERANCE:
            break
    return U


def _improve_column(
    others: Tensor, own: Tensor, pull: Tensor, own_pull: Tensor
) -> tuple[Tensor, float]:
    """Return an order that lowers ``sum(others * own) - pull . own_pull``, and by what share."""
    # One product gives the change for every swap; each row's best is checked again before use.
    mixed = 2 * others @ own - pull[:, None] * own_pull
    half = mixed - mixed.diagonal()[:, None] + 2 * others * own
    changes, partners = (half + half.T).min(1)
    total, gain = float((others * own).sum()), 0.0
    R, F, q, p = (part.cpu().numpy() for part in (others, own, pull, own_pull))
    order = np.arange(len(own))
    for a in changes.argsort()[: int((changes < 0).sum())].tolist():
        b = int(partners[a])
        i, k = order[a], order[b]
        change = 2 * (R[a] - R[b]) @ (F[k] - F[i])[order] + 4 * R[a, b] * F[i, k]
        change -= (q[a] - q[b]) * (p[k] - p[i])
        if change < -1e-12 * total:
            order[a], order[b] = k, i
            gain -= change
    return torch.from_numpy(order).to(own.device), gain / total if total else 0.0
