import pytest
import torch
from gpytorch.kernels import ScaleKernel

from botorch_spacefill import ProductMaternKernel, herding
from botorch_spacefill.algorithms._greedy import greedy
from botorch_spacefill.algorithms._herding import Herding, screened_herding
from botorch_spacefill.embedding._embedding import Embedding
from tests.algorithms.dense import SQUARE, random_points


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize(("given", "repeats", "scale"), [(0, False, 1.0), (5, True, 1e-60)])
@torch.no_grad()
def test_screening_makes_the_choices_of_double_precision(nu, given, repeats, scale):
    # Each candidate has a twin that float32 cannot tell from it, and some have exact copies.
    points = random_points(4000, 8)
    points = torch.cat([points, points + 1e-9 * (random_points(4000, 8, 1) - 0.5), points[:500]])
    kernel = ScaleKernel(ProductMaternKernel(nu, lengthscale=0.6)).double()
    kernel.outputscale = points.new_tensor(scale)
    state = Herding(Embedding(kernel, SQUARE.repeat(1, 4)), points, given, "uniform", "direction")
    indices, trace = screened_herding(state, 300, repeats)
    expected = greedy(state, points, 300, "", given=given, distinct=None if repeats else "points")
    assert torch.equal(points[given + indices], points[given + expected[0]])
    torch.testing.assert_close(trace, expected[1], rtol=1e-10, atol=0)


@torch.no_grad()
def test_a_nearly_flat_kernel_falls_back_to_double_precision():
    kernel, points = ProductMaternKernel(lengthscale=1e4), random_points(2**15)
    state = Herding(Embedding(kernel, SQUARE), points, 0, "uniform", "direction")
    assert screened_herding(state, 10, False) is None
    design = herding(kernel, SQUARE, 10, candidates=points)
    assert torch.equal(design.indices, greedy(state, points, 10, "")[0])
