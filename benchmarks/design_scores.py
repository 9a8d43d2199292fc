"""Five scores of a design on the unit cube, independent of the package. Lower is better."""

import functools
import itertools

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import Voronoi
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

NAMES = ("Covering", "Crowding", "Discrepancy", "Axis gap", "GP error")


def sobol(d, n, seed):
    return qmc.Sobol(d, rng=seed).random_base2(int(n - 1).bit_length())[:n]


@functools.cache
def interior(d):
    return sobol(d, 2**14, 12345)


@functools.cache
def boundary(d):
    """Return all corners, with the centres of edges and faces if few, or else a sample."""
    if d > 14:
        return interior(d).round()
    return np.stack(np.meshgrid(*[np.linspace(0, 1, 3 if d < 10 else 2)] * d), -1).reshape(-1, d)


def covering(X):
    """Return the covering radius: exact in the square, and a lower bound elsewhere."""
    d = X.shape[1]
    if d == 2:
        # Reflected in the walls, the design has the square's sides among its Voronoi edges.
        walls = itertools.product(np.eye(2), (-1e-9, 1 + 1e-9))
        vertices = Voronoi(np.vstack([X, *(X + 2 * e * (w - X) for e, w in walls)])).vertices
        probes = np.vstack([vertices.clip(0, 1), boundary(2)])
    else:
        probes = np.vstack([interior(d), boundary(d)])
    blocks = np.array_split(probes, 1 + len(probes) * len(X) // 2**20)
    norms = (X**2).sum(1)
    return max(((norms - 2 * b @ X.T).min(1) + (b**2).sum(1)).max() for b in blocks) ** 0.5


def axis_gap(X):
    """Return the mean covering radius of the columns."""
    ordered = np.sort(X, axis=0)
    mirrored = np.vstack([-ordered[:1], ordered, 2 - ordered[-1:]])
    return np.diff(mirrored, axis=0).max(0).mean() / 2


def gp_error(X, probes=4096):
    """Return the mean posterior variance under a Matern 5/2 of lengthscale 0.3 sqrt(d)."""

    def kernel(Y):
        rows = []
        for block in np.array_split(Y, 1 + len(Y) // 1024):
            scaled = cdist(block, X) * (5 / X.shape[1]) ** 0.5 / 0.3
            rows.append(np.exp(-scaled) * (1 + scaled * (1 + scaled / 3)))
        return np.vstack(rows)

    gram = kernel(X)
    gram[np.diag_indices(len(X))] += 1e-8
    factor = cholesky(gram.T, lower=True, overwrite_a=True)
    explained = solve_triangular(factor, kernel(interior(X.shape[1])[:probes]).T, lower=True)
    return 1 - (explained**2).sum(0).mean()


def scores(X):
    X = np.asarray(X)
    crowding, discrepancy = 2 / pdist(X).min(), np.sqrt(qmc.discrepancy(X))
    return np.array([covering(X), crowding, discrepancy, axis_gap(X), gp_error(X)])
