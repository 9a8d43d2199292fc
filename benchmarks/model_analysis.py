"""`sobol_indices`, `marginalize` and `qPredictionVarianceReduction` beside sampling."""

import gc
import statistics
import time
import warnings
from collections.abc import Callable

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.active_learning import qNegIntegratedPosteriorVariance
from botorch.acquisition.risk_measures import Expectation
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import AppendFeatures
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_spacefill import (
    DesignEngine,
    DiscreteMeasure,
    draw_design,
    marginalize,
    qPredictionVarianceReduction,
    sobol_indices,
)

from .common import best_time, optional, peak_memory, table
from .quick_fit import fit

SEARCH = {"q": 1, "num_restarts": 10, "raw_samples": 512}
SHORT_SEARCH = {"q": 1, "num_restarts": 4, "raw_samples": 256}
BLOCKS = {"init_batch_limit": 32}  # The sampling methods are quicker so than at the default.
SEEDS, LOOP_SEEDS = range(3), 8
CONDITION_NODES, VARIANCE_NODES, ADDED = 64, 512, 30


def cube(d: int) -> Tensor:
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def nodes(d: int, n: int, seed: int) -> Tensor:
    return draw_sobol_samples(cube(d), n, 1, seed=seed)[:, 0]


def waves(X: Tensor) -> Tensor:
    """A function with main effects of falling size, and two interactions."""
    sizes = 1 / torch.arange(1, X.shape[1] + 1)
    return (4 * X).sin() @ sizes.double() + 2 * X[:, 0] * X[:, -1] + (3 * X[:, 1] * X[:, 2]).cos()


def fitted(X: Tensor, function: Callable[[Tensor], Tensor]) -> SingleTaskGP:
    model = SingleTaskGP(X, function(X)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def timed(function: Callable, *arguments: object) -> tuple[float, object]:
    gc.collect()  # Fantasy models refer to themselves, and would fill the memory.
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def indices() -> None:
    print("### Sobol' indices\n")
    print(
        "First-order, total and pair indices of a fitted default GP, beside Ax's "
        "`SobolSensitivityGPMean` at its default of 10,000 samples. Each time is the best of three."
    )
    ax, rows = optional("ax.utils.sensitivity.sobol_measures"), []
    for d, n in ((4, 40), (8, 40), (8, 100), (8, 300)):
        model = fitted(nodes(d, n, 0), waves)
        ours = best_time(lambda model=model, d=d: sobol_indices(model, cube(d)))
        if ax is None:
            rows.append((d, n, 1e3 * ours, *["missing"] * 4))
            continue

        def sampled(model: SingleTaskGP = model, d: int = d) -> Tensor:
            peer = ax.SobolSensitivityGPMean(model, cube(d), second_order=True)
            parts = peer.first_order_indices, peer.total_order_indices, peer.second_order_indices
            return torch.cat([part() for part in parts])

        exact, theirs, found = sobol_indices(model, cube(d)), best_time(sampled), sampled()
        pairs = exact.second_order[0][tuple(torch.triu_indices(d, d, 1))]
        error = (found - torch.cat([exact.first_order[0], exact.total[0], pairs])).abs().max()
        negative = f"{(found < 0).sum()} of {len(found)}"
        rows.append((d, n, 1e3 * ours, 1e3 * theirs, theirs / ours, error.item(), negative))
    header = "d", "n", "Ours, ms", "Ax, ms", "Ratio", "Ax's largest error", "Ax's negative indices"
    table(header, rows)
    setup = (
        "from benchmarks.model_analysis import *\nwarnings.simplefilter('ignore')\n"
        "model = SingleTaskGP(X := nodes(100, 300, 0), waves(X)[:, None])"
    )
    seconds, gigabytes = peak_memory(
        setup, "assert not sobol_indices(model, cube(100)).approximate"
    )
    print(f"At d = 100 and n = 300, ours take {seconds:.2g} s and {gigabytes:.2g} GB.\n")


def robust_step(model: SingleTaskGP, conditions: int, exact: bool, seed: int) -> Tensor:
    torch.manual_seed(seed)
    X = model.train_inputs[0]
    d, options = X.shape[1] - conditions, {}
    if exact:
        model = marginalize(model, cube(conditions), list(range(d, d + conditions)))
    else:
        features = AppendFeatures(nodes(conditions, CONDITION_NODES, seed))
        twin = SingleTaskGP(X, waves(X)[:, None], input_transform=features)
        twin.load_state_dict(model.state_dict(), strict=False)
        model, options = twin.eval(), {"objective": Expectation(n_w=CONDITION_NODES)}
    acquisition = qLogNoisyExpectedImprovement(model, X[:, :d], **options)
    return optimize_acqf(acquisition, cube(d), **SEARCH, options=None if exact else BLOCKS)[0]


def averages() -> None:
    print("### Optimising an average\n")
    print(
        "Seconds for one qLogNEI step, with its set-up, from 10 restarts and 512 raw samples: on "
        f"`marginalize`'s model, and with `AppendFeatures` of {CONDITION_NODES} Sobol' points and "
        f"`Expectation`. They are medians of {len(SEEDS)} fitted default GPs."
    )
    rows = []
    for d, conditions, n in ((2, 1, 20), (4, 2, 40)):
        models = [fitted(nodes(d + conditions, n, seed), waves) for seed in SEEDS]
        ours, theirs = (
            statistics.median(timed(robust_step, models[s], conditions, exact, s)[0] for s in SEEDS)
            for exact in (True, False)
        )
        rows.append((d, conditions, n, ours, theirs, theirs / ours))
    table(("Design inputs", "Conditions", "n", "Ours", "Sampled", "Ratio"), rows)


def choose(model: SingleTaskGP, exact: bool, seed: int) -> Tensor:
    torch.manual_seed(seed)
    d = model.train_inputs[0].shape[1]
    if exact:
        return optimize_acqf(qPredictionVarianceReduction(model, cube(d)), cube(d), **SEARCH)[0]
    acquisition = qNegIntegratedPosteriorVariance(model, nodes(d, VARIANCE_NODES, seed))
    return optimize_acqf(acquisition, cube(d), **SEARCH, options=BLOCKS)[0]


def stand_in_error() -> float:
    """Return how far our function on NIPV's nodes is from NIPV itself, as a share."""
    model, points = fitted(nodes(3, 20, 0), waves), nodes(3, VARIANCE_NODES, 1)
    tried, before = nodes(3, 16, 2)[:, None], model.posterior(points).variance.mean()
    theirs = 1 + qNegIntegratedPosteriorVariance(model, points)(tried) / before
    ours = qPredictionVarianceReduction(model, DiscreteMeasure(points))(tried)
    return (ours - theirs).abs().max().item()


def learn(function: Callable, d: int, seed: int) -> list[float]:
    """Return the three methods' errors."""
    torch.manual_seed(seed)
    start, tests = draw_design(cube(d), 3 * d, seed=seed), nodes(d, 4096, 1000)
    designs = []
    for measure in (cube(d), DiscreteMeasure(nodes(d, VARIANCE_NODES, seed))):
        X = start
        for _ in range(ADDED):
            acquisition = qPredictionVarianceReduction(fit(X, function(X), in_logs=True), measure)
            X = torch.cat([X, optimize_acqf(acquisition, cube(d), **SHORT_SEARCH)[0]])
        designs.append(X)
    engine = DesignEngine(cube(d), X_baseline=start, seed=seed)
    designs.append(torch.cat([start, engine.draw(ADDED)]))
    truth = function(tests)
    errors = (fitted(X, function).posterior(tests).mean[:, 0] - truth for X in designs)
    return [(error.square().mean().sqrt() / truth.std()).item() for error in errors]


def learning() -> None:
    print("### Active learning\n")
    print(
        "Seconds to choose one point, with the set-up, from 10 restarts and 512 raw samples. NIPV "
        f"is `qNegIntegratedPosteriorVariance` with {VARIANCE_NODES} Sobol' nodes."
    )
    rows = []
    for d, n in ((3, 20), (6, 50), (10, 200)):
        model = fitted(nodes(d, n, 0), waves)
        ours, theirs = (timed(choose, model, exact, 0)[0] for exact in (True, False))
        rows.append((d, n, ours, theirs, theirs / ours))
    table(("d", "n", "Ours", "NIPV", "Ratio"), rows)
    print(
        f"From a design of 3d points, each method adds {ADDED}. The first two fit the default GP "
        "for each point; `DesignEngine` uses no model. NIPV itself would take hours, so its "
        "criterion is computed by our function on its nodes; on a sample, the two differ by "
        f"{stand_in_error():.0e}. The figures are the final fit's RMSE as a share of the "
        f"function's standard deviation: geometric means over {LOOP_SEEDS} seeds, times or divided "
        "by two standard errors."
    )
    cases = {
        "Branin": (lambda X: Branin()(15 * X - X.new_tensor([5.0, 0.0])), 2),
        "Hartmann 3": (Hartmann(3), 3),
        "Hartmann 6": (Hartmann(6), 6),
        "Waves": (waves, 8),
    }
    rows = []
    for name, (function, d) in cases.items():
        columns = zip(*(learn(function, d, seed) for seed in range(LOOP_SEEDS)), strict=True)
        logs = torch.tensor(list(columns)).log()
        means, spreads = logs.mean(1).exp(), (2 * logs.std(1) / LOOP_SEEDS**0.5).exp()
        cells = (f"{mean:.3f} ({spread:.2f})" for mean, spread in zip(means, spreads, strict=True))
        rows.append((name, d, *cells))
    table(("Function", "d", "Ours", "NIPV", "`DesignEngine`"), rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    indices()
    averages()
    learning()
