"""Choose which labels get a point more than the others, by their descriptors."""

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from ..._utils.inputs import Array
from ...spaces._view import SpaceView

_LEAST_GAIN = 1e-9  # A move that gains less may only be rounding.


def represent_labels(
    space: SpaceView, X: Tensor, baseline: Tensor, column: int, descriptors: Array
) -> Tensor:
    """Move points to labels that have one fewer, so that the labels in use resemble them all.

    With D the labels' distances, and e their counts less the mean count, this lowers the energy
    distance ``-e' D e``. Moving a point from a to b adds ``2 ((D e)_a - (D e)_b + D_ab)`` to it.
    """
    n, points, levels = len(X), torch.cat([X, baseline]), space.levels(column)
    D = cdist(*[descriptors[levels.astype(int)]] * 2)
    codes = space.codes(points, column)
    counts = np.bincount(codes, minlength=len(levels))
    rest = torch.cat([points[:, :column], points[:, column + 1 :], 0 * points[:, :1]], 1)
    setting = rest.unique(dim=0, return_inverse=True)[1].cpu().numpy()
    while True:
        pull, own = D @ (counts - counts.mean()), codes[:n]
        is_taken = np.zeros((setting.max() + 1, len(levels)), dtype=bool)
        is_taken[setting, codes] = True  # The rows must stay distinct.
        is_allowed = (counts[own, None] == counts + 1) & ~is_taken[setting[:n]]
        changes = (pull[own, None] - pull + D[own]) * is_allowed
        row, label = np.unravel_index(changes.argmin(), changes.shape)
        if changes[row, label] > -_LEAST_GAIN:
            points[:n, column] = points.new_tensor(levels[own])
            return points[:n]
        counts[[codes[row], label]] += (-1, 1)
        codes[row] = label
