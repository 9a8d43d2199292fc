"""The steps of a one-shot design. Points are in float64, as the target's dtype rounds them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._utils.rows import new_rows
from ._cube.one_shot import ObjectiveName, cube_design
from ._levels.balance import balance
from ._levels.crossing import cross_levels
from ._levels.described import represent_labels
from ._levels.groups import mix_categories
from ._pool.candidates import Pool
from ._pool.one_shot import pool_design, with_repeats
from ._pool.single import single_score_design
from ._strata import stratify_categories, stratify_marginals
from ._target import Target


class Options(NamedTuple):
    """The checked arguments of `draw_design`."""

    seed: int
    objective: ObjectiveName
    effort: float
    allow_repeats: bool


def whole_design(target: Target, n: int, baseline: Tensor, options: Options) -> Tensor:
    X = level_design(target, n, baseline, options)
    if n and not len(baseline) and options.objective == "balanced":
        X = stratify_categories(target, X, options.seed, options.effort)
    return X


def level_design(target: Target, n: int, baseline: Tensor, options: Options) -> Tensor:
    """Return n points that are well spread, and whose levels and pairs of levels are even."""
    X = _through_the_cube(target, n, baseline, options)
    if len(X) < n:
        target.check_count(n + len(baseline), chart=False)
        pool, taken = target.pool(n + len(baseline), options.seed), torch.cat([baseline, X])
        unused = pool.points[~pool.among(taken)]
        if len(X) + len(unused) < n:
            return _repeated(target, pool, torch.cat([X, unused]), n, len(baseline), options)
        X = torch.cat([X, _from_the_pool(target, pool, n - len(X), taken, options)])
    return _with_even_levels(target, X, baseline, options)


def _through_the_cube(target: Target, n: int, baseline: Tensor, options: Options) -> Tensor:
    """Map a design on the unit cube. It has no rows if there is no map that suits.

    It has fewer than n if levels or rounding have merged some.
    """
    # A finite space that is small enough to list is searched point by point instead.
    chart = target.chart if target.listing is None else None
    if options.objective != "balanced" and not (target.space and target.space.is_box):
        chart = None
    target.check_count(n + len(baseline), chart is not None)
    if chart is None or not n:
        return baseline[:0]
    unit = cube_design(
        n,
        chart.dim,
        options.seed,
        baseline=chart.to_cube(baseline) if len(baseline) else None,
        scales=target.scales,
        objective=options.objective,
        device=target.device,
        effort=options.effort,
    )
    X = chart.from_cube(unit)
    X = X if len(baseline) else stratify_marginals(target.measure, X)
    return new_rows(target.round(X), baseline)


def _from_the_pool(target: Target, pool: Pool, n: int, taken: Tensor, options: Options) -> Tensor:
    if options.objective in ("covering", "maximin") and target.space is not None:
        return single_score_design(target.space, pool, n, taken, options.objective, options.effort)
    return pool_design(target.space, target.listing, pool, n, taken, options.effort)


def _repeated(target: Target, pool: Pool, X: Tensor, n: int, old: int, options: Options) -> Tensor:
    """Make n points of too few, if that is allowed. X are all those that are left."""
    if not options.allow_repeats:
        raise target.too_few(n, len(X), old, "Ask for fewer, or pass allow_repeats=True.")

    def some(count: int) -> Tensor:
        return _with_even_levels(
            target, _from_the_pool(target, pool, count, X[:0], options), X[:0], options
        )

    return with_repeats(target.listing, pool, X, n, some)


def _with_even_levels(target: Target, X: Tensor, baseline: Tensor, options: Options) -> Tensor:
    if (space := target.space) is None or not len(X) or options.objective != "balanced":
        return X
    rng = np.random.default_rng(options.seed)
    if free := space.uncoupled(space.discrete):
        X, described = balance(space, X, baseline, free), target.description.descriptors
        for column in sorted(described.keys() & {*free}):
            X = represent_labels(space, X, baseline, column, described[column])
        X = mix_categories(space, X, baseline, described, rng)
    return cross_levels(target, X, baseline, rng, options.effort)
