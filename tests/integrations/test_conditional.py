"""Studies in which some parameters exist only for some values of others."""

import math
import pickle
from pathlib import Path

import optuna
import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from botorch.acquisition import PosteriorMean
from botorch.exceptions import InputDataWarning
from botorch.exceptions.errors import InfeasibilityError
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_spacefill as sf
from botorch_spacefill.integrations import ax as for_ax
from botorch_spacefill.integrations.optuna import enqueue_design, read_trials

pytestmark = [
    pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning"),
    pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning"),
]


def study_of(objective, n, seed=0, first=None):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
    study.enqueue_trial(first or {})
    study.optimize(objective, n_trials=n)
    return study


def rules_of(space):
    return {line.strip() for line in repr(space).partition("Constraints\n")[2].splitlines()}


# Each gives a term with mean 3, and the variance of that term.
CHILDREN = {
    "log": (lambda t: math.log10(t.suggest_float("C", 1e-3, 1e3, log=True)) + 3, 3),
    "around zero": (lambda t: 3 + 3 * t.suggest_float("C", -1, 1), 3),
    "from zero": (lambda t: 2 * t.suggest_int("C", 0, 3), 5),
    "labels": (lambda t: {"p": 0, None: 6}[t.suggest_categorical("C", ["p", None])], 9),
}


def learners(kind):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        is_svm = trial.suggest_categorical("k", ["tree", "svm", "bayes"]) == "svm"
        return x + (10 + CHILDREN[kind][0](trial) if is_svm else 0)

    return objective


def true_variances(kind):
    """Return those of x, k and C alone, and of the pair (k, C), in x + [k = svm] (13 + noise)."""
    p, spread = 1 / 3, CHILDREN[kind][1]
    return torch.tensor([1 / 12, p * (1 - p) * 13**2, p**2 * spread, p * (1 - p) * spread]).double()


@pytest.mark.sweep(0, 3)
@pytest.mark.parametrize("kind", CHILDREN)
def test_the_difference_between_branches_belongs_to_their_parent(kind):
    first = {"k": "svm", "C": 0} if "zero" in kind else None  # Zero is then a value too.
    space, X, Y = read_trials(study_of(learners(kind), 30, first=first))
    assert len(X) == 30 and not X[X[:, 1] != 1, 2].any() and space.contains(X).all()
    model, (x, k, C, pair) = sf.fit_surrogate(X, Y, space), true_variances(kind)
    effects = torch.stack([x, k + pair / 2, C + pair / 2]) / (x + k + C + pair)
    assert torch.allclose(sf.shapley_effects(model, space).value[0], effects, atol=0.003)
    indices, whole = sf.sobol_indices(model, space), x + k + C + pair
    assert torch.allclose(indices.first_order[0], torch.stack([x, k, C]) / whole, atol=0.003)
    assert indices.second_order[0, 1, 2].item() == pytest.approx((pair / whole).item(), abs=0.003)
    mean = model.posterior(space.sample(2048, seed=0)[:, None]).mean.mean()
    assert mean.item() == pytest.approx(0.5 + 13 / 3, abs=0.03)


def test_the_next_trial_is_one_that_the_study_could_run():
    space, X, Y = read_trials(study_of(learners("log"), 30))
    model = sf.fit_surrogate(X, Y, space)
    for sign, fixed, best in [
        (True, None, [1, 1, 1e3]),
        (True, {"k": "bayes"}, [1, 2, 0]),
        (False, {"C": 1.0}, [0, 1, 1]),
        (True, {"C": 0, "k": "tree"}, [1, 0, 0]),
    ]:
        score = PosteriorMean(model, maximize=sign)
        point, _ = sf.optimize_acqf_space(score, space, q=1, fixed_features=fixed)
        assert point[0].tolist() == pytest.approx(best, rel=1e-3, abs=1e-3)
    with pytest.raises(InfeasibilityError, match="Fix their parents"):
        sf.optimize_acqf_space(score, space, q=1, fixed_features={"C": 1.0, "k": "tree"})
    assert not space.contains([[0.5, 1, 0], [0.5, 0, 1]]).any()


def nested(trial):
    if (k := trial.suggest_categorical("k", ["svm", "forest", "bayes"])) == "svm":
        trial.suggest_float("C", 1, 9)
        if trial.suggest_categorical("kernel", ["rbf", "poly"]) == "poly":
            trial.suggest_int("degree", 2, 5)
    elif k == "forest":
        trial.suggest_float("share", 0, 1)
    return 0.0


def layers(trial):
    for layer in range(trial.suggest_int("n", 1, 3)):
        trial.suggest_int(f"units {layer}", 4, 64)
    return 0.0


def two_parents(trial):
    a, b = (trial.suggest_categorical(name, ["on", "off"]) == "on" for name in "ab")
    for name, is_active in {"both": a and b, "either": a or b}.items():
        if is_active:
            trial.suggest_float(name, 1, 2)
    return 0.0


def threshold(trial):
    return trial.suggest_float("y", 1, 2) if trial.suggest_float("x", 0, 1) > 0.7 else 0.0


@settings(max_examples=8)
@given(st.sampled_from([nested, layers, two_parents, threshold]), st.integers(0, 99))
def test_the_space_draws_what_the_objective_would_suggest(objective, seed):
    space, X, _ = read_trials(study_of(objective, 100, seed))
    assert len(X) == 100 and space.contains(X).all()
    drawn = space.sample(64, seed=seed)
    wrong = 0
    for point, row in zip(drawn, space.to_table(drawn).to_dict("records"), strict=True):
        trial = optuna.trial.FixedTrial(row)
        objective(trial)
        absent = {name for name, x in zip(space.names, point, strict=True) if x == 0}
        wrong += {*space.names} - {*trial.params} != absent - {"k", "a", "b"}
    # A threshold is known only to the gap between two trials.
    assert wrong <= (4 if objective is threshold else 0)


def test_absence_has_its_own_label_and_the_rules_are_shown():
    study = study_of(nested, 40)
    space, X, _ = read_trials(study)
    rows = space.to_table(X).to_dict("records")
    absent = {"C": 0, "kernel": None, "degree": 0, "share": 0}
    assert rows == [absent | trial.params for trial in study.trials]
    assert space.from_table(space.to_table(X)).equal(X)
    assert rules_of(space) == {
        "C is present if k is svm",
        "kernel is present if k is svm",
        "degree is present if kernel is poly",
        "share is present if k is forest",
    }
    with pytest.warns(InputDataWarning, match="without a value of 'C'"):
        branch, X, _ = read_trials(study, parameters=["C", "kernel"])
    assert type(branch) is sf.DesignSpace and len(X) == sum(row["k"] == "svm" for row in rows)
    assert len(read_trials(study, parameters=["share", "k"])[1]) == 40


def test_a_finite_space_is_listed_and_no_trial_is_queued_again():
    def objective(trial):
        return trial.suggest_int("n", 1, 4) if trial.suggest_categorical("on", [0, 1]) else 0

    study = optuna.create_study()
    for point in ({"on": 0}, {"on": 1, "n": 2}):
        study.enqueue_trial(point)
    study.optimize(objective, n_trials=2)
    space = read_trials(study)[0]
    listed = space.discretize(8)
    assert listed.points.tolist() == [[0, 0], [1, 1], [1, 2], [1, 3], [1, 4]]
    assert listed.weights.tolist() == [0.5, *[0.125] * 4]
    model = sf.fit_surrogate(*read_trials(study)[1:], space)
    point, _ = sf.optimize_acqf_space(PosteriorMean(model), space, q=1, fixed_features={"n": 3})
    assert point.tolist() == [[1, 3]]
    assert sorted(point["n"] for point in enqueue_design(study, space, 5, seed=0)) == [1, 3, 4]


@pytest.mark.parametrize(
    ("lower", "count", "message"), [(1, 24, "do not say why"), (0, 16, "8 without a value")]
)
def test_a_parameter_that_was_added_midway(lower, count, message):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        return x + (trial.suggest_float("new", lower, 2) if trial.number >= 8 else 1.5)

    with pytest.warns(InputDataWarning, match=message):
        space, X, Y = read_trials(study_of(objective, 24))
    assert len(X) == count and space.sample(64, seed=0)[:, 1].all()
    share = sf.sobol_indices(sf.fit_surrogate(X, Y, space), space).first_order[0, 0]
    assert share.item() == pytest.approx(1 / (1 + (2 - lower) ** 2), abs=0.02)


def hierarchical_client(constraints=None):
    children = {"svm": ["C", "D"], "tree": ["split"]}
    client = Client()
    client.configure_experiment(
        [
            ChoiceParameterConfig("k", ["tree", "svm", "bayes"], "str", False, children),
            RangeParameterConfig("C", (-1, 1), "float"),
            RangeParameterConfig("D", (1, 2), "float"),
            ChoiceParameterConfig("split", ["gini", "entropy"], "str", is_ordered=False),
        ],
        constraints,
    )
    client.configure_optimization("score")
    return client


def test_a_hierarchical_ax_client():
    for_ax.configure_design(client := hierarchical_client(), 14, seed=0)
    for index, point in client.get_next_trials(14).items():
        score = 13 + 3 * point["C"] if point["k"] == "svm" else 0.0
        client.complete_trial(index, {"score": score})
    space, X, Y = for_ax.read_trials(client)
    absent = {"C": 0, "D": 0, "split": None}
    trials = client._experiment.trials.values()
    assert space.to_table(X).to_dict("records") == [absent | t.arm.parameters for t in trials]
    _, k, C, pair = true_variances("around zero").tolist()
    effects = sf.shapley_effects(sf.fit_surrogate(X, Y, space), space).value[0]
    assert effects[0].item() == pytest.approx((k + pair / 2) / (k + C + pair), abs=0.005)


def test_a_constraint_within_a_branch_binds_only_there():
    client = hierarchical_client(["C + D >= 2"])
    client.configure_generation_strategy(method="random_search", initialization_random_seed=0)
    for index in client.get_next_trials(4):
        client.complete_trial(index, {"score": 1.0})
    space, X, _ = for_ax.read_trials(client)
    assert space.contains(torch.cat([X, space.sample(32, seed=0)])).all()
    points = {"k": ["svm", "svm", "bayes"], "C": [0.9, 0.1, 0], "D": [1.5, 1.5, 0]}
    assert space.contains(points | {"split": [None] * 3}).tolist() == [True, False, True]


def test_a_space_saved_in_format_1_opens():
    stored = (Path(__file__).parents[1] / "fixtures" / "conditional_space_v1.pkl").read_bytes()
    fresh, X, _ = read_trials(study_of(nested, 40))
    assert b"integrations._" not in pickle.dumps(fresh)
    for space in map(pickle.loads, (stored, pickle.dumps(fresh))):
        assert repr(space) == repr(fresh) and space.contains(X).all()
        assert space.sample(16, seed=0).equal(fresh.sample(16, seed=0))
