"""Published pairs of a costly function and a cheap one, on the unit cube.

They are those of Forrester et al. (2007), Xiong et al. (2013), Dong et al. (2015) and Park et al.
(2016).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Pair(NamedTuple):
    bounds: list[tuple[float, float]]
    costly: Callable  # Each takes one array for each input.
    cheap: Callable

    def at(self, U: np.ndarray) -> np.ndarray:
        lower, upper = np.transpose(self.bounds)
        return lower + U * (upper - lower)


def forrester(x):
    return (6 * x - 2) ** 2 * np.sin(12 * x - 4)


def currin(a, b):
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return -np.expm1(-1 / (2 * np.maximum(b, 1e-8))) * ratio


def blurred_currin(a, b):
    return sum(currin(a + s, b + t) for s in (-0.05, 0.05) for t in (-0.05, 0.05)) / 4


def park_a(a, b, c, d):
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def park_b(a, b, c, d):
    return 2 / 3 * np.exp(a + b) - d * np.sin(c) + c


def borehole(factor, constant):
    def flow(radius, reach, upper, upper_head, lower, lower_head, length, conductivity):
        spread = np.log(reach / radius)
        loss = 2 * length * upper / (spread * radius**2 * conductivity) + upper / lower
        return factor * upper * (upper_head - lower_head) / (spread * (constant + loss))

    return flow


def branin(a, b):
    square = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    return square + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def bohachevsky(a, b):
    return a**2 + 2 * b**2 - 0.3 * np.cos(3 * np.pi * a) - 0.4 * np.cos(4 * np.pi * b) + 0.7


def booth(a, b):
    return (a + 2 * b - 7) ** 2 + (2 * a + b - 5) ** 2


def himmelblau(a, b):
    return (a**2 + b - 11) ** 2 + (b**2 + a - 7) ** 2


def camel(a, b):
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def hartmann(heights, exp):
    def f(*x):
        squares = (_RATES * (np.stack(x, 1)[:, None] - _CENTRES) ** 2).sum(2)
        return -(2.58 + exp(-squares) @ heights) / 1.94

    return f


PAIRS = {
    "Forrester": Pair([(0, 1)], forrester, lambda x: forrester(x) / 2 + 10 * x - 10),
    "Currin": Pair([(0, 1)] * 2, currin, blurred_currin),
    "Branin": Pair(
        [(-5, 10), (0, 15)],
        lambda a, b: branin(a, b) - 22.5 * b,
        lambda a, b: branin(0.7 * a, 0.7 * b) - 15.75 * b + 20 * (0.9 + a) ** 2 - 50,
    ),
    "Bohachevsky": Pair(
        [(-5, 5)] * 2, bohachevsky, lambda a, b: bohachevsky(0.7 * a, b) + a * b - 12
    ),
    "Booth": Pair([(-10, 10)] * 2, booth, lambda a, b: booth(0.4 * a, b) + 1.7 * a * b - a + 2 * b),
    "Himmelblau": Pair(
        [(-4, 4)] * 2, himmelblau, lambda a, b: himmelblau(a / 2, 0.8 * b) + b**3 - (a + 1) ** 2
    ),
    "Six-hump camel": Pair([(-2, 2)] * 2, camel, lambda a, b: camel(0.7 * a, 0.7 * b) + a * b - 15),
    "Park A": Pair(
        [(0, 1)] * 4,
        park_a,
        lambda a, b, c, d: (1 + np.sin(a) / 10) * park_a(a, b, c, d) - 2 * a + b**2 + c**2 + 0.5,
    ),
    "Park B": Pair([(0, 1)] * 4, park_b, lambda *x: 1.2 * park_b(*x) - 1),
    "Hartmann": Pair(
        [(0.1, 1)] * 6,
        hartmann([1, 1.2, 3, 3.2], np.exp),
        hartmann([0.5, 0.5, 2, 4], lambda x: (np.exp(-4 / 9) * (1 + (x + 4) / 9)) ** 9),
    ),
    "Borehole": Pair(
        [
            *[(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110)],
            *[(63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)],
        ],
        borehole(2 * np.pi, 1),
        borehole(5, 1.5),
    ),
}
