"""The uniform measure on a box."""

import torch
from torch import Tensor

from .._tables.bounds import read_box
from .._utils.inputs import TensorLike
from ._base import DiscreteMeasure, Measure


class UniformMeasure(Measure):
    """The uniform probability measure on a box, with density ``1 / prod(upper - lower)``.

    Args:
        bounds: ``2 x d`` lower and upper bounds, or a mapping from names to pairs. A column of zero
            width is held fixed.

    Example:
        >>> from botorch_spacefill import UniformMeasure
        >>> UniformMeasure([[0, 2], [1, 2]]).sample(1024, seed=0).mean(0).round(decimals=3)
        tensor([0.5000, 2.0000], dtype=torch.float64)
    """

    bounds: Tensor

    def __init__(self, bounds: TensorLike) -> None:
        super().__init__()
        bounds, self._description = read_box(bounds)
        self.register_buffer("bounds", bounds.clone())
        self.dim = bounds.shape[1]

    def _quantile(self, u: Tensor) -> Tensor:
        lower, upper = self._box()
        return torch.minimum(lower + (upper - lower) * u, upper)

    def _box(self) -> Tensor:
        return self.bounds.double()

    def _moments(self) -> tuple[Tensor, Tensor]:
        lower, upper = self._box()
        return lower + (upper - lower) / 2, torch.diag((upper - lower) ** 2 / 12)

    def _freedom(self) -> int:
        return int((self.bounds[1] > self.bounds[0]).sum())

    def _simplify(self) -> Measure:
        if self._freedom():
            return self
        lower, upper = self.bounds[:, None]  # The point is their mean, to share its gradient.
        return DiscreteMeasure(lower + (upper - lower) / 2)

    def _is_uniform_box(self) -> bool:
        return True

    def _is_solid_box(self) -> bool:
        return self._freedom() == self.dim

    def _is_parametric(self) -> bool:
        return True

    def _blocks(self) -> list[list[int]]:
        return [[column] for column in range(self.dim)]

    def _select(self, columns: list[int]) -> Measure:
        return UniformMeasure(self.bounds[:, columns])

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        return UniformMeasure((self._box() * scale + shift).sort(0).values)
