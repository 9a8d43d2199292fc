"""Time and memory of the scores on large designs."""

from .common import peak_memory, table

SETUP = """
import torch
from gpytorch.kernels import RBFKernel
from botorch_spacefill import (
    DistanceKernel, ProductMaternKernel, covering_radius, packing_radius, squared_mmd,
)
torch.set_num_threads(1)
torch.manual_seed(0)
X = torch.rand({n}, {d}, dtype=torch.float64, requires_grad={gradient})
bounds = [[0.0] * {d}, [1.0] * {d}]
squared_mmd(X[:2], RBFKernel(), bounds)  # The first call finishes torch's lazy imports.
"""
LARGE = 50_000
ROWS = [
    *(
        (f"squared_mmd(X, {kernel}(), bounds)", n, 10)
        for kernel in ("ProductMaternKernel", "RBFKernel", "DistanceKernel")
        for n in (LARGE // 10, LARGE)
    ),
    ("squared_mmd(X, ProductMaternKernel(), bounds).backward()", LARGE // 10, 10),
    ("covering_radius(X, bounds)", LARGE, 3),
    ("packing_radius(X)", LARGE, 10),
]


def main() -> None:
    print("### Scores of large designs\n")
    print(
        "Uniform random points in float64, scored on the unit cube with gradients enabled, as they "
        "are by default. Each row is one call in a new process on one thread; memory is the peak "
        "resident size above the imports. Ten times the points make 100 times the pairs for "
        "`squared_mmd`."
    )
    rows = []
    for code, n, d in ROWS:
        seconds, gigabytes = peak_memory(SETUP.format(n=n, d=d, gradient="backward" in code), code)
        rows.append((f"`{code}`", f"{n:,}", d, seconds, gigabytes))
    table(("Call", "n", "d", "Seconds", "GB"), rows)


if __name__ == "__main__":
    main()
