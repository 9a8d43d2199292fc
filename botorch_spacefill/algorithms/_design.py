"""What the algorithms share: the `Design` that they return, and the candidates that they read."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._tables.matching import recognise
from .._tables.reading import read, read_points
from .._utils.inputs import TensorLike, check_size
from .._utils.rounding import precision
from ..measures import Measure
from ..measures._support import list_support

MAX_CANDIDATE_ENTRIES = 2**27
DEFAULT_COUNT = 4096
CANDIDATES_PER_POINT = 16


@dataclass(frozen=True, eq=False)
class Design:
    """Weighted points, and how the algorithm that chose them progressed.

    Attributes:
        points: The ``n x d`` new points, in the order chosen. A baseline is never included.
        weights: Their ``n`` weights. Given a baseline, they are the new points' part of the
            combined rule, so they need not sum to one.
        indices: Their ``n`` rows in the candidates, or None if there were no candidates to
            refer to or the points moved off them.
        trace: The algorithm's criterion after each of its steps.
        gap: For algorithms that optimise weights, the duality gap: the criterion is at most
            this far above its minimum. None otherwise.

    Example:
        >>> from botorch_spacefill import coffee_house
        >>> design = coffee_house([[0.0], [0.4], [1.0]], 2)
        >>> design.indices, design.weights.tolist()
        (tensor([1, 2]), [0.5, 0.5])
    """

    points: Tensor
    weights: Tensor
    indices: Tensor | None
    trace: Tensor
    gap: float | None = None


class Candidates(NamedTuple):
    """A baseline and the candidates, stacked, and what the result should look like."""

    points: Tensor  # (given + N) x d, float64; may be the caller's own tensor.
    given: int
    dtype: torch.dtype
    rows: Tensor | None  # Where each candidate stands among rows that the caller knows, if any.

    def design(
        self, indices: Tensor, weights: Tensor, trace: Tensor, gap: float | None = None
    ) -> Design:
        points, weights, trace = (
            value.to(self.dtype) for value in (self.points[self.given + indices], weights, trace)
        )
        return Design(
            points, weights, None if self.rows is None else self.rows[indices], trace, gap
        )

    def empty_design(self) -> Design:
        nothing = self.points.new_empty(0)
        return self.design(nothing.long(), nothing, nothing.clone())


def default_count(n: int) -> int:
    """Return how many candidates to draw for n points: a power of two, as Sobol' prefers."""
    return max(DEFAULT_COUNT, 1 << (CANDIDATES_PER_POINT * n - 1).bit_length())


def gather_candidates(
    measure: Measure,
    n: int,
    candidates: TensorLike | None,
    X_baseline: TensorLike | None,
    seed: int | None,
    *,
    repeats: bool = False,
    most: int = MAX_CANDIDATE_ENTRIES,
) -> Candidates:
    """Check or draw the candidates for n points; there may be `most`, with the baseline."""
    d, description, baseline, rows = measure.dim, measure._description, None, None
    if candidates is not None:
        points, _, description = reading = read(candidates, "candidates", description)
        rows = reading.rows
    if X_baseline is not None:
        baseline = read_points(X_baseline, "X_baseline", description).detach()
    given = 0 if baseline is None else len(baseline)
    most = min(most, MAX_CANDIDATE_ENTRIES // d)
    indexed = candidates is not None or measure._as_discrete() is not None
    count = max(min(default_count(n + given), most - given), n)
    if candidates is not None:
        points = points.detach()
    elif (listed := list_support(measure._simplify(), count)) is not None:
        points, rows = listed.points.to(measure.dtype), listed.rows
    else:
        check_size("The number of candidates and baseline points", count + given, most)
        points = measure.sample(count, seed).detach()
    check_size("The number of candidates and baseline points", len(points) + given, most)
    if n > len(points) and not (repeats and len(points)):
        raise ValueError(
            f"n is {n:,}, more than the {len(points):,} candidates. "
            "Ask for fewer points or give more candidates."
        )
    stacked = points.double()
    if baseline is not None:
        coarsest = max(precision(X_baseline), precision(points))
        stacked = torch.cat([recognise(baseline.to(stacked), stacked, coarsest), stacked])
    if rows is None:
        rows = torch.arange(len(points), device=points.device)
    return Candidates(stacked, given, points.dtype, rows if indexed else None)
