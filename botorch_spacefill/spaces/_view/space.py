"""The view of a `DesignSpace`."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from torch import Tensor

from ..._tables.encoding import Encoder
from ..._utils.inputs import Array, to_array
from .._columns import positions
from .._constraints.counts import interchangeable
from .._space import DesignSpace
from .moves import Moves

_INSIDE = 1 - 1e-9  # The share of the way to a vertex that is taken, so as to stay feasible.
_OFF_AXIS = 1e-3  # How far a direction that follows an axis strays from it.


class SpaceView:
    """The columns, coordinates and feasible set of a space. Results are float64, on its device.

    Attributes:
        dim: The number of columns. Each of the following is a sorted list of them.
        optional: Those that may be absent, which is zero.
        continuous: Those that vary over an interval, if they are present.
        discrete: Those that vary among levels or categories, and are not optional.
        varying: All of those kinds.
        coupled: Those that vary and that a constraint other than a count involves.
        tied: Those, and the ones that a count involves.
        in_formulas: Those that a linear or nonlinear constraint involves.
        categorical: Those that have categories, even if only one is left.
        is_box: Whether all that vary are continuous, and no constraint applies.
        is_nonlinear: Whether it has a nonlinear constraint, or forbidden combinations.
        has_switches: Whether some levels occur although the constraints leave them no volume.
        is_product: Whether it stands for another measure than a `DesignSpace`.
    """

    is_product = False

    def __init__(self, space: DesignSpace) -> None:
        self._space, self._columns, self.dim = space, space._columns, space.dim
        self.continuous = positions(self._columns.continuous)
        self.optional = positions(self._columns.optional)
        self.discrete = positions(self._columns.discrete & ~self._columns.optional)
        self.varying = positions(self._columns.varying)
        self.coupled = positions(space._feasible.coupled)
        self.tied = positions(space._feasible.tied)
        self.in_formulas = positions(space._feasible.in_formulas)
        self.categorical = positions(self._columns.categorical)
        self.is_box, self.has_switches = space._is_box, space._feasible.has_switches
        self.is_nonlinear = bool(space._nonlinear or space._statement.forbidden)

    @property
    def has_room(self) -> bool:
        """Whether the equalities leave some continuous column free to move."""
        has_parts = self.optional or self.has_switches
        return bool(self.continuous if has_parts else self._space._freedom())

    @property
    def is_costly(self) -> bool:
        """Whether a constraint is called on one point at a time, so that tests should be few."""
        return self._space._is_costly()

    @property
    def interchangeable(self) -> list[list[int]]:
        """The groups of optional columns that only a nonlinear constraint could tell apart."""
        return interchangeable(self._columns, self._space._linear, self._space._cardinalities)

    @cached_property
    def moves(self) -> Moves:
        """The ways to move its points. A product has none."""
        return Moves(self._space)

    @cached_property
    def _encoder(self) -> Encoder:
        return self._columns.encoder(self._space._description.descriptors)

    def holding(self, values: Mapping[int, Any]) -> DesignSpace:
        """Return the part of a `DesignSpace` in which some columns have these values."""
        return self._space._holding(values)

    def alone(self, chosen: list[int]) -> DesignSpace:
        """Return the space of some columns of a `DesignSpace`, which no constraint ties."""
        columns = self._columns
        levels = {i: columns.levels[j] for i, j in enumerate(chosen) if j in columns.levels}
        unordered = positions(columns.categorical[chosen])
        ends = np.stack([columns.lower, columns.upper])[:, chosen]
        space = DesignSpace(
            self._space._tensor(ends).to(self._space.dtype),
            discrete_dims={i: own for i, own in levels.items() if i not in unordered},  # type: ignore[misc]
            cat_dims={i: levels[i] for i in unordered},  # type: ignore[misc]
            log_dims=positions(columns.log[chosen]),
            optional_dims=positions(columns.optional[chosen]),
        )
        description = self._space._description.select(chosen)
        return space._described(description) if description.descriptors else space

    def uncoupled(self, columns: list[int]) -> list[int]:
        return sorted({*columns} - {*self.coupled})

    def absent(self, X: Tensor) -> Tensor:
        """Return which entries of some points are the zeros of optional columns."""
        return (X == 0) & self._space._tensor(self._columns.optional)

    def pinned(self, X: Tensor) -> Tensor:
        """Return which entries of feasible points are absent, or held at one value by a switch."""
        return self.absent(X) | self._space._tensor(self._space._feasible.pinned(to_array(X)))

    def levels(self, column: int) -> Array:
        """Return a listed column's values in order, as the space's dtype holds them."""
        return self._space._round(self._columns.levels[column])

    def weights(self, column: int) -> Array:
        """Return the probabilities of its levels, before any constraint that couples it."""
        return self._columns.weights[column]

    def codes(self, X: Tensor, column: int) -> Array:
        """Return the position of the level that is nearest to each point."""
        return self._columns.nearest(column, to_array(X[:, column]))

    def encode(self, X: Tensor) -> Tensor:
        """Map any `n x d` points to `n x e` coordinates in which Euclidean distance is fair.

        An ordered column that varies gives one coordinate: its bounds mapped to [0, 1], after any
        logarithm. A categorical one gives an indicator for each category, so that two are 1 apart.
        """
        return self._space._tensor(self._encoder.encode(to_array(X)))

    def decode(self, Z: Tensor) -> Tensor:
        """Undo `encode`. The largest indicator names the category; nothing else is snapped."""
        return self._space._tensor(self._encoder.decode(to_array(Z), self._columns.lower))

    @property
    def sources(self) -> Array:
        """The column that each of the e coordinates comes from."""
        return self._encoder.sources

    def coordinates_of(self, columns: list[int]) -> Tensor:
        """Return a mask of the coordinates that come from these columns."""
        return self._space._tensor(np.isin(self.sources, columns))

    def unit_lengthscales(self, lengthscales: Tensor, points: Tensor) -> Tensor:
        """Return a caller's d lengthscales in those coordinates, given a sample of the space."""
        return lengthscales

    def quantile(self, U: Tensor) -> Tensor:
        """Map `n x d` uniform points to each column's own distribution, ignoring any coupling."""
        return self.round(self._space._tensor(self._columns.quantile(to_array(U))))

    def round(self, X: Tensor) -> Tensor:
        """Return the values that the space's dtype would hold."""
        return self._space._tensor(self._space._round(to_array(X)))

    def snap(self, X: Tensor) -> Tensor:
        """Return the nearest points within the ranges and on the levels, ignoring any coupling."""
        return self.round(self._space._tensor(self._columns.snap(to_array(X))))

    def contains(self, X: Tensor, *, strict: bool = False, given: float = 0.0) -> Tensor:
        """Test points, to rounding; if `strict`, without it wherever a constraint leaves room.

        `given` is their precision, if they have been through a coarser dtype than the space's.
        """
        points = to_array(self.round(X))
        feasible = (points == self._space._round(self._columns.snap(points))).all(1)
        feasible[feasible] = self._space._feasible.satisfied(points[feasible], strict, given)
        return self._space._tensor(feasible)

    def vertices(self, starts: Tensor) -> Tensor:
        """Push feasible points to vertices of the linear constraints, which samples stay far from.

        Those that then break a nonlinear constraint are dropped.
        """
        vertices = self.vertex_near(starts)
        return vertices[self.contains(vertices)]

    def vertex_near(self, starts: Tensor) -> Tensor:
        """Solve a linear programme for each, in a fixed random direction, with its pattern held."""
        columns, linear = self._columns, self._space._linear
        free, points = columns.continuous, to_array(starts).copy()
        widths = (columns.upper - columns.lower)[free]
        matrix = linear.matrix[:, free] * widths
        norms = np.abs(matrix).max(1, keepdims=True).clip(1e-300)
        random = np.random.default_rng(0).normal(size=(len(points), len(widths)))
        # Half of the directions follow an axis, and so find the tips of a simplex.
        random[: min(len(points) // 2, len(widths))] *= _OFF_AXIS
        directions = random + np.eye(*random.shape)
        for point, direction in zip(points, directions, strict=True):
            room = (np.c_[columns.lower - point, columns.upper - point])[free] / widths[:, None]
            room[columns.absent(point)[free]] = 0.0
            slack = (linear.matrix @ point - linear.rhs).clip(0, norms[:, 0] * len(widths))
            result = scipy.optimize.linprog(
                -direction, -matrix / norms, slack / norms[:, 0], bounds=room
            )
            if result.success:
                point[free] += _INSIDE * result.x * widths
        return starts.new_tensor(points)
