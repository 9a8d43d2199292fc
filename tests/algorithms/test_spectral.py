import math

import pytest
import torch
from botorch.exceptions import BotorchError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning, OptimizationWarning
from gpytorch.kernels import MaternKernel
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_spacefill import (
    Design,
    DiscreteMeasure,
    DistanceKernel,
    GaussianMeasure,
    ProductMaternKernel,
    ProductMeasure,
    ReducedKernel,
    RieszKernel,
    SpectralModel,
    SquaredExponentialKernel,
    UniformMeasure,
    covering_radius,
    quadrature_rule,
)
from botorch_spacefill.algorithms._spectral import LinearCriterion
from tests.quadrature.dense import SQUARE, gauss_grid, gram, points, scaled

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")
close = torch.testing.assert_close
KERNEL = ProductMaternKernel(lengthscale=0.5)


def line(n):
    return DiscreteMeasure(torch.linspace(0, 1, n, dtype=torch.float64)[:, None])


@pytest.fixture(scope="module")
def model():
    return SpectralModel(KERNEL, ProductMeasure(line(100), line(100)), 15)


def test_the_papers_eigenvalues(model):
    expected = [0.1493, 0.1493, 0.0524, 0.046268, 0.040675, 0.012752, 0.012752, 0.012605]
    expected += [0.012605, 0.005227, 0.004799, 0.003952, 0.003952, 0.003484]
    assert model.eigenvalues.tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    ("criterion", "value", "merged", "radius"),
    [("c", 0.0140057, 13, 0.224), ("A", 0.19278833, 25, 0.15)],
)
def test_the_papers_optimal_measures(model, criterion, value, merged, radius):
    grid = torch.cartesian_prod(*[line(32).points[:, 0]] * 2)
    design = model.optimal_measure(grid, 15, criterion=criterion)
    assert design.trace[-1].item() == pytest.approx(value, rel=1e-6)
    assert design.gap <= 1e-6 * value
    assert torch.equal(design.points, grid[design.indices])
    assert criterion == "c" or len(design.points) == 44
    exact = model.extract(design, 1.5 / 31)
    assert len(exact.points) == merged
    assert exact.weights.sum().item() == pytest.approx(1)
    assert covering_radius(exact.points, SQUARE).item() == pytest.approx(radius, abs=2e-3)


@pytest.mark.parametrize("tensor", [True, False])
def test_eigenpairs_and_their_extension_match_the_dense_operator(tensor):
    measure = ProductMeasure(line(7), DiscreteMeasure(points(5, 1), points(5, seed=1).softmax(0)))
    nodes = measure.discretize(35)
    kernel = scaled(KERNEL, 3.0) if tensor else DistanceKernel()
    found, reduced = SpectralModel(kernel, measure, 9), ReducedKernel(kernel, measure)
    Z, W = nodes.points, nodes.weights
    values = torch.linalg.eigvalsh(W.sqrt()[:, None] * gram(reduced, Z) * W.sqrt()).flip(0)[:8]
    close(found.eigenvalues, values)
    close(found.features(Z).T * W @ found.features(Z), torch.eye(9).double())
    outside = 3 * points(6, 2) - 1
    extension = gram(reduced, outside, Z) * W @ found.features(Z)[:, 1:] / values
    close(found.features(outside)[:, 1:], extension)
    close(
        found.residual_variance(outside), gram(reduced, outside).diagonal() - extension**2 @ values
    )


def test_the_distance_kernel_has_cosines_for_eigenfunctions():
    found, x = SpectralModel(DistanceKernel(), [[0], [1]], 5), points(9, 1)
    frequencies = math.pi * torch.arange(1, 5).double()
    close(found.eigenvalues, 2 / frequencies**2, rtol=1e-3, atol=0)
    cosines = math.sqrt(2) * (frequencies * x).cos()
    close(found.features(x)[:, 1:].abs(), cosines.abs(), rtol=0, atol=2e-3)


def test_a_radial_kernel_is_decomposed_whole():
    with pytest.warns(NumericsWarning, match="no product"):
        found = SpectralModel(MaternKernel().double(), SQUARE, 6)
    Z, W = gauss_grid(SQUARE, 20)
    close(found.features(Z).T * W @ found.features(Z), torch.eye(6).double(), rtol=0, atol=1e-6)
    with pytest.raises(UnsupportedError, match="product"):
        found.sobol_indices(Z, Z[:, 0])


def test_the_posterior_is_generalised_least_squares(model):
    X, y = points(10, 2), points(10, seed=1)
    features, variances = model.features(X), model.residual_variance(X) + 0.01
    covariance = features[:, 1:] * model.eigenvalues @ features[:, 1:].T + variances.diag()
    inverse = covariance.inverse()
    mean, posterior = model.posterior(X, y, noise=0.01)
    close(mean[0], inverse.sum(0) @ y / inverse.sum())
    close(posterior[0, 0], 1 / inverse.sum())
    close(mean[1:], model.eigenvalues * (features[:, 1:].T @ inverse @ (y - mean[0])))


def test_a_large_model_gives_the_quadrature_rule():
    X, y = points(10, 2), points(10, seed=1)
    mean, covariance = SpectralModel(KERNEL, SQUARE, 300).posterior(X, y)
    rule = quadrature_rule(X, KERNEL, SQUARE)
    close((mean[0], covariance[0, 0]), (y @ rule.weights, rule.variance), rtol=5e-3, atol=0)


def test_sobol_indices_of_the_ishigami_function():
    box = UniformMeasure(math.pi * torch.tensor([[-1.0] * 3, [1.0] * 3]).double())
    found = SpectralModel(ProductMaternKernel(nu=2.5, lengthscale=2.0), box, 200)
    for seed in range(3):
        X = box.sample(256, seed)
        y = X[:, 0].sin() * (1 + 0.1 * X[:, 2] ** 4) + 7 * X[:, 1].sin() ** 2
        first, total = found.sobol_indices(X, y)
        assert first.tolist() == pytest.approx([0.3139, 0.4424, 0.0], abs=0.05)
        assert total.tolist() == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.05)


def test_sobol_indices_are_those_of_the_posterior_mean():
    measure = ProductMeasure(line(5), line(6), line(4))
    found, X = SpectralModel(KERNEL, measure, 30), points(40, 3)
    y = X.prod(1) + X[:, 0].sin()
    table = (found.features(measure.discretize(120).points) @ found.posterior(X, y)[0]).view(
        5, 6, 4
    )
    first = [table.movedim(j, 0).mean((1, 2)).var(correction=0) for j in range(3)]
    total = [table.var(j, correction=0).mean() for j in range(3)]
    expected = torch.tensor([first, total]) / table.var(correction=0)
    close(torch.stack(found.sobol_indices(X, y)), expected)


def test_sobol_indices_under_a_normal_law_with_a_fixed_column():
    measure = GaussianMeasure([0, 0, 1], [1, 4, 0])
    X = measure.sample(128, seed=0)
    found = SpectralModel(SquaredExponentialKernel(lengthscale=4.0), measure, 25)
    assert found.sobol_indices(X, X.sum(1))[0].tolist() == pytest.approx([0.2, 0.8, 0], abs=0.01)


@pytest.mark.parametrize("count", [1, 4])
def test_the_exchange_step_is_the_best_on_its_line(count):
    criterion = LinearCriterion(points(6, 4) - 0.3, points(4, seed=1) / 99, count)
    weights = torch.full((6,), 1 / 6, dtype=torch.float64)
    gradient = criterion.evaluate(weights)[1]
    gaining, losing = int(gradient.argmin()), int(gradient.argsort()[1])
    direction = (torch.arange(6) == gaining).double() - (torch.arange(6) == losing).double()
    step, masses = criterion.step(gaining, losing, 1 / 6), torch.linspace(0, 0.1666, 200)
    values = [criterion.evaluate(weights + mass * direction)[0] for mass in [step, *masses]]
    assert 0 < step < 1 / 6
    assert values[0] == min(values)


def test_stopping_short_is_announced(model):
    with pytest.warns(OptimizationWarning, match="stopped short"):
        model.optimal_measure(points(99, 2), 15, max_steps=2)


def test_units_do_not_matter_and_the_kernel_is_copied():
    kernel, X = scaled(ProductMaternKernel(lengthscale=0.5e-15), 1e-40), points(30, 2)
    tiny, unit = SpectralModel(kernel, 1e-15 * SQUARE, 6), SpectralModel(KERNEL, SQUARE, 6)
    kernel.base_kernel.lengthscale = 1.0
    found, expected = tiny.optimal_measure(1e-15 * X, 5), unit.optimal_measure(X, 5)
    close(found.trace[-1] * 1e40, expected.trace[-1], rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: SpectralModel(KERNEL, SQUARE, 10**9), "limit"),
        (lambda m: SpectralModel(KERNEL, SQUARE, 0), "at least 1"),
        (lambda m: SpectralModel(KERNEL, line(4), 5), "Lower size to 4"),
        (lambda m: SpectralModel(KERNEL, [[1], [1]], 2), "Lower size to 1"),
        (lambda m: SpectralModel(RieszKernel(0.5), SQUARE, 3), "singular"),
        (lambda m: m.features([[0.0, math.nan]]), "NaN"),
        (lambda m: m.features([[0.0]]), "columns"),
        (lambda m: m.features(torch.zeros(1, 2).expand(10**9, 2)), "limit"),
        (lambda m: m.posterior(points(3, 2), [1.0, 2.0]), "one value"),
        (lambda m: m.posterior(points(1, 2), [math.inf]), "infinite"),
        (lambda m: m.sobol_indices(points(3, 2), [2.0] * 3), "constant"),
        (lambda m: m.optimal_measure(points(0, 2), 3), "at least 1"),
        (lambda m: m.optimal_measure(points(3, 2), 0), "m must"),
        (lambda m: m.optimal_measure(points(3, 2), 3, criterion="D"), "criterion"),
        (lambda m: m.extract(points(3, 2), 0.1), "Design"),
        (lambda m: m.extract(Design(points(3, 2), points(3), None, points(0)), -1), "radius"),
    ],
)
def test_bad_input_is_named(model, call, message):
    with pytest.raises((BotorchError, ValueError), match=message):
        call(model)


@settings(max_examples=12)
@given(
    rows=st.lists(st.integers(0, 5), min_size=1, max_size=8),
    size=st.sampled_from([1, 2, 6]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    criterion=st.sampled_from("cA"),
)
def test_few_and_repeated_points_give_finite_answers(rows, size, dtype, criterion):
    found, X = SpectralModel(KERNEL, line(6), size), line(6).points[rows].to(dtype)
    mean, covariance = found.posterior(X, X[:, 0].exp())
    assert mean.dtype == dtype
    assert mean.isfinite().all()
    assert (covariance.diagonal() >= 0).all()
    design = found.extract(found.optimal_measure(X, 3, criterion=criterion, max_steps=500), 0.1)
    assert design.weights.sum().item() == pytest.approx(1)
    assert found.features(X[:0]).shape == (0, size)
