"""The coordinates in which a pool's distances are measured."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...spaces._view import SpaceView
from .. import _tuning as tuning


class Features(NamedTuple):
    encode: Callable[[Tensor], Tensor]  # From `n x d` points to `n x e` features.
    stretch: Tensor  # The e features' ratios to the unit coordinates that they are made from.


def raw_features(points: Tensor) -> Features:
    return Features(Tensor.double, points.new_ones(points.shape[1], dtype=torch.float64))


def space_features(space: SpaceView, points: Tensor, lengthscales: Tensor | None) -> Features:
    """Return the space's own coordinates, centred on these points, and in lengthscales if given."""
    unit = space.encode(points)
    if lengthscales is None:
        spans = unit.amax(0) - unit.amin(0)
        stretch = torch.where(spans > 0, tuning.LEAST_SPAN / spans, 1.0).clamp_min(1.0)
    else:
        stretch = 1 / lengthscales[space.sources]
        stretch = stretch / stretch.max() if len(stretch) else stretch
    center = unit.mean(0)
    return Features(lambda X: (space.encode(X) - center) * stretch, stretch)


def standard_features(
    points: Tensor, weights: Tensor | None, lengthscales: Tensor | None = None
) -> Features:
    """Return centred columns, in standard deviations or else in lengthscales."""
    lower, upper = points.amin(0).double(), points.amax(0).double()
    center, width = lower / 2 + upper / 2, upper / 2 - lower / 2
    width = torch.where(width > 0, width, torch.inf)

    def blocks() -> Iterator[tuple[Tensor, Tensor]]:
        shares = center.new_full((len(points),), 1 / len(points)) if weights is None else weights
        for block, share in zip(points.split(8192), shares.split(8192), strict=True):
            yield (block - center) / width, share  # Within [-1, 1], so squares cannot overflow.

    mean = torch.stack([share @ unit for unit, share in blocks()]).sum(0)
    if lengthscales is None:
        variance = torch.stack([share @ (unit - mean) ** 2 for unit, share in blocks()]).sum(0)
        stretch = torch.where(variance > 0, variance.rsqrt(), 0.0)
    else:
        stretch = (width / lengthscales).nan_to_num(posinf=0.0)
        stretch = stretch / stretch.max().clamp_min(1e-300)

    def encode(X: Tensor) -> Tensor:
        return (((X - center) / width).nan_to_num().clamp(-1e6, 1e6) - mean) * stretch

    return Features(encode, stretch)
