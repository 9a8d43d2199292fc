"""A GP with an unknown constant mean, given its covariance matrix A up to a scale."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..._utils.numerics.cholesky import cholesky

RESOLUTION = 1e-15  # Of a variance, beside the energy from which it is subtracted.


class System:
    """What follows from A alone, and so serves every output that has it.

    With ``A = L L'`` and ``u = L^-1 1 / |L^-1 1|``, the matrix that takes values to coefficients is
    ``Q = L'^-1 (I - u u') L^-1``. The projection leaves out what a constant explains.

    Attributes:
        factor: L.
        direction: u.
        length: ``|L^-1 1|``. The constant's variance is one over its square.
    """

    def __init__(self, covariance: Tensor) -> None:
        self.factor, self.n = cholesky(covariance, warn=False), len(covariance)
        ones = self.solve(covariance.new_ones(self.n, 1))[:, 0]
        self.length = ones.norm()
        self.direction = ones / self.length

    def solve(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def solve_back(self, white: Tensor) -> Tensor:
        """Apply ``L'^-1`` along the last dimension."""
        columns = white.reshape(-1, self.n).T
        return torch.linalg.solve_triangular(self.factor.mT, columns, upper=True).T.reshape(
            white.shape
        )

    def whiten_rows(self, rows: Tensor) -> Tensor:
        """Apply ``L^-1`` along the last dimension, without a copy of L for each batch."""
        return self.solve(rows.reshape(-1, self.n).T).T.reshape(rows.shape)

    def projection(self) -> Tensor:
        """Return Q."""
        constant = self.solve_back(self.direction)
        return torch.cholesky_inverse(self.factor).addr_(constant, constant, alpha=-1)

    def root(self, rows: Tensor) -> Tensor:
        """Return these columns of ``R = (I - u u') L^-1``, for which ``Q = R' R``."""
        root = self.solve((torch.arange(self.n, device=rows.device)[:, None] == rows).double())
        return root.addr_(self.direction, self.direction @ root, alpha=-1)

    @cached_property
    def diagonal(self) -> Tensor:
        """That of Q, as sums of squares: one over each value's variance given all the others."""
        root = self.root(torch.arange(self.n, device=self.factor.device))
        return root.square_().sum(0).clamp_min(1e-300)

    @cached_property
    def log_determinant(self) -> float:
        """``log det A + log 1' A^-1 1``."""
        return 2 * (float(self.factor.diagonal().log().sum()) + math.log(self.length))

    def unexplained(self, white: Tensor, mass: Tensor | float = 1.0) -> Tensor:
        """Return how much of the constant a prediction leaves open, in its standard deviations.

        `white` is ``L^-1`` times the covariances of a value or an average with the data.
        """
        return mass / self.length - white @ self.direction

    def weights(self, white: Tensor) -> Tensor:
        """Return the weights with which the data predict that. They sum to one."""
        return self.solve_back(white + self.direction * self.unexplained(white)[..., None])

    def split(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the constants that best fit `... x n` values, and ``L^-1 (y - constant)``."""
        white = self.whiten_rows(y)
        along = white @ self.direction
        return along / self.length, white - along[..., None] * self.direction


class Solution:
    """What values ``y ~ N(constant, scale * A)`` add to a system.

    Args:
        scale: By default it is estimated, as ``y' Q y / (n - 1)``.

    Attributes:
        residual: ``L^-1 (y - constant)``.
    """

    def __init__(self, system: System, y: Tensor, scale: float | None = None) -> None:
        self.system, self.y, self.is_scale_known = system, y, scale is not None
        self.constant, self.residual = system.split(y)
        self._misfit = float(self.residual @ self.residual)
        self.scale = max(self._misfit / max(system.n - 1, 1), 1e-300) if scale is None else scale

    @cached_property
    def coefficients(self) -> Tensor:
        """``Q y``."""
        return self.system.solve_back(self.residual)

    @property
    def loss(self) -> float:
        """The negative log likelihood, with the constant integrated out, up to a constant::

        ((n - 1) log scale + y' Q y / scale + log det A + log 1' A^-1 1) / 2
        """
        fit = (self.system.n - 1) * math.log(self.scale) + self._misfit / self.scale
        return (fit + self.system.log_determinant) / 2

    def score(self, derivatives: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of `loss` and the average information, from p derivatives A_i.

        If the scale is known, they are those of ``scale * A``, over the scale. With ``v_i = A_i Q
        y``, the results are ``(tr(Q A_i) - v_i' Q y / scale) / 2`` and ``v_i' Q v_j / (2 scale)``.
        The second replaces the Hessian, and is never indefinite. An estimated scale takes up the
        part of each v_i that lies along y.
        """
        system, residual = self.system, self.residual
        white = system.solve((derivatives @ self.coefficients).T)
        white = white.addr_(system.direction, system.direction @ white, alpha=-1)
        along = residual @ white
        if not self.is_scale_known:
            white = white.addr_(residual, along, alpha=-1 / max(self._misfit, 1e-300))
        traces = derivatives.flatten(1) @ system.projection().T.flatten()
        return (traces - along / self.scale) / 2, white.T @ white / (2 * self.scale)

    def left_out(self, groups: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return each value's error when it is predicted from the others, and the error's variance.

        The variances have unit scale. `groups` are `count x size` tables of rows that are left out
        together. For the rows G of one, the errors are ``Q_GG^-1 (Q y)_G``. That is a least-squares
        fit of the residual by columns of Q's root, which keeps twice the digits when points nearly
        coincide.
        """
        system = self.system
        errors, variances = self.coefficients / system.diagonal, 1 / system.diagonal
        for rows in groups:
            basis, R = torch.linalg.qr(system.root(rows.flatten()).T.unflatten(0, rows.shape).mT)
            inverse = torch.linalg.solve_triangular(R, R.new_ones(R.shape[-1]).diag(), upper=True)
            errors[rows] = (inverse @ (self.residual @ basis)[..., None])[..., 0]
            variances[rows] = inverse.square().sum(-1)
        return errors, variances

    def surprises(self) -> Tensor:
        """Return each value's squared leave-one-out error, over its predicted variance."""
        return self.coefficients**2 / self.system.diagonal / self.scale

    def predict_in_turn(self, cross: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the `n x k` means and unit-scale variances of k values or averages of the GP.

        `cross` holds their `n x k` covariances with the data, and `prior` their k variances. Row i
        uses the first i + 1 points alone. The factor of those points is a corner of the whole one,
        so running sums give all the rows. The last result is the constant's part of the variances.
        """
        system, values = self.system, self.system.solve(self.y[:, None])
        white, ones = system.solve(cross), (system.length * system.direction)[:, None]
        information, missing = (ones * ones).cumsum(0), 1 - (white * ones).cumsum(0)
        means = (white * values).cumsum(0) + missing * (values * ones).cumsum(0) / information
        of_constant = missing**2 / information
        variances = prior - (white * white).cumsum(0) + of_constant
        return means, variances.maximum(RESOLUTION * prior), of_constant
