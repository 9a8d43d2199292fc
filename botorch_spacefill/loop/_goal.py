"""What a loop is for: the values that it accepts, its next points, its stop and its result."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._tables.description import Description
from .._utils.rounding import align
from .._utils.rows import new_rows
from ..generators import draw_design
from ._domain import Domain
from ._state import State

MAX_EVALUATIONS = 2000

_GOALS: dict[str, type["Goal"]] = {}


class RunBudget(NamedTuple):
    """A run may make n evaluations in all, q at a time. The default is that of ask and tell."""

    n: int = MAX_EVALUATIONS
    q: int = 1
    is_fixed: bool = False  # Whether all n are sure to be made, since no tolerance stops the run.


@dataclass
class Goal(ABC):
    """A goal maps a loop's `State` to the next one, and at the end to a result.

    A subclass gives a `name`, and writes `propose`, `stops` and `result`. Any fields that it adds
    are its settings. They must be plain values, since the state stores them beside the name. A goal
    may be rebuilt at any time, so it holds nothing else that the state does not determine.

    Attributes:
        name: The public function that pursues this goal. A checkpoint serves only goals of one
            name, but with any settings.
        checks_typical_value: Whether a changed function shows best at a typical value, rather than
            at the largest.
    """

    name: ClassVar[str]
    checks_typical_value: ClassVar[bool] = False

    domain: Domain
    noisy: bool

    def __init_subclass__(cls) -> None:
        _GOALS[vars(cls)["name"]] = cls  # An inherited name would displace the parent.

    @staticmethod
    def of(state: State, domain: Domain) -> "Goal":
        settings = dict(state.goal)
        if (name := settings.pop("name")) not in _GOALS:
            raise ValueError(f"The state is of an unknown goal, {name}. Upgrade botorch_spacefill.")
        return _GOALS[name](domain, state.noisy, **settings)

    def accepts(self, Y: Tensor) -> Tensor:
        """Return which of the n or `n x m` values are usable. The others' points have failed."""
        return Y.isfinite() if Y.ndim == 1 else Y.isfinite().all(1)

    def check(self, X: Tensor, Y: Tensor) -> None:
        """Refuse values that these settings cannot use, though other settings could.

        `tell` then takes none of them, since its caller still has them. A run keeps them, and ends.
        """
        return

    def initial_size(self, n: int) -> float:
        """Return the default size of the initial design, for a budget of n."""
        return min(10 * self.domain.measure.dim, 100, max(n / 2, 3))

    def initial_design(self, state: State, size: int, budget: RunBudget) -> Tensor:
        """Return `size` points. Any further rows become the state's reserve."""
        if not size:
            return state.X[:0]
        baseline = state.taken if len(state.taken) else None
        return draw_design(self.domain.measure, size, X_baseline=baseline, seed=state.seed).double()

    @abstractmethod
    def propose(self, state: State, q: int, budget: RunBudget) -> State:
        """Return the state with at least q points `queued`. It has fewer now."""

    @abstractmethod
    def stops(self, state: State, tolerance: float, budget: RunBudget) -> tuple[State, bool]:
        """Return the next state, and whether the run is over. No point is pending now."""

    @abstractmethod
    def result(self, state: State, description: Description) -> Any:
        """Return the answer, given at least one value. The `description` names the inputs."""

    def noise(self, state: State, values: Tensor) -> Tensor:
        """Return the standard deviation of the noise in one point's values, or a lower bound."""
        return torch.zeros_like(values)

    def candidates(self, state: State, *chosen: Tensor) -> Tensor:
        """Return points of the measure to choose from. Only noisy values are worth repeating."""
        return self.domain.unused(state.failed if self.noisy else torch.cat([state.taken, *chosen]))

    def room(self, state: State) -> int:
        """Return how many more points can be proposed."""
        room = len(self.candidates(state))
        return MAX_EVALUATIONS if room and self.noisy else room

    def start(self, state: State, budget: RunBudget) -> State:
        """Queue the initial design, unless that has been done."""
        if state.design is not None:
            return state
        size, taken = state.num_initial, state.taken
        if size is None:
            size = budget.q * math.ceil(self.initial_size(budget.n) / budget.q)
        size = max(min(min(size, budget.n) - state.finished, len(self.domain.unused(taken))), 0)
        X = self.initial_design(state, size, budget)
        return state._replace(design=X[:size], reserve=X[size:], initial=len(taken) + len(X[:size]))

    def ask(self, state: State, q: int, budget: RunBudget) -> State:
        """Make q more points pending. They are the last of `pending`."""
        state = self.start(state, budget)
        state = state._replace(design=self.untold(state.queued, state))
        if len(state.queued) < q:
            state = self.propose(state, q, budget)
        pending = torch.cat([state.pending, state.queued[:q]])
        return state._replace(design=state.queued[q:], pending=pending).marked()

    def untold(self, X: Tensor, state: State) -> Tensor:
        """Drop the planned points that the caller has told since, perhaps rounded."""
        return new_rows(X, align(state.taken, X)) if len(X) else X
