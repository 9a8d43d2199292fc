"""Spaces with optional columns: their distribution against exact draws, and what they refuse."""

import itertools
import pickle
import warnings
from collections import Counter

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError
from botorch.exceptions.errors import InfeasibilityError
from botorch.exceptions.warnings import SamplingWarning
from botorch.models import SingleTaskGP
from scipy import stats

from botorch_spacefill import DesignSpace, integrate
from botorch_spacefill.spaces._regions import slices
from botorch_spacefill.spaces._sampling import search
from botorch_spacefill.spaces._view import view_of
from tests.spaces.helpers import assert_valid, box, sparse_mixture, total

SIZE = 4000


def patterns(X):
    return Counter(tuple(row.nonzero()[0].tolist()) for row in np.asarray(X))


def assert_equally_likely(X, expected):
    found = patterns(X)
    assert set(found) == set(expected)
    assert stats.chisquare(list(found.values())).pvalue > 1e-4


def subsets(d, sizes):
    return [s for k in sizes for s in itertools.combinations(range(d), k)]


@pytest.fixture(params=["rejection", "walks", "alone"])
def _each_sampler(request, monkeypatch):
    monkeypatch.setattr(slices, "_FEW_PATTERNS", 99 if request.param == "alone" else 0)
    monkeypatch.setattr(slices, "_FEW_COLUMNS", 9999)
    if request.param == "walks":
        monkeypatch.setattr(search, "_MOST_PROPOSALS", 1)


@pytest.mark.usefixtures("_each_sampler")
def test_patterns_are_equally_likely_and_amounts_uniform():
    X = DesignSpace(box(6), **sparse_mixture(6, 3)).sample(SIZE, seed=0).numpy()
    assert_equally_likely(X, subsets(6, [1, 2, 3]))
    for size in (2, 3):
        amounts = X[(X != 0).sum(1) == size]
        for column in amounts[amounts != 0].reshape(-1, size).T:
            assert stats.kstest(column, stats.beta(1, size - 1).cdf).pvalue > 1e-4


@pytest.mark.usefixtures("_each_sampler")
def test_unequal_ingredients_under_a_price_match_rejection_in_each_slice():
    lower, upper = np.array([[0.1, 0.0, 0.2, 0.05, 0.3], [0.6, 0.9, 0.7, 0.45, 1.0]])
    price, rng, exact = np.array([1, 4, 2, 5, 3.0]), np.random.default_rng(0), {}
    for pattern in map(list, subsets(5, [1, 2, 3])):
        X = np.zeros((100_000, 5))
        X[:, pattern] = rng.dirichlet(np.ones(len(pattern)), len(X))
        X = X[((lower <= X) & (upper >= X))[:, pattern].all(1) & (X @ price <= 2.7)]
        if len(X):
            exact[tuple(pattern)] = X[:2000]
    options = sparse_mixture(5, 3, inequality_constraints=[(range(5), -price, -2.7)])
    bounds = torch.tensor(np.stack([lower, upper]))
    X = DesignSpace(bounds, **options).sample(SIZE, seed=0)
    assert_valid(X, SIZE, bounds, **options)
    assert_equally_likely(X, exact)
    for pattern, theirs in exact.items():
        ours = X.numpy()[((X != 0).numpy() == (theirs[0] != 0)).all(1)]
        assert all(stats.ks_2samp(ours[:, j], theirs[:, j]).pvalue > 1e-5 for j in pattern)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(("d", "most", "slab"), [(60, 5, 0), (24, 24, 0), (15, 6, 1e-3)])
def test_many_slices_that_all_differ_are_uniform(d, most, slab):
    # In units of its own width, each ingredient is like the others.
    widths = np.linspace(1, 2, d)
    options = {"equality_constraints": [(range(d), 1 / widths, 1)]}
    if slab:
        sides = [(range(d), sign / widths, sign - slab) for sign in (1, -1)]
        options = {"inequality_constraints": sides}
    space = DesignSpace(
        [0 * widths, widths], cardinality_constraints=[(range(d), 2, most)], **options
    )
    X = space.sample(2048, seed=0).numpy() / widths
    sizes, present = (X != 0).sum(1), X != 0
    odds = stats.binom(d, 0.5).pmf(np.arange(2, most + 1))
    assert sizes.mean() == pytest.approx(odds @ np.arange(2, most + 1) / odds.sum(), rel=0.025)
    assert stats.chisquare(present.sum(0)).pvalue > 1e-4 and len(patterns(X)) > 1600
    for amounts in (
        X[range(len(X)), present.argmax(1)],
        X[range(len(X)), present.cumsum(1).argmax(1)],
    ):
        assert stats.kstest(stats.beta(1, sizes - 1).cdf(amounts), "uniform").pvalue > 1e-4


def test_least_doses_alone_limit_the_count():
    space = DesignSpace(
        box(40, 0.3, 0.6), optional_dims=range(40), equality_constraints=[total(range(40), 1)]
    )
    sizes = (space.sample(SIZE, seed=0) != 0).sum(1)
    assert set(sizes.tolist()) == {2, 3}
    assert (sizes == 2).double().mean() == pytest.approx(780 / (780 + 9880), abs=0.015)


def test_overlapping_counts():
    counts = [([0, 1, 2], 1, 2), ([2, 3], 0, 1), ([0, 4], 1, 1)]
    allowed = [
        pattern
        for pattern in subsets(5, range(6))
        if all(least <= len({*pattern} & {*own}) <= most for own, least, most in counts)
    ]
    space = DesignSpace(box(5, -1), cardinality_constraints=counts)
    assert_equally_likely(space.sample(SIZE, seed=0), allowed)


@pytest.mark.usefixtures("_each_sampler")
def test_a_slice_that_holds_a_column_at_zero_is_not_counted_twice():
    options = sparse_mixture(3, 3, inequality_constraints=[([0, 1], [-1, 1], 0)])  # x0 <= x1.
    options["equality_constraints"].append(([0, 2], [1, -1], 0))
    assert_equally_likely(DesignSpace(box(3), **options).sample(600, seed=0), [(1,), (0, 1, 2)])


@pytest.mark.usefixtures("_each_sampler")
def test_a_nonlinear_constraint_does_not_favour_roomy_slices():
    # It leaves little of a slice with the first column, and nothing of one with the next two.
    def function(x):
        return torch.minimum(1.03 - x[0], 0.5 - x[1] * x[2])

    space = DesignSpace(
        box(3, 1, 2), optional_dims=range(3), nonlinear_inequality_constraints=[(function, True)]
    )
    X = space.sample(1500, seed=0)
    assert_equally_likely(X, [(), (0,), (1,), (2,), (0, 1), (0, 2)])
    assert stats.kstest(X[X[:, 0] > 0, 0], stats.uniform(1, 0.03).cdf).pvalue > 1e-4


def test_a_finite_space_is_listed_with_its_weights():
    levels = {column: [0, 0.25, 0.5, 0.75, 1] for column in range(4)}
    listed = DesignSpace(box(4), discrete_dims=levels, **sparse_mixture(4, 3)).discretize(1000)
    grid = [p for p in itertools.product(levels[0], repeat=4) if sum(p) == 1 and 0 in p]
    sizes = patterns(grid)
    expected = {p: 1 / len(sizes) / sizes[next(iter(patterns([p])))] for p in grid}
    found = dict(zip(map(tuple, listed.points.tolist()), listed.weights.tolist(), strict=True))
    assert found == pytest.approx(expected)


def test_a_log_scale_and_a_category_can_be_absent():
    space = DesignSpace(
        [[1e-3, 1], [1, 3]], log_dims=[0], cat_dims={1: [1, 2, 3]}, optional_dims=[0, 1]
    )
    X = space.sample(SIZE, seed=0)
    assert_equally_likely(X, subsets(2, [0, 1, 2]))
    assert stats.kstest(X[X[:, 0] > 0, 0], stats.loguniform(1e-3, 1).cdf).pvalue > 1e-4
    unit = view_of(space).encode(X.new_tensor([[0, 0], [1e-3, 1], [1, 3]]))
    assert unit[:, 0].tolist() == pytest.approx([0, 0.25, 1]) and not unit[0].any()


def test_a_search_that_gives_up_says_so(monkeypatch):
    monkeypatch.setattr(slices, "_MOST_WASTE", 20_000)

    def function(x):  # One pattern in 32 has all of the first five columns.
        return x[:5].prod() - 0.5

    space = DesignSpace(
        box(12, 1, 2), optional_dims=range(12), nonlinear_inequality_constraints=[(function, True)]
    )
    with pytest.warns(SamplingWarning, match=r"gave up after .* only those \d+ slices") as caught:
        X = space.sample(2000, seed=0)
    assert f"only those {len(patterns(X))} slices" in str(caught[0].message)
    assert len(X.unique(dim=0)) == 2000 and (X[:, :5] >= 1).all()


@pytest.mark.parametrize("counted", [False, True])
def test_an_integral_matches_the_mean_over_the_slices(counted):
    options = (
        {"cardinality_constraints": [([0, 1], 0, 1)]} if counted else {"optional_dims": [0, 1]}
    )
    X = 2 * torch.rand(9, 2, dtype=torch.float64)
    model = SingleTaskGP(X, X.prod(1, keepdim=True).sin() + X[:, :1]).eval()
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(30))
    rules = [(nodes[:1] * 0, nodes[:1] ** 0), (1.5 + nodes / 2, weights / 2)]
    means = [
        model.posterior(torch.cartesian_prod(x, y)).mean[:, 0] @ torch.outer(v, w).flatten()
        for (x, v), (y, w) in itertools.product(rules, repeat=2)
    ]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = integrate(model, DesignSpace(box(2, 1, 2), **options)).mean.item()
    assert bool(caught) == counted
    expected = torch.stack(means[: 3 if counted else 4]).mean().item()
    assert found == pytest.approx(expected, abs=0.01 if counted else 1e-9)


def test_fixing_an_optional_column_settles_its_presence():
    options = {"cardinality_constraints": [(range(4), 2, 2)], "fixed_features": {0: 0, 1: 1.5}}
    assert_equally_likely(DesignSpace(box(4, 1, 2), **options).sample(99, seed=0), [(1, 2), (1, 3)])


def test_a_seed_fixes_the_sample_whatever_came_before_and_through_a_pickle():
    space = DesignSpace(box(30), **sparse_mixture(30, 6)).float()
    first = space.sample(20, seed=3)
    space.sample(50, seed=4)
    assert torch.equal(space.sample(20, seed=3), first)
    assert torch.equal(pickle.loads(pickle.dumps(space)).sample(20, seed=3), first)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"optional_dims": [4]}, InputDataError, "optional_dims names column 4"),
        ({"optional_dims": 0}, InputDataError, "optional_dims must be a list"),
        ({"cardinality_constraints": [([0, 1], 1)]}, InputDataError, r"\(columns, least, most\)"),
        ({"cardinality_constraints": [([0, 1], 2, 1)]}, InputDataError, r"constraints\[0\] asks"),
        ({"cardinality_constraints": [([0, 1], 3, 3)]}, InputDataError, "of 2 columns"),
        ({"cardinality_constraints": [([0, -4], 0, 1)]}, InputDataError, "a column twice"),
        ({"cardinality_constraints": [([0], -1, 1)]}, ValueError, "count in cardinality"),
        ({"optional_dims": [0], "discrete_dims": {0: [0]}}, InputDataError, "besides zero"),
        (
            {"cardinality_constraints": [([0, 1], 2, 2), (range(4), 0, 1)]},
            InfeasibilityError,
            r"cardinality_constraints\[0\], cardinality_constraints\[1\]",
        ),
        (
            {"cardinality_constraints": [([0, 1], 0, 1)], "fixed_features": {0: 0.2, 1: 0.2}},
            InfeasibilityError,
            r"cardinality_constraints\[0\].*fixed_features",
        ),
        (sparse_mixture(4, 2), InfeasibilityError, r"equality_constraints\[0\], cardinality"),
        (
            {"cardinality_constraints": [([0, 1], 1, 1), ([1, 2], 1, 1), ([0, 2], 1, 1)]},
            InfeasibilityError,
            "no choice of present columns",
        ),
    ],
)
def test_contradictions_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        DesignSpace(box(4, 0.1, 0.4), **options).sample(1, seed=0)
