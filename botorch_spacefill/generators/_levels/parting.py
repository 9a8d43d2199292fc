"""Spread a design out again, by swaps that leave its pairs of levels as even as they are."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ..._utils.inputs import Array

MOST_PARTED = 1024
_SWEEPS, _WORK, _STEP_OVERHEAD = 30, 3e9, 2e6  # A sweep is one step for each point.
_REACH = 0.5  # Of the kernel, in squared distances between neighbours.
_HEAT = 0.05  # The first temperature, in one point's share of the energy.


class Trade(NamedTuple):
    """Some coordinates that two rows may swap."""

    coordinates: Array  # A mask.
    allowed: Callable[[], Array]  # Which of the `n x n` swaps may be made now.
    make: Callable[[int, int], None]


def part(
    Z: Array, n: int, trades: Sequence[Trade], effort: float, rng: np.random.Generator
) -> None:
    """Anneal the sum of a narrow Gaussian kernel over the pairs of points. The first n may move.

    Let A be its factor for the coordinates of a trade, and B that for the rest. With zeros on their
    diagonals, row i would contribute ``(B A')_ij + A_ij B_ij`` if it had those of row j.
    """
    Z, squares = Z.copy(), cdist(Z, Z, "sqeuclidean")
    scale = _REACH * np.median(np.partition(squares, 1)[:, 1]) + 1e-300
    steps = int(effort * min(_SWEEPS * n, _WORK / (_STEP_OVERHEAD + (n + 100) * n * len(Z))))

    def kernel(own: Array) -> Array:
        values = np.exp(-(own / scale).clip(0, 300))
        np.fill_diagonal(values, 0.0)
        return values

    idle = 0
    for step, heat in enumerate(_HEAT * np.linspace(1, -0.5, steps).clip(0)):
        coordinates, allowed, make = trades[step % len(trades)]
        own = cdist(Z[:n, coordinates], Z[:, coordinates], "sqeuclidean")
        rest = cdist(Z[:n, ~coordinates], Z[:, ~coordinates], "sqeuclidean")
        A, B = kernel(own), kernel(rest)
        costs = B @ A.T
        changes = costs + (A * B)[:, :n] - costs.diagonal()[:, None]
        changes = (changes + changes.T) / max(costs.diagonal().mean(), 1e-300)
        changes[~allowed() | (own[:, :n] == 0) | (rest[:, :n] == 0)] = np.inf
        changes -= heat * rng.standard_exponential((n, 1))
        a, b = divmod(int(changes.argmin()), n)
        if changes[a, b] < -1e-9:
            make(a, b)
            Z[[a, b]], idle = np.where(coordinates, Z[[b, a]], Z[[a, b]]), 0
        elif (idle := idle + 1) >= len(trades) and (not heat or changes[a, b] == np.inf):
            break
