"""How the time and memory of the greedy algorithms grow."""

from benchmarks.common import peak_memory, table

SETUP = """
import torch
from botorch_spacefill import ProductMaternKernel, herding, sequential_quadrature
torch.set_num_threads(1)
def run(method, n, count, d):
    candidates = torch.rand(count, d, dtype=torch.float64)
    kernel = ProductMaternKernel(1.5, lengthscale=0.2 * d**0.5)
    method(kernel, [[0] * d, [1] * d], n, candidates=candidates)
run({method}, 2, 16, 2)
"""


def measure(method, n, count, d):
    return peak_memory(SETUP.format(method=method), f"run({method}, {n}, {count}, {d})")


def growth(method, base, expected):
    seconds, gigabytes = measure(method, *base)
    yield method, "{}, {:,}, {}".format(*base), seconds, "", "", gigabytes, "", ""
    for axis, (time_bound, memory_bound) in enumerate(expected):
        size = [value * (10 if index == axis else 1) for index, value in enumerate(base)]
        time, memory = measure(method, *size)
        times = time, time / seconds, time_bound
        yield "", "{}, {:,}, {}".format(*size), *times, memory, memory / gigabytes, memory_bound


def main():
    print("### Herding at scale\n")
    print(
        "One thread chooses n of N uniform points of the d-cube (product Matérn 3/2 kernel), "
        "each size in a new process. Memory is the peak above the imports, the candidates "
        "included. Herding should take O(nNd) time and O(Nd) memory; sequential quadrature "
        "O(nN(n + d)) and O(N(n + d)). Herding is screened in float32, which pays less as d grows."
    )
    seconds, gigabytes = measure("herding", 1000, 2**20, 10)
    table(
        ["n, N, d", "seconds", "GB"],
        [["1000, 1,048,576, 10", seconds, gigabytes]],
    )
    header = ["", "n, N, d", "seconds", "growth", "theory", "GB", "growth", "theory"]
    herded = growth("herding", (200, 100_000, 10), [(10, 1), (10, 10), (10, 10)])
    sequential = growth(
        "sequential_quadrature",
        (50, 50_000, 10),
        [("10 to 100", "≤ 10"), (10, 10), ("≤ 10", "≤ 10")],
    )
    table(header, [*herded, *sequential])


if __name__ == "__main__":
    main()
