"""BoTorch acquisition functions."""

from .._utils.classes import publish
from ._ax import register_with_ax as _register_with_ax
from ._herding import qKernelHerding
from ._probability import qProbabilityVarianceReduction
from ._variance_reduction import qIntegralVarianceReduction, qPredictionVarianceReduction
from ._vertex_direction import qVertexDirection

__all__ = [
    "qIntegralVarianceReduction",
    "qKernelHerding",
    "qPredictionVarianceReduction",
    "qProbabilityVarianceReduction",
    "qVertexDirection",
]

publish(__name__, qProbabilityVarianceReduction)
_register_with_ax()
