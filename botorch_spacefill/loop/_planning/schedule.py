"""Which points a loop hands out next, and when a tolerance lets it stop."""

import math
from functools import cached_property

import torch
from torch import Tensor

from ..._utils.random import substream
from ..._utils.rounding import align
from ..._utils.rows import new_rows
from ...generators import draw_design
from .._domain import Domain
from .._fitting.surrogate import Surrogate
from .._result import check_range, summarise
from .._state import State
from .plan import Guide, guides, pick, slide
from .strata import Strata, find_strata

MAX_EVALUATIONS = 2000
SMALLEST_STAGE = 4
MAX_SLID, MAX_SLID_ENTRIES = 600, 2**21  # Of n and d n^2. Beyond them a design is used as drawn.
MAX_GUIDING_OUTPUTS = 6
REFIT_GROWTH = 1.25
PROBES = 8
MAX_SURPRISE = 2.0  # Eight standard normal errors exceed this root mean square once in 10,000.


class Schedule:
    """Maps one state to the next. It holds only what can be computed again from them."""

    def __init__(self, domain: Domain, noisy: bool) -> None:
        self.domain, self._noisy = domain, noisy
        self._fits: dict[int, Surrogate] = {}

    @cached_property
    def _strata(self) -> Strata | None:
        return find_strata(self.domain, self._noisy)

    def fit(self, state: State, n: int | None = None, most: int | None = None) -> list[Surrogate]:
        """Return each output's GPs given the first n values; or those of `most` outputs."""
        X, Y = state.X[:n], state.Y[:n]
        if not len(Y):
            return []
        columns = Y.reshape(len(Y), -1).T
        outputs = torch.linspace(0, len(columns) - 1, min(most or len(columns), len(columns)))
        found = []
        for output in outputs.round().long().tolist():
            fit, y = self._fits.get(output), columns[output]
            if fit is None or not (torch.equal(fit.X, X) and torch.equal(fit.Y, y)):
                fit = self._fits[output] = Surrogate(self.domain, X, y, state.noisy)
            found.append(fit)
        return found

    def _guides(self, state: State, n: int | None = None) -> list[Guide]:
        surrogates = self.fit(state, n, MAX_GUIDING_OUTPUTS)
        for surrogate in surrogates:  # Before more evaluations are spent.
            check_range(surrogate.estimates[1][-1])
        tapered = 0.0 if self._strata is None else float(self._strata.tapered.double().mean())
        return guides(self.domain, surrogates, state.noisy, tapered)

    def _candidates(self, state: State, *chosen: Tensor) -> Tensor:
        """Return the points that may be proposed; only noisy values are worth repeating."""
        return self.domain.unused(
            state.failed if state.noisy else torch.cat([state.taken, *chosen])
        )

    def room(self, state: State) -> int:
        room = len(self._candidates(state))
        return MAX_EVALUATIONS if room and state.noisy else room

    def start(self, state: State, budget: int, q: int, fixed: bool) -> State:
        """Draw the initial design. If the budget is `fixed`, it is part of one for all of that."""
        size, taken, measure = state.num_initial, state.taken, self.domain.measure
        if size is None:
            size = q * math.ceil(min(10 * measure.dim, 100, max(budget / 2, 3)) / q)
        size = max(min(min(size, budget) - state.finished, len(self.domain.unused(taken))), 0)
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
        if not (count := min(count, len(self.domain.unused(taken)))):
            return taken[:0]
        seed = substream(state.seed, 1 + len(taken))
        return new_rows(self._strata.draw(count, taken, seed), taken)

    def ask(self, state: State, q: int, budget: int, fixed: bool) -> State:
        """Make q more points pending. They are the last of `pending`."""
        if state.design is None:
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
        if not state.confirming:
            if state.finished < state.initial or n <= state.checked * REFIT_GROWTH:
                return state, False
            state = state._replace(fitted=n, checked=n, confirming=self._within(state, tolerance))
            if not state.confirming:
                return state, False
        if (missing := PROBES - (n - state.checked)) > 0:
            count = min(q * math.ceil(missing / q), budget - state.finished)
            return mark(state._replace(pending=self._probes(state, count))), False
        X, Y = state.X[state.checked :], state.Y[state.checked :].reshape(n - state.checked, -1)
        pairs = zip(self.fit(state, state.checked), Y.T, strict=True)
        predicted = all(fit.surprise(X, y, tolerance) <= MAX_SURPRISE for fit, y in pairs)
        if predicted and self._within(state, tolerance):
            return state, True
        return state._replace(fitted=n, checked=n, confirming=False), False

    def _within(self, state: State, tolerance: float) -> bool:
        fits = self.fit(state)
        history = summarise(state, fits, self.domain.measure.dtype)
        narrow = bool((history._half_width(0.95)[-1] <= tolerance).all())
        return narrow and all(fit.informative and not fit.is_peaked() for fit in fits)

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
