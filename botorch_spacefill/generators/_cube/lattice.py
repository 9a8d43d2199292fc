"""A Latin hypercube in linear time: a searched rank-1 lattice."""

import numpy as np

from .geometry import Floats

_MOST_COLUMNS = 32  # In more, a lattice is no better separated than Sobol' points.
_STEPS_PER_COLUMN = 2  # With fewer steps to choose from, columns must repeat each other.
_WORK, _LEAST_TRIES = 2**20, 16  # Entries in all the columns tried: a few milliseconds' worth.
_SEPARATION_WEIGHT = 0.5  # On the log squared distance, against 1 on the log squared discrepancy.


def suits_lattice(n: int, d: int) -> bool:
    """Say whether there are steps enough to choose from, and columns few enough to gain."""
    return d <= _MOST_COLUMNS and _STEPS_PER_COLUMN * d <= (np.gcd(np.arange(n), n) == 1).sum()


def lattice(n: int, d: int, rng: np.random.Generator) -> Floats:
    """Return the `n x d` points `((i * step + shift) mod n + 1/2) / n`, choosing each step in turn.

    On the torus every point of a lattice has the same neighbours, so the closest pair and the
    wrap-around discrepancy each cost O(n), and half of that by symmetry.
    """
    index = np.arange(n)
    steps = index[(np.gcd(index, n) == 1) & (2 * index <= n)]
    offsets = index[1 : n // 2 + 1]
    wrapped = np.minimum(index, n - index) / n
    squares, factors = wrapped**2, 1 + 0.75 * (1 / 6 - wrapped * (1 - wrapped))
    copies = np.where(2 * offsets == n, 1.0, 2.0)
    squared, product, origin = squares[offsets], copies * factors[offsets], factors[0]
    count = min(len(steps), 32 + 256 // d, max(_WORK // (n * d), _LEAST_TRIES), 2**23 // n)
    chosen = [1]
    for _ in range(1, d):
        tries = rng.choice(steps, count, replace=False)
        cells = tries[:, None] * offsets % n
        origin *= factors[0]
        discrepancy = (factors[cells] @ product + origin) / n - 1
        closest = (squares[cells] + squared).min(1)
        best = np.argmin(np.log(discrepancy) - _SEPARATION_WEIGHT * np.log(closest))
        squared, product = squared + squares[cells[best]], product * factors[cells[best]]
        chosen.append(tries[best])
    return ((index[:, None] * chosen + rng.integers(n, size=d)) % n + 0.5) / n
