"""The draws behind every interval, against each model's own posterior."""

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Log
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.analysis._beliefs import read_beliefs
from botorch_spacefill.quadrature._pairing import measure_for
from tests.quadrature import models
from tests.quadrature.models import BOUNDS
from tests.quadrature.test_other_models import transformed

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
COUNT = 8192  # A covariance of 4,096 pairs errs by at most 2.2% of the variance.


def surrogate(m=1):
    X = models.points(9)
    return sf.fit_surrogate(X, torch.stack([X.prod(1).sin(), X[:, 0].abs()], 1)[:, :m], BOUNDS)


CASES = {
    **{kind: lambda kind=kind: models.case(kind)[:2] for kind in models.EVERY},
    "surrogate": lambda: (surrogate(2), BOUNDS),
    "surrogate, fantasized": lambda: (models.fantasized(surrogate()), BOUNDS),
    "marginal": lambda: (sf.marginalize(models.single(m=2), BOUNDS[:, 1:], [1]), BOUNDS[:, :1]),
}


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("kind", CASES)
@torch.no_grad()
def test_draws_have_the_posterior_mean_and_covariance_within_each_set(kind):
    model, measure = CASES[kind]()
    measure = measure_for(model, measure)
    X = measure.sample(6, seed=3).double()
    (mean, covariance), start = models.joint(model, X), 0
    for belief in read_beliefs(model, measure):
        own = slice(start, start := start + belief.shape[-1])
        centre, expected = mean[..., own, :], covariance[..., own, :, :]
        assert_close(belief.mean(X), centre, rtol=1e-6, atol=1e-8)
        if belief.is_ensemble:
            gaps = centre - (centre := centre.mean(-3)).unsqueeze(-3)
            expected = (expected + gaps[..., None] * gaps[..., None, :]).mean(-4)
        found, draws = belief.own_draws(X.view(2, 3, -1), COUNT)
        assert_close(found.flatten(-2), centre, rtol=1e-6, atol=1e-8)
        offsets = (draws.flatten(-2) - centre).movedim(0, -1)
        deviations = expected.diagonal(dim1=-2, dim2=-1).sqrt()
        errors = (offsets @ offsets.mT / len(draws) - expected) / deviations[..., None]
        errors = (errors / deviations[..., None, :]).abs()
        assert errors[..., :3, :3].max() < 0.11 and errors[..., 3:, 3:].max() < 0.11
        if "surrogate" not in kind:  # The anchors all but determine these smooth GPs.
            assert errors.max() < 0.15


def test_a_log_outcome_is_drawn_in_its_own_units():
    model, X = transformed(Log()), models.points(4, seed=5)
    (belief,) = read_beliefs(model, sf.UniformMeasure(BOUNDS))
    mean, draws = belief.own_draws(X[:, None], COUNT)
    latent = model.posterior(X)._posterior
    assert_close(mean[0], model.posterior(X).mean)
    assert_close(draws.log().mean(0)[0], latent.mean)
    assert_close(draws.log().var(0)[0], latent.variance, rtol=0.11, atol=0)


def test_a_deterministic_model_has_no_doubt():
    model = GenericDeterministicModel(lambda X: X.prod(-1, True))
    (belief,) = read_beliefs(model, sf.UniformMeasure(BOUNDS))
    mean, draws = belief.draws(X := models.points(2, 3))
    assert torch.equal(mean[0], X.prod(-1)) and (draws == mean).all()


@pytest.mark.parametrize("repeats", [1, 2])
def test_q_squared_is_that_of_leaving_each_point_out(repeats):
    X = models.points(16).repeat(repeats, 1)
    Y = X.prod(1, True).sin() + 0.1 * torch.arange(len(X))[:, None].cos()

    def build(rows):
        return SingleTaskGP(X[rows], Y[rows], outcome_transform=None)

    point = torch.arange(len(X)) % 16
    predicted = torch.cat([build(point != k).posterior(X[[k]]).mean for k in range(16)])[point]
    degrees = len(X) - 1  # Two lengthscales, the noise and the constant are fitted.
    lost = (degrees + 4) / (degrees - 4) * (predicted - Y).square().mean() / Y.var(correction=0)
    assert_close(sf.sobol_indices(build(point >= 0), BOUNDS).q_squared, 1 - lost[None].detach())
