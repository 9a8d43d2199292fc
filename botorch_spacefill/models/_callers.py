"""What BoTorch's acquisition functions assume of a model, and do not tell it.

Many have constants that suit outcomes of variance 1. That does not show in their arguments, so a
model in raw units has to see which function is calling in order to answer rightly. This is the only
file that reads the call stack, or knows those functions. It knows them by name, since their modules
are slow to import.
"""

import inspect
from typing import Any, NamedTuple

import torch
from torch import Tensor

_INTERMEDIARIES = "botorch.", "gpytorch.", "botorch_spacefill.models."


class Assumptions(NamedTuple):
    """What the calling function assumes. A user's own code assumes nothing."""

    unit_floors: bool = False  # Any floor that it puts on a variance is for outcomes of variance 1.
    unit_noise: bool = False  # So is the noise that it conditions on.
    unit_posterior: bool = False  # So are its jitters, and it neither takes nor returns an outcome.


def assumptions() -> Assumptions:
    """Return those of the acquisition function of BoTorch's that is calling the model, if any."""
    if (function := _caller("botorch.acquisition.")) is None:
        return Assumptions()
    kinds = {kind.__name__ for kind in type(function).__mro__}
    return Assumptions(
        unit_floors=True,
        unit_noise="qJointEntropySearch" in kinds and function.condition_noiseless,
        unit_posterior="qMultiObjectivePredictiveEntropySearch" in kinds,
    )


def listed_models() -> list[Any]:
    """Return the members of the model list that is calling the model, if any."""
    return list(getattr(_caller("botorch.models.model"), "models", ()))


def _caller(package: str) -> Any:
    """Return the nearest object whose code in this package is calling the model, or None.

    The search ends at the first frame of a user's code, which always gets the plain answer.
    """
    frame = inspect.currentframe()
    while frame and (module := frame.f_globals.get("__name__", "")).startswith(_INTERMEDIARIES):
        if module.startswith(package) and frame.f_code.co_varnames[:1] == ("self",):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


class ScaledVariance(Tensor):
    """Variances on which a floor that was meant for standardised outcomes takes their units.

    Whatever is computed from it is an ordinary tensor.
    """

    __torch_function__: Any = torch._C._disabled_torch_function_impl
    unit: Tensor

    @classmethod
    def of(cls, variance: Tensor, unit: Tensor) -> Tensor:
        scaled = variance.as_subclass(cls)
        scaled.unit = unit.to(variance)
        return scaled

    def clamp_min(self, floor: Any) -> Tensor:
        return torch.clamp(self, min=floor * self.unit)
