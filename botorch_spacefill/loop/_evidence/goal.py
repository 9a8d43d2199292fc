"""Which points a search for the evidence hands out next."""

import math
import warnings
from functools import cached_property

import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from ..._tables.description import Description
from ..._utils.random import substream
from ..._utils.rows import new_rows
from ...analysis import Estimate
from ...generators import draw_design
from .._integral.goal import Schedule
from .._state import Phase, State
from .estimate import Integrated, integrate_model, summed_exactly
from .model import LikelihoodModel
from .picking import pick_points
from .prior import UnfoldedPrior
from .result import Evidence, posterior_of

# The shares of the later points that go to other modes, and that keep to a design of the prior.
_SCOUTING, _EXPLORING = 0.4, 0.06
_GROWTH = 0.12  # Each stage adds this share of the points so far.
_EARLIER = 0.8  # The share of the values whose model the last one is compared with.
_PATIENCE = 3  # A tolerance stops no run before it has so many times the initial design.
_EFFORT = 0.1  # Of the designs. Their polish would be lost on a narrow peak.


class EvidenceSchedule(Schedule):
    """A design of the prior, and then stages of points that one fit each picks.

    The state's reserve holds the rest of that design, of which every stage takes some.
    """

    @cached_property
    def _prior(self) -> UnfoldedPrior:
        return UnfoldedPrior(self.domain)

    def _model(self, state: State, n: int | None = None) -> LikelihoodModel | None:
        X, Y = state.X[:n], state.Y[:n]
        return LikelihoodModel(self._prior, X, Y, state.noisy) if Y.isfinite().any() else None

    def noise(self, state: State, values: Tensor) -> Tensor:
        """It is that near the peak, and so may be too low elsewhere."""
        model = self._model(state)
        return values.new_tensor(0.0 if model is None else model.opinions[0].noise ** 0.5)

    def estimate(self, state: State) -> Integrated:
        if (model := self._model(state)) is None:
            raise ValueError(
                f"All {len(state.Y)} log-likelihoods are minus infinity, so there is nothing to "
                "estimate from. Use more points, or leave the impossible region out of the prior."
            )
        if not state.noisy and (weights := self._integrals.exact_weights(state.X)) is not None:
            return summed_exactly(state.X, state.Y, weights)
        earlier = self._model(state, int(_EARLIER * len(state.Y)))
        return integrate_model(model, earlier, state.failed, substream(state.seed, 0))

    def evidence(self, state: State, description: Description) -> Evidence:
        value, errors, points, weights, doubts = self.estimate(state)
        note, dtype = f"The run has not settled: {'; '.join(doubts)}.", self.domain.measure.dtype
        if doubts:
            message = f"{note} The evidence may be far too high or too low. Use more points."
            warnings.warn(message, InputDataWarning, stacklevel=4)
        estimate = Estimate(
            value,
            errors,
            freedom=math.inf,
            dtype=torch.float64,  # In float32, a value near -10,000 would keep only two decimals.
            labels=[["log evidence"]],
            approximate=bool(max(errors) > 1e-9),
            notes=[note] if doubts else [],
        )
        posterior = posterior_of(points, weights, self.domain.measure, description)
        data = state.X.to(dtype, copy=True), state.Y.clone(), state.failed.to(dtype, copy=True)
        return Evidence(estimate, posterior, data, not doubts)

    def check(self, state: State, tolerance: float, budget: int, q: int) -> tuple[State, bool]:
        """Return whether to stop. It looks only between stages."""
        assert state.design is not None
        is_early = state.finished < _PATIENCE * max(state.initial, self._prior.dim + 2)
        if is_early or len(state.design) or not state.Y.isfinite().any():
            return state, False
        found = self.estimate(state)
        lower, upper = found.errors.around(0 * found.value, 0.95, math.inf)
        return state, not found.doubts and bool(max(-lower, upper) <= tolerance)

    def _design(self, state: State, count: int, taken: Tensor) -> Tensor:
        if not (count := min(count, len(self._pool.unused(taken)))):
            return taken[:0]
        baseline, seed = taken if len(taken) else None, substream(state.seed, len(taken))
        measure = self.domain.measure
        return draw_design(measure, count, X_baseline=baseline, seed=seed, effort=_EFFORT).double()

    def start(self, state: State, budget: int, q: int, fixed: bool) -> State:
        size, k = state.num_initial, self._prior.dim
        if size is None:  # A little more than a quadratic has coefficients.
            size = q * math.ceil(min((k + 1) * (k + 2) / 2 + 2 * k + 4, max(budget / 3, 3)) / q)
        X = self._design(state, max(min(size, budget) - state.finished, 0), state.taken)
        return state._replace(design=X, reserve=X[:0], initial=len(state.taken) + len(X))

    def ask(self, state: State, q: int, budget: int, fixed: bool) -> State:
        if state.phase is Phase.UNPLANNED:
            state = self.start(state, budget, 1, fixed)
        assert state.design is not None
        design = state.design if state.noisy else new_rows(state.design, state.taken)
        if len(design) < q:
            taken = torch.cat([state.taken, design])
            size = q * math.ceil(max(self._prior.dim + 2, _GROWTH * len(taken)) / q) - len(design)
            size = max(min(size, budget - len(taken)), q - len(design))
            X, reserve = self._next_stage(state, size, taken, budget)
            design, state = torch.cat([design, X]), state._replace(reserve=reserve)
        return state._replace(design=design[q:], pending=torch.cat([state.pending, design[:q]]))

    def _next_stage(
        self, state: State, size: int, taken: Tensor, budget: int
    ) -> tuple[Tensor, Tensor]:
        """Return the stage's points, and the reserve that is then left."""
        X, reserve, seed = taken[:0], state.reserve, substream(state.seed, len(taken))
        if (model := self._model(state)) is not None:
            first, more = model.strides.tensor_split([1])
            guesses = torch.cat([model.peaks, first, model.lower_tops(), more])
            X = new_rows(guesses, taken)[: max(size // 2, 1)]
            # A climb needs all the points that it can get, so the search waits for its end.
            is_busy = len(model.strides) > 0 and not model.thin
            exploring, scouting = (
                int(share * (len(taken) + size)) - int(share * len(taken))
                for share in (_EXPLORING, 0 if is_busy else _SCOUTING)
            )
            count, unseen = max(size - exploring - scouting - len(X), 0), taken[len(state.X) :]
            known = torch.cat([taken, X])
            X = torch.cat([X, pick_points(model, count, known, unseen, seed, state.noisy)])
            # Other modes also get what a posterior that is well known leaves over.
            count = max(size - exploring - len(X), 0)
            if not len(scouts := model.around_thin_modes(count, seed)):
                scouts = model.scouts(count, unseen, seed)
            X = torch.cat([X, new_rows(scouts, torch.cat([taken, X]))])
        known = torch.cat([taken, X])
        if len(reserve := new_rows(reserve, known)) < (missing := size - len(X)):
            count = math.ceil(_EXPLORING * min(budget - len(taken), 4 * len(taken)))
            reserve = self._design(state, max(count, min(3 * missing, budget - len(known))), known)
        if len(reserve) < missing and state.noisy:  # A finite prior is used up, so go round again.
            X = torch.cat([X, self.domain.sample[len(known) :][: missing - len(reserve)]])
        return torch.cat([X, reserve[:missing]]), reserve[missing:]
