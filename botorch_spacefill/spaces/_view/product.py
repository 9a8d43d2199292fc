"""The view of spaces and other measures side by side, so that each space keeps what it is."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from ..._tables.description import Description
from ..._utils.inputs import Array, to_array
from ...measures import Measure
from .._space import DesignSpace
from .space import SpaceView

# The table of a distribution function has so many steps, evenly spaced between these normal scores.
_STEPS, _FARTHEST_SCORE = 2048, 6.0
_SAMPLE = 1024  # It gives an unbounded column its range.
_KINDS = (
    *("optional", "continuous", "discrete", "varying", "categorical"),
    *("coupled", "tied", "in_formulas"),
)


def factors_of(measure: Measure) -> list[Measure]:
    """Return the factors of a product at any depth, or else the measure alone."""
    return [part for factor, _ in measure._as_product() for part in factors_of(factor)] or [measure]


class _QuantileView(SpaceView):
    """Independent distributions, whose coordinates are their probabilities."""

    def __init__(self, measure: Measure) -> None:
        self._measure, self._ends = measure, measure._box().detach()
        super().__init__(DesignSpace(self._ends > self._ends[0]))
        scores = torch.linspace(-1, 1, _STEPS + 1, dtype=torch.float64) * _FARTHEST_SCORE
        self._shares = torch.special.ndtr(scores).numpy()
        self._values = to_array(
            self.quantile(self._space._tensor(np.tile(self._shares, (self.dim, 1)).T))
        )

    def encode(self, X: Tensor) -> Tensor:
        pairs = zip(to_array(X).T, self._values.T, strict=True)
        shares = [np.interp(x, values, self._shares) for x, values in pairs]
        return super().encode(self._space._tensor(np.stack(shares, 1)))

    def decode(self, Z: Tensor) -> Tensor:
        pairs = zip(to_array(super().decode(Z)).T, self._values.T, strict=True)
        return self._space._tensor(np.stack([np.interp(u, self._shares, x) for u, x in pairs], 1))

    def quantile(self, U: Tensor) -> Tensor:
        return self._measure._quantile(U.clamp(*self._shares[[0, -1]])).detach()

    def snap(self, X: Tensor) -> Tensor:
        return X.clamp(*self._ends)

    def contains(self, X: Tensor, *, strict: bool = False, given: float = 0.0) -> Tensor:
        return self._measure._contains(X, given)

    def vertex_near(self, starts: Tensor) -> Tensor:
        return starts


class _HeldView(SpaceView):
    """A measure whose points can only be drawn. None of its columns is offered for moving."""

    def __init__(self, measure: Measure, description: Description) -> None:
        ends = measure._box().detach().clone()
        if not ends.isfinite().all():
            ends = torch.where(ends.isfinite(), ends, measure.discretize(_SAMPLE)._box().detach())
        levels = {j: description[j].levels for j in description.categorical}
        codes = {j: own for j, own in levels.items() if own is not None and ends[0, j] < ends[1, j]}
        for j, own in codes.items():
            ends[:, j] = ends.new_tensor([own[0], own[-1]])
        logs = [j for j in description.logarithmic if ends[0, j] > 0]
        super().__init__(DesignSpace(ends, cat_dims=codes, log_dims=logs))  # type: ignore[arg-type]
        self.continuous, self.discrete, self.coupled = [], [], self.varying
        self._measure = measure

    @property
    def has_room(self) -> bool:
        return False

    @property
    def is_costly(self) -> bool:
        return self._measure._is_costly()

    def snap(self, X: Tensor) -> Tensor:
        return X

    def contains(self, X: Tensor, *, strict: bool = False, given: float = 0.0) -> Tensor:
        return self._measure._contains(X, given)

    def vertex_near(self, starts: Tensor) -> Tensor:
        return starts


def _view_of_factor(factor: Measure, description: Description) -> SpaceView:
    simple = factor._simplify()
    if not (simple._is_parametric() and simple._is_columnwise()):
        return _HeldView(factor, description)
    if simple._is_uniform_box():
        return SpaceView(DesignSpace(simple._box().detach()))
    return _QuantileView(simple)


class ProductView(SpaceView):
    """Each factor answers for its own columns. `views` are those of the factors that are spaces."""

    is_product, is_box = True, False

    def __init__(
        self, measure: Measure, factors: list[Measure], views: list[SpaceView | None]
    ) -> None:
        self.dim, self._dtype, self._device = measure.dim, measure.dtype, measure.device
        ends = list(accumulate(factor.dim for factor in factors))
        self._spans = [range(end - f.dim, end) for f, end in zip(factors, ends, strict=True)]
        self._parts = [
            view or _view_of_factor(factor, measure._description.select(span))
            for factor, view, span in zip(factors, views, self._spans, strict=True)
        ]
        self._homes = [(part, j) for part in self._parts for j in range(part.dim)]
        for kind in _KINDS:
            setattr(
                self, kind, [span[j] for part, span in self._each() for j in getattr(part, kind)]
            )
        self.has_switches = any(part.has_switches for part in self._parts)
        self.is_nonlinear = any(part.is_nonlinear for part in self._parts)

    def _each(self) -> list[tuple[SpaceView, range]]:
        return list(zip(self._parts, self._spans, strict=True))

    def _joined(self, method: Callable[[SpaceView, Tensor], Tensor], X: Tensor) -> Tensor:
        own = X.split([part.dim for part in self._parts], 1)
        return torch.cat(list(map(method, self._parts, own)), 1)

    @property
    def has_room(self) -> bool:
        return any(part.has_room for part in self._parts)

    @property
    def is_costly(self) -> bool:
        return any(part.is_costly for part in self._parts)

    @property
    def interchangeable(self) -> list[list[int]]:
        return [[span[j] for j in g] for part, span in self._each() for g in part.interchangeable]

    @property
    def sources(self) -> Array:
        return np.concatenate([span.start + part.sources for part, span in self._each()])

    def coordinates_of(self, columns: list[int]) -> Tensor:
        return torch.from_numpy(np.isin(self.sources, columns)).to(self._device)

    def unit_lengthscales(self, lengthscales: Tensor, points: Tensor) -> Tensor:
        """A caller's are in raw units, as for any measure but a `DesignSpace`."""
        ordered = sorted({*self.varying} - {*self.categorical})
        spreads = self.encode(points)[:, self.coordinates_of(ordered)].std(0)
        result = lengthscales.clone()
        result[ordered] *= (spreads / points[:, ordered].std(0)).nan_to_num(1.0)
        return result

    def levels(self, column: int) -> Array:
        part, own = self._homes[column]
        return part.levels(own)

    def weights(self, column: int) -> Array:
        part, own = self._homes[column]
        return part.weights(own)

    def codes(self, X: Tensor, column: int) -> Array:
        part, own = self._homes[column]
        return part.codes(X[:, column - own :], own)

    def absent(self, X: Tensor) -> Tensor:
        return self._joined(lambda part, own: part.absent(own), X)

    def pinned(self, X: Tensor) -> Tensor:
        return self._joined(lambda part, own: part.pinned(own), X)

    def encode(self, X: Tensor) -> Tensor:
        return self._joined(lambda part, own: part.encode(own), X)

    def decode(self, Z: Tensor) -> Tensor:
        own = Z.split([len(part.sources) for part in self._parts], 1)
        return torch.cat([part.decode(z) for part, z in zip(self._parts, own, strict=True)], 1)

    def quantile(self, U: Tensor) -> Tensor:
        return self.round(self._joined(lambda part, own: part.quantile(own), U))

    def round(self, X: Tensor) -> Tensor:
        return self._joined(lambda part, own: part.round(own), X).to(self._dtype).double()

    def snap(self, X: Tensor) -> Tensor:
        return self.round(self._joined(lambda part, own: part.snap(own), X))

    def contains(self, X: Tensor, *, strict: bool = False, given: float = 0.0) -> Tensor:
        def test(part: SpaceView, own: Tensor) -> Tensor:
            return part.contains(own, strict=strict, given=given)[:, None]

        return self._joined(test, X).all(1)

    def vertex_near(self, starts: Tensor) -> Tensor:
        return self._joined(
            lambda part, own: part.vertex_near(own) if part.continuous else own, starts
        )
