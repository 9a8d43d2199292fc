"""Every model and transform of BoTorch agrees with its own posterior, or is refused by name."""

import inspect

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.deterministic import DeterministicModel
from botorch.models.model import Model, ModelList
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import InputTransform, Log10
from botorch.models.transforms.outcome import OutcomeTransform

import botorch_spacefill as sf
from tests.hosts.classes import agrees_or_is_named, build, subclasses
from tests.quadrature.dense import gauss_grid
from tests.quadrature.models import dense, fully_bayesian, shaken, with_samples

pytestmark = pytest.mark.filterwarnings("ignore")

MODELS = subclasses(Model, "botorch.models")
INPUTS = subclasses(InputTransform, "botorch.models")
OUTCOMES = subclasses(OutcomeTransform, "botorch.models")
UNBUILT = dict.fromkeys(
    [
        *("Model", "GPyTorchModel", "BatchedMultiOutputGPyTorchModel", "MultiTaskGPyTorchModel"),
        *("AbstractFullyBayesianSingleTaskGP", "DeterministicModel", "EnsembleModel"),
        *("InputTransform", "ReversibleInputTransform", "OutcomeTransform"),
    ],
    "It is abstract, or a mixin.",
)
REFUSED = {"InputPerturbation": "It maps one point to many."}

BOUNDS = torch.tensor([[0.1, 0.2], [0.9, 1.0]], dtype=torch.float64)
X = sf.UniformMeasure(BOUNDS).sample(8, seed=0)
Y = 2 + (3 * X[:, :1]).sin() * X[:, 1:]
CODES = torch.stack([X[:, 0], torch.arange(8.0).double() % 2], 1)
# Those whose posterior is not a normal distribution with a covariance matrix.
DRAWN = {
    *(name for name, kind in MODELS.items() if issubclass(kind, DeterministicModel)),
    *("HigherOrderGP", "KroneckerMultiTaskGP", "LatentKroneckerGP"),
    *("Bilog", "FlattenedStandardize", "Log", "Power"),
}


@torch.no_grad()
def drawn(model, nodes, weights):
    torch.manual_seed(0)
    sums = weights @ model.posterior(nodes).rsample(torch.Size([10_000])).flatten(2)
    return sums.mean(0), sums.var(0)


def plain():
    return shaken(SingleTaskGP(X, Y))


ARGUMENTS = {
    **dict.fromkeys(["train_X", "datapoints"], lambda: X),
    **dict.fromkeys(["d", "dim", "full_feature_dim"], lambda: 2),
    **dict.fromkeys(["task_feature", "m", "stratification_idx"], lambda: 1),
    **dict.fromkeys(["coefficient", "offset"], lambda: BOUNDS[1]),
    "a": lambda: X[:2, :1],
    **dict.fromkeys(["cat_dims", "indices"], lambda: [1]),
    "all_task_values": lambda: torch.arange(2),
    "comparisons": lambda: torch.tensor([[0, 1], [2, 3]]),
    "decomposition": lambda: {"first": [0], "second": [1]},
    "f": lambda: torch.sin,
    "feature_indices": lambda: [[0], [0]],
    "fixed_cost": lambda: BOUNDS[1, :1],
    "hierarchical_dependencies": lambda: {1: {0: [0]}},
    "model": plain,
    "output_shape": lambda: torch.Size([1]),
    "perturbation_set": lambda: X[:2] / 100,
    "power": lambda: 0.5,
    "train_T": lambda: X[:1, :1],
    "train_Xs": lambda: [X[:, :1]] * 2,
    "train_Y": lambda: Y,
    "train_Ys": lambda: [Y] * 2,
    "train_Yvar": lambda: torch.full_like(Y, 1e-3),
    "train_Yvars": lambda: None,
}
# Those whose second input is a code.
CODED = {
    *("MixedSingleTaskGP", "HierarchicalConditionalKernelGP", "LearnedFeatureImputation"),
    *("NumericToCategoricalEncoding", "StratifiedStandardize"),
    *("MultiTaskGP", "SaasFullyBayesianMultiTaskGP", "LCEMGP"),
}


def make_model(name):
    kind = MODELS[name]
    parameters = inspect.signature(kind.__init__).parameters
    if issubclass(kind, ModelList):
        return kind(plain(), plain())
    if kind.__module__.endswith("fully_bayesian"):
        return fully_bayesian(name)
    options = {
        "ApproximateGPyTorchModel": {"train_X": X},
        "HigherOrderGP": {"train_Y": Y[..., None].expand(-1, 2, 2)},
        "HierarchicalConditionalKernelMultiTaskGP": {
            "train_X": torch.cat([CODES[:, [1]], CODES], 1),
            "task_feature": 2,
            "hierarchical_dependencies": {0: {0: [1]}},
        },
        "KroneckerMultiTaskGP": {"train_Y": Y.expand(-1, 2)},
        "SingleTaskMultiFidelityGP": {"data_fidelities": [1]},
    }.get(name, {})
    if name in CODED or "task_feature" in parameters:
        options.setdefault("train_X", CODES)
    model = build(kind, ARGUMENTS, **options)
    if name == "SaasFullyBayesianMultiTaskGP":
        return with_samples(model)
    return shaken(model.double())


def make_transform(name):
    kind = (INPUTS | OUTCOMES)[name]
    options = {
        "AppendFeatures": {"feature_set": X[:1, :1]},
        "BatchBroadcastedInputTransform": {"transforms": [Normalize(2, bounds=BOUNDS), Log10([0])]},
        "ChainedInputTransform": {"first": Log10([0]), "second": Normalize(2)},
        "ChainedOutcomeTransform": {"first": Standardize(1), "second": Standardize(1)},
        "FilterFeatures": {"feature_indices": torch.tensor([1])},
        "LearnedFeatureImputation": {"feature_indices": {0: [0], 1: []}, "d": 1},
        "NumericToCategoricalEncoding": {
            "categorical_features": {1: 2},
            "encoders": {1: lambda codes: torch.nn.functional.one_hot(codes, 2)},
        },
        "OneHotToNumeric": {"categorical_features": {0: 2}},
        "Round": {"integer_indices": [1]},
    }.get(name, {})
    return build(kind, ARGUMENTS, **options)


def compare(model, name):
    nodes, weights = gauss_grid(BOUNDS, 24)
    measure, error, samples = BOUNDS, 3e-3, 1024
    if name in CODED:
        measure = sf.DesignSpace([[0.1, 0], [0.9, 1]], cat_dims={1: [0, 1]})
        line, weights = gauss_grid(BOUNDS[:, :1], 60)
        nodes, weights = (
            torch.cartesian_prod(line[:, 0], CODES[:2, 1]),
            weights.repeat_interleave(2) / 2,
        )
    elif name == "HeterogeneousMTGP":  # It predicts only its first task.
        measure = [[0.1, 0], [0.9, 0]]
        line, weights = gauss_grid(BOUNDS[:, :1], 60)
        nodes = torch.cat([line, 0 * line], 1)
    elif name in ("OneHotToNumeric", "Round"):  # A Gauss rule would miss their jumps.
        samples = 4096  # Jumps slow a sample's convergence too.
        nodes, weights = (
            sf.UniformMeasure(BOUNDS).sample(2048, seed=5),
            torch.ones(2048).double() / 2048,
        )
    state = torch.get_rng_state()
    result = sf.integrate(model, measure, num_samples=samples)
    assert torch.equal(state, torch.get_rng_state())
    if name in DRAWN:  # The reference is a mean over random draws, and no closer than this.
        (mean, variance), error, spread = drawn(model.eval(), *gauss_grid(BOUNDS, 8)), 0.02, 0.15
    else:
        batched = name == "BatchBroadcastedInputTransform"
        mean, variance = dense(model, nodes[None] if batched else nodes, weights)
        # Where the result is approximate, it is itself a sum over quasi-random points.
        spread = 1e-3 if result.approximate else 1e-7
        # A variational model that has not been called yet draws a start of its own on each side.
        if not (result.approximate or isinstance(model, ApproximateGPyTorchModel)):
            error = 1e-8
    torch.testing.assert_close(result.mean, mean, rtol=0, atol=error * Y.std().item())
    # A deterministic model's variance is the error of its nodes, which the reference leaves out.
    of_nodes = (1e-5 * Y.std().item()) ** 2 if name in DRAWN else 1e-20
    torch.testing.assert_close(result.variance, variance, rtol=spread, atol=of_nodes)
    compare_draws(model, sf.DiscreteMeasure(nodes[:: len(nodes) // 12][:12]), name)


def compare_draws(model, listed, name):
    """On a few points, the interval of the mean comes from draws and can be checked exactly."""
    exact, found = sf.integrate(model, listed), sf.propagate(model, listed).mean()
    deviation, (lower, upper) = exact.mixture_variance.sqrt(), found.interval()
    error = 0.2 * deviation if name in DRAWN else 1e-6
    assert ((found.value - exact.mixture_mean).abs() <= error).all()
    # Half of the draws may be a second opinion's, and 64 pairs give a deviation to 9%.
    assert (upper - lower >= 0.5 * 3.92 * deviation).all()


@pytest.mark.sweep(evaluating=False)
@pytest.mark.parametrize("name", [name for name in MODELS if name not in UNBUILT])
@pytest.mark.parametrize("evaluating", [False, True])
def test_model(name, evaluating):
    model = make_model(name)
    if evaluating:
        model.eval()
    agrees_or_is_named(lambda: compare(model, name), MODELS[name], REFUSED)


@pytest.mark.parametrize("name", [name for name in INPUTS | OUTCOMES if name not in UNBUILT])
@pytest.mark.parametrize("evaluating", [False, True])
def test_transform(name, evaluating):
    data = (CODES if name in CODED else X), Y
    if name == "BatchBroadcastedInputTransform":
        data = (part.expand(2, -1, -1) for part in data)
    if name == "AppendFeatures":  # The data have the feature already.
        data = torch.cat([X, X[:, :1] ** 2], 1), Y
    role = "input_transform" if name in INPUTS else "outcome_transform"
    model = shaken(SingleTaskGP(*data, **{role: make_transform(name)}))
    if evaluating:
        model.eval()
    agrees_or_is_named(lambda: compare(model, name), (INPUTS | OUTCOMES)[name], REFUSED)


def test_the_lists_name_real_classes():
    assert {*UNBUILT, *REFUSED, *CODED} <= {*MODELS, *INPUTS, *OUTCOMES} and len(MODELS) > 30
