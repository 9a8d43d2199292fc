"""What the default design and the surrogate are worth to a BO loop. About an hour."""

import argparse
import itertools
import time
import warnings
from contextlib import suppress

import numpy as np
import torch
from botorch.acquisition.analytic import _log_ei_helper
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from botorch_spacefill import draw_design, fit_surrogate

from .common import table
from .held_out import FAMILIES, REGIONS
from .model_rivals import MODELS, SLOW, predictions
from .quick_fit import error, fit, predictor

STEPS, MODEL_STEPS = 15, 30
NOISE = 0.1  # In standard deviations.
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


def search(function, region, pool, starts, rng, rounds=3, tries=256):
    """Return a point of low value: the best of those given, improved by rounds of random steps."""
    points = np.vstack([starts, pool])
    for reach in np.geomspace(0.5, 0.5 / 4 ** min(rounds - 1, 4), rounds):
        best = points[function(points).argmin()]
        first, second = pool[rng.integers(len(pool), size=(2, tries))]
        points = best + reach * rng.random((tries, 1)) * (first - second)
        for column in region.levels:
            points[:, column] = np.where(rng.random(tries) < 0.1, first[:, column], best[column])
        points = points if region.is_simplex else points.clip(0, 1)
        points = np.vstack([best, points[region.inside(points)]])
    return points[function(points).argmin()]


def fitted(region, function, X, in_logs=False):
    return fit(torch.from_numpy(region.encode(X)), torch.from_numpy(function(X)), in_logs)


def log_improvement(mean, deviation, best):
    return _log_ei_helper(torch.from_numpy((mean - best) / deviation)).numpy() + np.log(deviation)


def regrets(region, function, best, pool, unit, rng):
    """Return those of some points, beside the least value that a long search finds."""
    starts = [*best, *pool[function(pool).argsort()[:2]]]
    found = np.stack([search(function, region, pool[:256], [x], rng, 12) for x in starts])
    return (function(best) - function(found).min()) / unit + LEAST_REGRET


def run_loop(region, function, X, pool, seed):
    """Return the best point after the steps of expected improvement."""
    rng = np.random.default_rng(seed)
    for _ in range(STEPS):
        predict, y = predictor(fitted(region, function, X, in_logs=True)), function(X)

        def loss(points, predict=predict, y=y):
            return -log_improvement(*predict(region.encode(points)), -y.min())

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
    ours, theirs = regrets(region, function, best, pool, truth.std(), rng)
    ratios = np.full(len(RIVALS) + 1, np.nan)
    ratios[: len(errors) - 1], ratios[-1] = errors[0] / errors[1:], ours / theirs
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
    """Format the geometric means of `... x k` independent ratios, with 95% intervals."""
    for logs in np.log(ratios).reshape(-1, ratios.shape[-1]).T:
        logs = logs[~np.isnan(logs)]
        if not len(logs):
            yield ""
            continue
        lower, upper = np.exp(stats.t.interval(0.95, len(logs) - 1, logs.mean(), stats.sem(logs)))
        yield f"{np.exp(logs.mean()):.2f} ({lower:.2f} to {upper:.2f})"


def design_study(seeds):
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


def model_errors(region, family, seed, noise):
    """Return each model's RMSE, coverage and seconds; NaN where it does not apply, or fails."""
    function, _, tests, rng = problem(region, family, seed)
    X, tests = region.sample(region.n, seed), tests[:256]
    truth = function(tests)
    y, fresh = (v + noise * truth.std() * rng.normal(size=len(v)) for v in (function(X), truth))
    rows = np.full((len(MODELS), 3), np.nan)
    place = [*itertools.chain(*REGIONS.values())].index(region)
    for row, (name, model) in zip(rows, MODELS.items(), strict=True):
        if name in SLOW and family != [*FAMILIES][(place + place // 2) % len(FAMILIES)]:
            continue
        start = time.process_time()
        with suppress(ModelFittingError):
            if predict := model(region, X, y):
                seconds, (mean, deviation) = time.process_time() - start, predict(tests)
                covered = np.mean(abs(mean - fresh) <= 1.96 * deviation)
                row[:] = np.mean((mean - truth) ** 2) ** 0.5, covered, seconds
    return rows


def model_regret(region, family, seed, noise):
    """Return the surrogate's regret over the default GP's, from the same first points and noise."""
    function, pool, tests, rng = problem(region, family, seed)
    unit, space, best = function(tests).std(), region.space(), []
    errors = noise * unit * rng.normal(size=region.n + MODEL_STEPS)
    for is_ours in (True, False):
        X, model, own = region.sample(region.n, seed), None, np.random.default_rng(seed)
        for step in range(MODEL_STEPS):
            y = function(X) + errors[: len(X)]
            if is_ours:
                model = fit_surrogate(X, -y, space, start=model)
                predict = predictions(model, noise=False)
            else:
                stock = predictor(fit(*map(torch.from_numpy, (region.encode(X), y)), in_logs=True))
                predict = lambda X, stock=stock: stock(region.encode(X))  # noqa: E731
            level = predict(X)[0].max() if noise else -y.min()

            def loss(points, predict=predict, level=level):
                return -log_improvement(*predict(points), level)

            window = np.roll(pool, 256 * step, 0)[:256]
            X = np.vstack([X, search(loss, region, window, X[y.argsort()[:3]], own, tries=96)])
        best.append(X[function(X).argmin()])
    ours, theirs = regrets(region, function, np.stack(best), pool, unit, rng)
    return ours / theirs


def every_case(measure, noises, first_seed):
    """Return `kinds x regions x families x noises` results, each with a seed of its own."""
    serial = itertools.count(first_seed, 10)
    return np.array(
        [
            [
                [
                    [measure(r, f, next(serial), noise) for noise in noises(i + j)]
                    for j, f in enumerate(FAMILIES)
                ]
                for i, r in enumerate(regions)
            ]
            for regions in REGIONS.values()
        ]
    )


def error_study():
    results = every_case(model_errors, lambda place: [NOISE * (place % 2)], 200_000)[:, :, :, 0]
    is_noisy = np.indices(results.shape[1:3]).sum(0) % 2 == 1
    print(f"""### The error and the coverage of models

There are {results[..., 0, 0].size} data sets of Sobol' points, one for each space and family above,
none used in tuning. Half have noise of {NOISE} standard deviations. Cells give the RMSE over the
default GP's (a geometric mean, with each ratio counted as at least 0.1), and how often the 95%
interval holds a new value. BoTorch's models are fitted by `fit_gpytorch_mll`.
`MixedSingleTaskGP` runs only where there are categories, which the others see one-hot.
The chaos expansion's interval is from its leave-one-out error. The two additive GPs are slow, so
they get one data set for each space; `OrthogonalAdditiveGP` has pairs.""")

    def cell(runs, place):
        if not len(runs := runs[~np.isnan(runs[:, place, 0])]):
            return ""
        ratio = np.exp(np.log((runs[:, place, 0] / runs[:, 0, 0]).clip(0.1)).mean())
        return f"{ratio:.2f}, {runs[:, place, 1].mean():.0%}"

    every = results.reshape(-1, *results.shape[-2:])
    groups = {
        kind: own.reshape(-1, *own.shape[-2:]) for kind, own in zip(REGIONS, results, strict=True)
    }
    groups["With categories"] = every[~np.isnan(every[:, 2, 0])]
    for name, chosen in (("No noise", ~is_noisy), ("Noise", is_noisy)):
        groups[name] = results[:, chosen].reshape(-1, *results.shape[-2:])
    groups |= {f: results[:, :, j].reshape(-1, *results.shape[-2:]) for j, f in enumerate(FAMILIES)}
    groups["All"], shown = every, [j for j, name in enumerate(MODELS) if name not in SLOW]
    rows = [
        [name, *(cell(runs, j) if j in shown else "" for j in range(len(MODELS)))]
        for name, runs in groups.items()
    ]
    some = every[~np.isnan(every[:, 3:5, 0]).any(1)]
    rows.append(["Those of the additive GPs", *(cell(some, j) for j in range(len(MODELS)))])
    rows.append(["Seconds to fit, median", *np.nanmedian(every[..., 2], 0).tolist()])
    rows.append(["Data sets fitted", *(~np.isnan(every[..., 0])).sum(0).tolist()])
    table(["Data", *MODELS], rows)


def regret_study():
    ratios = every_case(model_regret, lambda place: [NOISE * (place % 3 == 2)], 100_000)[..., 0]
    is_noisy = np.indices(ratios.shape[1:]).sum(0) % 3 == 2
    print(f"""### What the surrogate is worth to a BO loop

Regret is that of the best point after {MODEL_STEPS} steps of expected improvement, plus
{LEAST_REGRET} of the function's standard deviation. Cells are geometric means of the surrogate's
over the default GP's, with 95% intervals. The {ratios.size} paired runs share their Sobol' points,
noise and random search, and a third have noise of {NOISE} standard deviations. The surrogate is the
real one, refitted at each step with `start`; the default GP is fitted as in the first study.""")
    groups = {"All": ratios, **dict(zip(REGIONS, ratios, strict=True))}
    groups |= {"No noise": ratios[:, ~is_noisy], "Noise": ratios[:, is_noisy]}
    groups |= {family: ratios[:, :, j] for j, family in enumerate(FAMILIES)}
    table(
        ["Runs", "Regret / default GP"],
        [[name, *cells(own[..., None])] for name, own in groups.items()],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=14, help="of the study of designs")
    parser.add_argument("--only", choices=["designs", "errors", "regret"])
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    studies = {
        "designs": lambda: design_study(options.seeds),
        "errors": error_study,
        "regret": regret_study,
    }
    for name in [options.only] if options.only else studies:
        torch.manual_seed(0)
        studies[name]()
