"""What cheap simulations, earlier campaigns and descriptors are worth. About ten minutes.

The published tables are read from the folder that the variable OLYMPUS_TABLES names.
"""

import argparse
import itertools
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import MultiTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from scipy.stats import qmc

from botorch_spacefill import DesignSpace, draw_design, fit_surrogate, suggest

from .common import geometric_mean, optional, table
from .fidelities import PAIRS
from .held_out import FAMILIES

SEEDS = range(100, 103)
LEAST_RATIO = 0.01  # So that one function that becomes exact cannot hide the others.


def moments(model, X, noise: bool = False) -> tuple[np.ndarray, np.ndarray]:
    with torch.no_grad():
        posterior = model.posterior(torch.as_tensor(X)[:, None], observation_noise=noise)
    return posterior.mean.flatten().numpy(), posterior.variance.flatten().numpy()


def scores(mean: np.ndarray, variance: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    errors = mean - truth
    return np.sqrt(np.mean(errors**2)), np.mean(errors**2 < 1.96**2 * variance)


def ours(pair, U, y, labels, new):
    bounds = np.transpose(pair.bounds)
    return moments(fit_surrogate(pair.at(U), y, bounds, source=(labels, 1)), pair.at(new))


def multi_task(pair, U, y, labels, new):
    X = torch.from_numpy(np.column_stack([U, labels]))
    model = MultiTaskGP(X, torch.from_numpy(y)[:, None], task_feature=-1, output_tasks=[1])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return moments(model, new)


def mfk(pair, U, y, labels, new):
    model = optional("smt.applications").MFK(theta0=[1.0] * U.shape[1], print_global=False)
    model.set_training_values(U[labels == 0], y[labels == 0], name=0)
    model.set_training_values(U[labels == 1], y[labels == 1])
    model.train()
    return model.predict_values(new)[:, 0], model.predict_variances(new)[:, 0]


def pairs() -> None:
    print(f"""### A cheap simulation

Each of the {len(PAIRS)} published pairs has 10 d + 10 cheap runs and d + 4 costly ones, from
separate calls of `draw_design`, for {len(SEEDS)} seeds. None was used in tuning. Cells give the
RMSE over that of a surrogate of the costly runs alone (a geometric mean, with each ratio counted as
at least {LEAST_RATIO}), and how often the 95% interval holds. In other units, the cheap values are
multiplied by -1,000. The unrelated source is a random function. These two have two seeds.""")
    methods = {"`source`": ours, "`MultiTaskGP`": multi_task}
    methods |= {"SMT's MFK": mfk} if optional("smt.applications") else {}

    def run(pair, seed: int, kind: str) -> list[tuple[float, float, float]]:
        d, rng = len(pair.bounds), np.random.default_rng(seed)
        cube, new = [[0.0] * d, [1.0] * d], qmc.Sobol(d, rng=0).random(512)
        cheap, costly = (
            draw_design(cube, n, seed=seed + n, effort=0.1) for n in (10 * d + 10, d + 4)
        )
        U, labels = np.vstack([cheap, costly]), np.repeat([0, 1], [len(cheap), len(costly)])
        other = pair.cheap(*pair.at(U).T) * (-1000 if kind == "units" else 1)
        if kind == "unrelated":
            other = FAMILIES[["Smooth GP draw", "Rough GP draw"][seed % 2]](
                rng, rng.random((3, d))
            )(U)
        y, truth = np.where(labels, pair.costly(*pair.at(U).T), other), pair.costly(*pair.at(new).T)
        unit, _ = scores(
            *ours(pair, U[len(cheap) :], y[len(cheap) :], [1] * len(costly), new), truth
        )
        found = []
        for method in methods.values():
            start = time.process_time()
            error, held = scores(*method(pair, U, y, labels, new), truth)
            found.append((max(error / unit, LEAST_RATIO), held, time.process_time() - start))
        return found

    def cells(runs) -> list[str]:
        return [
            f"{geometric_mean(r):.3f}, {h.mean():.0%}" for r, h, _ in np.transpose(runs, (1, 2, 0))
        ]

    runs = {name: [run(pair, seed, "") for seed in SEEDS] for name, pair in PAIRS.items()}
    runs["**All**"] = every = np.concatenate([*runs.values()])
    for title, kind in (("**In other units**", "units"), ("**An unrelated source**", "unrelated")):
        runs[title] = [run(pair, seed, kind) for pair in PAIRS.values() for seed in SEEDS[:2]]
    seconds = ["Seconds to fit and predict, median", *np.median(every[..., 2], 0)]
    table(["Pair", *methods], [*([name, *cells(own)] for name, own in runs.items()), seconds])


def descriptors() -> None:
    print("""### Descriptors

There are 30 labels, two further inputs and 22 runs of `draw_design`, with noise of 0.05 standard
deviations. The outcome is a random function of those inputs and of two properties of the label. A
further effect of each label, of 0.1 standard deviations, is missed by every descriptor. Plain
labels get their own design. Each row has eight families of functions and three seeds.""")
    kinds = {
        "The two properties": lambda rng, own: own,
        "Those, and three that do not matter": lambda rng, own: np.c_[own, rng.random((30, 3))],
        "200 noisy mixtures of those five": lambda rng, own: (
            np.c_[own, rng.random((30, 3))] @ rng.normal(size=(5, 200))
            + rng.normal(0, 0.2, (30, 200))
        ),
        "Five that do not matter": lambda rng, own: rng.random((30, 5)),
    }
    labels, found = [f"L{k}" for k in range(30)], {name: [] for name in kinds}

    def run(f, column, seed: int) -> tuple[float, float]:
        space = DesignSpace({"label": column, "a": (0, 1), "b": (0, 1)})
        X, new = draw_design(space, 22, seed=seed, effort=0.1), space.sample(512, seed=0)
        y = f(X.numpy()) + 0.05 * np.random.default_rng(seed).normal(size=22)
        return scores(*moments(fit_surrogate(X, y, space), new), f(new.numpy()))

    for seed, family in enumerate([*FAMILIES] * 3, SEEDS[0]):
        rng = np.random.default_rng(seed)
        own, g, missed = (
            rng.random((30, 2)),
            FAMILIES[family](rng, rng.random((3, 4))),
            rng.normal(size=30),
        )
        spread = g(rng.random((4096, 4))).std()

        def f(X, own=own, g=g, missed=missed, spread=spread):
            return (
                g(np.c_[own[codes := X[:, 0].astype(int)], X[:, 1:]]) / spread + 0.1 * missed[codes]
            )

        unit, _ = run(f, labels, seed)
        for name, describe in kinds.items():
            error, held = run(f, pd.DataFrame(describe(rng, own), labels), seed)
            found[name].append((error / unit, held))
    columns = {name: np.transpose(own) for name, own in found.items()}
    rows = [
        [name, geometric_mean(r), r.max(), f"{h.mean():.0%}"] for name, (r, h) in columns.items()
    ]
    table(["Descriptors", "RMSE / plain labels'", "Worst", "Held"], rows)


# Each table's column that tells its campaigns apart, and the number of earlier campaigns.
CAMPAIGNS = {
    "Buchwald, another aryl halide": ("buchwald_a", "aryl_halide", 1),
    "Buchwald, two others": ("buchwald_a", "aryl_halide", 2),
    "Fullerenes, another temperature": ("fullerenes", "temperature", 1),
    "Perovskites, another organic ion": ("perovskites", "organic", 1),
    "Dye lasers, another fragment": ("dye_lasers", "frag_c", 1),
}
_EARLIER_RUNS, _BATCH, _CHOICES = 100, 6, 24


def campaign(name: str, seed: int) -> tuple[dict, pd.DataFrame, pd.DataFrame, tuple]:
    """Return a space, the earlier runs, all the target's in a random order, and `source`."""
    file, column, count = CAMPAIGNS[name]
    rows = pd.read_csv(Path(os.environ["OLYMPUS_TABLES"]) / f"{file}.csv").sample(
        frac=1, random_state=seed
    )
    sizes = rows[column].value_counts().sort_index()
    target, *others = np.random.default_rng(seed).permutation(sizes.index[sizes > 10])[: count + 1]
    space = {
        key: (cells.min(), cells.max()) if cells.dtype.kind in "if" else sorted({*cells})
        for key, cells in rows.drop(columns=[column, "y"]).items()
    }
    earlier = rows[rows[column].isin(others)].groupby(column).head(_EARLIER_RUNS)
    return space, earlier, rows[rows[column] == target], (column, target)


def tables() -> None:
    print(f"""### An earlier campaign

Published tables from [Olympus](https://github.com/aspuru-guzik-group/olympus), with the outcome in
a last column `y`, are divided by one column. The new campaign has 8 random runs, and an earlier
campaign up to {_EARLIER_RUNS}. Each row has 12 random choices of both. The intervals allow for
noise. Three of these tables, divided by other columns, were used in tuning.""")
    found = {name: [] for name in CAMPAIGNS}
    for name, seed in itertools.product(CAMPAIGNS, range(100, 112)):
        space, earlier, own, source = campaign(name, seed)
        new, truth = DesignSpace(space).from_table(own[8:]), own.y[8:].values
        alone = fit_surrogate(own[:8], "y", space)
        model = fit_surrogate(pd.concat([earlier, own[:8]]), "y", space, source=source)
        (unit, _), (error, held) = (scores(*moments(m, new, True), truth) for m in (alone, model))
        found[name].append((error / unit, held))
    found["**All**"] = np.concatenate([*found.values()])
    columns = {name: np.transpose(own) for name, own in found.items()}
    rows = [
        [name, geometric_mean(r), r.max(), f"{h.mean():.0%}"] for name, (r, h) in columns.items()
    ]
    table(["Campaigns", "RMSE / that of the new runs alone", "Worst", "Held"], rows)


def _by_surrogate(space, runs, left, source):
    model = fit_surrogate(runs, "y", space, source=source)
    points = suggest(model, left[list(space)], _BATCH, maximize="y", seed=0)
    return left[(DesignSpace(space).from_table(left)[:, None] == points).all(2).any(1).numpy()]


def _by_baybe(space, runs, left, source):
    kinds, (column, target) = optional("baybe.parameters"), source
    parameters = [kinds.CategoricalParameter(key, own) for key, own in space.items()]
    parameters.append(kinds.TaskParameter(column, sorted({*runs[column]}), active_values=[target]))
    region = optional("baybe.searchspace").SearchSpace.from_dataframe(
        left[[*space, column]], parameters
    )
    goal = optional("baybe.targets").NumericalTarget("y").to_objective()
    points = (
        optional("baybe.recommenders").BotorchRecommender().recommend(_BATCH, region, goal, runs)
    )
    return left.merge(points[list(space)])


def optimisation() -> None:
    print(f"""### Optimising with an earlier campaign

After two random runs of the new campaign comes one batch of {_BATCH}, from all the rows that are
left. Ours is from `suggest`, and BayBE 0.15 has its defaults and a `TaskParameter`. Cells give the
mean gap from the best run to the table's best row, in standard deviations, with a 95% interval over
{_CHOICES} choices of the campaigns.""")
    methods = {"`source`": _by_surrogate, "Without the earlier campaign": _by_surrogate}
    methods |= {"BayBE": _by_baybe} if optional("baybe") else {}

    def gap(method: str, name: str, seed: int) -> tuple[float, float]:
        (space, earlier, own, source), start = campaign(name, seed), time.process_time()
        runs = own[:2] if "Without" in method else pd.concat([earlier, own[:2]])
        best = pd.concat([own[:2], methods[method](space, runs, own[2:], source)]).y.max()
        return (own.y.max() - best) / own.y.std(), time.process_time() - start

    rows, seconds = [], []
    for name in ("Buchwald, another aryl halide", "Dye lasers, another fragment"):
        runs = np.array(
            [[gap(method, name, seed) for seed in range(100, 100 + _CHOICES)] for method in methods]
        )
        margins = stats.t.ppf(0.975, _CHOICES - 1) * stats.sem(runs[..., 0], 1)
        rows.append([name, *map("{:.2f} ± {:.2f}".format, runs[..., 0].mean(1), margins)])
        seconds.append(runs[..., 1].mean(1))
    table(["Campaigns", *methods], [*rows, ["Seconds for the batch", *np.mean(seconds, 0)]])


if __name__ == "__main__":
    parts = {each.__name__: each for each in (pairs, descriptors, tables, optimisation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=list(parts))
    only = parser.parse_args().only
    warnings.simplefilter("ignore")
    for name in [only] if only else parts:
        if name in ("tables", "optimisation") and "OLYMPUS_TABLES" not in os.environ:
            print(f"The part `{name}` was left out, since OLYMPUS_TABLES names no folder.\n")
        else:
            parts[name]()
