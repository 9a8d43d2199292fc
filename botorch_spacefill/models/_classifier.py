"""A GP classifier: a smooth latent function, of which each run shows only the sign.

Unlike a regression on the labels, it grows sure on both sides of a sharp boundary.
"""

import math

import torch
from torch import Tensor

from ..embedding._formulas.stationary import matern

_STEPS, _LAST_SWEEPS, _RATE, _DAMPING = 60, 15, 0.15, 0.5
_MOST_TUNED = 200  # Only so many of the points choose the hyperparameters.
# The means and deviations of the normal priors, for logarithms: of each input's relevance, of the
# nonlinear part's inverse lengthscale, of its share, and of the noise's variance.
_RELEVANCE, _OTHERS = (0.0, 1.0), ((0.0, 0.7), (0.0, 1.0), (math.log(1e-4), 4.0))
_LEAST_NOISE = 1e-7


class Classifier:
    """The latent function is a constant, plus a linear function, plus a Matérn 5/2 GP, plus noise.

    Expectation propagation (EP) replaces each sign by a normal observation, or site, of precision t
    and mean v / t. The sites' marginal likelihood has the gradient of EP's, so a sweep of the sites
    alternates with a step of the hyperparameters.

    Args:
        features: `n x k`, of about unit variance, with the most telling points first.
        groups: The input to which each feature belongs.
        signs: n values of 1 or -1.
        lost: The chance that a positive value shows as -1.

    Attributes:
        log_score: The sum of the logarithms of each sign's chance, given the others.
    """

    def __init__(self, features: Tensor, groups: Tensor, signs: Tensor, lost: float) -> None:
        self._features, self._groups = features, groups
        priors = [_RELEVANCE] * (int(groups.max()) + 1) + [*_OTHERS]
        means, deviations = features.new_tensor(priors).T
        self._logs = means.clone().requires_grad_()
        optimiser, head = torch.optim.Adam([self._logs], _RATE), slice(_MOST_TUNED)
        sites = signs.new_zeros(2, len(signs))
        for _ in range(_STEPS):
            with torch.enable_grad():
                K = self._gram(features[head])
                sites[:, head], _ = _swept(K.detach(), signs[head], lost, sites[:, head])
                root, white = _factored(K, sites[:, head].clone())
                prior = ((self._logs - means) / deviations).square().sum()
                loss = root.diagonal().log().sum() + (white.square().sum() + prior) / 2
                (self._logs.grad,) = torch.autograd.grad(loss, self._logs)
            optimiser.step()
        self._logs = self._logs.detach()
        K = self._gram(features)
        for _ in range(_LAST_SWEEPS):
            sites, self.log_score = _swept(K, signs, lost, sites)
        (self._root, self._white), self._scales = _factored(K, sites), sites[0].sqrt()

    def _kernel(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        """Return the covariances of two sets without noise, and A's variances with it."""
        weights, (rate, share, noise) = self._logs[:-3].exp(), self._logs[-3:].exp()
        A, B = (each * (weights / weights.norm())[self._groups] for each in (A, B))
        inner, norms = A @ B.T, A.square().sum(1)
        r = rate * (norms[:, None] + B.square().sum(1) - 2 * inner).clamp_min(1e-30).sqrt()
        return 1 + inner + share * matern(r, 2), 1 + norms + share + noise + _LEAST_NOISE

    def _gram(self, features: Tensor) -> Tensor:
        K, variances = self._kernel(features, features)
        return K.diagonal_scatter(variances)

    def score(self, features: Tensor) -> Tensor:
        """Return the normal scores of the chances of a positive sign."""
        cross, variances = self._kernel(features, self._features)
        A = torch.linalg.solve_triangular(self._root, (cross * self._scales).T, upper=False)
        return self._white @ A / (variances - A.square().sum(0)).clamp_min(_LEAST_NOISE).sqrt()


def _factored(K: Tensor, sites: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Cholesky factor L of ``I + t^(1/2) K t^(1/2)``, and ``L^-1 v / t^(1/2)``."""
    scales = sites[0].sqrt()
    root = torch.linalg.cholesky(scales[:, None] * K * scales + torch.ones_like(scales).diag())
    means = sites[1] / scales.clamp_min(1e-150)
    return root, torch.linalg.solve_triangular(root, means[:, None], upper=False)[:, 0]


def _swept(K: Tensor, signs: Tensor, lost: float, sites: Tensor) -> tuple[Tensor, float]:
    """Move all the sites toward those that give each value the moments of a truncated normal.

    Without its site a value has a mean m and a deviation s. For z = sign m / s and the hazard
    h = phi(z) / Phi(z), truncation moves the mean by sign s h, and takes h (h + z) of the variance.
    At a sign of -1, the odds of a lost run add to Phi. Also return the log score.
    """
    root, white = _factored(K, sites)
    A = torch.linalg.solve_triangular(root, sites[0].sqrt()[:, None] * K, upper=False)
    mean, variance = white @ A, (K.diagonal() - A.square().sum(0)).clamp_min(1e-14)
    precision = (1 / variance - sites[0]).clamp_min(1 / K.diagonal())
    m, s = (mean / variance - sites[1]) / precision, precision.rsqrt()
    z = signs * m / s
    odds = (signs < 0) * signs.new_tensor(lost / (1 - lost))
    log_mass = torch.special.log_ndtr(z).logaddexp(odds.log())
    hazard = (-z.square() / 2 - log_mass).exp() / math.sqrt(2 * math.pi)
    taken = (hazard * (hazard + z)).clamp(1e-6, 1 - 1e-6)
    t = precision * taken / (1 - taken)
    matched = torch.stack([t, t * m + (precision + t) * signs * s * hazard])
    return sites.lerp(matched, _DAMPING), float(log_mass.sum()) + len(z) * math.log1p(-lost)
