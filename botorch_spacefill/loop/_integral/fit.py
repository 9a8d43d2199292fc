"""The models and the estimates of a loop's outputs, given its values."""

from functools import cached_property

import torch
from torch import Tensor

from ..._tables.description import Description
from ..._utils.rows import new_rows
from ...models import Surrogate
from ...models._average import Average
from ...models._data import Data, Request
from ...models._fitted import Fitted
from ...models._fitting.outputs import fit_outputs
from ...models._gp import Values
from ...models._stored import dump, load
from ...quadrature._model.warped import warped_integral
from .estimate import OutputIntegral
from .integrals import COARSE_SIZE, Integrals
from .transformed import TransformedIntegral


class LoopFit:
    """It is fitted afresh to raw `data`, so it depends on those alone.

    Args:
        log: As `log_outcome`.
        learns_inputs: Whether it may leave the domain's coordinates.
    """

    def __init__(
        self, integrals: Integrals, data: Data, log: bool | None, learns_inputs: bool
    ) -> None:
        self._integrals, self.data, self._log = integrals, data, log
        requests = requests_of(data, log)
        coordinates = integrals.domain.coordinates
        self.averages = fit_outputs(coordinates, data, requests, learns_inputs=learns_inputs)

    def is_of(self, data: Data) -> bool:
        pairs = zip(self.data[:3], data[:3], strict=True)
        return all(a is b if a is None or b is None else torch.equal(a, b) for a, b in pairs)

    @cached_property
    def estimates(self) -> list[OutputIntegral]:
        domain = self._integrals.domain
        weights = domain.exact_weights(self.data.X)
        found = {
            j: OutputIntegral(average, self._integrals, weights)
            for j, average in enumerate(self.averages)
            if average.sample.scale.is_affine
        }
        if warped := [j for j in range(len(self.averages)) if j not in found]:
            fitted = as_fitted(self.data, self.averages, self._log).outputs(warped)
            moments = warped_integral(Surrogate(fitted, torch.float64), domain.measure)[:2]
            for j, last in zip(warped, torch.stack(moments, 1), strict=True):
                found[j] = TransformedIntegral(self.averages[j], self._integrals, weights, last)
        return [found[j] for j in range(len(found))]

    @cached_property
    def shares(self) -> Tensor:
        return self._integrals.shares(self._integrals.domain.encode(self.data.X))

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
        p = self._integrals.shares(Z)[len(X) :].sum()
        sample = self._integrals.sample[: 4 * COARSE_SIZE]
        rows = torch.cdist(sample, Z).topk(2, largest=False).indices
        is_unknown = (sample != Z[rows[:, 0]]).any(1)  # A finite measure's points may have values.
        r = (is_unknown & (rows[:, 0] < len(X)) & (rows[:, 1] >= len(X))).double().mean()
        points = Values(self.averages[0].sample.coordinates.encode(failed))
        predicted = [each.sample.outcomes(each.project(points).mean) for each in self.averages]
        least, largest = torch.cat([Y, torch.stack(predicted, 1)]).aminmax(dim=0)
        return p.hypot(r) * (largest - least) / 2

    def without_factors(self, description: Description) -> list[Average]:
        """Return the outputs' GPs, without the factorisations, which take nearly all the memory."""
        fitted = as_fitted(self.data, self.averages, self._log)
        return load(dump(fitted), description, self.data, fitted.requests)


def requests_of(data: Data, log: bool | None) -> tuple[Request, ...]:
    """A function's values are what they are, so none is distrusted."""
    return (Request(log, doubts_values=False),) * data.Y.shape[1]


def as_fitted(data: Data, averages: list[Average], log: bool | None) -> Fitted:
    names = [f"output {j}" for j in range(len(averages))]
    return Fitted(data, averages, names, len(data.X), requests_of(data, log))
