"""Choose rows of a pool."""

from collections import Counter

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._tables.matching import recognise
from .._utils.inputs import RECIPES, TensorLike, as_count, check_option, check_size
from .._utils.random import resolve_seed
from .._utils.rounding import precision
from .._utils.rows import keys, new_rows
from ..embedding._expand import expand
from ..embedding._rows import kernel_rows
from . import _tuning as tuning
from ._levels.balance import level_quotas
from ._pool.candidates import MAX_SELECTED, Pool, candidate_count
from ._pool.features import raw_features, table_features
from ._pool.rows import Table, read_table
from ._pool.selection import Interaction, Selection, energy_distance, with_marginals
from ._target import TooFewPointsError

MAX_SELECTED_ENTRIES = 2**25
_MOST_BALANCED = 32  # Columns of categories. Quotas for more would leave the distances no say.
_MOST_MARGINALS = 128  # Columns. Past that, a term for each costs much and gains little.


@torch.no_grad()
def select_subset(
    pool: TensorLike,
    n: int,
    *,
    X_baseline: TensorLike | None = None,
    kernel: Kernel | None = None,
    seed: int | None = None,
    allow_repeats: bool = False,
) -> Tensor:
    """Choose n rows that represent a pool: those of least MMD to it that swaps can find.

    By default the MMD is an energy distance, of the whole rows and of each column alone. A column
    enters as the mean of its standardised values and its standardised ranks, so neither its units
    nor a heavy tail matter. Text, categorical and boolean columns of a table are categories, and
    each category gets its share of the rows. Text that is all numbers, as with decimal commas, is
    read as numbers. Text that only names the rows is left out of the distances, with a warning.

    No ``N x N`` matrix is formed. Of a large pool, a random 8,192 rows (up to 32,768 for large n,
    and fewer past 4,096 columns) are the candidates, and up to 32,768 random rows stand for the
    whole. Past 1,024 columns, distances come from a random projection, so they are approximate.

    Limits: 10,000 rows and 2^25 entries, counting the baseline, from a pool of 16,384 columns,
    2,000 categories and 2^29 stored entries.

    Args:
        pool: ``N x d`` rows: an array, a table such as a DataFrame, or a sparse matrix of SciPy
            or torch.
        n: The number of rows to choose.
        X_baseline: ``m x d`` points already taken, in the pool or not. Rows equal to one of them,
            to three decimals or more, are not chosen, and the chosen ones fill the gaps that they
            leave. A table is read as by ``Measure.from_table``.
        kernel: A bounded GPyTorch kernel that defines the MMD instead. It sees the rows as given,
            so they must be numbers.
        seed: Fixes the choice. By default one is drawn from torch's global generator.
        allow_repeats: Whether equal rows may be chosen, as a test set needs; each point of the
            baseline then uses up one copy. By default a repeated row weighs more, but is chosen at
            most once.

    Returns:
        The n distinct positions of the chosen rows, as int64 on the device of the pool.

    Example:
        >>> from botorch_spacefill import select_subset
        >>> select_subset(torch.arange(9.0)[:, None], 3, seed=0).sort().values
        tensor([1, 4, 7])
    """
    check_option("allow_repeats", allow_repeats, (True, False))
    n, table = as_count(n, most=MAX_SELECTED), read_table(pool, X_baseline, kernel is not None)
    rows, d, total = table.rows, table.rows.shape[1], n + len(table.baseline)
    check_size("The number of points, with the baseline,", total, MAX_SELECTED)
    check_size("Their number times the dimension", total * d, MAX_SELECTED_ENTRIES)
    baseline = table.baseline[torch.arange(len(table.baseline), device=table.baseline.device)]
    baseline, seed = baseline.to(rows.device, rows.dtype).double().nan_to_num(), resolve_seed(seed)
    if n > len(rows):
        raise TooFewPointsError(
            f"n is {n:,}, more than the {len(rows):,} rows (candidates) of the pool. Ask for fewer."
        )
    if n == 0:
        return torch.empty(0, dtype=torch.long, device=rows.device)

    count = candidate_count(total, least=tuning.SUBSET_CANDIDATES)
    count = min(count, max(MAX_SELECTED_ENTRIES // d, 2 * total))
    features = table_features(table) if kernel is None else raw_features(d, rows.device)
    candidates = Pool(rows, None, count, seed, features, distinct=not allow_repeats)
    baseline = recognise(baseline, candidates.points, max(precision(X_baseline), precision(pool)))
    baseline = baseline if allow_repeats else new_rows(baseline)
    taken = _copies_taken(candidates.points, baseline)
    if (left := int((~taken).sum())) < n:
        beside = " besides those of X_baseline" if len(baseline) else ""
        remedy = (
            "" if allow_repeats else f", or for a test set pass allow_repeats=True: see {RECIPES}"
        )
        raise TooFewPointsError(
            f"n is {n:,}, but the pool has only {left:,} {'' if allow_repeats else 'distinct '}"
            f"rows{beside}. Ask for fewer{remedy}."
        )

    levels = list(table.categories) if len(table.categories) <= _MOST_BALANCED else []
    selection = Selection(candidates, _interaction(kernel, candidates), levels)
    selection.add_baseline(baseline, n, taken)
    selection.ceilings = _quotas(table, levels, candidates.points, baseline, n + len(baseline))
    chosen = candidates.rows[selection.choose(n, tuning.SWEEPS)]
    return chosen if table.positions is None else table.positions[chosen]


def _copies_taken(candidates: Tensor, baseline: Tensor) -> Tensor:
    """Mark one equal candidate for each row of the baseline."""
    taken, left = candidates.new_zeros(len(candidates), dtype=torch.bool), Counter(keys(baseline))
    for row, key in enumerate(keys(candidates) if left else ()):
        if left.get(key):
            taken[row], left[key] = True, left[key] - 1
    return taken


def _quotas(
    table: Table, levels: list[int], candidates: Tensor, baseline: Tensor, total: int
) -> np.ndarray:
    """Return, for each candidate, the sum of its categories' quotas."""
    result = np.zeros(len(candidates))
    for column in levels:
        counts, old = table.categories[column].numpy(), baseline[:, column].long().numpy()
        old, others = old[old < len(counts)], (old >= len(counts)).sum()
        result += level_quotas(counts * 1.0, total - others, old)[candidates[:, column].long()]
    return result


def _interaction(kernel: Kernel | None, pool: Pool) -> Interaction:
    if kernel is None:
        joint = energy_distance(pool)
        return with_marginals(joint, pool) if pool.features.shape[1] <= _MOST_MARGINALS else joint
    form = expand(kernel, pool.points.shape[1])
    form.require_bounded("select_subset")
    form.require_unbatched("select_subset")
    rows = kernel_rows(form, pool.features)
    return Interaction(rows, form.diagonal(pool.features), rows.field(pool.weights, pool.reference))
