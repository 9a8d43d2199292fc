"""What each tuned constant of the designs is worth. About 30 minutes on two cores.

Name constants on the command line to try only those.
"""

import argparse
import functools
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import torch
from scipy import stats

from botorch_spacefill.generators import _tuning

from .ablation_studies import STUDIES
from .common import table

SCORES = ("Covering", "Crowding", "Discrepancy", "Axis gap", "GP error", "RMSE", "Time")

# For each study, the constants that it judges and the value to try in place of each: one that
# switches its effect off where there is such a value, and otherwise a very different one.
TRIALS = {
    "box": {
        "DISCREPANCY_WEIGHT": 0,
        "UNEVENNESS_WEIGHT": 0,
        "CROWDING_WEIGHT": 0,
        "CROWDING_SHARPNESS": 4,
        "PACKING_ROOM": 0,
        "RADIAL_TILT": 0.01,
        "HOTTEST": 1e-9,
        "COOLING": 1,
        "TEMPERATURES": 2,
        "USUAL_WORK": 2e6,
        "COVERING_WEIGHT": 0,
        "COVERING_PROBES": 16,
        "PROBE_DIVISORS": (1, 1),
    },
    "bowl": {"RADIAL_WEIGHT": 0},
    "narrow box": {
        "STEP_OVERHEAD": 700,
    },
    "sparse box": {
        "RADIAL_POINTS_PER_COLUMN": 0,
        "RADIAL_FADE_POWER": 1,
    },
    "large box": {"BLOCK_SIZE": 32, "EXTRA_WORK": 0, "EXTRA_POWER": 0.6},
    "box, baseline": {"CLUSTER_RADIUS": 0, "THINNING_ROUNDS": 1},
    "maximin": {
        "SINGLE_EFFORT": 0.5,
        "MAXIMIN_WEIGHT": 1,
        "MAXIMIN_SHARPNESS": 60,
        "PERIODIC_COLUMNS": 0,
    },
    "discrepancy": {"LONE_DISCREPANCY_WEIGHT": 10},
    "plan": {
        "FIRST_BLOCK": 2,
        "FULL_EFFORT_BLOCK": 2000,
        "PLAN_CROWDING_WEIGHT": 0,
        "ORDER_REPULSION": 0,
    },
    "long plan": {
        "EVEN_SIZE": 1e9,
        "MOST_GROWTH": 9,
        "PLAN_BLOCK_SIZE": 128,
        "LARGEST_DOUBLING": 32,
    },
    "longest plan": {"LATE_EFFORT": 0.01, "LEAST_VISITS": 40},
    "engine": {
        "ADDITION_UNEVENNESS_WEIGHT": 1,
        "ADDITION_UNEVENNESS_SHARPNESS": 1,
        "ADDITION_CROWDING_SHARPNESS": 16,
        "REPULSION": 0,
        "REPULSION_PER_COLUMN": 0,
        "GAP_REWARD": 0,
        "GAP_POWER": 1,
        "WALL_GAP_ODDS": 1,
        "GAP_MARGIN": 0,
        "MOST_TRIES": 8,
        "SECOND_PASS_COLUMNS": 0,
    },
    "wide engine": {"REPULSION_COLUMNS": 1e9},
    "long engine": {"TRIES": 1e9},
    "constrained": {
        "LEAST_CANDIDATES": 512,
        "SWEEPS_BEFORE_POLISH": 1,
        "POLISH_ROUNDS": 0,
        "MOMENTUM": 0,
        "EVENNESS": 0,
    },
    "large constrained": {
        "CANDIDATES_FOR_EACH": 2,
    },
    "constrained, baseline": {"LARGEST_BALL": 1},
    "finite": {"LIGHT_PENALTY": 100, "SWEEPS": 1},
    "table": {"SUBSET_CANDIDATES": 0, "NOISE_RANK": 1, "NOISE": 0},
    "skewed table": {"MARGINAL_WEIGHT": 0},
}


def run(study, name, seeds):
    """Return each case's log scores, with the constant changed if one is named."""
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    seconds = []

    def timed(function, *args, **options):
        start = time.process_time()
        result = function(*args, **options)
        seconds.append(time.process_time() - start)
        return result

    with patch.object(_tuning, name, TRIALS[study][name]) if name else nullcontext():
        cases = [case for seed in range(seeds) for case in STUDIES[study](seed, timed)]
    return {key: np.log([case[key] for case in cases]) for key in cases[0]} | {
        "Time": np.log(seconds)
    }


def ratio(changed, usual, score):
    """Format the geometric mean of a paired ratio; in bold if it is two standard errors from 1."""
    if score not in usual:
        return ""
    logs = changed[score] - usual[score]
    if score == "Time":  # Its noise is shared by the cases of a run, so no test would hold.
        return f"{np.exp(logs.mean()):.1f}"
    text = f"{np.exp(logs.mean()):.3f}"
    return f"**{text}**" if abs(logs.mean()) > max(2 * stats.sem(logs), 5e-4) else text


def main(names, seeds, workers):
    jobs = []
    for study, trials in TRIALS.items():
        if chosen := [name for name in trials if name in names or not names]:
            jobs += [(study, name) for name in (None, *chosen)]
    print(f"""### What each tuned constant is worth

Each row changes one constant of `generators/_tuning.py`, and divides the scores that result by the
usual ones. Above 1 is worse. Cells are geometric means over the cases of a study in
`benchmarks/ablation_studies.py`, with {seeds} paired seeds; bold ones are two standard errors from
1. Off a box, the discrepancy is the root of the energy distance. RMSE is that of a default GP.""")

    def rows(results):
        for (study, name), found in zip(jobs, results, strict=True):
            if name is None:
                usual = found
                continue
            values = (getattr(_tuning, name), TRIALS[study][name])
            yield [f"`{name}`", *values, study, *(ratio(found, usual, score) for score in SCORES)]

    with ProcessPoolExecutor(workers) as pool:
        results = pool.map(functools.partial(run, seeds=seeds), *zip(*jobs, strict=True))
        table(["Constant", "Value", "Tried", "Study", *SCORES], rows(results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--workers", type=int, help="By default, one for each core.")
    main(**vars(parser.parse_args()))
