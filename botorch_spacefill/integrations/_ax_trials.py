"""Read an Ax experiment's trials and goals."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from ax.core.experiment import Experiment
from ax.core.trial_status import TrialStatus
from ax.core.types import ComparisonOp
from ax.exceptions.core import DataRequiredError

from ._ax_space import backfilled
from ._host_space import Point
from ._next import PENDING, STOPPED, Wishes
from ._trials import Record

_STATUSES = {"early stopped": STOPPED, **dict.fromkeys(("candidate", "staged", "running"), PENDING)}
_Sum = Sequence[tuple[str, float]]  # Metrics with their weights.


def as_written(goal: Any) -> list[str]:
    """Return the metrics of an objective or a constraint in order. Ax sorts the terms of a sum."""
    # The longest go first, so that "loss" is not found within "train loss".
    names = "|".join(map(re.escape, sorted(goal.metric_names, key=len, reverse=True)))
    return [*re.findall(rf"(?<!\w)(?:{names})(?!\w)", goal.expression), *goal.metric_names]


def records_of(experiment: Experiment) -> Iterator[Record]:
    means: dict[tuple[int, str], dict[str, float]] = defaultdict(dict)
    variances: dict[tuple[int, str], dict[str, float]] = defaultdict(dict)
    for row in experiment.lookup_data().df.itertuples():
        means[row.trial_index, row.arm_name][row.metric_name] = row.mean
        variances[row.trial_index, row.arm_name][row.metric_name] = row.sem**2
    for index, trial in experiment.trials.items():
        for arm in trial.arms:
            status = TrialStatus.ABANDONED if arm in trial.abandoned_arms else trial.status
            yield Record(
                None if status.is_completed else status.name.lower().replace("_", " "),
                backfilled(experiment.search_space, arm.parameters),
                means[index, arm.name],
                variances[index, arm.name],
            )


def with_disabled(experiment: Experiment, fixed: Point) -> Point:
    """Hold disabled parameters at their defaults, unless `fixed` says otherwise, as Ax does."""
    parameters = experiment.search_space.parameters.items()
    return {name: p.default_value for name, p in parameters if p.is_disabled} | fixed


def taken_points(
    experiment: Experiment, pending: list[Point], skipped: tuple[TrialStatus, ...] = ()
) -> list[Point]:
    """Return the points of the trials, then those that Ax has yet to make trials of."""
    trials = [trial for trial in experiment.trials.values() if trial.status not in skipped]
    fill = partial(backfilled, experiment.search_space)
    points = [fill(arm.parameters) for trial in trials for arm in trial.arms]
    return points + [point for point in map(fill, pending) if point not in points]


def log_scales(experiment: Experiment) -> list[str]:
    parameters = experiment.search_space.parameters.items()
    return [name for name, each in parameters if getattr(each, "log_scale", False)]


def wishes_of(experiment: Experiment, pending: list[Point]) -> tuple[Wishes, list[Record]]:
    """Return the goals, and the trials with an outcome for each sum of metrics that those name."""
    records, goal = list(records_of(experiment)), experiment.optimization_config
    sums: dict[str, _Sum] = {}

    def named(terms: _Sum) -> tuple[str, float]:
        """Multiples of one sum are one outcome. Return its name, and which multiple this is."""
        factor = min(terms)[1]
        own = [(metric, weight / factor) for metric, weight in sorted(terms)]
        sums[name := repr(own)] = own
        return name, factor

    assert goal is not None
    signs, limits = dict(map(named, goal.objective._parsed[1])), dict[str, Any]()
    for constraint in goal.all_constraints:
        name, factor = named(constraint.metric_weights)
        bound = constraint.bound
        if constraint.relative:  # It is in percent of the status quo's value.
            baseline = _status_quo(experiment, records, constraint.metric_weights)
            bound = baseline + abs(baseline) * bound / 100
        (lower, upper), bound = limits.get(name, (-math.inf, math.inf)), bound / factor
        is_upper = (constraint.op == ComparisonOp.LEQ) == (factor > 0)
        limits[name] = (lower, min(upper, bound)) if is_upper else (max(lower, bound), upper)

    def summed(record: Record) -> Record:
        means = {name: _total(terms, record.means) for name, terms in sums.items()}
        squares = {name: [(k, w * w) for k, w in terms] for name, terms in sums.items()}
        variances = {name: _total(terms, record.variances) for name, terms in squares.items()}
        return Record(
            _STATUSES.get(record.status or "", record.status), record.point, means, variances
        )

    unattached = taken_points(experiment, pending)[len(records) :]
    found = [*map(summed, records), *(Record(PENDING, point, {}) for point in unattached)]
    return Wishes({name: math.copysign(1, w) for name, w in signs.items()}, limits), found


def _total(terms: _Sum, values: Mapping[str, float]) -> float:
    return sum(weight * values.get(name, math.nan) for name, weight in terms)


def _status_quo(experiment: Experiment, records: list[Record], terms: _Sum) -> float:
    point = experiment.status_quo and experiment.status_quo.parameters
    values = (_total(terms, each.means) for each in records if each.point == point)
    if not (known := [value for value in values if math.isfinite(value)]):
        raise DataRequiredError(
            "A constraint is relative to the baseline, which has no data. Call `attach_baseline`, "
            "and complete that trial."
        )
    return sum(known) / len(known)
