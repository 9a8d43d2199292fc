"""The one-shot design, on any space."""

import math
from typing import get_args

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, as_number, check_option
from .._utils.random import resolve_seed
from .._utils.rows import new_rows
from ..measures._convert import MeasureLike
from ._categories import stratify_categories
from ._cube.one_shot import ObjectiveName, cube_design
from ._gaussian import stratify_marginals
from ._pool.levels import balance, mix_categories
from ._pool.one_shot import pool_design, with_repeats
from ._target import MAX_DESIGN_POINTS, Target

MAX_EFFORT = 1000


@torch.no_grad()
def draw_design(
    space: MeasureLike,
    n: int,
    *,
    X_baseline: TensorLike | None = None,
    kernel: Kernel | None = None,
    seed: int | None = None,
    objective: ObjectiveName = "balanced",
    effort: float = 1.0,
    allow_repeats: bool = False,
) -> Tensor:
    """Draw n distinct points that fill a space, or represent a measure, as well as n points can.

    On a box the result is an annealed Latin hypercube, and the box's units do not matter.
    Independent columns and Gaussians get that design through their quantile functions. On any
    other space the points minimise the energy distance to a sample of it, or to all its points
    if it is finite. A level of weight w in a ``DesignSpace`` gets n w points, rounded and counting
    the baseline, where distinct rows and the constraints allow it without doubling the largest gap.
    So does each pattern of optional columns, and interchangeable ones are used equally often.

    Without a baseline, each column of a correlated Gaussian is stratified too. So are each
    category's points, in every continuous column that is neither constrained nor optional.

    Limits, counting the baseline: 20,000 points on a box, a Gaussian or independent columns;
    10,000 points and 2,000 columns on other spaces; 2,000,000 points times columns on all.

    Args:
        space: ``2 x d`` bounds, a ``DesignSpace``, a probability measure, a distribution of
            torch or SciPy, or a list of distributions for independent inputs.
        n: The number of new points.
        X_baseline: ``m x d`` points already taken; the new ones fill the gaps that they leave.
            They need not be feasible. One outside the space matters only if it is close to it.
        kernel: A GPyTorch kernel whose lengthscales say which inputs matter; only their ratios
            count. For bounds or a ``DesignSpace`` they are read in unit coordinates (the bounds
            mapped to [0, 1], after any logarithm), as in a model with ``Normalize``. For other
            measures they are read in raw units.
        seed: Fixes the design and leaves the global random state alone. By default one is drawn
            from torch's global generator.
        objective: The default, ``"balanced"``, suits a model. The others need a continuous box, and
            serve one score in unit coordinates. ``"maximin"`` is a Latin hypercube whose least
            distance is large, and ``"discrepancy"`` one whose centred L2 discrepancy is small.
            ``"covering"`` gives up the strata to make the covering radius small.
        effort: Multiplies the budget of the search, and so its time; above 0 and at most 1,000.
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
    check_option("objective", objective, get_args(ObjectiveName))
    limit = math.nextafter(MAX_EFFORT, math.inf)
    effort = as_number(effort, "effort", below=limit, must=f"be above 0 and at most {MAX_EFFORT:,}")
    n, target = as_count(n, most=MAX_DESIGN_POINTS), Target(space, kernel)
    baseline, seed = target.read(X_baseline, "X_baseline"), resolve_seed(seed)
    if objective != "balanced" and not (target.space is not None and target.space.is_box):
        raise UnsupportedError(
            f'objective="{objective}" needs a continuous box without constraints. Leave it out.'
        )
    # A finite space that is small enough to list is searched point by point instead.
    chart = target.chart if target.listing is None else None
    target.check_count(n + len(baseline), chart is not None)
    X = baseline[:0]
    if chart is not None and n:
        unit = cube_design(
            n,
            chart.dim,
            seed,
            baseline=chart.to_cube(baseline) if len(baseline) else None,
            scales=target.scales,
            objective=objective,
            device=target.device,
            effort=effort,
        )
        X = chart.from_cube(unit)
        X = target.round(X if len(baseline) else stratify_marginals(target.measure, X))
        # Levels and rounding can merge points. Candidates then take their places.
        X = new_rows(X, baseline)
    if len(X) < n:
        target.check_count(n + len(baseline), chart=False)
        pool = target.pool(n + len(baseline), seed)
        taken = torch.cat([baseline, X])
        unused = pool.points[~pool.among(taken)]
        if len(X) + len(unused) < n:
            if not allow_repeats:
                remedy = "Ask for fewer, or pass allow_repeats=True."
                raise target.too_few(n, len(X) + len(unused), len(baseline), remedy)
            X = torch.cat([X, unused])
            return with_repeats(target.space, target.listing, pool, X, n, effort).to(target.dtype)
        rest = pool_design(target.space, target.listing, pool, n - len(X), taken, effort)
        X = torch.cat([X, rest])
    if target.space is not None and n and (free := target.space.uncoupled(target.space.discrete)):
        X = mix_categories(target.space, balance(target.space, X, baseline, free), baseline)
    if target.space is not None and n and not len(baseline):
        X = stratify_categories(target.space, X, chart, target.scales, seed, effort)
    return X.to(target.dtype)
