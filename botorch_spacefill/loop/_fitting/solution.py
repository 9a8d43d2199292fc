"""A GP with an unknown constant mean and an unknown scale, given its covariance matrix."""

from functools import cached_property

import torch
from torch import Tensor

from ..._utils.numerics.cholesky import cholesky
from ..._utils.numerics.kriging import Kriging

RESOLUTION = 1e-15  # Of a variance, beside the energy from which it is subtracted.


class Solution(Kriging):
    """What values ``y ~ N(constant, scale * A)`` add to the kriging system of A.

    Its `whiten` applies an F with ``F'F = Q = A^-1 - A^-1 1 1' A^-1 / (1' A^-1 1)``. The
    coefficients are ``Q y``, and the scale is ``y' Q y / (n - 1)``.
    """

    def __init__(self, covariance: Tensor, y: Tensor) -> None:
        super().__init__(covariance, torch.ones_like(y)[:, None], warn=False)
        self.y, self.n = y, len(y)
        self._residual = self.whiten(y[:, None])[:, 0]
        self.scale = self._residual @ self._residual / max(self.n - 1, 1)

    @cached_property
    def _root(self) -> Tensor:
        return self.whiten(torch.ones_like(self.y).diag())

    @cached_property
    def _projection(self) -> Tensor:
        return self._root.T @ self._root

    @cached_property
    def coefficients(self) -> Tensor:
        return self._residual @ self._root

    @property
    def constant(self) -> Tensor:
        return self.quadrature_weights(torch.zeros_like(self.y)) @ self.y

    @property
    def loss(self) -> Tensor:
        """The negative log likelihood, with the constant and the scale integrated out.

        It is ``((n - 1) log scale + log det A + log 1' A^-1 1) / 2``. Kriging factorises D A D on
        the null space of D 1, where its determinant is ``det(D)^2 det(A) 1' A^-1 1 / |D 1|^2``.
        """
        scaling = self._rows.norm().log() - self._rows.log().sum()
        return (self.n - 1) * self.scale.log() / 2 + self._factor.diagonal().log().sum() + scaling

    def score(self, derivatives: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of `loss` and the average information, from the derivatives of A.

        With ``v_i = A_i Q y`` and ``b_i = v_i' Q y / y' Q y``, they are ``tr(Q A_i) / 2 - (n - 1)
        b_i / 2`` and ``(n - 1) (v_i' Q v_j / y' Q y - b_i b_j) / 2``. The second replaces the
        Hessian, and is never indefinite.
        """
        white = self._root @ (derivatives @ self.coefficients).T
        along = self._residual @ white / (self._residual @ self._residual)
        white = white - self._residual[:, None] * along
        traces = derivatives.flatten(1) @ self._projection.flatten()
        return (traces - (self.n - 1) * along) / 2, white.T @ white / (2 * self.scale)

    def left_out(self) -> Tensor:
        """Return the squared leave-one-out residuals, each over its predicted variance."""
        return self.coefficients**2 / self._projection.diagonal().clamp_min(1e-300) / self.scale

    def influence(self, potential: Tensor) -> Tensor:
        """Return how much variance an average gains without each point, as shares of the sum."""
        added = self.quadrature_weights(potential) ** 2 / self._projection.diagonal().clamp_min(
            1e-300
        )
        return added / added.sum()

    def quadrature_weights(self, potential: Tensor) -> Tensor:
        return self.weights(potential[:, None], potential.new_ones(1, 1))[:, 0]

    def predict_in_turn(self, cross: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `n x k` means and unit-scale variances of k values or averages of the GP.

        `cross` holds their `n x k` covariances with the data, and `prior` their k variances. Row i
        uses the first i + 1 points alone. That would take n kriging systems, but the plain Cholesky
        factor of those points is a corner of the whole one, so running sums give all the rows.
        """
        columns = torch.cat([self.y[:, None], self.trend, cross], 1)
        white = torch.linalg.solve_triangular(cholesky(self.gram, warn=False), columns, upper=False)
        values, ones, white = white.tensor_split([1, 2], 1)
        information, missing = (ones * ones).cumsum(0), 1 - (white * ones).cumsum(0)
        means = (white * values).cumsum(0) + missing * (values * ones).cumsum(0) / information
        variances = prior - (white * white).cumsum(0) + missing**2 / information
        return means, variances.maximum(RESOLUTION * prior)
