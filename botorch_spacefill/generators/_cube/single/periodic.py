"""Well-separated Latin hypercubes whose columns are periodic. In few columns they beat annealing.

The first column counts 0, 1, ..., n - 1. Each other one is, for a modulus m just above n::

    (shift + i step + floor(i / period) slip) mod m,     period = m / gcd(m, step)

The slip moves each lap off the one before. See van Dam, Husslage, den Hertog and Melissen, "Maximin
Latin hypercube designs in two dimensions" (2007).
"""

import numpy as np

from ..geometry import Floats, Indices, spacing

_MODULI = 3  # From n up. Leaving out more values would spoil the pattern.
_REACH = 1.6  # In spacings. The best designs have their closest pair within about 1.45.
_PASSES = 3
_MOST_ENTRIES = 2**22


def periodic_designs(n: int, d: int, count: int, work: float, rng: np.random.Generator) -> Floats:
    """Return up to `count` designs, `k x n x d`, for about `work` arithmetic operations.

    With g_k(h) the least difference in column k between rows h apart, the least squared distance
    is at least, and usually just, ``min_h (h^2 + sum_k g_k(h)^2)``. Coordinate descent raises that.
    """
    lags = np.arange(1, min(n, int(_REACH * n * spacing(n, np.ones(d))) + 2))
    columns = _columns(n, max(int(min(work / len(lags), _MOST_ENTRIES) / n), d), rng)
    gaps = np.stack([np.abs(columns[:, h:] - columns[:, :-h]).min(1) for h in lags], 1)
    gaps, found = gaps.astype(np.float32) ** 2, {}
    if d == 2:
        found = {(row,): bound for row, bound in enumerate((gaps + lags**2).min(1))}
    for _ in range(max(int(work / (gaps.size * d * _PASSES)), 1) * (d > 2)):
        chosen = rng.integers(len(columns), size=d - 1)
        total = gaps[chosen].sum(0) + lags.astype(np.float32) ** 2
        for k in [*range(d - 1)] * _PASSES:
            total -= gaps[chosen[k]]
            bounds = (gaps + total).min(1)
            chosen[k] = (bounds + rng.random(len(bounds))).argmax()  # Ties are many.
            total += gaps[chosen[k]]
        found[tuple(sorted(chosen))] = total.min()
    best = sorted(found, key=found.__getitem__, reverse=True)[:count]
    return (np.stack([np.vstack([np.arange(n), columns[list(rows)]]).T for rows in best]) + 0.5) / n


def _columns(n: int, most: int, rng: np.random.Generator) -> Indices:
    """Return the ranks of at most so many periodic sequences, one in each row."""
    shape = (_MODULI, n - 1, 3, 4)
    size = int(np.prod(shape))
    extra, step, slip, shift = np.unravel_index(rng.permutation(size)[:most, None], shape)
    modulus, step, rows = n + extra, step + 1, np.arange(n)
    slip = np.choose(slip, [1, -1, 1 - step])
    shift = np.where(shift == 0, step - 1, rng.integers(modulus))
    values = (shift + rows * step + rows // (modulus // np.gcd(modulus, step)) * slip) % modulus
    return values.argsort(1, kind="stable").argsort(1).astype(np.int32)
