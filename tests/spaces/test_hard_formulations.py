"""Formulations in which few patterns have a point, or slices are too large to list."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from benchmarks import hard_formulations as hard
from botorch_spacefill import DesignSpace, draw_design
from tests.spaces.helpers import assert_valid, box, nonlinear
from tests.spaces.test_optional import assert_equally_likely, patterns, subsets

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.SamplingWarning")


@pytest.mark.sweep(0, 3)
@pytest.mark.parametrize(
    "case", [hard.integer_doses, hard.cheap_blend, hard.whole_percents, hard.log_ingredients]
)
def test_a_design_is_feasible(case):
    bounds, options = case()
    X = draw_design(DesignSpace(bounds, **options), 10, seed=0)
    assert_valid(X, 10, X.new_tensor(bounds), **options)


def test_a_space_keeps_nothing_from_one_sample_to_the_next():
    bounds, options = hard.integer_doses()
    space = DesignSpace(bounds, **options)
    space.sample(500, seed=0)
    tracemalloc.start()
    try:
        for seed in range(1, 4):
            space.sample(500, seed=seed)
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 1e6 and peak < 1e8


def test_every_cheap_blend_occurs_equally_often():
    def least_price(pattern):  # In percents: 1 of each, and up to 29 more of the cheapest.
        extra = np.diff(np.minimum(29 * np.arange(len(pattern) + 1), 100 - len(pattern)))
        return (1 + extra) @ (np.array(pattern) + 1)

    prices = {pattern: least_price(pattern) for pattern in subsets(30, [4, 5])}
    bounds, options = hard.cheap_blend()
    X = DesignSpace(bounds, **options).sample(6000, seed=0)
    assert_equally_likely(X, [pattern for pattern, price in prices.items() if price <= 300])


def test_whole_percents_are_uniform_in_a_slice_that_is_not_listed():
    bounds, options = hard.whole_percents(12, 3, 3)
    X = DesignSpace(bounds, **options).sample(6000, seed=0).numpy()
    grid, exact = np.array(list(itertools.product(range(1, 101), repeat=3))), {}
    for size in (1, 2, 3):
        amounts = np.unique(grid[grid[:, :size].sum(1) == 100, :size], axis=0)
        for pattern in subsets(12, [size]):
            if len(cheap := amounts[amounts @ (np.array(pattern) + 1) <= 300]):
                exact[pattern] = cheap[:, 0]
    assert_equally_likely(X, exact)
    rng, ranks = np.random.default_rng(0), []
    for x in X:
        (pattern,) = patterns([x])
        values, own = exact[pattern], x[pattern[0]]
        ranks.append((values < own).mean() + rng.random() * (values == own).mean())
    assert stats.kstest(ranks, "uniform").pvalue > 1e-4


def test_log_scaled_ingredients_have_the_density_of_their_logarithms():
    bounds, options = hard.log_ingredients(10, 2, 2)
    X, caps = DesignSpace(bounds, **options).sample(4000, seed=0).numpy(), np.array(bounds[1])
    first, last = (X != 0).argmax(1), (X != 0).cumsum(1).argmax(1)
    low, high = np.maximum(1e-3, 1 - caps[last]), np.minimum(caps[first], 1 - 1e-3)
    # On x + y = 1 the density is 1 / (x y), so the logit of x is uniform.
    x, low, high = (np.log(v / (1 - v)) for v in (X[range(len(X)), first], low, high))
    roomy = high > low + 1e-9
    assert stats.kstest((x - low)[roomy] / (high - low)[roomy], "uniform").pvalue > 1e-4


def shell(x):
    return 0.0095 - ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 + 0.1 * x[2] - 0.15).abs()


def test_a_thin_shell_is_filled_as_well_one_point_at_a_time():
    quick, costly = nonlinear(box(3), shell), nonlinear(box(3), lambda x: shell(x).item())
    old, alone, beside = quick.sample(30, seed=99), [], []
    for space, seed in itertools.product([quick, costly], range(3)):
        alone.append(pdist(draw_design(space, 15, seed=seed)).min())
        beside.append(cdist(draw_design(space, 15, X_baseline=old, seed=seed), old).min())
    for distances in (alone, beside):
        assert np.mean(distances[3:]) > 0.85 * np.mean(distances[:3])


def test_a_count_on_thousands_of_columns_is_refused_by_its_cause():
    with pytest.raises(ValueError, match=r"cardinality_constraints.*5,000.*limit"):
        DesignSpace(box(5000), cardinality_constraints=[(range(5000), 0, 5)])
