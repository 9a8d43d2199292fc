import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from botorch_spacefill import ProductMaternKernel
from botorch_spacefill.embedding._expand import expand
from botorch_spacefill.embedding._rows import _GramRows, kernel_rows
from tests.algorithms.dense import gram, random_points


def direct(family, differences):
    if family == "rbf":
        return (-differences.square().sum(-1) / 2).exp()
    a = differences.abs() * (2 * family) ** 0.5
    polynomial = {0.5: a * 0 + 1, 1.5: 1 + a, 2.5: 1 + a + a**2 / 3}[family]
    return (polynomial.log() - a).sum(-1).exp()


def make(family, lengthscales, **options):
    d = len(lengthscales)
    base = RBFKernel if family == "rbf" else lambda **given: ProductMaternKernel(family, **given)
    kernel = base(ard_num_dims=d, **options).double()
    kernel.lengthscale = lengthscales
    return kernel


@pytest.mark.parametrize("family", [0.5, 1.5, 2.5, "rbf"])
@pytest.mark.parametrize(
    ("count", "d", "lengthscale", "shift", "tuned"),
    [
        (1, 1, 1.0, 0.0, True),
        (80_021, 7, 0.4, 0.0, True),  # Several blocks, the last one short.
        (50, 3, 0.3, 1e9, True),
        (50, 2, 1e-6, 0.0, None),
        (20, 2000, 0.05, 0.0, None),  # The product of the polynomials overflows.
    ],
)
@torch.no_grad()
def test_rows_equal_the_formula(family, count, d, lengthscale, shift, tuned):
    points = random_points(count, d) + shift
    base = make(family, lengthscale * (1 + random_points(1, d, seed=1)[0]))
    kernel = ScaleKernel(base).double()
    kernel.outputscale = 3.0
    rows = kernel_rows(expand(kernel, d), points)
    assert tuned is None or not isinstance(rows, _GramRows)
    for point in (points[-1], points[0] + lengthscale / d, points[0] + 1e3):
        expected = kernel.outputscale * direct(family, (points - point) / base.lengthscale)
        total = torch.ones(count, dtype=torch.float64)
        rows.add_to(total, point, 0.5)
        torch.testing.assert_close(total, 1 + expected / 2, rtol=0, atol=1e-11)


@pytest.mark.parametrize("family", [1.5, "rbf"])
@pytest.mark.parametrize("lengthscale", [0.3, 1e-5])
@torch.no_grad()
def test_the_field_is_the_gram_matrix_times_the_weights(family, lengthscale):
    points, weights = (
        random_points(700),
        random_points(700, 1, seed=1)[:, 0].round(decimals=1) - 0.5,
    )
    base = make(family, points.new_full((2,), lengthscale))
    kernel = ScaleKernel(base).double()
    expected = kernel.outputscale * direct(family, (points[:, None] - points) / base.lengthscale)
    field = kernel_rows(expand(kernel, 2), points).field(weights)
    torch.testing.assert_close(field, expected @ weights, rtol=0, atol=1e-11)
    field = kernel_rows(expand(kernel, 2), points[:400]).field(weights, points)
    torch.testing.assert_close(field, expected[:400] @ weights, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    "kernel",
    [
        make(1.5, torch.tensor([0.3, 0.6]), active_dims=(2, 0)),
        make("rbf", torch.tensor([0.3]), active_dims=(1,)),
        MaternKernel(nu=2.5).double(),
        (RBFKernel() + ProductMaternKernel()).double(),
    ],
)
@torch.no_grad()
def test_rows_of_other_kernels_equal_the_gram_matrix(kernel):
    points = random_points(30, 3)
    row = kernel_rows(expand(kernel, 3), points)(points[4])
    torch.testing.assert_close(row, gram(kernel, points)[4], rtol=0, atol=1e-12)
