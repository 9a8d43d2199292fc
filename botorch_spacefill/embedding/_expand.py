"""Read a GPyTorch kernel, stock or ours, as a sum of products of atoms."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from gpytorch import kernels
from gpytorch.kernels import Kernel
from linear_operator.utils.errors import NanError
from torch import Tensor

from .._utils.classes import behaves_as
from ._formulas.factors import Linear, per_column
from ._formulas.form import Form, Term, multiply, unwrap
from ._formulas.opaque import Opaque
from ._formulas.orthogonal import Orthogonal
from ._formulas.radial import RadialMatern, RationalQuadratic
from ._formulas.stationary import Categorical, Gaussian, Matern, Periodic
from ._registry import REGISTERED, Registered

ColumnIndices = tuple[int, ...]

# The versions of `__call__` that only select the active columns and call `forward`.
PLAIN_CALLS = {Kernel.__call__}
_LEAST_NORMALIZER = 1e-6  # As in `OrthogonalAdditiveKernel`.


def expand(kernel: Kernel, dim: int) -> Form:
    """Read the kernel's present hyperparameters, for points with `dim` columns."""
    if not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be a GPyTorch Kernel, but is a {type(kernel).__name__}. For a model, "
            "pass its covar_module."
        )
    columns = tuple(range(dim))
    terms = _opaque(kernel, columns, True) if _changes_call(kernel) else terms_of(kernel, columns)
    return as_form(kernel, terms, dim)


def as_form(kernel: Kernel, terms: list[Term], dim: int) -> Form:
    parts = [kernel, *kernel.sub_kernels()]
    name = next((part for part in parts if getattr(part, "_singular", False)), kernel)
    plain = unwrap(terms)
    return Form(
        plain, dim, kernel.batch_shape, type(name).__name__, () if plain is terms else terms
    )


def terms_of(kernel: Any, columns: ColumnIndices, *, select: bool = True) -> list[Term]:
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
    check_ard(kernel, len(columns))
    terms = _built_in(kernel, columns)
    if type(kernel) not in REGISTERED:
        return terms
    form = as_form(kernel, _built_in(kernel, tuple(range(len(columns)))), len(columns))
    return [Term((Registered(columns, form, kernel, terms),))]


def _changes_call(kernel: Kernel) -> bool:
    """Return whether it or a part overrides `__call__`, whose effect depends on who calls it.

    GPyTorch calls a lazy kernel a second time to evaluate it, but not as a part of another.
    """
    kinds = (type(part) for part in kernel.modules() if isinstance(part, Kernel))
    return any(kind.__call__ not in PLAIN_CALLS and kind not in REGISTERED for kind in kinds)


def check_ard(kernel: Kernel, dim: int) -> None:
    if kernel.ard_num_dims not in (None, dim):
        raise BotorchTensorDimensionError(
            f"{type(kernel).__name__} has ard_num_dims={kernel.ard_num_dims}, but the measure or "
            f"points have dimension {dim}."
        )


def _built_in(kernel: Any, columns: ColumnIndices) -> list[Term]:
    # A subclass keeps the formula if it keeps the two methods that compute it. Comparing values
    # at a few points would miss one that differs only elsewhere.
    kind = next((kind for kind in type(kernel).__mro__ if kind in READERS), None)
    plain = kind is not None and behaves_as(kernel, kind, ("forward", "covar_dist"))
    if kind is not None and plain and len(set(columns)) == len(columns):
        return READERS[kind](kernel, columns)
    return _opaque(kernel, columns, called=False)


def _opaque(kernel: Kernel, columns: ColumnIndices, called: bool) -> list[Term]:
    probe = torch.empty(0, len(columns))
    if kernel.num_outputs_per_input(probe, probe) != 1:
        raise UnsupportedError(
            f"{type(kernel).__name__} has several outputs per point. Use its single-output part."
        )
    for part in kernel.modules():
        if reason := _unsettled(part):
            raise UnsupportedError(f"{type(part).__name__} is not a fixed function: {reason}.")
    return [Term((Opaque(columns, kernel, called),))]


def _unsettled(kernel: Any) -> str | None:
    """Return why evaluating this kernel would change it, or its value at other points."""
    if isinstance(kernel, kernels.RFFKernel) and not hasattr(kernel, "randn_weights"):
        return "it draws its features when first called. Give it num_dims"
    if isinstance(kernel, kernels.GridInterpolationKernel) and kernel.grid_is_dynamic:
        return "its grid follows the points. Give it grid_bounds, or use its base_kernel"
    if isinstance(kernel, kernels.InducingPointKernel):
        return "its diagonal is corrected only between equal arguments. Use its base_kernel"
    return None


def rates_of(kernel: Kernel) -> Tensor:
    """Return the `batch x 1 x (d or 1)` inverse lengthscales."""
    lengthscale = kernel.lengthscale.double()
    if lengthscale.isnan().any():
        raise NanError(f"The lengthscale of {type(kernel).__name__} is NaN. Refit or reset it.")
    # A fit's line search may try lengthscales that underflow to zero, and must survive them.
    return 1 / lengthscale.clamp(1e-60, 1e60)


def read_gaussian(kernel: Any, columns: ColumnIndices) -> list[Term]:
    rates = per_column(rates_of(kernel) * math.sqrt(0.5), len(columns))
    return [Term((Gaussian(columns, (rates,)),))]


def read_product_matern(kernel: Any, columns: ColumnIndices) -> list[Term]:
    rates = per_column(rates_of(kernel) * math.sqrt(2 * kernel.nu), len(columns))
    return [Term((Matern(columns, (rates,), int(kernel.nu)),))]


def read_radial_matern(kernel: Any, columns: ColumnIndices) -> list[Term]:
    if len(columns) == 1:
        return read_product_matern(kernel, columns)
    return [Term((RadialMatern(columns, rates_of(kernel), int(kernel.nu)),))]


def _read_rational_quadratic(kernel: Any, columns: ColumnIndices) -> list[Term]:
    return [Term((RationalQuadratic(columns, rates_of(kernel), kernel.alpha.double()),))]


def _read_linear(kernel: Any, columns: ColumnIndices) -> list[Term]:
    variances = per_column(kernel.variance, len(columns)).split(1, -3)
    return [Term((Linear((c,), (v,)),)) for c, v in zip(columns, variances, strict=True)]


def _read_categorical(kernel: Any, columns: ColumnIndices) -> list[Term]:
    rates = per_column(rates_of(kernel) / len(columns), len(columns))
    return [Term((Categorical(columns, (rates,)),))]


def _read_periodic(kernel: Any, columns: ColumnIndices) -> list[Term]:
    parameters = (per_column(p, len(columns)) for p in (kernel.period_length, kernel.lengthscale))
    return [Term((Periodic(columns, tuple(parameters)),))]


def _read_constant(kernel: Any, columns: ColumnIndices) -> list[Term]:
    return [Term((), kernel.constant.double().reshape(kernel.batch_shape))]


def _read_scale(kernel: Any, columns: ColumnIndices) -> list[Term]:
    # A ScaleKernel has already applied its child's active_dims, which it copied.
    inner = terms_of(kernel.base_kernel, columns, select=False)
    return multiply([Term((), kernel.outputscale.double())], inner)


def _read_sum(kernel: Any, columns: ColumnIndices) -> list[Term]:
    return [term for part in kernel.kernels for term in terms_of(part, columns)]


def _read_product(kernel: Any, columns: ColumnIndices) -> list[Term]:
    return multiply(*(terms_of(part, columns) for part in kernel.kernels))


def _read_orthogonal_additive(kernel: Any, columns: ColumnIndices) -> list[Term]:
    """Read ``offset + sum_j a_j k_j + sum_(j<l) b_jl k_j k_l``, for `Orthogonal` factors k."""
    d, batch, base = len(columns), kernel.batch_shape, kernel.base_kernel
    methods = ("k", "normalizer", "_orthogonal_base_kernels")
    plain = behaves_as(kernel, OrthogonalAdditiveKernel, methods) and d == kernel.dim
    terms = terms_of(base, (0,)) if plain and base.batch_shape in ((), (*batch, d)) else []
    atoms = [atom for term in terms for atom in term.atoms]
    if len(terms) != 1 or len(atoms) != 1 or not isinstance(atoms[0], Gaussian | Matern):
        return _opaque(kernel, columns, called=False)

    family, nodes, weights = atoms[0], kernel.z[:, :1].double(), kernel.w.double()
    rates = family.parameters[0].squeeze(-3).expand(*batch, d, 1, 1)
    nodes, weights, scale = nodes.to(rates), weights.to(rates), terms[0].scale(rates**0, 2)
    gram = replace(family, parameters=(rates,)).value(nodes, nodes.T)
    normalizer = (scale * (weights.T @ gram @ weights)).clamp_min(_LEAST_NORMALIZER)
    if not kernel.training and (kept := getattr(kernel, "_normalizer", None)) is not None:
        normalizer = normalizer + (kept - normalizer).detach()  # It predicts with the kept one.
    whole = Orthogonal(columns, (rates, weights * (scale / normalizer).sqrt()), family, nodes)

    def term(places: tuple[int, ...], coefficient: Tensor) -> Term:
        own = tuple(columns[place] for place in places)
        scales = scale[..., list(places), 0, 0].prod(-1)
        return Term((replace(whole.restricted(own), columns=own),), coefficient.double() * scales)

    first, second = kernel.coeffs_1, kernel.coeffs_2
    pairs = () if second is None else combinations(range(d), 2)
    return [
        Term((), kernel.offset.double()),
        *(term((j,), first[..., j]) for j in range(d)),
        *(term((j, k), second[..., j, k]) for j, k in pairs),
    ]


READERS: dict[type, Callable[[Any, ColumnIndices], list[Term]]] = {
    kernels.RBFKernel: read_gaussian,
    kernels.MaternKernel: read_radial_matern,
    kernels.RQKernel: _read_rational_quadratic,
    kernels.LinearKernel: _read_linear,
    kernels.PeriodicKernel: _read_periodic,
    kernels.ConstantKernel: _read_constant,
    kernels.ScaleKernel: _read_scale,
    kernels.AdditiveKernel: _read_sum,
    kernels.ProductKernel: _read_product,
    CategoricalKernel: _read_categorical,
    OrthogonalAdditiveKernel: _read_orthogonal_additive,
}
