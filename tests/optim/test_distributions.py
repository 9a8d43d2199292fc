"""A distribution as the space of a search."""

import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.models.deterministic import GenericDeterministicModel
from scipy import stats

import botorch_spacefill as sf


def best(f, space, **options):
    function = PosteriorMean(GenericDeterministicModel(lambda X: f(X)[..., None]))
    return sf.optimize_acqf_space(function, space, 1, seed=0, **options)[0][0]


def test_independent_inputs_are_searched_out_to_a_far_quantile():
    inputs = {"a": stats.norm(3, 2), "b": stats.lognorm(2), "c": (0, 1), "salt": ["KCl", "NaCl"]}

    def f(X):
        return X[..., 0] - (X[..., 1].log() + 9).square() + X[..., 2] + X[..., 3]

    expected = [stats.norm(3, 2).isf(1e-9), torch.e**-9, 1, 1]
    assert best(f, inputs).tolist() == pytest.approx(expected, rel=1e-3)
    assert best(f, inputs, fixed_features={"salt": "KCl"})[3] == 0


def test_counts_stay_whole():
    count, x = best(lambda X: -(X - 7.3).square().sum(-1), [stats.binom(9, 0.3), stats.norm(5)])
    assert count == 7 and x.item() == pytest.approx(7.3, abs=1e-3)


def test_dependent_inputs_give_only_combinations_that_occur():
    normal = stats.multivariate_normal([0, 0], [[1, 0.999], [0.999, 1]])
    assert 0.1 < best(lambda X: X[..., 0] - X[..., 1], normal).diff().abs() < 0.5
    assert best(lambda X: X[..., 0], normal)[0] > 5
    shares = best(lambda X: X[..., 0] + X[..., 1], stats.dirichlet([2, 2, 2]))
    assert shares.sum().item() == pytest.approx(1) and shares[2] < 0.01


def test_suggest_takes_them_too():
    inputs = {"a": stats.norm(), "b": stats.norm()}
    X = sf.draw_design(inputs, 15, seed=0)
    model = sf.fit_surrogate(X, {"y": -(X - 1).square().sum(1)}, inputs, noisy=False)
    assert (sf.suggest(model, inputs, 1, maximize="y", seed=0) - 1).norm() < 0.3
