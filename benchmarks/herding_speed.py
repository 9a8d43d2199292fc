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
    return best_time(lambda: otkd.KernelHerding(**options).select_design(n), 2)


def coreax_time(n, candidates, lengthscale):
    jax, coreax = optional("jax"), optional("coreax")
    if coreax is None:
        return None
    jax.config.update("jax_enable_x64", True)
    kernel = optional("coreax.kernels").SquaredExponentialKernel(lengthscale)
    solver = optional("coreax.solvers").KernelHerding(n, kernel, block_size=1024)
    data = optional("coreax.data").Data(jax.numpy.asarray(candidates.numpy()))
    reduce = optional("equinox").filter_jit(solver.reduce)
    return best_time(lambda: jax.block_until_ready(reduce(data)), 3)  # The first call compiles.


def peer_rows():
    for n, d, count in PEER_SIZES:
        lengthscale, candidates = n ** (-1 / d), cube(d).sample(count, seed=0)
        peers = [time(n, candidates, lengthscale) for time in (otkerneldesign_time, coreax_time)]
        fastest = min(filter(None, peers), default=None)
        rbf = RBFKernel().double().initialize(lengthscale=lengthscale)
        for name, kernel, measure, repeats, target in [
            ("Matérn 5/2", ProductMaternKernel(2.5, lengthscale=lengthscale), cube(d), 60, "≥ 25"),
            ("RBF", rbf, cube(d), 60, "≥ 25"),
            ("RBF, the pool as measure", rbf, DiscreteMeasure(candidates), 3, "none"),
        ]:
            seconds = ours(kernel, measure, n, candidates, repeats)
            ratio = fastest / seconds if fastest else "missing"
            times = [peer or "missing" for peer in peers]
            yield f"{n}, {d}, {count:,}", name, seconds, *times, ratio, target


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
        yield f"{n}, {d}, {count:,}", min(times), *floor, "≤ 3"


def main():
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # JAX sizes its thread pools by the cores it may use.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("### Herding speed\n")
    print(
        "Least seconds, on one core and with the choices of float64, to choose n of N Sobol' "
        "points of the d-cube with lengthscale n^(-1/d). "
        "Our times cover the whole `herding` call, checks and potential "
        "included; the C loop (`benchmarks/herding_floor.c`, product Matérn 3/2) does the steps "
        "alone. otkerneldesign uses the product Matérn 5/2 with its closed-form potential. coreax, "
        "compiled beforehand, uses the RBF and can only take the pool as its measure, at a cost "
        "quadratic in N; the third row of each size gives us that task too. At 16,384 candidates "
        "the ratio to the C loop depends on the machine's other load, and often misses its target."
    )
    with tempfile.TemporaryDirectory() as folder:
        table(
            ["n, d, N", "herding", "C loop", "ratio", "target"], floor_rows(compile_floor(folder))
        )
    header = [
        "n, d, N",
        "our kernel",
        "herding",
        "otkerneldesign",
        "coreax",
        "speed-up on the faster",
        "target",
    ]
    table(header, peer_rows())


if __name__ == "__main__":
    main()
