"""draw_design under constraints and on levels."""

import itertools

import numpy as np
import pytest
import torch
from botorch.acquisition import qUpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from botorch_spacefill import DesignEngine, DesignSpace, draw_design, optimize_acqf_space
from botorch_spacefill.spaces._view import view_of
from tests.spaces.helpers import assert_valid, box, counts, nonlinear, simplex, total


def test_a_corner_of_two_billionths_of_the_box():
    options = {"inequality_constraints": [total(range(12), 1, -1)]}
    X = draw_design(DesignSpace(box(12), **options), 30, seed=0)
    assert_valid(X, 30, box(12), 0.0, **options)
    assert (X.mean(0) - 1 / 13).abs().max() < 0.008


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1]])
def test_a_mixture_favours_no_component(order):
    X = draw_design(DesignSpace(box(4), equality_constraints=[total(order, 1)]), 40, seed=order[0])
    assert (X.sum(1) - 1).abs().max() < 1e-12 and X.min() >= 0
    assert (X.mean(0) - 0.25).abs().max() < 0.005 and (X.std(0) - 0.194).abs().max() < 0.01


def test_a_mixture_is_far_closer_to_uniform_than_a_random_sample():
    rng = np.random.default_rng(0)
    judges = rng.dirichlet(np.ones(6), 3000)
    X = draw_design(simplex(6), 20, seed=0).numpy()
    within = pdist(judges).mean()
    energy = 2 * cdist(X, judges).mean() - cdist(X, X).mean() - within
    assert energy < 0.35 * within / 20  # The mean over random samples is within / n.


def test_an_inequality_that_pins_two_columns_leaves_the_third_to_spread():
    space = DesignSpace(box(3, 0, 4), inequality_constraints=[total([0, 1], 8)])
    X = draw_design(space, 5, seed=0)
    assert (X[:, :2] == 4).all()
    assert X[:, 2].sort().values.tolist() == pytest.approx([0.4, 1.2, 2, 2.8, 3.6])


def test_a_curved_region_needs_no_starting_points():
    X = draw_design(nonlinear(box(2, 0.5, 3), lambda x: 2 - x[0] * x[1]), 30, seed=0)
    assert len(X.unique(dim=0)) == 30 and (X.prod(1) <= 2).all()
    assert 12 <= (X[:, 0] <= 1).sum() <= 16


def test_free_columns_beside_a_tiny_mixture_are_stratified_and_balanced():
    options = {"equality_constraints": [total(range(3), 1e-6)], "cat_dims": {4: [0, 0.5, 1]}}
    X = draw_design(DesignSpace(box(5), **options), 20, seed=0)
    assert_valid(X, 20, box(5), **options)
    assert X[:, 3].sort().values.tolist() == pytest.approx((np.arange(20) + 0.5) / 20)
    assert sorted(counts(X[:, 4])) == [6, 7, 7]
    assert (X[:, :3].mean(0) * 1e6 - 1 / 3).abs().max() < 0.02


def test_constrained_columns_do_not_clump_when_seen_alone():
    space = DesignSpace(
        box(4), cat_dims={3: [0, 0.5, 1]}, inequality_constraints=[total([0, 1], 1, -1)]
    )
    X = draw_design(space, 24, seed=0)
    levels = (
        (1 - (1 - X[:, :2]) ** 2).sort(0).values
    )  # Through each column's distribution function.
    assert (levels - (torch.arange(24)[:, None] + 0.5) / 24).abs().max() < 0.07
    assert torch.pdist(X[:, :2]).min() > 0.06


def test_integer_levels_are_balanced_ends_included():
    X = draw_design(DesignSpace([[1, 0], [5, 1]], discrete_dims={0: range(1, 6)}), 50, seed=0)
    assert X[:, 0].unique().tolist() == [1, 2, 3, 4, 5] and counts(X[:, 0]) == [10] * 5


def test_a_baseline_counts_towards_the_balance():
    space = DesignSpace([[0, 0], [2, 1]], cat_dims={0: range(3)})
    X = draw_design(space, 8, X_baseline=[[0, x] for x in (0.1, 0.4, 0.6, 0.9)], seed=0)
    assert X[:, 0].sort().values.tolist() == [1] * 4 + [2] * 4


def test_levels_in_a_constraint_are_balanced_if_each_has_room():
    space = DesignSpace(
        [[1, 0, 0], [4, 1, 1]],
        discrete_dims={0: range(1, 5)},
        inequality_constraints=[([0, 1], [-0.2, -1], -1.2)],
    )
    assert counts(draw_design(space, 24, seed=0)[:, 0]) == [6] * 4


def test_balance_gives_way_where_it_would_empty_the_region():
    levels = dict.fromkeys([0, 1], range(11))
    space = DesignSpace(
        box(2, 0, 10), discrete_dims=levels, inequality_constraints=[total([0, 1], 10, -1)]
    )
    assert draw_design(space, 11, seed=0).sum(1).min() <= 3


@pytest.mark.parametrize("free", [0, 1])
def test_categories_meet_each_other_evenly(free):
    space = DesignSpace(box(2 + free, 0, 3), cat_dims=dict.fromkeys([0, 1], range(4)))
    assert len(draw_design(space, 16, seed=0)[:, :2].unique(dim=0)) == 16


def test_a_space_too_large_to_list_still_gives_distinct_balanced_rows():
    levels = {column: [0, 1] for column in range(18)}
    X = draw_design(DesignSpace(box(18), discrete_dims=levels), 31, seed=0)
    assert_valid(X, 31, box(18), discrete_dims=levels)
    assert (X.sum(0) - 15.5).abs().max() == 0.5


class TestSixPoints:
    space = DesignSpace([[8, 0], [32, 1]], discrete_dims={0: [8, 16, 32]}, cat_dims={1: [0, 1]})
    points = sorted(map(list, itertools.product([8, 16, 32], [0, 1])))

    def test_asking_for_all_gives_each_once(self):
        assert sorted(draw_design(self.space, 6).tolist()) == self.points

    def test_asking_for_more_is_refused(self):
        with pytest.raises(ValueError, match=r"only 6 distinct points exist.*allow_repeats"):
            draw_design(self.space, 7)

    def test_a_baseline_uses_points_up(self):
        X = draw_design(self.space, 2, X_baseline=self.points[:4] * 2)
        assert sorted(X.tolist()) == self.points[4:]
        with pytest.raises(ValueError, match="only 2 distinct"):
            draw_design(self.space, 3, X_baseline=self.points[:4])

    def test_repeats_on_request_are_even(self):
        X = draw_design(self.space, 15, allow_repeats=True)
        assert sorted(X.unique(dim=0, return_counts=True)[1].tolist()) == [2, 2, 2, 3, 3, 3]
        assert counts(X[:, 0]) == [5, 5, 5]


def test_all_the_points_of_a_constrained_finite_space():
    levels = {column: [0, 1] for column in range(24)}
    options = {"discrete_dims": levels, "equality_constraints": [total(range(24), 2)]}
    assert_valid(draw_design(DesignSpace(box(24), **options), 276), 276, box(24), **options)


def random_space(seed, dtype, optional=False):
    """Return a space built around one feasible point, with a continuous column left free."""
    rng = np.random.default_rng(seed)
    d = int(rng.integers(2, 7))
    lower = 10.0 ** rng.integers(-4, 5, d)
    bounds = torch.tensor(np.stack([lower, lower * rng.choice([2, 10, 1000], d)]), dtype=dtype)
    lower, upper = bounds.double().numpy()
    inside = torch.tensor(lower + (upper - lower) * rng.uniform(0.2, 0.8, d)).to(dtype).tolist()
    options = {"discrete_dims": {}, "cat_dims": {}, "fixed_features": {}, "log_dims": []}
    for column in range(1, d):
        kind = rng.choice(["plain", "plain", *options])
        if kind == "log_dims":
            options[kind].append(column)
        elif kind == "fixed_features":
            options[kind][column] = inside[column]
        elif kind != "plain":
            others = np.linspace(lower[column], upper[column], rng.integers(2, 6))
            options[kind][column] = [inside[column], *others]

    if optional:
        free = [column for column in range(1, d) if column not in options["fixed_features"]]
        options["optional_dims"] = [column for column in free if rng.random() < 0.6]
        for column in options["optional_dims"]:
            inside[column] *= int(rng.integers(2))
        options["cardinality_constraints"] = []
        for _ in range(rng.integers(3)):
            columns = [column for column in free if rng.random() < 0.7]
            count = np.count_nonzero(np.take(inside, columns))
            limits = max(count - rng.integers(2), 0), count + rng.integers(2)
            options["cardinality_constraints"].append((columns, *limits))

    def plane(first, slack):
        columns = rng.permutation(np.arange(first, d))[: rng.integers(1, d + 1)]
        normal = rng.normal(size=len(columns)) / (upper - lower)[columns]
        return columns.tolist(), normal, float(normal @ np.take(inside, columns)) - slack

    options["inequality_constraints"] = [plane(0, 0.1) for _ in range(rng.integers(4))]
    options["equality_constraints"] = [plane(1, 0.0) for _ in range(rng.integers(2))]
    if rng.random() < 0.4:
        center, width = bounds.new_tensor(inside), bounds[1] - bounds[0]
        options["nonlinear_inequality_constraints"] = [
            (lambda x: 0.4 - ((x - center) / width).norm(), True)
        ]
    return bounds, options


def check_plates_and_next_batch(space, X, seed, bounds, tolerance, options):
    """The first column is free, so any other one can be shared."""
    shared = [1 + seed % (space.dim - 1)]
    plates = draw_design(space, 6, blocks=2, shared=shared, X_baseline=X, seed=seed, effort=0.1)
    assert_valid(torch.cat([X, plates]), len(X) + 6, bounds, tolerance, **options)
    assert all(len(plate[:, shared].unique()) == 1 for plate in plates.split(3))

    seen, box = torch.cat([X, plates]).double(), bounds.double()
    model = SingleTaskGP(
        seen,
        (seen / box[1]).mul(4).sin().sum(1, True),
        input_transform=Normalize(space.dim, bounds=box),
    )
    function = qUpperConfidenceBound(model, 4.0, SobolQMCNormalSampler(torch.Size([16]), seed=0))
    batch, _ = optimize_acqf_space(function, space, 2, X_avoid=X, seed=seed)
    assert_valid(torch.cat([X, batch]), len(X) + 2, bounds, tolerance, **options)
    values = function(torch.cat([batch[:1], space.sample(256, seed=1)]).double()[:, None])
    assert values[0] >= values[1:].max() - 1e-3


def check_random_space(seed, n, dtype, optional=False):
    bounds, options = random_space(seed, dtype, optional)
    space, tolerance = DesignSpace(bounds, **options), 1e-9 if dtype == torch.float64 else 1e-6
    X = draw_design(space, n, seed=seed)
    assert_valid(X, n, bounds, tolerance, **options)
    more = DesignEngine(space, X_baseline=X, seed=seed).draw(3)
    assert_valid(torch.cat([X, more]), n + 3, bounds, tolerance, **options)
    check_plates_and_next_batch(space, X, seed, bounds, tolerance, options)
    constraints = options["inequality_constraints"] + options["equality_constraints"]
    coupled = {column for columns, _, _ in constraints for column in columns}
    coupled.update(view_of(space).optional)
    for column, levels in (options["discrete_dims"] | options["cat_dims"]).items():
        if column not in coupled and "nonlinear_inequality_constraints" not in options:
            uses = [(X[:, column] == level).sum() for level in levels]
            assert max(uses) - min(uses) <= 1


@pytest.mark.filterwarnings("ignore:Data .input features.")
@pytest.mark.sweep(1)
@pytest.mark.parametrize("optional", [False, True])
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([torch.float64, torch.float32]))
def test_random_spaces_give_exactly_n_distinct_feasible_rows(optional, seed, n, dtype):
    check_random_space(seed, n, dtype, optional)
