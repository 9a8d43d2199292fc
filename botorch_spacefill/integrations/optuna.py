"""Run an Optuna study on our design and model, and read its trials. Needs the extra ``optuna``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from .._utils.classes import publish
from .._utils.extras import needs_extra
from .._utils.inputs import as_count, check_option
from .._utils.random import resolve_seed
from ..measures import Measure
from ..spaces import DesignSpace
from ._conditions import Conditions
from ._host_space import HostSpace, Point
from ._parameters import Parameter
from ._trials import chosen, read_records, tabulate
from ._turns import turn

with needs_extra("optuna", "optuna", "optuna"):
    from optuna import Study
    from optuna.distributions import (
        BaseDistribution,
    )
    from optuna.trial import TrialState

    from ._optuna_sampler import SurrogateSampler
    from ._optuna_trials import describe, records_of, widest

__all__ = ["SurrogateSampler", "enqueue_design", "read_trials"]

publish(__name__, SurrogateSampler)


def enqueue_design(
    study: Study,
    search_space: Mapping[str, BaseDistribution] | Measure,
    n: int,
    *,
    seed: int | None = None,
    dependent_parameters: Mapping[str, Mapping[Any, Sequence[str]]] | None = None,
    top_up: bool = True,
) -> list[dict[str, Any]]:
    """Queue a design that brings a study to n trials. It then returns to its own sampler.

    The trials that the study already has count toward n, whether finished, failed, running or
    waiting. The design fills the gaps that they leave, and repeats none of them. So a script that
    resumes a stored study queues its design only once. Workers that share a storage may all make
    this call, even at once: one queues the design, and the others wait for it and add nothing.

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
        top_up: If False, the call adds n trials, however many the study has.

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
    _check_study(study)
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


def read_trials(
    study: Study, *, parameters: Sequence[str] | None = None, metrics: Sequence[str] | None = None
) -> tuple[DesignSpace, Tensor, Tensor]:
    """Return a study's space and its complete trials, for `fit_surrogate` and the analyses.

    Trials that failed, were pruned, have not finished or have no finite outcome are left out, and a
    warning counts them. Any other missing or infinite outcome is NaN. A range that changed between
    trials is the widest of them.

    Conditional parameters give a :class:`~botorch_spacefill.integrations.ConditionalSpace`, with
    inactive ones absent. Optuna keeps no record of the conditions, so they are the simplest that
    fit the trials, with any threshold halfway between two of them. Print the space to see them.

    Args:
        study: The study, which is left as it was.
        parameters: The names of those to read; by default, all that any complete trial has. Trials
            that lack a named one are left out, unless the others show it to be inactive.
        metrics: The names of the outputs. By default they are the objectives, then the values of a
            sampler's ``constraints_func``, and then the named constraints in alphabetical order.
            The objectives have the study's ``metric_names``, or else are "value" or "value 0",
            "value 1", ...; unnamed constraints are "constraint 0", "constraint 1", ...

    Returns:
        The named `DesignSpace`; the `n x d` points X, in raw units and with the space's codes for
        categories; and the `n x m` outcomes Y, with their own signs, so that a constraint is met at
        or below 0. `fit_surrogate` also reads their names in ``Y.output_names``.
        ``X.failed_points`` holds the failed trials.

    Example:
        >>> import optuna
        >>> from botorch_spacefill.integrations.optuna import read_trials
        >>> study = optuna.create_study()
        >>> study.optimize(lambda trial: trial.suggest_float("rate", 1e-4, 1, log=True), n_trials=5)
        >>> space, X, Y = read_trials(study)
        >>> space.names, torch.equal(X, Y)
        (('rate',), True)
    """
    _check_study(study)
    trials, columns = study.get_trials(deepcopy=False), dict[str, Parameter]()
    for trial in (each for each in trials if each.state == TrialState.COMPLETE):
        for name, distribution in trial.distributions.items():
            columns[name] = widest(columns.get(name), describe(name, distribution))
    objectives, constraints, records = records_of(study, trials)
    outputs = chosen(metrics, [*objectives, *constraints], "metrics")
    return tabulate(read_records(HostSpace(columns), records, outputs, parameters), outputs)


def _check_study(study: Any) -> None:
    if not isinstance(study, Study):
        raise TypeError(f"study must be an optuna.Study, but is a {type(study).__name__}.")


def _parameters(search_space: Any) -> dict[str, Parameter]:
    if isinstance(search_space, Mapping) and search_space:
        return {name: describe(name, value) for name, value in search_space.items()}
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
