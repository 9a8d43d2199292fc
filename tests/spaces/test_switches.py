"""Levels that the constraints allow but leave no volume."""

import itertools
import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import SamplingWarning
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from botorch_spacefill import DesignEngine, DesignSpace, draw_design, optimize_acqf_space
from botorch_spacefill.spaces._regions import switches
from tests.spaces.helpers import assert_valid, box, counts, nonlinear, total

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.SamplingWarning")

SWITCH = {"discrete_dims": {1: [0, 1]}, "inequality_constraints": [([0, 1], [-1, 1], 0)]}


def shares(X):
    return {row: count / len(X) for row, count in Counter(map(tuple, X.tolist())).items()}


def switched_mixture(parts, most):
    caps = [([j, parts + j], [-1, 1], 0) for j in range(parts)]
    return {
        "discrete_dims": {parts + j: [0, 1] for j in range(parts)},
        "inequality_constraints": [*caps, total(range(parts, 2 * parts), most, -1)],
        "equality_constraints": [total(range(parts), 1)],
    }


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_off_and_on_are_equally_likely_and_uniform(dtype):
    X = DesignSpace(box(3, dtype=dtype), **SWITCH).sample(1024, seed=0)
    off, on = X[X[:, 1] == 0], X[X[:, 1] == 1]
    assert len(off) == len(on) == 512 and not off[:, 0].any()
    for column in (on[:, 0], on[:, 2], off[:, 2]):
        assert stats.kstest(column, "uniform").pvalue > 1e-4


def test_the_other_levels_of_an_integer_still_follow_their_volumes():
    space = DesignSpace(
        {"x": (0, 3), "k": range(4)}, inequality_constraints=[([0, 1], [-1, -1], -3)]
    )
    expected = {(0,): 3 / 8, (1,): 2 / 8, (2,): 1 / 8, (3,): 1 / 4}
    assert shares(space.sample(2048, seed=0)[:, 1:]) == pytest.approx(expected, abs=0.01)


def test_every_setting_of_a_mixtures_switches_is_equally_likely():
    options = switched_mixture(4, 3)
    X = DesignSpace(box(8), **options).sample(2048, seed=0)
    allowed = [b for b in itertools.product([0, 1], repeat=4) if 1 <= sum(b) <= 3]
    assert shares(X[:, 4:]) == pytest.approx(dict.fromkeys(allowed, 1 / 14), abs=0.002)
    assert torch.equal(X[:, :4] > 0, X[:, 4:] > 0)
    three = X[X[:, 4:].sum(1) == 3, :4]
    assert stats.kstest(three[three > 0][::3], stats.beta(1, 2).cdf).pvalue > 1e-4


def test_switches_that_nothing_ties_together_can_be_many():
    options = switched_mixture(20, 20) | {"equality_constraints": None}
    switches = DesignSpace(box(40), **options).sample(1024, seed=0)[:, 20:]
    assert (switches.mean(0) == 0.5).all()
    assert abs(np.corrcoef(switches.T) - np.eye(20)).max() < 4.5 / 32


def test_a_setting_can_lack_volume_although_each_of_its_levels_has_some():
    either = {"inequality_constraints": [([0, 1, 2], [-1, 0.5, 0.5], 0)]}
    X = DesignSpace(box(3), discrete_dims={1: [0, 1], 2: [0, 1]}, **either).sample(256, seed=0)
    assert shares(X[:, 1:]) == dict.fromkeys(itertools.product([0, 1], repeat=2), 1 / 4)


def test_a_switch_obeys_optional_columns_and_forbidden_combinations():
    space = DesignSpace(
        {"x": (0, 10), "b": {0, 1}, "y": (3, 5), "c": ["A", "B"]},
        optional_dims=["y"],
        inequality_constraints=[(["x", "b"], [-1, 10], 0), (["x", "y"], [-1, -1], -12)],
        forbidden=[{"b": 0, "c": "B"}],
    )
    X = space.sample(512, seed=0)
    assert space.contains(X).all()
    found = shares(X[:, 1:] != 0)
    assert set(found) == {p for p in itertools.product([0, 1], repeat=3) if p[0] or not p[2]}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(-2, 2)] * 4), min_size=1, max_size=3))
def test_every_feasible_level_occurs(rows):
    rows = [(x or 1, j, k, min(rhs, 0)) for x, j, k, rhs in rows]  # The origin is feasible.
    space = DesignSpace(
        {"x": (0, 2), "j": range(3), "k": {0, 1}},
        inequality_constraints=[(range(3), row[:3], row[3]) for row in rows],
    )
    # With these coefficients, a slice that is not empty holds a multiple of one half.
    grid = np.array(list(itertools.product(np.arange(5) / 2, range(3), range(2))))
    matrix, rhs = np.split(np.array(rows), [3], 1)
    feasible, X = grid[(matrix @ grid.T >= rhs).all(0)], space.sample(512, seed=0).numpy()
    assert (matrix @ X.T >= rhs - 1e-12).all()
    assert all(set(X[:, column]) == set(feasible[:, column]) for column in (1, 2))


def test_designs_balance_a_switch_and_spread_the_runs_that_are_off():
    space = DesignSpace(box(3), **SWITCH)
    for X in (draw_design(space, 12, seed=0), DesignEngine(space, seed=0).draw(12)):
        assert_valid(X, 12, box(3), **SWITCH)
        assert counts(X[:, 1]) == [6, 6] and np.ptp(X[X[:, 1] == 0, 2].numpy()) > 0.6


def test_the_optimiser_moves_along_a_slice_that_a_switch_makes_flat():
    tied = [([0, 1, 2], [sign, -sign * 0.7, 1], 0) for sign in (1, -1)]  # x = 0.7 y if b = 0.
    space = DesignSpace(box(3), discrete_dims={2: [0, 1]}, inequality_constraints=tied)
    X = space.sample(30, seed=0)
    model = SingleTaskGP(X, -(X[:, 1:2] - 0.4).square() - X[:, 2:]).eval()
    best, value = optimize_acqf_space(PosteriorMean(model), space, q=1, seed=0)
    line = torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None] * X.new_tensor([0.7, 1, 0])
    assert best[0, 2] == 0 and best[0, 0].item() == pytest.approx(0.7 * best[0, 1].item())
    assert value >= model.posterior(line[:, None]).mean.max() - 1e-6


def test_too_many_settings_are_refused_but_a_stored_engine_continues(monkeypatch):
    options = switched_mixture(3, 3)
    engine = DesignEngine(DesignSpace(box(6), **options), seed=0)
    first, stored = engine.draw(3), pickle.dumps(engine)
    monkeypatch.setattr(switches, "MOST_PARTS", 4)
    with pytest.raises(UnsupportedError, match=r"would never occur.*optional_dims"):
        DesignSpace(box(6), **options)
    with pytest.warns(SamplingWarning, match="would never occur"):
        later = pickle.loads(stored).draw(3)
    assert_valid(torch.cat([first, later]), 6, box(6), **options)


@pytest.mark.parametrize(
    "function", [lambda x: x[1] - x[0], lambda x: bool(x[1] == 1 or (x[0] == 0 and x[2] > 0.5))]
)
def test_a_switch_in_a_function_is_refused_with_a_remedy_that_works(function):
    with pytest.raises(
        UnsupportedError, match=r"Level 0 of column 1 .* value of 0,.*optional_dims"
    ):
        nonlinear(box(3), function, discrete_dims={1: [0, 1]})
    space = nonlinear(box(3), function, discrete_dims={1: [0, 1]}, optional_dims=[0])
    assert len(counts(space.sample(64, seed=0)[:, 1])) == 2


@pytest.mark.parametrize("room", [-0.1, 1e-9])
def test_a_level_that_a_function_excludes_or_leaves_a_little_room_is_no_fault(room):
    nonlinear(box(2), lambda x: x[1] - x[0] + room, discrete_dims={1: [0, 1]})
