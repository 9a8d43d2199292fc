"""The loop that adds one point at a time, and its simplest use, the farthest-point ordering.

Herding and sequential quadrature run on the same loop.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Literal, Protocol

import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from .._tables.reading import read, read_points
from .._tables.sheet import header_of
from .._utils.inputs import TensorLike, as_count, as_tensor, check_size
from .._utils.numerics.distances import exact_distances, quick
from .._utils.progress import progress
from ._design import Design

MAX_ORDERED_ENTRIES = 2**27


class GreedyState(Protocol):
    """The running state of a greedy algorithm over N points."""

    def scores(self) -> Tensor:
        """Return N scores, least for the best and +inf for the barred. The loop overwrites them."""

    def add(self, index: int) -> float:
        """Take a point, and return the criterion that results."""


def greedy(
    state: GreedyState,
    points: Tensor,
    n: int,
    label: str,
    *,
    given: int = 0,
    distinct: Literal["points", "rows", None] = "points",
    settle: Callable[[Tensor, float, int], int] | None = None,
    inference: bool = False,
) -> tuple[Tensor, Tensor]:
    """Take the first `given` of the points (a baseline), then n times the best of the others.

    `distinct` says what may not come twice: a point's coordinates, or only its row. Returns the
    n rows, counted from the end of the baseline, and the criterion after each. `inference` saves a
    tenth of the time, for states that use no autograd and call no user's kernel, which may cache.
    For approximate scores, `settle` maps them, the least one and its row to the true winner.
    """
    barred = quick(torch.empty(len(points), dtype=torch.long, device=points.device))
    coordinates = quick(points)
    count = 0  # Barring by index costs O(n) a step, where a mask would cost O(N).
    seen: set[tuple[float, ...]] = set()

    def is_new(index: int) -> bool:
        """Note a point's coordinates, and return whether they are seen for the first time."""
        before = len(seen)
        seen.add(tuple(coordinates[index].tolist()))
        return len(seen) > before

    def choose() -> int:
        nonlocal count
        scores = state.scores()
        values = quick(scores)
        values[barred[:count]] = math.inf
        while True:
            index = int(values.argmin())
            least = float(values[index])
            if math.isnan(least):
                raise NanError(
                    f"The criterion of {label} is NaN: the kernel or its potential overflows at "
                    "some candidate or baseline point. Remove such points, or rescale the inputs."
                )
            if least == math.inf:
                raise ValueError(
                    f"{label} ran out of candidates after {len(indices)} of {n} points: the rest "
                    "repeat a chosen or baseline point (or, under a singular product kernel, one "
                    "of its coordinates). Ask for fewer points or give more distinct candidates."
                )
            if settle is not None:
                index = settle(scores, least, index)
            if distinct != "points" or is_new(index):
                return index
            # Copies are rare, so they are sought only once one of them has won.
            copies = ((points == points[index]).all(-1) & (scores < math.inf)).nonzero()[:, 0]
            scores[copies] = math.inf
            barred[count : count + len(copies)] = quick(copies)
            count += len(copies)

    indices: list[int] = []
    trace: list[float] = []
    with torch.inference_mode() if inference else nullcontext():
        for step in progress(range(given + n if n else 0), label):
            index = step if step < given else choose()
            criterion = state.add(index)
            if distinct == "points" and step < given:
                is_new(index)
            if distinct or step < given:
                barred[count] = index
                count += 1
            if step >= given:
                indices.append(index - given)
                trace.append(criterion)
    return points.new_tensor(indices, dtype=torch.long), points.new_tensor(trace)


class FarthestPoint:
    """The running state of the order: each point's distance from those taken."""

    def __init__(self, points: Tensor, center: Tensor) -> None:
        self.points, self.center = points, center
        self.nearest: Tensor | None = None

    def _distances(self, point: Tensor) -> Tensor:
        return exact_distances(point[None], self.points)[0]

    def scores(self) -> Tensor:
        return self._distances(self.center) if self.nearest is None else -self.nearest

    def add(self, index: int) -> float:
        distances = self._distances(self.points[index])
        self.nearest = distances if self.nearest is None else distances.minimum(self.nearest)
        return float(self.nearest.max())


@torch.no_grad()
def coffee_house(
    X: TensorLike,
    n: int | None = None,
    *,
    X_baseline: TensorLike | None = None,
    center: TensorLike | None = None,
) -> Design:
    """Order a design so that each of its beginnings is well spread: a nested design.

    The first point is the one nearest the centre, and each next one is the farthest from those
    before it. Every beginning then covers ``X`` within twice the least possible radius. Distances
    are Euclidean, so scale the columns first. It takes O(nNd) time; ``N * d`` is at most 2^27.

    Args:
        X: The ``N x d`` points to order. Copies of a point come last.
        n: How many to take. By default, all.
        X_baseline: ``m x d`` points that count as taken already.
        center: A ``d``-vector. By default, the centre of the box that bounds ``X``.

    Returns:
        A design of equal weights. Its trace is the greatest distance from a row of ``X`` to the
        points taken so far.

    Example:
        >>> from botorch_spacefill import coffee_house
        >>> coffee_house([[0.0], [0.1], [0.45], [0.7], [1.0]]).indices
        tensor([2, 4, 0, 3, 1])
    """
    X, _, description = reading = read(X)
    count, d = X.shape
    n = count if n is None else as_count(n)
    if n > count:
        raise ValueError(f"n is {n:,}, more than the {count:,} candidates in X. Ask for fewer.")
    baseline = X[:0] if X_baseline is None else read_points(X_baseline, "X_baseline", description)
    check_size("The number of points times d", (count + len(baseline)) * d, MAX_ORDERED_ENTRIES)
    if n == 0:
        return Design(
            X[:0].clone(), X.new_empty(0), X.new_empty(0, dtype=torch.long), X.new_empty(0)
        )
    points = torch.cat([baseline.to(X.device).double(), X.double()])
    if center is None:
        middle = points.amin(0) / 2 + points.amax(0) / 2
    else:
        row = center if header_of(center) else as_tensor(center, "center").reshape(1, -1)
        middle = read_points(row, "center", description).reshape(d).to(points)
    # A power of two changes no digit, and keeps squares from overflowing or vanishing.
    unit = 2.0 ** (math.frexp(float(points.abs().max()))[1] - 1)
    points /= unit
    state = FarthestPoint(points, middle / unit)
    indices, trace = greedy(state, points, n, "coffee_house", given=len(baseline), distinct="rows")
    weights = X.new_full((n,), 1 / (len(baseline) + n))
    return Design(X[indices], weights, reading.in_table(indices), (trace * unit).to(X.dtype))
