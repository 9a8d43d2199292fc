"""An acquisition function as the searches see it: a function of the rows of an array."""

import copy
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, ProximalAcquisitionFunction
from botorch.acquisition.penalized import PenalizedAcquisitionFunction
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from .._utils.inputs import Array, to_array
from ._runs import without_fixed
from ._spacing import Spacing

_BLOCK = 256  # Points in one call. A Monte Carlo function takes memory for all its draws at each.


class Score:
    """The value of one more point, beside the pending ones. A NaN counts as minus infinity.

    Args:
        like: An empty tensor with the dtype and the device that the function takes.
        complete: Maps `b x 1 x d` points to the function's argument, if they are not all of it.

    Attributes:
        joined: The batch's earlier points, if they join the argument instead of being pending.
        risk: Maps values and their points to what they are worth, if runs may fail or crowd.
    """

    risk: Callable[[Tensor, Tensor], Tensor] | None = None

    def __init__(
        self, function: Any, like: Tensor, complete: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        self.function, self.like, self._complete = function, like, complete
        self.joined: Tensor | None = None
        self._has_gradients = False

    def tensor(self, X: Array) -> Tensor:
        return torch.tensor(X).to(self.like)

    def weighed(self, risk: Callable[[Tensor, Tensor], Tensor] | None) -> "Score":
        score = copy.copy(self)
        score.risk = risk
        return score

    def _values(self, X: Tensor) -> Tensor:
        return self._own_values(X) if self.risk is None else self.risk(self._own_values(X), X)

    def _own_values(self, X: Tensor) -> Tensor:
        if self.joined is not None:
            X = torch.cat([self.joined.expand(len(X), -1, -1), X], 1)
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
                self._has_gradients = bool(self.weighed(None).with_gradients(X)[1].any())
        return self._has_gradients

    def given(self, x: Array) -> "Score":
        """Return the score with one more point pending."""
        point = self.tensor(x[None])
        risk = self.risk.given(point) if isinstance(self.risk, Spacing) else self.risk
        if self.joined is not None:
            return self.weighed(risk).joining(torch.cat([self.joined, point]))
        function = own_copy(self.function, redraw=True)  # Thompson sampling varies by its paths.
        # A wrapper may bypass the inner function's setter, which is what takes the points in.
        inner, fixers = unwrapped(function)
        for fixer in fixers:
            point = fixer._construct_X_full(point)
        pending = _held_by(inner)
        inner.set_X_pending(point if pending is None else torch.cat([pending.to(point), point]))
        score = Score(function, self.like).weighed(risk)
        score._has_gradients = self._has_gradients
        return score

    def joining(self, points: Tensor) -> "Score":
        """Return the score of one more point as the value of the whole batch with these."""
        score = Score(self.function, self.like).weighed(self.risk)
        score.joined = points
        return score

    def of_batches(self, X: Array) -> Array | None:
        """Return the values of `b x q x d` batches; None if it takes one point at a time."""
        if isinstance(unwrapped(self.function)[0], PathwiseThompsonSampling):
            return None
        try:
            return self(X)
        except (AssertionError, NotImplementedError, UnsupportedError, BotorchTensorDimensionError):
            return None


def models_of(function: Any) -> list[Any]:
    parts = function.modules() if isinstance(function, Module) else ()
    return [part for part in parts if isinstance(part, Model)]


def unwrapped(function: Any) -> tuple[Any, list[FixedFeatureAcquisitionFunction]]:
    """Return the function within BoTorch's wrappers, and the wrappers that fix columns."""
    if isinstance(function, PenalizedAcquisitionFunction):
        return unwrapped(function.raw_acqf)
    if isinstance(function, ProximalAcquisitionFunction):
        return unwrapped(function.acq_func)
    if isinstance(function, FixedFeatureAcquisitionFunction):
        inner, fixers = unwrapped(function.acq_func)
        return inner, [function, *fixers]
    return function, []


def pending_points(function: Any, dim: int) -> Array:
    """Return the pending points that the function could be asked about again."""
    inner, fixers = unwrapped(function)
    if (pending := _held_by(inner)) is None:
        return np.empty((0, dim))
    X = to_array(pending.flatten(0, -2))
    for fixer in reversed(fixers):
        X = without_fixed(fixer, X)
    return X if X.shape[1] == dim else np.empty((0, dim))


def _held_by(function: Any) -> Tensor | None:
    # qLogNoisyExpectedImprovement keeps pending points at the end of its baseline, unless a
    # wrapper has assigned them.
    is_incremental = getattr(function, "incremental", False) and hasattr(function, "_X_baseline")
    pending = getattr(function, "X_pending", None)
    if is_incremental and len(added := function.X_baseline[len(function._X_baseline) :]):
        return added if pending is None else torch.cat([added, pending])
    return pending


def own_copy(function: Any, redraw: bool = False) -> Any:
    """Return a copy that takes one point at a time, and may change as it is evaluated."""
    function = _twin(function)
    inner = unwrapped(function)[0]
    if isinstance(inner, PathwiseThompsonSampling) and (redraw or inner.batch_size != 1):
        inner.batch_size = 1
        inner.redraw(1)
    return function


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
