"""bayes_quad beside Emukit, and qIntegralVarianceReduction beside BoTorch's nearest relative."""

import statistics
import time
import warnings

import numpy as np
import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_spacefill import GaussianMeasure, bayes_quad, qIntegralVarianceReduction

from .common import geometric_mean, optional, table

EXACT = 0.629016837551
SEEDS = range(12)
RESTARTS, RAW_SAMPLES, NODES = 4, 256, 256


def bump(x):
    return np.exp(-9 * ((x - [0.3, 0.6]) ** 2).sum(-1)) + np.sin(3 * x[:, 0]) * x[:, 1]


def ours(seed):
    return bayes_quad(lambda X: bump(X.numpy()), [[0, 0], [1, 1]], 35, seed=seed).mean.item()


def emukit(seed):
    import GPy
    from emukit.model_wrappers.gpy_quadrature_wrappers import create_emukit_model_from_gpy_model
    from emukit.quadrature.loop import VanillaBayesianQuadratureLoop
    from emukit.quadrature.methods import VanillaBayesianQuadrature

    np.random.seed(seed)
    X = np.random.rand(5, 2)
    Y = bump(X)[:, None]
    regression = GPy.models.GPRegression(X, Y, GPy.kern.RBF(2, lengthscale=0.3))
    regression.Gaussian_noise.constrain_fixed(1e-10)
    model = create_emukit_model_from_gpy_model(regression, integral_bounds=[(0, 1), (0, 1)])
    method = VanillaBayesianQuadrature(base_gp=model, X=X, Y=Y)
    VanillaBayesianQuadratureLoop(model=method).run_loop(lambda x: bump(x)[:, None], 30)
    return method.integrate()[0]


def timed(function, *arguments):
    start = time.perf_counter()
    value = function(*arguments)
    return time.perf_counter() - start, value


def compare_loops():
    present = optional("emukit") and optional("GPy")
    methods = {"`bayes_quad`": ours, **({"Emukit": emukit} if present else {})}
    for method in methods.values():
        method(0)
    runs = [[timed(method, seed) for method in methods.values()] for seed in SEEDS]
    rows = []
    for name, results in zip(methods, zip(*runs, strict=True), strict=True):
        errors = [abs(value - EXACT) for _, value in results]
        seconds = statistics.median(seconds for seconds, _ in results)
        rows.append([name, seconds, geometric_mean(errors), max(errors)])
    if present:
        rows.append(["Ratio", *(rows[0][j] / rows[1][j] for j in (1, 2, 3))])
    else:
        rows.append(["Emukit", "missing", "", ""])
    table(["Method", "Seconds, median", "Error, geometric mean", "Error, worst"], rows)


def compare_logarithms():
    centre, spread = torch.zeros(3, dtype=torch.float64), torch.full((3,), 0.3, dtype=torch.float64)
    forms = {
        "Log-normal laws": (
            lambda X: X[:, 0] / (X[:, 1] * X[:, 2]),
            torch.distributions.LogNormal(centre, spread),
        ),
        "Logarithms taken by hand": (
            lambda X: (X[:, 0] - X[:, 1] - X[:, 2]).exp(),
            GaussianMeasure(centre, spread**2),
        ),
    }
    runs = [[timed(bayes_quad, *form, 32)[0] for form in forms.values()] for _ in range(5)]
    seconds = map(statistics.median, zip(*runs, strict=True))
    table(["Measure", "Seconds, median"], list(zip(forms, seconds, strict=True)))


def compare_acquisitions(d, n):
    bounds = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
    X, nodes = (draw_sobol_samples(bounds, size, 1, seed=size)[:, 0] for size in (n, NODES))
    model = SingleTaskGP(X, (3 * X).sin().sum(-1, keepdim=True) + X[:, :1] * X[:, 1:2])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def choose(kind, argument, seed):
        torch.manual_seed(seed)
        optimize_acqf(kind(model, argument), bounds, 1, RESTARTS, RAW_SAMPLES)

    pairs = ((qIntegralVarianceReduction, bounds), (qNegIntegratedPosteriorVariance, nodes))
    runs = [[timed(choose, *pair, seed)[0] for pair in pairs] for seed in range(5)]
    mine, theirs = map(statistics.median, zip(*runs, strict=True))
    return [d, n, mine, theirs, mine / theirs]


def main():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    print("### Speed of sequential quadrature\n")
    print(
        "Both loops spend 35 evaluations on exp(-9 ‖x - (0.3, 0.6)‖²) + sin(3 x₁) x₂ over the "
        f"unit square, for {len(SEEDS)} seeds. `bayes_quad` runs at its defaults; Emukit's "
        "`VanillaBayesianQuadratureLoop` starts from 5 random points and refits a noise-free RBF "
        "kernel at each step."
    )
    compare_loops()
    print("`bayes_quad` on x₁ / (x₂ x₃) under three log-normal laws, with n = 32, for 5 runs.")
    compare_logarithms()
    print(
        f"Seconds to build an acquisition function and choose one point with `optimize_acqf` "
        f"({RESTARTS} restarts, {RAW_SAMPLES} raw samples, median of 5 runs) on a fitted "
        f"`SingleTaskGP`. `qNegIntegratedPosteriorVariance` has {NODES} nodes; it averages "
        "pointwise variances, which is a different criterion."
    )
    table(
        ["d", "n", "`qIntegralVarianceReduction`", "BoTorch", "Ratio"],
        [compare_acquisitions(2, 20), compare_acquisitions(6, 60)],
    )


if __name__ == "__main__":
    main()
