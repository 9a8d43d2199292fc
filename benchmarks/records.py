"""The maximin and discrepancy objectives beside the best published Latin hypercubes."""

import time

from scipy.spatial.distance import pdist
from scipy.stats import gmean, qmc

from botorch_spacefill import draw_design

from .common import table

SEEDS = range(2)
# From n and d to the score of the published points, on the centres of the strata.
RECORDS = {
    "maximin": {
        (20, 2): 0.212132034,
        (100, 2): 0.104403065,
        (30, 3): 0.348010217,
        (12, 5): 0.807946643,
        (50, 5): 0.577581163,
        (60, 6): 0.676387463,
        (20, 10): 1.26984251,
        (100, 10): 1.011582918,
    },
    "discrepancy": {
        (20, 2): 0.027737219,
        (100, 2): 0.00591384,
        (30, 3): 0.031861508,
        (12, 5): 0.148952457,
        (30, 5): 0.071424542,
        (20, 10): 0.337269573,
        (30, 10): 0.256457663,
        (100, 10): 0.11764048,
    },
}
TITLES = {
    "maximin": "The least distance; above 1 beats the record.",
    "discrepancy": "The centred L2 discrepancy; below 1 beats the record.",
}


def attempt(objective, n, d, effort, seed):
    start = time.perf_counter()
    X = draw_design([[0] * d, [1] * d], n, objective=objective, effort=effort, seed=seed).numpy()
    seconds = time.perf_counter() - start
    return pdist(X).min() if objective == "maximin" else qmc.discrepancy(X) ** 0.5, seconds


def main():
    print(f"""### Record designs

Each score is divided by that of the best published Latin hypercube, and is a geometric mean over
{len(SEEDS)} seeds. The maximin records are those of Husslage, Rennen, van Dam, den Hertog and other
contributors to spacefillingdesigns.nl, as the R package `sfd` copied them in January 2024. The
discrepancy records are from the tables of Zhang and Yang's `pyunidoe`. Later searches may have
beaten either. The package stores no designs.""")
    for objective, records in RECORDS.items():
        rows = []
        for (n, d), record in records.items():
            quick, long = (gmean([attempt(objective, n, d, e, s) for s in SEEDS]) for e in (1, 10))
            rows.append([n, d, quick[0] / record, quick[1], long[0] / record, long[1]])
        rows.append(["All", "", *gmean([row[2:] for row in rows])])
        print(f'\n`objective="{objective}"`. {TITLES[objective]}')
        cells = (
            [n, d, f"{a:.3f}", f"{s:.1f}", f"{b:.3f}", f"{t:.1f}"] for n, d, a, s, b, t in rows
        )
        table(["n", "d", "`effort=1`", "Seconds", "`effort=10`", "Seconds"], cells)


if __name__ == "__main__":
    main()
