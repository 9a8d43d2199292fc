"""qIntegralVarianceReduction against real conditioning, and under BoTorch's optimisers."""

import copy
import gc
import math

import gpytorch
import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import BotorchError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from gpytorch.kernels import RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_spacefill import DiscreteMeasure, ProductMeasure, integrate, qIntegralVarianceReduction
from tests.quadrature import models
from tests.quadrature.models import BOUNDS, LEVELS, MODELS, data, points, single

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
SEARCH = {"num_restarts": 2, "raw_samples": 64}


def observed(model, X, noise=None):
    """Return the model conditioned on X, with its own noise unless that is given."""
    if isinstance(model, ModelListGP):
        return ModelListGP(*(observed(member, X) for member in model.models))
    Y = model.posterior(X).mean
    if noise is None and model.likelihood.noise.shape[-1] > 1:
        noise = model.likelihood.noise.mean(-1).expand_as(Y)
    X = X.expand(*Y.shape[:-1], -1)
    return model.condition_on_observations(X, Y, **({} if noise is None else {"noise": noise}))


def share(model, after, weights=1.0, **options):
    old, new = (
        (integrate(each, BOUNDS, **options).variance * weights**2).sum(-1)
        for each in (model, after)
    )
    return 1 - (new.mean(-1) / old.mean(-1) if model._is_ensemble else new / old)


@pytest.mark.parametrize("case", models.REFERENCE)
def test_matches_adaptive_quadrature(case):
    shares = qIntegralVarianceReduction(*models.reference(*case))(
        torch.tensor(models.NEW_POINTS, dtype=torch.float64)[:, None]
    )
    assert shares.tolist() == pytest.approx(models.REFERENCE[case][2], rel=1e-9)


def test_counts_noise_once():
    model, measure = models.reference("rbf", "uniform", noise=0.1)
    X = torch.tensor(models.NEW_POINTS, dtype=torch.float64)[:, None]
    assert integrate(model, measure).variance.item() == pytest.approx(0.0265554, abs=1e-7)
    assert qIntegralVarianceReduction(model, measure)(X).tolist() == pytest.approx(
        [0.113782, 0.246263, 0.157181, 0.002001], abs=1e-6
    )


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("kind", sorted(set(MODELS) - {"plain", "robust"}))
def test_equals_the_drop_after_conditioning(kind):
    model, sets, pending = MODELS[kind](), points(2, 3, seed=4), points(2, seed=5)
    unknown_mean = len(kind) % 2 == 0
    acquisition = qIntegralVarianceReduction(
        model, BOUNDS, X_pending=pending, output_weights=1.0, unknown_mean=unknown_mean
    )
    expected = torch.stack(
        [
            share(model, observed(model, torch.cat([X, pending])), unknown_mean=unknown_mean)
            for X in sets
        ]
    )
    values = acquisition(sets.reshape(2, *[1] * (expected.ndim - 1), 3, 2))
    assert_close(values, expected, rtol=1e-7, atol=0)


def test_noise_and_output_weights_are_in_raw_units():
    model, X = models.fixed_noise(m=2), points(2, seed=4)
    noise, weights = X.new_tensor([0.5, 30.0]), X.new_tensor([7.0, -1.0])
    after = observed(model, X, (noise / model.outcome_transform.stdvs**2).expand(2, 2))
    acquisition = qIntegralVarianceReduction(model, BOUNDS, noise=noise, output_weights=weights)
    assert_close(acquisition(X)[0], share(model, after, weights))


def test_a_zero_weight_drops_an_output():
    X = torch.linspace(0, 1, 12).double()[:, None]
    both, first = SingleTaskGP(X, torch.cat([X, 1000 * X**2], -1)), SingleTaskGP(X, X)
    both.covar_module.raw_lengthscale.data[1] = 0.05
    shares = [
        qIntegralVarianceReduction(model, [[0], [1]], output_weights=weights)(X[:, None])
        for model, weights in ((first, None), (both, [1, 0]), (both, [0, 1]), (both, [1, 1]))
    ]
    assert_close(shares[1], shares[0])
    assert_close(shares[3], shares[2], rtol=1e-3, atol=0)


def test_gradients_at_repeated_and_training_points():
    model = single()
    X = torch.cat([torch.tensor([[0.3, 1.3], [0.3, 1.3], [0.8, 1.1]]).double(), data()[0][:1]])
    acquisition = qIntegralVarianceReduction(model, BOUNDS, X_pending=points(1, seed=2))
    assert torch.autograd.gradcheck(acquisition, X.requires_grad_())
    acquisition(X).backward()
    assert all(parameter.grad is None for parameter in model.parameters())
    assert_close(copy.deepcopy(acquisition)(X), acquisition(X))


@given(
    st.sampled_from(list(models.REFERENCE)),
    st.lists(st.sampled_from(models.NODES[:2] + models.NEW_POINTS[:2]), min_size=1, max_size=5),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_repeats_add_nothing_without_noise(case, rows, dtype):
    acquisition = qIntegralVarianceReduction(*models.reference(*case))
    X = torch.tensor(rows, dtype=torch.float64, requires_grad=True)
    value = acquisition(X)
    assert torch.autograd.grad(value, X)[0].isfinite().all()
    new = X.new_tensor([row for row in models.NEW_POINTS if row in rows]).reshape(-1, 2)
    assert_close(value, acquisition(new), rtol=0, atol=1e-7)
    rounded = acquisition(X.to(dtype))
    assert rounded.dtype == dtype and 0 <= rounded <= 1


@pytest.mark.parametrize("scale", [1e-7, 1e9])
def test_optimum_ignores_the_scale_of_the_outcomes(scale):
    X, Y = data()
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.outputscale = X.new_tensor(scale**2)
    with gpytorch.settings.min_fixed_noise(double_value=0.0):
        noise = torch.full_like(Y, 1e-3 * scale**2)
        model = SingleTaskGP(X, scale * Y, noise, covar_module=kernel, outcome_transform=None)
    acquisition = qIntegralVarianceReduction(model, BOUNDS)
    _, value = optimize_acqf(acquisition, BOUNDS, q=1, num_restarts=4, raw_samples=64)
    assert value >= acquisition(points(4096, 1, seed=1)).max() > 0.1


@pytest.mark.parametrize("sequential", [True, False])
def test_batches_keep_away_from_pending_points(sequential):
    X, Y = data(n=8)
    model = SingleTaskGP(
        X, Y, torch.full_like(Y, 1e-5), input_transform=Normalize(2, bounds=BOUNDS)
    )
    model.covar_module.lengthscale = 0.25
    pending = points(3, seed=6)
    acquisition = qIntegralVarianceReduction(model, BOUNDS, X_pending=pending)
    batch, _ = optimize_acqf(acquisition, BOUNDS, q=4, sequential=sequential, **SEARCH)
    assert torch.pdist(batch).min() > 0.02 and torch.cdist(batch, pending).min() > 0.02
    assert torch.equal(acquisition.X_pending, pending)
    assert acquisition(batch) > acquisition(points(256, 4, seed=1)).quantile(0.95)


def test_constrained_discrete_and_mixed_optimisers():
    acquisition = qIntegralVarianceReduction(single(), BOUNDS)
    choices = points(300, seed=1)
    feasible = choices[choices.sum(-1) >= 3.5]
    constraint = (torch.tensor([0, 1]), torch.ones(2).double(), 3.5)
    X, value = optimize_acqf(
        acquisition,
        BOUNDS,
        1,
        inequality_constraints=[constraint],
        options={"n_burnin": 50, "n_thinning": 1},
        **SEARCH,
    )
    assert X.sum() >= 3.5 - 1e-8 and value >= acquisition(feasible[:, None]).max()
    X, _ = optimize_acqf_discrete(acquisition, 2, choices)
    assert torch.equal(X[0], choices[acquisition(choices[:, None]).argmax()])

    measure = ProductMeasure(BOUNDS[:, :1], DiscreteMeasure(LEVELS[:, None]))
    acquisition = qIntegralVarianceReduction(models.mixed(), measure)
    bounds, levels = torch.tensor([[-1, 1], [2, 3]]).double(), LEVELS.tolist()
    typical = acquisition(measure.sample(512, seed=0).reshape(-1, 2, 2)).quantile(0.75)
    for X, _ in (
        optimize_acqf_mixed(
            acquisition, bounds, 2, fixed_features_list=[{1: v} for v in levels], **SEARCH
        ),
        optimize_acqf_mixed_alternating(acquisition, bounds, cat_dims={1: levels}, q=2, **SEARCH),
    ):
        assert torch.isin(X[:, 1], LEVELS).all() and acquisition(X) > typical


def test_keeps_no_tensors_between_rounds():
    X = torch.rand(80, 8, dtype=torch.float64)
    bounds = torch.tensor([[0.0] * 8, [1.0] * 8], dtype=torch.float64)
    model, held = SingleTaskGP(X, X.sum(-1, keepdim=True)), []
    for step in range(20):
        acquisition = qIntegralVarianceReduction(model, bounds)
        optimize_acqf(
            acquisition,
            bounds,
            3,
            1,
            4,
            options={"maxiter": 1},
            retry_on_optimization_warning=False,
        )
        if step in (5, 19):
            gc.collect()
            held.append(sum(o.numel() for o in gc.get_objects() if type(o) is torch.Tensor))
    assert held[1] == held[0]


def test_pending_points_can_be_assigned_or_cleared():
    acquisition, X = qIntegralVarianceReduction(single(), BOUNDS), points(3, seed=1)
    alone, joint = acquisition(X[:1]), acquisition(X)
    acquisition.X_pending = X[1:]
    assert_close(acquisition(X[:1]), joint)
    acquisition.set_X_pending([])
    assert_close(acquisition(X[:1]), alone)
    assert acquisition(X[:0, None]).shape == (0,)


def test_input_constructor():
    model, X = single(m=2), points(5, 1, seed=1)
    inputs = get_acqf_input_constructor(qIntegralVarianceReduction)(
        model=model,
        bounds=[(-1.0, 2.0), (0.5, 3.0)],
        X_pending=X[0],
        posterior_transform=ScalarizedPosteriorTransform(X.new_tensor([10.0, 1.0])),
        training_data=None,
    )
    direct = qIntegralVarianceReduction(model, BOUNDS, X_pending=X[0], output_weights=[10, 1])
    assert_close(qIntegralVarianceReduction(**inputs)(X), direct(X))


def test_bad_input():
    model = single(m=2)
    for options in (
        {"X_pending": [[0.0, math.nan]]},
        {"X_pending": [[0.0]]},
        {"output_weights": [0, 0]},
        {"output_weights": [1, 2, 3]},
        {"noise": -1.0},
        {"noise": math.inf},
    ):
        with pytest.raises(BotorchError):
            qIntegralVarianceReduction(model, BOUNDS, **options)
    acquisition = qIntegralVarianceReduction(model, BOUNDS)
    for X in (torch.full((1, 2), math.nan), torch.full((1, 2), math.inf), torch.zeros(1, 3)):
        with pytest.raises(BotorchError):
            acquisition(X)
    huge = torch.zeros(1, 2).expand(10**9, 2)
    for call in (acquisition, acquisition.set_X_pending):
        with pytest.raises(ValueError, match="limit"):
            call(huge)
