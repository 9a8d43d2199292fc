"""draw_spacefill_samples."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from botorch_spacefill import draw_spacefill_samples


def cube(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


@pytest.mark.parametrize("batch_shape", [None, (), (3,), torch.Size([2, 1, 3])])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shapes_and_dtype_are_those_of_draw_sobol_samples(batch_shape, dtype):
    bounds = torch.tensor([[-1, 2.5, 1e4], [1, 2.5, 1e4 + 1]], dtype=dtype)
    X = draw_spacefill_samples(bounds, 5, 2, batch_shape, seed=0)
    assert X.shape == draw_sobol_samples(bounds, 5, 2, batch_shape).shape and X.dtype == dtype
    assert ((bounds[0] <= X) & (bounds[1] >= X)).all()


def test_empty_results_keep_their_shape():
    assert draw_spacefill_samples(cube(3), 0, 2).shape == (0, 2, 3)
    assert draw_spacefill_samples(cube(3), 4, 2, (0,)).shape == (4, 0, 2, 3)


@pytest.mark.parametrize(
    ("n", "q", "d"), [(1, 2, 1), (9, 2, 2), (2000, 1, 1), (997, 3, 4), (300, 4, 30)]
)
def test_each_design_of_a_batch_is_a_latin_hypercube_of_its_own(n, q, d):
    X = draw_spacefill_samples(cube(d), n, q, (2,), seed=1)
    assert ((X * n).floor().sort(0).values == torch.arange(n).view(n, 1, 1, 1)).all()
    assert len(X.reshape(-1, d).unique(dim=0)) == n * 2 * q


@pytest.mark.parametrize(("n", "q", "d"), [(40, 1, 4), (1024, 1, 2), (1000, 2, 3), (2048, 4, 4)])
def test_samples_are_farther_apart_than_sobol_samples(n, q, d):
    def separation(draw):
        return np.median([pdist(draw(cube(d), n, q, seed=s).flatten(1)).min() for s in range(3)])

    assert separation(draw_spacefill_samples) > 1.2 * separation(draw_sobol_samples)


def test_seeds_follow_botorch():
    state = torch.get_rng_state()
    first, again, other = (draw_spacefill_samples(cube(2), 800, 1, seed=s) for s in (5, 5, 6))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())
    unseeded = draw_spacefill_samples(cube(2), 800, 1)
    assert not torch.equal(unseeded, draw_spacefill_samples(cube(2), 800, 1))
    torch.set_rng_state(state)
    assert torch.equal(unseeded, draw_spacefill_samples(cube(2), 800, 1))


def test_bounds_may_be_lists_arrays_or_need_gradients():
    expected = draw_spacefill_samples(cube(2), 4, 1, seed=0)
    for bounds in ([[0, 0], [1, 1]], cube(2).numpy()[:, ::-1], cube(2).requires_grad_()):
        X = draw_spacefill_samples(bounds, 4, 1, seed=0)
        assert torch.equal(X, expected) and not X.requires_grad


def test_serves_as_the_generator_of_optimize_acqf():
    bounds = cube(2)
    X = draw_spacefill_samples(bounds, 20, 1, seed=0)[:, 0]
    Y = -(X - torch.tensor([0.3, 0.7])).square().sum(-1, keepdim=True)
    acquisition, calls = qLogExpectedImprovement(SingleTaskGP(X, Y), Y.max()), []

    def generator(n, q, seed):
        calls.append((n, q))
        return draw_spacefill_samples(bounds, n, q, seed=seed)

    points, _ = optimize_acqf(acquisition, bounds, 2, 2, raw_samples=1024, generator=generator)
    assert calls == [(1024, 2)]
    assert (points - torch.tensor([0.3, 0.7])).norm(dim=-1).min() < 0.1


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        (([[0, 1], [0, 1], [0, 1]], 4, 1), BotorchTensorDimensionError, "transpose"),
        (([], 4, 1), BotorchTensorDimensionError, "2 x d"),
        ((cube(2), -1, 1), ValueError, "negative"),
        ((cube(2), 2.5, 1), ValueError, "whole number"),
        ((cube(2), 4, 0), ValueError, "q must be at least 1"),
        ((cube(2), 10**9, 1), ValueError, "limit"),
        ((cube(2), 4, 10**9), ValueError, "limit"),
        ((cube(2), 4, 1, (10**5, 10**5)), ValueError, "limit"),
        ((cube(2), 4, 1, (-1,)), ValueError, "batch_shape"),
        ((cube(2), 4, 1, 3), TypeError, "batch_shape"),
    ],
)
def test_bad_input_names_the_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        draw_spacefill_samples(*arguments)


@given(st.floats(), st.floats(), st.integers(1, 3))
def test_any_bounds_give_points_within_them_or_an_error(lower, upper, n):
    if lower <= upper and np.isfinite(upper - lower):
        X = draw_spacefill_samples([[lower], [upper]], n, 1, seed=0)
        assert lower <= X.min() and X.max() <= upper
    else:
        with pytest.raises(InputDataError, match=r"NaN|infinite|reversed|overflows"):
            draw_spacefill_samples([[lower], [upper]], n, 1)
