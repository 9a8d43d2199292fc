"""Plain kriging formulas and Gauss rules, for comparison."""

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel

SQUARE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def points(*shape, seed=0):
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def gram(kernel, X, Y=None):
    return kernel(X, Y).to_dense().detach()


def scaled(kernel, scale):
    kernel = ScaleKernel(kernel).double()
    kernel.outputscale = torch.tensor(scale, dtype=torch.float64)
    return kernel


def linear(X):
    return torch.nn.functional.pad(X, (1, 0), value=1.0)


def gauss_grid(bounds, order, cuts=None):
    """Return a tensor Gauss rule for the uniform measure, with panels that end at the cuts."""
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(order))
    lines = []
    for j, ends in enumerate(bounds.T):
        edges = ends if cuts is None else torch.cat([ends, cuts[:, j].clamp(*ends)]).unique()
        half = edges.diff()[:, None] / 2
        lines.append((edges[:-1, None] + half * (nodes + 1), half * weights / ends.diff()))
    Z, W = (
        torch.cartesian_prod(*(part.flatten() for part in parts)).reshape(-1, len(lines))
        for parts in zip(*lines, strict=True)
    )
    return Z, W.prod(1)


def bordered(K, H, cross, target):
    """Solve the Lagrange equations for the weights."""
    p = H.shape[1]
    matrix = torch.cat([torch.cat([K, H], 1), torch.cat([H.T, H.new_zeros(p, p)], 1)])
    return torch.linalg.solve(matrix, torch.cat([cross, target]))[: len(K)]
