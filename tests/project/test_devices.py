"""A measure follows its model's device, and gives there what it gives on the CPU."""

import warnings

import pytest
import torch
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from gpytorch.kernels import MaternKernel
from scipy import stats
from torch import distributions
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.project.far_device import CPU, FAR, FarDevice
from tests.quadrature.dense import points

SQUARE, WEIGHTS = [[0, 0], [1, 1]], torch.ones(2)
MEASURES = {
    "bounds": lambda: SQUARE,
    "normal": lambda: sf.GaussianMeasure([0.0, 0.5], [0.1, 0.1]),
    "correlated": lambda: sf.GaussianMeasure([0.0, 0.5], [[0.1, 0.05], [0.05, 0.1]]),
    "points": lambda: sf.DiscreteMeasure(points(5, 2, seed=1)),
    "torch": lambda: distributions.Beta(2 * WEIGHTS, 3 * WEIGHTS),
    "scipy": lambda: [stats.beta(2, 3), stats.norm(0.5, 0.1)],
    "scipy, sampled": lambda: stats.dirichlet([2, 3]),
    "mixture": lambda: sf.MixtureMeasure([SQUARE, sf.GaussianMeasure([0, 0], [1, 1])], [0.5, 0.5]),
    "copula": lambda: sf.GaussianCopula([stats.beta(2, 3)] * 2, [[1, 0.5], [0.5, 1]]),
    "levels": lambda: sf.DesignSpace([[0.1, 0], [1, 1]], log_dims=[0], cat_dims={1: [0, 1]}),
    "constrained": lambda: sf.DesignSpace(
        SQUARE, nonlinear_inequality_constraints=[(lambda x: 1 - x @ WEIGHTS.double(), True)]
    ),
}
MODELS = {
    "plain": lambda X, Y: SingleTaskGP(X, Y, input_transform=Normalize(2)),
    "radial": lambda X, Y: SingleTaskGP(X, Y, covar_module=MaternKernel(ard_num_dims=2)),
    "unreadable": lambda X, Y: SingleTaskGP(X, Y, outcome_transform=Log()),
    "mixed": lambda X, Y: MixedSingleTaskGP(torch.cat([X[:, :1], X[:, 1:].round()], 1), Y, [1]),
}


def acquire(kind, *more):
    return lambda model, measure, X: kind(model, measure, *more, X_pending=[[0.5, 1.0]])(X[:, None])


CALLS = {
    "integrate": lambda model, measure, X: sf.integrate(model, measure, num_samples=64).variance,
    "indices": lambda model, measure, X: sf.sobol_indices(model, measure, num_samples=64).total,
    "integral": acquire(sf.qIntegralVarianceReduction),
    "prediction": acquire(sf.qPredictionVarianceReduction),
    "herding": acquire(sf.qKernelHerding),
    "vertex": acquire(sf.qVertexDirection, sf.DiscreteMeasure([[0.2, 0.0]])),
}
DEPENDENT = {"correlated", "copula", "points", "scipy, sampled", "mixture", "constrained"}
CASES = [
    *(("plain", m, c) for m in MEASURES for c in CALLS if c != "indices" or m not in DEPENDENT),
    *((m, "bounds", c) for m in ("radial", "unreadable") for c in ("integrate", "indices")),
    *(("mixed", "levels", call) for call in CALLS),
]


def fitted(name):
    X = points(8, 2)
    return MODELS[name](X, 1 + X.prod(1, True)).eval()


def on_both(call, model):
    X = points(3, 2, seed=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = call(model, X)
        with FarDevice():
            found = call(model.to(FAR), X.to(FAR))
            assert found.device == FAR
            assert_close(found.cpu(), expected)


def test_the_simulation_refuses_what_cuda_does():
    with FarDevice():
        near, far = torch.ones(2), torch.ones(2).to(FAR)
        assert (near.device, (far * near[0]).device, far.cpu().device) == (CPU, FAR, CPU)
        for fault in (lambda: near + far, lambda: torch.cat([far, near]), far.numpy):
            with pytest.raises((RuntimeError, TypeError), match="device"):
                fault()


@pytest.mark.sweep(every=5)
@pytest.mark.parametrize(("model", "measure", "call"), CASES)
def test_a_measure_follows_the_model(model, measure, call):
    given = MEASURES[measure]()
    on_both(lambda model, X: CALLS[call](model, given, X), fitted(model))
    assert not any(hasattr(b, "_is_far") and b._is_far for b in getattr(given, "buffers", list)())


def doubts(model, measure):
    output, effects = sf.propagate(model, measure), sf.shapley_effects(model, measure)
    answers = output.mean(), output.std(), output.quantile(0.9), output.probability(above=1.2)
    return torch.cat([end.flatten() for each in (*answers, effects) for end in each.interval()])


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    ("model", "measure"),
    [("plain", "constrained"), ("unreadable", "points"), ("radial", "copula"), ("mixed", "levels")],
)
def test_intervals_follow_the_model(model, measure):
    on_both(lambda model, X: doubts(model, MEASURES[measure]()), fitted(model))


@pytest.mark.sweep(1, 3, 4)
@pytest.mark.parametrize(
    "measure", [[[0], [1]], sf.GaussianMeasure([0.0], [0.1]), stats.beta(2, 3)]
)
@pytest.mark.parametrize("model", ["plain", "radial", "mixed"])
def test_an_average_follows_the_model_and_then_its_own_moves(model, measure):
    def variance(average, X):
        return average.posterior(X[:, 1:].round()).variance

    on_both(variance, sf.marginalize(fitted(model), measure, [0]))
    on_both(lambda model, X: variance(sf.marginalize(model, measure, [0]), X), fitted(model))


@pytest.mark.filterwarnings("ignore")
def test_the_evidence_follows_its_prior():
    def log_likelihood(X):
        return (-50 * (X - 0.5).square().sum(1)).where(X[:, 0] < 0.8, -torch.inf)

    with FarDevice():
        prior = torch.tensor(SQUARE, dtype=torch.float64).to(FAR)
        result = sf.log_evidence(log_likelihood, prior, 24, q=8, seed=0)
        assert result.value.device == result.posterior.points.device == FAR
    assert result.value.exp().item() == pytest.approx(torch.pi / 50, rel=0.05)


@pytest.mark.filterwarnings("ignore")
def test_a_probability_of_failure_follows_its_measure():
    with FarDevice():
        box = torch.tensor(SQUARE, dtype=torch.float64).to(FAR)
        result = sf.failure_probability(lambda X: X.sum(1), box, 18, below=0.02, q=6, seed=0)
        tail = sf.propagate(result.surrogate, box)
        found = (
            result.value,
            result.likeliest,
            tail.probability(below=0.02).value,
            tail.quantile(2e-4).value,
        )
        assert all(each.device == FAR for each in found)
    assert [each.sum().item() for each in found] == pytest.approx([2e-4, 0.02] * 2, rel=0.05)


def test_an_average_keeps_its_precision_when_it_is_cast():
    average, X = sf.marginalize(fitted("plain"), [[0], [1]], [0]), points(3, 1)
    before = average.posterior(X).variance
    assert torch.equal(average.float().posterior(X).variance, before)


def test_the_factors_of_a_product_follow_the_one_that_has_a_device():
    with FarDevice():
        product = sf.ProductMeasure(2.0, torch.tensor([[0.0], [1.0]]).to(FAR), stats.beta(2, 3))
        assert product.sample(4, seed=0).device == FAR


@torch.no_grad()
def surrogate_calls(model, measure, X):
    given = model.condition_on_observations(X[:2], X[:2, :1])
    return [
        model.q_squared,
        given.posterior(X).distribution.covariance_matrix,
        sf.marginalize(given, [[0.0], [1.0]], [0]).posterior(X[:2, 1:]).variance,
        *(call(given, measure, X) for call in CALLS.values()),
    ]


@pytest.mark.sweep(1)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_moved", [False, True])
def test_a_surrogate_follows_its_points_or_is_moved(is_moved):
    X, measure = points(9, 2), MEASURES["levels"]()
    X = torch.stack([0.1 + 0.9 * X[:, 0], X[:, 1].round()], 1)
    model = sf.fit_surrogate(X, X.sum(1).sin(), measure)
    expected = surrogate_calls(model, measure, X)
    with FarDevice():
        far = X.to(FAR)
        model = model.to(FAR) if is_moved else sf.fit_surrogate(far, far.sum(1).sin(), measure)
        found = surrogate_calls(model, measure, far)
        assert all(each.device == FAR for each in found)
    assert_close(found, expected)
