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
from ._parameters import MAX_GRID_LEVELS, Parameter, Range, column_of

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
        """Return the columns of a point, with None for a value that is missing or has no place.

        An optional column that is missing is absent, which is zero.
        """
        return tuple(
            each.encode(point[name]) if name in point else 0.0 if column_of(each).optional else None
            for name, each in self.parameters.items()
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
        return DesignSpace(
            np.array(list(map(bounds_of, parameters)), dtype=float).T,
            **column_arguments(list(map(column_of, parameters))),
            **linear_arguments(list(map(self._tightened, self.constraints)), list(self.parameters)),
        )

    def _tightened(self, constraint: Constraint) -> Constraint:
        """Leave room for the rounding that is still to come."""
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
        return constraint._replace(bound=constraint.bound - margin)


def column_arguments(columns: Sequence[Column]) -> dict[str, Any]:
    """Return the arguments that give a `DesignSpace` these levels and scales."""
    return {
        "discrete_dims": {j: c.levels for j, c in enumerate(columns) if c.kind == "levels"},
        "cat_dims": {j: c.levels for j, c in enumerate(columns) if c.kind == "categories"},
        "log_dims": [j for j, column in enumerate(columns) if column.log],
    }


def linear_arguments(constraints: Sequence[Constraint], names: list[str]) -> dict[str, Any]:
    """Return the arguments that give it these constraints, in BoTorch's ``>=`` form."""
    arguments: dict[str, Any] = {"inequality_constraints": [], "equality_constraints": []}
    for weights, bound, is_equality in constraints:
        row = list(map(names.index, weights)), [-float(w) for w in weights.values()], -float(bound)
        arguments["equality_constraints" if is_equality else "inequality_constraints"].append(row)
    return arguments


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
