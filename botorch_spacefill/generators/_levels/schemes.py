"""Difference schemes: r x c tables over a group of s elements, in which the differences between
any two columns take each element equally often. With s = 2 they are Hadamard matrices.
"""

import math
from functools import lru_cache

import numpy as np

from ..._utils.inputs import Array

_MOST_CANDIDATES = 300_000  # Columns to search among: enough for 15 rows of 3 and 12 rows of 4.
_MOST_COMPARISONS, _STEP_OVERHEAD = 20_000_000, 400  # For about a second.


@lru_cache(32)
def addition(s: int) -> Array:
    """Return the group's table: digit by digit if s is a power of a prime, and otherwise mod s."""
    prime = next(p for p in range(2, s + 1) if s % p == 0)
    places = prime ** np.arange(round(math.log(s, prime)))
    if places[-1] * prime != s:
        return np.add.outer(np.arange(s), np.arange(s)) % s
    digits = np.arange(s)[:, None] // places % prime
    return (digits[:, None] + digits) % prime @ places


@lru_cache(256)
def difference_scheme(r: int, s: int, wanted: int) -> Array:
    """Return the widest that is found, seeking no more than `wanted` columns. The first is zero."""
    best = np.zeros((r, 1), dtype=int)
    if r % s:
        return best
    found = [np.column_stack([best, np.arange(r) % s])]
    if r == s and _is_prime(s):
        found.append(np.outer(np.arange(s), np.arange(s)) % s)
    if s == 2 and (hadamard := _paley(r)) is not None:
        found.append((hadamard * hadamard[:, :1] < 0).astype(int))
    for part in range(s, math.isqrt(r) + 1, s):
        if r % (part * s) == 0:  # The Kronecker sum of two schemes is one.
            first, second = (difference_scheme(size, s, wanted) for size in (part, r // part))
            found.append(addition(s)[first[:, None, :, None], second[:, None]].reshape(r, -1))
    best = max(found, key=lambda scheme: scheme.shape[1])
    # A group of twice an odd order has no third column in an odd multiple of that many rows.
    is_hopeless = s % 4 == 2 and r % 4 == 2
    if best.shape[1] < min(wanted, r) and not is_hopeless and _count(r, s) <= _MOST_CANDIDATES:
        best = max(best, _searched(r, s, min(wanted, r)), key=lambda scheme: scheme.shape[1])
    return best


def _is_prime(number: int) -> bool:
    return number > 1 and all(number % factor for factor in range(2, math.isqrt(number) + 1))


def _paley(r: int) -> Array | None:
    """Return a Hadamard matrix from the squares modulo the prime r - 1, or else r / 2 - 1."""
    prime = next((p for p in (r - 1, r // 2 - 1) if r % 4 == 0 and _is_prime(p)), None)
    if prime is None or (prime < r - 1 and prime % 4 == 3):
        return None
    character = np.full(prime, -1)
    character[np.arange(prime) ** 2 % prime], character[0] = 1, 0
    conference = np.ones((prime + 1, prime + 1), dtype=int)
    conference[1:, 1:] = character[np.subtract.outer(np.arange(prime), np.arange(prime))]
    conference[:, 0] = character[-1]
    conference[0, 0] = 0
    identity = np.eye(prime + 1, dtype=int)
    if prime == r - 1:
        return conference + identity
    return np.kron(conference, [[1, 1], [1, -1]]) + np.kron(identity, [[1, -1], [-1, -1]])


def _count(r: int, s: int) -> int:
    """Return how many columns start with zero and have each element equally often."""
    return math.factorial(r) // math.factorial(r // s) ** s // s


def _searched(r: int, s: int, wanted: int) -> Array:
    """Add columns depth first, keeping at each depth those that suit all the ones chosen."""
    candidates = np.zeros((1, 1), dtype=np.int8)
    for _ in range(r - 1):
        rows, values = ((candidates[..., None] == np.arange(s)).sum(1) < r // s).nonzero()
        candidates = np.column_stack([candidates[rows], values.astype(np.int8)])
    # Summed over a column, these powers have the counts of the differences for their digits.
    powers = (r + 1) ** addition(s).argsort(1)
    even, budget, best = r // s * powers[0].sum(), _MOST_COMPARISONS, list[Array]()

    def extend(chosen: list[Array], rest: Array) -> None:
        nonlocal best, budget
        best = max(best, chosen, key=len)
        for place, column in enumerate(rest):
            if len(best) == wanted or budget < 0 or len(chosen) + len(rest) - place <= len(best):
                return
            later = rest[place + 1 :]
            budget -= len(later) + _STEP_OVERHEAD
            extend([*chosen, column], later[powers[column, later].sum(1) == even])
            if len(chosen) == 1:  # Reordering the rows turns any second column into this one.
                return

    extend([np.zeros(r, dtype=np.int8)], candidates)
    return np.stack(best, 1).astype(int)
