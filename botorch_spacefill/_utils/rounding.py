"""The one rule for "the same number".

Two numbers are the same if they differ by no more than the rounding of the coarsest dtype that
they came in. A float64 number counts as float32 if it plainly was one, as after `tolist()` or
`double()`: 0.10000000149011612 does, while 0.5, 16777216 and 0.1 do not.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Relative errors. They allow for the few operations that made a number, as in `linspace` or in
# `low + k * step`. Float64 can afford more, since no experiment resolves 15 digits.
DOUBLE = 16 * torch.finfo(torch.float64).eps
SINGLE = 2 * torch.finfo(torch.float32).eps

_EXACT_BITS = 12  # One rounded float32 number in 4,096 is as short as this by chance.
_EXACT_PLACES = 8  # With no more binary places than this, a number may have been typed in full.
_SHARE_OF_GAP = 1e-3  # What cancellation may cost a level, at most, of its way to the next.


def precision(value: Any) -> float:
    """Return the relative error of the coarsest dtype in a number, array, table or nested list."""
    if isinstance(value, list | tuple):
        parts = (part for part in value if type(part) not in (int, float))
        return max(map(precision, parts), default=DOUBLE)
    if isinstance(value, Tensor):
        epsilon = torch.finfo(value.dtype).eps if value.is_floating_point() else 0.0
    else:
        dtypes = getattr(value, "dtypes", getattr(value, "dtype", ()))  # A DataFrame has several.
        floats = [t for t in (dtypes if np.iterable(dtypes) else [dtypes]) if _is_float(t)]
        epsilon = max((float(np.finfo(f"f{t.itemsize}").eps) for t in floats), default=0.0)
    # Half precision has no digits to spare for a margin.
    return epsilon if epsilon > SINGLE else SINGLE if epsilon > DOUBLE else DOUBLE


def _is_float(dtype: Any) -> bool:
    return getattr(dtype, "kind", None) == "f" and hasattr(dtype, "itemsize")


def relative_error(values: Tensor, given: float = DOUBLE) -> Tensor:
    """Return that of each of some float64 values, whose dtype had the precision `given`."""
    values = values.detach()
    single = values.float().double() == values
    single &= ~_is_whole(values * 2**_EXACT_PLACES) & ~_is_short(values, _EXACT_BITS)
    relative = torch.full_like(values, given).masked_fill_(single, max(given, SINGLE))
    # A float64 whole number is exact, however long, as a time stamp or a serial number is.
    return relative.masked_fill_(_is_whole(values), 0.0) if given <= DOUBLE else relative


def constant_error(values: Tensor, given: float) -> Tensor:
    """As `relative_error`, for numbers that were stated, so that 1000 or 0.25 means just that.

    Otherwise float32 coefficients of 1 would blur a constraint on large integers.
    """
    whole = _is_whole(values) & (values.abs() * given < 2)
    exact = whole | _is_short(values, min(_EXACT_BITS, int(-np.log2(given) / 2)))
    return relative_error(values, given).masked_fill_(exact, 0.0)


def _is_whole(values: Tensor) -> Tensor:
    return values == values.round()


def _is_short(values: Tensor, bits: int) -> Tensor:
    return _is_whole(torch.frexp(values.detach()).mantissa * 2**bits)


def error(values: Tensor, given: float = DOUBLE) -> Tensor:
    """Return how far rounding may have moved each of some float64 values."""
    return relative_error(values, given) * values.detach().abs().nan_to_num(posinf=0.0)


def same(first: Tensor, second: Tensor, given: float = DOUBLE) -> Tensor:
    """Compare float64 values elementwise; `given` is the precision that the first came in."""
    gaps, equal = (first.detach() - second.detach()).abs(), first == second
    # Kernels compare labels in bulk, and as a rule no pair is so close that its errors matter.
    if torch.equal(gaps <= 2 * max(given, SINGLE) * first.detach().abs(), equal):
        return equal
    return equal | (gaps <= torch.maximum(error(first, given), error(second)))


def distinct(values: Tensor) -> Tensor:
    """Return float64 values in order, with one of any that are roundings of each other.

    Two neighbours in float32 were told apart by whoever listed them, so both stay.
    """
    values = values.unique()
    single = values.float().double() == values
    twins = same(values[:-1], values[1:]) & ~(single[:-1] & single[1:])
    # Of such a pair, keep the one that has float64's digits.
    dropped = torch.zeros_like(single)
    dropped[:-1] |= twins & single[:-1] & (relative_error(values[:-1]) > DOUBLE)
    dropped[1:] |= twins & ~dropped[:-1]
    return values[~dropped]


def cancellation(levels: Tensor, relative: float) -> float:
    """Return the absolute error of sorted levels that cross zero, where `linspace` gives 1e-8."""
    if not levels[0] < 0 < levels[-1]:
        return 0.0
    return float(min(relative * levels.abs().max(), _SHARE_OF_GAP * levels.diff().median()))


def snap(values: Tensor, levels: Tensor, given: float = DOUBLE) -> Tensor:
    """Replace each value by the level that is the same number, if any; the levels are sorted.

    Gradients pass through to the values.
    """
    plain = values.detach().contiguous()
    nearest = levels[torch.searchsorted(levels[:-1] / 2 + levels[1:] / 2, plain)]
    coarsest = max(given, float(relative_error(torch.cat([levels, plain.flatten()])).max()))
    close = same(plain, nearest, given) | (
        (plain - nearest).abs() <= cancellation(levels, coarsest)
    )
    return torch.where(close, nearest + (values - plain), values)


def nearby(X: Tensor, known: Tensor, reach: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Yield each row of X with the rows of `known` that may lie within its `n x d` reach, if any.

    Such rows are close along any direction, so a sort leaves few of them.
    """
    direction = _direction(known)
    positions, order = (known @ direction).sort()
    centres, reach = X @ direction, (reach + 2 * DOUBLE * X.shape[1] * X.abs()) @ direction
    starts = torch.searchsorted(positions, centres - reach).tolist()
    ends = torch.searchsorted(positions, centres + reach, right=True).tolist()
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        if start < end:
            yield row, order[start:end]


def _direction(known: Tensor) -> Tensor:
    sizes = torch.maximum(known.amax(0), -known.amin(0)).clamp_min(1e-300)
    return known.new_tensor(np.random.default_rng(0).uniform(1, 2, known.shape[1])) / sizes


def find_rows(X: Tensor, known: Tensor, given: float = DOUBLE) -> Tensor:
    """Return, for each float64 row of X, the closest row of `known` that is the same, or -1."""
    found = torch.full((len(X),), -1, dtype=torch.long, device=X.device)
    if not (len(X) and len(known)):
        return found
    X, known = X.detach(), known.detach()
    # If one entry of a row was plainly float32 and the others could be, they all count as such.
    own, direction = relative_error(X), _direction(known)
    precisions = (own.amax(1) * (X.float() == X).all(1)).clamp_min(given)
    coarsest = own.maximum(relative_error(known).amax(0)).maximum(precisions[:, None])
    for row, near in nearby(X, known, 2 * coarsest * X.abs()):
        gaps = (known[near] - X[row]).abs() @ direction
        if gaps.min() > 0:
            gaps[~same(X[row], known[near], precisions[row].item()).all(1)] = torch.inf
        if gaps.min() < torch.inf:
            found[row] = near[gaps.argmin()]
    return found


def align(X: Tensor, known: Tensor, given: float = DOUBLE) -> Tensor:
    """Replace each float64 row of X by the row of `known` that is the same, if any."""
    rows = find_rows(X, known, given)
    return torch.where(rows[:, None] < 0, X, known.detach()[rows]) if len(known) else X
