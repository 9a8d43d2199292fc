"""A model's categories need a measure that is discrete there, whatever asks for an integral."""

import warnings

import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.models import MixedSingleTaskGP, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import NumericToCategoricalEncoding, Round
from botorch.models.transforms.outcome import StratifiedStandardize
from gpytorch.kernels import IndexKernel, RBFKernel, ScaleKernel

import botorch_spacefill as sf
from tests.quadrature.dense import points
from tests.quadrature.models import gauss_rule

BOX = [[0.0, 0.0], [1.0, 2.0]]
SPACE = sf.DesignSpace(BOX, cat_dims={1: [0, 1, 2]})
X = torch.cartesian_prod(torch.linspace(0, 1, 8).double(), torch.arange(3).double())
Y = 1 + X[:, :1] + 5 * (X[:, 1:] == 1)
NOISE = torch.full_like(Y, 1e-6)


def with_kernel(kernel, **options):
    return SingleTaskGP(X, Y, covar_module=RBFKernel(active_dims=[0]) * kernel, **options)


MODELS = {
    "mixed": lambda: MixedSingleTaskGP(X, Y, [1]),
    "normalised": lambda: MixedSingleTaskGP(X, Y, [-1], input_transform=Normalize(2)),
    "index": lambda: with_kernel(ScaleKernel(IndexKernel(3, active_dims=[1]))),
    "in a list": lambda: ModelListGP(SingleTaskGP(X, Y), MixedSingleTaskGP(X, Y, [1])),
    "unreadable": lambda: MixedSingleTaskGP(X, Y, [1], outcome_transform=Log()),
    "tasks": lambda: MultiTaskGP(X, Y, 1, outcome_transform=Log()),
}
CALLS = {
    "integrate": sf.integrate,
    "indices": sf.sobol_indices,
    "marginalize": lambda model, box: sf.marginalize(model, [[0], [2]], [1]),
    "integral": sf.qIntegralVarianceReduction,
    "prediction": sf.qPredictionVarianceReduction,
    "herding": sf.qKernelHerding,
    "vertex": lambda model, box: sf.qVertexDirection(model, box, sf.DiscreteMeasure(X)),
}
pytestmark = pytest.mark.filterwarnings("ignore:Data .input features.")


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("model", MODELS)
def test_a_box_is_refused_by_its_column(model, call):
    with pytest.raises(InputDataError, match=r"column 1 .*continuous.*cat_dims"):
        CALLS[call](MODELS[model](), BOX)


@pytest.mark.parametrize(
    "measure",
    [
        sf.GaussianMeasure([0.5, 1.0], [0.1, 0.1]),
        sf.MixtureMeasure([SPACE, BOX], [0.99, 0.01]),
        sf.DesignSpace(BOX, inequality_constraints=[([0, 1], [1, 1], 1)]),
        sf.DiscreteMeasure(2 * points(1000, 2)),
    ],
)
def test_other_continuous_measures_are_refused(measure):
    with pytest.raises(InputDataError, match="column 1"):
        sf.integrate(MODELS["mixed"](), measure)


def test_a_kernel_without_a_model_is_checked_too():
    with pytest.raises(InputDataError, match="column 1"):
        sf.qKernelHerding(CategoricalKernel(active_dims=[1]), BOX)


def test_the_space_gives_the_category_its_share():
    # The variances of 5 [c = 1] and of x are 50 / 9 and 1 / 12.
    shares = sf.sobol_indices(MixedSingleTaskGP(X, Y, [1], NOISE), SPACE).first_order[0]
    assert shares[1].item() == pytest.approx(50 / 9 / (50 / 9 + 1 / 12), abs=1e-3)


def test_discrete_measures_pass_whatever_their_codes():
    model, codes = MODELS["mixed"](), torch.linspace(0.01, 1.99, 100).double()
    coupled = {"inequality_constraints": [([0, 1], [1, 1], 1)]}
    for measure in (
        [[0, 1], [1, 1]],
        sf.ProductMeasure([[0], [1]], sf.DiscreteMeasure(codes[:, None])),
        sf.DesignSpace(BOX, cat_dims={1: codes}, **coupled),
    ):
        assert sf.integrate(model, measure, num_samples=64).mean.isfinite()
    sf.marginalize(model, [[0], [1]], [0])
    rounding = MixedSingleTaskGP(X, Y, [1], NOISE, input_transform=Round(integer_indices=[1]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert sf.integrate(rounding, BOX).mean.item() == pytest.approx(4, abs=0.01)


def test_an_encoding_under_a_box_warns_by_its_column():
    encoders = {1: lambda codes: torch.nn.functional.one_hot(codes, 3)}
    model = SingleTaskGP(X, Y, input_transform=NumericToCategoricalEncoding(2, {1: 3}, encoders))
    with pytest.warns(Warning) as caught:
        sf.integrate(model, BOX)
    assert any(w.category is InputDataWarning and "column 1" in str(w.message) for w in caught)


@pytest.mark.sweep(0)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
@pytest.mark.parametrize("tasks", [[1], [2, 0]])
def test_a_transform_by_task_sees_the_task(tasks):
    Y = X[:, :1] * (1 + X[:, 1:]) + 100 * X[:, 1:]
    by_task = StratifiedStandardize(stratification_idx=-1, all_task_values=X[:3, 1].long())
    model = MultiTaskGP(X, Y, -1, NOISE, output_tasks=tasks, outcome_transform=by_task).eval()
    nodes, weights = gauss_rule(0, 1, 30)
    means = [model.posterior(torch.stack([nodes, 0 * nodes + t], 1)).mean[:, 0] for t in tasks]
    found = sf.integrate(model, [[0], [1]]).mean
    assert found.tolist() == pytest.approx([(m @ weights).item() for m in means], abs=1e-5)
    assert found.tolist() == pytest.approx([100 * t + (1 + t) / 2 for t in tasks], abs=0.01)
    variances = sf.sobol_indices(model, [[0], [1]]).variance
    assert variances.tolist() == pytest.approx([(1 + t) ** 2 / 12 for t in tasks], rel=0.02)
