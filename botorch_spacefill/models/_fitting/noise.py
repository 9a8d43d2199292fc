"""Noise that one fitted number does not describe: it varies, or only some of it is known."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
import torch
from torch import Tensor

from ..._utils.inputs import Array
from ...embedding._formulas.form import Form
from .._average import Average
from .._coordinates import Coordinates
from .._data import Data
from .families import Smooth
from .members import Sample
from .solution import Solution, System
from .weighing import fit_sample

_LEAST_SETTINGS = 5  # With fewer replicated ones, no trend in the noise can be checked.
_LEAST_GAIN = 3.0  # In the log likelihood of the replicates' spreads, each predicted by the others.
_LEAST_SHARE = 1e-4  # Of the pooled variance. Replicates that agree better do so by rounding.
_NEGLIGIBLE = 1e-6  # Noise with this share of the values' variance has no shape worth learning.
_PRIOR_DEVIATION = 2.0  # Of the logarithm of an unknown variance, about that of all the noise.


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """The variance ``exp(constant + K(z, centres) @ coefficients)``, for an RBF kernel K."""

    coordinates: Coordinates
    constant: float
    parameters: Array  # The kernel's.
    centres: Tensor
    coefficients: Tensor

    @classmethod
    def even(cls, coordinates: Coordinates, variance: float) -> "NoiseLevel":
        none = coordinates.bounds[:0]
        return cls(coordinates, math.log(variance), np.zeros(coordinates.dim), none, none[:, 0])

    @cached_property
    @torch.inference_mode(False)
    def _form(self) -> Form:
        return Smooth(self.coordinates, None, alike=False).form(self.parameters)

    def __call__(self, Z: Tensor) -> Tensor:
        """Return it at `... x q x d` encoded points."""
        return (self.constant + self._form.gram(Z, self.centres) @ self.coefficients).exp()


class _Spreads(Sample):
    @cached_property
    def families(self) -> list[Smooth]:  # type: ignore[override]
        return [Smooth(self.coordinates, self.noise_prior, alike=False)]


def varying_noise(average: Average) -> NoiseLevel | None:
    """Return the noise that a fit's replicates show, if it is not the same everywhere.

    At a setting with k + 1 runs, the variance s² is the noise's times a chi-squared over k. So a GP
    smooths ``log s² - digamma(k / 2) + log(k / 2)``, whose variance is ``trigamma(k / 2)``.
    """
    sample, groups = average.sample, average.sample.replicates.groups
    if sum(map(len, groups)) < _LEAST_SETTINGS:
        return None
    errors = sample.y - average.left_out[0]  # These lack the slope of f between near replicates.
    spreads = torch.cat([errors[rows].var(1) for rows in groups])
    half = torch.cat([spreads.new_full((len(rows),), (rows.shape[1] - 1) / 2) for rows in groups])
    if (pooled := spreads @ half / half.sum()) < _NEGLIGIBLE * sample.deviation**2:
        return None
    spreads = spreads.clamp_min(_LEAST_SHARE * pooled)
    Z, logs = sample.Z[torch.cat([rows[:, 0] for rows in groups])], spreads.log()
    data = Data(Z, (logs - half.digamma() + half.log())[:, None], half.polygamma(1)[:, None], True)
    own = _Spreads(sample.coordinates, data, Z, 0)
    best = fit_sample(own).parts[0]

    def loss(variances: Tensor) -> float:
        return float(half @ (spreads / variances + variances.log()))

    predicted = own.outcomes(own.y - best.solution.left_out([])[0]).exp()
    # Where the smoothed logarithms miss, the mean variance exceeds their exponential.
    factor = half @ (spreads / predicted) / half.sum()
    if loss(factor * predicted) > loss(pooled) - _LEAST_GAIN:
        return None
    constant = float(own.outcomes(best.solution.constant) + factor.log()) + 2 * math.log(
        sample.unit
    )
    rates = best.member.family.named(best.member.parameters)["columns"]
    return NoiseLevel(sample.coordinates, constant, rates, Z, own.unit * best.solution.coefficients)


def unknown_noise(average: Average, Yvar: Tensor) -> NoiseLevel:
    """Return the likeliest variance of the values whose raw `Yvar` is NaN, under a fit's kernel."""
    sample, best = average.sample, average.parts[0]
    known = sample.scale.noise(sample.raw, Yvar[sample.rows]) / sample.unit**2
    scale, usual = best.solution.scale, math.log(max(average.noise, average.white))
    gram = best.member.gram()

    def loss(log: float) -> float:
        noise = best.member.noise.floor + known.nan_to_num(math.exp(log)) / scale
        fit = Solution(System(gram + noise.diag()), best.solution.y, scale).loss
        return fit + ((log - usual) / _PRIOR_DEVIATION) ** 2 / 2

    bounds, options = usual + 4 * _PRIOR_DEVIATION * np.array([-1, 1]), {"xatol": 0.05}
    found = scipy.optimize.minimize_scalar(loss, bounds=bounds, method="bounded", options=options)
    return NoiseLevel.even(sample.coordinates, math.exp(found.x) * sample.unit**2)
