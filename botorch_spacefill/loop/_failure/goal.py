"""The goal of `failure_probability`."""

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from ..._tables.description import Description
from ..._utils.random import substream
from ..._utils.rows import new_rows
from ..._utils.threads import quietly
from ...acquisition import qProbabilityVarianceReduction
from ...analysis._rare.event import Event, Joint, read_event
from ...analysis._rare.scores import Scores
from ...analysis._rare.tail import FULL, LIGHT, Effort
from ...models import Surrogate
from ...optim._risk import at_risk
from .._goal import Goal, RunBudget
from .._state import State
from .fit import Assessment, fit_margins
from .points import likeliest_failures, scout, wide_design, with_retreats
from .result import FailureProbability

_GROWTH = 0.08  # Each stage adds this share of the points so far.
_SCOUT_PERIOD = 5  # One of so many later points is a scout.
_TESTED_SHARE = 0.2  # So large a share of the runs, and at least one scout, test an earlier model.
_CANDIDATES = 192
_USUAL_TOLERANCE, _LARGEST_TOLERANCE = 0.1, 0.5


@dataclass
class FailureGoal(Goal):
    """It evaluates a wide design, and then stages of points that one fit each picks.

    Attributes:
        above, below, joint: The event, as plain values.
        tolerance: That by which the result judges whether the run has converged.
    """

    name = "failure_probability"
    checks_typical_value = True

    above: Any
    below: Any
    joint: Joint
    tolerance: float | None

    def __post_init__(self) -> None:
        self._fits: dict[int, tuple[Tensor, Surrogate]] = {}

    @cached_property
    def _scores(self) -> Scores | None:
        return Scores.of(self.domain.measure)

    def _event(self, state: State) -> Event:
        m = state.Y.shape[1] if state.Y.ndim > 1 else 1
        above, below, joint = read_event(self.above, self.below, self.joint, state.outputs, m)
        return Event(above.to(state.Y), below.to(state.Y), joint)

    def _model(self, state: State, n: int) -> Surrogate:
        data = state.data(n)
        seen = torch.cat([data.Y.flatten(), state.failed.flatten()])
        if n not in self._fits or not self._fits[n][0].equal(seen):
            names = state.outputs or [f"output {j}" for j in range(data.Y.shape[1])]
            model = fit_margins(
                self.domain.coordinates, data, self._event(state), names, state.failed
            )
            self._fits = {k: fit for k, fit in self._fits.items() if k > n} | {n: (seen, model)}
        return self._fits[n][1]

    def _assessment(self, state: State, n: int, effort: Effort) -> Assessment:
        return Assessment(
            self._model(state, n), self.domain.measure, self._event(state), effort, self._scores
        )

    def check(self, X: Tensor, Y: Tensor) -> None:
        """Lists of limits that do not suit the outputs end the run after its first evaluation."""
        for each in (self.above, self.below):
            if len(Y) and isinstance(each, list):
                read_event([0.0] * len(each), None, self.joint, None, Y[0].numel())

    def initial_size(self, n: int) -> float:
        return min(max(2 * self.domain.measure.dim + 4, 10), max(n / 2, 3))

    def initial_design(self, state: State, size: int, budget: RunBudget) -> Tensor:
        X = state.X[:0]
        if self._scores is not None and size:
            X = new_rows(self._rounded(wide_design(self._scores, size, state.seed)), state.taken)
        rest = state._replace(pending=torch.cat([state.pending, X]))
        return torch.cat([X, super().initial_design(rest, size - len(X), budget)])

    def _rounded(self, X: Tensor) -> Tensor:
        return X.to(self.domain.measure.dtype).double()

    @torch.no_grad()
    def propose(self, state: State, q: int, budget: RunBudget) -> State:
        count = q * math.ceil(max(_GROWTH * len(state.X), 1) / q) - len(state.queued)
        if len(state.X) < 2:
            chosen = self.candidates(state, state.queued)[:count]
            return state.queue(chosen)
        event, measure = self._event(state), self.domain.measure
        limits = [[None if math.isinf(x) else x for x in each.tolist()] for each in event[:2]]
        model = self._model(state, len(state.X))
        with quietly():
            function = qProbabilityVarianceReduction(
                model, measure, above=limits[0], below=limits[1], joint=event.joint
            )
        tail = function._tail
        nodes = self._rounded(with_retreats(tail) if len(state.failed) else function.nodes)
        for _ in range(count):
            taken = torch.cat([state.taken, state.queued])
            seed, X = substream(state.seed, len(taken)), taken[:0]
            if (len(taken) - state.initial) % _SCOUT_PERIOD == _SCOUT_PERIOD // 2:
                X = scout(tail, float(tail.estimate), taken, self.domain.coordinates, seed)
                X = new_rows(self._rounded(X), taken)
            if not len(X):
                # A run without a value counts as pending, which turns the later ones away from it.
                function.set_X_pending(torch.cat([state.failed, state.pending, state.queued]))
                X = new_rows(nodes, state.failed if self.noisy else taken)
                X = X[seed % 2 :: 2] if len(X) > _CANDIDATES else X
                X = X if len(X) else self.candidates(state, state.queued)[:1]
                X = X[at_risk(model, X, function(X[:, None])).argmax()][None] if len(X) else X
            state = state.queue(X)
        return state

    def untold(self, X: Tensor, state: State) -> Tensor:
        return X if self.noisy else new_rows(X, state.taken)

    def _doubts(self, state: State, final: Assessment, tolerance: float) -> list[str]:
        """Return the reasons not to call the run converged.

        The last is a test that could fail: a model of the earlier runs must be borne out by the
        rest.
        """
        Y, n = state.data().Y, len(state.X)
        if not self.noisy and self.domain.exact_weights(state.X) is not None:
            return []
        if not (fails := final.tail.event.occurs(Y.T)).any() or fails.all():
            which = "Every" if fails.any() else "No"
            return [f"{which} run has failed, so the answer rests on extrapolation."]
        value = float(final.estimate.value)
        if final.hidden > tolerance * value:
            return [
                f"Runs give no value in a region of probability {final.hidden:.1g}, which may hide "
                "failures. Return a safe or a failing value there."
            ]
        if not final.estimate._is_within(tolerance * value):
            return [f"The interval is not within {tolerance:.0%} of the value."]
        known = n - max(math.ceil(_TESTED_SHARE * n), _SCOUT_PERIOD)
        if known <= max(state.initial - len(state.failed), 2):
            return ["There are too few runs after the design to test the model."]
        earlier = self._assessment(state, known, LIGHT)
        if earlier.is_refuted_by(state.X[known:], Y[known:]):
            return ["Some of the last runs contradict the model of the earlier ones."]
        if abs(float(earlier.tail.estimate) - value) > max(2 * tolerance, _USUAL_TOLERANCE) * value:
            return ["The estimate is still changing as runs are added."]
        return []

    @torch.no_grad()
    def stops(self, state: State, tolerance: float, budget: RunBudget) -> tuple[State, bool]:
        """A run stops only between stages. The light estimate spares most of the full ones."""
        if len(state.queued) or (n := len(state.X)) <= state.initial + _SCOUT_PERIOD:
            return state, False
        tolerance, rough = (
            min(tolerance, _LARGEST_TOLERANCE),
            self._assessment(state, n, LIGHT).estimate,
        )
        if not rough._is_within((tolerance + _USUAL_TOLERANCE) * float(rough.value)):
            return state, False
        return state, not self._doubts(state, self._assessment(state, n, FULL), tolerance)

    @torch.no_grad()
    def result(self, state: State, description: Description) -> FailureProbability:
        final, measure = self._assessment(state, len(state.X), FULL), self.domain.measure
        tolerance = min(self.tolerance or _USUAL_TOLERANCE, _LARGEST_TOLERANCE)
        for note in (notes := self._doubts(state, final, tolerance)):
            message = (
                f"The probability has not converged. {note} Go by the interval, or use more points."
            )
            warnings.warn(message, InputDataWarning, stacklevel=4)
        points = state.X, state.failed, likeliest_failures(final.tail)
        X, failed, likeliest = (each.to(measure.dtype, copy=True) for each in points)
        context = measure, tuple(final.tail.event), state.initial
        return FailureProbability(
            final.estimate, notes, final.model, (X, state.Y.clone(), failed, likeliest), context
        )
