"""The outcome scales, against closed forms and their own maps."""

import math
import pickle
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.models._fitting import choosing
from botorch_spacefill.models._scales import (
    LOG,
    SCALES,
    Bounded,
    Logit,
    OutcomeScale,
    Root,
    ShiftedLog,
    load_scale,
)
from tests.models.cases import SQUARE, square

KINDS = [LOG, ShiftedLog(-2.0), ShiftedLog(9.0, -1.0), Root(0.5), Root(9.0, -1.0), Logit(0.0, 9.0)]
quick = settings(max_examples=30, derandomize=True, deadline=None)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.mark.parametrize("scale", [*KINDS, Bounded(LOG, 0.5, math.inf)])
def test_a_scale_rises_and_has_its_inverse_its_slope_and_its_noise(scale):
    y = tensor(1, 3, 8).requires_grad_()
    (slopes,) = torch.autograd.grad((z := scale.forward(y)).sum(), y)
    assert_close((scale.inverse(z), scale.slope(y)), (y, slopes))
    assert (slopes > 0).all() and load_scale(*scale.dump()) == scale
    small = torch.full_like(y, 1e-8)
    assert_close(scale.noise(y, small), small * slopes**2, rtol=1e-6, atol=0)
    assert_close(scale.unbounded.raw_noise(y, scale.noise(y, small)), small, rtol=1e-6, atol=0)


@quick
@given(st.floats(-5, 5), st.floats(1e-3, 2), st.floats(-1, 1), st.sampled_from(KINDS[:3]))
def test_the_general_moments_match_closed_forms(mean, deviation, correlation, scale):
    normal = tensor(mean), tensor(deviation**2)
    assert_close(OutcomeScale.mean(scale, *normal), scale.mean(*normal))
    assert_close(OutcomeScale.variance(scale, *normal), scale.variance(*normal), rtol=1e-7, atol=0)
    pair = (
        tensor(mean, 0),
        tensor([deviation**2, deviation * correlation], [deviation * correlation, 1]),
    )
    assert_close(
        OutcomeScale.covariance(scale, *pair), scale.covariance(*pair), rtol=1e-6, atol=1e-9
    )
    # The signed square has a kink at zero.
    t = mean / deviation
    exact = (1 + t * t) * math.erf(t / 2**0.5) + t * (2 / math.pi) ** 0.5 * math.exp(-t * t / 2)
    assert Root().mean(*normal).item() / deviation**2 == pytest.approx(exact, abs=1e-4)


@dataclass(frozen=True)
class Arcsinh(OutcomeScale):
    name = "arcsinh"
    width: float

    def forward(self, y):
        return (y / self.width).asinh()

    def inverse(self, z):
        return self.width * z.sinh()

    def slope(self, y):
        return (self.width**2 + y**2).rsqrt()


def test_a_new_scale_needs_only_its_maps_and_is_stored_by_its_name(monkeypatch):
    monkeypatch.setattr(choosing, "natural_scales", lambda *_: [Arcsinh(2.0)])
    X, new = square(16), square(5, seed=1)
    model = sf.fit_surrogate(X, 2 * (5 * X[:, 0] - 6 * X[:, 1]).sinh(), SQUARE)
    exact = 2 * (math.sinh(5) + math.sinh(1) - math.sinh(6)) / 30
    assert sf.integrate(model, SQUARE).mean.item() == pytest.approx(exact, rel=1e-3)
    with pytest.raises(ValueError, match="outcome scale 'arcsinh'"):
        pickle.loads(pickle.dumps(model))
    monkeypatch.setitem(SCALES, Arcsinh.name, Arcsinh)
    found = pickle.loads(pickle.dumps(model)).posterior(new).mean[:, 0]
    assert_close(found, 2 * (5 * new[:, 0] - 6 * new[:, 1]).sinh(), rtol=1e-3, atol=0)
