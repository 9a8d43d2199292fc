"""draw_design on boxes and measures: units, inputs, baselines and kernels."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.exceptions.warnings import UserInputWarning
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RBFKernel
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    DistanceKernel,
    GaussianMeasure,
    MixtureMeasure,
    ProductMeasure,
    draw_design,
)
from tests.spaces.helpers import assert_valid, box, simplex, total

TRIANGLE = {"inequality_constraints": [total([0, 1], 1.5, -1)]}


@pytest.mark.parametrize(
    ("bounds", "n", "error", "message"),
    [
        ([[1, 0], [0, 1]], 2, InputDataError, "reversed"),
        ([[0, 0], [1, math.nan]], 2, InputDataError, "NaN"),
        ([[0, 0], [1, math.inf]], 2, InputDataError, "infinite"),
        ([[0, 1], [0, 1], [0, 1]], 2, BotorchTensorDimensionError, "transpose"),
        ([0, 1], 2, BotorchTensorDimensionError, "2 x d"),
        (box(2), -1, ValueError, "negative"),
        (box(2), 2.5, ValueError, "whole number"),
        (box(2), 10**9, ValueError, "past the limit"),
        (box(1000), 10_000, ValueError, "past the limit"),
        (simplex(3), 15_000, ValueError, "past the limit"),
        (box(2, 1, 1), 2, ValueError, "only 1 distinct"),
        (DiscreteMeasure([[0], [1]]), 3, ValueError, "only 2 distinct"),
        (DiscreteMeasure([[0], [1]], [2, -1]), 1, InputDataError, "negative weights"),
    ],
)
def test_bad_spaces_and_counts_are_refused_by_name(bounds, n, error, message):
    with pytest.raises(error, match=message):
        draw_design(bounds, n)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"X_baseline": [[0, math.nan]]}, InputDataError, "X_baseline holds NaN"),
        ({"X_baseline": [[0, 0, 0]]}, BotorchTensorDimensionError, "3 columns"),
        ({"kernel": "rbf"}, TypeError, "GPyTorch"),
        ({"kernel": RBFKernel(ard_num_dims=3)}, BotorchTensorDimensionError, "3"),
        ({"objective": "best"}, ValueError, "objective"),
        ({"seed": 0.5}, ValueError, "seed"),
    ],
)
def test_bad_options_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        draw_design(box(2), 3, **options)


@pytest.mark.parametrize("space", [box(1), simplex(3), GaussianMeasure([0], [1])])
@pytest.mark.parametrize("n", [0, 1])
def test_the_smallest_designs(space, n):
    X = draw_design(space, n, X_baseline=[], seed=0)
    assert len(X) == n and X.ndim == 2 and X.isfinite().all()


def test_any_form_of_the_arguments_gives_the_same_design():
    bounds, old = np.array([[0, 10], [1, 20]]), np.array([[0.25, 12.0], [0.5, 19.0]])
    expected = draw_design(bounds, 3, X_baseline=old, seed=0)
    assert expected.dtype == torch.float64
    for convert in (
        np.ndarray.tolist,
        pd.DataFrame,
        torch.tensor,
        lambda array: array[::-1].copy()[::-1],
        lambda array: torch.tensor(array.T, dtype=torch.float64, requires_grad=True).T,
    ):
        X = draw_design(convert(bounds), 3, X_baseline=convert(old), seed=0)
        assert torch.equal(X, expected) and not X.requires_grad


@pytest.mark.parametrize(("lower", "width"), [(0, 1e-15), (-5e14, 1e15), (1e9, 1), (0, 1e300)])
def test_the_units_of_a_box_do_not_matter(lower, width):
    X = draw_design(box(2, lower, lower + width), 5, seed=0)
    torch.testing.assert_close((X - lower) / width, draw_design(box(2), 5, seed=0))


@given(
    st.floats(-1e30, 1e30),
    st.floats(0, 1e30),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(0, 9),
    st.lists(st.floats(-1e300, 1e300), max_size=3),
)
def test_any_interval_gives_distinct_points_inside_it_or_says_why_not(lower, width, dtype, n, old):
    bounds, old = box(1, lower, lower + width, dtype), np.reshape(old * 2, (-1, 1))
    try:
        X = draw_design(bounds, n, X_baseline=old, seed=0)
    except ValueError as error:
        assert "distinct points" in str(error)
        ulp = float(np.spacing(bounds.abs().max().numpy()))
        assert bounds[1] - bounds[0] <= (n + len(old)) * ulp
    else:
        assert_valid(X, n, bounds)


def test_a_fixed_column_is_exact_and_costs_the_others_nothing():
    wide = [[0, 0, -3], [1, 5, 3]]
    plane = draw_design([[0, -3], [1, 3]], 10, seed=0)
    for space in (
        [[0, 2.5, -3], [1, 2.5, 3]],
        DesignSpace(wide, fixed_features={1: 2.5}),
        DesignSpace(wide, equality_constraints=[([1], [2.0], 5.0)]),
    ):
        X = draw_design(space, 10, seed=0)
        assert (X[:, 1] == 2.5).all() and torch.equal(X[:, [0, 2]], plane)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_log_scale_is_even_in_the_logarithm_and_accepts_its_own_rows(dtype):
    bounds = box(1, 3e-5, 0.7, dtype)
    space = DesignSpace(bounds, log_dims=[0])
    X = draw_design(space, 33, seed=0)
    gaps = X[:, 0].log().sort().values.diff()
    torch.testing.assert_close(gaps, gaps * 0 + math.log(0.7 / 3e-5) / 33, rtol=1e-4, atol=0)
    assert_valid(torch.cat([X, draw_design(space, 8, X_baseline=X, seed=0)]), 41, bounds)


@pytest.mark.parametrize("d", [1, 3])
def test_a_seed_fixes_the_design_and_leaves_global_state_alone(d):
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    first = draw_design(box(d), 11, seed=5)
    assert torch.equal(states[0], torch.get_rng_state())
    assert (states[1] == np.random.get_state()[1]).all()
    torch.rand(3)
    assert torch.equal(first, draw_design(box(d), 11, seed=5))
    assert not torch.equal(first, draw_design(box(d), 11, seed=6))


def test_without_a_seed_torch_decides():
    designs = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        designs.append(draw_design(box(1), 9))
    assert torch.equal(designs[0], designs[1]) and not torch.equal(designs[0], designs[2])


@pytest.mark.sweep(0)
@pytest.mark.parametrize("n", [25, 120])
def test_columns_keep_their_spread_in_sixty_dimensions(n):
    deviations = draw_design(box(60), n, seed=0).std(0, correction=0)
    assert (deviations - 0.289).abs().max() < 0.01


def test_a_wide_normal_law_stays_finite_in_float32():
    measure = GaussianMeasure(torch.zeros(48), torch.ones(48))
    for seed in range(20):
        assert measure.sample(65_536 if seed < 4 else 4096, seed).isfinite().all()
    X = draw_design(measure, 12, seed=0)
    assert X.dtype == torch.float32 and X.isfinite().all() and X.mean(0).abs().max() < 0.1


@pytest.mark.sweep(0, 2)
@pytest.mark.parametrize("options", [{}, TRIANGLE])
@pytest.mark.parametrize(("old", "stray"), [(6, []), (6, [[1.2, 0.5]]), (150, [[40.0, 0.5]] * 3)])
def test_new_points_fill_what_a_baseline_leaves(options, old, stray):
    baseline = torch.cat([0.4 * torch.rand(old, 2), torch.tensor(stray).reshape(-1, 2)]).double()
    space, before = DesignSpace(box(2), **options), baseline.clone()
    X = draw_design(space, 10, X_baseline=baseline, seed=0)
    assert_valid(X, 10, box(2), **options)
    assert torch.equal(baseline, before) and (X < 0.4).all(1).sum() <= 1
    # A crowd must not drive the new points into the opposite corner.
    assert torch.cdist(space.sample(1024, seed=0), torch.cat([X, baseline])).amin(1).max() < 0.36


def test_a_product_of_distributions_is_stratified_in_each_column():
    law = ProductMeasure(distributions.Beta(2.0, 5.0), 3.0, distributions.LogNormal(0.0, 1.0))
    X = draw_design(law, 8, seed=0).numpy()
    assert (X[:, 1] == 3).all()
    for levels in (stats.beta(2, 5).cdf(X[:, 0]), stats.lognorm(1).cdf(X[:, 2])):
        np.testing.assert_allclose(np.sort(levels), (np.arange(8) + 0.5) / 8, atol=1e-4)


@pytest.mark.parametrize("covariance", [[[4, 1.8], [1.8, 1]], [[4, 2], [2, 1]]])
def test_a_correlated_gaussian_keeps_its_moments(covariance):
    X = draw_design(GaussianMeasure([1, -1], covariance), 30, seed=0)
    np.testing.assert_allclose(X.mean(0), [1, -1], atol=0.02)
    np.testing.assert_allclose(X.T.cov(), covariance, rtol=0.08)


@pytest.mark.parametrize(
    "measure",
    [
        GaussianMeasure([0, 0], [1, 1]),
        GaussianMeasure([0, 0], [[1, 0.5], [0.5, 1]]),
        ProductMeasure(distributions.Laplace(0.0, 1.0), [[0], [1]]),
        MixtureMeasure([box(2, -2, -1), box(2, 1, 2)], [0.5, 0.5]),
    ],
)
def test_a_baseline_on_one_side_of_a_measure_sends_new_points_to_the_other(measure):
    sample = measure.sample(16, seed=0)
    X = draw_design(measure, 8, X_baseline=sample[sample[:, 0] < 0], seed=0)
    assert (X[:, 0] > 0).sum() >= 6


def test_a_mixture_gets_points_in_proportion():
    X = draw_design(MixtureMeasure([box(2), box(2, 3, 4)], [0.75, 0.25]), 20, seed=0)
    assert (X > 3).all(1).sum() == 5 and (X < 1).all(1).sum() == 15


@pytest.mark.parametrize("size", [300, 70_000])
def test_a_weighted_sample_gives_its_own_rows_by_weight(size):
    points = torch.linspace(0, 1, size, dtype=torch.float64)
    weights = points * (points > 0.1)
    X = draw_design(DiscreteMeasure(points[:, None], weights / weights.sum()), 10, seed=0)[:, 0]
    assert torch.isin(X, points).all()
    quantiles = (0.01 + 0.99 * (np.arange(10) + 0.5) / 10) ** 0.5
    np.testing.assert_allclose(X.sort().values, quantiles, atol=0.02)


@pytest.mark.parametrize("constraints", [[], [([0, 1, 2], [-1, -1e-3, -1], -2.5)]])
def test_the_lengthscales_of_a_normalized_model_shape_the_design(constraints):
    bounds = torch.tensor([[0, 0, 0], [1, 1000, 1]], dtype=torch.float64)
    space = DesignSpace(bounds, inequality_constraints=constraints)
    train_X = space.sample(5, seed=0)
    model = SingleTaskGP(train_X, train_X[:, :1], input_transform=Normalize(3, bounds=bounds))
    model.covar_module.lengthscale = torch.tensor([0.2, 0.2, 20.0])
    designs = (draw_design(space, 16, kernel=k, seed=0) for k in (model.covar_module, None))
    informed, plain = (
        torch.pdist((X / bounds[1])[:, :2]).sort().values[:8].mean() for X in designs
    )
    assert informed > 1.05 * plain


def test_a_kernel_without_lengthscales_is_reported():
    with pytest.warns(UserInputWarning, match="No lengthscales"):
        draw_design(box(1), 3, kernel=DistanceKernel())


def test_the_covering_objective_needs_a_bounded_space():
    grid = torch.cartesian_prod(*[torch.linspace(0, 1, 41, dtype=torch.float64)] * 2)
    designs = (draw_design(box(2), 4, seed=0, objective=o) for o in ("covering", "balanced"))
    covering, balanced = (torch.cdist(grid, X).amin(1).max() for X in designs)
    assert covering < balanced
    with pytest.raises(UnsupportedError, match="bounds or a DesignSpace"):
        draw_design(GaussianMeasure([0, 0], [1, 1]), 4, objective="covering")
