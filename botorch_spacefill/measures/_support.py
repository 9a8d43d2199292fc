"""List a measure if it is small enough, and otherwise sample it."""

from typing import NamedTuple

from torch import Tensor

from ._base import DiscreteMeasure, Measure

MOST_LISTED = 2**17
# Not a small seed, which users pick for designs and candidates: those would then be the sample.
SAMPLE_SEED = 2**31 - 1
FRUGAL_SIZE = 480  # The points that stand for a measure whose every point is costly.


class Support(NamedTuple):
    """Float64 points to choose among or to measure distances to, without gradients."""

    points: Tensor  # None of them has weight zero.
    weights: Tensor
    rows: Tensor | None  # Where they stand in the measure's own list; None if they are a sample.

    @property
    def is_whole(self) -> bool:
        return self.rows is not None


def list_support(measure: Measure, limit: int = MOST_LISTED) -> Support | None:
    """Return all the points of a simplified measure, unless that makes over `limit` new ones."""
    if (whole := measure._enumerate(limit)) is None:
        return None
    rows = whole.weights.nonzero()[:, 0]
    return Support(whole.points.detach()[rows], whole.weights.detach()[rows], rows)


def find_support(
    measure: Measure, size: int, seed: int = SAMPLE_SEED, *, prefer_whole: bool = False
) -> Support:
    """Return all the points of a simplified measure if `size` is enough, or else a sample.

    With `prefer_whole`, any list that `list_support` gives will do.
    """
    listed = list_support(measure, MOST_LISTED if prefer_whole else size)
    if listed is not None and (prefer_whole or len(listed.points) <= size):
        return listed
    points = measure._sample(size, seed).detach()
    return Support(points, points.new_full((size,), 1 / size), None)


def frugal_support(measure: Measure, size: int = FRUGAL_SIZE, seed: int = SAMPLE_SEED) -> Support:
    """As `find_support`, for a costly measure: all its points if they are listed, or else a few."""
    if (listed := list_support(measure)) is not None:
        return listed
    points = measure._frugal_sample(size, seed)
    return Support(points, points.new_full((size,), 1 / size), None)


def integration_nodes(
    measure: Measure, size: int, seed: int = SAMPLE_SEED
) -> tuple[DiscreteMeasure, bool]:
    """Return weighted points to sum over, and whether they are the whole measure.

    Unlike a `Support`, they keep points of weight zero, since those weights have gradients.
    """
    whole = measure._simplify()._enumerate(size)
    return (measure.discretize(size, seed), False) if whole is None else (whole, True)
