"""The unit coordinates of columns, and those that a stored space keeps."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_spacefill import DesignSpace
from botorch_spacefill._tables.encoding import UnitScale
from botorch_spacefill.spaces._view import view_of

RELEASED = Path(__file__).parents[1] / "fixtures" / "release_379de5c"


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1e6), st.floats(1.01, 1e9), st.floats(0, 1))
def test_a_scale_follows_its_formulas_and_their_slopes(lower, ratio, u):
    upper = lower * ratio
    scale = UnitScale(np.full(2, lower), np.full(2, upper), np.array([False, True]))
    X = scale.from_unit(np.full((1, 2), u))
    assert X[0] == pytest.approx([lower + u * (upper - lower), lower * ratio**u], rel=1e-10)
    assert scale.to_unit(X)[0] == pytest.approx([u, u], abs=1e-10)
    before, after = scale.from_unit(np.full((2, 2), u) + np.array([[-1e-5], [1e-5]]))
    assert scale.slopes(X)[0] == pytest.approx((after - before) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(("greatest", "place"), [(1000, 1 / 4), (8, 1 / 4), (2, 1 / 2)])
def test_absence_lies_at_least_a_factor_of_two_below_the_least_dose(greatest, place):
    view = view_of(DesignSpace([[1], [greatest]], log_dims=[0], optional_dims=[0]))
    X = torch.tensor([[0], [1], [greatest]], dtype=torch.float64)
    assert view.encode(X)[:, 0].tolist() == pytest.approx([0, place, 1])


def test_a_stored_space_with_a_narrow_optional_log_scale_keeps_its_coordinates():
    stored = pickle.loads((RELEASED / "narrow_log_space.pkl").read_bytes())
    space, X = stored["space"], stored["points"]
    assert space.contains(X).all()
    assert_close(view_of(space).encode(X), stored["unit"], rtol=0, atol=1e-14)
