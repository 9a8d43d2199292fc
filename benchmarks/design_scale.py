"""Time, memory and quality of the default designs at large sizes."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from .common import peak_memory, table
from .design_scores import covering, gp_error, sobol

SETUP = """
import numpy, torch
from botorch_spacefill import DesignEngine, DesignSpace, draw_design
bounds = [[0.0] * {d}, [1.0] * {d}]
"""
ONE_SHOT = "draw_design(bounds, {n}, seed=0)"
ANY_TIME = "DesignEngine(bounds, seed=0).draw({n})"
CASES = [
    (ONE_SHOT, 1024, 10),
    (ONE_SHOT, 10_000, 10),
    (ONE_SHOT, 200, 50),
    (ONE_SHOT, 200, 500),
    (ANY_TIME, 256, 4),
    (ANY_TIME, 700, 4),
    (ANY_TIME, 1024, 4),
    (ANY_TIME, 1024, 10),
    (ANY_TIME, 4096, 10),
    (ANY_TIME, 5000, 10),
]


def designs():
    print("""### Large designs

One run of each call in a new process, with its peak memory above the imports. The covering radius
(a lower bound), the discrepancy and the mean kriging variance are divided by their medians over
three Sobol' sets (one from 4,096 points on). Larger designs get fewer sweeps, so they gain less,
and their discrepancy can exceed Sobol's.""")
    rows = []
    for call, n, d in CASES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "design.npy"
            code = f"numpy.save({str(path)!r}, {call.format(n=n)})"
            seconds, memory = peak_memory(SETUP.format(d=d), code)
            sets = [np.load(path), *(sobol(d, n, seed) for seed in range(3 if n < 4096 else 1))]
        values = np.array(
            [[covering(X), qmc.discrepancy(X) ** 0.5, gp_error(X, 2048)] for X in sets]
        )
        ratios = [f"{ratio:.2f}" for ratio in values[0] / np.median(values[1:], axis=0)]
        rows.append([f"`{call.split('(')[0]}`", n, d, seconds, f"{memory:.2f}", *ratios])
    table(["Call", "n", "d", "Seconds", "GB", "Covering", "Discrepancy", "GP error"], rows)


def baselines():
    print("`draw_design` for 50 more points beside 3,000 old ones, in 10 dimensions:")
    rows = []
    for name, equalities in (("Box", "[]"), ("Simplex", "[(range(10), [1] * 10, 1.0)]")):
        setup = (
            SETUP.format(d=10) + f"space = DesignSpace(bounds, equality_constraints={equalities})"
        )
        setup += "\nold = space.sample(3000, seed=1)"
        rows.append([name, *peak_memory(setup, "draw_design(space, 50, X_baseline=old, seed=0)")])
    table(["Space", "Seconds", "GB"], rows)


if __name__ == "__main__":
    designs()
    baselines()
