"""The joint posterior of a process's integral and its values at new points."""

from typing import Any

import torch
from torch import Tensor

from ..._utils.numerics.kriging import Kriging
from .latent import PointSets, append, check_observations, observed_factor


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
        check_observations(X)
        n = X.shape[-2]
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

    def weights_for(self, embedding: Any) -> Tensor:
        """Return the `batch x n` weights of the integral under another embedding's measure."""
        mass = embedding.measure._mass() * self.X.new_ones(int(self.unknown_mean), 1)
        return self._system.weights(embedding.potential(self.X).unsqueeze(-1), mass)[..., 0]

    def extend(self, Z: Tensor, noise: Tensor) -> "IntegralPosterior":
        """Also condition on `batch x q x d` points, observed with `batch x (q or 1)` noise."""
        X, noise = append(self.X, self.noise, Z, noise)
        return IntegralPosterior(self.embedding, X, noise, self.unknown_mean)

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        """Return the drop in variance from observing each set of `... x batch x q x d` points."""
        sets = PointSets(Z, self.weights.shape[:-1])
        if not sets.points.numel():
            return Z.new_zeros(sets.shape)
        cross = self.embedding.gram(self.X, sets.points)
        white = sets.by_set(self._system.whiten(cross - self._start_covariance))
        start = sets.by_set(self._start.mT @ (cross - self._start_covariance / 2))
        potential = self.embedding.potential(sets.points).unsqueeze(-2)
        with_integral = sets.by_set(potential - self.weights.unsqueeze(-2) @ cross - self._offset)

        prior = self.embedding.gram(Z, Z)
        floor = self._floor * prior.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1, True)
        factor = observed_factor(prior - start - start.mT - white @ white.mT, noise, floor)
        white = torch.linalg.solve_triangular(factor, with_integral, upper=False)
        return white.square().sum((-2, -1))
