"""A space, seen in the coordinates in which its distances are measured."""

from functools import cached_property

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
import torch
from torch import Tensor

from ..measures._convert import MeasureLike, as_measure
from ..spaces import DesignSpace

_VERTICES = 64


class Region:
    """Distances are in raw units, or if `scaled` in shares of each column's range.

    Either way, two different categories are 1 apart. Everything is float64 and detached.
    """

    def __init__(self, space: MeasureLike, *, scaled: bool) -> None:
        given = as_measure(space)
        self.space = given if isinstance(given, DesignSpace) else None
        self.measure, self.scaled = given._simplify(), scaled
        self.bounds = given._box().detach()
        self.bounded = bool(self.bounds.isfinite().all())
        self.is_box = self.space._is_box if self.space else given._is_uniform_box()

    def encode(self, X: Tensor) -> Tensor:
        """Map `n x d` points to `n x e` coordinates, with e at least 1."""
        X = X.detach().to(self.bounds)
        if self.space is None:
            origin, unit = self._frame
            Z = ((X - origin) / unit)[:, unit > 0] if self.scaled else X
        elif self.scaled:
            Z = self.space._encode(X)
        else:
            columns = self.space._columns
            indicators = self.space._encode(X)[:, columns.categorical[columns.sources()]]
            Z = torch.cat([X[:, ~columns.categorical], indicators], dim=1)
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
        """Raw points that stand for the space, and whether they are all of it."""
        whole = self.measure._enumerate(2**17)
        if whole is not None:
            return whole.points.detach()[whole.weights != 0], True
        sample = self.measure._sample(sample_size(self.measure.dim), 0).detach()
        if self.space is not None and self.space._columns.continuous.any():
            sample = torch.cat([sample, _vertices(self.space, sample[:_VERTICES])])
        return sample, False


def sample_size(d: int) -> int:
    return min(2**14, 2**23 // d)


def _vertices(space: DesignSpace, starts: Tensor) -> Tensor:
    """Push feasible points to vertices of the linear constraints, which no sample comes near."""
    columns, linear = space._columns, space._linear
    free, points = columns.continuous, starts.cpu().numpy().copy()
    widths = (columns.upper - columns.lower)[free]
    matrix = linear.matrix[:, free] * widths
    norms = np.abs(matrix).max(1, keepdims=True).clip(1e-300)
    random = np.random.default_rng(0).normal(size=(len(points), len(widths)))
    # Half of the directions follow an axis, and so find the tips of a simplex.
    random[: min(len(points) // 2, len(widths))] *= 1e-3
    directions = random + np.eye(*random.shape)
    for point, direction in zip(points, directions, strict=True):
        room = (np.c_[columns.lower - point, columns.upper - point])[free] / widths[:, None]
        slack = (linear.matrix @ point - linear.rhs).clip(0, norms[:, 0] * len(widths))
        result = scipy.optimize.linprog(
            -direction, -matrix / norms, slack / norms[:, 0], bounds=room
        )
        if result.success:
            point[free] += (1 - 1e-9) * result.x * widths
    vertices = starts.new_tensor(points)
    return vertices[space._feasible(vertices)]
