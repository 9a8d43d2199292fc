"""Call the user's function so that no finished evaluation is lost."""

from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from torch import Tensor

from .._utils.inputs import TensorLike

Function = Callable[[Tensor], TensorLike]
Running = dict[tuple[float, ...], Future]


def evaluate(
    f: Function,
    X: Tensor,
    executor: Executor | None,
    running: Running,
    record: Callable[[Tensor, Any], None],
) -> None:
    """Pass the values of f at the rows of X to `record`, in order, then raise any failure.

    `running` holds the jobs that an interrupt left unfinished, for the next call to collect.
    """
    if executor is None and not running:
        record(X, f(X.clone()))
        return
    jobs: list[tuple[Tensor, Future]] = []
    failures: list[BaseException] = []
    try:
        for row in X.split(1):
            job = running.pop(_key(row), None) or _submit(executor, f, row.clone())
            jobs.append((row, job))
        for _, job in jobs:
            with suppress(CancelledError):
                job.exception()  # Waits, so that one failure does not cost the others.
    finally:
        for row, job in jobs:
            if not job.done():
                if not job.cancel():
                    running[_key(row)] = job
                continue
            try:
                record(row, job.result())
            except BaseException as failure:
                failures.append(failure)
    if failures:
        raise failures[0]


def _submit(executor: Executor | None, f: Function, row: Tensor) -> Future:
    if executor is not None:
        return executor.submit(f, row)
    job: Future = Future()
    job.set_result(f(row))
    return job


def _key(row: Tensor) -> tuple[float, ...]:
    return tuple(row[0].tolist())


def as_values(Y: TensorLike, n: int) -> Tensor:
    """Return n float64 values. Unlike other inputs, they may be NaN or infinite."""
    try:
        if isinstance(Y, list | tuple):
            Y = [y.tolist() if isinstance(y, Tensor) else y for y in Y]
        array = np.asarray(Y.tolist() if isinstance(Y, Tensor) else Y)
        if Y is None or array.dtype.kind not in "biufO":
            raise TypeError(f"got {type(Y).__name__} with entries of type {array.dtype}")
        values = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise InputDataError(f"The function's values must be real numbers ({error}).") from None
    if values.shape not in ((n,), (n, 1)) and (values.ndim or n != 1):
        raise BotorchTensorDimensionError(
            f"Expected one value for each of {n} point(s), but got shape {tuple(values.shape)}. "
            "The function must map k x d points to k values; integrate outputs one at a time."
        )
    return values.reshape(n)
