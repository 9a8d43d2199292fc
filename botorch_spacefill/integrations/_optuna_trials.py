"""Read an Optuna study's distributions and outcomes."""

import math
from collections.abc import Sequence

from botorch.exceptions import UnsupportedError
from optuna import Study
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from ._parameters import Parameter, Range, choice
from ._trials import Record

_STATES = {"COMPLETE": None, "FAIL": "failed"}


def records_of(
    study: Study, trials: Sequence[FrozenTrial]
) -> tuple[list[str], list[str], list[Record]]:
    """Return the names of the objectives and of the constraints, and a record of each trial."""
    count = len(study.directions)
    default = ["value"] if count == 1 else [f"value {j}" for j in range(count)]
    objectives, constraints = study.metric_names or default, list(map(_constraints, trials))
    keys = sorted(set().union(*constraints), key=lambda k: (0, int(k)) if k.isdecimal() else (1, k))
    titles = {k: f"constraint {k}" if k.isdecimal() or k in objectives else k for k in keys}
    records = [
        Record(
            _STATES.get(trial.state.name, trial.state.name.lower()),
            trial.params,
            dict(zip(objectives, trial.values or (), strict=False))
            | {titles[key]: value for key, value in own.items()},
        )
        for trial, own in zip(trials, constraints, strict=True)
    ]
    return objectives, list(titles.values()), records


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    if hasattr(trial, "constraints"):
        return trial.constraints
    # Optuna 4 has only the list that a sampler's `constraints_func` returned.
    return {str(j): value for j, value in enumerate(trial.system_attrs.get("constraints") or ())}


def widest(old: Parameter | None, new: Parameter) -> Parameter:
    """Optuna lets a range's ends and step change between trials, but nothing else."""
    if not (isinstance(old, Range) and isinstance(new, Range)) or old == new:
        return new
    on_one_grid = old.step and old.step == new.step and (old.lower - new.lower) % old.step == 0
    step = old.step if on_one_grid else 1 if isinstance(old.step, int) else None
    return Range(min(old.lower, new.lower), max(old.upper, new.upper), step, old.log)


def describe(name: str, distribution: BaseDistribution) -> Parameter:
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
