"""Choose rows of a pool."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, as_points, check_size
from .._utils.random import resolve_seed
from .._utils.rounding import align, precision
from .._utils.rows import new_rows
from ..embedding._expand import expand
from ..embedding._rows import kernel_rows
from . import _tuning as tuning
from ._pool.candidates import MAX_SELECTED, Pool, candidate_count
from ._pool.features import raw_features, standard_features
from ._pool.selection import Interaction, Selection, energy_distance
from ._target import MAX_CANDIDATE_DIMENSION, TooFewPointsError


@torch.no_grad()
def select_subset(
    pool: TensorLike,
    n: int,
    *,
    X_baseline: TensorLike | None = None,
    kernel: Kernel | None = None,
    seed: int | None = None,
) -> Tensor:
    """Choose n distinct rows that represent a pool: those of least MMD to it that swaps can find.

    By default the MMD is the energy distance between standardised columns, so their units do
    not matter. No ``N x N`` matrix is formed. Of a large pool, a random 8,192 distinct rows (up to
    32,768 for large n) are the candidates and up to 32,768 random rows stand for the whole, so that
    beyond one pass over the pool the time does not grow with it.

    Limits: 10,000 rows, counting the baseline, from a pool of 2,000 columns and 2^29 entries.

    Args:
        pool: ``N x d`` rows. A repeated row weighs more, but is chosen at most once.
        n: The number of rows to choose.
        X_baseline: ``m x d`` points already taken, in the pool or not. Rows equal to one of them
            are not chosen, and the chosen ones fill the gaps that they leave.
        kernel: A bounded GPyTorch kernel that defines the MMD instead. It sees the rows as given.
        seed: Fixes the choice. By default one is drawn from torch's global generator.

    Returns:
        The n indices of the chosen rows, as int64 on the device of the pool.

    Example:
        >>> from botorch_spacefill import select_subset
        >>> select_subset(torch.arange(9.0)[:, None], 3, seed=0).sort().values
        tensor([1, 4, 7])
    """
    n, points = as_count(n, most=MAX_SELECTED), as_points(pool, "pool").detach()
    d = points.shape[1]
    check_size("The dimension of pool", d, MAX_CANDIDATE_DIMENSION)
    baseline = as_points([] if X_baseline is None else X_baseline, "X_baseline", dim=d).detach()
    check_size("The number of points, with the baseline,", n + len(baseline), MAX_SELECTED)
    baseline = baseline.to(points).double().nan_to_num()
    baseline, seed = new_rows(baseline), resolve_seed(seed)
    if n > len(points):
        raise TooFewPointsError(
            f"n is {n:,}, more than the {len(points):,} rows (candidates) of the pool. "
            "Ask for fewer."
        )
    if n == 0:
        return torch.empty(0, dtype=torch.long, device=points.device)

    count = candidate_count(n + len(baseline), least=tuning.SUBSET_CANDIDATES)
    features = standard_features(points, None) if kernel is None else raw_features(points)
    candidates = Pool(points, None, count, seed, features)
    baseline = align(baseline, candidates.points, max(precision(X_baseline), precision(pool)))
    if (left := int((~candidates.among(baseline)).sum())) < n:
        beside = " besides those of X_baseline" if len(baseline) else ""
        raise TooFewPointsError(
            f"n is {n:,}, but the pool has only {left:,} distinct rows{beside}. Ask for fewer."
        )
    interaction = energy_distance(candidates) if kernel is None else _read(kernel, candidates)
    selection = Selection(candidates, interaction)
    selection.add_baseline(baseline, n)
    return candidates.rows[selection.choose(n, tuning.SUBSET_SWEEPS)]


def _read(kernel: Kernel, pool: Pool) -> Interaction:
    form = expand(kernel, pool.points.shape[1])
    form.require_bounded("select_subset")
    form.require_unbatched("select_subset")
    rows = kernel_rows(form, pool.features)
    return Interaction(rows, form.diagonal(pool.features), rows.field(pool.weights, pool.reference))
