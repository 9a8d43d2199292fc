"""Rows of a kernel matrix over a fixed set of points: the inner loop of every greedy method."""

import copy
import math

import torch
from torch import Tensor

from .._utils.numerics.distances import radial_sums
from .._utils.progress import progress
from ._formulas.form import Form

# Small enough for the work space to stay in cache, large enough to hide the cost of a torch call.
BLOCK_ELEMENTS = 2**18
# Past this, a product of Matérn polynomials may overflow.
MAX_LOG_POLYNOMIAL = 600.0
# Past this, scaled coordinates, or their expanded squares, are rounded by more than 1e-12.
MAX_MAGNITUDE = 4_000.0


class Rows:
    """Gives ``K(x, points)`` for one x at a time, in O(Nd) time and memory. No autograd."""

    def __init__(self, points: Tensor) -> None:
        self.points = points

    def add_to(self, total: Tensor, point: Tensor, weight: float) -> None:
        """Add `weight` times the row of a d-vector to the N-vector `total`."""
        raise NotImplementedError

    def __call__(self, point: Tensor) -> Tensor:
        """Return the row of a d-vector."""
        row = point.new_zeros(len(self.points))
        self.add_to(row, point, 1.0)
        return row

    def field(self, weights: Tensor, sources: Tensor | None = None) -> Tensor:
        """Return ``K(points, sources) @ weights``; the sources are the points by default."""
        total = self.points.new_zeros(len(self.points))
        sources = (self.points if sources is None else sources)[weights != 0]
        for index, weight in enumerate(progress(weights[weights != 0].tolist(), "potential")):
            self.add_to(total, sources[index], weight)
        return total


class _GramRows(Rows):
    """Any kernel, through its Gram matrix."""

    def __init__(self, form: Form, points: Tensor) -> None:
        super().__init__(points)
        self.form = form

    def add_to(self, total: Tensor, point: Tensor, weight: float) -> None:
        size = max(BLOCK_ELEMENTS // len(point), 1)
        for block, part in zip(self.points.split(size), total.split(size), strict=True):
            part.add_(self.form.gram(point[None], block)[0], alpha=weight)

    def field(self, weights: Tensor, sources: Tensor | None = None) -> Tensor:
        sources = self.points if sources is None else sources
        sources, weights = sources[weights != 0], weights[weights != 0]
        blocks = progress(self.points.split(1024), "potential")
        return torch.cat([self.form.apply(block, sources, weights) for block in blocks])


class _StationaryRows(Rows):
    """Works in place on `d x N` coordinates, centred and scaled once and for all."""

    def __init__(
        self, points: Tensor, columns: Tensor, center: Tensor, rates: Tensor, scale: float
    ) -> None:
        super().__init__(points)
        self.center, self.rates, self.scale = center, rates, scale
        # Centring first keeps the differences exact for points far from the origin.
        self.columns = columns.sub_(center[:, None]).mul_(rates[:, None])


class MaternRows(_StationaryRows):
    """A product of polynomials times one exponential, block by block."""

    def __init__(
        self,
        points: Tensor,
        columns: Tensor,
        center: Tensor,
        rates: Tensor,
        scale: float,
        order: int,
    ) -> None:
        # For b = a / sqrt(3), 1 + a + a^2 / 3 = (b + sqrt(3) / 2)^2 + 1 / 4: a pass fewer.
        stretch = math.sqrt(3) if order == 2 else 1.0
        super().__init__(points, columns, center, rates / stretch, scale)
        self.order, self.stretch = order, stretch
        self._lay_out(columns)

    def _lay_out(self, columns: Tensor) -> None:
        self.columns, self.quarter = columns, columns.new_tensor(0.25)
        self.decays = columns.new_full((len(columns),), -self.stretch / math.log(2))
        self.offset = columns.new_tensor(math.sqrt(3) / 2 if self.order == 2 else 1.0)
        d, count = columns.shape
        size = math.ceil(count / math.ceil(count * d / BLOCK_ELEMENTS))
        space = columns.new_empty(d + 2, size)
        self.blocks = [
            (block, space[:d, : block.shape[1]], *space[d:, : block.shape[1]])
            for block in columns.split(size, 1)
        ]
        self.sizes = [block.shape[1] for block, *_ in self.blocks]

    def single(self) -> "MaternRows":
        """Return a float32 copy, for use through `add_column`."""
        twin = copy.copy(self)
        twin._lay_out(self.columns.float())
        return twin

    def among(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the Gram matrix of `d x a` and `d x b` points, in the coordinates of `columns`."""
        differences = (left[:, :, None] - right[:, None]).flatten(1)
        total, decay, product = differences.new_zeros(3, differences.shape[1])
        self._add(total, differences, decay, product, 1.0)
        return total.view(left.shape[1], right.shape[1])

    def reach(self) -> float:
        """Return a bound on the sum of the scaled distances between two of the points."""
        return 2 * self.stretch * float(self.columns.amax(1).sum())

    def add_to(self, total: Tensor, point: Tensor, weight: float) -> None:
        self.add_column(total, (point - self.center).mul_(self.rates).unsqueeze(1), weight)

    def add_column(self, total: Tensor, column: Tensor, weight: float) -> None:
        """As `add_to`, for a `d x 1` point in the coordinates of `columns`."""
        parts = total.split_with_sizes(self.sizes) if len(self.sizes) > 1 else [total]
        for (columns, distances, decay, product), part in zip(self.blocks, parts, strict=True):
            self._add(part, torch.sub(columns, column, out=distances), decay, product, weight)

    def _add(
        self, total: Tensor, differences: Tensor, decay: Tensor, product: Tensor, weight: float
    ) -> None:
        """Add the kernel's values at `d x k` differences. It overwrites all its arguments."""
        distances = differences.abs_()
        torch.mv(distances.T, self.decays, out=decay).exp2_()
        if self.order == 0:
            total.add_(decay, alpha=weight * self.scale)
            return
        distances.add_(self.offset)
        if self.order == 2:
            torch.addcmul(self.quarter, distances, distances, out=distances)
        total.addcmul_(torch.prod(distances, 0, out=product), decay, value=weight * self.scale)


class _GaussianRows(_StationaryRows):
    """The expanded square: one matrix-vector product and one exponential."""

    def __init__(
        self, points: Tensor, columns: Tensor, center: Tensor, rates: Tensor, scale: float
    ) -> None:
        super().__init__(points, columns, center, rates / math.sqrt(math.log(2)), scale)
        self.norms = columns.square().sum(0)
        self.work = torch.empty_like(self.norms)

    def add_to(self, total: Tensor, point: Tensor, weight: float) -> None:
        point = (point - self.center).mul_(self.rates)
        torch.addmv(self.norms, self.columns.T, point, beta=-1, alpha=2, out=self.work)
        total.add_(self.work.sub_(point.dot(point)).exp2_(), alpha=weight * self.scale)

    def field(self, weights: Tensor, sources: Tensor | None = None) -> Tensor:
        others = None if sources is None else (sources - self.center) * self.rates
        sums = radial_sums(lambda r: r.neg_().exp2_(), self.columns.T, others, weights, "potential")
        return sums.mul_(self.scale)


def kernel_rows(form: Form, points: Tensor) -> Rows:
    """Return the quickest rows that are accurate for this kernel on `N x d` float64 points."""
    stationary = form.stationary()
    if stationary is None or len(points) == 0:
        return _GramRows(form, points)
    (family, order), rates, scale = stationary
    columns = points.T.clone(memory_format=torch.contiguous_format)
    lower, upper = columns.amin(1), columns.amax(1)
    center, reach = lower / 2 + upper / 2, (upper - lower) * rates
    bounded = order * reach.log1p().sum() < MAX_LOG_POLYNOMIAL
    if family == "matern" and bounded and reach.max() / 2 < MAX_MAGNITUDE:
        return MaternRows(points, columns, center, rates, float(scale), order)
    if family == "gaussian" and (reach / 2).square().sum() < MAX_MAGNITUDE:
        return _GaussianRows(points, columns, center, rates, float(scale))
    return _GramRows(form, points)
