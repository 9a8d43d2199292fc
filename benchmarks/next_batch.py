"""optimize_acqf_space beside the optimisers of BoTorch and BoFire, on fitted models."""

import argparse
import itertools
import time
import warnings
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_spacefill import (
    DesignSpace,
    draw_design,
    fit_surrogate,
    optimize_acqf_space,
    qPredictionVarianceReduction,
)

from .common import optional, table
from .held_out import FAMILIES

RESTARTS, RAW_SAMPLES, SAMPLE = 10, 512, 2048
MOST_COMBINATIONS = 16  # For optimize_acqf_mixed, which optimises within each.
LEVEL = 0.01  # On the logarithm of the expected improvement.


@dataclass(frozen=True, eq=False)
class Problem:
    """Columns in [0, 1], then integers from 0, then categories."""

    name: str
    reals: int
    n: int
    integers: tuple[int, ...] = ()  # The counts of their levels.
    categories: tuple[int, ...] = ()
    mixture: int = 0  # So many of the first columns sum to one,
    counts: tuple[int, int] | None = None  # of which so many are present,
    least: float = 0.0  # at this dose or more.
    budget: float | None = None  # A cap on the sum of the reals.
    others: dict = field(default_factory=dict)  # Arguments that only a sample can follow.

    @property
    def d(self):
        return self.reals + len(self.integers) + len(self.categories)

    @property
    def listed(self):
        sizes = enumerate((*self.integers, *self.categories), self.reals)
        levels = {j: [float(value) for value in range(size)] for j, size in sizes}
        first = self.reals + len(self.integers)
        return {
            "discrete_dims": {j: own for j, own in levels.items() if j < first},
            "cat_dims": {j: own for j, own in levels.items() if j >= first},
        }

    @property
    def linear(self):
        def row(count, sign, rhs):
            return [(torch.arange(count), torch.full((count,), sign, dtype=torch.float64), rhs)]

        return {
            "equality_constraints": row(self.mixture, 1.0, 1.0) if self.mixture else None,
            "inequality_constraints": row(self.reals, -1.0, -self.budget) if self.budget else None,
        }

    @property
    def box(self):
        upper = [1] * self.reals + [size - 1 for size in (*self.integers, *self.categories)]
        return torch.tensor([[0] * self.d, upper], dtype=torch.float64)

    @cached_property
    def space(self):
        bounds = self.box
        bounds[0, : self.mixture] = self.least
        bounds[0, self.others.get("log_dims", [])] = 1e-3
        counts = self.counts and [(range(self.mixture), *self.counts)]
        return DesignSpace(
            bounds, cardinality_constraints=counts, **self.listed, **self.linear, **self.others
        )


def _ball(x):
    return 0.25 - (x - 0.5).square().sum()


PROBLEMS = [
    Problem("Box of 4", 4, 16),
    Problem("Box of 10", 10, 50),
    Problem("Simplex of 6", 6, 24, mixture=6),
    Problem("8 reals in a budget", 8, 32, budget=2.0),
    Problem("3 reals, 2 categories", 3, 30, categories=(3, 4)),
    Problem("4 reals, 4 integers, 2 categories", 4, 50, (5, 8, 12, 20), (4, 6)),
    Problem("12 integers", 0, 50, (6,) * 12),
    Problem("Simplex of 4, 1 integer, 1 category", 4, 30, (4,), (3,), mixture=4),
    Problem("2 to 4 of 8 ingredients", 8, 32, mixture=8, counts=(2, 4), least=0.05),
    Problem("At most 4 of 20 ingredients", 20, 50, mixture=20, counts=(1, 4)),
    Problem(
        "Logs, forbidden pairs",
        3,
        30,
        (4,),
        (4,),
        others={"log_dims": [0, 1], "forbidden": [{3: [2, 3], 4: [0, 1]}]},
    ),
    Problem("Ball of 5", 5, 25, others={"nonlinear_inequality_constraints": [(_ball, True)]}),
    Problem(
        "Ball of 5, as True or False",
        5,
        25,
        others={"nonlinear_inequality_constraints": [(lambda x: _ball(x).item() >= 0, True)]},
    ),
]


@lru_cache(1)
def fitted(problem, seed, is_surrogate):
    """Return a model of a random function, and its data."""
    torch.manual_seed(seed)
    rng, X = np.random.default_rng(seed), problem.space.sample(problem.n + 3, seed=seed)
    unit = (X / problem.box[1]).numpy()
    function = [*FAMILIES.values()][rng.integers(len(FAMILIES))](rng, unit[:3])
    X, y = X[3:], -function(unit[3:])
    Y = torch.from_numpy(y + 0.03 * y.std() * rng.normal(size=len(y)))[:, None]
    if is_surrogate:
        model = fit_surrogate(X, Y, problem.space)
    else:
        codes = list(problem.listed["cat_dims"])
        ordered = list(range(problem.d - len(codes)))
        options = {"input_transform": Normalize(problem.d, ordered, problem.box)}
        model = (
            MixedSingleTaskGP(X, Y, codes, **options) if codes else SingleTaskGP(X, Y, **options)
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model, X, Y


def acquisition(problem, seed, is_surrogate, is_noisy):
    """Return the logarithm of an expected improvement."""
    model, X, Y = fitted(problem, seed, is_surrogate)
    torch.manual_seed(seed)
    if is_noisy:
        return qLogNoisyExpectedImprovement(model, X)
    return LogExpectedImprovement(model, Y.max())


def ours(problem, function, q, **options):
    """The rivals may repeat a run, so ours may too."""
    return optimize_acqf_space(function, problem.space, q, allow_repeats=True, **options)[0]


def sampled(problem, function, q):
    return optimize_acqf_discrete(function, q, problem.space.sample(SAMPLE), max_batch_size=256)[0]


def plain(problem, function, q):
    if problem.d > problem.reals or problem.counts or problem.others:
        return None
    options = {"sequential": True, **problem.linear}
    return optimize_acqf(function, problem.box, q, RESTARTS, RAW_SAMPLES, **options)[0]


def mixed(problem, function, q):
    levels = problem.listed["discrete_dims"] | problem.listed["cat_dims"]
    if not 1 < np.prod([*map(len, levels.values())]) <= MOST_COMBINATIONS or problem.counts:
        return None
    settings = [dict(zip(levels, row, strict=True)) for row in itertools.product(*levels.values())]
    barred = problem.others.get("forbidden", ())
    settings = [s for s in settings if not any(all(s[j] in e[j] for j in e) for e in barred)]
    options = {"raw_samples": RAW_SAMPLES, **problem.linear}
    return optimize_acqf_mixed(function, problem.space.bounds, q, RESTARTS, settings, **options)[0]


def alternating(problem, function, q):
    if problem.d == problem.reals or problem.counts or problem.others:
        return None
    options = {**problem.listed, **problem.linear}
    return optimize_acqf_mixed_alternating(function, problem.box, q=q, **options)[0]


def bofire(problem, function, q):
    """Its optimiser, at its defaults, on the same acquisition function."""
    if problem.others or not optional("bofire"):
        return None
    import pandas as pd
    from bofire.data_models.constraints import api as constraints
    from bofire.data_models.domain.api import Domain
    from bofire.data_models.features import api as features
    from bofire.data_models.strategies.api import BotorchOptimizer
    from bofire.strategies.predictives.acqf_optimization import get_optimizer

    if not problem.reals:  # It would list all the combinations.
        return None
    keys, listed, inputs, rules = [f"x{j:02}" for j in range(problem.d)], problem.listed, [], []
    for j, key in enumerate(keys):
        if j in listed["cat_dims"]:
            labels = [str(int(code)) for code in listed["cat_dims"][j]]
            inputs.append(features.CategoricalInput(key=key, categories=labels))
        elif j in listed["discrete_dims"]:
            inputs.append(features.DiscreteInput(key=key, values=listed["discrete_dims"][j]))
        else:
            least = problem.least * (j < problem.mixture)
            inputs.append(
                features.ContinuousInput(key=key, bounds=(least, 1), allow_zero=least > 0)
            )
    if parts := keys[: problem.mixture]:
        total = {"features": parts, "coefficients": [1] * len(parts), "rhs": 1}
        rules.append(constraints.LinearEqualityConstraint(**total))
    if problem.counts:
        counts = dict(zip(("min_count", "max_count"), problem.counts, strict=True))
        rules.append(
            constraints.NChooseKConstraint(features=parts, none_also_valid=False, **counts)
        )
    if problem.budget:
        total = {"features": keys, "coefficients": [1] * len(keys), "rhs": problem.budget}
        rules.append(constraints.LinearInequalityConstraint(**total))
    domain = Domain.from_lists(inputs=inputs, constraints=rules)
    last = pd.DataFrame(problem.space.sample(1, seed=0).numpy(), columns=keys)
    found = get_optimizer(BotorchOptimizer()).optimize(q, [function], domain, last)
    return torch.tensor(found[keys].astype(float).to_numpy())


METHODS = {
    "Ours": ours,
    "Sample": sampled,
    "`optimize_acqf`": plain,
    "`_mixed`": mixed,
    "`_alternating`": alternating,
    "BoFire": bofire,
}


def is_feasible(problem, X):
    """The rivals meet their constraints only to their optimisers' tolerance."""
    if problem.space.contains(X).all():
        return True
    X = X.where(X.abs() > 1e-6, 0.0).clamp_max(problem.box[1])
    X[:, : problem.mixture] = X[:, : problem.mixture].where(
        X[:, : problem.mixture] == 0, X[:, : problem.mixture].clamp_min(problem.least)
    )
    return bool(problem.space.contains(X.float()).all())


def run(method, problem, function, q, **options):
    """Return the value and the seconds: NaN if it does not apply, and -inf if it fails."""
    start = time.process_time()
    try:
        X = method(problem, function, q, **options)
    except Exception:
        if method is ours:
            raise
        return -np.inf, np.nan
    seconds = time.process_time() - start
    if X is None:
        return np.nan, np.nan
    with torch.no_grad():
        return function(X[None]).item() if is_feasible(problem, X) else -np.inf, seconds


def case(problem, seed):
    is_surrogate, is_noisy, q = seed % 2 == 0, seed % 4 > 1, 3 if seed % 8 == 7 else 1
    # A rival may leave its function changed, so each gets a new one, with the same base samples.
    functions = (acquisition(problem, seed, is_surrogate, is_noisy) for _ in METHODS)
    return [run(*each, q) for each in zip(METHODS.values(), itertools.repeat(problem), functions)]


def comparison(first_seed, seeds):
    def cell(runs, place):
        values, seconds = runs[:, place].T
        if np.isnan(values).all():
            return ""
        share = np.median(np.exp(values - np.nanmax(runs[..., 0], 1)))
        failed = f", {count} failed" if (count := np.isinf(values).sum()) else ""
        return f"{share:.2f}, {np.nanmedian(seconds):.2g} s{failed}"

    def level(runs):
        wins = runs[:, 0, 0] >= np.nanmax(runs[:, 1:, 0], 1) - LEVEL
        return f"{wins.sum()} of {len(wins)}"

    def rows():
        every = []
        for problem in PROBLEMS:
            runs = np.array([case(problem, first_seed + seed) for seed in range(seeds)])
            every.append(runs)
            yield [problem.name, level(runs), *(cell(runs, j) for j in range(len(METHODS)))]
        yield ["**All**", level(np.vstack(every)), *[""] * len(METHODS)]

    print(f"""### The next points, beside other optimisers

Each space has {seeds} fitted models of random functions that were not used in tuning: half from
`fit_surrogate`, and half BoTorch's default GP or `MixedSingleTaskGP`. Half the acquisition
functions are `LogExpectedImprovement` and half `qLogNoisyExpectedImprovement`. One in eight is a
batch of three. "Level" counts the cases in which our expected improvement is at least 99% of the
best rival's. The other cells give the median of a method's over the best that any found, and its
median time. A failure is an error or an infeasible point.

"Sample" is `optimize_acqf_discrete` on {SAMPLE:,} points of the space. `optimize_acqf` and
`optimize_acqf_mixed` get {RESTARTS} restarts and {RAW_SAMPLES} raw samples.
`optimize_acqf_mixed_alternating` and BoFire's optimiser run at their defaults. They may all repeat
a run, so ours has `allow_repeats=True`.""")
    table(["Space", "Level", *METHODS], rows())


def large_cases():
    mixture = Problem(
        "5 in a mixture, 3 reals, 1 integer, 1 category", 8, 48, (4,), (4,), mixture=5
    )
    sparse = Problem("5 of 60 ingredients", 60, 60, mixture=60, counts=(1, 5), least=0.02)
    cases = [(PROBLEMS[1], 24, None), (mixture, 24, None), (mixture, 24, [5]), (sparse, 1, None)]

    def rows():
        for (problem, q, shared), is_surrogate in itertools.product(cases, (True, False)):
            function = acquisition(problem, 0, is_surrogate, is_noisy=True)
            value, seconds = run(ours, problem, function, q, shared=shared)
            rival = [""] * 2 if shared else run(sampled, problem, function, q)
            name = problem.name + ", one real shared" * bool(shared)
            gain = "" if shared else float(np.exp(value - rival[0]))
            yield [name, q, "surrogate" if is_surrogate else "BoTorch's", seconds, rival[1], gain]

    print("Large cases, once each, with `qLogNoisyExpectedImprovement`:")
    table(["Space", "q", "Model", "Seconds", "Sample, seconds", "Ours / the sample's"], rows())


def learning_everywhere():
    box = torch.tensor([[-np.pi] * 3, [np.pi] * 3], dtype=torch.float64)

    def rows():
        for seed in range(3):
            X = draw_design(box, 20, seed=seed)
            a, b, c = X.T
            model = fit_surrogate(X, a.sin() * (1 + c**4 / 10) + 7 * b.sin() ** 2, box)
            seconds = []
            for q in (1, 10):
                start = time.process_time()
                optimize_acqf_space(qPredictionVarianceReduction(model, box), box, q, seed=0)
                seconds.append(time.process_time() - start)
            yield [seed, *seconds]

    print("`qPredictionVarianceReduction` on surrogates of 20 runs of Ishigami's function:")
    table(["Design's seed", "Seconds, q = 1", "Seconds, q = 10"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=1000, help="Tuning used those below 100.")
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    comparison(options.first_seed, options.seeds)
    large_cases()
    learning_everywhere()
