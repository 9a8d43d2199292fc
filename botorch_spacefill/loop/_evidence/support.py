"""Where the likelihood is not zero, learnt from which values were minus infinity."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

from ..._utils.numerics.cholesky import cholesky

_SWEEPS, _DAMPING = 60, 0.4
_RADIUS = 3.0  # The bulk of the posterior lies within so many of its own standard deviations.
# The kernel's linear term has variance 1. These are the variances of its quadratic and RBF terms.
_QUADRATIC_VARIANCE, _RBF_VARIANCE, _RBF_RATE = 0.01, 0.001, 4.0
# Outside the support the log probability keeps falling at this slope, which leads a search back in.
_LEAST_PROBABILITY, _OUTSIDE_SLOPE = 1e-30, 1e3
_LABEL_NOISE = 1e-7  # Noise of this variance is added to the GP before its sign is taken.


class SupportClassifier:
    """A probit GP that is positive where the likelihood is, fitted by expectation propagation.

    Points are whitened and then put on a sphere. That keeps planes and quadrics what they are,
    and gives far points no more say than near ones.
    """

    def __init__(self, V: Tensor, is_possible: Tensor) -> None:
        self._V, signs = V, 2 * is_possible.double() - 1
        K = _kernel(V, V)
        precisions, natural_means = torch.zeros_like(signs), torch.zeros_like(signs)
        for _ in range(_SWEEPS):
            self._condition(K, precisions, natural_means)
            mean, white = self._project(K)
            variance = (K.diagonal() - white.square().sum(0)).clamp_min(1e-14)
            # The cavity distribution leaves out a point's own label. It is then truncated at zero.
            spread = 1 / (1 / variance - precisions).clamp_min(1 / K.diagonal())
            centre = spread * (mean / variance - natural_means)
            deviation = (spread + _LABEL_NOISE).sqrt()
            score = signs * centre / deviation
            ratio = (-(score**2) / 2 - log_ndtr(score)).exp() / math.sqrt(2 * math.pi)
            mean = centre + signs * spread * ratio / deviation
            shrinkage = 1 - spread * ratio * (score + ratio) / deviation**2
            variance = spread * shrinkage.clamp_min(1e-6)
            precisions = precisions.lerp((1 / variance - 1 / spread).clamp_min(0), _DAMPING)
            natural_means = natural_means.lerp(mean / variance - centre / spread, _DAMPING)
        self._condition(K, precisions, natural_means)

    def _condition(self, K: Tensor, precisions: Tensor, natural_means: Tensor) -> None:
        self._roots = roots = precisions.sqrt()[:, None]
        self._factor = cholesky(roots * K * roots.T + torch.eye(len(K)).to(K), warn=False)
        explained = roots * torch.cholesky_solve(roots * (K @ natural_means[:, None]), self._factor)
        self._coefficients = natural_means - explained[:, 0]

    def _project(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        white = torch.linalg.solve_triangular(self._factor, self._roots * cross, upper=False)
        return self._coefficients @ cross, white

    def log_probability(self, V: Tensor, ramp: float = 1.0) -> Tensor:
        """Return the log probability of a finite value.

        The probability rises linearly from 0 to 1 within `ramp` standard deviations of the edge. A
        normal tail would leave a little probability even at a point that gave minus infinity, and a
        likelihood that rises toward that point would make much of it.
        """
        mean, white = self._project(_kernel(self._V, V))
        variance = (1 + _QUADRATIC_VARIANCE + _RBF_VARIANCE - white.square().sum(0)).clamp_min(
            0
        ) + _LABEL_NOISE
        share = (1 + mean / variance.sqrt() / ramp) / 2
        return share.clamp(_LEAST_PROBABILITY, 1).log() + _OUTSIDE_SLOPE * share.clamp_max(0)

    def moments(self, V: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance matrix of the GP."""
        mean, white = self._project(_kernel(self._V, V))
        return mean, _kernel(V, V) - white.T @ white + _LABEL_NOISE * torch.eye(len(V)).to(V)


def _kernel(A: Tensor, B: Tensor) -> Tensor:
    left, right = (
        torch.nn.functional.normalize(torch.nn.functional.pad(each, (0, 1), value=_RADIUS), dim=1)
        for each in (A, B)
    )
    cosine = left @ right.T
    return (
        cosine + _QUADRATIC_VARIANCE * cosine**2 + _RBF_VARIANCE * (_RBF_RATE * (cosine - 1)).exp()
    )
