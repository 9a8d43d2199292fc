"""Designs in random spaces that mix every argument of `DesignSpace`: are they feasible, and quick?

`python -m benchmarks.random_spaces 300 600` runs the cases with those seeds instead, and
`describe(seed)` gives one case's arguments.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
import torch

from benchmarks.common import in_capped_child, table
from botorch_spacefill import DesignSpace, draw_design
from tests.spaces.helpers import assert_valid

CASES, POINTS, QUICK_SECONDS = 300, 20, 5
GIGABYTES, CPU_SECONDS = 2, 30


class Sketch:
    """The arguments of a space, and one point that every constraint is made to allow."""

    def __init__(self, rng, d):
        self.rng, self.d = rng, d
        self.bounds, self.point = np.zeros((2, d)), np.zeros(d)
        self.options = {name: {} for name in ("discrete_dims", "cat_dims", "fixed_features")}
        self.options |= {name: [] for name in ("log_dims", "optional_dims")}
        for name in ("inequality", "equality", "nonlinear_inequality", "cardinality"):
            self.options[f"{name}_constraints"] = []

    def some(self, columns, most):
        size = self.rng.integers(min(2, len(columns)), min(most, len(columns)) + 1)
        return sorted(self.rng.choice(columns, size, replace=False).tolist())

    def add_setting(self, column):
        rng = self.rng
        kind = rng.choice(["plain", "log", "integer", "levels", "category"], p=[0.4, *[0.15] * 4])
        scale, levels = 10.0 ** rng.integers(-2, 3), None
        ends = scale * (rng.choice([-1, 0, 0.2, 2]) + np.array([0, rng.uniform(1, 4)]))
        self.point[column] = rng.uniform(*ends)
        if kind == "log":
            ends = scale * np.array([10.0 ** -rng.integers(1, 5), 1])
            self.point[column] = np.exp(rng.uniform(*np.log(ends)))
            self.options["log_dims"].append(column)
        elif kind == "integer":
            levels = list(range(1, rng.choice([3, 6, 11, 101])))
        elif kind == "levels":
            levels = sorted(scale * rng.choice([1, 2, 2.5, 4, 5, 8, 10, 16, 20], 4, replace=False))
        elif kind == "category":
            levels = list(range(rng.integers(3, 7)))
        if levels:
            self.options["cat_dims" if kind == "category" else "discrete_dims"][column] = levels
            ends, self.point[column] = (levels[0], levels[-1]), rng.choice(levels)
        self.bounds[:, column] = ends

    def add_ingredients(self, columns):
        """Amounts of one kind, of which a few are present, and which may have a fixed total."""
        rng, count = self.rng, len(columns)
        kind = rng.choice(["plain", "log", "percent", "steps", "mixed"], p=[0.4, *[0.15] * 4])
        sparse, most = rng.random() < 0.75, rng.integers(2, min(count, 8) + 1)
        present = rng.choice(columns, rng.integers(2, most + 1) if sparse else count, replace=False)
        parts = 100 if kind == "percent" or len(present) > 10 else 20
        whole = 100 if kind == "percent" else 1
        shares = (
            1 + rng.multinomial(parts - len(present), rng.dirichlet([3] * len(present)))
        ) / parts
        self.point[present] = (shares * whole).round(9)
        same_cap = rng.random() < 0.5
        for column in columns:
            own = rng.choice(["plain", "log", "steps"]) if kind == "mixed" else kind
            cap = min(max(shares.max() + 0.1, 0.0 if same_cap else rng.uniform(0.2, 1)), 1)
            ends = rng.choice([0, 0.5 / parts]), cap * whole
            if own == "log":
                ends = 1e-3, cap
                self.options["log_dims"].append(column)
            elif own in ("percent", "steps"):
                levels = [round(k * whole / parts, 9) for k in range(1, int(cap * parts) + 1)]
                self.options["discrete_dims"][column], ends = levels, (levels[0], levels[-1])
            self.bounds[:, column] = ends
        if sparse:
            least = int(rng.integers(len(present) + 1))
            self.options["cardinality_constraints"].append((columns, least, int(most)))
        if sparse and count > 3 and rng.random() < 0.3:
            group = self.some(columns, 5)
            used = np.count_nonzero(self.point[group])
            self.options["cardinality_constraints"].append((group, min(used, 1), max(used, 1)))
        if rng.random() < 0.7:
            self.options["equality_constraints"].append((columns, [1.0] * count, float(whole)))
        for _ in range(rng.integers(3)):  # Prices, or other properties of a blend.
            self.add_limit(columns, rng.uniform(1, 30, count).round(1) * rng.choice([-1, -1, 1]))

    def add_limit(self, columns, weights):
        value = weights @ self.point[columns]
        room = self.rng.choice([0.02, 0.1, 0.3]) * max(abs(value), 0.5)
        self.options["inequality_constraints"].append((columns, weights.tolist(), value - room))

    def add_nonlinear(self, columns):
        rng = self.rng
        scales = torch.tensor(abs(self.bounds[:, columns]).max(0))
        centre, shape = torch.tensor(rng.random(len(columns))), rng.integers(4)

        def value(x):
            u = x[columns] / scales
            forms = (u - centre).square().sum, (u[0] * u[-1]).neg, (u * u.roll(1)).sum, u.sin().sum
            return forms[shape]()

        limit = value(torch.tensor(self.point)).item()
        limit += rng.choice([0.05, 0.3]) * max(abs(limit), 0.2)
        one_at_a_time = rng.random() < 0.3
        function = (
            (lambda x: limit - value(x).item()) if one_at_a_time else lambda x: limit - value(x)
        )
        self.options["nonlinear_inequality_constraints"].append((function, True))


def describe(seed):
    """Return the bounds and the other arguments of a space that is not empty."""
    rng = np.random.default_rng(seed)
    d = int(rng.integers(2, 31))
    sketch, order = Sketch(rng, d), rng.permutation(d).tolist()
    options, count = sketch.options, rng.integers(3, d + 1) if d > 3 and rng.random() < 0.65 else 0
    ingredients, settings = sorted(order[:count]), sorted(order[count:])
    if ingredients:
        sketch.add_ingredients(ingredients)
    for column in settings:
        sketch.add_setting(column)
    numbers = [column for column in settings if column not in options["cat_dims"]]
    continuous = [column for column in numbers if column not in options["discrete_dims"]]
    if numbers and rng.random() < 0.4:
        options["optional_dims"] = sketch.some(numbers, 6)
        sketch.point[[c for c in options["optional_dims"][1:] if rng.random() < 0.5]] = 0.0
    if len(settings) > 3 and rng.random() < 0.25:
        options["fixed_features"] = {settings[0]: sketch.point[settings[0]]}
    widths = np.diff(sketch.bounds, axis=0)[0].clip(1e-9)
    if len(continuous) > 2 and rng.random() < 0.3:
        columns = sorted({*sketch.some(continuous, 6), *sketch.some(numbers, 2)})
        weights = rng.uniform(0.5, 2, len(columns)) / widths[columns]
        options["equality_constraints"].append((columns, weights, weights @ sketch.point[columns]))
    for _ in range(rng.integers(4) if numbers else 0):
        columns = sketch.some(numbers + ingredients, 8)
        sketch.add_limit(columns, rng.normal(size=len(columns)) / widths[columns])
    for _ in range(rng.choice([0, 1, 2], p=[0.6, 0.3, 0.1]) if numbers or ingredients else 0):
        sketch.add_nonlinear(sketch.some(numbers + ingredients, 10))
    return torch.tensor(sketch.bounds), {name: value for name, value in options.items() if value}


def run(seed):
    """Return how a case ended, and the CPU seconds of making the space and its design."""
    bounds, options = describe(seed)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        X = draw_design(DesignSpace(bounds, **options), POINTS, seed=seed, allow_repeats=True)
    seconds, X = time.process_time() - start, X.unique(dim=0)
    try:
        assert_valid(X, len(X), bounds, **options)
    except AssertionError:
        return "An infeasible point", seconds
    warned = any(each.category.__name__ == "SamplingWarning" for each in caught)
    return "Feasible" + ", and it says that few patterns were found" * warned, seconds


def main(first=0, last=CASES):
    draw_design(DesignSpace([[0, 0], [1, 1]], inequality_constraints=[([0, 1], [1, 1], 1)]), 2)
    endings, times = Counter(), []
    for seed in range(first, last):
        result = in_capped_child(lambda seed=seed: run(seed), GIGABYTES, CPU_SECONDS)
        ending, seconds = (result, CPU_SECONDS) if isinstance(result, str) else result
        if ending != "Feasible" or seconds > QUICK_SECONDS:
            print(f"Seed {seed}: {ending}, {seconds:.1f} s", file=sys.stderr, flush=True)
        endings[ending] += 1
        times.append(seconds)
    print(
        f"### Random spaces\n\nA design of {POINTS} points in each of {last - first} random spaces "
        "of 2 to 30 columns, which mix levels, categories, log scales, fixed and optional columns, "
        "counts, and linear and nonlinear constraints. Each runs in a process that is capped at "
        f"{GIGABYTES} GB and {CPU_SECONDS} CPU seconds, and its points are checked by other code."
    )
    table(["Ending", "Cases"], sorted(endings.items()))
    quick = f"{np.mean(np.array(times) < QUICK_SECONDS):.1%}"
    table(
        [f"Under {QUICK_SECONDS} s", "Median, s", "95% quantile, s", "Longest, s"],
        [[quick, *np.quantile(times, [0.5, 0.95, 1]).tolist()]],
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
