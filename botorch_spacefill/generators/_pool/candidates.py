"""Candidates, and the sample that stands for their target."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..._utils.rounding import align

MAX_SELECTED = 10_000
PAIRS = 2**28  # How many pairs of a candidate and a reference point to compare, about.


def keys(X: Tensor) -> list[bytes]:
    """Return one hashable value for each row, equal for equal rows."""
    return [row.tobytes() for row in X.cpu().double().numpy() + 0.0]


def first_distinct(X: Tensor, taken: set[bytes] | None = None) -> Tensor:
    """Return the rows that repeat no earlier row and none in `taken`, to which they are added."""
    taken, rows = set() if taken is None else taken, []
    for row, key in enumerate(keys(X)):
        if key not in taken:
            taken.add(key)
            rows.append(row)
    return torch.tensor(rows, dtype=torch.long, device=X.device)


def candidate_count(total: int, least: int = 0) -> int:
    """Return a power of two that leaves a choice at every step of a design of `total` points."""
    return max(least, min(max(8 << (total - 1).bit_length(), 4096), 32768))


def standardizer(
    points: Tensor, weights: Tensor | None, lengthscales: Tensor | None = None
) -> Callable[[Tensor], Tensor]:
    """Return the map to centred columns, in standard deviations or else in lengthscales."""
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
    return lambda X: (((X - center) / width).nan_to_num().clamp(-1e6, 1e6) - mean) * stretch


class Pool:
    """Up to `count` distinct rows to choose from, and the rows that they should represent.

    Both are random subsets of a large pool, so that the work does not grow with its square.

    Attributes:
        rows: Where each candidate stands among the given points, in random order.
        points, features: The candidates, in float64 and as `encode` maps them.
        reference, weights: The features and probabilities of the rows to represent.
        stretch: For a `DesignSpace`, the ratio of the features to its unit coordinates.
    """

    stretch: Tensor

    def __init__(
        self,
        points: Tensor,
        weights: Tensor | None,
        count: int,
        seed: int,
        encode: Callable[[Tensor], Tensor],
    ) -> None:
        rng = np.random.default_rng(seed)
        if weights is not None and weights.max() <= weights.min() * (1 + 1e-6):
            weights = None
        if weights is None:
            order = torch.from_numpy(rng.permutation(len(points))).to(points.device)
        else:  # A race of exponential clocks is a weighted draw without replacement.
            clocks = torch.from_numpy(rng.exponential(size=len(points))).to(points.device)
            order = (clocks / weights).argsort()
        seen: set[bytes] = set()
        found = []
        for block in order.split(count):
            found.append(block[first_distinct(points[block], seen)])
            if len(seen) >= count:
                break
        self.rows, self.encode, self.rng = torch.cat(found)[:count], encode, rng
        self.points = points[self.rows].double()
        self.features = encode(self.points)

        size = max(count, PAIRS // max(count, 16 * self.features.shape[1]))
        chosen = order[:size]
        shares = self.points.new_ones(len(chosen))
        if weights is not None:
            if len(points) <= size:
                shares = weights[chosen]
            else:
                marks = (shares.cumsum(0) - rng.random()) / size * weights.sum()
                chosen = torch.searchsorted(weights.cumsum(0)[:-1], marks)
        self.reference, self.weights = encode(points[chosen].double()), shares / shares.sum()

    def among(self, X: Tensor, exactly: bool = False) -> Tensor:
        """Return which candidates are rows of X; unless `exactly`, up to rounding."""
        taken = set(keys(X if exactly else align(X, self.points)))
        return torch.tensor([key in taken for key in keys(self.points)], device=self.points.device)

    def baseline_weights(self, X: Tensor, n: int) -> Tensor:
        """Return what each old point counts for beside n new ones, from 0 to 1.

        At full weight, a crowd would drive all the new points to the far side of the space. So
        each ball around an old point holds no more weight than it would in an even design, and
        a point farther from every candidate than such a ball's usual radius counts for nothing.
        """
        if not len(X):
            return X.new_empty(0)
        old, sample = self.encode(X), self.features[:4096]
        share = 1 / min(max(n, 16), 1024)
        rank = min(int(share * len(sample)) + 2, len(sample))
        usual = torch.cdist(sample[:64], sample).kthvalue(rank).values.median()
        crowds, near = [], []
        for block in old.split(256):
            distances = torch.cdist(block, sample)
            radii = distances.kthvalue(rank, keepdim=True).values
            crowds.append((torch.cdist(block, old) <= radii).sum(1).clamp_min(1))
            near.append(distances.amin(1) <= usual)
        crowd, weights = torch.cat(crowds), torch.cat(near).double()
        counted = weights.clone()
        for _ in range(20):  # The size of the even design depends on the weights in turn.
            even = ((n + weights.sum()) * share).clamp_min(1.0)
            weights = counted * (even / crowd.double()).clamp_max(1.0)
        return weights
