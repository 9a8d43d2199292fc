"""The joint posterior of a process's integral and its values at new points."""

from typing import Any

import torch
from torch import Tensor

from ..._utils.inputs import check_size
from ..._utils.numerics.kriging import Kriging

MAX_OBSERVATIONS = 10_000


class IntegralPosterior:
    """What observations at X say about the integral of a zero-mean process, in float64.

    Args:
        embedding: Gives the kernel's `gram`, `diagonal`, `potential` and `energy`.
        X: `batch x n x d` points.
        noise: `batch x n` noise variances.
        unknown_mean: Whether the process has an unknown constant added to it.

    Attributes:
        weights: `batch x n`; the posterior mean is their product with the observations.
        variance: `batch`.
    """

    def __init__(self, embedding: Any, X: Tensor, noise: Tensor, unknown_mean: bool) -> None:
        n = X.shape[-2]
        check_size("The number of observations", n, MAX_OBSERVATIONS)
        self.embedding, self.X, self.noise, self.unknown_mean = embedding, X, noise, unknown_mean
        # The least noise, as a share of the prior variance. Less is lost in Cholesky's rounding.
        self._floor = (n + 4) * torch.finfo(torch.float64).eps
        gram = embedding.gram(X, X)
        noise = noise.maximum(self._floor * gram.detach().diagonal(dim1=-2, dim2=-1).abs())
        self._system = system = Kriging(gram, X.new_ones(n, int(unknown_mean)), noise)
        one = X.new_ones(int(unknown_mean), 1)
        potential = embedding.potential(X).unsqueeze(-1)
        weights = system.weights(potential, embedding.measure._mass() * one)
        variance = system.error(weights, potential, embedding.energy()[..., None, None])
        self.weights, self.variance = weights[..., 0], variance[..., 0, 0].clamp_min(0)
        # Any unbiased predictor will do as a start for new points (zero if the mean is known).
        self._start = system.unbiased(one)
        self._start_covariance = system.covariance(self._start)
        self._offset = self._start.mT @ (potential - system.covariance(weights))

    def extend(self, Z: Tensor, noise: Tensor) -> "IntegralPosterior":
        """Also condition on `batch x q x d` points, observed with `batch x 1` noise."""
        noise = noise.expand(*noise.shape[:-1], Z.shape[-2])
        X, noise = _join(self.X, Z, -2), _join(self.noise, noise, -1)
        return IntegralPosterior(self.embedding, X, noise, self.unknown_mean)

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        """Return the drop in variance from observing each set of `... x batch x q x d` points."""
        batch = self.weights.shape[:-1]
        shape = torch.broadcast_shapes(Z.shape[:-2], batch)
        q, d = Z.shape[-2:]
        if not q or not shape.numel():
            return Z.new_zeros(shape)
        # Sets that share a factor become the columns of one solve; broadcasting would copy it.
        padded = (1,) * (len(shape) - len(batch)) + batch
        shared = [axis for axis, size in enumerate(padded) if size == 1]
        last = list(range(len(shape) - len(shared), len(shape)))
        sets = Z.expand(*shape, q, d).movedim(shared, last)
        points = sets.reshape(*batch, -1, d)

        def by_set(columns: Tensor) -> Tensor:  # batch x k x (sets q) -> shape x q x k
            return columns.mT.reshape(*sets.shape[:-1], columns.shape[-2]).movedim(last, shared)

        cross = self.embedding.gram(self.X, points)
        white = by_set(self._system.whiten(cross - self._start_covariance))
        start = by_set(self._start.mT @ (cross - self._start_covariance / 2))
        gap = self.embedding.potential(points).unsqueeze(-2) - self.weights.unsqueeze(-2) @ cross
        with_integral = by_set(gap - self._offset)

        prior = self.embedding.gram(Z, Z)
        floor = self._floor * prior.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1, True)
        floor = floor.clamp_min(1e-300)
        identity = torch.eye(q, dtype=Z.dtype, device=Z.device)
        covariance = prior - start - start.mT - white @ white.mT + noise[..., None] * identity
        # Rounding can leave the covariance of repeated or well-predicted points indefinite.
        lift = (floor - torch.linalg.eigvalsh(covariance.detach())[..., :1]).clamp_min(0)
        factor = torch.linalg.cholesky(covariance + lift[..., None] * identity)
        white = torch.linalg.solve_triangular(factor, with_integral, upper=False)
        return white.square().sum((-2, -1))


def _join(first: Tensor, second: Tensor, dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the dimensions before it."""
    batch = torch.broadcast_shapes(first.shape[:dim], second.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (first, second)], dim)
