"""Products and mixtures of measures."""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from torch import Tensor

from .._tables.description import Description, check_labels_agree, leading, mixed
from .._tables.header import order_like
from .._tables.reading import read_points
from .._tables.writing import write_columns
from .._utils.inputs import TensorLike
from .._utils.random import resolve_seed, substream
from ._base import DiscreteMeasure, Measure, sample_count
from ._convert import as_measure
from ._facts import MASS_TOLERANCE
from ._uniform import UniformMeasure
from ._weights import as_weights, choose, in_double, weighted_moments


class ProductMeasure(Measure):
    """Independent groups of inputs side by side: ``mu_1 x mu_2 x ...``.

    Args:
        factors: Measures, bounds, mappings or distributions, each of total mass one. A plain number
            is a point mass: it holds that input fixed. Their columns keep their labels and scales,
            and their names unless two have the same.

    Example:
        >>> from botorch_spacefill import ProductMeasure
        >>> measure = ProductMeasure(2.0, [[0], [1]], torch.distributions.Beta(1.0, 3.0))
        >>> measure.sample(1024, seed=0).mean(0).round(decimals=3)
        tensor([2.0000, 0.5000, 0.2500], dtype=torch.float64)
    """

    factors: Any  # A ModuleList of measures.

    def __init__(self, *factors: Any) -> None:
        super().__init__()
        self.factors = _as_measures(
            [DiscreteMeasure([[f]]) if isinstance(f, int | float) else f for f in factors], "factor"
        )
        for position, factor in enumerate(self.factors):
            if abs(factor.mass - 1) > MASS_TOLERANCE:
                raise InputDataError(
                    f"Factor {position} has total mass {factor.mass:g}. Make its weights sum to "
                    "one, and scale the whole product with a MixtureMeasure."
                )
        self.dim = sum(factor.dim for factor in self.factors)

    def _describe(self) -> Description:
        return Description.joined([factor._description for factor in self.factors])

    @property
    def dtype(self) -> torch.dtype:
        return _widest_dtype(self.factors)

    def _as_product(self) -> list[tuple[Measure, slice]]:
        ends = accumulate(factor.dim for factor in self.factors)
        return [(f, slice(end - f.dim, end)) for f, end in zip(self.factors, ends, strict=True)]

    def _quantile(self, u: Tensor) -> Tensor:
        points = u.reshape(len(u), self.dim)
        columns = [factor._quantile(points[:, span]) for factor, span in self._as_product()]
        return torch.cat(columns, 1).reshape(u.shape)

    def _signed(self) -> bool:
        return any(factor._signed() for factor in self.factors)

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        return torch.cat([f._recognise(X[:, span], given) for f, span in self._as_product()], 1)

    def _contains(self, X: Tensor, given: float) -> Tensor:
        inside = [factor._contains(X[:, span], given) for factor, span in self._as_product()]
        return torch.stack(inside).all(0)

    def _is_uniform_box(self) -> bool:
        return all(factor._is_uniform_box() for factor in self.factors)

    def _box(self) -> Tensor:
        return torch.cat([factor._box() for factor in self.factors], 1)

    def _is_columnwise(self) -> bool:
        return all(factor._is_columnwise() for factor in self.factors)

    def _boxes_around(self, X: Tensor) -> Tensor | None:
        found = [f._simplify()._boxes_around(X[:, span]) for f, span in self._as_product()]
        boxes = [box for box in found if box is not None]
        return torch.cat(boxes, -1) if len(boxes) == len(found) else None

    def _with_fixed_rules(self, level: int) -> Measure:
        return ProductMeasure(*(f._simplify()._with_fixed_rules(level) for f in self.factors))

    def _moments(self) -> tuple[Tensor, Tensor]:
        means, covariances = zip(*(factor._moments() for factor in self.factors), strict=True)
        return torch.cat(means), torch.block_diag(*covariances)

    def _freedom(self) -> int:
        return sum(factor._freedom() for factor in self.factors)

    def _simplify(self) -> Measure:
        factors = [factor._simplify() for factor in self.factors]
        if len(factors) == 1:
            return factors[0]
        if all(isinstance(factor, UniformMeasure) for factor in factors):
            return UniformMeasure(self._box().to(self.dtype))
        return self if factors == list(self.factors) else ProductMeasure(*factors)

    def _enumerate(self, limit: int) -> DiscreteMeasure | None:
        parts = [factor._simplify()._enumerate(limit) for factor in self.factors]
        if None in parts or math.prod(len(part.points) for part in parts) > limit:
            return None
        ranges = [torch.arange(len(part.points), device=self.device) for part in parts]
        rows = torch.cartesian_prod(*ranges).reshape(-1, len(parts)).T
        return DiscreteMeasure(
            torch.cat([part.points[row] for part, row in zip(parts, rows, strict=True)], 1),
            torch.stack([part.weights[row] for part, row in zip(parts, rows, strict=True)]).prod(0),
        )

    def _blocks(self) -> list[list[int]]:
        return [
            [span.start + column for column in block]
            for factor, span in self._as_product()
            for block in factor._blocks()
        ]

    def _select(self, columns: list[int]) -> Measure:
        if columns != sorted(columns) and all(
            len(set(block) & set(columns)) <= 1 for block in self._blocks()
        ):
            return ProductMeasure(*(self._marginal([column]) for column in columns))
        kept, found = [], []
        for factor, span in self._as_product():
            if inside := [column for column in columns if span.start <= column < span.stop]:
                kept.append(factor._marginal([column - span.start for column in inside]))
                found += inside
        product = kept[0] if len(kept) == 1 else ProductMeasure(*kept)
        return product if found == columns else _Interleaved(product, map(found.index, columns))

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        return ProductMeasure(
            *(f._affine(scale[span], shift[span]) for f, span in self._as_product())
        )


class _Interleaved(Measure):
    """A product whose factors' columns are mixed: column i is the product's column order[i]."""

    def __init__(self, product: Measure, order: Iterable[int]) -> None:
        super().__init__()
        self.product, self.order, self.dim = product, list(order), product.dim

    def _describe(self) -> Description:
        return self.product._description.select(self.order)

    @property
    def dtype(self) -> torch.dtype:
        return self.product.dtype

    def _sample(self, n: int, seed: int) -> Tensor:
        return self.product._sample(n, seed)[:, self.order]

    def _signed(self) -> bool:
        return self.product._signed()

    def _box(self) -> Tensor:
        return self.product._box()[:, self.order]

    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, covariance = self.product._moments()
        return mean[self.order], covariance[self.order][:, self.order]

    def _freedom(self) -> int:
        return self.product._freedom()

    def _with_fixed_rules(self, level: int) -> Measure:
        return _Interleaved(self.product._with_fixed_rules(level), self.order)

    def _enumerate(self, limit: int) -> DiscreteMeasure | None:
        whole = self.product._simplify()._enumerate(limit)
        return whole and DiscreteMeasure(whole.points[:, self.order], whole.weights)

    def _blocks(self) -> list[list[int]]:
        return [sorted(map(self.order.index, block)) for block in self.product._blocks()]

    def _select(self, columns: list[int]) -> Measure:
        return self.product._marginal([self.order[column] for column in columns])


class MixtureMeasure(Measure):
    """The measure ``sum_i weights[i] * components[i]``.

    Args:
        components: Measures, ``2 x d`` bounds or torch distributions, all of one dimension.
        weights: One weight for each. They may be negative and are not normalised, so the
            energy of a difference of two measures is their squared MMD.

    Example:
        >>> from botorch_spacefill import MixtureMeasure
        >>> measure = MixtureMeasure([[[0], [1]], [[3], [4]]], [0.75, 0.25])
        >>> int((measure.sample(64, seed=0) > 2).sum())
        16
    """

    components: Any  # A ModuleList of measures.
    weights: Tensor

    def __init__(self, components: Sequence[Any], weights: TensorLike) -> None:
        super().__init__()
        given: Any = _as_measures(components, "component")
        lead = leading([part._description for part in given])
        self.components = torch.nn.ModuleList(
            part if part._description is lead else aligned(part, lead, "a component")
            for part in given
        )
        dimensions = [component.dim for component in self.components]
        if len(set(dimensions)) > 1:
            raise BotorchTensorDimensionError(
                f"The components must have one dimension, but have dimensions {dimensions}."
            )
        self.dim = dimensions[0]
        weights = as_weights(weights, len(dimensions), "component")
        self.register_buffer("weights", weights.to(self.components[0].device))

    def _describe(self) -> Description:
        parts = [component._description for component in self.components]

        def has_logarithm(j: int) -> bool:
            return any(part[j].optional for part in parts) or bool(self._box()[0, j] > 0)

        return mixed(parts, has_logarithm)

    @property
    def dtype(self) -> torch.dtype:
        return _widest_dtype(self.components)

    @property
    def mass(self) -> float:
        return float(self._mass().detach())

    def _mass(self) -> Tensor:
        return self._masses().sum()

    def _unfollowed(self) -> list[Tensor]:
        return [self.weights]

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        for component in self.components:
            X = component._recognise(X, given)
        return X

    def _contains(self, X: Tensor, given: float) -> Tensor:
        return torch.stack([part._contains(X, given) for part in self.components]).any(0)

    def _is_uniform_box(self) -> bool:
        alone = len(self.components) == 1 and self.mass == 1
        return alone and self.components[0]._is_uniform_box()

    def discretize(self, n: int, seed: int = 0) -> DiscreteMeasure:
        # Component by component, which is exact in the weights and allows signed ones.
        each, seed = math.ceil(sample_count(n, self.dim, 1) / len(self.weights)), resolve_seed(seed)
        parts = enumerate(self.components)
        listed = self._join([part.discretize(each, substream(seed, i)) for i, part in parts])
        return listed._described(self._description.as_listed())

    def _join(self, parts: list[DiscreteMeasure]) -> DiscreteMeasure:
        pairs = zip(in_double(self.weights), parts, strict=True)
        weights = torch.cat([weight * in_double(part.weights) for weight, part in pairs])
        joined = DiscreteMeasure(torch.cat([part.points for part in parts]), weights)
        starts = accumulate((len(part.points) for part in parts[:-1]), initial=0)
        joined._sampled_rows = tuple(
            (start + first, start + last)
            for start, part in zip(starts, parts, strict=True)
            for first, last in part._sampled_rows
        )
        return joined

    def _as_mixture(self) -> list[tuple[Tensor, Measure]]:
        return list(zip(in_double(self.weights), self.components, strict=True))

    def _boxes_around(self, X: Tensor) -> Tensor | None:
        found = [c._simplify()._boxes_around(X) for weight, c in self._as_mixture() if weight > 0]
        boxes = [box for box in found if box is not None]
        if len(boxes) < len(found):
            return None
        nearest = torch.stack([(X.clamp(*box) - X).abs().sum(-1) for box in boxes]).argmin(0)
        return torch.stack(boxes).take_along_dim(nearest[None, None, :, None], dim=0)[0]

    def _linear_rule(self) -> tuple[Tensor, Tensor]:
        # Component by component: with a mass of zero, the whole has no mean.
        points, weights = zip(*(c._linear_rule() for c in self.components), strict=True)
        return torch.cat(points), torch.cat(list(map(torch.mul, self.weights, weights)))

    def _with_fixed_rules(self, level: int) -> Measure:
        parts = [component._simplify()._with_fixed_rules(level) for component in self.components]
        return MixtureMeasure(parts, self.weights)

    def _masses(self) -> Tensor:
        return in_double(self.weights) * torch.stack([part._mass() for part in self.components])

    def _quantile(self, u: Tensor) -> Tensor:
        points = u.reshape(len(u), self.dim).clone()
        chosen, points[:, 0] = choose(self._masses(), points[:, 0])
        for index in chosen.unique().tolist():
            points[chosen == index] = self.components[index]._quantile(points[chosen == index])
        return points.reshape(u.shape)

    def _signed(self) -> bool:
        return bool((self.weights < 0).any()) or any(c._signed() for c in self.components)

    def _box(self) -> Tensor:
        ends = torch.cat([component._box() for component in self.components])
        return torch.stack([ends.amin(0), ends.amax(0)])

    def _moments(self) -> tuple[Tensor, Tensor]:
        means, covariances = zip(*(c._moments() for c in self.components), strict=True)
        masses = self._masses()
        mean, between = weighted_moments(torch.stack(means), masses)
        return mean, between + torch.stack(covariances, -1) @ masses / masses.sum()

    def _freedom(self) -> int:
        return min(component._freedom() for component in self.components)

    def _enumerate(self, limit: int) -> DiscreteMeasure | None:
        parts = [component._simplify()._enumerate(limit) for component in self.components]
        return None if None in parts else self._join(parts)

    def _select(self, columns: list[int]) -> Measure:
        return MixtureMeasure([c._marginal(columns) for c in self.components], self.weights)

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        return MixtureMeasure([c._affine(scale, shift) for c in self.components], self.weights)


def aligned(measure: Measure, description: Description, name: str) -> Any:
    """Return a measure with its columns in another's order, and its labels in the other's codes."""
    if (order := order_like(measure._description, description, name)) is not None:
        measure = measure._marginal(order)
    own = measure._description
    if len(own) != len(description) or not any(column.labels for column in own.columns):
        return measure
    pairs = list(zip(own.columns, description.columns, strict=True))
    if (listed := measure._as_discrete()) is not None and all(
        b.labels for a, b in pairs if a.labels
    ):
        cells = dict(enumerate(write_columns(listed.points, own)))
        points = read_points(cells, name, description).to(listed.points)
        return listed._moved_to(points)._described(description.as_listed())
    for position, pair in enumerate(pairs):
        check_labels_agree(pair, description.title(position))
    return measure


def _as_measures(values: Sequence[Any], each: str) -> torch.nn.ModuleList:
    if len(values) == 0:
        raise InputDataError(f"At least one {each} is needed.")
    measures = [as_measure(value) for value in values]
    # Lists, numbers and SciPy's distributions are read onto the CPU, so they follow the others.
    device = next((m.device for m in measures if m.device.type != "cpu"), measures[0].device)
    return torch.nn.ModuleList(measure._on(device) for measure in measures)


def _widest_dtype(measures: Sequence[Measure]) -> torch.dtype:
    return max((measure.dtype for measure in measures), key=lambda dtype: dtype.itemsize)
