"""The form in which a pickle holds a space: plain values and arrays, with a version."""

from typing import Any, NamedTuple, TypeVar

import torch

from ._columns import Columns
from ._constraints import LinearConstraints, NonlinearConstraint

SPACE_FORMAT = 2  # Version 1 pickled the objects themselves.

_COLUMNS = (
    *("dim", "declared", "lower", "upper", "relative", "absolute"),
    *("log", "categorical", "levels", "weights"),
)
_LINEAR = ("matrix", "rhs", "equal", "names", "eps", "errors", "blur")
_NONLINEAR = ("function", "name", "vectorised")

Part = TypeVar("Part")


class Definition(NamedTuple):
    """What a space was given, once read and narrowed. All else follows from it."""

    columns: Columns
    linear: LinearConstraints
    nonlinear: list[NonlinearConstraint]
    given_dtype: torch.dtype


def dump(definition: Definition) -> dict[str, Any]:
    return {
        "version": SPACE_FORMAT,
        "columns": _fields(definition.columns, _COLUMNS),
        "linear": _fields(definition.linear, _LINEAR),
        "nonlinear": [_fields(constraint, _NONLINEAR) for constraint in definition.nonlinear],
        "given_dtype": definition.given_dtype,
    }


def load(stored: dict[str, Any]) -> Definition:
    if stored["version"] != SPACE_FORMAT:
        raise ValueError(
            f"The saved DesignSpace has format {stored['version']}. Upgrade botorch_spacefill."
        )
    return Definition(
        _rebuild(Columns, stored["columns"]),
        _rebuild(LinearConstraints, stored["linear"]),
        [_rebuild(NonlinearConstraint, fields) for fields in stored["nonlinear"]],
        stored["given_dtype"],
    )


def _fields(part: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(part, name) for name in names}


def _rebuild(kind: type[Part], fields: dict[str, Any]) -> Part:
    part = object.__new__(kind)  # Reading the values again would lose how precise they were.
    vars(part).update(fields)
    return part
