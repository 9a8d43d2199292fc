import math

import pytest
import torch
from botorch.exceptions import BotorchError, UnsupportedError
from botorch.exceptions.warnings import OptimizationWarning
from gpytorch.kernels import RBFKernel

from botorch_spacefill import (
    DiscreteMeasure,
    DistanceKernel,
    LogarithmicKernel,
    ProductMaternKernel,
    RieszKernel,
    equilibrium_measure,
    vertex_exchange,
)
from tests.algorithms.dense import SQUARE, Problem, gram, grid, random_points

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.OptimizationWarning")
MATERN = ProductMaternKernel(nu=1.5, lengthscale=0.5)


def spread(design, count):
    return design.weights.new_zeros(count).index_copy(0, design.indices, design.weights)


@pytest.mark.parametrize("kernel", [MATERN, DistanceKernel()])
def test_exchanges_equal_brute_force(kernel):
    # From equal weights on many points most steps are clipped, so they leave no ties.
    candidates = random_points(60)
    problem, weights = Problem(kernel, SQUARE, candidates), torch.ones(60, dtype=torch.float64) / 60
    with pytest.warns(OptimizationWarning, match="vertex_exchange stopped short"):
        design = vertex_exchange(
            kernel, SQUARE, candidates=candidates, weights=[2] * 60, max_steps=12
        )
    for value in design.trace[:-1]:
        assert value == pytest.approx(float(problem.mmd(weights)), abs=1e-13)
        field, direction = problem.K @ weights - problem.P, torch.zeros_like(weights)
        losing = field.masked_fill(weights == 0, -math.inf).argmax()
        direction[field.argmin()], direction[losing] = 1, -1
        best = -direction @ field / (direction @ problem.K @ direction)
        weights = weights + min(best, weights[losing]) * direction
    torch.testing.assert_close(spread(design, 60), weights, rtol=0, atol=1e-12)
    field = problem.K @ weights - problem.P
    assert design.gap == pytest.approx(float(2 * (weights @ field - field.min())))


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_the_gap_bounds_the_distance_to_the_optimum(tolerance):
    candidates = random_points(30)
    problem = Problem(MATERN, SQUARE, candidates)
    assert problem.best_signed()[0].min() < 0
    design = vertex_exchange(MATERN, SQUARE, candidates=candidates, tolerance=tolerance)
    excess = problem.mmd(spread(design, 30)) - problem.least_on_simplex()
    assert -1e-12 <= excess <= design.gap <= tolerance * design.trace[0]
    assert design.weights.min() > 0
    assert design.weights.sum() == pytest.approx(1, abs=1e-13)
    assert (design.trace.diff() <= 1e-15).all()


def test_unclipped_exchanges_meet_the_papers_bound():
    # Far apart, the points have an identity Gram matrix and no step is clipped.
    design = vertex_exchange(MATERN, DiscreteMeasure(grid(20, 0, 1e3)), tolerance=1e-9)
    assert (design.trace <= 8 / (torch.arange(len(design.trace)) + 4)).all()
    torch.testing.assert_close(design.weights, design.weights.new_full((20,), 0.05))


def test_vertex_exchange_converges_at_its_defaults():
    design = vertex_exchange(MATERN, SQUARE, seed=0)
    assert design.indices is None
    assert design.trace[-1] < 1e-4 * design.trace[0]


@pytest.mark.parametrize("weights", [[1, 1], [1, -1, 1], [0, 0, 0], [1, math.nan, 1]])
def test_bad_starting_weights_are_refused(weights):
    with pytest.raises(BotorchError, match="weights"):
        vertex_exchange(MATERN, SQUARE, candidates=random_points(3), weights=weights)


def test_vertex_exchange_refuses_singular_kernels_by_name():
    with pytest.raises(UnsupportedError, match="vertex_exchange"):
        vertex_exchange(LogarithmicKernel(), SQUARE)


@pytest.mark.parametrize("theta", [0.5, 2.0, 10.0])
@pytest.mark.parametrize("signed", [False, True])
def test_the_exponential_kernel_has_atoms_at_the_ends_and_a_uniform_rest(theta, signed):
    kernel = ProductMaternKernel(nu=0.5, lengthscale=1 / theta)
    result = equilibrium_measure(grid(401), kernel, signed=signed)
    expected = torch.full((401,), theta / 400, dtype=torch.float64)
    expected[[0, -1]] = 1 + theta / 800
    torch.testing.assert_close(result.weights, expected / (theta + 2), rtol=1e-4, atol=0)
    assert result.energy == pytest.approx(2 / (theta + 2), rel=1e-4)
    assert result.capacity == pytest.approx(theta / 2 + 1, rel=1e-4)


@pytest.mark.parametrize("s", [1.0, 1.2, 1.5, 1.99])
def test_powers_of_the_distance_put_half_the_mass_at_each_end(s):
    result = equilibrium_measure(grid(101), DistanceKernel(s))
    assert spread(result, 101)[[0, -1]].tolist() == pytest.approx([0.5, 0.5], abs=1e-9)
    assert result.energy == pytest.approx(-0.5, abs=1e-9)


def test_the_signed_measure_can_have_less_energy():
    s = 1.5
    result = equilibrium_measure(grid(3), DistanceKernel(s), signed=True)
    middle = (1 - 2 ** (1 - s)) / (2 ** (2 - s) - 1)
    assert result.weights.tolist() == pytest.approx([(1 + middle) / 2, -middle, (1 + middle) / 2])
    assert result.energy == pytest.approx(2 * (1 - 2 ** (2 - s)) / (4 - 2**s) ** 2)


def test_the_logarithmic_kernel_gives_the_arcsine_law():
    result = equilibrium_measure(grid(801, -1, 1), LogarithmicKernel())
    edges = (result.points[:, 0] + 1 / 800).clamp_max(1)
    assert (result.weights.cumsum(0) - (0.5 + edges.asin() / math.pi)).abs().max() < 0.02
    assert result.energy == pytest.approx(math.log(2), abs=2e-3)


def test_the_logarithmic_energy_of_a_circle_is_exact():
    angles = grid(25, 0, 2 * math.pi)[:-1]
    result = equilibrium_measure(
        0.5 * torch.cat([angles.cos(), angles.sin()], 1), LogarithmicKernel()
    )
    assert result.energy == pytest.approx(math.log(2), abs=2e-4)


def test_the_riesz_energy_of_an_interval_converges():
    s = 0.5
    exact = math.gamma((1 - s) / 2) * math.gamma(1 + s / 2) / math.sqrt(math.pi)
    coarse, fine = (equilibrium_measure(grid(n, -1, 1), RieszKernel(s)).energy for n in (50, 800))
    assert abs(fine - exact) < min(abs(coarse - exact) / 3, 0.02 * exact)


def test_the_distance_kernel_sends_a_disc_to_its_rim():
    angles = grid(61, 0, 2 * math.pi)[:-1]
    rim = torch.cat([angles.cos(), angles.sin()], 1)
    result = equilibrium_measure(torch.cat([rim, random_points(100) - 0.5]), DistanceKernel())
    assert result.indices.tolist() == list(range(60))
    assert result.energy == pytest.approx(-4 / math.pi, rel=1e-3)


@pytest.mark.parametrize("kernel", [MATERN, RBFKernel().double().initialize(lengthscale=0.15)])
def test_the_certificates_hold(kernel):
    candidates = random_points(40)
    K = gram(kernel, candidates)
    positive, signed = (equilibrium_measure(candidates, kernel, signed=s) for s in (False, True))
    torch.testing.assert_close(positive.potential, K @ spread(positive, 40))
    assert positive.weights.min() > 0 > signed.weights.min()
    assert (positive.potential >= positive.energy - 1e-12).all()
    torch.testing.assert_close(signed.potential, signed.energy.expand(40))
    assert signed.capacity == pytest.approx(float(K.inverse().sum()))
    assert signed.energy < positive.energy


@pytest.mark.parametrize(
    ("kernel", "candidates"),
    [
        (RBFKernel().double().initialize(lengthscale=0.1), grid(301)),
        (ProductMaternKernel(lengthscale=0.05), random_points(600)),
    ],
)
def test_ill_conditioned_and_large_supports_need_few_exchanges(kernel, candidates):
    result = equilibrium_measure(candidates, kernel, max_steps=10_000)
    field = gram(kernel, candidates, result.points) @ result.weights
    assert result.weights.min() > 0
    assert result.weights.sum() == pytest.approx(1)
    assert field.min() >= result.weights @ field[result.indices] - 1e-6


def test_a_missed_certificate_is_reported():
    with pytest.warns(OptimizationWarning, match="Raise max_steps"):
        assert equilibrium_measure(random_points(40), MATERN, max_steps=1).gap > 1e-3
    # The weights oscillate past what float64 can resolve.
    with pytest.warns(OptimizationWarning, match="rougher kernel"):
        equilibrium_measure(grid(101), RBFKernel().double(), signed=True, tolerance=1e-12)


def test_candidates_at_infinite_energy_from_each_other_are_refused():
    with pytest.raises(UnsupportedError, match="share a coordinate"):
        equilibrium_measure([[0, 0.1], [0, 0.5], [0.4, 0.3]], LogarithmicKernel(product=True))
