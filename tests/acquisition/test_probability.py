"""`qProbabilityVarianceReduction` against fantasies of the model, and in BoTorch's optimiser."""

import pickle

import numpy as np
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.exceptions import BotorchError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from scipy import stats
from torch.special import ndtr
from torch.testing import assert_close

import botorch_spacefill as sf

pytestmark = pytest.mark.filterwarnings("ignore")

NORMAL, NOISE = stats.norm(), 1e-3
X = torch.tensor([[-4.0], [-1], [0], [2], [5]], dtype=torch.float64)
NEW = torch.tensor([[[3.2]], [[2.3]], [[4.2]], [[-2.5]]], dtype=torch.float64)


def stock(Y=X):
    Y = Y.expand(*Y.shape[:-1], -1)
    model = SingleTaskGP(X.expand(*Y.shape[:-1], 1), Y, torch.full_like(Y, NOISE))
    model.covar_module.lengthscale = 2.5
    return model.eval()


def by_fantasies(model, points, limit):
    """Condition the joint normal on each outcome of a Gauss rule, and integrate on a grid."""
    grid, q = torch.linspace(-6, 6, 400, dtype=torch.float64)[:, None], len(points)
    joint = model.posterior(torch.cat([points, grid])).distribution
    mean, covariance = joint.mean[q:], joint.covariance_matrix
    root = torch.linalg.cholesky(covariance[:q, :q] + NOISE * torch.eye(q))
    gains = torch.linalg.solve_triangular(root, covariance[:q, q:], upper=False)
    z = torch.tensor(NORMAL.ppf(stats.qmc.Sobol(q, seed=0).random(4096)))

    def doubt(mean, variance):
        p = ndtr((mean - limit) / variance.sqrt())
        return (p * (1 - p) @ torch.tensor(NORMAL.pdf(grid[:, 0]))).mean()

    before = covariance.diagonal()[q:]
    return 1 - doubt(mean + z @ gains, before - gains.square().sum(0)) / doubt(mean, before)


@torch.no_grad()
def test_the_value_is_the_share_that_fantasies_remove():
    function = sf.qProbabilityVarianceReduction(stock(), NORMAL, above=3.5)
    for points in (*NEW, NEW[1:3, 0]):
        assert_close(function(points)[0], by_fantasies(stock(), points, 3.5), atol=0.02, rtol=0)
    whole = function(NEW[1:3, 0])
    function.set_X_pending(NEW[1])
    assert_close(function(NEW[2]), whole)


def test_gradients_pickles_and_the_input_constructor():
    options = get_acqf_input_constructor(sf.qProbabilityVarianceReduction)(
        model=stock(), measure=NORMAL, above=3.5, X_pending=NEW[1]
    )
    function = sf.qProbabilityVarianceReduction(**options)
    assert torch.autograd.gradcheck(function, NEW.clone().requires_grad_())
    assert_close(pickle.loads(pickle.dumps(function))(NEW), function(NEW))
    assert function(NEW.float()).dtype == torch.float32


@pytest.mark.parametrize(
    "model", [lambda Y: stock(Y), lambda Y: ModelListGP(*map(stock, Y.split(1, 1)))]
)
def test_a_batch_goes_to_each_outputs_boundary(model):
    function = sf.qProbabilityVarianceReduction(
        model(torch.cat([X, -X], 1)), NORMAL, above=[3.2, 3]
    )
    torch.manual_seed(0)
    found, value = optimize_acqf(function, X.new_tensor([[-6], [6]]), 2, 4, 64)
    assert found[:, 0].sort().values.tolist() == pytest.approx([-3, 3.2], abs=0.6) and value > 0.6


def test_a_batch_of_models_and_a_surrogate_on_a_log_scale():
    together = sf.qProbabilityVarianceReduction(stock(torch.stack([X, 1.1 * X])), NORMAL, above=3.5)
    alone = sf.qProbabilityVarianceReduction(stock(1.1 * X), NORMAL, above=3.5)
    assert_close(together(NEW[:, None])[:, 1], alone(NEW), atol=0.03, rtol=0)
    wavy = {"y": (X + 0.3 * X.sin()).exp()[:, 0]}
    model = sf.fit_surrogate(X, wavy, NORMAL, noisy=False, log_outcome=True)
    function = sf.qProbabilityVarianceReduction(model, NORMAL, above={"y": np.exp(3.5)})
    assert 2.8 < sf.optimize_acqf_space(function, NORMAL, 1, seed=0)[0] < 4


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({}, "what counts as a failure"),
        ({"above": [1, 2]}, "one for each"),
        ({"below": {"y": 0}}, "names"),
    ],
)
def test_a_wrong_event_is_refused(event, message):
    with pytest.raises(BotorchError, match=message):
        sf.qProbabilityVarianceReduction(stock(), NORMAL, **event)
