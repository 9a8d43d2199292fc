"""Keep the points of a batch apart, from each other and from the pending ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..models._coordinates import Coordinates

_BARRIER = 1000.0  # What a copy costs, in spreads of the function.


@dataclass(frozen=True)
class Spacing:
    """Takes from a value ``height max(1 - distance² / radius², 0)²`` for each pair of points.

    Distances are in a surrogate's coordinates, but any two labels are 1 apart.

    Attributes:
        earlier: The `k x d` raw points that are pending, or are in the batch already.
        risk: Any other change to the values, which comes first.
    """

    coordinates: Coordinates
    radius: float
    spread: float
    earlier: Tensor
    risk: Callable[[Tensor, Tensor], Tensor] | None

    def __call__(self, values: Tensor, X: Tensor) -> Tensor:
        """Return what the b values of `b x q x d` points are worth."""
        every = torch.cat([self.earlier.expand(len(X), -1, -1), X], 1)
        Z = self.coordinates(every.to(self.coordinates.bounds.device))
        gaps = Z[:, len(self.earlier) :, None] - Z[:, None]
        squares = gaps[..., self.coordinates.ordered].square().sum(-1)
        squares = squares + (gaps[..., self.coordinates.categories] != 0).sum(-1)
        crowding = (1 - squares / self.radius**2).relu().square().tril(len(self.earlier) - 1)
        values = values if self.risk is None else self.risk(values, X)
        return values - _BARRIER * self.spread * crowding.sum((1, 2)).to(values)

    def given(self, point: Tensor) -> "Spacing":
        return replace(self, earlier=torch.cat([self.earlier, point]))
