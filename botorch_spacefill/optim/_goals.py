"""What a user wants of a model's outputs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from botorch.exceptions import InputDataError
from botorch.models.model import Model
from torch import Tensor

from .._tables.cells import is_finite, plain, some
from ..models import Surrogate
from ..models._requests import output_places, read_limits
from ..models._scales import NO_LIMITS

Outputs: TypeAlias = str | int | Sequence[str | int] | None
Targets: TypeAlias = Mapping[Any, float] | None
Limits: TypeAlias = Mapping[Any, tuple[float | None, float | None]] | None


class Aim(NamedTuple):
    """To make an output large or small, by the sign, or else to bring it near a target."""

    output: int
    sign: float = 1.0
    target: float | None = None

    def worth(self, y: Tensor) -> Tensor:
        """Return what values of the output are worth. More is better."""
        return self.sign * y if self.target is None else -(y - self.target).abs()


class Goals(NamedTuple):
    """Some aims and limits. Their outputs are places in the list `outputs` of the model's own."""

    outputs: list[int]
    names: list[str]
    aims: list[Aim]
    limits: dict[int, tuple[float, float]]

    def worth(self, Y: Tensor) -> Tensor:
        """Map `... x outputs` values to `... x aims`."""
        return torch.stack([aim.worth(Y[..., aim.output]) for aim in self.aims], -1)

    @property
    def edges(self) -> list[tuple[int, float, float]]:
        """The output, sign and value of each limit, which is met if ``sign (y - value) <= 0``."""
        sides = (
            (j, *pair)
            for j, ends in self.limits.items()
            for pair in zip((-1.0, 1.0), ends, strict=True)
        )
        return [side for side in sides if math.isfinite(side[2])]

    def are_met(self, Y: Tensor) -> Tensor:
        """Return which of `... x outputs` values meet all the limits."""
        met = torch.ones_like(Y[..., 0], dtype=torch.bool)
        for j, sign, value in self.edges:
            met &= sign * (Y[..., j] - value) <= 0
        return met


def read_goals(
    model: Any, maximize: Outputs, minimize: Outputs, target: Targets, limits: Limits
) -> Goals:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a fitted BoTorch model, not a {type(model).__name__}.")
    if isinstance(model, Surrogate) and model.batch_shape:
        raise InputDataError("model is a batch of fantasies. Pass the original model.")
    m, known = model.num_outputs, model._output_names if isinstance(model, Surrogate) else None
    names = known or [f"output {j}" for j in range(m)]

    def places(keys: Any, what: str) -> list[int]:
        if isinstance(keys, bool):
            raise InputDataError(f"{what} takes outputs' names or positions, such as {names[0]!r}.")
        if not isinstance(keys, list | tuple | set | Mapping):
            keys = [] if keys is None else [keys]
        return output_places(keys, what, names, m)

    def items(mapping: Any, what: str, example: str) -> list[tuple[int, Any]]:
        if not isinstance(mapping, Mapping | None):
            raise InputDataError(f"{what} must be a dict, such as {{{names[0]!r}: {example}}}.")
        return list(zip(places(mapping, what), (mapping or {}).values(), strict=True))

    aims = [Aim(j) for j in places(maximize, "maximize")]
    aims += [Aim(j, -1.0) for j in places(minimize, "minimize")]
    for j, value in items(target, "target", "5.0"):
        if not is_finite(plain(value)):
            raise InputDataError(
                f"The target for {names[j]} must be a finite number, not {value!r}."
            )
        aims.append(Aim(j, target=float(value)))
    ranges = {j: read_limits(pair, "limits") for j, pair in items(limits, "limits", "(None, 2)")}
    ranges = {j: pair for j, pair in ranges.items() if pair != NO_LIMITS}
    if not aims and not ranges:
        raise InputDataError(
            f"Say what you want, with maximize, minimize, target or limits. The outputs are "
            f"{some(names)}."
        )
    possible = (
        [s.limits for s in model._fitted.scales]
        if isinstance(model, Surrogate)
        else [NO_LIMITS] * m
    )
    _check_agreement(aims, ranges, possible, names)
    outputs = list(dict.fromkeys([*(aim.output for aim in aims), *ranges]))
    return Goals(
        outputs,
        [names[j] for j in outputs],
        [aim._replace(output=outputs.index(aim.output)) for aim in aims],
        {outputs.index(j): pair for j, pair in ranges.items()},
    )


def _check_agreement(
    aims: list[Aim],
    ranges: dict[int, tuple[float, float]],
    possible: list[tuple[float, float]],
    names: list[str],
) -> None:
    for k, (j, _, target) in enumerate(aims):
        if j in (aim.output for aim in aims[:k]):
            raise InputDataError(
                f"{names[j]} is in two of maximize, minimize and target. Keep one. To bound it as "
                "well, use limits."
            )
        for what, (lower, upper) in (
            ("limits", ranges.get(j, NO_LIMITS)),
            ("outcome_bounds", possible[j]),
        ):
            if target is not None and not lower <= target <= upper:
                raise InputDataError(
                    f"The target {target:g} for {names[j]} lies outside its {what}, {lower:g} to "
                    f"{upper:g}. Change one of them."
                )
    for j, (lower, upper) in ranges.items():
        if lower > possible[j][1] or upper < possible[j][0]:
            raise InputDataError(
                "The limits of {}, {:g} to {:g}, lie outside its outcome_bounds, {:g} to {:g}. "
                "Give both in the same units.".format(names[j], lower, upper, *possible[j])
            )
