"""A quicker model than a surrogate, on the scale that suits a search for an optimum."""

from copy import copy
from dataclasses import replace

import torch
from torch import Tensor

from ._average import Average
from ._data import Data
from ._fitting.members import AS_GIVEN, Part, Sample, distrusted
from ._fitting.weighing import fit_sample
from ._surrogate import Surrogate

# A search asks for thousands of predictions. It keeps so many families, with this share of the
# first one's weight.
_KEPT, _LEAST_WEIGHT = 3, 0.05
_GOOD_SHARE = 0.15  # The best runs that are stretched apart.
_LEAST_POWER, _POWERS = -1.0, 41
_LEAST_RUNS = 5


def search_model(model: Surrogate, outputs: list[int], sign: float = 0.0) -> Surrogate:
    """Return a model of some outputs that has only their leading GPs.

    With a sign, the one output is to be made large (1) or small (-1). The model then answers on an
    increasing scale: the one that it has learnt, or else one that stretches the good end.
    """
    own = model.subset_output(outputs)
    averages, added = list(map(_leading, own._fitted.averages)), own._added
    if sign:
        (average,), data = own._fitted.averages, own._fitted.data
        is_blurred = added is None and _blurs_the_best(average, sign)
        averages = [_stretched(average, data, sign) if is_blurred else _latent(averages[0])]
    fitted = replace(own._fitted, averages=averages)
    if len(fitted.failures) == len(model._fitted.failures):  # Spare a second fit of the failures.
        vars(fitted)["success"] = model._fitted.success
    return Surrogate(fitted, torch.float64, added)


def _latent(average: Average) -> Average:
    """Take the values on their scale for the outcome, since a skewed variance would mislead."""
    sample = copy(average.sample)
    sample.raw, sample.treatment = sample.shift + sample.unit * sample.y, AS_GIVEN
    facts = average.noise, None, average.freedom, average.doubts
    return Average(sample, average.parts, {}, *facts)


def _blurs_the_best(average: Average, sign: float) -> bool:
    """Whether the leave-one-out errors at the best third of the runs exceed those runs' range.

    Otherwise a stretch would only spoil what makes the function easy, such as its being a sum.
    """
    sample = average.sample
    if len(sample.raw.unique()) < _LEAST_RUNS or average.transfer.sources:
        return False
    rows = (sign * sample.raw).topk(max(len(sample.raw) // 3, _LEAST_RUNS - 1)).indices
    best, errors = sample.raw[rows], (sample.outcomes(average.left_out[0]) - sample.raw)[rows]
    return bool(errors.square().mean().sqrt() > best.max() - best.min())


def _leading(average: Average) -> Average:
    """Keep the likeliest member of the heaviest families, and any doubt about a rare label."""
    own = {part.member: part for part in average.parts}
    leaders = [(weight, own[member]) for weight, member in average.leaders()[:_KEPT]]
    leaders = [pair for pair in leaders if pair[0] >= _LEAST_WEIGHT * leaders[0][0]]
    total, y = sum(weight for weight, _ in leaders), average.sample.y
    kept = [(weight / total, part) for weight, part in leaders]
    kept += [(0.0, part) for part in average.parts if part.share and not part.weight]
    parts = [Part(part.member, y, weight, part.optimum, part.scale) for weight, part in kept]
    return Average(average.sample, parts, {}, average.noise, None, average.freedom, average.doubts)


def stretch(losses: Tensor) -> tuple[Tensor, Tensor]:
    """Return the Box-Cox transform that makes these losses look most normal, and its slopes::

        z = (u^power - 1) / power,    u = 1 + (loss - least) / gap

    The gap reaches from the least loss to a low quantile. So nothing depends on the losses' zero or
    units. A power below 1 spreads out the good values, and squeezes the bad ones.
    """
    least = losses.min()
    # Ties at the best value, as when a yield is clipped, must not close the gap.
    gap = losses.unique().quantile(_GOOD_SHARE) - least
    logs = ((losses - least) / gap).log1p()
    powers = torch.linspace(_LEAST_POWER, 1, _POWERS).to(losses)[:, None] + 1e-9
    z = (powers * logs).expm1() / powers
    best = ((powers[:, 0] - 1) * logs.mean() - z.std(1).log()).argmax()
    return z[best], ((powers[best] - 1) * logs).exp() / gap


def _stretched(average: Average, data: Data, sign: float) -> Average:
    sample = average.sample
    # A value that may be a narrow peak is believed, so that the search goes back to check it.
    Z, y = sample.coordinates.encode(data.X), data.Y[:, 0]
    doubts = [each for each in average.doubts if not each.height]
    rows = ~y.isnan() & ~distrusted(doubts, Z, y)
    z, slopes = stretch(-sign * y[rows])
    Yvar = None if data.Yvar is None else data.Yvar[rows] * slopes[:, None] ** 2
    own = Sample(
        sample.coordinates, Data(data.X[rows], -sign * z[:, None], Yvar, data.noisy), Z[rows], 0
    )
    return _leading(fit_sample(own)).doubting(doubts)
