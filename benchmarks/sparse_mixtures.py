"""Mixtures of a few of many ingredients: a default GP's error, beside BoFire's random strategy."""

import time
import warnings
from math import comb

import numpy as np
import torch
from scipy import stats

from botorch_spacefill import DesignSpace, draw_design

from .common import optional, table
from .quick_fit import error, fit

# Ingredients, the most that are present, the least dose, and the number of points.
SIZES = [(6, 3, 0.0, 20), (8, 3, 0.1, 24), (12, 4, 0.0, 48), (12, 4, 0.05, 30), (20, 5, 0.05, 60)]
SEEDS, TESTS = 6, 400


def blending(d, rng):
    """Scheffé's quadratic model."""
    linear, pairs = rng.normal(size=d), np.triu(rng.normal(size=(d, d)), 1)
    return lambda X: X @ linear + 2 * ((X @ pairs) * X).sum(1)


def saturating(d, rng):
    """Each ingredient's effect levels off with its dose."""
    effects, halves = rng.normal(size=d), rng.uniform(0.1, 0.5, d)
    return lambda X: (X / (X + halves)) @ effects


def matching(d, rng):
    """How near three properties of the blend come to their targets."""
    properties, target = rng.normal(size=(d, 3)), 0.4 * rng.normal(size=3)
    return lambda X: np.exp(-((X @ properties - target) ** 2).sum(1) / 2)


def viscosity(d, rng):
    """Arrhenius's rule, in which the logarithms blend."""
    logarithms = rng.normal(size=d)
    return lambda X: np.exp(X @ logarithms)


FAMILIES = [blending, saturating, matching, viscosity]


def bofire_points(d, most, least, n, seed):
    from bofire.data_models.constraints.api import LinearEqualityConstraint, NChooseKConstraint
    from bofire.data_models.domain.api import Domain
    from bofire.data_models.features.api import ContinuousInput
    from bofire.data_models.strategies.api import RandomStrategy
    from bofire.strategies import api

    keys = [f"x{j:02}" for j in range(d)]
    domain = Domain.from_lists(
        inputs=[ContinuousInput(key=key, bounds=(least, 1), allow_zero=least > 0) for key in keys],
        constraints=[
            LinearEqualityConstraint(features=keys, coefficients=[1] * d, rhs=1),
            NChooseKConstraint(features=keys, min_count=1, max_count=most, none_also_valid=False),
        ],
    )
    strategy = api.map(RandomStrategy(domain=domain, seed=seed))
    return torch.tensor(strategy.ask(n)[keys].to_numpy(dtype=float))


def exact_points(d, most, least, n, rng):
    """Return independent points: every pattern equally likely, and Dirichlet amounts."""
    odds = np.array([comb(d, k) for k in range(1, most + 1)], dtype=float)
    X = np.zeros((n, d))
    for row, k in zip(X, 1 + rng.choice(most, n, p=odds / odds.sum()), strict=True):
        row[rng.choice(d, k, replace=False)] = least + (1 - k * least) * rng.dirichlet(np.ones(k))
    return torch.tensor(X)


def our_points(d, most, least, n, seed):
    space = DesignSpace(
        [[least] * d, [1] * d],
        equality_constraints=[(range(d), [1] * d, 1)],
        cardinality_constraints=[(range(d), 1, most)],
    )
    return draw_design(space, n, seed=seed)


def compare(d, most, least, n):
    """Return log RMSE ratios, as `runs x test sets`, and the two methods' mean seconds."""
    rng, ratios, seconds = np.random.default_rng([d, n]), [], np.zeros(2)
    tests = exact_points(d, most, least, TESTS, rng), bofire_points(d, most, least, TESTS, 999)
    for seed in range(SEEDS):
        designs = []
        for index, draw in enumerate((our_points, bofire_points)):
            start = time.perf_counter()
            designs.append(draw(d, most, least, n, seed))
            seconds[index] += (time.perf_counter() - start) / SEEDS
        for family in FAMILIES:
            own = family(d, rng)

            def function(X, own=own):
                return torch.tensor(own(X.numpy()))

            models = [fit(X, function(X)) for X in designs]
            errors = np.log([[error(model, X, function(X)) for X in tests] for model in models])
            ratios.append(errors[0] - errors[1])
    return np.array(ratios), seconds


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(f"""### Sparse mixtures

The RMSE of BoTorch's default GP on `draw_design`'s points, over that on the points of BoFire's
`RandomStrategy`. Each row is a geometric mean over {SEEDS} designs and {len(FAMILIES)} families of
random blending functions, on which nothing was tuned. The error is taken on {TESTS} independent
points with every pattern equally likely, and on {TESTS} of BoFire's own.""")
    if optional("bofire") is None:
        print("\nBoFire is missing.")
        return
    results = [compare(*size) for size in SIZES]
    rows = [
        [f"{most} of {d}", least, n, *np.exp(ratios.mean(0)), *seconds]
        for (d, most, least, n), (ratios, seconds) in zip(SIZES, results, strict=True)
    ]
    by_design = np.concatenate([r.reshape(SEEDS, -1, 2).mean(1) for r, _ in results])
    overall = [
        f"{np.exp(mean):.2f} ({np.exp(mean - 2 * sem):.2f} to {np.exp(mean + 2 * sem):.2f})"
        for mean, sem in zip(by_design.mean(0), stats.sem(by_design), strict=True)
    ]
    header = ["At most", "Least dose", "n", "RMSE", "RMSE on BoFire's points"]
    table(
        [*header, "Our seconds", "BoFire's"],
        [*rows, ["all (95% interval)", "", "", *overall, "", ""]],
    )


if __name__ == "__main__":
    main()
