"""The candidates of a loop, and picks from them one at a time."""

from functools import cached_property

import torch
from torch import Tensor

from ..._utils.progress import progress
from ..._utils.random import substream
from ..._utils.rows import RowIndex, new_rows
from ...quadrature._model.posterior import IntegralPosterior
from .._domain import POOL_SIZE, Domain
from .guides import Guide

CANDIDATES_PER_STEP = 512


class LoopPool:
    """The distinct points of a finite measure, or else of a sample, in random order."""

    def __init__(self, domain: Domain) -> None:
        self._domain = domain

    @cached_property
    def _listed(self) -> tuple[Tensor, RowIndex]:
        domain = self._domain
        points = domain.sample
        if domain.whole is not None and len(domain.whole.points) <= POOL_SIZE:
            points = domain.whole.points.to(domain.measure.dtype).double()
            generator = torch.Generator().manual_seed(substream(domain.seed, 0))
            points = points[torch.randperm(len(points), generator=generator).to(points.device)]
        points = new_rows(points)
        return points, RowIndex(points)

    def unused(self, X: Tensor) -> Tensor:
        """Return the candidates that are not among the rows of X."""
        points, index = self._listed
        rows = index.find(X)
        kept = torch.ones(len(points), dtype=torch.bool, device=points.device)
        kept[rows[rows >= 0]] = False
        return points[kept]


def pick(
    guides: list[Guide], domain: Domain, candidates: Tensor, taken: Tensor, q: int, repeat: bool
) -> Tensor:
    """Return q of the candidates, each the best given those taken and the earlier ones."""
    chosen = candidates[:0]
    for _ in progress(range(q), "Choosing points"):
        Z = domain.encode(torch.cat([taken, chosen]))
        # A window that moves through the pool keeps each step quick.
        candidates = candidates.roll(-len(Z) * CANDIDATES_PER_STEP, 0)
        window = domain.encode(candidates[:CANDIDATES_PER_STEP])
        row = int(sum(_log_share_left(guide, Z, window) for guide in guides).argmin())  # type: ignore[union-attr]
        chosen = torch.cat([chosen, candidates[row : row + 1]])
        if not repeat:
            candidates = torch.cat([candidates[:row], candidates[row + 1 :]])
    return chosen


def _log_share_left(guide: Guide, Z: Tensor, window: Tensor) -> Tensor:
    posterior = IntegralPosterior(guide.embedding, Z, guide.noise.expand(len(Z)), len(Z) > 0)
    gain = posterior.reduction(window[:, None], guide.noise[None])
    return guide.weight * (1 - gain / posterior.variance.clamp_min(1e-300)).clamp_min(1e-6).log()
