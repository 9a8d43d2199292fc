"""Which points a loop hands out next, and when a tolerance lets it stop."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..._utils.random import substream
from ..._utils.rounding import align
from ..._utils.rows import new_rows
from ...generators import draw_design
from ...models._data import MAX_ENTRIES_OF_OUTPUTS
from .._domain import Domain
from .._result import check_range, summarise
from .._state import Phase, State
from .fit import LoopFit
from .guides import Guide, guides
from .integrals import Integrals
from .plan import slide
from .pool import LoopPool, pick
from .strata import Strata, find_strata

MAX_EVALUATIONS = 2000
SMALLEST_STAGE = 4
MAX_SLID, MAX_SLID_ENTRIES = 600, 2**21  # Of n and d n^2. Beyond them a design is used as drawn.
MAX_GUIDING_OUTPUTS = 6
REFIT_GROWTH = 1.25
PROBES = 8
MAX_SURPRISE = 2.0  # Eight standard normal errors exceed this root mean square once in 10,000.
_HUGE = 1e100  # The variance of smaller values cannot overflow.


class Schedule:
    """Maps one state to the next, through the `Phase`s in their order.

    It holds only what can be computed again from the states.
    """

    def __init__(self, domain: Domain, noisy: bool) -> None:
        self.domain, self._noisy = domain, noisy
        self._pool, self._integrals = LoopPool(domain), Integrals(domain)
        self._fits: dict[int, LoopFit] = {}  # The latest for each number of outputs.

    @cached_property
    def _strata(self) -> Strata | None:
        return find_strata(self.domain, self._noisy)

    def fit(self, state: State, n: int | None = None, most: int | None = None) -> LoopFit:
        """Return the fit to the first n values, of all the outputs or of `most` of them."""
        data = state.data(n)
        count = min(most or data.Y.shape[1], data.Y.shape[1])
        data = data.outputs(torch.linspace(0, data.Y.shape[1] - 1, count).round().long().tolist())
        if count not in self._fits or not self._fits[count].is_of(data):
            self._fits[count] = LoopFit(self._integrals, data, state.goal == "log")
        return self._fits[count]

    def fits(self, state: State, n: int | None = None) -> Iterator[tuple[list[int], LoopFit]]:
        """Yield blocks of outputs with their fits. It takes several if memory cannot hold all."""
        data = state.data(n)
        count = math.ceil(data.Y.numel() * len(data.X) / MAX_ENTRIES_OF_OUTPUTS)
        for block in torch.arange(data.Y.shape[1]).tensor_split(count):
            outputs, is_log = block.tolist(), state.goal == "log"
            if count == 1:
                yield outputs, self.fit(state, n)
            else:
                yield outputs, LoopFit(self._integrals, data.outputs(outputs), is_log)

    def noise(self, state: State, values: Tensor) -> Tensor:
        """Return the standard deviation of the noise in one point's values."""
        averages = (each for _, fit in self.fits(state) for each in fit.averages)
        deviations = values.new_tensor([each.sample.unit * each.noise**0.5 for each in averages])
        return deviations * values if state.goal == "log" else deviations

    def _guides(self, state: State, n: int | None = None) -> list[Guide]:
        averages = []
        if len(state.Y[:n]):
            averages = (fit := self.fit(state, n, MAX_GUIDING_OUTPUTS)).averages
            if state.Y.abs().max() > _HUGE:  # Refuse before more evaluations are spent.
                check_range(torch.stack([each.history[1][-1] for each in fit.estimates]))
        tapered = 0.0 if self._strata is None else float(self._strata.tapered.double().mean())
        return guides(self._integrals, averages, state.noisy, tapered)

    def _candidates(self, state: State, *chosen: Tensor) -> Tensor:
        """Return the points that may be proposed; only noisy values are worth repeating."""
        return self._pool.unused(state.failed if state.noisy else torch.cat([state.taken, *chosen]))

    def room(self, state: State) -> int:
        room = len(self._candidates(state))
        return MAX_EVALUATIONS if room and state.noisy else room

    def start(self, state: State, budget: int, q: int, fixed: bool) -> State:
        """Draw the initial design. If the budget is `fixed`, it is part of one for all of that."""
        size, taken, measure = state.num_initial, state.taken, self.domain.measure
        if size is None:
            size = q * math.ceil(min(10 * measure.dim, 100, max(budget / 2, 3)) / q)
        size = max(min(min(size, budget) - state.finished, len(self._pool.unused(taken))), 0)
        X = taken[:0]
        if self._strata is not None:
            X = self._draw(state, max(budget - len(taken), size) if fixed else size, taken)
            X = self._strata.order(X, taken) if len(X) else X
        elif size:
            baseline = taken if len(taken) else None
            X = draw_design(measure, size, X_baseline=baseline, seed=state.seed).double()
        return state._replace(design=X[:size], reserve=X[size:], initial=len(taken) + len(X[:size]))

    def _draw(self, state: State, count: int, taken: Tensor) -> Tensor:
        assert self._strata is not None
        if not (count := min(count, len(self._pool.unused(taken)))):
            return taken[:0]
        seed = substream(state.seed, 1 + len(taken))
        return new_rows(self._strata.draw(count, taken, seed), taken)

    def ask(self, state: State, q: int, budget: int, fixed: bool) -> State:
        """Make q more points pending. They are the last of `pending`."""
        if state.phase is Phase.UNPLANNED:
            state = self.start(state, budget, 1, fixed)
        assert state.design is not None
        design, reserve = (_untold(X, state.taken) for X in (state.design, state.reserve))
        while len(design) < q:
            taken = torch.cat([state.taken, design])
            X, reserve = self._stage(state, reserve, taken, budget, fixed)
            if not len(X):
                if len(state.Y) >= REFIT_GROWTH * state.fitted:
                    state = state._replace(fitted=len(state.Y))
                candidates, count = self._candidates(state, design), q - len(design)
                advice = self._guides(state, state.fitted)
                X = pick(advice, self.domain, candidates, taken, count, repeat=state.noisy)
            design = torch.cat([design, X])
        pending = torch.cat([state.pending, design[:q]])
        return mark(state._replace(design=design[q:], reserve=reserve, pending=pending))

    def _stage(
        self, state: State, reserve: Tensor, taken: Tensor, budget: int, fixed: bool
    ) -> tuple[Tensor, Tensor]:
        """Return points that double those taken, and the reserve that is then left."""
        if self._strata is None:
            return reserve[:0], reserve
        size = max(len(taken), SMALLEST_STAGE)
        if not len(reserve):
            left = budget - len(taken)
            reserve = self._draw(state, left if fixed else min(size, left), taken)
        total = len(taken) + len(reserve)
        affordable = total <= MAX_SLID and total**2 * taken.shape[1] <= MAX_SLID_ENTRIES
        if len(reserve) and affordable and len(advice := self._guides(state)) > 1:
            reserve = new_rows(slide(advice, self.domain, self._strata, reserve, taken), taken)
        if not len(reserve):
            return reserve, reserve
        reserve = self._strata.order(reserve, taken)
        if len(reserve) <= 1.5 * size:  # A small last stage gains little.
            size = len(reserve)
        return reserve[:size], reserve[size:]

    def check(self, state: State, tolerance: float, budget: int, q: int) -> tuple[State, bool]:
        """Return whether to stop, when nothing is pending.

        A narrow interval is only the model's opinion, formed on points that the model helped to
        choose. So it makes fresh points pending, and stops only if it predicted their values.
        """
        n = len(state.Y)
        if state.phase is Phase.ADAPTING and n > state.checked * REFIT_GROWTH:
            state = state._replace(fitted=n, checked=n, confirming=self._within(state, tolerance))
        if state.phase is not Phase.CONFIRMING:
            return state, False
        if (missing := PROBES - (n - state.checked)) > 0:
            count = min(q * math.ceil(missing / q), budget - state.finished)
            return mark(state._replace(pending=self._probes(state, count))), False
        if self._predicted(state, tolerance) and self._within(state, tolerance):
            return state, True
        return state._replace(fitted=n, checked=n, confirming=False), False

    def _predicted(self, state: State, tolerance: float) -> bool:
        X, Y = (part[state.checked :] for part in state.data()[:2])
        return all(
            estimate.surprise(X, Y[:, output], tolerance) <= MAX_SURPRISE
            for outputs, fit in self.fits(state, state.checked)
            for output, estimate in zip(outputs, fit.estimates, strict=True)
        )

    def _within(self, state: State, tolerance: float) -> bool:
        rows = []
        for _, fit in self.fits(state):
            if not all(e.is_informative and not e.is_peaked(fit.shares) for e in fit.estimates):
                return False
            rows += fit.histories(state.failed)
        history = summarise(state, rows, self.domain.measure.dtype)
        return bool((history._half_width(0.95)[-1] <= tolerance).all())

    def _probes(self, state: State, count: int) -> Tensor:
        if self._strata is None:
            return self._candidates(state).roll(-len(state.taken) * count, 0)[:count]
        X = self._strata.probes(count, substream(state.seed, 1 + len(state.taken)))
        return new_rows(X, state.taken)


def mark(state: State) -> State:
    """Give the present values a row in the history, if the initial design has been handed out."""
    n = len(state.Y)
    if not n or len(state.taken) <= state.initial or n in state.marks[-1:]:
        return state
    return state._replace(marks=torch.cat([state.marks, state.marks.new_tensor([n])]))


def _untold(X: Tensor, taken: Tensor) -> Tensor:
    """Drop the points that were told since they were drawn."""
    return new_rows(X, align(taken, X)) if len(X) else X
