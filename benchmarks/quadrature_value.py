"""bayes_quad beside one design of the same size, under several kinds of measure."""

import time
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import distributions as laws

from botorch_spacefill import (
    DesignSpace,
    GaussianMeasure,
    MixtureMeasure,
    ProductMeasure,
    bayes_quad,
)

from .common import geometric_mean, table

SIZES, SEEDS, SCRAMBLINGS = (32, 64), range(4), 64
FLOOR = 1e-3  # Of a ratio, so that one easy integrand cannot hide the others.
NOISE = 0.1  # In standard deviations of the integrand.


class Law(NamedTuple):
    measure: object
    dim: int  # Of the unit cube that `from_cube` maps to it.
    from_cube: object


def box(lower, upper):
    lower, upper = np.array(lower, dtype=float), np.array(upper, dtype=float)
    return Law(np.stack([lower, upper]), len(lower), lambda U: lower + U * (upper - lower))


def cube(d):
    return box([0] * d, [1] * d)


def normal(d, correlation=0.0):
    covariance = correlation + (1 - correlation) * np.eye(d)
    root = np.linalg.cholesky(covariance)
    return Law(GaussianMeasure(np.zeros(d), covariance), d, lambda U: stats.norm.ppf(U) @ root.T)


def product(*columns):
    """Each column is a torch class, its parameters and the same law in SciPy."""
    factors = [kind(*torch.tensor(values, dtype=torch.float64)) for kind, values, _ in columns]

    def from_cube(U):
        return np.column_stack([law.ppf(u) for (*_, law), u in zip(columns, U.T, strict=True)])

    return Law(ProductMeasure(*factors), len(columns), from_cube)


def simplex(d):
    space = DesignSpace(cube(d).measure, equality_constraints=[(list(range(d)), [1] * d, 1.0)])

    def from_cube(U):
        shares = stats.beta(1, np.arange(d - 1, 0, -1)).ppf(U)
        return -np.diff((1 - shares).cumprod(1), prepend=1, append=0)

    return Law(space, d - 1, from_cube)


def two_clouds():
    centres = np.array([[-1.0, 0.0], [1.5, 1.0]])
    measure = MixtureMeasure([GaussianMeasure(c, [0.25, 0.25]) for c in centres], [0.5, 0.5])
    return Law(measure, 3, lambda U: centres[1 * (U[:, 0] > 0.5)] + stats.norm.ppf(U[:, 1:]) / 2)


def currin(a, b):
    top, bottom = np.polyval([2300, 1900, 2092, 60], a), np.polyval([100, 500, 4, 20], a)
    return -np.expm1(-0.5 / b) * top / bottom


def park(a, b, c, d):
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def circuit(first, second, feedback, third, fourth, gain):
    base, load = 12 * second / (first + second), gain * (fourth + 9)
    return ((base + 0.74) * load + (11.35 + 0.74 * load / third) * feedback) / (load + feedback)


def piston(mass, area, start, spring, pressure, ambient, filling):
    force, gas = pressure * area + 19.62 * mass - spring * start / area, pressure * start / filling
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas * ambient) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas * ambient / volume**2))


def spring(a, b, c):
    return np.log1p((a - 0.5) ** 2 + (b + c) ** 2 / 2)


def asian_option(*steps):
    prices = np.exp(np.cumsum(0.15 * np.array(steps) - 0.01, 0))
    return np.maximum(prices.mean(0) - 1, 0)


LOG_NORMAL = laws.LogNormal, [0.0, 0.3], stats.lognorm(0.3)
BETA, GAMMA = (laws.Beta, [2, 5], stats.beta(2, 5)), (laws.Gamma, [3, 2], stats.gamma(3, 0, 0.5))
WEIBULL = laws.Weibull, [1, 2], stats.weibull_min(2)
CIRCUIT = box([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300])
PISTON = box([30, 0.005, 0.002, 1e3, 9e4, 290, 340], [60, 0.02, 0.01, 5e3, 11e4, 296, 360])
GROUPS = {
    "Boxes": {
        "Gramacy and Lee": (
            box([0.5], [2.5]),
            lambda x: np.sin(10 * np.pi * x) / (2 * x) + (x - 1) ** 4,
        ),
        "Currin": (cube(2), currin),
        "ridge": (cube(3), lambda a, b, c: np.abs(a + 2 * b - c - 0.8) ** 1.5),
        "Park": (cube(4), park),
        "circuit": (CIRCUIT, circuit),
        "piston": (PISTON, piston),
    },
    "Gaussians": {
        "damped wave": (normal(2, 0.6), lambda a, b: np.cos(2 * a + b) * np.exp(-b * b / 4)),
        "spring": (normal(3), spring),
        "Asian option": (normal(4), asian_option),
        "soft maximum": (normal(6, 0.3), lambda *x: np.log(np.exp(x).sum(0))),
    },
    "Products of distributions": {
        "ratio of log-normals": (product(*[LOG_NORMAL] * 3), lambda a, b, c: a / (b * c)),
        "decay": (product(BETA, GAMMA), lambda a, b: np.exp(-a * b) + np.sqrt(b)),
        "saturation": (
            product(BETA, GAMMA, WEIBULL, LOG_NORMAL),
            lambda a, b, c, d: d * b / (0.5 + a + b) + np.tanh(c),
        ),
    },
    "Noisy": {
        "noisy Currin": (cube(2), currin),
        "noisy spring": (normal(3), spring),
        "noisy piston": (PISTON, piston),
    },
    "Simplices and mixtures": {
        "blend": (simplex(4), lambda a, b, c, d: np.exp(2 * a - b) + 8 * b * c + np.sqrt(d)),
        "two clouds": (two_clouds(), lambda a, b: np.sin(a) * b + np.cos(a - b)),
    },
}


def score(law, f, noisy, n):
    """Return the error, half-width, coverage and seconds: at the defaults, and for one design."""

    def sobol_values(size, seed):
        return f(*law.from_cube(stats.qmc.Sobol(law.dim, seed=seed).random(size) + 2.0**-31).T)

    dense = np.concatenate([sobol_values(2**18, seed) for seed in range(4)])
    truth, noise = dense.mean(), noisy * NOISE * dense.std()
    squares = [(sobol_values(n, seed).mean() - truth) ** 2 for seed in range(SCRAMBLINGS)]
    unit, rows = np.sqrt(np.mean(squares) + noise**2 / n), []
    for num_initial in (None, n):
        start, runs = time.process_time(), []
        for seed in SEEDS:
            generator = np.random.default_rng([seed, n, law.dim])

            def observed(X, generator=generator):
                return f(*X.T) + generator.normal(0, noise, len(X))

            options = {"noisy": noisy, "num_initial": num_initial, "numpy": True, "seed": seed}
            result = bayes_quad(observed, law.measure, n, **options)
            runs.append([float(value) - truth for value in (result.mean, *result.interval())])
        errors, lower, upper = np.array(runs).T / unit
        sizes = np.maximum([np.sqrt(np.mean(errors**2)), np.mean(upper - lower) / 2], FLOOR)
        covered = np.mean((lower <= FLOOR) & (upper >= -FLOOR))  # The truth is sampled too.
        rows.append([*sizes, covered, (time.process_time() - start) / len(SEEDS)])
    return np.array(rows)


def summary(label, scores):
    default, fixed = np.transpose(scores, (1, 2, 0))
    errors = geometric_mean(default[0]), geometric_mean(fixed[0])
    interval = geometric_mean(default[1]), f"{default[2].mean():.0%}"
    return [label, *errors, *interval, default[3].mean()]


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    rows, everything = [], []
    for group, cases in GROUPS.items():
        scores = {
            f"{name}, d = {len(law.from_cube(np.full((1, law.dim), 0.5)).T)}": [
                score(law, f, group == "Noisy", n) for n in SIZES
            ]
            for name, (law, f) in cases.items()
        }
        rows += [summary(*item) for item in scores.items()]
        rows.append(summary(f"**{group}**", np.concatenate(list(scores.values()))))
        everything += list(scores.values())
    print("### Sequential points beside one design\n")
    print(
        f"`bayes_quad` at n = {SIZES[0]} and {SIZES[1]}, where Sobol' points are at their best, "
        f"with {len(SEEDS)} seeds. Errors are RMSEs. They and the half-widths of the 95% intervals "
        f"are divided by the RMSE of a scrambled Sobol' average of n values ({SCRAMBLINGS} "
        f"scramblings), count as at least {FLOOR}, and are combined by geometric means. One design "
        f"is `num_initial=n`, with the same models. The noise is {NOISE} of the function's "
        "standard deviation. The last three columns describe the default. The spread of the points "
        "into tails was tuned on the damped wave, spring, decay and saturation."
    )
    table(
        ["Integrand", "Error", "Error of one design", "Half-width", "Coverage", "Seconds"],
        [*rows, summary("**All**", np.concatenate(everything))],
    )


if __name__ == "__main__":
    main()
