"""A family that the package does not have needs only its class, and its entry in the list."""

import pickle

import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.embedding._formulas.anova import stationary
from botorch_spacefill.models._fitting.families import Smooth, families
from botorch_spacefill.models._plain import likeliest_models
from tests.models.cases import SQUARE, fitted, joint, noise, square, waves

X, NEW = square(12), square(4, seed=1)
Y = waves(X)[:, 0] + 0.5 * noise(12)


class ProductMatern(Smooth):
    def __init__(self, coordinates, noise):
        super().__init__(coordinates, noise, alike=False)
        self.name = "Matern 3/2"

    def _atom(self, values):
        return stationary(self.coordinates.ordered, 1.5, 1 / values["columns"])


@pytest.fixture
def listing(monkeypatch):
    return lambda new: monkeypatch.setattr(
        "botorch_spacefill.models._fitting.members.families", new
    )


def test_it_is_fitted_integrated_drawn_and_made_a_plain_gp(listing):
    listing(lambda *given: [ProductMatern(*given)])
    model = sf.fit_surrogate(X, Y, SQUARE)
    assert "100% Matern 3/2" in repr(model)

    member = model._averages[0].parts[0].member
    rates = torch.tensor(member.family.named(member.parameters)["columns"]).exp()
    a = 3**0.5 * rates * (member.Z[:, None] - member.Z).abs()
    kernel = likeliest_models(model)[0].covar_module.base_kernel
    assert_close(kernel(member.Z).to_dense(), ((1 + a) * (-a).exp()).prod(-1))

    mean, covariance = joint(
        model, torch.cartesian_prod(*[(torch.arange(30).double() + 0.5) / 30] * 2)
    )
    integral = sf.integrate(model, SQUARE)
    assert integral.mean.item() == pytest.approx(mean.mean().item(), rel=1e-4)
    assert integral.variance.item() == pytest.approx(covariance.mean().item(), rel=0.01)

    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = torch.cat([draw_matheron_paths(model, torch.Size([250]))(NEW) for _ in range(8)])
    mean, covariance = joint(model, NEW)
    assert ((draws.mean(0) - mean).abs() < 0.1 * covariance.diagonal().sqrt()).all()
    assert_close(draws.var(0), covariance.diagonal(), rtol=0.15, atol=0)


def test_stored_models_do_not_depend_on_its_place_in_the_list(listing):
    before, expected = pickle.dumps(fitted()), joint(fitted(), NEW)
    listing(lambda *given: [ProductMatern(*given), *families(*given)])
    assert_close(joint(earlier := pickle.loads(before), NEW), expected)
    model = sf.fit_surrogate(X, Y, SQUARE, start=earlier)
    stored = pickle.dumps(model)
    listing(lambda *given: [*families(*given), ProductMatern(*given)])
    assert_close(joint(pickle.loads(stored), NEW), joint(model, NEW))
    listing(families)
    with pytest.raises(ValueError, match="kernel family 'Matern 3/2'"):
        pickle.loads(stored)
