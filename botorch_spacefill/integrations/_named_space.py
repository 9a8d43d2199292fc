"""Designs whose points are dictionaries of named, typed values."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from ..generators import DesignEngine, draw_design
from ..generators._target import TooFewPointsError
from ..spaces import DesignSpace
from ._parameters import MAX_GRID_LEVELS, Choice, Range

Point: TypeAlias = dict[str, Any]

_MAX_REPEATS = 500


class Constraint(NamedTuple):
    """``sum(weights[name] * point[name]) <= bound``, or ``== bound``."""

    weights: Mapping[str, float]
    bound: float
    equality: bool = False


class NamedSpace:
    """A ``DesignSpace`` with one column for each parameter.

    `finish` turns a point into the form that the host stores, for instance by dropping inactive
    parameters. Points count as repeats if they agree after it.
    """

    def __init__(
        self,
        parameters: Mapping[str, Choice | Range],
        constraints: Sequence[Constraint] = (),
        finish: Callable[[Point], Point] = dict,
    ) -> None:
        self.parameters, self.constraints, self.finish = parameters, constraints, finish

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
        if all(parameter.levels for parameter in self.parameters.values()):
            # In a finite space, a guess would use up a point that nobody has tried.
            keys = [key for key in keys if None not in key]
        centres = [_centre(parameter) for parameter in self.parameters.values()]
        rows = [[c if x is None else x for x, c in zip(key, centres, strict=True)] for key in keys]
        return torch.tensor(rows, dtype=torch.float64).reshape(-1, len(centres))

    @cached_property
    def _space(self) -> DesignSpace:
        columns = list(self.parameters.values())
        levels = {j: sorted(c.levels) for j, c in enumerate(columns) if c.levels and c.size > 1}
        unordered = {j for j, c in enumerate(columns) if isinstance(c, Choice) and not c.ordered}
        return DesignSpace(
            torch.tensor([column.bounds for column in columns], dtype=torch.float64).T,
            discrete_dims={j: values for j, values in levels.items() if j not in unordered},
            cat_dims={j: values for j, values in levels.items() if j in unordered},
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


def _centre(parameter: Choice | Range) -> float:
    if parameter.levels:
        return sorted(parameter.levels)[len(parameter.levels) // 2]
    lower, upper = parameter.bounds
    return math.sqrt(lower) * math.sqrt(upper) if parameter.log else lower / 2 + upper / 2
