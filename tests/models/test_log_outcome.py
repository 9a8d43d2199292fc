"""`log_outcome=True` against a model of the logarithms, and against known averages."""

import math
import pickle

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.exceptions import InputDataError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import botorch_spacefill as sf

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
X, NEW = (sf.UniformMeasure(SQUARE).sample(n, seed=n) for n in (16, 5))
MEAN = (math.exp(9) - 1) / 9 * (1 - math.exp(-6)) / 6


def steep(X):
    return (9 * X[:, :1] - 6 * X[:, 1:]).exp()


def wavy(X):
    return torch.cat([steep(X) * (5 * X[:, :1]).sin().exp(), 1 + X[:, 1:]], 1)


def pair(**options):
    model = sf.fit_surrogate(X, wavy(X), SQUARE, log_outcome=True, **options)
    return model, sf.fit_surrogate(X, wavy(X).log(), SQUARE, log_outcome=False, **options)


def check_is_exponential(model, logs):
    found, normal = model.posterior(NEW), logs.posterior(NEW)
    assert_close(found.mean, (normal.mean + normal.variance / 2).exp())
    assert_close(found.variance, found.mean**2 * normal.variance.expm1())


@pytest.mark.usefixtures("no_offset")
def test_the_posterior_is_log_normal_in_the_outcomes_own_units():
    model, logs = pair()
    check_is_exponential(pickle.loads(pickle.dumps(model)), logs)
    assert_close(pickle.loads(pickle.dumps(model.posterior(NEW))).mean, model.posterior(NEW).mean)
    check_is_exponential(model.subset_output([1]), logs.subset_output([1]))
    assert_close(model.train_targets.T, wavy(X))
    assert "log of output 0" in repr(model) and torch.equal(model.q_squared, logs.q_squared)
    given = model.condition_on_observations(NEW[:2] / 2, values := wavy(NEW[:2] / 2))
    also = logs.condition_on_observations(NEW[:2] / 2, values.log())
    check_is_exponential(given, also)
    for each in (given, also):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(each.likelihood, each))
    check_is_exponential(given, also)
    model.load_state_dict(given.state_dict())
    with pytest.raises(ValueError, match="log_outcome=True"):
        logs.load_state_dict(model.state_dict())


def test_known_noise_is_relative_to_each_value():
    model = sf.fit_surrogate(X, steep(X), SQUARE, Yvar=(0.1 * steep(X)) ** 2, log_outcome=True)
    assert_close(model.likelihood.noise, X.new_full((16,), math.log(1.01)))


def test_it_serves_botorch():
    model = sf.fit_surrogate(X, steep(X), SQUARE, log_outcome=True, noisy=False)
    best, _ = sf.optimize_acqf_space(qLogNoisyExpectedImprovement(model, X), SQUARE, 1, seed=0)
    assert best[0].tolist() == pytest.approx([1, 0], abs=0.01)
    assert_close(
        draw_matheron_paths(model, torch.Size([2]))(NEW)[0], steep(NEW)[:, 0], rtol=0.01, atol=0
    )
    both = ModelListGP(model, model).condition_on_observations([NEW] * 2, steep(NEW).repeat(1, 2))
    assert_close(both.posterior(NEW).mean, steep(NEW).repeat(1, 2), rtol=1e-3, atol=0)
    fantasy = model.fantasize(NEW[:2], SobolQMCNormalSampler(torch.Size([3]), seed=0))
    assert_close(fantasy.posterior(NEW).mean[0], steep(NEW), rtol=0.01, atol=0)


@pytest.mark.usefixtures("no_offset")
def test_analytic_functions_take_the_exact_mean_and_variance():
    model, logs = (each.subset_output([0]) for each in pair())
    points, normal = NEW[:, None], logs.posterior(NEW)
    exact = torch.distributions.LogNormal(normal.mean[:, 0], normal.variance[:, 0].sqrt())
    assert_close(acq.PosteriorMean(model)(points), exact.mean)
    assert_close(acq.UpperConfidenceBound(model, 4.0)(points), exact.mean + 2 * exact.stddev)
    # With a small variance, the log-normal posterior is nearly that normal one.
    best = exact.mean[0] + exact.stddev[0]
    chance = acq.ProbabilityOfImprovement(model, best)(points[:1])
    assert_close(chance, 1 - exact.cdf(best)[:1], rtol=0.05, atol=0)


@pytest.mark.filterwarnings("error::botorch.exceptions.NumericsWarning")
def test_the_analyses_answer_in_raw_units():
    model = sf.fit_surrogate(X, steep(X), SQUARE, log_outcome=True, noisy=False)
    found = sf.integrate(model, SQUARE, num_samples=1024)
    assert found.mean.item() == pytest.approx(MEAN, rel=1e-3) and found.approximate
    lower, upper = sf.propagate(model, SQUARE).mean().interval()
    assert 0.99 * MEAN < lower < MEAN < upper < 1.01 * MEAN
    # For a product, each input's first-order part is its factor's squared variation.
    a, b = (rate / 2 / math.tanh(rate / 2) - 1 for rate in (9, 6))
    indices = sf.sobol_indices(model, SQUARE)
    assert indices.approximate and indices.first_order[0].tolist() == pytest.approx(
        [a / (a + b + a * b), b / (a + b + a * b)], abs=0.01
    )
    average = sf.marginalize(model, [[0], [1]], [0]).posterior(NEW[:, 1:]).mean
    assert_close(average, math.expm1(9) / 9 * (-6 * NEW[:, 1:]).exp(), rtol=1e-3, atol=0)


def test_bayes_quad_averages_the_values_themselves():
    def f(X):
        return torch.cat([steep(X), (3 * X[:, :1]).exp()], 1)

    result = sf.bayes_quad(f, SQUARE, 16, q=4, seed=0, log_outcome=True)
    truth, (lower, upper) = X.new_tensor([MEAN, math.expm1(3) / 3]), result.interval()
    assert (lower < truth).all() and (truth < upper).all() and (upper - lower < 0.01 * truth).all()
    assert torch.equal(result.Y, f(result.X)) and result.history.mean.shape[1:] == (2,)
    assert_close(result.surrogate.posterior(NEW).mean, f(NEW), rtol=0.01, atol=0)
    stopped = sf.bayes_quad(steep, SQUARE, 99, seed=0, tolerance=1.0, log_outcome=True)
    assert len(stopped.X) < 50 and abs(stopped.mean - MEAN) < 1


def test_a_value_that_is_not_positive_is_named_and_nothing_is_lost(tmp_path):
    def f(X):
        calls.append(X)
        return X[:, 0] - 0.3

    Y = steep(X).index_fill(0, torch.tensor(3), -2.5)
    with pytest.raises(InputDataError, match=r"row 3 is -2\.5"):
        sf.fit_surrogate(X, Y, SQUARE, log_outcome=True)
    with pytest.raises(InputDataError, match=r"row 3 is -2\.5"):
        sf.QuadratureLoop(SQUARE, log_outcome=True).tell(X, Y)
    calls, path = [], tmp_path / "run.pt"
    with pytest.raises(InputDataError, match="needs positive values") as caught:
        sf.bayes_quad(f, SQUARE, 12, seed=0, log_outcome=True, checkpoint=path)
    assert torch.equal(caught.value.loop.X, torch.cat(calls))
    result = sf.bayes_quad(f, SQUARE, 12, checkpoint=path)
    assert len(calls) == 12 and result.mean.item() == pytest.approx(0.2, abs=1e-3)
