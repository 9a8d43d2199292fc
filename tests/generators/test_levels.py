"""Designs of levels and labels: orthogonal arrays, even pairs and separate main effects."""

from itertools import combinations

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import subspace_angles

from botorch_spacefill import DesignSpace, design_report, draw_design
from botorch_spacefill.generators._levels.groups import swap_labels


def factors(sizes, kind="cat_dims", reals=0, **options):
    bounds = [[0] * (len(sizes) + reals), [size - 1 for size in sizes] + [1] * reals]
    return DesignSpace(bounds, **{kind: dict(enumerate(map(range, sizes)))}, **options)


def tables(X, sizes):
    codes = np.asarray(X)[:, : len(sizes)].astype(int)
    for a, b in combinations(range(len(sizes)), 2):
        yield np.bincount(codes[:, a] * sizes[b] + codes[:, b], minlength=sizes[a] * sizes[b])


def effects(X, sizes):
    return [np.eye(size)[np.asarray(X)[:, j].astype(int)] for j, size in enumerate(sizes)]


ARRAYS = [
    *((n, [2] * (n - 1)) for n in range(4, 50, 4)),
    *((s * s, [s] * (s + 1)) for s in (3, 4, 5, 7)),
    (8, [4] + [2] * 4),
    (12, [3] + [2] * 4),
    (16, [2] * 5),
    (16, [4] * 3 + [2] * 6),
    (18, [2] + [3] * 7),
    (18, [3] * 6 + [6]),
    (20, [5] + [2] * 8),
    (24, [2] * 13 + [3, 4]),
    (24, [2] * 5),
    (27, [3] * 13),
    (27, [3] * 4),
    (32, [2] + [4] * 9),
    (36, [2] * 11 + [3] * 12),
    (36, [2] * 3 + [3] * 13),
    (40, [5, 4] + [2] * 25),
    (45, [5] + [3] * 9),
    (48, [4] * 11 + [3, 2, 2]),
    (50, [2] + [5] * 11),
]


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("n", "sizes"), ARRAYS, ids=str)
def test_a_standard_size_gives_an_orthogonal_array(n, sizes):
    X = draw_design(factors(sizes), n, seed=n, effort=0.1)
    assert len(X.unique(dim=0)) == n and not any(map(np.ptp, tables(X, sizes)))


@pytest.mark.sweep(0, 5)
@pytest.mark.parametrize("kind", ["discrete_dims", "cat_dims"])
@pytest.mark.parametrize(
    ("n", "sizes"), [(12, [2] * 11), (9, [3] * 4), (8, [2] * 7), (25, [5] * 6), (16, [4] * 5)]
)
def test_every_seed_gives_an_array_and_they_differ(n, sizes, kind):
    designs = [draw_design(factors(sizes, kind), n, seed=seed, effort=0.1) for seed in range(5)]
    assert not any(np.ptp(table) for X in designs for table in tables(X, sizes))
    assert len({X.unique(dim=0).numpy().tobytes() for X in designs}) > 1


@settings(max_examples=12)
@given(st.lists(st.integers(2, 5), min_size=3, max_size=8), st.integers(0, 2), st.integers(0, 99))
def test_main_effects_are_separate_whenever_the_points_are_enough(sizes, spare, seed):
    needed = 1 + sum(sizes) - len(sizes)
    X = draw_design(factors(sizes), needed + spare, seed=seed, effort=0.1)
    assert np.linalg.matrix_rank(np.hstack(effects(X, sizes))) == needed
    assert len(X.unique(dim=0)) == len(X) and all(np.ptp(H.sum(0)) <= 1 for H in effects(X, sizes))


@pytest.mark.sweep(0, 3, 4)
@pytest.mark.parametrize("kind", ["discrete_dims", "cat_dims"])
@pytest.mark.parametrize(
    ("n", "sizes"), [(18, [3, 3, 3, 2]), (20, [3, 4, 2]), (14, [2] * 5), (200, [5, 4, 3])]
)
def test_beside_continuous_columns_the_pairs_are_as_even_as_n_allows(n, sizes, kind):
    X = draw_design(space := factors(sizes, kind, reals=3), n, seed=0, effort=0.3).numpy()
    assert max(map(np.ptp, tables(X, sizes))) <= 1
    assert pytest.approx(np.tile((np.arange(n) + 0.5) / n, (3, 1))) == np.sort(X[:, -3:], 0).T
    scores = design_report(X, space)
    assert scores.scores["packing radius"] > scores.reference["packing radius"]
    assert scores.scores["energy distance"] < scores.reference["energy distance"]


def test_new_points_complete_the_array_that_a_baseline_began():
    space = factors([3] * 4)
    old = draw_design(space, 9, seed=0)[:5]
    X = torch.cat([old, draw_design(space, 4, X_baseline=old, seed=1)])
    assert not any(map(np.ptp, tables(X, [3] * 4)))


def test_forbidden_pairs_stay_out_and_all_others_occur():
    space = factors([3] * 4, forbidden=[{0: 0, 1: 0}])
    X = draw_design(space, 14, seed=0)
    assert space.contains(X).all()
    assert [int((table == 0).sum()) for table in tables(X, [3] * 4)] == [1, 0, 0, 0, 0, 0]
    assert design_report(X, space).scores["pair coverage"] == 1


def test_the_runs_beyond_whole_replicates_are_an_array_too():
    X = draw_design(factors([2] * 3), 12, seed=0, allow_repeats=True)
    assert not any(map(np.ptp, tables(X, [2] * 3)))


def test_the_report_gives_the_coverage_of_pairs_and_the_worst_aliasing():
    sizes = [3, 2, 4]
    space, rng = factors(sizes, reals=1), np.random.default_rng(0)
    X = np.column_stack([*(rng.permutation(13) % size for size in sizes), rng.random(13)])
    scores = design_report(X, space).scores
    assert scores["pair coverage"] == pytest.approx(
        (np.concatenate([*tables(X, sizes)]) > 0).mean()
    )
    centred = [H[:, 1:] - H[:, 1:].mean(0) for H in effects(X, sizes)]
    angles = (
        subspace_angles(H, np.hstack(centred[:j] + centred[j + 1 :])) for j, H in enumerate(centred)
    )
    assert 0 < scores["worst aliasing"] == pytest.approx(np.cos(min(map(min, angles))))


def test_the_report_does_not_praise_effects_that_cannot_be_told_apart():
    space = factors([2] * 7, "discrete_dims")
    X = draw_design(space, 8, seed=0)
    assert design_report(X, space).scores["worst aliasing"] == 0
    X[:, 6] = X[:, 0]
    report = design_report(X, space)
    assert report.scores["worst aliasing"] == 1 and "cannot all be told apart" in repr(report)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(2, 9), st.integers(0, 4))
def test_no_swap_of_labels_lowers_the_energy_that_the_search_leaves(seed, n, old):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((n + old, 3))
    K, labels, weights = factor @ factor.T, rng.integers(3, size=n + old), rng.random(3) + 0.1

    def energy(new):
        every = np.concatenate([new, labels[n:]])
        return (K * (every[:, None] == every) * weights[every]).sum()

    found = swap_labels(K[:, :n], labels, weights, np.zeros(50), rng)
    assert sorted(found) == sorted(labels[:n]) and energy(found) <= energy(labels[:n])
    for i, j in combinations(range(n), 2):
        other = found.copy()
        other[[i, j]] = found[[j, i]]
        assert energy(other) > energy(found) - 1e-5
