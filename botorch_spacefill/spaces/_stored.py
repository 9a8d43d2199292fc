"""The form in which a pickle holds a space: plain values and arrays, with a version."""

from typing import Any, NamedTuple, TypeVar

import torch

from .._storage.spaces import SPACE_FORMAT
from ._columns import Columns
from ._constraints.counts import Cardinality
from ._constraints.linear import LinearConstraints
from ._constraints.nonlinear import NonlinearConstraint
from ._stated.statement import Statement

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
    """Read the present format. A space without a statement shows its constraints as narrowed."""
    linear = _rebuild(LinearConstraints, stored["linear"])
    cardinalities = [Cardinality(*fields) for fields in stored["cardinalities"]]
    stated = stored["statement"]
    return Definition(
        _rebuild(Columns, stored["columns"]),
        linear,
        [_rebuild(NonlinearConstraint, fields) for fields in stored["nonlinear"]],
        stored["given_dtype"],
        cardinalities,
        Statement.of(linear, cardinalities) if stated is None else Statement(**stated),
    )


def _fields(part: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(part, name) for name in names}


def _rebuild(kind: type[Piece], fields: dict[str, Any]) -> Piece:
    part = object.__new__(kind)  # Reading the values again would lose how precise they were.
    vars(part).update(fields)
    return part
