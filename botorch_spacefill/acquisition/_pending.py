"""Pending points that take effect however they are set."""

from typing import Any

from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from .._utils.inputs import TensorLike


class PendingAcquisition(AcquisitionFunction):
    """Wrappers such as `FixedFeatureAcquisitionFunction` assign `X_pending` without the setter."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "X_pending":
            self.set_X_pending(value)
        else:
            super().__setattr__(name, value)

    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        raise NotImplementedError

    def _note_pending(self, X_pending: Tensor | None) -> None:
        vars(self)["X_pending"] = X_pending
