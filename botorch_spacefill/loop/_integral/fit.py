"""The models and the estimates of a loop's outputs, given its values."""

from functools import cached_property

import torch
from torch import Tensor

from ..._utils.rows import new_rows
from ...models import Surrogate
from ...models._average import Average
from ...models._coordinates import Coordinates
from ...models._data import Data
from ...models._fitting.weighing import fit_outputs
from ...models._gp import Values
from ...models._scales import PLAIN, OutcomeScale
from ...models._stored import Fitted, dump, load
from .estimate import OutputIntegral
from .integrals import COARSE_SIZE, Integrals
from .transformed import TransformedIntegral


class LoopFit:
    """It is fitted afresh to `data` that are on the `scale`, so it depends on those alone."""

    def __init__(self, integrals: Integrals, data: Data, scale: OutcomeScale) -> None:
        self._integrals, self.data, self._scale = integrals, data, scale
        self.averages = fit_outputs(integrals.domain.coordinates, data, is_careful=True)

    def is_of(self, data: Data) -> bool:
        pairs = zip(self.data[:3], data[:3], strict=True)
        return all(a is b if a is None or b is None else torch.equal(a, b) for a, b in pairs)

    @cached_property
    def estimates(self) -> list[OutputIntegral]:
        domain = self._integrals.domain
        weights = domain.exact_weights(self.data.X)
        if not self._scale.is_affine:
            fitted = as_fitted(domain.coordinates, self.data, self.averages, self._scale)
            model = Surrogate(fitted, torch.float64)
            outputs = (model.subset_output([j]) for j in range(model.num_outputs))
            return [TransformedIntegral(each, self._integrals, weights) for each in outputs]
        return [OutputIntegral(average, self._integrals, weights) for average in self.averages]

    @cached_property
    def shares(self) -> Tensor:
        return self._integrals.shares(self.averages[0].sample.Z)

    def histories(self, failed: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return each output's mean after each point, and its whole standard error."""
        pairs = zip(self.estimates, self._failure_errors(failed), strict=True)
        return [(each.history[0], each.history[1].hypot(error)) for each, error in pairs]

    def _failure_errors(self, failed: Tensor) -> Tensor:
        """Return the standard error that failed points add to each output's average::

            sqrt(p^2 + r^2) * (largest value - least value) / 2

        A function often fails where it is extreme, so its values elsewhere may not foretell it
        there. The 95% interval allows for the model to be off by the whole range of the values, in
        which its own predictions at failed points count too. p is the probability of lying nearest
        to a failed point. Their region may reach as far as the points around them, so p is itself
        uncertain by r, the probability that only the second nearest point has failed.
        """
        X, Y = self.data.X, self.data.Y
        if not len(failed := new_rows(failed, X)):
            return torch.zeros_like(Y[0])
        Z = self._integrals.domain.encode(torch.cat([X, failed]))
        p, points = self._integrals.shares(Z)[len(X) :].sum(), Values(Z[len(X) :])
        sample = self._integrals.sample[: 4 * COARSE_SIZE]
        rows = torch.cdist(sample, Z).topk(2, largest=False).indices
        is_unknown = (sample != Z[rows[:, 0]]).any(1)  # A finite measure's points may have values.
        r = (is_unknown & (rows[:, 0] < len(X)) & (rows[:, 1] >= len(X))).double().mean()
        predicted = [average.raw_moments(points, joint=False)[0] for average in self.averages]
        values = torch.cat([Y, torch.stack(predicted, 1)])
        least, largest = self._scale.inverse(values).aminmax(dim=0)
        return p.hypot(r) * (largest - least) / 2

    def calibrated(self) -> list[Average]:
        """Return the outputs' GPs, without the factorisations, which take nearly all the memory."""
        coordinates = self._integrals.domain.coordinates
        averages = [estimate.calibrated() for estimate in self.estimates]
        fitted = as_fitted(coordinates, self.data, averages, PLAIN)  # No GP depends on the scale.
        return list(load(dump(fitted), coordinates.description, self.data, fitted.names).averages)


def as_fitted(
    coordinates: Coordinates, data: Data, averages: list[Average], scale: OutcomeScale
) -> Fitted:
    names = [f"output {j}" for j in range(len(averages))]
    return Fitted(coordinates, data, averages, names, len(data.X), (scale,) * len(names))
