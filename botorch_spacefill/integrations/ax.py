"""Start an Ax experiment with a space-filling design, and read its trials. Needs the extra ``ax``.

Importing this module adds ``SpaceFillingNode`` and our acquisition functions to Ax's JSON
registries, so import it before you load a saved client.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, Literal

from torch import Tensor

from .._storage import check_version
from .._utils.extras import needs_extra
from .._utils.inputs import as_count, check_option
from .._utils.random import resolve_seed
from ..acquisition._ax import register_with_ax
from ..generators._target import TooFewPointsError
from ..spaces import DesignSpace
from ._host_space import Point, bounds_of
from ._trials import Record, chosen, tabulate

with needs_extra("ax", "ax", "ax-platform"):
    from ax.api.client import Client
    from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
    from ax.api.utils.structs import GenerationStrategyDispatchStruct
    from ax.core.data import Data
    from ax.core.experiment import Experiment
    from ax.core.experiment_status import ExperimentStatus
    from ax.core.generator_run import GeneratorRun
    from ax.core.trial_status import TrialStatus
    from ax.exceptions.core import SearchSpaceExhausted
    from ax.generation_strategy.center_generation_node import CenterGenerationNode
    from ax.generation_strategy.external_generation_node import ExternalGenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generation_strategy.transition_criterion import MinTrials
    from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

    from ._ax_space import backfilled, dependents_of, read_search_space

__all__ = ["SpaceFillingNode", "configure_design", "read_trials"]

_LOST = (TrialStatus.FAILED, TrialStatus.ABANDONED)
# Ax quotes this name when it cannot load a file, so the name says what to import.
_STORED_TYPE = "botorch_spacefill.integrations.ax.SpaceFillingNode"


def configure_design(
    client: Client,
    n: int,
    *,
    method: Literal["fast", "quality"] = "fast",
    seed: int | None = None,
    initialize_with_center: bool = False,
) -> None:
    """Give an Ax client a space-filling design of n trials, followed by Ax's own BoTorch step.

    Call it after ``configure_experiment``, in place of ``configure_generation_strategy``. The
    design is drawn at once, so a search space that is empty or too small is refused here.
    ``SpaceFillingNode`` has the rules for attached and failed trials.

    Args:
        client: The client. Any generation strategy that it has is replaced.
        n: The number of initial trials, attached ones included.
        method: The model of the BoTorch step, as in ``configure_generation_strategy``.
        seed: Fixes the design. With None it is the client's ``random_seed`` if there is one, and
            otherwise drawn from torch's global generator.
        initialize_with_center: Whether the first of the n trials is the centre of the search space,
            from Ax's own node. As in Ax, it is left out if the experiment has trials already.

    Example:
        >>> from ax import Client, RangeParameterConfig
        >>> from botorch_spacefill.integrations.ax import configure_design
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("depth", (1, 4), "int")])
        >>> client.configure_optimization("-loss")
        >>> configure_design(client, 4, seed=0)
        >>> sorted(trial["depth"] for trial in client.get_next_trials(4).values())
        [1, 2, 3, 4]
    """
    _check_client(client)
    check_option("method", method, ("fast", "quality"))
    model_only = GenerationStrategyDispatchStruct(
        method=method, initialization_budget=0, initialize_with_center=False
    )
    stock = choose_generation_strategy(model_only)
    node = SpaceFillingNode(
        n, transition_to=stock.current_node_name, seed=client._random_seed if seed is None else seed
    )
    node._update_plan(client._experiment, {}, [])
    nodes, name = [node, stock.current_node], f"{node.name}+{stock.name}"
    # Ax moves on by only one node for each trial. From a centre that it skips, it would ask the
    # design for a point even if that is complete, each time that a resumed script comes here.
    if initialize_with_center and not client._experiment.trials:
        center = CenterGenerationNode(node.name, use_existing_trials_for_initialization=True)
        nodes, name = [center, *nodes], f"Center+{name}"
    client.set_generation_strategy(GenerationStrategy(name=name, nodes=nodes))


def read_trials(
    client: Client, *, parameters: Sequence[str] | None = None, metrics: Sequence[str] | None = None
) -> tuple[DesignSpace, Tensor, Tensor]:
    """Return a client's space and its completed trials, for `fit_surrogate` and the analyses.

    Trials and arms that failed, were abandoned or stopped, have not finished or have none of the
    metrics are left out, and a warning counts them. Any other missing metric is NaN. A metric with
    a progression gives its last value. The space has the client's constraints, and the log scales
    that Ax's own models use; a logit scale becomes a plain range. A hierarchical search space gives
    a :class:`~botorch_spacefill.integrations.ConditionalSpace`, with inactive parameters absent.

    Args:
        client: The client, which is left as it was.
        parameters: The names of those to read; by default, all but the derived ones. Trials that
            lack a named one are left out, unless the others show it to be inactive.
        metrics: The names of the outputs. By default they are the objective's metrics, and then
            those of the outcome constraints, all in the order in which they were written.

    Returns:
        The named `DesignSpace`; the `n x d` points X, in raw units and with the space's codes for
        categories; and the `n x m` means Y of the metrics, with their own signs. `fit_surrogate`
        also reads the metrics' names in ``Y.output_names``, and their squared SEMs in
        ``Y.output_variances`` if none is missing. ``X.failed_points`` holds the failed trials.

    Example:
        >>> from ax import ChoiceParameterConfig, Client
        >>> from botorch_spacefill.integrations.ax import read_trials
        >>> client = Client()
        >>> client.configure_experiment([ChoiceParameterConfig("gas", ["N2", "Ar", "He"], "str")])
        >>> client.configure_optimization("-loss")
        >>> _ = client.complete_trial(client.attach_trial({"gas": "Ar"}), {"loss": 57.0})
        >>> space, X, Y = read_trials(client)
        >>> space.to_table(X)["gas"].tolist(), Y.tolist(), Y.output_names
        (['Ar'], [[57.0]], ['loss'])
    """
    _check_client(client)
    experiment = client._experiment
    if metrics is None and (goal := experiment.optimization_config) is not None:
        goals = goal.objective, *goal.all_constraints
        metrics = list(dict.fromkeys(name for each in goals for name in _as_written(each)))
    outputs, space = chosen(metrics, list(experiment.metrics), "metrics"), experiment.search_space
    logs = [name for name, each in space.parameters.items() if getattr(each, "log_scale", False)]
    host, records = read_search_space(space, {}), list(_records(experiment))
    return tabulate(host, records, outputs, parameters, dependents_of(space), logs)


def _as_written(goal: Any) -> list[str]:
    """Return the metrics of an objective or a constraint in order. Ax sorts the terms of a sum."""
    # The longest go first, so that "loss" is not found within "train loss".
    names = "|".join(map(re.escape, sorted(goal.metric_names, key=len, reverse=True)))
    return [*re.findall(rf"(?<!\w)(?:{names})(?!\w)", goal.expression), *goal.metric_names]


def _records(experiment: Experiment) -> Iterator[Record]:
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


def _check_client(client: Any) -> None:
    if not isinstance(client, Client):
        raise TypeError(f"client must be an ax.Client, but is a {type(client).__name__}.")


class SpaceFillingNode(ExternalGenerationNode):
    """An Ax generation node that hands out a space-filling design.

    It honours parameter types, log and logit scales, linear constraints, derived, dependent and
    disabled parameters, and the ``fixed_parameters`` of ``get_next_trials``.

    Attached trials count toward n, and the design fills the gaps that they leave. Failed and
    abandoned trials do not count, and are replaced by points elsewhere. Past n, the node goes on
    adding the best next point until it can hand over, which it does within a batch too.

    Args:
        n: The number of initial trials, at least 1 and within the limits of ``draw_design``.
        transition_to: The node that takes over once the experiment has n trials, half of them
            completed with data, as in Ax's own strategies. With None, this node never ends.
        seed: Fixes the design. With None it is drawn from torch's global generator.
        name: The name of the node in the strategy.

    Example:
        >>> from ax.generation_strategy.generation_strategy import GenerationStrategy
        >>> from botorch_spacefill.integrations.ax import SpaceFillingNode
        >>> GenerationStrategy(nodes=[SpaceFillingNode(20, seed=0)]).current_node_name
        'SpaceFilling'
    """

    # The experiment's number of trials at the latest call, and the points that call has made.
    _handed_out: tuple[int, tuple[Point, ...]] = 0, ()

    def __init__(
        self,
        n: int,
        *,
        transition_to: str | None = None,
        seed: int | None = None,
        name: str = "SpaceFilling",
    ) -> None:
        self._n = as_count(n, least=1)
        self._transition_to = transition_to
        self._seed = resolve_seed(seed)
        super().__init__(
            name=name,
            suggested_experiment_status=ExperimentStatus.INITIALIZATION,
            should_deduplicate=False,  # Ax would swap a repeat for a Sobol' point; we make none.
            transition_criteria=[] if transition_to is None else _criteria(self._n, transition_to),
        )
        self._plan: list[Point] = []
        self._planned_for: list[Any] = []
        self._request: tuple[Experiment, Point] | None = None

    def should_transition_to_next_node(
        self, raise_data_required_error: bool = True
    ) -> tuple[bool, str]:
        """As in Ax, but counting the trials of the present batch, which Ax attaches only later."""
        if self._transition_to is not None and (batch := self._batch(self.experiment)):
            criteria: Any = self.transition_criteria
            started, observed = criteria
            missing = started.num_till_threshold(self.experiment, self.trials_from_node)
            if missing <= len(batch) and observed.is_met(self.experiment, self):
                return True, self._transition_to
        return super().should_transition_to_next_node(raise_data_required_error)

    def _batch(self, experiment: Experiment) -> tuple[Point, ...]:
        trials, points = self._handed_out
        return points if trials == len(experiment.trials) else ()

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        """Note the experiment. The design does not depend on the data."""
        self._request = experiment, {}

    def get_next_candidate(self, pending_parameters: list[Point]) -> Point:
        """Return the parameters of the next trial, given those that await evaluation."""
        if self._request is None:
            raise RuntimeError("Call update_generator_state first, to name the experiment.")
        experiment, fixed = self._request
        if not experiment.metrics:  # Ax lists the pending points metric by metric.
            pending_parameters = [*self._batch(experiment), *pending_parameters]
        # There may be too few points left for the whole design, but enough for one more.
        with suppress(TooFewPointsError):
            if untried := self._update_plan(experiment, fixed, pending_parameters):
                return dict(untried[0])
        space = read_search_space(experiment.search_space, _with_disabled(experiment, fixed))
        for skipped in ((), _LOST):  # Return to a failed point only when no other is left.
            for point in space.sequence(
                _taken(experiment, pending_parameters, skipped), self._seed
            ):
                return point
        raise SearchSpaceExhausted("The search space has no untried point left.")

    def _gen(self, experiment: Experiment, *args: Any, **options: Any) -> GeneratorRun:
        # Ax's external node receives the fixed parameters here, and drops them.
        features = options.get("fixed_features")
        self._request = experiment, {} if features is None else dict(features.parameters)
        try:
            run = super()._gen(experiment, *args, **options)
        finally:
            self._request = None
        points = (*self._batch(experiment), *(arm.parameters for arm in run.arms))
        self._handed_out = len(experiment.trials), points
        return run

    def _update_plan(
        self, experiment: Experiment, fixed: Point, pending: list[Point]
    ) -> list[Point]:
        """Return the rest of the design, drawn anew if anything has happened outside it."""
        for_one_call, fixed = bool(fixed), _with_disabled(experiment, fixed)
        space = read_search_space(experiment.search_space, fixed)
        taken = _taken(experiment, pending)
        keys = {space.key(point) for point in space.as_asked(taken, self._plan)}
        situation = [{name: bounds_of(p) for name, p in space.parameters.items()}, fixed]
        foreign = keys - {space.key(point) for point in self._plan}
        untried = [point for point in self._plan if space.key(point) not in keys]
        unchanged = self._planned_for == [*situation, len(foreign)]
        if untried and unchanged and experiment.search_space.check_membership(untried[0]):
            return untried

        started = sum(trial.status not in _LOST for trial in experiment.trials.values())
        unattached = len(taken) - len(_taken(experiment, []))
        missing = max(self._n - started - unattached, 0)
        if for_one_call:  # Ax does not say how many that call wants, so every beginning must serve.
            self._plan = list(islice(space.sequence(taken, self._seed), missing))
        else:
            self._plan = space.design(missing, taken, self._seed) if missing else []
        self._planned_for = [*situation, len(keys)]
        return self._plan


def _with_disabled(experiment: Experiment, fixed: Point) -> Point:
    """Hold disabled parameters at their defaults, unless `fixed` says otherwise, as Ax does."""
    parameters = experiment.search_space.parameters.items()
    return {name: p.default_value for name, p in parameters if p.is_disabled} | fixed


def _taken(
    experiment: Experiment, pending: list[Point], skipped: tuple[TrialStatus, ...] = ()
) -> list[Point]:
    """Return the points of the trials, then those that Ax has yet to make trials of."""
    trials = [trial for trial in experiment.trials.values() if trial.status not in skipped]
    fill = partial(backfilled, experiment.search_space)
    points = [fill(arm.parameters) for trial in trials for arm in trial.arms]
    return points + [point for point in map(fill, pending) if point not in points]


def _criteria(n: int, transition_to: str) -> list[MinTrials]:
    started = MinTrials(n, transition_to, not_in_statuses=list(_LOST), use_all_trials_in_exp=True)
    observed = MinTrials(
        max(1, n // 2),
        transition_to,
        only_in_statuses=[TrialStatus.COMPLETED],
        use_all_trials_in_exp=True,
        count_only_trials_with_data=True,
    )
    return [started, observed]


def _encode(node: SpaceFillingNode) -> dict[str, Any]:
    # The plan is stored, not drawn again, so that a later release resumes the same design.
    return {
        "__type": _STORED_TYPE,
        "version": 1,
        "n": node._n,
        "transition_to": node._transition_to,
        "seed": node._seed,
        "name": node.name,
        "plan": node._plan,
        "planned_for": node._planned_for,
    }


def _decode(version: int, **stored: Any) -> SpaceFillingNode:
    check_version("a SpaceFillingNode", version, 1)
    plan, planned_for = stored.pop("plan"), stored.pop("planned_for")
    node = SpaceFillingNode(**stored)
    node._plan, node._planned_for = plan, planned_for
    return node


CORE_ENCODER_REGISTRY[SpaceFillingNode] = _encode
CORE_DECODER_REGISTRY[_STORED_TYPE] = _decode
register_with_ax()
