"""An event in a model's outputs, as a margin that is negative where it occurs."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from torch import Tensor

from ..._utils.inputs import as_tensor, check_option

Joint: TypeAlias = Literal["any", "all"]


class Event(NamedTuple):
    """Each of m outputs lies above one limit and below another; or, if those cross, beyond either.

    Attributes:
        above, below: m limits, which are infinite if there is none.
        joint: Whether that must hold for any output, or for all.
    """

    above: Tensor
    below: Tensor
    joint: Joint = "any"

    def margins(self, Y: Tensor) -> Tensor:
        """Return each output's margin, for `... x m x n` values."""
        over, under = self.above[:, None] - Y, Y - self.below[:, None]
        is_outside = (self.above > self.below)[:, None]
        return torch.where(is_outside, over.minimum(under), over.maximum(under))

    def joined(self, margins: Tensor) -> Tensor:
        return margins.amin(-2) if self.joint == "any" else margins.amax(-2)

    def occurs(self, Y: Tensor) -> Tensor:
        return self.joined(self.margins(Y)) < 0

    def opposite(self) -> "Event":
        """Return the complement, for one output."""
        return Event(
            self.below.nan_to_num(posinf=-math.inf), self.above.nan_to_num(neginf=math.inf)
        )

    def gaps(self, seen: Tensor) -> Tensor:
        """Return the `m x 1` least margins of any values within `m x 2` ranges."""
        middle = (self.above / 2 + self.below / 2).nan_to_num(0)[:, None].clamp(*seen.split(1, 1))
        return self.margins(torch.cat([seen, middle], 1)).amin(1, True)


def read_event(above: Any, below: Any, joint: Any, names: list[str] | None, m: int) -> Event:
    """Read limits that are one number, one for each of m outputs, or a mapping from their names."""
    check_option("joint", joint, ("any", "all"))
    if above is None and below is None:
        raise InputDataError("Say what counts as a failure, with `above`, `below` or both.")

    def limits(given: Any, name: str, none: float) -> Tensor:
        if hasattr(given, "items"):
            if names is None:
                raise InputDataError(f"`{name}` has names, but the outputs have none. Pass a list.")
            if unknown := [key for key, _ in given.items() if key not in names]:
                raise InputDataError(f"`{name}` names {unknown}, but the outputs are {names}.")
            given = [given.get(key) for key in names]
        each = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
        if len(each) not in (1, m):
            raise BotorchTensorDimensionError(
                f"`{name}` must be one number, or one for each of the {m} output(s), but has "
                f"{len(each)}."
            )
        values = [none if own is None else as_tensor(own, name).item() for own in each]
        return torch.tensor(values, dtype=torch.float64).expand(m)

    event = Event(limits(above, "above", -math.inf), limits(below, "below", math.inf), joint)
    if (event.above == event.below).any() or (event.above.isinf() & event.below.isinf()).any():
        raise InputDataError(
            "Every output needs a limit in `above` or `below`, and the two must differ."
        )
    return event
