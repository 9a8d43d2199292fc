import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from gpytorch.kernels import RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import energy_distance, qmc

from botorch_spacefill import (
    DiscrepancyKernel,
    DiscreteMeasure,
    DistanceKernel,
    ProductMaternKernel,
    ReducedKernel,
    RieszKernel,
    SquaredExponentialKernel,
    squared_mmd,
)

SQUARE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def dense_mmd(X, weights, kernel, pool):
    points = torch.cat([X, pool])
    signed = torch.cat([weights, torch.full_like(pool[:, 0], -1 / len(pool))])
    return kernel(points).to_dense() @ signed @ signed


@pytest.mark.parametrize("n", [1, 7, 400])
@pytest.mark.parametrize("nu", [None, 0.5, 1.5, 2.5])
def test_value_and_gradients_match_the_dense_quadratic_form(n, nu):
    base = RBFKernel(ard_num_dims=2) if nu is None else ProductMaternKernel(nu, ard_num_dims=2)
    kernel = ScaleKernel(base).double()
    base.lengthscale = torch.tensor([0.2, 0.7], dtype=torch.float64)
    X, pool = torch.rand(n, 2, dtype=torch.float64), torch.rand(30, 2, dtype=torch.float64)
    weights = torch.randn(n, dtype=torch.float64) / n
    inputs = [X.requires_grad_(), weights.requires_grad_(), *kernel.parameters()]

    expected = dense_mmd(X, weights, kernel, pool)
    value = squared_mmd(X, kernel, DiscreteMeasure(pool), weights=weights)
    torch.testing.assert_close(value, expected, rtol=0, atol=1e-13)
    gradients = torch.autograd.grad(value, inputs)
    torch.testing.assert_close(gradients, torch.autograd.grad(expected, inputs), rtol=0, atol=1e-11)
    with torch.no_grad():
        value = squared_mmd(X, kernel, DiscreteMeasure(pool), weights=weights)
    torch.testing.assert_close(value, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("kind", ["gaussian", "batched", "reduced"])
def test_large_designs_are_summed_in_tiles_with_the_same_gradients(kind):
    d, batch = 40, torch.Size([2] * (kind == "batched"))
    kernel = ScaleKernel(RBFKernel(), batch_shape=batch).double()
    kernel.base_kernel.lengthscale = 3.0
    kernel = ReducedKernel(kernel, [[0.0] * d, [2.0] * d]) if kind == "reduced" else kernel
    X, pool = (torch.rand(n, d, dtype=torch.float64, requires_grad=True) for n in (470, 480))
    weights = (torch.randn(470, dtype=torch.float64) / 470).requires_grad_()
    inputs = [X, weights, pool, *kernel.parameters()]
    value = squared_mmd(X, kernel, DiscreteMeasure(pool), weights=weights)
    expected = dense_mmd(X, weights, kernel, pool)
    torch.testing.assert_close(value, expected, rtol=0, atol=1e-13)
    shares = torch.rand_like(value)
    gradients = [torch.autograd.grad(total, inputs, shares) for total in (value, expected)]
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-12)


def test_matches_scipy_s_discrepancy_and_energy_distance():
    X, Y = np.random.default_rng(0).random((2, 600, 2))
    discrepancy = squared_mmd(X, DiscrepancyKernel("centered"), SQUARE).item()
    assert discrepancy == pytest.approx(qmc.discrepancy(X), abs=1e-12)
    distance = squared_mmd(X[:, :1], DistanceKernel(), DiscreteMeasure(Y[:, :1])).item()
    assert distance == pytest.approx(energy_distance(X[:, 0], Y[:, 0]) ** 2, abs=1e-13)


def test_batches_of_points_weights_and_kernels_broadcast():
    lengthscales = torch.tensor([0.2, 0.9], dtype=torch.float64)
    kernel = ProductMaternKernel(
        batch_shape=torch.Size([2]), lengthscale=lengthscales[:, None, None]
    )
    X, weights = torch.rand(3, 1, 6, 2).double(), torch.rand(4, 1, 1, 6).double()
    values = squared_mmd(X, kernel, SQUARE, weights=weights)
    assert values.shape == (4, 3, 2)
    single = ProductMaternKernel(lengthscale=0.9)
    expected = squared_mmd(X[2, 0], single, SQUARE, weights=weights[3, 0, 0])
    torch.testing.assert_close(values[3, 2, 1], expected)
    with pytest.raises(BotorchTensorDimensionError, match="do not broadcast"):
        squared_mmd(X[:, 0], kernel, SQUARE)


@given(st.integers(1, 40), st.sampled_from([1e-3, 1.0, 1e6]), st.integers(0, 99))
def test_a_sample_is_at_distance_zero_from_itself_and_never_below(n, lengthscale, seed):
    X = np.random.default_rng(seed).random((n, 2))
    kernel = ProductMaternKernel(lengthscale=lengthscale)
    assert 0 <= squared_mmd(X[::-1], kernel, DiscreteMeasure(X)) < 1e-14


def test_no_points_leave_the_energy():
    kernel = SquaredExponentialKernel(lengthscale=0.2)
    assert squared_mmd([], kernel, [[0], [1]]).item() == pytest.approx(0.421326, abs=1e-6)


@pytest.mark.parametrize(
    ("kernel", "smooth"),
    [(RBFKernel(), True), (ProductMaternKernel(2.5), True), (DistanceKernel(), False)],
)
def test_gradients_at_repeated_points(kernel, smooth):
    X = torch.tensor([[0.3, 0.3], [0.3, 0.3], [0.8, 0.1]], dtype=torch.float64, requires_grad=True)
    first, second = (torch.autograd.grad(squared_mmd(X, kernel, SQUARE), X)[0] for _ in range(2))
    assert first.isfinite().all() and first.abs().min() > 0 and torch.equal(first, second)
    if smooth:
        assert torch.autograd.gradcheck(lambda X: squared_mmd(X, kernel, SQUARE), X)


@pytest.mark.parametrize("kernel", [RBFKernel(), ProductMaternKernel()])
def test_single_precision_points_far_from_the_origin(kernel):
    kernel.lengthscale = 0.5
    far, bounds = 2000 + torch.rand(700, 1), torch.tensor([[2000.0], [2001.0]])
    there, here = squared_mmd(far, kernel, bounds), squared_mmd(far - 2000, kernel, bounds - 2000)
    assert there.dtype == torch.float32 and there > 0
    torch.testing.assert_close(there, here, rtol=1e-6, atol=0)


def test_refusals_name_their_cause():
    X = [[0.2, 0.2], [0.7, 0.6]]
    with pytest.raises(InputDataError, match="weights must sum to the mass"):
        squared_mmd(X, DistanceKernel(), SQUARE, weights=[5.0, 5.0])
    with pytest.raises(BotorchTensorDimensionError, match="one for each point"):
        squared_mmd(X, DistanceKernel(), SQUARE, weights=[1.0])
    with pytest.raises(Exception, match="MultiquadricKernel"):
        squared_mmd(X, RieszKernel(0.5), SQUARE)
