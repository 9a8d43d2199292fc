"""The general tensor product, and the products that define L2 discrepancies."""

from typing import Any, Literal

import torch
from gpytorch.kernels import Kernel

from .._utils.inputs import check_option
from ..embedding._expand import ColumnIndices, terms_of
from ..embedding._formulas.factors import Piecewise
from ..embedding._formulas.form import Term, multiply
from ._base import EmbeddedKernel, FixedKernel, as_parameter, check_dimension

_DISCREPANCIES: dict[str, dict[str, Any]] = {
    "centered": {"constant": 1, "slope": 1 / 2, "fold": 1 / 2},
    "wrap-around": {"constant": 3 / 2, "slope": 1, "curvature": 1},
    "mixture": {"constant": 15 / 8, "slope": 3 / 4, "curvature": 1 / 2, "fold": -1 / 4},
    "symmetric": {"constant": 2, "slope": 2},
    "star": {"constant": 1, "slope": 1 / 2, "tilt": -1 / 2},
}


class TensorProductKernel(EmbeddedKernel):
    """The kernel ``prod_j K_j(x_j, y_j)``, with a different kernel for each column.

    Under a product measure its potential and energy are the products of its factors'. The
    factors must be positive definite, not just conditionally, for the product to be either. See
    `section 3.6 of the paper, Tensor product kernels <https://arxiv.org/abs/1808.10722>`__.

    Args:
        factors: One kernel per column, ours or any other of GPyTorch's.
        kwargs: GPyTorch's ``active_dims``.

    Example:
        >>> from botorch_spacefill import LogarithmicKernel, TensorProductKernel, TriangularKernel
        >>> kernel = TensorProductKernel(LogarithmicKernel(), TriangularKernel())
        >>> round(kernel.energy([[0, 0], [1, 1]]).item(), 12)  # 3/2 times 2/3
        1.0
    """

    def __init__(self, *factors: Kernel, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not factors or not all(isinstance(factor, Kernel) for factor in factors):
            raise TypeError("Pass one GPyTorch kernel for each column, as separate arguments.")
        self.factors = torch.nn.ModuleList(factors)

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        check_dimension(self, len(columns), len(self.factors))
        return multiply(*(terms_of(f, (c,)) for f, c in zip(self.factors, columns, strict=True)))


class TriangularKernel(FixedKernel):
    """The product kernel ``prod_j (1 - theta |x_j - y_j|)``, which is not clipped at zero.

    Args:
        theta: The slope, above 0. The kernel is positive definite on boxes with sides shorter
            than ``2 / theta``, and in one dimension conditionally so everywhere.
        kwargs: GPyTorch's ``batch_shape`` and ``active_dims``.

    Example:
        >>> from botorch_spacefill import TriangularKernel
        >>> TriangularKernel(theta=0.75).energy([[0], [1]]).item()  # 1 - theta / 3
        0.75
    """

    def __init__(self, theta: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.theta = as_parameter(theta, "theta")

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return [Term((Piecewise(columns, (), 1, self.theta),))]


class DiscrepancyKernel(FixedKernel):
    """The product kernel whose squared MMD on the unit cube is a squared L2 discrepancy.

    With ``r = |x - y|`` and ``c = |x - 1/2| + |y - 1/2|``, each factor is::

        centered      1 + c / 2 - r / 2
        wrap-around   3/2 - r + r^2
        mixture       15/8 - c / 4 - 3 r / 4 + r^2 / 2
        symmetric     2 - 2 r
        star          1 - max(x, y)

    Points and measures outside the unit cube are refused.

    Args:
        kind: One of the five names.
        kwargs: GPyTorch's ``batch_shape`` and ``active_dims``.

    Example:
        >>> from botorch_spacefill import DiscrepancyKernel
        >>> round(DiscrepancyKernel("centered").energy([[0], [1]]).item(), 6)  # 13/12
        1.083333
    """

    def __init__(
        self,
        kind: Literal["centered", "wrap-around", "mixture", "symmetric", "star"] = "centered",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        check_option("kind", kind, _DISCREPANCIES)
        self.kind = kind

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return [Term((Piecewise(columns, (), **_DISCREPANCIES[self.kind], unit_cube=True),))]
