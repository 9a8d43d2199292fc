"""Candidates, and the sample that represents their target."""

import numpy as np
import torch
from torch import Tensor

from ..._utils.numerics.distances import row_blocks
from ..._utils.rounding import align
from ..._utils.rows import RowIndex, first_distinct
from .. import _tuning as tuning
from .._levels.balance import are_equal
from .features import Features
from .rows import SparseRows

MAX_SELECTED = 10_000
MOST_CANDIDATES = 32_768

_PAIRS = 2**28  # How many pairs of a candidate and a reference point to compare, about.
_BALL_SAMPLE, _BALL_CENTRES = 4096, 64  # The candidates that measure a ball's volume and radius.
_LEAST_BALL = 1 / 1024  # A smaller ball would hold too few of those candidates to be measured.
_WEIGHT_ROUNDS = 20  # Of a fixed-point iteration, which has settled by then.


def candidate_count(total: int, least: int = 0) -> int:
    """Return a power of two that leaves a choice at every step of a design of `total` points."""
    wanted = max(tuning.CANDIDATES_FOR_EACH << (total - 1).bit_length(), tuning.LEAST_CANDIDATES)
    return max(least, min(wanted, MOST_CANDIDATES))


class Pool:
    """Up to `count` rows to choose from, as a rule distinct, and the rows to represent.

    Both are random subsets of a large pool, so that the work does not grow with its square.

    Attributes:
        rows: Where each candidate stands among the given points, in random order.
        points, features: The candidates, in float64 and as `encode` maps them.
        sample, reference, weights: The rows to represent, their features and their probabilities.
        encode, stretch: Those of `Features`.
    """

    def __init__(
        self,
        points: Tensor | SparseRows,
        weights: Tensor | None,
        count: int,
        seed: int,
        features: Features,
        distinct: bool = True,
    ) -> None:
        self.encode, self.stretch = features
        self.rng = rng = np.random.default_rng(seed)
        if weights is not None and are_equal(weights):
            weights = None
        if weights is None:
            order = torch.from_numpy(rng.permutation(len(points))).to(points.device)
        else:  # Sorting exponential numbers over the weights is a draw without replacement.
            clocks = torch.from_numpy(rng.exponential(size=len(points))).to(points.device)
            order = (clocks / weights).argsort()
        seen: set[bytes] = set()
        found = []
        for block in order.split(count) if distinct else ():
            found.append(block[first_distinct(points[block], seen)])
            if len(seen) >= count:
                break
        self.rows = (torch.cat(found) if distinct else order)[:count]
        self.points = points[self.rows].double()
        self.features = self.encode(self.points)

        size = max(count, _PAIRS // max(count, 16 * self.features.shape[1], 16 * points.shape[1]))
        chosen = order[:size]
        shares = self.points.new_ones(len(chosen))
        if weights is not None:
            if len(points) <= size:
                shares = weights[chosen]
            else:  # Systematic resampling.
                marks = (shares.cumsum(0) - rng.random()) / size * weights.sum()
                chosen = torch.searchsorted(weights.cumsum(0)[:-1], marks)
        self.sample, self.weights = points[chosen].double(), shares / shares.sum()
        self.reference = self.encode(self.sample)

    def among(self, X: Tensor, exactly: bool = False) -> Tensor:
        """Return which candidates are rows of X; unless `exactly`, up to rounding."""
        return RowIndex(X if exactly else align(X, self.points)).find(self.points) >= 0

    def baseline_weights(self, X: Tensor, n: int) -> Tensor:
        """Return what each old point counts for beside n new ones, from 0 to 1.

        At full weight, a crowd would drive all the new points to the far side of the space. So
        each ball around an old point holds no more weight than it would in an even design, and
        a point farther from every candidate than such a ball's usual radius counts for nothing.
        """
        if not len(X):
            return X.new_empty(0)
        old, sample = self.encode(X), self.features[:_BALL_SAMPLE]
        # The share of the space that a ball holds.
        share = max(min(1 / max(n, 1), tuning.LARGEST_BALL), _LEAST_BALL)
        rank = min(int(share * len(sample)) + 2, len(sample))
        usual = torch.cdist(sample[:_BALL_CENTRES], sample).kthvalue(rank).values.median()
        crowds, near = [], []
        for block in row_blocks(old, len(sample)):
            distances = torch.cdist(block, sample)
            radii = distances.kthvalue(rank, keepdim=True).values
            crowds.append((torch.cdist(block, old) <= radii).sum(1).clamp_min(1))
            near.append(distances.amin(1) <= usual)
        crowd, weights = torch.cat(crowds), torch.cat(near).double()
        counted = weights.clone()
        # The size of the even design depends on the weights in turn.
        for _ in range(_WEIGHT_ROUNDS):
            even = ((n + weights.sum()) * share).clamp_min(1.0)
            weights = counted * (even / crowd.double()).clamp_max(1.0)
        return weights
