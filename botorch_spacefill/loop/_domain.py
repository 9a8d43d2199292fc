"""The measure of a quadrature loop: its candidates, and the coordinates of its model."""

import warnings
from collections.abc import Callable
from functools import cached_property

import torch
from botorch.exceptions import InputDataError
from botorch.exceptions.warnings import NumericsWarning
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Log10, Normalize
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.random import substream
from ..embedding._embedding import Embedding
from ..measures import DiscreteMeasure, Measure
from ..quadrature._model import leaves
from ..quadrature._model_measure import push
from ..spaces import DesignSpace

POOL_SIZE = 2**14
STAND_IN_SIZE = 2**10
BLOCKS = 8


class Domain:
    """Everything is computed when first needed, since sampling a constrained space is slow."""

    def __init__(self, measure: Measure, seed: int) -> None:
        self.measure, self.seed = measure, seed
        self.log_columns: list[int] = []
        self.category_columns: list[int] = []
        if isinstance(measure, DesignSpace):
            self.log_columns = measure._columns.log.nonzero()[0].tolist()
            self.category_columns = measure._columns.categorical.nonzero()[0].tolist()

    @cached_property
    def _whole(self) -> DiscreteMeasure | None:
        return self.measure._simplify()._enumerate(POOL_SIZE)

    @cached_property
    def _sample(self) -> Tensor:
        return self.measure.sample(POOL_SIZE, self.seed).detach().double()

    @cached_property
    def _pool(self) -> tuple[Tensor, dict[tuple[float, ...], int]]:
        """The distinct candidates, and the row of each."""
        points = self._sample
        if self._whole is not None and len(self._whole.points) <= POOL_SIZE:
            points = self._whole.points[self._whole.weights > 0].to(self.measure.dtype)
            order = torch.randperm(
                len(points), generator=torch.Generator().manual_seed(substream(self.seed, 0))
            )
            points = points[order.to(points.device)]
        rows = dict.fromkeys(map(tuple, points.tolist()))
        return self._sample.new_tensor(list(rows)), {row: i for i, row in enumerate(rows)}

    def unused(self, X: Tensor) -> Tensor:
        """Return the candidates that are not among the rows of X."""
        points, rows = self._pool
        kept = torch.ones(len(points), dtype=torch.bool, device=points.device)
        kept[[rows[row] for row in map(tuple, X.tolist()) if row in rows]] = False
        return points[kept]

    def restore(self, told: Tensor, asked: Tensor) -> Tensor:
        """Return a rounded point with the values as asked wherever it cannot have been run."""
        lower, upper = self.measure._box().detach()
        return torch.where(self._on_levels | (told < lower) | (told > upper), asked, told)

    @cached_property
    def _on_levels(self) -> Tensor:
        """Which columns take finitely many values."""
        if self._whole is not None:
            return torch.ones(self.measure.dim, dtype=torch.bool, device=self.measure.device)
        # A continuous column repeats no value in a sample, or a few in float32.
        counts = self._sample.sort(0).values.diff(dim=0).count_nonzero(0)
        on_levels = counts < len(self._sample) // 2
        if isinstance(self.measure, DesignSpace):
            on_levels[list(self.measure._columns.levels)] = True
        return on_levels

    @cached_property
    def transform(self) -> InputTransform:
        """Takes logarithms on log scales, then maps the bulk of the measure to the unit cube."""
        steps: dict[str, InputTransform] = {}
        sample = self._sample[:STAND_IN_SIZE]
        if self.log_columns:
            steps["log"] = Log10(self.log_columns).to(sample.device)
            sample = steps["log"](sample)
        levels = sample.new_tensor([0.01, 0.25, 0.75, 0.99])
        low, first, third, high = sample.quantile(levels, dim=0)
        fence = torch.where(third > first, 1.5 * (third - first), torch.inf)  # For heavy tails.
        low, high = low.maximum(first - fence), high.minimum(third + fence)
        high = torch.where(high > low, high, low + low.abs().clamp_min(1))
        steps["normalize"] = Normalize(len(low), bounds=torch.stack([low, high]))
        return ChainedInputTransform(**steps).eval()

    def encode(self, X: Tensor) -> Tensor:
        Z = self.transform(X)
        if not Z.isfinite().all():
            raise InputDataError("X must be positive in the columns that have a log scale.")
        return Z

    @cached_property
    def _encoded(self) -> Measure | None:
        """The measure in the model's coordinates, if it is exact and quick to integrate."""
        with warnings.catch_warnings():
            warnings.simplefilter("error", NumericsWarning)
            try:
                measure = push(self.measure, leaves(self.transform), self.transform, STAND_IN_SIZE)
            except NumericsWarning:
                return None
        # The energy of a list of points is quadratic in its length.
        lists = [part for part in measure.modules() if isinstance(part, DiscreteMeasure)]
        return None if any(len(part.points) > 2 * STAND_IN_SIZE for part in lists) else measure

    def embed(self, kernel: Kernel) -> tuple[Embedding, bool]:
        """Embed the measure, or if need be a small sample of it; and say whether it is exact."""
        if self._encoded is not None:
            embedding = Embedding(kernel, self._encoded, STAND_IN_SIZE)
            return embedding, embedding.method != "sampled"
        sample = DiscreteMeasure(self.encode(self._sample[-STAND_IN_SIZE:]))
        return Embedding(kernel, sample), False

    def average(self, function: Callable[[Tensor], Tensor]) -> tuple[float, float]:
        """Average a function of encoded points over a large sample; add the squared error."""
        if self._whole is not None:
            return float(function(self.encode(self._whole.points)) @ self._whole.weights), 0.0
        # Runs of a quasi-random sample are even too, so their spread is a far tighter bound than
        # that of single points.
        means = function(self.encode(self._sample)).reshape(BLOCKS, -1).mean(-1)
        return float(means.mean()), float(means.var() / BLOCKS)
