"""Distances on the unit cube: the columns' scales, the spacing, and the old points that count."""

import functools
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from torch import Tensor

from ..._utils.numerics.distances import nearest
from .. import _tuning as tuning

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]

_LEAST_RATE = 1e-3  # A column of rate zero would make a Gaussian's potential 0 / 0.
_REMOTE = 1e6  # Old points farther out count as this far, so that their squares stay finite.
_OUTSIDE = 1e-6  # An old point nearer the cube than this was on its boundary before rounding.
_COUNT_STEP = 1.04  # Counts are rounded to powers of this, so a growing design reuses a spacing.
_CENTRES = 64  # Of the balls that estimate a spacing.


def column_rates(scales: Tensor | None, d: int) -> Floats:
    """Return inverse lengthscales, the greatest being 1. Their sum is the effective dimension."""
    if scales is None or not scales.isfinite().any():
        return np.ones(d)
    lengths = scales.detach().double().cpu().numpy()
    return np.maximum(lengths.min() / lengths, _LEAST_RATE)


def fixed_points(points: Tensor) -> Floats:
    return points.detach().double().cpu().numpy().clip(-_REMOTE, _REMOTE)


def nearest_rows(probes: Floats, points: Floats) -> tuple[Floats, Indices]:
    """Return each probe's distance to the nearest point, infinite if there is none, and its row."""
    if not len(points):
        return np.full(len(probes), np.inf), np.zeros(len(probes), dtype=int)
    distances, rows = nearest(torch.from_numpy(probes), torch.from_numpy(points))
    return distances.numpy(), rows.numpy()


def spacing(count: int, rates: Floats) -> float:
    """Return the typical distance between neighbours in a good design of `count` points.

    It is the radius of a ball that holds one random point in `count`, widened by the room that
    regular packing gains in few dimensions.
    """
    rounded = round(_COUNT_STEP ** round(np.log(max(count, 2)) / np.log(_COUNT_STEP)))
    room = 1 + tuning.PACKING_ROOM / rates.sum()
    return float(np.sqrt(_squared_radius(rounded, rates.tobytes()) * room))


@functools.lru_cache(maxsize=64)
def _squared_radius(count: int, packed_rates: bytes) -> float:
    rng, rates = np.random.default_rng(0), np.frombuffer(packed_rates)
    sizes = _CENTRES, max(count, _CENTRES)
    centres, others = (rng.random((size, len(rates))) * rates for size in sizes)
    squared = cdist(centres, others, "sqeuclidean").ravel()
    rank = len(squared) // count
    return np.partition(squared, rank)[rank]


def novelty(points: Floats, rates: Floats, start: int = 0) -> Floats:
    """Return the distance from each row from `start` on to the earlier ones; 0 outside the cube."""
    scaled = points * rates
    distances = np.zeros(len(points) - start)
    for row in range(start, len(points)):
        if np.abs(points[row] - 0.5).max() <= 0.5 + _OUTSIDE:
            distances[row - start] = cdist(scaled[row, None], scaled[:row]).min(initial=np.inf)
    return distances


def sort_by_mass(old: Floats, novelties: Floats, new: int, rates: Floats) -> tuple[Floats, int]:
    """Return the old points with those that carry mass first, and the number of those.

    A cluster counts for the ground it covers, not for its number of points. Otherwise the
    discrepancies would offset it by sending all the `new` points to the far side of the cube. So a
    point close to an earlier one carries no mass, and only repels.
    """
    counted = novelties > 0
    for _ in range(tuning.THINNING_ROUNDS):  # The spacing depends on the count in turn.
        counted = novelties > tuning.CLUSTER_RADIUS * spacing(int(counted.sum()) + new, rates)
    return np.concatenate([old[counted], old[~counted]]), int(counted.sum())
