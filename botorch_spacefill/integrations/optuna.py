"""Seed an Optuna study with a space-filling design. Needs the extra ``optuna``."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from botorch.exceptions import UnsupportedError

from .._utils.extras import needs_extra
from .._utils.inputs import as_count, check_option
from .._utils.random import resolve_seed
from ..measures import Measure
from ._conditions import Conditions
from ._host_space import HostSpace, Point
from ._parameters import Parameter, Range, choice
from ._turns import turn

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
    search_space: Mapping[str, BaseDistribution] | Measure,
    n: int,
    *,
    seed: int | None = None,
    dependent_parameters: Mapping[str, Mapping[Any, Sequence[str]]] | None = None,
    top_up: bool = False,
) -> list[dict[str, Any]]:
    """Queue a design as the next n trials of a study, which then returns to its own sampler.

    The design fills the gaps left by the trials that the study already has, whether finished,
    failed, running or waiting, and repeats none of them.

    Args:
        study: The study, with any sampler, storage and number of objectives.
        search_space: The distribution of each parameter, under the name and with the range that
            the objective suggests. The study's sampler chooses any parameter left out. Or a
            ``DesignSpace`` with names, whose constraints the queued trials then meet. Its labels
            and integers are queued as such, and an absent ingredient as 0.
        n: The number of trials, within the limits of ``draw_design``.
        seed: Fixes the design. With None it is drawn from torch's global generator.
        dependent_parameters: For conditional parameters, ``{parent: {value: [names]}}``: those
            names are suggested only if the parent is, and has that value. Trials leave out their
            inactive parameters, and differ in their active ones.
        top_up: If False, each call adds n trials. If True, n counts the trials that the study has,
            and only the rest are added. Workers that share a storage may then all make this call,
            even at once: one queues the design, and the others wait for it and add nothing.

    Returns:
        The parameters of the trials that this call queued, in order.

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
    parameters = _parameters(search_space)
    finish = Conditions(parameters, dependent_parameters).active
    measure = None if isinstance(search_space, Mapping) else search_space
    space = HostSpace(parameters, finish=finish, measure=measure)
    n, seed = as_count(n), resolve_seed(seed)
    check_option("top_up", top_up, (True, False))
    if not top_up:
        return _enqueue(study, space.design(n, _taken(study, space), seed))
    # The design is drawn before the turn, which stays short, and is dropped if it comes too late.
    while len(taken := _taken(study, space)) < n:
        design = space.design(n - len(taken), taken, seed)
        with turn(study) as show_life:
            if len(study.get_trials(deepcopy=False)) == len(taken):
                return _enqueue(study, design, show_life)
    return []


def _parameters(search_space: Any) -> dict[str, Parameter]:
    if isinstance(search_space, Mapping) and search_space:
        return {name: _describe(name, value) for name, value in search_space.items()}
    columns = getattr(getattr(search_space, "_description", None), "columns", ())
    parameters = {column.name: column for column in columns if isinstance(column.name, str)}
    if not 0 < len(parameters) == len(columns):
        raise ValueError(
            "search_space must map at least one name to an Optuna distribution, or be a "
            "DesignSpace whose columns all have names, as DesignSpace({name: ...}) gives them."
        )
    return parameters


def _taken(study: Study, space: HostSpace) -> list[Point]:
    # A waiting trial has no parameters yet, only the values that it was queued with.
    return [
        space.finish(trial.system_attrs.get("fixed_params", {}) | trial.params)
        for trial in study.get_trials(deepcopy=False)
    ]


def _enqueue(
    study: Study, design: list[Point], after_each: Callable[[], None] = lambda: None
) -> list[Point]:
    for point in design:
        study.enqueue_trial(dict(point))
        after_each()
    return design


def _describe(name: str, distribution: BaseDistribution) -> Parameter:
    if isinstance(distribution, CategoricalDistribution):
        return choice(distribution.choices)
    if isinstance(distribution, IntDistribution):
        return Range(distribution.low, distribution.high, distribution.step, distribution.log)
    if isinstance(distribution, FloatDistribution):
        if not math.isfinite(distribution.high - distribution.low):
            raise ValueError(f"search_space[{name!r}] needs finite bounds, but is {distribution}.")
        step = None if distribution.step is None else float(distribution.step)
        return Range(distribution.low, distribution.high, step, distribution.log)
    raise UnsupportedError(
        f"search_space[{name!r}] must be a FloatDistribution, IntDistribution or "
        f"CategoricalDistribution from optuna.distributions, but is {distribution!r}. For "
        "ranges and lists, pass DesignSpace(search_space)."
    )
