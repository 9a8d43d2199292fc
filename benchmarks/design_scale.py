"""Time, memory and quality of the default designs at large sizes."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from botorch.utils.sampling import draw_sobol_samples
from scipy.spatial.distance import pdist

from botorch_spacefill import draw_spacefill_samples

from .common import best_time, peak_memory, table
from .design_scores import covering, gp_error, sobol

ONE_SHOT = "draw_design(bounds, {n}, seed=0)"
ANY_TIME = "DesignEngine(bounds, seed=0).draw({n})"
CASES = [
    (ONE_SHOT, 100, 10, ""),
    (ONE_SHOT, 1000, 10, "15"),
    (ONE_SHOT, 10_000, 10, "120"),
    (ONE_SHOT, 200, 50, ""),
    (ONE_SHOT, 200, 500, "15"),
    (ANY_TIME, 100, 10, ""),
    (ANY_TIME, 1000, 10, ""),
]


def designs():
    print("""### Large designs

One run of each call in a new process, with its peak memory above the imports. Covering radius (a
lower bound) and mean kriging variance are divided by their medians over three Sobol' sets (one at
n = 10,000); the target for both is 1. A sweep of `draw_design` costs O(n² d), and larger designs
get fewer sweeps; `DesignEngine` costs O(n² d) in all.""")
    rows = []
    for call, n, d, target in CASES:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "design.npy"
            setup = (
                "import numpy, torch; torch.set_num_threads(1)\n"
                "from botorch_spacefill import DesignEngine, draw_design\n"
                f"bounds = [[0.0] * {d}, [1.0] * {d}]"
            )
            seconds, memory = peak_memory(setup, f"numpy.save({str(path)!r}, {call.format(n=n)})")
            sets = [np.load(path), *(sobol(d, n, seed) for seed in range(3 if n < 10_000 else 1))]
        values = np.array([[covering(X), gp_error(X, 2048)] for X in sets])
        ratios = [f"{ratio:.3f}" for ratio in values[0] / np.median(values[1:], axis=0)]
        rows.append([f"`{call.split('(')[0]}`", n, d, seconds, target, f"{memory:.2f}", *ratios])
    table(["Call", "n", "d", "Seconds", "Target", "GB", "Covering", "GP error"], rows)


def raw_samples():
    print("Raw samples for `optimize_acqf` in 6-D. Crowding is a ratio to Sobol' over five seeds.")
    bounds, rows = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64), []
    for n, q in [(128, 1), (512, 1), (2048, 1), (2048, 4), (4096, 16)]:
        times, gaps = [], []
        for draw in (draw_spacefill_samples, draw_sobol_samples):
            times.append(1000 * best_time(lambda draw=draw, n=n, q=q: draw(bounds, n, q, seed=0)))
            sets = [draw(bounds, n, q, seed=seed).flatten(1) for seed in range(5)]
            gaps.append(np.median([pdist(X).min() for X in sets]))
        rows.append([n, q, *times, f"{gaps[1] / gaps[0]:.2f}"])
    table(["n", "q", "`draw_spacefill_samples`, ms", "`draw_sobol_samples`, ms", "Crowding"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    designs()
    raw_samples()
