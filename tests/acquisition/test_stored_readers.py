"""Pickles of the objects that read a model: acquisition functions, and models of averages."""

import copy
import io
import pickle
from functools import cache
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.quadrature.models import BOUNDS, data, points, single

FIXTURES = Path(__file__).parents[1] / "fixtures"
FILES = "release_379de5c/model_readers.pkl", "model_readers_v1.pkl"
MAKERS = {
    "integral": lambda model: sf.qIntegralVarianceReduction(model, BOUNDS, X_pending=points(1)),
    "prediction": lambda model: sf.qPredictionVarianceReduction(model, BOUNDS, noise=0.3),
    "herding": lambda model: sf.qKernelHerding(model, BOUNDS, X_baseline=points(2, seed=8)),
    "vertex": lambda model: sf.qVertexDirection(model, BOUNDS, sf.DiscreteMeasure(points(3))),
    "average": lambda model: sf.marginalize(model, BOUNDS[:, 1:], [1]),
}

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")


@cache
def stored(name):
    return pickle.loads((FIXTURES / name).read_bytes())


def with_twins(original):
    return original, pickle.loads(pickle.dumps(original)), copy.deepcopy(original)


def values(reader):
    X = points(3, 2, seed=4)
    return reader.posterior(X[..., :1]).variance if hasattr(reader, "posterior") else reader(X)


@pytest.mark.parametrize("name", FILES)
def test_acquisition_functions_give_their_values_and_can_be_stored_again(name):
    X = stored(name)["points"]
    for kind, (function, expected) in stored(name)["functions"].items():
        # The exact IMSPE of this surrogate cancels, so the order of its sums moves it by 3e-6.
        rtol = 1e-5 if kind == "surrogate's products" else 1e-9
        for twin in with_twins(function):
            assert_close(twin(X), expected, rtol=rtol, atol=1e-12)
        pending = twin.X_pending
        twin.set_X_pending(X[0])
        assert not torch.allclose(twin(X), expected)
        twin.set_X_pending(pending)
        assert_close(twin(X), expected, rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("name", FILES)
def test_averages_give_their_values_and_can_be_stored_again(name):
    for model, *expected in stored(name)["averages"].values():
        for twin in with_twins(model):
            posterior = twin.posterior(stored(name)["points"][..., :1])
            assert_close([posterior.mean, posterior.variance], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("kind", MAKERS)
def test_a_pickle_holds_the_model_as_it_was_read(kind):
    model = single()
    reader = MAKERS[kind](model)
    expected, reader.note = values(reader), "kept"
    model.covar_module.lengthscale = 5.0
    twin = pickle.loads(pickle.dumps(reader))
    assert twin.note == "kept" and torch.equal(values(twin), expected)


@pytest.mark.parametrize("kind", MAKERS)
def test_a_pickle_names_none_of_the_workings(kind):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(name if module.startswith("botorch_spacefill") else None)
            return super().find_class(module, name)

    reader = MAKERS[kind](sf.fit_surrogate(*data(), BOUNDS))
    Reader(io.BytesIO(pickle.dumps(reader))).load()
    assert named - {None, type(reader).__name__} <= set(sf.__all__)


@pytest.mark.parametrize("kind", ["integral", "average"])
def test_a_newer_state_is_refused(kind):
    reader = MAKERS[kind](single())
    state = reader.__getstate__()
    state.update({"_stored": {"version": 2}} if kind == "average" else {"_version": 2})
    with pytest.raises(ValueError, match="upgrade"):
        object.__new__(type(reader)).__setstate__(state)
