"""Each row's prediction from the other rows."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._storage import check_version
from .._tables.sources import TARGET
from .._utils.rows import RowIndex
from ._average import Average
from ._fitted import Fitted
from ._gp import Values

_VERSION = 2  # In version 1, every row was the target's.


@dataclass(frozen=True)
class LeftOut:
    """What :meth:`Surrogate.left_out` returns. Each field is `n x m`, in the rows' own order.

    Attributes:
        measured: The values as they were given, with NaN where one is missing.
        mean: The prediction from the values at all the other settings, in raw units.
        lower: The lower end of its interval, which allows for noise.
        upper: The upper end.
        distrusted: Whether the model has left the value out as wrong.
        is_target: False in the rows of another source, which have that source's own predictions.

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
    is_target: Tensor

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "version": _VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        check_version("left-out predictions", vars(self).pop("version"), 1, _VERSION)
        vars(self).setdefault("is_target", torch.ones_like(self.distrusted))


def left_out(fitted: Fitted, level: float, dtype: torch.dtype) -> LeftOut:
    X, Y = fitted.table
    Z, z = fitted.coordinates.encode(X), torch.special.ndtri(Y.new_tensor((1 + level) / 2))
    found = Y.new_full((3, *Y.shape), torch.nan)
    for j in range(Y.shape[1]):
        for rows, average in fitted.by_source(j):
            (mean, variance), sample = _moments(average, Z[rows]), average.sample
            ends = (sample.outcomes(mean + sign * z * variance.sqrt()) for sign in (-1, 1))
            raw = sample.shift + sample.unit * mean, sample.unit**2 * variance
            found[:, rows, j] = torch.stack([sample.scale.mean(*raw), *ends])
    distrusted = torch.stack([fitted.distrusted(j) for j in range(Y.shape[1])], 1)
    is_target = (fitted.places == TARGET)[:, None].repeat(1, Y.shape[1])
    mean, lower, upper = found.to(dtype)
    return LeftOut(Y.to(dtype, copy=True), mean, lower, upper, distrusted, is_target)


def _moments(average: Average, Z: Tensor) -> tuple[Tensor, Tensor]:
    """A point that has no trusted value is predicted from all the rows, and without any bump."""
    rows = RowIndex(average.sample.Z).find(Z)
    mean, variance = (each[rows] for each in average.left_out)
    if (unseen := rows < 0).any():
        smooth = Average(average.sample, average.parts, {}, average.noise, average.mix)
        mean[unseen], own = smooth.moments(Values(Z[unseen]), joint=False)
        variance[unseen] = own + average.noise_at(Z[unseen])
    return mean, variance
