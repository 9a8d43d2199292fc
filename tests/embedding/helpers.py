"""Brute-force integrals that know a kernel only through GPyTorch's interface."""

import numpy as np
import torch


def tensor(value):
    return torch.as_tensor(value, dtype=torch.float64)


def cube(d):
    return tensor([[0.0] * d, [1.0] * d])


def stock(kind, lengthscale, **options):
    """A stock kernel in float64, with the lengthscale never rounded to float32."""
    lengthscale = tensor(lengthscale)
    if lengthscale.ndim:
        options["ard_num_dims"] = lengthscale.shape[-1]
    kernel = kind(**options).double()
    kernel.lengthscale = lengthscale
    return kernel


def gauss(cuts, order=24):
    """Gauss-Legendre nodes and weights on each piece between the cuts."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    cuts = np.unique(cuts)
    half = np.diff(cuts)[:, None] / 2
    return tensor(cuts[:-1, None] + half * (1 + nodes)).flatten(), tensor(half * weights).flatten()


def graded(lower, upper, point, order=12):
    """A rule whose pieces shrink geometrically towards a point where the integrand is rough."""
    steps = (upper - lower) * np.r_[0, 0.25 ** np.arange(2, 14), np.arange(1, 17) / 16]
    cuts = np.r_[lower, upper, point - steps, point + steps]
    return gauss(cuts.clip(lower, upper), order)


def grid(*rules):
    nodes, weights = zip(*rules, strict=True)
    points = torch.cartesian_prod(*nodes).reshape(-1, len(rules))
    return points, torch.cartesian_prod(*weights).reshape(-1, len(rules)).prod(-1)


def dense(kernel, X, Y):
    return kernel(X, Y).to_dense().detach()


def assert_close(actual, expected, rtol=1e-12, atol=0.0):
    torch.testing.assert_close(actual.detach(), tensor(expected).detach(), rtol=rtol, atol=atol)
