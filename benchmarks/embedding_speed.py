"""The slowest kinds of integral: sampled ones, and radial kernels under scalar densities."""

import warnings

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from torch.distributions import Beta, Gamma

from botorch_spacefill import DesignSpace, DistanceKernel, ReducedKernel, energy

from .common import best_time, table


def reduced():
    parts = list(range(12))
    space = DesignSpace(
        [[0] * 12, [0.2] * 12],
        equality_constraints=[(parts, [1] * 12, 1.0)],
        inequality_constraints=[([0, 1, 2], [1, 1, 1], 0.5)],
    )
    X = space.sample(5, seed=0)
    for name, measure in (
        ("a constrained space, d = 12", space),
        ("`space.discretize(4096)`", space.discretize(4096)),
        ("`space.discretize(512)`", space.discretize(512)),
    ):
        kernel = ReducedKernel(RBFKernel().double(), measure)
        forward = best_time(lambda kernel=kernel: kernel(X).to_dense())
        both = best_time(lambda kernel=kernel: kernel(X).to_dense().sum().backward())
        yield f"A 5 x 5 reduced RBF matrix, under {name}", forward, both


def radial():
    for kind, *parameters in ((Beta, 2, 5), (Beta, 0.5, 0.5), (Gamma, 2, 1)):
        measure = kind(*(torch.full((3,), value, dtype=torch.float64) for value in parameters))
        for kernel in (MaternKernel().double(), DistanceKernel()):
            name = f"{type(kernel).__name__}` under three {kind.__name__}{tuple(parameters)}"
            forward = best_time(lambda k=kernel, m=measure: energy(k, m), 2)
            both = ""
            if kernel.has_lengthscale:
                both = best_time(lambda k=kernel, m=measure: energy(k, m).backward(), 2)
            yield f"The energy of `{name}", forward, both


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("""### Slow integrals

Least seconds for a value, and with its gradient for the lengthscale. A gradient for a density's own
parameters takes a nested rule, which is 10 to 30 times as slow.""")
    table(["Call", "Value", "With the gradient"], [*reduced(), *radial()])
