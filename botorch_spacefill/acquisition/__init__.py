"""BoTorch acquisition functions."""

from ._herding import qKernelHerding
from ._variance_reduction import qIntegralVarianceReduction
from ._vertex_direction import qVertexDirection

__all__ = ["qIntegralVarianceReduction", "qKernelHerding", "qVertexDirection"]
