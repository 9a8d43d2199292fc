"""`integrate` on multi-task and variational models, encodings, and models that it cannot read."""

import copy
import math

import gpytorch
import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import KroneckerMultiTaskGP, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.ensemble import EnsembleModel
from botorch.models.transforms import Bilog, Log, Normalize, Power, Standardize
from botorch.models.transforms.input import InputPerturbation, OneHotToNumeric
from botorch.models.transforms.outcome import ChainedOutcomeTransform
from gpytorch.kernels import InducingPointKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.variational import UnwhitenedVariationalStrategy
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.quadrature import models
from tests.quadrature.dense import points
from tests.quadrature.models import BOUNDS, data, dense, gauss_rule, grid, shaken, single

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
    pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning"),
]


def check(model, measure, nodes, weights, rtol=1e-6, **options):
    result = sf.integrate(model, measure, **options)
    assert_close((result.mean, result.variance), dense(model, nodes, weights), rtol=rtol, atol=0)
    return result


def normal_rule(mean, covariance, size=24):
    z, weights = map(torch.from_numpy, models.np.polynomial.hermite_e.hermegauss(size))
    nodes, weights = grid((z, weights / weights.sum()), (z, weights / weights.sum()))
    return mean + nodes @ torch.linalg.cholesky(covariance).T, weights


@pytest.mark.parametrize("tasks", [None, [2], [2, 0]])
def test_without_a_task_column_the_outputs_are_the_output_tasks(tasks):
    nodes, weights = gauss_rule(*BOUNDS[:, 0], 24)
    result = check(models.multi_task(output_tasks=tasks), BOUNDS[:, :1], nodes[:, None], weights)
    assert result.mean.shape == (len(tasks or range(3)),) and not result.approximate


@pytest.mark.parametrize("column", [0, 1, 2])
def test_a_task_between_correlated_inputs_stays_exact(column):
    X, tasks = points(12, 2), (torch.arange(12) % 2).double()[:, None]
    full = torch.cat([X[:, :column], tasks, X[:, column:]], 1)
    others = [j for j in range(3) if j != column]
    model = shaken(
        MultiTaskGP(full, X.sum(1, True) + tasks, column, input_transform=Normalize(3, others))
    )
    mean, covariance = X.new_tensor([0.4, 0.6]), X.new_tensor([[0.02, 0.015], [0.015, 0.03]])
    check(model, sf.GaussianMeasure(mean, covariance), *normal_rule(mean, covariance))
    check(
        model,
        sf.DiscreteMeasure(X[:3] / 2, [1.0, -2.0, 0.5]),
        X[:3] / 2,
        X.new_tensor([1, -2, 0.5]),
    )


def test_cheap_runs_inform_the_costly_task():
    cheap, costly = torch.linspace(0, 1, 20).double(), torch.tensor([0.05, 0.3, 0.45, 0.6]).double()
    X = torch.cat([torch.stack([x, x * 0 + t], 1) for t, x in enumerate((cheap, costly))])
    Y = ((7 * X[:, 0]).sin() + 0.5 * X[:, 1])[:, None]
    both, alone = MultiTaskGP(X, Y, 1, output_tasks=[1]), SingleTaskGP(X[20:, :1], Y[20:])
    errors = []
    for model in (both, alone):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        errors.append(abs(sf.integrate(model, [[0], [1]]).mean - 0.5 - (1 - math.cos(7)) / 7))
    assert errors[0] < errors[1] / 2


def test_a_task_column_must_hold_tasks():
    with pytest.raises(InputDataError, match=r"task .* \[0, 1, 2\]"):
        sf.integrate(models.multi_task(), [[0, 0], [1, 2]])


def test_one_hot_columns_around_a_continuous_one():
    codes = torch.eye(3).double()
    X = torch.cat([codes[torch.arange(9) % 3], points(9, 1)], 1)
    model = shaken(SingleTaskGP(X, X[:, :1] + X[:, 3:], input_transform=OneHotToNumeric(4, {0: 3})))
    nodes, weights = grid((torch.arange(3).double(), X.new_ones(3) / 3), gauss_rule(0, 1, 20))
    nodes = torch.cat([codes[nodes[:, 0].long()], nodes[:, 1:]], 1)
    check(model, sf.ProductMeasure(sf.DiscreteMeasure(codes), [[0], [1]]), nodes, weights)


def test_a_float32_variational_model_keeps_its_own_jitter():
    model = models.variational(dtype=torch.float32)
    result = check(model, BOUNDS.float(), *(part.float() for part in grid()), rtol=2e-4)
    assert result.mean.dtype == torch.float32


def test_a_new_variational_model_is_left_as_it_was():
    model = models.SingleTaskVariationalGP(*data(), inducing_points=3)
    state, random_state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    result = sf.integrate(model, BOUNDS)
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state) and model.training
    assert_close(result.variance, dense_prior(model), rtol=1e-6, atol=0)


def dense_prior(model):
    nodes, weights = grid()
    return (model.model.covar_module(nodes).to_dense() @ weights @ weights)[None]


@pytest.mark.sweep(0)
@pytest.mark.parametrize("build", [models.variational, models.orthogonal, models.multi_task])
def test_gradients_reach_every_parameter(build):
    model = build()
    measure = BOUNDS[:, :1] if isinstance(model, MultiTaskGP) else [[-1, 1], [1, 2]]

    def value():
        result = sf.integrate(model, measure)
        return (result.mean + result.variance).sum()

    parameters = list(model.parameters())
    gradients = torch.autograd.grad(value(), parameters, allow_unused=True)
    with torch.no_grad():
        for parameter, gradient in zip(parameters, gradients, strict=True):
            ends = []
            for step in (1e-6, -2e-6):
                parameter += step
                ends.append(value().item())
            parameter += 1e-6
            found = 0.0 if gradient is None else gradient.sum().item()
            assert found == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4, abs=1e-7)


def test_a_fitted_orthogonal_model_with_a_rough_kernel():
    model = models.orthogonal(base_kernel=MaternKernel(batch_shape=torch.Size([2])))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    part = BOUNDS.new_tensor([[-1.0, 1.0], [1.0, 2.0]])
    check(model, part, *grid(*(gauss_rule(*ends, 40) for ends in part.T)))
    with pytest.raises(InputDataError, match="unit cube"):
        sf.integrate(model, 2 * BOUNDS)


def transformed(transform):
    X = models.points(12)
    Y = (0.5 * X[:, :1].sin() * X[:, 1:]).exp()
    options = {"input_transform": Normalize(2, bounds=BOUNDS), "outcome_transform": transform}
    return shaken(SingleTaskGP(X, Y, **options))


@pytest.mark.parametrize(
    "transform", [Log, lambda: ChainedOutcomeTransform(a=Log(), b=Standardize(1))]
)
def test_a_log_outcome_has_the_moments_of_a_log_normal_process(transform):
    model, (nodes, weights) = transformed(transform()), grid()
    with pytest.warns(NumericsWarning, match="Log.*approximate"):
        result = sf.integrate(model, BOUNDS, num_samples=1600)
    inner = model.posterior(nodes)._posterior
    means = (inner.mean + inner.variance / 2).exp()[:, 0] * weights
    assert_close(result.mean[0], means.sum(), rtol=1e-7, atol=0)
    assert_close(
        result.variance[0], means @ inner.covariance_matrix.expm1() @ means, rtol=1e-6, atol=0
    )
    assert result.approximate and "approximate=True" in repr(result)
    with pytest.raises(UnsupportedError, match="no gradient"):
        result.mean.backward()


def kronecker():
    X, Y = data(m=2)
    return shaken(KroneckerMultiTaskGP(X, Y, input_transform=Normalize(2, bounds=BOUNDS)))


@pytest.mark.parametrize(
    ("build", "rtol"),
    [
        (lambda: transformed(Bilog()), 0.04),
        (lambda: transformed(Power(0.5)), 0.04),
        (kronecker, 0.15),
    ],
)
def test_other_posteriors_match_their_own_draws(build, rtol):
    torch.manual_seed(0)
    model, (nodes, weights) = build(), grid(size=8)
    with pytest.warns(NumericsWarning, match="approximate"):
        result = sf.integrate(model, BOUNDS, num_samples=256)
    with torch.no_grad(), models.warnings.catch_warnings(action="ignore"):
        draws = weights @ model.posterior(nodes).rsample(torch.Size([20_000]))
    assert ((result.mean - draws.mean(0)).abs() < 0.04 * draws.std(0)).all()
    assert_close(result.variance, draws.var(0), rtol=rtol, atol=0)


class Shifted(SingleTaskGP):
    def posterior(self, X, **options):
        return super().posterior(X + 1, **options)


def sparse():
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    kernel = InducingPointKernel(ScaleKernel(RBFKernel()), models.points(3), likelihood)
    return single(covar_module=kernel, likelihood=likelihood)


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: Shifted(*data(3, m=2)), "Shifted"),
        (lambda: ModelListGP(single(), Shifted(*data())), "Shifted"),
        (sparse, "InducingPointKernel"),
        (lambda: models.variational(variational_strategy=UnwhitenedVariationalStrategy), "Unwhit"),
    ],
)
def test_a_normal_posterior_of_any_origin(build, name):
    model = build().train()
    state = copy.deepcopy(model.state_dict())
    with pytest.warns(NumericsWarning, match=name):
        result = sf.integrate(model, BOUNDS, num_samples=900)
    assert model.training and result.approximate
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert_close((result.mean, result.variance), dense(model, *grid(size=30)), rtol=1e-4, atol=0)
    with pytest.raises(UnsupportedError, match=name):
        sf.integrate(model, BOUNDS, unknown_mean=True)


def test_a_list_of_points_is_no_approximation():
    nodes, weights = grid(size=25)
    assert not check(
        Shifted(*data()), sf.DiscreteMeasure(nodes, weights), nodes, weights
    ).approximate


class Powers(EnsembleModel):
    _num_outputs = 1

    def forward(self, X):
        return torch.stack([X, X**2], -3)


def test_deterministic_models_and_their_ensembles():
    with pytest.warns(NumericsWarning):
        alone = sf.integrate(GenericDeterministicModel(torch.exp), [[0], [1]])
        pair = sf.integrate(Powers(), [[0], [1]])
    assert (alone.mean.item(), alone.variance.item()) == pytest.approx((math.e - 1, 0))
    assert (pair.mean.item(), pair.variance.item()) == pytest.approx((5 / 12, 1 / 72))


class Stretched(models.Plain):
    def forward(self, x):
        return super().forward(2 * x)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: models.plain(Stretched), UnsupportedError, "Stretched"),
        (
            lambda: single(input_transform=InputPerturbation(models.points(3))),
            UnsupportedError,
            "one point to many",
        ),
        (lambda: transformed(Power(2)), InputDataError, "Power.*NaN"),
        (lambda: Shifted(points(5, 3), points(5, 1)), UnsupportedError, "2 columns"),
    ],
)
def test_refuses_by_name_what_has_no_average(build, error, message):
    with pytest.raises(error, match=message):
        sf.integrate(build(), BOUNDS)


def test_too_many_nodes_are_refused():
    with pytest.raises(ValueError, match="limit"):
        sf.integrate(Shifted(*data()), BOUNDS, num_samples=2**15)
    with pytest.raises(ValueError, match="limit"):
        sf.integrate(Shifted(*data()), sf.DiscreteMeasure(models.points(20_000)))
