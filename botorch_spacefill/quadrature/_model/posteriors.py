"""GPs of one kernel and a zero prior mean, which is what the hosts' models come down to."""

from collections.abc import Iterable
from typing import Self

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._utils.inputs import check_size
from ..._utils.numerics.cholesky import cholesky
from ..._utils.numerics.kriging import Kriging
from ...embedding._formulas.form import Form
from ...models._gp import (
    Combination,
    DataKernel,
    Functionals,
    GaussianProcess,
    Projection,
    for_sets,
)

MAX_OBSERVATIONS = 10_000


def check_observations(count: int) -> None:
    check_size("The number of observations", count, MAX_OBSERVATIONS)


class KernelAtPoints:
    """A kernel with its `batch x n x d` data or inducing points."""

    def __init__(self, form: Form, Z: Tensor) -> None:
        check_observations(Z.shape[-2])
        self.form, self.Z = form, Z
        # Less noise than this share of the prior variance is lost in Cholesky's rounding.
        self.resolution = (Z.shape[-2] + 4) * torch.finfo(torch.float64).eps

    def with_data(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        batches = self.Z.shape[:-2], self.form.batch_shape
        return for_sets(lambda rows: self.form.gram(self.Z, rows), Z, *batches), self.form.diagonal(
            Z
        )

    def gram_and_noise(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the kernel among the points, and their `batch x n` noise as far as it resolves."""
        gram = self.form.gram(self.Z, self.Z)
        return gram, noise.maximum(self.resolution * gram.detach().diagonal(dim1=-2, dim2=-1).abs())


class _OneKernelGP(GaussianProcess):
    kernel: KernelAtPoints

    @property
    def members(self) -> list[DataKernel]:
        return [self.kernel]

    def total(self, values: Iterable[Tensor]) -> Tensor:
        (value,) = values
        return value

    def least_variance(self, values: Projection) -> Tensor:
        prior = values.functionals.diagonal(self.kernel).detach()
        return self.kernel.resolution * prior.abs().amax(-1, True)


class WhitenedGP(_OneKernelGP):
    """An exact or a variational GP, by the distribution of ``factor^-1 f(Z)``.

    With k the prior covariances between some functionals and f(Z), and ``u = factor^-1 k``::

        mean = u' location        covariance = prior - u' u + u' root root' u

    Args:
        factor: `batch x n x n`.
        location: `batch x n x 1`.
        root: `batch x n x n`. An exact GP has none.
    """

    noise: Tensor | None = None  # The data's noise variances, in an exact GP.

    def __init__(
        self, kernel: KernelAtPoints, factor: Tensor, location: Tensor, root: Tensor | None = None
    ) -> None:
        self.kernel, self.factor, self.location = kernel, factor, location
        self._root = factor[..., :0] if root is None else root

    @classmethod
    def of_data(cls, kernel: KernelAtPoints, y: Tensor, noise: Tensor, warn: bool = True) -> Self:
        """Condition on `batch x n` values with that noise."""
        gram, noise = kernel.gram_and_noise(noise)
        try:
            factor = cholesky(gram + noise.diag_embed(), warn=warn)
        except NotPSDError:
            raise NotPSDError(
                "The kernel is not positive definite on the model's points. One that is only "
                "conditionally so, such as DistanceKernel, needs unknown_mean=True."
            ) from None
        gp = cls(kernel, factor, torch.linalg.solve_triangular(factor, y[..., None], upper=False))
        gp.noise = noise
        return gp

    def whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def weights(self, white: Tensor) -> Tensor:
        """Return the columns w for which ``w' k = white' u``."""
        return torch.linalg.solve_triangular(self.factor.mT, white, upper=True)

    def project_on_fit(self, functionals: Functionals) -> Projection:
        def solve(rows: Tensor) -> Tensor:
            white = self.whiten(rows.mT)
            return torch.cat([self.location.mT @ white, white, self._root.mT @ white], -2)

        rows, n = functionals.with_points(self.kernel, self.kernel.Z), self.factor.shape[-1]
        batches = (each.shape[:-2] for each in (self.factor, self.location, self._root))
        mean, lost, gained = for_sets(solve, rows, *batches).tensor_split([1, n + 1], -1)
        return Projection(functionals, mean[..., 0], lost, gained)

    def mean(self) -> Combination:
        coefficients = self.weights(self.location).mT.unsqueeze(-3)
        return Combination(coefficients.new_zeros(1), self.kernel.Z, coefficients)


class UnknownMeanGP(_OneKernelGP):
    """An exact GP plus a constant with a flat prior. Its kernel may be conditionally positive.

    Let A be the covariance of the data, s any weights that sum to one, and F the whitening of
    `Kriging`. For functionals of mass m, with covariances k with the data::

        u = F (k - m A s)        t = s' (k - m A s / 2)
        mean = m s' y + u' F y        covariance = prior - u' u - m t' - t m'

    For any c, the last two terms are ``g g' - l l'``, with ``l, g = (c m ± t / c) / sqrt(2)``.
    """

    def __init__(self, kernel: KernelAtPoints, y: Tensor, noise: Tensor) -> None:
        gram, noise = kernel.gram_and_noise(noise)
        self.kernel, self._system = kernel, Kriging(gram, y.new_ones(y.shape[-1], 1), noise)
        self._start = self._system.unbiased(y.new_ones(1, 1))
        self._with_start = self._system.covariance(self._start)
        self._level, self._white_y = (
            self._start.mT @ y[..., None],
            self._system.whiten(y[..., None]),
        )
        # This c makes both terms of l and g as large as a deviation, so that no digits are lost.
        size = gram.abs().amax((-2, -1), True) + (self._start.mT @ self._with_start).abs()
        self._c = size.where(size > 0, 1.0).detach().sqrt()

    def project_on_fit(self, functionals: Functionals) -> Projection:
        m, c = functionals.mass, self._c

        def solve(rows: Tensor) -> Tensor:
            u = self._system.whiten(rows.mT - m * self._with_start)
            t = self._start.mT @ (rows.mT - m * self._with_start / 2)
            mean = m * self._level + self._white_y.mT @ u
            return torch.cat([mean, u, (c * m + t / c) / 2**0.5, (c * m - t / c) / 2**0.5], -2)

        rows = functionals.with_points(self.kernel, self.kernel.Z)
        parts = for_sets(solve, rows, self._white_y.shape[:-2])
        return Projection(functionals, parts[..., 0], parts[..., 1:-1], parts[..., -1:])
