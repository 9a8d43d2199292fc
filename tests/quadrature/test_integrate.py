"""`integrate` against dense quadrature of each model's own posterior."""

import copy
import math

import gpytorch
import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchError, InputDataError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Warp
from botorch.models.transforms.input import (
    ChainedInputTransform,
    Log10,
)
from gpytorch.kernels import RBFKernel
from gpytorch.means import LinearMean, Mean, ZeroMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf
from torch.testing import assert_close

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    GaussianMeasure,
    MixtureMeasure,
    ProductMeasure,
    integrate,
)
from tests.quadrature import models
from tests.quadrature.models import BOUNDS, LEVELS, MODELS, data, dense, gauss_rule, grid, single

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
UNIT = [[0.0], [1.0]]


def check(model, measure, rule, rtol=1e-6):
    integral = integrate(model, measure)
    mean, variance = dense(model, *rule)
    assert_close(integral.mean, mean, rtol=rtol, atol=0)
    assert_close(integral.variance, variance, rtol=rtol, atol=0)
    return integral


def fitted(X, Y, **options):
    model = SingleTaskGP(X, Y, **options)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def bare(X, noise, lengthscale, dtype=torch.float64):
    """A zero-mean model with a unit RBF kernel and the given noise."""
    X = torch.as_tensor(X, dtype=dtype)
    kernel = RBFKernel(ard_num_dims=X.shape[-1]).to(dtype)
    kernel.lengthscale = torch.tensor(lengthscale, dtype=dtype)
    Y = X.sum(-1, keepdim=True).cos()
    noise = torch.as_tensor(noise, dtype=dtype).reshape(-1, 1).expand_as(Y)
    with gpytorch.settings.min_fixed_noise(0.0, 0.0):
        return SingleTaskGP(X, Y, noise, None, kernel, ZeroMean(), outcome_transform=None)


@pytest.mark.sweep(every=3)
@pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")
@pytest.mark.parametrize("kind", models.EVERY)
def test_matches_the_posterior(kind):
    model, measure, rules = models.case(kind)
    assert check(model, measure, grid(*rules)).approximate is False


@pytest.mark.parametrize("case", models.REFERENCE)
def test_matches_adaptive_quadrature(case):
    integral = integrate(*models.reference(*case))
    assert [integral.mean.item(), integral.variance.item()] == pytest.approx(
        models.REFERENCE[case][:2], rel=1e-9
    )


def test_categories_survive_normalization():
    measure = ProductMeasure(BOUNDS[:, :1], DiscreteMeasure(LEVELS[:, None]))
    rule = grid(second=(LEVELS, torch.ones(3).double() / 3))
    check(models.mixed(), measure, rule)
    check(models.mixed(), DesignSpace([[-1, 1], [2, 3]], cat_dims={1: [1, 2, 3]}), rule)
    single_precision = integrate(models.mixed(torch.float32).eval(), measure).mean
    assert_close(single_precision, dense(models.mixed(), *rule)[0].float(), rtol=1e-4, atol=0)


def test_normal_measure():
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(20))
    nodes, weights = grid(*[(nodes, weights / weights.sum())] * 2)
    root, centre = nodes.new_tensor([[0.5, 0.0], [0.2, 0.4]]), nodes.new_tensor([0.4, 1.6])
    measure = GaussianMeasure(centre, root @ root.T)
    check(MODELS["linear mean"](), measure, (centre + nodes @ root.T, weights))


def test_contrast_between_a_box_and_points():
    (nodes, weights), others = grid(), models.points(2, seed=3)
    measure = MixtureMeasure([BOUNDS, DiscreteMeasure(others)], [1.0, -1.0])
    rule = torch.cat([nodes, others]), torch.cat([weights, -torch.ones(2) / 2])
    check(MODELS["linear mean"](), measure, rule)


def test_ensemble_mixture_includes_disagreement():
    model, point = models.fully_bayesian(), models.points(1, seed=2)
    integral, posterior = integrate(model, DiscreteMeasure(point)), model.posterior(point)
    assert integral.mean.shape == (3, 1)
    assert_close(integral.mixture_mean, posterior.mixture_mean[0])
    assert_close(integral.mixture_variance, posterior.mixture_variance[0])
    both = integrate(ModelListGP(single(), model), DiscreteMeasure(point))
    alone = integrate(single(), DiscreteMeasure(point))
    assert_close(both.mixture_variance, torch.cat([alone.variance, integral.mixture_variance]))


def test_unknown_mean_is_the_limit_of_a_vague_prior():
    vague = gpytorch.kernels.ConstantKernel()
    vague.constant = torch.tensor(1e6)
    kernel = single().covar_module
    integral = integrate(single(), BOUNDS, unknown_mean=True)
    limit = single()
    limit.covar_module = kernel + vague.double()
    mean, variance = dense(limit, *grid())
    assert_close((integral.mean, integral.variance), (mean, variance), rtol=1e-5, atol=0)
    assert integral.variance > integrate(single(), BOUNDS).variance


def test_plain_integral_and_a_column_held_fixed():
    X = torch.quasirandom.SobolEngine(2, True, 0).draw(30).double() * torch.tensor([3, 1])
    model = fitted(X, X[:, :1] + X[:, 1:] ** 2, input_transform=Normalize(2))
    line = integrate(model, [[2, 0], [2, 1]])
    assert line.mean.item() == pytest.approx(7 / 3, abs=0.01)
    assert 0 < line.variance < 1e-3
    assert_close(integrate(model, [[2, 0], [2, 1]], average=False).mean, line.mean)
    mean, total = (integrate(model, [[0, 0], [3, 1]], average=flag) for flag in (True, False))
    assert_close((total.mean, total.variance), (3 * mean.mean, 9 * mean.variance))
    with pytest.raises(UnsupportedError, match="needs a box"):
        integrate(model, GaussianMeasure([0, 0], [1, 1]), average=False)


def test_outputs_keep_their_units():
    X = torch.linspace(0, 1, 12).double()[:, None]
    mean = integrate(fitted(X, torch.cat([X, 1000 * X**2], -1)), UNIT).mean
    assert mean.tolist() == pytest.approx([0.5, 1000 / 3], rel=5e-3)


@pytest.mark.parametrize(("shift", "width"), [(0.0, 1e-15), (0.0, 1e15), (2.0**30, 1.0)])
def test_extreme_boxes(shift, width):
    unit = torch.arange(1, 8).double()[:, None] / 8

    def integral(shift, width):
        bounds = shift + width * torch.tensor(UNIT).double()
        transform = Normalize(1, bounds=bounds)
        return integrate(
            SingleTaskGP(shift + width * unit, unit.exp(), input_transform=transform), bounds
        )

    assert_close(vars(integral(shift, width)), vars(integral(0, 1)), rtol=1e-9, atol=0)


@pytest.mark.parametrize("fast", [False, True])
def test_many_nodes_with_uneven_noise(fast):
    assert integrate(bare([[0.5]], 0.01, 0.2), UNIT).variance.item() == pytest.approx(
        0.178629, abs=1e-6
    )
    x, noise = np.random.default_rng(0).random(900), np.logspace(-6, 0, 900)
    potential = 0.2 * math.sqrt(math.pi / 2) * (erf(x / 0.08**0.5) + erf((1 - x) / 0.08**0.5))
    energy = 0.2 * math.sqrt(2 * math.pi) * erf(0.08**-0.5) + 0.08 * math.expm1(-12.5)
    weights = np.linalg.solve(np.exp(-((x - x[:, None]) ** 2) / 0.08) + np.diag(noise), potential)
    with gpytorch.settings.fast_pred_var(fast):
        integral = integrate(bare(x[:, None], noise, 0.2), UNIT)
    assert integral.mean.item() == pytest.approx(weights @ np.cos(x), rel=1e-9)
    assert integral.variance.item() == pytest.approx(energy - weights @ potential, rel=1e-6)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
@given(
    st.lists(st.sampled_from([0.0, 0.3, 0.3 + 1e-9, 0.5, 0.9]), min_size=1, max_size=30),
    st.sampled_from([0.0, 1e-14, 1e-6]),
    st.sampled_from([1e-3, 0.3, 1e3]),
    st.sampled_from([torch.float32, torch.float64]),
    st.booleans(),
)
def test_variance_is_never_negative(nodes, noise, lengthscale, dtype, unknown_mean):
    model = bare([[x] for x in nodes], noise, lengthscale, dtype)
    integral = integrate(model, UNIT, unknown_mean=unknown_mean)
    is_rounded = integral.variance.sqrt() < torch.finfo(dtype).eps * integral.mean.abs()
    assert integral.mean.dtype == integral.variance.dtype
    assert integral.mean.dtype == (torch.float64 if is_rounded else dtype)
    assert integral.mean.isfinite() and 0 <= integral.variance <= 2


def test_follows_a_loaded_state_and_can_be_copied():
    model, other = (bare(torch.empty(0, 1), 0.1, lengthscale) for lengthscale in (0.2, 0.5))
    assert integrate(model, UNIT).variance.item() == pytest.approx(0.421326, abs=1e-6)
    model.load_state_dict(other.state_dict())
    integrate(model, UNIT).variance.backward()
    assert integrate(copy.deepcopy(model), UNIT).variance.item() == pytest.approx(
        0.763956, abs=1e-6
    )


def test_gradient_reaches_the_hyperparameters():
    model = single()
    parameter = model.covar_module.raw_lengthscale
    (gradient,) = torch.autograd.grad(integrate(model, BOUNDS).mean, parameter)
    means = []
    with torch.no_grad():
        for step in (1e-5, -2e-5):
            parameter[0, 0] += step
            means.append(integrate(model, BOUNDS).mean.item())
    assert gradient[0, 0].item() == pytest.approx((means[0] - means[1]) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("training", [True, False])
def test_leaves_the_model_as_it_was(training):
    X, Y = data()
    model = SingleTaskGP(X.float(), Y.float(), input_transform=Normalize(2)).train(training)
    state, inputs = copy.deepcopy(model.state_dict()), model.train_inputs[0]
    random_state = torch.get_rng_state()
    integrate(model, 3 * BOUNDS)
    assert_close(model.state_dict(), state, rtol=0, atol=0)
    assert model.train_inputs[0] is inputs and model.prediction_strategy is None
    assert all(part.training == training for part in model.modules())
    assert torch.equal(torch.get_rng_state(), random_state)


def warped():
    warp = Warp(2, [0], bounds=BOUNDS)
    return single(input_transform=ChainedInputTransform(a=warp, b=Normalize(2, [1], BOUNDS)))


def logarithmic():
    return single(input_transform=ChainedInputTransform(a=Log10([1]), b=Normalize(2)))


class SineMean(Mean):
    def forward(self, x):
        return x.sum(-1).sin()


@pytest.mark.parametrize(
    ("build", "rtol"),
    [
        (warped, 1e-5),
        (logarithmic, 1e-8),
        (lambda: models.fully_bayesian(use_input_warping=True), 1e-3),
        (lambda: single(mean_module=SineMean()), 1e-4),
    ],
)
def test_approximations_are_close_and_announced(build, rtol):
    with pytest.warns(NumericsWarning, match="approximate"):
        assert check(build(), BOUNDS, grid(size=30), rtol).approximate


@pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")
def test_log_transform_is_exact_on_a_log_scale():
    nodes, weights = gauss_rule(*BOUNDS[:, 1].log(), 20)
    check(logarithmic(), DesignSpace(BOUNDS, log_dims=[1]), grid(second=(nodes.exp(), weights)))
    with pytest.raises(InputDataError, match="positive"):
        integrate(logarithmic(), [[0, -1], [1, 1]])


def test_bad_input():
    model = single(mean_module=LinearMean(2))
    for measure in (UNIT, [[0, 0], [1, math.nan]], [[0, 0], [1, math.inf]], [], BOUNDS.flip(0)):
        with pytest.raises(BotorchError):
            integrate(model, measure)
    with pytest.raises(TypeError, match="model"):
        integrate(BOUNDS, BOUNDS)
    with pytest.raises(ValueError, match="limit"):
        integrate(model, BOUNDS, num_samples=10**9)
    with pytest.raises(ValueError, match="limit"):
        integrate(bare(torch.rand(10_001, 1), 0.1, 1.0), UNIT)
    with pytest.raises(RuntimeError, match="fitted"):
        integrate(models.fully_bayesian().train(), BOUNDS)
    model.covar_module.raw_lengthscale.data.fill_(math.nan)
    with pytest.raises(InputDataError, match="NaN"):
        integrate(model, BOUNDS)
