"""Fit all the outputs. They share their coordinates, and those of a curve may share their GPs."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..._utils.progress import progress
from .._average import Average
from .._coordinates import Coordinates
from .._data import Data, Request
from .._scales import PLAIN, OutcomeScale, Shifted, ShiftedLog
from .calibration import calibrated
from .choosing import (
    LEAD,
    Choice,
    Observed,
    as_it_came,
    finished,
    fitted,
    full_fit,
    in_logarithms,
    is_better,
    is_like,
    search,
)
from .members import Part, Sample, Treatment
from .weighing import average_of, guess

_SEPARATE_OUTPUTS = 8  # More than these are taken for a curve or a field, and may share GPs.
_ALIKE = 0.975  # The correlation of two outputs above which one may borrow the other's GPs,
_MOST_LOSS = 9.0  # unless its leave-one-out errors have this many times the variance.


def fit_outputs(
    coordinates: Coordinates,
    data: Data,
    requests: Sequence[Request],
    starts: Sequence[Average] | None = None,
    learns_inputs: bool = True,
) -> list[Average]:
    """Return the model of each output of some raw data. Their samples hold the final coordinates.

    Args:
        starts: The models of an earlier fit, to nearly the same data.
        learns_inputs: Whether it may take logarithms of the inputs.
    """
    outputs = _outputs(coordinates, data, requests)
    samples = [output.sample(output.as_given) for output in outputs]
    varied = [j for j, sample in enumerate(samples) if sample.is_informative]
    begun: Sequence[Average | None] = starts or [None] * len(outputs)
    fits: dict[int, Average] = {}
    if len(outputs) > _SEPARATE_OUTPUTS:
        lenders: list[Average] = []
        for j in progress(varied, "Fitting"):
            lender = _most_alike(samples[j], lenders)
            if lender is None or (fit := _borrowed(outputs[j], lender)) is None:
                start = begun[j] or lender
                lenders.append(fit := fitted(outputs[j], search(outputs[j], start), start))
            fits[j] = fit
    else:
        choices = [search(outputs[j], begun[j]) for j in varied]
        may_relog = learns_inputs and len(varied) == len(outputs)
        if may_relog and (found := _on_log_inputs(outputs, choices, data, begun)):
            return found
        for j, choice in progress(list(zip(varied, choices, strict=True)), "Fitting"):
            fits[j] = fitted(outputs[j], choice, begun[j])

    def constant(j: int) -> Average:
        sample = samples[j]
        others = [k for k, fit in fits.items() if _can_share(sample, fit.sample)]
        if not (others := [k for k in others if fits[k].sample.scale == sample.scale]):
            return guess(sample)
        nearest = fits[min(others, key=lambda k: abs(k - j))]
        sample = outputs[j].sample(sample.treatment, (sample.shift, nearest.sample.unit))
        parts = [Part(p.member, sample.y, p.weight, None, p.scale, p.offset) for p in nearest.parts]
        return Average(sample, parts, nearest.optima)

    return [fits.get(j) or constant(j) for j in range(len(outputs))]


def _outputs(coordinates: Coordinates, data: Data, requests: Sequence[Request]) -> list[Observed]:
    Z = coordinates.encode(data.X)
    return [Observed(coordinates, Z, data.outputs([j]), each) for j, each in enumerate(requests)]


def _on_log_inputs(
    outputs: list[Observed], choices: list[Choice], data: Data, starts: Sequence[Average | None]
) -> list[Average] | None:
    """Return models in the logarithms of the positive inputs, if those suit all the outputs.

    A power law is linear there. An output on the plain scale keeps the inputs as they are, since
    its integrals are exact only then.
    """
    requests = [output.request for output in outputs]
    coordinates = outputs[0].coordinates.with_logarithms(data.X)
    if coordinates is None or any(request.log is False for request in requests):
        return None
    logged, trials, gain = _outputs(coordinates, data, requests), [], 0.0
    for output, own, choice in zip(outputs, logged, choices, strict=True):
        if (trial := in_logarithms(own, choice.best)) is None:
            return None
        if (lead := own.score(trial) - output.score(choice.best)) < -LEAD:
            return None
        trials.append(trial)
        gain += lead
    if gain < LEAD / 2:
        return None
    fits = []
    for j, (trial, start) in enumerate(zip(trials, starts, strict=True)):
        fit = full_fit(trial.sample, trial, start)
        is_proven = is_like(fit.sample, start)
        if not (is_proven or is_better(fit, as_it_came(outputs[j], choices[j], start))):
            return None
        fits.append(finished(logged[j], fit))
    return None if any(fit.sample.scale.unbounded == PLAIN for fit in fits) else fits


def _can_share(sample: Sample, other: Sample) -> bool:
    unknown = sample.variances is None and other.variances is None
    return unknown and sample.Z is other.Z and sample.is_noisy == other.is_noisy


def _most_alike(sample: Sample, lenders: list[Average]) -> Average | None:
    if not (lenders := [each for each in lenders if _can_share(sample, each.sample)]):
        return None
    rows = torch.stack([sample.raw, *(each.sample.raw for each in lenders)])
    likeness, place = (rows / rows.abs().amax(1, True)).corrcoef()[0, 1:].abs().max(0)
    return lenders[int(place)] if likeness >= _ALIKE else None


def _borrowed(output: Observed, lender: Average) -> Average | None:
    """Return the lender's GPs given this output's values, unless they suit it much less."""
    scale = output.as_given.scale
    if output.request.log is None:
        scale = _matching(lender.sample.scale.unbounded, lender.sample.raw, output.y)
    if not scale.holds(output.y).all():
        return None
    sample = output.sample(Treatment(scale))
    parts = [Part(p.member, sample.y, p.weight, p.optimum) for p in lender.parts if p.weight]
    fit = average_of(sample, parts, lender.optima)
    if 1 - fit.q_squared > _MOST_LOSS * (1 - lender.q_squared):
        return None
    return calibrated(fit)


def _matching(scale: OutcomeScale, lent: Tensor, y: Tensor) -> OutcomeScale:
    """Return the scale whose shift lies as far from the values y as this one's from those lent."""
    if not isinstance(scale, Shifted):
        return PLAIN
    if not scale.shift:
        return ShiftedLog(0.0, scale.sign)
    ratio = float((y.max() - y.min()) / (lent.max() - lent.min()))
    end, own = (float(each.min() if scale.sign > 0 else each.max()) for each in (lent, y))
    return replace(scale, shift=own + ratio * (scale.shift - end))
