"""The form in which a pickle holds a space: plain values and arrays, with a version."""

from typing import Any, NamedTuple, TypeVar

import torch

from ._columns import Columns
from ._linear import LinearConstraints
from ._nonlinear import NonlinearConstraint
from ._optional.patterns import Cardinality
from ._stated.statement import Statement

# Version 1 pickled the objects themselves. Version 2 had no optional columns, and version 3 no
# statement: it kept the linear constraints only as narrowed.
SPACE_FORMAT = 4

_COLUMNS = (
    *("dim", "declared", "lower", "upper", "relative", "absolute"),
    *("log", "categorical", "levels", "weights", "optional"),
)
_LINEAR = ("matrix", "rhs", "equal", "names", "eps", "errors", "coefficient_error")
_NONLINEAR = ("function", "name")

Piece = TypeVar("Piece")


class Definition(NamedTuple):
    """What a space was given: as read and narrowed, and as stated. All else follows from it."""

    columns: Columns
    linear: LinearConstraints
    nonlinear: list[NonlinearConstraint]
    given_dtype: torch.dtype
    cardinalities: list[Cardinality]
    statement: Statement


def dump(definition: Definition) -> dict[str, Any]:
    return {
        "version": SPACE_FORMAT,
        "columns": _fields(definition.columns, _COLUMNS),
        "linear": _fields(definition.linear, _LINEAR),
        "nonlinear": [_fields(constraint, _NONLINEAR) for constraint in definition.nonlinear],
        "given_dtype": definition.given_dtype,
        "cardinalities": [tuple(cardinality) for cardinality in definition.cardinalities],
        "statement": definition.statement._asdict(),
    }


def load(stored: dict[str, Any]) -> Definition:
    if stored["version"] not in (2, 3, SPACE_FORMAT):
        raise ValueError(
            f"The saved DesignSpace has format {stored['version']}. Upgrade botorch_spacefill."
        )
    linear = _rebuild(LinearConstraints, stored["linear"])
    cardinalities = [Cardinality(*fields) for fields in stored.get("cardinalities", ())]
    return Definition(
        _rebuild(Columns, stored["columns"]),
        linear,
        [_rebuild(NonlinearConstraint, fields) for fields in stored["nonlinear"]],
        stored["given_dtype"],
        cardinalities,
        Statement(**stored["statement"])
        if "statement" in stored
        else Statement.of(linear, cardinalities),
    )


def _fields(part: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(part, name) for name in names}


def _rebuild(kind: type[Piece], fields: dict[str, Any]) -> Piece:
    part = object.__new__(kind)  # Reading the values again would lose how precise they were.
    getattr(part, "__setstate__", vars(part).update)(fields)
    return part
