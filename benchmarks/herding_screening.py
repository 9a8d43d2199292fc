"""What the float32 screening of Matérn herding gains."""

from unittest.mock import patch

import torch

from benchmarks.common import table
from benchmarks.herding_speed import cube, ours
from botorch_spacefill import ProductMaternKernel
from botorch_spacefill.algorithms import _herding

SIZES = [
    (100, 2, 65_536),
    (200, 10, 16_384),
    (200, 50, 16_384),
    (1000, 10, 65_536),
    (200, 10, 100_000),
    (200, 10, 262_144),
    (50, 5, 500_000),
]


def rows():
    for n, d, count in SIZES:
        candidates, gains = cube(d).sample(count, seed=0), []
        for nu in (0.5, 1.5, 2.5):
            arguments = ProductMaternKernel(nu, lengthscale=n ** (-1 / d)), cube(d), n, candidates
            screened, plain = [], []
            for _ in range(5):
                screened.append(ours(*arguments, 1))
                with patch.object(_herding, "MOST_SCREENED", 0):
                    plain.append(ours(*arguments, 1))
            gains.append(min(plain) / min(screened))
        yield f"{n}, {d}, {count:,}", *gains


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("### Screening in float32\n")
    print(
        "How many times as fast equal-weight Matérn herding is with its screening as without it, "
        "for n of N Sobol' points of the d-cube. Each time is the least of five, taken in turns."
    )
    table(["n, d, N", "nu = 1/2", "nu = 3/2", "nu = 5/2"], rows())
