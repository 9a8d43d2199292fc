"""What the default design is worth to a GP and to a BO loop. About 40 minutes on one core."""

import argparse
import itertools
import warnings

import numpy as np
import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from botorch_spacefill import draw_design

from .common import table
from .held_out import FAMILIES, REGIONS
from .quick_fit import error, fit, predictor

STEPS = 15
POOL = 1024
LEAST_REGRET = 0.01  # In standard deviations. Without it, runs that are both done would dominate.
RIVALS = ("Sobol'", "k-means", "farthest points", "optimised LHS")


def k_means(region, pool, rng):
    """Return the clusters' centres, with the levels of the nearest point in the pool."""
    features = region.encode(pool)
    centres, labels = kmeans2(features, region.n, iter=20, minit="++", rng=rng)
    X, free = pool[cdist(centres, features).argmin(1)], np.arange(region.d)
    free = np.setdiff1d(free, list(region.levels))
    for cluster in np.unique(labels):
        X[cluster, free] = pool[labels == cluster][:, free].mean(0)
    return X


def farthest(region, pool):
    features, chosen, gaps = region.encode(pool), [0], np.inf
    while len(chosen) < region.n:
        gaps = np.minimum(gaps, cdist(features[chosen[-1:]], features)[0])
        chosen.append(gaps.argmax())
    return pool[chosen]


def search(function, region, pool, starts, rng, rounds=3):
    """Return a point of low value: the best of those given, improved by rounds of random steps."""
    points = np.vstack([starts, pool])
    for reach in np.geomspace(0.5, 0.5 / 4 ** min(rounds - 1, 4), rounds):
        best = points[function(points).argmin()]
        first, second = pool[rng.integers(len(pool), size=(2, 256))]
        points = best + reach * rng.random((256, 1)) * (first - second)
        for column in region.levels:
            points[:, column] = np.where(rng.random(256) < 0.1, first[:, column], best[column])
        points = points if region.is_simplex else points.clip(0, 1)
        points = np.vstack([best, points[region.inside(points)]])
    return points[function(points).argmin()]


def fitted(region, function, X, in_logs=False):
    return fit(torch.from_numpy(region.encode(X)), torch.from_numpy(function(X)), in_logs)


def run_loop(region, function, X, pool, seed):
    """Return the best point after the steps of expected improvement."""
    rng = np.random.default_rng(seed)
    for _ in range(STEPS):
        predict, y = predictor(fitted(region, function, X, in_logs=True)), function(X)

        def loss(points, predict=predict, y=y):
            mean, deviation = predict(region.encode(points))
            scores = torch.from_numpy((mean + y.min()) / deviation)
            return -_log_ei_helper(scores).numpy() - np.log(deviation)

        X = np.vstack([X, search(loss, region, pool, X[y.argsort()[:3]], rng)])
    return X[function(X).argmin()]


def problem(region, family, seed):
    rng = np.random.default_rng(seed)
    pool, tests = (rng.permutation(region.sample(k * POOL, seed + k)) for k in (2, 1))
    encoded = FAMILIES[family](rng, region.encode(tests[:3]))
    return lambda X: encoded(region.encode(X)), pool, tests, rng


def trial(region, family, seed, is_box):
    """Return our RMSE over each rival's, and our regret over that from Sobol' points."""
    function, pool, tests, rng = problem(region, family, seed)
    designs = [
        draw_design(region.space(), region.n, seed=seed).numpy(),
        region.sample(region.n, seed),
    ]
    designs += [k_means(region, pool, rng), farthest(region, pool)]
    if is_box:
        engine = stats.qmc.LatinHypercube(
            region.d, scramble=False, optimization="random-cd", rng=seed
        )
        designs.append(engine.random(region.n))
    truth, features = function(tests), region.encode(tests)
    errors = np.array(
        [
            np.linalg.norm(predictor(fitted(region, function, X))(features)[0] + truth)
            for X in designs
        ]
    )
    best = np.stack([run_loop(region, function, X, pool[:POOL], seed) for X in designs[:2]])
    starts = [*best, *pool[function(pool).argsort()[:2]]]
    found = np.stack([search(function, region, pool[:256], [x], rng, 12) for x in starts])
    regrets = (function(best) - function(found).min()) / truth.std() + LEAST_REGRET
    ratios = np.full(len(RIVALS) + 1, np.nan)
    ratios[: len(errors) - 1], ratios[-1] = errors[0] / errors[1:], regrets[0] / regrets[1]
    return ratios


def disagreement():
    """Return the largest difference in RMSE between our fits and BoTorch's own."""
    differences = []
    for region, family in zip(itertools.chain(*REGIONS.values()), itertools.cycle(FAMILIES)):
        function, pool, tests, _ = problem(region, family, 0)
        X, y = (torch.from_numpy(part(pool[: region.n])) for part in (region.encode, function))
        stock = SingleTaskGP(X, -y[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
        features, truth = region.encode(tests), function(tests)
        ours = np.mean((predictor(fit(X, y))(features)[0] + truth) ** 2) ** 0.5 / truth.std(ddof=1)
        differences.append(abs(ours / error(stock, *map(torch.from_numpy, (features, truth))) - 1))
    return max(differences)


def cells(ratios):
    """Format the geometric means of `... x 5` independent ratios, with 95% intervals."""
    for logs in np.log(ratios).reshape(-1, ratios.shape[-1]).T:
        logs = logs[~np.isnan(logs)]
        if not len(logs):
            yield ""
            continue
        lower, upper = np.exp(stats.t.interval(0.95, len(logs) - 1, logs.mean(), stats.sem(logs)))
        yield f"{np.exp(logs.mean()):.2f} ({lower:.2f} to {upper:.2f})"


def main(seeds):
    serial = itertools.count(1000, 10)
    results = {
        kind: np.array(
            [
                [
                    [trial(r, f, next(serial), kind == "Boxes") for _ in range(seeds)]
                    for f in FAMILIES
                ]
                for r in regions
            ]
        )
        for kind, regions in REGIONS.items()
    }
    runs, worst = results["Boxes"][..., 0].size, disagreement()
    print(f"""### What a design is worth to a GP and to a BO loop

Each kind of space has {runs} paired runs: six spaces, {len(FAMILIES)} families of random functions
and {seeds} seeds, with a new function and new designs for each run. None was used in tuning, and
the optimum may lie anywhere. The sizes are powers of two, which suit Sobol' points; infeasible ones
are skipped, and those on a simplex are mapped to it. k-means and farthest points work on
{2 * POOL:,} such points, and the Latin hypercube (LHS) is SciPy's `random-cd`.

RMSE is that of a default `SingleTaskGP`, with one-hot categories. Regret is that after {STEPS}
steps of expected improvement, plus {LEAST_REGRET} of the function's standard deviation. Cells are
geometric means of `draw_design` over the rival, with 95% intervals; below 1 is better.

To save time, the GPs are fitted by a NumPy version of `fit_gpytorch_mll`. On one data set for each
space, its RMSE differs from the original's by {worst:.1%} at most. Within the loop it searches the
logarithms of the hyperparameters, and the acquisition is maximised by random search.""")
    header = [*(f"RMSE / {rival}" for rival in RIVALS), "Regret / Sobol'"]
    table(["Spaces", *header], [[kind, *cells(ratios)] for kind, ratios in results.items()])
    pairs = zip(
        itertools.chain(*REGIONS.values()), every := np.vstack([*results.values()]), strict=True
    )
    table(["Space", "n", *header], [[r.name, r.n, *cells(ratios)] for r, ratios in pairs])
    table(["Function", *header], [[f, *cells(every[:, i])] for i, f in enumerate(FAMILIES)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=14)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    main(parser.parse_args().seeds)
