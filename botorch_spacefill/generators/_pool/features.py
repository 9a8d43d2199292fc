"""The coordinates in which a pool's distances are measured."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...spaces._view import SpaceView
from .rows import Table

# A sample of at most so many rows and entries gives a table's ranks.
_MOST_RANKED, _RANKED_ENTRIES = 2**15, 2**24
_APART = 3**0.5  # The standardised ranks of two values differ by this, whatever their shares.
# Past so many coordinates, so many random directions stand in. Distances err by 1 / sqrt(2 * 512).
_MOST_EXACT, _PROJECTED = 1024, 512
_BLOCK_ROWS = 256


class Features(NamedTuple):
    encode: Callable[[Tensor], Tensor]  # From `n x d` points to `n x e` features.
    stretch: Tensor  # The e features' ratios to the unit coordinates that they are made from.


def raw_features(d: int, device: torch.device) -> Features:
    return Features(Tensor.double, torch.ones(d, dtype=torch.float64, device=device))


def table_features(table: Table) -> Features:
    """Return coordinates in which each column of a table counts alike, whatever its distribution.

    A number becomes the mean of its standardised value and its standardised rank. The ranks
    resolve the bulk under a heavy tail, and the values keep distant clusters apart. Two different
    categories, or the values of a column with only two, are as far apart as such ranks would be.
    """
    rows, (count, d) = table.rows, table.rows.shape
    size = min(count, _MOST_RANKED, _RANKED_ENTRIES // d)
    picked = np.random.default_rng(0).choice(count, size, replace=False)
    sample = rows[torch.from_numpy(picked).to(rows.device)].double()
    lower, upper = sample.aminmax(dim=0)
    coded = [column for column, counts in table.categories.items() if len(counts) > 2]
    paired = ((sample == lower) | (sample == upper)).all(0)
    graded = ~paired
    paired[coded + table.naming] = graded[coded + table.naming] = False
    paired &= upper > lower
    centre, width = (lower / 2 + upper / 2)[paired], (upper / 2 - lower / 2)[paired]
    values = sample[:, graded].T.contiguous().sort().values
    standard = standard_features(sample[:, graded], None).encode

    def coordinates(X: Tensor) -> Tensor:
        own = X[:, graded].T.contiguous()
        below = torch.searchsorted(values, own) + torch.searchsorted(values, own, right=True)
        ranks = 12**0.5 * (below.T.double() / (2 * size) - 0.5)
        signs = ((X[:, paired] - centre) / width).nan_to_num().clamp(-1e6, 1e6)
        parts = [(ranks + standard(X[:, graded])) / 2, _APART / 2 * signs]
        for column in coded:
            codes = torch.arange(len(table.categories[column]), device=X.device)
            parts.append(_APART / 2**0.5 * (X[:, [column]] == codes).double())
        return torch.cat([*parts, X.new_zeros(len(X), 1)], 1)[:, : max(length, 1)]

    length = int((graded | paired).sum()) + sum(len(table.categories[c]) for c in coded)
    if length <= _MOST_EXACT:
        return Features(coordinates, sample.new_ones(length))
    directions = np.random.default_rng(0).standard_normal((length, _PROJECTED))
    projection = sample.new_tensor(directions / _PROJECTED**0.5)

    def project(X: Tensor) -> Tensor:
        return torch.cat([coordinates(block) @ projection for block in X.split(_BLOCK_ROWS)])

    return Features(project, sample.new_ones(_PROJECTED))


def space_features(space: SpaceView, points: Tensor, lengthscales: Tensor | None) -> Features:
    """Return the space's own coordinates, centred on these points, and in lengthscales if given."""
    unit = space.encode(points)
    if lengthscales is None:
        stretch = unit.new_ones(unit.shape[1])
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
