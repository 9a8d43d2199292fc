"""What is said of all the parts of a model together."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.exceptions.warnings import InputDataWarning
from torch import Tensor

from ..._utils.inputs import check_size
from ...quadrature._model.reader import join_outputs
from .._estimate import StandardErrors
from .base import Belief

MAX_DRAWN_OUTPUTS = 256

_POOR = 0.7  # Below this Q², a third of the variance that is being analysed is not understood.
_SHOWN_OUTPUTS = 8


class Outline(NamedTuple):
    """Plain facts about a model's m outputs."""

    names: tuple[str, ...]
    dtype: torch.dtype
    freedom: float
    q_squared: Tensor | None  # batch x m
    limits: tuple[tuple[float, float], ...] = ()  # Of each output, if any has some.

    @classmethod
    def of(cls, beliefs: Sequence[Belief]) -> "Outline":
        given = [name for b in beliefs for name in b.names or [""] * b.shape[-1]]
        names = tuple(
            name if name and not name.startswith("output ") else f"output {j}"
            for j, name in enumerate(given)
        )
        known = [b.pooled(each) for b in beliefs if (each := b.q_squared()) is not None]
        q_squared = side_by_side(known, 0) if len(known) == len(beliefs) else None
        limits = tuple(b.limits for b in beliefs for _ in range(b.shape[-1]))
        limits = () if set(limits) == {Belief.limits} else limits
        return cls(names, beliefs[0].dtype, min(b.freedom for b in beliefs), q_squared, limits)

    def warn_if_poor(self, what: str, variances: Tensor) -> None:
        """An output whose `... x m` variances are zero has nothing to predict."""
        if self.q_squared is None:
            return
        varies = (variances > 0).reshape(-1, len(self.names)).any(0)
        if (least := _least(self.q_squared).where(varies, 1.0)).min() >= _POOR:
            return
        whose = f" for {self.names[int(least.argmin())]}" if len(self.names) > 1 else ""
        message = (
            f"The model's leave-one-out Q² is only {least.min():.2f}{whose}, so {what} may be far "
            "from the function's own. Go by the intervals, and add runs. Noisy values lower Q² too."
        )
        warnings.warn(message, InputDataWarning, stacklevel=4)


def _least(q_squared: Tensor) -> Tensor:
    return q_squared.reshape(-1, q_squared.shape[-1]).amin(0)


def q_squared_notes(q_squared: Tensor | None) -> list[str]:
    """Return the line of a table that gives each output's Q²; in a batch, the least."""
    if q_squared is None:
        return []
    least = _least(q_squared).tolist()
    shown = [f"{q:.3f} (poor)" if q < _POOR else f"{q:.3f}" for q in least[:_SHOWN_OUTPUTS]]
    if len(least) > len(shown):
        shown.append("...")
    return ["leave-one-out Q² = " + ", ".join(shown)]


def count_outputs(beliefs: Sequence[Belief]) -> int:
    return sum(belief.pooled_shape.numel() for belief in beliefs)


def check_outputs(beliefs: Sequence[Belief]) -> None:
    count = count_outputs(beliefs)
    remedy = "Analyse a few at a time, with `subset_output`."
    check_size("The number of outputs times the batch size", count, MAX_DRAWN_OUTPUTS, remedy)


def side_by_side(values: Sequence[Tensor], trailing: int) -> Tensor:
    """Join the parts' `batch x m x ...` values, with `trailing` dimensions after m."""
    return join_outputs(values, [False] * len(values), trailing)


def joined_errors(parts: Sequence[StandardErrors], trailing: int) -> StandardErrors:
    return StandardErrors(*(side_by_side(side, trailing) for side in zip(*parts, strict=True)))
