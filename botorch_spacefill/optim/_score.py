"""An acquisition function as the searches see it: a function of the rows of an array."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from .._utils.inputs import Array, to_array

_BLOCK = 256  # Points in one call. A Monte Carlo function takes memory for all its draws at each.


class Score:
    """The value of one more point, beside the pending ones. A NaN counts as minus infinity.

    Args:
        like: An empty tensor with the dtype and the device that the function takes.
        complete: Maps `b x 1 x d` points to the function's argument, if they are not all of it.
    """

    def __init__(
        self, function: Any, like: Tensor, complete: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        self.function, self.like, self._complete = function, like, complete
        self.pending, self._has_gradients = pending_points(function), False

    def tensor(self, X: Array) -> Tensor:
        return torch.tensor(X).to(self.like)

    def _values(self, X: Tensor) -> Tensor:
        values = self.function(X if self._complete is None else self._complete(X))
        if not isinstance(values, Tensor) or values.numel() != len(X):
            raise BotorchTensorDimensionError(
                "acq_function must map `b x q x d` points to a tensor of b values, but for the "
                f"shape {tuple(X.shape)} it gave {getattr(values, 'shape', type(values).__name__)}."
            )
        return values.reshape(-1)

    @torch.no_grad()
    def __call__(self, X: Array) -> Array:
        """Return the values of `b x d` points, or of `b x q x d` whole batches."""
        if not len(X):
            return np.empty(0)
        points = self.tensor(X.reshape(len(X), -1, X.shape[-1]))
        size = max(_BLOCK // (1 if self._complete is None else 8) // points.shape[1], 1)
        values = to_array(torch.cat([self._values(block) for block in points.split(size)]))
        return np.where(np.isnan(values), -np.inf, values)

    def with_gradients(self, X: Array) -> tuple[Array, Array]:
        """Return the values of `b x d` points, and their gradients: zero where not finite."""
        with torch.enable_grad():
            points = self.tensor(X).requires_grad_()
            values = self._values(points[:, None])
            (gradients,) = torch.autograd.grad(values.sum(), points)
        return to_array(values), to_array(gradients.nan_to_num(0.0, 0.0, 0.0))

    def has_gradients(self, X: Array) -> bool:
        """Whether autograd sees a slope at any of some points, whose values it has given before."""
        if not self._has_gradients:
            with suppress(RuntimeError, UnsupportedError):  # It left the graph, as for NumPy.
                self._has_gradients = bool(self.with_gradients(X)[1].any())
        return self._has_gradients

    def given(self, x: Array) -> "Score":
        """Return the score with one more point pending."""
        function, point = _twin(self.function), self.tensor(x[None])
        pending = point if self.pending is None else torch.cat([self.pending.to(point), point])
        try:
            function.set_X_pending(pending)
        except (AttributeError, UnsupportedError, NotImplementedError) as error:
            raise UnsupportedError(
                f"A batch is chosen through X_pending, which {type(function).__name__} does not "
                "take. Use q=1, or a Monte Carlo function such as qLogNoisyExpectedImprovement."
            ) from error
        if isinstance(function, PathwiseThompsonSampling):  # It varies a batch by its paths.
            function.redraw(1)
        score = Score(function, self.like)
        score.pending = pending
        return score

    def of_batches(self, X: Array) -> Array | None:
        """Return the values of `b x q x d` batches; None if it takes one point at a time."""
        if isinstance(self.function, PathwiseThompsonSampling):
            return None
        try:
            return self(X)
        except (AssertionError, NotImplementedError, UnsupportedError, BotorchTensorDimensionError):
            return None


def models_of(function: Any) -> list[Any]:
    parts = function.modules() if isinstance(function, Module) else ()
    return [part for part in parts if isinstance(part, Model)]


def pending_points(function: Any) -> Tensor | None:
    inner = getattr(function, "raw_acqf", function)
    # qLogNoisyExpectedImprovement keeps them at the end of its baseline.
    is_incremental = getattr(inner, "incremental", False) and hasattr(inner, "_X_baseline")
    if is_incremental and len(added := inner.X_baseline[len(inner._X_baseline) :]):
        return added
    return getattr(function, "X_pending", None)


def _twin(part: Any) -> Any:
    """Copy a function's own state, but not its models or its tensors.

    Setting pending points back would not undo them: the noisy improvements have by then pruned
    their baselines or drawn other samples.
    """
    if isinstance(part, Model):
        return part
    twin = copy.copy(part)
    for name, value in vars(twin).items() if hasattr(twin, "__dict__") else ():
        if isinstance(value, dict | set):
            vars(twin)[name] = copy.copy(value)
    if isinstance(part, Module):
        twin._modules.update({name: _twin(child) for name, child in part._modules.items()})
    return twin
