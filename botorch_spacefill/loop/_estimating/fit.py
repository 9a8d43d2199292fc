"""The models and the estimates of a loop's outputs, given its values."""

from functools import cached_property
from typing import Any

import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import ChainedOutcomeTransform, Log
from torch import Tensor

from ..._tables.description import Description
from ...models import Surrogate
from ...models._average import Average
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
            model = self._surrogate(
                self._integrals.domain.coordinates, self.averages, torch.float64
            )
            outputs = (model.subset_output([j]) for j in range(model.num_outputs))
            return [LogEstimate(each, self._integrals, weights) for each in outputs]
        return [IntegralEstimate(average, self._integrals, weights) for average in self.averages]

    @cached_property
    def shares(self) -> Tensor:
        return self._integrals.shares(self.averages[0].sample.Z)

    def model(self) -> SingleTaskGP | ModelListGP:
        models = [likeliest_model(average, self.data.X) for average in self.averages]
        for model in models if self._is_log else ():
            steps: Any = {"log": Log(), "standardize": model.outcome_transform}
            model.outcome_transform = ChainedOutcomeTransform(**steps).eval()
        return models[0] if len(models) == 1 else ModelListGP(*models).eval()

    def surrogate(self, description: Description, dtype: torch.dtype) -> Surrogate:
        coordinates = self._integrals.domain.coordinates.described(description)
        return self._surrogate(coordinates, [each.calibrated() for each in self.estimates], dtype)

    def _surrogate(
        self, coordinates: Coordinates, averages: list[Average], dtype: torch.dtype
    ) -> Surrogate:
        names, n = [f"output {j}" for j in range(len(averages))], len(self.data.X)
        return Surrogate(Fitted(coordinates, self.data, averages, names, n, self._is_log), dtype)
