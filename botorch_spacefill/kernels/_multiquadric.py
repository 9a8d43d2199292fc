"""Bounded surrogates of the singular kernels."""

import math
from typing import Any

from ..embedding._expand import ColumnIndices
from ..embedding._formulas.form import Term
from ..embedding._formulas.radial import RationalQuadratic
from ..embedding._formulas.stationary import Power
from ._base import FixedKernel, as_parameter, spans


class MultiquadricKernel(FixedKernel):
    """The generalized multiquadric ``(||x - y||^2 + epsilon)^(-s / 2)``.

    As a product over the columns it is the projection kernel. It tends to :class:`RieszKernel` as
    ``epsilon`` falls. To fit such a kernel, use GPyTorch's ``RQKernel``.

    Args:
        s: The power, above 0.
        epsilon: The squared distance below which the kernel levels off, above 0.
        product: Whether to multiply one-dimensional kernels.
        kwargs: GPyTorch's ``batch_shape`` and ``active_dims``.

    Example:
        >>> from botorch_spacefill import MultiquadricKernel
        >>> round(MultiquadricKernel(s=2, epsilon=0.1).energy([[0], [1]]).item(), 6)
        5.599625
    """

    def __init__(
        self, s: float = 1.0, epsilon: float = 0.01, *, product: bool = False, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.s, self.epsilon = as_parameter(s, "s"), as_parameter(epsilon, "epsilon")
        self.product = product

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        rates, alpha = math.sqrt(self.s / self.epsilon), self.s / 2
        atoms = tuple(RationalQuadratic(c, rates, alpha) for c in spans(columns, self.product))
        degree = -len(atoms) * self.s / 2
        if abs(degree * math.log(self.epsilon)) > 700:
            raise ValueError(
                f"MultiquadricKernel overflows float64 with epsilon = {self.epsilon:g} in "
                f"{len(columns)} dimensions. Bring epsilon nearer to 1, or lower s."
            )
        return [Term(atoms, self.epsilon**degree)]


class ShiftedInverseKernel(FixedKernel):
    """The product kernel ``prod_j (|x_j - y_j| + epsilon)^-s``.

    Args:
        s: The power, above 0.
        epsilon: The shift, above 0.
        kwargs: GPyTorch's ``batch_shape`` and ``active_dims``.

    Example:
        >>> from botorch_spacefill import ShiftedInverseKernel
        >>> round(ShiftedInverseKernel(s=1, epsilon=0.1).energy([[0], [1]]).item(), 6)
        3.27537
    """

    def __init__(self, s: float = 1.0, epsilon: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.s, self.epsilon = as_parameter(s, "s"), as_parameter(epsilon, "epsilon")

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return [Term((Power(columns, (), -self.s, self.epsilon),))]
