"""GPyTorch kernels that know their potentials and energies."""

from . import _features  # noqa: F401  It registers the kernels for BoTorch's pathwise draws.
from ._base import EmbeddedKernel, ReducedKernel
from ._distance import DistanceInducedKernel, DistanceKernel, LogarithmicKernel, RieszKernel
from ._lengthscale import ProductMaternKernel, RadialMaternKernel, SquaredExponentialKernel
from ._multiquadric import MultiquadricKernel, ShiftedInverseKernel
from ._tensor import DiscrepancyKernel, TensorProductKernel, TriangularKernel

__all__ = [
    "DiscrepancyKernel",
    "DistanceInducedKernel",
    "DistanceKernel",
    "EmbeddedKernel",
    "LogarithmicKernel",
    "MultiquadricKernel",
    "ProductMaternKernel",
    "RadialMaternKernel",
    "ReducedKernel",
    "RieszKernel",
    "ShiftedInverseKernel",
    "SquaredExponentialKernel",
    "TensorProductKernel",
    "TriangularKernel",
]
