"""Runs at the same point, or so near it that each gives the others away."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..._utils.inputs import to_array

# Points are near if they lie within this share of an even design's spacing, and within this
# distance in coordinates where each input spans 1. Settings that are logged as measured do.
_NEAR_SHARE, _NEAR = 0.2, 0.02


class Replicates(NamedTuple):
    """A division of n rows into settings."""

    setting: Tensor  # Each row's, which is the number of its first row.
    groups: list[Tensor]  # The rows of the settings that have several, as `count x size` tables.
    shares: Tensor  # One over the number of rows at each row's setting.

    @classmethod
    def none(cls, y: Tensor) -> "Replicates":
        return cls(torch.arange(len(y), device=y.device), [], torch.ones_like(y))

    @property
    def settings(self) -> int:
        return round(float(self.shares.sum()))


def replicates_of(Z: Tensor) -> Replicates:
    """Each encoded point that has no setting yet starts one, with the free points near it."""
    (n, d), points = Z.shape, to_array(Z)
    tree, radius = cKDTree(points), min(_NEAR_SHARE * n ** (-1 / d), _NEAR)
    setting, is_free = np.arange(n), np.ones(n, bool)
    for row in np.flatnonzero(tree.query(points, 2, distance_upper_bound=radius)[0][:, 1] < np.inf):
        if is_free[row]:
            near = [other for other in tree.query_ball_point(points[row], radius) if is_free[other]]
            setting[near], is_free[near] = row, False
    if not setting.any():  # With a single setting, nothing would be left to predict from.
        return Replicates.none(Z[:, 0])
    sizes, order = np.bincount(setting)[setting], setting.argsort(kind="stable")
    groups = [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes[sizes > 1])]
    tensor = partial(torch.as_tensor, device=Z.device)
    return Replicates(tensor(setting), list(map(tensor, groups)), tensor(1 / sizes))
