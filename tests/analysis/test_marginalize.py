"""`marginalize` against dense quadrature of the model's own posterior, and under BoTorch."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import BotorchError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import ChainedInputTransform, Log10
from botorch.optim import optimize_acqf
from gpytorch.kernels import MaternKernel, PolynomialKernel, RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.quadrature import models
from tests.quadrature.dense import points
from tests.quadrature.models import BOUNDS, gauss_rule, grid, joint, shaken, single
from tests.quadrature.test_other_models import normal_rule, transformed

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
    pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning"),
]


def dense(model, X, dims, nodes, weights):
    """Return the means and covariances of the weighted sums over the nodes, at `q x k` points."""
    q, d = len(X), X.shape[1] + len(dims)
    full = X.new_empty(q, len(nodes), d)
    full[..., dims], full[..., [j for j in range(d) if j not in dims]] = nodes, X[:, None]
    mean, covariance = joint(model, full.flatten(0, 1))
    sums = torch.block_diag(*[weights[:, None]] * q)
    return mean @ sums, sums.T @ covariance @ sums


def check(model, measure, dims, X, nodes, weights, rtol=1e-6):
    found, expected = (
        joint(sf.marginalize(model, measure, dims), X),
        dense(model, X, dims, nodes, weights),
    )
    assert_close(found[0], expected[0], rtol=rtol, atol=0)
    size = expected[1].amax((-2, -1), True)
    assert_close(found[1] / size, expected[1] / size, rtol=0, atol=rtol)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("kind", models.EVERY)
def test_matches_the_posterior(kind, column):
    model, measure, rules = models.case(kind, 80)
    (nodes, weights), kept = rules[column], rules[1 - column][0]
    X = kept[[0, len(kept) // 3, -1], None]
    check(model, measure._marginal([column]), [column], X, nodes[:, None], weights)


@pytest.mark.parametrize("kind", ["normalized", "outputs", "batch of bounds", "SAAS", "list"])
def test_batches_of_points_have_the_shapes_of_the_model_s_own(kind):
    model = models.MODELS[kind]()
    average = sf.marginalize(model, BOUNDS[:, 1:], [-1])
    X = models.points(4, 1, 2, seed=3)
    found, own = average.posterior(X[..., :1]), model.posterior(X)
    assert found.mean.shape == own.mean.shape and average.batch_shape == model.batch_shape
    assert average.num_outputs == model.num_outputs
    for i in range(4):
        one = average.posterior(X[i, ..., :1])
        assert_close((found.mean[i], found.covariance_matrix[i]), (one.mean, one.covariance_matrix))


def wide(kernel=None, **options):
    X = 0.5 + points(15, 4)
    options.setdefault("input_transform", Normalize(4))
    return shaken(SingleTaskGP(X, X.prod(1, True).sin(), covar_module=kernel, **options))


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: None,
        lambda: MaternKernel(ard_num_dims=3, active_dims=[3, 0, 2]) * RBFKernel(active_dims=[1, 3]),
    ],
)
def test_the_measure_follows_the_order_of_dims(kernel):
    mean, covariance = BOUNDS.new_tensor([0.8, 1.2]), BOUNDS.new_tensor([[1, 1], [1, 3]]) / 200
    measure = sf.GaussianMeasure(mean, covariance)
    check(
        wide(kernel()), measure, [3, 1], 0.5 + points(2, 2, seed=1), *normal_rule(mean, covariance)
    )


def test_a_bent_transform_of_a_kept_input_and_a_density():
    steps = ChainedInputTransform(a=Log10([0, 2]), b=Normalize(4))
    nodes, weights = gauss_rule(0, 1, 30)
    X, weights = 0.5 + points(2, 3, seed=1), weights * 12 * nodes * (1 - nodes) ** 2
    beta = torch.distributions.Beta(*X.new_tensor([2.0, 3.0]))
    check(wide(input_transform=steps), beta, [1], X, nodes[:, None], weights)


def test_conditions_on_a_constrained_space_are_sampled():
    space = sf.DesignSpace([[0.5, 0.5], [1.5, 1.5]], inequality_constraints=[([0, 1], [1, -1], 0)])
    nodes, weights = grid(gauss_rule(0, 1, 14), gauss_rule(0, 1, 14))
    triangle = 0.5 + torch.stack([nodes[:, 0], nodes.prod(1)], 1)
    with pytest.warns(NumericsWarning, match="samples"):
        check(wide(), space, [0, 1], points(2, 2) + 0.5, triangle, 2 * weights * nodes[:, 0], 0.02)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("m", [1, 2])
def test_a_kernel_that_does_not_split_is_averaged_on_nodes(m):
    kernel = PolynomialKernel(3, batch_shape=torch.Size([m] * (m > 1)))
    model, (nodes, weights) = single(m=m, covar_module=kernel), gauss_rule(*BOUNDS[:, 1], 8)
    with pytest.warns(NumericsWarning, match="PolynomialKernel.*64 nodes"):
        check(model, BOUNDS[:, 1:], [1], models.points(3)[:, :1], nodes[:, None], weights)
        average = sf.marginalize(model, BOUNDS[:, 1:], [1])
    X = models.points(300, 3)[..., :1]  # More than one block.
    assert_close(average.posterior(X).variance[-1], average.posterior(X[-1]).variance)
    many = average.posterior(X.flatten(0, 1))
    assert_close(many.variance[-3:], average.posterior(X[-1]).variance)
    with pytest.raises(ValueError, match="limit"):
        many.rsample()


def test_the_tasks_of_a_multi_task_model_stay_correlated():
    X, tasks = points(12, 2), (torch.arange(12) % 3).double()[:, None]
    model = models.MultiTaskGP(
        torch.cat([X, tasks], 1), X.sum(1, True) + tasks, -1, output_tasks=[2, 0]
    )
    average = sf.marginalize(shaken(model), [[0], [1]], [0])
    together = average.posterior(X[:2, 1:])
    full = torch.cartesian_prod(X.new_tensor([2, 0]), X[:2, 1]).flip(1)
    nodes, weights = gauss_rule(0, 1, 20)
    mean, covariance = dense(model, full, [0], nodes[:, None], weights)
    assert average.num_outputs == 2
    assert_close(together.mean.T.flatten(), mean[0])
    assert_close(together.distribution.lazy_covariance_matrix.to_dense(), covariance[0])
    assert_close(average.posterior(X[:2, 1:], [0]).variance, together.variance[:, 1:])


def test_outputs_can_be_chosen_and_combined():
    average = sf.marginalize(ModelListGP(single(), models.fixed_noise()), BOUNDS[:, :1], [0])
    X, weights = models.points(3)[:, 1:], BOUNDS.new_tensor([2.0, -1.0])
    both = average.posterior(X)
    assert_close(average.posterior(X, [1]).mean, both.mean[:, 1:])
    combined = average.posterior(X, posterior_transform=ScalarizedPosteriorTransform(weights))
    assert_close(combined.variance[:, 0], both.variance @ weights**2)


@pytest.mark.parametrize("kind", ["normalized", "radial Matern", "variational"])
def test_gradients_at_repeated_and_training_points(kind):
    model = models.case(kind)[0]
    average = sf.marginalize(model, BOUNDS[:, 1:], [1])
    X = torch.cat([models.points(1, seed=2).expand(2, 2), models.data()[0][:1]])[:, :1]
    assert torch.autograd.gradcheck(
        lambda X: (average.posterior(X).mean, average.posterior(X).variance), X.requires_grad_()
    )
    average.posterior(X).mean.sum().backward()
    assert model.training and all(parameter.grad is None for parameter in model.parameters())
    for twin in (copy.deepcopy(average), pickle.loads(pickle.dumps(average))):
        assert_close(twin.posterior(X).variance, average.posterior(X).variance)


@pytest.fixture(scope="module")
def fitted():
    """A model of -(x - e^2)^2, whose average over e in [0, 1] is largest at x = 1/3."""
    X = sf.draw_design([[0, 0], [1, 1]], 25, seed=0)
    model = SingleTaskGP(X, -((X[:, :1] - X[:, 1:] ** 2) ** 2))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return sf.marginalize(model, [[0], [1]], [1])


@pytest.mark.parametrize(
    "build",
    [
        lambda model: LogExpectedImprovement(model, -0.1),
        lambda model: UpperConfidenceBound(model, 0.1),
        lambda model: qLogNoisyExpectedImprovement(model, BOUNDS.new_tensor([[0.1], [0.5], [0.9]])),
    ],
)
def test_stock_acquisition_functions_find_the_best_design_on_average(fitted, build):
    torch.manual_seed(0)
    X, _ = optimize_acqf(build(fitted), BOUNDS.new_tensor([[0], [1]]), 1, 2, 32)
    assert X.item() == pytest.approx(1 / 3, abs=0.02)


@pytest.mark.parametrize("kind", ["SAAS", "outputs"])
def test_batches_under_ensembles_and_several_outputs(kind):
    model = models.MODELS[kind]()
    average, weights = sf.marginalize(model, BOUNDS[:, 1:], [1]), torch.ones(model.num_outputs)
    acquisition = qLogNoisyExpectedImprovement(
        average,
        models.data()[0][:, :1],
        posterior_transform=ScalarizedPosteriorTransform(weights.double()),
    )
    X, value = optimize_acqf(acquisition, BOUNDS[:, :1], 2, 2, 8, options={"maxiter": 5})
    assert X.shape == (2, 1) and value.isfinite()


@given(
    st.permutations(range(4)), st.integers(1, 3), st.sampled_from([torch.float32, torch.float64])
)
def test_a_point_s_posterior_is_the_integral_with_those_inputs_held(order, count, dtype):
    model, dims, kept = wide().to(dtype), order[:count], sorted(order[count:])
    box = torch.tensor([[0.5, 0.6, 0.7, 0.8], [1.0, 1.1, 1.3, 1.5]], dtype=dtype)
    box[1, kept] = box[0, kept]
    found, held = (
        sf.marginalize(model, box[:, dims], dims).posterior(box[:1, kept]),
        sf.integrate(model, box),
    )
    assert_close((found.mean[0], found.variance[0]), (held.mean, held.variance))


@pytest.mark.parametrize(
    ("dims", "message"),
    [
        ([2], "2 inputs"),
        ([0, 1], "dimension 1"),
        ([], "dimension 1"),
        (1, "list"),
        ([0.5], "whole"),
        ([-3], "at least"),
    ],
)
def test_bad_dims(dims, message):
    with pytest.raises((BotorchError, TypeError, ValueError), match=message):
        sf.marginalize(single(), [[0], [1]], dims)


def test_other_bad_input():
    with pytest.raises(BotorchError, match="integrate"):
        sf.marginalize(single(), BOUNDS, [0, 1])
    with pytest.raises(BotorchError, match="twice"):
        sf.marginalize(wide(), BOUNDS, [3, -1])
    with pytest.raises(BotorchError, match="probability"):
        sf.marginalize(single(), sf.DiscreteMeasure([[1.0]], [2.0]), [0])
    with pytest.raises(UnsupportedError, match=r"Log.*not normal"):
        sf.marginalize(transformed(Log()), sf.DiscreteMeasure([[1.0]]), [0])
    average = sf.marginalize(single(), [[0], [1]], [0])
    with pytest.raises(BotorchError, match="1 inputs remain"):
        average.posterior(BOUNDS)
    with pytest.raises(BotorchError, match="NaN"):
        average.posterior(BOUNDS[:, :1] * torch.nan)
    with pytest.raises(UnsupportedError, match="never observed"):
        average.posterior(BOUNDS[:, :1], observation_noise=True)
    with pytest.raises(ValueError, match="limit"):
        average.posterior(BOUNDS.new_ones(30_000, 1)).rsample()
