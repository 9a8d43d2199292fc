"""A GPyTorch kernel that we can only evaluate."""

from dataclasses import dataclass

import torch
from botorch.exceptions import BotorchError, InputDataError, UnsupportedError
from gpytorch.kernels import IndexKernel, Kernel
from linear_operator import to_dense
from torch import Tensor

from ...measures import Measure
from .atoms import Atom

_FAULTS = (AssertionError, AttributeError, IndexError, RuntimeError, TypeError, ValueError)
_PROBES = 16
# Some kernels form the whole matrix even for a diagonal, so pairs go in blocks of this many.
_PAIRS = 4096
_TILE = 64  # The same where only the matrix can be trusted; its cost is quadratic.


@dataclass(frozen=True, eq=False)
class Opaque(Atom):
    """Its values are those of the kernel's matrix.

    Attributes:
        called: Whether to call the kernel, which then selects its own active columns. Otherwise
            its `forward` gets the columns as they are.
    """

    kernel: Kernel
    called: bool = False

    @property
    def batch_shape(self) -> torch.Size:
        return self.kernel.batch_shape

    @property
    def singular(self) -> bool:
        return any(getattr(part, "_singular", False) for part in self.kernel.modules())

    def check(self, measure: Measure) -> None:
        if isinstance(self.kernel, IndexKernel):
            codes = self.pick(measure.discretize(_PROBES).points)
            count = self.kernel.covar_factor.shape[-2]
            if not torch.isin(codes, torch.arange(count, device=codes.device)).all():
                raise UnsupportedError(
                    f"{type(self.kernel).__name__} takes only the codes 0 to {count - 1}, but the "
                    f"measure has other values in column {self.columns[0]}. Pass a DesignSpace "
                    "with that column in cat_dims."
                )

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        return self._call(X, Y, diag=False)

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        diag = self._pairs_rows(X, Y)
        size, parts = _PAIRS if diag else _TILE, []
        for left, right in zip(X.split(size, -2), Y.split(size, -2), strict=True):
            right = left if Y is X else right
            parts.append(self._call(left, right, True) if diag else self._diagonal(left, right))
        return torch.cat(parts, -1)

    def at_offsets(self, X: Tensor, offsets: Tensor) -> Tensor:
        X, Y = torch.broadcast_tensors(X, X + offsets)
        if self._pairs_rows(X.flatten(-2)[..., None], Y.flatten(-2)[..., None]) or not X.numel():
            return super().at_offsets(X[..., :1], offsets)
        rows = zip(X[..., :1].split(1, -2), Y.split(1, -2), strict=True)
        return torch.cat([self.gram(x, y.mT) for x, y in rows], -2)

    @torch.no_grad()
    def _pairs_rows(self, X: Tensor, Y: Tensor) -> bool:
        """Return whether `diag=True` gives the diagonal of the matrix, at some of these pairs.

        A GP only asks for it with equal arguments, so some kernels ignore the second. Others
        ignore `diag`.
        """
        if X.shape[-2] <= _TILE:
            return False
        rows = torch.linspace(0, X.shape[-2] - 1, _PROBES, device=X.device).long()
        left = X[..., rows, :]
        right = left if Y is X else Y[..., rows.roll(1), :]
        expected = self._diagonal(left, right)
        try:
            found = self._call(left, right, diag=True)
        except UnsupportedError:
            return False
        # A strided result was cut from the whole matrix, which would be slow for many pairs.
        usable = found.shape == expected.shape and found.is_contiguous()
        return usable and torch.allclose(found, expected, 1e-9, 0.0)

    def _diagonal(self, X: Tensor, Y: Tensor) -> Tensor:
        return self.gram(X, Y).diagonal(dim1=-2, dim2=-1)

    def _call(self, X: Tensor, Y: Tensor, diag: bool) -> Tensor:
        batch = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2], self.batch_shape)
        same, X = Y is X, self.pick(X).expand(*batch, -1, -1)  # Some kernels test for identity.
        Y = X if same else self.pick(Y).expand(*batch, -1, -1)
        shape, name = (*batch, X.shape[-2], Y.shape[-2]), type(self.kernel).__name__
        if 0 in shape:
            return X.new_zeros(shape)
        module = _Forward(self.kernel, self.called)
        promoted = {
            f"{path}.{key}": value.double()
            for path, part in module.named_modules()
            for key, value in (vars(part) | part._parameters | part._buffers).items()
            if isinstance(value, Tensor) and value.dtype == torch.float32
        }
        try:
            values = torch.func.functional_call(module, promoted, (X, Y, diag)).double()
        except BotorchError:
            raise
        except _FAULTS as error:
            raise UnsupportedError(
                f"{name} failed on float64 points of shapes {tuple(X.shape)} and {tuple(Y.shape)} "
                f"({error!r}). Check that the points and the measure lie in its domain."
            ) from error
        if not diag and values.shape[-2:] != shape[-2:]:
            raise UnsupportedError(
                f"{name} gave a matrix of shape {tuple(values.shape)} in place of {shape}. Use a "
                "kernel with one value for each pair of points."
            )
        if values.isnan().any():
            raise InputDataError(
                f"{name} is NaN at some pairs of points. Check its hyperparameters, and that the "
                "points and the measure lie in its domain."
            )
        return values


class _Forward(torch.nn.Module):
    """Evaluates a kernel eagerly, while its promoted parameters are in place."""

    def __init__(self, kernel: Kernel, called: bool) -> None:
        super().__init__()
        self.kernel, self.called = kernel, called

    def forward(self, X: Tensor, Y: Tensor, diag: bool) -> Tensor:
        return to_dense((self.kernel if self.called else self.kernel.forward)(X, Y, diag=diag))
