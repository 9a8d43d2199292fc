"""A host's trials as a named space and tensors."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from botorch.exceptions import InputDataError, InputDataWarning
from torch import Tensor

from .._tables.description import Description
from ..spaces import DesignSpace
from ._host_space import Constraint, HostSpace, Point
from ._parameters import Parameter, Range


class Record(NamedTuple):
    status: str | None  # What the host calls it, unless it is complete.
    point: Point
    values: Sequence[float | None]


def tabulate(
    columns: Mapping[str, Parameter],
    constraints: Sequence[Constraint],
    records: Iterable[Record],
    wanted: Sequence[str] | None,
) -> tuple[DesignSpace, Tensor, Tensor]:
    """Return the space of the wanted parameters, and the trials that have all of them."""
    names = chosen(wanted, list(columns), "parameters")
    kept = [c for c in constraints if {*c.weights} <= {*names}]
    host = HostSpace({name: _in_raw_units(columns[name]) for name in names}, kept)
    rows, left_out = [], Counter[str]()
    for status, point, values in records:
        key = host.key(point)
        if status is not None:
            left_out[status.lower().replace("_", " ")] += 1
        elif None in key:
            left_out[f"without a value of {names[key.index(None)]!r}"] += 1
        elif not all(value is not None and math.isfinite(value) for value in values):
            left_out["without a finite outcome"] += 1
        else:
            rows.append([*key, *values])
    counts = ", ".join(f"{count} {reason}" for reason, count in left_out.items())
    if not (rows and names):
        raise InputDataError(
            f"No complete trial has every parameter and outcome ({counts or 'none at all'}). Run "
            "some, or for a conditional space choose one branch's with `parameters`."
        )
    if left_out:
        message = f"Left out {left_out.total()} of {left_out.total() + len(rows)} trials: {counts}."
        warnings.warn(message, InputDataWarning, stacklevel=3)
    X, Y = torch.tensor(rows, dtype=torch.float64).tensor_split([len(names)], 1)
    described = (
        each.column if isinstance(each, Range) else each for each in host.parameters.values()
    )
    space = host._space._described(Description(tuple(described)).with_names(names))
    return space, X.contiguous(), Y.contiguous()


def chosen(wanted: Any, known: list[str], argument: str) -> list[str]:
    """Return the names that were asked for, or by default all."""
    if wanted is None:
        return known
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names or len({*names}) < len(names) or not {*names} <= {*known}:
        raise InputDataError(f"{argument} is {names}, but must name some of {known}, once each.")
    return names


def _in_raw_units(parameter: Parameter) -> Parameter:
    """A logit scale, or a grid too fine to list, becomes a plain range."""
    if not isinstance(parameter, Range):
        return parameter
    plain = replace(parameter, logit=False)
    return plain if plain.levels is not None else replace(plain, step=None)
