import copy
import math

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.exceptions import BotorchError, InputDataError, UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from gpytorch.kernels import RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from botorch_spacefill import (
    DiscreteMeasure,
    DistanceKernel,
    LogarithmicKernel,
    ProductMaternKernel,
    herding,
    qKernelHerding,
    qVertexDirection,
    squared_mmd,
)
from tests.algorithms.dense import SQUARE, Problem, grid, random_points

MATERN = ProductMaternKernel(nu=2.5, lengthscale=0.3)
BASELINE = random_points(5, seed=3)
BOTH = pytest.mark.parametrize("kind", [qKernelHerding, qVertexDirection])
SETTINGS = {"num_restarts": 4, "raw_samples": 64}


def make(kind, kernel=MATERN, **options):
    if kind is qKernelHerding:
        return kind(kernel, SQUARE, X_baseline=BASELINE, **options)
    return kind(kernel, SQUARE, DiscreteMeasure(BASELINE), **options)


def scaled(scale):
    return ScaleKernel(MATERN).double().initialize(outputscale=torch.tensor(scale).double())


def assert_increasing_line(values, reference):
    assert torch.corrcoef(torch.stack([values, reference]))[0, 1] > 1 - 1e-12


@pytest.mark.parametrize(
    ("kernel", "rule"),
    [
        (MATERN, "direction"),
        (MATERN, "mmd"),
        (DistanceKernel(), "mmd"),
        (LogarithmicKernel(product=True), "direction"),
    ],
)
@pytest.mark.parametrize("baseline", [None, BASELINE])
def test_the_discrete_maximisers_are_the_points_of_herding(kernel, rule, baseline):
    candidates, options = random_points(200), {"X_baseline": baseline, "rule": rule}
    X, _ = optimize_acqf_discrete(qKernelHerding(kernel, SQUARE, **options), 8, candidates)
    assert torch.equal(X, herding(kernel, SQUARE, 8, candidates=candidates, **options).points)


@pytest.mark.parametrize("kernel", [MATERN, DistanceKernel()])
def test_vertex_directions_and_steps_are_those_of_herding_with_the_optimal_step(kernel):
    candidates, acquisition = random_points(200), make(qVertexDirection, kernel)
    X, _ = optimize_acqf_discrete(acquisition, 8, candidates)
    design = herding(kernel, SQUARE, 8, candidates=candidates, X_baseline=BASELINE, step="optimal")
    assert torch.equal(X, design.points)
    torch.testing.assert_close(acquisition.step(X).weights[5:], design.weights)
    acquisition.set_X_pending(X[:3])
    torch.testing.assert_close(acquisition.step(X[3:]).weights[5:], design.weights)


@pytest.mark.parametrize("rule", ["direction", "mmd"])
def test_the_joint_value_of_herding_is_minus_the_squared_mmd(rule):
    X, pending = random_points(30).reshape(10, 3, 2), random_points(2, seed=1)
    expected = []
    for batch in X:
        problem = Problem(MATERN, SQUARE, torch.cat([BASELINE, pending, batch]))
        pairs = problem.K.mean() if rule == "mmd" else (problem.K.sum() - problem.K.trace()) / 90
        expected.append(2 * problem.P.mean() - pairs)
    assert_increasing_line(
        make(qKernelHerding, X_pending=pending, rule=rule)(X), torch.stack(expected)
    )


def test_the_vertex_value_is_minus_the_directional_derivative():
    weights = torch.tensor([0.5, 0.3, -0.1, 0.2, 0.1], dtype=torch.float64)
    acquisition = qVertexDirection(MATERN, SQUARE, DiscreteMeasure(BASELINE, weights))

    def descent(design, x):
        problem = Problem(MATERN, SQUARE, torch.cat([design.points, x[None]]))
        start = torch.cat([design.weights, x.new_zeros(1)])
        end = torch.eye(len(start), dtype=torch.float64)[-1]
        return (problem.mmd(start.lerp(end, -0.1)) - problem.mmd(start.lerp(end, 0.1))) / 0.2

    X, current = random_points(12).reshape(6, 2, 2), DiscreteMeasure(BASELINE, weights)
    first = torch.stack([descent(current, x) for x in X[:, 0]])
    second = torch.stack([descent(acquisition.step(x[None]), y) for x, y in X])
    scale = first[0] / acquisition(X[0, :1]).item()
    assert scale > 0
    torch.testing.assert_close(acquisition(X[:, :1]) * scale, first)
    torch.testing.assert_close(acquisition(X) * scale, first + second)


@BOTH
@pytest.mark.parametrize(
    "kernel", [scaled(1e-12), scaled(1e12), ProductMaternKernel(lengthscale=100.0)]
)
def test_default_optimisation_beats_a_fine_grid_whatever_the_scale(kind, kernel):
    acquisition = make(kind, kernel)
    _, value = optimize_acqf(acquisition, SQUARE, q=1, **SETTINGS)
    values = acquisition(torch.cartesian_prod(*[grid(61)[:, 0]] * 2)[:, None])
    assert value >= values.max() - 1e-6
    assert 0.5 < values.std() < 2


def optimise(acquisition, how):
    below = [(torch.tensor([0, 1]), -torch.ones(2, dtype=torch.float64), -1.0)]
    if how == "mixed":
        levels = [{0: 0.1}, {0: 0.5}, {0: 0.9}]
        return optimize_acqf_mixed(acquisition, SQUARE, q=3, fixed_features_list=levels, **SETTINGS)
    if how == "alternating":
        levels = {0: [0.0, 0.25, 0.5, 0.75, 1.0]}
        return optimize_acqf_mixed_alternating(
            acquisition, SQUARE, discrete_dims=levels, q=3, **SETTINGS
        )
    options = {
        "joint": {},
        "sequential": {"sequential": True},
        "constrained": {
            "inequality_constraints": below,
            "options": {"n_burnin": 100, "n_thinning": 2},
        },
    }[how]
    return optimize_acqf(acquisition, SQUARE, q=3, **SETTINGS, **options)


@BOTH
@pytest.mark.parametrize("how", ["joint", "sequential", "constrained", "mixed", "alternating"])
def test_every_optimiser_spreads_a_batch_away_from_pending_points(kind, how):
    pending = random_points(2, seed=5)
    acquisition = make(kind, scaled(1e-9), X_pending=pending)
    X, _ = optimise(acquisition, how)
    assert torch.equal(acquisition.X_pending, pending)
    assert min(torch.pdist(X).min(), torch.cdist(X, pending).min()) > 0.05
    rivals = random_points(900).reshape(300, 3, 2)
    if how == "constrained":
        assert X.sum(1).max() <= 1 + 1e-6
        rivals = torch.where(rivals.sum(-1, keepdim=True) > 1, 1 - rivals, rivals)
    assert acquisition(X) > acquisition(rivals).quantile(0.95)


@pytest.mark.parametrize("sequential", [False, True])
def test_a_singular_kernel_can_be_optimised(sequential):
    acquisition = make(qKernelHerding, LogarithmicKernel(product=True))
    X, _ = optimize_acqf(acquisition, SQUARE, q=3, sequential=sequential, **SETTINGS)
    assert acquisition(X) > acquisition(random_points(300).reshape(100, 3, 2)).quantile(0.95)
    X = BASELINE[:1].clone().requires_grad_()
    assert acquisition(X) == -1e6
    assert torch.autograd.grad(acquisition(X), X)[0].isfinite().all()


@BOTH
def test_gradients_match_finite_differences_even_at_coincident_points(kind):
    acquisition = make(kind)
    assert torch.autograd.gradcheck(acquisition, random_points(6).reshape(2, 3, 2).requires_grad_())
    X = torch.cat([BASELINE[:1], BASELINE[:1], SQUARE[:1]]).requires_grad_()
    assert torch.autograd.grad(acquisition(X), X)[0].isfinite().all()


@BOTH
def test_shapes_dtypes_and_copies(kind):
    kernel, X = copy.deepcopy(MATERN), random_points(24).reshape(2, 4, 3, 2)
    acquisition = make(kind, kernel, X_pending=[[0.5, 0.5]])
    values = acquisition(X)
    assert values.shape == (2, 4)
    assert acquisition(X[:0]).shape == (0, 4)
    torch.testing.assert_close(acquisition(X[1, 2]), values[1, 2:3])
    torch.testing.assert_close(acquisition(X.float()), values.float())
    kernel.lengthscale = 5.0
    acquisition.set_X_pending([[0.5, 0.5]])
    acquisition(X.clone().requires_grad_()).sum().backward()
    assert torch.equal(copy.deepcopy(acquisition)(X), values)
    assert all(parameter.grad is None for parameter in kernel.parameters())


def fitted(lengthscales, outputs=1):
    bounds = torch.tensor([[10.0, -1.0], [20.0, 1.0]], dtype=torch.float64)
    X = bounds[0] + bounds.diff(dim=0) * BASELINE
    model = SingleTaskGP(X, random_points(5, outputs), input_transform=Normalize(2, bounds=bounds))
    model.covar_module.lengthscale = torch.tensor(lengthscales, dtype=torch.float64)
    return model, bounds


@pytest.mark.parametrize("training", [True, False])
def test_a_model_gives_its_kernel_transform_and_baseline(training):
    model, bounds = fitted([0.2, 0.4])
    model.train(training)
    unit = random_points(40)
    raw = bounds[0] + bounds.diff(dim=0) * unit
    ours = qKernelHerding(model, bounds, X_baseline=raw[:1], X_pending=raw[1:2])
    plain = make(qKernelHerding, model.covar_module, X_pending=unit[:2])
    torch.testing.assert_close(ours(raw.reshape(20, 2, 2)), plain(unit.reshape(20, 2, 2)))
    assert model.training == training


def test_outputs_and_batches_are_averaged():
    lengthscales = [[[0.2, 0.4]], [[0.5, 0.1]]]
    model, bounds = fitted(lengthscales, outputs=2)
    members = ModelListGP(*(fitted(row)[0] for row in lengthscales))
    unit = random_points(12).reshape(2, 3, 2, 2)
    raw, pending = bounds[0] + bounds.diff(dim=0) * unit, bounds[:1]
    expected = qKernelHerding(members, bounds, X_pending=pending)(raw)
    torch.testing.assert_close(qKernelHerding(model, bounds, X_pending=pending)(raw), expected)
    torch.testing.assert_close(
        make(qKernelHerding, model.covar_module, X_pending=[[0, 0]])(unit), expected
    )


def test_an_ensemble_lowers_the_discrepancy_of_its_data():
    model = EnsembleMapSaasSingleTaskGP(0.4 * BASELINE, random_points(5, 1), num_taus=2)
    X, _ = optimize_acqf_discrete(qKernelHerding(model, SQUARE), 4, random_points(100))
    before, after = (
        squared_mmd(Z, MATERN, SQUARE) for Z in (0.4 * BASELINE, torch.cat([0.4 * BASELINE, X]))
    )
    assert after < before / 2


def test_input_constructors_take_what_ax_passes():
    model, bounds = fitted([0.2, 0.4])
    common = {
        "model": model,
        "bounds": [(10.0, 20.0), (-1.0, 1.0)],
        "X_pending": bounds[:1],
        "objective": None,
    }
    X, current = bounds[0] + random_points(5)[:, None], DiscreteMeasure(bounds)
    inputs = get_acqf_input_constructor(qKernelHerding)(**common)
    assert torch.equal(
        qKernelHerding(**inputs)(X), qKernelHerding(model, bounds, X_pending=bounds[:1])(X)
    )
    inputs = get_acqf_input_constructor(qVertexDirection)(kernel=MATERN, current=current, **common)
    expected = qVertexDirection(MATERN, bounds, current, X_pending=bounds[:1])(X)
    assert torch.equal(qVertexDirection(**inputs)(X), expected)


def test_refusals_name_their_cause():
    with pytest.raises(UnsupportedError, match="qVertexDirection"):
        make(qVertexDirection, LogarithmicKernel())
    with pytest.raises(UnsupportedError, match="mmd"):
        make(qKernelHerding, LogarithmicKernel(), rule="mmd")
    with pytest.raises(UnsupportedError, match="batch shape"):
        make(qVertexDirection, RBFKernel(batch_shape=torch.Size([2])))
    with pytest.raises(InputDataError, match="sum to one"):
        qVertexDirection(MATERN, SQUARE, DiscreteMeasure(BASELINE, [1] * 5))
    with pytest.raises(TypeError, match="DiscreteMeasure"):
        qVertexDirection(MATERN, SQUARE, BASELINE)
    with pytest.raises(ValueError, match="limit"):
        make(qKernelHerding, X_pending=random_points(10**5))


@BOTH
@given(
    arrays(
        "float64",
        st.tuples(st.integers(0, 3), st.just(2)) | array_shapes(min_dims=2, max_dims=3, max_side=3),
        elements=st.sampled_from([0.0, 0.5, 1.0, -3.0, 1e15, math.nan, math.inf]),
    )
)
def test_any_points_give_finite_values_or_an_error_that_names_the_cause(kind, X):
    try:
        values = make(kind, X_pending=X)(torch.from_numpy(X))
    except BotorchError as error:
        assert any(
            cause in str(error) for cause in ("NaN", "infinite", "shape", "columns", "at least")
        )
    else:
        assert values.isfinite().all()
