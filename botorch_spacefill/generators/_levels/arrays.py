"""Build orthogonal arrays of strength 2, with any mix of levels.

A *difference scheme* is a table over a group of s elements, in which the differences between any
two columns take each element equally often. With s = 2 it is a Hadamard matrix.

Take a difference scheme D of r rows over a group of s elements, and an array A of r rows. Then the
r s rows ``(A_i, D_i + t)``, for each row i and element t, are an array too. In place of one of D's
columns may stand any array of s rows. This is the method of Wang and Wu (1991).
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations

import numpy as np

from ..._utils.inputs import Array
from .pairs import Pairs

_LARGEST_GROUP = 9
_MOST_SEARCHED, _ATTEMPTS, _PATIENCE = 20, 4, 4000  # A few small arrays follow from no scheme.
_MOST_CANDIDATES = 300_000  # Columns to search among: enough for 15 rows of 3 and 12 rows of 4.
_MOST_COMPARISONS, _STEP_OVERHEAD = 20_000_000, 400  # For about a second.

Sizes = tuple[int, ...]  # The numbers of levels of the columns.


def may_exist(n: int, sizes: Sizes) -> bool:
    """Whether n rows can hold every level and pair equally often, and estimate the main effects."""
    kinds = [size for size in {*sizes} for _ in range(min(sizes.count(size), 2))]
    cells = [*kinds, *(a * b for a, b in combinations(kinds, 2))]
    return sum(sizes) - len(sizes) < n and not any(n % count for count in cells)


def orthogonal_array(n: int, sizes: Sizes, rng: np.random.Generator) -> Array | None:
    """Return `n x k` codes, from random columns of the schemes; None if no way is known."""
    if not may_exist(n, sizes):
        return None
    if n % math.prod(sizes) == 0:
        strides = np.cumprod([1, *sizes])[:-1]
        return np.arange(n)[:, None] // strides % np.array(sizes, dtype=int)
    if max(sizes) == 2 and (hadamard := difference_scheme(n, 2, n)).shape[1] > len(sizes):
        return rng.permutation(hadamard[:, 1:], axis=1)[:, : len(sizes)]
    for s, with_four in _splits(n, sizes):
        if (array := _developed(n // s, s, sizes, with_four, rng)) is not None:
            return array
    if n > _MOST_SEARCHED or (array := _searched_array(n, tuple(sorted(sizes)))) is None:
        return None
    return array[:, np.argsort(sizes, kind="stable").argsort()]


def _splits(n: int, sizes: Sizes) -> Iterator[tuple[int, bool]]:
    for s in range(2, min(n // 2, _LARGEST_GROUP) + 1):
        if n % s == 0 and any(s % size == 0 for size in sizes):
            yield s, False
    if 4 in sizes and n % 8 == 0:
        yield 2, True


def _developed(
    r: int, s: int, sizes: Sizes, with_four: bool, rng: np.random.Generator
) -> Array | None:
    """Place what columns fit on a scheme, and leave the others to an array of r rows.

    `with_four` makes a column of four levels from t and from a column of two that the scheme and
    that array have in common. It uses up the scheme's first two columns.
    """
    four = [sizes.index(4)] if with_four else []
    groups = _grouped(s, sizes, [j for j in range(len(sizes)) if j not in four])
    # Before any search, see whether even the widest scheme would leave too much.
    if not may_exist(r, tuple(sizes[j] for j in _others(sizes, groups[:r], four))):
        return None
    scheme = difference_scheme(r, s, len(groups) + 2 * with_four)
    spare = rng.permutation(np.arange(2 * with_four, scheme.shape[1]))
    groups = groups[: len(spare)]
    others = _others(sizes, groups, four)
    top = orthogonal_array(r, (*(sizes[j] for j in others), *[2] * with_four), rng)
    if top is None or not (groups or four):
        return None
    result, t = np.empty((r, s, len(sizes)), dtype=int), np.arange(s)
    if with_four:
        top, scheme = top[top[:, -1].argsort()], scheme[scheme[:, 1].argsort()]
        result[..., four[0]] = 2 * top[:, -1:] + t
    result[..., others] = top[:, None, : len(others)]
    for group, column in zip(groups, spare, strict=False):
        inner = orthogonal_array(s, tuple(sizes[j] for j in group), rng)
        assert inner is not None
        result[..., group] = inner[addition(s)[scheme[:, column, None], t]]
    return result.reshape(r * s, -1)


def _grouped(s: int, sizes: Sizes, columns: list[int]) -> list[list[int]]:
    """Pack columns into groups that each have an array of s rows, those of most levels first."""
    groups: list[list[int]] = []
    for j in sorted((j for j in columns if s % sizes[j] == 0), key=lambda j: -sizes[j]):
        fits = (g for g in groups if _exists(s, (*(sizes[i] for i in g), sizes[j])))
        if (group := next(fits, None)) is None:
            groups.append(group := [])
        group.append(j)
    return groups


def _others(sizes: Sizes, groups: list[list[int]], four: list[int]) -> list[int]:
    return sorted({*range(len(sizes))}.difference(four, *groups))


@lru_cache(256)
def _exists(n: int, sizes: Sizes) -> bool:
    return orthogonal_array(n, sizes, np.random.default_rng(0)) is not None


@lru_cache(64)
def _searched_array(n: int, sizes: Sizes) -> Array | None:
    rng = np.random.default_rng(0)
    for _ in range(_ATTEMPTS):
        codes = np.stack([rng.permutation(n) % size for size in sizes], 1)
        pairs = Pairs(codes, n, sizes, range(len(sizes)))
        pairs.even_out(_PATIENCE, 1.0, rng)
        if pairs.is_orthogonal:
            return pairs.codes
    return None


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
        best = max(best, _searched_scheme(r, s, min(wanted, r)), key=lambda scheme: scheme.shape[1])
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


def _searched_scheme(r: int, s: int, wanted: int) -> Array:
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
