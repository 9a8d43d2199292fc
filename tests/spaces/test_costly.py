"""Constraints that `vmap` cannot take: how often they are called, and what a failed search says."""

import itertools
import time

import numpy as np
import pytest
import torch
from botorch.exceptions.errors import InfeasibilityError
from botorch.test_functions import synthetic
from scipy import stats

from botorch_spacefill import DesignEngine, DesignSpace, design_report, draw_design
from botorch_spacefill.spaces._sampling import chains
from tests.spaces.helpers import box, nonlinear


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    "name", ["PressureVessel", "WeldedBeamSO", "TensionCompressionString", "SpeedReducer"]
)
def test_a_design_and_its_report_on_an_engineering_problem_take_few_calls(name):
    problem, calls, known = getattr(synthetic, name)(), itertools.count(), {}

    def slack(x, index):
        next(calls)
        if (key := x.numpy().tobytes()) not in known:  # This only keeps the test quick.
            known[key] = problem.evaluate_slack_true(x)
        return known[key][index]

    each = [(lambda x, i=i: slack(x, i), True) for i in range(problem.num_constraints)]
    space = DesignSpace(problem.bounds, nonlinear_inequality_constraints=each)
    X = draw_design(space, 20, seed=0)
    report = design_report(X, space)
    assert next(calls) <= 200_000
    assert len(X.unique(dim=0)) == 20 and (problem.evaluate_slack_true(X) >= 0).all()
    assert report.scores["energy distance"] < 0.8 * report.reference["energy distance"]


def small_ball():
    return nonlinear(box(3), lambda x: 0.05 - float(np.linalg.norm(x.numpy() - 0.3)))


def test_the_frugal_sample_is_roughly_uniform():
    radii = (small_ball()._frugal_sample(480, 0) - 0.3).norm(dim=1) / 0.05
    assert stats.kstest(radii**3, "uniform").statistic < 0.1


def test_neither_the_clock_nor_earlier_calls_change_a_design(monkeypatch):
    used = small_ball()
    draw_design(used, 3, seed=1)
    expected, hours = draw_design(used, 5, seed=0), itertools.count(step=3600.0)
    monkeypatch.setattr(time, "monotonic", hours.__next__)
    assert torch.equal(draw_design(small_ball(), 5, seed=0), expected)


def test_an_engine_outgrows_its_first_few_candidates():
    X = DesignEngine(nonlinear(box(2), lambda x: (x[0] - x[1]).item()), seed=0).draw(600)
    assert len(X.unique(dim=0)) == 600 and (X[:, 0] >= X[:, 1]).all()


@pytest.mark.parametrize("function", [lambda x: -1 - x.square().sum(), lambda x: -1 - x[0].item()])
def test_a_search_that_gives_up_does_not_call_the_region_empty(function):
    with pytest.raises(InfeasibilityError, match="gave up") as caught:
        draw_design(nonlinear(box(3), function), 5, seed=0)
    assert "empty" not in str(caught.value)


def test_a_search_ends_after_its_budget_of_tests(monkeypatch):
    monkeypatch.setattr(chains, "MOST_TESTS", 500)
    with pytest.raises(InfeasibilityError, match=r"in [\d,]+ tries, and the search gave up"):
        draw_design(small_ball(), 5, seed=0)
