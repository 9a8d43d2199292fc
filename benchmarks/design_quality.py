"""The default designs against Sobol' and five optimised Latin hypercubes."""

import argparse
import time

import numpy as np
import torch
from scipy.stats import gmean, qmc

from botorch_spacefill import DesignEngine, draw_design

from .common import optional, table
from .design_scores import NAMES, covering, scores, sobol

SIZES = [
    (2, 10),
    (2, 20),
    (2, 100),
    (3, 30),
    (5, 12),
    (6, 60),
    (10, 20),
    (10, 100),
    (20, 40),
    (50, 100),
]
BEST_KNOWN_RADII = {5: 0.326161, 6: 0.298727, 10: 0.218234, 30: 0.122037}


def cube(d):
    return [[0.0] * d, [1.0] * d]


def find_peers():
    """Return each peer's `draw(d, n, seed)`, or None if it is not installed."""
    openturns, smt, pydoe = map(optional, ("openturns", "smt.sampling_methods", "pydoe"))

    def from_scipy(d, n, seed):
        return qmc.LatinHypercube(d, scramble=False, optimization="random-cd", rng=seed).random(n)

    def from_openturns(criterion):
        def draw(d, n, seed):
            openturns.RandomGenerator.SetSeed(seed)
            joint = getattr(openturns, "JointDistribution", None) or openturns.ComposedDistribution
            start = openturns.LHSExperiment(joint([openturns.Uniform(0, 1)] * d), n, True, False)
            profile = openturns.GeometricProfile(10.0, 0.95, 5000)
            search = openturns.SimulatedAnnealingLHS(
                start, getattr(openturns, criterion)(), profile
            )
            return np.array(search.generate())

        return openturns and draw

    def from_smt(d, n, seed):
        return smt.LHS(xlimits=np.array(cube(d)).T, criterion="ese", seed=seed)(n)

    def from_pydoe(d, n, seed):
        return pydoe.maxpro_design(n, d, seed=seed)

    return {
        "SciPy random-cd": from_scipy,
        "OpenTURNS C2": from_openturns("SpaceFillingC2"),
        "OpenTURNS PhiP": from_openturns("SpaceFillingPhiP"),
        "SMT ESE": smt and from_smt,
        "pydoe MaxPro": pydoe and from_pydoe,
    }


def measure(draw, seeds):
    """Return the median scores (sizes x 5) and seconds (sizes)."""
    results = np.empty((len(SIZES), seeds, len(NAMES) + 1))
    for row, (d, n) in enumerate(SIZES):
        for seed in range(seeds):
            start = time.perf_counter()
            X = draw(d, n, seed)
            results[row, seed, -1] = time.perf_counter() - start
            results[row, seed, :-1] = scores(X)
    medians = np.median(results, axis=1)
    return medians[:, :-1], medians[:, -1]


def cells(*ratios):
    return [" / ".join(f"{ratio:.2f}" for ratio in cell) for cell in zip(*ratios, strict=True)]


def one_shot(reference, seeds):
    peers = find_peers()
    results = {name: measure(draw, seeds) for name, draw in peers.items() if draw}
    best = np.min([reference, *(values for values, _ in results.values())], axis=0)
    ours, seconds = measure(lambda d, n, seed: draw_design(cube(d), n, seed=seed), seeds)
    to_sobol, to_best = ours / reference, ours / best
    print(f"""### Design quality

Scores on the unit cube, lower being better, as medians over {seeds} seeds (11 for Sobol'): covering
radius (a lower bound past d = 2), inverse packing radius, centred L2 discrepancy, covering radius
of the columns, and mean kriging variance under a Matérn 5/2. Each cell is `draw_design` divided by
scrambled Sobol', then by whichever peer is best on that score and size. The default's weights were
chosen at these sizes, with other seeds for the most part.""")
    rows = [
        [d, n, *cells(to_sobol[row], to_best[row]), f"{seconds[row]:.2f}"]
        for row, (d, n) in enumerate(SIZES)
    ]
    rows.append(["Geometric mean", "", *cells(gmean(to_sobol), gmean(to_best)), ""])
    rows.append(["Target", "", *cells([1] * 5, [0.98, 1.05, 1.01, 1.0, 0.96]), "2"])
    table(["d", "n", *NAMES, "Seconds"], rows)
    print(
        f"{(to_best.round(2) <= 1).sum()} of {to_best.size} cells are at or below 1.00 of the best "
        f"peer (goal: all), and the worst is {to_best.max():.2f} (target: 1.15). Geometric means "
        "against Sobol':"
    )
    results["draw_design"] = ours, seconds
    table(
        ["Generator", *NAMES, "Seconds"],
        [
            [name, *cells(gmean(results[name][0] / reference)), f"{gmean(results[name][1]):.2f}"]
            if name in results
            else [name, *["missing"] * 6]
            for name in (*peers, "draw_design")
        ],
    )


def any_time(reference, seeds):
    ours, seconds = measure(lambda d, n, seed: DesignEngine(cube(d), seed=seed).draw(n), seeds)
    ratios = ours / reference
    print("The first n points of a `DesignEngine`, which is not told n, divided by Sobol':")
    rows = [[*size, *cells(ratios[row]), f"{seconds[row]:.2f}"] for row, size in enumerate(SIZES)]
    rows.append(["Geometric mean", "", *cells(gmean(ratios)), ""])
    rows.append(["Target", "", *cells([0.95, 0.75, 1.0, 1.1, 0.88]), ""])
    table(["d", "n", *NAMES, "Seconds"], rows)


def covering_option(seeds):
    print('`objective="covering"` in the unit square, at the worst of the seeds:')
    rows = []
    for n, best in BEST_KNOWN_RADII.items():
        start = time.perf_counter()
        designs = [draw_design(cube(2), n, seed=s, objective="covering") for s in range(seeds)]
        seconds = (time.perf_counter() - start) / seeds
        radius = max(covering(X.numpy()) for X in designs)
        rows.append([n, f"{radius:.6f}", f"{best:.6f}", f"{radius / best:.4f}", "1.03", seconds])
    table(["n", "Radius", "Best known", "Ratio", "Target", "Seconds"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    reference = measure(sobol, 11)[0]
    one_shot(reference, seeds)
    any_time(reference, seeds)
    covering_option(seeds)
