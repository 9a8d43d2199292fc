"""The surrogate on results that are skewed, mistyped or failed. About ten minutes."""

import argparse
import itertools
import time
import warnings

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from scipy.stats import qmc

from botorch_spacefill import bayes_quad, draw_design, fit_surrogate, optimize_acqf_space, propagate

from .common import geometric_mean, table
from .held_out import FAMILIES
from .simulators import UNTUNED, Simulator, uniform

SIZES, SEEDS = (24, 48, 96), range(20, 22)
LEAST_RATIO = 0.05  # So that one function that becomes exact cannot hide the others.
LEVELS = 0.01, 0.5, 0.95


def sample(simulator: Simulator, n: int, seed: int) -> np.ndarray:
    return simulator.at(qmc.Sobol(len(simulator.inputs), rng=seed).random(n))


def design(simulator: Simulator, n: int, seed: int) -> torch.Tensor:
    return draw_design(simulator.inputs, n, seed=seed, effort=0.1)


def on_cube(family: str, d: int, outcome=lambda z: z) -> Simulator:
    """Return a random function, standardised and then mapped to an outcome."""
    rng = np.random.default_rng([d, list(FAMILIES).index(family)])
    f = FAMILIES[family](rng, rng.random((3, d)))
    values = f(rng.random((4096, d)))
    return Simulator(
        [uniform(0, 1)] * d, lambda *x: outcome((f(np.stack(x, 1)) - values.mean()) / values.std())
    )


OTHERS = {name: on_cube(name, 3 + k % 3) for k, name in enumerate(FAMILIES)}
SKEWED = {
    **{name: UNTUNED[name] for name in ("Sulphur forcing", "Fatigue life", "Vessel stress")},
    "exp(GP draw)": on_cube("Smooth GP draw", 4, np.exp),
    "5 - exp(sines)": on_cube("Sum of sines", 3, lambda z: 5 - np.exp(z)),
    "Squared sum": Simulator([stats.gamma(2)] * 3, lambda a, b, c: (a + b * c) ** 2),
}
# The model of a polynomial is more accurate than any sample. These follow from the gamma's moments.
EXACT_MOMENTS = {SKEWED["Squared sum"].function: (58, 17444**0.5)}


def rmse(model, simulator: Simulator) -> float:
    new = sample(simulator, 1024, 0)
    with torch.no_grad():
        mean = model.posterior(torch.from_numpy(new)[:, None]).mean.flatten().numpy()
    return float(np.sqrt(np.mean((mean - simulator(new)) ** 2)))


def default_gp(X: torch.Tensor, y: np.ndarray, _=None) -> SingleTaskGP:
    model = SingleTaskGP(X, torch.from_numpy(y)[:, None], input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def errors() -> None:
    print(f"""### What the learnt scale is worth

Each function is run on {SIZES} points of `draw_design`, for {len(SEEDS)} seeds. None was used to
tune the choice of scales. Cells are geometric means of ratios, each counted as at least
{LEAST_RATIO}. The default GP is a `SingleTaskGP` under `fit_gpytorch_mll`.""")

    def plain(X, y, inputs):
        return fit_surrogate(X, y, inputs, log_outcome=False)

    def ratios(simulator: Simulator, n: int, seed: int) -> list[float]:
        X, found = design(simulator, n, seed), []
        for fit in (fit_surrogate, plain, default_gp):
            start, model = time.process_time(), fit(X, simulator(X), simulator.inputs)
            found.append((time.process_time() - start, rmse(model, simulator)))
        (seconds, error), (_, plain_error), (stock_seconds, stock_error) = found
        return [error / plain_error, error / stock_error, seconds / stock_seconds]

    rows = []
    for title, group in {"**Simulators**": UNTUNED, "**Other functions**": OTHERS}.items():
        cases = [*itertools.product(SIZES, SEEDS)]
        runs = {name: [ratios(f, *case) for case in cases] for name, f in group.items()}
        for name, own in (runs | {title: np.concatenate([*runs.values()])}).items():
            own = np.clip(own, LEAST_RATIO, None)
            rows.append([name, *map(geometric_mean, own.T), float(own[:, 0].max())])
    header = (
        "RMSE / plain scale's",
        "RMSE / default GP's",
        "Time / default GP's",
        "Worst first ratio",
    )
    table(["Function", *header], rows)


def intervals() -> None:
    print(f"""### Intervals of the output's statistics

How often `propagate`'s 95% interval holds the truth, on 40 and 80 runs and three seeds. The
quantiles are at {LEVELS}. The width is a geometric mean over all the statistics, in standard
deviations of the output.""")
    others = {
        name: UNTUNED[name] for name in ("Epidemic peak", "Robot arm", "Throw", "Stirred tank")
    }
    others |= {name: OTHERS[name] for name in ("Rough GP draw", "Three wells", "Cone", "Griewank")}

    def outcomes(simulator: Simulator) -> list[np.ndarray]:
        # The standard deviation of a long tail needs a very large sample.
        y, found = np.concatenate([simulator(sample(simulator, 2**22, k)) for k in range(4)]), []
        moments = EXACT_MOMENTS.get(simulator.function, (y.mean(), y.std()))
        truth = np.array([*moments, *np.quantile(y, LEVELS)])
        for n, seed in itertools.product((40, 80), range(20, 23)):
            X = design(simulator, n, seed)
            output = propagate(fit_surrogate(X, simulator(X), simulator.inputs), simulator.inputs)
            answers = output.mean(), output.std(), *map(output.quantile, LEVELS)
            lower, upper = np.array([[end.item() for end in a.interval()] for a in answers]).T
            found.append([(lower <= truth) & (truth <= upper), (upper - lower) / y.std()])
        return found

    rows = []
    for title, group in {"**Skewed**": SKEWED, "**Others**": others}.items():
        runs = {name: outcomes(simulator) for name, simulator in group.items()}
        for name, own in (runs | {title: np.concatenate([*runs.values()])}).items():
            held, widths = np.swapaxes(own, 0, 1)
            shares = (f"{each.mean():.0%}" for each in (held[:, 0], held[:, 1], held[:, 2:]))
            rows.append([name, *shares, geometric_mean(widths.flat)])
    table(["Output", "Mean", "Standard deviation", "Quantiles", "Width"], rows)


def _square(f) -> Simulator:
    return Simulator([uniform(0, 1)] * 2, f)


def _cube(f) -> Simulator:
    return Simulator([uniform(0, 1)] * 3, f)


# Each has its exact average, or None where a large sample is accurate enough.
ROUGH = {
    "Kink: max(a, b)": (_square(np.maximum), 2 / 3),
    "Kink: |a + b - 2 c|": (_cube(lambda a, b, c: np.abs(a + b - 2 * c)), None),
    "Kink: a cone": (OTHERS["Cone"], None),
    "Jump: a disc": (_square(lambda a, b: a + 2.0 * (np.hypot(a, b) < 0.8)), 0.5 + 0.32 * np.pi),
    "Jump: a step": (_cube(lambda a, b, c: b * c + (a > 0.37)), 0.88),
    "Pole: a^-0.3 (1 + b)": (_square(lambda a, b: a**-0.3 * (1 + b)), 1.5 / 0.7),
    "Pole: (a + b)^-1/2 + c": (_cube(lambda a, b, c: (a + b) ** -0.5 + c), (16 * 2**0.5 - 13) / 6),
    "Pole: log |a - b|": (_square(lambda a, b: np.log(np.abs(a - b) + 1e-300)), -1.5),
}
SMOOTH = {name: (each, None) for name, each in UNTUNED.items() if len(each.inputs) <= 5}
SMOOTH |= {name: (OTHERS[name], None) for name in ("Smooth GP draw", "Three wells", "Griewank")}


def quadrature() -> None:
    print("""### `bayes_quad` on functions outside its other benchmarks

It makes 16 d evaluations, for eight seeds on the rough functions and three on the smooth ones. The
error, and half the width of the 95% interval, are geometric means of ratios to the error of a
scrambled Sobol' average of as many points.
The poles were looked at during the calibration.""")

    def outcomes(simulator: Simulator, truth: float | None, seeds: int) -> list[list[float]]:
        truth = simulator(sample(simulator, 2**22, 1)).mean() if truth is None else truth
        n, found = 16 * len(simulator.inputs), []
        unit = geometric_mean(
            abs(simulator(sample(simulator, n, k)).mean() - truth) for k in range(16)
        )
        for seed in range(20, 20 + seeds):
            result = bayes_quad(simulator, simulator.inputs, n, numpy=True, seed=seed)
            (lower, upper), error = result.interval(), abs(result.mean.item() - truth)
            found.append([lower <= truth <= upper, error / unit, float(upper - lower) / 2 / unit])
        return found

    rows = []
    for title, group, seeds in (("**Rough**", ROUGH, 8), ("**Smooth**", SMOOTH, 3)):
        runs = {name: outcomes(*case, seeds) for name, case in group.items()}
        for name, own in (runs | {title: np.concatenate([*runs.values()])}).items():
            held, *ratios = np.array(own, dtype=float).T
            rows.append(
                [name.replace("|", r"\|"), f"{held.mean():.0%}", *map(geometric_mean, ratios)]
            )
    table(["Function", "Held", "Error", "Half-width"], rows)


MISTAKES = {
    "None": lambda y, a, b: {},
    "One is ten times too large": lambda y, a, b: {a: 10 * y[a]},
    "One is ten times too small": lambda y, a, b: {a: y[a] / 10},
    "One is off by three standard deviations": lambda y, a, b: {a: y[a] + 3 * y.std()},
    "One is ten times too large, and one is zero": lambda y, a, b: {a: 10 * y[a], b: 0},
    "Two are swapped": lambda y, a, b: {a: y[b], b: y[a]},
    "Two are a million times the largest": lambda y, a, b: dict.fromkeys(
        (a, b), 1e6 * abs(y).max()
    ),
}


def mistakes() -> None:
    print(f"""### Wrong results

Each of the {len(UNTUNED)} simulators is run 40 times, with noise of 0.03 standard deviations, for
three seeds. Cells give the RMSE over that of the same model on the clean results.""")
    found = {name: [] for name in MISTAKES}
    for k, (simulator, seed) in enumerate(itertools.product(UNTUNED.values(), range(20, 23))):
        rng, X = np.random.default_rng(k), design(simulator, 40, seed)
        y, rows = simulator(X), rng.choice(40, 2, replace=False)
        y, clean = y + 0.03 * y.std() * rng.normal(size=40), None
        for name, mistake in MISTAKES.items():
            given, changes = y.copy(), mistake(y, *rows)
            given[[*changes]] = [*changes.values()]
            model = fit_surrogate(X, given, simulator.inputs)
            own = np.array([rmse(each, simulator) for each in (model, default_gp(X, given))])
            clean = own if clean is None else clean
            named = model.left_out().distrusted[:, 0].numpy()
            found[name].append([*own / clean, (named == (given != y)).all()])
    columns = {name: np.transpose(own) for name, own in found.items()}
    table(
        ["Wrong results", "Surrogate", "Its worst", "Default GP", "Just those rows are named"],
        [
            [name, geometric_mean(ours), ours.max(), geometric_mean(stock), f"{named.mean():.0%}"]
            for name, (ours, stock, named) in columns.items()
        ],
    )


# Each has an objective, the points at which a run fails, and its number of inputs.
EDGES = {
    "A plane": (lambda X: -(X - 0.25).square().sum(1), lambda X: X[:, 0] + 2 * X[:, 1] < 0.95, 2),
    "A disc": (lambda X: (3 * X).sin().sum(1), lambda X: (X - 0.6).norm(dim=1) < 0.3, 2),
    "A product": (lambda X: X @ X.new_tensor([1, 2, 1.5]), lambda X: X.prod(1) > 0.3, 3),
    "One input": (
        lambda X: X[:, 0] - (X[:, 1:] - 0.4).square().sum(1),
        lambda X: X[:, 0] > 0.72,
        4,
    ),
}


def failures() -> None:
    print("""### An optimum on the edge of failures

After 5 d points of a design come 16 steps of `LogExpectedImprovement` under `optimize_acqf_space`,
for two seeds. The rival drops the failed rows, and passes them as `X_avoid`. Regrets are geometric
means, in standard deviations of the objective.""")

    def run(name: str, seed: int, keeps_failures: bool) -> tuple[float, float]:
        objective, fails, d = EDGES[name]
        bounds, model = [[0.0] * d, [1.0] * d], None
        X = draw_design(bounds, 5 * d, seed=seed)
        for step in range(16):
            y, failed = objective(X).masked_fill(fails(X), torch.nan), fails(X)
            rows = ~failed | keeps_failures
            model = fit_surrogate(X[rows], y[rows], bounds, start=model)
            function = LogExpectedImprovement(model, y[~failed].max())
            X = torch.cat([X, optimize_acqf_space(function, bounds, 1, X_avoid=X, seed=step)[0]])
        dense = torch.from_numpy(qmc.Sobol(d, rng=0).random(2**22))
        dense = torch.cat([dense, (1.2 * dense - 0.1).clamp(0, 1), X])  # The faces count too.
        best, own = (objective(each[~fails(each)]).max() for each in (dense, X))
        return float(fails(X[-16:]).double().mean()), float((best - own) / objective(dense).std())

    runs = {name: [[run(name, s, k) for k in (True, False)] for s in SEEDS] for name in EDGES}
    rows = []
    for name, own in (runs | {"**All**": np.concatenate([*runs.values()])}).items():
        shares, regrets = np.transpose(own, (2, 1, 0))
        cells = (
            [f"{s.mean():.0%}", geometric_mean(r + 1e-4)]
            for s, r in zip(shares, regrets, strict=True)
        )
        rows.append([name, *itertools.chain(*cells)])
    table(
        ["Failures beyond", "Proposals that fail", "Regret", "Rival's failures", "Rival's regret"],
        rows,
    )


PARTS = {part.__name__: part for part in (errors, intervals, quadrature, mistakes, failures)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for name in parser.parse_args().only:
        torch.manual_seed(0)
        PARTS[name]()
