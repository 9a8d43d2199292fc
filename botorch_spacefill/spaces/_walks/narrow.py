"""The directions across which each slice is narrow."""

import numpy as np

from ..._utils.inputs import Array
from .batch import SliceBatch

_NARROW = 0.5  # Of the unit cube. Steps along the columns serve a slice that is wider than this.
_THINNEST = 1e-13  # A smaller width is rounding.
_DEPENDENT = 1e-9  # A row of length one that keeps less than this follows from the others.
_DEVIATIONS = 12**0.5  # The width of a uniform distribution, in its standard deviations.


def narrow_rows(slices: SliceBatch, rows: Array, widths: Array) -> tuple[Array, Array]:
    """Choose among `r x (d + 1)` rows, given the `r x m` ranges of their values in each slice.

    With P the projection that removes the equalities and the rows chosen so far, the next row a
    has the greatest ``|P a| / width``: it cuts off the most of what those leave. Returns the
    `h x m x k` coefficients and `h x m` widths, with zeros where a slice has fewer narrow rows.
    """
    every, widths = np.arange(len(slices.columns)), widths.clip(_THINNEST)
    useful = (widths < _NARROW).any(1)
    own, widths = rows[useful][:, slices.columns], widths[useful]
    equalities = slices.equalities()
    # Only a continuous column can follow any step of the others, and so hold a row.
    left = np.concatenate([equalities, own]) * slices.space.continuous[slices.columns]

    def remove(row: Array) -> None:
        lengths = np.linalg.norm(row, axis=1, keepdims=True)
        normal = row / np.where(lengths > _DEPENDENT, lengths, np.inf)
        left[:] -= np.einsum("rmk,mk->rm", left, normal)[..., None] * normal

    for index in range(len(equalities)):
        remove(left[index])
    chosen, spans = [own[:0]], [widths[:0]]
    for _ in range(min(len(own), slices.columns.shape[1])):
        lengths = np.linalg.norm(left[len(equalities) :], axis=2)
        gains = np.where(lengths > _DEPENDENT, lengths / widths, 0.0)
        best = gains.argmax(0)
        if not (is_narrow := gains[best, every] > 1 / _NARROW).any():
            break
        chosen.append((own[best, every] * is_narrow[:, None])[None])
        spans.append((widths[best, every] * is_narrow)[None])
        remove(left[len(equalities) + best, every])
    return np.concatenate(chosen), np.concatenate(spans)


def cloud_axes(slices: SliceBatch, u: Array) -> tuple[Array, Array]:
    """Return the principal axes of the chains of all the slices together, and their widths.

    The shift that each column's presence causes is fitted and taken out first. A wall that the
    slices share, such as ``a'x = b`` to within a margin, then shows as a narrow axis.
    """
    used = np.setdiff1d(slices.columns, slices.space.blank)
    shifts = np.column_stack([slices.present[:, slices.present.std(0) > 0], np.ones(len(u))])
    if len(u) < 2 * (len(used) + shifts.shape[1]):  # So few points are flat by chance.
        return np.empty((0, slices.space.blank + 1)), np.empty(0)
    cloud = slices.scatter(u)[:, used]
    cloud -= shifts @ np.linalg.lstsq(shifts, cloud, rcond=None)[0]
    _, lengths, directions = np.linalg.svd(cloud, full_matrices=False)
    axes = np.zeros((len(used), slices.space.blank + 1))
    axes[:, used] = directions
    return axes, _DEVIATIONS * lengths / len(u) ** 0.5
