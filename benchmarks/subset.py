"""Choosing rows of a pool: quality and time beside coreax, and growth with the pool."""

import numpy as np
import torch
from gpytorch.kernels import RBFKernel
from scipy.spatial.distance import cdist

from benchmarks.common import best_time, optional, peak_memory, table
from botorch_spacefill import select_subset

ROWS, COLUMNS, CHOSEN, SQUARED_LENGTHSCALE = 16_384, 10, 128, 10.0


def mean_kernel(X, Y):
    blocks = np.array_split(X, max(len(X) // 256, 1))
    total = sum(np.exp(cdist(b, Y, "sqeuclidean") / -2 / SQUARED_LENGTHSCALE).sum() for b in blocks)
    return total / (len(X) * len(Y))


def coreax_methods(pool):
    """Return coreax's herding without and with refinement, or None for each if it is missing."""
    names = "coreax `KernelHerding`", "coreax, `reduce_iterative` x5"
    if (jax := optional("jax")) is None or optional("coreax") is None:
        return dict.fromkeys(names)
    jax.config.update("jax_enable_x64", True)
    import equinox
    from coreax.data import Data
    from coreax.kernels import SquaredExponentialKernel
    from coreax.solvers import KernelHerding

    data = Data(jax.numpy.asarray(pool))
    solver = KernelHerding(CHOSEN, SquaredExponentialKernel(SQUARED_LENGTHSCALE**0.5))
    plain = equinox.filter_jit(solver.reduce)
    refined = equinox.filter_jit(lambda data: solver.reduce_iterative(data, num_iterations=5))
    return {
        name: lambda run=run: np.asarray(run(data)[0].unweighted_indices)
        for name, run in zip(names, (plain, refined), strict=True)
    }


def against_coreax():
    pool = np.random.default_rng(0).normal(size=(ROWS, COLUMNS))
    kernel = RBFKernel().double()
    kernel.lengthscale = torch.tensor(SQUARED_LENGTHSCALE**0.5, dtype=torch.float64)
    methods = {
        "`select_subset`, this kernel": lambda: select_subset(pool, CHOSEN, kernel=kernel, seed=0),
        "`select_subset`, no kernel given": lambda: select_subset(pool, CHOSEN, seed=0),
        **coreax_methods(pool),
    }
    energy, rows = mean_kernel(pool, pool), []
    for name, run in methods.items():
        if run is None:
            rows.append([name, "missing", "missing"])
            continue
        X = pool[np.asarray(run())]  # This call also compiles.
        mmd = (mean_kernel(X, X) - 2 * mean_kernel(X, pool) + energy) ** 0.5
        rows.append([name, mmd, best_time(run, 1)])
    table(["Method", "MMD to the pool", "Seconds"], rows)


def large_pools():
    rows = []
    for count in (200_000, 2_000_000):
        setup = (
            "import torch; from botorch_spacefill import select_subset; torch.set_num_threads(1)\n"
            f"pool = torch.randn({count}, 16, dtype=torch.float64)"
        )
        rows.append([f"{count:,}", *peak_memory(setup, "select_subset(pool, 48, seed=0)")])
    table(["Rows (48 chosen, 16 columns)", "Seconds", "GB above the pool"], rows)


def main():
    torch.set_num_threads(1)
    print("### Subsets of a pool\n")
    print(
        f"{CHOSEN} of {ROWS:,} standard normal points in {COLUMNS} dimensions, judged by the MMD "
        f"under an RBF kernel of squared lengthscale {SQUARED_LENGTHSCALE:g}; coreax is compiled "
        "and warm, in float64. The large pools are normal too, each in a new process."
    )
    against_coreax()
    large_pools()


if __name__ == "__main__":
    main()
