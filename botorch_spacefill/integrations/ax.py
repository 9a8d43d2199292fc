"""Run an Ax experiment on our design and model, and read its trials. Needs the extra ``ax``.

Importing this module adds our nodes and acquisition functions to Ax's JSON
registries, so import it before you load a saved client.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import Any, Literal

from torch import Tensor

from .._storage import check_version
from .._utils.extras import needs_extra
from .._utils.inputs import as_count, check_option
from .._utils.random import resolve_seed, substream
from ..acquisition._ax import register_with_ax
from ..generators._target import TooFewPointsError
from ..spaces import DesignSpace
from ._host_space import Point, bounds_of
from ._next import Proposer
from ._trials import chosen, read_records, tabulate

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

    from ._ax_space import dependents_of, read_search_space
    from ._ax_trials import (
        as_written,
        log_scales,
        records_of,
        taken_points,
        wishes_of,
        with_disabled,
    )

__all__ = [
    "SpaceFillingNode",
    "SurrogateNode",
    "configure_design",
    "configure_surrogate",
    "read_trials",
]

_LOST = (TrialStatus.FAILED, TrialStatus.ABANDONED)
# Ax quotes this name when it cannot load a file, so the name says what to import.
_STORED_TYPE = "botorch_spacefill.integrations.ax.SpaceFillingNode"
_STORED_SURROGATE = "botorch_spacefill.integrations.ax.SurrogateNode"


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


def configure_surrogate(client: Client, n: int, *, seed: int | None = None) -> None:
    """Give an Ax client a space-filling design of n trials, and then our model and ``suggest``.

    Call it after ``configure_experiment``, in place of ``configure_generation_strategy``.
    :class:`SpaceFillingNode` and :class:`SurrogateNode` have the rules of the two steps.

    Args:
        client: The client. Any generation strategy that it has is replaced.
        n: The number of initial trials, attached ones included.
        seed: Fixes the trials. With None it is the client's ``random_seed`` if there is one, and
            otherwise drawn from torch's global generator.

    Example:
        >>> from ax import Client, RangeParameterConfig
        >>> from botorch_spacefill.integrations.ax import configure_surrogate
        >>> client = Client()
        >>> client.configure_experiment([RangeParameterConfig("depth", (0, 40), "int")])
        >>> client.configure_optimization("-loss")
        >>> configure_surrogate(client, 6, seed=0)
        >>> for index, trial in client.get_next_trials(6).items():
        ...     _ = client.complete_trial(index, {"loss": (trial["depth"] - 13) ** 2})
        >>> client.get_next_trials(1)
        {6: {'depth': 13}}
    """
    _check_client(client)
    model = SurrogateNode(seed=client._random_seed if seed is None else seed)
    design = SpaceFillingNode(n, transition_to=model.name, seed=model._seed)
    design._update_plan(client._experiment, {}, [])
    nodes: Any = [design, model]
    client.set_generation_strategy(
        GenerationStrategy(name=f"{design.name}+{model.name}", nodes=nodes)
    )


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
        metrics = list(dict.fromkeys(name for each in goals for name in as_written(each)))
    outputs, space = chosen(metrics, list(experiment.metrics), "metrics"), experiment.search_space
    host, records = read_search_space(space, {}), list(records_of(experiment))
    facts = parameters, dependents_of(space), log_scales(experiment)
    return tabulate(read_records(host, records, outputs, *facts), outputs)


def _check_client(client: Any) -> None:
    if not isinstance(client, Client):
        raise TypeError(f"client must be an ax.Client, but is a {type(client).__name__}.")


class _Node(ExternalGenerationNode):
    """Both our nodes honour fixed parameters, and know the points of the present batch."""

    # The experiment's number of trials at the latest call, and the points that call has made.
    _handed_out: tuple[int, tuple[Point, ...]] = 0, ()
    _request: tuple[Experiment, Point] | None = None
    _seed: int

    def _batch(self, experiment: Experiment) -> tuple[Point, ...]:
        trials, points = self._handed_out
        return points if trials == len(experiment.trials) else ()

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        """Note the experiment. Its trials are read when a point is asked for."""
        self._request = experiment, {}

    def get_next_candidate(self, pending_parameters: list[Point]) -> Point:
        """Return the parameters of the next trial, given those that await evaluation."""
        if self._request is None:
            raise RuntimeError("Call update_generator_state first, to name the experiment.")
        experiment, fixed = self._request
        if not experiment.metrics:  # Ax lists the pending points metric by metric.
            pending_parameters = [*self._batch(experiment), *pending_parameters]
        if (own := self._next(experiment, fixed, pending_parameters)) is not None:
            return own
        space = read_search_space(experiment.search_space, with_disabled(experiment, fixed))
        for skipped in ((), _LOST):  # Return to a failed point only when no other is left.
            taken = taken_points(experiment, pending_parameters, skipped)
            for point in space.sequence(taken, self._seed):
                return point
        raise SearchSpaceExhausted("The search space has no untried point left.")

    def _next(self, experiment: Experiment, fixed: Point, pending: list[Point]) -> Point | None:
        """Return the node's own choice; None to take the point that best fills the space."""
        raise NotImplementedError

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


class SpaceFillingNode(_Node):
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

    def _next(self, experiment: Experiment, fixed: Point, pending: list[Point]) -> Point | None:
        # There may be too few points left for the whole design, but enough for one more.
        with suppress(TooFewPointsError):
            if untried := self._update_plan(experiment, fixed, pending):
                return dict(untried[0])
        return None

    def _update_plan(
        self, experiment: Experiment, fixed: Point, pending: list[Point]
    ) -> list[Point]:
        """Return the rest of the design, drawn anew if anything has happened outside it."""
        for_one_call, fixed = bool(fixed), with_disabled(experiment, fixed)
        space = read_search_space(experiment.search_space, fixed)
        taken = taken_points(experiment, pending)
        keys = {space.key(point) for point in space.as_asked(taken, self._plan)}
        situation = [{name: bounds_of(p) for name, p in space.parameters.items()}, fixed]
        foreign = keys - {space.key(point) for point in self._plan}
        untried = [point for point in self._plan if space.key(point) not in keys]
        unchanged = self._planned_for == [*situation, len(foreign)]
        if untried and unchanged and experiment.search_space.check_membership(untried[0]):
            return untried

        started = sum(trial.status not in _LOST for trial in experiment.trials.values())
        unattached = len(taken) - len(taken_points(experiment, []))
        missing = max(self._n - started - unattached, 0)
        if for_one_call:  # Ax does not say how many that call wants, so every beginning must serve.
            self._plan = list(islice(space.sequence(taken, self._seed), missing))
        else:
            self._plan = space.design(missing, taken, self._seed) if missing else []
        self._planned_for = [*situation, len(keys)]
        return self._plan


class SurrogateNode(_Node):
    """An Ax generation node that follows ``fit_surrogate`` and ``suggest``.

    It reads the objectives, their thresholds, the outcome constraints and any SEMs from the
    experiment, and honours the search space as :class:`SpaceFillingNode` does. A weighted sum of
    metrics is modelled as one outcome. It allows for running trials, keeps away from where trials
    fail, and counts one that was stopped early as no better than the worst completed one.

    Of more than 256 trials, the model gets the best, the latest and a spread of the rest. Without
    data or goals, or with more than 100 parameters, it fills the space. It leaves Ax no model for
    ``Client.predict``; use :func:`read_trials` and ``fit_surrogate``.

    Args:
        seed: Fixes the trials. With None it is drawn from torch's global generator.
        name: The name of the node in the strategy.

    Example:
        >>> from botorch_spacefill.integrations.ax import SurrogateNode
        >>> SurrogateNode(seed=0).name
        'Surrogate'
    """

    def __init__(self, *, seed: int | None = None, name: str = "Surrogate") -> None:
        self._seed, self._propose = resolve_seed(seed), Proposer()
        status = ExperimentStatus.OPTIMIZATION
        super().__init__(name=name, suggested_experiment_status=status, should_deduplicate=False)

    def _next(self, experiment: Experiment, fixed: Point, pending: list[Point]) -> Point | None:
        if experiment.optimization_config is None:
            return None
        space, fixed = experiment.search_space, with_disabled(experiment, fixed)
        read_search_space(space, fixed)  # It refuses values that the parameters cannot have.
        host, (wishes, records) = read_search_space(space, {}), wishes_of(experiment, pending)
        facts = (
            substream(self._seed, len(records)),
            fixed,
            dependents_of(space),
            log_scales(experiment),
        )
        if (active := self._propose(host, records, wishes, *facts)) is None:
            return None
        # Ax needs some value for each inactive parameter before it drops that.
        point = host.finish(
            {k: p.decode(bounds_of(p)[0]) for k, p in host.parameters.items()} | active
        )
        is_new = host.key(point) not in {host.key(record.point) for record in records}
        return point if is_new and space.check_membership(point) else None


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


def _encode_surrogate(node: SurrogateNode) -> dict[str, Any]:
    return {"__type": _STORED_SURROGATE, "version": 1, "seed": node._seed, "name": node.name}


def _decode_surrogate(version: int, **stored: Any) -> SurrogateNode:
    check_version("a SurrogateNode", version, 1)
    return SurrogateNode(**stored)


CORE_ENCODER_REGISTRY[SurrogateNode] = _encode_surrogate
CORE_DECODER_REGISTRY[_STORED_SURROGATE] = _decode_surrogate
CORE_ENCODER_REGISTRY[SpaceFillingNode] = _encode
CORE_DECODER_REGISTRY[_STORED_TYPE] = _decode
register_with_ax()
