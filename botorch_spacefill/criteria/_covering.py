"""The covering radius: exact where that is affordable, otherwise the widest gap found."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._utils.inputs import TensorLike, check_size
from .._utils.numerics.distances import exact_distances, nearest, row_blocks
from .._utils.progress import progress
from .._utils.random import sobol
from ..measures._convert import MeasureLike
from ..spaces._view import SpaceView
from ._region import Region, sample_size
from ._voronoi import exact_covering_radius

MAX_COVERING_POINTS = 1_000_000
MAX_COVERING_ENTRIES = 50_000_000

_EXACT_DIMENSION = 3
_CLIMBERS = 128
_STEPS = 60
_COSTLY_SEARCH = 8, 10  # The population and the steps, if each test of a point is costly.


def covering_radius(X: TensorLike, space: MeasureLike) -> Tensor:
    """Return the greatest distance from the space to the design, ``max_x min_i |x - x_i|``.

    Smaller is better. The distance is Euclidean in the units of ``X``, with different categories 1
    apart; ``design_report`` gives it free of units. Points may repeat or lie outside the space.

    The result is **exact** to rounding on a box with at most three columns of positive width, on a
    ``DiscreteMeasure``, and on a finite space of up to 131,072 points. Elsewhere it is an
    **estimate from below**: the widest gap found among up to 16,384 fixed points of the space and,
    on a box or ``DesignSpace``, by a search that starts from the best of them.

    Args:
        X: ``batch x n x d`` points, with n from 1 to 1,000,000 and ``n * d`` at most 5e7.
        space: ``2 x d`` bounds, a ``DesignSpace``, or any measure of bounded support.

    Returns:
        A ``batch`` tensor, without gradients.

    Example:
        >>> from botorch_spacefill import covering_radius
        >>> covering_radius([[3.0, 4.0]], [[0.0, 0.0], [6.0, 8.0]]).item()
        5.0
    """
    region = Region(space, scaled=False)
    X = region.given._read(X, batched=True, least=1)
    n, d = X.shape[-2:]
    check_size("The number of points", n, MAX_COVERING_POINTS, "Score a subset.")
    check_size("n * d", n * d, MAX_COVERING_ENTRIES, "Score a subset of the points.")
    if not region.bounded:
        raise InputDataError(
            "The measure is unbounded or does not state its bounds, so it has no covering radius. "
            "Pass bounds or a DesignSpace instead, or score the design with squared_mmd."
        )
    radii = X.new_tensor([widest_gap(region.encode(one), region) for one in X.reshape(-1, n, d)])
    if not radii.isfinite().all():
        raise InputDataError(f"The covering radius overflows {X.dtype}. Rescale the inputs.")
    return radii.reshape(X.shape[:-2])


def is_exact(region: Region) -> bool:
    if region.is_box:
        return int((region.bounds[1] > region.bounds[0]).sum()) <= _EXACT_DIMENSION
    return region.support[1]


def widest_gap(Z: Tensor, region: Region) -> float:
    """Return the covering radius of points that are already in the region's coordinates."""
    lower, upper = region.encode(region.bounds)
    Z, widths = Z - lower, (upper - lower).abs()
    # In this unit the answer is at most of order one, so no square that matters overflows.
    size = max(widths.max().item(), Z.abs().amax(-1).min().item())
    if not math.isfinite(size):
        return size
    unit = math.ldexp(1.0, math.frexp(size)[1] - 1)
    Z, widths = (Z / unit).clamp(-1e100, 1e100).unique(dim=0), widths / unit

    def place(X: Tensor) -> Tensor:
        return (region.encode(X) - lower) / unit

    if region.is_box and is_exact(region):
        return unit * exact_covering_radius(Z.cpu().numpy(), widths.cpu().numpy())
    if region.is_box:
        probes = _box_probes(len(widths), Z.device) * widths
        starts = probes[_gaps(probes, Z).topk(_CLIMBERS).indices]
        starts = torch.cat([starts, _flip(starts[: 2**15 // len(widths)], Z, widths)])
        return unit * _largest_gap(torch.cat([starts, _climb(starts, Z, widths)]), Z)
    points, complete = region.support
    if region.space is not None and not complete:
        points = _evolve(points, region.space, lambda X: _gaps(place(X), Z))
    return unit * max(_largest_gap(place(block), Z) for block in points.split(2**14))


def _box_probes(d: int, device: torch.device) -> Tensor:
    """Return corners of the unit cube, where the widest gap tends to lie, and interior points."""
    count = sample_size(d) // 2
    inner = sobol(count, d, 0, device)
    if 2**d > count:
        return torch.cat([inner, inner.round()])
    return torch.cat([inner, inner.new_tensor(np.array([*itertools.product((0, 1), repeat=d)]))])


def _gaps(probes: Tensor, X: Tensor) -> Tensor:
    """Return the distance from each probe to the design, to about 1e-8 of the box."""
    return nearest(probes, X)[0]


def _largest_gap(probes: Tensor, X: Tensor) -> float:
    """Rank the probes by matrix products, then measure those in doubt by direct differences."""
    squares = _gaps(probes, X).square()
    doubt = 1e-13 * (probes.square().sum(-1).max() + squares.max())
    blocks = row_blocks(probes[squares >= squares.max() - doubt], len(X))
    return max(exact_distances(block, X).amin(-1).max().item() for block in blocks)


def _flip(points: Tensor, X: Tensor, widths: Tensor) -> Tensor:
    """Walk from corner to neighbouring corner while that widens the gap.

    In many dimensions nearly every corner is a local maximum, which no gradient leaves.
    """
    corners = torch.where(points > widths / 2, widths, 0.0)
    walking = torch.arange(len(corners), device=X.device)
    for _ in progress(range(4 * _STEPS), "Covering radius"):
        here = corners[walking]
        distances, rows = torch.cdist(here, X).topk(min(len(X), 32), largest=False)
        changes = (widths - 2 * here)[:, None] * (widths - 2 * X[rows])
        best, column = (distances[..., None].square() + changes).amin(1).max(-1)
        better = best > distances[:, 0].square()
        walking, column = walking[better], column[better]
        if not len(walking):
            break
        corners[walking, column] = widths[column] - corners[walking, column]
    return corners


def _climb(points: Tensor, X: Tensor, widths: Tensor) -> Tensor:
    """Move points uphill on a soft minimum of squared distances, which hardens as steps shrink."""
    scale = _gaps(points, X).max()
    for share in progress(np.geomspace(0.3, 1e-4, _STEPS), "Covering radius"):
        pushes = []
        for block in row_blocks(points, len(X)):
            squares = (torch.cdist(block, X) / scale).square()
            pushes.append(block - (-squares / (0.3 * share)).softmax(-1) @ X)
        push = torch.cat(pushes)
        push = push * (((points > 0) | (push > 0)) & ((points < widths) | (push < 0)))
        step = share * scale * torch.nn.functional.normalize(push, dim=-1)
        points = (points + step).clamp_min(0).minimum(widths)
    return points


def _evolve(sample: Tensor, space: SpaceView, gaps: Callable[[Tensor], Tensor]) -> Tensor:
    """Breed feasible points that are far from the design, by stepping away from one another.

    Such steps keep every equality, and shrink with the population as it gathers in a corner,
    whatever the corner's shape.
    """
    generator = torch.Generator(sample.device).manual_seed(0)
    size, steps = _COSTLY_SEARCH if space.is_costly else (2 * _CLIMBERS, _STEPS)
    best, order = gaps(sample).topk(min(size, len(sample)))
    points = sample[order]
    for _ in progress(range(steps), "Covering radius"):
        u = sample.new_empty(3, 4 * len(points)).uniform_(generator=generator)
        parent, other = points[(u[:2] * len(points)).long()]
        trials = parent.clone()
        trials[:, space.continuous] += (u[2, :, None] * (parent - other))[:, space.continuous]
        trials = space.snap(trials.masked_fill_(space.absent(parent), 0.0))
        trials = trials[gaps(trials) > best[-1]]  # The others are not worth a test.
        trials = trials[space.contains(trials)]
        best, order = torch.cat([best, gaps(trials)]).topk(len(points))
        points = torch.cat([points, trials])[order]
    return points
