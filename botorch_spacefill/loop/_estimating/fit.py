"""The models and the estimates of a loop's outputs, given its values."""

from functools import cached_property
from typing import Any

import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log
from torch import Tensor

from ..._tables.description import Description
from ..._utils.rows import new_rows
from ...models import Surrogate
from ...models._average import Average, Values
from ...models._coordinates import Coordinates
from ...models._data import Data
from ...models._fitting.weighing import fit_outputs
from ...models._plain import likeliest_model
from ...models._stored import Fitted
from .estimate import IntegralEstimate
from .integrals import Integrals
from .logarithmic import LogEstimate


class LoopFit:
    """It is always fitted afresh, so that it depends on the data alone."""

    def __init__(self, integrals: Integrals, data: Data, is_log: bool = False) -> None:
        self._integrals, self.data, self._is_log = integrals, data, is_log
        self.averages = fit_outputs(integrals.domain.coordinates, data, is_careful=True)

    def is_of(self, data: Data) -> bool:
        pairs = zip(self.data[:3], data[:3], strict=True)
        return all(a is b if a is None or b is None else torch.equal(a, b) for a, b in pairs)

    @cached_property
    def estimates(self) -> list[IntegralEstimate]:
        weights = self._integrals.exact_weights(self.data.X)
        if self._is_log:
            fitted = self._fitted(self._integrals.domain.coordinates, self.averages)
            model = Surrogate(fitted, torch.float64)
            outputs = (model.subset_output([j]) for j in range(model.num_outputs))
            return [LogEstimate(each, self._integrals, weights) for each in outputs]
        return [IntegralEstimate(average, self._integrals, weights) for average in self.averages]

    @cached_property
    def shares(self) -> Tensor:
        return self._integrals.shares(self.averages[0].sample.Z)

    def failure_errors(self, failed: Tensor) -> Tensor:
        """Return the standard error that failed points add to each output's average::

            P(the nearest point is one that failed) * (largest value - least value) / 2

        A function often fails where it is extreme, so its values elsewhere may not foretell it
        there. The 95% interval then holds if the model is off there by the whole range of the
        values, in which its own predictions at those points count too.
        """
        X, Y = self.data.X, self.data.Y
        if not len(failed := new_rows(failed, X)):
            return torch.zeros_like(Y[0])
        Z = self._integrals.domain.encode(torch.cat([X, failed]))
        share, points = self._integrals.shares(Z)[len(X) :].sum(), Values(Z[len(X) :])
        predicted = [average.raw_moments(points, joint=False)[0] for average in self.averages]
        values = torch.cat([Y, torch.stack(predicted, 1)])
        least, largest = (values.exp() if self._is_log else values).aminmax(dim=0)
        return share * (largest - least) / 2

    def model(self) -> SingleTaskGP | ModelListGP:
        models = [likeliest_model(average, self.data.X) for average in self.averages]
        for model in models if self._is_log else ():
            steps: Any = {"log": Log(), "standardize": model.outcome_transform}
            model.outcome_transform = ChainedOutcomeTransform(**steps).eval()
        return models[0] if len(models) == 1 else ModelListGP(*models).eval()

    def surrogate(
        self, description: Description, outputs: list[str] | None, failed: Tensor
    ) -> Surrogate:
        domain, averages = self._integrals.domain, [each.calibrated() for each in self.estimates]
        fitted = self._fitted(domain.coordinates.described(description), averages)
        fitted = fitted._replace(names=list(outputs or fitted.names), failed=failed.clone())
        return Surrogate(fitted, domain.measure.dtype)

    def _fitted(self, coordinates: Coordinates, averages: list[Average]) -> Fitted:
        names, n = [f"output {j}" for j in range(len(averages))], len(self.data.X)
        return Fitted(coordinates, self.data, averages, names, n, self._is_log)
