import math
from itertools import combinations

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchError, UnsupportedError
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    DistanceKernel,
    GaussianMeasure,
    MultiquadricKernel,
    fekete_points,
    physical_energy,
    projection_design,
    squared_mmd,
    support_points,
)
from botorch_spacefill.algorithms._one_shot import swap_within_columns
from tests.quadrature.dense import SQUARE, points

close = torch.testing.assert_close
ROUTINES = [support_points, projection_design, fekete_points]


def maxpro(X):
    return torch.stack([(a - b).prod() ** -2 for a, b in combinations(X, 2)]).mean()


def test_support_points_of_a_line_are_its_quantiles():
    design = support_points(GaussianMeasure([2.0], [9.0]), 7, tolerance=1e-7, seed=0)
    quantiles = 2 + 3 * torch.special.ndtri((torch.arange(7).double() + 0.5) / 7)
    close(design.points[:, 0].sort().values, quantiles, rtol=0, atol=1e-3)


def test_support_points_of_a_box_beat_sobol():
    design = support_points(SQUARE, 16, seed=0)
    close(design.trace[-1], squared_mmd(design.points, DistanceKernel(), SQUARE))
    sobol = np.stack([qmc.Sobol(2, seed=seed).random(16) for seed in range(20)])
    assert design.trace[-1] < squared_mmd(sobol, DistanceKernel(), SQUARE).min()


def test_support_points_of_a_sample_do_as_well_as_majorization():
    sample = torch.special.ndtri(points(500, 3)).exp()
    X = sample[:20] + 0.01
    for _ in range(300):
        pulls = 1 / torch.cdist(X, sample).clamp_min(1e-12) / len(sample)
        pushes = torch.nn.functional.normalize(X[:, None] - X, dim=-1).mean(1)
        X = (pulls @ sample + pushes) / pulls.sum(1, keepdim=True)
    measure = DiscreteMeasure(sample)
    found = support_points(measure, 20, seed=0).trace[-1]
    assert found < 1.02 * squared_mmd(X, DistanceKernel(), measure)


def test_support_points_fill_what_the_baseline_leaves():
    design = support_points([[0], [1]], 2, X_baseline=[[0.125], [0.375]], seed=0)
    assert sorted(design.points[:, 0].tolist()) == pytest.approx([0.625, 0.875], abs=1e-3)


def test_maximum_projection_design_beats_optimised_latin_hypercubes():
    design = projection_design([[0] * 3, [1] * 3], 15, seed=0)
    close(design.trace[-1] ** 3, maxpro(design.points))
    engines = (
        qmc.LatinHypercube(3, scramble=False, optimization="random-cd", seed=s) for s in range(3)
    )
    assert all(design.trace[-1] ** 3 < 0.7 * maxpro(torch.tensor(e.random(15))) for e in engines)


def test_no_swap_improves_the_reordered_columns():
    start = (points(7, 3).argsort(0) + 0.5).double() / 7
    U = swap_within_columns(start, 2.0, 0.0, None)
    assert torch.equal(U.sort(0).values, start.sort(0).values)
    for j in range(3):
        for a, b in combinations(range(7), 2):
            other = U.clone()
            other[[a, b], j] = U[[b, a], j]
            assert maxpro(other) >= maxpro(U) * (1 - 1e-9)


def test_the_projection_kernel_design_keeps_inside():
    design = projection_design(SQUARE, 12, criterion="mmd", s=1.0, epsilon=0.05, seed=0)
    kernel = MultiquadricKernel(1.0, 0.05, product=True)
    close(design.trace[-1] ** 2, squared_mmd(design.points, kernel, SQUARE))
    assert design.trace[-1] ** 2 < 0.5 * squared_mmd(points(50, 12, 2), kernel, SQUARE).min()
    assert 0.03 < design.points.min() < design.points.max() < 0.97


def test_logarithmic_fekete_points_are_the_lobatto_nodes():
    design = fekete_points([[-1], [1]], 12, s=0, seed=0)
    nodes = [-1, *np.polynomial.Legendre.basis(11).deriv().roots(), 1]
    assert sorted(design.points[:, 0].tolist()) == pytest.approx(nodes, abs=1e-4)
    close(design.trace[-1], physical_energy(design.points, 0))


def test_fekete_points_use_the_distances_of_the_box():
    design = fekete_points([[0, 0], [100, 1]], 5, s=400, seed=0)
    assert sorted(design.points[:, 0].tolist()) == pytest.approx([0, 25, 50, 75, 100], abs=0.1)
    corners = fekete_points([[0, 0], [3, 4]], 4, s=2, seed=0)
    assert corners.trace[-1].item() ** 2 == pytest.approx((1 / 9 + 1 / 16 + 1 / 25) / 3)


@pytest.mark.parametrize("routine", ROUTINES)
def test_seeds_and_units(routine):
    state = torch.get_rng_state()
    design = routine(SQUARE, 9, seed=5)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(design.points, routine(SQUARE, 9, seed=5).points)
    assert not torch.equal(design.points, routine(SQUARE, 9, seed=6).points)
    for width in (2.0**-50, 2.0**50):
        close(routine(width * SQUARE, 9, seed=5).points / width, design.points, rtol=0, atol=0.01)


@pytest.mark.parametrize("routine", ROUTINES)
@pytest.mark.parametrize(
    ("bounds", "n", "message"),
    [
        ([[0], [math.nan]], 3, "NaN"),
        ([[0], [math.inf]], 3, "infinite"),
        ([[1], [0]], 3, "reversed"),
        ([0, 1], 3, "shape"),
        (SQUARE, -1, "negative"),
        (SQUARE, 2.5, "whole"),
        (SQUARE, 10**9, "limit"),
    ],
)
def test_bad_input_is_named(routine, bounds, n, message):
    with pytest.raises((BotorchError, ValueError), match=message):
        routine(bounds, n)


@pytest.mark.parametrize("routine", ROUTINES)
def test_constrained_spaces_are_refused_by_name(routine):
    constraint = (torch.tensor([0, 1]), torch.tensor([-1.0, -1.0]), -1.0)
    with pytest.raises(UnsupportedError, match=routine.__name__):
        routine(DesignSpace(SQUARE, inequality_constraints=[constraint]), 4)


def test_bad_parameters_are_named():
    with pytest.raises(ValueError, match="s must"):
        fekete_points(SQUARE, 4, s=-1)
    with pytest.raises(ValueError, match="epsilon must"):
        projection_design(SQUARE, 4, criterion="mmd", epsilon=0)


@pytest.mark.parametrize("routine", ROUTINES)
@settings(max_examples=12)
@given(
    n=st.integers(0, 5),
    widths=st.lists(st.sampled_from([0.0, 0.3]), max_size=2),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_points_are_distinct_and_in_the_box(routine, n, widths, dtype):
    bounds = (0.1 + SQUARE[:, :1] * SQUARE.new_tensor([0.7, *widths])).to(dtype)
    design = routine(bounds, n, seed=0)
    assert design.points.dtype == design.weights.dtype == design.trace.dtype == dtype
    assert len({tuple(row) for row in design.points.tolist()}) == n
    assert torch.equal(design.points, design.points.clamp(*bounds))
    assert design.trace.isfinite().all()
