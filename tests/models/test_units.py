"""A surrogate's answers, and those of BoTorch's functions on it, in any units and dtypes."""

from functools import cache

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.models import ModelListGP
from botorch.sampling.pathwise import draw_matheron_paths
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill._utils.dtypes import result_dtype
from tests.models.cases import SQUARE, noise, square

X, TEST, POOL = (square(n, seed=n).float() for n in (10, 3, 32))
Y = (5 * X[:, 0]).sin() * (1 + X[:, 1]) + 0.1 * noise(10)
OPTIMA = Y.max() + torch.tensor([[0.1], [0.2], [0.3], [0.4]]).double()
EXTREME = [(1e9, 10.0), (0.0, 1e25), (0.0, 1e-25)]


@cache
def model_of(shift=0.0, unit=1.0, dtype=torch.float32):
    return sf.fit_surrogate(X.to(dtype), shift + unit * Y, SQUARE)


def seeded(function, *arguments):
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        return function(*arguments).double()


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(-1e60, 1e60), st.floats(-60, 60))
def test_the_chosen_dtype_keeps_a_value_its_interval_and_its_variance(value, exponent):
    value, deviation = torch.tensor([value, 10**exponent], dtype=torch.float64)
    if result_dtype(torch.float32, value, deviation) == torch.float32:
        assert (value.float() - value).abs() <= deviation
        assert (value - deviation).float() < (value + deviation).float()
        assert_close(deviation.float().square().double(), deviation**2, rtol=1e-6, atol=0)


@pytest.mark.parametrize(("shift", "unit"), EXTREME)
def test_float32_points_get_answers_that_float32_could_not_hold(shift, unit):
    def answers(model, points):
        posterior = model.posterior(points)
        paths = seeded(lambda: draw_matheron_paths(model, torch.Size([2]))(points))
        given = model.condition_on_observations(points, posterior.mean).posterior(points)
        values = posterior.mean, seeded(posterior.rsample), paths, model.train_targets, given.mean
        return torch.cat([each.flatten() for each in values]), posterior.variance.sqrt()

    model = model_of(shift, unit)
    values, deviations = answers(model, TEST)
    expected = answers(model_of(dtype=torch.float64), TEST.double())
    assert_close(((values - shift) / unit, deviations / unit), expected, rtol=0, atol=1e-4)
    assert model.float().train_targets.dtype == model.train_inputs[0].dtype == torch.float64
    both = ModelListGP(model_of(), model).posterior(TEST)
    assert_close((both.mean[:, 1] - shift) / unit, both.mean[:, 0], rtol=0, atol=1e-4)
    assert both.rsample().isfinite().all()


def test_ordinary_float32_use_is_answered_in_float32():
    exact = sf.fit_surrogate(X, X.sin().sum(1), SQUARE, noisy=False)
    for model in (model_of(), exact, sf.fit_surrogate(X, Y.exp(), SQUARE, log_outcome=True)):
        posterior, paths = model.posterior(TEST), draw_matheron_paths(model, torch.Size([1]))
        answers = posterior.variance, posterior.rsample(), paths(TEST), model.train_targets
        assert {each.dtype for each in answers} == {torch.float32}


@pytest.mark.usefixtures("no_offset")
def test_the_variance_of_large_outcomes_that_were_fitted_in_logarithms():
    model = sf.fit_surrogate(X, 1e25 * Y.exp(), SQUARE, log_outcome=True)
    logs = model_of(dtype=torch.float64).posterior(TEST.double())
    expected = 1e50 * (2 * logs.mean + logs.variance).exp() * logs.variance.expm1()
    assert_close(model.posterior(TEST).variance, expected, rtol=1e-3, atol=0)


def free_of_units(name, shift, unit, dtype):
    """Return values of an acquisition function, less what the shift and the unit should do."""
    model, Z, pool = model_of(shift, unit, dtype), TEST[:, None].to(dtype), POOL.to(dtype)
    match name:
        case "JES":
            return qJointEntropySearch(model, pool[:4], shift + unit * OPTIMA)(Z)
        case "PES":
            return qPredictiveEntropySearch(model, pool[:4])(Z)
        case "GIBBON":
            options = {"use_gumbel": False, "X_pending": pool[:2]}
            return acq.qLowerBoundMaxValueEntropy(model, pool, **options)(Z)
        case "LogEI":
            best = shift + unit * Y.mean()
            return acq.LogExpectedImprovement(model, best)(Z.double()).exp() / unit
        case "qLogNEI":
            function = acq.qLogNoisyExpectedImprovement(model, pool[:2], tau_relu=1e-6 * unit)
            return function(Z).exp() / unit
        case "UCB":
            return (acq.UpperConfidenceBound(model, 2.0)(Z) - shift) / unit
    return (acq.qKnowledgeGradient(model, 2)(Z.transpose(0, 1)) - shift) / unit


@pytest.mark.parametrize("name", ["JES", "PES", "GIBBON", "LogEI", "qLogNEI", "UCB", "qKG"])
def test_acquisition_functions_do_not_depend_on_units(name):
    expected = seeded(free_of_units, name, 0.0, 1.0, torch.float64)
    assert expected.abs().max() > 1e-2
    for case in [(0.0, 1e-3, torch.float64), *((*each, torch.float32) for each in EXTREME)]:
        assert_close(seeded(free_of_units, name, *case), expected, rtol=1e-3, atol=1e-5)


def test_a_users_own_noise_and_floors_stay_in_raw_units():
    model, point = model_of(0.0, 1e-3, torch.float64), TEST[:1].double()
    before = model.posterior(point)
    given = model.condition_on_observations(point, before.mean, noise=before.variance)
    assert_close(given.posterior(point).variance, before.variance / 2, rtol=1e-6, atol=0)
    assert before.variance.clamp_min(1.0) == 1
