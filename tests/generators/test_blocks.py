"""Designs in blocks, and designs for one score under constraints."""

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from botorch_spacefill import DesignSpace, GaussianMeasure, ProductMeasure, draw_design
from tests.spaces.helpers import (
    assert_valid,
    box,
    counts,
    nonlinear,
    simplex,
    sparse_mixture,
    total,
)

SOLVENTS = ["THF", "MeOH", "DMF", "toluene"]
WELLS = {"solvent": SOLVENTS, "base": list("abc"), "dose": (0, 1)}
RULES = {
    "levels": DesignSpace(
        {"T": [40, 60, 80], **WELLS}, forbidden=[{"solvent": SOLVENTS[:2], "T": 80}]
    ),
    "function": nonlinear(
        {"T": (20, 100), **WELLS}, lambda x: x["T"] <= 60 or x["solvent"] in SOLVENTS[2:]
    ),
}


def is_latin(X):
    return (torch.arange(len(X)) == (X * len(X) + 1e-9).long().sort(0).values.T).all()


@pytest.mark.sweep(1)
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rule", RULES)
def test_each_plate_has_one_temperature_and_no_solvent_boils(rule):
    X = draw_design(RULES[rule], 72, blocks=3, shared=["T"], seed=0)
    assert not ((X[:, 0] > 60) & (X[:, 1] < 2)).any() and len(X.unique(dim=0)) == 72
    assert X[::24, 0].sort().values.diff().min() > 15 and X[:, 0].max() > 60
    for plate in X.split(24):
        assert counts(plate[:, 0]) == [24] and counts(plate[:, 2]) == [8] * 3
        assert counts(plate[:, 1]) == ([12] * 2 if plate[0, 0] > 60 else [6] * 4)
        if rule == "levels":
            assert len({*counts(3 * plate[:, 1] + plate[:, 2])}) == 1
            assert is_latin(plate[:, 3:]) and is_latin(X[:, 3:])


@pytest.mark.sweep(0)
@pytest.mark.parametrize("shared", [None, [3], [3, 4]])
def test_each_block_and_the_whole_are_latin_and_more_even_than_sobol(shared):
    X = draw_design(box(3 + len(shared or ())), 48, blocks=4, shared=shared, seed=0)
    assert is_latin(X[::12, 3:]) and torch.equal(X[:, 3:], X[::12, 3:].repeat_interleave(12, 0))
    for part in (X[:, :3], *X[:, :3].split(12)):
        rivals = (stats.qmc.Sobol(3, seed=seed).random(64)[: len(part)] for seed in range(15))
        scores = np.median([(stats.qmc.discrepancy(Z), pdist(Z).min()) for Z in rivals], 0)
        assert is_latin(part) and stats.qmc.discrepancy(part) < scores[0]
        assert pdist(part).min() > (scores[1] if len(part) == 48 else scores[1] / 2)


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("n", "blocks", "sizes"), [(23, 4, [6, 6, 6, 5]), (20, [4, 9, 7], [4, 9, 7])]
)
def test_blocks_of_any_sizes_are_balanced_and_so_is_the_whole(n, blocks, sizes):
    X = draw_design({"T": (0, 1), **WELLS}, n, blocks=blocks, shared="T", seed=0)
    assert X[:, 0].unique_consecutive(return_counts=True)[1].tolist() == sizes
    for part in (X, *X.split(sizes)):
        assert all(
            np.ptp(np.bincount(part[:, j].long(), minlength=k)) <= 1 for j, k in ((1, 4), (2, 3))
        )
        assert is_latin(part[:, 3:])


def test_blocks_of_an_orthogonal_array_are_orthogonal_to_every_factor():
    X = 2 * draw_design(dict.fromkeys("abcdef", frozenset({0, 1})), 16, blocks=4, seed=0) - 1
    assert torch.equal(X.T @ X, 16 * torch.eye(6).double()) and not X.view(4, 4, 6).sum(1).any()


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    "options", [{"equality_constraints": [total(range(5), 1)]}, sparse_mixture(5, 3)]
)
def test_a_shared_ingredient_keeps_the_sum(options):
    X = draw_design(DesignSpace(box(5), **options), 18, blocks=3, shared=[0], seed=0)
    assert_valid(X, 18, box(5), **options)
    assert counts(X[:, 0]) == [6] * 3 == X[:, 0].unique_consecutive(return_counts=True)[1].tolist()


def test_new_plates_take_new_settings_and_fill_the_gaps_of_the_old():
    old = draw_design(box(3), 16, blocks=2, shared=[0], seed=0)
    X = draw_design(box(3), 16, blocks=2, shared=[0], X_baseline=old, seed=0)
    assert (X[::8, None, 0] - old[::8, 0]).abs().min() > 0.1
    assert cdist(X[:, 1:], old[:, 1:]).min() > 0.06


def test_a_finite_space_is_used_up_plate_by_plate():
    space = DesignSpace({"T": [40, 60, 80], "solvent": SOLVENTS, "base": list("abc")})
    X = draw_design(space, 24, blocks=4, shared=["T"], seed=0)
    X = torch.cat([X, draw_design(space, 12, blocks=2, shared=["T"], X_baseline=X, seed=0)])
    assert len(X.unique(dim=0)) == 36 and all(
        counts(plate[:, 2]) == [2] * 3 for plate in X.split(6)
    )
    with pytest.raises(ValueError, match="no setting of the shared columns"):
        draw_design(space, 2, shared=["T"], X_baseline=X)
    with pytest.raises(ValueError, match="only 12 distinct points"):
        draw_design(space, 26, blocks=2, shared=["T"])
    assert (
        len(draw_design(space, 26, blocks=2, shared=["T"], allow_repeats=True).unique(dim=0)) == 24
    )


def test_distributions_come_in_blocks_too():
    X = draw_design({"x": stats.norm(), "T": stats.expon()}, 12, blocks=3, shared=["T"], seed=0)
    assert counts(X[:, 1]) == [4] * 3
    assert all(is_latin(torch.special.ndtr(block[:, :1])) for block in X.split(4))


def test_a_product_of_finite_spaces_repeats_no_row_in_a_block():
    product = ProductMeasure(DesignSpace({"T": [40, 60, 80]}), DesignSpace({"solvent": SOLVENTS}))
    X = draw_design(product, 8, blocks=2, shared=["T"], seed=0)
    assert len(X.unique(dim=0)) == 8 and counts(X[:, 0]) == [4, 4]
    with pytest.raises(ValueError, match="only 1 distinct"):
        draw_design(stats.norm(), 4, blocks=2, shared=[0])


def test_bad_blocks_are_refused():
    with pytest.raises(InputDataError, match="counts the points of all the blocks"):
        draw_design(box(2), 3, blocks=4)
    with pytest.raises(InputDataError, match="add up to 5"):
        draw_design(box(2), 6, blocks=[2, 3])
    with pytest.raises(ValueError, match="past the limit"):
        draw_design(box(2), 5000, blocks=2)
    with pytest.raises(UnsupportedError, match="depends on others"):
        draw_design(GaussianMeasure([0, 0], [[1, 0.5], [0.5, 1]]), 4, blocks=2, shared=[0])


def farthest_points(probes, old, n):
    for _ in range(n):
        old = np.vstack([old, probes[cdist(probes, old).min(1).argmax()]])
    return old


@pytest.mark.parametrize("d", [3, 4])
def test_eight_more_mixtures_close_the_largest_gap_as_farthest_points_do(d):
    rng = np.random.default_rng(d)
    probes = np.vstack([rng.dirichlet([shape] * d, 10_000) for shape in (1, 0.2)])
    old = rng.dirichlet([2] * d, 94)
    X = draw_design(simplex(d), 8, X_baseline=old, objective="covering", seed=0, effort=0.25)
    assert_valid(X, 8, box(d), equality_constraints=[total(range(d), 1)])
    ours, theirs = (
        cdist(probes, Z).min(1).max()
        for Z in (np.vstack([old, X]), farthest_points(probes, old, 8))
    )
    assert ours <= theirs


def test_the_widest_separation_on_a_triangle_is_that_of_its_lattice():
    X = draw_design(simplex(3), 10, objective="maximin", seed=0)
    assert pdist(X).min() == pytest.approx(2**0.5 / 3, rel=0.01)


def test_three_points_cover_a_disc_as_well_as_any_can():
    disc = nonlinear(box(2, -1.0), lambda x: 1 - x.square().sum())
    X = draw_design(disc, 3, objective="covering", seed=0)
    angles = np.linspace(0, 2 * np.pi, 2000)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    assert cdist([*rim, [0, 0]], X).min(1).max() == pytest.approx(3**0.5 / 2, rel=0.01)


@pytest.mark.parametrize("objective", ["covering", "maximin"])
@pytest.mark.parametrize(
    "options",
    [
        sparse_mixture(4, 2),
        {
            "discrete_dims": {j: [0, 0.5, 1] for j in range(4)},
            "inequality_constraints": [total(range(4), 2, -1)],
        },
        {"cat_dims": {0: [0, 1]}},
    ],
)
def test_single_scores_keep_to_any_space(objective, options):
    X = draw_design(DesignSpace(box(4), **options), 9, objective=objective, seed=0, effort=0.1)
    assert_valid(X, 9, box(4), **options)
