"""Find the values that are wrong, and decide whether each may be a real peak instead."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._average import Average
from .._gp import Values
from .members import Doubt, Sample
from .weighing import evidence, temperature

_LEAST_VALUES, _MOST_SHARE, _MOST_STEPS = 10, 1 / 6, 64  # Of the values, and of the wrong ones.
_PRIOR, _TEMPERING = 0.02, 0.6  # The chance that a value is wrong; and of the families' tempering.
_SUSPECT, _WRONG = 3.0, 4.0  # Errors of so many standard deviations are looked at, and believed.
_HARM = 0.25  # An error below so many of the values' own standard deviations is left in.
_FAR = 5.0  # So many median distances from the median are 3.4 standard deviations of normal values.
_MOST_STRAYS = 2
_CODE = 100.0  # A value this many ranges from the others is no measurement.
_NINES = {10.0**digits - 1 for digits in range(3, 10)}
# What a slip of the hand does to a value: it moves the decimal point, or changes the sign.
_SLIPS = 0.001, 0.01, 0.1, 10.0, 100.0, 1000.0, -1.0
_SLIP_ODDS = 10.0  # A slip is certain if it is this many times as likely as any other cause.
_WIDTH = 0.25  # Of a bump, as a share of the distance to the nearest trusted point.
_REACH = 1.9  # A value lies so many of its bump's standard deviations from the prediction.
_LEAST_ROOM = 0.1  # No peak fits if that distance is below this share of the usual one.


def failure_codes(y: Tensor, limits: tuple[float, float]) -> Tensor:
    """Return which values repeat one number at an end of the range that is no measurement.

    It lies far from all the rest, or is the customary 999 and well apart, or is a whole number past
    a limit. They may be too many for `suspects`, since each makes the others look usual.
    """
    values = y[~y.isnan()].unique()
    for code, rest in ((values[0], values[1:]), (values[-1], values[:-1])):
        if len(rest) < _LEAST_VALUES // 2 or (y == code).sum() < 2:
            continue
        reach = 1.0 if abs(float(code)) in _NINES else _CODE
        # Noise takes measurements past a limit, but repeats them only if they are rounded.
        is_past = not limits[0] <= code <= limits[1] and not code.frac() and rest.frac().any()
        if is_past or _is_far(code, rest, limits, reach):
            return y == code
    return torch.zeros_like(y, dtype=torch.bool)


def impossible(y: Tensor, limits: tuple[float, float]) -> Tensor:
    """Return which values lie beyond the limits by more than those within them vary."""
    excess = (limits[0] - y).maximum(y - limits[1])
    within = y[excess <= 0]
    return excess > (within.std() if len(within.unique()) > 2 else math.inf)


def _is_far(y: Tensor, others: Tensor, limits: tuple[float, float], reach: float = _CODE) -> Tensor:
    least, most = others.aminmax()
    is_allowed = (limits[0] <= y) & (y <= limits[1]) & all(map(math.isfinite, limits))
    return ~is_allowed & ((least - y).maximum(y - most) > reach * (most - least))


def suspects(average: Average) -> Tensor:
    """Return the data's rows whose values may be wrong, under a fit's likeliest kernel.

    It leaves out the most surprising value, and then the next, since wrong ones hide each other.
    Leaving out value i takes ``c_i^2 / Q_ii`` from the misfit, for the coefficients c = Q y. The
    suspects end with the last value that the rest do not explain.
    """
    sample, solution = average.sample, average.parts[0].solution
    n, rows = len(sample.y), sample.rows.nonzero()[:, 0]
    lost = 0 if sample.treatment.distrusted is None else int(sample.treatment.distrusted.sum())
    steps = min(int(_MOST_SHARE * (n + lost)) - lost, _MOST_STEPS) if n >= _LEAST_VALUES else 0
    system, c, diagonal = solution.system, solution.coefficients, solution.system.diagonal
    misfit, columns = solution.residual.square().sum(), c.new_empty(0, n)
    order, count = list[int](), 0
    for step in range(steps):
        gains = c.square() / diagonal
        gains[order] = -1
        order.append(row := int(gains.argmax()))
        misfit = misfit - gains[row]
        if gains[row] > _SUSPECT**2 * misfit / (n - step - 2):
            count = step + 1
        elif step > count + 1:
            break
        column = system.solve_back(system.root(rows.new_tensor([row]))[:, 0])
        column = (column - columns[:, row] @ columns) / diagonal[row].sqrt()
        c = c - column * c[row] / diagonal[row].sqrt()
        diagonal, columns = (
            (diagonal - column**2).clamp_min(1e-300),
            torch.cat([columns, column[None]]),
        )
    # With many inputs and few runs a kernel can bend to any value, so far values count too.
    distances = (sample.y - sample.y.median()).abs()
    largest, farthest = distances.topk(max(steps, 0))
    far = farthest[largest > _FAR * distances.median()].tolist() if distances.median() else []
    return rows[list(dict.fromkeys([*order[:count], *far]))[:steps]]


def strays(sample: Sample) -> Tensor:
    """Return the data's rows of one or two values that alone keep the rest from having one sign."""
    is_stray = sample.raw * sample.raw.median().sign() <= 0
    is_few = len(sample.y) >= _LEAST_VALUES and is_stray.sum() <= _MOST_STRAYS
    return sample.rows.nonzero()[:, 0][is_stray & is_few]


def evidence_with_mistakes(average: Average, y: Tensor) -> float:
    """Return the log density of all the raw values y, if those that the fit distrusts are wrong.

    A wrong value follows a Cauchy distribution over the range of the others. Its prior chance is
    tempered as the families' evidence is, since a GP may miss a value by its own fault. That is
    likeliest beyond all the other values, where the best run lies, so there the odds count twice.
    """
    sample = average.sample
    if (wrong := sample.treatment.distrusted) is None:
        return evidence(average)
    y, prior = y[wrong], math.log(_PRIOR) * max(_TEMPERING * temperature(sample), 1)
    counts = 1 + _is_extreme(y, sample.raw).double()
    return evidence(average) + float(
        prior * counts.sum() + _log_broad(y.unique(), sample.raw).sum()
    )


def _is_extreme(y: Tensor, trusted: Tensor) -> Tensor:
    return (y < trusted.min()) | (y > trusted.max())


def _log_broad(y: Tensor, trusted: Tensor) -> Tensor:
    width = (trusted.max() - trusted.min()) / 2
    return (
        -(math.pi * width).log() - 2 * ((y - trusted.median()) / width).hypot(y.new_ones(())).log()
    )


class Unseen:
    """k raw values y that a fit has not seen, at encoded points Z, beside its predictions.

    Args:
        Yvar: Their raw variances, if any are known.
    """

    def __init__(self, average: Average, Z: Tensor, y: Tensor, Yvar: Tensor | None) -> None:
        self._sample = sample = average.sample
        self._Z, self._y = Z, y
        self._mean, variance = average.moments(Values(Z), joint=False)
        self._usual = sample.scale.unbounded.inverse(sample.shift + sample.unit * self._mean)
        noise = average.noise_at(Z)
        if Yvar is not None:
            given = sample.scale.noise(self._usual, Yvar) / sample.unit**2
            noise = given.where(given.isfinite(), noise)
        self._deviation, self._gaps = (variance + noise).sqrt(), torch.cdist(Z, sample.Z).amin(1)

    def _errors(self, y: Tensor) -> Tensor:
        """They are in the sample's units. One off the scale goes by the predicted value's slope."""
        sample = self._sample
        errors = (sample.scale.forward(y) - sample.shift) / sample.unit - self._mean
        straight = (y - self._usual) * sample.scale.slope(self._usual) / sample.unit
        return errors.where(errors.isfinite(), straight)

    @cached_property
    def _is_slip(self) -> Tensor:
        """Which values are far likelier as a slip from the prediction than as any other mistake."""
        sample, slips = self._sample, self._y.new_tensor(_SLIPS)[:, None]
        scores = self._errors(meant := self._y / slips) / self._deviation
        normal = (-scores.square() / 2).exp() / math.sqrt(2 * math.pi) / self._deviation
        densities = normal * sample.scale.slope(meant) / sample.unit / slips.abs()
        density = densities.nan_to_num(0, 0, 0).clamp_min(0).mean(0)
        return density.log() > _log_broad(self._y, sample.raw) + math.log(_SLIP_ODDS)

    @cached_property
    def _is_code(self) -> Tensor:
        """Which values stand for a failed run: zero, one that recurs, or one far from all."""
        y, sample = self._y, self._sample
        recurs = ((y == y[:, None]) & (torch.cdist(self._Z, self._Z) > self._gaps / 4)).any(1)
        is_far = _is_far(y, sample.raw, sample.scale.limits)
        return (y == 0) | recurs | (is_far & ~self._is_slip)

    @cached_property
    def _may_be_real(self) -> Tensor:
        lower, upper = self._sample.scale.limits
        return (lower <= self._y) & (self._y <= upper) & ~self._is_code & ~self._is_slip

    def are_wrong(self) -> Tensor:
        """Return which values are too far off to be believed.

        Two that lie close together, and err alike, show a real peak. A rare label may follow a law
        of its own, so there it takes a code for failure, or a slip among that label's other runs.
        """
        errors, distances = self._errors(self._y), torch.cdist(self._Z, self._Z)
        is_off = errors.abs() > (_WRONG * self._deviation).clamp_min(_HARM * self._sample.deviation)
        agree = (distances.fill_diagonal_(math.inf) < self._gaps[:, None]) & self._may_be_real
        is_confirmed = (agree & (errors * errors[:, None] > 0)).any(1) & self._may_be_real
        coordinates, k = self._sample.coordinates, len(self._y)
        Z = torch.cat([self._Z, self._sample.Z])
        is_rare = coordinates.has_rare_label(Z)[:k]
        alike = (self._Z[:, None] == Z)[..., coordinates.categories].all(-1)
        is_lone_slip = self._is_slip & (alike[:, k:].sum(1) > alike[:, :k].sum(1))
        return is_off & ~is_confirmed & (~is_rare | self._is_code | is_lone_slip)

    def doubts(self) -> list[Doubt]:
        """Say what each wrong value is: a code for failure, a mistake, or perhaps a narrow peak.

        One run cannot tell such a peak from a mistake. So the prediction ignores it, but its 95%
        interval at that point reaches the value. The doubt ends before the nearest trusted run.
        """
        sample, y = self._sample, self._y
        is_peak = self._may_be_real & (self._gaps > _LEAST_ROOM * sample.spacing)
        if not sample.scale.unbounded.is_affine:  # A bump would shift the mean, so few get one.
            is_peak &= _is_extreme(y, sample.raw)
        heights, widths = self._errors(y).abs() / _REACH * is_peak, _WIDTH * self._gaps * is_peak
        columns = (each.tolist() for each in (y, self._is_code, heights, widths))
        return list(map(Doubt, self._Z.split(1), *columns))
