import numpy as np
import pytest
import torch
from botorch.exceptions.warnings import NumericsWarning
from gpytorch.kernels import LinearKernel, MaternKernel

from botorch_spacefill import (
    DiscrepancyKernel,
    DiscreteMeasure,
    DistanceKernel,
    GaussianMeasure,
    MultiquadricKernel,
    ProductMaternKernel,
    SquaredExponentialKernel,
    imspe,
    quadrature_rule,
)
from tests.quadrature.dense import SQUARE, bordered, gauss_grid, gram, points, scaled

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")


def direct(X, kernel, Z, W, p=1, noise=0.0):
    K, cross = gram(kernel, X) + noise * torch.eye(len(X)).double(), gram(kernel, X, Z)
    weights = bordered(K, X.new_ones(len(X), p), cross, X.new_ones(p, len(Z)))
    return float(W @ (kernel(Z, diag=True).detach() + (weights * (K @ weights - 2 * cross)).sum(0)))


@pytest.mark.parametrize(
    "kernel",
    [
        ProductMaternKernel(nu=0.5, lengthscale=0.3),
        scaled(ProductMaternKernel(ard_num_dims=2, lengthscale=torch.tensor([0.05, 0.9])), 3.0),
        SquaredExponentialKernel(lengthscale=0.15),
        MultiquadricKernel(1.0, 0.02, product=True),
        DiscrepancyKernel(),
        ProductMaternKernel(nu=2.5, lengthscale=0.2) + LinearKernel(active_dims=[0]).double(),
    ],
)
@pytest.mark.parametrize(("trend", "noise"), [("constant", 0.0), (None, 0.05)])
def test_tensor_kernels_match_the_integrated_variance(kernel, trend, noise):
    X = points(6, 2)
    grid = gauss_grid(SQUARE, 20, torch.cat([X, X.new_full((1, 2), 0.5)]))
    expected = direct(X, kernel, *grid, int(trend is not None), noise)
    found = imspe(X, kernel, SQUARE, trend=trend, noise=noise)
    assert found.item() == pytest.approx(expected, rel=1e-11)


def test_normal_measure_and_distant_points():
    X, kernel = 8 * points(7, 2) - 4, ProductMaternKernel(lengthscale=0.8)
    Z, W = gauss_grid(18 * SQUARE - 9, 30, X)
    density = (-(Z**2).sum(1) / 2).exp() * 18**2 / (2 * np.pi)
    found = imspe(X, kernel, GaussianMeasure([0, 0], [1, 1]))
    assert found.item() == pytest.approx(direct(X, kernel, Z, W * density), rel=1e-10)


def test_a_very_short_lengthscale_is_resolved():
    kernel = SquaredExponentialKernel(lengthscale=1e-6)
    explained = 1 - imspe([[0.2], [0.7]], kernel, [[0], [1]], trend=None).item()
    assert explained == pytest.approx(2e-6 * np.sqrt(np.pi), rel=1e-8)


def test_brownian_bridges_between_the_points():
    x = torch.cat([points(9), SQUARE[:, 0]]).sort().values
    found = imspe(x[:, None], DistanceKernel(), [[0], [1]])
    assert found.item() == pytest.approx(float(x.diff().square().sum() / 3), rel=1e-12)


def test_it_bounds_the_variance_of_the_integral_and_ignores_copies():
    X, kernel = points(8, 2), ProductMaternKernel(lengthscale=0.3)
    value = imspe(X, kernel, SQUARE)
    assert quadrature_rule(X, kernel, SQUARE).variance < value
    torch.testing.assert_close(imspe(X.repeat(2, 1), kernel, SQUARE), value)
    assert imspe(X[:0], kernel, SQUARE, trend=None).item() == pytest.approx(1)


def test_a_finite_measure_is_summed():
    X, Z, kernel = points(5, 2), points(40, 2, seed=1), MaternKernel().double()
    found = imspe(X, kernel, DiscreteMeasure(Z))
    assert found.item() == pytest.approx(direct(X, kernel, Z, Z.new_full((40,), 1 / 40)))


@pytest.mark.parametrize(
    ("kernel", "n", "message"),
    [
        (MaternKernel().double(), 8, "no exact rule"),
        (SquaredExponentialKernel(lengthscale=0.7), 45, "cancels"),
    ],
)
def test_averaging_over_nodes_is_announced_and_accurate(kernel, n, message):
    X = points(n, 2)
    with pytest.warns(NumericsWarning, match=message):
        found = imspe(X, kernel, SQUARE)
    assert found.item() == pytest.approx(
        direct(X, kernel, *gauss_grid(SQUARE, 60)), rel=1e-4, abs=1e-10
    )


@pytest.mark.parametrize(("width", "origin"), [(1e-15, 0.0), (1e15, 0.0), (1.0, 1e6)])
def test_units_do_not_matter(width, origin):
    X = points(6, 2)
    kernel = ProductMaternKernel(lengthscale=0.3 * width)
    found = imspe(origin + width * X, kernel, origin + width * SQUARE)
    torch.testing.assert_close(found, imspe(X, ProductMaternKernel(lengthscale=0.3), SQUARE))


def test_gradients_survive_recomputation_in_blocks():
    X, direction = points(450, 2).requires_grad_(), points(450, 2, seed=1) - 0.5
    kernel = ProductMaternKernel(lengthscale=0.03)
    (gradient,) = torch.autograd.grad(imspe(X, kernel, SQUARE), X)
    with torch.no_grad():
        ahead, behind = (imspe(X + step * direction, kernel, SQUARE) for step in (1e-6, -1e-6))
    torch.testing.assert_close(
        (gradient * direction).sum(), (ahead - behind) / 2e-6, rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("d", [1, 2])
def test_batches_and_gradients(d):
    X, scales, box = points(3, 1, 4, d).requires_grad_(), [0.1, 0.6], SQUARE[:, :d]
    lengthscale = X.new_tensor(scales)[:, None, None]
    kernel = ProductMaternKernel(lengthscale=lengthscale, batch_shape=(2,))
    values = imspe(X, kernel, box)
    for i, j in np.ndindex(3, 2):
        one = imspe(X[i, 0], ProductMaternKernel(lengthscale=scales[j]), box)
        torch.testing.assert_close(values[i, j], one)
    inputs = (X, kernel.raw_lengthscale)
    assert torch.autograd.gradcheck(lambda X, _: imspe(X, kernel, box), inputs, fast_mode=True)
