"""SciPy's distributions as measures, against SciPy's own quadrature; and correlated Gaussians."""

import copy
import itertools
import pickle
import warnings

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from scipy import integrate, stats
from torch.distributions import Beta

import botorch_spacefill as sf
from botorch_spacefill.measures._convert import as_measure

KERNEL = sf.ProductMaternKernel(lengthscale=0.7).double()
HISTOGRAM = stats.rv_histogram(([1, 3, 0, 2], [0, 0.5, 1, 1.5, 3]), density=False)
CONTINUOUS = {
    "truncnorm": (stats.truncnorm(-1, 2, loc=1, scale=0.5), []),
    "lognorm": (stats.lognorm(0.6, 0.1, scale=2), []),
    "triang": (stats.triang(c=0.2, loc=-1, scale=3), [-0.4]),
    "trapezoid": (stats.trapezoid(0.1, 0.7, scale=2), [0.2, 1.4]),
    "gamma": (stats.gamma(0.7, scale=2), []),
    "no quantiles": (stats.foldnorm(1.5), []),
    "t": (stats.t(3), []),
    "norm": (stats.norm(1, 2), []),
    "uniform": (stats.uniform(-1, 3), []),
    "unfrozen": (stats.expon, []),
    "histogram": (HISTOGRAM, [0.5, 1, 1.5]),
    "Normal": (stats.Normal(mu=1, sigma=0.3), []),
    "Uniform": (stats.Uniform(a=0, b=2), []),
    "made": (2 * stats.make_distribution(stats.triang)(c=0.3) + 0.1, [0.7]),
    "truncated": (stats.truncate(stats.Normal(), 0, 2), []),
    "mixture": (
        stats.Mixture([stats.Normal(), stats.Uniform(a=1, b=2)], weights=[0.6, 0.4]),
        [1, 2],
    ),
}


@pytest.mark.parametrize(("variable", "kinks"), CONTINUOUS.values(), ids=CONTINUOUS)
def test_a_potential_and_its_gradient_match_quadrature(variable, kinks):
    x, rate = 0.8, (2 * KERNEL.nu) ** 0.5 / 0.7
    shapes = {
        1.5: (lambda r: (1 + r) * np.exp(-r), lambda r: -r * np.exp(-r)),
        2.5: (lambda r: (1 + r + r * r / 3) * np.exp(-r), lambda r: -r * (1 + r) * np.exp(-r) / 3),
    }
    value, slope = shapes[KERNEL.nu]
    lower, upper = np.clip(variable.support(), -60, 60)
    cuts = sorted([lower, upper, x, *kinks])

    def mean(f):
        pieces = itertools.pairwise(cuts)
        return sum(
            integrate.quad(lambda y: f(y) * variable.pdf(y), *p, epsabs=1e-12)[0] for p in pieces
        )

    X = torch.tensor([[x]], dtype=torch.float64, requires_grad=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = sf.potential(X, KERNEL, variable)
    assert found.item() == pytest.approx(mean(lambda y: value(rate * abs(x - y))), abs=1e-8)
    expected = mean(lambda y: slope(rate * abs(x - y)) * rate * np.sign(x - y))
    assert torch.autograd.grad(found, X)[0].item() == pytest.approx(expected, abs=1e-8)


def test_a_list_of_either_library_is_stratified_in_every_input():
    variables = [variable for variable, _ in CONTINUOUS.values()]
    X = sf.draw_design([*variables, Beta(2.0, 5.0)], 10, seed=0).numpy()
    for variable, column in zip([*variables, stats.beta(2, 5)], X.T, strict=True):
        assert variable.cdf(np.sort(column)) == pytest.approx(np.arange(0.05, 1, 0.1), abs=1e-4)


COUNTS = [
    stats.poisson(3.5),
    stats.poisson(1e5),
    stats.binom(10, 0.3, loc=-4),
    stats.skellam(2, 5),
    stats.randint(1, 7),
    stats.rv_discrete(values=([0.5, 2, 7], [0.2, 0.5, 0.3])),
    *([stats.Binomial(n=12, p=0.4)] if hasattr(stats, "Binomial") else []),
]


@pytest.mark.parametrize("variable", COUNTS)
def test_a_count_is_listed(variable):
    listed = as_measure(variable)
    assert listed.weights.tolist() == pytest.approx(variable.pmf(listed.points[:, 0].numpy()))
    assert (listed.weights @ listed.points).item() == pytest.approx(variable.mean(), rel=1e-9)


@pytest.mark.parametrize(
    ("variable", "means"),
    [
        (stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]]), [1, 2]),
        (stats.dirichlet([1, 2, 5]), [1 / 8, 2 / 8, 5 / 8]),
        (stats.multivariate_t([1, 2], df=9), [1, 2]),
        (stats.multinomial(10, [0.2, 0.8]), [2, 8]),
        (stats.gamma([1, 2], scale=0.5), [0.5, 1]),
        (stats.Normal(mu=[1, 2], sigma=1), [1, 2]),
        (stats.make_distribution(stats.gamma)(a=[1, 2]), [1, 2]),
        (stats.zipf(3.5), [1.1906]),
    ],
)
def test_several_inputs_and_long_tails(variable, means):
    state = np.random.get_state()[1].copy()
    sample = as_measure(variable).sample(4096, seed=0)
    assert sample.mean(0).tolist() == pytest.approx(means, abs=0.07)
    assert torch.equal(as_measure(variable).sample(4096, seed=0), sample)
    assert (np.random.get_state()[1] == state).all()
    assert len(sf.draw_design(variable, 4, seed=0).unique(dim=0)) == 4


def test_an_average_and_a_pickled_engine():
    inputs = [CONTINUOUS[name][0] for name in ("truncnorm", "lognorm", "triang")]
    exact = sum(variable.mean() for variable in inputs)
    assert sf.bayes_quad(lambda X: X.sum(1), inputs, 24, seed=0).mean == pytest.approx(
        exact, rel=0.01
    )
    engine = sf.DesignEngine(inputs, seed=0)
    assert torch.equal(pickle.loads(pickle.dumps(engine)).draw(3), engine.draw(3))


def test_copies_and_pickles_keep_the_parameters_of_a_normal():
    measure = as_measure(stats.truncate(stats.Normal(mu=5, sigma=0.1), 4, 6))
    for twin in (measure, copy.deepcopy(measure), pickle.loads(pickle.dumps(measure))):
        assert twin.sample(256, seed=0).std().item() == pytest.approx(0.1, rel=0.05)


def test_the_callers_generator_is_left_alone():
    variable = stats.dirichlet([1, 2], seed=np.random.default_rng(0))
    sf.draw_design(variable, 3, seed=0)
    assert variable.random_state.random() == np.random.default_rng(0).random()


@pytest.mark.parametrize(
    ("variable", "error", "message"),
    [
        (stats.gamma, InputDataError, "frozen distribution"),
        (stats.gaussian_kde([0.0, 1, 3]), InputDataError, "DiscreteMeasure"),
        (stats.norm(0, -1), InputDataError, "norm distribution are not valid"),
        (stats.wishart(3, np.eye(2)), UnsupportedError, r"shape \(2, 2\)"),
        (stats.norm(np.zeros((2, 2))), UnsupportedError, r"shape \(2, 2\)"),
    ],
)
def test_what_is_no_distribution_of_points_is_refused(variable, error, message):
    with pytest.raises(error, match=message):
        sf.draw_design(variable, 3)


def iman_conover(correlations, n, rng):
    scores = stats.norm.ppf((np.arange(n) + 0.5) / n)
    Z = rng.permuted(np.tile(scores[:, None], len(correlations)), axis=0)
    Z = (
        Z
        @ np.linalg.inv(np.linalg.cholesky(np.corrcoef(Z.T))).T
        @ np.linalg.cholesky(correlations).T
    )
    return scores[Z.argsort(0).argsort(0)]


@pytest.mark.parametrize(
    ("correlations", "n"),
    [
        (np.array([[1, 0.7, 0.4], [0.7, 1, 0.2], [0.4, 0.2, 1]]), 50),
        ((-0.8) ** abs(np.arange(8)[:, None] - np.arange(8)), 20),
    ],
)
def test_a_correlated_gaussian_is_stratified_with_its_correlations(correlations, n):
    d, rng = len(correlations), np.random.default_rng(0)
    mean, deviations = np.arange(d), 10.0 ** np.arange(d)
    measure = sf.GaussianMeasure(mean, correlations * np.outer(deviations, deviations))
    X = sf.draw_design(measure, n, seed=0).numpy()
    for column in stats.norm(mean, deviations).cdf(np.sort(X, 0)).T:
        assert column == pytest.approx((np.arange(n) + 0.5) / n)

    def error(points):
        return abs(np.corrcoef(points.T) - correlations).max()

    assert error(X) <= np.quantile(
        [error(iman_conover(correlations, n, rng)) for _ in range(20)], 0.1
    )


def test_a_singular_gaussian_keeps_to_its_subspace_and_a_fixed_column_stays():
    root = np.array([[1.0, 0], [0, 1], [1, 1]])
    X = sf.draw_design(sf.GaussianMeasure(np.zeros(3), root @ root.T), 9, seed=0)
    assert (X[:, 0] + X[:, 1] - X[:, 2]).abs().max() < 1e-7
    X = sf.draw_design(
        sf.GaussianMeasure([0, 0, 4], [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 0]]), 2, seed=0
    )
    assert X[:, 2].tolist() == [4, 4] and X[:, :2].abs().flatten().tolist() == pytest.approx(
        [0.67449] * 4
    )
