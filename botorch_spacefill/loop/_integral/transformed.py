"""The average of an output whose model is on another scale, such as its logarithm."""

from functools import cached_property

import torch
from torch import Tensor

from ...measures._weights import choose
from ...models._average import Average
from .estimate import OutputIntegral
from .integrals import Integrals

_NODES = 512
_LEAST_EFFECTIVE = 100  # The values are peaked if the tilted sample is worth fewer points.
_MOST_CHANGE = 20  # An earlier row lies within this distance of the last, on the model's scale.


class TransformedIntegral(OutputIntegral):
    """The average I of ``h(z)``, for a model of z and the inverse h of its scale.

    The history's last row is what `integrate` gives. The earlier rows follow from it, since to
    first order in the posterior mean m::

        change in I = E[h'(m)] * (change in the average of z under the measure tilted by h'(m))

    and the likeliest GP gives that average after each point.
    """

    def __init__(
        self, average: Average, integrals: Integrals, exact_weights: Tensor | None, last: Tensor
    ) -> None:
        """`last` holds the mean and the variance of I given all the values."""
        super().__init__(average, integrals, exact_weights)
        self._last, self._scale = last, average.sample.scale
        self._Z = average.sample.coordinates.encode(integrals.domain.sample)

    @cached_property
    def _predicted(self) -> Tensor:
        """The likeliest GP's ``h(m)`` at the measure's sample."""
        best = self.average.parts[0]
        m = best.member.form.apply(self._Z, best.member.Z, best.solution.coefficients)
        return self._sample.outcomes(best.solution.constant + m)

    @cached_property
    def _slopes(self) -> Tensor:
        """``h'(m)`` at the measure's sample, over the slope of h at the average."""
        return self._scale.slope(self._predicted.mean()) / self._scale.slope(self._predicted)

    @cached_property
    def history(self) -> tuple[Tensor, Tensor]:
        sample, best, Z = self._sample, self.average.parts[0], self._Z
        scale, tilted, gram = self._scale, self._slopes / self._slopes.sum(), best.member.form.gram
        nodes = Z[choose(tilted, (torch.arange(_NODES).to(Z) + 0.5) / _NODES)[0]]
        cross, prior = gram(best.member.Z, nodes).mean(1, True), gram(nodes, nodes).mean()
        means, variances, _ = (each[:, 0] for each in best.solution.predict_in_turn(cross, prior))
        value, variance = self._last
        # The changes are made on the model's scale, so that every row is a value that h can give.
        changes = self._slopes.mean() * sample.unit * (means - means[-1])
        values = scale.inverse(scale.forward(value) + changes.clamp(-_MOST_CHANGE, _MOST_CHANGE))
        values[-1], errors = value, (variance * variances / variances[-1]).sqrt()
        if self._exact_weights is not None:
            values[-1] = self._exact_weights @ sample.raw
            errors[-1] = 0.0
        return values, errors + torch.finfo(Z.dtype).eps * values.abs()

    def is_peaked(self, shares: Tensor) -> bool:
        return bool(self._slopes.sum().square() / self._slopes.square().sum() < _LEAST_EFFECTIVE)
