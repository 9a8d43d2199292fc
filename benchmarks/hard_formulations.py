"""The time and memory of designs in formulations that are hard to sample, beside their limits."""

import numpy as np

from benchmarks.common import peak_memory, table

POINTS, GIGABYTES = 10, 0.5


def total(d, value):
    return range(d), [1.0] * d, value


def cap(prices, most):
    return range(len(prices)), -np.asarray(prices, float), -most


def integer_doses(d=30, most=5, budget=900):
    return [[1] * d, [10] * d], {
        "discrete_dims": {j: range(1, 11) for j in range(d)},
        "inequality_constraints": [cap(10 + np.arange(d), budget)],
        "cardinality_constraints": [(range(d), 0, most)],
    }


def cheap_blend(prices=range(1, 31), most=5, largest=0.3, price=3):
    d = len(prices)
    return [[0.01] * d, [largest] * d], {
        "equality_constraints": [total(d, 1)],
        "inequality_constraints": [cap(prices, price)],
        "cardinality_constraints": [(range(d), 0, most)],
    }


def whole_percents(d=30, most=4, price=10):
    return [[1] * d, [100] * d], {
        "discrete_dims": {j: range(1, 101) for j in range(d)},
        "equality_constraints": [total(d, 100)],
        "inequality_constraints": [cap(range(1, d + 1), 100 * price)],
        "cardinality_constraints": [(range(d), 0, most)],
    }


def log_ingredients(d=10, least=2, most=4):
    return [[1e-3] * d, np.linspace(0.4, 1, d).tolist()], {
        "log_dims": range(d),
        "equality_constraints": [total(d, 1)],
        "cardinality_constraints": [(range(d), least, most)],
    }


def shuffled(d):
    return np.random.default_rng(0).permutation(d) + 1


# Each has the call that makes it, and its limit in seconds.
CASES = {
    "At most 5 of 30 integer doses from 1 to 10, under a budget": ("integer_doses()", 10),
    "At most 8 of 60, under a tight budget": ("integer_doses(60, 8, 500)", 10),
    "At most 5 of 30 ingredients, 1% to 30% each, under a low price": ("cheap_blend()", 15),
    "At most 8 of 60, up to 20% each, in shuffled order": (
        "cheap_blend(shuffled(60), 8, 0.2, 4)",
        15,
    ),
    "At most 4 of 30 in whole percents, under a price": ("whole_percents()", 10),
    "At most 7 of 50, under a low price": ("whole_percents(50, 7, 3)", 10),
    "2 to 4 of 10 log-scaled ingredients, each with its own cap": ("log_ingredients()", 10),
    "3 to 8 of 40": ("log_ingredients(40, 3, 8)", 10),
}
SETUP = """
from benchmarks.hard_formulations import *
from botorch_spacefill import DesignSpace, draw_design
bounds, options = {}
"""
DRAW = "draw_design(space, POINTS, seed={})"
MODEL = """
import torch
from botorch.models import SingleTaskGP
from botorch_spacefill import DesignSpace, marginalize
torch.set_default_dtype(torch.float64)
X, grid = torch.rand(100, 3), torch.rand(10_000, 3)
model = SingleTaskGP(X, X.sum(1, keepdim=True).sin())
average = marginalize(model, [[0], [1]], dims=[2])
model.posterior(grid[:2]), average.posterior(grid[:2, :2])
"""
LARGE = {
    "Means at 10,000 points, of a GP with 100": "model.posterior(grid).mean",
    "The same of its average over one input": "average.posterior(grid[:, :2]).mean",
    "Refusing a count on 5,000 columns": (
        "try: DesignSpace([[0] * 5000, [1] * 5000], "
        "cardinality_constraints=[(range(5000), 0, 5)])\nexcept ValueError: pass"
    ),
}


def main():
    rows = []
    for name, (call, limit) in CASES.items():
        build = "space = DesignSpace(bounds, **options); "
        seconds, first = peak_memory(SETUP.format(call), build + DRAW.format(0))
        _, later = peak_memory(SETUP.format(call), build + "; ".join(map(DRAW.format, range(6))))
        met = seconds < limit and max(first, later) < GIGABYTES
        rows.append([name, seconds, limit, first, later, "yes" if met else "**no**"])
    print(
        f"### Hard formulations\n\nMaking the space and a design of {POINTS} points, in a new "
        "process. The memory is the peak above that after the imports, and its limit is "
        f"{GIGABYTES} GB. The last peak is that of six designs in the one space."
    )
    table(["Space", "Seconds", "Limit", "GB", "GB after six", "Within the limits"], rows)
    large = [[name, *peak_memory(MODEL, code)] for name, code in LARGE.items()]
    table(["Other large calls", "Seconds", "GB"], large)


if __name__ == "__main__":
    main()
