"""A GP with an unknown constant mean and an unknown scale, given its covariance matrix."""

from functools import cached_property

import torch
from torch import Tensor

from ..._utils.numerics.cholesky import cholesky

_RESOLUTION = 1e-15  # Of a variance, beside the energy from which it is subtracted.


class Solution:
    """Generalised least squares for ``y ~ N(constant, scale * A)``.

    With ``Q = A^-1 - A^-1 1 1' A^-1 / (1' A^-1 1)``, the coefficients are ``Q y``, and the scale
    is ``y' Q y / (n - 1)``.
    """

    def __init__(self, covariance: Tensor, y: Tensor) -> None:
        self.factor, self.n = cholesky(covariance, warn=False), len(y)
        self._values, self._ones = self._whiten(torch.stack([y, torch.ones_like(y)], -1)).T
        self._information = self._ones @ self._ones
        self.constant = self._values @ self._ones / self._information
        self._residual = self._values - self.constant * self._ones
        self.scale = self._residual @ self._residual / max(self.n - 1, 1)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def _unwhiten(self, vector: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, vector[:, None], upper=True)[:, 0]

    @cached_property
    def coefficients(self) -> Tensor:
        return self._unwhiten(self._residual)

    @property
    def loss(self) -> Tensor:
        """The negative log likelihood, with the constant and the scale integrated out."""
        rest = (self.n - 1) * self.scale.log() + self._information.log()
        return rest / 2 + self.factor.diagonal().log().sum()

    @cached_property
    def _projection(self) -> Tensor:
        ones = self._unwhiten(self._ones)
        return torch.cholesky_inverse(self.factor) - ones[:, None] * ones / self._information

    def score(self, derivatives: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of `loss` and the average information, from the derivatives of A.

        With ``v_i = A_i Q y`` and ``b_i = v_i' Q y / y' Q y``, they are ``tr(Q A_i) / 2 - (n - 1)
        b_i / 2`` and ``(n - 1) (v_i' Q v_j / y' Q y - b_i b_j) / 2``. The second stands in for the
        Hessian, and is never indefinite.
        """
        white = self._whiten((derivatives @ self.coefficients).T)
        white = white - self._ones[:, None] * (self._ones @ white / self._information)
        along = self._residual @ white / (self._residual @ self._residual)
        white = white - self._residual[:, None] * along
        traces = derivatives.flatten(1) @ self._projection.flatten()
        return (traces - (self.n - 1) * along) / 2, white.T @ white / (2 * self.scale)

    def left_out(self) -> Tensor:
        """Return the squared leave-one-out residuals, each over its predicted variance."""
        return self.coefficients**2 / self._projection.diagonal().clamp_min(1e-300) / self.scale

    def influence(self, potential: Tensor) -> Tensor:
        """Return how much variance an average gains without each point, as shares of the sum."""
        added = self.weights(potential) ** 2 / self._projection.diagonal().clamp_min(1e-300)
        return added / added.sum()

    def weights(self, potential: Tensor) -> Tensor:
        """Return the quadrature weights, which sum to one."""
        white = self._whiten(potential[:, None])[:, 0]
        return self._unwhiten(white + (1 - white @ self._ones) / self._information * self._ones)

    def predict(self, cross: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `n x k` means and unit-scale variances of k values or averages of the GP.

        Row i uses the first i + 1 points alone: their Cholesky factor is a corner of the whole one.
        `cross` holds the `n x k` covariances with the data, and `prior` the k variances.
        """
        white, values, ones = self._whiten(cross), self._values[:, None], self._ones[:, None]
        information, missing = (ones * ones).cumsum(0), 1 - (white * ones).cumsum(0)
        means = (white * values).cumsum(0) + missing * (values * ones).cumsum(0) / information
        variances = prior - (white * white).cumsum(0) + missing**2 / information
        return means, variances.maximum(_RESOLUTION * prior)
