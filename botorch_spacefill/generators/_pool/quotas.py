"""How many points each level should get: about its weight times their number."""

import numpy as np
from torch import Tensor

from ..._utils.inputs import Array

_EQUAL = 1e-5  # Weights this close are equal, as those of 0.1, 1, 10 on a float32 log scale.
_ROUNDING = 1e-9  # Of a count.


def are_equal(weights: Array | Tensor) -> bool:
    return bool(weights.max() <= weights.min() * (1 + _EQUAL))


def quotas(weights: Array, total: float, least: Array) -> Array:
    """Return ``T * weights``, for the T at which ``sum(max(T * weights, least))`` is `total`.

    So the points that some levels already have in excess come out of the others in proportion.
    """
    weights = np.full(len(weights), 1.0) if are_equal(weights) else weights
    free = np.ones(len(weights), dtype=bool)
    while True:
        shares = weights * (total - least[~free].sum()) / weights[free].sum()
        short = free & (shares < least)
        if not short.any() or (short == free).all():
            return shares
        free &= ~short


def level_quotas(weights: Array, total: int, old_codes: Array) -> Array:
    """Return the quotas in a design of `total` points, counting the old ones, which cannot move."""
    # One old point in each level is not counted as an excess, or rare levels would all have one.
    return quotas(weights, total, np.bincount(old_codes, minlength=len(weights)) - 1.0)


def should_move(source: Array, target: Array) -> Array:
    """Return whether a point should leave one level for another, given their counts less quotas.

    Counts that are their quotas rounded up or down are left alone. Rounding each to the nearest
    would give nothing to a long tail of rare levels, however much they weigh together.
    """
    beyond = (source >= 1 - _ROUNDING) | (target <= _ROUNDING - 1)
    return beyond & (source - target > 1 + _ROUNDING)


def whole_counts(shares: Array) -> Array:
    """Round shares that sum to a whole number, so that every running total is off by under 1."""
    return np.diff(np.floor(shares.cumsum() + 0.5), prepend=0).astype(int)
