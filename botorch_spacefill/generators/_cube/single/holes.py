"""The holes of a design in a box, exactly, with their derivatives."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from ..geometry import Floats, Indices


class Holes(NamedTuple):
    """The places in a box that are locally farthest from a design."""

    centres: Floats  # v x d
    squared: Floats  # v: the squared distance to the design
    owners: Indices  # v x (d + 1): the points around each; greater indices are walls
    slopes: Floats  # v x (d + 1) x d: the gradient of `squared` in those points


def holes(points: Floats, half: Floats) -> Holes:
    """Return the vertices of the Voronoi cells within `[-half, half]`, with their derivatives.

    They are the vertices (y, t) of the polytope `t >= 2 x.y - |x|^2` for all points x, cut by the
    walls, and `|y|^2 - t` is the squared distance to the design.
    """
    n, d = points.shape
    # The origin of t is raised into the polytope, so that each constraint reads row.(y, t) <= 1.
    lift = float(half @ half)
    normals = np.zeros((n + 2 * d + 1, d + 1))
    normals[:n, :d], normals[:n, d] = 2 * points, -1
    normals[:n] /= lift + (points**2).sum(1, keepdims=True)
    normals[n:-1, :d] = np.concatenate([np.diag(1 / half), np.diag(-1 / half)])
    normals[-1, d] = 1 / lift
    hull = ConvexHull(normals, qhull_options="QJ")
    # The last constraint is only a lid, whose vertices are no holes.
    real = (hull.simplices != len(normals) - 1).all(1)
    owners, vertices = hull.simplices[real], -hull.equations[real, :-1] / hull.equations[real, -1:]
    y = vertices[:, :d]
    # Lagrange multipliers say how a vertex's value follows its constraints. The ridge is for
    # the flat simplices that ties leave.
    matrices = normals[owners].swapaxes(1, 2) + 1e-12 * np.eye(d + 1)
    ascent = np.column_stack([2 * y, -np.ones(len(y))])
    multipliers = np.linalg.solve(matrices, ascent[..., None])
    padded = np.concatenate([points, np.zeros((2 * d + 1, d))])
    slopes = -2 * multipliers * normals[owners, d, None] * (padded[owners] - y[:, None])
    return Holes(y, (y**2).sum(1) - vertices[:, d] - lift, owners, slopes)
