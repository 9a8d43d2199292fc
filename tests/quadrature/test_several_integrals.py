import pytest
import torch
from botorch.exceptions import BotorchError
from botorch.exceptions.warnings import NumericsWarning
from gpytorch.kernels import LinearKernel, MaternKernel
from scipy.integrate import quad
from scipy.stats import norm

from botorch_spacefill import (
    DiscreteMeasure,
    DistanceKernel,
    GaussianMeasure,
    ProductMaternKernel,
    ProductMeasure,
    ReducedKernel,
    SquaredExponentialKernel,
    UniformMeasure,
    quadrature_rule,
)
from botorch_spacefill.embedding._moments import MomentEmbedding
from tests.quadrature.dense import gauss_grid, gram, linear, points, scaled

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")
close = torch.testing.assert_close
BOX = torch.tensor([[-1.0, 0.5], [2.0, 3.0]], dtype=torch.float64)
X = BOX[0] + BOX.diff(dim=0) * points(9, 2)


def waves(X):
    return torch.stack([torch.ones_like(X[:, 0]), X[:, 0].sin(), X.prod(1)], 1)


def posterior(kernel, Z, W, r, H, h):
    """The formulas of the paper's appendix B, with the weights in place of the mean."""
    inverse, R = gram(kernel, X).inverse(), W[:, None] * r
    P, U, B = R.T @ gram(kernel, Z, X), R.T @ gram(kernel, Z) @ R, R.T @ h
    gap, information = B - P @ inverse @ H, H.T @ inverse @ H
    weights = P @ inverse + gap @ information.inverse() @ H.T @ inverse
    return weights.T, U - P @ inverse @ P.T + gap @ information.inverse() @ gap.T


@pytest.mark.parametrize(("trend", "p"), [(None, 0), ("constant", 1), ("linear", 3)])
def test_first_moments_match_dense_quadrature(trend, p):
    kernel = scaled(SquaredExponentialKernel(lengthscale=0.8), 1.7)
    kernel = LinearKernel(active_dims=[1]).double() + kernel
    Z, W = gauss_grid(BOX, 24)
    expected = posterior(kernel, Z, W, linear(Z), linear(X)[:, :p], linear(Z)[:, :p])
    rule = quadrature_rule(X, kernel, BOX, trend=trend, functions="linear")
    close((rule.weights, rule.variance), expected, rtol=1e-9, atol=1e-11)
    alone = quadrature_rule(X, kernel, BOX, trend=trend)
    close(rule.variance[0, 0], alone.variance, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "kernel",
    [
        ProductMaternKernel(nu=0.5, lengthscale=0.01),
        ProductMaternKernel(nu=2.5, lengthscale=0.7),
        SquaredExponentialKernel(lengthscale=0.05),
        DistanceKernel(s=0.5),
    ],
)
@pytest.mark.parametrize("normal", [False, True])
def test_first_moments_of_rough_and_narrow_kernels(kernel, normal):
    measure = GaussianMeasure([0.4], [0.6]) if normal else UniformMeasure(BOX[:, :1])
    lower, upper = (-8.0, 9.0) if normal else (-1.0, 2.0)
    moments = MomentEmbedding(kernel.requires_grad_(False), measure, "linear")

    def mean(function, centre):
        def integrand(y):
            return (
                y
                * function(X.new_tensor([[y]]))
                * (norm.pdf(y, 0.4, 0.6**0.5) if normal else 1 / 3)
            )

        cuts = [c for c in (centre - 0.3, centre, centre + 0.3) if lower < c < upper]
        return quad(integrand, lower, upper, points=cuts or None, epsabs=1e-13, epsrel=1e-11)[0]

    for x in X.new_tensor([[[0.3]], [[2.05]]]):
        found = (moments.potential(x) @ moments.transform.T)[0, 1].item()
        expected = mean(lambda y, x=x: moments.form.gram(x, y).item(), x.item())
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-13)
    close(moments.energy()[0, 0], kernel.energy(measure), rtol=1e-12, atol=0)


def test_weighted_energy_of_the_distance_kernel():
    moments = MomentEmbedding(DistanceKernel(), [[0], [1]], "linear")
    found = moments.transform @ moments.energy() @ moments.transform.T
    close(found, -X.new_tensor([[1 / 3, 1 / 6], [1 / 6, 1 / 15]]), rtol=1e-13, atol=0)


def test_discrete_and_fixed_columns_are_exact():
    kernel, levels = ProductMaternKernel(), DiscreteMeasure([[0.0], [1.0], [3.0]], [0.5, 0.3, 0.2])
    measure = ProductMeasure(levels, 2.0)
    rule = quadrature_rule(X, kernel, measure, functions="linear")
    Z, W = measure.discretize(3).points, levels.weights
    expected = posterior(kernel, Z, W, linear(Z), linear(X)[:, :1], linear(Z)[:, :1])
    close((rule.weights, rule.variance), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("functions", ["linear", waves])
def test_the_reduced_kernel_gives_the_same_rule(functions):
    kernel, r = ProductMaternKernel(lengthscale=1.1), waves if callable(functions) else linear
    Z, W = gauss_grid(BOX, 12)
    measure = DiscreteMeasure(Z, W) if callable(functions) else BOX
    reduced = ReducedKernel(kernel, measure, functions=functions)
    M, inverse = r(Z).T * W @ r(Z), gram(reduced, X).inverse()
    covariance = (r(X).T @ inverse @ r(X)).inverse()
    rule = quadrature_rule(X, kernel, measure, trend=functions, functions=functions)
    close(rule.weights.T, M @ covariance @ r(X).T @ inverse, rtol=1e-8, atol=1e-10)
    close(rule.variance, M @ covariance @ M, rtol=1e-8, atol=1e-10)
    close(reduced(X, diag=True), gram(reduced, X).diagonal())


def test_the_reduced_kernel_is_orthogonal_to_its_functions():
    reduced = ReducedKernel(SquaredExponentialKernel(lengthscale=0.9), BOX, functions="linear")
    Z, W = gauss_grid(BOX, 20)
    assert (gram(reduced, X, Z) * W @ linear(Z)).abs().max() < 1e-12


@pytest.mark.parametrize(
    ("kernel", "functions"),
    [(MaternKernel(2.5).double(), "linear"), (ProductMaternKernel(2.5), waves)],
)
def test_a_stand_in_is_announced_and_accurate(kernel, functions):
    with pytest.warns(NumericsWarning, match="4096 grid nodes"), torch.no_grad():
        rule = quadrature_rule(X, kernel, BOX, functions=functions)
    Z, W = gauss_grid(BOX, 36)
    r = waves(Z) if callable(functions) else linear(Z)
    expected = posterior(kernel, Z, W, r, linear(X)[:, :1], linear(Z)[:, :1])
    close((rule.weights, rule.variance), expected, rtol=1e-4, atol=1e-5)


def test_a_custom_trend_is_integrated_exactly():
    Z, W = gauss_grid(BOX, 6)
    rule = quadrature_rule(X, ProductMaternKernel(), DiscreteMeasure(Z, W), trend=waves)
    close(rule.weights @ waves(X), W @ waves(Z), rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("functions", "message"),
    [(lambda X: X[:, 0], "n x k"), (lambda X: X * torch.nan, "NaN"), (lambda X: X[:, :0], "n x k")],
)
def test_bad_functions_are_named(functions, message):
    with pytest.raises(BotorchError, match=message):
        quadrature_rule(X, ProductMaternKernel(), DiscreteMeasure(X), functions=functions)
