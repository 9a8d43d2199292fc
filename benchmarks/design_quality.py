"""The default designs against Sobol' and five optimised Latin hypercubes."""

import argparse
import time

import numpy as np
import torch
from scipy.spatial.distance import pdist
from scipy.stats import gmean, qmc

from botorch_spacefill import DesignEngine, draw_design

from .common import best_time, optional, table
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
POWERS = [(2, 32), (3, 64), (4, 16), (6, 32), (8, 128), (12, 64)]  # Sobol' is best at these n.
EVERY = SIZES + POWERS
BEST_KNOWN_RADII = {5: 0.326161, 6: 0.298727, 10: 0.218234, 30: 0.122037}


def cube(d):
    return [[0.0] * d, [1.0] * d]


def restarted(draw, loss):
    """Let a peer without a budget start afresh until the time is up, and keep its best design."""

    def within(d, n, seed, seconds):
        end, designs = time.perf_counter() + seconds, []
        while not designs or time.perf_counter() < end:
            designs.append(draw(d, n, 10_000 * seed + len(designs)))
        return min(designs, key=loss)

    return within


def stretched(draw, trial):
    """Give a peer as many iterations as a trial run says that it can make in the time."""

    def within(d, n, seed, seconds):
        spent = best_time(lambda: draw(d, n, seed, trial), 2)
        return draw(d, n, seed, max(trial, int(trial * seconds / spent)))

    return within


def find_peers():
    """Return each peer's `draw(d, n, seed, seconds)`, or None if it is not installed."""
    openturns, smt, pydoe = map(optional, ("openturns", "smt.sampling_methods", "pydoe"))

    def from_scipy(d, n, seed):
        return qmc.LatinHypercube(d, scramble=False, optimization="random-cd", rng=seed).random(n)

    def from_openturns(name):
        def draw(d, n, seed, iterations):
            openturns.RandomGenerator.SetSeed(seed)
            joint = getattr(openturns, "JointDistribution", None) or openturns.ComposedDistribution
            start = openturns.LHSExperiment(joint([openturns.Uniform(0, 1)] * d), n, True, False)
            criterion = getattr(openturns, name)()
            # Its default schedule is cold after 300 steps, and would waste the time.
            hottest = 0.3 / (n * d) * criterion.evaluate(start.generate())
            profile = openturns.GeometricProfile(hottest, 1e-3 ** (1 / iterations), iterations)
            return np.array(openturns.SimulatedAnnealingLHS(start, criterion, profile).generate())

        return openturns and stretched(draw, 5000)

    def from_smt(d, n, seed):
        return smt.LHS(xlimits=np.array(cube(d)).T, criterion="ese", seed=seed)(n)

    def from_pydoe(d, n, seed, iterations):
        return pydoe.maxpro_design(n, d, iterations=iterations, seed=seed)

    return {
        "SciPy random-cd": restarted(from_scipy, qmc.discrepancy),
        "OpenTURNS C2": from_openturns("SpaceFillingC2"),
        "OpenTURNS PhiP": from_openturns("SpaceFillingPhiP"),
        "SMT ESE": smt and restarted(from_smt, lambda X: -pdist(X).min()),
        "pydoe MaxPro": pydoe and stretched(from_pydoe, 200),
    }


def measure(draw, seeds, budgets=None):
    """Return the median scores (sizes x 5) and seconds (sizes)."""
    results = np.empty((len(EVERY), seeds, len(NAMES) + 1))
    for row, (d, n) in enumerate(EVERY):
        for seed in range(seeds):
            start = time.perf_counter()
            X = draw(d, n, seed) if budgets is None else draw(d, n, seed, budgets[row])
            results[row, seed, -1] = time.perf_counter() - start
            results[row, seed, :-1] = scores(X)
    medians = np.median(results, axis=1)
    return medians[:, :-1], medians[:, -1]


def cells(*ratios):
    return [" / ".join(f"{ratio:.2f}" for ratio in cell) for cell in zip(*ratios, strict=True)]


def by_size(seconds, *ratios):
    """Print a table of ratios, with their means for the powers of two and for the other sizes."""
    rows = []
    for name, part in (("Other n", slice(len(SIZES))), ("Powers of two", slice(len(SIZES), None))):
        for row in range(len(EVERY))[part]:
            rows.append([*EVERY[row], *cells(*(r[row] for r in ratios)), f"{seconds[row]:.2f}"])
        rows.append([f"**{name}**", "", *cells(*(gmean(r[part]) for r in ratios)), ""])
    table(["d", "n", *NAMES, "Seconds"], rows)


def one_shot(reference, seeds):
    peers = find_peers()
    ours, seconds = measure(lambda d, n, seed: draw_design(cube(d), n, seed=seed), seeds)
    results = {name: measure(draw, seeds, seconds) for name, draw in peers.items() if draw}
    to_best = ours / np.min([reference, *(values for values, _ in results.values())], axis=0)
    print(f"""### Design quality

Scores on the unit cube, lower being better, as medians over {seeds} seeds (11 for Sobol'): covering
radius (a lower bound past d = 2), inverse packing radius, centred L2 discrepancy, covering radius
of the columns, and mean kriging variance under a Matérn 5/2. Each cell is `draw_design` divided by
scrambled Sobol', then by whichever peer is best on that score and size. Bold rows are geometric
means. Each peer gets our time, as more iterations or else as restarts. The default's weights were
chosen at the first {len(SIZES)} sizes, with other seeds for the most part.""")
    by_size(seconds, ours / reference, to_best)
    contested = np.delete(to_best, NAMES.index("Axis gap"), axis=1)
    ahead, behind = (contested < 0.99).sum(), (contested > 1.01).sum()
    print(
        f"Any centred Latin hypercube has the same axis gap. Of the other {contested.size} cells, "
        f"we are over 1% ahead of the best peer in {ahead}, level in "
        f"{contested.size - ahead - behind} and over 1% behind in {behind}; the worst is "
        f"{contested.max():.2f}. Geometric means of each generator against Sobol':"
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
    print(f"The first n points of a `DesignEngine` over Sobol', as medians of {seeds} seeds:")
    by_size(seconds, ours / reference)


def covering_option(seeds):
    print('`objective="covering"` in the unit square, at the worst of the seeds:')
    rows = []
    for n, best in BEST_KNOWN_RADII.items():
        start = time.perf_counter()
        designs = [draw_design(cube(2), n, seed=s, objective="covering") for s in range(seeds)]
        seconds = (time.perf_counter() - start) / seeds
        radius = max(covering(X.numpy()) for X in designs)
        rows.append([n, f"{radius:.6f}", f"{best:.6f}", f"{radius / best:.4f}", seconds])
    table(["n", "Radius", "Best known", "Ratio", "Seconds"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    reference = measure(sobol, 11)[0]
    one_shot(reference, seeds)
    any_time(reference, 2 * seeds + 1)
    covering_option(seeds)
