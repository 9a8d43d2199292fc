"""The covariance kernels that have a lengthscale to fit."""

from typing import Any

from botorch.exceptions import BotorchTensorDimensionError

from .._utils.inputs import TensorLike, as_tensor
from ..embedding._expand import (
    ColumnIndices,
    read_gaussian,
    read_product_matern,
    read_radial_matern,
)
from ..embedding._formulas.form import Term
from ._base import EmbeddedKernel


class _LengthscaleKernel(EmbeddedKernel):
    has_lengthscale = True

    def __init__(
        self, ard_num_dims: int | None = None, *, lengthscale: TensorLike = None, **kwargs: Any
    ) -> None:
        value = None if lengthscale is None else as_tensor(lengthscale, "lengthscale").detach()
        if value is not None and value.ndim and value.shape[-1] > 1 and ard_num_dims is None:
            ard_num_dims = value.shape[-1]
        super().__init__(ard_num_dims=ard_num_dims, **kwargs)
        if value is None:
            return
        if not (value > 0).all():
            raise ValueError(f"lengthscale must be positive, but is {value.tolist()}.")
        try:
            value = value.double().expand(self.raw_lengthscale.shape)
        except RuntimeError:
            raise BotorchTensorDimensionError(
                f"lengthscale must broadcast to {tuple(self.raw_lengthscale.shape)} "
                f"(batch x 1 x d), but has shape {tuple(value.shape)}."
            ) from None
        self.to(value)  # GPyTorch would round the value through float32.
        self.lengthscale = value


class _MaternKernel(_LengthscaleKernel):
    def __init__(
        self,
        nu: float = 1.5,
        ard_num_dims: int | None = None,
        *,
        lengthscale: TensorLike = None,
        **kwargs: Any,
    ) -> None:
        if nu not in (0.5, 1.5, 2.5):
            raise ValueError(f"nu must be 0.5, 1.5 or 2.5, but is {nu!r}.")
        super().__init__(ard_num_dims, lengthscale=lengthscale, **kwargs)
        self.nu = nu


class ProductMaternKernel(_MaternKernel):
    """The product of one-dimensional Matérn kernels, ``prod_j p(a_j) exp(-a_j)``.

    Here ``a_j = sqrt(2 nu) |x_j - y_j| / lengthscale_j``, and ``p(a)`` is ``1``, ``1 + a`` or
    ``1 + a + a^2 / 3``. The paper's theta is ``1 / lengthscale``. GPyTorch's ``MaternKernel`` is
    radial even with ARD, so the two agree only in one dimension.

    Args:
        nu: The smoothness: 0.5, 1.5 or 2.5.
        ard_num_dims: ``d``, for one lengthscale per column.
        lengthscale: A number, ``d`` numbers or ``batch x 1 x d``. It makes the kernel float64.
        kwargs: As for any GPyTorch kernel: ``batch_shape``, ``active_dims``,
            ``lengthscale_prior`` and ``lengthscale_constraint``.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel
        >>> round(ProductMaternKernel(nu=0.5, lengthscale=1.0).energy([[0], [1]]).item(), 6)  # 2/e
        0.735759
    """

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return read_product_matern(self, columns)


class RadialMaternKernel(_MaternKernel):
    """The Matérn kernel ``p(a) exp(-a)`` of ``a = sqrt(2 nu) ||(x - y) / lengthscale||``.

    It equals GPyTorch's ``MaternKernel``, but stays accurate at nearly coincident points. ``p``
    and the arguments are as in :class:`ProductMaternKernel`.

    Example:
        >>> from botorch_spacefill import RadialMaternKernel
        >>> round(RadialMaternKernel(lengthscale=1.0).energy([[0, 0], [1, 1]]).item(), 4)
        0.7661
    """

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return read_radial_matern(self, columns)


class SquaredExponentialKernel(_LengthscaleKernel):
    """The kernel ``exp(-||(x - y) / lengthscale||^2 / 2)``, as GPyTorch's ``RBFKernel``.

    The arguments are as in :class:`ProductMaternKernel`.

    Example:
        >>> from botorch_spacefill import SquaredExponentialKernel
        >>> round(SquaredExponentialKernel(lengthscale=0.2).energy([[0], [1]]).item(), 6)
        0.421326
    """

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        return read_gaussian(self, columns)
