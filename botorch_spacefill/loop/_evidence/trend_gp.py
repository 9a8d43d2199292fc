"""One candidate model of a log-likelihood: a parametric trend, and a GP of its residuals."""

import math
from functools import cache, cached_property

import torch
from torch import Tensor

from ..._utils.inputs import to_array
from ...measures import GaussianMeasure
from ...models._average import Average
from ...models._coordinates import Coordinates
from ...models._data import Data
from ...models._fitting.families import UNKNOWN_NOISE, Family, Prior, Smooth
from ...models._fitting.members import Part, Sample
from ...models._fitting.replicates import Replicates
from ...models._fitting.weighing import fit_sample
from ...models._gp import Values
from .trend import Trend

# A depth is a distance below the best value. These three are in units of a model's `scale`.
_NOISE_DEPTH = 0.7  # Deeper values get more noise, so that the GPs attend to the peak.
_SCORED_DEPTH = 2  # Only values above this depth count in the leave-one-out loss.
_FLOOR_DEPTH = 20  # Deeper values are raised to this depth.
_NOISELESS_RATIO = 0.01  # Without noise in f, the shaped noise grows faster by this divisor.
_MATCH_ERROR = 0.03  # The trend matches a value if its relative error in depth is below this.
_FREE_DEVIATION = 0.7  # The lower bound penalises only the standard deviation beyond this.
_HALVING_PENALTY = 0.5  # A penalty of so many scales halves the GP's rise above the best value.
_NUGGET = Prior([-12.0], 6.0, bounds=(-30.0, 5.0))


@cache
def _normal_coordinates(k: int, device: torch.device) -> Coordinates:
    return Coordinates.of(GaussianMeasure([0.0] * k, [1.0] * k)._on(device))


class _Residuals(Sample):
    """Residuals at whitened points, with noise of a known shape.

    Whitening rotates the axes, so only the RBF families suit these points.
    """

    def __init__(self, V: Tensor, residuals: Tensor, shape: Tensor, noisy: bool) -> None:
        coordinates = _normal_coordinates(V.shape[1], V.device)
        super().__init__(coordinates, Data(V, residuals[:, None], None, True), coordinates(V), 0)
        self._shape, self._prior = shape, UNKNOWN_NOISE if noisy else _NUGGET
        self.replicates = Replicates.none(residuals)  # Points crowd about a peak on purpose.

    @cached_property
    def families(self) -> list[Family]:
        alike, free = (Smooth(self.coordinates, self._prior, each) for each in (True, False))
        free.leader, alike.noise_shape, free.noise_shape = alike, self._shape, self._shape
        return [alike, free]


class TrendGP:
    """A warped GP of log-likelihoods y, whose maximum is zero, at standardised points U::

        warp(y) = warp(trend(U)) + GP(whiten(U)),    warp(y) = w asinh(y / w)

    The warp is linear near the peak and logarithmic far below it, and w is `warp_width` times
    `scale`.

    Attributes:
        loss: The leave-one-out negative log density of the values near the peak.
        is_matched: Whether the trend alone predicts each value.
        free_share: The share of the degrees of freedom that the trend's parameters leave. It counts
            the values near the peak or the matched values, whichever are more.
        noise: The variance of the noise at the peak.
    """

    def __init__(
        self, trend: Trend, U: Tensor, y: Tensor, scale: float, warp_width: float, noisy: bool
    ) -> None:
        self.trend, self._width, self._floor = trend, warp_width * scale, -_FLOOR_DEPTH * scale
        self._halving = _HALVING_PENALTY * scale
        self._middle, self.whitening = _whitening(trend, U, torch.softmax(2 * y / scale, 0))
        misfits = (y / scale).asinh() - (U.new_tensor(trend(to_array(U))) / scale).asinh()
        y = y.clamp_min(self._floor)
        depth = 2 * (-y / scale / 2).asinh()
        shape = (1 + (depth - _NOISE_DEPTH).relu() ** 2 / (1 if noisy else _NOISELESS_RATIO)) ** 2
        sample = _Residuals(self.whiten(U), self._warp(y) - self._trend(U), shape, noisy)
        self.average, is_scored = fit_sample(sample), y >= -_SCORED_DEPTH * scale

        first = self.average.parts[0]
        self._likeliest = Average(
            sample, [Part(first.member, sample.y, 1.0, scale=first.scale)], {}
        )
        best = first.solution
        # The last factor is the squared slope of the inverse warp, which restores raw units.
        variances = (
            sample.unit**2 * best.scale / best.system.diagonal * (1 + (y / self._width) ** 2)
        )
        self.loss = float((variances.log() + best.surprises())[is_scored].sum()) / 2
        self.is_matched = misfits.abs() < _MATCH_ERROR
        count = max(int(is_scored.sum()), int(self.is_matched.sum()))
        self.free_share = max(1 - trend.size / count, 0)
        # The trend was fitted to these points, so its residuals are smaller there than elsewhere.
        self._unit = sample.unit / math.sqrt(max(self.free_share, 0.25))
        self.noise = self._unit**2 * self.average.noise

    def _warp(self, values: Tensor) -> Tensor:
        return values.where(values > 0, self._width * (values / self._width).asinh())

    def _trend(self, U: Tensor) -> Tensor:
        return self._warp(U.new_tensor(self.trend(to_array(U))).clamp_min(self._floor))

    def whiten(self, U: Tensor) -> Tensor:
        return (U - self._middle) @ self.whitening

    def _moments(self, average: Average, U: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        """Return the mean of the trend's residual, and the residual's variance or covariance."""
        sample = average.sample
        mean, spread = average.moments(Values(sample.coordinates(self.whiten(U))), joint)
        return sample.shift + sample.unit * mean, self._unit**2 * spread

    def covariance(self, U: Tensor) -> Tensor:
        """Return the covariance of the log-likelihood, with the warp linearised at the mean."""
        residual, covariance = self._moments(self.average, U, joint=True)
        slopes = ((self._trend(U) + residual) / self._width).clamp(-3, 0).cosh()
        return slopes * covariance * slopes[:, None]

    def lower_bound(self, U: Tensor, deviations: float, likeliest_only: bool = False) -> Tensor:
        """Return a lower confidence bound of the log-likelihood. With no `deviations`, its mean.

        The exponential would turn any overshoot of the mean into a peak. Far from its data a smooth
        GP can overshoot by several huge standard deviations, so the penalty also shrinks the GP's
        rise above both the best value and the trend. Asking only the likeliest GP is quicker.
        """
        trend, average = self._trend(U), self._likeliest if likeliest_only else self.average
        residual, variance = self._moments(average, U, joint=False)
        penalty = deviations * (variance.sqrt() - _FREE_DEVIATION).relu()
        rise = (residual + trend.clamp_max(0)).relu()
        low = trend + residual - penalty - rise * penalty**2 / (penalty**2 + self._halving**2)
        return low.where(low > 0, self._width * (low / self._width).clamp_min(-100).sinh())


def _whitening(trend: Trend, U: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of weighted points, and the whitening of their pooled covariance."""
    # Every point in the better half counts a little, so that few good ones leave no axis empty.
    weights, V = 0.98 * weights + 0.02 * (weights >= weights.median()) / len(U), U.clone()
    labels = torch.as_tensor(trend.assign(to_array(U)), device=U.device)
    for label in labels.unique():
        own = weights * (labels == label)
        V[labels == label] -= own @ U / own.sum().clamp_min(1e-300)
    values, vectors = torch.linalg.eigh(V.T * weights @ V)
    values = values.clamp_min(1e-10 * values[-1]) if values[-1] > 0 else torch.ones_like(values)
    return weights @ U / weights.sum(), vectors / values.sqrt()
