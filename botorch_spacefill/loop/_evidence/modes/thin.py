"""Modes that have been found, but have too few points for their mass to be known.

A model's doubt is learnt mostly on the mode with the most points, and says little about another.
"""

import torch
from torch import Tensor

from ...._utils.random import sobol
from ..opinion import Opinion
from ..trend import bell_size, bulk

_SLOPES = 1.5  # In bulks: the depth of a hill's points. It leaves room below a lower top.
_VALLEY = 0.5  # In bulks: the dip at their midpoint that puts two points on different hills.
_NEIGHBOURS = 3  # The nearest better points that are tried. On a bent ridge one would not do.
_WITNESSES = 1.5  # The points that a mode needs, for each parameter of a bell.
_WIDER = 1.3  # New points reach beyond the old ones, which seldom span the mode.


def points_around(U: Tensor, count: int, whitening: Tensor, seed: int) -> Tensor:
    """Return points near a mode's best. The frame of all the modes stands in for missing ones."""
    (n, k), V = U.shape, U - U[0]
    covariance = (V.T @ V + torch.linalg.inv(whitening @ whitening.T)) / n
    scores = torch.special.ndtri(sobol(count, k, seed, V.device))
    return U[0] + _WIDER * scores @ torch.linalg.cholesky_ex(covariance).L.T


def thin_modes(opinion: Opinion, U: Tensor, y: Tensor) -> list[Tensor]:
    """Return each one's standard points. Those and the opinion's values y come best first.

    A deep value counts for a mode too, if the trend matches it.
    """
    k = U.shape[1]
    good = U[: int((y > -_SLOPES * bulk(k)).sum())]
    tops = _hills(opinion, good, y[: len(good)])
    if len(peaks := [top for top in tops.unique() if y[top] > -bulk(k)]) < 2:
        return []
    nearest = tops[torch.cdist(U[len(good) :][opinion.is_matched[len(good) :]], good).argmin(1)]
    counts, needed = torch.cat([tops, nearest]).bincount(), _WITNESSES * bell_size(k)
    return [good[tops == top] for top in peaks if counts[top] < needed]


def _hills(opinion: Opinion, U: Tensor, y: Tensor) -> Tensor:
    """Return the row of each point's top, by steps to better points with no valley between."""
    rows = torch.arange(len(U), device=U.device)
    distances = torch.cdist(U, U).where(rows < rows[:, None], torch.inf)
    gaps, better = distances.topk(min(_NEIGHBOURS, len(U)), largest=False)
    middles = opinion.values(((U[:, None] + U[better]) / 2).flatten(0, 1), 0.0, is_quick=True)
    dip = _VALLEY * bulk(U.shape[1]) + 3 * opinion.noise**0.5  # A lucky value is no hill.
    is_linked = gaps.isfinite() & (middles.view_as(gaps) > y[:, None] - dip)
    tops = better[rows, is_linked.int().argmax(1)].where(is_linked.any(1), rows)
    while not torch.equal(tops, tops[tops]):
        tops = tops[tops]
    return tops
