"""Seed an Optuna study with a space-filling design. Needs the extra ``optuna``."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from botorch.exceptions import UnsupportedError

from .._utils.extras import needs_extra
from .._utils.inputs import as_count
from .._utils.random import resolve_seed
from ._conditions import Conditions
from ._named_space import NamedSpace
from ._parameters import Choice, Range

with needs_extra("optuna", "optuna", "optuna"):
    from optuna import Study
    from optuna.distributions import (
        BaseDistribution,
        CategoricalDistribution,
        FloatDistribution,
        IntDistribution,
    )

__all__ = ["enqueue_design"]


def enqueue_design(
    study: Study,
    search_space: Mapping[str, BaseDistribution],
    n: int,
    *,
    seed: int | None = None,
    dependent_parameters: Mapping[str, Mapping[Any, Sequence[str]]] | None = None,
) -> list[dict[str, Any]]:
    """Queue a design as the next n trials of a study, which then returns to its own sampler.

    The design fills the gaps left by the trials that the study already has, whether finished,
    failed, running or waiting, and repeats none of them. Each call adds n more.

    Args:
        study: The study, with any sampler, storage and number of objectives.
        search_space: The distribution of each parameter, under the name and with the range that
            the objective suggests. The study's sampler chooses any parameter left out.
        n: The number of trials, within the limits of ``draw_design``.
        seed: Fixes the design. With None it is drawn from torch's global generator.
        dependent_parameters: For conditional parameters, ``{parent: {value: [names]}}``: those
            names are suggested only if the parent is, and has that value. Trials leave out their
            inactive parameters, and differ in their active ones.

    Returns:
        The parameters of the queued trials, in order.

    Example:
        >>> import optuna
        >>> from botorch_spacefill.integrations.optuna import enqueue_design
        >>> study = optuna.create_study()
        >>> space = {"depth": optuna.distributions.IntDistribution(1, 4)}
        >>> queued = enqueue_design(study, space, 4, seed=0)
        >>> study.optimize(lambda trial: trial.suggest_int("depth", 1, 4), n_trials=4)
        >>> sorted(trial.params["depth"] for trial in study.trials)
        [1, 2, 3, 4]
    """
    if not isinstance(study, Study):
        raise TypeError(f"study must be an optuna.Study, but is a {type(study).__name__}.")
    if not isinstance(search_space, Mapping) or not search_space:
        raise ValueError("search_space must map at least one name to an Optuna distribution.")
    parameters = {name: _describe(name, value) for name, value in search_space.items()}
    finish = Conditions(parameters, dependent_parameters).active
    space = NamedSpace(parameters, finish=finish)
    # A waiting trial has no parameters yet, only the values that it was queued with.
    taken = [
        finish(trial.system_attrs.get("fixed_params", {}) | trial.params)
        for trial in study.get_trials(deepcopy=False)
    ]
    design = space.design(as_count(n), taken, resolve_seed(seed))
    for point in design:
        study.enqueue_trial(dict(point))
    return design


def _describe(name: str, distribution: BaseDistribution) -> Choice | Range:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(distribution.choices)
    if isinstance(distribution, IntDistribution):
        return Range(distribution.low, distribution.high, distribution.step, distribution.log)
    if isinstance(distribution, FloatDistribution):
        if not math.isfinite(distribution.high - distribution.low):
            raise ValueError(f"search_space[{name!r}] needs finite bounds, but is {distribution}.")
        step = None if distribution.step is None else float(distribution.step)
        return Range(distribution.low, distribution.high, step, distribution.log)
    raise UnsupportedError(
        f"search_space[{name!r}] must be a FloatDistribution, IntDistribution or "
        f"CategoricalDistribution from optuna.distributions, but is {distribution!r}."
    )
