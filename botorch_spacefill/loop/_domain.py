"""The measure of a quadrature loop: its sample, its candidates and its model's coordinates."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._tables.matching import Matches, match_rows
from .._utils.random import substream
from .._utils.rows import RowIndex, new_rows
from ..measures import Measure
from ..measures._support import Support, list_support
from ..models._coordinates import Coordinates

POOL_SIZE = 2**14
# A told point is a pending one if they are this close in the model's coordinates, however it came.
_SLACK = 1e-5


class Domain:
    """Everything is computed when first needed, since sampling a constrained space is slow."""

    def __init__(self, measure: Measure, seed: int) -> None:
        self.measure, self.seed = measure, seed

    @cached_property
    def whole(self) -> Support | None:
        """All the points of a finite measure."""
        return list_support(self.measure._simplify(), POOL_SIZE)

    @cached_property
    def sample(self) -> Tensor:
        return self.measure.sample(POOL_SIZE, self.seed).detach().double()

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates.of(self.measure, sample=lambda: self.sample)

    def encode(self, X: Tensor) -> Tensor:
        return self.coordinates.encode(X)

    @torch.no_grad()
    def admitting(self, X: Tensor) -> "Domain":
        """Return this domain, or one without the logarithms that these points do not have."""
        if (X > 0).all():
            return self
        own = self.coordinates.admitting(self.measure, X, lambda: self.sample)
        if own is self.coordinates:
            return self
        other = Domain(self.measure, self.seed)
        other.coordinates = own
        return other

    @cached_property
    def _pool(self) -> tuple[Tensor, RowIndex]:
        """The distinct points of a finite measure, or else of the sample, in random order."""
        points = self.sample
        if self.whole is not None and len(self.whole.points) <= POOL_SIZE:
            points = self.whole.points.to(self.measure.dtype).double()
            generator = torch.Generator().manual_seed(substream(self.seed, 0))
            points = points[torch.randperm(len(points), generator=generator).to(points.device)]
        points = new_rows(points)
        return points, RowIndex(points)

    def unused(self, X: Tensor) -> Tensor:
        """Return the points of the pool that are not among the rows of X."""
        points, index = self._pool
        rows = index.find(X)
        kept = torch.ones(len(points), dtype=torch.bool, device=points.device)
        kept[rows[rows >= 0]] = False
        return points[kept]

    def exact_weights(self, X: Tensor) -> Tensor | None:
        """Return the weights of the average itself, if X holds every point of a finite measure."""
        if (whole := self.whole) is None or self.measure._samples_within():
            return None
        if len(whole.points) > len(X) and len(whole.points.unique(dim=0)) > len(X):
            return None
        rows = RowIndex(X).find(whole.points.to(self.measure.dtype))
        if (rows < 0).any():
            return None
        return X.new_zeros(len(X)).index_add(
            0, rows, (whole.weights / whole.weights.sum()).double()
        )

    def match(self, X: Tensor, given: float, pending: Tensor) -> tuple[Tensor, Matches]:
        """Find told rows among the pending points, and return them as they should be recorded.

        That is as told, but with the values as asked wherever those cannot have been run.
        """
        measure = self.measure
        if len(X) and torch.equal(X, pending[: len(X)]):  # As they are in a run.
            return X, Matches(torch.arange(len(X), device=X.device), [])
        X = measure._recognise(X, given)
        if not len(pending):
            return X, match_rows(X, pending)
        coordinates = self.coordinates
        logs = coordinates.logs & coordinates.floors.isinf()  # Zero is a value of an optional one.
        # How far each value moves for a unit step of the model's coordinate.
        ranges = coordinates.bounds.diff(dim=0) * torch.where(
            coordinates.logs, math.log(10) * pending, 1
        )
        matches = match_rows(X, pending, given, slack=_SLACK * ranges, once=True)
        lower, upper = measure._box().detach()
        impossible = (lower > X) | (upper < X) | (logs & (X == 0)) | (self.whole is not None)
        impossible[:, measure._description.listed] = True
        asked = impossible & (matches.rows[:, None] >= 0)
        return torch.where(asked, pending[matches.rows], X), matches
