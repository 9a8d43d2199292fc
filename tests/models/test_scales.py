"""A scale that the package does not have, against closed forms and a model of mapped values."""

import math
import pickle
from dataclasses import dataclass

import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.sampling.pathwise import draw_matheron_paths
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.models._scales import LOG, PLAIN, SCALES, OutcomeScale
from tests.models.cases import SQUARE, noise, square

X, NEW = square(12), square(5, seed=1)
Y = (3 + (4 * X[:, :1]).sin() * (1 + X[:, 1:]) + 0.1 * noise(12, 1)) ** 2


class Root(OutcomeScale):
    name = "root"

    def forward(self, y):
        return y.sqrt()

    def inverse(self, z):
        return z * z.abs()

    def slope(self, y):
        return 0.5 / y.sqrt()


def fit_on(scales, Y, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("botorch_spacefill.models._fit.choose_scales", lambda *_: scales)
        return sf.fit_surrogate(X, Y, SQUARE, **options)


@pytest.fixture(scope="module")
def pair():
    return fit_on((Root(),), Y), sf.fit_surrogate(X, Y.sqrt(), SQUARE)


def seeded(function):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return function()


def check_is_square(model, roots):
    """The roots are far above zero, so the outcome has the moments of a normal's square."""
    found, normal = model.posterior(NEW), roots.posterior(NEW)
    assert_close(found.mean, normal.mean**2 + normal.variance)
    assert_close(found.variance, 4 * normal.mean**2 * normal.variance + 2 * normal.variance**2)


def test_predictions_and_draws_are_in_raw_units(pair):
    model, roots = pair
    check_is_square(model, roots)
    check_is_square(
        model.condition_on_observations(X[:2] / 2, Y[:2]),
        roots.condition_on_observations(X[:2] / 2, Y[:2].sqrt()),
    )
    assert_close(model.train_targets, Y[:, 0])
    assert "root of output 0" in repr(model)
    for draw in (
        lambda each: each.posterior(NEW).rsample(torch.Size([3])),
        lambda each: draw_matheron_paths(each, torch.Size([3]))(NEW),
    ):
        found, expected = (seeded(lambda: draw(each)) for each in pair)  # noqa: B023
        assert_close(found, expected**2)
    assert torch.autograd.gradcheck(
        lambda x: model.posterior(x).variance, NEW.clone().requires_grad_()
    )


def test_the_integral_is_that_of_the_squared_process(pair):
    model, roots = pair
    nodes = square(40, seed=2)
    normal = roots.posterior(nodes).distribution
    m, C = normal.mean, normal.covariance_matrix
    with pytest.warns(NumericsWarning, match="root"):
        found = sf.integrate(model, SQUARE, num_samples=1024)
    fine = roots.posterior(torch.cartesian_prod(*[(torch.arange(60).double() + 0.5) / 60] * 2))
    assert found.mean.item() == pytest.approx(
        (fine.mean**2 + fine.variance).mean().item(), rel=1e-3
    )
    found = sf.integrate(model, sf.DiscreteMeasure(nodes))
    assert found.mean.item() == pytest.approx((m**2 + C.diagonal()).mean().item(), rel=1e-3)
    assert found.variance.item() == pytest.approx(
        (4 * m.outer(m) * C + 2 * C**2).mean().item(), rel=0.05
    )
    with pytest.raises(UnsupportedError, match="models the root"):
        sf.qIntegralVarianceReduction(model, SQUARE)


def test_values_and_noise_are_brought_to_the_scale():
    assert_close(fit_on((Root(),), Y, Yvar=0.04 * Y).likelihood.noise, Y.new_full((12,), 0.01))
    with pytest.raises(InputDataError, match=r"root of each value .* row 3 is -1"):
        fit_on((Root(),), Y.index_fill(0, torch.tensor(3), -1))


def test_each_output_has_its_own_scale(pair):
    model = fit_on((PLAIN, Root(), LOG), Y.repeat(1, 3))
    alone = [sf.fit_surrogate(X, Y, SQUARE, log_outcome=flag) for flag in (False, True)]
    together = model.posterior(NEW)
    for j, own in enumerate([alone[0], pair[0], alone[1]]):
        expected, part = own.posterior(NEW), model.subset_output([j]).posterior(NEW)
        assert_close((part.mean, part.variance), (expected.mean, expected.variance))
        assert_close(together.mean[:, [j]], expected.mean)
        assert_close(together.variance[:, [j]], expected.variance)
    with pytest.raises(InputDataError, match="positive values, but row 0 of output 2"):
        model.condition_on_observations(NEW[:1], [[-1.0, 0.0, 0.0]])


@dataclass(frozen=True)
class Gap(OutcomeScale):
    """The logarithm of the distance below a ceiling. It falls, and it has a parameter."""

    name = "log gap"
    ceiling: float

    def forward(self, y):
        return (self.ceiling - y).log()

    def inverse(self, z):
        return self.ceiling - z.exp()

    def slope(self, y):
        return 1 / (y - self.ceiling)


def test_a_scale_is_stored_by_its_name_and_its_parameters(monkeypatch):
    model = fit_on((PLAIN, Gap(30.1)), Y.repeat(1, 2))
    gaps = sf.fit_surrogate(X, 30.1 - Y, SQUARE, log_outcome=True).posterior(NEW)
    with pytest.raises(ValueError, match="outcome scale 'log gap'"):
        pickle.loads(pickle.dumps(model))
    monkeypatch.setitem(SCALES, Gap.name, Gap)
    found = pickle.loads(pickle.dumps(model)).posterior(NEW, output_indices=[1])
    assert_close((found.mean, found.variance), (30.1 - gaps.mean, gaps.variance))
    with pytest.raises(ValueError, match="plain, log gap"):
        fit_on((PLAIN, Gap(40.0)), Y.repeat(1, 2)).load_state_dict(model.state_dict())


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.floats(-5, 5), st.floats(1e-3, 2))
def test_the_general_moments_match_closed_forms(mean, deviation):
    normal = torch.tensor([[mean], [deviation**2]], dtype=torch.float64)
    assert_close(OutcomeScale.mean(LOG, *normal), LOG.mean(*normal), rtol=1e-8, atol=0)
    assert_close(OutcomeScale.variance(LOG, *normal), LOG.variance(*normal), rtol=1e-8, atol=0)
    # The signed square has a kink at zero.
    t = mean / deviation
    exact = (1 + t * t) * math.erf(t / 2**0.5) + t * (2 / math.pi) ** 0.5 * math.exp(-t * t / 2)
    assert Root().mean(*normal).item() / deviation**2 == pytest.approx(exact, abs=1e-4)
