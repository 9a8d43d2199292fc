"""One run of a function on a loop: resume, evaluate batch after batch, and save each value."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from ..._utils.progress import progress
from ..._utils.rounding import DOUBLE, find_rows
from .._goal import RunBudget
from .._ledger import Ledger
from .._state import State
from .checkpoint import Checkpoint
from .evaluate import Evaluator, OnFailure
from .fingerprint import fingerprint, is_known, with_digests, without_changed_files
from .function import Caller, add_note
from .repeating import find_change


class Run:
    """The function is called without the ledger's lock, so other threads may ask and tell."""

    def __init__(
        self,
        ledger: Ledger,
        caller: Caller,
        file: Checkpoint,
        executor: Executor | None,
        budget: RunBudget,
        on_failure: OnFailure,
    ) -> None:
        self._ledger, self._caller, self._file = ledger, caller, file
        self._executor, self._budget = executor, budget
        self._evaluator = Evaluator(
            caller, executor, ledger.jobs, self._record, on_failure, budget.n
        )

    def evaluate(self, tolerance: float | None, is_seeded: bool) -> None:
        """Go on until the budget is spent or the goal stops. See `Checkpoint.resume` on seeds."""
        ledger = self._ledger
        with progress(None, "Evaluating", self._budget.n) as bar:
            self._evaluator.collect()
            self._resume(is_seeded)
            batch = self._next_batch(tolerance)
            # A path that cannot be written fails before any evaluation. Reading never writes.
            if len(batch) or self._file.lacks_values(ledger.state):
                self._save()
            with self._following_function() if len(batch) else nullcontext():
                while len(batch):
                    bar.update(ledger.state.finished - bar.n)
                    start = len(ledger.state.X)
                    self._evaluator.evaluate(batch.to(ledger.measure.dtype, copy=True))
                    if self._executor is not None:
                        self._sort(start, batch)
                    batch = self._next_batch(tolerance)

    def hand_over(self, error: BaseException, loop: object) -> None:
        """Put the finished evaluations on an exception, and in a file if they are in none."""
        ledger, file = self._ledger, self._file
        vars(error).update(loop=loop, checkpoint=file.name)  # Some exceptions are frozen.
        if not len(ledger.state.Y) and all(job.future.done() for job in ledger.jobs):
            return
        note = (
            f"The {len(ledger.state.Y)} finished evaluation(s) are in this exception's `loop` "
            "attribute. Its `run` method resumes."
        )
        try:
            with ledger.locked():
                if file.name is None or file.lacks_values(ledger.state):
                    file.rescue(ledger.state, ledger.goal.domain)
                    vars(error)["checkpoint"] = file.name
                    note += (
                        f" They are also saved in the temporary file {file.name}. To resume "
                        "later, move it to a lasting folder and pass it as `checkpoint`."
                    )
                    if isinstance(error, SystemExit):  # Python prints none of its notes.
                        logging.getLogger(__name__).warning(note)
        except Exception as failure:
            note += f" They could not be saved to a file: {failure}"
        file.leave_running(ledger.jobs)
        add_note(error, note)

    def _next_batch(self, tolerance: float | None) -> Tensor:
        """Return the pending points to evaluate now; none, if the run is over."""
        ledger, budget = self._ledger, self._budget
        with ledger.locked():
            state, goal = ledger.state, ledger.goal
            goal.check(state.X, state.Y)
            if (size := min(budget.q, budget.n - state.finished)) <= 0:
                return state.X[:0]
            state = goal.start(state, budget)
            done = not len(state.pending) and not goal.room(state)
            if not (done or len(state.pending)) and tolerance is not None:
                state, done = goal.stops(state, tolerance, budget)
            if not (done or len(state.pending)):
                state = goal.ask(state, min(size, goal.room(state)), budget)
            ledger.state = state if done else state.marked()
            return state.pending[:size]

    def _resume(self, is_seeded: bool) -> None:
        """Take up the file's evaluations, and make sure that all so far are of this function."""
        ledger = self._ledger
        self._file.wait_for_jobs()
        with ledger.locked():
            before = ledger.state
            if (state := self._file.resume(before, ledger.goal.domain, is_seeded)) is not before:
                ledger.adopt(state)
        found = fingerprint(self._caller)
        if state.function is not None and is_known(found, state.function):
            return
        try:
            if state.function is not None:
                self._check_function(state)
        except BaseException:
            with ledger.locked():
                if ledger.state is state:
                    ledger.adopt(before)
            raise
        with ledger.locked():
            state = ledger.state
            # If f never worked and has surely changed, its failures say nothing of the new one.
            if state.function is not None and found["digests"] and not len(state.Y):
                pending = torch.cat([state.failed, state.pending])
                state = state._replace(pending=pending, failed=state.failed[:0])
            ledger.state = state._replace(function=found)

    def _check_function(self, state: State) -> None:
        if change := find_change(self._ledger, state, self._caller, self._executor):
            file = self._file
            owner = "This loop" if file.lacks_values(state) else f"The checkpoint {file.name}"
            raise InputDataError(
                f"{owner} holds the values of another function, and has been left as it is: "
                f"{change} Restore f, or begin a new run with a checkpoint of its own."
            )

    @contextmanager
    def _following_function(self) -> Iterator[None]:
        """Note what f has become by the end of the block, since its own calls may change it."""
        try:
            yield
        finally:
            ledger, found = self._ledger, fingerprint(self._caller)
            with ledger.locked(), suppress(OSError):  # The values themselves have been saved.
                known = ledger.state.function or found
                if (function := with_digests(without_changed_files(known), found)) != known:
                    ledger.state = ledger.state._replace(function=function)
                    self._save()

    def _save(self) -> None:
        with self._ledger.locked():
            self._file.save(self._ledger.state, self._ledger.goal.domain)

    def _record(self, X: Tensor, output: Any) -> tuple[Tensor, Tensor]:
        """Record and save what f returned for X. Return its values, and the points that failed."""
        ledger = self._ledger
        with ledger.locked():
            Y, names = self._caller.values(output, X, ledger.state.outputs)
            failed, _ = ledger.record(X, Y, DOUBLE, names)
            if (function := ledger.state.function) is not None:
                ledger.state = ledger.state._replace(function=without_changed_files(function))
            self._save()
        return Y, failed

    def _sort(self, start: int, batch: Tensor) -> None:
        """Put the latest values in the batch's order, so that timing cannot change a result."""
        with self._ledger.locked():
            state = self._ledger.state
            rows = torch.arange(len(state.X), device=batch.device)
            rows[start:] = start + find_rows(state.X[start:], batch).argsort(stable=True)
            Yvar = None if state.Yvar is None else state.Yvar[rows]
            self._ledger.state = state._replace(X=state.X[rows], Y=state.Y[rows], Yvar=Yvar)
            self._save()
