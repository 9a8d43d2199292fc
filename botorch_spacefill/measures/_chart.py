"""Maps from the unit cube onto the measures that have one, and back."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_BISECTIONS = 24
_BULK = (0.05, 0.95)  # The quantiles between which a column's spread is taken.


class Chart(NamedTuple):
    """Carries uniform points of a cube to points of a measure, in float64."""

    dim: int
    from_cube: Callable[[Tensor], Tensor]
    to_cube: Callable[[Tensor], Tensor]
    # From the columns' lengthscales to those along the cube's axes, up to a common factor.
    scales: Callable[[Tensor], Tensor]


def quantile_chart(quantile: Callable[[Tensor], Tensor], box: Tensor) -> Chart:
    """Return the chart of independent columns, given their quantile function and their support."""
    varying = box[1] > box[0]

    def to_cube(X: Tensor) -> Tensor:
        # Bisect for both ends of the probabilities that give X: they differ at an atom.
        low, high = X.new_full((2, *X.shape), 0.5)
        for bit in range(2, 2 + _BISECTIONS if len(X) else 0):
            below, above = quantile(torch.cat([low, high])).chunk(2)
            low = low + 0.5**bit * (2 * (below < X) - 1).to(X)
            high = high + 0.5**bit * (2 * (above <= X) - 1).to(X)
        return (low + high)[:, varying] / 2

    def scales(lengthscales: Tensor) -> Tensor:
        low, high = quantile(box.new_tensor(_BULK)[:, None].expand_as(box))
        return (lengthscales / (high - low))[varying]

    return Chart(
        int(varying.sum()), lambda u: quantile(all_columns(inside(u), varying)), to_cube, scales
    )


def all_columns(u: Tensor, varying: Tensor) -> Tensor:
    """Add the columns that do not vary to points of a cube."""
    whole = u.new_full((len(u), len(varying)), 0.5)
    whole[:, varying] = u
    return whole


def inside(u: Tensor) -> Tensor:
    """Keep points off the cube's faces, where a quantile may be infinite."""
    return u.clamp(2**-40, 1 - 2**-40)
