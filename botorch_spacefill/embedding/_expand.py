"""Read a GPyTorch kernel, stock or ours, as a sum of products of atoms."""

import math
from collections.abc import Callable
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from botorch.models.kernels.categorical import CategoricalKernel
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator.utils.errors import NanError
from torch import Tensor

from ._atoms import Opaque
from ._factors import Linear, per_column
from ._form import Form, Term, multiply
from ._radial import RadialMatern, RationalQuadratic
from ._registry import RULES, Registered
from ._stationary import Categorical, Gaussian, Matern, Periodic

Columns = tuple[int, ...]


def expand(kernel: Kernel, dim: int, *, select: bool = True) -> Form:
    """Read the kernel's present hyperparameters, for points with `dim` columns."""
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a GPyTorch Kernel, but is a {type(kernel).__name__}. For a model, "
            "pass its covar_module."
        )
    terms = terms_of(kernel, tuple(range(dim)), select=select)
    parts = [kernel, *kernel.sub_kernels()]
    name = next((part for part in parts if getattr(part, "_singular", False)), kernel)
    return Form(terms, dim, kernel.batch_shape, type(name).__name__)


def terms_of(kernel: Any, columns: Columns, *, select: bool = True) -> list[Term]:
    """Expand a kernel that is given `columns`; `select` says whether to apply its active_dims."""
    name = type(kernel).__name__
    if select and kernel.active_dims is not None:
        active = kernel.active_dims.flatten().tolist()
        if not all(-len(columns) <= index < len(columns) for index in active):
            raise BotorchTensorDimensionError(
                f"{name} has active_dims {active}, but the measure or points have dimension "
                f"{len(columns)}."
            )
        columns = tuple(columns[index] for index in active)
    if kernel.ard_num_dims not in (None, len(columns)):
        raise BotorchTensorDimensionError(
            f"{name} has ard_num_dims={kernel.ard_num_dims}, but the measure or points have "
            f"dimension {len(columns)}."
        )
    if type(kernel) in RULES:
        local = tuple(range(len(columns)))
        form = Form(_built_in(kernel, local), len(columns), kernel.batch_shape, name)
        return [Term((Registered(columns, form, kernel),))]
    return _built_in(kernel, columns)


def _built_in(kernel: Any, columns: Columns) -> list[Term]:
    # Going by `forward` covers the subclasses that keep the formula, and only those.
    reader = READERS.get(type(kernel).forward)
    if reader is not None and len(set(columns)) == len(columns):
        return reader(kernel, columns)
    probe = torch.empty(0, len(columns))
    if kernel.num_outputs_per_input(probe, probe) != 1:
        raise UnsupportedError(
            f"{type(kernel).__name__} has several outputs per point. Use its single-output part."
        )
    return [Term((Opaque(columns, kernel),))]


def rates_of(kernel: Kernel) -> Tensor:
    """Return the `batch x 1 x (d or 1)` inverse lengthscales."""
    lengthscale = kernel.lengthscale.double()
    if lengthscale.isnan().any():
        raise NanError(f"The lengthscale of {type(kernel).__name__} is NaN. Refit or reset it.")
    # A fit's line search may try lengthscales that underflow to zero, and must survive them.
    return 1 / lengthscale.clamp(1e-60, 1e60)


def read_gaussian(kernel: Any, columns: Columns) -> list[Term]:
    rates = per_column(rates_of(kernel) * math.sqrt(0.5), len(columns))
    return [Term((Gaussian(columns, (rates,)),))]


def read_product_matern(kernel: Any, columns: Columns) -> list[Term]:
    rates = per_column(rates_of(kernel) * math.sqrt(2 * kernel.nu), len(columns))
    return [Term((Matern(columns, (rates,), int(kernel.nu)),))]


def read_radial_matern(kernel: Any, columns: Columns) -> list[Term]:
    if len(columns) == 1:
        return read_product_matern(kernel, columns)
    return [Term((RadialMatern(columns, rates_of(kernel), int(kernel.nu)),))]


def _read_rational_quadratic(kernel: Any, columns: Columns) -> list[Term]:
    return [Term((RationalQuadratic(columns, rates_of(kernel), kernel.alpha.double()),))]


def _read_linear(kernel: Any, columns: Columns) -> list[Term]:
    variances = per_column(kernel.variance, len(columns)).split(1, -3)
    return [Term((Linear((c,), (v,)),)) for c, v in zip(columns, variances, strict=True)]


def _read_categorical(kernel: Any, columns: Columns) -> list[Term]:
    rates = per_column(rates_of(kernel) / len(columns), len(columns))
    return [Term((Categorical(columns, (rates,)),))]


def _read_periodic(kernel: Any, columns: Columns) -> list[Term]:
    parameters = (per_column(p, len(columns)) for p in (kernel.period_length, kernel.lengthscale))
    return [Term((Periodic(columns, tuple(parameters)),))]


def _read_constant(kernel: Any, columns: Columns) -> list[Term]:
    return [Term((), kernel.constant.double().reshape(kernel.batch_shape))]


def _read_scale(kernel: Any, columns: Columns) -> list[Term]:
    # A ScaleKernel has already applied its child's active_dims, which it copied.
    inner = terms_of(kernel.base_kernel, columns, select=False)
    return multiply([Term((), kernel.outputscale.double())], inner)


def _read_sum(kernel: Any, columns: Columns) -> list[Term]:
    return [term for part in kernel.kernels for term in terms_of(part, columns)]


def _read_product(kernel: Any, columns: Columns) -> list[Term]:
    return multiply(*(terms_of(part, columns) for part in kernel.kernels))


READERS: dict[Any, Callable[[Any, Columns], list[Term]]] = {
    kernels.RBFKernel.forward: read_gaussian,
    kernels.MaternKernel.forward: read_radial_matern,
    kernels.RQKernel.forward: _read_rational_quadratic,
    kernels.LinearKernel.forward: _read_linear,
    kernels.PeriodicKernel.forward: _read_periodic,
    kernels.ConstantKernel.forward: _read_constant,
    kernels.ScaleKernel.forward: _read_scale,
    kernels.AdditiveKernel.forward: _read_sum,
    kernels.ProductKernel.forward: _read_product,
    CategoricalKernel.forward: _read_categorical,
}
