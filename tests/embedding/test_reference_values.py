import json
import math
from pathlib import Path

import mpmath
import pytest
import torch
from gpytorch import kernels
from scipy.stats import qmc

import botorch_spacefill as sf
from tests.embedding.helpers import assert_close, cube, stock, tensor

REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
SMOOTHNESS = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5}
TABLE = {
    "inverse_quadratic": lambda eps: sf.MultiquadricKernel(2, eps),
    "shifted_inverse": lambda eps: sf.ShiftedInverseKernel(1, eps),
    "shifted_inverse_sqrt": lambda eps: sf.ShiftedInverseKernel(0.5, eps),
    "linear": sf.TriangularKernel,
    "riesz": sf.RieszKernel,
    "log": sf.LogarithmicKernel,
    "brownian": sf.DistanceInducedKernel,
    "fractional_brownian_half": lambda: sf.DistanceInducedKernel(0.5),
}


def versions(name, **parameters):
    """Every class that implements a one-dimensional kernel."""
    if name in TABLE:
        return [TABLE[name](**parameters)]
    if name == "rbf":
        return [sf.SquaredExponentialKernel(**parameters), stock(kernels.RBFKernel, **parameters)]
    parameters["nu"] = SMOOTHNESS[name]
    ours = [sf.ProductMaternKernel(**parameters), sf.RadialMaternKernel(**parameters)]
    return [*ours, stock(kernels.MaternKernel, **parameters)]


@pytest.mark.parametrize("record", REFERENCE["line"], ids=lambda r: f"{r['kernel']}{r['params']}")
def test_unit_interval(record):
    for kernel in versions(record["kernel"], **record["params"]):
        X = tensor(REFERENCE["x"])[:, None].requires_grad_()
        values, total = sf.potential(X, kernel, cube(1)), sf.energy(kernel, cube(1))
        # Relative even in the far tails, where the values are as small as 1e-290.
        assert_close(values, record["P"], atol=1e-15 if 0 in record["P"] else 1e-300)
        assert_close(total, record["E"])
        assert_close(sf.potential(X[:5], kernel, cube(1)), values[:5], atol=1e-15)  # All inside.
        gradients = torch.autograd.grad(values.sum() + total, [X, *kernel.parameters()])
        assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("record", REFERENCE["plane"], ids=lambda r: r["kernel"] + r["measure"])
def test_scaled_products_in_the_plane(record):
    kernel = kernels.ScaleKernel(versions(record["kernel"], lengthscale=[0.7, 1.3])[0]).double()
    kernel.outputscale = tensor(1.7)
    measure = [[-1, 0.5], [2, 3]]
    if record["measure"] == "gaussian":
        measure = sf.GaussianMeasure([0.4, 1.6], [0.6, 0.35])
    assert_close(sf.potential(REFERENCE["X"], kernel, measure), record["P"])
    assert_close(sf.energy(kernel, measure), record["E"])


def test_tensor_product_multiplies_the_rows_of_the_table():
    records = list({record["kernel"]: record for record in REFERENCE["line"]}.values())
    kernel = sf.TensorProductKernel(*(versions(r["kernel"], **r["params"])[0] for r in records))
    X, bounds = tensor(REFERENCE["x"])[:, None].expand(-1, len(records)), cube(len(records))
    expected = tensor([record["P"] for record in records]).prod(0)
    assert_close(kernel.potential(X, bounds), expected, atol=1e-15)
    assert_close(kernel.energy(bounds), math.prod(record["E"] for record in records))


@pytest.mark.sweep(0, 6, 11)
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("lengthscale", [1e-3, 0.03, 0.3, 1e4])
def test_matern_under_a_normal_law(nu, lengthscale):
    rate = math.sqrt(2 * nu) / lengthscale

    def mean(centre, variance):
        def integrand(r):
            a, deviation = rate * r, mpmath.sqrt(variance)
            density = mpmath.npdf(r, centre, deviation) + mpmath.npdf(-r, centre, deviation)
            return (1 + a * (nu > 1) + a * a / 3 * (nu > 2)) * mpmath.exp(-a) * density

        return float(mpmath.quad(integrand, [0, 0.003, 0.03, 0.3, 1, 2, 4, 12]))

    kernel = sf.ProductMaternKernel(nu, lengthscale=lengthscale)
    measure = sf.GaussianMeasure([0.4], [0.6])
    X = tensor([[0.4], [1.3], [-2.0]]).requires_grad_()
    values = kernel.potential(X, measure)
    assert_close(values, [mean(x - 0.4, 0.6) for x in X.flatten().tolist()])
    assert_close(kernel.energy(measure), mean(0, 1.2))
    assert all(
        g.isfinite().all() for g in torch.autograd.grad(values.sum(), [X, *kernel.parameters()])
    )


def test_mean_distance_in_the_square_and_cube():
    root2, root3 = math.sqrt(2), math.sqrt(3)
    square = (2 + root2 + 5 * math.asinh(1)) / 15
    robbins = (4 + 17 * root2 - 6 * root3 - 7 * math.pi) / 105
    robbins += math.asinh(1) / 5 + 2 * math.log(2 + root3) / 5
    assert_close(-sf.DistanceKernel().energy(cube(2)), square)
    assert_close(-sf.DistanceKernel().energy(cube(3)), robbins)


@pytest.mark.parametrize("d", [1, 2, 7, 50])
@pytest.mark.parametrize("power", [1.95, 1.0, 0.1, 0.0, -0.5, -0.95])
def test_moments_of_the_distance_between_normal_points(d, power):
    measure = sf.GaussianMeasure([3.0] * d, [0.5] * d)  # The distance then has the chi law.
    if power == 0:
        kernel, expected = sf.LogarithmicKernel(), -(math.log(2) + float(mpmath.digamma(d / 2))) / 2
    else:
        kernel = sf.DistanceKernel(power) if power > 0 else sf.RieszKernel(-power)
        moment = 2 ** (power / 2) * math.gamma((d + power) / 2) / math.gamma(d / 2)
        expected = -math.copysign(moment, power)
    assert_close(kernel.energy(measure), expected, rtol=1e-11)


def squared_mmd(kernel, X):
    bounds = cube(X.shape[1])
    return (
        kernel(X).to_dense().mean() - 2 * kernel.potential(X, bounds).mean() + kernel.energy(bounds)
    )


@pytest.mark.parametrize("d", [1, 4])
@pytest.mark.parametrize(
    ("kind", "method"),
    [("centered", "CD"), ("wrap-around", "WD"), ("mixture", "MD"), ("star", "L2-star")],
)
def test_discrepancies_match_scipy(kind, method, d):
    X = torch.rand(17, d, dtype=torch.float64)
    expected = qmc.discrepancy(X.numpy(), method=method) ** (2 if kind == "star" else 1)
    assert_close(squared_mmd(sf.DiscrepancyKernel(kind), X), expected, rtol=0, atol=1e-13)


def test_symmetric_discrepancy_matches_hickernells_formula():
    X = torch.rand(17, 3, dtype=torch.float64)
    expected = (4 / 3) ** 3 - 2 * (1 + 2 * X - 2 * X**2).prod(1).mean()
    expected += 8 * (1 - (X[:, None] - X).abs()).prod(-1).mean()
    assert_close(squared_mmd(sf.DiscrepancyKernel("symmetric"), X), expected)


def test_one_observation_at_the_centre():
    kernel = stock(kernels.RBFKernel, [0.2, 0.5, 2])
    prior, mean = sf.energy(kernel, cube(3)), sf.potential([[0.5] * 3], kernel, cube(3))[0]
    actual = torch.stack([prior, mean, prior - mean**2])
    assert_close(actual, [0.315332, 0.419248, 0.139564], rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("lengthscale", "expected", "error"), [(1e-6, 2.506626e-6, 1e-12), (1e6, 1 - 8.3e-14, 1e-15)]
)
def test_extreme_lengthscales(lengthscale, expected, error):
    kernel = stock(kernels.RBFKernel, lengthscale)
    total = sf.energy(kernel, cube(1))
    assert_close(total, expected, rtol=0, atol=error)
    assert torch.autograd.grad(total, kernel.raw_lengthscale)[0].isfinite().all()
