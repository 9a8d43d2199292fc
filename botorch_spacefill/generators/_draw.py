"""The one-shot design, on any space."""

from typing import Literal

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, check_option
from .._utils.random import resolve_seed
from ..measures._convert import MeasureLike
from ..spaces import DesignSpace
from ._cube.one_shot import cube_design
from ._pool.candidates import Pool, first_distinct, keys
from ._pool.levels import balance, ceilings, even_columns, is_balanced, mix_categories
from ._pool.polish import if_distinct, polish, stratify
from ._pool.quotas import are_equal, quotas, whole_counts
from ._pool.selection import Interaction, Selection, energy_distance
from ._target import MAX_DESIGN_POINTS, Target


@torch.no_grad()
def draw_design(
    space: MeasureLike,
    n: int,
    *,
    X_baseline: TensorLike | None = None,
    kernel: Kernel | None = None,
    seed: int | None = None,
    objective: Literal["balanced", "covering"] = "balanced",
    allow_repeats: bool = False,
) -> Tensor:
    """Draw n distinct points that fill a space, or represent a measure, as well as n points can.

    On a box the result is an optimised Latin hypercube, and the box's units do not matter.
    Independent columns and Gaussians get that design through their quantile functions. On any
    other space the points minimise the energy distance to a sample of it, or to all its points
    if it is finite. A level of weight w in a ``DesignSpace`` gets n w points, rounded and counting
    the baseline, where distinct rows and the constraints allow it without doubling the largest gap.

    Limits, counting the baseline: 20,000 points on a box, a Gaussian or independent columns;
    10,000 points and 2,000 columns on other spaces; 2,000,000 points times columns on all.

    Args:
        space: ``2 x d`` bounds, a ``DesignSpace``, a probability measure or a torch distribution.
        n: The number of new points.
        X_baseline: ``m x d`` points already taken; the new ones fill the gaps that they leave.
            They need not be feasible. One outside the space matters only if it is close to it.
        kernel: A GPyTorch kernel whose lengthscales say which inputs matter; only their ratios
            count. For bounds or a ``DesignSpace`` they are read in unit coordinates (the bounds
            mapped to [0, 1], after any logarithm), as in a model with ``Normalize``. For other
            measures they are read in raw units.
        seed: Fixes the design and leaves the global random state alone. By default one is drawn
            from torch's global generator.
        objective: ``"covering"`` gives up the even one-dimensional projections to make the
            covering radius small. It needs a continuous box.
        allow_repeats: If the space has fewer than n new points, repeat its points in proportion
            to their weights instead of raising ``ValueError``.

    Returns:
        The ``n x d`` new points only, in the dtype and on the device of the space.

    Example:
        >>> from botorch_spacefill import draw_design
        >>> X = draw_design([[0, 10], [1, 20]], 5, seed=0)
        >>> X[:, 1].sort().values
        tensor([11., 13., 15., 17., 19.], dtype=torch.float64)
    """
    check_option("objective", objective, ("balanced", "covering"))
    n, target = as_count(n, most=MAX_DESIGN_POINTS), Target(space, kernel)
    baseline, seed = target.read(X_baseline, "X_baseline"), resolve_seed(seed)
    if objective == "covering" and not (target.space is not None and target.space._is_box):
        raise UnsupportedError(
            'objective="covering" needs a continuous box without constraints. Leave it out.'
        )
    # A small finite space is searched whole, which the cube knows nothing of.
    chart = target.chart if target.listing is None else None
    target.check_count(n + len(baseline), chart is not None)
    X = baseline[:0]
    if chart is not None and n:
        unit = cube_design(
            n,
            chart.dim,
            seed,
            baseline=chart.to_cube(baseline) if len(baseline) else None,
            scales=chart.scales,
            objective=objective,
            device=target.device,
        )
        X = target.round(chart.from_cube(unit))
        # Levels and rounding can merge points. Candidates then take their places.
        X = X[first_distinct(X, set(keys(baseline)))]
    if len(X) < n:
        target.check_count(n + len(baseline), chart=False)
        pool = target.pool(n + len(baseline), seed)
        taken = torch.cat([baseline, X])
        unused = pool.points[~pool.among(taken)]
        if len(X) + len(unused) < n:
            if not allow_repeats:
                remedy = "Ask for fewer, or pass allow_repeats=True."
                raise target.too_few(n, len(X) + len(unused), len(baseline), remedy)
            return _repeat(target, pool, torch.cat([X, unused]), n).to(target.dtype)
        X = torch.cat([X, _select(target, pool, n - len(X), taken)])
    if target.space is not None and n:
        free = (target.space._columns.discrete & ~target.space._coupled).nonzero()[0].tolist()
        if free:
            X = mix_categories(target.space, balance(target.space, X, baseline, free), baseline)
    return X.to(target.dtype)


def _select(target: Target, pool: Pool, n: int, baseline: Tensor) -> Tensor:
    """Return n points of small energy distance, starting from the pool's candidates."""
    kernel, space = energy_distance(pool), target.space
    if space is None:
        return _choose(None, pool, kernel, n, baseline, [])
    discrete = space._columns.discrete.nonzero()[0].tolist()
    even = even_columns(space, pool, target.listing)
    X = _choose(space, pool, kernel, n, baseline, even)
    if not is_balanced(space, X, baseline, pool.points, discrete) and even != discrete:
        # Balance can wreck a design: under x + y <= 10 it puts all the integers on one edge.
        forced = _choose(space, pool, kernel, n, baseline, discrete)
        if is_balanced(space, forced, baseline, pool.points, discrete) and (
            _largest_gap(pool, forced, baseline) <= 2 * _largest_gap(pool, X, baseline)
        ):
            X = forced
    if space._freedom():
        X = if_distinct(polish(space, pool, X, baseline), X, baseline)
    return X if len(baseline) else if_distinct(stratify(space, X), X, baseline)


def _choose(
    space: DesignSpace | None,
    pool: Pool,
    kernel: Interaction,
    n: int,
    baseline: Tensor,
    levels: list[int],
) -> Tensor:
    selection = Selection(pool, kernel, levels)
    selection.add_baseline(baseline, n)
    if space is not None:
        selection.ceilings = ceilings(space, pool.points, baseline, n + len(baseline), levels)
    X = pool.points[
        selection.choose(n, sweeps=16 if space is not None and space._freedom() else 60)
    ]
    return balance(space, X, baseline, levels) if space is not None and levels else X


def _largest_gap(pool: Pool, X: Tensor, baseline: Tensor) -> float:
    design = pool.encode(torch.cat([X, baseline]))
    return max(float(torch.cdist(b, design).amin(1).max()) for b in pool.features.split(512))


def _repeat(target: Target, pool: Pool, X: Tensor, n: int) -> Tensor:
    """Extend X, the last unused points, by whole rounds of the space and then a part of one.

    If the points differ in weight, each gets its quota instead.
    """
    if target.listing is not None:
        points, rows = target.listing[0].unique(dim=0, return_inverse=True)
        weights = np.bincount(rows.cpu().numpy(), target.listing[1].cpu().numpy())
        if not are_equal(weights):
            shares = (quotas(weights, n - len(X) + len(points), np.ones(len(points))) - 1).clip(0)
            counts = torch.from_numpy(whole_counts(shares)).to(X.device)
            return torch.cat([X, points.repeat_interleave(counts, 0)])
    rounds, rest = divmod(n - len(X), len(pool.points))
    last = _select(target, pool, rest, X[:0]) if rest else X[:0]
    return torch.cat([X, pool.points.repeat(rounds, 1), last])
