"""Evaluate a stored point again, to see whether a function that has changed gives other values."""

import warnings
from concurrent.futures import Executor
from typing import Any

import torch
from botorch.exceptions import InputDataWarning
from scipy.special import stdtrit
from torch import Tensor

from ..._utils.rounding import relative_error
from .._ledger import Ledger
from .._state import State
from .evaluate import Evaluator
from .function import Caller

# Sums in another order differ by some roundings, and a solver's answer by a share of the spread.
_ROUNDINGS, _SHARE_OF_SPREAD = 16, 1e-9
_DEVIATIONS = 3  # Of the difference of two noisy values. A larger one calls for replicates.
_REPLICATES, _FALSE_ALARMS = 8, 1e-3


def find_change(
    ledger: Ledger, state: State, caller: Caller, executor: Executor | None
) -> str | None:
    """Describe how f differs from the stored values; return None if it does not, or there are none.

    The goal gives the fitted standard deviations of a point's values. Few points say little of
    those, so a noisy value y that they do not explain is judged by Student's test on r replicates::

        |y - their mean| > t_(r - 1) * their deviation * sqrt(1 + 1 / r)
    """
    if not len(state.Y):
        return None
    Y, is_noisy = state.Y.reshape(len(state.Y), -1), state.noisy or state.Yvar is not None
    row = _telling_row(Y, is_noisy or ledger.goal.checks_typical_value)
    x, stored, values = state.X[row : row + 1].to(ledger.measure.dtype), Y[row], list[Tensor]()

    def keep(X: Tensor, output: Any) -> tuple[Tensor, Tensor]:
        found, _ = caller.values(output, X, state.outputs)
        values.append(found.to(Y).flatten())
        return found, X[:0]

    evaluator = Evaluator(caller, executor, [], keep, "skip", 1)
    evaluator.evaluate(x)
    change = f"at {x[0].tolist()} it has {stored.tolist()}, but f now gives {values[0].tolist()}."
    if values[0].shape != stored.shape:
        return change
    gaps, rounding = (values[0] - stored).abs(), _rounding(Y, stored)
    if ((values[0] == stored) | (gaps <= rounding)).all():
        return None
    if not is_noisy:
        return f"{change} If that is noise, pass noisy=True."
    with ledger.locked():
        margin = rounding + _DEVIATIONS * 2**0.5 * ledger.goal.noise(state, stored)
    if not (gaps <= margin).all():
        evaluator.evaluate(x.expand(_REPLICATES - 1, -1))
        replicates = torch.cat(values).view(_REPLICATES, -1)
        replicates = replicates[replicates.isfinite().all(1)]
        if (count := len(replicates)) < 2:
            return change
        quantile = float(stdtrit(count - 1, 1 - _FALSE_ALARMS / 2 / len(stored)))
        margin = rounding + quantile * replicates.std(0) * (1 + 1 / count) ** 0.5
        if not ((replicates.mean(0) - stored).abs() <= margin).all():
            return f"{change} Replicates show that this is more than noise."
    message = (
        "f may have changed since the stored values were made. It agrees with one of them, but its "
        f"noise could hide a change of {float(margin.max()):.2g}. If its values have changed, "
        "begin a new run."
    )
    warnings.warn(message, InputDataWarning, stacklevel=6)
    return None


def _telling_row(Y: Tensor, is_typical: bool) -> int:
    """Return the row of the largest values, or of typical ones, where a change should show.

    Values that repeat may lie on a floor, so they are a last resort. The largest of noisy values is
    mostly luck.
    """
    _, groups, counts = Y.unique(dim=0, return_inverse=True, return_counts=True)
    sizes = Y.abs().sum(1)
    rows = sizes.argsort(stable=True)
    for is_telling in (sizes.isfinite(), counts[groups] == 1):
        rows = rows[is_telling[rows]] if is_telling[rows].any() else rows
    return int(rows[len(rows) // 2 if is_typical else -1])


def _rounding(Y: Tensor, stored: Tensor) -> Tensor:
    """Return how far two evaluations of one function may differ, for each output."""
    Y, stored = Y.nan_to_num(neginf=0.0), stored.nan_to_num(neginf=0.0)
    spread = (Y - stored).abs().median(0).values
    precision = relative_error(Y).median(0).values  # A float32 function is known by its values.
    return _ROUNDINGS * precision * (stored.abs() + spread) + _SHARE_OF_SPREAD * spread
