"""Herding beside a fused C loop, otkerneldesign and coreax."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import torch
from gpytorch.kernels import RBFKernel

from benchmarks.common import best_time, optional, table
from botorch_spacefill import DiscreteMeasure, ProductMaternKernel, UniformMeasure, herding

PEER_SIZES = [(100, 2, 4096), (200, 10, 16_384)]
REPEATS = 3
FLOOR_SIZES = [(200, 10, 16_384), (200, 10, 262_144)]


def cube(d):
    return UniformMeasure([[0.0] * d, [1.0] * d])


def ours(kernel, measure, n, candidates, repeats):
    return best_time(lambda: herding(kernel, measure, n, candidates=candidates), repeats)


def otkerneldesign_time(n, candidates, lengthscale):
    otkd, ot = optional("otkerneldesign"), optional("openturns")
    if otkd is None:
        return None
    d = candidates.shape[1]
    options = {
        "kernel": ot.ProductCovarianceModel([ot.MaternModel([lengthscale], 2.5)] * d),
        "distribution": ot.ComposedDistribution([ot.Uniform(0.0, 1.0)] * d),
        "candidate_set": ot.Sample(candidates.numpy()),
    }
    return best_time(lambda: otkd.KernelHerding(**options).select_design(n), REPEATS)


def coreax_time(n, candidates, lengthscale):
    jax, coreax = optional("jax"), optional("coreax")
    if coreax is None:
        return None
    jax.config.update("jax_enable_x64", True)
    kernel = optional("coreax.kernels").SquaredExponentialKernel(lengthscale)
    solver = optional("coreax.solvers").KernelHerding(n, kernel, block_size=1024)
    data = optional("coreax.data").Data(jax.numpy.asarray(candidates.numpy()))
    reduce = optional("equinox").filter_jit(solver.reduce)
    jax.block_until_ready(reduce(data))  # The first call compiles.
    return best_time(lambda: jax.block_until_ready(reduce(data)), REPEATS)


def peer_rows():
    for n, d, count in PEER_SIZES:
        lengthscale, candidates = n ** (-1 / d), cube(d).sample(count, seed=0)
        matern = ProductMaternKernel(2.5, lengthscale=lengthscale)
        rbf = RBFKernel().double().initialize(lengthscale=lengthscale)
        for peer, time, task, kernel, measure in [
            ("otkerneldesign", otkerneldesign_time, "Matérn 5/2, the cube", matern, cube(d)),
            ("coreax", coreax_time, "RBF, the pool", rbf, DiscreteMeasure(candidates)),
        ]:
            theirs = time(n, candidates, lengthscale)
            seconds = ours(kernel, measure, n, candidates, REPEATS)
            figures = (theirs, theirs / seconds) if theirs else ["missing"] * 2
            yield f"{n}, {d}, {count:,}", peer, task, seconds, *figures


def compile_floor(folder):
    compiler, program = shutil.which("cc") or shutil.which("gcc"), Path(folder, "floor")
    source = Path(__file__).with_name("herding_floor.c")
    flags = ["-O3", "-march=native", "-ffast-math", "-lm"]
    if compiler is None or subprocess.run([compiler, source, "-o", program, *flags]).returncode:
        return None
    return program


def floor_rows(program):
    for n, d, count in FLOOR_SIZES:
        kernel, candidates = (
            ProductMaternKernel(1.5, lengthscale=n ** (-1 / d)),
            cube(d).sample(count, seed=0),
        )
        floors, times = [], []
        for _ in range(60 if count < 10**5 else 3):  # In turns, so that both meet the same noise.
            times.append(ours(kernel, cube(d), n, candidates, 1))
            if program:
                output = subprocess.check_output([program, *map(str, (count, d, n))])
                floors.append(float(output.split()[0]))
        floor = [min(floors), min(times) / min(floors)] if floors else ["missing"] * 2
        yield f"{n}, {d}, {count:,}", min(times), *floor


def main():
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # JAX sizes its thread pools by the cores it may use.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("### Herding speed\n")
    print(f"""Seconds on one core to choose n of N Sobol' points of the d-cube, with lengthscale
n^(-1/d) and the choices of float64. We do each peer's own task, and both sides take the least of
{REPEATS} runs. coreax is compiled beforehand. It can only take the pool as its measure, which costs
both of us a time quadratic in N.""")
    header = ["n, d, N", "Peer", "Kernel and measure", "Ours", "The peer's", "Ratio"]
    table(header, peer_rows())
    print("""A fused C loop (`benchmarks/herding_floor.c`, product Matérn 3/2) shows what a compiled
extension would gain. It does the steps alone; our times cover the whole `herding` call, checks and
potential included. The two are timed in turns, equally often.""")
    with tempfile.TemporaryDirectory() as folder:
        table(["n, d, N", "Ours", "C loop", "Ours over it"], floor_rows(compile_floor(folder)))


if __name__ == "__main__":
    main()
