"""Intervals and groups of Sobol' indices, and Shapley effects, against their definitions."""

import math
import pickle
from contextlib import nullcontext
from functools import cache
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchError, InputDataWarning, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.analysis.test_propagate import holds
from tests.analysis.test_sobol import ishigami, means
from tests.quadrature import models
from tests.quadrature.models import BOUNDS, gauss_rule, shaken

pytestmark = pytest.mark.filterwarnings("ignore:The model's leave-one-out")
CUBE = torch.tensor([[0.0] * 4, [1.0] * 4], dtype=torch.float64)


def default_gp(X, Y, bounds):
    torch.manual_seed(0)
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[1], bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def known(function):
    return GenericDeterministicModel(lambda X: function(*X.unbind(-1))[..., None])


def shapley(explained, groups):
    """Average each group's gain over all orders, given what any list of columns explains."""
    effects = [0.0] * len(groups)
    for order in permutations(range(len(groups))):
        before = []
        for g in order:
            effects[g] += explained(before + groups[g]) - explained(before)
            before = before + groups[g]
    effects = torch.tensor(effects, dtype=torch.float64)
    return effects / effects.sum()


def on_rows(X, y, weights):
    """Return Var E[y | some columns], under a weighted list of points."""

    def explained(columns):
        if not columns:
            return 0.0
        codes = X[:, sorted(columns)].unique(dim=0, return_inverse=True)[1]
        sums = codes.bincount(weights * (y - y @ weights))
        return float((sums**2 / codes.bincount(weights)).sum())

    return explained


@cache
def four_inputs(kind):
    X = sf.draw_design(CUBE, 20, seed=0)
    Y = (X.prod(1) * 8 + (3 * X[:, 0] * X[:, 2]).sin() + X[:, 1])[:, None]
    if kind == "surrogate":
        return sf.fit_surrogate(X, Y, CUBE)
    return shaken(SingleTaskGP(X, Y))


@pytest.mark.sweep(3, 4)
@pytest.mark.parametrize("kind", ["surrogate", "GP"])
@pytest.mark.parametrize("groups", [None, [[3, 0]], [[2], [1, 3], [0]], [[0, 1, 2, 3]]])
def test_groups_and_effects_are_exact_for_independent_inputs(kind, groups):
    model, (nodes, masses) = four_inputs(kind), gauss_rule(0.0, 1.0, 6)
    measure = sf.ProductMeasure(*[sf.DiscreteMeasure(nodes[:, None], masses)] * 4)
    X, weights = torch.cartesian_prod(*[nodes] * 4), torch.cartesian_prod(*[masses] * 4).prod(1)
    explained, every = on_rows(X, means(model, X)[0], weights), list(groups or [])
    every += [[j] for j in range(4) if not any(j in group for group in every)]
    whole, indices = explained([0, 1, 2, 3]), sf.sobol_indices(model, measure, groups=groups)
    first = [explained(group) / whole for group in every]
    total = [1 - explained([*{0, 1, 2, 3} - {*group}]) / whole for group in every]
    assert indices.first_order[0].tolist() == pytest.approx(first, abs=1e-7)
    assert indices.total[0].tolist() == pytest.approx(total, abs=1e-7)
    for a, b in permutations(range(len(every)), 2):
        pair = explained(every[a] + every[b]) / whole - first[a] - first[b]
        assert indices.second_order[0, a, b].item() == pytest.approx(pair, abs=1e-7)
    effects = sf.shapley_effects(model, measure, groups=groups)
    assert not (indices.approximate or effects.approximate) and effects.names == indices.names
    assert_close(effects.value[0], shapley(explained, every), rtol=0, atol=1e-7)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("fit", [sf.fit_surrogate, default_gp])
@pytest.mark.parametrize("seeds", [range(3), range(6)])
def test_few_runs_of_ishigami_give_wide_intervals_and_a_warning(fit, seeds):
    bounds = math.pi * BOUNDS.new_tensor([[-1.0] * 3, [1.0] * 3])
    truth, held = bounds.new_tensor([[0.314, 0.442, 0.0], [0.558, 0.442, 0.244]]), []
    for seed in seeds:
        X = sf.draw_design(bounds, 30, seed=seed)
        indices = sf.sobol_indices(fit(X, ishigami(X), bounds), bounds)
        lower, upper = (torch.cat([end.first_order, end.total]) for end in indices.interval())
        held.append((lower <= truth) & (truth <= upper))
        assert (upper - lower)[1].min() > 0.1 and "Q² = " in repr(indices)
    assert torch.stack(held).double().mean() >= 0.85


@pytest.mark.sweep(0, 1)
@pytest.mark.parametrize("fit", [default_gp, sf.fit_surrogate])
@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_flagged(fit, seed):
    bounds = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64)
    X = sf.draw_design(bounds, 24, seed=seed)
    model = fit(X, torch.from_numpy(np.random.default_rng(seed).normal(size=(24, 1))), bounds)
    with pytest.warns(InputDataWarning, match="Q² is only"):
        indices = sf.sobol_indices(model, bounds)
    lower, upper = indices.interval()
    assert (upper.total - lower.total).max() > 0.4 and "(poor)" in repr(indices)


def test_intervals_wait_until_asked_for_and_outlive_the_model():
    model = models.single(3, m=2)
    indices, twin = (sf.sobol_indices(model, BOUNDS) for _ in range(2))
    expected = twin.interval(0.9)
    assert "errors" not in vars(indices._errors)
    model.covar_module.lengthscale = 9.0
    for found in (indices, pickle.loads(pickle.dumps(indices))):
        for end, own in zip(found.interval(0.9), expected, strict=True):
            assert_close(vars(end)["second_order"], own.second_order)
    lower, upper = expected
    for field in ("first_order", "total", "second_order", "variance"):
        low, value, high = (getattr(each, field) for each in (lower, indices, upper))
        assert low.shape == value.shape and (low <= value).all() and (value <= high).all()
    with pytest.raises(UnsupportedError, match="no model behind"):
        lower.interval()


def test_past_the_limit_the_table_has_no_intervals():
    box = torch.tensor([[0.0] * 101, [1.0] * 101], dtype=torch.float64)
    X = sf.UniformMeasure(box).sample(8, seed=0)
    indices = sf.sobol_indices(model := SingleTaskGP(X, X[:, :1]), box)
    assert "interval" not in repr(pickle.loads(pickle.dumps(indices)))
    for call in (indices.interval, lambda: sf.shapley_effects(model, box)):
        with pytest.raises(ValueError, match=r"limit of 100.*groups"):
            call()


def test_a_group_may_hold_dependent_inputs():
    measure = sf.GaussianMeasure([0.0] * 3, [[1, 0, 0], [0, 1, 0.8], [0, 0.8, 1]])
    X = sf.draw_design(measure, 24, seed=0)
    model = sf.fit_surrogate(X, X.sum(1), measure, noisy=False)
    with pytest.raises(UnsupportedError, match=r"x2, x3\. Use shapley_effects"):
        sf.sobol_indices(model, measure, groups=[[0, 1]])
    with pytest.warns(NumericsWarning, match="estimated"):
        indices = sf.sobol_indices(model, measure, groups={"one": ["x1"], "pair": ["x2", 2]})
    truth, (lower, upper) = X.new_tensor([[1, 3.6]]) / 4.6, indices.interval()
    assert indices.names == ("one", "pair")
    assert_close([indices.first_order, indices.total], [truth] * 2, rtol=0, atol=1e-3)
    assert (lower.total < truth).all() and (truth < upper.total).all()


@pytest.mark.parametrize(
    ("groups", "message"),
    [([[0], [0, 1]], "twice"), ([[]], "empty"), ([["z"]], "'z'"), ([[5]], "column 5"), (3, "list")],
)
def test_bad_groups_are_refused(groups, message):
    for analysis in (sf.sobol_indices, sf.shapley_effects):
        with pytest.raises((BotorchError, TypeError), match=message):
            analysis(models.single(), BOUNDS, groups=groups)


def linear_normal(covariance, slopes):
    def explained(columns):
        reach = (covariance @ slopes)[columns]
        return float(reach @ np.linalg.pinv(covariance[np.ix_(columns, columns)]) @ reach)

    return explained


def check(effects, truth, error):
    assert effects.approximate and repr(effects).endswith("(estimated)")
    assert_close(effects.value[0], truth, rtol=0, atol=error)
    assert effects.value.sum().item() == pytest.approx(1) and holds(effects, truth, 0.999)


@pytest.mark.parametrize("rank", [4, 3])
@pytest.mark.parametrize("groups", [[[0], [1], [2], [3]], [[1, 3], [0], [2]]])
def test_a_linear_function_of_correlated_normal_inputs(rank, groups):
    rng = np.random.default_rng(rank)
    root, slopes = rng.normal(size=(4, rank)), rng.normal(size=4)
    measure = sf.GaussianMeasure([1.0, 2, 3, 4], root @ root.T)
    model = GenericDeterministicModel(lambda X: X @ torch.from_numpy(slopes)[:, None])
    truth = shapley(linear_normal(root @ root.T, slopes), groups)
    check(sf.shapley_effects(model, measure, groups=groups), truth, 0.01)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("as_table", [False, True])
def test_a_copula_or_a_table_of_its_rows(as_table):
    correlation = np.array([[1, 0.7, 0], [0.7, 1, -0.5], [0, -0.5, 1]])
    marginals = {"a": stats.lognorm(0.5), "b": (0, 1), "c": stats.norm()}
    measure = sf.GaussianCopula(marginals, correlation)
    if as_table:
        measure = sf.DiscreteMeasure(measure.to_table(measure.sample(3000, seed=0)))
    effects = sf.shapley_effects(known(lambda a, b, c: 4 * a.log() + c), measure)
    truth = shapley(linear_normal(correlation, np.array([2.0, 0, 1])), [[0], [1], [2]])
    assert effects.names == ("a", "b", "c")
    check(effects, truth, 0.03 if as_table else 0.01)


def test_a_mixture_beside_a_free_input():
    space = sf.DesignSpace(
        dict.fromkeys(["a", "b", "c", "x4"], (0, 1)),
        equality_constraints=[(["a", "b", "c"], [1, 1, 1], 1)],
    )
    X = sf.draw_design(space, 24, seed=0)
    model = sf.fit_surrogate(X, X @ X.new_tensor([3, 1, 0, 1]), space, noisy=False)

    def explained(columns):
        # The unknown shares divide what is left uniformly: k of them leave (sum b^2 - ...) / 12.
        slopes = np.array([b for j, b in enumerate([3, 1, 0]) if j not in columns])
        left = (slopes**2).sum() - slopes.sum() ** 2 / max(len(slopes), 1)
        return (3 in columns) / 12 - left / 12

    truth = shapley(explained, [[0], [1], [2], [3]])
    assert truth[3].item() == pytest.approx(0.176, abs=1e-3)
    check(sf.shapley_effects(model, space), truth, 0.015)
    with pytest.warns(NumericsWarning, match="estimated"):
        indices = sf.sobol_indices(model, space, groups=[["a", "b", "c"]])
    assert indices.first_order[0, 1].item() == pytest.approx(0.176, abs=0.01)


def test_a_mixture_of_eight():
    space = sf.DesignSpace([[0] * 8, [1] * 8], equality_constraints=[(range(8), [1] * 8, 1)])

    def explained(k):
        # Given k others, the first has the mean (1 - their sum) / (8 - k), and that sum is Beta.
        return k / (7 * (8 - k))

    first = sum(1 - explained(k) for k in range(8)) / 8
    truth = BOUNDS.new_tensor([first] + [(1 - first) / 7] * 7)
    check(sf.shapley_effects(known(lambda first, *_: first), space), truth, 0.015)


def test_a_disc_whose_inputs_are_dependent_but_not_correlated():
    disc = sf.DesignSpace(
        [[-1, -1], [1, 1]],
        nonlinear_inequality_constraints=[(lambda x: 1 - x.square().sum(-1), True)],
    )
    # For f = x^2, Var f is 1/16, and E[f | y] = (1 - y^2) / 3 has a ninth of that.
    check(
        sf.shapley_effects(known(lambda x, y: x**2), disc), BOUNDS.new_tensor([17, 1]) / 18, 0.015
    )


@pytest.mark.sweep(1)
@pytest.mark.parametrize("as_table", [False, True])
def test_a_screen_with_forbidden_pairs(as_table):
    columns = {"solvent": ["THF", "MeOH", "DMF"], "base": ["K", "Cs"], "T": [40, 60, 80]}
    forbidden = [{"solvent": "MeOH", "T": [60, 80]}, {"solvent": "DMF", "base": "K"}]
    space = sf.DesignSpace(columns, forbidden=forbidden)
    X = torch.tensor([*product(range(3), range(2), [40, 60, 80])], dtype=torch.float64)
    X = X[space.contains(X)]
    model = known(lambda s, b, T: (s == 1) + b * T / 50 - (s == 2) * T / 80)
    explained = on_rows(X, means(model, X)[0], X.new_full((len(X),), 1 / len(X)))
    measure = sf.DiscreteMeasure(X) if as_table else space
    check(sf.shapley_effects(model, measure), shapley(explained, [[0], [1], [2]]), 0.015)


def test_optional_ingredients_that_are_alike_get_equal_effects():
    space = sf.DesignSpace(
        [[0.1] * 7, [1] * 7],
        cardinality_constraints=[(range(7), 1, 3)],
        equality_constraints=[([*range(7)], [1] * 7, 1)],
    )
    model = GenericDeterministicModel(lambda X: X.square().sum(-1, True))
    check(sf.shapley_effects(model, space), BOUNDS.new_full((7,), 1 / 7), 0.03)


def test_a_short_table_gets_a_warning():
    table = pd.DataFrame(models.points(12).numpy(), columns=["u", "v"])
    with pytest.warns(InputDataWarning, match="12 rows"):
        effects = sf.shapley_effects(models.single(), sf.DiscreteMeasure(table))
    assert effects.value.sum().item() == pytest.approx(1)
    inputs = {"u": (-1, 2), "w": (0, 1), "v": (0.5, 3)}
    model = sf.fit_surrogate(X := sf.draw_design(inputs, 12, seed=0), X.sum(1), inputs)
    with pytest.warns(InputDataWarning, match="12 rows"):  # Its columns lie apart in the model.
        sf.shapley_effects(model, sf.ProductMeasure(sf.DiscreteMeasure(table), {"w": (0, 1)}))


@pytest.mark.sweep(1, 2)
@pytest.mark.parametrize("kind", ["batch, outputs", "list", "ensemble", "radial Matern"])
def test_two_inputs_split_their_interaction_in_any_model(kind):
    model = models.MODELS[kind]()
    with pytest.warns() if kind in ("ensemble", "radial Matern") else nullcontext():
        indices = sf.sobol_indices(model, BOUNDS)
    effects, (lower, upper) = sf.shapley_effects(model, BOUNDS), indices.interval()
    assert lower.total.shape == effects.value.shape and (lower.total < upper.total).all()
    if kind != "ensemble":  # Its indices are its members', and its effects are the pooled mean's.
        error = 0.01 if effects.approximate else 1e-9
        assert_close(effects.value, (indices.first_order + indices.total) / 2, rtol=0, atol=error)


def test_a_result_stands_for_its_model():
    result = sf.bayes_quad(lambda X: X[:, 0] + 2 * X[:, 1], box := CUBE[:, :2], 12, seed=0)
    truth = box.new_tensor([[0.2, 0.8]])
    assert_close(sf.sobol_indices(result, box).total, truth, rtol=0, atol=1e-4)
    assert_close(sf.shapley_effects(result, box).value, truth, rtol=0, atol=1e-4)
    assert_close(sf.integrate(result, box).mean[0], result.mean)
    average = sf.marginalize(result, box[:, 1:], [1])
    assert average.posterior(box[:1, :1]).mean.item() == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")
@pytest.mark.parametrize("kind", ["surrogate", "GP"])
def test_the_integral_of_an_average_is_exact(kind):
    model = four_inputs(kind)
    lines = [stats.beta(2, 3), stats.uniform(0.2, 0.5), stats.norm(0.5, 0.1), stats.uniform()]
    average = sf.marginalize(model, [lines[3], lines[1]], [3, 1])
    twice = sf.integrate(pickle.loads(pickle.dumps(average)), [lines[0], lines[2]])
    once = sf.integrate(model, lines)
    assert not twice.approximate
    assert_close([twice.mean, twice.variance], [once.mean, once.variance], rtol=1e-7, atol=1e-12)
