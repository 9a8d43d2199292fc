"""Stored surrogates, states, posteriors and paths predict as they did when they were stored."""

import pickle
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.models.cases import LAB

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def released():
    return pickle.loads((FIXTURES / "surrogates_379de5c.pkl").read_bytes())


def check(posterior, moments):
    assert_close((posterior.mean, posterior.variance), moments, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", ["mixed", "log", "categories"])
def test_states_that_knew_a_family_by_its_place(released, name):
    stored = released[name]
    X, Y, space, options = (stored[key] for key in ("X", "Y", "space", "options"))
    model = sf.fit_surrogate(X, Y, space, **options)
    model.load_state_dict(sf.fit_surrogate(X, Y.flip(0), space, **options).state_dict())
    model.load_state_dict(stored["state"])
    for each in (model, stored["model"], pickle.loads(pickle.dumps(stored["model"]))):
        check(each.posterior(stored["new"]), stored["moments"])
        assert repr(each) == stored["text"]


def test_posteriors_and_paths_that_were_pickled_with_their_families(released):
    for stored in (released["mixed"], released["log"]):
        check(pickle.loads(pickle.dumps(stored["posterior"])), stored["moments"])
    assert_close(stored["paths"](stored["new"]), stored["values"])


def test_a_state_that_names_its_families_and_scales():
    stored = torch.load(FIXTURES / "surrogate_state_v3.pt", weights_only=True)
    assert stored["state"]["version"] == 3
    model = sf.fit_surrogate(stored["X"], stored["Y"], LAB, log_outcome=True)
    other = sf.fit_surrogate(stored["X"], stored["Y"].flip(0), LAB, log_outcome=True)
    for state in (other.state_dict(), stored["state"]):
        assert all(type(value) is torch.Tensor for value in state.values())
        model.load_state_dict(state)
    check(model.posterior(stored["new"]), stored["moments"])


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_a_model_with_learnt_scales_doubts_and_noise():
    stored = pickle.loads((FIXTURES / "surrogate_v4.pkl").read_bytes())
    model, new, (X, Y, box, bounds) = (stored[key] for key in ("model", "new", "arguments"))
    other = sf.fit_surrogate(X, Y, box, log_outcome=False)
    same = sf.fit_surrogate(X, Y, box, outcome_bounds=bounds)
    for state in (other.state_dict(), stored["state"]):
        same.load_state_dict(state)
    for each in (model, same):
        check(each.posterior(new, observation_noise=True), stored["moments"])
        assert_close(vars(each.left_out()), vars(stored["rows"]), equal_nan=True)
    assert repr(model) == stored["text"]
    # The chances are not stored. They follow from the failed runs, which are.
    chances = model.success_probability(new)
    assert_close(
        chances, sf.fit_surrogate(X, Y, box, outcome_bounds=bounds).success_probability(new)
    )
    assert torch.equal(chances > 0.5, stored["chances"] > 0.5)
    assert_close(stored["output"].quantile(0.99).interval(), stored["quantile"])
    assert not stored["output"].probability(below=0).interval()[1].any()


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_a_model_with_sources_and_descriptors():
    stored = pickle.loads((FIXTURES / "surrogate_v5.pkl").read_bytes())
    model, new, (X, Y, space, source) = (stored[key] for key in ("model", "new", "arguments"))
    same = sf.fit_surrogate(X, Y, space, source=source)
    for state in (sf.fit_surrogate(X, 2 * Y, space, source=source).state_dict(), stored["state"]):
        same.load_state_dict(state)
    for each in (model, same):
        check(each.posterior(new), stored["moments"])
        assert_close(vars(each.left_out()), vars(stored["rows"]), equal_nan=True)
