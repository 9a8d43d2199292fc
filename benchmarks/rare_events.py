"""`failure_probability` on published problems, beside OpenTURNS at equal runs. About an hour."""

import argparse
import time
import warnings
from functools import cache

import numpy as np
from scipy.stats import qmc

from botorch_spacefill import failure_probability

from .common import optional, table
from .limit_states import HELD_OUT, LISTED, NORMAL, PROBLEMS, Problem, probability, reference

SEEDS, RIVAL_SEEDS, STOPPED_SEEDS = range(100, 110), range(100, 103), range(110, 112)
TOLERANCE, MOST_RUNS = 0.1, 150


@cache
def ours(name: str, seed: int, tolerance: float | None = None) -> list[float]:
    """Return the ratios of the value and its interval to the truth, and facts of the run."""
    problem, start = PROBLEMS[name], time.process_time()
    runs = problem.runs if tolerance is None else MOST_RUNS
    options = {"joint": problem.joint, "tolerance": tolerance, "numpy": True, "seed": seed}
    result = failure_probability(problem, problem.inputs, runs, below=0, **options)
    seconds = (time.process_time() - start) / len(result.X)
    ratios = [float(each) / reference(name)[0] for each in (result.value, *result.interval())]
    return [*ratios, result.is_converged, len(result.X), seconds]


def summary(name: str) -> list:
    value, lower, upper, converged, runs, seconds = np.transpose([ours(name, s) for s in SEEDS])
    error = np.abs(value - 1)
    return [
        name,
        len(PROBLEMS[name].inputs),
        f"{reference(name)[0]:.2e}",
        int(runs.max()),
        f"{np.median(error):.1%}",
        f"{error.max():.1%}",
        f"{np.median(upper - lower) / 2:.1%}",
        int(((lower <= 1) & (upper >= 1)).sum()),
        int(converged.sum()),
        f"{np.median(seconds):.2f}",
    ]


def open_turns(name: str, seed: int) -> float:
    """Return the ratio to the truth. It works in normal scores, and gets one margin."""
    ot, learning = optional("openturns"), optional("openturns.experimental")
    problem, d = PROBLEMS[name], len(PROBLEMS[name].inputs)
    ot.RandomGenerator.SetSeed(seed)
    size, reach = min(max(2 * d + 4, 10), problem.runs // 2), min(4.5, (3 + 60 / d) ** 0.5)
    z = reach * (2 * qmc.LatinHypercube(d, optimization="random-cd", seed=seed).random(size) - 1)
    unit = problem.least(problem.at(z)).std()
    f = ot.PythonFunction(
        d, 1, func_sample=lambda z: problem.least(problem.at(np.array(z)))[:, None] / unit
    )
    basis = ot.ConstantBasisFactory(d).build()
    fitter = ot.GaussianProcessFitter(z, f(z), ot.MaternModel([3.0] * d, 2.5), basis)
    fitter.setOptimizationBounds(ot.Interval([0.1] * d, [100.0] * d))
    output = ot.CompositeRandomVector(f, ot.RandomVector(ot.Normal(d)))
    event = ot.ThresholdEvent(output, ot.Less(), 0.0)

    def sampler(event, size: int):
        own = ot.SubsetSampling(event)
        own.setBlockSize(1000)
        own.setMaximumOuterSampling(size // 1000)
        return own

    try:
        criterion = learning.ActiveLearningUFunction(0.0, 1e9)  # So that it spends every run.
        algorithm = learning.ActiveLearningReliabilityAlgorithm(
            fitter, sampler(event, 2000), criterion
        )
        algorithm.setConvergenceCriterion(algorithm.ACTIVE_LEARNING)
        algorithm.setMaximumIterations(problem.runs - size)
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(2)
        algorithm.run()
        model = algorithm.getResult().getGprResult().getMetaModel()
    except (RuntimeError, TypeError):
        return np.nan
    surrogate = Problem(lambda *z: np.ravel(model(np.transpose(z))), [NORMAL] * d, 0)
    return probability(surrogate, 13)[0] / reference(name)[0]


def fixed_budgets() -> None:
    print(f"""### A fixed number of runs

Each problem has {len(SEEDS)} seeds. The ten named RP were not used in tuning, and their budgets
were set beforehand. RP25 fails if both its margins do, RP54 has exponential inputs, and RP28, RP35,
RP89 and RP111 have several regions. The references are computed by importance sampling, with
standard errors up to {max(reference(name)[1] for name in PROBLEMS):.2%}. All seeds share one sample
of the model, so their sampling errors are alike.""")
    header = "Problem", "d", "Probability", "Runs", "Median error", "Worst", "Half the interval"
    table([*header, "Held", "Converged", "Seconds for a run"], map(summary, PROBLEMS))


def stopping() -> None:
    print(f"""### Stopping

Here `tolerance={TOLERANCE}`, with at most {MOST_RUNS} runs and {len(STOPPED_SEEDS)} further
seeds.""")
    rows = []
    for title, names in (("The first six", LISTED), ("The ten named RP", HELD_OUT)):
        runs = np.array([ours(name, seed, TOLERANCE) for name in names for seed in STOPPED_SEEDS])
        value, lower, upper, _, counts, _ = runs[runs[:, 3] > 0].T
        error, held = np.abs(value - 1), int(((lower <= 1) & (upper >= 1)).sum())
        errors = f"{np.median(error):.1%}", f"{error.max():.1%}"
        rows.append([title, f"{len(value)} of {len(runs)}", np.median(counts), *errors, held])
    table(["Problems", "Converged", "Their median runs", "Median error", "Worst", "Held"], rows)


def rival() -> None:
    ot = optional("openturns")
    if not (ot and hasattr(optional("openturns.experimental"), "ActiveLearningUFunction")):
        print("The rival was left out, since it needs OpenTURNS 1.28.")
        return
    ot.Log.Show(ot.Log.NONE)
    print(f"""### Beside OpenTURNS

Its `ActiveLearningReliabilityAlgorithm`, in version 1.28, has the U criterion, subset simulation
and a Matérn 5/2 kernel. It gets a Latin hypercube as wide as our design, since it fails from a
narrow one, and spends the same runs. Its final model is integrated by the references' method, to
about 1%, in place of its own sampler. Cells give the median error and the worst, over
{len(RIVAL_SEEDS)} seeds. A run that ends in an error counts as 100%.""")

    def cell(ratios: list[float]) -> str:
        errors = np.nan_to_num(np.abs(np.subtract(ratios, 1)), nan=1.0)
        return f"{np.median(errors):.1%}, {errors.max():.1%}"

    rows = [
        [
            name,
            cell([ours(name, s)[0] for s in RIVAL_SEEDS]),
            cell([open_turns(name, s) for s in RIVAL_SEEDS]),
        ]
        for name in PROBLEMS
    ]
    table(["Problem", "`failure_probability`", "OpenTURNS"], rows)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (fixed_budgets, stopping, rival)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    for name in [only] if only else parts:
        parts[name]()
