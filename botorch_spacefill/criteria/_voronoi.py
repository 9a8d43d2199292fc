"""The exact covering radius of a box, from Voronoi cells clipped one bisector at a time.

The farthest point of the box is a vertex of some cell. Each cell starts as the whole box, and its
farthest vertex is cut off by the bisector with the design point nearest to that vertex. A cell is
dropped once it cannot beat the best distance seen, so few are ever finished.

New vertices are interpolated along edges. Nothing is solved or triangulated, which is why grids,
collinear points and thin boxes, the inputs on which Qhull fails, need no special treatment.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._utils.progress import progress

_ROUNDING = 4 * np.finfo(float).eps
_CELLS_AT_ONCE = 2048
_FACE_BITS = 20


class _Vertices(NamedTuple):
    """The vertices of many cells, sorted by cell."""

    position: np.ndarray  # v x d
    cell: np.ndarray  # v: the index of the design point
    faces: np.ndarray  # v x (free columns): the faces that meet there, by increasing number

    def select(self, rows: np.ndarray) -> "_Vertices":
        return _Vertices(*(field[rows] for field in self))


def exact_covering_radius(points: np.ndarray, widths: np.ndarray) -> float:
    """Return the covering radius of ``[0, widths]``, which has at most three positive widths."""
    free = np.flatnonzero(widths)
    sides = np.array(list(itertools.product((0, 1), repeat=len(free))), dtype=np.int64)
    corners = np.zeros((len(sides), len(widths)))
    corners[:, free] = sides * widths[free]
    faces = 2 * np.arange(len(free)) + sides

    tree = KDTree(points)
    radius = tree.query(corners)[0].max()
    for start in progress(range(0, len(points), _CELLS_AT_ONCE), "Covering radius"):
        cells = tree.indices[start : start + _CELLS_AT_ONCE]
        copies = (len(cells), 1)
        boxes = _Vertices(
            np.tile(corners, copies), np.repeat(np.sort(cells), len(sides)), np.tile(faces, copies)
        )
        radius = _search(boxes, tree, radius, widths.max())
    return radius


def _search(vertices: _Vertices, tree: KDTree, radius: float, width: float) -> float:
    """Clip the cells until none reaches beyond the greatest distance found, and return that."""
    walls = 2 * vertices.faces.shape[1]
    # No rival cuts a cell twice.
    for face in range(walls, walls + tree.n):
        if not len(vertices.cell):
            break
        cells, first, group = np.unique(vertices.cell, return_index=True, return_inverse=True)
        offset = vertices.position - tree.data[vertices.cell]
        distance = np.linalg.norm(offset, axis=1)
        reach = np.maximum.reduceat(distance, first)
        farthest = np.flatnonzero(distance == reach[group])
        farthest = farthest[np.searchsorted(farthest, first)]
        gap, rival = tree.query(vertices.position[farthest])
        radius = max(radius, gap.max())

        slack = _ROUNDING * np.maximum(reach, width)
        live = reach > radius + 8 * slack
        # A rival near a far vertex only halves the cell. One nearer its point cuts far more.
        far = (reach > 2 * radius) & (radius > 1000 * slack)
        probe = tree.data[cells[far]] + offset[farthest[far]] * (radius / reach[far, None])
        gap, neighbour = tree.query(probe)
        rival[far] = np.where(gap < radius / 2, neighbour, rival[far])
        towards = tree.data[rival] - tree.data[cells]
        length = np.linalg.norm(towards, axis=1)
        # Positive beyond the bisector, on the rival's side.
        excess = np.einsum("vd,vd->v", offset, towards[group]) - length[group] ** 2 / 2
        beyond = excess > (slack * length)[group]
        rows = live[group]
        vertices = _clip(vertices.select(rows), excess[rows], beyond[rows], face)
    return radius


def _clip(vertices: _Vertices, excess: np.ndarray, beyond: np.ndarray, face: int) -> _Vertices:
    """Replace the vertices `beyond` a new face by the points where their edges cross it."""
    pieces = [vertices.select(~beyond)]
    sides = vertices.faces.shape[1]
    if sides:
        # An edge is named by its cell and all but one of the faces at either of its ends.
        shared = np.stack([np.delete(vertices.faces, k, axis=1) for k in range(sides)], axis=1)
        names = np.repeat(vertices.cell[:, None], sides, axis=1)
        for k in range(sides - 1):
            names = (names << _FACE_BITS) + shared[..., k]
        kept, lost = (np.flatnonzero(np.repeat(side, sides)) for side in (~beyond, beyond))
        left, right = _matches(names.ravel()[kept], names.ravel()[lost])
        (inner, dropped), outer = np.divmod(kept[left], sides), lost[right] // sides

        share = (excess[inner] / (excess[inner] - excess[outer])).clip(0, 1)
        start, end = vertices.position[inner], vertices.position[outer]
        faces = np.column_stack([shared[inner, dropped], np.full(len(inner), face)])
        crossing = start + share[:, None] * (end - start)
        pieces.append(_Vertices(crossing, vertices.cell[inner], faces))
    joined = _Vertices(*map(np.concatenate, zip(*pieces, strict=True)))
    return joined.select(np.argsort(joined.cell, kind="stable"))


def _matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return every pair of positions (i, j) with ``left[i] == right[j]``."""
    order = np.argsort(right)
    begin = np.searchsorted(right[order], left, "left")
    count = np.searchsorted(right[order], left, "right") - begin
    rows = np.repeat(np.arange(len(left)), count)
    within = np.arange(len(rows)) - (np.cumsum(count) - count)[rows]
    return rows, order[begin[rows] + within]
