"""The estimate of the average of exp(f), from a model of f."""

from functools import cached_property

import torch
from scipy.special import stdtrit
from torch import Tensor

from ...analysis._propagate import sampled_mean
from ...measures._weights import choose
from ...models import Surrogate
from ...models._average import Average
from .estimate import IntegralEstimate
from .integrals import Integrals

_NODES = 512
_LEAST_EFFECTIVE = 100  # Of the measure's sample, when each point is weighted by its value.


class LogEstimate(IntegralEstimate):
    """Its last row is the average of exp(m), for the posterior mean m, with an error from draws.

    The earlier rows are scaled from that. To first order, the average changes in proportion to that
    of f under the measure times exp(m), which the likeliest GP gives after each point.
    """

    def __init__(
        self, model: Surrogate, integrals: Integrals, exact_weights: Tensor | None
    ) -> None:
        super().__init__(model._averages[0], integrals, exact_weights)
        self._model = model

    @cached_property
    def _tilted(self) -> Tensor:
        """The weights of the measure's sample."""
        best, Z = self.average.parts[0], self._integrals.sample
        values = best.member.form.apply(Z, best.member.Z, best.solution.coefficients)
        return (self._sample.unit * values).softmax(0)

    @cached_property
    def history(self) -> tuple[Tensor, Tensor]:
        sample, best, Z = self._sample, self.average.parts[0], self._integrals.sample
        nodes = Z[choose(self._tilted, (torch.arange(_NODES).to(Z) + 0.5) / _NODES)[0]]
        gram = best.member.form.gram
        cross, prior = gram(best.member.Z, nodes).mean(1, True), gram(nodes, nodes).mean()
        means, variances = (each[:, 0] for each in best.solution.predict_in_turn(cross, prior))
        value, reach = sampled_mean(self._model, self._integrals.domain.measure)
        # As for a plain integral, a few large residuals leave the scale few degrees of freedom.
        squares = best.solution.surprises().clamp_min(1e-300)
        degrees = max(len(squares) - 1, 1)
        effective = min(degrees, float(squares.sum() ** 2 / (squares @ squares)))
        error = max(reach) * float(stdtrit(effective, 0.975) / stdtrit(degrees, 0.975))
        values = value * (sample.unit * (means - means[-1])).clamp(-20, 20).exp()
        errors = error * (variances / variances[-1]).sqrt()
        if self._exact_weights is not None:
            values[-1] = self._exact_weights @ (sample.shift + sample.unit * sample.y).exp()
            errors[-1] = 0.0
        return values, errors + torch.finfo(Z.dtype).eps * values

    def calibrated(self) -> Average:
        return self.average

    def surprise(self, X: Tensor, Y: Tensor, slack: float) -> float:
        """Y are logarithms, and the slack is in raw units."""
        return super().surprise(X, Y, float(slack / self.history[0][-1]))

    def is_peaked(self, shares: Tensor) -> bool:
        return bool(1 / self._tilted.square().sum() < _LEAST_EFFECTIVE)
