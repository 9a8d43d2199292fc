"""The posterior of a GP's values, in the kernel's units, and the algebra of sets of new points."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.inputs import check_size
from ..._utils.numerics.cholesky import cholesky
from ..._utils.rows import join_rows

MAX_OBSERVATIONS = 10_000


class LatentPosterior(NamedTuple):
    """What n observations or inducing points say about any linear functionals a and b of a GP.

    With k_a the prior covariances between a and the values there, and ``u_a = factor^-1 k_a``::

        mean(a) = prior mean(a) + u_a' location
        covariance(a, b) = prior covariance(a, b) - u_a' (I - spread) u_b

    An exact GP has no spread.
    """

    factor: Tensor  # batch x n x n
    location: Tensor  # batch x n x 1
    spread: Tensor | None = None  # batch x n x n

    @classmethod
    def of_data(
        cls, gram: Tensor, noise: Tensor, residual: Tensor, warn: bool = True
    ) -> "LatentPosterior":
        """Condition on `batch x n` values less their prior means, with that noise."""
        factor = cholesky(gram + noise.diag_embed(), warn=warn)
        return cls(factor, torch.linalg.solve_triangular(factor, residual[..., None], upper=False))

    def whiten(self, cross: Tensor) -> Tensor:
        """Return u, for `batch x n x k` covariances."""
        return torch.linalg.solve_triangular(self.factor, cross, upper=False)

    def weights(self, white: Tensor) -> Tensor:
        """Return the weights w for which ``w' k_a = white' u_a``."""
        return torch.linalg.solve_triangular(self.factor.mT, white, upper=True)

    def shrink(self, white: Tensor) -> Tensor:
        """Return ``(I - spread) u``."""
        return white if self.spread is None else white - self.spread @ white

    def update(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `batch x k` changes in the means and the variances of k functionals."""
        white = self.whiten(cross)
        return (white * self.location).sum(-2), -(white * self.shrink(white)).sum(-2)


def check_observations(X: Tensor) -> None:
    check_size("The number of observations", X.shape[-2], MAX_OBSERVATIONS)


class PointSets:
    """Sets of q points, laid out so that those which share a model are columns of one solve.

    Broadcasting would copy the model's factor for each set.

    Attributes:
        shape: The batch shape of the `... x q x d` points and the model together.
        points: `batch x (sets q) x d`, for the model's batch shape.
    """

    def __init__(self, Z: Tensor, batch: torch.Size) -> None:
        self.shape = shape = torch.broadcast_shapes(Z.shape[:-2], batch)
        padded = (1,) * (len(shape) - len(batch)) + batch
        self._shared = [axis for axis, size in enumerate(padded) if size == 1]
        self._last = list(range(len(shape) - len(self._shared), len(shape)))
        sets = Z.expand(*shape, -1, -1).movedim(self._shared, self._last)
        self._layout = sets.shape[:-1]
        self.points = sets.reshape(*batch, self._layout.numel() // batch.numel(), Z.shape[-1])

    def by_set(self, columns: Tensor) -> Tensor:
        """Map `batch x k x (sets q)` values to `shape x q x k`."""
        values = columns.mT.reshape(*self._layout, columns.shape[-2])
        return values.movedim(self._last, self._shared)


def observed_factor(covariance: Tensor, noise: Tensor, floor: Tensor) -> Tensor:
    """Return the Cholesky factor of ``covariance + noise``, with eigenvalues of at least `floor`.

    Rounding can leave the covariance of repeated or well-predicted points indefinite.
    """
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    covariance = covariance + noise[..., None] * identity
    least = torch.linalg.eigvalsh(covariance.detach())[..., :1]
    lift = (floor.clamp_min(1e-300) - least).clamp_min(0)
    return torch.linalg.cholesky(covariance + lift[..., None] * identity)


def append(X: Tensor, noise: Tensor, Z: Tensor, new_noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the points and the noise of the data, followed by those of Z."""
    new_noise = new_noise.expand(*new_noise.shape[:-1], Z.shape[-2])
    return join_rows(X, Z, -2), join_rows(noise, new_noise, -1)
