"""Read an Ax search space."""

from typing import Any

import numpy as np
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    Parameter,
    ParameterType,
    RangeParameter,
)
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError, UserInputError

from .._tables.description import Column
from ..acquisition._ax import is_meant_as_log
from ._host_space import Constraint, HostSpace, Point
from ._parameters import Range, choice


def read_search_space(search_space: SearchSpace, fixed: Point) -> HostSpace:
    """Return the part of a search space in which the parameters in `fixed` have those values."""
    derived = {n: p for n, p in search_space.parameters.items() if isinstance(p, DerivedParameter)}
    free = {n: p for n, p in search_space.parameters.items() if n not in derived}
    columns = {name: _describe(parameter) for name, parameter in free.items()}
    for name, value in fixed.items():
        if name not in free:
            raise UserInputError(f"Cannot fix {name!r}: the parameters to fix are {list(free)}.")
        free[name].validate(value, raises=True)
        columns[name] = choice([free[name].cast(value)])

    def finish(point: Point) -> Point:
        point = {name: free[name].cast(value) for name, value in point.items()}
        point |= {name: parameter.compute(point) for name, parameter in derived.items()}
        return search_space._cast_parameterization(point) if search_space.is_hierarchical else point

    constraints = [
        Constraint(constraint.constraint_dict, constraint.bound, constraint.is_equality)
        for constraint in search_space.parameter_constraints
    ]
    return HostSpace(columns, constraints, finish)


def backfilled(search_space: SearchSpace, point: Point) -> Point:
    """Give an earlier trial the values that it had in the parameters that were added since."""
    whole = search_space.backfill_values() | point
    if whole == point or not search_space.is_hierarchical:
        return whole
    return search_space._cast_parameterization(whole, check_all_parameters_present=False)


def dependents_of(search_space: SearchSpace) -> dict[str, Any]:
    """Return ``{parent: {value: [names]}}``, without the derived parameters."""
    free = {n: p for n, p in search_space.parameters.items() if not isinstance(p, DerivedParameter)}
    return {
        parent: {value: [n for n in names if n in free] for value, names in p.dependents.items()}
        for parent, p in free.items()
        if p.is_hierarchical
    }


def _is_geometric(values: list[Any]) -> bool:
    steps = np.diff(np.log(sorted(values)))
    return bool(np.allclose(steps, steps[0]))


def _describe(parameter: Parameter) -> Column | Range:
    if isinstance(parameter, FixedParameter):
        return choice([parameter.value])
    if isinstance(parameter, ChoiceParameter):
        ordered = bool(parameter.is_ordered)
        # Unequal ratios on a log scale would give the values unequal shares.
        log = parameter.log_scale and (
            is_meant_as_log(parameter) or _is_geometric(parameter.values)
        )
        return choice(parameter.values, ordered, log)
    if isinstance(parameter, RangeParameter):
        step = None if parameter.digits is None else float(f"1e{-parameter.digits}")
        if parameter.parameter_type is ParameterType.INT:
            step = 1
        scales = parameter.log_scale, parameter.logit_scale
        return Range(parameter.lower, parameter.upper, step, *scales)
    raise UnsupportedError(f"Cannot design for {parameter.name!r}, a {type(parameter).__name__}.")
