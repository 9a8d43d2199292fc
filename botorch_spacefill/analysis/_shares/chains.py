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

_SMALL_BLOCK = 6  # Its subsets are so few that every chain can have an order of its own.
_ORDERS = 16  # Otherwise each subset costs a search, and so many orders serve a replicate.
_FULL_GRID = 0.5  # Rows that fill this share of the grid of their values are no mere sample.
_ROWS_PER_INPUT = 20


def draw_chains(
    measure: Measure, groups: Groups, rows: int, replicate: int
) -> tuple[Tensor, Tensor]:
    """Return `rows x (g + 1) x d` points, and the `rows x g` step at which each group is fixed.

    A chain runs from a point y to an independent point x. After k steps it has x's values in the
    first k groups of a random order, and values drawn given those in the rest.
    """
    d, g, seed = measure.dim, len(groups.columns), substream(SAMPLE_SEED, replicate)
    uniform = sobol(rows, 2 * d + g, seed, measure.device)
    pairs, keys = uniform[:, : 2 * d].unflatten(1, (d, 2)), uniform[:, 2 * d :]
    if max(map(len, groups.blocks)) > _SMALL_BLOCK:
        # Each order comes with its reverse. Chance assigns them, as Sobol' rows have patterns.
        keys = torch.cat([keys[: _ORDERS // 2], -keys[: _ORDERS // 2]])
        places = torch.randperm(rows, generator=torch.Generator().manual_seed(seed))
        keys = keys[places.to(keys.device) % len(keys)]
    steps = keys.argsort(1).argsort(1)
    known = steps[:, None, groups.owners(steps.device)] < torch.arange(g + 1).to(steps)[:, None]
    X = uniform.new_empty(known.shape)
    for place, columns in enumerate(groups.blocks):
        block = _block(measure, columns, pairs[:, columns], substream(seed, place), replicate)
        X[..., columns] = _follow(block, known[..., columns])
    return X, steps


def _follow(block: PairedBlock, known: Tensor) -> Tensor:
    """Draw once for each chain and set of known columns, so that other steps leave it alone."""
    if known.shape[-1] == 1:
        return torch.where(known, block.x[:, None], block.y[:, None])
    subsets, kinds = known.flatten(0, 1).unique(dim=0, return_inverse=True)
    X, kinds = block.x.new_empty(known.shape), kinds.view(known.shape[:2])
    for kind, subset in enumerate(subsets):
        rows, steps = (kinds == kind).nonzero(as_tuple=True)
        distinct, places = rows.unique_consecutive(return_inverse=True)
        X[rows, steps] = block.given(distinct, subset)[places]
    return X


def _block(
    measure: Measure, columns: list[int], uniform: Tensor, seed: int, replicate: int
) -> PairedBlock:
    part = measure._marginal(columns)._simplify()
    if len(columns) == 1:
        return PairedBlock(part, uniform)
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
    """Return the `... x g` parts of the variance, from `... x rows x (g + 1)` values on chains.

    Half the squared gap from the chain's end estimates the variance that is still open,
    ``E Var(f | known)``. Each group is credited with the drop at its own step.
    """
    still_open = (values - values[..., -1:]).square() / 2
    drops = -still_open.diff(dim=-1)
    return drops.gather(-1, steps.expand_as(drops)).mean(-2)
