"""Read what the caller says of each output: its scale and its limits."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

from botorch.exceptions import InputDataError
from torch import Tensor

from .._tables.cells import some
from .._tables.header import locate
from .._utils.inputs import as_count, check_option
from ._data import Data, Request
from ._scales import LOG, NO_LIMITS, PLAIN, joined

Setting = TypeVar("Setting")
ByOutput: TypeAlias = Setting | Mapping[str, Setting] | Mapping[int, Setting]
Bounds: TypeAlias = Sequence[float | None] | Tensor | None


def read_requests(
    log_outcome: Any, outcome_bounds: Any, data: Data, names: list[str] | None
) -> tuple[Request, ...]:
    """Return each output's request, once its values have been checked against that."""
    m = data.Y.shape[1]
    logs = _for_each(log_outcome, "log_outcome", names, m)
    for log in logs:
        check_option("log_outcome", log, (True, False, None))
    joined([LOG if log else PLAIN for log in logs]).check(data.X, data.Y)
    limits = list(map(read_limits, _for_each(outcome_bounds, "outcome_bounds", names, m)))
    for j, ((lower, upper), y) in enumerate(zip(limits, data.Y.T, strict=True)):
        # Noise and mistakes may take some measurements past a limit.
        if 2 * (outside := int(((y < lower) | (y > upper)).sum())) > (n := int(y.isfinite().sum())):
            raise InputDataError(
                f"{outside} of the {n} values of {names[j] if names else f'output {j}'} lie "
                f"outside its outcome_bounds, {lower:g} to {upper:g}. Give the bounds in the "
                "values' units, and by name if the outputs differ."
            )
    return tuple(map(Request, [None if log is None else bool(log) for log in logs], limits))


def _for_each(setting: Any, what: str, names: list[str] | None, m: int) -> list[Any]:
    """Return one setting for each output. A mapping gives None to those that it leaves out."""
    if not isinstance(setting, Mapping):
        return [setting] * m
    found = dict(zip(output_places(setting, what, names, m), setting.values(), strict=True))
    return [found.get(j) for j in range(m)]


def output_places(keys: Iterable[Any], what: str, names: list[str] | None, m: int) -> list[int]:
    """Return the places of some of m outputs, which the argument `what` names or numbers."""
    found: list[int] = []
    for key in keys:
        if not isinstance(key, str):
            place = as_count(key, f"An output's position in {what}", most=m - 1)
        elif names is None or not (places := locate(names, [key], "Y")):
            known = f"the outputs are {some(names)}" if names else "Y has no names"
            raise InputDataError(
                f"{what} names {key!r}, but {known}. Give an output's name or its position."
            )
        else:
            place = places[0]
        if place in found:
            raise InputDataError(f"{what} has two entries for the output {key!r}. Keep one.")
        found.append(place)
    return found


def read_limits(bounds: Any, what: str = "outcome_bounds") -> tuple[float, float]:
    if bounds is None:
        return NO_LIMITS
    try:
        pairs = zip(() if isinstance(bounds, str) else bounds, NO_LIMITS, strict=True)
        lower, upper = (default if given is None else float(given) for given, default in pairs)
    except (TypeError, ValueError):
        lower = upper = math.nan
    if not lower < upper:
        raise InputDataError(
            f"{what} must be (lower, upper), with lower below upper and None for no limit, "
            f"or a mapping from outputs to those; but it has {bounds!r}."
        )
    return lower, upper
