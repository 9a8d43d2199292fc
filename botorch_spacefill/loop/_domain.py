"""The measure of a quadrature loop: its candidates, and the coordinates of its model."""

import math
from collections.abc import Collection
from contextlib import suppress
from functools import cached_property
from typing import NoReturn

import numpy as np
import torch
from botorch.exceptions import InputDataError
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Log10, Normalize
from torch import Tensor

from .._tables.matching import Matches, match_rows
from .._utils.numerics.distances import nearest
from .._utils.random import substream
from .._utils.rows import RowIndex, new_rows
from ..embedding._embedding import Embedding
from ..embedding._formulas.atoms import NoIntegrator
from ..embedding._formulas.form import Form
from ..measures import DiscreteMeasure, Measure
from ..measures._support import Support, list_support
from ..quadrature._model.push import push_through

POOL_SIZE = 2**14
COARSE_SIZE = 2**10
BLOCKS = 8
NODES = 32  # For each column, on which the ANOVA factors are centred.
# A told point is a pending one if they are this close in the model's coordinates, however it came.
_SLACK = 1e-5
COARSE_LEVEL, FINE_LEVEL = 5, 7  # Of the rules for a density: some 400 and 1,600 nodes.
# The length of a tail is the sample's reach over its 99% quantile's: 1.55 for a normal tail and
# 2.1 for an exponential one. Student's t becomes heavy at 6 degrees of freedom, just before a
# polynomial of degree 5 loses its mean.
_LONG_TAIL, _HEAVY_TAIL = 1.75, 2.4


class Domain:
    """Everything is computed when first needed, since sampling a constrained space is slow.

    The model takes the logarithm of each column that has a log scale or is log-normal, unless it is
    among the `plain` ones.
    """

    def __init__(self, measure: Measure, seed: int, plain: Collection[int] = ()) -> None:
        self.measure, self.seed, self._plain = measure, seed, {*plain}
        description = measure._description
        logs = {*description.logarithmic, *_log_normal_columns(measure)}
        self.log_columns, self.category_columns = (
            sorted(logs - self._plain),
            description.categorical,
        )
        self.ordered_columns = tuple(sorted({*range(measure.dim)} - {*self.category_columns}))

    def admitting(self, X: Tensor) -> "Domain":
        """Return this domain, or one without the logarithms that these points do not have."""
        if not (lacking := [j for j in self.log_columns if (X[:, j] <= 0).any()]):
            return self
        return Domain(self.measure, self.seed, {*self._plain, *lacking})

    @cached_property
    def _whole(self) -> Support | None:
        return list_support(self.measure._simplify(), POOL_SIZE)

    @cached_property
    def sample(self) -> Tensor:
        return self.measure.sample(POOL_SIZE, self.seed).detach().double()

    @cached_property
    def _pool(self) -> tuple[Tensor, RowIndex]:
        """The distinct candidates, in random order."""
        points = self.sample
        if self._whole is not None and len(self._whole.points) <= POOL_SIZE:
            points = self._whole.points.to(self.measure.dtype).double()
            order = torch.randperm(
                len(points), generator=torch.Generator().manual_seed(substream(self.seed, 0))
            )
            points = points[order.to(points.device)]
        points = new_rows(points)
        return points, RowIndex(points)

    def unused(self, X: Tensor) -> Tensor:
        """Return the candidates that are not among the rows of X."""
        points, index = self._pool
        rows = index.find(X)
        kept = torch.ones(len(points), dtype=torch.bool, device=points.device)
        kept[rows[rows >= 0]] = False
        return points[kept]

    def match(self, X: Tensor, given: float, pending: Tensor) -> tuple[Tensor, Matches]:
        """Find told rows among the pending points, and return them as they should be recorded.

        That is as told, but with the values as asked wherever those cannot have been run.
        """
        X, logs = self.measure._recognise(X, given), self.log_columns
        if not len(pending):
            return X, match_rows(X, pending)
        # How far each value moves for a unit step of the model's coordinate.
        ranges = self.transform["normalize"].coefficient.expand_as(pending).clone()  # type: ignore[index]
        ranges[:, logs] *= math.log(10) * pending[:, logs]
        matches = match_rows(X, pending, given, slack=_SLACK * ranges, once=True)
        lower, upper = self.measure._box().detach()
        impossible = (lower > X) | (upper < X) | (self._whole is not None)
        impossible[:, self.measure._description.listed] = True
        impossible[:, logs] |= X[:, logs] == 0
        asked = impossible & (matches.rows[:, None] >= 0)
        return torch.where(asked, pending[matches.rows], X), matches

    @cached_property
    def transform(self) -> InputTransform:
        """Takes logarithms on log scales, then maps the bulk of the measure to the unit cube."""
        steps: dict[str, InputTransform] = {}
        sample = self.sample[:COARSE_SIZE]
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
            raise not_positive()
        return Z

    @cached_property
    def _columns(self) -> Tensor:
        """The encoded sample's values in each ordered column, sorted."""
        return self.encode(self.sample)[:, self.ordered_columns].T.sort().values

    @cached_property
    def nodes(self) -> tuple[Tensor, Tensor]:
        """The `columns x 32 x 1` nodes and masses of Gauss's rule in each column's quantiles."""
        places, weights = np.polynomial.legendre.leggauss(NODES)
        nodes = self._columns[:, ((1 + places) / 2 * POOL_SIZE).astype(int)]
        return nodes[..., None], nodes.new_tensor(weights / 2).expand_as(nodes)[..., None]

    @cached_property
    def bounded_columns(self) -> Tensor:
        return self.measure._box().isfinite().all(0)

    @cached_property
    def _tail_lengths(self) -> Tensor:
        """The length of each ordered column's longer infinite tail, or zero."""
        offsets = (self._columns - self._columns[:, POOL_SIZE // 2, None]).abs()
        far, near = offsets[:, [2, -3]], offsets[:, [POOL_SIZE // 100, -POOL_SIZE // 100]]
        finite = self.measure._box().isfinite().T[self.ordered_columns, :]
        return torch.where(finite | (far == 0), 0, far / near).amax(1)

    @property
    def has_light_tails(self) -> bool:
        return bool((self._tail_lengths <= _HEAVY_TAIL).all())

    @property
    def long_tailed_columns(self) -> list[int]:
        """The columns with a tail longer than a normal distribution's."""
        lengths = zip(self.ordered_columns, self._tail_lengths.tolist(), strict=True)
        return [column for column, length in lengths if length > _LONG_TAIL]

    def shares(self, Z: Tensor) -> Tensor:
        """Estimate the probability of lying nearest to each of the encoded points."""
        _, cells = nearest(self.encode(self.sample[: 4 * COARSE_SIZE]), Z)
        counts = cells.bincount(minlength=len(Z)).double() + 0.5  # No cell is truly empty.
        return counts / counts.sum()

    @cached_property
    def _encoded(self) -> Measure | None:
        """The measure in the model's coordinates, if it is exact and quick to integrate."""
        try:
            measure = push_through(self.measure, self.transform, COARSE_SIZE, _refuse)
        except NoIntegrator:
            return None
        # The energy of a list of points is quadratic in its length.
        lists = filter(None, (part._as_discrete() for part in measure._measures_within()))
        return None if any(len(part.points) > 2 * COARSE_SIZE for part in lists) else measure

    @cached_property
    def _coarse(self) -> Measure:
        if self._encoded is None:
            return DiscreteMeasure(self.encode(self.sample[-COARSE_SIZE:]))
        return self._encoded._simplify()._with_fixed_rules(COARSE_LEVEL)

    def embed(self, form: Form) -> Embedding:
        """Embed the measure, or if need be a small rule or sample; `refine` makes up for those."""
        return Embedding(form, self._coarse, COARSE_SIZE)

    def refine(self, embedding: Embedding, Z: Tensor, coefficients: Tensor) -> tuple[float, float]:
        """Return what the coarse measure misses of the average of ``K(., Z) @ coefficients``.

        The second result is the squared error that is left. A mean costs far less than a variance,
        so it can afford a finer rule or a larger sample.
        """
        form, coarse = embedding.form, embedding.potential(Z) @ coefficients
        if self._encoded is not None and embedding.method != "sampled":
            if not any(part._needs_quadrature() for part in self._encoded._measures_within()):
                return 0.0, 0.0
            rules = self._encoded._simplify()._with_fixed_rules(FINE_LEVEL)
            fine = Embedding(form, rules, COARSE_SIZE)
            change = float(fine.potential(Z) @ coefficients - coarse)
            return change, change**2
        if self._whole is not None:
            values = form.apply(self.encode(self._whole.points), Z, coefficients)
            return float(values @ self._probabilities - coarse), 0.0
        # Runs of a quasi-random sample are even too, so their spread is a far tighter bound than
        # that of single points.
        means = form.apply(self.encode(self.sample), Z, coefficients).reshape(BLOCKS, -1).mean(-1)
        return float(means.mean() - coarse), float(means.var() / BLOCKS)

    @property
    def _probabilities(self) -> Tensor:
        assert self._whole is not None
        return self._whole.weights / self._whole.weights.sum()

    def exact_sum(self, X: Tensor, y: Tensor) -> Tensor | None:
        """Return the average itself, if X holds every point of a finite measure."""
        if self._whole is None or len(self.unused(X)):
            return None
        rows = RowIndex(X).find(self._whole.points.to(self.measure.dtype))
        return None if (rows < 0).any() else y[rows] @ self._probabilities


def not_positive() -> InputDataError:
    return InputDataError("X must be positive in the columns that have a log scale.")


def _refuse(approximation: str) -> NoReturn:
    raise NoIntegrator(approximation)


@torch.no_grad()
def _log_normal_columns(measure: Measure) -> list[int]:
    """Return the independent columns whose logarithm is normal."""
    columns: list[int] = []
    if not (unbounded := measure._box()[1].isinf()).any():
        return columns
    measure, log = measure._simplify(), Log10([0])
    for block in (block for block in measure._blocks() if unbounded[block].all()):
        line = measure._marginal(block)._simplify()
        if line._needs_quadrature() and line._box()[0] == 0:
            with suppress(NoIntegrator, InputDataError):
                if push_through(line, log, COARSE_SIZE, _refuse)._as_gaussian() is not None:
                    columns += block
    return columns
