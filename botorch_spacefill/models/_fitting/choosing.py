"""Decide how to treat one output: its scale, the values to distrust, and its noise.

A probe, which fits one family of GPs, compares the treatments by their evidence. The chosen one is
then fitted in full, and must prove itself against the values as they came.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._average import Average
from .._coordinates import Coordinates
from .._data import Data, Request
from .._scales import LOG, PLAIN, OutcomeScale, ShiftedLog, within
from .._transfer import SourceGP
from .calibration import calibrated
from .members import Sample, Treatment
from .noise import unknown_noise, varying_noise
from .outliers import Unseen, evidence_with_mistakes, failure_codes, impossible, strays, suspects
from .rescaling import (
    can_rescale,
    likeliest_shift,
    limit_cost,
    natural_scales,
    raw_errors,
    raw_spread,
)
from .weighing import evidence, fit_sample, probe

LEAD = 2.0  # In log evidence. A scale must gain this, and a fitted shift as much again.
# In raw units, a scale must also lower the leave-one-out RMSE and quantile loss to these shares
# of the plain ones. Between the runs, it may not have this many times the standard deviation.
_RMSE_SHARE, _LOSS_SHARE, _SPREAD_SHARE = 0.85, 0.85, 1.5
# A plain fit is exact, or close, if its RMSE is this share of the values' standard deviation.
_EXACT, _CLOSE, _MUCH_CLOSER = 1e-5, 0.03, 0.25
_DECISIVE, _GOOD = 2.0, 0.9  # A scale wins anyway if it gains this for each value, and this Q².
_ROUNDS = 3  # Of changing the scale and the distrusted rows in turn, and of moving a shift.
_CHECKED_OUTPUTS = 8  # So many, at most, are checked for noise that was not announced.
_MOVED = 0.5  # A shift that gains less, before its kernel is fitted again, stays where it is.


class Observed(NamedTuple):
    """One output's raw data, with its points in some coordinates.

    Attributes:
        sources: The output's other sources, at those points.
        scale: The scale that it has unless one is learnt, if its request names none.
    """

    coordinates: Coordinates
    Z: Tensor
    data: Data
    request: Request
    sources: Sequence[SourceGP] = ()
    scale: OutcomeScale = PLAIN

    @property
    def y(self) -> Tensor:
        return self.data.Y[:, 0]

    def sample(self, treatment: Treatment, scaling: tuple[float, float] | None = None) -> Sample:
        scale = within(treatment.scale.unbounded, self.request.limits)
        wrong = treatment.distrusted
        wrong = wrong if wrong is not None and wrong.any() else None
        treatment = Treatment(scale, wrong, treatment.noise)
        return Sample(self.coordinates, self.data, self.Z, 0, scaling, treatment, self.sources)

    @property
    def as_given(self) -> Treatment:
        return Treatment(LOG if self.request.log else self.scale)

    @property
    def absurd(self) -> Tensor:
        """Which values are wrong whatever the model."""
        found = failure_codes(self.y, self.request.limits) | impossible(self.y, self.request.limits)
        return found & self.request.doubts_values

    def changed(self, near: Average, **changes: object) -> Sample:
        return self.sample(near.sample.treatment._replace(**changes))  # type: ignore[arg-type]

    def distrusting(self, near: Average, rows: Tensor) -> Tensor:
        """Return which values a fit distrusts, with these rows added."""
        return (~near.sample.rows & ~self.y.isnan()).index_fill(0, rows, True)

    def unseen(self, average: Average) -> Unseen | None:
        """Return the values that a fit distrusts, if there are any."""
        if (rows := average.sample.treatment.distrusted) is None:
            return None
        Yvar = None if self.data.Yvar is None else self.data.Yvar[rows, 0]
        return Unseen(average, self.Z[rows], self.y[rows], Yvar)

    def score(self, average: Average) -> float:
        """Return the log probability of a treatment, up to a constant."""
        scale = average.sample.scale.unbounded
        is_natural = scale in natural_scales(self.ends(average), self.request.limits)
        cost = 0 if scale == self.as_given.scale else 1 if is_natural else 2
        claim = limit_cost(average.sample, self.request.limits) if cost else 0.0
        return evidence_with_mistakes(average, self.y) - cost * LEAD - claim

    def ends(self, average: Average) -> tuple[float, float]:
        """Return the least and the largest value that a scale must hold.

        A distrusted value that may be a real peak counts, with room for as much again.
        """
        least, most = (float(end) for end in average.sample.raw.aminmax())
        if (unseen := self.unseen(average)) is None:
            return least, most
        peaks = [each.value for each in unseen.doubts() if each.height]
        return 2 * min([least, *peaks]) - least, 2 * max([most, *peaks]) - most


class Choice(NamedTuple):
    """The probes of the likeliest treatment, and of the values as they came."""

    best: Average
    first: Average


def search(output: Observed, start: Average | None = None) -> Choice:
    """Take whichever step gains more: distrusting some values, or changing the scale."""
    best = first = probe(output.sample(output.as_given._replace(distrusted=output.absurd)), start)
    rescaled = None  # The rows for which a scale was last looked for.
    for _ in range(_ROUNDS):
        trials = [best, _without_suspects(output, best)]
        if rescaled is None or not torch.equal(rescaled, best.sample.rows):
            trials.append(_best_scale(output, best))
            rescaled = best.sample.rows
        if (best := _readmitted(output, max(trials, key=output.score))) is trials[0]:
            break
    return Choice(best, first)


def _without_suspects(output: Observed, fit: Average) -> Average:
    if not output.request.doubts_values or not len(rows := suspects(fit)):
        return fit
    sample = output.changed(fit, distrusted=output.distrusting(fit, rows))
    # Wrong values may have led the search far astray, so it begins afresh.
    return _readmitted(output, probe(sample)) if sample.is_informative else fit


def _believable(output: Observed, fit: Average) -> Sample | None:
    """Return the sample with the distrusted rows that the fit has no reason to distrust, if any."""
    if (unseen := output.unseen(fit)) is None:
        return None
    wrong = ~fit.sample.rows & ~output.y.isnan()
    codes = wrong & failure_codes(output.y, output.request.limits)
    if (still := wrong.masked_scatter(wrong, unseen.are_wrong()) | codes).equal(wrong):
        return None
    if fit.sample.scale.holds(output.y[~still]).all():
        return output.changed(fit, distrusted=still)
    return output.sample(output.as_given._replace(distrusted=still))


def _readmitted(output: Observed, fit: Average) -> Average:
    while (sample := _believable(output, fit)) is not None:
        fit = probe(sample, fit)
    return fit


def _best_scale(output: Observed, fit: Average) -> Average:
    """Return the best probe on any scale, for the values that this one trusts."""
    if output.request.log is not None or not can_rescale(fit):
        return fit
    scales = [PLAIN, *natural_scales(output.ends(fit), output.request.limits)]
    others = (scale for scale in scales if scale != fit.sample.scale.unbounded)
    trials = [probe(output.changed(fit, scale=scale), fit) for scale in others]
    # A value that is too small by a factor stands out only in logarithms.
    logs = (each for each in trials if not each.sample.scale.unbounded.is_affine)
    cleaned = [_without_suspects(output, each) for each in logs]
    if output.request.doubts_values and len(rows := strays(fit.sample)):
        # A blank that was typed as zero would rule out the logarithm.
        scale = ShiftedLog(0.0, float(fit.sample.raw.median().sign()))
        sample = output.changed(fit, scale=scale, distrusted=output.distrusting(fit, rows))
        cleaned.append(_readmitted(output, probe(sample, fit)))
    return _shifted(output, [fit, *trials, *cleaned])


def in_logarithms(output: Observed, chosen: Average) -> Average | None:
    """Return the best probe off the plain scale, in other coordinates than the chosen one's."""
    if not can_rescale(chosen):
        return None
    if output.request.log:
        return probe(output.changed(chosen), chosen)
    own = chosen.sample.scale.unbounded
    ends = float(chosen.sample.raw.min()), float(chosen.sample.raw.max())
    scales = natural_scales(ends, output.request.limits) or [own]
    if chosen.sample.treatment.distrusted is not None and own != PLAIN:
        scales = [own]
    best = _shifted(output, [probe(output.changed(chosen, scale=s), chosen) for s in scales])
    return None if best.sample.scale.unbounded == PLAIN else best


def _shifted(output: Observed, trials: list[Average]) -> Average:
    """Return the best of some probes, or one with a shift that is fitted from there."""
    fit = max(trials, key=lambda each: evidence_with_mistakes(each, output.y))
    ends, limits = output.ends(fit), output.request.limits
    for _ in range(_ROUNDS):
        scale, gain = likeliest_shift(fit, ends, limits)
        if gain < _MOVED:
            break
        trials.append(fit := probe(output.changed(fit, scale=scale), fit))
    return max(trials, key=output.score)


def fitted(output: Observed, choice: Choice, start: Average | None = None) -> Average:
    """Fit the chosen treatment in full. Its scale and its doubts stay if they prove right."""
    fit = full_fit(choice.best.sample, choice.best, start)
    if fit.sample.scale.unbounded != output.as_given.scale and not is_like(fit.sample, start):
        plain = as_it_came(output, choice, start)
        fit = fit if is_better(fit, plain) else _plain_instead(output, plain, choice.first)
    return finished(output, fit)


def _plain_instead(output: Observed, plain: Average, first: Average) -> Average:
    """A scale that is refused may have won only by making light of a wrong value, so look again."""
    other = search(output._replace(request=output.request._replace(log=False)), first).best
    return plain if other.sample.rows.equal(plain.sample.rows) else full_fit(other.sample, other)


def as_it_came(output: Observed, choice: Choice, start: Average | None) -> Average:
    """Fit the trusted values in full, on the scale that they have unless one is learnt."""
    sample = output.changed(choice.best, scale=output.as_given.scale)
    is_probed = sample.rows.equal(choice.first.sample.rows)
    return full_fit(sample, choice.first if is_probed else None, start)


def full_fit(
    sample: Sample, probed: Average | None = None, start: Average | None = None
) -> Average:
    begun = start.optima if start is not None and is_like(sample, start) else None
    return fit_sample(sample, begun, None if probed is None else probed.optima)


def is_like(sample: Sample, start: Average | None) -> bool:
    """Whether an earlier fit had this kind of scale and of inputs, which have so been proven."""

    def kind(own: Sample) -> tuple[object, ...]:
        scale = own.scale.unbounded
        return scale.name, getattr(scale, "sign", 1), own.coordinates.learnt_logs

    return start is not None and kind(sample) == kind(start.sample)


def is_better(fit: Average, plain: Average) -> bool:
    """The evidence alone sometimes picks a scale that predicts far worse in raw units.

    A close plain fit has exact integrals, in which its errors mostly cancel. It gives way only to a
    scale that is much closer, or that has no fitted shift to be wrong.
    """
    lead = (evidence(fit) - evidence(plain)) / len(fit.sample.y)
    if lead > _DECISIVE and plain.q_squared < _GOOD < fit.q_squared:
        return True  # Over many decades, the largest value alone would make the raw errors.
    (error, loss), (plain_error, plain_loss) = raw_errors(fit), raw_errors(plain)
    relative = plain_error / float(plain.sample.raw.std())
    is_shifted = bool(getattr(fit.sample.scale.unbounded, "shift", 0))
    is_close = relative < _CLOSE and is_shifted and not fit.sample.coordinates.learnt_logs
    if relative < _EXACT or error >= (_MUCH_CLOSER if is_close else _RMSE_SHARE) * plain_error:
        return False
    return loss < _LOSS_SHARE * plain_loss and raw_spread(fit) < _SPREAD_SHARE * raw_spread(plain)


def finished(output: Observed, fit: Average) -> Average:
    """Confirm a full fit's doubts, learn its noise and calibrate it."""
    absurd, Yvar = output.absurd, output.data.Yvar
    is_doubted = ~(fit.sample.rows | absurd | output.y.isnan())
    if is_doubted.any() and fit.sample.scale.holds(output.y[is_doubted]).all():
        # Another family may explain what the probe could not.
        trusting = full_fit(output.changed(fit, distrusted=absurd))
        fit = max(fit, trusting, key=lambda each: evidence_with_mistakes(each, output.y))
    if Yvar is not None and 0 < Yvar[fit.sample.rows].isnan().sum() < len(fit.sample.y):
        for _ in range(2):  # The first kernel was fitted without the known variances.
            fit = full_fit(output.changed(fit, noise=unknown_noise(fit, Yvar[:, 0])))
    if fit.sample.is_noisy and fit.sample.variances is None and (level := varying_noise(fit)):
        fit = full_fit(output.changed(fit, noise=level))
    while (sample := _believable(output, fit := calibrated(fit))) is not None:
        fit = full_fit(sample)
    if (unseen := output.unseen(fit)) is None:
        return fit
    return fit.doubting(unseen.doubts())


def shows_noise(coordinates: Coordinates, data: Data, log: bool | None) -> bool:
    """Whether some output of raw data that were meant to be exact is likelier with noise."""
    Z, m = coordinates.encode(data.X), data.Y.shape[1]
    for j in range(0, m, -(-m // _CHECKED_OUTPUTS)):
        own = (data.outputs([j])._replace(noisy=noisy) for noisy in (False, True))
        outputs = (Observed(coordinates, Z, each, Request(log)) for each in own)
        exact, noisy = (output.sample(output.as_given) for output in outputs)
        can_tell = exact.is_informative and len(exact.y) > 2
        if can_tell and evidence(probe(noisy)) > evidence(probe(exact)):
            return True
    return False
