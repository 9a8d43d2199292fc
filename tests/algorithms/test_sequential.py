import math

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from gpytorch.kernels import RBFKernel, ScaleKernel

from botorch_spacefill import (
    DiscreteMeasure,
    DistanceKernel,
    ProductMaternKernel,
    RieszKernel,
    herding,
    sequential_quadrature,
)
from tests.algorithms.dense import LINE, SQUARE, Problem, gram, grid, random_points

MATERN = ProductMaternKernel(nu=1.5, lengthscale=0.4)


@pytest.mark.parametrize(
    "kernel", [MATERN, DistanceKernel(), RBFKernel().double().initialize(lengthscale=0.2)]
)
@pytest.mark.parametrize("given", [0, 3])
def test_rank_one_updates_equal_a_dense_solve_for_every_candidate(kernel, given):
    points = random_points(given + 40)
    design = sequential_quadrature(
        kernel, SQUARE, 10, candidates=points[given:], X_baseline=points[:given]
    )
    problem, taken = Problem(kernel, SQUARE, points), list(range(given))
    for index, variance in zip(design.indices.tolist(), design.trace, strict=True):
        options = {
            i: problem.best_signed([*taken, i])[1] for i in range(len(points)) if i not in taken
        }
        taken.append(min(options, key=options.get))
        assert index + given == taken[-1]
        assert variance == pytest.approx(float(options[taken[-1]]), rel=1e-9)
    torch.testing.assert_close(
        design.weights, problem.best_signed(taken)[0][given:], rtol=0, atol=1e-9
    )


def linear(X):
    return torch.cat([torch.ones_like(X[..., :1]), X], -1)


def curved(X):
    return torch.stack([torch.ones_like(X[..., 0]), X[..., 0] * X[..., 1]], -1)


def several_integrals(X, nodes, functions):
    """Return the weights and covariance of the integrals from the unreduced kernel."""
    shares, H = functions(nodes) / len(nodes), functions(X)
    P, U = shares.T @ gram(MATERN, nodes, X), shares.T @ gram(MATERN, nodes) @ shares
    inverse = gram(MATERN, X).inverse()
    bias, trend = shares.T @ functions(nodes) - P @ inverse @ H, (H.T @ inverse @ H).inverse()
    return (P + bias @ trend @ H.T) @ inverse, U - P @ inverse @ P.T + bias @ trend @ bias.T


@pytest.mark.parametrize(("name", "functions"), [("linear", linear), (curved, curved)])
@pytest.mark.parametrize("criterion", ["trace", "determinant"])
def test_a_and_d_optimal_choices_equal_brute_force(name, functions, criterion):
    stretch = torch.tensor([1.0, 2.0], dtype=torch.float64)
    nodes, candidates = (1 + stretch * random_points(n, seed=n) for n in (50, 20))
    design = sequential_quadrature(
        MATERN,
        DiscreteMeasure(nodes),
        7,
        candidates=candidates,
        functions=name,
        criterion=criterion,
    )
    k, taken = functions(nodes).shape[1], design.indices.tolist()

    def value(rows):
        V = several_integrals(candidates[rows], nodes, functions)[1]
        return float(V.trace() if criterion == "trace" else V.det() ** (1 / k))

    assert (design.trace[: k - 1] == math.inf).all()
    for count in range(k, 8):
        assert design.trace[count - 1] == pytest.approx(value(taken[:count]), rel=1e-8)
        if count > k or criterion == "determinant":
            before = taken[: count - 1]
            others = [i for i in range(20) if i not in before]
            assert taken[count - 1] == min(others, key=lambda i: value([*before, i]))
    torch.testing.assert_close(
        design.weights, several_integrals(design.points, nodes, functions)[0][0]
    )


def test_a_linear_trend_is_integrated_exactly_beside_a_fixed_column():
    bounds = [[0.0, 2.5, -3.0], [1.0, 2.5, 1.0]]
    design = sequential_quadrature(MATERN, bounds, 6, functions="linear", seed=0)
    assert (design.weights @ linear(design.points)).tolist() == pytest.approx([1, 0.5, 2.5, -1])
    assert design.trace[2:].isfinite().all()


@pytest.mark.parametrize(("n", "candidates"), [(2, random_points(9)), (5, grid(9).repeat(1, 2))])
def test_an_undetermined_trend_is_refused(n, candidates):
    with pytest.raises(InputDataError, match="do not determine a trend of 3 functions"):
        sequential_quadrature(MATERN, SQUARE, n, candidates=candidates, functions="linear")


def test_it_leaves_less_variance_than_herding():
    ours, herded = (
        method(MATERN, SQUARE, 40, seed=0) for method in (sequential_quadrature, herding)
    )
    assert (ours.trace.diff() < 0).all()
    assert ours.trace[-1] < herded.trace[-1] / 5


@pytest.mark.parametrize("scale", [1e-14, 1e14])
def test_the_kernels_scale_does_not_matter(scale):
    scaled = ScaleKernel(MATERN).double().initialize(outputscale=torch.tensor(scale).double())
    plain, design = (sequential_quadrature(k, SQUARE, 20, seed=0) for k in (MATERN, scaled))
    assert torch.equal(design.points, plain.points)
    torch.testing.assert_close(design.trace / scaled.outputscale.detach(), plain.trace)


@pytest.mark.parametrize("lengthscale", [0.3, 1.0, 1e6])
def test_past_rounding_level_it_warns_and_still_integrates(lengthscale):
    kernel = RBFKernel().double().initialize(lengthscale=lengthscale)
    with pytest.warns(NumericsWarning, match="rounding level"):
        design = sequential_quadrature(kernel, LINE, 150, seed=0)
    assert len(design.points.unique()) == 150
    assert 0 <= design.trace[-1] < 1e-14
    assert design.weights.sum() == pytest.approx(1, abs=1e-6)
    if lengthscale < 10:
        assert design.weights @ design.points[:, 0].sin() == pytest.approx(1 - np.cos(1), abs=1e-6)


@pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")
def test_taking_every_atom_of_a_measure_recovers_its_weights():
    measure = DiscreteMeasure(random_points(5), [0.1, 0.2, 0.3, 0.15, 0.25])
    design = sequential_quadrature(MATERN, measure, 5)
    torch.testing.assert_close(design.weights, measure.weights[design.indices])
    assert design.trace[-1] < 1e-14


def test_a_repeated_baseline_point_changes_nothing():
    baseline = random_points(3)
    once, twice = (
        sequential_quadrature(MATERN, SQUARE, 5, X_baseline=X, seed=0)
        for X in (baseline, baseline.repeat(2, 1))
    )
    assert torch.equal(once.points, twice.points)
    torch.testing.assert_close(once.weights, twice.weights)


def test_singular_kernels_are_refused_by_name():
    with pytest.raises(UnsupportedError, match="sequential_quadrature"):
        sequential_quadrature(RieszKernel(0.5), SQUARE, 3)
