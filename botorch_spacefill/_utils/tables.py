"""Tables with named columns, such as pandas's, which are recognised without importing it."""

import math
import numbers
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from botorch.exceptions import InputDataError

Names: TypeAlias = tuple[Hashable, ...] | None


def names_of(value: Any) -> Names:
    """Return the names of a table's columns, or of the entries of one labelled row."""
    labels = getattr(value, "columns", getattr(value, "index", None))
    if not np.iterable(labels) or not all(isinstance(label, Hashable) for label in labels):
        return None
    return tuple(labels)


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") and names_of(value) is not None


def columns_of(table: Any) -> list[Any]:
    if hasattr(table, "iloc"):  # By position, since pandas lets names repeat.
        return [table.iloc[:, position] for position in range(table.shape[1])]
    return [table[name] for name in table.columns]


def matching_order(own: Names, wanted: Names, name: str) -> list[int] | None:
    """Return where each wanted column stands among an argument's own; None to keep their order.

    The labels 0, 1, 2, ... that pandas gives by default are names only beside the same labels.
    """
    if own is None or wanted is None or own == wanted:
        return None
    if set(own) == set(wanted) and len(set(own)) == len(own) == len(wanted):
        places = {label: place for place, label in enumerate(own)}
        return [places[label] for label in wanted]
    if any(labels == tuple(range(len(labels))) for labels in (own, wanted)):
        return None
    repeated = {label for side in (own, wanted) for label in side if side.count(label) > 1}
    faults = {
        "lacks": [label for label in wanted if label not in own],
        "has the unknown": [label for label in own if label not in wanted],
        "cannot match the repeated": sorted(repeated, key=str),
    }
    found = " and ".join(f"{fault} columns {labels}" for fault, labels in faults.items() if labels)
    raise InputDataError(
        f"Tables are matched by name, but {name} {found}. Rename or select its columns, or pass "
        "an array to match them by position."
    )


def is_missing(entry: Any) -> bool:
    try:
        return entry is None or bool(entry != entry)
    except TypeError:  # pandas's NA.
        return True


def check_complete(entries: list[Any], label: Hashable, name: str) -> None:
    if rows := [row for row, entry in enumerate(entries) if is_missing(entry)]:
        raise InputDataError(
            f"Column {label!r} of {name} has {len(rows):,} missing (NaN) value(s), the first at "
            f"position {rows[0]}. Drop those rows or fill them in."
        )


def check_numbers(column: Any, label: Hashable, name: str) -> None:
    """Refuse a column that is not all finite real numbers, by its name."""
    values = np.asarray(column)
    if values.dtype.kind in "biuf" and np.isfinite(values).all():
        return
    check_complete(entries := list(column), label, name)
    for entry in entries:
        if not is_real(entry):
            raise InputDataError(
                f"Column {label!r} of {name} must hold real numbers, but has {entry!r}, of type "
                f"{type(entry).__name__}. Convert it to numbers or drop it."
            )
        if not math.isfinite(entry):
            raise InputDataError(
                f"Column {label!r} of {name} holds infinite values. Drop them or make them finite."
            )


def is_real(entry: Any) -> bool:
    return isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, complex)


def blame_column(value: Any, name: str) -> None:
    """If a table could not be read as finite numbers, raise an error that names the column."""
    if is_table(value):
        for label, column in zip(value.columns, columns_of(value), strict=True):
            check_numbers(column, label, name)
