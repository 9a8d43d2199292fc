"""Weighted points."""

import torch
from botorch.exceptions import BotorchTensorDimensionError
from torch import Tensor

from .._utils.inputs import TensorLike, as_points, as_tensor
from .._utils.rounding import align, precision
from ._base import Measure


class DiscreteMeasure(Measure):
    """The measure ``sum_i weights[i] * delta(points[i])``.

    Args:
        points: ``n x d`` points, with n >= 1.
        weights: ``n`` weights, 1/n each by default. They may be negative and are not normalised.

    Example:
        >>> from botorch_spacefill import DiscreteMeasure
        >>> DiscreteMeasure([[0.0], [1.0]], weights=[1.0, -1.0]).mass
        0.0
    """

    points: Tensor
    weights: Tensor

    def __init__(self, points: TensorLike, weights: TensorLike | None = None) -> None:
        super().__init__()
        points = as_points(points, "points", least=1)
        n, self.dim = points.shape
        if weights is None:
            weights = points.new_full((n,), 1 / n, dtype=torch.float64)
        self.register_buffer("points", points.clone())
        self.register_buffer("weights", as_weights(weights, n, "point").to(points.device))

    @property
    def mass(self) -> float:
        return float(self._mass().detach())

    def _mass(self) -> Tensor:
        return self.weights.double().sum()

    def _unfollowed(self) -> list[Tensor]:
        return [self.weights]

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        return align(X, self.points.double(), max(given, precision(self.points)))

    def _is_uniform_box(self) -> bool:
        return len(self.points) == 1 and self.mass == 1

    def _quantile(self, u: Tensor) -> Tensor:
        # In the order of the first column, so that in one dimension this is the quantile.
        order = self.points[:, 0].argsort(stable=True)
        chosen, _ = choose(self.weights[order], u if u.ndim == 1 else u[:, 0])
        return self.points[order[chosen]].double().reshape(u.shape)

    def _signed(self) -> bool:
        return bool((self.weights < 0).any())

    def _box(self) -> Tensor:
        return torch.stack([self.points.amin(0), self.points.amax(0)]).double()

    def _moments(self) -> tuple[Tensor, Tensor]:
        return weighted_moments(self.points.double(), self.weights.double())

    def _freedom(self) -> int:
        return 0

    def _enumerate(self, limit: int) -> "DiscreteMeasure":
        return DiscreteMeasure(self.points.double(), self.weights.double())

    def _select(self, columns: list[int]) -> Measure:
        return DiscreteMeasure(self.points[:, columns], self.weights)

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        return DiscreteMeasure(self.points.double() * scale + shift, self.weights)


def as_weights(weights: TensorLike, count: int, each: str) -> Tensor:
    weights = as_tensor(weights, "weights")
    if weights.shape != (count,):
        raise BotorchTensorDimensionError(
            f"weights must have shape ({count},), one per {each}, "
            f"but has shape {tuple(weights.shape)}."
        )
    return weights.clone()


def choose(weights: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Turn uniform numbers into weighted choices, and fresh uniform numbers from the remainder."""
    shares = weights.detach().double() / weights.detach().double().sum()
    ends = shares.cumsum(0)
    last = int(shares.nonzero().max())
    chosen = torch.searchsorted(ends, u.contiguous(), right=True).clamp_max(last)
    return chosen, (1 - (ends[chosen] - u) / shares[chosen]).clamp(2**-53, 1 - 2**-53)


def weighted_moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = weights @ points / weights.sum()
    return mean, (points - mean).T * weights @ (points - mean) / weights.sum()
