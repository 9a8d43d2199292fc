"""Parameters that exist only for some values of others."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from ._hierarchy import Rule, span_around
from ._host_space import Point
from ._parameters import Parameter

_FORM = "dependent_parameters must have the form {parent: {value: [names]}}"


class Conditions:
    """A parameter that is listed is active if one of its parents is, with a value that lists it."""

    def __init__(self, parameters: Mapping[str, Parameter], dependents: Any) -> None:
        self.parameters = parameters
        self.causes: dict[str, list[tuple[str, float]]] = {name: [] for name in parameters}
        for parent, cases in _items({} if dependents is None else dependents):
            for value, names in _items(cases):
                if isinstance(names, str) or not isinstance(names, list | tuple | set):
                    raise ValueError(f"{_FORM}, but has {names!r} in place of a list.")
                if unknown := [name for name in (parent, *names) if name not in parameters]:
                    raise ValueError(f"dependent_parameters names {unknown}, not in search_space.")
                level = parameters[parent].encode(value)
                levels = parameters[parent].levels
                if level is None or levels is None or level not in levels:
                    raise ValueError(
                        f"dependent_parameters has {value!r} for {parent!r}, which is not one of "
                        "its choices or steps."
                    )
                for name in names:
                    self.causes[name].append((parent, level))
        parents = {name: [parent for parent, _ in causes] for name, causes in self.causes.items()}
        try:
            self.order = list(TopologicalSorter(parents).static_order())
        except CycleError as error:
            raise ValueError(f"dependent_parameters runs in a circle: {error.args[1]}.") from None

    def active(self, point: Point) -> Point:
        """Return the point without its inactive parameters."""
        levels: dict[str, float | None] = {}
        for name in self.order:
            causes = self.causes[name]
            if name in point and (not causes or any(levels.get(p) == v for p, v in causes)):
                levels[name] = self.parameters[name].encode(point[name])
        return {name: value for name, value in point.items() if name in levels}

    def rules(self) -> dict[str, Rule]:
        """Return the same conditions for columns."""
        return {
            name: [
                [(parent, [span_around(np.array(self.parameters[parent].levels), level, level)])]
                for parent, level in self.causes[name]
            ]
            for name in self.order
            if self.causes[name]
        }


def _items(mapping: Any) -> Any:
    if not isinstance(mapping, Mapping):
        raise ValueError(f"{_FORM}, but has {mapping!r} in place of a dict.")
    return mapping.items()
