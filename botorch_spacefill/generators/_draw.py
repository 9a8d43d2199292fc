"""The one-shot design, on any space."""

import math
from collections.abc import Sequence
from typing import Any, get_args

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, as_number, check_option
from .._utils.random import resolve_seed
from ..measures._convert import MeasureLike
from ._blocks import block_sizes, blocked_design
from ._cube.one_shot import ObjectiveName
from ._steps import Options, whole_design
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
    blocks: int | Sequence[int] | None = None,
    shared: Sequence[int | str] | None = None,
    source: tuple[Any, Any] | None = None,
) -> Tensor:
    """Draw n distinct points that fill a space, or represent a measure, as well as n points can.

    On a box the result is an annealed Latin hypercube, and the box's units do not matter.
    Independent columns and Gaussians get that design through their quantile functions. On any
    other space the points minimise the energy distance to a sample of it, or to all its points
    if it is finite. A level of weight w in a ``DesignSpace`` gets n w points, rounded and counting
    the baseline, where distinct rows and the constraints allow it without doubling the largest gap.
    So does each pattern of optional columns, and interchangeable ones are used equally often.

    Columns of levels and labels are crossed: any two have their pairs of levels as evenly as a
    search finds, and all main effects can be told apart if n allows it. Where a standard
    orthogonal array of strength 2 with distinct rows has n runs, the result is one.

    Without a baseline, each column of a correlated Gaussian is stratified too. So are each
    category's points, in every continuous column that is neither constrained nor optional.

    Limits, counting the baseline: 20,000 points on a box, a Gaussian or independent columns;
    10,000 points and 2,000 columns on other spaces; 2,000,000 points times columns on all.
    Blocks may hold 4,096 new points, and number 512.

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
        objective: The default, ``"balanced"``, suits a model. The others serve one score in unit
            coordinates: ``"covering"`` makes the covering radius small, ``"maximin"`` the least
            distance large, and ``"discrepancy"`` the centred L2 discrepancy small. The last needs
            a continuous box, on which it and ``"maximin"`` give a Latin hypercube. Otherwise they
            give up the strata and the balance, and the radius is estimated from a sample.
        effort: Multiplies the budget of the search, and so its time; above 0 and at most 1,000.
        allow_repeats: If the space has fewer than n new points, repeat its points in proportion
            to their weights instead of raising ``ValueError``.
        blocks: The number of blocks, such as plates, among which the n points are divided; or a
            list of their sizes. Each is balanced and spread by itself, and so is the whole. The
            first blocks get any points that are left over.
        shared: The columns that take one value in each block. Those values are a design of their
            own, and constraints between them and the other columns hold.
        source: As in ``fit_surrogate``, if the baseline has rows of several sources. Only those of
            the source that it names count as taken.

    Returns:
        The ``n x d`` new points only, in the dtype and on the device of the space. They are
        in the order of the blocks.

    Example:
        >>> from botorch_spacefill import draw_design
        >>> X = draw_design([[0, 10], [1, 20]], 5, seed=0)
        >>> X[:, 1].sort().values
        tensor([11., 13., 15., 17., 19.], dtype=torch.float64)
        >>> X = draw_design({"T": (20, 80), "dose": (0, 1)}, 6, blocks=2, shared=["T"], seed=0)
        >>> X[:, 0].sort().values
        tensor([35., 35., 35., 65., 65., 65.], dtype=torch.float64)
    """
    check_option("objective", objective, get_args(ObjectiveName))
    limit = math.nextafter(MAX_EFFORT, math.inf)
    effort = as_number(effort, "effort", below=limit, must=f"be above 0 and at most {MAX_EFFORT:,}")
    n, target = as_count(n, most=MAX_DESIGN_POINTS), Target(space, kernel)
    baseline = target.read(X_baseline, "X_baseline", source=source)
    _check_objective(objective, target)
    options = Options(resolve_seed(seed), objective, effort, allow_repeats)
    columns = sorted({*target.description.positions(shared, "shared")})
    if blocks is None and not columns:
        return whole_design(target, n, baseline, options).to(target.dtype)
    sizes = block_sizes(n, blocks)
    return blocked_design(target, sizes, columns, baseline, options).to(target.dtype)


def _check_objective(objective: ObjectiveName, target: Target) -> None:
    space = target.space
    if objective == "discrepancy" and not (space is not None and space.is_box):
        raise UnsupportedError(
            'objective="discrepancy" needs a continuous box without constraints. Leave it out.'
        )
    if objective != "balanced" and (space is None or space.is_product):
        raise UnsupportedError(
            f'objective="{objective}" needs bounds or a DesignSpace. Leave it out.'
        )
