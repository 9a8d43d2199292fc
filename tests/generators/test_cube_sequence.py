"""The design of unknown size on the unit cube."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from botorch_spacefill import covering_radius
from botorch_spacefill.generators._cube import dyadic
from botorch_spacefill.generators._cube.sequence import next_points


def draw(n, d, seed=0, scales=None):
    return dyadic.CubeSequence(d, seed, scales).after(torch.empty(0, d, dtype=torch.float64), n)


@pytest.mark.parametrize("d", [1, 2, 7])
def test_each_power_of_two_is_a_latin_hypercube(d, monkeypatch):
    monkeypatch.setattr(dyadic.tuning, "LARGEST_DOUBLING", 32)  # So that smaller blocks come too.
    X = draw(128, d, seed=41)
    for n in (8, 16, 32, 64, 128):
        assert ((n * X[:n]).floor().sort(0).values == torch.arange(n)[:, None]).all()


@pytest.mark.parametrize(("n", "d"), [(32, 2), (64, 4), (16, 9)])
def test_the_discrepancy_beats_sobol_at_its_best_sizes(n, d):
    ours = np.median([qmc.discrepancy(draw(n, d, seed).numpy()) for seed in range(3)])
    assert ours < np.median([qmc.discrepancy(qmc.Sobol(d, rng=s).random(n)) for s in range(15)])


def test_the_plan_resumes_from_its_rounded_points_and_yields_to_others():
    X, sequence = draw(20, 3, seed=7), dyadic.CubeSequence(3, 7, None)
    assert torch.equal(sequence.after(X[:11].float().double(), 9), X[11:])
    moved = torch.cat([X[:10], X[11:12] + 1e-3])
    assert torch.cdist(sequence.after(moved, 9), moved).min() > 0.15
    sequence.after(X[:0], 20).zero_()
    assert torch.equal(sequence.after(X[:0], 20), X)


def test_the_plan_allows_any_order_within_a_block_but_not_across_blocks():
    X = draw(20, 3, seed=7)
    planned, fresh = dyadic.CubeSequence(3, 7, None), dyadic.CubeSequence(3, 7, None)
    assert torch.equal(
        planned.after(X[[*range(7, -1, -1), 12]], 11), X[[8, 9, 10, 11, *range(13, 20)]]
    )
    for rows in (X[[0, 9]], X[[0, 0]]):
        for sequence in (planned, fresh):
            assert torch.equal(sequence.after(rows, 2), next_points(rows, 2, 7))


@given(st.integers(1, 4), st.integers(1, 5), st.integers(0, 8), st.integers(0, 2**63 - 1))
def test_resuming_from_the_points_gives_the_same_sequence(d, old, first, seed):
    existing = torch.from_numpy(np.random.default_rng(seed).uniform(-0.2, 1.2, (old, d)))
    whole, head = next_points(existing, 8, seed), next_points(existing, first, seed)
    tail = next_points(torch.cat([existing, head]), 8 - first, seed)
    assert torch.equal(whole, torch.cat([head, tail]))
    assert whole.min() > 0 and whole.max() < 1 and pdist(whole).min() > 0


@pytest.mark.sweep(0)
@pytest.mark.parametrize("n", [13, 20, 29])
def test_prefixes_beat_sobol(n):
    def scores(X):
        radius = covering_radius(X, [[0, 0, 0], [1, 1, 1]]).item()
        return radius, 1 / pdist(X).min(), qmc.discrepancy(np.asarray(X))

    ours = np.median([scores(draw(n, 3, seed)) for seed in range(11)], 0)
    sobol = np.median([scores(qmc.Sobol(3, rng=seed).random(32)[:n]) for seed in range(41)], 0)
    assert (ours < sobol).all()


@pytest.mark.parametrize(("n", "d"), [(40, 1), (60, 5), (25, 60)])
def test_projections_stay_even(n, d):
    X = draw(n, d)
    assert X.sort(0).values.diff(dim=0).amax(0).mean() < 2.5 / n
    assert X.std(0).mean().item() == pytest.approx(12**-0.5, rel=0.1)


def test_short_lengthscales_get_the_spacing():
    scaled = draw(30, 6, scales=torch.tensor([1.0, 1.0] + [torch.inf] * 4))
    assert pdist(scaled[:, :2]).min() > max(0.07, 1.3 * pdist(draw(30, 6)[:, :2]).min())


def test_remote_points_are_ignored_and_near_ones_repel():
    remote = torch.full((20, 2), 1e9, dtype=torch.float64)
    assert (next_points(remote, 12, 0).mean(0) - 0.5).abs().max() < 0.08
    wall = torch.tensor([[1.001, y / 30] for y in range(31)], dtype=torch.float64)
    rightmost = [
        np.mean([next_points(old, 12, seed)[:, 0].max() for seed in range(5)])
        for old in (wall, remote)
    ]
    assert rightmost[0] < rightmost[1]
