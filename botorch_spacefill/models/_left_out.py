"""Each row's prediction from the other rows."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._storage import check_version
from .._utils.rows import RowIndex
from ._average import Average
from ._gp import Values
from ._stored import Fitted

_VERSION = 1


@dataclass(frozen=True)
class LeftOut:
    """What :meth:`Surrogate.left_out` returns. Each field is `n x m`, in the rows' own order.

    Attributes:
        measured: The values as they were given, with NaN where one is missing.
        mean: The prediction from the values at all the other settings, in raw units.
        lower: The lower end of its interval, which allows for noise.
        upper: The upper end.
        distrusted: Whether the model has left the value out as wrong.

    Example:
        >>> from botorch_spacefill import fit_surrogate
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]
        >>> rows = fit_surrogate(X, X.sin(), [[0.0], [1.0]]).left_out()
        >>> bool(((rows.lower < rows.measured) & (rows.measured < rows.upper)).all())
        True
    """

    measured: Tensor
    mean: Tensor
    lower: Tensor
    upper: Tensor
    distrusted: Tensor

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "version": _VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        check_version("left-out predictions", vars(self).pop("version"), _VERSION)


def left_out(fitted: Fitted, level: float, dtype: torch.dtype) -> LeftOut:
    X, Y = fitted.table
    Z, z = fitted.coordinates.encode(X), torch.special.ndtri(Y.new_tensor((1 + level) / 2))
    columns: list[Any] = []
    for average, y in zip(fitted.averages, Y.T, strict=True):
        (mean, variance), sample = _moments(average, Z), average.sample
        ends = (sample.outcomes(mean + sign * z * variance.sqrt()) for sign in (-1, 1))
        predicted = sample.scale.mean(sample.shift + sample.unit * mean, sample.unit**2 * variance)
        columns.append((predicted, *ends, average.distrusts(Z, y)))
    mean, lower, upper, distrusted = (torch.stack(each, 1) for each in zip(*columns, strict=True))
    return LeftOut(
        Y.to(dtype, copy=True), mean.to(dtype), lower.to(dtype), upper.to(dtype), distrusted
    )


def _moments(average: Average, Z: Tensor) -> tuple[Tensor, Tensor]:
    """A point that has no trusted value is predicted from all the rows, and without any bump."""
    rows = RowIndex(average.sample.Z).find(Z)
    mean, variance = (each[rows] for each in average.left_out)
    if (unseen := rows < 0).any():
        smooth = Average(average.sample, average.parts, {}, average.noise, average.mix)
        mean[unseen], own = smooth.moments(Values(Z[unseen]), joint=False)
        variance[unseen] = own + average.noise_at(Z[unseen])
    return mean, variance
