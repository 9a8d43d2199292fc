"""What BoTorch's acquisition functions assume of a model, and do not tell it.

Many take the posterior to be normal, and have constants that suit outcomes of variance 1. Neither
shows in their arguments, so a model in raw units has to see which function is calling in order to
answer rightly or refuse. Classes are known by name, since their modules are slow to import.
"""

import inspect
import math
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
_MOST_BLUR = 0.01  # As a share of the outcomes' standard deviation.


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


def _assumes_normal(function: Any) -> bool:
    return is_a(function, *_ASSUME_NORMAL) and not is_a(function, *_USE_ONLY_MOMENTS)


def check_takes_log_normal(function: Any) -> None:
    if _assumes_normal(function):
        raise UnsupportedError(
            f"{type(function).__name__} needs a normal posterior, but a model of the logarithm has "
            "a log-normal one. Use a Monte Carlo function such as qLogNoisyExpectedImprovement, or "
            "fit the model to the logarithm of Y without log_outcome."
        )


def check_resolves(function: Any, dtype: torch.dtype, size: float, deviation: float) -> None:
    """Refuse a function whose own arithmetic, at points of this dtype, blurs an output's values.

    Those are of about this size, and have this standard deviation.
    """
    remedy = "Fit the model to Y in units in which it lies near 0 and varies by about 1"
    if is_a(function, "AnalyticAcquisitionFunction") and _assumes_normal(function):
        # It converts `best_f` and any bounds on outcomes to the dtype of the points.
        blur = torch.finfo(dtype).eps * size
        remedy = "Make it afresh, and give it float64 points and a float64 tensor as `best_f`"
    elif is_a(function, "MaxValueBase"):
        # The Gumbel sampler finds quantiles to 2e-12, and passes them through the default dtype.
        blur = max(2e-12, torch.finfo().eps * size) if function.use_gumbel else 0.0
        if is_a(function, "qMaxValueEntropy"):  # It floors a conditional variance at 1e-8.
            blur = max(blur, 1e-4)
    elif is_a(function, "LowerBoundMultiObjectiveEntropySearch"):
        # Its lower bounds subtract squared means, and "LB" adds 1e-6 to what is left.
        jitter = 1e-6 if function.estimation_type == "LB" else torch.finfo(dtype).eps
        blur = math.sqrt(max(jitter, torch.finfo(torch.float64).eps * size**2))
    elif hasattr(function, "tau_relu") and is_a(function.objective, "IdentityMCObjective"):
        # It smooths only the kink of the improvement, so it may be ten times as coarse.
        blur, remedy = function.tau_relu / 10, f"Pass it tau_relu={1e-6 * deviation:.0e}"
    else:
        return
    if blur > _MOST_BLUR * deviation:
        raise UnsupportedError(
            f"{type(function).__name__} blurs outcomes by about {blur:.0e}, which is too much for "
            f"these, whose standard deviation is {deviation:.2g}. {remedy}."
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
