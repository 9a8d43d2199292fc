"""A new goal is one class, and the integral's goal serves any scale of the outcome."""

import math
import pickle
from dataclasses import dataclass

import pytest
import torch
from botorch.exceptions import InputDataError
from scipy import special

from botorch_spacefill import QuadratureLoop, bayes_quad, fit_surrogate, propagate
from botorch_spacefill.loop._goal import Goal

UNIT = [[0.0], [1.0]]


@dataclass
class Exceedance(Goal):
    """The probability that a value is above a threshold."""

    name = "exceedance"
    threshold: float

    def _model(self, state):
        return fit_surrogate(state.X, state.Y, self.domain.measure, noisy=self.noisy)

    def propose(self, state, q, budget):
        X = self.candidates(state, state.queued)[:256]
        gaps = (self._model(state).posterior(X).mean[:, 0] - self.threshold).abs()
        return state.queue(X[gaps.argsort()[:q]])

    def stops(self, state, tolerance, budget):
        return state, state.finished > state.initial and self.result(state)._is_within(tolerance)

    def result(self, state, description=None):
        return propagate(self._model(state), self.domain.measure).probability(above=self.threshold)


def exceeding(threshold):
    loop = QuadratureLoop(UNIT, num_initial=6, seed=0)
    loop._pursue(Exceedance, threshold=threshold)
    return loop


def square(X):
    return X[:, 0] ** 2


def test_a_new_goal_proposes_stops_and_answers():
    loop = exceeding(0.64)
    result = loop.run(square, 30, q=2, tolerance=0.01)
    low, high = result.interval()
    assert low <= 0.2 <= high and high - low <= 0.02
    assert 6 < len(loop.X) < 30 and ((loop.X[6:] - 0.8).abs() < 0.02).all()


def test_a_new_goal_is_stored_with_its_settings(tmp_path):
    loop, twin, path = exceeding(0.25), QuadratureLoop(UNIT), tmp_path / "run.pt"
    loop.run(square, 6, q=6, checkpoint=path)
    twin.load_state_dict(state := torch.load(path, weights_only=True))
    for each in (twin, pickle.loads(pickle.dumps(loop))):
        assert each.ask(1).item() == pytest.approx(0.5, abs=0.01)
    # The values serve another threshold, but not another goal.
    other = exceeding(0.81)
    assert other.run(square, 6, checkpoint=path).value.item() == pytest.approx(0.1, abs=0.01)
    assert torch.equal(other.X, loop.X)
    with pytest.raises(InputDataError, match="a run of exceedance"):
        bayes_quad(square, UNIT, 6, checkpoint=path)
    with pytest.raises(ValueError, match="unknown goal"):
        twin.load_state_dict({**state, "goal": {"name": "of a later release"}})


def test_the_integral_on_a_learnt_scale():
    result = bayes_quad(lambda X: 3 - (9 * X[:, 0] ** 2).exp(), UNIT, 40, q=4, tolerance=1, seed=0)
    exact, (lower, upper) = 3 - math.pi**0.5 * special.erfi(3) / 6, result.history.interval(0.99)
    assert ((lower < exact) & (exact < upper)).all() and len(lower) > 1 and len(result.X) < 40
    assert " - output 0)" in repr(result.surrogate)
