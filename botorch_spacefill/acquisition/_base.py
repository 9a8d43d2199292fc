"""What our acquisition functions share: their pending points, and how they are stored."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from .._storage import check_version
from .._utils.inputs import TensorLike, as_points, check_size
from .._utils.threads import quietly
from ..measures import Measure
from ..measures._convert import MeasureLike
from ..models import Surrogate
from ..quadrature._model.copying import snapshot
from ..quadrature._pairing import measure_for

MAX_BASELINE_POINTS = 100_000
MAX_BATCH = 1024
REFERENCE_POINTS = 256

_VERSION = 1


class PendingAcquisition(AcquisitionFunction):
    """A function that reads its model once, and takes pending points however they are set.

    A pickle holds copies of the `_arguments` of `_read`, and not the attributes that it derives.
    """

    _DERIVED: ClassVar[tuple[str, ...]]
    _arguments: dict[str, Any] | None = None  # An old pickle may hold only what was derived.
    _read: Callable[..., None]  # It sets the `_DERIVED` attributes, without pending points.

    @torch.no_grad()
    def _build(self, arguments: dict[str, Any], X_pending: TensorLike | None) -> None:
        self._arguments = arguments
        self._read(**arguments)
        self.set_X_pending(X_pending)

    def __getstate__(self) -> dict[str, Any]:
        if self._arguments is None:
            return dict(vars(self))
        state = {name: value for name, value in vars(self).items() if name not in self._DERIVED}
        return {**state, "_version": _VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._arguments is not None:
            check_version("an acquisition function", vars(self).pop("_version"), _VERSION)
            with quietly():  # Any warning came when the function was made.
                self._build(self._arguments, self.X_pending)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __setattr__(self, name: str, value: Any) -> None:
        """Wrappers such as `FixedFeatureAcquisitionFunction` assign `X_pending` directly."""
        if name == "X_pending":
            self.set_X_pending(value)
        else:
            super().__setattr__(name, value)

    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        raise NotImplementedError

    def _note_pending(self, X_pending: Tensor | None) -> None:
        vars(self)["X_pending"] = X_pending


class ScaledAcquisition(PendingAcquisition):
    """An acquisition function of order one, since optimisers stop early on small values."""

    def __init__(self, kernel: Module, measure: MeasureLike) -> None:
        if not isinstance(kernel, Module):
            raise TypeError(f"kernel must be a kernel or a model, not {type(kernel).__name__}.")
        super().__init__(model=kernel if isinstance(kernel, Model) else None)  # type: ignore[arg-type]
        with torch.no_grad():
            self.measure: Measure = snapshot(measure_for(kernel, measure))
            self.measure._check_probability(type(self).__name__)
            self._reference = self.measure._sample(REFERENCE_POINTS, 0)

    def _build(self, arguments: dict[str, Any], X_pending: TensorLike | None) -> None:
        # The logarithms that a surrogate chose are summed over nodes, which is no news to a user.
        parts = (each for each in arguments["kernel"].modules() if isinstance(each, Surrogate))
        is_relogged = any(each._fitted.coordinates.learnt_logs for each in parts)
        with quietly() if is_relogged else nullcontext():
            super()._build(arguments, X_pending)

    def _values(self, X: Tensor) -> Tensor:
        """Return `b` values, in the kernel's units, for `b x q x d` float64 points."""
        raise NotImplementedError

    def _take_pending(self, pending: Tensor) -> None:
        """Make `m x d` float64 points part of the design, in place of those pending before."""
        raise NotImplementedError

    def _points(self, X: TensorLike | None, name: str, most: int) -> Tensor:
        if X is None:
            return self._reference[:0]
        X = self.measure._read(X, name)
        check_size(f"The number of points in {name}", len(X), most)
        return X.detach().to(self._reference.device, copy=True)

    @torch.no_grad()
    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        """Replace the ``m x d`` pending points, and rescale to the values that they leave."""
        pending = self._points(X_pending, "X_pending", MAX_BATCH)
        self._note_pending(None if X_pending is None else pending)
        self._take_pending(pending.double())
        values = self._values(self._reference[:, None])
        values = values[values.isfinite()]
        self._center = float(values.mean().nan_to_num())
        spread = float((values - self._center).abs().mean().nan_to_num())
        self._scale = max(spread, 1e-12 * abs(self._center)) or 1.0

    def _evaluate(self, X: Tensor) -> Tensor:
        X = as_points(X, dim=self.measure.dim, batched=True, least=1)
        check_size("q", X.shape[-2], MAX_BATCH)
        return self._values(X.double().flatten(0, -3)).reshape(X.shape[:-2])
