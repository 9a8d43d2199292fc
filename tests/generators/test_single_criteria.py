"""The maximin and discrepancy objectives, and `effort`."""

import itertools
import math

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

import botorch_spacefill as sf
from botorch_spacefill import draw_design
from botorch_spacefill.generators._cube.single import periodic_designs

LOSSES = {"maximin": lambda X: -pdist(X).min(), "discrepancy": qmc.discrepancy}


def cube(d):
    return [[0.0] * d, [1.0] * d]


def simplex():
    return sf.DesignSpace(cube(4), equality_constraints=[(range(4), [1] * 4, 1.0)])


@pytest.mark.sweep(1)
@pytest.mark.parametrize("objective", LOSSES)
@pytest.mark.parametrize(("n", "d"), [(7, 2), (5, 3)])
def test_a_small_design_is_the_best_of_all_latin_hypercubes(objective, n, d):
    levels, loss = (np.arange(n) + 0.5) / n, LOSSES[objective]
    every = itertools.product(itertools.permutations(levels), repeat=d - 1)
    best = min(loss(np.column_stack([levels, *columns])) for columns in every)
    X = draw_design(cube(d), n, objective=objective, seed=0).numpy()
    assert (np.sort(X, axis=0) == levels[:, None]).all() and loss(X) == pytest.approx(best)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("objective", LOSSES)
def test_each_beats_the_default_on_its_own_score_in_any_units(objective):
    bounds = torch.tensor([[-5.0, 0, 1e3, 0, 0], [5, 1e-3, 2e3, 1, 1]], dtype=torch.float64)
    own, default = (
        ((draw_design(bounds, 25, objective=name, seed=0) - bounds[0]) / bounds.diff(dim=0)).numpy()
        for name in (objective, "balanced")
    )
    assert LOSSES[objective](own) < LOSSES[objective](default)


def test_the_periodic_search_finds_the_record_of_100_points_in_the_square():
    designs = periodic_designs(100, 2, 4, 1e8, np.random.default_rng(0))
    assert (np.sort(designs, axis=1) == (np.arange(100)[:, None] + 0.5) / 100).all()
    assert (100 * pdist(designs[0]).min()) ** 2 == pytest.approx(109)


def test_values_beside_old_ones_complete_the_strata():
    centres = (np.arange(10) + 0.5) / 10
    old = np.column_stack([centres[[0, 1, 2, 6]], centres[[9, 3, 5, 4]]])
    X = draw_design(cube(2), 6, X_baseline=old, objective="discrepancy", effort=0.1, seed=0)
    assert pytest.approx(np.stack([centres] * 2)) == np.sort(np.vstack([old, X]), axis=0).T


def test_old_points_and_lengthscales_count():
    old = draw_design(cube(3), 12, seed=1).numpy()
    for objective, loss in LOSSES.items():
        aware, blind = (
            draw_design(cube(3), 9, X_baseline=given, objective=objective, effort=0.3, seed=0)
            for given in (old, None)
        )
        assert loss(np.vstack([old, aware])) < loss(np.vstack([old, blind]))
    kernel = sf.ProductMaternKernel(ard_num_dims=4, lengthscale=torch.tensor([1, 1, 1e3, 1e3]))
    X = draw_design(cube(4), 20, kernel=kernel, objective="maximin", seed=0)
    assert 20 * pdist(X[:, :2]).min() >= 4  # The best in the square is sqrt(18).


@settings(max_examples=25)
@given(st.integers(0, 9), st.integers(1, 7), st.sampled_from([*LOSSES]), st.sampled_from([0, 1, 4]))
def test_any_size_gives_distinct_points_in_the_box(n, d, objective, old):
    baseline = np.random.default_rng(n).uniform(-1, 2, (old, d))
    X = draw_design(cube(d), n, X_baseline=baseline, objective=objective, effort=0.02, seed=0)
    assert X.shape == (n, d) and ((X > 0) & (X < 1)).all() and len(X.unique(dim=0)) == n


def test_the_discrepancy_needs_a_box():
    with pytest.raises(UnsupportedError, match="discrepancy"):
        draw_design(simplex(), 5, objective="discrepancy")


@pytest.mark.parametrize("effort", [0, -1, math.nan, math.inf, 1001, "high", None])
def test_a_bad_effort_is_refused(effort):
    with pytest.raises(ValueError, match="effort"):
        draw_design(cube(2), 5, effort=effort)


def energy_distance(space):
    judges = space.sample(4000, seed=99).numpy()
    return lambda X: 2 * cdist(X, judges).mean() - cdist(X, X).mean()


def grid():
    levels = dict.fromkeys(range(4), np.linspace(0, 1, 7))
    below = [(range(4), [-1] * 4, -2)]
    return sf.DesignSpace(cube(4), discrete_dims=levels, inequality_constraints=below)


@pytest.mark.sweep(0, 3, 5)
@pytest.mark.parametrize(
    ("space", "objective", "loss"),
    [
        (cube(6), "balanced", LOSSES["maximin"]),
        (cube(8), "maximin", LOSSES["maximin"]),
        (cube(6), "discrepancy", LOSSES["discrepancy"]),
        (cube(5), "covering", lambda X: sf.covering_radius(X, cube(5)).item()),
        (simplex(), "balanced", energy_distance(simplex())),
        (grid(), "balanced", energy_distance(grid())),
    ],
)
def test_more_effort_gives_a_better_design(space, objective, loss):
    hasty, careful = (
        draw_design(space, 30, objective=objective, effort=effort, seed=0).numpy()
        for effort in (1e-3, 0.7)
    )
    assert loss(careful) < loss(hasty)
