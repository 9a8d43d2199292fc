"""One model of a log-likelihood's values: a trend, and a surrogate of what that misses."""

import math
from functools import cache, cached_property

import torch
from torch import Tensor

from ..._utils.inputs import to_array
from ...measures import GaussianMeasure
from ...models._average import Average, Values
from ...models._coordinates import Coordinates
from ...models._data import Data
from ...models._fitting.families import UNKNOWN_NOISE, Family, Prior, Smooth
from ...models._fitting.members import Part, Sample
from ...models._fitting.weighing import fit_sample
from .trend import Trend

# Depths below the best value, in units of the scale: the depth of the posterior's bulk.
_HINGE = 0.7  # From here on the noise grows, so that the GPs attend to the peak.
_NEAR = 2  # The points that judge between opinions.
_FLOOR = 20  # All values below this are alike.
_EXACT = 0.01  # The noise at the peak, beside that one scale past the hinge, if there is none.
_MATCH = 0.03  # The relative error in a depth up to which a trend matches it.
_TRUSTED = 0.7  # A deviation of the log-likelihood up to this calls for no caution.
_FADING = 0.5  # In scales: the caution at which half of a GP's rise above the best value is lost.
_NUGGET = Prior([-12.0], 6.0, bounds=(-30.0, 5.0))


@cache
def _normal_coordinates(k: int, device: torch.device) -> Coordinates:
    return Coordinates.of(GaussianMeasure([0.0] * k, [1.0] * k)._on(device))


class _Residuals(Sample):
    """Whitened points, whose noise has a known shape. Rotated axes leave only the RBF families."""

    def __init__(self, V: Tensor, residuals: Tensor, shape: Tensor, noisy: bool) -> None:
        coordinates = _normal_coordinates(V.shape[1], V.device)
        super().__init__(coordinates, Data(V, residuals[:, None], None, True), coordinates(V), 0)
        self._shape, self._prior = shape, UNKNOWN_NOISE if noisy else _NUGGET

    @cached_property
    def families(self) -> list[Family]:
        alike, free = (Smooth(self.coordinates, self._prior, each) for each in (True, False))
        free.leader, alike.noise_shape, free.noise_shape = alike, self._shape, self._shape
        return [alike, free]


class Opinion:
    """For values y whose best is zero, at standard points U::

        squeeze(y) = squeeze(trend(U)) + GP(whitened U),    squeeze(y) = knee asinh(y / knee)

    Attributes:
        loss: The negative log density of each value near the peak, given the other values.
        near: The number of those values.
        is_matched: Whether the trend alone gives each value.
        proof: The share of its witnesses that the trend has not used up on its parameters. Those
            are the values near the peak, or else those at any depth that it matches.
    """

    def __init__(
        self, trend: Trend, U: Tensor, y: Tensor, scale: float, knee: float, noisy: bool
    ) -> None:
        self.trend, self._knee, self._floor = trend, knee * scale, -_FLOOR * scale
        self._fading = _FADING * scale
        self._middle, self.whitening = _frame(trend, U, torch.softmax(2 * y / scale, 0))
        misses = (y / scale).asinh() - (U.new_tensor(trend(to_array(U))) / scale).asinh()
        y = y.clamp_min(self._floor)
        depth = 2 * (-y / scale / 2).asinh()
        shape = (1 + (depth - _HINGE).relu() ** 2 / (1 if noisy else _EXACT)) ** 2
        sample = _Residuals(self.whiten(U), self._squeeze(y) - self._trend(U), shape, noisy)
        self.average, is_near = fit_sample(sample), y >= -_NEAR * scale

        likeliest = Part(self.average.parts[0].member, sample.y, 1.0, self.average.parts[0].optimum)
        self._quick, best = Average(sample, [likeliest], {}), likeliest.solution
        variances = sample.unit**2 * best.scale / best.system.diagonal * (1 + (y / self._knee) ** 2)
        self.loss = float((variances.log() + best.surprises())[is_near].sum()) / 2
        self.near = int(is_near.sum())
        self.is_matched = misses.abs() < _MATCH
        self.proof = max(1 - trend.size / max(self.near, int(self.is_matched.sum())), 0)
        # The trend has seen these points, so its residuals there are smaller than elsewhere.
        self._unit = sample.unit / math.sqrt(max(self.proof, 0.25))
        self.noise = self._unit**2 * self.average.noise

    def _squeeze(self, values: Tensor) -> Tensor:
        return values.where(values > 0, self._knee * (values / self._knee).asinh())

    def _trend(self, U: Tensor) -> Tensor:
        return self._squeeze(U.new_tensor(self.trend(to_array(U))).clamp_min(self._floor))

    def whiten(self, U: Tensor) -> Tensor:
        return (U - self._middle) @ self.whitening

    def _moments(self, average: Average, U: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        """Return the mean of what the trend misses, and its variance or covariance."""
        sample = average.sample
        mean, spread = average.moments(Values(sample.coordinates(self.whiten(U))), joint)
        return sample.shift + sample.unit * mean, self._unit**2 * spread

    def covariance(self, U: Tensor) -> Tensor:
        """Return that of the log-likelihood, with the squeeze taken as linear at the mean."""
        residual, covariance = self._moments(self.average, U, joint=True)
        slopes = ((self._trend(U) + residual) / self._knee).clamp(-3, 0).cosh()
        return slopes * covariance * slopes[:, None]

    def values(self, U: Tensor, caution: float, is_quick: bool = False) -> Tensor:
        """Return the mean, lowered where it is a guess: exp would make a peak of any overshoot.

        Far from its data a smooth GP can overshoot by several huge deviations. So its rise above
        both the best value and the trend also fades. If it `is_quick`, it asks the likeliest GP.
        """
        trend = self._trend(U)
        residual, variance = self._moments(self._quick if is_quick else self.average, U, False)
        doubt = caution * (variance.sqrt() - _TRUSTED).relu()
        rise = (residual + trend.clamp_max(0)).relu()
        low = trend + residual - doubt - rise * doubt**2 / (doubt**2 + self._fading**2)
        return low.where(low > 0, self._knee * (low / self._knee).clamp_min(-100).sinh())


def _frame(trend: Trend, U: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the whitening of weighted points, each taken from its own bell's mean."""
    # Every point in the better half counts a little, so that few good ones leave no axis empty.
    weights, V = 0.98 * weights + 0.02 * (weights >= weights.median()) / len(U), U.clone()
    owners = torch.as_tensor(trend.owners(to_array(U)), device=U.device)
    for bell in owners.unique():
        own = weights * (owners == bell)
        V[owners == bell] -= own @ U / own.sum().clamp_min(1e-300)
    values, vectors = torch.linalg.eigh(V.T * weights @ V)
    values = values.clamp_min(1e-10 * values[-1]) if values[-1] > 0 else torch.ones_like(values)
    return weights @ U / weights.sum(), vectors / values.sqrt()
