"""`sobol_indices` against the ANOVA of the model's own posterior mean on a grid."""

import math
import pickle
from itertools import combinations

import pandas as pd
import pytest
import scipy.stats
import torch
from botorch.exceptions import BotorchError, InputDataWarning, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.additive_gp import OrthogonalAdditiveGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.model import ModelList
from botorch.models.transforms import Log, Normalize
from gpytorch.kernels import LinearKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.quadrature import models
from tests.quadrature.dense import gauss_grid, points
from tests.quadrature.models import BOUNDS, gauss_rule, shaken
from tests.quadrature.test_other_models import transformed

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
    pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning"),
]
RADIAL = {"radial Matern", "sum and product", "additive", "ensemble", "SAAS", "fully Bayesian"}


@torch.no_grad()
def means(model, X):
    if isinstance(model, ModelList):
        return torch.cat([means(member, X) for member in model.models], -2)
    if not hasattr(model, "posterior"):
        return model.eval()(X).mean[None]
    return torch.cat([model.posterior(block).mean.mT for block in X.split(512)], -1)


def anova(model, rules):
    """Return the three kinds of index and the variance, from conditional means on the grid."""
    d, (nodes, weights) = len(rules), zip(*rules, strict=True)
    values = means(model, torch.cartesian_prod(*nodes).reshape(-1, d))
    values = values.unflatten(-1, [len(line) for line in nodes])

    def average(values, inputs):
        for j in inputs:
            values = (values * weights[j].view(-1, *[1] * (d - 1 - j))).sum(j - d, keepdim=True)
        return values

    def explained(inputs):
        effect = average(values, set(range(d)) - set(inputs)) - average(values, range(d))
        return average(effect**2, inputs).flatten(-d)[..., 0]

    whole = explained(range(d))
    first = torch.stack([explained([j]) / whole for j in range(d)], -1)
    total = torch.stack([1 - explained(set(range(d)) - {j}) / whole for j in range(d)], -1)
    pairs = first.new_zeros(*first.shape, d)
    for j, k in combinations(range(d), 2):
        pairs[..., j, k] = explained([j, k]) / whole - first[..., j] - first[..., k]
    return first, total, pairs + pairs.mT, whole


def check(model, measure, rules, atol=1e-7):
    found, (*shares, whole) = sf.sobol_indices(model, measure), anova(model, rules)
    indices = [found.first_order, found.total, found.second_order]
    assert_close(indices, shares, rtol=0, atol=atol)
    assert_close(found.variance, whole, rtol=atol, atol=0)
    assert all(index.min() >= 0 for index in indices)
    return found


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("kind", models.EVERY)
def test_matches_the_posterior_mean(kind):
    model, measure, rules = models.case(kind, 70 if kind == "product Matern" else 24)
    if kind in RADIAL:
        with pytest.warns(NumericsWarning, match="estimated"):
            assert check(model, measure, rules, 2e-3).approximate
    else:
        assert not check(model, measure, rules).approximate


def four_inputs(kind=SingleTaskGP, **options):
    X = points(30, 4)
    X[:, 2] = (3 * X[:, 2]).floor() / 2
    Y = (4 * X[:, :1] * X[:, 1:2]).sin() * (X[:, 2:3] + X[:, 3:])
    return shaken(kind(X, Y, **options))


@pytest.mark.parametrize(
    "build",
    [
        four_inputs,
        lambda: four_inputs(MixedSingleTaskGP, cat_dims=[2]),
        lambda: four_inputs(OrthogonalAdditiveGP, second_order=True),
        lambda: four_inputs(
            covar_module=ScaleKernel(RBFKernel(active_dims=[3, 0, 2]))
            + LinearKernel(active_dims=[0, 1]) * RBFKernel(active_dims=[1, 2]),
            mean_module=LinearMean(4),
        ),
    ],
)
def test_interactions_of_every_order_with_categories(build):
    space = sf.DesignSpace([[0.0] * 4, [1.0] * 4], cat_dims={2: [0, 0.5, 1]})
    rules = [gauss_rule(0, 1, 11)] * 4
    rules[2] = BOUNDS.new_tensor([0, 0.5, 1]), BOUNDS.new_ones(3) / 3
    check(build(), space, rules)


def density_rule(distribution, lower, upper, cuts):
    nodes, weights = gauss_grid(BOUNDS.new_tensor([[lower], [upper]]), 24, cuts)
    weights = weights * torch.from_numpy(distribution.pdf(nodes[:, 0].numpy()))
    return nodes[:, 0], weights / weights.sum()


@pytest.mark.parametrize("kernel", [lambda: None, lambda: sf.ProductMaternKernel(0.5)])
@pytest.mark.parametrize(
    ("distribution", "ends"),
    [
        (scipy.stats.norm(0.5, 0.4), (-2.5, 3.5)),
        (scipy.stats.beta(2, 5), (0, 1)),
        (scipy.stats.gamma(3, scale=0.2), (0, 7)),
    ],
)
def test_other_distributions(distribution, ends, kernel):
    model, X = models.single(covar_module=kernel()), models.data()[0]
    second = gauss_grid(BOUNDS[:, 1:], 8, X[:, 1:])
    rules = density_rule(distribution, *ends, X[:, :1]), (second[0][:, 0], second[1])
    assert not check(model, sf.ProductMeasure(distribution, BOUNDS[:, 1:]), rules).approximate


def test_optional_inputs_and_a_periodic_kernel():
    model = models.single(covar_module=PeriodicKernel())
    nodes, weights = gauss_rule(*BOUNDS[:, 1], 60)
    second = torch.cat([nodes, nodes[:1] * 0]), torch.cat([weights, weights[:1] ** 0]) / 2
    check(model, sf.DesignSpace(BOUNDS, optional_dims=[1]), [gauss_rule(*BOUNDS[:, 0], 60), second])


def test_each_output_task_has_its_own_indices():
    found = check(models.multi_task(), BOUNDS[:, :1], [gauss_rule(*BOUNDS[:, 0], 24)])
    assert found.variance.shape == (3,)


def test_a_log_outcome_is_estimated():
    with pytest.warns(NumericsWarning, match="Log.*estimated"):
        found = sf.sobol_indices(transformed(Log()), BOUNDS, num_samples=2048)
    expected = anova(transformed(Log()), [gauss_rule(*ends, 24) for ends in BOUNDS.T])
    assert_close(
        [found.first_order, found.total, found.second_order], expected[:3], rtol=0, atol=0.01
    )
    assert repr(found).endswith("(estimated)")


def ishigami(X):
    x, y, z = X.split(1, -1)
    return x.sin() + 7 * y.sin() ** 2 + 0.1 * z**4 * x.sin()


@pytest.mark.parametrize("fit", [True, False])
def test_the_known_indices_of_the_ishigami_function(fit):
    bounds = math.pi * BOUNDS.new_tensor([[-1.0] * 3, [1.0] * 3])
    if fit:
        X = sf.draw_design(bounds, 200, seed=0)
        model = SingleTaskGP(X, ishigami(X), input_transform=Normalize(3, bounds=bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        found = sf.sobol_indices(model, bounds)
    else:
        with pytest.warns(NumericsWarning):
            found = sf.sobol_indices(GenericDeterministicModel(ishigami), bounds)
    error = 0.02 if fit else 0.005
    assert found.first_order[0].tolist() == pytest.approx([0.3139, 0.4424, 0], abs=error)
    assert found.total[0].tolist() == pytest.approx([0.5576, 0.4424, 0.2437], abs=error)
    pairs = found.second_order[0, [0, 0, 1], [1, 2, 2]]
    assert pairs.tolist() == pytest.approx([0, 0.2437, 0], abs=error)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
@given(
    st.lists(st.sampled_from([0.03, 0.3, 3.0, 1e3]), min_size=3, max_size=3),
    st.sampled_from([1e-6, 1e-3, 1.0]),
    st.sampled_from([torch.float32, torch.float64]),
    st.integers(0, 3),
)
def test_indices_are_ordered_shares(lengthscales, noise, dtype, seed):
    X = points(12, 3, seed=seed).to(dtype)
    Y = X.prod(1, True)
    model = SingleTaskGP(
        X,
        Y,
        torch.full_like(Y, max(noise, 1e-4 * (dtype == torch.float32))),
        outcome_transform=None,
    )
    model.covar_module.lengthscale = X.new_tensor(lengthscales)
    found = sf.sobol_indices(model, [[0, 0, 0], [1, 1, 1]], num_samples=256)
    first, total, pairs = found.first_order, found.total, found.second_order
    assert first.dtype == dtype and first.min() >= 0 and pairs.min() >= 0 and total.max() <= 1
    if not found.approximate:
        assert (first + pairs.sum(-1) <= total + 1e-6).all() and total.sum() >= 1 - 1e-6


def test_a_fixed_input_and_a_constant_mean_have_no_share():
    found = sf.sobol_indices(models.single(), [[-1, 2], [2, 2]])
    assert found.total.tolist() == [[pytest.approx(1), 0]]
    flat = sf.sobol_indices(SingleTaskGP(points(5, 2), torch.ones(5, 1).double()), BOUNDS)
    assert flat.variance.item() == 0 and not flat.total.any()


def test_the_table_has_the_users_names():
    bounds = pd.DataFrame(BOUNDS.numpy(), columns=["$dose$", "_{time}"])
    found = pickle.loads(pickle.dumps(sf.sobol_indices(models.single(m=2), bounds)))
    lines = repr(found).splitlines()
    assert lines[0] == "output 0" and "output 1" in lines
    every = found, *found.interval()

    def cells(field, *place):
        value, lower, upper = (f"{getattr(each, field)[place]:.3f}" for each in every)
        return [value, f"[{lower},", f"{upper}]"]

    assert lines[2].split() == ["$dose$", *cells("first_order", 0, 0), *cells("total", 0, 0)]
    assert lines[5].split() == ["$dose$,", "_{time}", *cells("second_order", 0, 0, 1)]


def test_dependent_inputs_are_refused_by_name():
    covariance = pd.DataFrame(torch.eye(4).numpy(), list("abcd"), list("abcd"))
    covariance.loc["b", "d"] = covariance.loc["d", "b"] = 0.5
    with pytest.raises(UnsupportedError, match=r"dependent: b, d\."):
        sf.sobol_indices(four_inputs(), sf.GaussianMeasure([0.0] * 4, covariance))
    triangle = sf.DesignSpace(BOUNDS, inequality_constraints=[([0, 1], [1, -1], 0)])
    with pytest.raises(UnsupportedError, match="DesignSpace these may be dependent: x1, x2"):
        sf.sobol_indices(models.single(), triangle)


def test_bad_input():
    with pytest.raises(BotorchError, match="2 inputs"):
        sf.sobol_indices(models.single(), [[0], [1]])
    with pytest.raises(ValueError, match="limit"):
        sf.sobol_indices(models.single(), [[0] * 1001, [1] * 1001])
    with pytest.raises(ValueError, match="limit"):
        sf.sobol_indices(
            GenericDeterministicModel(torch.sin), [[0] * 9, [1] * 9], num_samples=2**20
        )


@pytest.mark.parametrize("large", [100, 1e6])
@pytest.mark.parametrize("deterministic", [False, True])
def test_an_output_that_is_constant_to_rounding_is_not_explained_in_silence(large, deterministic):
    def f(X):
        return (71.3 + large * X[..., 2:]) - large * X[..., 2:]

    X = points(30, 3)
    model = GenericDeterministicModel(f) if deterministic else SingleTaskGP(X, f(X))
    assert f(X).std() > 0
    with pytest.warns() as caught:  # The deterministic model is sampled, and says that too.
        indices = sf.sobol_indices(model, [[0] * 3, [1] * 3])
    assert "constant to rounding" in str(caught.pop(InputDataWarning).message)
    assert large > 100 or not indices.total.any()


@pytest.mark.filterwarnings("error")
def test_a_small_variation_on_a_large_level_is_explained():
    X = points(30, 2)
    shares = sf.sobol_indices(SingleTaskGP(X, 1e8 + X[:, :1]), [[0, 0], [1, 1]]).first_order
    assert shares[0, 0] > 0.99
