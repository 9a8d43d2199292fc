"""Rows of a kernel matrix over a fixed set of points: the inner loop of every greedy method."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

if TYPE_CHECKING:
    from ..embedding._expand import Form

# A block of coordinates and its work space stay in a core's own cache.
BLOCK_ELEMENTS = 60_000
# Past these, a product of Matérn polynomials may overflow, and an expanded square loses 1e-12.
MAX_LOG_POLYNOMIAL = 600.0
MAX_SQUARED_RADIUS = 2_000.0


class Rows:
    """Gives ``K(x, points)`` for one x at a time, in O(Nd) time and memory. No autograd."""

    def __init__(self, form: "Form", points: Tensor) -> None:
        self.form, self.points = form, points

    def add_to(self, total: Tensor, point: Tensor, weight: float) -> None:
        """Add `weight` times the row of a d-vector to the N-vector `total`."""
        size = max(16 * BLOCK_ELEMENTS // len(point), 1)
        for block, part in zip(self.points.split(size), total.split(size), strict=True):
            row = self.form.gram(point[None], block)[0]
            if self.form.singular:  # In a product, an infinite factor may meet any sign, or zero.
                row = row.nan_to_num(math.inf, math.inf, math.inf)
            part.add_(row, alpha=weight)

    def __call__(self, point: Tensor) -> Tensor:
        """Return the row of a d-vector."""
        row = self.points.new_zeros(len(self.points))
        self.add_to(row, point, 1.0)
        return row


class _MaternRows(Rows):
    """The product of polynomials times one exponential, in place, block by block."""

    def __init__(
        self, form: "Form", points: Tensor, center: Tensor, rates: Tensor, scale: float, order: int
    ) -> None:
        super().__init__(form, points)
        # For b = a / sqrt(3), 1 + a + a^2 / 3 = (b + sqrt(3) / 2)^2 + 1 / 4: a pass fewer.
        stretch = math.sqrt(3) if order == 2 else 1.0
        self.center, self.rates = center[:, None], rates[:, None] / stretch
        self.scale, self.order, self.decay = scale, order, -stretch / math.log(2)
        self.quarter = points.new_tensor(0.25)
        count, d = points.shape
        self.size = math.ceil(count / math.ceil(count * d / BLOCK_ELEMENTS))
        space = points.new_empty(d + 2, self.size)
        self.blocks = []
        for block in points.split(self.size):
            columns = (block.T.contiguous() - self.center).mul_(self.rates)
            work = space[:, : len(block)]
            self.blocks.append((columns, work[:d], work[d], work[d + 1]))

    def add_to(self, total: Tensor, point: Tensor, weight: float) -> None:
        column = (point[:, None] - self.center).mul_(self.rates)
        parts = total.split_with_sizes([len(block[-1]) for block in self.blocks])
        for (columns, distances, decay, product), part in zip(self.blocks, parts, strict=True):
            torch.sub(columns, column, out=distances).abs_()
            torch.sum(distances, 0, out=decay).mul_(self.decay).exp2_()
            if self.order == 0:
                part.add_(decay, alpha=weight * self.scale)
                continue
            if self.order == 1:
                distances.add_(1.0)
            else:
                distances.add_(math.sqrt(3) / 2)
                torch.addcmul(self.quarter, distances, distances, out=distances)
            torch.prod(distances, 0, out=product)
            part.addcmul_(product, decay, value=weight * self.scale)


class _GaussianRows(Rows):
    """The expanded square: one matrix-vector product and one exponential."""

    def __init__(
        self, form: "Form", points: Tensor, center: Tensor, rates: Tensor, scale: float
    ) -> None:
        super().__init__(form, points)
        self.center, self.rates, self.scale = center, rates / math.sqrt(math.log(2)), scale
        self.columns = points.new_empty(points.shape[::-1])
        torch.sub(points.T, center[:, None], out=self.columns).mul_(self.rates[:, None])
        self.norms = torch.linalg.vector_norm(self.columns, dim=0).square_()
        self.work = torch.empty_like(self.norms)

    def add_to(self, total: Tensor, point: Tensor, weight: float) -> None:
        point = (point - self.center).mul_(self.rates)
        torch.addmv(self.norms, self.columns.T, point, beta=-1, alpha=2, out=self.work)
        total.add_(self.work.sub_(point.dot(point)).exp2_(), alpha=weight * self.scale)


def kernel_rows(form: "Form", points: Tensor) -> Rows:
    """Return the quickest rows that are accurate for this kernel on `N x d` float64 points."""
    stationary = form.stationary()
    if stationary is None or len(points) == 0:
        return Rows(form, points)
    (family, order), rates, scale = stationary
    lower, upper = points.amin(0), points.amax(0)
    # Centring first keeps the differences exact for points far from the origin.
    center, reach = lower / 2 + upper / 2, (upper - lower) * rates
    if family == "matern" and order * reach.log1p().sum() < MAX_LOG_POLYNOMIAL:
        return _MaternRows(form, points, center, rates, float(scale), order)
    if family == "gaussian" and (reach / 2).square().sum() < MAX_SQUARED_RADIUS:
        return _GaussianRows(form, points, center, rates, float(scale))
    return Rows(form, points)
