import subprocess
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import optuna
import pytest
import torch
from botorch.exceptions import UnsupportedError
from hypothesis import given, settings
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from botorch_spacefill import DesignSpace, draw_design
from botorch_spacefill.integrations.optuna import enqueue_design

WAITING = optuna.trial.TrialState.WAITING
SQUARE = {"x": FloatDistribution(0, 1), "y": FloatDistribution(0, 1)}

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # Optuna's word for a bad value.


def run(study, space, count):
    """Run trials as a user's objective would, and return their parameters."""
    for _ in range(count):
        study.tell(study.ask(space), 0.0)
    return [trial.params for trial in study.trials[-count:]]


def test_the_design_comes_first_and_then_the_study_s_own_sampler():
    study, plain = (optuna.create_study(sampler=optuna.samplers.RandomSampler(1)) for _ in range(2))
    state = torch.get_rng_state()
    enqueue_design(study, SQUARE, 7, seed=3)
    assert torch.equal(state, torch.get_rng_state())
    points = run(study, SQUARE, 9)
    expected = draw_design([[0, 0], [1, 1]], 7, seed=3)
    assert [[point["x"], point["y"]] for point in points[:7]] == expected.tolist()
    assert points[7:] == run(plain, SQUARE, 2)


def test_every_kind_of_distribution_through_a_database(tmp_path):
    space = {
        "rate": FloatDistribution(1e-6, 1e-2, log=True),
        "dropout": FloatDistribution(0.1, 0.4, step=0.1),
        "width": IntDistribution(16, 64, step=16),
        "units": IntDistribution(1, 4096, log=True),
        "huge": IntDistribution(0, 10**12, step=5),
        "kind": CategoricalDistribution(["1", None, False, 2.5]),
        "constant": FloatDistribution(2.0, 2.0),
        "only": CategoricalDistribution(["one"]),
    }
    storage = f"sqlite:///{tmp_path}/study.db"
    queued = enqueue_design(optuna.create_study(storage=storage, study_name="s"), space, 12, seed=0)
    points = run(optuna.load_study(storage=storage, study_name="s"), space, 12)
    assert points == queued
    column = {name: [point[name] for point in queued] for name in space}
    assert Counter(column["dropout"]) == dict.fromkeys([0.1, 0.2, 0.3, 0.4], 3)
    assert Counter(column["width"]) == dict.fromkeys([16, 32, 48, 64], 3)
    assert Counter(map(repr, column["kind"])) == dict.fromkeys(["'1'", "None", "False", "2.5"], 3)
    assert {type(x) for name in ("width", "units", "huge") for x in column[name]} == {int}
    assert 5 <= sum(rate < 1e-4 for rate in column["rate"]) <= 7
    assert 5 <= sum(units < 64 for units in column["units"]) <= 8


def test_new_points_keep_clear_of_finished_failed_and_waiting_trials():
    space, study = {"k": IntDistribution(1, 6)}, optuna.create_study()
    for k in (1, 2, 3):
        study.enqueue_trial({"k": k})
    study.tell(study.ask(space), 0.0)
    study.tell(study.ask(space), state=optuna.trial.TrialState.FAIL)
    study.enqueue_trial({"other": "parameter"})
    assert sorted(point["k"] for point in enqueue_design(study, space, 7, seed=0)) == [4, 5, 6]
    with pytest.raises(ValueError, match="distinct"):
        enqueue_design(study, space, 8)
    assert len(study.trials) == 7


def test_the_design_fills_the_gaps_between_earlier_trials():
    study = optuna.create_study()
    for x, y in (0.4 * draw_design([[0, 0], [1, 1]], 6, seed=0)).tolist():
        study.enqueue_trial({"x": x, "y": y})
    study.enqueue_trial({"x": 0.2})
    study.enqueue_trial({"x": "text", "y": float("nan")})
    points = enqueue_design(study, SQUARE, 10, seed=0, top_up=False)
    assert len(points) == 10
    assert all(max(point.values()) > 0.4 for point in points)


@st.composite
def distributions(draw):
    low, count = draw(st.integers(1, 50)), draw(st.sampled_from([0, 1, 6, 10**5]))
    step = draw(st.sampled_from([1, 3]))
    return draw(
        st.sampled_from(
            [
                IntDistribution(-low, -low + count * step, step=step),
                IntDistribution(low, low + count, log=True),
                FloatDistribution(low / 100, (low + count * step) / 100, step=step / 100),
                FloatDistribution(low * 1e-9, low * 1e-9 + count, log=True),
                CategoricalDistribution([True, "True", None][: 1 + count]),
            ]
        )
    )


@settings(max_examples=12)
@given(st.lists(distributions(), max_size=3), st.integers(0, 5))
def test_optuna_accepts_every_queued_value(columns, n):
    space = {f"x{j}": column for j, column in enumerate([IntDistribution(1, 5), *columns])}
    study = optuna.create_study()
    queued = enqueue_design(study, space, n, seed=0)
    assert run(study, space, n) == queued and len(set(map(repr, queued))) == n


@pytest.mark.parametrize(
    ("space", "n", "error", "message"),
    [
        ({}, 3, ValueError, "at least one"),
        ({"x": (0, 1)}, 3, UnsupportedError, "FloatDistribution"),
        ({"x": FloatDistribution(0, float("inf"))}, 3, ValueError, "'x'.* finite"),
        (SQUARE, -1, ValueError, "negative"),
        (SQUARE, 10**9, ValueError, "limit"),
    ],
)
def test_bad_input_is_refused_and_queues_nothing(space, n, error, message):
    study = optuna.create_study()
    with pytest.raises(error, match=message):
        enqueue_design(study, space, n)
    assert not study.trials


LEARNERS = {
    "degree": IntDistribution(2, 5),
    "learner": CategoricalDistribution(["svm", "forest", "bayes"]),
    "kernel": CategoricalDistribution(["rbf", "poly"]),
    "C": FloatDistribution(1e-3, 1e3, log=True),
    "share": FloatDistribution(0.1, 1),
}
CONDITIONS = {
    "kernel": {"poly": ["degree"]},
    "learner": {"svm": ["C", "kernel"], "forest": ["share"]},
}


def choose_learner(trial):
    learner = trial.suggest_categorical("learner", ["svm", "forest", "bayes"])
    if learner == "forest":
        trial.suggest_float("share", 0.1, 1)
    if learner == "svm":
        trial.suggest_float("C", 1e-3, 1e3, log=True)
        if trial.suggest_categorical("kernel", ["rbf", "poly"]) == "poly":
            trial.suggest_int("degree", 2, 5)
    return 0.0


def test_conditional_parameters_give_distinct_trials():
    study, queued = optuna.create_study(), []
    for n in (18, 24):
        queued += enqueue_design(study, LEARNERS, n, seed=0, dependent_parameters=CONDITIONS)
        study.optimize(choose_learner, n_trials=len(study.get_trials(states=[WAITING])))
    assert [trial.params for trial in study.trials] == queued
    assert len({frozenset(point.items()) for point in queued}) == 24
    learners = Counter(point["learner"] for point in queued)
    assert learners["bayes"] == 1 and min(learners["svm"], learners["forest"]) >= 9


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"learner": {"svm": ["c"]}}, r"names \['c'\]"),
        ({"learner": {"tree": ["C"]}}, "'tree' for 'learner'"),
        ({"share": {0.5: ["C"]}}, "not one of its choices"),
        ({"learner": {"svm": "C"}}, "in place of a list"),
        ({"learner": ["C"]}, "in place of a dict"),
        ({"learner": {"svm": ["kernel"]}, "kernel": {"rbf": ["learner"]}}, "circle"),
    ],
)
def test_bad_conditions_are_refused_before_anything_is_queued(conditions, message):
    study = optuna.create_study()
    with pytest.raises(ValueError, match=message):
        enqueue_design(study, LEARNERS, 3, dependent_parameters=conditions)
    assert not study.trials


def test_top_up_counts_the_trials_of_the_study():
    study = optuna.create_study()
    run(study, SQUARE, 3)
    assert len(enqueue_design(study, SQUARE, 8, top_up=True)) == 5
    assert enqueue_design(study, SQUARE, 8, top_up=True) == [] and len(study.trials) == 8


def test_a_script_that_is_run_again_queues_its_design_once(tmp_path):
    storage = f"sqlite:///{tmp_path}/study.db"
    for _ in range(3):
        study = optuna.create_study(storage=storage, study_name="s", load_if_exists=True)
        enqueue_design(study, SQUARE, 4, seed=0)
        run(study, SQUARE, 3)
    is_queued = ["fixed_params" in trial.system_attrs for trial in study.trials]
    assert is_queued == [True] * 4 + [False] * 5


def assert_one_design(study):
    points = [tuple(trial.system_attrs["fixed_params"].values()) for trial in study.trials]
    assert len(points) == 8
    assert all(
        sorted(int(8 * x) for x in column) == [*range(8)] for column in zip(*points, strict=True)
    )


def test_threads_that_start_together_queue_one_design():
    study, barrier = optuna.create_study(), threading.Barrier(3, timeout=30)

    def worker(_):
        barrier.wait()
        return len(enqueue_design(study, SQUARE, 8))

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(worker, range(3))) == [0, 0, 8]
    assert_one_design(study)


WORKER = """
import sys
import optuna
from botorch_spacefill import draw_design
from botorch_spacefill import DesignSpace, draw_design
from botorch_spacefill.integrations.optuna import enqueue_design

storage = sys.argv[1]
if not storage.startswith("sqlite"):
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(storage))
study = optuna.load_study(study_name="shared", storage=storage)
space = dict.fromkeys("xy", optuna.distributions.FloatDistribution(0, 1))
draw_design([[0, 0], [1, 1]], 8)  # So that no import delays one worker.
print("ready", flush=True)
sys.stdin.read()
enqueue_design(study, space, 8, top_up=True)
"""


@pytest.mark.sweep(0)
@pytest.mark.parametrize("journal", [False, True])
def test_processes_that_start_together_queue_one_design(tmp_path, journal):
    storage = name = str(tmp_path / "log") if journal else f"sqlite:///{tmp_path / 'study.db'}"
    if journal:
        storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(name))
    study = optuna.create_study(study_name="shared", storage=storage)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        command = [sys.executable, "-c", WORKER, name]
        workers = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(3)]
        assert [worker.stdout.readline() for worker in workers] == ["ready\n"] * 3
        for worker in workers:
            worker.stdin.close()
        assert [worker.wait(120) for worker in workers] == [0] * 3
    assert_one_design(study)


def test_a_named_space_brings_its_constraints():
    space = DesignSpace(
        {"a": (0.1, 1), "b": (0.1, 1), "c": (0.1, 1), "k": range(1, 4), "norm": [None, "batch"]},
        equality_constraints=[(["a", "b", "c"], [1, 1, 1], 1)],
        cardinality_constraints=[(["a", "b", "c"], 2, 3)],
        forbidden=[{"k": 3, "norm": None}],
    )

    def objective(trial):
        assert sum(trial.suggest_float(name, 0, 1) for name in "abc") == pytest.approx(1)
        k, norm = trial.suggest_int("k", 1, 3), trial.suggest_categorical("norm", [None, "batch"])
        assert (k, norm) != (3, None)
        return 0.0

    study = optuna.create_study()
    queued = enqueue_design(study, space, 6, seed=0)
    assert torch.equal(space.from_table(queued), draw_design(space, 6, seed=0))
    assert all(type(point["k"]) is int for point in queued)
    more = enqueue_design(study, space, 9, seed=0, top_up=True)
    baseline = space.from_table(queued)
    assert torch.equal(space.from_table(more), draw_design(space, 3, X_baseline=baseline, seed=0))
    study.optimize(objective, n_trials=9)
    assert [trial.params for trial in study.trials] == queued + more
    with pytest.raises(ValueError, match="have names"):
        enqueue_design(study, DesignSpace([[0], [1]]), 2)
