"""An estimate of Shapley effects, from chains of points that share ever more inputs."""

import math
import warnings

import torch
from botorch.exceptions.warnings import InputDataWarning
from torch import Tensor

from ..._utils.random import sobol, substream
from ...measures import DiscreteMeasure, Measure
from ...measures._support import SAMPLE_SEED
from .conditional import MatchedBlock, NormalBlock, PairedBlock
from .groups import Groups, input_names
from .sampling import power_of_two

# Each subset of a block's inputs costs a search. If a block has no more subsets than this, every
# chain has its own order. Otherwise a replicate has as many orders as visit that many subsets.
_MOST_SUBSETS, _LEAST_ORDERS = 1024, 16
_BRANCHES = 4  # The independent completions of each point, if any of them come from donors.
_FULL_GRID = 0.5  # Rows that fill this share of the grid of their values are no mere sample.
_ROWS_PER_INPUT = 20


def draw_chains(
    measure: Measure, groups: Groups, rows: int, replicate: int
) -> tuple[Tensor, Tensor]:
    """Return `rows x (g + 1) x b x d` points, and the `rows x g` step at which each group is fixed.

    A chain runs from a point y to an independent point x. After k steps it has x's values in the
    first k groups of a random order, and values drawn given those in the rest. It has b
    branches, which share x and the order.
    """
    measure, deactivate = measure._all_active()
    d, g, seed = measure.dim, len(groups.columns), substream(SAMPLE_SEED, replicate)
    parts = [measure._marginal(columns)._simplify() for columns in groups.blocks]
    are_exact = all(part.dim == 1 or part._as_normal_scores() for part in parts)
    ends = 2 if are_exact else 1 + _BRANCHES
    uniform = sobol(rows, ends * d + g, seed, measure.device)
    pairs, keys = uniform[:, : ends * d].unflatten(1, (d, ends)), uniform[:, ends * d :]
    if 2 ** (largest := max(map(len, groups.blocks))) > _MOST_SUBSETS:
        # Each order comes with its reverse. Chance assigns them, as Sobol' rows have patterns.
        half = max(power_of_two(_MOST_SUBSETS // largest), _LEAST_ORDERS) // 2
        keys = torch.cat([keys[:half], -keys[:half]])
        places = torch.randperm(rows, generator=torch.Generator().manual_seed(seed))
        keys = keys[places.to(keys.device) % len(keys)]
    steps = keys.argsort(1).argsort(1)
    known = steps[:, None, groups.owners(steps.device)] < torch.arange(g + 1).to(steps)[:, None]
    X = uniform.new_empty(rows, g + 1, ends - 1, d)
    for place, (part, columns) in enumerate(zip(parts, groups.blocks, strict=True)):
        block = _block(measure, part, columns, pairs[:, columns], substream(seed, place), replicate)
        X[..., columns] = _follow(block, known[..., columns])
    return deactivate(X), steps


def _follow(block: PairedBlock, known: Tensor) -> Tensor:
    """Draw once for each chain and set of known columns, so that other steps leave it alone."""
    if known.shape[-1] == 1:
        return torch.where(known[..., None], block.x[:, None], block.y[:, None])
    subsets, kinds = known.flatten(0, 1).unique(dim=0, return_inverse=True)
    kinds = kinds.view(known.shape[:2])
    X = block.x.new_empty(*kinds.shape, *block.y.shape[1:])
    for kind, subset in enumerate(subsets):
        rows, steps = (kinds == kind).nonzero(as_tuple=True)
        distinct, places = rows.unique_consecutive(return_inverse=True)
        X[rows, steps] = block.given(distinct, subset)[places]
    return X


def _block(
    measure: Measure, part: Measure, columns: list[int], uniform: Tensor, seed: int, replicate: int
) -> PairedBlock:
    if len(columns) == 1:
        return PairedBlock(part._replicate(replicate), uniform)
    if (scores := part._as_normal_scores()) is not None:
        return NormalBlock(*scores, uniform)
    description, table = measure._description.select(columns), _sampled_table(measure, columns)
    return MatchedBlock(part, description, uniform, seed, table, replicate)


def _sampled_table(measure: Measure, columns: list[int]) -> DiscreteMeasure | None:
    """Return the rows that a user gave for these columns, if they are a sample of something."""
    is_stated = all(measure._description[j].levels is not None for j in columns)
    table = measure._marginal(columns)._simplify()._as_discrete()
    if table is None or (is_stated and measure._as_discrete() is None):
        return None
    points, weights = table.points[table.weights > 0], table.weights[table.weights > 0]
    grid = math.prod(len(column.unique()) for column in points.unbind(1))
    is_sample = len(points.unique(dim=0)) / grid < _FULL_GRID
    is_sample |= bool(table._samples_within())
    return DiscreteMeasure(points.double(), weights) if is_sample else None


def warn_of_short_tables(measure: Measure, groups: Groups) -> None:
    for columns in (block for block in groups.blocks if len(block) > 1):
        table = _sampled_table(measure, columns)
        if table is not None and len(table.points) < _ROWS_PER_INPUT * len(columns):
            names = [input_names(measure)[j] for j in columns]
            message = (
                f"A table of {len(table.points)} rows says little of how {names} depend on each "
                f"other, so their effects are rough. Give {_ROWS_PER_INPUT} rows for each input, "
                "or a DesignSpace or a GaussianCopula."
            )
            warnings.warn(message, InputDataWarning, stacklevel=4)


def chain_effects(values: Tensor, steps: Tensor) -> Tensor:
    """Return two `... x g` estimates of the parts of the variance, along a new first dimension.

    The `... x rows x (g + 1) x b` values are on chains. Each group is credited with the drop, at
    its own step, in the variance that is still open, ``v = E Var(f | known)``. With e_i the gap
    between branch i and the chain's end, v is estimated by::

        unbiased = mean over i != j of e_i e_j        steady = mean over i of e_i^2 / 2

    Both are right if the branches are exact draws, and the second has less noise. A donor's
    mismatch adds half its square to the second, but cancels in the first, as far as it differs
    between the branches. With one branch, both are the second.
    """
    gaps, b = values - values[..., -1:, :], values.shape[-1]
    squares = gaps.square().sum(-1)
    steady = squares / (2 * b)
    unbiased = (gaps.sum(-1).square() - squares) / (b * (b - 1)) if b > 1 else steady
    drops = -torch.stack([unbiased, steady]).diff(dim=-1)
    return drops.gather(-1, steps.expand_as(drops)).mean(-2)
