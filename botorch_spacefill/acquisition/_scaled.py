"""What the acquisition functions that need no model share."""

import torch
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from .._utils.inputs import TensorLike, as_points, check_size
from ..measures import Measure
from ..measures._convert import MeasureLike
from ..quadrature._model.copying import snapshot
from ..quadrature._pairing import measure_for
from ._pending import PendingAcquisition

MAX_BASELINE_POINTS = 100_000
MAX_BATCH = 1024
REFERENCE_POINTS = 256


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
