"""The greedy loop shared by herding, sequential quadrature and coffee-house ordering."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Literal, Protocol

import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from ..._utils.numerics.distances import quick
from ..._utils.progress import progress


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
