"""Objects pickled by earlier releases open, give the values stored beside them, and resume."""

import importlib
import io
import math
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill._storage.moved import LEFT, MOVED
from tests.models.cases import fitted

FIXTURES = Path(__file__).parents[1] / "fixtures"
SQUARE = [[0.0, 0.0], [1.0, 1.0]]
SECOND_RELEASE, THIRD_RELEASE = FIXTURES / "release_a328fb9", FIXTURES / "release_379de5c"


def load(name, version=1, folder=None):
    folder = folder or FIXTURES / f"pickles_v{version}"
    return pickle.loads((folder / f"{name}.pkl").read_bytes())


each_release = pytest.mark.parametrize(
    "folder",
    [FIXTURES / "pickles_v1", SECOND_RELEASE, THIRD_RELEASE],
    ids=lambda folder: folder.name,
)
later_releases = pytest.mark.parametrize(
    "folder", [SECOND_RELEASE, THIRD_RELEASE], ids=lambda folder: folder.name
)


def wave(X):
    """The function that the stored loop and result evaluated."""
    return (3 * X).sin().sum(1)


WAVE_MEAN = 2 * (1 - torch.tensor(3.0).double().cos().item()) / 3


def assert_in_square(X):
    assert X.min() >= 0 and X.max() <= 1


def assert_in_stored_space(X):
    assert (X[:, :2] >= 0).all() and (X[:, :2].sum(1) <= 1).all()
    assert set(X[:, 2].tolist()) <= {1, 2, 4, 8} and set(X[:, 3].tolist()) <= {0, 1, 2}


@each_release
def test_kernels(folder):
    stored = load("kernels", folder=folder)
    for kernel, gram in zip(stored["object"], stored["grams"], strict=True):
        assert_close(kernel(stored["X"]).to_dense(), gram, rtol=1e-12, atol=1e-14)
        assert kernel.energy(SQUARE).isfinite()


@each_release
def test_measures(folder):
    stored, kernel = load("measures", folder=folder), sf.SquaredExponentialKernel(lengthscale=0.5)
    for measure, values in zip(stored["object"], stored["potentials"], strict=True):
        assert_close(sf.potential(stored["X"], kernel, measure), values, rtol=1e-10, atol=0)
        assert sf.draw_design(measure, 2, seed=0).shape == (2, 2)


@each_release
def test_space(folder):
    X = sf.draw_design(load("space", folder=folder)["object"], 12, seed=0)
    assert_in_stored_space(X)
    assert X[:, 3].long().bincount().tolist() == [4, 4, 4]


@each_release
def test_model(folder):
    stored = load("model", folder=folder)
    model = stored["object"]
    assert_close(model.posterior(stored["X"]).mean, stored["mean"], rtol=1e-10, atol=0)
    nodes = sf.UniformMeasure(SQUARE).sample(1024, seed=0)
    average = model.posterior(nodes).mean.mean(0)
    assert_close(sf.integrate(model, SQUARE).mean, average, rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    ("name", "check"),
    [("engine_box", assert_in_square), ("engine_space", assert_in_stored_space)],
)
@each_release
def test_engines(name, check, folder):
    stored = load(name, folder=folder)
    engine = stored["object"]
    assert_close(engine.state_dict(), stored["state"], rtol=0, atol=0)
    more = engine.draw(4)
    check(more)
    assert len(torch.cat([stored["drawn"], more]).unique(dim=0)) == 9
    engine.reset().load_state_dict(stored["state"])
    assert torch.equal(engine.draw(4), more)


@each_release
def test_loop(folder):
    stored = load("loop", folder=folder)
    loop, resumed = stored["object"], sf.QuadratureLoop(SQUARE)
    resumed.load_state_dict(stored["state"])
    for each in (loop, resumed):
        assert torch.equal(each.X, stored["X"]) and torch.equal(each.Y, stored["Y"])
        assert torch.equal(each.X_pending, stored["pending"])
        result = each.run(wave, 16, q=2)
        assert torch.equal(result.X[:12], torch.cat([stored["X"], stored["pending"]]))
        assert result.mean.item() == pytest.approx(WAVE_MEAN, abs=0.01)


@each_release
def test_result(folder):
    stored = load("result", folder=folder)
    result = stored["object"]
    assert torch.equal(result.mean, stored["mean"]) and torch.equal(result.X, stored["X"])
    lower, upper = result.interval()
    assert lower < WAVE_MEAN < upper
    assert_close(sf.integrate(result.model, SQUARE).mean[0], result.mean, rtol=1e-6, atol=0)


def bowl_and_kink(X):
    return torch.stack([((X - 0.4) ** 2).sum(1), (X - 0.5).abs().sum(1)], 1)


def test_loop_with_several_outputs():
    stored = load("loop", version=2)
    loop, state = stored["object"], stored["state"]
    assert_close((loop.X, loop.Y), (state["X"], state["Y"]), rtol=0, atol=0)
    result = loop.run(bowl_and_kink, 28)
    assert torch.equal(result.X[24:26], state["pending"])
    assert result.mean.tolist() == pytest.approx([14 / 75, 1 / 2], abs=0.01)


def test_result_with_anova_kernels():
    stored = load("result", version=2)
    result = stored["object"]
    assert_close(result.interval(), stored["interval"], rtol=1e-12, atol=0)
    assert_close(sf.integrate(result.model, SQUARE).mean, stored["mean"], rtol=1e-6, atol=0)
    assert_close(result.model.posterior(result.X).mean, bowl_and_kink(result.X), rtol=0, atol=1e-3)


@pytest.mark.parametrize("version", [1, 2])
def test_spectral_models_acquisitions_and_results(version):
    stored = load("algorithms", version)
    X, (_, equilibrium, report, rule, integral) = stored["X"], stored["results"]
    assert_close(stored["spectral"].features(X), stored["features"], rtol=1e-10, atol=1e-12)
    assert len(stored["acquisitions"]) == (0, 4)[version - 1]  # Version 1 could not pickle them.
    for acquisition, values in zip(stored["acquisitions"], stored["values"], strict=True):
        assert_close(acquisition(stored["Z"]), values, rtol=1e-9, atol=1e-12)
    kernel = sf.ProductMaternKernel(lengthscale=0.4)
    assert_close(rule.weights, sf.quadrature_rule(X, kernel, SQUARE).weights)
    assert_close(equilibrium.energy, sf.equilibrium_measure(X, kernel).energy)
    assert report.scores == pytest.approx(sf.design_report(X, SQUARE).scores)
    assert integral.mean.shape == (1,)


@pytest.mark.parametrize("module", MOVED | LEFT)
def test_every_moved_class_is_found_under_its_former_name(module):
    former = importlib.import_module(f"botorch_spacefill.{module}")
    for entry in " ".join((MOVED | LEFT)[module].values()).split():
        names = entry.split("=")
        assert getattr(former, names[0]).__name__ == names[-1]


def test_surrogates_and_known_noise():
    stored = load("surrogates", 6)
    X, values = stored["X"], stored["values"]
    for name in ("plain", "conditioned", "marginal"):
        posterior = stored[name].posterior(X[:, : 3 - (name == "marginal")])
        assert_close((posterior.mean, posterior.variance), values[name])
    assert stored["plain"].label == "mine" and "cost: leave" in str(stored["plain"])
    assert_close(stored["plain"].q_squared, values["q_squared"])
    for name in ("integral", "prediction"):
        assert_close(stored[name](X[:, None]), values[name])
    twin = stored["result"].surrogate
    assert_close(twin.posterior(X).mean, values["result"])
    twin.load_state_dict(stored["state_dict"])
    assert_close(twin.posterior(X).mean, values["state_dict"])
    assert_close(stored["loop"].result().surrogate.likelihood.noise, values["noise"])


def test_distributions_estimates_indices_and_a_copula():
    stored = load("analyses", 7)
    output, values = stored["output"], stored["values"]
    assert_close(stored["copula"].sample(4, seed=0), values["sample"])
    assert stored["copula"].names == stored["effects"].names == ("a", "b")
    assert_close(output.quantile(0.9).interval(), values["quantile"])
    assert_close(output.std().interval(0.5), values["std"])
    assert_close(stored["effects"].interval(), values["effects"])
    assert_close(stored["indices"].interval(0.8)[0].total, values["total"])
    assert_close(sf.integrate(stored["marginal"], [[0], [1]]).mean, values["integral"])
    assert stored["risk"].is_bound and stored["risk"].value == values["risk"]


def test_an_evidence_its_loop_and_a_model_of_logarithms():
    stored = load("logarithms", 8)
    evidence, values = stored["evidence"], stored["values"]
    assert_close(evidence.interval(), values["interval"])
    assert evidence.posterior.names == ("a", "b") and evidence.Y.isinf().any()
    assert_close(stored["model"].posterior(stored["X"]).mean, values["mean"])
    assert "log of" in repr(stored["model"])
    resumed = stored["evidence_loop"].run(lambda X: -50 * (X - 0.5).square().sum(1), 30, q=10)
    assert torch.equal(resumed.X[:20], evidence.X)
    assert resumed.value.item() == pytest.approx(math.log(math.pi / 50), abs=0.02)
    assert stored["log_loop"].result().mean.item() == pytest.approx((math.e - 1) ** 2, rel=1e-3)


def stored_space():
    return sf.DesignSpace(
        torch.tensor([[0, 0, 1, 0], [1, 1, 8, 2.0]]),
        discrete_dims={2: [1, 2, 4, 8]},
        cat_dims={3: [0, 1, 2]},
        log_dims=[2],
        inequality_constraints=[([0, 1], [-1, -1], -1)],
        nonlinear_inequality_constraints=[(torch.sum, True)],
    )


def used_engine(space):
    engine = sf.DesignEngine(space, X_baseline=sf.draw_design(space, 2, seed=0), seed=0)
    engine.draw(3)
    return engine


def used_loop(space):
    loop = sf.QuadratureLoop(space, seed=0)
    loop.run(wave, 12, q=6)
    return loop


@pytest.mark.parametrize(
    "build",
    [
        stored_space,
        lambda: used_engine({"s": ["a", "b"], "x": (0, 1)}),
        lambda: used_engine(SQUARE),
        lambda: used_engine(stored_space()),
        lambda: used_engine(sf.DiscreteMeasure(torch.rand(20, 2))),
        lambda: used_loop(SQUARE),
        lambda: sf.propagate(fitted(), sf.DiscreteMeasure(SQUARE)),
        lambda: sf.shapley_effects(fitted(), SQUARE),
        lambda: sf.GaussianCopula(SQUARE, [[1, 0.5], [0.5, 1]]),
        lambda: used_loop(stored_space()).result().surrogate,
        lambda: used_loop(stored_space()),
        *(lambda name=name: load(name)["object"] for name in ("space", "engine_space", "loop")),
    ],
)
def test_spaces_engines_and_loops_pickle_small_and_name_only_public_classes(build):
    named = []

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.append((module, name))
            return super().find_class(module, name)

    stored = pickle.dumps(built := build())
    Recorder(io.BytesIO(stored)).load()
    ours = [(module, name) for module, name in named if module.startswith("botorch_spacefill")]
    assert ours and all("._" not in module and name in sf.__all__ for module, name in ours)
    # A distribution keeps its model, for joint and rare events.
    kept = len(pickle.dumps(fitted())) if isinstance(built, sf.OutputDistribution) else 0
    assert len(stored) - kept < 15_000


def test_a_space_and_an_engine_keep_their_dtype_and_their_users_attributes():
    space = stored_space()
    engine = used_engine(torch.distributions.Normal(torch.tensor(0.0), 1.0).expand([2]))
    space.label, engine.label = "$x$", "y"
    twin_space, twin_engine = pickle.loads(pickle.dumps((space, engine)))
    assert (twin_space.label, twin_engine.label) == ("$x$", "y")
    assert_close(twin_space.sample(9, seed=0), space.sample(9, seed=0), rtol=0, atol=0)
    assert_close(twin_engine.draw(2), engine.draw(2), rtol=0, atol=0)


@pytest.mark.parametrize("build", [stored_space, lambda: sf.DesignEngine(SQUARE), fitted])
def test_a_newer_format_is_refused(build):
    original = build()
    state = original.__getstate__()
    state["_stored"]["version"] = 99
    with pytest.raises(Exception, match=r"(format|version) 99"):
        object.__new__(type(original)).__setstate__(state)


def test_versioned_space_engine_and_loop():
    stored = load("states", version=3)
    space, engine, loop = stored["space"], stored["engine"], stored["loop"]
    assert_close(engine.state_dict(), stored["engine_state"], rtol=0, atol=0)
    assert_close((loop.X, loop.Y), (stored["X"], stored["Y"]), rtol=0, atol=0)
    for X in (space.sample(64, seed=0), engine.draw(4), loop.ask(2)):
        assert X.dtype == torch.float32
        assert_in_stored_space(X)


def test_space_with_optional_columns_and_engine_with_names():
    stored = load("states", version=4)
    space, engine = stored["space"], stored["engine"]
    assert_close(engine.state_dict(), stored["engine_state"], rtol=0, atol=0)
    for X in (space.sample(64, seed=0), engine.draw(4)):
        assert_close(X.sum(1), X.new_ones(len(X)))
        assert ((X > 0).sum(1) <= 2).all() and ((X == 0) | (X >= 0.1)).all()
    pandas = pytest.importorskip("pandas")
    with pytest.raises(Exception, match="'e'"):
        engine.observe(pandas.DataFrame([[1.0, 0, 0, 0]], columns=list("abce")))


def test_named_space_with_forbidden_combinations_and_a_loop_with_learnt_names():
    stored = load("states", version=5)
    space, engine = stored["space"], stored["engine"]
    assert "y <= 0.5" in repr(space) and "never solvent = DMF with T = 80" in repr(space)
    assert space.to_table(stored["X"]).to_dict("list") == stored["cells"]
    assert space.contains([[2, 80, 1, 0], [1, 80, 1, 0]]).tolist() == [False, True]
    assert_close(engine.state_dict(), stored["engine_state"], rtol=0, atol=0)
    assert space.contains(engine.observe({**stored["cells"], "e": [0] * 4}).draw(2)[:, :4]).all()
    resumed = sf.QuadratureLoop(SQUARE)
    resumed.load_state_dict(stored["loop_state"])
    for loop in (stored["loop"], resumed):
        loop.tell({"v": [0.0], "u": [1.0]}, [3.0])
        assert loop.X.tolist() == [[0.25, 0.75], [0.5, 0.125], [1, 0]]


def test_older_spaces_describe_themselves():
    for space in (load("space")["object"], load("space", folder=SECOND_RELEASE)["object"]):
        assert "x1 + x2 <= 1" in repr(space) and space._description.categorical == [3]
        assert space.contains(space.to_table(space.sample(8, seed=0))).all()


@later_releases
def test_released_measures_keep_their_names(folder):
    stored = load("more_measures", folder=folder)
    kernel, X = sf.SquaredExponentialKernel(lengthscale=0.5), stored["X"]
    for measure, values in zip(stored["object"], stored["potentials"], strict=True):
        assert_close(sf.potential(X, kernel, measure), values, rtol=1e-10, atol=0)
        assert sf.draw_design(measure, 2, seed=0).shape == (2, 2)
    pandas = pytest.importorskip("pandas")
    for place, names in ((1, ["b", "a"]), (2, ["v", "u"])):
        swapped = pandas.DataFrame(X.flip(1).numpy(), columns=names)
        found = sf.potential(swapped, kernel, stored["object"][place])
        assert_close(found, stored["potentials"][place], rtol=1e-10, atol=0)


@later_releases
def test_released_formulation(folder):
    stored = load("engine_formulation", folder=folder)
    engine, space = stored["object"], stored["space"]
    assert_close(engine.state_dict(), stored["state"], rtol=0, atol=0)
    resumed = sf.DesignEngine(space)
    resumed.load_state_dict(stored["state"])
    more = engine.draw(4)
    assert torch.equal(resumed.draw(4), more)
    assert len(torch.cat([stored["drawn"], more]).unique(dim=0)) == 9
    for X in (more, space.sample(64, seed=0)):
        parts = X[:, :3]
        assert_close(parts.sum(1), X.new_ones(len(X)))
        assert ((parts > 0).sum(1) <= 2).all() and ((parts == 0) | (parts >= 0.1)).all()
        assert set(X[:, 3].tolist()) <= {0, 1, 2}


@later_releases
def test_released_analyses(folder):
    stored = load("analyses", folder=folder)
    average, indices = stored["object"]
    for each in (average, pickle.loads(pickle.dumps(average)).to("cpu")):
        assert_close(each.posterior(stored["X"]).mean, stored["mean"], rtol=1e-10, atol=0)
        assert each.posterior(stored["X"]).rsample(torch.Size([3])).isfinite().all()
    assert torch.equal(indices.total, stored["total"]) and "0.915" in repr(indices)
    assert (indices.q_squared is None) == (folder == SECOND_RELEASE)
    assert sf.integrate(average, [[0], [1]]).mean.isfinite().all()


@later_releases
def test_released_result_with_several_outputs(folder):
    stored = load("several_outputs", folder=folder)
    result = stored["object"]
    assert torch.equal(result.mean, stored["mean"])
    assert_close(sf.integrate(result.model, SQUARE).mean, stored["integral"], rtol=1e-9, atol=0)
    (lower, upper), exact = result.interval(), torch.tensor([WAVE_MEAN, 1 / 4])
    assert (lower < exact).all() and (exact < upper).all()


@later_releases
def test_released_checkpoint(folder, tmp_path):
    calls, path = [], shutil.copy(folder / "checkpoint.pt", tmp_path)
    stored = torch.load(path, weights_only=True)

    def f(X):
        calls.append(X)
        return torch.stack([wave(X), X.prod(1)], 1)

    result = sf.bayes_quad(f, SQUARE, 16, checkpoint=path)
    assert len(calls) == 4
    assert_close((result.X[:12], result.Y[:12]), (stored["X"], stored["Y"]), rtol=0, atol=0)
    assert result.mean.tolist() == pytest.approx([WAVE_MEAN, 1 / 4], abs=0.005)


def test_released_surrogates():
    stored = load("surrogates", folder=THIRD_RELEASE)
    runs, space, X = stored["runs"], stored["space"], stored["X"]
    refitted = [
        sf.fit_surrogate(runs, ["y", "rate"], space),
        sf.fit_surrogate(runs, "rate", space, log_outcome=True),
    ]
    for j, model in enumerate(refitted):
        model.load_state_dict(stored["states"][j])
        for each in (model, stored["object"][j]):
            assert_close(each.posterior(X).mean, stored["means"][j], rtol=1e-8, atol=0)
            assert_close(each.posterior(X).variance, stored["variances"][j], rtol=1e-5, atol=0)


def test_released_estimates():
    stored = load("estimates", folder=THIRD_RELEASE)
    copula, *estimates = stored["object"]
    assert_close(copula.sample(4, seed=0), stored["sample"])
    assert_close([each.value for each in estimates], stored["values"], rtol=0, atol=0)
    assert_close([each.interval() for each in estimates], stored["intervals"])


def test_released_evidence(tmp_path):
    stored = load("evidence", folder=THIRD_RELEASE)
    result = stored["object"]
    assert torch.equal(result.value, stored["value"]) and torch.equal(result.X, stored["X"])
    assert result.posterior.sample(256, seed=0).mean().item() == pytest.approx(0.4, abs=0.02)
    path = shutil.copy(THIRD_RELEASE / "evidence.pt", tmp_path)
    resumed = sf.log_evidence(lambda X: -20 * ((X - 0.4) ** 2).sum(1), SQUARE, 26, checkpoint=path)
    side = math.sqrt(math.pi / 80) * (math.erf(0.6 * 20**0.5) + math.erf(0.4 * 20**0.5))
    assert torch.equal(resumed.X[:24], stored["X"])
    assert resumed.value.item() == pytest.approx(2 * math.log(side), abs=0.01)


def test_released_checkpoint_of_logarithms(tmp_path):
    path = shutil.copy(THIRD_RELEASE / "log_checkpoint.pt", tmp_path)
    stored = torch.load(path, weights_only=True)
    result = sf.bayes_quad(lambda X: wave(X).exp(), SQUARE, 16, checkpoint=path, log_outcome=True)
    assert torch.equal(result.Y[:12], stored["Y"])
    exact = wave(sf.UniformMeasure(SQUARE).sample(4096, seed=0)).exp().mean()
    assert_close(result.mean, exact, rtol=0.01, atol=0)
