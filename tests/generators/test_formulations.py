"""Designs with optional columns, and the design that each category gets."""

from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

from botorch_spacefill import DesignEngine, DesignSpace, design_report, draw_design
from botorch_spacefill.generators._strata import slice_one
from tests.spaces.helpers import assert_valid, box, sparse_mixture, total


def from_engine(space, n, seed, X_baseline=None):
    return DesignEngine(space, X_baseline=X_baseline, seed=seed).draw(n)


each_way = pytest.mark.parametrize("draw", [draw_design, from_engine])


def uses(X):
    return sorted(Counter(map(tuple, (X != 0).tolist())).values())


def spread(X):
    counts = X.count_nonzero(0)
    return counts.max() - counts.min()


@each_way
def test_an_amount_that_is_zero_or_within_a_range(draw):
    amounts = draw(DesignSpace([[3, 0], [5, 1]], optional_dims=[0]), 12, seed=0)[:, 0].sort().values
    assert not amounts[:6].any() and amounts[6] >= 3 and amounts[-1] <= 5
    if draw is draw_design:
        assert amounts[6:].tolist() == pytest.approx(3 + (np.arange(6) + 0.5) / 3)


def test_a_range_about_zero_keeps_its_middle_value_present():
    X = draw_design(DesignSpace(box(2, -1), optional_dims=[0]), 6, seed=0)
    assert X[:, 0].count_nonzero() == 3


@pytest.mark.sweep(0, 4, 7)
@each_way
@pytest.mark.parametrize(("d", "most", "n"), [(6, 3, 20), (6, 3, 41), (40, 3, 20), (60, 5, 40)])
def test_a_sparse_mixture_repeats_no_pattern_and_favours_no_ingredient(draw, d, most, n):
    X = draw(DesignSpace(box(d), **sparse_mixture(d, most)), n, seed=1)
    assert_valid(X, n, box(d), **sparse_mixture(d, most))
    assert uses(X) == [1] * n and spread(X) <= 2


@each_way
def test_patterns_and_counts_take_in_the_baseline(draw):
    space = DesignSpace(box(7), **sparse_mixture(7, 3))
    old = space.sample(200, seed=0)
    old = old[old[:, 0] > 0][:4]
    both = torch.cat([old, draw(space, 24, seed=0, X_baseline=old)])
    assert uses(both).count(1) >= 24 and spread(both) <= 2


def test_patterns_repeat_evenly_once_all_are_used_but_a_single_point_does_not():
    assert (
        uses(draw_design(DesignSpace(box(3), **sparse_mixture(3, 3)), 19, seed=0))
        == [1] * 3 + [4] * 4
    )


def test_each_group_of_interchangeable_ingredients_is_even_beside_other_columns():
    bounds = torch.tensor(
        [[0.1] * 5 + [0.0] * 6 + [1e-3, 0], [0.9] * 5 + [0.5] * 6 + [1, 2]]
    ).double()
    options = {
        "equality_constraints": [total(range(11), 1)],
        "cardinality_constraints": [(range(5), 1, 2), (range(5, 11), 0, 2)],
        "log_dims": [11],
        "cat_dims": {12: [0, 1, 2]},
    }
    X = draw_design(space := DesignSpace(bounds, **options), 30, seed=0)
    assert_valid(X, 30, bounds, **options)
    assert spread(X[:, :5]) <= 2 and spread(X[:, 5:11]) <= 2 and uses(X[:, :11]) == [1] * 30
    assert X[:, 12].long().bincount().tolist() == [10] * 3
    report = design_report(X, space)
    assert report.scores["energy distance"] < 0.6 * report.reference["energy distance"]


def test_a_finite_formulation_runs_out():
    space = DesignSpace(
        box(3, 1, 2),
        discrete_dims=dict.fromkeys(range(3), (1, 2)),
        cardinality_constraints=[(range(3), 1, 1)],
    )
    assert len(draw_design(space, 6, seed=0).unique(dim=0)) == 6
    with pytest.raises(ValueError, match="only 6 distinct points exist"):
        draw_design(space, 7)


def test_an_engine_resumes_from_its_state():
    space = DesignSpace(box(8, 0.05, dtype=torch.float32), **sparse_mixture(8, 4))
    engine, resumed = DesignEngine(space, seed=0), DesignEngine(space)
    engine.draw(9)
    resumed.load_state_dict(engine.state_dict())
    assert torch.equal(resumed.draw(9), engine.draw(9))


def strata_hit(X):
    """Return the share of its strata that each column fills."""
    return [len(set((column * len(X) + 1e-9).astype(int))) / len(X) for column in X.T]


def with_categories(d, counts, **options):
    bounds = [[0] * (d + len(counts)), [1] * d + [count - 1 for count in counts]]
    return DesignSpace(bounds, cat_dims={d + i: range(k) for i, k in enumerate(counts)}, **options)


@pytest.mark.sweep(0, 4)
@pytest.mark.parametrize(
    ("d", "counts", "n"), [(3, [4], 32), (2, [3], 20), (6, [5], 43), (3, [4], 150), (3, [2, 3], 24)]
)
def test_each_category_has_a_latin_hypercube_of_its_own(d, counts, n):
    X = draw_design(with_categories(d, counts), n, seed=2).numpy()
    for column, count in enumerate(counts, d):
        for own in (X[X[:, column] == code, :d] for code in range(count)):
            assert abs(len(own) - n / count) < 1 and strata_hit(own) == [1] * d
            if (d, n) == (3, 32):
                assert np.diff(np.sort(own, 0), axis=0, prepend=0, append=1).max() <= 0.22
    assert pytest.approx(np.tile((np.arange(n) + 0.5) / n, (d, 1))) == np.sort(X[:, :d], 0).T
    sobol = [qmc.discrepancy(qmc.Sobol(d, seed=seed).random(256)[:n]) for seed in range(9)]
    assert qmc.discrepancy(X[:, :d]) < np.median(sobol)


def test_free_columns_beside_a_constraint_are_stratified_for_each_category():
    space = with_categories(4, [3], inequality_constraints=[total([0, 1], 1, -1)])
    X = draw_design(space, 19, seed=0).numpy()
    assert (X[:, :2].sum(1) <= 1).all()
    assert all(strata_hit(X[X[:, 4] == code, 2:4]) == [1, 1] for code in range(3))


@given(st.lists(st.integers(1, 12), min_size=1, max_size=6), st.integers(0, 99))
def test_categories_of_any_sizes_can_be_stratified(sizes, seed):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    ranks = slice_one(np.random.default_rng(seed).permutation(len(labels)), labels)
    assert sorted(ranks) == list(range(len(labels)))
    values = (ranks[:, None] + 0.5) / len(labels)
    assert all(strata_hit(values[labels == code]) == [1] for code in range(len(sizes)))
