"""The distribution of a measure's points after an input transform."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from ..._utils.groups import connected
from ...measures import (
    DiscreteMeasure,
    GaussianMeasure,
    Measure,
    MixtureMeasure,
    ProductMeasure,
    UniformMeasure,
)
from ...measures._support import MOST_LISTED, integration_nodes
from .transforms import Change, Source, identity, trace

NODES_PER_INPUT = 129

Warn = Callable[[str], None]


@dataclass(frozen=True)
class ColumnMap:
    """A map from `n x d` points to `n x e`, with the source of each of the e columns if known."""

    function: Callable[[Tensor], Tensor]
    sources: list[Source] | None
    filler: Tensor  # A `1 x d` point whose values stand in the columns that do not matter.

    def __call__(self, X: Tensor) -> Tensor:
        return self.function(X)

    def part(self, inputs: list[int], outputs: list[int]) -> "ColumnMap":
        """Return the map to some columns from the inputs that they depend on, in these orders."""
        assert self.sources is not None

        def function(X: Tensor) -> Tensor:
            whole = self.filler.to(X).repeat(len(X), 1)
            whole[:, inputs] = X
            return self.function(whole)[:, outputs]

        place = {column: i for i, column in enumerate(inputs)}
        kept = (self.sources[column] for column in outputs)
        sources = [Source(frozenset(place[j] for j in each), change) for each, change in kept]
        return ColumnMap(function, sources, self.filler[:, inputs])


def push_through(measure: Measure, transform: Any, num_samples: int, warn: Warn) -> Measure:
    """As `push`, for an input transform without a batch shape."""
    filler = torch.zeros(1, measure.dim, dtype=torch.float64, device=measure.device)
    sources = trace(transform, identity(measure.dim))
    return push(measure, ColumnMap(transform, sources, filler), num_samples, warn)


def push(measure: Measure, transform: ColumnMap, num_samples: int, warn: Warn) -> Measure:
    """Return the distribution of `transform(x)`. `warn` is told of each approximation."""
    if (sources := transform.sources) is None:
        return _push_points(measure, transform, num_samples, warn)
    change = max(source.change for source in sources)
    if change < Change.CODED and [min(s.inputs) for s in sources] == list(range(measure.dim)):
        return _push_columns(measure, transform, num_samples, warn) if change else measure
    measure = measure._simplify()
    if components := measure._as_mixture():
        parts = [push(part, transform, num_samples, warn) for _, part in components]
        return MixtureMeasure(parts, [weight for weight, _ in components])
    moved = None if measure._as_discrete() else _push_groups(measure, transform, num_samples, warn)
    return moved or _push_points(measure, transform, num_samples, warn)


def _push_groups(
    measure: Measure, transform: ColumnMap, num_samples: int, warn: Warn
) -> Measure | None:
    """Push through a transform that drops, moves or encodes columns, if the codes can be listed.

    Each independent group of coded inputs is listed. The other inputs go through one by one.
    """
    sources = dict(enumerate(transform.sources or ()))
    factors: list[Measure] = []
    order: list[int] = []  # The output that each column of the factors is.

    def take(outputs: list[int], factor: Measure) -> None:
        factors.append(factor)
        order.extend(outputs)
        for column in outputs:
            del sources[column]

    if constant := [column for column, source in sources.items() if not source.inputs]:
        take(constant, DiscreteMeasure(_finite(transform(transform.filler)[:, constant])))
    links = [*measure._blocks(), *(list(source.inputs) for source in sources.values())]
    for group in connected(links, measure.dim):
        outputs = [column for column, source in sources.items() if source.inputs <= set(group)]
        if any(sources[column].change == Change.CODED for column in outputs):
            if (levels := measure._marginal(group)._simplify()._enumerate(MOST_LISTED)) is None:
                return None
            take(outputs, _push_points(levels, transform.part(group, outputs), num_samples, warn))
    if outputs := sorted(sources, key=lambda column: min(sources[column].inputs)):
        inputs = [min(sources[column].inputs) for column in outputs]
        rest = transform.part(inputs, outputs)
        take(outputs, push(measure._marginal(inputs), rest, num_samples, warn))
    product = factors[0] if len(factors) == 1 else ProductMeasure(*factors)
    return product._marginal([order.index(column) for column in range(len(order))])


def _push_columns(measure: Measure, transform: ColumnMap, num_samples: int, warn: Warn) -> Measure:
    """Push through a transform that acts on each column alone, affinely or smoothly."""
    measure = measure._simplify()
    if components := measure._as_mixture():
        parts = [_push_columns(part, transform, num_samples, warn) for _, part in components]
        return MixtureMeasure(parts, [weight for weight, _ in components])
    continuous = measure._is_parametric()
    if continuous and all(source.change < Change.BENT for source in transform.sources or ()):
        sample = measure._sample(8, 0).detach()
        centre, span = sample[0], sample.abs().amax(0)
        other = centre + torch.where(span > 0, span, 1.0)
        low, high = _finite(transform(torch.stack([centre, other])))
        # Centring first keeps the digits of a narrow box far from the origin.
        centred = measure._affine(torch.ones_like(centre), -centre)
        return centred._affine((high - low) / (other - centre), low)
    if continuous and measure.dim == 1:
        rule = np.stack(np.polynomial.legendre.leggauss(NODES_PER_INPUT)) / 2
        nodes, weights = torch.from_numpy(rule).to(measure.device)
        Z = _finite(transform(measure._quantile(nodes[:, None] + 0.5)))
        # The image may be uniform or normal, as under Log10 that of a log scale or log-normal is.
        # A Warp at its initial parameters is straight too, but that would lose their gradient.
        if not Z.requires_grad:
            if line := _straight_line(nodes, Z):
                middle, width = line
                return UniformMeasure(torch.stack([middle - width / 2, middle + width / 2]))
            if line := _straight_line(torch.special.ndtri(nodes + 0.5), Z):
                return GaussianMeasure(line[0], line[1] ** 2)
        warn(f"An input with a non-affine transform is summed over {NODES_PER_INPUT} Gauss nodes.")
        return DiscreteMeasure(Z, measure._guard(weights))

    factors = measure._lines() if continuous else [part for part, _ in measure._as_product()]
    blocks, listed = measure._blocks(), set(measure._description.listed)
    tied = {column for block in blocks if len(block) > 1 for column in block}
    if not factors and tied and tied <= listed and len(listed) < measure.dim:
        # Other columns stand between those of a list.
        parts = [
            _push_columns(measure._marginal(block), transform.part(block, block), num_samples, warn)
            for block in blocks
        ]
        return ProductMeasure(*parts)._marginal(np.argsort(np.concatenate(blocks)).tolist())
    if not factors:
        # Levels go through the transform itself, as the data did, so that equal codes stay equal.
        return _push_points(measure, transform, num_samples, warn)
    pushed, start = [], 0
    for factor in factors:
        columns = list(range(start, start := start + factor.dim))
        pushed.append(_push_columns(factor, transform.part(columns, columns), num_samples, warn))
    return ProductMeasure(*pushed)


def _straight_line(nodes: Tensor, Z: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the middle and the absolute slope of Z, if it is affine in these symmetric nodes."""
    middle, slope = (Z[-1] + Z[0]) / 2, (Z[-1] - Z[0]) / (2 * nodes[-1])
    straight = (middle + slope * nodes[:, None] - Z).abs().max() <= 1e-12 * slope.abs()
    return (middle, slope.abs()) if straight else None


def _push_points(measure: Measure, transform: ColumnMap, num_samples: int, warn: Warn) -> Measure:
    points, whole = integration_nodes(measure, num_samples)
    Z = _finite(transform(points.points))
    if not whole:
        cause = "The model's input transform leaves this measure no exact rule"
        if not _has_exact_rules(measure):
            cause = "No exact rule integrates over constrained or dependent inputs like these"
        warn(f"{cause}, so it is replaced by {len(Z)} samples.")
    return points._moved_to(Z)


def _has_exact_rules(measure: Measure) -> bool:
    """Return whether it is built of lists, boxes, normal distributions and scalar densities."""
    simple = measure._simplify()
    parts = [part for _, part in simple._as_mixture()] or [part for part, _ in simple._as_product()]
    if parts:
        return all(map(_has_exact_rules, parts))
    return simple._is_parametric() or simple._as_discrete() is not None


def _finite(Z: Tensor) -> Tensor:
    if not Z.isfinite().all():
        raise InputDataError(
            "The model's input transform is not finite on all of the measure's support. Check "
            "the bounds, and that inputs to Log10 are positive."
        )
    return Z
