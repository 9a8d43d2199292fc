"""BoTorch acquisition functions."""

from ._herding import qKernelHerding, qVertexDirection
from ._variance_reduction import qIntegralVarianceReduction

__all__ = ["qIntegralVarianceReduction", "qKernelHerding", "qVertexDirection"]
