"""Use the patterns of optional columns evenly, and each of those columns as often as is its due."""

from collections import Counter

import numpy as np
import torch
from torch import Tensor

from ..._utils.inputs import Array, to_array
from ..._utils.rows import keys
from ...measures._support import Support
from ...spaces._view import SpaceView
from .candidates import Pool

_NOISE = 5  # In standard errors. Columns whose shares of a sample differ by more are not alike.


class Presence:
    """Which optional columns each candidate has.

    Let c count a design's n points, and s be the share of the space, that have column j, that have
    k columns in all, or that have pattern z. The design costs::

        (sum_j (c_j - n s_j)^2 + sum_k (c_k - n s_k)^2 + W sum_z c_z^2) / 2

    W is so large that a repeated pattern outweighs all that the columns could gain by it. Up to a
    constant, a new point adds the sum of `shared` over the others, less its `allowance`.

    The pool is the evidence for the shares, unless there is a `listing` of all the points.
    """

    def __init__(self, space: SpaceView, pool: Pool, listing: Support | None) -> None:
        self.space, self.columns = space, space.optional
        self.present = self._read(pool.points).astype(np.float32)
        self.sizes = self.present.sum(1)
        self.repeat_cost = 4.0 * len(self.columns) * max(self.sizes.max(), 1)
        points, weights, _ = listing or Support(pool.sample, pool.weights, None)
        self.shares = to_array(weights) @ self._read(points)
        sizes = np.bincount(self._read(points).sum(1), to_array(weights), len(self.columns) + 1)
        self.size_shares = sizes[self.sizes.astype(int)]
        error = 0.0 if listing else _NOISE * (self.shares * (1 - self.shares) / len(points)) ** 0.5
        self.groups = []
        for group in map(np.array, space.interchangeable):
            places = np.searchsorted(self.columns, group)
            gaps = abs(self.shares - self.shares[places].mean()) - error
            if len(group) > 1 and (not space.is_nonlinear or gaps[places].max() < 1e-9):
                self.shares[places] = self.shares[places].mean()
                self.groups.append(group)

    def _read(self, X: Tensor) -> Array:
        return to_array(X[..., self.columns]) != 0

    def shared(self, point: Tensor) -> Array:
        own = self._read(point)
        common = (self.present @ own.astype(np.float32)).astype(float)
        as_many = self.sizes == own.sum()
        return common + as_many * (1 + self.repeat_cost * (common == self.sizes))

    def allowance(self, total: int) -> Array:
        return self.present @ (total * self.shares - 0.5) + total * self.size_shares

    def even_out(self, X: Tensor, baseline: Tensor) -> Tensor:
        """Move values of X from a much used column to an interchangeable one that is used less.

        A move may not leave the patterns less even, nor repeat a row.
        """
        points = torch.cat([X, baseline])
        patterns, seen = Counter(map(bytes, self._read(points))), set(keys(points))

        def move(source: int, target: int) -> bool:
            candidates = (points[: len(X), source] != 0) & (points[: len(X), target] == 0)
            for row in candidates.nonzero()[:, 0].tolist():
                moved = points[[row]].clone()
                moved[0, [source, target]] = moved[0, [target, source]]
                old, new = bytes(self._read(points[row])), bytes(self._read(moved[0]))
                allowed = patterns[new] < patterns[old] and keys(moved)[0] not in seen
                if allowed and self.space.contains(moved, strict=True):
                    patterns.update({old: -1, new: 1})
                    seen.update(keys(moved))
                    points[row] = moved[0]
                    return True
            return False

        for group in self.groups:
            while True:  # Each move lowers the sum of the squared counts, so this ends.
                counts = to_array(points[:, group].count_nonzero(0))
                gaps = counts[:, None] - counts
                pairs = np.argwhere(gaps > 1)[np.argsort(-gaps[gaps > 1], kind="stable")]
                if not any(move(*group[pair].tolist()) for pair in pairs):
                    break
        return points[: len(X)]


def presence_in(space: SpaceView | None, pool: Pool, listing: Support | None) -> Presence | None:
    return Presence(space, pool, listing) if space is not None and space.optional else None
