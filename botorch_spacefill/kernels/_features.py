"""Random features of tensor-product kernels, for BoTorch's pathwise draws.

Each column gets random complex functions psi with ``E psi(x) conj(psi(y)) = k(x, y)``. Their
product over the columns does the same for the whole kernel, and its real and imaginary parts are
two features.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise.features.generators import GenKernelFeatures
from botorch.sampling.pathwise.features.maps import FeatureMap
from scipy.special import ndtri, stdtr, stdtrit
from torch import Tensor

from .._utils.inputs import to_array
from ..embedding._expand import expand
from ..embedding._formulas.anova import Centred, Polynomial
from ..embedding._formulas.form import Form
from ..embedding._formulas.stationary import Categorical, Gaussian, Matern
from ..embedding._formulas.tabulated import Tabulated
from ._anova import AnovaKernel, PolynomialAnovaKernel
from ._base import EmbeddedKernel
from ._lengthscale import ProductMaternKernel, SquaredExponentialKernel

_TAIL = 0.1  # The probability, over all the columns, of the frequencies that count as high.
_RAREST = 1e-14  # Rarer frequencies carry less than the rounding of a Gram matrix.
_FASTEST = 1e4  # In units of the rate. A faster wave is white noise at any spacing of points.

# From `... x 1 x n x 1` values of a column to `... x 1 x n x count` complex numbers.
Waves = Callable[[Tensor], Tensor]


class RandomFeatures:
    """Maps `... x n x d` points to `... x n x (2 count)` features. It uses torch's generator."""

    def __init__(self, form: Form, count: int) -> None:
        (term,), self.count = form.terms, count
        self.columns = [
            (column, _waves(atom.restricted([column]), count, _TAIL / form.dim))
            for atom in term.atoms
            for column in atom.columns
        ]

    def __call__(self, X: Tensor) -> Tensor:
        product: Any = math.prod(waves(X[..., None, :, j, None]) for j, waves in self.columns)
        return torch.view_as_real(product.squeeze(-3)).flatten(-2) / math.sqrt(self.count)


def _waves(atom: Any, count: int, tail: float) -> Waves:
    like = atom.parameters[0]

    def phases(*shape: int) -> Tensor:
        return 2 * math.pi * torch.rand(*shape, count, dtype=like.dtype, device=like.device)

    if isinstance(atom, Polynomial):
        return partial(
            _polynomial, atom, like[..., 0, :, None].sqrt() * _turn(phases(like.shape[-1]))
        )
    if isinstance(atom, Centred):
        base = _waves(atom._base, count, tail)
        size = (like / atom._constants[1]).sqrt()
        return partial(
            _centred, base, atom.parameters[3].mT.to(torch.cdouble) @ base(atom.parameters[2]), size
        )
    if isinstance(atom, Tabulated):
        values, vectors = torch.linalg.eigh(like[0])
        root = (vectors * values.clamp_min(0).sqrt()).to(torch.cdouble)
        return partial(_by_code, atom, root @ _turn(phases(len(root))))
    if isinstance(atom, Categorical):  # A constant, and a wave so fast that no two codes agree.
        shared, fast = (-like).exp(), _FASTEST * torch.randn_like(phases())
        return partial(
            _two_waves, (shared.sqrt(), (1 - shared).sqrt()), (0 * fast, fast), phases(2)
        )
    sizes, frequencies = _spectrum(atom, phases(4) / (2 * math.pi), tail)
    return partial(_two_waves, sizes, [like * each for each in frequencies], phases(2))


def _spectrum(atom: Gaussian | Matern, uniform: Tensor, tail: float) -> tuple[Tensor, Tensor]:
    """Return the sizes of a slow wave and of a fast one, and their frequencies over the rate.

    A good fit leaves only the high frequencies uncertain, and plain sampling would miss those. So
    the second wave's tail probability is log-uniform, and its size makes up for that.
    """
    slow, fast, *signs = to_array(uniform)
    if isinstance(atom, Gaussian):
        rarest, quantile = _RAREST, lambda p: math.sqrt(2) * ndtri(p)
    else:  # The spectrum is Student's.
        freedom = 2 * atom.order + 1
        rarest = max(2 * stdtr(freedom, -_FASTEST * math.sqrt(freedom)), _RAREST)
        quantile = lambda p: stdtrit(freedom, p) / math.sqrt(freedom)  # noqa: E731
    span = math.log(tail / rarest)
    rare = tail * np.exp(-span * fast)
    weights = np.stack([np.full_like(slow, 1 - tail + rarest), rare * span])
    frequencies = quantile(np.stack([tail + (1 - tail) * slow, rare]) / 2)
    frequencies *= np.sign(np.stack(signs) - 0.5)
    return uniform.new_tensor(weights).sqrt(), uniform.new_tensor(frequencies)


def _turn(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def _two_waves(sizes: Any, frequencies: Any, phases: Tensor, x: Tensor) -> Tensor:
    first, second = (
        s * _turn(f * x + p) for s, f, p in zip(sizes, frequencies, phases, strict=True)
    )
    return first + second


def _centred(base: Waves, mean: Tensor, size: Tensor, x: Tensor) -> Tensor:
    return 1 + size * (base(x) - mean)


def _by_code(atom: Tabulated, waves: Tensor, x: Tensor) -> Tensor:
    return waves[atom.codes(x)[..., 0]]


def _polynomial(atom: Polynomial, coefficients: Tensor, x: Tensor) -> Tensor:
    return 1 + atom.features(x)[..., 0, :].to(torch.cdouble) @ coefficients


class KernelFeatures(FeatureMap):
    """The same, in the form that BoTorch's `gen_kernel_features` returns."""

    def __init__(self, kernel: EmbeddedKernel, *, num_inputs: int, num_outputs: int) -> None:
        if num_outputs % 2:
            raise UnsupportedError(f"The number of features must be even, but is {num_outputs}.")
        super().__init__()
        if kernel.active_dims is not None:  # A ScaleKernel counts only those, but passes them all.
            num_inputs = max(num_inputs, int(kernel.active_dims.max()) + 1)
        with torch.no_grad():
            self.features = RandomFeatures(expand(kernel, num_inputs), num_outputs // 2)
        self.num_outputs, self.batch_shape = num_outputs, kernel.batch_shape
        # A ScaleKernel chains its own transforms to these.
        self.input_transform, self.output_transform = torch.nn.Identity(), torch.nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return self.features(x.double()).to(x.dtype)


GenKernelFeatures.add(
    ((SquaredExponentialKernel, ProductMaternKernel, AnovaKernel, PolynomialAnovaKernel),),
    KernelFeatures,
)
