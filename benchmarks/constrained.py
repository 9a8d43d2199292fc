"""Designs on simplices and polytopes, beside BoTorch's hit-and-run sampler."""

import time

import numpy as np
import torch
from botorch.utils.sampling import get_polytope_samples
from scipy.spatial.distance import cdist, pdist

from benchmarks.common import geometric_mean, table
from botorch_spacefill import DesignSpace, draw_design

SEEDS = range(3)
JUDGES = 10_000
SIMPLICES = [(3, 20), (4, 40), (6, 30), (8, 60), (13, 30), (13, 60)]
POLYTOPES = [(2, 20), (5, 30), (10, 20), (10, 60), (15, 40), (20, 20), (20, 60)]


def simplex(parts, rng):
    """Return the constraints of a mixture and an exact uniform sample of it."""
    total = (torch.arange(parts), torch.ones(parts, dtype=torch.float64), 1.0)
    return {"equality_constraints": [total]}, rng.dirichlet(np.ones(parts), JUDGES)


def polytope(d, rng):
    """Cut the cube by d random planes near its centre; sample what is left by rejection."""
    normals = rng.normal(size=(d, d))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    limits = normals.sum(1) / 2 - rng.uniform(0.1, 0.4, d)
    sample = np.empty((0, d))
    while len(sample) < JUDGES:
        X = rng.random((100_000, d))
        sample = np.concatenate([sample, X[(limits <= X @ normals.T).all(1)]])
    rows = [
        (torch.arange(d), torch.tensor(normal), float(limit))
        for normal, limit in zip(normals, limits, strict=True)
    ]
    return {"inequality_constraints": rows}, sample[:JUDGES]


def compare(d, n, constraints, judges):
    """Return our energy distance, packing radius and time, then BoTorch's, as means over seeds."""
    bounds = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
    blocks = np.array_split(judges, 20)
    within = sum(cdist(block, judges).sum() for block in blocks) / (JUDGES * (JUDGES - 1))

    def score(draw, seed):
        start = time.perf_counter()
        X = draw(seed).numpy()
        seconds = time.perf_counter() - start
        energy = 2 * cdist(X, judges).mean() - cdist(X, X).mean() - within
        return energy, pdist(X).min() / 2, seconds

    draws = (
        lambda seed: draw_design(DesignSpace(bounds, **constraints), n, seed=seed),
        lambda seed: get_polytope_samples(n, bounds, seed=seed, **constraints),
    )
    return [np.mean([score(draw, seed) for seed in SEEDS], axis=0) for draw in draws]


def main():
    torch.set_num_threads(1)
    print("### Simplices and polytopes\n")
    print(
        "`draw_design` on a `DesignSpace`, as a ratio to BoTorch's `get_polytope_samples` at its "
        f"defaults; means of {len(SEEDS)} seeds. The energy distance is taken to {JUDGES:,} "
        "independent, exactly uniform points (Dirichlet draws, or rejection from the cube). "
        "Each polytope is the unit cube cut by d random planes. The energy distance is what we "
        "minimise, and that sampler is a weak rival; the value study has stronger ones and a "
        "neutral judge."
    )
    rng, rows = np.random.default_rng(0), []
    for build, sizes in ((simplex, SIMPLICES), (polytope, POLYTOPES)):
        for d, n in sizes:
            ours, theirs = compare(d, n, *build(d, rng))
            rows.append([build.__name__, d, n, *(ours / theirs), ours[2]])
    means = [geometric_mean(row[column] for row in rows) for column in (3, 4, 5, 6)]
    table(
        ["Region", "d", "n", "Energy distance", "Packing radius", "Time", "Our seconds"],
        [*rows, ["geometric mean", "", "", *means]],
    )


if __name__ == "__main__":
    main()
