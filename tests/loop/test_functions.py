"""Functions as people write them: for one point, for NumPy, and with several outputs."""

import gc
import math
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchError, BotorchTensorDimensionError, InputDataWarning
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_spacefill import GaussianMeasure, QuadratureLoop, bayes_quad, integrate
from botorch_spacefill.loop._integral import goal
from botorch_spacefill.models._fitting.solution import System

BOX, SQUARE = [[0.0, 10.0], [1.0, 20.0]], [[0.0, 0.0], [1.0, 1.0]]
FOR_ONE_POINT = [
    lambda x: x[0] * x[1],
    lambda x: float(x[0]) * float(x[1]),
    lambda x: (lambda first, second: first * second)(*x),
    lambda x: x[0] * x[1] if x[0] > -1 else 0.0,
]


@pytest.mark.parametrize("f", FOR_ONE_POINT)
@pytest.mark.parametrize("q", [1, 2, 3])
def test_a_function_of_one_point_is_never_misread(f, q):
    with pytest.raises(Exception, match="vectorized=False") as caught:
        bayes_quad(f, BOX, 12, q=q, seed=0)
    assert len(caught.value.loop.Y) == 0


@pytest.mark.sweep(1)
@pytest.mark.parametrize("numpy", [False, True])
@pytest.mark.parametrize("threads", [False, True])
def test_a_function_of_one_point(numpy, threads):
    def f(x):
        assert x.shape == (2,) and isinstance(x, np.ndarray if numpy else torch.Tensor)
        return x[0] * x[1]

    with ThreadPoolExecutor(2) as pool:
        options = {"numpy": numpy, "executor": pool if threads else None}
        result = bayes_quad(f, BOX, 12, q=2, vectorized=False, seed=0, **options)
    assert result.mean.item() == pytest.approx(7.5, abs=1e-3)


@pytest.mark.parametrize(
    "f", [lambda X: np.sum(X**2, axis=1), lambda X: (X.astype(float) ** 2).sum(1)]
)
def test_a_numpy_function(f):
    with pytest.raises((TypeError, AttributeError), match="numpy=True"):
        bayes_quad(f, SQUARE, 12, seed=0)
    result = bayes_quad(f, SQUARE, 12, numpy=True, seed=0)
    assert result.mean.item() == pytest.approx(2 / 3, abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "good_calls", "has_hint"),
    [(ValueError, 0, True), (ValueError, 1, False), (OSError, 0, False)],
)
def test_a_hint_is_a_note_for_a_function_that_has_never_worked(kind, good_calls, has_hint):
    calls = []

    def f(X):
        if len(calls) == good_calls:
            raise kind("The licence server is down.")
        calls.append(X)
        return X.sum(1)

    with pytest.raises(kind) as caught:
        bayes_quad(f, SQUARE, 4, seed=0)
    assert caught.value.args == ("The licence server is down.",)
    assert ("vectorized=False" in str(vars(caught.value).get("__notes__"))) == has_hint


def three_outputs(X):
    first, second = X.T
    return torch.stack([first * second, 1e6 * (3 * first).cos(), 1e-6 * (second - 0.3).abs()], 1)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("q", [3, 4])
def test_each_output_has_its_own_estimate_and_interval(q):
    exact = torch.tensor([0.25, 1e6 * math.sin(3) / 3, 0.29e-6], dtype=torch.float64)
    result = bayes_quad(three_outputs, SQUARE, 24, q=q, seed=0)
    lower, upper = result.interval()
    assert ((lower < exact) & (exact < upper)).all() and (upper - lower < 0.05 * exact).all()
    assert torch.equal(result.Y, three_outputs(result.X))
    assert result.history.mean.shape == result.history.interval()[0].shape
    assert result.history.mean.shape == (len(result.history.n), 3)
    assert_close(integrate(result.surrogate, SQUARE).mean, result.mean, rtol=1e-6, atol=0)
    elsewhere = integrate(result.surrogate, GaussianMeasure([0.4, 0.5], [0.01, 0.01])).mean
    assert elsewhere[0].item() == pytest.approx(0.2, abs=1e-3)
    alone = QuadratureLoop(SQUARE, seed=0)
    alone.tell(result.X, result.Y[:, 2])
    assert_close(alone.result().interval(), (lower[2], upper[2]), rtol=1e-12, atol=0)


def test_a_tolerance_waits_for_every_output():
    def f(x):
        return [x[0], abs(x[0] - 0.3)]

    options = {"vectorized": False, "tolerance": 1e-4, "seed": 0}
    both = bayes_quad(f, [[0], [1]], 40, **options)
    assert len(bayes_quad(lambda x: f(x)[0], [[0], [1]], 40, **options).X) < len(both.X)
    assert both.mean.tolist() == pytest.approx([0.5, 0.29], abs=5e-4)


@pytest.mark.filterwarnings("ignore:1 of 5 evaluations failed")
@pytest.mark.sweep(0, 2, 3)
@pytest.mark.parametrize(
    ("table", "vectorized"),
    [
        (dict, True),
        (dict, False),
        (pd.DataFrame, True),
        (pd.Series, False),
        (lambda row: namedtuple("Row", row)(**row), False),
    ],
)
def test_named_outputs_may_come_in_any_order(table, vectorized):
    calls = []

    def f(X):
        calls.append(X)
        x = X[..., 0] * (math.nan if len(calls) == 3 else 1)
        pairs = [("cost", x), ("mass", 10 + x)]
        return table(dict(pairs if len(calls) % 2 else pairs[::-1]))

    result = bayes_quad(f, [[0], [1]], 5, vectorized=vectorized, numpy=table is not dict, seed=0)
    assert torch.equal(result.Y, torch.cat([result.X, 10 + result.X], 1)) and len(result.X) == 4
    assert "mass" in repr(result.surrogate)


def test_outputs_that_would_not_fit_in_memory_together_are_fitted_in_turn(monkeypatch):
    def count_factorisations():
        gc.collect()
        return sum(type(each) is System for each in gc.get_objects())

    loop, X = QuadratureLoop(SQUARE, seed=0), torch.rand(12, 2, dtype=torch.float64)
    loop.tell(X, three_outputs(X))
    before = count_factorisations()
    with monkeypatch.context() as patch:
        patch.setattr(goal, "MAX_ENTRIES_OF_OUTPUTS", 2 * 12**2)
        in_turn = loop.result()
    assert count_factorisations() == before
    whole = loop.result()
    assert_close(in_turn.history, whole.history, rtol=1e-12, atol=0)
    assert_close(integrate(in_turn.surrogate, SQUARE).mean, whole.mean, rtol=1e-6, atol=0)


def test_a_constant_output_is_named():
    with pytest.warns(InputDataWarning, match="output 1 are equal"):
        result = bayes_quad(lambda X: torch.cat([X, X * 0 + 2], 1), [[0], [1]], 6, seed=0)
    assert result.mean.tolist() == pytest.approx([0.5, 2], abs=1e-4)


def test_the_number_of_outputs_is_fixed_and_limited():
    loop = QuadratureLoop(SQUARE, seed=0)
    with pytest.raises((ValueError, BotorchError), match="outputs"):
        loop.tell([[0.5, 0.5]], np.ones((1, 257)))
    loop.tell([[0.5, 0.5]], [[1.0, 2.0]])
    with pytest.raises(BotorchTensorDimensionError, match="same outputs"):
        loop.tell([[0.2, 0.5]], [1.0])
    with pytest.warns(InputDataWarning, match="X_failed"):
        loop.tell([[0.2, 0.5]], [[1.0, math.nan]])
    assert loop.Y.tolist() == [[1.0, 2.0]] and len(loop.X_failed) == 1


@settings(max_examples=12)
@given(*[st.integers(1, 3)] * 3, st.booleans(), st.booleans())
def test_values_stay_with_their_points(d, m, q, vectorized, numpy):
    slopes, seen = np.arange(1.0, 1 + d * m).reshape(d, m), []

    def f(X):
        seen.extend(np.atleast_2d(X).tolist())
        return np.asarray(X) @ slopes

    options = {"vectorized": vectorized, "numpy": numpy, "num_initial": 5}
    result = bayes_quad(f, [[0] * d, [1] * d], 5, q=q, seed=0, **options)
    assert seen == result.X.tolist()
    assert_close(result.Y.reshape(5, m).numpy(), result.X.numpy() @ slopes)
