import warnings

import pytest
import torch
from botorch.exceptions import BotorchError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning, OptimizationWarning
from gpytorch.kernels import MaternKernel
from hypothesis import given, settings
from hypothesis import strategies as st

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    DistanceKernel,
    GaussianMeasure,
    MixtureMeasure,
    ProductMaternKernel,
    RieszKernel,
    SquaredExponentialKernel,
    covering_radius,
    herding,
    imspe,
    packing_radius,
    quadrature_rule,
    refine,
    squared_mmd,
)
from tests.quadrature.dense import SQUARE, points, scaled

close = torch.testing.assert_close
CRITERIA = {
    "variance": lambda *problem: quadrature_rule(*problem).variance,
    "mmd": squared_mmd,
    "imspe": imspe,
}


def matern(lengthscale=0.3, **options):
    return ProductMaternKernel(lengthscale=lengthscale, **options)


@pytest.mark.parametrize(
    ("criterion", "value", "covering", "packing"),
    [
        ("variance", 2.9e-4, (0.085, 0.091), (0.027, 0.037)),
        ("mmd", 3.1e-4, (0.088, 0.095), (0.033, 0.038)),
    ],
)
def test_the_papers_hundred_points(criterion, value, covering, packing):
    kernel, scores = matern(0.1), []
    for seed in range(3):
        design = refine(
            herding(kernel, SQUARE, 100, seed=seed).points, kernel, SQUARE, criterion=criterion
        )
        X = design.points
        scores.append([design.trace[-1], covering_radius(X, SQUARE), packing_radius(X)])
    medians = torch.tensor(scores).median(0).values.tolist()
    assert medians[0] == pytest.approx(value, rel=0.03)
    assert covering[0] <= medians[1] <= covering[1]
    assert packing[0] <= medians[2] <= packing[1]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_it_ends_at_a_stationary_point_of_the_public_criterion(criterion):
    X, baseline, kernel = points(6, 2), points(3, 2, seed=1) / 2, matern()
    design = refine(X, kernel, SQUARE, criterion=criterion, X_baseline=baseline, tolerance=1e-9)
    moved = design.points.clone().requires_grad_()
    start, end = (CRITERIA[criterion](torch.cat([baseline, Z]), kernel, SQUARE) for Z in (X, moved))
    close(design.trace[[0, -1]], torch.stack([start, end]).detach(), rtol=1e-9, atol=0)
    assert (design.trace.diff() <= 0).all()
    assert torch.autograd.grad(end.log(), moved)[0].abs().max() < 1e-3
    optimal = quadrature_rule(torch.cat([baseline, design.points]), kernel, SQUARE).weights[3:]
    close(design.weights, torch.full_like(optimal, 1 / 9) if criterion == "mmd" else optimal)


@pytest.mark.parametrize("criterion", ["variance", "mmd"])
def test_the_distance_kernel_gives_the_midpoint_rule(criterion):
    design = refine(points(8, 1), DistanceKernel(), [[0], [1]], criterion=criterion, tolerance=1e-8)
    close(
        design.points[:, 0].sort().values, (torch.arange(8).double() + 0.5) / 8, rtol=0, atol=1e-4
    )


@pytest.mark.parametrize("criterion", CRITERIA)
def test_units_do_not_matter(criterion):
    X, options = points(7, 2), {"criterion": criterion, "tolerance": 1e-7}
    widths, origin = X.new_tensor([1e-15, 1e15]), X.new_tensor([0.0, 1e19])
    kernel = scaled(matern(0.3 * widths, ard_num_dims=2), 1e-30)
    design = refine(origin + widths * X, kernel, origin + widths * SQUARE, **options)
    expected = refine(X, matern(), SQUARE, **options).points
    close((design.points - origin) / widths, expected, rtol=0, atol=1e-3)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("spot", [0.0, 0.5, 7.0])
def test_copies_of_one_point_spread_out(criterion, spot):
    design = refine(torch.full((6, 2), spot), matern(), SQUARE.float(), criterion=criterion)
    assert design.points.dtype == design.weights.dtype == design.trace.dtype == torch.float32
    assert packing_radius(design.points) > 0.1


def test_normal_measure_with_a_radial_kernel():
    measure, kernel = GaussianMeasure([5, -5], [1, 4]), MaternKernel().double()
    design = refine(measure.sample(8, seed=0) + 1, kernel, measure, criterion="mmd")
    close(design.points.mean(0), measure.mean, rtol=0, atol=0.05)


def test_points_keep_to_their_component_of_a_mixture():
    measure = MixtureMeasure([[[0], [1]], [[2], [3]]], [0.5, 0.5])
    X = refine([[0.1], [0.2], [1.4], [2.9]], matern(3.0), measure, criterion="mmd").points[:, 0]
    assert ((X >= 0) & (X <= 1)).tolist() == [True, True, True, False]
    assert 2 <= X[3] <= 3


def test_discrete_and_fixed_columns_are_held():
    space = DesignSpace([[0, 0, 2], [1, 2, 2]], discrete_dims={1: [0, 1, 2]})
    X = space.sample(6, seed=0)
    design = refine(X, matern(), space)
    assert torch.equal(design.points[:, 1:], X[:, 1:])
    assert design.trace[-1] < design.trace[0]


def test_other_supports_are_refused_unless_bounds_are_given():
    constraint = (torch.tensor([0, 1]), torch.tensor([-1.0, -1.0]), -1.0)
    triangle = DesignSpace(SQUARE, inequality_constraints=[constraint])
    for measure in (triangle, GaussianMeasure([0, 0], [[1, 1], [1, 1]])):
        with pytest.raises(UnsupportedError, match=r"refine.*constrained"):
            refine(points(3, 2), matern(), measure)
    sample = DiscreteMeasure(points(50, 2))
    with pytest.raises(UnsupportedError, match=r"refine.*discrete"):
        refine(points(3, 2), matern(), sample)
    X = refine(points(5, 2).float(), matern(), sample, bounds=[[0, 0], [0.1, 1]]).points.double()
    assert 0.1 - 1e-7 < X[:, 0].max() <= 0.1


def test_stopping_short_and_rounding_are_announced():
    with pytest.warns(OptimizationWarning, match="stopped short"):
        assert len(refine(points(9, 2), matern(), SQUARE, max_steps=3).trace) == 4
    with pytest.warns(NumericsWarning, match="rounding level"):
        refine(points(30, 1), SquaredExponentialKernel(lengthscale=1.0), [[0], [1]])


def test_inference_mode_is_refused_rather_than_leaving_the_points_in_place():
    with torch.inference_mode(), pytest.raises(UnsupportedError, match="inference mode"):
        refine(points(3, 2), matern(), SQUARE)


def test_the_callers_objects_are_left_alone():
    X, kernel, state = points(4, 2).requires_grad_(), matern(), torch.get_rng_state()
    design = refine(X, kernel, SQUARE)
    assert torch.equal(X, points(4, 2))
    assert torch.equal(state, torch.get_rng_state())
    assert X.grad is None
    assert kernel.raw_lengthscale.grad is None
    assert not design.points.requires_grad


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": [[0.1, float("nan")]]}, "NaN"),
        ({"X": [[0.1, float("inf")]]}, "infinite"),
        ({"X": points(2, 3, 2)}, "shape"),
        ({"X": torch.zeros(1, 2).expand(10**9, 2)}, "limit"),
        ({"X_baseline": torch.zeros(5000, 2)}, "limit"),
        ({"criterion": "entropy"}, "criterion"),
        ({"bounds": [[0], [1]]}, "bounds"),
        ({"tolerance": -1}, "tolerance"),
        ({"kernel": RieszKernel(0.5)}, "singular"),
        ({"kernel": matern(batch_shape=(2,))}, "batch"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((BotorchError, ValueError), match=message):
        refine(**{"X": points(3, 2), "kernel": matern(), "measure": SQUARE, **changes})


@settings(max_examples=20)
@given(
    rows=st.lists(st.integers(0, 3), max_size=5),
    widths=st.lists(st.sampled_from([1.0, 0.0, 1e-9]), min_size=1, max_size=3),
    lengthscale=st.sampled_from([0.5, 1e-6, 1e6]),
    criterion=st.sampled_from(list(CRITERIA)),
)
def test_the_result_is_finite_feasible_and_no_worse(rows, widths, lengthscale, criterion):
    bounds = SQUARE[:, :1] * SQUARE.new_tensor(widths)
    X = points(4, len(widths))[rows]
    with warnings.catch_warnings(action="ignore"):
        design = refine(X, matern(lengthscale), bounds, criterion=criterion, max_steps=5)
    assert design.points.shape == X.shape
    assert torch.equal(design.points, design.points.clamp(*bounds))
    assert design.weights.isfinite().all()
    assert (design.trace <= design.trace[:1]).all()
