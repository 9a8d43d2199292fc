"""Read the outcomes that a surrogate is fitted to, and put them in order."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, InputDataWarning
from torch import Tensor

from .._tables.cells import some
from .._tables.outcomes import read_outcomes
from .._tables.reading import Reading
from .._utils.inputs import as_outcomes, check_size
from .._utils.rows import RowIndex, first_distinct
from ._scales import NO_LIMITS

MAX_POINTS, MAX_INPUTS, MAX_OUTPUTS, MAX_SOURCES = 4000, 100, 256, 32
MAX_ENTRIES_OF_OUTPUTS = 2**26  # Of m n^2. Each output keeps up to eleven n x n factors.
_SPREADS = 1e-140, 1e140  # Beyond these, a variance leaves the range of float64.
_COARSE = 0.5  # Results are coarse if the distinct ones are fewer than this share of the rows.
_SAME = 1e-9  # Of the range. Repeated values that are this close differ by rounding alone.


class Data(NamedTuple):
    """Raw observations, in float64."""

    X: Tensor  # n x d
    Y: Tensor  # n x m, with NaN where a value is missing
    Yvar: Tensor | None  # With NaN where it is unknown.
    noisy: bool

    def rows(self, kept: Tensor) -> "Data":
        Yvar = None if self.Yvar is None else self.Yvar[kept]
        return Data(self.X[kept], self.Y[kept], Yvar, self.noisy)

    def outputs(self, chosen: list[int]) -> "Data":
        Yvar = None if self.Yvar is None else self.Yvar[:, chosen]
        return Data(self.X, self.Y[:, chosen], Yvar, self.noisy)


class Sources(NamedTuple):
    """A fit's other sources: their labels, their rows in its table, and their prepared data."""

    target: str
    labels: list[str]
    places: Tensor
    data: list[Data]

    def has_same_data(self, other: "Sources") -> bool:
        def same(a: Any, b: Any) -> bool:
            if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
                return a is b
            return a.device == b.device and a.nan_to_num(torch.inf).equal(b.nan_to_num(torch.inf))

        pairs = zip(self.data, other.data, strict=False)
        return self.labels == other.labels and all(all(map(same, *pair)) for pair in pairs)


class Request(NamedTuple):
    """What the caller has said of one output."""

    log: bool | None = None  # Whether to model its logarithm; None to learn the scale.
    limits: tuple[float, float] = NO_LIMITS
    doubts_values: bool = True  # Whether some values may be mistakes.


def check_sizes(n: int, m: int) -> None:
    check_size("The number of points", n, MAX_POINTS, "Choose some with `select_subset`.")
    check_size("The number of outputs", m, MAX_OUTPUTS)
    what, remedy = "The outputs times the square of the points", "Fit fewer outputs at a time."
    check_size(what, m * n * n, MAX_ENTRIES_OF_OUTPUTS, remedy)


def read_values(Y: Any, reading: Reading) -> Tensor:
    """Return `n x m` outcomes, with NaN for those that are missing."""
    values, n = as_outcomes(read_outcomes(Y, reading), "Y"), len(reading.points)
    values = values.reshape(-1, 1) if values.ndim < 2 else values
    if values.ndim > 2 or len(values) != n or not values.shape[1]:
        raise BotorchTensorDimensionError(
            f"Y must have one value, or one row of values, for each of the {n} point(s), but has "
            f"shape {tuple(values.shape)}."
        )
    if len(rows := values.isinf().any(1).nonzero()[:, 0]):
        raise InputDataError(
            f"Y is infinite in {reading.place(rows.tolist())}. If the run failed, give NaN or an "
            "empty cell."
        )
    return values.to(reading.points.device)


def read_variances(
    Yvar: Any, reading: Reading, Y: Tensor, outputs: Sequence[str] | None = None
) -> Tensor:
    """Return the noise variance of each of `n x m` values, or NaN where it is unknown.

    It is zero where the value is not finite.
    """
    variances = as_outcomes(read_outcomes(Yvar, reading, "Yvar", outputs), "Yvar").to(Y.device)
    variances = variances[:, None] if variances.ndim == 1 and Y.shape[1] == 1 else variances
    if variances.ndim and variances.shape not in (Y.shape, (1, Y.shape[1])):
        raise BotorchTensorDimensionError(
            f"Yvar must be one number or have the shape of Y, {tuple(Y.shape)}, but has shape "
            f"{tuple(variances.shape)}."
        )
    variances = variances.where(Y.isfinite(), 0.0)
    if len(rows := (variances.isinf() | (variances < 0)).any(1).nonzero()[:, 0]):
        raise InputDataError(
            f"Yvar is negative or infinite in {reading.place(rows.tolist())}. Give the "
            "variance of each value: the square of its standard error. Leave an unknown one empty."
        )
    return variances


def own_variances(Y: Any, values: Tensor) -> Tensor | None:
    """Return the variances that `read_trials` has put on Y, if any value has one."""
    variances = vars(Y).get("output_variances") if isinstance(Y, Tensor) else None
    if variances is None or (variances.isnan().to(values.device) | values.isnan()).all():
        return None
    if not ((vars(Y)["_as_read"].abs() == values.abs()) | values.isnan()).all():
        raise InputDataError(
            "Y was changed in place after read_trials, so its standard errors may no longer fit. "
            "Pass them as Yvar, or pass Y.clone() to fit the noise."
        )
    return variances


def check_missing(Y: Tensor, reading: Reading, names: list[str]) -> None:
    """Say which values are missing."""
    missing = Y.isnan()
    if len(empty := missing.all(0).nonzero()[:, 0]):
        raise InputDataError(f"Y has no value for {names[empty[0]]}, so there is nothing to fit.")
    if len(rows := missing.any(1).nonzero()[:, 0]):
        is_partial = (missing.any(1) != missing.all(1)).any()
        rest = " Their other outcomes are used." if is_partial else ""
        rest += " A row without any counts as a failed run." if missing.all(1).any() else ""
        message = (
            f"{len(rows)} row(s) of Y have a missing outcome, which is left out: "
            f"{reading.place(rows.tolist())}.{rest}"
        )
        warnings.warn(message, InputDataWarning, stacklevel=3)


def prepared(data: Data, names: list[str], is_alone: bool = True) -> Data:
    """Check the outcomes' sizes, and drop the rows that have no value or only copy another.

    Unless these data are alone, other sources make up for a lack of rows.
    """
    if not len((data := data.rows(~data.Y.isnan().all(1))).X):
        return data
    low, high = data.Y.nan_to_num(torch.inf).amin(0), data.Y.nan_to_num(-torch.inf).amax(0)
    for name, spread, size in zip(names, (high - low).tolist(), high.abs().tolist(), strict=True):
        if spread >= 0 and (spread or size) and not _SPREADS[0] < (spread or size) < _SPREADS[1]:
            raise InputDataError(
                f"The values of {name} are on a scale of {spread or size:.0e}, so their variance "
                "does not fit in float64. Rescale them."
            )
    is_flat = (high == low) & (True if data.Yvar is None else ~data.Yvar.any(0))
    is_flat &= is_alone or len(data.X) > 1
    if flat := [name for name, is_so in zip(names, is_flat, strict=True) if is_so]:
        warn_of_equal_values(some(flat, show=str))
    if data.noisy if data.Yvar is None else data.Yvar.any():
        return _without_copies(data)
    last = RowIndex(data.X).find(data.X)
    if ((data.Y - data.Y[last]).abs() > _SAME * (high - low)).any():
        message = (
            "Repeated points have different values, so the noise is fitted, as with noisy=True."
        )
        warnings.warn(message, InputDataWarning, stacklevel=3)
        return _without_copies(data._replace(Yvar=None, noisy=True))
    # A copy would count as evidence for whichever GP allows the least rounding.
    adds_value = (data.Y[last].isnan() & ~data.Y.isnan()).any(1)
    return data.rows((last == torch.arange(len(last), device=last.device)) | adds_value)


def _without_copies(data: Data) -> Data:
    """Drop the rows that were pasted twice. Noisy runs do not repeat every digit of a result.

    Counts and ratings do. So a copy stays if some replicates differ, and if most results also occur
    at another point.
    """
    values = data.Y.nan_to_num(torch.inf)
    kept = first_distinct(torch.cat([data.X, values], 1), set())
    if len(kept) == len(data.X):
        return data
    settings, results = (len(first_distinct(each, set())) for each in (data.X, values))
    return data if settings < len(kept) and results < _COARSE * len(kept) else data.rows(kept)


def warn_of_equal_values(outputs: str) -> None:
    message = (
        f"All values{outputs and ' of '}{outputs} are equal, so the variance assumes that f "
        "varies like the nearest other output, or else by their size (by 1 if they are zero)."
    )
    warnings.warn(message, InputDataWarning, stacklevel=4)
