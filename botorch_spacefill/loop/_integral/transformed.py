"""The average of an output whose model is on another scale, such as its logarithm."""

from functools import cached_property

import torch
from torch import Tensor

from ...analysis._propagate import sampled_mean
from ...measures._weights import choose
from ...models import Surrogate
from ...models._average import Average
from .estimate import OutputIntegral, satterthwaite_factor
from .integrals import Integrals

_NODES = 512
_LEAST_EFFECTIVE = 100  # The values are peaked if the tilted sample is worth fewer points.
_MOST_CHANGE = 20  # An earlier row lies within this distance of the last, on the model's scale.


class TransformedIntegral(OutputIntegral):
    """The average I of ``h(z)``, for a model of z and the inverse h of its scale.

    The history's last row is the average of ``h(m)`` for the posterior mean m, with an error from
    draws. The earlier rows follow from it, since to first order::

        change in I = E[h'(m)] * (change in the average of z under the measure tilted by h'(m))

    and the likeliest GP gives that average after each point.
    """

    def __init__(
        self, model: Surrogate, integrals: Integrals, exact_weights: Tensor | None
    ) -> None:
        super().__init__(model._averages[0], integrals, exact_weights)
        self._model, self._scale = model, model._fitted.scale

    @cached_property
    def _predicted(self) -> Tensor:
        """The likeliest GP's ``h(m)`` at the measure's sample."""
        best, sample = self.average.parts[0], self._sample
        m = best.member.form.apply(
            self._integrals.sample, best.member.Z, best.solution.coefficients
        )
        return self._scale.inverse(sample.shift + sample.unit * (best.solution.constant + m))

    @cached_property
    def _slopes(self) -> Tensor:
        """``h'(m)`` at the measure's sample, over the slope of h at the average."""
        return self._scale.slope(self._predicted.mean()) / self._scale.slope(self._predicted)

    @cached_property
    def history(self) -> tuple[Tensor, Tensor]:
        sample, best, Z = self._sample, self.average.parts[0], self._integrals.sample
        scale, tilted, gram = self._scale, self._slopes / self._slopes.sum(), best.member.form.gram
        nodes = Z[choose(tilted, (torch.arange(_NODES).to(Z) + 0.5) / _NODES)[0]]
        cross, prior = gram(best.member.Z, nodes).mean(1, True), gram(nodes, nodes).mean()
        means, variances = (each[:, 0] for each in best.solution.predict_in_turn(cross, prior))
        value, last_errors = sampled_mean(self._model, self._integrals.domain.measure)
        # The changes are made on the model's scale, so that every row is a value that h can give.
        changes = self._slopes.mean() * sample.unit * (means - means[-1])
        values = scale.inverse(scale.forward(value) + changes.clamp(-_MOST_CHANGE, _MOST_CHANGE))
        error = max(last_errors) * satterthwaite_factor(best.solution.surprises())
        values[-1], errors = value, error * (variances / variances[-1]).sqrt()
        if self._exact_weights is not None:
            values[-1] = self._exact_weights @ scale.inverse(sample.shift + sample.unit * sample.y)
            errors[-1] = 0.0
        return values, errors + torch.finfo(Z.dtype).eps * values.abs()

    def calibrated(self) -> Average:
        return self.average

    def surprise(self, X: Tensor, Y: Tensor, slack: float) -> float:
        """Y are on the model's scale, and the slack is in raw units."""
        return super().surprise(X, Y, float(slack * self._scale.slope(self.history[0][-1]).abs()))

    def is_peaked(self, shares: Tensor) -> bool:
        return bool(self._slopes.sum().square() / self._slopes.square().sum() < _LEAST_EFFECTIVE)
