"""What a run of Bayesian quadrature returns."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from botorch.exceptions import InputDataError
from botorch.models import ModelListGP, SingleTaskGP
from scipy.special import stdtrit
from torch import Tensor

from .._utils.dtypes import result_dtype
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

    def _half_width(self, level: float) -> Tensor:
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, but is {level}.")
        freedom = (self.n - 1).clamp_min(1).double().cpu().numpy()
        quantile = torch.from_numpy(stdtrit(freedom, (1 + level) / 2)).to(self.mean)
        deviation = self.variance.sqrt() if self._deviation is None else self._deviation
        return quantile.reshape(-1, *[1] * (deviation.ndim - 1)) * deviation

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of each step's credible interval."""
        half_width = self._half_width(level)
        return self.mean - half_width, self.mean + half_width


@dataclass(frozen=True, repr=False)
class QuadratureResult:
    """An estimate of the average of a function under a measure.

    Attributes:
        mean: The estimate: a scalar, or m entries for m outputs.
        variance: Its expected squared error, which allows for the fitted parameters and kernel. It
            is float64 if float32 cannot hold it, and at least 2e-308; `interval` has no such floor.
        X: The `n x d` points evaluated.
        Y: Their `n` or `n x m` values.
        model: The likeliest GP alone, in float64; for several outputs, a `ModelListGP`. It is
            overconfident, so prefer `surrogate`.
        history: `n`, `mean` and `variance` after each batch, with an `interval` method.
        X_failed: The `k x d` points whose values were NaN or infinite. The mean takes the model's
            values there, and the variance allows for others. It is empty in a stored result that
            does not say.
        surrogate: The model behind the estimate, as from :func:`fit_surrogate`, but adjusted so
            that its integral has this mean and variance, unless it is of logarithms. It makes no
            allowance for failed points. An older stored result has None.
    """

    mean: Tensor
    variance: Tensor
    X: Tensor
    Y: Tensor
    model: SingleTaskGP | ModelListGP
    history: History
    X_failed: Tensor = field(default_factory=lambda: torch.empty(0))
    surrogate: Surrogate | None = None

    def __repr__(self) -> str:
        failed = f", failed={len(self.X_failed)}" if len(self.X_failed) else ""
        return f"QuadratureResult(mean={self.mean!r}, variance={self.variance!r}{failed})"

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"X_failed": state["X"][:0], **state})

    def _as_model(self) -> Surrogate | SingleTaskGP | ModelListGP:
        return self.model if self.surrogate is None else self.surrogate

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
    if not torch.equal(state.Y.to(dtype).double(), state.Y):  # f is finer than its argument.
        dtype = result_dtype(dtype, mean[-1], deviation[-1])
    if not holds(dtype, deviation) or not holds(dtype, mean.abs() + deviation):
        dtype = torch.float64
    # The mean and the ends of its interval are rounded.
    deviation = deviation.maximum(torch.finfo(dtype).eps * mean.abs())
    variance = deviation.square().clamp_min(torch.finfo(torch.float64).tiny)
    history = History(n, mean.to(dtype), variance.to(dtype) if holds(dtype, variance) else variance)
    history._deviation = deviation.to(dtype)
    return history


def holds(dtype: torch.dtype, sizes: Tensor) -> bool:
    limits = torch.finfo(dtype)
    return bool(((sizes == 0) | (sizes >= limits.tiny) & (sizes <= limits.max)).all())


def check_range(deviation: Tensor) -> None:
    if not deviation.square().isfinite().all():
        raise InputDataError("The variance of the integral overflows. Rescale the function.")
