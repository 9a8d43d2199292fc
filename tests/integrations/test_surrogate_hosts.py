"""Our model within real Ax clients and Optuna studies."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import optuna
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.exceptions.core import DataRequiredError
from optuna.distributions import FloatDistribution
from optuna.trial import TrialState, create_trial

from botorch_spacefill.integrations import _next
from botorch_spacefill.integrations.ax import configure_surrogate
from botorch_spacefill.integrations.optuna import SurrogateSampler

FIXTURES = Path(__file__).parents[1] / "fixtures"
UNIT = FloatDistribution(0, 1)


def square(objective, constraints=(), n=8, **options):
    client = Client()
    client.configure_experiment(
        [RangeParameterConfig(name, (0, 1), "float") for name in "ab"], **options
    )
    client.configure_optimization(objective, list(constraints))
    configure_surrogate(client, n, seed=0)
    return client


def measure(a, b):
    return {"gain": 1 - (a - 0.8) ** 2 - (b - 0.3) ** 2, "cost": a, "waste": b}


def run(client, n, f=measure, **options):
    trials = client.get_next_trials(n, **options)
    for index, point in trials.items():
        known = client._experiment.metrics
        client.complete_trial(index, {k: v for k, v in f(**point).items() if k in known})
    return [list(point.values()) for point in trials.values()]


@pytest.mark.parametrize(
    ("objective", "constraints", "options", "best"),
    [
        ("gain - 0.4*cost", [], {}, [0.6, 0.3]),
        ("gain", ["-2*cost >= -1"], {}, [0.5, 0.3]),
        ("gain", [], {"parameter_constraints": ["a + b <= 0.7"]}, [0.6, 0.1]),
        ("-gain", [], {}, [0, 1]),
    ],
)
@pytest.mark.sweep(0, 1)
def test_ax_follows_sums_directions_and_constraints(objective, constraints, options, best):
    client = square(objective, constraints, 10, **options)
    run(client, 10)
    assert run(client, 1)[0] == pytest.approx(best, abs=0.05)
    assert client.get_best_parameterization()[2] in range(11)


def test_ax_with_two_objectives_a_threshold_and_a_fixed_parameter():
    client = square("gain, -cost", ["cost <= 0.5"])
    run(client, 8)
    (first, b), (second, _) = run(client, 2, fixed_parameters={"b": 0.3})
    assert b == 0.3 and max(first, second) <= 0.5 and abs(first - second) > 0.04


def test_ax_with_a_baseline_and_standard_errors():
    def noisy(a, b):
        return {name: (value, 1e-3) for name, value in measure(a, b).items()}

    client = square("gain", ["cost <= 1.25 * baseline"])
    run(client, 8, noisy)
    index = client.attach_baseline({"a": 0.4, "b": 0.9})
    with pytest.raises(DataRequiredError, match="baseline"):
        client._generation_strategy._nodes[1]._next(client._experiment, {}, [])
    client.complete_trial(index, {name: noisy(0.4, 0.9)[name] for name in ("gain", "cost")})
    assert run(client, 1, noisy)[0] == pytest.approx([0.5, 0.3], abs=0.05)
    model = client._generation_strategy._nodes[1]._propose._known[1]
    assert "sd = 0.001 (given)" in repr(model)


def test_a_saved_client_resumes_and_running_trials_are_kept_apart(tmp_path):
    client = square("gain")
    run(client, 8)
    running = list(client.get_next_trials(1).values())
    client.save_to_json_file(str(tmp_path / "client.json"))
    resumed = Client.load_from_json_file(str(tmp_path / "client.json")).get_next_trials(2)
    assert resumed == {k: pytest.approx(each) for k, each in client.get_next_trials(2).items()}
    points = [np.array([*each.values()]) for each in (*running, *resumed.values())]
    assert min(np.linalg.norm(x - y) for x, y in itertools.combinations(points, 2)) > 0.04


def test_a_stored_client_and_a_pickled_sampler():
    client = Client.load_from_json_file(str(FIXTURES / "ax_surrogate_v1.json"))
    assert run(client, 1)[0] == pytest.approx([0.8, 0.3], abs=0.05)
    sampler = pickle.loads((FIXTURES / "optuna_sampler_v1.pkl").read_bytes())
    assert (sampler._seed, sampler._startup) == (3, 7)


def test_ax_with_conditional_and_log_parameters_and_failures():
    def loss(kind, rate=None, depth=None):
        return {"loss": np.log10(rate / 1e-3) ** 2 if kind == "net" else 3 + depth}

    client = Client()
    conditions = {"net": ["rate"], "tree": ["depth"]}
    client.configure_experiment(
        [
            ChoiceParameterConfig("kind", ["tree", "net"], "str", False, conditions),
            RangeParameterConfig("rate", (1e-5, 1.0), "float", scaling="log"),
            RangeParameterConfig("depth", (0, 9), "int"),
        ]
    )
    client.configure_optimization("-loss")
    configure_surrogate(client, 10, seed=0)
    run(client, 10, loss)
    ((index, first),) = client.get_next_trials(1).items()
    client.mark_trial_failed(index)
    (second,) = client.get_next_trials(1).values()
    assert first.keys() == {"kind", "rate"} and 5e-4 < first["rate"] < 2e-3 and second != first


def study_of(f, n=10, directions=("maximize",), storage=None, **options):
    study = optuna.create_study(
        directions=directions,
        sampler=SurrogateSampler(seed=0, **options),
        storage=storage,
        study_name="s",
    )
    for a, b in np.random.default_rng(0).random((n, 2)).tolist():
        values, attrs = f(a, b), {"constraints": [a - 0.5]} if "constraints_func" in options else {}
        state = values if isinstance(values, TrialState) else TrialState.COMPLETE
        study.add_trial(
            create_trial(
                state=state,
                values=values if state == TrialState.COMPLETE else None,
                params={"a": a, "b": b},
                distributions={"a": UNIT, "b": UNIT},
                system_attrs=attrs,
            )
        )
    return study


def gain(a, b):
    return [measure(a, b)["gain"]]


def ask(study):
    return list(study.ask({"a": UNIT, "b": UNIT}).params.values())


def test_a_whole_optuna_study_with_every_kind_of_parameter():
    def objective(trial):
        trial.suggest_int("same", 2, 2)
        if trial.suggest_categorical("norm", [None, "batch"]) is None:
            return 5.0 + trial.suggest_int("depth", 0, 4, step=2)
        return np.log10(trial.suggest_float("rate", 1e-5, 1, log=True) / 1e-3) ** 2

    study = optuna.create_study(sampler=SurrogateSampler(seed=0))
    study.optimize(objective, n_trials=13)
    assert study.best_value < 0.01
    assert len({repr(trial.params) for trial in study.trials}) == 13


def test_optuna_s_constraints():
    study = study_of(gain, constraints_func=lambda trial: [trial.params["a"] - 0.5])
    study.optimize(lambda t: gain(*(t.suggest_float(name, 0, 1) for name in "ab")), n_trials=1)
    last = study.trials[-1]
    assert list(last.params.values()) == pytest.approx([0.5, 0.3], abs=0.03)
    assert list(last.system_attrs["constraints"]) == [last.params["a"] - 0.5]


def test_optuna_s_directions_and_a_partly_queued_trial():
    study = study_of(lambda a, b: [*gain(a, b), a], directions=("maximize", "minimize"))
    a, b = ask(study)
    assert a < 0.8 and b == pytest.approx(0.3, abs=0.1)
    study = study_of(lambda a, b: [a - (a - b) ** 2], 14)
    study.enqueue_trial({"a": 0.2})
    assert ask(study) == pytest.approx([0.2, 0.2], abs=0.05)


@pytest.mark.parametrize("state", [TrialState.FAIL, TrialState.PRUNED, [-1e9], [-1e300]])
def test_optuna_keeps_away_from_failed_pruned_and_diverged_trials(state):
    a, _ = ask(study_of(lambda a, b: state if a > 0.55 else gain(a, b), 30))
    assert 0.3 < a < 0.65


def test_workers_of_a_stored_study_get_different_points(tmp_path):
    storage = f"sqlite:///{tmp_path}/study.db"
    study_of(gain, storage=storage)
    trials = []
    for _ in range(3):  # Each has used only one parameter when the next worker asks.
        sampler = pickle.loads(pickle.dumps(SurrogateSampler(seed=0)))
        trials.append(
            optuna.load_study(study_name="s", storage=storage, sampler=sampler).ask({"a": UNIT})
        )
    points = [np.array([trial.suggest_float(name, 0, 1) for name in "ab"]) for trial in trials]
    assert points[0] == pytest.approx([0.8, 0.3], abs=0.03)
    assert min(np.linalg.norm(x - y) for x, y in itertools.combinations(points, 2)) > 0.04


def test_threads_and_a_space_that_runs_out():
    study = optuna.create_study(sampler=SurrogateSampler(seed=0))
    study.optimize(lambda trial: trial.suggest_int("k", 0, 6), n_trials=1)
    study.optimize(lambda trial: trial.suggest_int("k", 0, 6), n_trials=8, n_jobs=2)
    assert {trial.value for trial in study.trials} == {*range(7)}


def test_a_long_study_goes_on_with_its_most_useful_trials(monkeypatch):
    monkeypatch.setattr(_next, "MOST_TRIALS", 80)
    study = study_of(gain, 4200)
    assert ask(study) == pytest.approx([0.8, 0.3], abs=0.03)
    values = study.sampler._propose._known[1].train_targets
    assert len(values) == 80 and values.max() == study.best_value and values.min() < 0.3
