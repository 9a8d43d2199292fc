import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.api.configs import DerivedParameterConfig
from ax.core import Experiment, ParameterConstraint, ParameterType, RangeParameter, SearchSpace
from ax.exceptions.core import SearchSpaceExhausted, UserInputError
from ax.generation_strategy.generation_strategy import GenerationStrategy
from botorch.exceptions.errors import InfeasibilityError

from botorch_spacefill import draw_design
from botorch_spacefill.integrations.ax import SpaceFillingNode, configure_design

ROOT = Path(__file__).parents[2]
SQUARE = [RangeParameterConfig(name, (0.0, 1.0), "float") for name in "xy"]
SWITCH = ChoiceParameterConfig("on", [True, False], "bool", is_ordered=False)
SIX_POINTS = [RangeParameterConfig("k", (1, 3), "int"), SWITCH]
MIXED = [
    *SQUARE,
    RangeParameterConfig("rate", (1e-6, 1e-2), "float", scaling="log"),
    RangeParameterConfig("depth", (1, 4), "int"),
    RangeParameterConfig("share", (0.0, 0.5), "float", step_size=0.25),
    ChoiceParameterConfig("batch", [16, 32, 256], "int", is_ordered=True),
    ChoiceParameterConfig("size", ["small", "medium", "large"], "str", is_ordered=True),
    ChoiceParameterConfig("code", ["1", "True", "0.5"], "str", is_ordered=False),
    ChoiceParameterConfig("only", ["one"], "str"),
    SWITCH,
    DerivedParameterConfig("rest", "1 - x - y", "float"),
]


def new_client(parameters, n=None, constraints=None, **options):
    client = Client(**options)
    client.configure_experiment(parameters, constraints)
    client.configure_optimization("-loss")
    if n is not None:
        configure_design(client, n, seed=None if options else 0)
    return client


def ask(client, count, **options):
    """Return the next points, once Ax has confirmed that they belong to the search space."""
    points = list(client.get_next_trials(count, **options).values())
    for point in points:
        assert client._experiment.search_space.check_membership(point, raise_error=True)
    return points


def distinct(points):
    return len({repr(sorted(point.items())) for point in points})


def nodes(client):
    return client.summarize()["generation_node"].tolist()


def test_the_design_comes_first_and_then_botorch(tmp_path):
    client, points = new_client(SQUARE, 5), []
    for _ in range(6):
        ((index, point),) = client.get_next_trials(1).items()
        client.complete_trial(index, {"loss": (point["x"] - 0.3) ** 2 + point["y"]})
        points.append([point["x"], point["y"]])
    assert points[:5] == draw_design([[0, 0], [1, 1]], 5, seed=0).tolist()
    assert nodes(client) == ["SpaceFilling"] * 5 + ["MBM"]
    client.save_to_json_file(tmp_path / "client.json")
    loaded = Client.load_from_json_file(tmp_path / "client.json")
    assert loaded._generation_strategy.current_node_name == "MBM"


def test_a_script_that_is_run_again_hands_out_its_design_once(tmp_path):
    client = new_client(SQUARE)
    for seed in range(3):
        configure_design(client, 3, seed=seed, initialize_with_center=True)
        for index, point in client.get_next_trials(2 if seed == 0 else 1).items():
            client.complete_trial(index, {"loss": point["x"]})
        client.save_to_json_file(tmp_path / "client.json")
        client = Client.load_from_json_file(tmp_path / "client.json")
    assert nodes(client) == ["CenterOfSearchSpace", "SpaceFilling", "SpaceFilling", "MBM"]


def test_types_scales_and_constraints_are_honoured():
    points = ask(new_client(MIXED, 12, ["x + y <= 1", "x >= 2 * y"]), 12)
    column = {name: [point[name] for point in points] for name in points[0]}
    types = {name: {type(value) for value in values} for name, values in column.items()}
    assert types["on"] == {bool} and types["code"] == types["size"] == types["only"] == {str}
    assert types["depth"] == types["batch"] == {int} and types["share"] == types["x"] == {float}
    for name, count in {"on": 6, "code": 4, "size": 4, "depth": 3, "share": 4}.items():
        assert set(Counter(column[name]).values()) == {count}
    assert 5 <= sum(rate < 1e-4 for rate in column["rate"]) <= 7


@pytest.mark.parametrize("top", [10, 10**6])
def test_constraints_hold_on_the_rounded_integers(top):
    parameters = [RangeParameterConfig(name, (0, top), "int") for name in "ab"]
    assert distinct(ask(new_client(parameters, 15, [f"a + 2 * b <= {top}"]), 15)) == 15


def test_equalities_digits_and_logit_scales_in_a_strategy_of_one_s_own():
    space = SearchSpace(
        [
            *(RangeParameter(name, ParameterType.FLOAT, 0, 1) for name in "abc"),
            RangeParameter("coarse", ParameterType.FLOAT, 0, 0.9, digits=1),
            RangeParameter("p", ParameterType.FLOAT, 1e-4, 1 - 1e-4, logit_scale=True),
        ],
        [ParameterConstraint(equality="a + b + c == 1")],
    )
    strategy = GenerationStrategy(nodes=[SpaceFillingNode(10, seed=0)])
    ((run,),) = strategy.gen(Experiment(space), n=10)
    points = [arm.parameters for arm in run.arms]
    assert all(space.check_membership(point, raise_error=True) for point in points)
    assert sorted(point["coarse"] for point in points) == [k / 10 for k in range(10)]
    assert sum(min(point["p"], 1 - point["p"]) < 0.01 for point in points) >= 4


def test_inactive_parameters_are_dropped_and_make_no_repeats():
    root = ChoiceParameterConfig("on", [True, False], "bool", False, {True: ["k"], False: []})
    client = new_client([root, SIX_POINTS[0]], 4)
    points = ask(client, 2) + ask(client, 2)
    assert distinct(points) == 4 and {"on": False} in points


def test_attached_trials_count_and_are_designed_around():
    client = new_client(SQUARE, 12)
    corner = 0.4 * draw_design([[0, 0], [1, 1]], 5, seed=1)
    for x, y in corner.tolist():
        client.attach_trial({"x": x, "y": y})
    points = [[point["x"], point["y"]] for point in ask(client, 7)]
    assert points == draw_design([[0, 0], [1, 1]], 7, X_baseline=corner, seed=0).tolist()
    assert min(map(max, points)) > 0.4


def test_a_trial_attached_midway_is_not_repeated():
    planned = ask(new_client(SIX_POINTS, 6), 6)
    client = new_client(SIX_POINTS, 6)
    points = [*ask(client, 2), planned[2]]
    client.attach_trial(planned[2])
    assert distinct(points + ask(client, 3)) == 6


def test_a_batch_past_the_threshold_extends_the_design():
    client = new_client(SQUARE, 3)
    points = ask(client, 6) + ask(client, 2)  # No data yet, so BoTorch cannot take over.
    assert points[:3] == ask(new_client(SQUARE, 3), 3)
    assert distinct(points) == 8 and nodes(client) == ["SpaceFilling"] * 8


def test_failed_and_abandoned_trials_are_replaced_elsewhere():
    client = new_client(SQUARE, 4)
    points = ask(client, 4)
    client.mark_trial_failed(0)
    client.mark_trial_abandoned(1)
    for index in (2, 3):
        client.complete_trial(index, {"loss": float(index)})
    assert distinct(points + ask(client, 1) + ask(client, 1)) == 6
    assert nodes(client) == ["SpaceFilling"] * 6
    assert client._generation_strategy.current_node.should_transition_to_next_node() == (
        True,
        "MBM",
    )


def test_a_finite_space_retries_a_failure_last_and_then_ends():
    client = new_client(SIX_POINTS, 6)
    points = ask(client, 4)
    client.mark_trial_failed(0)
    assert distinct(points + ask(client, 2)) == 6
    assert ask(client, 1) == points[:1]
    with pytest.raises(SearchSpaceExhausted):
        ask(client, 1)


def test_fixed_parameters_hold_for_one_call():
    client = new_client([*SQUARE, SWITCH], 8, ["x + y <= 1"])
    points = ask(client, 3, fixed_parameters={"x": 0.75, "on": False})
    assert distinct(points) == 3 and all(p["x"] == 0.75 and p["on"] is False for p in points)
    assert all(point["x"] != 0.75 for point in ask(client, 2))
    for fixed in ({"z": 0.5}, {"x": 2.0}):
        with pytest.raises(UserInputError, match=next(iter(fixed))):
            ask(client, 1, fixed_parameters=fixed)


def test_fixed_parameters_may_leave_fewer_points_than_the_design_needs():
    client = new_client(SIX_POINTS, 6)
    points = ask(client, 3, fixed_parameters={"on": True})
    points += ask(client, 1, fixed_parameters={"on": False, "k": 2})
    assert distinct(points + ask(client, 2)) == 6


def test_the_client_s_seed_is_the_default():
    first, again, other = (ask(new_client(SQUARE, 4, random_seed=s), 4) for s in (5, 5, 6))
    assert first == again != other


def test_a_saved_client_resumes_in_a_new_process(tmp_path):
    client = new_client(MIXED, 5, ["x + y <= 1"])
    ask(client, 2)
    client.save_to_json_file(tmp_path / "client.json")
    script = """
import json, sys, ax
import botorch_spacefill.integrations.ax
client = ax.Client.load_from_json_file(sys.argv[1])
print(json.dumps(list(client.get_next_trials(4).values()), sort_keys=True))
"""
    command = [sys.executable, "-c", script, tmp_path / "client.json"]
    output = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert output.splitlines()[-1] == json.dumps(ask(client, 4), sort_keys=True)


def test_a_client_saved_in_format_1_resumes_its_own_design():
    path = ROOT / "tests" / "fixtures" / "ax_client_v1.json"
    stored = json.loads(path.read_text())["generation_strategy"]["nodes"][0]
    assert stored["version"] == 1
    assert ask(Client.load_from_json_file(path), 3) == stored["plan"][1:]


@pytest.mark.parametrize(
    ("parameters", "constraints", "n", "error", "message"),
    [
        (SIX_POINTS, None, 7, ValueError, "only 6"),
        (SQUARE, ["x + y >= 3"], 4, InfeasibilityError, "empty"),
        (SQUARE, None, 0, ValueError, "at least 1"),
        (SQUARE, None, 10**9, ValueError, "limit"),
    ],
)
def test_an_impossible_design_is_refused_at_once(parameters, constraints, n, error, message):
    with pytest.raises(error, match=message):
        new_client(parameters, n, constraints)


@pytest.mark.parametrize("before", [0, 3])
def test_disabled_parameters_keep_their_defaults(before):
    client = new_client([*SQUARE, SWITCH], 6, ["x + y <= 1"])
    if before:
        ask(client, before)
    client._experiment.disable_parameters_in_search_space({"y": 0.25, "on": False})
    points = ask(client, 8)  # The design, and then some.
    assert {(point["y"], point["on"]) for point in points} == {(0.25, False)}
    assert distinct(points) == 8
    assert ask(client, 1, fixed_parameters={"y": 0.5})[0]["y"] == 0.5


def test_attached_trials_count_whatever_their_rounding():
    tenths = [RangeParameter(name, ParameterType.FLOAT, 0.0, 0.7, digits=1) for name in "xy"]
    experiment, node = Experiment(SearchSpace(tenths)), SpaceFillingNode(64, seed=0)
    node.update_generator_state(experiment, None)
    cells = np.random.default_rng(0).permutation([(i, j) for i in range(8) for j in range(8)])
    pending = [{"x": 0.1 * i, "y": float(np.float32(j / 10))} for i, j in cells[:50].tolist()]
    for _ in range(14):
        pending.append(node.get_next_candidate(pending))
    assert len({(round(10 * point["x"]), round(10 * point["y"])) for point in pending}) == 64


def test_a_centre_point_comes_first_counts_and_is_saved(tmp_path):
    client = new_client(SQUARE)
    # A Latin hypercube of an even size cannot hold the centre, so the rest is drawn around it.
    configure_design(client, 6, seed=0, initialize_with_center=True)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    trials = client.get_next_trials(6)
    assert Client.load_from_json_file(path).get_next_trials(6) == trials
    centre, *others = ([trial["x"], trial["y"]] for trial in trials.values())
    assert centre == [0.5, 0.5]
    assert others == draw_design([[0, 0], [1, 1]], 5, X_baseline=[centre], seed=0).tolist()
    for index, trial in trials.items():
        client.complete_trial(index, {"loss": trial["x"]})
    client.get_next_trials(1)
    assert client._generation_strategy.current_node_name == "MBM"
