"""What both samplers do: take a step, measure the way into a region, and test their mixing."""

import warnings
from collections.abc import Callable

import numpy as np
from botorch.exceptions.errors import InfeasibilityError
from botorch.exceptions.warnings import SamplingWarning

from ..._utils.inputs import Array

SURVIVORS = 0.2  # The share of the chains, the nearest to the region, that others may copy.
_ROUNDING = 1e-12  # A smaller change in a unit coordinate is only rounding.
_STANDARD_ERRORS = 3.5  # Chains that have mixed fail by chance once in 4,000 coordinates.
_TOLERANCE = 0.04  # The mean of s that a correlation of about 0.15 between two looks gives.
_DOUBLINGS, _COSTLY_DOUBLINGS = 4, 2  # Chains get so many doublings of the interval to mix.


def chord(rates: Array, slack: Array) -> tuple[Array, Array]:
    """Return each chain's least and greatest step with ``step * rates <= slack`` in every row."""
    ratios = rates / slack.clip(1e-200)
    return 1 / ratios.min(0).clip(None, -1e-200), 1 / ratios.max(0).clip(1e-200)


def window(low: Array, high: Array, width: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Cut each chord to a window, since a nonlinear constraint may rule most of the chord out.

    The window lies uniformly at random about the point, so a step is as likely as its reverse.
    """
    back = width * rng.random(len(width))
    return np.maximum(low, -back), np.minimum(high, width - back)


def usual_sizes(values: Array) -> Array:
    """Return a unit for each of c nonlinear constraints, from their `c x n` values at the start."""
    return np.median(abs(values).clip(1e-100, 1e100), axis=1)


def shortfalls(values: Array, sizes: Array) -> Array:
    """Return how far each of `c x n` values is below zero, in its constraint's usual size."""
    return -values.clip(-1e200, 0) / sizes[:, None]


def unsampleable(what: str) -> InfeasibilityError:
    return InfeasibilityError(
        f"No feasible points were found for {what}, and the search gave up. There may be some, in "
        "a region that is too small to find or has no volume, as under a nonlinear equality. Check "
        "the constraints' signs, narrow the bounds, or list feasible candidates and use "
        "select_subset. To limit the number of non-zero inputs, use cardinality_constraints."
    )


def mix(look: Callable[[int], Array], interval: int, hindered: Array, is_costly: bool) -> bool:
    """Run chains, doubling the interval between looks, and return whether they forgot their past.

    `look` advances them by an interval, returns their coordinates, and may add to `hindered`.
    """
    looks = [look(interval)]
    for doubling in range(1 + (_COSTLY_DOUBLINGS if is_costly else _DOUBLINGS)):
        looks = [looks[-1], *(look(interval << doubling) for _ in range(3))]
        if not has_memory(np.stack(looks), hindered):
            return True
    return False


def warn_of_memory() -> None:
    warnings.warn(
        "The Markov chains that sample this space did not mix: they ended near their earlier "
        "points. The points are feasible but not uniform, so designs may be uneven and integrals "
        "biased. State a thin region by linear constraints if you can, or list candidates and use "
        "select_subset.",
        SamplingWarning,
        stacklevel=7,
    )


def has_memory(looks: Array, hindered: Array) -> bool:
    """Whether `t x m x c` coordinates of m chains, at equal intervals, depend on the look before.

    No two chains need share a slice. If a chain has mixed, three looks a, b and c in a row are
    exchangeable. Whatever the shape and size of its slice, the mean of this score is then zero::

        s = (sign(|c - a| - |b - a|) + sign(|c - a| - |c - b|)) / 2

    A chain that only diffuses goes farther in two intervals than in one, and the mean is 0.3. One
    that never moves scores 1 in the `m x c` coordinates in which it was `hindered` from moving. The
    test is made for each coordinate, and for their sum.
    """
    a, b, c = looks[:-2], looks[1:-1], looks[2:]
    excess = abs(c - a) - np.stack([abs(b - a), abs(c - b)])
    scores = np.where(abs(excess) > _ROUNDING, np.sign(excess), 0.0).mean((0, 1))
    moved = np.ptp(looks, axis=0) > _ROUNDING
    scores[hindered & ~moved] = 1.0
    scores, counts = (np.column_stack([each, each.sum(1)]) for each in (scores, moved | hindered))
    noise = _STANDARD_ERRORS * np.linalg.norm(scores, axis=0)
    return bool((scores.sum(0) > np.maximum(noise, _TOLERANCE * counts.sum(0))).any())
