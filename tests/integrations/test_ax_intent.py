"""Ax gets the scales, the history and the batches that its user asked for."""

from collections import Counter

import numpy as np
import pytest
from ax import ChoiceParameterConfig, RangeParameterConfig
from ax.core import ChoiceParameter, Experiment, ParameterType, SearchSpace
from ax.generation_strategy.generation_strategy import GenerationStrategy

from botorch_spacefill.integrations.ax import SpaceFillingNode, configure_design
from tests.integrations.test_ax import SQUARE, ask, distinct, new_client, nodes

SOLVENT = ChoiceParameterConfig("solvent", list("abcd"), "str", is_ordered=False)


@pytest.mark.parametrize(
    ("ends", "kind", "step"),
    [((1, 100), "int", 1), ((5, 100), "int", 5), ((0.5, 50), "float", 0.5)],
)
def test_a_range_with_a_step_is_even(ends, kind, step):
    client = new_client([RangeParameterConfig("t", ends, kind, step_size=step), SQUARE[0]], 10)
    values = np.sort([point["t"] for point in ask(client, 10)])
    tenths = (values - ends[0] + step / 2) / (ends[1] - ends[0] + step) * 10
    assert tenths.astype(int).tolist() == list(range(10))


def test_choices_are_equally_likely_unless_a_log_scale_was_asked_for():
    choice = ChoiceParameterConfig("k", [1, 2, 3, 500, 1000], "int", is_ordered=True)
    counts = Counter(point["k"] for point in ask(new_client([choice, SQUARE[0]], 20), 20))
    assert sorted(counts.values()) == [4] * 5

    values = list(range(10, 41))  # Ax would not guess a log scale for these.
    stated = ChoiceParameter("k", ParameterType.INT, values, True, sort_values=True, log_scale=True)
    strategy = GenerationStrategy(nodes=[SpaceFillingNode(10, seed=0)])
    runs = strategy.gen(Experiment(SearchSpace([stated])), num_trials=10)
    assert sum(run.arms[0].parameters["k"] < 20 for (run,) in runs) == 5


def test_old_trials_count_with_their_backfilled_values():
    client = new_client([RangeParameterConfig("k", (1, 3), "int")])
    client.set_generation_strategy(GenerationStrategy(nodes=[SpaceFillingNode(3, seed=0)]))
    for index in client.get_next_trials(3):
        client.complete_trial(index, {"loss": 1.0})
    added = ChoiceParameter("on", ParameterType.BOOL, [True, False], True, backfill_value=False)
    client._experiment.add_parameters_to_search_space([added])  # As AxClient.add_parameters does.
    points = ask(client, 3)
    assert distinct(points) == 3 and all(point["on"] for point in points)


def test_one_failure_costs_the_next_plate_one_well():
    client = new_client(SQUARE, 8)
    for index, point in client.get_next_trials(8).items():
        if index == 3:
            client.mark_trial_failed(index)
        else:
            client.complete_trial(index, {"loss": (point["x"] - 0.3) ** 2 + point["y"]})
    assert distinct(ask(client, 3)) == 3
    assert nodes(client)[8:] == ["SpaceFilling", "MBM", "MBM"]


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(3))
def test_each_plate_at_a_fixed_temperature_is_balanced(seed):
    client = new_client([RangeParameterConfig("T", (20, 100), "float"), SOLVENT, *SQUARE])
    configure_design(client, 48, seed=seed)
    for temperature in (40.0, 80.0):
        plate = ask(client, 24, fixed_parameters={"T": temperature})
        assert {point["T"] for point in plate} == {temperature}
        assert sorted(Counter(point["solvent"] for point in plate).values()) == [6] * 4


def test_a_rounded_copy_of_a_planned_point_is_that_point():
    planned = ask(new_client(SQUARE, 7), 7)
    client = new_client(SQUARE, 7)
    client.attach_trial({name: round(value, 4) for name, value in planned[2].items()})
    assert ask(client, 6) == planned[:2] + planned[3:]
