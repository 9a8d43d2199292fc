"""`read_trials` on real clients and studies."""

import math
import pickle

import optuna
import pytest
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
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
            client.complete_trial(index, {"loss": 1.0})
        elif index > 2:
            client.complete_trial(index, {"cost": point["rate"], "loss": outcome(**point)})
    with pytest.warns(InputDataWarning, match="3 of 21.*1 failed, 1 .*, 1 running"):
        space, X, Y = for_ax.read_trials(client)
    assert Y[:, 1].tolist() == space.to_table(X)["rate"].tolist()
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
            return 1.0
        point["rate"] = trial.suggest_float("rate", 1e-3, 1, log=True)
        point["solvent"] = trial.suggest_categorical("solvent", list(BONUS))
        if trial.number == 1:
            raise optuna.TrialPruned
        return {2: math.nan, 3: math.inf}.get(trial.number, outcome(**point))

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(objective, n_trials=28)
    study.ask()
    counts = "5 of 29 trials: 1 without a value of 'rate', 1 pruned, 1 failed, 1 without a finite"
    with pytest.warns(InputDataWarning, match=f"{counts} outcome, 1 running"):
        check_study(*for_optuna.read_trials(study))


def test_changed_ranges_branches_and_several_objectives():
    def objective(trial):
        k = trial.suggest_int("k", 1, 4 if trial.number < 3 else 9)
        return k, -trial.suggest_int(f"only {trial.number % 2}", 0, 10**6)

    study = optuna.create_study(directions=["minimize", "maximize"])
    study.optimize(objective, n_trials=6)
    with pytest.raises(InputDataError, match="`parameters`"):
        for_optuna.read_trials(study)
    with pytest.warns(InputDataWarning, match="3 of 6"):
        space, X, Y = for_optuna.read_trials(study, parameters=["k", "only 1"])
    assert space.bounds.tolist() == [[1, 0], [9, 10**6]] and X.equal(Y.abs())
