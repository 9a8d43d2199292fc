"""Published problems of structural reliability. Each fails below zero.

Those named RP are from TNO's reliability challenge. Some published probabilities are wrong, so
`reference` computes them, with NumPy and SciPy alone.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.stats import qmc

NORMAL = stats.norm()


class Problem(NamedTuple):
    margin: Callable  # Of d columns. It returns one column, or a list of them.
    inputs: list
    runs: int
    joint: str = "any"

    def __call__(self, X: np.ndarray) -> np.ndarray:
        return np.transpose(self.margin(*X.T))

    def least(self, X: np.ndarray) -> np.ndarray:
        """The system's one margin."""
        Y = self(X).reshape(len(X), -1)
        return Y.min(1) if self.joint == "any" else Y.max(1)

    def at(self, scores: np.ndarray) -> np.ndarray:
        levels = special.ndtr(scores).clip(1e-300, 1 - 1e-16)
        return np.column_stack([own.ppf(u) for own, u in zip(self.inputs, levels.T, strict=True)])


def normals(*pairs: tuple[float, float]) -> list:
    return [stats.norm(*pair) for pair in pairs]


def oscillator(force: tuple[float, float], runs: int) -> Problem:
    def margin(m, c1, c2, r, F, t):
        return 3 * r - np.abs(2 * F / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / m) * t / 2))

    inputs = normals((1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), force, (1, 0.2))
    return Problem(margin, inputs, runs)


def branches(a, b):
    bowl, along = 3 + 0.1 * (a - b) ** 2, (a + b) / 2**0.5
    return [bowl - along, bowl + along, 6 / 2**0.5 + a - b, 6 / 2**0.5 - a + b]


def shaft(strength, diameter, force, length, torque):
    return strength - 32 / (np.pi * diameter**3) * np.hypot(force * length / 4, torque)


def rp38(a, b, c, d, e, f, g):
    ratio = (d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)) / (d * e * (d + f + 2 * f * g))
    return 15.59e4 - a * b**3 / (2 * c**3) * ratio


LISTED = {
    "Gayton's hat": Problem(
        lambda a, b: (a - 2) ** 2 / 2 - 1.5 * (b - 5) ** 3 - 3, [NORMAL] * 2, 26
    ),
    "Oscillator": oscillator((1, 0.2), 45),
    "Oscillator, less force": oscillator((0.6, 0.1), 60),
    "Oscillator, least force": oscillator((0.45, 0.075), 60),
    "Four branches, as one": Problem(lambda a, b: np.min(branches(a, b), 0), [NORMAL] * 2, 80),
    "Four branches, as four": Problem(branches, [NORMAL] * 2, 25),
}

_GUMBEL = 350 * 6**0.5 / np.pi
HELD_OUT = {
    "RP14": Problem(
        shaft,
        [
            stats.uniform(70, 10),
            stats.norm(39, 0.1),
            stats.gumbel_r(1500 - np.euler_gamma * _GUMBEL, _GUMBEL),
            *normals((400, 0.1), (250_000, 35_000)),
        ],
        60,
    ),
    "RP24": Problem(
        lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4,
        [stats.norm(10, 3)] * 2,
        40,
    ),
    "RP25": Problem(lambda a, b: [a**2 - 8 * b + 16, b - 16 * a + 32], [NORMAL] * 2, 25, "all"),
    "RP28": Problem(lambda a, b: a * b - 146.14, normals((78064, 11710), (0.0104, 0.00156)), 40),
    "RP35": Problem(
        lambda a, b: np.minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b),
        [NORMAL] * 2,
        80,
    ),
    "RP38": Problem(
        rp38,
        [stats.norm(mean, mean / 10) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)],
        60,
    ),
    "RP53": Problem(
        lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20,
        normals((1.5, 1), (2.5, 1)),
        50,
    ),
    "RP54": Problem(lambda *x: sum(x) - 8.951, [stats.expon()] * 20, 80),
    "RP89": Problem(lambda a, b: np.minimum(8 - a**2 - b, 6 - a / 5 - b), [NORMAL] * 2, 50),
    "RP111": Problem(lambda a, b: 12.5 - np.abs(a * b), [NORMAL] * 2, 80),
}
PROBLEMS = LISTED | HELD_OUT


@cache
def reference(name: str) -> tuple[float, float]:
    return probability(PROBLEMS[name], 19)


def probability(problem: Problem, power: int) -> tuple[float, float]:
    """Return it and its relative standard error, from 16 samples of 2^power points.

    It is importance sampling from unit normals about 200 failing points, which a wide sample finds.
    """
    d, generator = len(problem.inputs), np.random.default_rng(0)
    width = np.sqrt(1 + 20 / d)
    z = width * generator.standard_normal((2 ** (power + 3), d))
    z = z[problem.least(problem.at(z)) < 0]
    if not len(z):
        return 0.0, 0.0
    weights = special.softmax(-(z**2).sum(1) * (1 - width**-2) / 2)
    centres, estimates = z[generator.choice(len(z), 200, p=weights)], []
    for _ in range(16):
        z = special.ndtri(qmc.Sobol(d, seed=generator).random(2**power).clip(1e-12))
        z += centres[generator.integers(len(centres), size=len(z))]
        z = z[problem.least(problem.at(z)) < 0]
        ratios = np.exp(z @ centres.T - (centres**2).sum(1) / 2).mean(1)
        estimates.append((1 / ratios).sum() / 2**power)
    return np.mean(estimates), stats.sem(estimates) / np.mean(estimates)
