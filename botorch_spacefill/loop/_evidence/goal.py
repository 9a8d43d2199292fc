"""The goal of `log_evidence`."""

import math
import warnings
from functools import cached_property

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataWarning
from torch import Tensor

from ..._tables.description import Description
from ..._utils.random import substream
from ..._utils.rows import new_rows
from ...analysis import Estimate
from ...generators import draw_design
from .._goal import Goal, RunBudget
from .._state import State
from .acquisition import pick_points
from .estimate import integrate_model, sum_exactly
from .model import LikelihoodModel
from .prior import ReparametrisedPrior
from .result import Evidence, posterior_of

# These shares of the later points search for other modes, and go on with the design of the prior.
_SEARCH_SHARE, _DESIGN_SHARE = 0.4, 0.06
_GROWTH = 0.12  # Each stage adds this share of the points so far.
_EARLIER_SHARE = 0.8  # The final model is compared with one of this first share of the values.
_LEAST_DESIGNS = 3  # A tolerance stops no run before it has so many times the initial design.
_EFFORT = 0.1  # The designs get little effort, since their polish would be lost on a narrow peak.


class EvidenceGoal(Goal):
    """It evaluates a design of the prior, and then stages of points that one fit each picks.

    The state's reserve holds the rest of that design, of which every stage takes some.
    """

    name = "log_evidence"
    checks_typical_value = True  # A likelihood's peak may stay as it is when its width changes.

    @cached_property
    def _prior(self) -> ReparametrisedPrior:
        return ReparametrisedPrior(self.domain)

    def _model(self, state: State, n: int | None = None) -> LikelihoodModel | None:
        X, Y = state.X[:n], state.Y[:n]
        return LikelihoodModel(self._prior, X, Y, self.noisy) if Y.isfinite().any() else None

    def accepts(self, Y: Tensor) -> Tensor:
        """Minus infinity is an ordinary log-likelihood."""
        if Y.ndim > 1:
            raise BotorchTensorDimensionError(
                f"A log-likelihood is one value for each point, but there are {Y.shape[1]}. "
                "Sum the observations' terms."
            )
        return torch.inf > Y

    def noise(self, state: State, values: Tensor) -> Tensor:
        """This is the noise near the peak, which may be too low elsewhere."""
        model = self._model(state)
        return values.new_tensor(0.0 if model is None else model.candidates[0].noise ** 0.5)

    def _integrate(self, state: State) -> tuple[Estimate, Tensor, Tensor]:
        if (model := self._model(state)) is None:
            raise ValueError(
                f"All {len(state.Y)} log-likelihoods are minus infinity, so there is nothing to "
                "estimate from. Use more points, or leave the impossible region out of the prior."
            )
        if not self.noisy and (weights := self.domain.exact_weights(state.X)) is not None:
            return sum_exactly(state.X, state.Y, weights)
        earlier = self._model(state, int(_EARLIER_SHARE * len(state.Y)))
        return integrate_model(model, earlier, state.failed, substream(state.seed, 0))

    def result(self, state: State, description: Description) -> Evidence:
        (estimate, points, weights), prior = self._integrate(state), self.domain.measure
        for note in estimate._notes:
            message = f"{note} The evidence may be far too high or too low. Use more points."
            warnings.warn(message, InputDataWarning, stacklevel=4)
        X, failed = (each.to(prior.dtype, copy=True) for each in (state.X, state.failed))
        posterior = posterior_of(points, weights, prior, description)
        return Evidence(estimate, posterior, (X, state.Y.clone(), failed), not estimate._notes)

    def stops(self, state: State, tolerance: float, budget: RunBudget) -> tuple[State, bool]:
        """A run stops only between stages, and only if it has settled."""
        is_early = state.finished < _LEAST_DESIGNS * max(state.initial, self._prior.dim + 2)
        if is_early or len(state.queued) or not state.Y.isfinite().any():
            return state, False
        estimate, _, _ = self._integrate(state)
        return state, not estimate._notes and estimate._is_within(tolerance)

    def initial_size(self, n: int) -> float:
        """The design has a few more points than a quadratic has coefficients."""
        k = self._prior.dim
        return min((k + 1) * (k + 2) / 2 + 2 * k + 4, max(n / 3, 3))

    def initial_design(self, state: State, size: int, budget: RunBudget) -> Tensor:
        return self._design(state, size, state.taken)

    def _design(self, state: State, count: int, taken: Tensor) -> Tensor:
        if not (count := min(count, len(self.domain.unused(taken)))):
            return taken[:0]
        baseline, seed = taken if len(taken) else None, substream(state.seed, len(taken))
        measure = self.domain.measure
        return draw_design(measure, count, X_baseline=baseline, seed=seed, effort=_EFFORT).double()

    def untold(self, X: Tensor, state: State) -> Tensor:
        """A stage may plan replicates of noisy values, and points very near a known peak."""
        return X if self.noisy else new_rows(X, state.taken)

    def propose(self, state: State, q: int, budget: RunBudget) -> State:
        """Queue a stage of whole batches. The design of the prior fills what the model leaves."""
        taken, queued = torch.cat([state.taken, state.queued]), len(state.queued)
        size = q * math.ceil(max(self._prior.dim + 2, _GROWTH * len(taken)) / q) - queued
        size = max(min(size, budget.n - len(taken)), q - queued)
        model = self._model(state)
        X = taken[:0] if model is None else self._modelled_points(model, state, size, taken)
        known, missing = torch.cat([taken, X]), size - len(X)
        if len(reserve := new_rows(state.reserve, known)) < missing:
            count = math.ceil(_DESIGN_SHARE * min(budget.n - len(taken), 4 * len(taken)))
            count = max(count, min(3 * missing, budget.n - len(known)))
            reserve = self._design(state, count, known)
        if len(reserve) < missing and self.noisy:  # A finite prior is used up, so go round again.
            X = torch.cat([X, self.domain.sample[len(known) :][: missing - len(reserve)]])
        return state.queue(torch.cat([X, reserve[:missing]]))._replace(reserve=reserve[missing:])

    def _modelled_points(
        self, model: LikelihoodModel, state: State, size: int, taken: Tensor
    ) -> Tensor:
        """Return the model's likely peaks, points that reduce its variance, and other modes."""
        seed, unseen = substream(state.seed, len(taken)), taken[len(state.X) :]
        first, more = model.extrapolations.tensor_split([1])
        peaks = torch.cat([model.unvisited_peaks, first, model.secondary_peaks(), more])
        X = new_rows(peaks, taken)[: max(size // 2, 1)]
        # A rising best value needs all the points that it can get, so the search for modes waits.
        is_rising = len(model.extrapolations) > 0 and not model.undersampled
        for_design, for_search = (
            int(share * (len(taken) + size)) - int(share * len(taken))
            for share in (_DESIGN_SHARE, 0 if is_rising else _SEARCH_SHARE)
        )
        count, known = max(size - for_design - for_search - len(X), 0), torch.cat([taken, X])
        X = torch.cat([X, pick_points(model, count, known, unseen, seed, self.noisy)])
        # Other modes also get the points that a well-known posterior does not need.
        count = max(size - for_design - len(X), 0)
        if not len(others := model.around_undersampled(count, seed)):
            others = model.search_for_modes(count, unseen, seed)
        return torch.cat([X, new_rows(others, torch.cat([taken, X]))])
