"""BoTorch acquisition functions."""

from ._ax import register_with_ax as _register_with_ax
from ._herding import qKernelHerding
from ._variance_reduction import qIntegralVarianceReduction, qPredictionVarianceReduction
from ._vertex_direction import qVertexDirection

__all__ = [
    "qIntegralVarianceReduction",
    "qKernelHerding",
    "qPredictionVarianceReduction",
    "qVertexDirection",
]

_register_with_ax()
