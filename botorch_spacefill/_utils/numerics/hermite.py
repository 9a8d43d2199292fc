"""Functions of normal variables, as series of Hermite polynomials.

With the orthonormal polynomials H_k and a standard normal z, a function is ``sum_k c_k H_k(z)``.
By Mehler's formula, two such values whose z have the correlation r have the covariance::

    sum over k >= 1 of c_k c'_k r^k
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

_NODES = 64  # Enough for exp(z) at a standard deviation of 5.
_DEGREE = 24  # At a deviation of 2.5, exp(z) has 1e-8 of its variance in higher degrees.


@cache
def _rule() -> np.ndarray:
    return np.stack(np.polynomial.hermite_e.hermegauss(_NODES))


def hermite_rule(like: Tensor) -> tuple[Tensor, Tensor]:
    """Return Gauss's nodes and weights for a standard normal, to broadcast in front of `like`."""
    z, weights = torch.tensor(_rule(), device=like.device).view(2, -1, *[1] * like.ndim)
    return z, weights / weights.sum()


def hermite_coefficients(values: Tensor) -> Tensor:
    """Map values at the rule's nodes to the c_k. The last one takes all the variance left.

    Both run along the first dimension. A value that is not finite counts as the central one.
    """
    z, weights = hermite_rule(values.new_zeros(()))
    centre = values[_NODES // 2]
    values = torch.where(values.isfinite(), values - centre, 0.0)
    hermite = [torch.ones_like(z), z]
    for k in range(1, _DEGREE):
        hermite.append((z * hermite[k] - k**0.5 * hermite[k - 1]) / (k + 1) ** 0.5)
    terms = torch.tensordot(torch.stack(hermite) * weights, values, 1)
    left = torch.tensordot(weights, values**2, 1) - terms.square().sum(0)
    return torch.cat([terms[:1] + centre, terms[1:], left.clamp_min(1e-300).sqrt()[None]])


def mehler_terms(left: Tensor, correlation: Tensor, right: Tensor) -> Iterator[Tensor]:
    """Yield the `... x a x b` terms of the covariances, from `k x ... x (a or b)` coefficients."""
    power = correlation
    for own, other in zip(left[1:], right[1:], strict=True):
        yield own[..., None] * power * other[..., None, :]
        power = power * correlation
