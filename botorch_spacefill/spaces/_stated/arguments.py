"""Read the arguments of a `DesignSpace` that describe single columns, by position or by name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from ..._tables.bounds import MAX_CATEGORIES
from ..._tables.cells import is_number, plain, some
from ..._tables.description import Column, Description
from ..._utils.inputs import Array, as_tensor, check_size
from ..._utils.rounding import precision, snap
from .._columns import Columns, positions, with_zero
from .._constraints.forbidden import Entry
from .._constraints.linear import as_list


def read_columns(
    bounds: Tensor,
    given: float,
    named: Description,
    discrete_dims: Any,
    cat_dims: Any,
    log_dims: Any,
    fixed_features: Any,
    optional: list[int],
) -> tuple[Columns, Description, Entry]:
    """Return the columns, their description, and the values of those that keep to part of it.

    `named` is what the bounds themselves say.
    """
    columns = Columns(bounds, given, optional)
    for j in named.positions(log_dims, "log_dims"):
        columns.take_logarithm(j, named.title(j))

    named, lists = _level_lists(named, discrete_dims, cat_dims)
    for j, (name, values) in lists.items():
        columns.categorical[j] = named[j].kind == "categories"
        if columns.categorical[j] and columns.log[j]:
            raise _two_kinds(named.title(j))
        columns.keep_to(j, values, name, bounds.dtype)
    categories = sum(len(columns.levels[j]) for j in positions(columns.categorical))
    check_size("The number of categories", categories, MAX_CATEGORIES)
    levels = {j: with_zero(own, j in optional) for j, own in columns.levels.items()}
    only = {j: own.tolist() for j, own in levels.items() if len(own) < len(named[j].labels or ())}

    for j, value in read_fixed(fixed_features, named).items():
        columns.fix(j, value, f"fixed_features[{named.title(j)}]", bounds.dtype)
        only[j] = [float(columns.lower[j])]
    columns.make_room_for_zero()
    return columns, describe(named, columns, levels), only


def read_fixed(fixed_features: Any, named: Description) -> dict[int, Any]:
    """Return the number or code of each fixed column. None is BoTorch's word for "not fixed"."""
    return {
        j: _code(value, named[j], f"fixed_features[{named.title(j)}]")
        for j, value in _items(fixed_features, "fixed_features", "its value", named)
        if value is not None or None in (named[j].labels or ())
    }


def describe(named: Description, columns: Columns, levels: dict[int, Array]) -> Description:
    """Add to names and labels what else the columns are."""

    def complete(j: int, column: Column) -> Column:
        if j in levels and column.labels is None:
            unordered = columns.categorical[j] or column.kind == "categories"
            own = with_zero(levels[j], columns.optional[j])
            column = replace(column, kind="categories" if unordered else "levels", levels=own)
        if columns.log[j] or columns.optional[j]:
            column = replace(column, log=bool(columns.log[j]), optional=bool(columns.optional[j]))
        return column

    return Description(tuple(complete(*pair) for pair in enumerate(named.columns)))


def _level_lists(
    named: Description, discrete_dims: Any, cat_dims: Any
) -> tuple[Description, dict[int, tuple[str, Any]]]:
    """Return the columns' kinds and labels, and the name and the numbers of each list of levels.

    The two arguments overrule what a mapping says.
    """
    described, stated = list(named.columns), set()
    lists = {j: (f"bounds[{named.title(j)}]", named[j].levels) for j in named.listed}
    for argument, mapping in (("discrete_dims", discrete_dims), ("cat_dims", cat_dims)):
        for j, values in _items(mapping, argument, "its allowed values", named):
            if j in stated:
                raise _two_kinds(named.title(j))
            stated.add(j)
            name, column = f"{argument}[{named.title(j)}]", named[j]
            if column.labels is not None or isinstance(values, list | tuple):
                values = [_code(value, column, name) for value in _several(values)]
            described[j] = replace(
                column, kind="categories" if argument == "cat_dims" else "levels"
            )
            lists[j] = name, values
    return Description(tuple(described)), lists


def _two_kinds(title: str) -> InputDataError:
    return InputDataError(
        f"Column {title} is in cat_dims or has categories, so it cannot be in discrete_dims or "
        "log_dims."
    )


def _items(mapping: Any, name: str, what: str, named: Description) -> list[tuple[int, Any]]:
    if mapping is None:
        return []
    if not isinstance(mapping, Mapping):
        raise InputDataError(f"{name} must be a dict from a column's index or name to {what}.")
    items = list(zip(named.positions(mapping, name), mapping.values(), strict=True))
    if len(dict(items)) < len(items):
        raise InputDataError(f"{name} names a column twice.")
    return items


def _several(values: Any) -> list[Any]:
    return [values] if isinstance(values, str) or not np.iterable(values) else list(values)


def _code(value: Any, column: Column, name: str) -> Any:
    """Return the code of a label. A number that is not itself a label is a code already."""
    if column.labels is None:
        if isinstance(value, str):
            raise InputDataError(
                f"{name} has {value!r}, but that column takes real numbers. To give it labels, "
                "list them in a mapping: DesignSpace({name: labels, ...})."
            )
        return value
    value = plain(value)
    found = set(column.find(value))
    is_label = any(is_number(label) and label == value for label in column.labels)
    if is_number(value) and not is_label and value in column.label_of:
        found.add(float(value))
    if len(found) != 1:
        fault = "is ambiguous among its labels and codes" if found else "is none of its labels"
        raise InputDataError(
            f"{name} has {value!r}, which {fault} ({some(column.labels)}). Write the label exactly."
        )
    return found.pop()


def read_forbidden(
    forbidden: Any, description: Description, columns: Columns, optional: list[int]
) -> list[Entry]:
    if isinstance(forbidden, Mapping):
        raise InputDataError("forbidden must be a list of dicts. Put this one in a list.")
    entries = []
    for position, stated in enumerate(as_list(forbidden, "forbidden")):
        name, entry = f"forbidden[{position}]", {}
        for j, values in _items(stated, name, "a value or a list of values", description):
            levels = description[j].levels
            if levels is None:  # Only these values of a range have any probability.
                levels = with_zero(columns.lower[[j]][~columns.varying[[j]]], j in optional)
            title = f"{name}[{description.title(j)}]"
            entry[j] = _among_levels(values, description[j], levels, columns.relative[j], title)
        if not entry:
            raise InputDataError(f"{name} is empty, so it would exclude every point. Remove it.")
        entries.append(entry)
    return entries


def _among_levels(
    values: Any, column: Column, levels: Array, given: float, name: str
) -> list[float]:
    codes = [_code(value, column, name) for value in _several(values)]
    if not codes:
        raise InputDataError(f"{name} is empty. List at least one value.")
    numbers, known = as_tensor(codes, name).detach().cpu().double().flatten(), torch.tensor(levels)
    if len(known):
        numbers = snap(numbers, known, max(given, precision(values)))
    if not (is_level := torch.isin(numbers, known)).all():
        remedy = f"Its levels are {some(levels, show=column.show)}."
        if column.levels is None:
            remedy = "It is continuous: give it levels, or use nonlinear_inequality_constraints."
        raise InputDataError(
            f"{name} has {numbers[~is_level][0].item():g}, which is no level of that column. "
            f"{remedy}"
        )
    return numbers.unique().tolist()
