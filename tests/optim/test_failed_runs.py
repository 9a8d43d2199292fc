"""`success_probability`, and the search of a space in which runs fail."""

import pickle

import pytest
import torch
from botorch import acquisition as acq
from botorch.models import ModelListGP
from torch.testing import assert_close

import botorch_spacefill as sf

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
pytestmark = pytest.mark.filterwarnings("ignore:.*missing outcome")


def bowl(X):
    return -(X - 0.7).square().sum(-1)


def fragile(X):
    return bowl(X).where(X.sum(-1) <= 1.3, torch.nan)


@pytest.fixture(scope="module")
def model():
    X = sf.draw_design(SQUARE, 40, seed=0, effort=0.05)
    return sf.fit_surrogate(X, fragile(X), SQUARE)


def test_it_learns_where_runs_fail(model):
    new = sf.UniformMeasure(SQUARE).sample(500, seed=1)
    chance, total = pickle.loads(pickle.dumps(model)).success_probability(new), new.sum(1)
    assert chance[total < 1.1].min() > 0.9 and chance[total > 1.5].max() < 0.2
    assert model.success_probability(new.view(5, 100, 2).float()).shape == (5, 100)
    assert "runs failed" in repr(model) and model.left_out().mean.isfinite().all()
    assert sf.fit_surrogate(new[:8], bowl(new[:8]), SQUARE).success_probability(new).eq(1).all()


@pytest.mark.sweep(0)
@pytest.mark.parametrize("space", [sf.UniformMeasure(SQUARE).sample(2048, seed=0), SQUARE])
def test_a_loop_closes_in_on_an_optimum_at_the_edge_of_failures(space):
    """A search that ignores failures proposes nothing else, and keeps its first regret."""

    def run(seed):
        X, model = sf.draw_design(SQUARE, 8, seed=seed, effort=0.05), None
        for step in range(10):
            model = sf.fit_surrogate(X, Y := fragile(X), SQUARE, start=model)
            function = acq.LogExpectedImprovement(model, Y.nan_to_num(-9).max())
            X = torch.cat([X, sf.optimize_acqf_space(function, space, 1, seed=step)[0]])
        return fragile(X)

    Y = torch.stack([run(seed) for seed in range(4)])
    regrets = -0.005 - Y.nan_to_num(-9).cummax(1).values
    assert Y[:, 8:].isnan().double().mean() <= 0.5
    assert regrets[:, -1].mean() < 0.1 * regrets[:, 7].mean()


def test_a_sure_model_with_nothing_left_to_gain_does_not_leap_among_the_failures():
    """Its logarithm of the improvement is minus millions at every safe point."""
    X = sf.draw_design(SQUARE, 30, seed=0, effort=0.1)
    X = torch.cat([X, X.new_tensor([[0.6, 0.6], [0.601, 0.601], [0.5, 0.701], [0.701, 0.5]])])
    Y = X.prod(1).where(X.sum(1) < 1.2001, torch.nan)
    model = sf.fit_surrogate(X, Y, SQUARE, noisy=False)
    new, _ = sf.optimize_acqf_space(acq.LogExpectedImprovement(model, 0.6), SQUARE, 1, seed=0)
    assert new.sum() < 1.25 and model.success_probability(new) > 0.3


def test_runs_that_are_often_lost_by_chance_seldom_close_a_region():
    X, closed = sf.draw_design(SQUARE, 40, seed=0, effort=0.1), []
    for seed in range(6):
        is_lost = torch.rand(40, generator=torch.Generator().manual_seed(seed)) < 0.3
        model = sf.fit_surrogate(X, X.sum(1).masked_fill(is_lost, torch.nan), SQUARE)
        closed.append((model.success_probability(X) < 0.35).double().mean())
    assert sum(closed) / 6 < 0.05


FUNCTIONS = {
    "mean": lambda model: acq.PosteriorMean(model),
    "list": lambda model: acq.ExpectedImprovement(ModelListGP(model), -0.1),
    "batch": lambda model: acq.qUpperConfidenceBound(model, 1.0),
    "one-shot": lambda model: acq.qKnowledgeGradient(model, 4),
}


@pytest.mark.sweep(0, 2)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_function_keeps_to_runs_that_succeed_and_gives_its_own_value(model, name):
    function = FUNCTIONS[name](model)
    X, value = sf.optimize_acqf_space(function, SQUARE, 1 + (name == "batch"), seed=0)
    assert model.success_probability(X).min() > 0.75
    if name in ("mean", "list"):
        assert_close(value, function(X[None])[0])
        assert 1.1 < X.sum() < 1.35


def test_fixed_and_averaged_inputs_count_in_the_chance(model):
    fixed = acq.FixedFeatureAcquisitionFunction(acq.PosteriorMean(model), 2, [1], [0.9])
    averaged = acq.PosteriorMean(sf.marginalize(model, [[0.85], [0.95]], [1]))
    for function in (fixed, averaged):
        assert 0.2 < sf.optimize_acqf_space(function, [[0.0], [1.0]], 1, seed=0)[0] < 0.45


def test_one_lost_sample_closes_no_region():
    X = sf.draw_design(SQUARE, 20, seed=0, effort=0.05)
    X[bowl(X).argmax()] = 0.72
    model = sf.fit_surrogate(X, bowl(X).where((X != 0.72).any(1), torch.nan), SQUARE)
    best, _ = sf.optimize_acqf_space(acq.PosteriorMean(model), SQUARE, 1, seed=0)
    assert (best - 0.7).norm() < 0.02


def test_a_label_that_has_only_failed_is_avoided():
    space = sf.DesignSpace({"base": ["KOH", "NaH", "TEA"], "T": (20, 80)})
    X = sf.draw_design(space, 18, seed=0, effort=0.05)
    model = sf.fit_surrogate(X, (X[:, 1] / 20).sin().where(X[:, 0] != 1, torch.nan), space)
    found, _ = sf.optimize_acqf_space(acq.PosteriorStandardDeviation(model), space, 1, seed=0)
    assert model.success_probability({"base": ["NaH"], "T": [50]}) < 0.1 and found[0, 0] != 1
