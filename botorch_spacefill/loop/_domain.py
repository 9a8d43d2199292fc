"""The measure of a quadrature loop: a sample of it, and the coordinates of its model."""

from functools import cached_property

import torch
from torch import Tensor

from ..measures import Measure
from ..measures._support import Support, list_support
from ..models._coordinates import Coordinates

POOL_SIZE = 2**14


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
        if (
            own := self.coordinates.admitting(self.measure, X, lambda: self.sample)
        ) is self.coordinates:
            return self
        other = Domain(self.measure, self.seed)
        other.coordinates = own
        return other
