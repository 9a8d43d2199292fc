"""What every algorithm that chooses among candidates does with awkward and bad inputs."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchError, InputDataError, UnsupportedError
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from botorch_spacefill import (
    DiscreteMeasure,
    ProductMaternKernel,
    coffee_house,
    equilibrium_measure,
    herding,
    sequential_quadrature,
    vertex_exchange,
)
from tests.algorithms.dense import SQUARE, random_points

KERNEL = ProductMaternKernel(lengthscale=0.3)
GREEDY = pytest.mark.parametrize("method", [herding, sequential_quadrature])
CALLS = {
    "herding": lambda X: herding(KERNEL, SQUARE, 2, candidates=X, step="optimal", rule="mmd"),
    "polish": lambda X: herding(KERNEL, SQUARE, 1, candidates=X, polish=True),
    "baseline": lambda X: herding(
        KERNEL, SQUARE, 2, candidates=random_points(9, seed=1), X_baseline=X
    ),
    "sequential": lambda X: sequential_quadrature(KERNEL, SQUARE, 2, candidates=X),
    "exchange": lambda X: vertex_exchange(KERNEL, SQUARE, candidates=X, tolerance=1e-2),
    "equilibrium": lambda X: equilibrium_measure(X, KERNEL),
    "coffee_house": coffee_house,
}


def tensors(design):
    return [value for value in vars(design).values() if isinstance(value, torch.Tensor)]


@pytest.mark.parametrize("name", CALLS)
def test_containers_and_default_dtypes_give_the_same_design(name):
    X = random_points(10)
    expected, backwards = CALLS[name](X), X.flip(0).numpy()[::-1]
    backwards.flags.writeable = False
    forms = [
        X.tolist(),
        backwards,
        pd.DataFrame(X.numpy()),
        X.T.contiguous().T,
        X.clone().requires_grad_(),
    ]
    results = [CALLS[name](form) for form in forms]
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            results.append(CALLS[name](X))
    finally:
        torch.set_default_dtype(torch.float32)
    for result in results:
        torch.testing.assert_close(tensors(result), tensors(expected))
        assert not any(value.requires_grad for value in tensors(result))
    assert torch.equal(X, random_points(10))
    assert all(parameter.grad is None for parameter in KERNEL.parameters())


@pytest.mark.parametrize("name", sorted(CALLS.keys() - {"baseline"}))
def test_single_precision_is_kept(name):
    design = CALLS[name](random_points(10).float())
    assert {value.dtype for value in tensors(design)} <= {torch.float32, torch.long}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.BotorchWarning")
@pytest.mark.parametrize("name", CALLS)
@given(
    arrays(
        np.float64,
        st.tuples(st.integers(0, 5), st.just(2)) | array_shapes(min_dims=0, min_side=0, max_side=3),
        elements=st.sampled_from([0.0, 0.25, 0.5, 1.0, -3.0, 1e15, 1e-300, math.nan, math.inf])
        | st.floats(0, 1),
    )
)
def test_any_array_gives_a_finite_design_or_an_error_that_names_the_cause(name, X):
    try:
        design = CALLS[name](X)
    except (BotorchError, ValueError) as error:
        assert any(
            cause in str(error) for cause in ("NaN", "infinite", "shape", "columns", "candidates")
        )
    else:
        assert np.isfinite(X).all()
        assert all(value.isfinite().all() for value in tensors(design))
        assert len(design.points) == len(design.weights)


@GREEDY
@pytest.mark.parametrize("n", [0, 1, 5])
@pytest.mark.parametrize(
    "bounds", [[[0], [1]], [[0, 2.5, -3], [1, 2.5, 3]], torch.tensor([[0.1, 0.2], [0.3, 0.7]])]
)
def test_small_and_degenerate_problems(method, n, bounds):
    design, box = method(KERNEL, bounds, n, seed=0), torch.as_tensor(bounds)
    assert design.points.shape == (n, box.shape[1])
    assert design.points.dtype == (torch.float32 if bounds is box else torch.float64)
    assert ((design.points >= box[0]) & (design.points <= box[1])).all()
    assert design.weights.sum() == pytest.approx(min(n, 1))
    assert design.trace.shape == (n,)
    assert design.indices is None


@GREEDY
def test_a_seed_fixes_the_design_and_leaves_the_global_state(method):
    state = torch.get_rng_state()
    first, again, other = (method(KERNEL, SQUARE, 4, seed=seed).points for seed in (5, 5, 6))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@GREEDY
@pytest.mark.parametrize(
    ("n", "message"),
    [(-1, "negative"), (2.5, "whole"), (10**9, "limit"), (6, "more than the 5 candidates")],
)
def test_bad_counts_are_refused(method, n, message):
    with pytest.raises(ValueError, match=message):
        method(KERNEL, SQUARE, n, candidates=random_points(5))


@GREEDY
def test_batched_kernels_and_signed_measures_are_refused(method):
    with pytest.raises(UnsupportedError, match="batch shape"):
        method(ProductMaternKernel(batch_shape=torch.Size([2])), SQUARE, 2)
    with pytest.raises(InputDataError, match="negative weights"):
        method(KERNEL, DiscreteMeasure(random_points(2), [2, -1]), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: herding(KERNEL, SQUARE, 2, step="best"), "step must be one of"),
        (lambda: herding(KERNEL, SQUARE, 2, rule="best"), "rule must be one of"),
        (lambda: sequential_quadrature(KERNEL, SQUARE, 2, criterion="A"), "criterion must be"),
        (
            lambda: sequential_quadrature(KERNEL, SQUARE, 8000, candidates=random_points(10**5)),
            "limit",
        ),
        (lambda: vertex_exchange(KERNEL, SQUARE, tolerance=math.nan), "tolerance"),
        (lambda: vertex_exchange(KERNEL, SQUARE, max_steps=10**9), "limit"),
        (lambda: equilibrium_measure(random_points(10**5), KERNEL), "limit"),
        (lambda: coffee_house(random_points(5), 10**9), "more than the 5 candidates"),
    ],
)
def test_bad_options_and_sizes_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
