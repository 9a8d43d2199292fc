"""`propagate`, `sobol_indices` and `shapley_effects`: errors, intervals and times beside peers."""

import itertools
import math
import time
import warnings
from collections import defaultdict

import numpy as np
import torch
from scipy.stats import qmc

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    draw_design,
    fit_surrogate,
    propagate,
    shapley_effects,
    sobol_indices,
)
from botorch_spacefill.plotting import plot_main_effects

from .common import optional, table
from .simulators import FRESH, SIMULATORS, Simulator, lognormal

SIZES, SEEDS, PLAIN_SEEDS = (32, 64, 128), range(4, 7), range(64)
KINDS = "Mean", "Standard deviation", "95% quantile", "5% exceedance"
SHARES = "First order", "Total", "Shapley"
MOST_TERMS = 400
SMALL = 0.01  # The intervals of smaller indices are easy to get right, so they are not counted.


def geometric(values) -> float:
    """Ratios count as at least 0.001, so that one easy function cannot hide the others."""
    return float(np.exp(np.log(np.clip(values, 1e-3, None)).mean()))


def rms(errors, axis=0) -> np.ndarray:
    return np.sqrt(np.mean(np.square(errors), axis))


def statistics(y: np.ndarray, limit: float) -> np.ndarray:
    return np.array([y.mean(), y.std(ddof=1), np.quantile(y, 0.95), (y > limit).mean()])


def true_statistics(simulator: Simulator) -> np.ndarray:
    y = simulator(simulator.at(qmc.Sobol(len(simulator.inputs), rng=999).random(2**22)))
    return statistics(y, np.quantile(y, 0.95))


def true_shares(simulator: Simulator) -> np.ndarray:
    """Return the three kinds of share, from the variance that each subset of inputs explains."""
    d = len(simulator.inputs)
    A, B = map(simulator.at, np.split(qmc.Sobol(2 * d, rng=998).random(2**19), 2, axis=1))
    A, B = np.asfortranarray(A), np.asfortranarray(B)
    y, left = simulator(A), {}
    for subset in itertools.product((False, True), repeat=d):
        left[subset] = np.mean((simulator(np.where(subset, A, B)) - y) ** 2)
    shares = np.zeros((3, d))
    for subset, j in itertools.product(left, range(d)):
        if not subset[j]:
            gain, size = left[subset] - left[(*subset[:j], True, *subset[j + 1 :])], sum(subset)
            shares[:, j] += gain * np.array(
                [size == 0, size == d - 1, 1 / d / math.comb(d - 1, size)]
            )
    return shares / left[(False,) * d]


def chaos(simulator: Simulator, X: np.ndarray, y: np.ndarray, limit: float) -> tuple | None:
    """OpenTURNS' polynomials of each input's distribution, by LARS, at the best of four degrees."""
    if not (ot := optional("openturns")):
        return None
    ot.Log.Show(ot.Log.NONE)
    laws, fits = [ot_law(ot, law) for law in simulator.inputs], []
    order = ot.HyperbolicAnisotropicEnumerateFunction(d := len(laws), 0.75)
    families = [ot.StandardDistributionPolynomialFactory(law) for law in laws]
    basis = ot.OrthogonalProductPolynomialFactory(families, order)
    for degree in (2, 3, 5, 8):
        size = min(order.getBasisSizeFromTotalDegree(degree), MOST_TERMS)
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
        method = ot.FunctionalChaosAlgorithm(
            X, y[:, None], ot.ComposedDistribution(laws), *strategies
        )
        method.run()
        fits.append(method.getResult())
    best = min(fits, key=lambda fit: fit.getRelativeErrors()[0])
    sample = np.array(best.getMetaModel()(simulator.at(qmc.Sobol(d, rng=0).random(2**16))))[:, 0]
    indices = ot.FunctionalChaosSobolIndices(best)
    shares = [
        [get(j) for j in range(d)] for get in (indices.getSobolIndex, indices.getSobolTotalIndex)
    ]
    return statistics(sample, limit), np.array(shares)


def ot_law(ot, law):
    shape, (lower, upper) = law.args, law.support()
    scale = law.kwds.get("scale")
    return {
        "norm": lambda: ot.Normal(law.mean(), law.std()),
        "uniform": lambda: ot.Uniform(lower, upper),
        "triang": lambda: ot.Triangular(lower, law.mean(), upper),
        "lognorm": lambda: ot.LogNormal(np.log(scale), shape[0]),
        "gamma": lambda: ot.Gamma(shape[0], 1 / scale),
        "beta": lambda: ot.Beta(*shape, 0, 1),
        "gumbel_r": lambda: ot.Gumbel(shape[1], shape[0]),
        "weibull_min": lambda: ot.WeibullMin(shape[2], shape[0], shape[1]),
        "truncnorm": lambda: ot.TruncatedNormal(*shape[2:], lower, shape[2] + 40 * shape[3]),
    }[law.dist.name]()


def salib(simulator: Simulator, n: int, seed: int) -> np.ndarray | None:
    """First-order indices by RBD-FAST and totals by Saltelli's scheme: its best at few runs."""
    if not optional("SALib"):
        return None
    from SALib.analyze import rbd_fast, sobol
    from SALib.sample import latin
    from SALib.sample import sobol as saltelli

    d = len(simulator.inputs)
    problem = {"num_vars": d, "names": list(map(str, range(d))), "bounds": [[1e-12, 1]] * d}
    U = latin.sample(problem, n, seed=seed + 1)
    first = rbd_fast.analyze(problem, U, simulator(simulator.at(U)), M=3, num_resamples=2)["S1"]
    U = saltelli.sample(problem, -(-n // (d + 2)), calc_second_order=False, seed=seed + 1)
    found = sobol.analyze(problem, simulator(simulator.at(U)), False, num_resamples=2)
    return np.clip([first, found["ST"]], 0, 1)


def ours(simulator: Simulator, X: torch.Tensor, limit: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the statistics and the shares, with values and ends along the first dimension."""
    measure = simulator.inputs
    model = fit_surrogate(X, simulator(X), measure)
    output, indices = propagate(model, measure), sobol_indices(model, measure)
    answers = output.mean(), output.std(), output.quantile(0.95), output.probability(above=limit)
    effects = shapley_effects(model, measure)
    every = zip((indices, *indices.interval()), (effects.value, *effects.interval()), strict=True)
    shares = [torch.cat([each.first_order, each.total, effect]) for each, effect in every]
    values = torch.stack([torch.cat([each.value, *each.interval()]) for each in answers], 1)
    return values.numpy(), torch.stack(shares).numpy()


def study(simulator: Simulator) -> dict[str, list]:
    truth, shares, found = true_statistics(simulator), true_shares(simulator), defaultdict(list)
    d, limit = len(simulator.inputs), truth[2]
    for n in SIZES:
        plain = (simulator.at(qmc.Sobol(d, rng=seed).random(n)) for seed in PLAIN_SEEDS)
        unit = rms([statistics(simulator(X), limit) - truth for X in plain])
        designs = [draw_design(simulator.inputs, n, seed=seed) for seed in SEEDS]
        values, parts = map(
            np.array, zip(*(ours(simulator, X, limit) for X in designs), strict=True)
        )
        found["ours"].append(
            [*rms(values[:, 0] - truth) / unit, rms(parts[:, 0, :2] - shares[:2], None)]
        )
        fits = [chaos(simulator, X.numpy(), simulator(X), limit) for X in designs]
        if None not in fits:
            errors = rms([fit[0] - truth for fit in fits]) / unit
            found["chaos"].append([*errors, rms([fit[1] - shares[:2] for fit in fits], None)])
        if (sampled := [salib(simulator, n, seed) for seed in range(16)])[0] is not None:
            found["SALib"].append(rms(np.array(sampled) - shares[:2], None))
        for k, kind in enumerate(KINDS):
            found[kind] += list(values[..., k] - truth[k])
        for k, kind in enumerate(SHARES):
            gaps = (parts[:, :, k] - shares[k])[..., shares[k] > SMALL]
            found[kind] += list(gaps.transpose(0, 2, 1).reshape(-1, 3))
    return found


def covered(gaps: list) -> float:
    _, lower, upper = np.array(gaps).T
    return float(np.mean((lower <= 0) & (upper >= 0)))


def width(gaps: list) -> float:
    error, lower, upper = np.array(gaps).T
    return float(np.median((upper - lower) / 2 / np.abs(error)))


def accuracy() -> None:
    results = {name: study(simulator) for name, simulator in (SIMULATORS | FRESH).items()}
    for title, names in {"**The last four**": [*FRESH], "**All**": [*results]}.items():
        keys = *KINDS, *SHARES, "ours", "chaos", "SALib"
        results[title] = {key: [x for name in names for x in results[name][key]] for key in keys}
    print("### Errors\n")
    print(
        f"Each simulator is run on `draw_design`'s {SIZES} points, for {len(SEEDS)} seeds, and "
        "`fit_surrogate` and OpenTURNS' sparse polynomial chaos get the same runs. The errors of "
        "the output's statistics are ratios to those of as many scrambled Sobol' points, with "
        "chaos's in brackets. That of our first-order and total indices is a ratio to each peer's, "
        "SALib having a sample of its own of that size. All are geometric means over the sizes."
    )

    def errors(found: dict) -> list:
        own, rival = np.array(found["ours"]), np.array(found["chaos"])
        if not (len(rival) and found["SALib"]):
            return [*map(geometric, own.T[1:4]), "missing", "missing"]
        pairs = [f"{geometric(own[:, k]):.2g} ({geometric(rival[:, k]):.2g})" for k in (1, 2, 3)]
        return [*pairs, *(f"{geometric(own[:, 4] / x):.2g}" for x in (rival[:, 4], found["SALib"]))]

    header = "Simulator", *KINDS[1:], "Indices / chaos", "Indices / SALib"
    table(header, ([name, *errors(found)] for name, found in results.items()))
    print("### Intervals\n")
    print(
        "How often the 95% interval holds the truth, and in brackets the median of its half-width "
        f"over the error, which is 2.9 for an exact normal interval. Shares below {SMALL} are "
        "left out. The model is calibrated on all but the last three simulators, with "
        "other seeds."
    )
    table(
        ["Simulator", *KINDS, *SHARES],
        (
            [name, *(f"{covered(found[k]):.0%} ({width(found[k]):.1f})" for k in (*KINDS, *SHARES))]
            for name, found in results.items()
        ),
    )


def simplex_effects(slopes: np.ndarray) -> np.ndarray:
    """Given some shares of a uniform mixture, the rest divide what is left uniformly."""
    d = len(slopes)

    def left(unknown: np.ndarray) -> float:
        return (unknown**2).sum() - unknown.sum() ** 2 / max(len(unknown), 1)

    effects = np.zeros(d)
    for known, j in itertools.product(itertools.product((False, True), repeat=d), range(d)):
        if not known[j]:
            after = ~np.array(known) & (np.arange(d) != j)
            gain = left(slopes[~np.array(known)]) - left(slopes[after])
            effects[j] += gain / d / math.comb(d - 1, sum(known))
    return effects / left(slopes)


def dependent() -> None:
    print("### Shapley effects of dependent inputs\n")
    print(
        "A linear function of a uniform mixture, whose effects have a closed form. The mixture is "
        "given as a `DesignSpace`, or as a table of 2,000 random rows. Each has four functions."
    )
    rows = []
    for d, is_table in itertools.product((3, 6, 10), (False, True)):
        space = DesignSpace([[0] * d, [1] * d], equality_constraints=[([*range(d)], [1] * d, 1)])
        X, gaps = draw_design(space, 4 * d, seed=0), []
        for rng in map(np.random.default_rng, range(4)):
            slopes = rng.normal(size=d)
            measure = DiscreteMeasure(rng.dirichlet(np.ones(d), 2000)) if is_table else space
            model = fit_surrogate(X, X.numpy() @ slopes, space)
            effects = shapley_effects(model, measure)
            gaps += list(
                (
                    torch.cat([effects.value, *effects.interval()]).numpy()
                    - simplex_effects(slopes)
                ).T
            )
        error = float(rms(np.array(gaps)[:, 0]))
        rows.append(
            [d, "Table" if is_table else "Space", error, f"{covered(gaps):.0%}", width(gaps)]
        )
    table(["Ingredients", "Given as", "RMS error", "Covered", "Half-width / error"], rows)


def times() -> None:
    print("### Times\n")
    print("Seconds on one thread, for a surrogate of 100 runs in 10 inputs.")
    box, truss = [[0.0] * 10, [1.0] * 10], SIMULATORS["Truss"]
    budget = DesignSpace(box, inequality_constraints=[([*range(10)], [-1] * 10, -4)])

    def rough(X: torch.Tensor) -> torch.Tensor:
        return (3 * X).sin().sum(1) + X[:, 0] * X[:, 1] + (X[:, 2:5] - 0.4).abs().sum(1)

    def seconds(function, *arguments) -> float:
        start = time.perf_counter()
        function(*arguments)
        return time.perf_counter() - start

    rows = []
    cases = (
        ("Box", box, rough),
        ("Log-normal and Gumbel", truss.inputs, truss),
        ("Constrained", budget, rough),
    )
    for name, measure, function in cases:
        model = fit_surrogate(X := draw_design(measure, 100, seed=0), function(X), measure)
        indices = ["-", "-"]
        if measure is not budget:
            indices = [
                seconds(sobol_indices, model, measure),
                seconds(sobol_indices(model, measure).interval),
            ]
        rows.append(
            [
                name,
                seconds(propagate, model, measure),
                *indices,
                seconds(shapley_effects, model, measure),
            ]
        )
    table(["Inputs", "`propagate`", "`sobol_indices`", "Its `interval`", "`shapley_effects`"], rows)
    laws = [lognormal(1, 0.5)] * 8
    model = fit_surrogate(X := draw_design(laws, 100, seed=0), rough(X.log() / 3), laws)
    taken = seconds(plot_main_effects, model, laws)
    print(f"`plot_main_effects` of 8 log-normal inputs takes {taken:.1f} s.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    accuracy()
    dependent()
    times()
