"""A space, seen in the coordinates in which its distances are measured."""

from functools import cached_property

import torch
from torch import Tensor

from ..measures._convert import MeasureLike, as_measure
from ..measures._support import Support, find_support, frugal_support
from ..spaces._view import view_of

_VERTICES = 64


class Region:
    """Distances are in raw units, or if `scaled` in shares of each column's range.

    Either way, two different categories are 1 apart. Everything is float64 and detached.
    """

    def __init__(self, space: MeasureLike, *, scaled: bool) -> None:
        self.given = given = as_measure(space)
        self.space = view_of(given)
        self.measure, self.scaled, self.description = given._simplify(), scaled, given._description
        self.bounds = given._box().detach()
        self.bounded = bool(self.bounds.isfinite().all())
        self.is_box = self.space.is_box if self.space else given._is_uniform_box()

    def encode(self, X: Tensor) -> Tensor:
        """Map `n x d` points to `n x e` coordinates, with e at least 1."""
        X = X.detach().to(self.bounds)
        if self.space is None:
            origin, unit = self._frame
            Z = ((X - origin) / unit)[:, unit > 0] if self.scaled else X
        elif self.scaled:
            Z = self.space.encode(X)
        else:
            categorical = self.space.categorical
            indicators = self.space.encode(X)[:, self.space.coordinates_of(categorical)]
            ordered = sorted({*range(self.space.dim)} - {*categorical})
            Z = torch.cat([X[:, ordered], indicators], dim=1)
        return Z if Z.shape[1] else X.new_zeros(len(X), 1)

    @cached_property
    def _frame(self) -> tuple[Tensor, Tensor]:
        """Each column's lower bound and width; or, if unbounded, those of its middle half."""
        ends = self.bounds
        if not self.bounded:
            sample = self.measure._sample(1024, 0).detach()
            quartiles = sample.quantile(sample.new_tensor([0.25, 0.75]), dim=0)
            ends = torch.where(ends.isfinite().all(0), ends, quartiles)
        return ends[0], ends[1] - ends[0]

    @cached_property
    def support(self) -> tuple[Tensor, bool]:
        """Raw points that represent the space, and whether they are all of it."""
        found = self.sample(sample_size(self.measure.dim), prefer_whole=True)
        points = found.points
        if not found.is_whole and self.space is not None and self.space.continuous:
            points = torch.cat([points, self.space.vertices(points[:_VERTICES])])
        return points, found.is_whole

    def sample(self, size: int, prefer_whole: bool = False) -> Support:
        """As `find_support`, but where points are costly one small sample serves every purpose."""
        if self.measure._is_costly():
            return self._frugal_sample
        return find_support(self.measure, size, prefer_whole=prefer_whole)

    @cached_property
    def _frugal_sample(self) -> Support:
        return frugal_support(self.measure)


def sample_size(d: int) -> int:
    return min(2**14, 2**23 // d)
