"""The sampler against exact draws from the same laws."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist

from botorch_spacefill import DesignSpace
from botorch_spacefill.spaces._regions import feasible
from botorch_spacefill.spaces._view import view_of
from tests.spaces.helpers import assert_valid, box, nonlinear, simplex, total

SIZE = 20_000


def small_corner(rng):
    space = DesignSpace(box(12), inequality_constraints=[total(range(12), 1e-9, -1)])
    return space, 1e-9 * rng.dirichlet(np.ones(13), SIZE)[:, :12]


def unequal_ranges(rng):
    widths = np.logspace(-9, 9, 7)
    space = DesignSpace([0 * widths, widths], equality_constraints=[(range(7), 1 / widths, 1)])
    return space, rng.dirichlet(np.ones(7), SIZE) * widths


def thin_slab(rng):
    sides = [total(range(6), 1 - 1e-8), total(range(6), 1 + 1e-8, -1)]
    return DesignSpace(box(6), inequality_constraints=sides), rng.dirichlet(np.ones(6), SIZE)


def implied_and_redundant(rng):
    sides = [total(range(4), 1), total(range(4), 1, -1), total(range(4), 1, -2), total([0], -5)]
    return DesignSpace(box(4), inequality_constraints=sides), rng.dirichlet(np.ones(4), SIZE)


def repeated_equality(rng):
    twice = [total(range(3), 1), total(range(3), 1, 3.0)]
    return DesignSpace(box(3), equality_constraints=twice), rng.dirichlet(np.ones(3), SIZE)


def ordered(rng):
    steps = [([i, i + 1], [-1, 1], 0) for i in range(7)]
    return DesignSpace(box(8), inequality_constraints=steps), np.sort(rng.random((SIZE, 8)))


def tiny_ball(rng):
    directions = rng.normal(size=(SIZE, 6))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    space = nonlinear(box(6), lambda x: 0.02 - (x - 0.3).norm())
    return space, 0.3 + 0.02 * directions * rng.random((SIZE, 1)) ** (1 / 6)


def two_islands(rng):
    space = nonlinear(box(1), lambda x: max(1e-3 - abs(x - 0.2), 3e-3 - abs(x - 0.8)))
    u = rng.uniform(-1, 1, (SIZE, 1))
    return space, np.where(rng.random((SIZE, 1)) < 0.25, 0.2 + 1e-3 * u, 0.8 + 3e-3 * u)


def integer_budget(rng):
    levels = np.arange(16.0, 21)
    space = DesignSpace(
        [[0] * 8 + [16], [20] * 9],
        discrete_dims={8: levels},
        equality_constraints=[(range(9), [1] * 8 + [-1], 0)],
    )
    budget = rng.choice(levels, (SIZE, 1), p=levels**7 / (levels**7).sum())
    return space, np.hstack([rng.dirichlet(np.ones(8), SIZE) * budget, budget])


def integer_mixture(rng):
    levels = {column: range(101) for column in range(6)}
    space = DesignSpace(
        box(6, 0, 100), discrete_dims=levels, equality_constraints=[total(range(6), 100)]
    )
    bars = np.sort(rng.random((SIZE, 105)).argsort(1)[:, :5])  # Stars and bars.
    return space, np.diff(bars, prepend=-1, append=105) - 1


def log_mixture(rng):
    space = DesignSpace(box(3, 1e-6), log_dims=range(3), equality_constraints=[total(range(3), 1)])
    # By symmetry, let the last part be the largest; its density 1 / x is then at most 3.
    small = 1e-6 ** rng.random((5 * SIZE, 2))
    last = 1 - small.sum(1)
    kept = (last > small.max(1)) & (rng.random(len(last)) * last < 1 / 3)
    return space, rng.permuted(np.column_stack([small, last])[kept], axis=1)


def log_under_a_budget(rng):
    space = DesignSpace(box(2, 1e-4), log_dims=[0], inequality_constraints=[total([0, 1], 0.5, -1)])
    X = np.column_stack([1e-4 ** rng.random(SIZE), rng.uniform(1e-4, 1, SIZE)])
    return space, X[X.sum(1) <= 0.5]


each_case = pytest.mark.parametrize(
    "case",
    [
        small_corner,
        unequal_ranges,
        thin_slab,
        implied_and_redundant,
        repeated_equality,
        ordered,
        tiny_ball,
        two_islands,
        integer_budget,
        integer_mixture,
        log_mixture,
        log_under_a_budget,
    ],
)


@pytest.mark.sweep(0, 6, 11)
@each_case
def test_each_column_follows_the_uniform_law(case):
    space, exact = case(np.random.default_rng(0))
    X = space.sample(2048, seed=0)
    assert view_of(space).contains(X).all()
    for ours, theirs in zip(X.T.numpy(), exact.T, strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").statistic < 0.06


def joint_distance(X, exact):
    """Return the energy distance between ranks, over the greatest of 20 for exact samples."""
    ranks = stats.rankdata(np.vstack([X, exact]), axis=0) / (len(X) + len(exact))
    ours, judges, rest = np.split(ranks, [len(X), len(X) + 2000])
    within = cdist(judges, judges).mean()

    def distance(points):
        return 2 * cdist(points, judges).mean() - cdist(points, points).mean() - within

    rng = np.random.default_rng(0)
    return distance(ours) / max(distance(rng.choice(rest, len(X), False)) for _ in range(20))


@pytest.mark.sweep(0, 6, 11)
@each_case
def test_the_chains_follow_the_joint_law(case, monkeypatch):
    monkeypatch.setattr(feasible, "_LEAST_ACCEPTANCE", 2.0)  # Rejection never pays.
    space, exact = case(np.random.default_rng(0))
    X = space.sample(1024, seed=0).numpy()
    assert joint_distance(X, exact) < 2
    if space.dim > 1:
        correlations = [np.corrcoef(stats.rankdata(Z, axis=0).T) for Z in (X, exact)]
        assert abs(correlations[0] - correlations[1]).max() < 0.13  # Four standard errors.


def test_the_joint_distance_sees_what_the_columns_hide():
    rng = np.random.default_rng(0)
    _, exact = log_mixture(rng)
    assert joint_distance(rng.permuted(exact[-1024:], axis=0), exact) > 4


def test_log_scaled_levels_are_weighted_by_their_spacing():
    levels = {0: [8, 16, 32], 1: range(1, 1001)}
    space = DesignSpace([[8, 1], [32, 1000]], discrete_dims=levels, log_dims=[0, 1])
    X = space.sample(4096, seed=0)
    assert X[:, 0].log2().mean() == pytest.approx(4, abs=0.01)
    decades = [((X[:, 1] >= start) & (X[:, 1] < 10 * start)).sum() for start in (10, 100)]
    assert decades[0] / decades[1] == pytest.approx(1, abs=0.05)


def test_nan_counts_as_infeasible():
    X = nonlinear(box(1, -1), lambda x: x[0].sqrt()).sample(64, seed=0)
    assert X.min() >= 0 and X.max() > 0.9


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] - x[1] if x[0] > 0 else -1.0,
        lambda x: np.subtract(*x.numpy()),
        lambda x: (x[0] - x[1]).item(),
        lambda x: (x[0] - x[1])[None],
        lambda x: x.mul_(torch.tensor([1, -1])).sum(),
    ],
)
def test_any_way_of_writing_a_function_gives_the_same_points(function):
    expected = nonlinear(box(2), lambda x: x[0] - x[1]).sample(16, seed=0)
    assert torch.equal(nonlinear(box(2), function).sample(16, seed=0), expected)


def test_inequalities_hold_without_tolerance_after_rounding_to_float32():
    options = {"inequality_constraints": [total([0, 1], 20_001, -1)]}
    X = DesignSpace(box(2, 1e4, 1e4 + 1, torch.float32), **options).sample(8192, seed=0)
    assert (X.double().sum(1) <= 20_001).all()


def test_decimal_levels_meet_an_equality_despite_rounding():
    for dtype in (torch.float32, torch.float64):
        levels = {column: [i / 10 for i in range(11)] for column in range(3)}
        space = DesignSpace(
            box(3, dtype=dtype), discrete_dims=levels, equality_constraints=[total(range(3), 1)]
        )
        assert len(space._enumerate().points) == 66


def test_a_cast_space_gives_points_of_the_new_dtype():
    X = simplex(3).float().sample(50, seed=0)
    options = {"equality_constraints": [total(range(3), 1)]}
    assert_valid(X, 50, box(3, dtype=torch.float32), 1e-6, **options)


def test_a_seed_fixes_the_chains_and_leaves_global_state_alone():
    space, state = simplex(7), torch.get_rng_state()
    assert torch.equal(space.sample(5, seed=1), space.sample(5, seed=1))
    assert torch.equal(state, torch.get_rng_state())
