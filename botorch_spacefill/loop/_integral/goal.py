"""The goal of `bayes_quad`."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from ..._tables.description import Description
from ..._utils.dtypes import result_dtype
from ..._utils.random import substream
from ..._utils.rows import new_rows
from ...models import Surrogate
from ...models._data import MAX_ENTRIES_OF_OUTPUTS, Data, warn_of_equal_values
from ...models._fitting.choosing import shows_noise
from ...models._scales import LOG
from .._goal import Goal, RunBudget
from .._result import QuadratureResult, check_range, summarise
from .._state import State
from .fit import LoopFit, as_fitted
from .guides import Guide, guides, pick
from .integrals import Integrals
from .plan import slide
from .strata import Strata, find_strata

SCALE_NAMES = {None: "learnt", False: "plain", True: "log"}  # What is stored for `log_outcome`.
SMALLEST_STAGE = 4
MAX_SLID, MAX_SLID_ENTRIES = 600, 2**21  # Of n and d n^2. Beyond them a design is used as drawn.
MAX_GUIDING_OUTPUTS = 6
REFIT_GROWTH = 1.25
PROBES = 8
MAX_SURPRISE = 2.0  # Eight standard normal errors exceed this root mean square once in 10,000.
_HUGE = 1e100  # The variance of smaller values cannot overflow.


@dataclass
class IntegralGoal(Goal):
    """The average of each output, from models on the scale that `SCALE_NAMES` calls `scale`."""

    name = "bayes_quad"
    scale: str = SCALE_NAMES[None]

    def __post_init__(self) -> None:
        self._log = {name: log for log, name in SCALE_NAMES.items()}[self.scale]
        self._integrals = Integrals(self.domain)
        self._fits: dict[bool, LoopFit] = {}  # The latest for the guides, and for the estimate.

    def check(self, X: Tensor, Y: Tensor) -> None:
        if self._log:
            LOG.check(X, Y[:, None] if Y.ndim == 1 else Y)

    def _data(self, state: State, n: int | None = None) -> Data:
        data = state.data(n)
        self.check(data.X, data.Y)
        return data

    @cached_property
    def _strata(self) -> Strata | None:
        return find_strata(self.domain, self.noisy)

    def _fit(self, data: Data, is_guide: bool) -> LoopFit:
        """A guide learns no scale, since the points are placed by exact variances."""
        if is_guide not in self._fits or not self._fits[is_guide].is_of(data):
            log = bool(self._log) if is_guide else self._log
            self._fits[is_guide] = LoopFit(self._integrals, data, log, learns_inputs=not is_guide)
        return self._fits[is_guide]

    def _fits_in_blocks(
        self, state: State, n: int | None = None
    ) -> Iterator[tuple[list[int], LoopFit]]:
        """Yield blocks of outputs with their fits. It takes several if memory cannot hold all."""
        data = self._data(state, n)
        if not data.noisy and data.Yvar is None and self.domain.exact_weights(data.X) is None:
            data = data._replace(noisy=shows_noise(self.domain.coordinates, data, self._log))
        count = math.ceil(data.Y.numel() * len(data.X) / MAX_ENTRIES_OF_OUTPUTS)
        for block in torch.arange(data.Y.shape[1]).tensor_split(count):
            outputs = block.tolist()
            if count == 1:
                yield outputs, self._fit(data, is_guide=False)
            else:
                yield outputs, LoopFit(self._integrals, data.outputs(outputs), self._log, False)

    def noise(self, state: State, values: Tensor) -> Tensor:
        averages = (each for _, fit in self._fits_in_blocks(state) for each in fit.averages)
        pairs = zip(averages, values.reshape(-1), strict=True)
        deviations = [a.sample.unit * a.noise**0.5 / a.sample.scale.slope(y) for a, y in pairs]
        return torch.stack(deviations).abs().nan_to_num(0).view_as(values)

    def _guides(self, state: State, n: int | None = None) -> list[Guide]:
        averages = []
        if len(state.Y[:n]):
            m = (data := self._data(state, n)).Y.shape[1]
            outputs = torch.linspace(0, m - 1, min(m, MAX_GUIDING_OUTPUTS)).round().long().tolist()
            averages = (fit := self._fit(data.outputs(outputs), is_guide=True)).averages
            if state.Y.abs().max() > _HUGE:  # Refuse before more evaluations are spent.
                check_range(torch.stack([each.history[1][-1] for each in fit.estimates]))
        tapered = 0.0 if self._strata is None else float(self._strata.tapered.double().mean())
        return guides(self._integrals, averages, self.noisy, tapered)

    def initial_design(self, state: State, size: int, budget: RunBudget) -> Tensor:
        """If the budget is fixed, the initial design is the first part of one for all of it."""
        if self._strata is None:
            return super().initial_design(state, size, budget)
        taken = state.taken
        X = self._draw(state, max(budget.n - len(taken), size) if budget.is_fixed else size, taken)
        return self._strata.order(X, taken) if len(X) else X

    def _draw(self, state: State, count: int, taken: Tensor) -> Tensor:
        assert self._strata is not None
        if not (count := min(count, len(self.domain.unused(taken)))):
            return taken[:0]
        seed = substream(state.seed, 1 + len(taken))
        return new_rows(self._strata.draw(count, taken, seed), taken)

    def propose(self, state: State, q: int, budget: RunBudget) -> State:
        """Queue whole stages. If the measure has no strata, pick the points one at a time."""
        reserve = self.untold(state.reserve, state)
        while (count := q - len(state.queued)) > 0:
            taken = torch.cat([state.taken, state.queued])
            X, reserve = self._stage(state, reserve, taken, budget)
            if not len(X):
                if len(state.Y) >= REFIT_GROWTH * state.fitted:
                    state = state._replace(fitted=len(state.Y))
                candidates = self.candidates(state, state.queued)
                advice = self._guides(state, state.fitted)
                X = pick(advice, self.domain, candidates, taken, count, repeat=self.noisy)
            state = state.queue(X)
        return state._replace(reserve=reserve)

    def _stage(
        self, state: State, reserve: Tensor, taken: Tensor, budget: RunBudget
    ) -> tuple[Tensor, Tensor]:
        """Return points that double those taken, and the reserve that is then left."""
        if self._strata is None:
            return reserve[:0], reserve
        size = max(len(taken), SMALLEST_STAGE)
        if not len(reserve):
            left = budget.n - len(taken)
            reserve = self._draw(state, left if budget.is_fixed else min(size, left), taken)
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

    def stops(self, state: State, tolerance: float, budget: RunBudget) -> tuple[State, bool]:
        """A narrow interval makes fresh points pending, and the model must predict their values.

        The interval alone would not do, since it rests on points that the model helped to choose.
        """
        n = len(state.Y)
        is_due = state.finished >= state.initial and n > state.checked * REFIT_GROWTH
        if is_due and not state.confirming:
            state = state._replace(fitted=n, checked=n, confirming=self._within(state, tolerance))
        if not state.confirming:
            return state, False
        if (missing := PROBES - (n - state.checked)) > 0:
            count = min(budget.q * math.ceil(missing / budget.q), budget.n - state.finished)
            return state._replace(pending=self._probes(state, count)), False
        if self._predicted(state, tolerance) and self._within(state, tolerance):
            return state, True
        return state._replace(fitted=n, checked=n, confirming=False), False

    def _predicted(self, state: State, tolerance: float) -> bool:
        X, Y = (part[state.checked :] for part in self._data(state)[:2])
        return all(
            estimate.surprise(X, Y[:, output], tolerance) <= MAX_SURPRISE
            for outputs, fit in self._fits_in_blocks(state, state.checked)
            for output, estimate in zip(outputs, fit.estimates, strict=True)
        )

    def _within(self, state: State, tolerance: float) -> bool:
        rows = []
        for _, fit in self._fits_in_blocks(state):
            if not all(e.is_informative and not e.is_peaked(fit.shares) for e in fit.estimates):
                return False
            rows += fit.histories(state.failed)
        return summarise(state, rows, self.domain.measure.dtype)._estimate(-1)._is_within(tolerance)

    def _probes(self, state: State, count: int) -> Tensor:
        if self._strata is None:
            return self.candidates(state).roll(-len(state.taken) * count, 0)[:count]
        X = self._strata.probes(count, substream(state.seed, 1 + len(state.taken)))
        return new_rows(X, state.taken)

    def result(self, state: State, description: Description) -> QuadratureResult:
        dtype, rows, averages = self.domain.measure.dtype, [], []
        for outputs, fit in self._fits_in_blocks(state):
            rows += fit.histories(state.failed)
            check_range(torch.stack([errors[-1] for _, errors in rows]))
            averages += fit.without_factors(description)
            _warn_if_unreliable(fit, outputs, state)
        history = summarise(state, rows, dtype)
        fitted = as_fitted(self._data(state)._replace(noisy=fit.data.noisy), averages, self._log)
        names = list(state.outputs or fitted.names)
        fitted = replace(fitted, names=names, failed=state.failed.clone())
        return QuadratureResult(
            history.mean[-1].clone(),
            history.variance[-1].clone(),
            state.X.to(dtype, copy=True),
            state.Y.to(result_dtype(dtype, state.Y, torch.zeros_like(state.Y)), copy=True),
            history,
            state.failed.to(dtype, copy=True),
            # Choosing a coarser dtype would factorise all the blocks at once.
            Surrogate(fitted, dtype if len(outputs) == len(averages) else torch.float64),
        )


def _warn_if_unreliable(fit: LoopFit, outputs: list[int], state: State) -> None:
    for output, estimate in zip(outputs, fit.estimates, strict=True):
        name = state.outputs[output] if state.outputs else f"output {output}"
        name = name if state.Y.ndim > 1 else ""
        if estimate.is_exact:
            continue
        if not estimate.is_informative:
            warn_of_equal_values(name)
        elif estimate.is_peaked(fit.shares):
            values = f"values of {name}" if name else "values"
            message = (
                f"A few {values} carry most of the mass, so the estimate and "
                "its interval may both be far off. Use more points, or a measure closer to the "
                "peak. For a probability of failure, evaluate the margin in place of its "
                "indicator, and call `propagate`. For a likelihood, call `log_evidence`."
            )
            warnings.warn(message, InputDataWarning, stacklevel=4)
