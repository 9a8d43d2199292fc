"""Accuracy and calibration of bayes_quad on Genz's six families of integrands."""

import itertools
import math

import numpy as np
import torch
from scipy.special import erf
from scipy.stats import qmc

from botorch_spacefill import bayes_quad

from .common import geometric_mean, table

# The sum of the rates, which sets how hard a family is.
DIFFICULTY = {
    "oscillatory": 9.0,
    "product peak": 7.25,
    "corner peak": 1.85,
    "Gaussian": 7.03,
    "continuous": 20.4,
    "discontinuous": 4.3,
}
SMOOTH = list(DIFFICULTY)[:4]
DIMENSIONS, SEEDS, SCRAMBLINGS = (2, 3, 5), range(10), 16


def integrand(family, d, seed):
    """Return a random member of a family, on NumPy rows, and its integral over the unit cube."""
    generator = np.random.default_rng([seed, d, list(DIFFICULTY).index(family)])
    a, u = generator.random((2, d))
    a *= DIFFICULTY[family] / a.sum()
    if family == "oscillatory":
        exact = np.cos(2 * np.pi * u[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a)
        return lambda x: np.cos(2 * np.pi * u[0] + x @ a), exact
    if family == "product peak":
        exact = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
        return lambda x: 1 / np.prod(a**-2 + (x - u) ** 2, axis=-1), exact
    if family == "corner peak":
        corners = np.array(list(itertools.product((0, 1), repeat=d)))
        exact = math.fsum((-1.0) ** corners.sum(1) / (1 + corners @ a))
        return lambda x: (1 + x @ a) ** -(d + 1), exact / (math.factorial(d) * a.prod())
    if family == "Gaussian":
        exact = np.prod(np.sqrt(np.pi) / (2 * a) * (erf(a * (1 - u)) + erf(a * u)))
        return lambda x: np.exp(-((a * (x - u)) ** 2).sum(-1)), exact
    if family == "continuous":
        exact = np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
        return lambda x: np.exp(-np.abs(x - u) @ a), exact
    u[2:] = 1  # The jump lies in the first two inputs.
    return lambda x: np.exp(x @ a) * (x <= u).all(-1), np.prod(np.expm1(a * u) / a)


def sobol_error(f, exact, d, n):
    """Return the geometric mean, over scramblings, of the error of a Sobol' average."""
    draws = (qmc.Sobol(d, seed=seed).random_base2(7)[:n] for seed in range(SCRAMBLINGS))
    return geometric_mean(abs(f(x).mean() - exact) for x in draws)


def main():
    torch.set_num_threads(1)
    ratios, covered = {}, {}
    for case in itertools.product(DIFFICULTY, DIMENSIONS, SEEDS):
        _, d, seed = case
        f, exact = integrand(*case)
        bounds = [[0.0] * d, [1.0] * d]
        result = bayes_quad(lambda X, f=f: f(X.numpy()), bounds, 20 * d, seed=seed)
        error = max(abs(result.mean.item() - exact), math.ulp(exact))
        lower, upper = result.interval()
        ratios[case] = error / sobol_error(f, exact, d, 20 * d)
        covered[case] = bool(lower <= exact <= upper)

    def row(label, families, targets=("", "")):
        cases = [case for case in ratios if case[0] in families]
        by_dimension = [geometric_mean(ratios[c] for c in cases if c[1] == d) for d in DIMENSIONS]
        overall = geometric_mean(ratios[case] for case in cases)
        share = f"{sum(covered[case] for case in cases) / len(cases):.0%}"
        return [label, *by_dimension, overall, targets[0], share, targets[1]]

    print("### Integration of the Genz families\n")
    print(
        f"`bayes_quad` at its defaults with n = 20 d, on {len(SEEDS)} random integrands for each "
        f"family and dimension, whose rates sum to {', '.join(map(str, DIFFICULTY.values()))} in "
        "the order of the table. Each figure is a geometric mean of its error divided by that of "
        f"a scrambled Sobol' average of n points (itself a geometric mean over {SCRAMBLINGS} "
        "scramblings). Coverage is how often the 95% interval holds the true integral."
    )
    rough = [family for family in DIFFICULTY if family not in SMOOTH]
    table(
        ["Family", *(f"d = {d}" for d in DIMENSIONS), "All", "Target", "Coverage", "Target"],
        [
            *(row(family, [family]) for family in DIFFICULTY),
            row("**the four smooth**", SMOOTH, ("≤ 0.1", "≥ 85%")),
            row("**the other two**", rough, ("≤ 1.5", "")),
        ],
    )


if __name__ == "__main__":
    main()
