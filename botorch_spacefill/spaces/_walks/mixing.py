"""A test of whether Markov chains have mixed, which needs no two of them in the same slice."""

import numpy as np

from ..._utils.inputs import Array

_ROUNDING = 1e-12  # In unit coordinates. A smaller change is none.
_STANDARD_ERRORS = 3.5  # Chains that have mixed fail by chance once in 4,000 coordinates.
_TOLERANCE = 0.04  # The mean of s that a correlation of about 0.15 between two looks gives.


def has_memory(looks: Array, hindered: Array) -> bool:
    """Whether `t x m x c` coordinates of m chains, at equal intervals, depend on the look before.

    If a chain has mixed, three looks a, b and c in a row are exchangeable. Whatever the shape and
    size of its slice, the mean of this score is then zero::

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
