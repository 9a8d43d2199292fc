"""Move points to shrink the covering radius of the unit cube, with columns scaled by `rates`."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from ..._utils.numerics.minimize import minimize
from ..._utils.progress import progress
from .. import _tuning as tuning
from .geometry import Floats, Indices, nearest_rows, spacing

_EXACT_DIMENSION = 3  # The number of holes grows too quickly beyond.
_MOST_PROBE_ENTRIES = 4_000_000
# The sharpnesses of the soft maximum, in turn: a soft one moves all the points, and a sharp one
# only those around the widest holes.
_FROM_DESIGN, _FROM_TRIAL, _FINISH = (20, 80), (10, 80), (300, 1500)
_NUDGE, _SHAKE = 0.05, 0.4  # In spacings: enough to break ties, and to leave a local minimum.
_PROBES_PER_CELL = 4  # Further probes in `_relax`, so that few points go without a pull.
# `_relax` goes from long steps under a low power to short ones under a high power.
_FIRST_PULL, _LAST_PULL = 0.3, 0.009
_FIRST_POWER, _LAST_POWER = 4, 16  # Times sqrt(d), since distances concentrate as d grows.


def shrink_covering(
    start: Floats, fixed: Floats, rates: Floats, effort: float, rng: np.random.Generator
) -> Floats:
    """Return points near a local minimum of the covering radius, together with the fixed ones."""
    if len(rates) == 1 and not len(fixed):
        return start  # The centres of equal strata are optimal.
    if len(rates) <= _EXACT_DIMENSION:
        return _search_exactly(start, fixed, rates, effort, rng)
    designs = np.stack([start, _relax(start, fixed, rates, effort, rng)])
    return designs[sampled_radii(designs, fixed, rates, rng).argmin()]


def sampled_radii(
    designs: Floats, fixed: Floats, rates: Floats, rng: np.random.Generator
) -> Floats:
    """Return lower bounds on the covering radii of `k x n x d` designs, from common probes."""
    probes = draw_probes(tuning.COVERING_PROBES, len(rates), rng) * rates
    reach = nearest_rows(probes, fixed * rates)[0]
    return np.array([np.minimum(nearest_rows(probes, X * rates)[0], reach).max() for X in designs])


def draw_probes(count: int, d: int, rng: np.random.Generator) -> Floats:
    """Return points of the cube, most of them on corners, edges and faces, where holes lie.

    Each is uniform in the cube, divided about the centre by a random number, and clipped.
    """
    count = min(count, _MOST_PROBE_ENTRIES // d)
    divisors = rng.uniform(*tuning.PROBE_DIVISORS, (count, 1)).clip(1e-9, 1)
    return (0.5 + (rng.random((count, d)) - 0.5) / divisors).clip(0, 1)


def covering_steps(
    probes: Floats, points: Floats, limits: Floats | float, power: float, damping: float
) -> tuple[float, Floats]:
    """Return the covering radius on the probes, and a step for each point that shrinks it.

    It is Lloyd's step to a high power, so the farthest probes y of a point's cell pull hardest::

        w_y = (|y - x| / radius)^power
        step = sum_y w_y (y - x) / (sum_y w_y + damping * (the mean of that sum over the points))

    `limits` are the probes' distances from some fixed points. A probe nearer to those has no pull.
    """
    distances, cells = nearest_rows(probes, points)
    radius = np.minimum(distances, limits).max()
    weights = np.where(distances <= limits, distances / (radius + 1e-300), 0.0) ** power
    masses = np.bincount(cells, weights, len(points))[:, None]
    sums = np.stack([np.bincount(cells, weights * own, len(points)) for own in probes.T], 1)
    return radius, (sums - masses * points) / (masses + damping * masses.mean() + 1e-300)


def _relax(
    start: Floats, fixed: Floats, rates: Floats, effort: float, rng: np.random.Generator
) -> Floats:
    """Take ever shorter `covering_steps`, under an ever higher power.

    The probes are new at each step, or the design would learn them instead of the cube.
    """
    n, d = start.shape
    points = np.concatenate([start, fixed]) * rates
    steps = 40 + 100_000 // (400 + len(points))  # From 290 for a few points to 40 for very many.
    steps = math.ceil(effort * steps)
    powers = np.sqrt(d) * np.linspace(_FIRST_POWER, _LAST_POWER, steps)
    shares = np.geomspace(_FIRST_PULL, _LAST_PULL, steps)
    for step in progress(range(steps), "Covering"):
        probes = (
            draw_probes(tuning.COVERING_PROBES + _PROBES_PER_CELL * len(points), d, rng) * rates
        )
        pulls = covering_steps(probes, points, np.inf, powers[step], damping=1.0)[1]
        points[:n] += shares[step] * pulls[:n]
    return (points[:n] / rates).clip(0, 1)


def _search_exactly(
    start: Floats, fixed: Floats, rates: Floats, effort: float, rng: np.random.Generator
) -> Floats:
    """Descend from the start, from grids and from shaken copies of the best; polish the best."""
    n, d = start.shape
    # Points farther than the diameter serve nothing, and would cost the hull its precision.
    fixed = (fixed - 0.5) * rates
    fixed = fixed[np.linalg.norm(fixed, axis=1) < 1.5 * np.linalg.norm(rates)]
    fixed = fixed + 1e-9 * rng.standard_normal(fixed.shape)
    unit, half = spacing(n + len(fixed), rates), rates / 2

    def descend(points: Floats, sharpnesses: tuple[int, ...]) -> tuple[float, Floats]:
        for sharpness in sharpnesses:
            points = _descend(points, fixed, half, unit, sharpness)
        return holes(np.concatenate([points, fixed]), half).squared.max(), points

    best = descend((start - 0.5) * rates, _FROM_DESIGN)
    # Larger designs have more local minima, but their trials cost more; this takes a second or so.
    trials = int(effort * min(8 + 4 * n, 4000 / ((n + len(fixed) + 60) * max(d - 1, 1) ** 2)))
    for trial in progress(range(trials), "Covering"):
        if trial < trials / 2 * (1 - len(fixed) / n):
            points, shake = _staggered(n, rates, rng), _NUDGE
        elif trial % 2:
            points, shake = best[1], _SHAKE
        else:
            # No gradient brings a point that is of little use to the widest hole.
            points, shake = best[1].copy(), _NUDGE
            found = holes(np.concatenate([points, fixed]), half)
            points[rng.integers(n)] = found.centres[found.squared.argmax()]
        points = points + shake * unit * rng.standard_normal((n, d))
        # Reflection, since clipping would stack points in the corners.
        points = half * np.arcsin(np.sin(points / half * np.pi / 2)) * 2 / np.pi
        best = min(best, descend(points, _FROM_TRIAL), key=lambda result: result[0])
    best = min(best, descend(best[1], _FINISH), key=lambda result: result[0])
    return (best[1] / rates + 0.5).clip(0, 1)


def _staggered(n: int, rates: Floats, rng: np.random.Generator) -> Floats:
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


def _descend(points: Floats, fixed: Floats, half: Floats, unit: float, sharpness: float) -> Floats:
    """Minimise a soft maximum of the holes' squared radii, in the box `[-half, half]`."""
    n, d = points.shape
    step = unit / sharpness**0.5  # L-BFGS-B's first move has length 1 in the variables.

    def soft_maximum(variables: Floats) -> tuple[float, Floats]:
        design = np.concatenate([step * variables, fixed])
        _, squared, owners, slopes = holes(design, half)
        shares = np.exp(sharpness * (squared - squared.max()) / unit**2)
        gradient = np.zeros((len(design) + 2 * d + 1, d))
        np.add.at(gradient, owners, slopes * (shares / shares.sum())[:, None, None])
        value = squared.max() / unit**2 + np.log(shares.sum()) / sharpness
        return value, gradient[:n] * step / unit**2

    limit = half / step
    return step * minimize(
        soft_maximum, points / step, -limit, limit, maxiter=40, maxfun=60, ftol=1e-6
    )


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
