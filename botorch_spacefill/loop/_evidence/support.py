"""Where the likelihood is not zero, learnt from which values were minus infinity."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

from ..._utils.numerics.cholesky import cholesky

_SWEEPS, _DAMPING = 60, 0.4
_RADIUS = 3.0  # Of the bulk of the posterior, in its own deviations.
# The variances of the quadratic and of the free part of the boundary, beside its flat part's 1.
_CURVED, _FREE, _FREE_RATE = 0.01, 0.001, 4.0
_NONE, _STEEP = 1e-30, 1e3  # Outside, it keeps falling, which leads a search back in.
_BLUR = 1e-7  # The variance of the noise in a sign.


class Boundary:
    """A GP that is positive where the likelihood is, fitted by expectation propagation.

    Points are whitened and then put on a sphere. That keeps planes and quadrics what they are,
    and gives far points no more say than near ones.
    """

    def __init__(self, V: Tensor, is_possible: Tensor) -> None:
        self._V, signs = V, 2 * is_possible.double() - 1
        K = _kernel(V, V)
        precisions, pulls = torch.zeros_like(signs), torch.zeros_like(signs)
        for _ in range(_SWEEPS):
            self._condition(K, precisions, pulls)
            mean, white = self._project(K)
            variance = (K.diagonal() - white.square().sum(0)).clamp_min(1e-14)
            # Each point's belief without its own sign, and then that belief cut at zero.
            spread = 1 / (1 / variance - precisions).clamp_min(1 / K.diagonal())
            centre = spread * (mean / variance - pulls)
            deviation = (spread + _BLUR).sqrt()
            score = signs * centre / deviation
            ratio = (-(score**2) / 2 - log_ndtr(score)).exp() / math.sqrt(2 * math.pi)
            mean = centre + signs * spread * ratio / deviation
            variance = spread * (1 - spread * ratio * (score + ratio) / deviation**2).clamp_min(
                1e-6
            )
            precisions = precisions.lerp((1 / variance - 1 / spread).clamp_min(0), _DAMPING)
            pulls = pulls.lerp(mean / variance - centre / spread, _DAMPING)
        self._condition(K, precisions, pulls)

    def _condition(self, K: Tensor, precisions: Tensor, pulls: Tensor) -> None:
        self._roots = roots = precisions.sqrt()[:, None]
        self._factor = cholesky(roots * K * roots.T + torch.eye(len(K)).to(K), warn=False)
        explained = roots * torch.cholesky_solve(roots * (K @ pulls[:, None]), self._factor)
        self._coefficients = pulls - explained[:, 0]

    def _project(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        white = torch.linalg.solve_triangular(self._factor, self._roots * cross, upper=False)
        return self._coefficients @ cross, white

    def log_probability(self, V: Tensor, ramp: float = 1.0) -> Tensor:
        """Return that of a finite value. It rises from 0 to 1 within `ramp` deviations of zero.

        A normal tail would leave a little probability even at a point that gave minus infinity,
        and a likelihood that rises toward it would make much of that.
        """
        mean, white = self._project(_kernel(self._V, V))
        variance = (1 + _CURVED + _FREE - white.square().sum(0)).clamp_min(0) + _BLUR
        share = (1 + mean / variance.sqrt() / ramp) / 2
        return share.clamp(_NONE, 1).log() + _STEEP * share.clamp_max(0)

    def moments(self, V: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance matrix of the GP."""
        mean, white = self._project(_kernel(self._V, V))
        return mean, _kernel(V, V) - white.T @ white + _BLUR * torch.eye(len(V)).to(V)


def _kernel(A: Tensor, B: Tensor) -> Tensor:
    left, right = (
        torch.nn.functional.normalize(torch.nn.functional.pad(each, (0, 1), value=_RADIUS), dim=1)
        for each in (A, B)
    )
    cosine = left @ right.T
    return cosine + _CURVED * cosine**2 + _FREE * (_FREE_RATE * (cosine - 1)).exp()
