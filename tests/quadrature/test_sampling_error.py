"""Wherever a sample stands for a measure, its error is in the variance. The truths are analytic."""

import math
import pickle
from functools import cache

import pytest
import torch
from botorch.exceptions.warnings import NumericsWarning
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Log, Normalize, Warp
from gpytorch.kernels import PolynomialKernel, RBFKernel
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import botorch_spacefill as sf
from tests.quadrature.models import gauss_rule

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
SQUARE = [[0.0, 0.0], [1.0, 1.0]]
TRIANGLE = sf.DesignSpace(SQUARE, inequality_constraints=[([0, 1], [1, -1], 0)])


def mixture(d):
    return sf.DesignSpace([[0.0] * d, [1.0] * d], equality_constraints=[(range(d), [1] * d, 1)])


def triangle_rule():
    """Return a Gauss rule for the points of the unit square below its diagonal."""
    nodes, weights = (torch.cartesian_prod(each, each) for each in gauss_rule(0, 1, 12))
    return torch.stack([nodes[:, 0], nodes.prod(1)], 1), 2 * weights.prod(1) * nodes[:, 0]


def check(mean, variance, truth, largest):
    deviation = variance.detach().sqrt()
    assert ((mean - truth).abs() <= 3 * deviation).all() and (deviation < largest).all()


@cache
def exact_fit(kind, d=2):
    """Return a model that is all but sure of the square of the sum of its inputs."""
    box = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
    X = sf.UniformMeasure(box).sample(16 * d, seed=0)
    Y = X.sum(1, True).square()
    if kind == "surrogate":
        return sf.fit_surrogate(X, Y, box, noisy=False)
    if kind == "function":
        return GenericDeterministicModel(lambda X: X.sum(-1, True).square())
    kernel = RBFKernel() if kind == "RBF" else PolynomialKernel(2)
    transform = Normalize(d, bounds=box)
    return SingleTaskGP(X, Y, 1e-6 * Y**0, covar_module=kernel, input_transform=transform)


def test_a_surrogate_on_a_mixture_of_six():
    X = (space := mixture(6)).sample(60, seed=0)
    model = sf.fit_surrogate(X, 10 * X[:, 0] + 5 * X[:, 1] * X[:, 2], space, noisy=False)
    with pytest.warns(NumericsWarning, match="constrained") as caught:
        found = sf.integrate(model, space)
    assert not any("transform" in str(each.message) for each in caught)
    check(found.mean, found.variance, 10 / 6 + 5 / 42, 0.005)


@pytest.mark.sweep(1, 2, 3, 4)
@pytest.mark.parametrize("kind", ["surrogate", "RBF", "opaque", "function"])
@pytest.mark.parametrize("is_discretized", [False, True])
def test_any_model_on_a_triangle_or_on_a_sample_of_it(kind, is_discretized):
    model, (nodes, weights) = exact_fit(kind), triangle_rule()
    measure = TRIANGLE.discretize(64) if is_discretized else TRIANGLE
    found = sf.integrate(model, measure, num_samples=64)
    truth = weights @ model.posterior(nodes).mean
    assert found.approximate
    check(found.mean, found.variance, truth, 0.2 if is_discretized else 0.005)


def test_an_outcome_in_logarithms():
    X = sf.UniformMeasure(SQUARE).sample(16, seed=0)
    surrogate = sf.fit_surrogate(X, X.sum(1).exp(), SQUARE, noisy=False, log_outcome=True)
    stock = SingleTaskGP(X, X.sum(1, True).exp(), outcome_transform=Log())
    found, (nodes, weights) = sf.integrate(surrogate, TRIANGLE, num_samples=64), triangle_rule()
    check(found.mean, found.variance, (math.e - 1) ** 2, 0.01)
    found = sf.integrate(stock, TRIANGLE, num_samples=64)
    assert (found.mean - weights @ stock.posterior(nodes).mean).abs() < found.variance.sqrt() / 10


def test_a_product_with_negative_weights():
    signed = sf.ProductMeasure(sf.DiscreteMeasure([[0.0], [1.0]], [2.0, -1.0]), [[0], [1]])
    X = sf.UniformMeasure(SQUARE).sample(8, seed=0)
    model = SingleTaskGP(X, X.sum(1, True), input_transform=Warp(2, [1]))
    nodes, weights = gauss_rule(0, 1, 400)  # The warp has kinks where it clamps.
    means = model.posterior(torch.cartesian_prod(X.new_tensor([0, 1]), nodes)).mean.view(2, -1)
    found = sf.integrate(model, signed)
    assert found.mean.item() == pytest.approx(((2 * means[0] - means[1]) @ weights).item(), 1e-4)


def test_a_coarse_grid_has_its_error_too():
    step = GenericDeterministicModel(lambda X: (X[..., :1] > 0.3).double())
    found = sf.integrate(step, SQUARE, num_samples=256)
    assert (found.mean - 0.7).abs() > 1e-3
    check(found.mean, found.variance, 0.7, 0.05)


@pytest.mark.parametrize("kind", ["surrogate", "RBF", "opaque", "function"])
def test_an_average_over_constrained_conditions(kind):
    model, (nodes, weights) = exact_fit(kind, 3), triangle_rule()
    average = sf.marginalize(model, TRIANGLE, [1, 2], num_samples=32)
    x = nodes.new_tensor([[0.2], [0.9]])
    points = torch.cat([x[:, None].expand(-1, len(nodes), 1), nodes.expand(2, -1, -1)], -1)
    found = average.posterior(x.requires_grad_())
    check(found.mean, found.variance, weights @ model.posterior(points).mean, 0.1)
    (slope,) = torch.autograd.grad(found.mean.sum(), x)
    assert torch.allclose(slope, 2 * (x + 1), rtol=0.05)
    if kind != "function":
        assert torch.equal(pickle.loads(pickle.dumps(average)).posterior(x).mean, found.mean)


@pytest.mark.sweep(1, 2)
@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("size", [None, 64])
def test_the_variance_of_a_rule_covers_its_true_error(trend, size):
    kernel, X = sf.SquaredExponentialKernel(lengthscale=1.0), TRIANGLE.sample(20, seed=0)
    measure = TRIANGLE if size is None else TRIANGLE.discretize(size)
    rule, (nodes, weights) = sf.quadrature_rule(X, kernel, measure, trend=trend), triangle_rule()
    points, signed = torch.cat([X, nodes]), torch.cat([rule.weights, -weights])
    error = signed @ kernel(points).to_dense() @ signed
    assert error < 4 * rule.variance < (0.05 if size else 1e-5)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 40), st.floats(-2, 2))
def test_the_replicates_of_a_sample_average_to_it(n, weight):
    table = sf.DiscreteMeasure([[5.0], [7.0]])
    whole = sf.MixtureMeasure([stats.norm(), table, [[2], [3]]], [weight, 0.5, 1]).discretize(n)
    parts = [whole._replicate(k) for k in range(8)]
    assert [part.mass for part in parts] == pytest.approx([whole.mass] * 8)
    moments = torch.stack([part.weights @ part.points.square() for part in parts])
    assert moments.mean().item() == pytest.approx((whole.weights @ whole.points.square()).item())
    assert table._replicate(3) is table
