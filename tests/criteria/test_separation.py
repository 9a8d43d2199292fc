import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from botorch_spacefill import packing_radius, physical_energy


@given(st.integers(2, 1500), st.sampled_from([1, 2, 7, 13, 30]), st.integers(0, 99))
def test_packing_radius_is_half_the_least_distance(n, d, seed):
    X = np.random.default_rng(seed).random((n, d))
    assert packing_radius(X).item() == pytest.approx(pdist(X).min() / 2, rel=1e-14)


@pytest.mark.parametrize("d", [2, 20])
def test_packing_radius_resolves_close_pairs_far_from_the_origin(d):
    X = 1e6 + np.random.default_rng(0).random((5000 if d == 2 else 50, d))
    X[-1], X[1] = X[-2] + 1e-9, X[0] + 3e-9
    expected = np.linalg.norm(X[-1] - X[-2]) / 2
    assert packing_radius(X).item() == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    X = scale * np.array([[0.0, 0.0], [3.0, 4.0]])
    assert packing_radius(X).item() / scale == pytest.approx(2.5)
    assert physical_energy(X).item() * scale == pytest.approx(0.2)


def test_repeats_give_radius_zero_with_a_finite_gradient_and_no_energy():
    X = torch.tensor([[0.3, 0.3], [0.8, 0.1], [0.3, 0.3]], requires_grad=True)
    radius = packing_radius(X)
    assert radius == 0 and torch.autograd.grad(radius, X)[0].isfinite().all()
    with pytest.raises(InputDataError, match="repeated"):
        physical_energy(X)


@pytest.mark.parametrize("s", [0, 0.5, 2])
@pytest.mark.parametrize("n", [2, 1300])
def test_physical_energy_is_the_mean_over_pairs(s, n):
    X = 5 * np.random.default_rng(0).random((n, 3))
    expected = (pdist(X) ** -s if s else -np.log(pdist(X))).mean()
    assert physical_energy(X, s).item() == pytest.approx(expected, rel=1e-12)


def test_physical_energy_has_the_same_gradient_in_blocks():
    X = torch.rand(1100, 2, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(torch.pdist(X).pow(-0.5).mean(), X)
    torch.testing.assert_close(torch.autograd.grad(physical_energy(X, 0.5), X)[0], expected)


@pytest.mark.parametrize("score", [packing_radius, physical_energy])
def test_batches_dtypes_and_gradients(score):
    X = torch.rand(2, 3, 5, 2, dtype=torch.float64, requires_grad=True)
    assert score(X).shape == (2, 3) and score(X.float()).dtype == torch.float32
    torch.testing.assert_close(score(X)[1, 2], score(X[1, 2]))
    assert torch.autograd.gradcheck(score, X, fast_mode=True)


@pytest.mark.parametrize("s", [-1, float("nan"), float("inf"), "2"])
def test_a_bad_exponent_is_refused(s):
    with pytest.raises(ValueError, match="s must be"):
        physical_energy([[0.0], [1.0]], s)


def test_an_overflowing_energy_is_refused():
    with pytest.raises(InputDataError, match="overflows"):
        physical_energy([[0.0], [1e-9]], s=100)
