"""The form in which a pickle holds a space: plain values and arrays, with a version."""

from typing import Any, NamedTuple, TypeVar

import torch

from ._columns import Columns
from ._linear import LinearConstraints
from ._nonlinear import NonlinearConstraint
from ._optional.patterns import Cardinality

# Version 1 pickled the objects themselves. Version 2 had no optional columns.
SPACE_FORMAT = 3

_COLUMNS = (
    *("dim", "declared", "lower", "upper", "relative", "absolute"),
    *("log", "categorical", "levels", "weights", "optional"),
)
_LINEAR = ("matrix", "rhs", "equal", "names", "eps", "errors", "blur")
_NONLINEAR = ("function", "name")

Part = TypeVar("Part")


class Definition(NamedTuple):
    """What a space was given, once read and narrowed. All else follows from it."""

    columns: Columns
    linear: LinearConstraints
    nonlinear: list[NonlinearConstraint]
    given_dtype: torch.dtype
    cardinalities: list[Cardinality]


def dump(definition: Definition) -> dict[str, Any]:
    return {
        "version": SPACE_FORMAT,
        "columns": _fields(definition.columns, _COLUMNS),
        "linear": _fields(definition.linear, _LINEAR),
        "nonlinear": [_fields(constraint, _NONLINEAR) for constraint in definition.nonlinear],
        "given_dtype": definition.given_dtype,
        "cardinalities": [tuple(cardinality) for cardinality in definition.cardinalities],
    }


def load(stored: dict[str, Any]) -> Definition:
    if stored["version"] not in (2, SPACE_FORMAT):
        raise ValueError(
            f"The saved DesignSpace has format {stored['version']}. Upgrade botorch_spacefill."
        )
    columns = object.__new__(Columns)
    columns.__setstate__(stored["columns"])
    return Definition(
        columns,
        _rebuild(LinearConstraints, stored["linear"]),
        [_rebuild(NonlinearConstraint, fields) for fields in stored["nonlinear"]],
        stored["given_dtype"],
        [Cardinality(*fields) for fields in stored.get("cardinalities", ())],
    )


def _fields(part: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(part, name) for name in names}


def _rebuild(kind: type[Part], fields: dict[str, Any]) -> Part:
    part = object.__new__(kind)  # Reading the values again would lose how precise they were.
    vars(part).update(fields)
    return part
