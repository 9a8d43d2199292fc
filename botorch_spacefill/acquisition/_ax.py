"""What Ax needs of an acquisition class besides an input constructor, without importing Ax."""

import sys
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._utils.inputs import as_bounds
from ..measures import DiscreteMeasure, ProductMeasure
from ..measures._convert import MeasureLike

_ONE_HOT = "_OH_PARAM_"  # Ax names the columns of a choice `{name}_OH_PARAM_{index}`.
_MOST_INTEGERS = 1000  # A longer range is as good as continuous, and far quicker as such.


Kind = TypeVar("Kind", bound=type)
_CLASSES: list[Any] = []


def saved_by_ax(kind: Kind) -> Kind:
    """Mark an acquisition class as one for `register_with_ax`."""
    _CLASSES.append(kind)
    return kind


def register_with_ax() -> None:
    """Let Ax save and load our classes, if it is in use."""
    if "ax" not in sys.modules:
        return
    from ax.storage.botorch_modular_registry import register_acquisition_function

    for kind in _CLASSES:
        register_acquisition_function(kind)


def default_measure(
    measure: MeasureLike | None,
    bounds: Sequence[tuple[float, float]] | Tensor | None,
    training_data: Any,
    target_fidelities: Mapping[int, float] | None,
) -> MeasureLike:
    """Return `measure`, or else the uniform one on the space that an input constructor is told of.

    Choices and integers take their levels only, and fidelities their targets.
    """
    register_with_ax()
    if measure is not None:
        return measure
    if bounds is None:
        raise ValueError("Give a `measure`, or `bounds` for the uniform measure on their box.")
    # Ax gives a (lower, upper) pair for each column.
    pairs = None if isinstance(bounds, Tensor) else [tuple(pair) for pair in bounds]
    box = as_bounds(bounds if pairs is None else list(zip(*pairs, strict=True))).clone()
    for column, value in (target_fidelities or {}).items():
        box[:, column] = value
    data = next(iter(training_data.values())) if isinstance(training_data, dict) else training_data
    names = getattr(data, "feature_names", ())
    if pairs is None or len(names) != len(pairs):
        return box

    def choice(column: int) -> str | int:
        return names[column].rpartition(_ONE_HOT)[0] or column

    factors: list[Any] = []
    for key, group in groupby(range(len(names)), choice):
        columns = list(group)
        lower, upper = box[:, columns[0]].tolist()
        integers = all(type(end) is int for end in pairs[columns[0]])
        if isinstance(key, str):
            factors.append(DiscreteMeasure(torch.eye(len(columns)).to(box)))
        elif integers and upper - lower < _MOST_INTEGERS and not data.X[..., key].frac().any():
            factors.append(
                DiscreteMeasure(lower + torch.arange(upper - lower + 1).to(box)[:, None])
            )
        else:
            factors.append(box[:, columns])
    return ProductMeasure(*factors).to(data.X.device)
