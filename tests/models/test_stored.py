"""A surrogate keeps the points whose runs failed, whatever is done to it."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from botorch.exceptions import InputDataWarning
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.models.cases import SQUARE, fitted, square, waves

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_failed_points_are_kept():
    X, new = square(9).float(), square(2, seed=1)
    Y = waves(X)
    Y[[2, 5]] = Y[7, 1] = torch.nan
    with pytest.warns(InputDataWarning, match="missing"):
        model = sf.fit_surrogate(X, Y, SQUARE)
    given = model.condition_on_observations(new, waves(new))
    refitted, loaded = copy.copy(given), copy.deepcopy(model)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(refitted.likelihood, refitted))
    loaded.load_state_dict(fitted(2).state_dict())
    twins = given, refitted, loaded, pickle.loads(pickle.dumps(given)), model.subset_output([0])
    for each in (model, *twins, copy.copy(model).double()):
        assert torch.equal(each._failed_points, X[[2, 5]].double())
    assert torch.equal(model.subset_output([1])._failed_points, X[[2, 5, 7]].double())
    assert fitted()._failed_points.shape == (0, 2)


def test_pickles_with_and_without_failed_points_open():
    stored = pickle.loads((FIXTURES / "surrogate_v3.pkl").read_bytes())
    posterior = stored["model"].posterior(stored["X"])
    assert_close((posterior.mean, posterior.variance), stored["moments"])
    assert torch.equal(stored["model"]._failed_points, stored["failed"])
    older = pickle.loads((FIXTURES / "pickles_v6" / "surrogates.pkl").read_bytes())
    assert older["plain"]._failed_points.shape == (0, 3)
