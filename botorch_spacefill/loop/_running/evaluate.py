"""Evaluate batches of points so that no finished evaluation is lost, and none is made twice."""

import secrets
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

from botorch.exceptions import InputDataError
from scipy.special import bdtrc
from torch import Tensor

from .function import Caller, call, call_by_value

_POLL_SECONDS = 0.1  # An endless wait cannot be interrupted on Windows.
# Failures are many if there are more than a few, and they pass this share of the budget, or are
# this unlikely at that rate. Five out of the first five are.
_FEW, _SHARE, _UNLIKELY = 2, 0.25, 1e-3

OnFailure = Literal["auto", "raise", "skip"]


class Job:
    """One evaluation on an executor. It records its own value, even if the run has ended."""

    def __init__(self, future: Future, record: Callable[[Any], None], cancellable: bool) -> None:
        self.future, self._record, self._cancellable = future, record, cancellable
        self.error: BaseException | None = None
        self.returned = False  # Whether f did, so that any error concerns its value.
        self._done = threading.Event()

    def finish(self, future: Future) -> None:
        try:
            output, self.returned = future.result(), True
            self._record(output)
        except BaseException as error:
            self.error = error
        finally:
            self._done.set()

    def wait(self) -> None:
        while not self._done.wait(_POLL_SECONDS):
            pass

    def abandon(self) -> None:
        """Withdraw it if it is known not to have begun."""
        if self.future.done():
            self._done.wait(100 * _POLL_SECONDS)  # Its value is being recorded.
        elif self._cancellable:
            self.future.cancel()


class Evaluator:
    """Passes what f returns to `record`, which gives back its values and the points that failed.

    `jobs` belongs to the loop, and holds whatever an interrupt leaves running.
    """

    def __init__(
        self,
        caller: Caller,
        executor: Executor | None,
        jobs: list[Job],
        record: Callable[[Tensor, Any], tuple[Tensor, Tensor]],
        on_failure: OnFailure,
        budget: int,
    ) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures.Executor.")
        self._caller, self._executor, self._jobs, self._store = caller, executor, jobs, record
        self._on_failure, self._budget = on_failure, budget
        self._lock = threading.Lock()  # Jobs record their values from several threads.
        self._finished = self._failed = 0
        self._outputs: int | None = None  # Known once f has returned.
        self._trusted = False  # Whether f is known to put the points along the first axis.

    def collect(self) -> None:
        """Wait for an earlier run's jobs. The points of those that failed are still pending."""
        for job in self._finish_jobs():
            if job.error is not None and job.returned:
                raise job.error

    def _finish_jobs(self) -> list[Job]:
        for job in self._jobs:
            job.wait()
        jobs, self._jobs[:] = self._jobs[:], []
        return jobs

    def evaluate(self, X: Tensor) -> None:
        if self._executor is not None:
            self._in_parallel(self._executor, X)
        elif not self._caller.vectorized:
            for row in X.split(1):
                self._call(row)
        elif not self._trusted and len(X) > 1 and len(X) in (X.shape[1], self._outputs):
            # With as many points as columns or outputs, a function of one point would return the
            # right shape by accident. So the first call gets a single point.
            self._call(X[:1])
            self._call(X[1:])
        else:
            self._call(X)

    def _call(self, X: Tensor) -> None:
        try:
            output = self._caller.f(self._caller.argument(X))
        except Exception as error:
            self._explain(error)
            raise
        self._record(X, output)

    def _explain(self, error: BaseException) -> None:
        if self._outputs is None:
            self._caller.explain(error)

    def _record(self, X: Tensor, output: Any) -> None:
        try:
            with self._lock:
                Y, failed = self._store(X, output)
                self._outputs = Y.shape[1:].numel()
                self._trusted |= len(X) == 1 or len(X) != self._outputs
                self._finished, self._failed = self._finished + len(X), self._failed + len(failed)
                if len(failed):
                    self._check_failures(failed[-1])
        except Exception as error:
            vars(error)["output"] = output
            error.add_note("What f returned is in this exception's `output` attribute.")
            raise

    def _check_failures(self, last: Tensor) -> None:
        failed, finished = self._failed, self._finished
        is_frequent = bdtrc(failed - 1, finished, _SHARE) < _UNLIKELY
        are_many = failed > _FEW and (failed > _SHARE * self._budget or is_frequent)
        if self._on_failure == "raise" or (self._on_failure == "auto" and are_many):
            raise InputDataError(
                f"f returned NaN or an infinite value at {failed} of {finished} point(s), last at "
                f"{last.tolist()}. Mend f, shrink the measure's support, or pass "
                'on_failure="skip". Resuming leaves the points in `X_failed` out.'
            )

    def _in_parallel(self, executor: Executor, X: Tensor) -> None:
        # Only these know whether a job has begun. Dask "cancels" one that is running, and its
        # value is then lost.
        cancellable = isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
        try:
            for row in X.split(1):
                with _interrupt_deferred():  # A job that has begun must be on the list.
                    future = self._submit(executor, row)
                    self._jobs.append(job := Job(future, partial(self._record, row), cancellable))
                    future.add_done_callback(job.finish)
            jobs = self._finish_jobs()  # All of them, so that one failure does not cost the others.
        except BaseException:
            for job in self._jobs[::-1]:
                job.abandon()
            raise
        for job in jobs:
            if job.error is not None:
                self._explain(job.error)
                raise job.error

    def _submit(self, executor: Executor, row: Tensor) -> Future:
        f, argument, ticket = self._caller.f, self._caller.argument(row), secrets.token_hex()
        # Dask copies tensors by itself, and its workers need not have this package.
        if type(executor).__module__.startswith("distributed."):
            return executor.submit(f, argument, pure=False)  # type: ignore[call-arg]
        if isinstance(executor, ThreadPoolExecutor):
            return executor.submit(call, f, argument, ticket)
        if self._caller.numpy:
            return executor.submit(call_by_value, f, argument, None, ticket)
        return executor.submit(call_by_value, f, argument.cpu().numpy(), row.device, ticket)


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Hold back the first Ctrl-C until the block has ended. A second one gets through."""
    handler, held = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def hold(*arguments: Any) -> None:
        signal.signal(signal.SIGINT, handler)
        held.append(arguments)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if held:
        handler(*held[0])
