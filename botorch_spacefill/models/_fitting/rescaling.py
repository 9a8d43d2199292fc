"""Find the scale on which an output's values look most like a draw from a GP."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._utils.random import sobol
from .._average import Average
from .._gp import Values
from .._scales import Logit, OutcomeScale, Root, Shifted, ShiftedLog
from .members import Sample
from .weighing import temperature

_LEAST_SETTINGS, _LEAST_VALUES = 8, 5  # With fewer, or fewer distinct values, a scale is a guess.
# A shift lies beyond the values by a gap. As that shrinks, the likelihood grows without limit, so
# it is at least a share of the step between the last two values. It is at most so many ranges.
_LEAST_GAP, _LARGEST_GAP = 0.1, 10.0
_SAFE_GAP, _MOST_COST = 0.3, 8.0  # In ranges; and in the logarithm of that over the gap.
_SPREAD_POINTS = 64
_GRID, _REFINEMENTS = 17, 3
_LEVELS = 0.1, 0.3, 0.5, 0.7, 0.9  # The quantiles that stand for a prediction in its score.

# From the gap, or a column of gaps, to a scale.
_Kind = Callable[[Any], OutcomeScale]


def can_rescale(average: Average) -> bool:
    sample = average.sample
    return (
        sample.replicates.settings >= _LEAST_SETTINGS and len(sample.raw.unique()) >= _LEAST_VALUES
    )


def natural_scales(ends: tuple[float, float], limits: tuple[float, float]) -> list[OutcomeScale]:
    """Return the logarithms that need no fitted shift, for values between these ends.

    They start at zero, or at the user's limit. One that is nearly straight there is left out.
    """
    (least, most), (lower, upper) = ends, limits
    lower, upper = (limit if math.isfinite(limit) else 0.0 for limit in limits)
    pairs = (ShiftedLog(lower, 1.0), least - lower), (ShiftedLog(upper, -1.0), upper - most)
    return [scale for scale, gap in pairs if 0 < gap < _LARGEST_GAP * (most - least)]


def likeliest_shift(
    average: Average, ends: tuple[float, float], limits: tuple[float, float]
) -> tuple[OutcomeScale, float]:
    """Return the best fitted scale under a fit's own kernel, and its gain in log likelihood.

    With the kernel's matrix Q fixed and its factor fitted, a map g has the log likelihood::

        (n - 1) (mean(log g'(y)) - log(g(y)' Q g(y)) / 2)

    The scales hold every value between the `ends`.
    """
    y, system = average.sample.raw, average.parts[0].member.system

    def likelihood(scale: OutcomeScale) -> Tensor:
        z = scale.forward(y)
        misfit = system.split(z - z.mean(-1, True))[1].square().sum(-1)
        return ((len(y) - 1) * (scale.slope(y).log().mean(-1) - misfit.log() / 2)).nan_to_num(
            -1e300
        )

    found = []
    for kind, least in _kinds(y, ends, limits):
        low, high = math.log(least), math.log(max(_LARGEST_GAP * (ends[1] - ends[0]), least))
        for _ in range(_REFINEMENTS):
            logs = torch.linspace(low, high, _GRID, dtype=y.dtype, device=y.device)
            value, place = likelihood(kind(logs.exp()[:, None])).max(0)
            low, high = logs[(place + place.new_tensor([-1, 1])).clamp(0, _GRID - 1)].tolist()
        found.append((float(value), kind(math.exp(logs[place]))))
    best, scale = max(found, key=lambda pair: pair[0])
    return scale, best - float(likelihood(average.sample.scale))


def _kinds(
    y: Tensor, ends: tuple[float, float], limits: tuple[float, float]
) -> Iterator[tuple[_Kind, float]]:
    """Yield each kind of scale with its least gap."""
    steps = y.unique().diff()[[0, -1]]
    least = (_LEAST_GAP * steps).clamp_min(1e-9 * y.abs().max()).tolist()
    for kind in (ShiftedLog, Root):
        for end, sign, gap in zip(ends, (1.0, -1.0), least, strict=True):
            yield partial(_beyond, kind, end, sign), gap
    if all(map(math.isfinite, limits)):
        low, high = min(ends[0], limits[0]), max(ends[1], limits[1])
        yield lambda gap: Logit(low - gap, high + gap), max(least)


def _beyond(kind: Any, end: float, sign: float, gap: Any) -> OutcomeScale:
    return kind(end - sign * gap, sign)


def limit_cost(sample: Sample, limits: tuple[float, float]) -> float:
    """Return the log odds against a scale that ends just beyond the values.

    A shift says that no value lies beyond it, or hardly any, which the runs cannot show. It may
    hide the best setting or a failure. So the odds fall with its gap, unless the user gave that
    limit. They are tempered as the evidence is.
    """
    if not isinstance(scale := sample.scale.unbounded, Shifted):
        return 0.0
    if scale.sign * (limits[scale.sign < 0] - scale.shift) >= 0:
        return 0.0
    gap = (sample.raw - scale.shift).abs().min() / (sample.raw.max() - sample.raw.min())
    return temperature(sample) * float((_SAFE_GAP / gap).log().clamp(0, _MOST_COST))


def raw_spread(average: Average) -> float:
    """Return the root of the mean posterior variance in raw units, over each input's own range."""
    sample, quantiles = average.sample, average.sample.coordinates.quantiles
    places = sobol(_SPREAD_POINTS, len(quantiles), 0, quantiles.device) * quantiles.shape[1]
    Z = quantiles.T.gather(0, places.long())
    return float(sample.scale.variance(*average.raw_moments(Values(Z), joint=False)).mean().sqrt())


def raw_errors(average: Average) -> tuple[float, float]:
    """Return the RMSE and the quantile loss of a fit's leave-one-out predictions, in raw units.

    The second approximates the continuous ranked probability score, and is less swayed by a few
    large values.
    """
    sample, (mean, variance) = average.sample, average.left_out
    levels = mean.new_tensor(_LEVELS)[:, None]
    gaps = sample.raw - sample.outcomes(mean + torch.special.ndtri(levels) * variance.sqrt())
    loss = float((gaps * (levels - (gaps < 0).double())).mean())
    predicted = sample.scale.mean(sample.shift + sample.unit * mean, sample.unit**2 * variance)
    error = float((sample.raw - predicted).norm()) / math.sqrt(len(mean))
    return error * math.sqrt(average.optimism), loss * math.sqrt(average.optimism)
