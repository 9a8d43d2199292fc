"""An Optuna sampler that runs our design, and then `suggest`."""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from .._storage import check_version
from .._utils.inputs import as_count
from .._utils.random import resolve_seed, substream
from ..generators._pool.candidates import MAX_SELECTED
from ._host_space import HostSpace, Point
from ._next import PENDING, STOPPED, Proposer, Wishes
from ._optuna_trials import describe, records_of
from ._trials import Record
from ._turns import turn

SAMPLER_FORMAT = 1
_PROPOSAL = "botorch_spacefill:proposal"  # A running trial has only the parameters used so far.
_STATUSES = {"running": PENDING, "waiting": PENDING, "pruned": STOPPED}
_MOST_TRIED = 64
_LEAST_STARTUP, _MOST_STARTUP = 5, 30


class SurrogateSampler(BaseSampler):
    """An Optuna sampler that fills the space, and then follows ``fit_surrogate`` and ``suggest``.

    It takes the study's directions, any number of objectives, constraints, and conditional
    parameters, whose conditions it infers. It keeps away from where trials fail, and counts a
    pruned trial as no better than the worst complete one. Workers that share a storage take turns,
    and allow for each other's running trials. All that it knows is in the study, which so resumes.

    Optuna shows a parameter only once some trial has used it, so its first value is random. Of more
    than 256 trials, the model gets the best, the latest and a spread of the rest. With more than
    100 parameters it only fills the space.

    Args:
        seed: Fixes the trials of a single worker. With None it is drawn from torch's generator.
        n_startup_trials: The number of trials that fill the space, without those that failed. By
            default it is ``2 d + 2`` for d parameters, but from 5 to 30.
        constraints_func: As for Optuna's samplers: it maps a trial to values that should be at
            most 0. Constraints that a trial has set by itself need no function.

    Example:
        >>> import optuna
        >>> from botorch_spacefill.integrations.optuna import SurrogateSampler
        >>> study = optuna.create_study(sampler=SurrogateSampler(seed=0))
        >>> study.optimize(lambda trial: (trial.suggest_int("k", 0, 40) - 13) ** 2, n_trials=8)
        >>> study.best_params
        {'k': 13}
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        if n_startup_trials is not None:
            n_startup_trials = as_count(n_startup_trials, "n_startup_trials")
        self._seed, self._startup = resolve_seed(seed), n_startup_trials
        self._constraints_func, self._propose = constraints_func, Proposer()

    def __getstate__(self) -> dict[str, Any]:
        options = {"n_startup_trials": self._startup, "constraints_func": self._constraints_func}
        return {"version": SAMPLER_FORMAT, "seed": self._seed, **options}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("a SurrogateSampler", state["version"], SAMPLER_FORMAT)
        SurrogateSampler.__init__(self, **{k: v for k, v in state.items() if k != "version"})

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        """Return every parameter that any trial has used, with its latest distribution."""
        found: dict[str, BaseDistribution] = {}
        for each in study.get_trials(deepcopy=False):
            found |= each.distributions
        return {name: found[name] for name in sorted(found) if not found[name].single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        """Return the next point of the design, or the model's."""
        if not search_space:
            return {}
        with turn(study):
            point = self._next(study, trial, search_space)
            numbers = {name: search_space[name].to_internal_repr(x) for name, x in point.items()}
            study._storage.set_trial_system_attr(trial._trial_id, _PROPOSAL, numbers)
        return point

    def _next(self, study: Study, trial: FrozenTrial, space: dict[str, BaseDistribution]) -> Point:
        others = [each for each in study.get_trials(deepcopy=False) if each.number != trial.number]
        objectives, constraints, records = records_of(study, others)
        records = [_as_it_will_be(*pair, space) for pair in zip(records, others, strict=True)]
        host = HostSpace({name: describe(name, each) for name, each in space.items()})
        startup = self._startup
        if startup is None:
            startup = min(max(2 * len(space) + 2, _LEAST_STARTUP), _MOST_STARTUP)
        statuses, point = [record.status for record in records], None
        if (
            len(statuses) - statuses.count("failed") >= startup
            and statuses.count(None) >= startup // 2
        ):
            signs = (1.0 if each == StudyDirection.MAXIMIZE else -1.0 for each in study.directions)
            wishes = Wishes(
                dict(zip(objectives, signs, strict=True)), dict.fromkeys(constraints, (None, 0.0))
            )
            given = trial.system_attrs.get("fixed_params", {})
            fixed = {name: x for name, x in given.items() if _has(space.get(name), x)}
            point = self._propose(host, records, wishes, substream(self._seed, trial.number), fixed)
        taken = [record.point for record in records[-MAX_SELECTED + 1 :]]
        # A trial that has all of a complete one's values would take the same branches again.
        done = [
            host.key(record.point) for record in records if record.status is None and record.point
        ]

        def is_new(point: Point) -> bool:
            key = host.key(point)
            return not any(
                all(a in (None, b) for a, b in zip(old, key, strict=True)) for old in done
            )

        if point is not None and is_new(point):
            return point
        # Once a finite space has run out, the model's replicate is taken, or else a random trial.
        return next(
            filter(is_new, islice(host.sequence(taken, self._seed), _MOST_TRIED)), point or {}
        )

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Return a random value of a parameter that the study's trials have not shown before."""
        seed = substream(substream(self._seed, trial.number), len(trial.params)) % 2**32
        return RandomSampler(seed).sample_independent(study, trial, param_name, param_distribution)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the values of `constraints_func` where Optuna's own samplers do."""
        if self._constraints_func is not None and state == TrialState.COMPLETE:
            found = tuple(map(float, self._constraints_func(trial)))
            study._storage.set_trial_system_attr(trial._trial_id, "constraints", found)


def _has(distribution: BaseDistribution | None, value: Any) -> bool:
    return distribution is not None and distribution._contains(distribution.to_internal_repr(value))


def _as_it_will_be(
    record: Record, trial: FrozenTrial, space: dict[str, BaseDistribution]
) -> Record:
    """Give a trial that is not complete the parameters that it has not come to yet."""
    if record.status is None:
        return record
    proposal = trial.system_attrs.get(_PROPOSAL, {})
    point = {name: space[name].to_external_repr(x) for name, x in proposal.items() if name in space}
    point |= {**trial.system_attrs.get("fixed_params", {}), **record.point}
    return record._replace(status=_STATUSES.get(record.status, record.status), point=point)
