"""`suggest` and `recommend`, on problems whose answers are known."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.models._searching import stretch

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
SPACE = sf.DesignSpace({"a": (0, 1), "b": (0, 1)})
GRID = {"a": np.linspace(0, 1, 21), "b": np.linspace(0, 1, 21)}


def outcomes(X):
    a, b = X.T
    gain = 90 - 100 * (a - 0.8) ** 2 - 100 * (b - 0.3) ** 2
    return {"yield": gain, "impurity": 4e-6 * a, "pH": 3 + 5 * b, "cost": a + b}


@pytest.fixture(scope="module")
def model():
    X = sf.draw_design(SPACE, 14, seed=0)
    return sf.fit_surrogate(X, outcomes(X), SPACE, log_outcome=False)


@pytest.mark.parametrize(
    ("goals", "best"),
    [
        ({"maximize": "yield"}, [0.8, 0.3]),
        ({"minimize": ["Yield"]}, [0, 1]),
        ({"maximize": 0, "limits": {"impurity": (None, 2e-6)}}, [0.5, 0.3]),
        ({"maximize": "yield", "limits": {"pH": (6, 7)}}, [0.8, 0.6]),
        ({"maximize": "yield", "fixed_features": {"a": 0.1}}, [0.1, 0.3]),
        ({"target": {"cost": 1.9}, "limits": {"pH": (None, 7)}}, [1, 0.8]),
    ],
)
@pytest.mark.sweep(0, 2, 5)
def test_one_goal_finds_its_optimum(model, goals, best):
    state = torch.get_rng_state()
    assert_close(
        sf.suggest(model, SPACE, seed=0, **goals)[0].tolist(),
        best,
        rtol=0,
        atol=0.02,
        check_dtype=False,
    )
    assert torch.get_rng_state().equal(state)


def test_two_goals_spread_along_the_front_within_the_limit(model):
    goals = {"maximize": "yield", "minimize": "impurity", "limits": {"pH": (5.45, None)}}
    a, b = sf.suggest(model, GRID, 3, seed=0, **goals).T
    assert (b == 0.5).all() and a.max() <= 0.8 and a.sort().values.diff().min() > 0.1


def test_the_later_runs_of_a_batch_keep_within_the_limit(model):
    batch = outcomes(
        sf.suggest(model, GRID, 5, maximize="yield", limits={"cost": (None, 0.81)}, seed=0)
    )
    assert batch["cost"].max() < 0.81 and batch["yield"].min() > 80


def test_four_goals(model):
    goals = {"maximize": "yield", "minimize": ["impurity", "cost"], "target": {"pH": 4}}
    a, b = sf.suggest(model, GRID, 2, seed=0, **goals).T
    assert a.max() <= 0.8 and b.max() <= 0.31


@pytest.mark.parametrize("aim", [{}, {"maximize": "yield"}])
def test_a_start_at_which_no_run_meets_the_limits(model, aim):
    limits = {"cost": (None, 0.12), "pH": (3.2, None)}
    found = outcomes(sf.suggest(model, GRID, limits=limits, seed=0, **aim))
    assert found["cost"] <= 0.12 and found["pH"] >= 3.2


def test_a_plate_has_no_near_copies_and_avoids_pending_runs():
    space = sf.DesignSpace({"T": [40, 60, 80], "loading": (0.1, 10)}, log_dims=["loading"])
    X = sf.draw_design(space, 12, seed=0)
    model = sf.fit_surrogate(X, X[:, 0] - 9 * X[:, 1].log() ** 2, space)
    pending = {"T": [80], "loading": [1.0]}
    plate = sf.suggest(model, space, 5, maximize=0, shared=["T"], X_pending=pending, seed=0)
    places = torch.cat([plate[:, 1].log10() / 2, torch.zeros(1)]).sort().values
    assert (plate[:, 0] == 80).all() and places.diff().min() > 0.04 and places.abs().max() < 0.2


def test_it_keeps_away_from_failures_and_ignores_a_typo():
    X = sf.draw_design(SPACE, 30, seed=0)
    y = outcomes(X)["yield"].masked_fill(X[:, 0] > 0.62, torch.nan)
    y[X.sum(1).argmin()] *= 10
    ((a, b),) = sf.suggest(sf.fit_surrogate(X, y, SPACE), SPACE, maximize=0, seed=0).tolist()
    assert 0.45 < a < 0.65 and abs(b - 0.3) < 0.15


def test_a_skewed_function_far_from_zero_is_solved_in_any_units():
    def loss(X):
        return (4 * (X - X.new_tensor([0.3, 0.6])).norm(dim=1)).square().expm1()

    for factor, offset in ((1.0, 1e4), (-1e-8, 0.0)):
        X, goal = sf.draw_design(SPACE, 8, seed=0), "minimize" if factor > 0 else "maximize"
        for step in range(7):
            model = sf.fit_surrogate(X, factor * loss(X) + offset, SPACE)
            X = torch.cat([X, sf.suggest(model, GRID, seed=step, **{goal: 0})])
        assert loss(X).min() < 0.1


@given(seed=st.integers(0, 99), factor=st.floats(1e-6, 1e6), offset=st.floats(-1e3, 1e3))
@settings(max_examples=10)
def test_the_stretch_is_scipy_s_box_cox_in_any_units(seed, factor, offset):
    losses = torch.from_numpy(np.random.default_rng(seed).lognormal(size=30))
    z, slopes = stretch(factor * (losses + offset))
    gap = losses.quantile(0.15) - losses.min()
    u = (1 + (losses - losses.min()) / gap).numpy()
    power = float(np.log(slopes[u.argmax()] * gap * factor) / np.log(u.max())) + 1
    assert power == pytest.approx(np.clip(stats.boxcox(u)[1], -1, 1), abs=0.03)
    np.testing.assert_allclose(z, stats.boxcox(u, power), rtol=1e-4, atol=1e-8)


def test_a_stock_model_a_table_of_candidates_and_a_target_without_runs():
    X = sf.draw_design(SPACE, 14, seed=0)
    stock = SingleTaskGP(X, outcomes(X)["yield"][:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
    assert outcomes(sf.suggest(stock, GRID, maximize=0, seed=0))["yield"] > 88
    assert sf.recommend(stock, GRID, maximize=0)["output 0"].max() > 85
    model = sf.fit_surrogate(X, outcomes(X)["yield"], SPACE, source=(["old"] * 14, "new"))
    table = pd.DataFrame({"b": [0.9, 0.3, 0.9], "a": [0.1, 0.8, 0.3]})
    assert sf.suggest(model, table, maximize=0, seed=0).tolist() == [[0.8, 0.3]]
    assert sf.recommend(model, table, maximize=0)[["a", "tried"]].values.tolist() == [[0.8, False]]


@pytest.mark.parametrize(
    ("goals", "message"),
    [
        ({}, "Say what you want"),
        ({"maximize": "yeild"}, "names 'yeild', but the outputs are 'yield', 'impurity'"),
        ({"maximize": True}, "names or positions"),
        ({"maximize": "yield", "minimize": 0}, "in two of"),
        ({"maximize": "pH", "target": {"pH": 7}}, "in two of"),
        ({"target": 7}, "must be a dict"),
        ({"target": {"pH": float("nan")}}, "finite"),
        ({"target": {"pH": 7}, "limits": {"pH": (None, 6)}}, "outside its limits"),
        ({"limits": {"pH": (7, 6)}}, "lower below upper"),
        ({"limits": {"pH": 7}}, r"\(lower, upper\)"),
    ],
)
@pytest.mark.parametrize("call", [sf.suggest, sf.recommend])
def test_bad_goals(model, call, goals, message):
    with pytest.raises(InputDataError, match=message):
        call(model, SPACE, **goals)


def test_goals_beyond_the_outcome_s_bounds():
    X = SPACE.sample(5, seed=0)
    model = sf.fit_surrogate(X, X[:, 0], SPACE, outcome_bounds=(0, 1))
    for goals in ({"limits": {0: (70, None)}}, {"target": {0: 70}}):
        with pytest.raises(InputDataError, match="outside its outcome_bounds"):
            sf.suggest(model, SPACE, **goals)


def test_the_best_runs_within_a_limit_and_then_an_untried_setting(model):
    X = model.train_inputs[0][0]
    table = sf.recommend(model, SPACE, maximize="yield", limits={"impurity": (None, 2e-6)}, n=3)
    best = outcomes(X[X[:, 0] < 0.5])["yield"].topk(3).values.tolist()
    assert table["yield"][:3].tolist() == pytest.approx(best, abs=0.1)
    assert table["tried"].tolist() == [True] * 3 + [False]
    assert table.iloc[-1][["a", "b"]].tolist() == pytest.approx([0.5, 0.3], abs=0.02)
    assert table["chance of meeting limits"].min() > 0.95
    truth = outcomes(SPACE.from_table(table))["yield"].numpy()
    assert (table["yield lower"] <= truth).all() and (truth <= table["yield upper"]).all()


def test_if_no_run_can_meet_the_limits_the_nearest_are_listed(model):
    table = sf.recommend(model, SPACE, maximize="yield", limits={"pH": (None, 1)}, n=3)
    assert table["b"][:3].tolist() == model.train_inputs[0][0][:, 1].sort().values[:3].tolist()
    assert table["chance of meeting limits"].max() == 0


def test_the_pareto_set_of_the_runs_that_lie_in_the_space(model):
    X = model.train_inputs[0][0]
    X = X[X[:, 1] <= 0.75]
    gain, cost = (outcomes(X)[name] for name in ("yield", "impurity"))
    is_beaten = ((gain > gain[:, None]) & (cost < cost[:, None])).any(1)
    table = sf.recommend(
        model, {"a": (0, 1), "b": (0, 0.75)}, maximize="yield", minimize="impurity"
    )
    assert sorted(table["a"][table["tried"]]) == sorted(X[~is_beaten, 0].tolist())
    assert table["yield"][table["tried"]].is_monotonic_decreasing
    assert table["b"].iloc[-1] == pytest.approx(0.3, abs=0.05) and not table["tried"].iloc[-1]


def test_a_lucky_measurement_and_a_hopeful_corner_are_not_recommended():
    """The yield rises towards a corner, and collapses there, where no run has been."""

    def reaction(X):
        return 95 * X.mean(1) / 0.8 * (-(12 * (X.mean(1) - 0.85)).exp() / 9).exp()

    space = sf.DesignSpace(dict.fromkeys("abc", (0, 1)))
    X = sf.draw_design(space, 25, seed=0)
    X = X[X.mean(1) < 0.8]
    y = reaction(X) + 3 * torch.from_numpy(np.random.default_rng(0).normal(size=len(X)))
    model = sf.fit_surrogate(X, y, space)
    table = sf.recommend(model, space, maximize=0)
    posterior = model.posterior(X)
    assert table["output 0"][:5].tolist() == pytest.approx(
        posterior.mean[:, 0].topk(5).values.tolist()
    )
    new = space.sample(2000, seed=0)
    lower = model.posterior(new[:, None]).quantile(torch.tensor(0.025))
    assert table["output 0 lower"].iloc[-1] >= lower.max() - 1e-3


def test_chances_when_no_run_is_likely_and_a_space_that_has_run_out():
    space, runs = (
        {"k": [1, 2, 3]},
        {"k": [1, 2, 3] * 3, "y": [1, 2, 3, 1.4, 2.5, 3.3, 0.7, 1.8, 2.6]},
    )
    model = sf.fit_surrogate(runs, "y", space, log_outcome=False)
    table = sf.recommend(model, space, minimize="y", limits={"y": (3.1, None)})
    posterior = model.posterior({"k": [3]})
    chance = stats.norm.sf(3.1, posterior.mean.item(), posterior.variance.sqrt().item())
    assert table["k"][0] == 3 and table["tried"].all() and len(table) == 3
    assert table["chance of meeting limits"][0] == pytest.approx(chance, abs=0.003)
