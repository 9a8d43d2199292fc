"""`read_trials` on real clients and studies."""

import math
import pickle

import optuna
import pandas as pd
import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.core import Arm, Data
from botorch.acquisition import PosteriorMean
from botorch.exceptions import InputDataError, InputDataWarning

import botorch_spacefill as sf
from botorch_spacefill.integrations import ax as for_ax
from botorch_spacefill.integrations import optuna as for_optuna

BONUS = {"THF": 0, "MeOH": 6, "DMF": 0}


def outcome(T, rate, solvent):
    return 55 + (T - 50) / 10 + BONUS[solvent]


def check_study(space, X, Y):
    table = space.to_table(X)
    assert [outcome(**row) for row in table.to_dict("records")] == pytest.approx(Y[:, 0].tolist())
    space = pickle.loads(pickle.dumps(space))
    assert space.contains(X).all() and "log" in repr(space)
    model = sf.fit_surrogate(X, Y[:, :1], space)
    assert sf.integrate(model, space).mean.item() == pytest.approx(57, abs=0.05)
    effects = sf.shapley_effects(model, space)
    found = dict(zip(effects.names, effects.value[0].tolist(), strict=True))
    assert found == pytest.approx({"T": 3 / 11, "rate": 0, "solvent": 8 / 11}, abs=0.01)


def client_with(constraints=None):
    client = Client()
    parameters = [
        RangeParameterConfig("T", (20, 80), "float"),
        RangeParameterConfig("rate", (1e-3, 1), "float", scaling="log"),
        ChoiceParameterConfig("solvent", list(BONUS), "str", is_ordered=False),
    ]
    client.configure_experiment(parameters, constraints)
    client.configure_optimization("-loss", ["cost <= 3"])
    return client


def test_an_ax_client_in_raw_units_and_names():
    for_ax.configure_design(client := client_with(), 21, seed=0)
    for index, point in client.get_next_trials(21).items():
        if index == 0:
            client.mark_trial_failed(index)
        elif index == 1:
            client.complete_trial(index, {"loss": outcome(**point)})
        elif index > 2:
            client.complete_trial(index, {"cost": point["rate"], "loss": outcome(**point)})
    with pytest.warns(InputDataWarning, match="2 of 21 trials: 1 failed, 1 running"):
        space, X, Y = for_ax.read_trials(client)
    assert Y[0, 1].isnan() and Y[1:, 1].tolist() == space.to_table(X)["rate"][1:].tolist()
    failed = client._experiment.trials[0].arm.parameters
    assert space.to_table(X.failed_points).to_dict("records") == [failed]
    check_study(space, X, Y)
    with pytest.warns(InputDataWarning):
        space, X, Y = for_ax.read_trials(client, metrics=["cost"], parameters=["rate"])
    assert space.names == ("rate",) and X.equal(Y)
    with pytest.raises(InputDataError, match=r"metrics.*'loss'"):
        for_ax.read_trials(client, metrics=["yield"])


def test_ax_constraints_and_the_last_step_of_a_progression():
    client = Client()
    ranges = [RangeParameterConfig(name, (0, 1), "float") for name in "ab"]
    client.configure_experiment(ranges, ["a + b <= 1"])
    client.configure_optimization("score")
    with pytest.raises(InputDataError, match="No complete trial"):
        for_ax.read_trials(client)
    index = client.attach_trial({"a": 0.25, "b": 0.5})
    for step in (1, 3, 2):
        client.attach_data(index, {"score": 10.0 * step}, progression=step)
    client.complete_trial(index)
    space, X, Y = for_ax.read_trials(client)
    assert (X.tolist(), Y.tolist()) == ([[0.25, 0.5]], [[30.0]])
    assert space.contains([[0.4, 0.5], [0.6, 0.5]]).tolist() == [True, False]


def test_an_optuna_study():
    def objective(trial):
        point = {"T": trial.suggest_float("T", 20, 80)}
        if trial.number == 0:
            return math.nan
        point["rate"] = trial.suggest_float("rate", 1e-3, 1, log=True)
        point["solvent"] = trial.suggest_categorical("solvent", list(BONUS))
        if trial.number == 1:
            raise optuna.TrialPruned
        return {2: math.nan, 3: math.inf}.get(trial.number, outcome(**point))

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, n_trials=28)
    study.ask()
    counts = "5 of 29 trials: 2 failed, 1 pruned, 1 without a finite outcome, 1 running"
    with pytest.warns(InputDataWarning, match=counts):
        space, X, Y = for_optuna.read_trials(study)
    check_study(space, X, Y)
    # The first trial failed before it had all its parameters.
    assert space.to_table(X.failed_points).to_dict("records") == [
        trial.params for trial in study.trials[2:4]
    ]


def test_changed_ranges_branches_and_several_objectives():
    def objective(trial):
        k = trial.suggest_int("k", 1, 4 if trial.number < 3 else 9)
        return k, -trial.suggest_int(f"only {trial.number % 2}", 0, 10**6)

    sampler = optuna.samplers.RandomSampler(0)
    study = optuna.create_study(directions=["minimize", "maximize"], sampler=sampler)
    study.optimize(objective, n_trials=6)
    with pytest.warns(InputDataWarning, match="3 of 6"):
        space, X, Y = for_optuna.read_trials(study, parameters=["k", "only 1"])
    assert space.bounds.tolist() == [[1, 0], [9, 10**6]] and X.equal(Y.abs())
    assert Y.output_names == ["value 0", "value 1"]


def test_a_failed_trial_is_not_proposed_again():
    study = optuna.create_study()
    for k in (1, 2, 3, 4, 6):
        study.enqueue_trial({"k": k})
    study.optimize(lambda trial: k if (k := trial.suggest_int("k", 1, 6)) < 6 else math.nan, 5)
    with pytest.warns(InputDataWarning, match="1 failed"):
        space, X, Y = for_optuna.read_trials(study)
    point, _ = sf.optimize_acqf_space(PosteriorMean(sf.fit_surrogate(X, Y, space)), space, q=1)
    assert point.item() == 5


def line_client(objective, constraints=None):
    client = Client()
    client.configure_experiment([RangeParameterConfig("x", (0, 1), "float")])
    client.configure_optimization(objective, constraints)
    return client


@pytest.mark.parametrize(
    ("objective", "constraints", "names"),
    [
        ("taste + cost", None, ["taste", "cost"]),
        ("taste, -cost", ["cost <= 5"], ["taste", "cost"]),
        ("-2 * val.loss + 1e-3 * e - loss", ["z + a <= 1"], ["val.loss", "e", "loss", "z", "a"]),
    ],
)
def test_ax_metrics_are_named_and_in_the_order_written(objective, constraints, names):
    client = line_client(objective, constraints)
    for x in (0.0, 0.5, 1.0):
        results = {name: 10 * place + x for place, name in enumerate(names)}
        client.complete_trial(client.attach_trial({"x": x}), results)
    space, X, Y = for_ax.read_trials(client)
    assert Y.output_names == names and Y.equal(10 * torch.arange(len(names)) + X)
    lines = repr(sf.fit_surrogate(X, Y, space)).splitlines()
    assert [line.split(":")[0].strip() for line in lines if "Q²" in line] == names


def test_ax_sems_reach_the_model():
    client = line_client("y")
    for x in torch.linspace(0, 1, 9).tolist():
        result = (x + 3, 5.0) if x == 0.5 else (x, 0.01)
        client.complete_trial(client.attach_trial({"x": x}), {"y": result})
    space, X, Y = for_ax.read_trials(client)
    assert Y.output_variances[3:5, 0].tolist() == pytest.approx([1e-4, 25])
    posterior = sf.fit_surrogate(X, Y, space).posterior(X[[4]])
    assert posterior.mean.item() == pytest.approx(0.5, abs=0.02) and posterior.variance < 1e-3
    with pytest.raises(InputDataError, match="changed in place"):
        sf.fit_surrogate(X, Y.mul_(100), space)


def test_an_abandoned_arm_of_a_batch_is_left_out():
    experiment = (client := line_client("y"))._experiment
    batch = experiment.new_batch_trial().add_arms_and_weights([Arm({"x": x}) for x in (0.2, 0.8)])
    batch.mark_running(no_runner_required=True).mark_arm_abandoned("0_0")
    rows = {"trial_index": 0, "arm_name": ["0_0", "0_1"], "mean": [-1.0, 8.0], "sem": 0.0}
    experiment.attach_data(
        Data(df=pd.DataFrame(rows).assign(metric_name="y", metric_signature="y"))
    )
    batch.mark_completed()
    with pytest.warns(InputDataWarning, match="1 abandoned"):
        _, X, Y = for_ax.read_trials(client)
    assert (X.tolist(), Y.tolist()) == ([[0.8]], [[8.0]])


def test_an_ax_choice_is_modelled_on_ax_s_scale_and_keeps_its_equal_weights():
    rates = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1]
    client = Client()
    client.configure_experiment([ChoiceParameterConfig("lr", rates, "float", is_ordered=True)])
    client.configure_optimization("-loss")
    losses = (torch.tensor(rates, dtype=torch.float64).log10() + 3.3) ** 2
    for rate, loss in zip(rates, losses.tolist(), strict=True):
        if rate not in (3e-5, 3e-3):
            client.complete_trial(client.attach_trial({"lr": rate}), {"loss": loss})
    space, X, Y = for_ax.read_trials(client)
    model = sf.fit_surrogate(X, Y, space)
    assert (model.posterior({"lr": rates}).mean[:, 0] - losses).abs().max() < 0.02
    assert sf.integrate(model, space).mean.item() == pytest.approx(losses.mean().item(), abs=0.005)


@pytest.mark.filterwarnings(
    "ignore::optuna.exceptions.ExperimentalWarning", "ignore::FutureWarning"
)
def test_optuna_s_constraints_follow_its_objectives():
    def limits(trial):
        return [trial.params["x"] - place for place in range(11)]

    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0, constraints_func=limits))
    study.set_metric_names(["loss"])
    study.optimize(lambda trial: 2 * trial.suggest_float("x", 0, 1), n_trials=4)
    _, X, Y = for_optuna.read_trials(study)
    assert Y.output_names == ["loss", *(f"constraint {place}" for place in range(11))]
    assert Y.equal(torch.cat([2 * X, X - torch.arange(11)], 1))
    assert for_optuna.read_trials(study, metrics=["loss"])[2].equal(2 * X)


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="Optuna 4 has no names.")
def test_named_constraints_that_only_some_trials_have():
    def objective(trial):
        trial.set_constraint("value", 1.0)
        if trial.number:
            trial.set_constraint("cost", 2.0)
        return trial.suggest_float("x", 0, 1)

    study = optuna.create_study()
    study.optimize(objective, n_trials=2)
    _, _, Y = for_optuna.read_trials(study)
    assert Y.output_names == ["value", "cost", "constraint value"]
    assert Y[:, 1:].nan_to_num(-1).tolist() == [[-1, 1], [2, 1]]


def test_a_choice_that_is_listed_twice_is_one_choice():
    search_space = {"k": optuna.distributions.CategoricalDistribution(["a", "a", "bb"])}
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    queued = for_optuna.enqueue_design(study, search_space, 2, seed=0)
    assert sorted(point["k"] for point in queued) == ["a", "bb"]
    for _ in range(6):
        study.tell(trial := study.ask(search_space), len(trial.params["k"]))
    _, X, Y = for_optuna.read_trials(study)
    assert len(X) == 6 and Y.equal(X + 1)
