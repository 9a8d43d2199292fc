"""The factors of BoTorch's `OrthogonalAdditiveKernel`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from .factors import Factors, check_unit_cube
from .stationary import Stationary

_NAME = "OrthogonalAdditiveKernel"


@dataclass(frozen=True, eq=False)
class Orthogonal(Factors):
    """k(x, y) - s(x) s(y), where ``s(x) = sum_i weight_i k(x, node_i)``.

    The parameters are the rates of the stationary kernel k, and the `columns x nodes x 1` weights.
    """

    family: Stationary  # It gives k its kind. Its own columns and rates are not used.
    nodes: Tensor  # `nodes x 1`

    closed = ("interval",)

    @property
    def _base(self) -> Stationary:
        return replace(self.family, columns=self.columns, parameters=self.parameters[:1])

    @property
    def kinks(self) -> tuple[float, ...]:
        return () if self.sharpness() < float("inf") else tuple(self.nodes[:, 0].tolist())

    def sharpness(self) -> float:
        return self._base.sharpness()

    def _sum(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        return self.parameters[1].mT @ function(self.nodes)

    def _side(self, x: Tensor) -> Tensor:
        check_unit_cube(_NAME, x)
        values = self._sum(lambda nodes: self._base.value(nodes, x.flatten(-2).unsqueeze(-2)))
        return values.reshape(*values.shape[:-2], *x.shape[-2:])

    def _mean_side(self, lower: Tensor, upper: Tensor) -> Tensor:
        check_unit_cube(_NAME, lower, upper)
        return self._sum(lambda nodes: self._base.interval_potential(nodes, lower, upper))

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        return self._base.value(x, y) - self._side(x) * self._side(y)

    def interval_potential(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        joint = self._base.interval_potential(x, lower, upper)
        return joint - self._side(x) * self._mean_side(lower, upper)

    def interval_energy(self, lower: Tensor, upper: Tensor) -> Tensor:
        return self._base.interval_energy(lower, upper) - self._mean_side(lower, upper) ** 2
