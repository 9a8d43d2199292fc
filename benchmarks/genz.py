"""Accuracy and calibration of bayes_quad on Genz's six families of integrands."""

import itertools
import math
import warnings

import numpy as np
import torch
from scipy.special import erf
from scipy.stats import qmc

from botorch_spacefill import bayes_quad, draw_design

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
ROUGH = list(DIFFICULTY)[4:]
RIVALS_N, RIVALS_DIMENSIONS = 64, (2, 3, 6)  # A power of two, and a full grid in each dimension.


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


def gauss_rule(f, d, n):
    nodes, weights = np.polynomial.legendre.leggauss(round(n ** (1 / d)))
    grid = np.array(list(itertools.product(range(len(nodes)), repeat=d)))
    return f((1 + nodes[grid]) / 2) @ (weights[grid] / 2).prod(1)


def polynomial_chaos(X, y):
    """Fit Legendre polynomials by least squares, at the total degree that predicts best."""
    (n, d), fits = X.shape, []
    for degree in itertools.takewhile(lambda k: math.comb(d + k, k) < n, itertools.count()):
        powers = [k for k in itertools.product(range(degree + 1), repeat=d) if sum(k) <= degree]
        basis = np.polynomial.legendre.legvander(2 * X - 1, degree)[:, range(d), powers].prod(-1)
        inverse = np.linalg.pinv(basis)
        left_out = (y - basis @ inverse @ y) / (1 - np.diag(basis @ inverse))
        fits.append((left_out @ left_out, inverse[0] @ y))
    return min(fits)[1]


def run(family, d, seed, n, rivals=False):
    """Return whether the interval holds, and each method's error over a Sobol' average's."""
    (f, exact), bounds = integrand(family, d, seed), [[0.0] * d, [1.0] * d]
    result = bayes_quad(f, bounds, n, numpy=True, seed=seed)
    estimates, (lower, upper) = [result.mean.item()], result.interval()
    if rivals:
        X = draw_design(bounds, n, seed=seed).numpy()
        estimates += [gauss_rule(f, d, n), polynomial_chaos(X, f(X))]
    errors = np.maximum(np.abs(np.array(estimates) - exact), math.ulp(exact))
    return bool(lower <= exact <= upper), errors / sobol_error(f, exact, d, n)


def summarise(runs, families, dimensions):
    chosen = [runs[case] for case in itertools.product(families, dimensions, SEEDS)]
    covered, errors = zip(*chosen, strict=True)
    return [*map(geometric_mean, np.transpose(errors)), f"{np.mean(covered):.0%}"]


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("### Integration of the Genz families\n")
    print(
        f"`bayes_quad` at its defaults with n = 20 d, on {len(SEEDS)} random integrands for each "
        f"family and dimension, whose rates sum to {', '.join(map(str, DIFFICULTY.values()))} in "
        "the order of the table. Each figure is a geometric mean of its error divided by that of "
        f"a scrambled Sobol' average of n points (itself a geometric mean over {SCRAMBLINGS} "
        "scramblings). Coverage is how often the 95% interval holds the true integral."
    )
    cases = itertools.product(DIFFICULTY, DIMENSIONS, SEEDS)
    runs = {case: run(*case, n=20 * case[1]) for case in cases}
    groups = {name: [name] for name in DIFFICULTY}
    totals = {"**the four smooth**": SMOOTH, "**the other two**": ROUGH}
    rows = []
    for label, families in (groups | totals).items():
        errors = [summarise(runs, families, [d])[0] for d in DIMENSIONS]
        rows.append([label, *errors, *summarise(runs, families, DIMENSIONS)])
    table(["Family", *(f"d = {d}" for d in DIMENSIONS), "All", "Coverage"], rows)

    print(
        f"The same at n = {RIVALS_N}, which suits the rivals: it is a power of two for Sobol', "
        "whose error is again 1, and a full grid for a tensor Gauss-Legendre rule. Polynomial "
        "chaos is a least-squares fit on the points of `draw_design`, whose total degree is chosen "
        "by leave-one-out error. Coverage is that of `bayes_quad`; these rivals give no interval."
    )
    cases = itertools.product(DIFFICULTY, RIVALS_DIMENSIONS, SEEDS)
    runs = {case: run(*case, n=RIVALS_N, rivals=True) for case in cases}
    table(
        ["Family", "d", "`bayes_quad`", "Tensor Gauss", "Polynomial chaos", "Coverage"],
        [
            [label, d, *summarise(runs, families, [d])]
            for label, families in ({name: [name] for name in SMOOTH} | totals).items()
            for d in RIVALS_DIMENSIONS
        ],
    )


if __name__ == "__main__":
    main()
