"""`log_evidence` beside PyVBMC and importance sampling, at equal evaluations."""

import contextlib
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import botorch_spacefill as sf

from .common import optional, table
from .posteriors import HELD_OUT, TUNING, Problem, random_pair

MODE_SEEDS, SAMPLING_SEEDS, PAIRS = range(10), range(10), range(10, 20)
ROUNDS = 5  # Of importance sampling.
FOUND = 0.01  # The share of the posterior at which a mode counts as found. Each has 4% or more.


class Run(NamedTuple):
    value: float
    lower: float
    upper: float
    seconds: float
    found_all: bool
    is_settled: bool


CRASHED = Run(np.inf, np.inf, np.inf, np.inf, False, False)


def budget(problem: Problem) -> int:
    return 25 * (len(problem.prior) + 2)


def has_every_mode(problem: Problem, X: np.ndarray, weights: np.ndarray | None) -> bool:
    nearest = np.linalg.norm(X[:, None] - problem.modes, axis=2).argmin(1)
    shares = np.bincount(nearest, weights, len(problem.modes))
    return bool(shares.min() > FOUND * shares.sum())


def ours(problem: Problem, seed: int) -> Run:
    start = time.process_time()
    result = sf.log_evidence(
        problem.log_likelihood, problem.prior, budget(problem), seed=seed, numpy=True
    )
    seconds, posterior = time.process_time() - start, result.posterior
    found = has_every_mode(problem, posterior.points.numpy(), posterior.weights.numpy())
    return Run(
        float(result.value), *map(float, result.interval()), seconds, found, result.is_settled
    )


def pyvbmc(problem: Problem, seed: int) -> Run | None:
    """Its plausible box is the prior's central 68%, as its manual advises. It may stop early."""
    if not (peer := optional("pyvbmc")):
        return None
    np.random.seed(seed)
    lower, upper, low, high = np.array([law.ppf([0, 1, 0.16, 0.84]) for law in problem.prior]).T[
        :, None
    ]
    options = {"max_fun_evals": budget(problem), "display": "off"}
    start = time.process_time()
    try:
        with contextlib.redirect_stdout(sys.stderr):
            method = peer.VBMC(
                lambda x: problem.log_joint(np.atleast_2d(x))[0],
                np.random.uniform(low, high),
                *(lower, upper, low, high),
                options=options,
            )
            posterior, result = method.optimize()
    except (IndexError, np.linalg.LinAlgError):
        return CRASHED
    seconds, value, reach = time.process_time() - start, result["elbo"], 1.96 * result["elbo_sd"]
    found = has_every_mode(problem, posterior.sample(10_000)[0], None)
    return Run(value, value - reach, value + reach, seconds, found, result["success_flag"])


def importance_sampling(problem: Problem, seed: int) -> float:
    """Adaptive multiple importance sampling: the prior, then t distributions fitted to the best."""
    rng, size, d = np.random.default_rng(seed), budget(problem) // ROUNDS, len(problem.prior)
    X, laws = np.column_stack([law.rvs(size, random_state=rng) for law in problem.prior]), []
    for _ in range(ROUNDS):
        prior = sum(law.logpdf(x) for law, x in zip(problem.prior, X.T, strict=True))
        density = special.logsumexp([prior, *(law.logpdf(X) for law in laws)], 0) - np.log(
            len(laws) + 1
        )
        logs = problem.log_joint(X) - density
        value = special.logsumexp(logs) - np.log(len(X))
        weights = special.softmax(logs.clip(None, np.sort(logs)[-2 * d - 2]))
        shape = np.cov(X.T, aweights=weights + 1e-12)
        laws.append(stats.multivariate_t(weights @ X, shape, df=5, allow_singular=True, seed=rng))
        X = np.vstack([X, laws[-1].rvs(size)])
    return value


def summary(runs: list[tuple[float, Run | None]]) -> list:
    """Return the median error, the coverage and the median time of the runs that ended."""
    if any(run is None for _, run in runs):
        return ["missing"] * 3
    if not (runs := [(truth, run) for truth, run in runs if np.isfinite(run.value)]):
        return ["crashed", "-", "-"]
    return [
        float(np.median([abs(run.value - truth) for truth, run in runs])),
        f"{np.mean([run.lower <= truth <= run.upper for truth, run in runs]):.0%}",
        float(np.median([run.seconds for _, run in runs])),
    ]


def widened(run: Run, error: float) -> Run:
    """The truth is sampled too, so an interval may miss it by three of its standard errors."""
    return run._replace(lower=run.lower - 3 * error, upper=run.upper + 3 * error)


def compare(title: str, problems: dict[str, Problem], seeds: int, rival_seeds: int) -> None:
    print(f"### {title}\n\nSeeds for each posterior: {seeds} for us, and {rival_seeds} for PyVBMC.")
    rows, own, rival, sampled, notes = [], [], [], [], []
    for name, problem in problems.items():
        truth, error = problem.log_evidence()
        has_modes = len(problem.modes) > 1 and problems is HELD_OUT
        runs = [ours(problem, seed) for seed in (MODE_SEEDS if has_modes else range(seeds))]
        others = [pyvbmc(problem, seed) for seed in range(rival_seeds)]
        plain = [abs(importance_sampling(problem, seed) - truth) for seed in SAMPLING_SEEDS]
        if has_modes:
            counts = (
                f"{sum(bool(r and r.found_all) for r in x)} of {len(x)}" for x in (runs, others)
            )
            notes.append("{}: we found both in {} runs, and PyVBMC in {}.".format(name, *counts))
        mine, theirs = (
            [(truth, run and widened(run, error)) for run in each]
            for each in (runs[:seeds], others)
        )
        rows.append(
            [name, len(problem.prior), *summary(mine), *summary(theirs), float(np.median(plain))]
        )
        own, rival, sampled = own + mine, rival + theirs, sampled + plain
    rows.append(["**All**", "", *summary(own), *summary(rival), float(np.median(sampled))])
    columns = "error", "covered", "seconds"
    header = [f"{who}: {column}" for who in ("Ours", "PyVBMC") for column in columns]
    table(["Posterior", "d", *header, "Sampling: error"], rows)
    unsettled = sum(not run.is_settled for _, run in own)
    print(*notes, f"Of our {len(own)} runs, {unsettled} said that they had not settled.\n")


def random_pairs() -> None:
    print(f"""### Random pairs of modes

One run on each of {len(PAIRS)} new pairs for each d. The modes have equal mass, and are normal,
skewed or bent. A run misleads if it says that it has settled, but its interval is wrong.""")
    rows = []
    for d in range(2, 7):
        runs = []
        for seed in PAIRS:
            truth, error = (problem := random_pair(d, seed)).log_evidence()
            runs.append((truth, widened(ours(problem, seed), error)))
        misled = sum(run.is_settled and not run.lower <= t <= run.upper for t, run in runs)
        rows.append([d, sum(run.found_all for _, run in runs), *summary(runs)[:2], misled])
    table(["d", "Found both", "Error", "Covered", "Misled"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("### Method\n")
    print(
        "Each method gets 25 (d + 2) evaluations. Errors are in the logarithm of the evidence, "
        "whose true value comes from four million importance samples. The figures are medians "
        "over the runs, and how often the 95% interval holds the truth. The last column is "
        "adaptive importance sampling.\n"
    )
    compare("Posteriors kept out of the tuning", HELD_OUT, 5, 2)
    print("No constant is tuned on these, but the search for modes is not independent of them.\n")
    random_pairs()
    compare("Posteriors used in tuning", TUNING, 3, 1)
