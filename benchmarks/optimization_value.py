"""What the default design is worth to a GP and to a BO loop. About 15 minutes on one core."""

import argparse
import functools
import warnings
from unittest.mock import patch

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import optimize, stats

from botorch_spacefill import draw_design
from botorch_spacefill.generators import _tuning

from .common import table
from .objectives import FUNCTIONS, disguise
from .quick_fit import quick_fit

MULTIPLES = (2, 5, 10)  # Design sizes, in multiples of d.
LOOP_MULTIPLE = 5
STEPS = 5
REUSE = 5  # Seeds that share an optimised design, each under its own symmetry of the cube.
METHODS = ("Sobol'", "optimised LHS", "draw_design")
ABLATION = "draw_design without its radial term"


def cube(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def design(method, d, n, seed):
    if method == "Sobol'":
        X = draw_sobol_samples(cube(d), n, 1, seed=seed)[:, 0]
    else:
        X = optimized_design(method, d, n, seed // REUSE)
    return X[:, np.random.default_rng(seed).permutation(d)]


@functools.cache
def optimized_design(method, d, n, seed):
    if method == "optimised LHS":
        engine = stats.qmc.LatinHypercube(d, scramble=False, optimization="random-cd", rng=seed)
        return torch.from_numpy(engine.random(n))
    if method == ABLATION:
        with patch.object(_tuning, "RADIAL_WEIGHT", 0.0):
            return draw_design(cube(d), n, seed=seed)
    return draw_design(cube(d), n, seed=seed)


def fit(X, y):
    return quick_fit(SingleTaskGP(X, -y[:, None]))


def fit_disagreements():
    """Return the relative differences in RMSE between `fit` and BoTorch's own, by function."""
    differences = []
    for raw, bounds in FUNCTIONS.values():
        d, generator = len(bounds[0]), torch.Generator().manual_seed(0)
        function = disguise(raw, bounds, generator)
        X, test_X = torch.rand(5 * d + 512, d, generator=generator).double().split([5 * d, 512])
        stock = SingleTaskGP(X, -function(X)[:, None])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
        errors = [error(model, test_X, function(test_X)) for model in (fit(X, function(X)), stock)]
        differences.append(abs(errors[0] / errors[1] - 1))
    return differences


@torch.no_grad()
def error(model, test_X, test_y):
    mean = torch.cat([model.posterior(block).mean[:, 0] for block in test_X.split(256)])
    return ((-mean - test_y).square().mean().sqrt() / test_y.std()).item()


def run_loop(function, X, model, seed):
    """Return the best point after the qLogEI steps."""
    torch.manual_seed(seed)
    for step in range(STEPS):
        y = function(X)
        model = fit(X, y) if step else model
        sampler = SobolQMCNormalSampler(torch.Size([128]))
        acquisition = qLogExpectedImprovement(model, -y.min(), sampler)
        options = {"num_restarts": 4, "raw_samples": 128, "options": {"maxiter": 20}}
        point, _ = optimize_acqf(
            acquisition, cube(X.shape[1]), 1, retry_on_optimization_warning=False, **options
        )
        X = torch.cat([X, point])
    return X[function(X).argmin()]


def least_value(function, starts):
    """Return the least value found by searching the function itself."""
    bounds = [(0, 1)] * starts.shape[1]

    def on_columns(points):
        return function(torch.from_numpy(points.T.clip(0, 1))).numpy()

    options = {"vectorized": True, "updating": "deferred", "polish": False, "maxiter": 60}
    found = optimize.differential_evolution(on_columns, bounds, tol=1e-8, rng=0, **options).x

    def with_gradient(point):
        point = torch.tensor(point, requires_grad=True)
        value = function(point[None])[0]
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    starts = [found, *starts.numpy()]
    return min(optimize.minimize(with_gradient, x, jac=True, bounds=bounds).fun for x in starts)


def trial(seed):
    """Return errors (function x size x method), regrets (function x method) and a diagnosis."""
    errors, regrets, diagnosis = [], [], []
    for index, (name, (raw, bounds)) in enumerate(FUNCTIONS.items()):
        d, generator = len(bounds[0]), torch.Generator().manual_seed(100 * seed + index)
        function = disguise(raw, bounds, generator)
        test_X = torch.rand(1024, d, dtype=torch.float64, generator=generator)
        test_y, best = function(test_X), []
        for multiple in MULTIPLES:
            diagnose = name == "Rosenbrock" and multiple == LOOP_MULTIPLE
            for method in METHODS + (ABLATION,) * diagnose:
                X = design(method, d, multiple * d, seed)
                model = fit(X, function(X))
                rmse = error(model, test_X, test_y)
                if diagnose:
                    radii = (X - 0.5).square().sum(1).std() / (d / 180) ** 0.5
                    length = model.covar_module.lengthscale.detach().log().mean().exp()
                    diagnosis.append([radii, function(X).std() / test_y.std(), length, rmse])
                if method != ABLATION:
                    errors.append(rmse)
                    if multiple == LOOP_MULTIPLE:
                        best.append(run_loop(function, X, model, seed))
        best = torch.stack(best)
        regret = (function(best) - least_value(function, best)) / test_y.std()
        regrets.append(regret.numpy() + 1e-3)
    shape = (len(FUNCTIONS), len(MULTIPLES), len(METHODS))
    return np.reshape(errors, shape), np.array(regrets), np.array(diagnosis)


def interval(ratios):
    """Format the geometric mean of `seeds x functions x ...` ratios, with a 95% Welch interval."""
    logs = np.log(ratios).reshape(*ratios.shape[:2], -1).mean(2)
    variances = stats.sem(logs) ** 2
    freedom = (len(logs) - 1) * variances.sum() ** 2 / (variances**2).sum()
    scale = variances.sum() ** 0.5 / logs.shape[1]
    lower, upper = np.exp(stats.t.interval(0.95, freedom, logs.mean(), scale))
    return f"{np.exp(logs.mean()):.2f} ({lower:.2f} to {upper:.2f})"


def report(trials):
    errors, regrets, diagnosis = map(np.array, zip(*trials, strict=True))
    print(f"""### What a design is worth to a GP and to a BO loop

Each of {len(FUNCTIONS)} functions is cut to a random 85% of each side of its box and reflected at
random, with {len(trials)} paired seeds. RMSE is that of a default `SingleTaskGP` at 1,024 random
points. Regret is measured after {STEPS} qLogEI steps from {LOOP_MULTIPLE}d points, against a global
search of the function, plus 0.001 of its standard deviation. The optimised Latin hypercube (LHS) is
SciPy's `random-cd`. Cells are geometric means of ratios, with 95% intervals for these functions;
below 1 is better.

The default's weights were chosen on most of these functions, with other seeds and cuts. To save
time, each optimised design serves {REUSE} seeds with its columns shuffled, and the GPs are fitted
by a NumPy version of `fit_gpytorch_mll`. On one data set per function, its RMSE differs from the
original's by at most {max(fit_disagreements()):.2%}.""")
    sizes = [(f"RMSE, n = {k}d", errors[:, :, i], "") for i, k in enumerate(MULTIPLES)]
    totals = [("RMSE, all sizes", errors, "0.88"), ("Regret", regrets, "1.00")]
    table(
        ["All functions", "Ours / Sobol'", "Target", "LHS / Sobol'", "Ours / LHS"],
        [
            [name, interval(v[..., 2] / v[..., 0]), target]
            + [interval(v[..., top] / v[..., bottom]) for top, bottom in ((1, 0), (2, 1))]
            for name, v, target in sizes + totals
        ],
    )
    table(
        ["Against Sobol'", "d", "RMSE, ours", "RMSE, LHS", "Regret, ours", "Regret, LHS"],
        [
            [name, len(bounds[0])]
            + [
                interval(v[:, i, None, ..., k] / v[:, i, None, ..., 0])
                for v in (errors, regrets)
                for k in (2, 1)
            ]
            for i, (name, (_, bounds)) in enumerate(FUNCTIONS.items())
        ],
    )
    print(f"""Evenly spaced points tend to lie on one sphere about the centre. A bowl such as
Rosenbrock's function is nearly constant there, so the GP never sees it. The default therefore
rewards varied distances from the centre. Below are means for 10-D Rosenbrock at n =
{10 * LOOP_MULTIPLE}; spreads are standard deviations relative to those over the whole box.""")
    ratios = diagnosis[:, :, 3] / diagnosis[:, :1, 3]
    table(
        ["Design", "Spread of squared radii", "Spread of values", "Lengthscale", "RMSE / Sobol'"],
        [
            [method, *diagnosis[:, k, :3].mean(0), interval(ratios[:, k, None]) if k else "1"]
            for k, method in enumerate((*METHODS, ABLATION))
        ],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    report([trial(seed) for seed in range(parser.parse_args().seeds)])
