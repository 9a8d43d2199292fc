"""What BoTorch's acquisition functions assume of a model, and do not tell it.

Many take the posterior to be normal, and have constants that suit outcomes of variance 1. Neither
shows in their arguments, so a model in raw units has to see which function is calling in order to
answer rightly or refuse. Classes are known by name, since their modules are slow to import.
"""

import inspect
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

_INTERMEDIARIES = "botorch.", "gpytorch.", "botorch_spacefill.models."
_ASSUME_NORMAL = (
    "AnalyticAcquisitionFunction",
    "MultiObjectiveAnalyticAcquisitionFunction",
    "MaxValueBase",
    "qJointEntropySearch",
    "LowerBoundMultiObjectiveEntropySearch",
    "qMultiObjectivePredictiveEntropySearch",
)
_USE_ONLY_MOMENTS = (
    "PosteriorMean",
    "ScalarizedPosteriorMean",
    "PosteriorStandardDeviation",
    "UpperConfidenceBound",
)


def caller(package: str = "botorch.acquisition.") -> Any:
    """Return the nearest object whose code in this package is calling the model, or None.

    The search ends at the first frame of a user's code, which always gets the plain answer.
    """
    frame = inspect.currentframe()
    while frame and (module := frame.f_globals.get("__name__", "")).startswith(_INTERMEDIARIES):
        if module.startswith(package) and frame.f_code.co_varnames[:1] == ("self",):
            return frame.f_locals["self"]
        frame = frame.f_back
    return None


def is_a(function: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(function).__mro__)


def check_takes_log_normal(function: Any) -> None:
    if is_a(function, *_ASSUME_NORMAL) and not is_a(function, *_USE_ONLY_MOMENTS):
        raise UnsupportedError(
            f"{type(function).__name__} needs a normal posterior, but a model of the logarithm has "
            "a log-normal one. Use a Monte Carlo function such as qLogNoisyExpectedImprovement, or "
            "fit the model to the logarithm of Y without log_outcome."
        )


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
