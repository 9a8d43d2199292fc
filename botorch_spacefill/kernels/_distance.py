"""Powers and the logarithm of the distance. They have no scale and nothing to fit."""

from typing import Any

import torch

from ..embedding._expand import ColumnIndices
from ..embedding._formulas.form import Form, Term
from ..embedding._formulas.radial import RadialPower
from ..embedding._reduced import Anchored
from ._base import FixedKernel, as_parameter, spans


class DistanceKernel(FixedKernel):
    """The kernel ``-||x - y||^s``, which is only conditionally positive definite.

    For ``s = 1`` its squared MMD is the energy distance. It serves designs and quadrature rules
    whose weights sum to one; as the covariance of a GP, use its reduced kernel.

    Args:
        s: The power, with 0 < s < 2.
        kwargs: GPyTorch's ``batch_shape`` and ``active_dims``.

    Example:
        >>> from botorch_spacefill import DistanceKernel
        >>> round(DistanceKernel().energy([[0, 0, 0], [1, 1, 1]]).item(), 10)
        -0.6617071823
    """

    def __init__(self, s: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.s = as_parameter(s, "s", upper=2)

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return [Term((RadialPower(columns, 1.0, self.s),))]


class DistanceInducedKernel(DistanceKernel):
    """The kernel ``||x||^s + ||y||^s - ||x - y||^s``, of a fractional Brownian motion.

    It is positive semidefinite, and has the same MMD and arguments as :class:`DistanceKernel`.

    Example:
        >>> from botorch_spacefill import DistanceInducedKernel
        >>> round(DistanceInducedKernel(s=0.5).energy([[0], [1]]).item(), 12)
        0.8
    """

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        d = len(columns)
        form = Form(super()._terms(tuple(range(d))), d, torch.Size())
        return [Term((Anchored(columns, form),))]


class RieszKernel(FixedKernel):
    """The singular kernel ``||x - y||^-s``, or the product of ``|x_j - y_j|^-s``.

    Its diagonal is infinite. Herding, potentials and :func:`physical_energy` do without it; other
    routines need the bounded surrogate :class:`MultiquadricKernel`.

    Args:
        s: The power. Energies are finite only if s < d, or s < 1 for the product.
        product: Whether to multiply one-dimensional kernels.
        kwargs: GPyTorch's ``batch_shape`` and ``active_dims``.

    Example:
        >>> from botorch_spacefill import RieszKernel
        >>> round(RieszKernel(s=0.5).energy([[0], [1]]).item(), 6)
        2.666667
    """

    _singular = True

    def __init__(self, s: float = 0.5, *, product: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.s, self.product = as_parameter(s, "s"), product

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return [Term(tuple(RadialPower(c, 1.0, -self.s) for c in spans(columns, self.product)))]


class LogarithmicKernel(FixedKernel):
    """The singular kernel ``-log ||x - y||``, or the product of ``-log |x_j - y_j|``.

    The radial kernel is conditionally positive definite. The product is positive definite only
    on boxes with sides shorter than 4, so use it on the unit cube; it is infinite whenever two
    points share a coordinate. The arguments and the surrogate are as in :class:`RieszKernel`.

    Example:
        >>> from botorch_spacefill import LogarithmicKernel
        >>> LogarithmicKernel(product=True).energy([[0, 0], [1, 1]]).item()
        2.25
    """

    _singular = True

    def __init__(self, *, product: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.product = product

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return [Term(tuple(RadialPower(c, 1.0, 0.0) for c in spans(columns, self.product)))]
