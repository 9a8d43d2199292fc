"""Our acquisition functions inside BoTorch's wrappers and Ax; and copies of public objects."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from ax import ChoiceParameterConfig, Client, RangeParameterConfig
from ax.adapter.registry import Generators
from ax.generation_strategy.generation_strategy import GenerationNode, GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.exceptions.warnings import BotorchWarning
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_discrete
from botorch.optim.optimize import optimize_acqf_list
from gpytorch.kernels import PolynomialKernel
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.integrations.ax import SpaceFillingNode
from tests.embedding.helpers import cube, tensor
from tests.integrations.test_ax import new_client
from tests.quadrature.dense import points
from tests.quadrature.models import MODELS

pytestmark = pytest.mark.filterwarnings("ignore")

X, KERNEL = points(4, 2), sf.ProductMaternKernel(lengthscale=0.3)


def model():
    kernel = sf.ProductMaternKernel(lengthscale=0.3)
    return SingleTaskGP(
        X, X.sum(1, True), covar_module=kernel, input_transform=Normalize(2, bounds=cube(2))
    )


MAKERS = {
    sf.qKernelHerding: lambda **options: sf.qKernelHerding(
        KERNEL, cube(2), X_baseline=X, **options
    ),
    sf.qVertexDirection: lambda **options: sf.qVertexDirection(
        KERNEL, cube(2), sf.DiscreteMeasure(X), **options
    ),
    sf.qIntegralVarianceReduction: lambda **options: sf.qIntegralVarianceReduction(
        model(), cube(2), **options
    ),
    sf.qPredictionVarianceReduction: lambda **options: sf.qPredictionVarianceReduction(
        model(), cube(2), **options
    ),
    sf.qProbabilityVarianceReduction: lambda **options: sf.qProbabilityVarianceReduction(
        model(), cube(2), above=1.0, **options
    ),
}
OPTIONS = {sf.qProbabilityVarianceReduction: {"above": 0.5}}
SEARCH = {"num_restarts": 2, "raw_samples": 32}
OPTIMISERS = {
    "list": lambda f: optimize_acqf_list([f] * 3, cube(1), **SEARCH),
    "discrete": lambda f: optimize_acqf_discrete(
        f, 3, torch.linspace(0, 1, 101).double()[:, None], unique=False
    ),
}


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("optimiser", OPTIMISERS)
def test_pending_points_count_behind_fixed_features(kind, optimiser):
    wrapped = FixedFeatureAcquisitionFunction(MAKERS[kind](), 2, [1], [0.5])
    assert torch.pdist(OPTIMISERS[optimiser](wrapped)[0]).min() > 0.05


@pytest.mark.parametrize("kind", MAKERS)
def test_assigning_pending_points_is_setting_them(kind):
    acquisition, Z = MAKERS[kind](), points(6, 1, 2, seed=1)
    before = acquisition(Z)
    acquisition.X_pending = Z[:2, 0]
    assert torch.equal(acquisition(Z), MAKERS[kind](X_pending=Z[:2, 0])(Z))
    acquisition.X_pending = None
    assert torch.equal(acquisition(Z), before)


def test_pending_points_that_need_a_gradient_draw_a_warning():
    with pytest.warns(BotorchWarning, match="gradient"):
        MAKERS[sf.qIntegralVarianceReduction](X_pending=X.clone().requires_grad_())


def test_a_model_gives_qvertexdirection_its_kernel_and_units():
    transform, Z = Normalize(2, bounds=10 * cube(2)), points(6, 2, 2, seed=1)
    fitted = SingleTaskGP(
        10 * X, X[:, :1], covar_module=copy.deepcopy(KERNEL), input_transform=transform
    )
    acquisition = sf.qVertexDirection(fitted, 10 * cube(2), sf.DiscreteMeasure(10 * X))
    assert_close(acquisition(10 * Z), MAKERS[sf.qVertexDirection]()(Z))


def client_with(kind, parameters, fidelity=None):
    """Return a client whose model has just chosen a trial, and the acquisition function it used."""
    client = new_client(parameters)
    if fidelity is not None:
        parameter = client._experiment.search_space.parameters[fidelity]
        parameter._is_fidelity, parameter._target_value = True, 1.0
    built = []
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={
            "botorch_acqf_class": kind,
            "botorch_acqf_options": OPTIONS.get(kind, {}),
        },
        generator_gen_kwargs={"model_gen_options": {"optimizer_kwargs": dict(SEARCH)}},
    )
    nodes = [SpaceFillingNode(6, transition_to="Model", seed=0), GenerationNode("Model", [spec])]
    client.set_generation_strategy(GenerationStrategy(nodes=nodes))
    for index, trial in client.get_next_trials(6).items():
        client.complete_trial(index, {"loss": trial["x"] ** 2 + index / 10})
    original = kind.set_X_pending
    with pytest.MonkeyPatch.context() as patch:  # Only to get hold of it.
        patch.setattr(
            kind,
            "set_X_pending",
            lambda self, *args: (built.append(self), original(self, *args))[1],
        )
        assert len(client.get_next_trials(1)) == 1
    return client, built[0]


def direct(kind, fitted, measure):
    if kind is sf.qVertexDirection:
        inputs = getattr(fitted, "_original_train_inputs", None)
        return kind(
            fitted,
            measure,
            sf.DiscreteMeasure(fitted.train_inputs[0] if inputs is None else inputs),
        )
    return kind(fitted, measure, **OPTIONS.get(kind, {}))


REAL = RangeParameterConfig("x", (1.0, 3.0), "float")


@pytest.mark.sweep(1, 3)
@pytest.mark.parametrize("kind", MAKERS)
def test_ax_counts_each_trial_once_and_choices_as_choices(kind, tmp_path):
    choice = ChoiceParameterConfig("c", ["a", "b", "c"], "str", is_ordered=False)
    client, acquisition = client_with(
        kind, [REAL, choice, RangeParameterConfig("k", (1, 3), "int")]
    )
    integers = sf.DiscreteMeasure([[1.0], [2.0], [3.0]])
    measure = sf.ProductMeasure([[1.0], [3.0]], sf.DiscreteMeasure(torch.eye(3).double()), integers)
    Z = measure.sample(8, seed=0)[:, None]
    assert_close(acquisition(Z), direct(kind, acquisition.model, measure)(Z))

    client.save_to_json_file(path := str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(path)
    assert (
        loaded._generation_strategy.current_node.generator_specs[0].generator_kwargs[
            "botorch_acqf_class"
        ]
        is kind
    )


def test_a_range_with_a_step_is_even_in_the_default_measure():
    kind, steps = sf.qIntegralVarianceReduction, RangeParameterConfig("t", (5, 100), "int", 5)
    _, acquisition = client_with(kind, [REAL, steps])
    values = torch.arange(5.0, 101, 5, dtype=torch.float64)[:, None]
    # Ax may give its model the logarithms, but each value still has the same weight.
    logarithms = acquisition.model._original_train_inputs[:, 1].max() <= 2
    levels = sf.DiscreteMeasure(values.log10() if logarithms else values)
    measure = sf.ProductMeasure([[1.0], [3.0]], levels)
    Z = measure.sample(8, seed=0)[:, None]
    assert_close(acquisition(Z), direct(kind, acquisition.model, measure)(Z))


@pytest.mark.sweep(0, 2)
@pytest.mark.parametrize("kind", MAKERS)
def test_ax_integrates_at_the_target_fidelity(kind):
    _, acquisition = client_with(kind, [REAL, RangeParameterConfig("s", (0.1, 1.0), "float")], "s")
    Z = tensor([1.0, 0.1]) + 0.9 * points(8, 1, 2)
    assert_close(acquisition(Z), direct(kind, acquisition.model, [[1.0, 1.0], [3.0, 1.0]])(Z))


SAVE = """
from botorch_spacefill import qKernelHerding
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from botorch.acquisition.input_constructors import get_acqf_input_constructor
get_acqf_input_constructor(qKernelHerding)(bounds=[(0.0, 1.0)])
assert object_from_json(object_to_json(qKernelHerding)) is qKernelHerding
"""


def test_ax_can_save_a_class_that_it_has_used_without_our_module_for_it():
    run = subprocess.run(
        [sys.executable, "-c", SAVE], cwd=Path(__file__).parents[2], capture_output=True
    )
    assert run.returncode == 0, run.stderr.decode()


def tracked():
    return torch.ones(2).double().requires_grad_() * 0.5


def asked(loop):
    loop.tell(X, X.sum(1))
    loop.ask(2)
    return loop


SAMPLED = sf.DesignSpace(cube(2), inequality_constraints=[([0, 1], [1, 1], 0.5)])
Z = points(3, 1, 2, seed=2)
# Each makes an object, and reads something from it.
OBJECTS = {
    **{
        kind.__name__: (lambda make=make: make(X_pending=X[:1] / 2), lambda f: f(Z))
        for kind, make in MAKERS.items()
    },
    **{
        f"{kind.__name__}, {name}": (
            lambda kind=kind, name=name: kind(MODELS[name](), cube(2) + 1),
            lambda f: f(Z + 1),
        )
        for kind in (sf.qKernelHerding, sf.qIntegralVarianceReduction)
        for name in ("outputs", "list", "SAAS", "conditioned")
    },
    "sampled acquisition": (
        lambda: sf.qKernelHerding(PolynomialKernel(2), SAMPLED),
        lambda f: f(Z),
    ),
    "integral": (lambda: sf.integrate(model(), cube(2)), lambda result: result.mixture_variance),
    "rule": (lambda: sf.quadrature_rule(X, KERNEL, cube(2)), lambda rule: rule.weights),
    "design": (lambda: sf.refine(X, KERNEL, cube(2), max_steps=2), lambda design: design.points),
    "equilibrium": (lambda: sf.equilibrium_measure(X, KERNEL), lambda result: result.energy),
    "report": (lambda: sf.design_report(X, cube(2)), lambda report: report.scores),
    "spectral": (lambda: sf.SpectralModel(KERNEL, cube(2), 3), lambda model: model.features(X)),
    "result": (
        lambda: asked(sf.QuadratureLoop(cube(2))).result(),
        lambda result: sf.integrate(result.surrogate, cube(2)).mean,
    ),
    "loop": (lambda: asked(sf.QuadratureLoop(SAMPLED, num_initial=2)), lambda loop: loop.ask(1)),
    "engine": (lambda: sf.DesignEngine(SAMPLED).observe(X), lambda engine: engine.draw(2)),
    "space with a graph": (lambda: sf.DesignSpace(cube(2) * tracked()), lambda m: m.sample(2, 0)),
    "distribution with a graph": (
        lambda: sf.ProductMeasure(torch.distributions.Beta(tracked(), 2.0)),
        lambda m: sf.energy(KERNEL, m),
    ),
    "reduced kernel": (
        lambda: KERNEL.reduced(sf.GaussianMeasure(tracked(), tracked())),
        lambda k: k(X).to_dense(),
    ),
    "node": (lambda: SpaceFillingNode(5), lambda node: node._seed),
}


@pytest.mark.parametrize("name", OBJECTS)
def test_public_objects_can_be_pickled_and_copied(name):
    make, read = OBJECTS[name]
    original = make()
    twins = copy.deepcopy(original), pickle.loads(pickle.dumps(original))
    expected = read(original)
    for twin in twins:
        assert_close(read(twin), expected, rtol=1e-12, atol=0)
