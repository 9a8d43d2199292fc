"""The base class of our kernels, and the reduced kernel that any of them can make."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_number
from ..embedding import energy, potential
from ..embedding._embedding import Embedding
from ..embedding._expand import PLAIN_CALLS, READERS, ColumnIndices, as_form, check_ard
from ..embedding._formulas.form import Term
from ..embedding._moments import Detrended, Functions, MomentEmbedding
from ..embedding._reduced import Reduced
from ..measures._convert import MeasureLike, as_measure
from ..measures._facts import MASS_TOLERANCE


class EmbeddedKernel(Kernel):
    """A GPyTorch kernel with the methods ``potential``, ``energy`` and ``reduced``.

    Our kernels compute in float64 and return the dtype of their inputs. To add your own, override
    ``forward`` as in GPyTorch, and give any closed forms to :func:`register_embedding`.

    Example:
        >>> from botorch_spacefill import EmbeddedKernel
        >>> class Brownian(EmbeddedKernel):
        ...     def forward(self, x1, x2, diag=False, **params):
        ...         return torch.minimum(x1, x2)[..., 0] if diag else torch.minimum(x1, x2.mT)
        >>> round(Brownian().energy([[0], [1]]).item(), 10)
        0.3333333333
    """

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        """Return the kernel on these columns as a sum of products of atoms."""
        raise NotImplementedError(f"{type(self).__name__} must override forward.")

    def potential(self, X: TensorLike, measure: MeasureLike) -> Tensor:
        """Return the ``batch x n`` integrals of ``K(x, .)``; see :func:`potential`."""
        return potential(X, self, measure)

    def energy(self, measure: MeasureLike, other: MeasureLike | None = None) -> Tensor:
        """Return the double integral of ``K``; see :func:`energy`."""
        return energy(self, measure, other)

    def reduced(self, measure: MeasureLike) -> ReducedKernel:
        """Return the :class:`ReducedKernel`, which shares this kernel's hyperparameters."""
        return ReducedKernel(self, measure)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise NotImplementedError("last_dim_is_batch is deprecated; use active_dims instead.")
        # Not through `expand`: for a subclass that wraps this method, that would call it again.
        check_ard(self, dim := x1.shape[-1])
        form = as_form(self, self._terms(tuple(range(dim))), dim)
        values = form.paired(x1, x2) if diag else form.gram(x1, x2)
        return values.to(x1.dtype if x1.is_floating_point() else torch.float64)

    def __call__(
        self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any
    ) -> Any:
        if diag and x1.ndim > 1:
            # Otherwise GPyTorch takes a batch of n diagonals for one n x n matrix.
            batch = torch.broadcast_shapes(x1.shape[:-2], self.batch_shape)
            x1 = x1.expand(*batch, -1, -1)
        return super().__call__(x1, x2, diag=diag, **params)

    def __getitem__(self, index: Any) -> Kernel:
        if not self.batch_shape:
            return self
        return self._rebatched(self.batch_shape, index if isinstance(index, tuple) else (index,))

    def expand_batch(self, *sizes: Any) -> Kernel:
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        return self if shape == self.batch_shape else self._rebatched(shape, ())

    def _rebatched(self, shape: torch.Size, index: tuple[Any, ...]) -> Kernel:
        """Expand, then index. GPyTorch's own versions would do so to active_dims as well."""
        result = copy.deepcopy(self)
        parts = [(kernel, len(kernel.batch_shape)) for kernel in (result, *result.sub_kernels())]
        for kernel, depth in parts:
            for parameter in kernel.parameters(recurse=False):
                parameter.data = parameter.data.expand(shape + parameter.shape[depth:])[
                    index
                ].clone()
            kernel.batch_shape = torch.empty(shape, device="meta")[index].shape
        return result


READERS[EmbeddedKernel] = lambda kernel, columns: kernel._terms(columns)
PLAIN_CALLS.add(EmbeddedKernel.__call__)


class FixedKernel(EmbeddedKernel):
    """A kernel with nothing to fit, which still reports a dtype and a device."""

    _marker: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.register_buffer("_marker", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        return self._marker.device

    @property
    def dtype(self) -> torch.dtype:
        dtypes = {tensor.dtype for tensor in (self._marker, *self.parameters())}
        if len(dtypes) > 1:
            raise RuntimeError(f"The kernel's parameters have multiple dtypes: {dtypes}.")
        return self._marker.dtype


def as_parameter(value: Any, name: str, upper: float = math.inf) -> float:
    """Return a fixed parameter, which must lie strictly between 0 and `upper`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    must = "be positive and finite" if upper == math.inf else f"lie strictly in (0, {upper:g})"
    return as_number(value, name, below=upper, must=must)


class ReducedKernel(EmbeddedKernel):
    """The kernel ``K(x, y) - P(x) - P(y) + E``: that of a GP less its own average.

    Its potential and energy under ``measure`` are zero. So in a GP with a constant mean, that
    constant is the integral of the function. It follows the hyperparameters of ``kernel`` and
    trains with them. In a model with an input transform, give the measure in transformed units.
    See `section 3.5.1 of the paper, Kernel reduction <https://arxiv.org/abs/1808.10722>`__.

    Under a constrained space, E is a sum over the pairs of 4,096 points, which are drawn once. For
    quicker and rougher calls, pass ``space.discretize(512)``.

    Args:
        kernel: Any single-output GPyTorch kernel; conditionally positive definite is enough.
        measure: A measure of total mass one, which is copied as a constant: no gradient
            reaches its parameters through this kernel.
        functions: ``"linear"``, or a callable as in :func:`quadrature_rule`, removes the GP's whole
            projection on those functions. The integrals of that kernel are sampled.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel, ReducedKernel
        >>> bounds = [[0, 0], [1, 2]]
        >>> kernel = ReducedKernel(ProductMaternKernel(), bounds)
        >>> bool(kernel.potential([[0.3, 0.4]], bounds).abs() < 1e-15)
        True
    """

    def __init__(
        self,
        kernel: Kernel,
        measure: MeasureLike,
        *,
        functions: Functions = "constant",
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.measure = copy.deepcopy(as_measure(measure))
        if abs(self.measure.mass - 1) > MASS_TOLERANCE:
            raise InputDataError(
                f"The measure must have total mass one, but has {self.measure.mass:g}. "
                "Normalize its weights."
            )
        self._keep_samples()
        # Refuse or warn now, rather than in the middle of a fit.
        MomentEmbedding(kernel, self.measure, functions)
        self.base_kernel, self.functions = kernel, functions

    def _keep_samples(self) -> None:
        for part in self.measure._measures_within():
            part._keep_samples()

    def _terms(self, columns: ColumnIndices) -> list[Term]:
        check_dimension(self, len(columns), self.measure.dim)
        self._keep_samples()  # Copies and pickles leave them out.
        if self.functions != "constant":
            moments = MomentEmbedding(self.base_kernel, self.measure, self.functions, warn=False)
            return [Term((Detrended(columns, moments),))]
        embedding = Embedding(self.base_kernel, self.measure, warn=False)
        return [Term((Reduced(columns, embedding.form, embedding),))]


def check_dimension(kernel: Kernel, given: int, expected: int) -> None:
    if given != expected:
        raise BotorchTensorDimensionError(
            f"This {type(kernel).__name__} has dimension {expected}, but the measure or points "
            f"have dimension {given}."
        )


def spans(columns: ColumnIndices, product: bool) -> list[ColumnIndices]:
    """Return the columns of each factor of a kernel that is either radial or a product."""
    return [(column,) for column in columns] if product else [columns]
