"""qPredictionVarianceReduction against real conditioning, and under BoTorch's optimisers."""

import copy
import pickle

import pytest
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import BotorchError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill import qPredictionVarianceReduction
from tests.acquisition.test_variance_reduction import SEARCH, observed
from tests.analysis.test_sobol import RADIAL
from tests.quadrature import dense, models
from tests.quadrature.models import BOUNDS, LEVELS, MODELS, grid, joint, points, single
from tests.quadrature.test_integrate import bare

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
    pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning"),
]


def mean_variance(model, nodes, weights):
    blocks = (joint(model, block)[1].diagonal(dim1=-2, dim2=-1) for block in nodes.split(200))
    total = (torch.cat(list(blocks), -1) @ weights).sum(-1)
    return total.mean(-1) if model._is_ensemble else total


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(
    "kind", [*sorted(set(MODELS) - {"plain", "robust"}), "orthogonal pairs", "filtered"]
)
def test_equals_the_drop_after_conditioning(kind):
    model, measure, rules = models.case(kind, 50 if kind == "product Matern" else 24)
    sets, pending, rule = points(2, 3, seed=4), points(2, seed=5), grid(*rules)
    if kind in RADIAL:
        with pytest.warns(NumericsWarning, match="4096 grid nodes"):
            acquisition = qPredictionVarianceReduction(
                model, measure, X_pending=pending, output_weights=1.0
            )
    else:
        acquisition = qPredictionVarianceReduction(
            model, measure, X_pending=pending, output_weights=1.0
        )
    with torch.no_grad():  # BoTorch cannot copy an orthogonal kernel whose cache has a graph.
        after = [mean_variance(observed(model, torch.cat([X, pending])), *rule) for X in sets]
    expected = 1 - torch.stack(after) / mean_variance(model, *rule)
    values = acquisition(sets.reshape(2, *[1] * (expected.ndim - 1), 3, 2))
    assert_close(values, expected, rtol=1e-4 if kind in RADIAL else 1e-6, atol=0)


@torch.no_grad()
def shares(model, X, nodes, weights):
    """Return both kinds of share, from the model's own joint posterior and its own noise."""
    covariance, q = joint(model, torch.cat([X, nodes]))[1][0], len(X)
    noisy = model.posterior(X, observation_noise=True).covariance_matrix
    drop = covariance[q:, :q] @ torch.linalg.solve(noisy, covariance[:q, q:])
    before = covariance[q:, q:]
    pointwise = drop.diagonal() @ weights / (before.diagonal() @ weights)
    return pointwise, (drop @ weights @ weights) / (before @ weights @ weights)


@pytest.mark.parametrize("kind", ["mixed", "tasks", "scattered tasks", "tasks, linear mean"])
def test_categories_and_tasks_with_noise_of_their_own(kind):
    model, measure, rules = models.case(kind)
    X = torch.stack([points(3, seed=3)[:, 0], rules[1][0][[2, 0, 2]]], 1)
    kinds = qPredictionVarianceReduction, sf.qIntegralVarianceReduction
    found = tuple(each(model, measure, X_pending=X[2:])(X[:2])[0] for each in kinds)
    assert_close(found, shares(model, X, *grid(*rules)), rtol=1e-7, atol=0)


def test_one_output_task_needs_no_column():
    model, (nodes, weights) = models.multi_task(output_tasks=[1]), models.gauss_rule(-1, 2, 24)
    X = points(2, seed=3)[:, :1]
    found = qPredictionVarianceReduction(model, BOUNDS[:, :1])(X)[0]
    assert_close(found, shares(model, X, nodes[:, None], weights)[0])
    with pytest.raises(UnsupportedError, match="task column"):
        qPredictionVarianceReduction(models.multi_task(), BOUNDS[:, :1])


def test_is_botorch_s_function_on_the_same_nodes():
    model, nodes, X = single(), points(50, seed=2), points(5, 2, seed=3)
    theirs = qNegIntegratedPosteriorVariance(model, nodes)(X)
    expected = 1 + theirs / model.posterior(nodes).variance.mean()
    assert_close(qPredictionVarianceReduction(model, sf.DiscreteMeasure(nodes))(X), expected)


@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern32"])
@pytest.mark.parametrize("measure", ["uniform", "gaussian"])
def test_is_the_drop_in_imspe_with_gradients_at_the_data(kernel, measure):
    model, measure = models.reference(kernel, measure, noise=0.01)
    old, X = model.train_inputs[0], points(3, seed=4)
    before, after = (
        sf.imspe(each, model.covar_module, measure, trend=None, noise=0.01)
        for each in (old, torch.cat([old, X]))
    )
    acquisition = qPredictionVarianceReduction(model, measure, X_pending=X[2:])
    assert_close(acquisition(X[:2])[0], 1 - after / before, rtol=1e-9, atol=0)
    X = X[:2] if kernel == "matern12" else torch.cat([X[:1], X[:1], old[1:2]])
    assert torch.autograd.gradcheck(acquisition, X.clone().requires_grad_())
    for twin in (copy.deepcopy(acquisition), pickle.loads(pickle.dumps(acquisition))):
        assert_close(twin(X), acquisition(X))


@pytest.mark.parametrize(
    ("d", "n", "lengthscale", "noise"),
    [(1, 12, 0.3, 1e-10), (2, 40, 0.6, 1e-8), (3, 60, 3.0, 1e-6), (4, 60, 3.0, 1e-4)],
)
def test_a_very_certain_model_keeps_its_digits(d, n, lengthscale, noise):
    cube = BOUNDS.new_tensor([[0.0] * d, [1.0] * d])
    model, X = bare(dense.points(n, d), noise, lengthscale), dense.points(2, d, seed=1)
    nodes = sf.DiscreteMeasure(*dense.gauss_grid(cube, [40, 30, 12, 8][d - 1]))
    before, after = (
        sf.imspe(each, model.covar_module, nodes, trend=None, noise=noise)
        for each in (model.train_inputs[0], torch.cat([model.train_inputs[0], X]))
    )
    assert_close(
        qPredictionVarianceReduction(model, cube)(X)[0], 1 - after / before, rtol=0, atol=1e-5
    )


def test_a_formula_that_cancels_gives_way_to_nodes():
    model = bare(dense.points(150, 5), 1e-10, 8.0)
    with pytest.warns(NumericsWarning, match="cancels"):
        acquisition = qPredictionVarianceReduction(model, [[0] * 5, [1] * 5])
    assert 0 < acquisition(dense.points(1, 5, seed=1)) < 0.5


@given(
    st.sampled_from(list(models.REFERENCE)),
    st.lists(st.sampled_from(models.NODES[:2] + models.NEW_POINTS[:2]), min_size=1, max_size=5),
)
def test_repeats_add_nothing_without_noise(case, rows):
    acquisition = qPredictionVarianceReduction(*models.reference(*case))
    X = torch.tensor(rows, dtype=torch.float64, requires_grad=True)
    value = acquisition(X)
    assert torch.autograd.grad(value, X)[0].isfinite().all()
    new = X.new_tensor([row for row in models.NEW_POINTS if row in rows]).reshape(-1, 2)
    assert_close(value, acquisition(new), rtol=0, atol=1e-6)
    assert acquisition(X.float()).dtype == torch.float32


def test_every_optimiser_finds_the_best_point_and_spreads_a_batch():
    torch.manual_seed(0)
    measure = sf.ProductMeasure(BOUNDS[:, :1], sf.DiscreteMeasure(LEVELS[:, None]))
    acquisition = qPredictionVarianceReduction(models.mixed(), measure)
    choices = torch.cartesian_prod(torch.linspace(-1, 2, 61).double(), LEVELS)
    best, bounds = acquisition(choices[:, None]).max(), BOUNDS.new_tensor([[-1, 1], [2, 3]])
    fixed = [{1: level} for level in LEVELS.tolist()]
    for search in (
        lambda q: optimize_acqf_discrete(acquisition, q, choices),
        lambda q: optimize_acqf_mixed(acquisition, bounds, q, fixed_features_list=fixed, **SEARCH),
        lambda q: optimize_acqf_mixed_alternating(
            acquisition, bounds, {1: LEVELS.tolist()}, q=q, **SEARCH
        ),
    ):
        X = search(2)[0]
        assert acquisition(X[:1]) >= 0.999 * best and torch.pdist(X) > 0.2
    smooth = qPredictionVarianceReduction(single(), BOUNDS)
    _, value = optimize_acqf(smooth, BOUNDS, q=2, **SEARCH)
    assert value >= smooth(points(2048, 2, seed=1)).max()


def test_input_constructor_with_several_outputs():
    model, weights, X = single(m=2), BOUNDS.new_tensor([3.0, -0.2]), points(2, seed=3)
    inputs = get_acqf_input_constructor(qPredictionVarianceReduction)(
        model=model,
        bounds=[tuple(pair) for pair in BOUNDS.T.tolist()],
        X_pending=X[1:],
        posterior_transform=ScalarizedPosteriorTransform(weights),
    )
    nodes, shares = grid()
    old, new = (
        m.posterior(nodes).variance @ weights**2 @ shares for m in (model, observed(model, X))
    )
    assert_close(qPredictionVarianceReduction(**inputs)(X[:1])[0], 1 - new / old)


def test_bad_input():
    with pytest.raises(UnsupportedError, match="SingleTaskVariationalGP"):
        qPredictionVarianceReduction(models.variational(), BOUNDS)
    with pytest.raises(BotorchError, match="probability"):
        qPredictionVarianceReduction(single(), sf.DiscreteMeasure(BOUNDS, [1.0, -1.0]))
    with pytest.raises(BotorchError, match="2 inputs"):
        qPredictionVarianceReduction(single(), [[0], [1]])
    model = SingleTaskGP(dense.points(300, 1), dense.points(300, 1))
    with pytest.raises(ValueError, match="limit"):
        qPredictionVarianceReduction(model, sf.DiscreteMeasure(dense.points(2**20, 1)))
