"""A model is what its own posterior gives, whatever class it descends from."""

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.contextual import LCEAGP
from botorch.models.kernels import InfiniteWidthBNNKernel
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.embedding.test_lookalikes import SineDistance
from tests.quadrature.dense import SQUARE, gauss_grid, points
from tests.quadrature.models import dense

pytestmark = pytest.mark.filterwarnings("ignore")

LINE = torch.tensor([[0.0], [4.0]], dtype=torch.float64)
X = 4 * points(9, 1)
Y = 1 + X.sin()


class Bent(Normalize):
    def __call__(self, X):
        return super().__call__(X) ** 2


def hooked():
    transform = Normalize(1, bounds=LINE)
    transform.register_forward_hook(lambda module, inputs, Z: Z**2)
    return transform


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"covar_module": SineDistance()},
        lambda: {"covar_module": InfiniteWidthBNNKernel()},
        lambda: {"input_transform": Bent(1, bounds=LINE)},
        lambda: {"input_transform": hooked()},
    ],
    ids=["covar_dist", "infinite network", "transform's call", "transform's hook"],
)
def test_parts_that_resemble_known_ones(options):
    model = SingleTaskGP(X, Y, **options())
    result, (mean, variance) = sf.integrate(model, LINE), dense(model, *gauss_grid(LINE, 40, X))
    assert_close(result.mean, mean, rtol=1e-5, atol=0)
    assert_close(result.variance, variance, rtol=2e-3, atol=0)


class Stepped(SingleTaskGP):
    """Its prior is the usual one at the data, but not where the measure lies."""

    def forward(self, x):
        prior = super().forward(x)
        return MultivariateNormal(prior.mean + (x[..., 0] > 5), prior.lazy_covariance_matrix)


class Squared(Standardize):
    def untransform_posterior(self, posterior, X=None):
        return super().untransform_posterior(super().untransform_posterior(posterior))


def replaced():
    model = SingleTaskGP(X, Y)
    model.posterior = SingleTaskGP(X, -Y).posterior
    return model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Stepped(X, Y), "Stepped .* posterior is not that of"),
        (lambda: SingleTaskGP(X, Y, outcome_transform=Squared(1)), "Squared"),
        (replaced, "`posterior` has been replaced"),
    ],
)
def test_a_posterior_of_another_kind_gets_no_closed_form(make, message):
    bounds = X.new_tensor([[0.0], [10.0]])
    for call in (sf.qIntegralVarianceReduction, sf.qPredictionVarianceReduction):
        with pytest.raises(UnsupportedError, match=message):
            call(make(), bounds)
    with pytest.warns(NumericsWarning, match=message):
        result = sf.integrate(make(), bounds, num_samples=256)
    assert result.approximate
    assert_close(
        (result.mean, result.variance), dense(make(), *gauss_grid(bounds, 200)), rtol=1e-4, atol=0
    )


def robust(dtype):
    bounds = torch.tensor([[0.3], [4.1]], dtype=dtype)
    X = torch.linspace(0.3, 4.1, 16, dtype=dtype)[:, None]
    Y = (2 * X).sin().index_add(0, torch.tensor([3, 11]), X.new_full((2, 1), 6.0))
    model = RobustRelevancePursuitSingleTaskGP(X, Y, input_transform=Normalize(1, bounds=bounds))
    model.likelihood.noise_covar.expand_support([3, 11])
    model.likelihood.noise_covar.raw_rho.data.fill_(0.95)
    model.likelihood(model(X), model.transform_inputs(X))  # As each step of a fit does.
    return model, bounds


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("evaluating", [False, True])
def test_outliers_stay_discounted(dtype, evaluating):
    model, bounds = robust(dtype)
    result = sf.integrate(model.eval() if evaluating else model, bounds)
    nodes, weights = (part.to(dtype) for part in gauss_grid(bounds.double(), 40))
    assert_close(result.mean, dense(model, nodes, weights)[0], rtol=0, atol=1e-4)


def test_a_new_point_does_not_get_the_noise_of_outliers():
    model, bounds = robust(torch.float64)
    (nodes, weights), point = gauss_grid(bounds, 40), bounds[:1] + 0.8
    covariance = model.posterior(torch.cat([nodes, point])).covariance_matrix
    own = model.posterior(point, observation_noise=True).variance[0, 0]
    share = (covariance[-1, :-1] @ weights) ** 2 / own / (covariance[:-1, :-1] @ weights @ weights)
    assert_close(sf.qIntegralVarianceReduction(model, bounds)(point)[0], share.detach())


@pytest.mark.parametrize("state", ["new", "fitted", "changed since evaluation"])
def test_a_contextual_model_in_training_mode(state):
    X = points(10, 2)
    model = LCEAGP(X, X.sum(1, True).sin(), torch.full_like(X[:, :1], 1e-3), {"a": [0], "b": [1]})
    if state == "fitted":
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).train()
    if state == "changed since evaluation":
        model.eval().train()
        model.covar_module.raw_outputscale_list.data += torch.tensor([2.0, -1.0])
    nodes, weights = gauss_grid(SQUARE, 12)
    result = sf.integrate(model, sf.DiscreteMeasure(nodes, weights))
    assert model.training
    assert_close((result.mean, result.variance), dense(model, nodes, weights), rtol=1e-6, atol=0)
