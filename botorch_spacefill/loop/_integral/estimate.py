"""One output's estimate of its integral, and how far to trust it."""

from functools import cached_property

import torch
from torch import Tensor

from ...models._average import Average
from ...models._gp import Values
from .integrals import BLOCKS, Integrals

# Values are few if they number under six, and under a fifth of all; a smooth f spreads its mass
# over more than half. A standard error below a tenth of the mass shows that the peak is resolved.
_FEW, _FEW_SHARE, _RESOLVED = 6, 0.2, 0.1


class OutputIntegral:
    """The integral of one output's model after each of n points, as `integrate` would give it.

    Args:
        exact_weights: Those of the values in the average itself, if they cover a finite measure.
    """

    def __init__(
        self, average: Average, integrals: Integrals, exact_weights: Tensor | None
    ) -> None:
        self.average, self._integrals, self._sample = average, integrals, average.sample
        self._exact_weights = None if self._sample.is_noisy else exact_weights
        self.is_exact = self._exact_weights is not None
        self.is_informative = self._sample.is_informative

    @cached_property
    def _own(self) -> tuple[Tensor, Tensor, Tensor]:
        """The n means, the members' own variances and their disagreement, in the sample's units."""
        average, pairs = self.average, []
        for part in average.parts:
            embedding, potential = self._integrals.of(part.member)
            pairs.append(part.solution.predict_in_turn(potential[:, None], embedding.energy()))
        each, variances, of_constants = (torch.cat(own, 1) for own in zip(*pairs, strict=True))
        means, offsets = each @ average.mix, each.new_tensor([p.offset for p in average.parts])
        variance = average.total(variances.T) + of_constants @ offsets
        return means, variance, (each - means[:, None]).square() @ average.weights

    @cached_property
    def _scaled(self) -> tuple[Tensor, Tensor]:
        """The n means and squared errors, in the sample's units."""
        (means, variances, disagreement), integrals = self._own, self._integrals
        change = means.new_zeros(BLOCKS)
        for part, share in zip(self.average.parts, self.average.mix, strict=True):
            missed = integrals.refined(part.member) - integrals.of(part.member).potential
            change = change + share * missed @ part.solution.coefficients
        means = means + change.mean()
        squares = variances + disagreement + change.var() / BLOCKS
        if self._exact_weights is not None:
            means[-1], squares[-1] = self._exact_weights @ self._sample.y, 0.0
        return means, squares

    @property
    def history(self) -> tuple[Tensor, Tensor]:
        """The mean after each point, and its standard error, in raw units."""
        (means, squares), shift, unit = self._scaled, self._sample.shift, self._sample.unit
        rounding = torch.finfo(torch.float64).eps * self._sample.raw.abs().max()
        return shift + unit * means, unit * squares.sqrt() + rounding

    def surprise(self, X: Tensor, Y: Tensor, slack: float) -> float:
        """Return the root mean square of the standardised errors with which it predicts raw Y.

        The first `slack` of each error is forgiven.
        """
        sample = self._sample
        means, variances = self.average.moments(Values(sample.coordinates.encode(X)), joint=False)
        Y = Y + (sample.outcomes(means) - Y).clamp(-slack, slack)
        errors = (sample.scale.forward(Y) - sample.shift) / sample.unit - means
        return float((errors**2 / (variances + self.average.noise)).mean().nan_to_num(1e300).sqrt())

    def is_peaked(self, shares: Tensor) -> bool:
        """Whether a few values carry most of the mass, and the GP cannot vouch for the rest.

        `shares` are the probabilities of lying nearest to each point.
        """
        masses = (self._sample.y - self._sample.y.median()).abs() * shares
        if not masses.any() or self._scaled[1][-1].sqrt() <= _RESOLVED * masses.sum():
            return False
        effective = masses.sum() ** 2 / (masses @ masses)  # Kish's effective sample size.
        return bool(effective < min(len(masses) * _FEW_SHARE, _FEW))
