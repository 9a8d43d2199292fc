"""Numbers that differ only by the rounding of their coarsest dtype are the same, everywhere."""

import itertools
import warnings
from fractions import Fraction

import numpy as np
import optuna
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import MixedSingleTaskGP
from botorch.models.kernels import CategoricalKernel
from botorch.models.transforms import Normalize
from hypothesis import given, settings
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.integrations.optuna import enqueue_design
from tests.embedding.helpers import cube, tensor
from tests.quadrature.dense import gauss_grid, points
from tests.quadrature.models import dense

TENTHS = {
    "float32": lambda: torch.linspace(0, 1, 11),
    "float32 as a list": lambda: torch.linspace(0, 1, 11).tolist(),
    "float32 scalars": lambda: list(torch.linspace(0, 1, 11)),
    "NumPy": lambda: np.arange(11, dtype=np.float32) * np.float32(0.1),
    "pandas": lambda: pd.Series(np.linspace(0, 1, 11), dtype="float32"),
    "float16": lambda: torch.linspace(0, 1, 11).half(),
    "added up": lambda: list(itertools.accumulate([0.0] + [0.1] * 10)),
    "twice over": lambda: [*torch.linspace(0, 1, 11).tolist(), 0.1, 0.3, 3 * 0.1],
}


@pytest.mark.parametrize("name", TENTHS)
def test_three_fractions_in_tenths_make_66_recipes(name):
    levels = dict.fromkeys(range(3), TENTHS[name]())
    space = sf.DesignSpace(
        cube(3), discrete_dims=levels, equality_constraints=[([0, 1, 2], [1, 1, 1], 1)]
    )
    recipes = (10 * sf.draw_design(space, 66, seed=0)).round()
    assert len(recipes.unique(dim=0)) == 66 and (recipes.sum(1) == 10).all()
    with pytest.raises(ValueError, match="only 66"):
        sf.draw_design(space, 67)


# Ways to state some exact numbers.
FORMS = st.sampled_from(
    [
        lambda values: np.array(values, float).tolist(),
        lambda values: torch.tensor(np.array(values, float), dtype=torch.float32),
        lambda values: np.array(values, float).astype(np.float32),
        lambda values: np.array(values, float).astype(np.float32).tolist(),
    ]
)


@settings(max_examples=300)
@given(st.data())
def test_mixed_dtypes_give_the_feasible_set_of_exact_arithmetic(data):
    d, unit = data.draw(st.integers(2, 3)), Fraction(1, data.draw(st.sampled_from([3, 7, 10, 100])))
    steps = st.lists(st.integers(-9, 9), min_size=2, max_size=5, unique=True)
    levels = [sorted(unit * k for k in data.draw(steps)) for _ in range(d)]
    grid = list(itertools.product(*levels))
    weights = st.lists(st.integers(-12, 12).map(lambda k: Fraction(k, 10)), min_size=d, max_size=d)
    options = {"inequality_constraints": [], "equality_constraints": []}
    feasible = grid
    for name in data.draw(st.lists(st.sampled_from(list(options)), min_size=1, max_size=2)):
        row = data.draw(weights)
        rhs = np.dot(row, data.draw(st.sampled_from(grid)))  # So some point is on the boundary.
        slacks = [(point, np.dot(row, point) - rhs) for point in feasible]
        feasible = [p for p, s in slacks if s == 0 or (s > 0 and name == "inequality_constraints")]
        options[name].append((list(range(d)), data.draw(FORMS)(row), data.draw(FORMS)(rhs)))
    bounds = data.draw(FORMS)([[own[0] for own in levels], [own[-1] for own in levels]])
    stated = {column: data.draw(FORMS)(own) for column, own in enumerate(levels)}
    try:
        found = sf.DesignSpace(bounds, discrete_dims=stated, **options).discretize(1000).points
    except InfeasibilityError:
        found = torch.empty(0, d)
    assert sorted((found / float(unit)).round().tolist()) == [
        [x / unit for x in p] for p in feasible
    ]


KINDS = "equality_constraints", "inequality_constraints"


@pytest.mark.parametrize(("own", "twin"), itertools.product(KINDS, KINDS))
@pytest.mark.parametrize("coarse", [1, 2], ids=["coefficients", "rhs"])
@pytest.mark.parametrize("rhs", [0.6, 0.7])  # Float32 rounds one up and the other down.
def test_a_constraint_and_its_float32_opposite_leave_a_plane(own, twin, coarse, rhs):
    plane, opposite = ([0, 1, 2], [0.1, 0.7, 0.3], rhs), [[0, 1, 2], [-0.1, -0.7, -0.3], -rhs]
    opposite[coarse] = torch.tensor(opposite[coarse])
    exact = sf.DesignSpace(cube(3), equality_constraints=[plane]).sample(2048, seed=0)
    options = {own: [plane]}
    options.setdefault(twin, []).append(opposite)
    X = sf.DesignSpace(cube(3), **options).sample(2048, seed=0)
    assert_close((X.mean(0), X.T.cov()), (exact.mean(0), exact.T.cov()), rtol=0, atol=0.02)


def test_levels_meet_bounds_and_fixed_values_of_another_dtype():
    levels = torch.linspace(-0.7, 0.7, 15)
    options = {"discrete_dims": {0: levels}}
    assert len(sf.DesignSpace([[-0.7], [0.7]], **options).discretize(99).points) == 15
    for value in (0.3, 0.0, torch.tensor(-0.1)):
        X = sf.DesignSpace([[-0.7], [0.7]], fixed_features={0: value}, **options).sample(1)
        assert X.item() == pytest.approx(float(value), abs=1e-7)
    with pytest.raises(InputDataError, match="outside"):
        sf.DesignSpace([[-0.7], [0.69999]], **options)


@pytest.mark.parametrize("origin", [10**8, 10**15])
def test_large_whole_numbers_stay_apart(origin):
    levels = dict.fromkeys(range(2), range(origin, origin + 4))
    bounds = [[origin] * 2, [origin + 3] * 2]
    assert len(sf.DesignSpace(bounds, discrete_dims=levels).discretize(99).points) == 16
    if origin < 10**14:
        equal = [([0, 1], torch.tensor([1.0, -1.0]), 1)]
        space = sf.DesignSpace(bounds, discrete_dims=levels, equality_constraints=equal)
        assert len(space.discretize(99).points) == 3


CODES = [0.1, 0.2, 0.7]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("normalized", [False, True])
@pytest.mark.parametrize(
    ("of_model", "of_space"), [(torch.float64, torch.float32), (torch.float32, torch.float64)]
)
def test_categories_match_a_models(of_model, of_space, normalized):
    X, bounds = points(12, 2), tensor([[0.0, 0.1], [1.0, 0.7]])
    X[:, 1] = tensor(CODES).repeat(4)

    def make(dtype):
        transform = Normalize(2, bounds=bounds.to(dtype)) if normalized else None
        Y = (X.sum(1, keepdim=True) * 3).sin()
        return MixedSingleTaskGP(X.to(dtype), Y.to(dtype), [1], input_transform=transform)

    line, weights = gauss_grid(cube(1), 30)
    nodes = torch.cartesian_prod(line[:, 0], tensor(CODES))
    expected = dense(make(torch.float64), nodes, weights.repeat_interleave(3) / 3)
    space = sf.DesignSpace(bounds.to(of_space), cat_dims={1: CODES})
    result = sf.integrate(make(of_model), space)
    assert_close((result.mean.double(), result.variance.double()), expected, rtol=1e-3, atol=1e-6)
    exact = sf.qIntegralVarianceReduction(
        make(torch.float64), sf.DesignSpace(bounds, cat_dims={1: CODES})
    )
    share = sf.qIntegralVarianceReduction(make(of_model), space)(nodes[:3].to(of_space))
    assert share.item() == pytest.approx(exact(nodes[:3]).item(), rel=1e-3)


def test_categories_match_under_a_bare_kernel():
    kernel, codes = CategoricalKernel().double(), tensor(CODES)[:, None]
    expected = kernel(codes).to_dense().mean(1)
    assert_close(sf.potential(codes, kernel, sf.DiscreteMeasure(codes.float())), expected)


COPIES = {
    "float32": lambda X: X.float(),
    "float32 as a list": lambda X: X.float().tolist(),
    "other arithmetic": lambda X: X * (1 + 2**-52),
}
GRID = torch.cartesian_prod(*[tensor([0.1, 0.2, 0.3, 0.6, 0.7])] * 2)


def grid_space(levels):
    return sf.DesignSpace(cube(2), discrete_dims=dict.fromkeys(range(2), levels))


def herd(pool, old):
    return sf.herding(sf.DistanceKernel(), sf.DiscreteMeasure(pool), 10, X_baseline=old).points


CHOOSERS = {
    "space": lambda old: sf.draw_design(grid_space(GRID[:5, 1]), 10, X_baseline=old),
    "float32 levels": lambda old: sf.draw_design(
        grid_space(GRID[:5, 1].float()), 10, X_baseline=old
    ),
    "engine": lambda old: sf.DesignEngine(grid_space(GRID[:5, 1])).observe(old).draw(10),
    "points": lambda old: sf.draw_design(sf.DiscreteMeasure(GRID), 10, X_baseline=old),
    "pool": lambda old: GRID[sf.select_subset(GRID, 10, X_baseline=old)],
    "herding": lambda old: herd(GRID, old),
    "float32 herding": lambda old: herd(GRID.float(), old),
}


@pytest.mark.parametrize("copy", COPIES)
@pytest.mark.parametrize("chooser", CHOOSERS)
def test_a_baseline_is_not_repeated(chooser, copy):
    grid = GRID[torch.randperm(25)]
    new = CHOOSERS[chooser](COPIES[copy](grid[:15]))
    assert sorted((10 * new).round().tolist()) == sorted((10 * grid[15:]).round().tolist())


@pytest.mark.parametrize("copy", COPIES)
def test_an_engine_knows_its_own_points(copy):
    engine = sf.DesignEngine([[1.0, 1e5], [2.0, 3e5]], seed=0)
    engine.observe(COPIES[copy](engine.draw(6)))
    assert not len(engine.state_dict()["observed"])
    engine.observe(engine.state_dict()["drawn"] * (1 + 1e-9))
    assert len(engine.state_dict()["observed"]) == 6


@pytest.mark.parametrize("lower", [0.0, -0.3])
def test_optuna_repeats_no_trial_on_a_grid(lower):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    space = dict.fromkeys("xy", FloatDistribution(lower, lower + 1, step=0.1))
    for _ in range(60):
        study.tell(study.ask(space), 0.0)

    def cells(points):
        return {(round(10 * point["x"]), round(10 * point["y"])) for point in points}

    old = cells(trial.params for trial in study.trials)
    assert len(old | cells(enqueue_design(study, space, 181 - len(old), seed=0))) == 121


def test_optuna_knows_a_choice_in_float32():
    study = optuna.create_study()
    for code in CODES[:2]:
        study.enqueue_trial({"x": float(np.float32(code))})
    space = {"x": CategoricalDistribution([*CODES, None])}
    assert {point["x"] for point in enqueue_design(study, space, 4, seed=0)} == {0.7, None}


def total(X):
    return X.sum(1).sin()


@pytest.mark.sweep(1)
@pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("places", [3, 4])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_points_back_from_a_spreadsheet_are_not_evaluated_again(places, dtype):
    loop, calls = sf.QuadratureLoop(cube(2), num_initial=7, seed=0), []
    X = loop.ask(7).round(decimals=places).flip(0).to(dtype)
    loop.tell(X, total(X))
    assert not len(loop.X_pending) and torch.equal(loop.X, X.double())
    loop.run(lambda X: calls.append(X) or total(X), 9)
    assert len(calls) == 2 and torch.cdist(torch.cat(calls), X.double()).min() > 0.01


def test_levels_and_small_values_are_put_back():
    thirds = [0.0, 1 / 3, 2 / 3]
    space = sf.DesignSpace([[0, 0, 1e-6], [1, 1, 1]], cat_dims={1: thirds}, log_dims=[2])
    loop = sf.QuadratureLoop(space, num_initial=6, seed=0)
    X = loop.ask(6)
    loop.tell(X.round(decimals=3), total(X))
    assert not len(loop.X_pending) and torch.equal(loop.X[:, 1], X[:, 1])
    assert (X[:, 2] < 5e-4).any() and (loop.X[:, 2] >= 1e-6).all()


def test_other_points_leave_the_pending_ones_alone():
    loop = sf.QuadratureLoop(cube(2), num_initial=7, seed=0)
    X = loop.ask(7)
    for other in (X + 2e-4, X.round(decimals=3) + 1e-3, X.round(decimals=1)[X[:, 0] != 0.5]):
        loop.tell(other, total(other))
    assert torch.equal(loop.X_pending, X)


def test_an_ambiguous_match_says_so_and_loses_nothing():
    loop = sf.QuadratureLoop([[0.0], [0.0022]], num_initial=7, seed=0)
    X = loop.ask(7)
    with pytest.warns(InputDataWarning, match="ambiguous"):
        loop.tell([[0.001]], [5.0])
    assert loop.Y.tolist() == [5.0] and len(loop.X_pending) == 6
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        loop.tell(loop.X_pending.float(), torch.arange(6))
    assert len(loop.Y) == len(X) and not len(loop.X_pending)
