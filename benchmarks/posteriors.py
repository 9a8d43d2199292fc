"""Likelihoods and priors with known evidence. Half of them were kept out of the tuning."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats


class Problem(NamedTuple):
    prior: list  # Frozen SciPy distributions.
    log_likelihood: Callable  # From k x d points to k values.
    modes: np.ndarray  # Points at or near each of the posterior's peaks.

    def log_joint(self, X: np.ndarray) -> np.ndarray:
        prior = sum(law.logpdf(x) for law, x in zip(self.prior, X.T, strict=True))
        inside = np.isfinite(prior)
        prior[inside] += self.log_likelihood(X[inside])
        return prior

    def log_evidence(self) -> tuple[float, float]:
        """Return it and its standard error, by importance sampling around Metropolis chains."""
        rng, d = np.random.default_rng(0), len(self.prior)
        X = np.repeat(self.modes, 512 // len(self.modes), 0)
        X = X + 1e-4 * rng.normal(size=X.shape)
        values = self.log_joint(X)
        for _ in range(3000):  # Differential evolution, within each mode's own chains.
            groups = X.reshape(len(self.modes), -1, d)
            steps = (
                rng.permuted(groups, axis=1) - groups[:, rng.permutation(groups.shape[1])]
            ).reshape(X.shape)
            tried = X + rng.exponential(size=(len(X), 1)) * steps / d**0.5
            new = self.log_joint(tried)
            taken = np.log(rng.random(len(X))) < new - values
            X[taken], values[taken] = tried[taken], new[taken]
        laws = [
            stats.multivariate_t(group.mean(0), scale * np.cov(group.T), df=3, seed=rng)
            for group in X.reshape(len(self.modes), -1, d)
            for scale in (0.3, 1, 3)
        ]
        sample = np.concatenate([law.rvs(2**22 // len(laws)) for law in laws])
        density = special.logsumexp([law.logpdf(sample) for law in laws], 0) - np.log(len(laws))
        weights = np.exp((logs := self.log_joint(sample) - density) - logs.max())
        return logs.max() + np.log(weights.mean()), weights.std() / weights.mean() / 2**11


def box(d: int) -> list:
    return [stats.uniform(-5, 10)] * d


def normal(d: int, deviation: float = 3) -> list:
    return [stats.norm(0, deviation)] * d


def whitener(d: int, seed: int, least: float, most: float) -> tuple[np.ndarray, Callable]:
    """Return a random centre, and the map that undoes a random rotation and these deviations."""
    rng = np.random.default_rng(seed)
    centre = rng.uniform(-2, 2, d)
    matrix = stats.special_ortho_group.rvs(d, random_state=rng) / np.geomspace(least, most, d)
    return centre, lambda X: (X - centre) @ matrix


def shaped(prior: list, seed: int, scales: tuple[float, float], shape: Callable) -> Problem:
    centre, whiten = whitener(len(prior), seed, *scales)
    return Problem(prior, lambda X: shape(whiten(X)) - 10_000, centre[None])


def bell(Z: np.ndarray) -> np.ndarray:
    return -(Z**2).sum(1) / 2


def banana(Z: np.ndarray) -> np.ndarray:
    return bell(np.column_stack([Z[:, 0], Z[:, 1] - 0.8 * Z[:, 0] ** 2, Z[:, 2:]]))


def snake(Z: np.ndarray) -> np.ndarray:
    return bell(np.column_stack([Z[:, 0], Z[:, 1:] - 1.5 * np.sin(Z[:, :-1])]))


def gumbel(Z: np.ndarray) -> np.ndarray:
    return -(Z + np.exp(-Z)).sum(1)


def skew_normal(Z: np.ndarray) -> np.ndarray:
    return bell(Z) + special.log_ndtr(4 * Z[:, :2]).sum(1)


def student(Z: np.ndarray) -> np.ndarray:
    return -(3 + Z.shape[1]) / 2 * np.log1p((Z**2).sum(1) / 3)


def separate_students(Z: np.ndarray) -> np.ndarray:
    return -2.5 * np.log1p(Z**2 / 4).sum(1)


def two_modes(prior: list, seed: int, shapes: tuple[Callable, Callable], gap: float) -> Problem:
    d = len(prior)
    (_, first), (_, second) = whitener(d, seed, 0.15, 0.4), whitener(d, seed + 1, 0.2, 0.3)
    centres = np.array([whitener(d, seed + k, 1, 1)[0] for k in range(2)])
    step = np.random.default_rng(seed).choice([-1, 1], d) * gap / 2 / d**0.5
    shifts = centres - [step, -step]

    def log_likelihood(X: np.ndarray) -> np.ndarray:
        return np.logaddexp(shapes[0](first(X + shifts[0])), shapes[1](second(X + shifts[1])) - 0.3)

    return Problem(prior, log_likelihood, np.array([step, -step]))


def random_pair(d: int, seed: int) -> Problem:
    """Return two modes of equal mass, each normal, skewed or bent, at least 4 apart in the box."""
    rng, centres = np.random.default_rng([d, seed]), np.zeros((2, d))
    while np.linalg.norm(centres[0] - centres[1]) < 4:
        centres = rng.uniform(-3, 3, (2, d))
    scales = np.exp(rng.uniform(np.log(0.12), np.log(0.5), (2, d)))
    matrices = stats.special_ortho_group.rvs(d, 2, rng) / scales[:, None]
    shapes = rng.choice([bell, skew_normal, banana, snake], 2, p=[0.4, 0.3, 0.15, 0.15])
    # Skewing two columns leaves a quarter of the mass, and bending leaves all of it.
    heights = np.log(4) * (shapes == skew_normal) - np.log(scales).sum(1)

    def log_likelihood(X: np.ndarray) -> np.ndarray:
        parts = zip(shapes, centres, matrices, heights, strict=True)
        return np.logaddexp(*(shape((X - c) @ matrix) + h for shape, c, matrix, h in parts))

    return Problem(box(d), log_likelihood, centres)


def fitted(prior: list, log_likelihood: Callable, guess: list) -> Problem:
    problem = Problem(prior, log_likelihood, np.array([guess], float))
    best = optimize.minimize(lambda x: -problem.log_joint(x[None])[0], guess, method="Nelder-Mead")
    return problem._replace(modes=best.x[None])


def logistic_regression(d: int, rows: int) -> Problem:
    rng = np.random.default_rng(d)
    design = np.column_stack(
        [np.ones(rows), rng.normal(size=(rows, d - 1)) + rng.normal(size=(rows, 1))]
    )
    signs = np.where(rng.random(rows) < special.expit(design @ rng.normal(size=d)), 1, -1)

    def log_likelihood(X: np.ndarray) -> np.ndarray:
        blocks = np.array_split(X, len(X) // 2**14 + 1)
        return np.concatenate([special.log_expit(b @ design.T * signs).sum(1) for b in blocks])

    return fitted(normal(d, 2.5), log_likelihood, [0] * d)


def curve_fit(prior: list, curve: Callable, x: list, y: list, guess: list) -> Problem:
    """The last parameter is the logarithm of the noise's deviation."""

    def log_likelihood(X: np.ndarray) -> np.ndarray:
        predicted = curve(np.array(x), *X.T[:-1, :, None])
        return stats.norm.logpdf(y, predicted, np.exp(X[:, -1:])).sum(1)

    return fitted(prior, log_likelihood, guess)


def uniform(*ranges: tuple[float, float]) -> list:
    return [stats.uniform(lower, upper - lower) for lower, upper in ranges]


# Pasture yield against time (Ratkowsky, 1983; Rat42 among NIST's reference data sets).
GROWTH = curve_fit(
    uniform((40, 120), (0, 5), (0.01, 0.2), (-1.5, 2.5)),
    lambda t, top, start, rate: top / (1 + np.exp(start - rate * t)),
    [9, 14, 21, 28, 42, 57, 63, 70, 79],
    [8.93, 10.8, 18.59, 22.33, 39.35, 56.11, 61.73, 64.62, 67.08],
    [72, 2.6, 0.067, 0],
)
# An enzyme's rate against its substrate (Treloar, 1974; the treated runs of R's Puromycin).
ENZYME = curve_fit(
    uniform((100, 400), (0.005, 0.5), (1, 4.5)),
    lambda c, top, half: top * c / (half + c),
    [0.02, 0.02, 0.06, 0.06, 0.11, 0.11, 0.22, 0.22, 0.56, 0.56, 1.1, 1.1],
    [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200],
    [212, 0.064, 2.4],
)

TUNING = {
    "Narrow": shaped(box(4), 0, (0.02, 0.05), bell),
    "Correlated": shaped(normal(6), 1, (0.05, 1), bell),
    "Curved": shaped(box(2), 2, (0.3, 0.5), banana),
    "Skewed": shaped(normal(5), 3, (0.2, 0.5), gumbel),
    "Heavy tails": shaped(box(3), 4, (0.1, 0.3), student),
    "Two modes": two_modes(box(4), 5, (bell, bell), 5),
    "Two unlike modes": two_modes(normal(3), 15, (bell, gumbel), 6),
    "Enzyme kinetics": ENZYME,
    "Logistic regression": logistic_regression(3, 40),
}
HELD_OUT = {
    "Narrow": shaped(normal(2), 10, (0.005, 0.01), skew_normal),
    "Correlated": shaped(box(5), 11, (0.03, 2), bell),
    "Curved": shaped(normal(4), 12, (0.3, 0.6), snake),
    "Skewed": shaped(box(6), 13, (0.3, 0.8), skew_normal),
    "Heavy tails": shaped(normal(4), 14, (0.15, 0.4), separate_students),
    "Two modes": two_modes(box(5), 16, (skew_normal, bell), 6),
    "Two unlike modes": two_modes(normal(2), 17, (separate_students, bell), 4),
    "Growth curve": GROWTH,
    "Logistic regression": logistic_regression(6, 100),
}
