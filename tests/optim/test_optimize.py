"""optimize_acqf_space against brute force, and against optima that are known."""

import itertools
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import (
    BadInitialCandidatesWarning,
    InputDataError,
    InputDataWarning,
    OptimizationWarning,
    UnsupportedError,
)
from botorch.exceptions.errors import InfeasibilityError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill import DesignSpace, optimize_acqf_space
from tests.project.far_device import FAR, FarDevice
from tests.spaces.helpers import assert_valid, box, nonlinear, total

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.BotorchWarning")

SOLVENTS = ["THF", "MeOH", "DMF"]
HOT = [{"solvent": ["THF", "MeOH"], "T": 80}]
GRID = DesignSpace({"solvent": SOLVENTS, "T": [40, 60, 80], "k": range(4)}, forbidden=HOT)
SCREEN = DesignSpace(
    {"solvent": SOLVENTS, "T": [40, 60, 80], "k": (0.1, 10)}, log_dims=["k"], forbidden=HOT
)
ROWS = [(s, T, k) for s in range(3) for T in (40, 60, 80) for k in range(4) if s == 2 or T < 80]
ROWS = torch.tensor(ROWS, dtype=torch.float64)


class Formula(acquisition.AcquisitionFunction):
    def __init__(self, function):
        super().__init__(None)
        self.function, self.X_pending = function, None

    def forward(self, X):
        return self.function(X).sum(-1)


def best_of(function, space, **options):
    X, value = optimize_acqf_space(Formula(function), space, 1, seed=0, **options)
    assert value.shape == () and value == function(X)[0]
    return X[0]


def near(*centre):
    return lambda X: -(X - X.new_tensor(centre)).square().sum(-1)


def fitted(space=SCREEN, n=10):
    X = space.sample(n, seed=0)
    return sf.fit_surrogate(X, (X / X.amax(0)).mul(3).sin().sum(1), space), X


def improvement(model, kind=acquisition.qLogExpectedImprovement, **options):
    sampler = SobolQMCNormalSampler(torch.Size([64]), seed=0)
    return kind(model, model.train_targets.max(), sampler=sampler, **options)


def test_a_finite_space_gives_the_batch_of_a_search_of_all_its_points():
    model, runs = fitted(GRID)
    function = improvement(model)
    X, value = optimize_acqf_space(function, GRID, 4, allow_repeats=True)
    assert torch.equal(X, optimize_acqf_discrete(function, 4, ROWS)[0])
    X, value = optimize_acqf_space(function, GRID, 4)
    assert torch.equal(X, optimize_acqf_discrete(function, 4, ROWS, X_avoid=runs)[0])
    assert_close(value, function(X[None])[0])


def test_a_mixed_space_is_no_worse_than_a_fine_grid():
    model, _ = fitted()
    function = acquisition.LogExpectedImprovement(model, model.train_targets.max())
    doses = torch.logspace(-1, 1, 400, dtype=torch.float64).tolist()
    grid = ROWS.new_tensor([(*row, k) for row in ROWS[::4, :2].tolist() for k in doses])
    X, value = optimize_acqf_space(function, SCREEN, 1, seed=0)
    assert SCREEN.contains(X).all() and value >= function(grid[:, None]).max() - 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_mixture_has_the_best_amounts_of_the_best_pattern(seed):
    goal = np.random.default_rng(seed).dirichlet(np.ones(12))

    def projected(pattern):
        """The nearest point with these ingredients at 5% or more, by bisection."""
        x, low, high = np.zeros(12), -1, 1
        for _ in range(50):
            x[list(pattern)] = (goal[list(pattern)] + (middle := (low + high) / 2)).clip(0.05)
            low, high = (middle, high) if x.sum() < 1 else (low, middle)
        return x

    patterns = (p for k in (2, 3, 4) for p in itertools.combinations(range(12), k))
    expected = min(map(projected, patterns), key=lambda x: ((x - goal) ** 2).sum())
    options = {
        "equality_constraints": [total(range(12), 1)],
        "cardinality_constraints": [(range(12), 2, 4)],
    }
    x = best_of(near(*goal), DesignSpace(box(12, 0.05), **options))
    assert_valid(x[None], 1, box(12, 0.05), **options)
    assert x.numpy() == pytest.approx(expected, abs=1e-4)


def test_an_ingredient_that_is_not_wanted_is_exactly_absent():
    space = DesignSpace(box(5), equality_constraints=[total(range(5), 1)])
    x = best_of(near(0.7, 0.5, -0.3, -0.2, -1), space)
    assert x[2:].tolist() == [0, 0, 0] and x[:2].tolist() == pytest.approx([0.6, 0.4], abs=1e-5)


@pytest.mark.parametrize("counts", [None, [(range(8), 1, 4)]])
def test_whole_percents_trade_with_each_other(counts):
    goal, least = [41, 0, 0, 7, 0, 33, 19, 0], int(bool(counts))
    space = DesignSpace(
        dict.fromkeys("abcdefgh", range(least, 101)),
        equality_constraints=[total(range(8), 100)],
        cardinality_constraints=counts,
    )
    assert best_of(near(*goal), space).tolist() == goal


def test_many_labels_and_levels_need_no_list():
    goal = torch.tensor([3, 0, 5, 1, 4, 2, 2, 0, 77, 512.0])
    space = {**dict.fromkeys("abcdefgh", tuple("uvwxyz")), "i": range(100), "j": range(1000)}
    x = best_of(lambda X: (goal == X)[..., :8].sum(-1) - (X - goal)[..., 8:].abs().sum(-1), space)
    assert x.tolist() == goal.tolist()


def test_a_log_scale_is_searched_in_its_logarithm():
    space = DesignSpace([[1e-9, 1e-9], [1, 1]], log_dims=[0, 1])
    x = best_of(lambda X: near(-7.3, -0.4)(X.log10()), space)
    assert x.log10().tolist() == pytest.approx([-7.3, -0.4], abs=1e-4)


@pytest.mark.parametrize("height", [1e-200, 1e-9, 1e12])
@pytest.mark.parametrize("rule", [{}, {"inequality_constraints": [total(range(3), 2.5, -1)]}])
def test_the_size_of_the_values_does_not_matter(height, rule):
    bump = near(0.31, 0.62, 0.83)
    x = best_of(lambda X: height * (80 * bump(X)).exp(), DesignSpace(box(3), **rule))
    assert x.tolist() == pytest.approx([0.31, 0.62, 0.83], abs=1e-3)


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    "inside",
    [
        lambda x: 1 - x.square().sum(),
        lambda x: 1 - np.square(x.numpy()).sum(),
        lambda x: x.square().sum().item() <= 1,
        lambda x: (1 - x.square().sum()).sqrt(),  # NaN outside.
    ],
)
def test_the_optimum_on_a_curved_wall_needs_no_gradient_of_it(inside):
    slope = torch.tensor([1.0, 2, 3, 4], dtype=torch.float64)
    x = best_of(lambda X: X @ slope, nonlinear(box(4), inside))
    assert x.square().sum() <= 1 and (x @ slope).item() == pytest.approx(30**0.5, rel=1e-3)


def test_a_function_without_a_gradient_is_maximised_too():
    x = best_of(lambda X: torch.from_numpy(near(0.2, 0.7, 0.4)(X.detach()).numpy()), box(3))
    assert x.tolist() == pytest.approx([0.2, 0.7, 0.4], abs=1e-3)


def test_values_that_are_nan_are_passed_over():
    assert best_of(lambda X: (0.5 - X[..., 0]).sqrt() * X[..., 0], box(1)) == pytest.approx(
        1 / 3, abs=1e-4
    )
    with pytest.raises(InputDataError, match="NaN"):
        best_of(lambda X: X[..., 0] * torch.nan, box(1))
    with pytest.warns(BadInitialCandidatesWarning, match="same value"):
        best_of(lambda X: 0 * X[..., 0], box(2))


def test_a_narrow_peak_beside_the_best_run_is_found_in_many_dimensions():
    X = sf.draw_spacefill_samples(box(30), 20, 1, seed=0)[:, 0]
    model = SingleTaskGP(X, torch.arange(20.0).double()[:, None])
    model.covar_module.lengthscale = 0.1
    function = acquisition.PosteriorMean(model)
    _, value = optimize_acqf_space(function, box(30), 1, allow_repeats=True, seed=0)
    assert value >= function(X[-1:]) - 1e-6


def noisy_improvements(model, X, pending):
    both = SingleTaskGP(X, torch.stack([X[:, 0], -X[:, 2]], 1), input_transform=Normalize(3))
    return {
        "plain": improvement(model, X_pending=pending),
        "noisy": acquisition.qLogNoisyExpectedImprovement(model, X, X_pending=pending),
        "two objectives": qLogNoisyExpectedHypervolumeImprovement(
            both, [-1, -4], X, X_pending=pending
        ),
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["plain", "noisy", "two objectives"])
def test_pending_points_count_and_the_function_is_left_as_it_was(kind):
    torch.manual_seed(0)
    pending = ROWS[[5, 20]]
    function = noisy_improvements(*fitted(GRID), pending)[kind]
    held, before = function.X_pending, function(ROWS[:, None])
    X, _ = optimize_acqf_space(function, GRID, 3, allow_repeats=True)
    assert function.X_pending is held and torch.equal(function(ROWS[:, None]), before)
    assert len(torch.cat([X, pending]).unique(dim=0)) == 5
    before[[5, 20]] = -torch.inf
    assert torch.equal(X[0], ROWS[before.argmax()])
    function.set_X_pending(torch.cat([pending, X[:1]]))
    later = function(ROWS[:, None]).masked_fill((ROWS[:, None] == X[0]).all(2)[:, 0], -torch.inf)
    later[[5, 20]] = -torch.inf
    assert_close(function(X[None, 1:2])[0], later.max())


def test_a_seed_fixes_the_batch_and_nothing_global_changes():
    function = improvement(fitted()[0])
    state, threads = torch.get_rng_state(), threading.active_count()
    first, second = (optimize_acqf_space(function, SCREEN, 2, seed=3)[0] for _ in range(2))
    assert torch.equal(first, second) and torch.equal(torch.get_rng_state(), state)
    assert threading.active_count() == threads


def test_a_failure_within_the_search_comes_through_and_leaves_no_thread():
    calls, threads = itertools.count(), threading.active_count()

    def failing(X):
        if X.requires_grad and next(calls) > 2:
            raise KeyboardInterrupt
        return X.mul(9).sin().sum(-1)

    with pytest.raises(KeyboardInterrupt):
        best_of(failing, DesignSpace(box(3), equality_constraints=[total(range(3), 1)]))
    assert threading.active_count() == threads


def test_points_to_avoid_are_known_after_a_spreadsheet_has_rounded_them():
    space = DesignSpace({"a": (0, 1 / 3), "s": SOLVENTS})
    corner = best_of(lambda X: X.sum(-1), space)
    sheet = space.to_table(corner[None]).round(3)
    other = best_of(lambda X: X.sum(-1), space, X_avoid=sheet)
    assert corner.tolist() == [1 / 3, 2] and other[1] == 2 and 5e-4 < 1 / 3 - other[0] < 0.02


def test_points_to_avoid_are_not_even_replicated():
    function = Formula(near(0, 0, 0))
    X, _ = optimize_acqf_space(function, GRID, 3, X_avoid=GRID.to_table(ROWS[3:]))
    assert torch.equal(X, ROWS[:3])
    with pytest.warns(OptimizationWarning, match=r"exhausted: q is 4.* only 3 "):
        X, _ = optimize_acqf_space(function, GRID, 4, X_avoid=ROWS[3:])
    assert torch.equal(X, ROWS[[0, 1, 2, 0]])
    for shared in (None, ["T"]):
        with pytest.raises(ValueError, match="exhausted: X_avoid"):
            optimize_acqf_space(function, GRID, 2, shared=shared, X_avoid=ROWS)


def test_shared_values_are_chosen_for_the_whole_batch():
    # T = 80 has the best point, but T = 60 the best three.
    def worth(X):
        return torch.where(X[..., 1] == 80, 10.0 * (X[..., 2] == 0), X[..., 1] / 12 + X[..., 2] / 9)

    assert optimize_acqf_space(Formula(worth), GRID, 1, shared=["T"])[0][0, 1] == 80
    X, value = optimize_acqf_space(Formula(worth), GRID, 3, shared=["T"])
    assert X[:, 1:].tolist() == [[60, 3]] * 3 and value == pytest.approx(16)


def test_a_shared_level_gives_the_best_of_the_batches_at_each():
    function = improvement(fitted()[0])
    X, value = optimize_acqf_space(function, SCREEN, 3, shared=["T"], seed=0)
    doses = torch.logspace(-1, 1, 60, dtype=torch.float64).tolist()
    grid = ROWS.new_tensor([(*row, k) for row in ROWS[::4, :2].tolist() for k in doses])
    batches = (optimize_acqf_discrete(function, 3, grid[grid[:, 1] == T])[0] for T in (40, 60, 80))
    assert SCREEN.contains(X).all() and len(X[:, 1].unique()) == 1
    assert value >= max(function(batch[None]) for batch in batches) - 0.01


def test_a_shared_ingredient_keeps_the_sum_and_beats_a_grid_of_its_values():
    options = {"equality_constraints": [total(range(3), 1)]}
    space = DesignSpace(box(3), **options)
    function = improvement(fitted(space, 6)[0])
    X, value = optimize_acqf_space(function, space, 2, shared=[0], seed=0)
    assert_valid(X, 2, box(3), **options)
    shares = torch.linspace(0, 1, 25, dtype=torch.float64)
    lines = (
        torch.stack([a + 0 * shares, (1 - a) * shares, (1 - a) * (1 - shares)], 1)
        for a in shares[:-1]
    )
    batches = (optimize_acqf_discrete(function, 2, line)[0] for line in lines)
    assert X[0, 0] == X[1, 0] and value >= max(function(batch[None]) for batch in batches) - 0.01


def test_fixed_features_take_names_and_labels_and_keep_the_constraints():
    x = best_of(lambda X: X.sum(-1), SCREEN, fixed_features={"solvent": "MeOH", "k": 2.5})
    assert x.tolist() == [1, 60, 2.5]
    mixture = DesignSpace(
        box(4, 0.1),
        equality_constraints=[total(range(4), 1)],
        cardinality_constraints=[(range(4), 1, 2)],
    )
    x = best_of(near(0, 0, 0.5, 1), mixture, fixed_features={0: 0.25, 3: 0})
    assert x.tolist() == pytest.approx([0.25, 0, 0.75, 0])
    capped = DesignSpace(box(2), inequality_constraints=[([0], [-1], -0.5)])
    for space, fixed in [
        (SCREEN, {"solvent": "THF", "T": 80}),
        (mixture, {0: 0.05}),
        (capped, {0: 0.7}),
    ]:
        with pytest.raises(InfeasibilityError):
            best_of(lambda X: X.sum(-1), space, fixed_features=fixed)


def test_a_table_of_candidates_is_read_in_the_codes_of_the_model():
    function = improvement(fitted(GRID)[0])
    table = GRID.to_table(ROWS.flip(0))[["k", "solvent", "T"]].assign(price=1.0)
    best = partial(optimize_acqf_space, function, q=2, allow_repeats=True)
    X, _ = best(table, fixed_features={"solvent": "DMF"})
    assert torch.equal(X, optimize_acqf_discrete(function, 2, ROWS[ROWS[:, 0] == 2])[0])
    with pytest.raises(InputDataError, match="another order"):
        optimize_acqf_space(function, sf.DiscreteMeasure(GRID.to_table(ROWS.flip(0))), 1)
    with pytest.warns(InputDataWarning, match="order of their first rows"):
        best_of(lambda X: X.sum(-1), pd.DataFrame({"s": list("abc"), "x": [1, 2, 3]}))
    assert torch.equal(best(table[:2])[0].unique(dim=0), ROWS[-2:])
    assert best_of(near(1, 1), [[0, 0], [1, 0.5], [3, 3]]).tolist() == [1, 0.5]


def test_the_knowledge_gradient_is_near_that_of_its_own_optimiser():
    torch.manual_seed(0)
    X = sf.draw_design(box(2), 7, seed=0)
    model = SingleTaskGP(X, X.mul(5).sin().sum(1, True))
    function = acquisition.qKnowledgeGradient(model, num_fantasies=16)
    x, value = optimize_acqf_space(function, box(2), 1, seed=0)
    theirs = optimize_acqf(function, box(2), 1, 4, 64)[0]
    search = {"bounds": box(2), "num_restarts": 4, "raw_samples": 64}
    ours, rival = (function.evaluate(point[None], **search) for point in (x, theirs))
    floor = optimize_acqf_space(acquisition.PosteriorMean(model), box(2), 1, seed=0)[1]
    assert floor < value <= ours + 1e-6 and ours - floor > 0.8 * (rival - floor)


def test_thompson_sampling_takes_a_new_path_for_each_point():
    X = sf.draw_design(box(2), 4, seed=0)
    function = PathwiseThompsonSampling(SingleTaskGP(X, X.mul(5).sin().sum(1, True)))
    torch.manual_seed(0)
    probes = function(sf.draw_spacefill_samples(box(2), 512, 1, seed=0))  # It draws the first path.
    found, values = optimize_acqf_space(function, box(2), 3, seed=0)
    assert values.shape == (3,) and torch.pdist(found).max() > 0.05
    assert values[0] >= probes.max()


def test_a_function_of_one_point_at_a_time_gives_the_value_of_each():
    torch.manual_seed(0)
    X = ROWS[::3]
    model = SingleTaskGP(X, X[:, 2:].sin(), input_transform=Normalize(3))
    function = acquisition.qLowerBoundMaxValueEntropy(model, ROWS)
    found, values = optimize_acqf_space(function, GRID, 2)
    assert values.shape == (2,) and values[0] == function(found[:1])


def test_points_have_the_dtype_of_the_space_and_the_device_of_the_model():
    X = sf.draw_design(box(2, dtype=torch.float32), 6, seed=0)
    with pytest.warns(InputDataWarning, match="double"):
        function = acquisition.PosteriorMean(SingleTaskGP(X, X.sum(1, True)))
    for dtype in (torch.float32, torch.float64):
        space = DesignSpace(box(2, dtype=dtype), inequality_constraints=[([0, 1], [-1, -1], -0.7)])
        x, value = optimize_acqf_space(function, space, 1, seed=0)
        assert (x.dtype, value.dtype) == (dtype, torch.float32) and 0.699 < x.sum() <= 0.7
    with FarDevice():
        far = acquisition.PosteriorMean(fitted(GRID)[0].to(FAR))
        assert all(part.device == FAR for part in optimize_acqf_space(far, GRID, 1, seed=0))


def test_bad_input_names_the_remedy():
    model, _ = fitted()
    mean = acquisition.PosteriorMean(model)
    with pytest.raises(UnsupportedError, match="q=1, or a Monte Carlo"):
        optimize_acqf_space(mean, SCREEN, 2)
    with pytest.raises(InputDataError, match="for categories, but the measure is continuous"):
        optimize_acqf_space(mean, SCREEN.bounds, 1)
    with pytest.raises(TypeError, match="acquisition function"):
        optimize_acqf_space(model, SCREEN, 1)
    with pytest.raises(InputDataError, match="shared names the column 'heat'"):
        optimize_acqf_space(mean, SCREEN, 1, shared=["heat"])
    with pytest.raises(ValueError, match="past the limit"):
        optimize_acqf_space(mean, SCREEN, 10**6)
    with pytest.warns(OptimizationWarning, match="Pending points do not change"):
        optimize_acqf_space(Formula(near(0.5)), box(1), 2, seed=0)


def test_a_formulation_gets_no_spurious_ingredient_and_is_not_capped_by_a_sample():
    prices = [4.0, 7, 1, 2, 20, 12]
    options = {
        "equality_constraints": [total(range(6), 1)],
        "inequality_constraints": [(list(range(6)), [-price for price in prices], -6.0)],
        "cardinality_constraints": [(list(range(6)), 2, 4), ([0, 1], 1, 2)],
        "cat_dims": {6: range(3)},
    }
    bounds = ROWS.new_tensor(
        [[0.2, 0.2, 0.1, 0.1, 0.02, 0.02, 0], [0.8, 0.8, 0.6, 0.6, 0.15, 0.15, 2]]
    )

    def hardness(X):
        return (X[..., 0] + 1.5 * X[..., 1] * (X[..., 6] == 1)) * (1 + 2 * X[..., 3]) - 3 * X[
            ..., 5
        ]

    # 1.5 (1 - t) (1 + 2 t) is greatest at a talc of t = 1/4.
    x = best_of(hardness, DesignSpace(bounds, **options))
    assert_valid(x[None], 1, bounds, **options)
    assert (
        x.tolist() == pytest.approx([0, 0.75, 0, 0.25, 0, 0, 1], abs=1e-4)
        and x.count_nonzero() == 3
    )
