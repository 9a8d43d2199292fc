"""What Ax needs of an acquisition class besides an input constructor, without importing Ax."""

import inspect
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


def is_meant_as_log(parameter: Any) -> bool:
    """Return whether the user put an Ax choice on a log scale.

    Ax guesses `log_scale` for any list that spans two decades, even for a range with a step. It
    keeps no record of guessing, so a log scale counts only where Ax would not have chosen it.
    """
    guess = parameter._get_default_log_scale(parameter.values, parameter.parameter_type)
    return bool(parameter.log_scale) and not guess


def _stated_parameters() -> Mapping[str, Any]:
    """Return the parameters of the Ax adapter that is calling us, as the user stated them.

    An input constructor is told only of bounds after Ax's transforms, in which a choice among
    numbers looks like a range. The call stack is the only way to the search space.
    """
    adapters, frame = sys.modules.get("ax.adapter.base"), inspect.currentframe()
    while adapters is not None and (frame := frame and frame.f_back) is not None:
        if isinstance(caller := frame.f_locals.get("self"), adapters.Adapter):
            return caller._search_space.parameters
    return {}


def _listed_values(parameter: Any, ends: Tensor) -> Tensor | None:
    """Return the values of a choice among numbers, in a column that runs between these ends."""
    if not (hasattr(parameter, "values") and parameter.is_numeric) or is_meant_as_log(parameter):
        return None
    values = ends.new_tensor(sorted(parameter.values))
    scales = (each for each in (values, values.log10()) if torch.allclose(each[[0, -1]], ends))
    return next(scales, None)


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
    if isinstance(bounds, Mapping):
        return bounds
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
    stated = _stated_parameters()
    for key, group in groupby(range(len(names)), choice):
        columns = list(group)
        lower, upper = box[:, columns[0]].tolist()
        integers = all(type(end) is int for end in pairs[columns[0]])
        if isinstance(key, str):
            factors.append(DiscreteMeasure(torch.eye(len(columns)).to(box)))
        elif (values := _listed_values(stated.get(names[key]), box[:, key])) is not None:
            factors.append(DiscreteMeasure(values[:, None]))
        elif integers and upper - lower < _MOST_INTEGERS and not data.X[..., key].frac().any():
            factors.append(
                DiscreteMeasure(lower + torch.arange(upper - lower + 1).to(box)[:, None])
            )
        else:
            factors.append(box[:, columns])
    return ProductMeasure(*factors).to(data.X.device)
