"""Call the user's function in the way that it was written for, and read what it returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError
from torch import Tensor

from ..._tables.description import Description
from ..._tables.outcomes import outcome_names, read_outcomes
from ..._tables.reading import Reading
from ..._utils.inputs import TensorLike, as_outcomes, check_option, check_size, without_tensors
from ...models._data import MAX_OUTPUTS

_VALUES = "The function's values"
ONE_POINT = "If f takes one point of shape d, rather than k x d points, pass vectorized=False."
ARRAYS = "If f is written for NumPy arrays, rather than tensors, pass numpy=True."

Function = Callable[[Any], TensorLike]


class Caller:
    """A function, with the form of its argument."""

    def __init__(self, f: Function, vectorized: bool, numpy: bool) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function of k x d points, not {type(f).__name__}.")
        check_option("vectorized", vectorized, (True, False))
        check_option("numpy", numpy, (True, False))
        self.f, self.vectorized, self.numpy = f, vectorized, numpy

    def argument(self, X: Tensor) -> Any:
        """Return a copy of the rows, or of the only row, for f to keep."""
        X = (X if self.vectorized else X[0]).clone()
        return X.cpu().numpy() if self.numpy else X

    def values(
        self, output: Any, X: Tensor, outputs: list[str] | None
    ) -> tuple[Tensor, list[str] | None]:
        """Read what f returned for X. If it has names, return them too, and order it by those."""
        names = None
        if isinstance(output, Mapping) or hasattr(output, "iloc") or hasattr(output, "_fields"):
            is_row = not self.vectorized and getattr(output, "ndim", 1) == 1
            table = [_plain(output)] if is_row else _plain(output)
            if names := outcome_names(table):
                reading = Reading(X, None, Description.unnamed(X.shape[1]))
                output = read_outcomes(table, reading, "f's result", outputs)
        return self._as_rows(output, len(X)), names

    def _as_rows(self, output: Any, n: int) -> Tensor:
        if self.vectorized:
            return as_values(output, n, f" {ONE_POINT}")
        values = as_outcomes(output, _VALUES)
        return as_values(values if values.ndim > 1 else values[None], 1)

    def explain(self, error: BaseException) -> None:
        """Note the other ways to call f, if the form of its argument could cause this error."""
        if not isinstance(
            error, IndexError | TypeError | ValueError | RuntimeError | AttributeError
        ):
            return
        if self.vectorized:
            add_note(error, ONE_POINT)
        if not self.numpy:
            add_note(error, ARRAYS)


def add_note(error: BaseException, note: str) -> None:
    """Add a note once. The exception's own `add_note` fails if its class is a frozen dataclass."""
    if note not in (notes := vars(error).setdefault("__notes__", [])):
        notes.append(note)


def call(f: Function, argument: Any, ticket: str) -> Any:
    """Call f in a thread. No two tickets are equal, so no cache can answer for a replicate."""
    return f(argument)


def call_by_value(f: Function, array: np.ndarray, device: torch.device | None, ticket: str) -> Any:
    """As `call`, in any worker, with no tensor on the way there or back.

    A process pool passes tensors through shared memory, which a worker that has exited no longer
    serves, and it refuses those that need gradients.
    """
    return _plain(f(array if device is None else torch.from_numpy(array).to(device)))


def _plain(output: Any) -> Any:
    """Replace tensors by lists, and keep any names."""
    output = output._asdict() if hasattr(output, "_asdict") else output
    if isinstance(output, Mapping):
        return {name: without_tensors(value) for name, value in output.items()}
    return without_tensors(output)


def as_values(Y: TensorLike, n: int, hint: str = "") -> Tensor:
    """Return n or `n x m` float64 values. Unlike other inputs, they may be NaN or infinite."""
    values = as_outcomes(Y, _VALUES)
    values = values[None] if values.ndim == 0 and n == 1 else values
    if values.shape[:1] != (n,) or values.ndim > 2 or 0 in values.shape[1:]:
        raise BotorchTensorDimensionError(
            f"Expected one value, or one row of values, for each of {n} point(s), but got shape "
            f"{tuple(values.shape)}. The function must map k x d points to k or k x m values.{hint}"
        )
    check_size("The number of outputs", values.shape[1:].numel(), MAX_OUTPUTS)
    return values[:, 0] if values.shape[1:] == (1,) else values
