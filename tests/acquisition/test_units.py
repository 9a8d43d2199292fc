"""Several outputs count alike, whatever their units."""

from functools import cache

import pytest
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.kernels import RBFKernel, ScaleKernel
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.spaces.helpers import box

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")

X, NEW = sf.draw_spacefill_samples(box(2), 24, 1, seed=0).split([8, 16])
X = X[:, 0]
Y = (X * X.new_tensor([3, 9])).sin()


def raw(y, length):
    """A GP in the outcome's own units."""
    model = SingleTaskGP(X, y, covar_module=ScaleKernel(RBFKernel()), outcome_transform=None)
    model.covar_module.outputscale, model.covar_module.base_kernel.lengthscale = y.var(), length
    model.likelihood.noise = y.var() / 100
    return model


def batched(Y):
    model = SingleTaskGP(X, Y)
    model.covar_module.lengthscale = X.new_tensor([[[0.2, 3]], [[3, 0.1]]])
    return model


MODELS = {
    "batched": batched,
    "not standardised": lambda Y: ModelListGP(raw(Y[:, :1], 0.6), raw(Y[:, 1:], 0.1)),
    "surrogate": lambda Y: sf.fit_surrogate(X, Y, box(2)),
}


@cache
def model_of(name, factor):
    return MODELS[name](Y * Y.new_tensor([factor, 1]))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "kind", [sf.qIntegralVarianceReduction, sf.qPredictionVarianceReduction, sf.qKernelHerding]
)
def test_the_value_does_not_depend_on_an_outputs_units(kind, name):
    plain, scaled = (kind(model_of(name, factor), box(2))(NEW) for factor in (1, 2**17))
    assert_close(scaled, plain, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_the_default_weights_are_one_over_the_deviations(name):
    model, weights = model_of(name, 2**17), 1 / (Y * Y.new_tensor([2**17, 1])).std(0)
    default, stated = (
        sf.qIntegralVarianceReduction(model, box(2), output_weights=w) for w in (None, weights)
    )
    assert_close(default(NEW), stated(NEW))
