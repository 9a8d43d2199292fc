"""Move points to shrink the covering radius of the unit cube, with columns scaled by `rates`."""

from typing import NamedTuple

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from ..._utils.progress import progress
from .terms import Array, spacing

_EXACT_DIMENSION = 3


class Holes(NamedTuple):
    """The places in a box that are locally farthest from a design."""

    centres: Array  # v x d
    squared: Array  # v: the squared distance to the design
    owners: NDArray[np.intp]  # v x (d + 1): the points around each; greater indices are walls
    slopes: Array  # v x (d + 1) x d: the gradient of `squared` in those points


def shrink_covering(start: Array, fixed: Array, rates: Array, rng: np.random.Generator) -> Array:
    """Return points near a local minimum of the covering radius, together with the fixed ones."""
    if len(rates) == 1 and not len(fixed):
        return start  # The centres of equal strata are optimal.
    if len(rates) <= _EXACT_DIMENSION:
        return _search_exactly(start, fixed, rates, rng)
    designs = np.stack([start, _relax(start, fixed, rates, rng)])
    return designs[sampled_radii(designs, fixed, rates, rng).argmin()]


def sampled_radii(designs: Array, fixed: Array, rates: Array, rng: np.random.Generator) -> Array:
    """Return lower bounds on the covering radii of `k x n x d` designs, from common probes."""
    probes = _draw_probes(designs.shape[1] + len(fixed), len(rates), rng) * rates
    reach = _nearest(probes, fixed * rates)[0] if len(fixed) else np.inf
    return np.array([np.minimum(_nearest(probes, X * rates)[0], reach).max() for X in designs])


def _draw_probes(n: int, d: int, rng: np.random.Generator) -> Array:
    """Return points to probe n others with, most on corners, edges and faces, where holes lie."""
    count = min(4096 + 4 * n, 4_000_000 // d)
    shrink = rng.uniform(-0.3, 1.2, (count, 1)).clip(1e-9, 1)
    return (0.5 + (rng.random((count, d)) - 0.5) / shrink).clip(0, 1)


def _nearest(probes: Array, points: Array) -> tuple[Array, NDArray[np.intp]]:
    """Return each probe's distance to the nearest point, and that point's index."""
    norms, doubled = (points**2).sum(1), np.ascontiguousarray(2 * points.T)
    blocks = np.array_split(probes, -(-len(probes) // max(32, 2**15 // len(points))))
    indices = np.concatenate([(norms - block @ doubled).argmin(1) for block in blocks])
    return np.linalg.norm(probes - points[indices], axis=1), indices


def _relax(start: Array, fixed: Array, rates: Array, rng: np.random.Generator) -> Array:
    """Pull each point towards the farthest probes in its cell, as Lloyd's method to a high power.

    The probes are new at each step, or the design would learn them instead of the cube.
    """
    n, d = start.shape
    points = np.concatenate([start, fixed]) * rates
    for stage in progress(np.linspace(0, 1, 40 + 100_000 // (400 + len(points))), "Covering"):
        probes = _draw_probes(len(points), d, rng) * rates
        distances, cells = _nearest(probes, points)
        weights = (distances / distances.max()) ** (np.sqrt(d) * (4 + 12 * stage))
        pulls, masses = np.zeros_like(points), np.bincount(cells, weights, len(points))
        np.add.at(pulls, cells, weights[:, None] * (probes - points[cells]))
        points[:n] += 0.3 * 0.03**stage * pulls[:n] / (masses[:n, None] + masses.mean())
    return (points[:n] / rates).clip(0, 1)


def _search_exactly(start: Array, fixed: Array, rates: Array, rng: np.random.Generator) -> Array:
    """Descend from the start, from grids and from shaken copies of the best; polish the best."""
    n, d = start.shape
    # Points farther than the diameter serve nothing, and would cost the hull its precision.
    fixed = (fixed - 0.5) * rates
    fixed = fixed[np.linalg.norm(fixed, axis=1) < 1.5 * np.linalg.norm(rates)]
    fixed = fixed + 1e-9 * rng.standard_normal(fixed.shape)
    unit, half = spacing(n + len(fixed), rates), rates / 2

    def descend(points: Array, sharpnesses: tuple[int, ...]) -> tuple[float, Array]:
        for sharpness in sharpnesses:
            points = _descend(points, fixed, half, unit, sharpness)
        return holes(np.concatenate([points, fixed]), half).squared.max(), points

    best = descend((start - 0.5) * rates, (20, 80))
    trials = min(8 + 4 * n, 4000 // ((n + len(fixed) + 60) * max(d - 1, 1) ** 2))
    for trial in progress(range(trials), "Covering"):
        if trial < trials / 2 * (1 - len(fixed) / n):
            points, shake = _staggered(n, rates, rng), 0.05
        elif trial % 2:
            points, shake = best[1], 0.4
        else:
            # No gradient brings a point that is of little use to the widest hole.
            points, shake = best[1].copy(), 0.05
            found = holes(np.concatenate([points, fixed]), half)
            points[rng.integers(n)] = found.centres[found.squared.argmax()]
        points = points + shake * unit * rng.standard_normal((n, d))
        # Reflection, since clipping would stack points in the corners.
        points = half * np.arcsin(np.sin(points / half * np.pi / 2)) * 2 / np.pi
        best = min(best, descend(points, (10, 80)), key=lambda result: result[0])
    best = min(best, descend(best[1], (300, 1500)), key=lambda result: result[0])
    return (best[1] / rates + 0.5).clip(0, 1)


def _staggered(n: int, rates: Array, rng: np.random.Generator) -> Array:
    """Return n points of a body-centred grid, the pattern of the best coverings up to d = 3."""
    shapes = []
    for _ in range(4):
        stretch = rates * rng.uniform(1, 2, len(rates))
        shape = np.ones(len(rates), int)
        while ((shape + 1) // 2).prod() + (shape // 2).prod() < n:
            shape[(shape / stretch).argmin()] += 1
        shapes.append(shape)
    shape = min(shapes, key=np.prod)
    cells = np.indices(tuple(shape)).reshape(len(shape), -1).T
    cells = rng.permutation(cells[np.ptp(cells % 2, axis=1) == 0])[:n]
    return ((cells + 0.5) / shape - 0.5) * rates


def _descend(points: Array, fixed: Array, half: Array, unit: float, sharpness: float) -> Array:
    """Minimise a soft maximum of the holes' squared radii, in the box `[-half, half]`."""
    n, d = points.shape
    step = unit / sharpness**0.5  # L-BFGS-B's first move has length 1 in the variables.

    def soft_maximum(variables: Array) -> tuple[float, Array]:
        design = np.concatenate([step * variables.reshape(n, d), fixed])
        _, squared, owners, slopes = holes(design, half)
        shares = np.exp(sharpness * (squared - squared.max()) / unit**2)
        gradient = np.zeros((len(design) + 2 * d + 1, d))
        np.add.at(gradient, owners, slopes * (shares / shares.sum())[:, None, None])
        value = squared.max() / unit**2 + np.log(shares.sum()) / sharpness
        return value, gradient[:n].ravel() * step / unit**2

    limit = np.tile(half, n) / step
    options = {"maxiter": 40, "maxfun": 60, "ftol": 1e-6}
    bounds = scipy.optimize.Bounds(-limit, limit)
    result = scipy.optimize.minimize(
        soft_maximum, points.ravel() / step, jac=True, bounds=bounds, options=options
    )
    return step * result.x.reshape(n, d)


def holes(points: Array, half: Array) -> Holes:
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
