"""The one-shot design on the unit cube."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from botorch_spacefill import covering_radius
from botorch_spacefill.generators._cube.one_shot import cube_design


def sobol_median(score, n, d):
    return np.median([score(qmc.Sobol(d, rng=seed).random(512)[:n]) for seed in range(9)])


def radius(X):
    return covering_radius(X, [[0.0] * X.shape[1], [1.0] * X.shape[1]]).item()


@pytest.mark.parametrize(("n", "d"), [(0, 2), (1, 3), (2, 2), (7, 1), (9, 4), (150, 2), (3, 2500)])
def test_columns_hold_the_centres_of_the_strata(n, d):
    X = cube_design(n, d, 0, effort=0.05)
    centres = (torch.arange(n, dtype=torch.float64) + 0.5) / n
    assert X.dtype == torch.float64
    assert torch.equal(X.sort(0).values, centres[:, None].expand(n, d))


@pytest.mark.sweep(0)
@pytest.mark.parametrize(("n", "d"), [(14, 2), (25, 4), (45, 8), (25, 60), (300, 3)])
def test_beats_sobol(n, d):
    X = cube_design(n, d, 3, effort=0.3).numpy()
    assert qmc.discrepancy(X) < 0.9 * sobol_median(qmc.discrepancy, n, d)
    assert pdist(X).min() > 1.1 * sobol_median(lambda X: pdist(X).min(), n, d)
    if d <= 3:
        assert radius(X) < sobol_median(radius, n, d)


def test_distances_from_the_centre_vary_enough_to_show_a_bowl():
    squared = (cube_design(50, 10, 0, effort=0.3) - 0.5).square().sum(1)
    assert 0.7 < squared.std() / (10 / 180) ** 0.5 < 1.5


@pytest.mark.parametrize("d", [1, 3])
def test_the_seed_decides_and_global_state_is_untouched(d):
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, again, other = (cube_design(11, d, seed, effort=0.1) for seed in (5, 5, 6))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    assert (numpy_state == np.random.get_state()[1]).all()


def test_new_points_leave_a_filled_corner_but_reach_the_two_beside_it():
    baseline = 0.4 * torch.rand(6, 2, dtype=torch.float64)
    X = cube_design(10, 2, 0, baseline=baseline)
    assert (X < 0.4).all(1).sum() == 0
    assert (X < 0.4).any(0).all()
    assert radius(torch.cat([X, baseline])) < 0.4


def test_a_dense_cluster_does_not_drive_points_to_the_far_side():
    baseline = 0.3 + 0.01 * torch.randn(200, 2, dtype=torch.float64)
    designs = [cube_design(12, 2, seed, baseline=baseline, effort=0.3) for seed in range(7)]
    assert (torch.stack(designs).mean(1) - 0.5).abs().max() < 0.1
    sobol = sobol_median(lambda X: radius(np.concatenate([X, baseline])), 12, 2)
    assert np.median([radius(torch.cat([X, baseline])) for X in designs]) < sobol


def test_short_lengthscales_get_the_spacing():
    scales = torch.tensor([1.0, torch.inf, 1.0, 50.0, 1e12])
    plain, scaled = (cube_design(20, 5, 0, scales=s, effort=0.3) for s in (None, scales))
    assert pdist(scaled[:, [0, 2]]).min() > 0.15 > pdist(plain[:, [0, 2]]).min()


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    ("n", "best"), [(1, 0.5**0.5), (5, 0.326161), (6, 0.298727), (9, 0.230637)]
)
def test_covering_reaches_the_best_known_radii_of_the_square(n, best):
    assert radius(cube_design(n, 2, 0, objective="covering")) == pytest.approx(best, rel=0.03)


@pytest.mark.sweep(0)
@pytest.mark.parametrize(("n", "d", "seeds"), [(8, 3, 1), (20, 5, 10)])
def test_covering_covers_better_than_the_balanced_design(n, d, seeds):
    # In five columns the ratio varies by about 0.03 between seeds, so the radii are averaged.
    covering, plain = (
        np.mean(
            [radius(cube_design(n, d, seed, objective=name, effort=0.2)) for seed in range(seeds)]
        )
        for name in ("covering", "balanced")
    )
    assert covering < 0.92 * plain


def test_covering_completes_a_grid_around_repeated_and_remote_points():
    baseline = torch.tensor([[0.25, 0.25]] * 3 + [[0.75, 0.75], [1e6, -1e6]], dtype=torch.float64)
    X = cube_design(2, 2, 0, baseline=baseline, objective="covering")
    assert radius(torch.cat([X, baseline])) == pytest.approx(2**0.5 / 4, rel=1e-3)


@settings(max_examples=20)
@given(st.data(), st.integers(1, 4), st.integers(1, 4), st.sampled_from(["balanced", "covering"]))
def test_awkward_baselines_and_scales_give_distinct_points_in_the_cube(data, n, d, objective):
    def rows(values):
        return st.lists(st.sampled_from(values), min_size=d, max_size=d)

    old = data.draw(st.lists(rows([0.0, 0.5, 1.0, 1.2, -1e300]), max_size=5))
    baseline = torch.tensor(old, dtype=torch.float64).reshape(-1, d)
    scales = torch.tensor(data.draw(rows([1.0, 3.0, 1e-12, torch.inf])))
    X = cube_design(n, d, 0, baseline=baseline, scales=scales, objective=objective, effort=0.05)
    assert X.shape == (n, d) and X.min() >= 0 and X.max() <= 1
    assert pdist(X).min(initial=1) > 0 and cdist(X, baseline).min(initial=1) > 0
