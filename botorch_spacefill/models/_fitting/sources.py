"""Fit a target's outputs, given the runs of other sources."""

import math
from collections.abc import Sequence

import torch
from botorch.exceptions import InputDataError

from ..._tables.sources import LEAST_RUNS
from .._average import Average
from .._coordinates import Coordinates
from .._data import Data, Request
from .._gp import Values
from .._scales import OutcomeScale
from .._transfer import SourceGP
from .choosing import LEAD, Observed, fitted, search
from .families import UNKNOWN_NOISE, Anova
from .members import Member, Part
from .outliers import evidence_with_mistakes
from .outputs import fit_outputs
from .rescaling import natural_scales
from .weighing import guess

# Until the target has been run at two settings, these standard deviations are assumed: of a
# source's factor about 1, and of the target's offset, in the source's own standard deviations.
_FACTOR_DEVIATION, _OFFSET_DEVIATION = 0.7, 2.0

_Fits = dict[int, Average]  # One output's, by the sources' places.


def fit_target(
    coordinates: Coordinates,
    data: Data,
    requests: Sequence[Request],
    others: Sequence[Data],
    starts: Sequence[Average] | None = None,
) -> list[Average]:
    """Return the model of each output of the target's data, given those of any other sources.

    Each source is fitted by itself. It enters on the plain scale, unless it has learnt another one
    and the target is then likelier in logarithms.

    Args:
        starts: The models of an earlier fit to the same sources, whose GPs are used again.
    """
    if not others:
        return fit_outputs(coordinates, data, requests, starts)
    outputs = [(data.outputs([j]), request) for j, request in enumerate(requests)]
    if starts is not None and (found := _again(outputs, starts)):
        return found
    logs = [each[1].log if _logarithm(*each) else bool(each[1].log) for each in outputs]
    averages = []
    for j, fits in enumerate(_fit_sources(coordinates, others, logs)):
        output = _observed(coordinates, *outputs[j], fits)
        if not _is_rescaled(output):
            averages.append(_fit(output))
            continue
        (fits,) = _fit_sources(coordinates, [each.outputs([j]) for each in others], [False], fits)
        plain, logged = _fit(_observed(coordinates, *outputs[j], fits)), _fit(output)
        lead = evidence_with_mistakes(logged, output.y) - evidence_with_mistakes(plain, output.y)
        averages.append(logged if lead > LEAD / 2 else plain)
    return averages


def _again(outputs: list[tuple[Data, Request]], starts: Sequence[Average]) -> list[Average] | None:
    found = []
    for (data, request), start in zip(outputs, starts, strict=True):
        fits = {source.place: source.gp for source in start.sample.sources}
        output = _observed(start.sample.coordinates, data, request, fits)
        if not fits or (_is_rescaled(output) and not _logarithm(data, request)):
            return None
        found.append(_fit(output, start))
    return found


def _is_rescaled(output: Observed) -> bool:
    """Whether some source is on a scale that it has learnt."""
    scales = (source.gp.sample.scale.unbounded for source in output.sources)
    return output.request.log is None and not all(scale.is_affine for scale in scales)


def _logarithm(data: Data, request: Request) -> OutcomeScale | None:
    """Return the logarithm that one output's values may have, without any fitted shift."""
    if _settings(data, 0) < 2:
        return None
    least, most = data.Y[~data.Y.isnan()].aminmax()
    return next(iter(natural_scales((float(least), float(most)), request.limits)), None)


def _settings(data: Data, output: int) -> int:
    """Return the number of distinct points that have a value."""
    X = data.X[~data.Y[:, output].isnan()]
    return len(X.unique(dim=0)) if len(X) else 0


def _fit_sources(
    coordinates: Coordinates,
    others: Sequence[Data],
    logs: Sequence[bool | None],
    known: _Fits | None = None,
) -> list[_Fits]:
    """Fit each output of each source that shows a shape. A `known` plain fit of one output is kept.

    The largest source of a single output may choose the inputs' logarithms, for all.
    """

    def request(y: torch.Tensor, log: bool | None) -> Request:
        return Request(False if log and (y <= 0).any() else log)  # Its units may have no logarithm.

    def has_shape(data: Data, j: int) -> bool:
        varies = len(data.Y[~data.Y[:, j].isnan(), j].unique()) > 1
        return varies and _settings(data, j) >= LEAST_RUNS

    fits: list[_Fits] = [{} for _ in logs]
    order = sorted(range(len(others)), key=lambda s: -len(others[s].X))
    for s in order:
        data, old = others[s], (known or {}).get(s)
        if old and old.sample.scale.is_affine and old.sample.coordinates is coordinates:
            fits[0][s] = old
        elif usable := [j for j in range(len(logs)) if has_shape(data, j)]:
            requests = [request(data.Y[:, j], logs[j]) for j in usable]
            learns_inputs = list(logs) == [None] and s == order[0]
            own = fit_outputs(coordinates, data.outputs(usable), requests, None, learns_inputs)
            coordinates = own[0].sample.coordinates
            for j, fit in zip(usable, own, strict=True):
                fits[j][s] = fit.doubting([each._replace(height=0.0) for each in fit.doubts])
    return fits


def _observed(coordinates: Coordinates, data: Data, request: Request, fits: _Fits) -> Observed:
    coordinates = next((each.sample.coordinates for each in fits.values()), coordinates)
    Z = coordinates.encode(data.X)
    return Observed(coordinates, Z, data, request, [SourceGP(fits[s], s, Z) for s in sorted(fits)])


def _fit(output: Observed, start: Average | None = None) -> Average:
    if _settings(output.data, 0) < 2 and (assumed := _assumed(output)):
        return assumed
    if not (sample := output._replace(sources=()).sample(output.as_given)).is_informative:
        return guess(sample)
    if _is_rescaled(output) and (scale := _logarithm(output.data, output.request)):
        output = output._replace(request=output.request._replace(log=False), scale=scale)
    return fitted(output, search(output, start), start)


def _assumed(output: Observed) -> Average | None:
    """Return the sources' average, with a doubt about its factor, its offset and its shape.

    All three are as large as the sources' own spread, or as their errors at the target's one
    setting.
    """
    scale, y = output.as_given.scale, output.y[~output.y.isnan()]
    sources = [each for each in output.sources if each.gp.sample.scale == scale]
    if not sources and not len(y):
        raise InputDataError(
            "The target has no result for some output, and no other source has results that vary "
            f"over {LEAST_RUNS} settings. Check the target's label in `source`, or add runs."
        )
    if not sources:
        return None
    samples = [each.gp.sample for each in sources]
    at = Values(output.Z[~output.y.isnan()][:1] if len(y) else samples[0].Z[:1])
    guesses = torch.cat([each.gp.raw_moments(at, joint=False)[0] for each in sources])
    level = float((scale.forward(y) if len(y) else guesses).mean())
    unit = max(*(each.unit * each.deviation for each in samples), *(guesses - level).abs().tolist())
    sample = output._replace(sources=sources).sample(output.as_given, (level, unit))
    ratios = guesses.new_tensor([each.unit / unit for each in samples])
    slopes, v = ratios / len(sources), (_FACTOR_DEVIATION * ratios) ** 2 / len(sources)
    loadings = torch.stack([slopes, v, slopes**2 + v])

    noise = max(each.gp.noise * each.gp.sample.unit**2 for each in sources) / unit**2
    noise = noise if sample.variances is None else float(sample.variances.mean())
    family = Anova(sample.coordinates, UNKNOWN_NOISE if sample.is_noisy else None, 2.5)
    member = Member(family, family.with_weights(1 / family.dim), sample, loadings)
    if sample.is_noisy:
        # The ratio of noise to signal is set so that the noise itself is right.
        wanted = (
            max(noise, float(sample.y.var(correction=0)), 1e-12) if len(y) else _OFFSET_DEVIATION**2
        )
        parameters = member.parameters.copy()
        parameters[family.blocks["noise"]] = math.log(wanted / member.noise.signal)
        member = Member(family, parameters, sample, loadings)
    return Average(sample, [Part(member, sample.y, 1.0)], {}, noise)
