"""A posterior is a sample, whose error every analysis includes. A user's table is exact."""

import pickle
from functools import cache

import torch
from botorch.models.deterministic import GenericDeterministicModel
from scipy import stats

import botorch_spacefill as sf
from tests.analysis.test_propagate import holds

PRIOR = [stats.norm(), stats.norm()]
# Two observations of 1 with a variance of 1/4 make each input normal, with these moments.
MEAN, VARIANCE = 0.8, 0.2


@cache
def evidence():
    return sf.log_evidence(lambda X: -2 * (X - 1).square().sum(1), PRIOR, 20, seed=0)


@cache
def linear(d):
    measure = [stats.norm()] * d
    X = sf.UniformMeasure([[-2.0] * d, [3.0] * d]).sample(12, seed=0)
    return sf.fit_surrogate(X, X.sum(1), measure, noisy=False)


def test_a_posterior_has_a_sampling_error():
    posterior, model = pickle.loads(pickle.dumps(evidence())).posterior, linear(2)
    output, truth = sf.propagate(model, posterior), stats.norm(2 * MEAN, (2 * VARIANCE) ** 0.5)
    answers = output.mean(), output.std(), output.quantile(0.9), output.probability(above=2)
    truths = truth.mean(), truth.std(), truth.ppf(0.9), truth.sf(2)
    for answer, value in zip(answers, truths, strict=True):
        lower, upper = answer.interval()
        assert answer.approximate and holds(answer, value, 0.99) and upper - lower < 0.1
    assert (output.mean().value - posterior.weights @ posterior.points.sum(1)).abs() < 1e-4
    assert output.probability(above=truth.isf(1e-4)).is_bound


def test_it_stays_a_sample_in_a_product_and_in_an_average():
    posterior, model = evidence().posterior, linear(3)
    both = sf.ProductMeasure(posterior, stats.norm())
    indices = sf.sobol_indices(model, both, groups=[[0, 1]])
    lower, upper = indices.interval(0.99)
    assert indices.approximate and lower.total[0, 0] < 0.4 / 1.4 < upper.total[0, 0]
    function = GenericDeterministicModel(lambda X: X.sum(-1, True))
    average = sf.marginalize(function, posterior, [0, 1]).posterior(torch.zeros(1, 1).double())
    assert (average.mean - 2 * MEAN).abs() < 3 * average.variance.sqrt() < 0.05


def test_a_result_that_does_not_say_so_is_still_known_for_a_sample():
    result = pickle.loads(pickle.dumps(evidence()))
    del result.posterior._sampled_rows
    assert sf.propagate(linear(2), pickle.loads(pickle.dumps(result)).posterior).mean().approximate


def test_a_table_and_the_posterior_on_a_table_are_exact():
    table = sf.DiscreteMeasure(sf.UniformMeasure([[0, 0], [1, 1]]).sample(10, seed=0))
    result = sf.log_evidence(lambda X: X[:, 0], table, 10, seed=0)
    function = GenericDeterministicModel(lambda X: X.sum(-1, True))
    for measure in (table, pickle.loads(pickle.dumps(result)).posterior):
        mean, integral = sf.propagate(function, measure).mean(), sf.integrate(function, measure)
        lower, upper = mean.interval()
        assert not (mean.approximate or integral.approximate)
        assert upper - lower < 1e-12 and integral.variance < 1e-24


def test_a_small_sample_prints_the_quantiles_that_it_resolves():
    sample = sf.UniformMeasure([[0, 0], [1, 1]]).discretize(32)
    shown = repr(sf.propagate(linear(2), sample))
    assert "50% quantile" in shown and "99% quantile" not in shown
