"""Whether `draw_spacefill_samples` leads `optimize_acqf` to better optima than Sobol' points do."""

import warnings
from functools import partial

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from scipy import stats
from scipy.spatial.distance import pdist

from botorch_spacefill import draw_spacefill_samples

from .common import best_time, table
from .held_out import FAMILIES, Region
from .quick_fit import fit

DRAWS = (draw_spacefill_samples, draw_sobol_samples)
SEEDS = 8
TIE = 0.01  # In log expected improvement.


def cube(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def speeds():
    for n, q, d in [(64, 1, 3), (128, 1, 6), (512, 1, 6), (512, 4, 6), (1024, 8, 10), (2048, 4, 6)]:
        calls = [partial(draw, cube(d), n, q) for draw in DRAWS]
        gaps = [np.median([pdist(f(seed=s).flatten(1)).min() for s in range(5)]) for f in calls]
        yield n, q, d, *(1e3 * best_time(f, 10) for f in calls), gaps[0] / gaps[1]


def gain(n, q, d, family, seed):
    """Return the logarithm of our optimum's expected improvement over that from Sobol' points."""
    X = Region("box", d, 0).sample(5 * d + 3, seed)
    y = torch.from_numpy(FAMILIES[family](np.random.default_rng(seed), X[-3:])(X[:-3]))
    sampler = SobolQMCNormalSampler(torch.Size([64]), seed=seed)
    acquisition = qLogExpectedImprovement(fit(torch.from_numpy(X[:-3]), y, True), -y.min(), sampler)
    values = []
    for draw in DRAWS:
        torch.manual_seed(seed)

        def generator(n, q, _, draw=draw):
            return draw(cube(d), n, q, seed=seed + 1)

        options = {"raw_samples": n, "generator": generator, "options": {"maxiter": 50}}
        values.append(optimize_acqf(acquisition, cube(d), q, 4, **options)[1].item())
    return values[0] - values[1]


def optima():
    for index, size in enumerate([(64, 1, 3), (128, 1, 6), (512, 1, 10), (256, 3, 4)]):
        cases = enumerate([*FAMILIES] * SEEDS, 1000 * index)
        gains = np.array([gain(*size, family, 10 * serial) for serial, family in cases])
        ends = np.exp(stats.t.interval(0.95, len(gains) - 1, gains.mean(), stats.sem(gains)))
        ratio = f"{np.exp(gains.mean()):.3f} ({ends[0]:.3f} to {ends[1]:.3f})"
        yield *size, (gains > TIE).sum(), (abs(gains) <= TIE).sum(), (gains < -TIE).sum(), ratio


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("""### Raw samples

`draw_spacefill_samples` beside `draw_sobol_samples`, for n batches of q points. The least distance
is a ratio of medians over five seeds; above 1 is better.""")
    table(["n", "q", "d", "Ours, ms", "Sobol', ms", "Least distance"], speeds())
    print(f"""As the `generator` of `optimize_acqf` with 4 restarts, for qLogEI on default GPs of
{len(FAMILIES) * SEEDS} random functions at each size. Optima within {TIE:.0%} are level. The last
column is the geometric mean of our expected improvement over Sobol's, with its 95% interval.""")
    table(["n", "q", "d", "Better", "Level", "Worse", "Ratio"], optima())
