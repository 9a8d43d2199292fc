"""Points that look for other modes, from values that are the best in their own neighbourhood."""

import torch
from torch import Tensor

from ..._utils.inputs import to_array
from ..._utils.random import sobol
from .trend import fit_trends

# As shares of the distance from such a point to the nearest better one.
_MIDWAY = 0.15  # A lower value this near the midpoint shows a valley between the two.
_AROUND = 0.3  # The neighbourhood in which a mode is explored, half the longest step to its top.
_STEP = 0.12
_FOLLOWED = 2  # So many are followed at a time.


def scout(U: Tensor, y: Tensor, seed: int) -> Tensor:
    """Return standard points, the most useful first, given values y in decreasing order.

    The midpoint to the nearest better point is tried first. If that is higher, the two lie on one
    hill. If it is lower, a local fit and a few random steps climb the new hill.
    """
    k, distances = U.shape[1], torch.cdist(U, U)
    gaps, better = distances.where(y > y[:, None], torch.inf).min(1)
    # A point is the first of its own neighbours.
    is_local_best = gaps > distances.sort(1).values[:, : k + 2][:, -1]
    is_explored = (distances < _AROUND * gaps[:, None]).sum(1) >= 4 * k + 4
    found = [U[:0]]
    for row in (is_local_best & ~is_explored & gaps.isfinite()).nonzero()[:_FOLLOWED, 0]:
        middle, gap = (U[row] + U[better[row]]) / 2, gaps[row]
        if (U - middle).norm(dim=1).min() > _MIDWAY * gap:
            found.append(middle[None])
            continue
        near = distances[row].argsort()[: (k + 1) * (k + 4) // 2 + 1]
        near = near[y[near] <= y[row]]
        (bell,) = fit_trends(to_array(U[near]), to_array(y[near] - y[row]))[0].bells
        move = U.new_tensor(bell.centre) - U[row]
        top = U[row] + move * (2 * _AROUND * gap / move.norm().clamp_min(1e-300)).clamp_max(1)
        steps = torch.special.ndtri(sobol((k + 1) // 2, k, seed, U.device)) / k**0.5
        found.append(torch.cat([top[None], top + _STEP * gap * steps]))
    return torch.cat(found)
