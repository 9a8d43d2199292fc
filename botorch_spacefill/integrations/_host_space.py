"""Designs whose points are a host's dictionaries of named, typed values."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from .._tables.description import Column
from .._tables.matching import recognise
from ..generators import DesignEngine, draw_design
from ..generators._target import TooFewPointsError
from ..measures import Measure
from ..spaces import DesignSpace
from ._parameters import MAX_GRID_LEVELS, Parameter, Range

Point: TypeAlias = dict[str, Any]

_MAX_REPEATS = 500


class Constraint(NamedTuple):
    """``sum(weights[name] * point[name]) <= bound``, or ``== bound``."""

    weights: Mapping[str, float]
    bound: float
    equality: bool = False


class HostSpace:
    """A measure with one column for each parameter; by default, their space under the constraints.

    `finish` turns a point into the form that the host stores, for instance by dropping inactive
    parameters. Points count as repeats if they agree after it.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        constraints: Sequence[Constraint] = (),
        finish: Callable[[Point], Point] = dict,
        measure: Measure | None = None,
    ) -> None:
        self.parameters, self.constraints, self.finish = parameters, constraints, finish
        self._measure = measure

    def as_asked(self, points: Sequence[Point], asked: Sequence[Point]) -> list[Point]:
        """Replace each point that is a rounded copy of one that was asked for by that one."""
        if not (points and asked):
            return list(points)
        keys, known = (list(map(self.key, each)) for each in (points, asked))
        rows, known_rows = self._rows(keys), self._rows(known)
        found = recognise(rows, known_rows, box=self._space._box())
        places = {tuple(row): place for place, row in enumerate(known_rows.tolist())}
        result = []
        for point, row in zip(points, found.tolist(), strict=True):
            twin = asked[places[tuple(row)]] if tuple(row) in places else point
            result.append(twin if twin.keys() == point.keys() else point)
        return result

    def key(self, point: Point) -> tuple[float | None, ...]:
        """Return the columns of a point, with None for a value that is absent or has no place."""
        return tuple(
            parameter.encode(point[name]) if name in point else None
            for name, parameter in self.parameters.items()
        )

    def design(self, n: int, taken: Sequence[Point], seed: int) -> list[Point]:
        """Return the best n points to add to those `taken`."""
        rows = draw_design(self._space, n, X_baseline=self._baseline(taken), seed=seed)
        points = self._unseen(rows, {self.key(point) for point in taken})
        points += islice(self.sequence([*taken, *points], seed), n - len(points))
        if len(points) < n:
            raise TooFewPointsError(
                f"The search space gave only {len(points)} of the {n} new points, and then "
                "repeats. Ask for fewer."
            )
        return points

    def sequence(self, taken: Sequence[Point], seed: int) -> Iterator[Point]:
        """Yield more points, each the best given those before it, until none is left."""
        engine = DesignEngine(self._space, X_baseline=self._baseline(taken), seed=seed)
        seen, repeats = {self.key(point) for point in taken}, 0
        with suppress(TooFewPointsError):
            while repeats < _MAX_REPEATS:
                points = self._unseen(engine.draw(1), seen)
                repeats += not points
                yield from points

    def _unseen(self, rows: Tensor, seen: set[tuple[float | None, ...]]) -> list[Point]:
        """Decode rows, leaving out those that rounding or `finish` makes repeats."""
        points = []
        for row in rows.tolist():
            columns = zip(self.parameters.items(), row, strict=True)
            point = self.finish({name: column.decode(x) for (name, column), x in columns})
            if self.key(point) not in seen:
                seen.add(self.key(point))
                points.append(point)
        return points

    def _baseline(self, taken: Iterable[Point]) -> Tensor:
        """Encode points, with a central value for each that is missing."""
        keys = [key for key in map(self.key, taken) if any(x is not None for x in key)]
        if len(self._space._description.listed) == len(self.parameters):
            # In a finite space, a guess would use up a point that nobody has tried.
            keys = [key for key in keys if None not in key]
        return self._rows(keys)

    def _rows(self, keys: Sequence[tuple[float | None, ...]]) -> Tensor:
        ends = self._space._box().T.tolist()
        centres = list(map(_centre, self._space._description.columns, ends))
        rows = [[c if x is None else x for x, c in zip(key, centres, strict=True)] for key in keys]
        return torch.tensor(rows, dtype=torch.float64).reshape(-1, len(centres))

    @cached_property
    def _space(self) -> Measure:
        if self._measure is not None:
            return self._measure
        parameters = self.parameters.values()
        columns = [each.column if isinstance(each, Range) else each for each in parameters]
        levels: Any = {j: c.levels for j, c in enumerate(columns) if c.levels is not None}
        return DesignSpace(
            np.array(list(map(bounds_of, parameters)), dtype=float).T,
            discrete_dims={j: own for j, own in levels.items() if columns[j].kind == "levels"},
            cat_dims={j: own for j, own in levels.items() if columns[j].kind == "categories"},
            log_dims=[j for j, column in enumerate(columns) if column.log],
            inequality_constraints=[self._linear(c) for c in self.constraints if not c.equality],
            equality_constraints=[self._linear(c) for c in self.constraints if c.equality],
        )

    def _linear(self, constraint: Constraint) -> tuple[Tensor, Tensor, float]:
        """Return BoTorch's ``>=`` form, with room for the rounding that is still to come."""
        margin = 0.0
        for name, weight in constraint.weights.items():
            parameter = self.parameters[name]
            if isinstance(parameter, Range):
                if parameter.logit or (parameter.rounding and constraint.equality):
                    raise UnsupportedError(
                        f"Parameter {name!r} cannot be in this constraint: it has a logit scale, "
                        f"or more than {MAX_GRID_LEVELS:,} levels in an equality. Make it a plain "
                        "float."
                    )
                margin += abs(weight) * parameter.rounding
        names = list(self.parameters)
        indices = torch.tensor([names.index(name) for name in constraint.weights])
        weights = torch.tensor(list(map(float, constraint.weights.values())), dtype=torch.float64)
        return indices, -weights, margin - float(constraint.bound)


def bounds_of(parameter: Parameter) -> list[float]:
    if isinstance(parameter, Range):
        return list(parameter.bounds)
    assert parameter.levels is not None
    return parameter.levels[[0, -1]].tolist()


def _centre(column: Column, ends: list[float]) -> float:
    if column.levels is not None:
        return float(column.levels[len(column.levels) // 2])
    lower, upper = ends
    return lower**0.5 * upper**0.5 if column.log else lower / 2 + upper / 2
