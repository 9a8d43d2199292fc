"""What a run of Bayesian quadrature returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from botorch.exceptions import InputDataError
from torch import Tensor
from torch.nn import Module

from .._storage.loop import upgrade_quadrature_result
from .._utils.dtypes import result_dtype
from ..analysis._estimate import Estimate, StandardErrors
from ..models import Surrogate
from ._state import State


class _Rows(NamedTuple):
    n: Tensor
    mean: Tensor
    variance: Tensor


class History(_Rows):
    """The estimate after each batch, from the end of the initial design onward.

    Every row uses the kernels that were fitted to all the values.
    """

    _deviation: Tensor | None = None  # The root of a variance that may be too small to store.

    def _estimate(self, rows: int | slice = slice(None)) -> Estimate:
        deviation = self.variance.sqrt() if self._deviation is None else self._deviation
        errors, mean = deviation[rows].double(), self.mean[rows].double()
        freedom = (self.n - 1).clamp_min(1).reshape(-1, *[1] * (self.mean.ndim - 1))[rows]
        return Estimate(mean, StandardErrors(errors, errors), freedom=freedom, dtype=mean.dtype)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of each step's credible interval."""
        lower, upper = self._estimate().interval(level)
        return lower.to(self.mean), upper.to(self.mean)


@dataclass(frozen=True, repr=False)
class QuadratureResult:
    """An estimate of the average of a function under a measure.

    Attributes:
        mean: The estimate: a scalar, or m entries for m outputs.
        variance: Its expected squared error, which allows for the fitted parameters and kernel. It
            is at least 2e-308; `interval` has no such floor. Both are float64 if the measure's
            dtype cannot hold them.
        X: The `n x d` points evaluated.
        Y: Their `n` or `n x m` values.
        history: `n`, `mean` and `variance` after each batch, with an `interval` method.
        X_failed: The `k x d` points whose values were NaN or infinite. The mean takes the model's
            values there, and the variance allows for others. It is empty in a stored result that
            does not say.
        surrogate: The model behind the estimate, as from :func:`fit_surrogate`. Its integral has
            this mean and variance, but makes no allowance for failed points. An older stored result
            may have None, and keeps its likeliest GP as an attribute named model.
    """

    mean: Tensor
    variance: Tensor
    X: Tensor
    Y: Tensor
    history: History
    X_failed: Tensor
    surrogate: Surrogate | None

    def __repr__(self) -> str:
        failed = f", failed={len(self.X_failed)}" if len(self.X_failed) else ""
        return f"QuadratureResult(mean={self.mean!r}, variance={self.variance!r}{failed})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgrade_quadrature_result(state))

    def _as_model(self) -> Module:
        return vars(self)["model"] if self.surrogate is None else self.surrogate

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return ``mean -+ t sqrt(variance)``, with Student's t on n - 1 degrees of freedom."""
        lower, upper = self.history.interval(level)
        return lower[-1], upper[-1]


def summarise(state: State, histories: list[tuple[Tensor, Tensor]], dtype: torch.dtype) -> History:
    """Return the history, in `dtype` where that can hold it. Its last row uses all the values."""
    n = torch.cat([state.marks, state.marks.new_tensor([len(state.Y)])]).unique()
    mean, deviation = (
        torch.stack(rows, -1)[n - 1].reshape(len(n), *state.Y.shape[1:])
        for rows in zip(*histories, strict=True)
    )
    check_range(deviation[-1])
    if len(old := state.history[state.history[:, 0] < n[0]]):
        n, mean = torch.cat([old[:, 0].long(), n]), torch.cat([old[:, 1], mean])
        deviation = torch.cat([old[:, 2].sqrt(), deviation])
    # If f itself computes in `dtype`, the rounding of that dtype is part of the mean's error.
    is_coarse = torch.equal(state.Y.to(dtype).double(), state.Y)
    dtype = result_dtype(
        dtype, mean, _with_rounding(deviation, mean, dtype) if is_coarse else deviation
    )
    deviation = _with_rounding(deviation, mean, dtype)
    variance = deviation.square().clamp_min(torch.finfo(dtype).tiny)
    history = History(n, mean.to(dtype), variance.to(dtype))
    history._deviation = deviation.to(dtype)
    return history


def _with_rounding(deviation: Tensor, mean: Tensor, dtype: torch.dtype) -> Tensor:
    return deviation.maximum(torch.finfo(dtype).eps * mean.abs())


def check_range(deviation: Tensor) -> None:
    if not deviation.square().isfinite().all():
        raise InputDataError("The variance of the integral overflows. Rescale the function.")
