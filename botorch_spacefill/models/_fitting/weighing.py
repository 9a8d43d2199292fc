"""Fit every family to each output, and weigh the results against each other."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from ..._utils.inputs import Array
from ..._utils.progress import progress
from .._average import Average
from .._coordinates import Coordinates
from .._data import Data
from .families import Anova, Distances, Family
from .members import Member, Part, Sample
from .search import STEPS, Optimum, Trial, descend, laplace

MAX_FITTED = 400  # The most values that choose the parameters; all of them enter the posterior.
MAX_FITTED_ENTRIES = 2**21  # Of the d x n x n factors.
_WARM_STEPS = 4  # From the optimum for nearly the same values.
_SETTLED, _SETTLED_CAREFULLY = 0.1, 0.03  # Gains in log probability that end a search.
_FEW_VALUES = 100  # With more, the neighbouring families' optima are near enough.
_NEGLIGIBLE = 1e-4  # The weight of a GP that is not worth keeping.
_DOUBTED, _DOUBTED_WEIGHT = 2, 0.1  # So many leading GPs, of this weight, get other parameters too.
_SEPARATE_OUTPUTS = 8  # More than these are taken for a curve or a field, and may share GPs.
_ALIKE = 0.975  # The correlation of two outputs above which one may borrow the other's GPs,
_MOST_LOSS = 9.0  # unless its leave-one-out errors have this many times the variance.


def fit_outputs(
    coordinates: Coordinates,
    data: Data,
    starts: Sequence[Mapping[str, Array]] | None = None,
    is_careful: bool = False,
) -> list[Average]:
    """Return the model of each output.

    Args:
        starts: The optima of an earlier fit, for each output, by the families' names.
        is_careful: Whether the fit is for an integral. Each family is then searched longer, and
            from all its starts if the values are few; and the unlikely ones keep more weight. That
            predicts no better, but a kink between two points moves an integral, and only the rough
            GPs allow for that.
    """
    Z, m = coordinates.encode(data.X), data.Y.shape[1]
    samples = [Sample(coordinates, data, Z, output) for output in range(m)]
    fits: dict[int, Average] = {}
    lenders: list[Average] = []
    for output in progress([j for j in range(m) if samples[j].is_informative], "Fitting"):
        sample, start = samples[output], None if starts is None else starts[output]
        if m > _SEPARATE_OUTPUTS and (lender := _most_alike(sample, lenders)):
            parts = [Part(p.member, sample.y, p.weight, p.optimum) for p in lender.parts]
            fits[output] = Average(sample, parts, lender.optima)
            if 1 - fits[output].q_squared <= _MOST_LOSS * (1 - lender.q_squared):
                continue
            start = start or lender.optima
        fits[output] = fit_sample(sample, start, is_careful)
        lenders.append(fits[output])

    def constant(output: int) -> Average:
        sample = samples[output]
        if not (others := [j for j in fits if _can_share(sample, samples[j])]):
            return _guess(sample)
        nearest = fits[min(others, key=lambda j: abs(j - output))]
        sample = Sample(coordinates, data, Z, output, (sample.shift, nearest.sample.unit))
        parts = [Part(p.member, sample.y, p.weight, scale=p.scale) for p in nearest.parts]
        return Average(sample, parts, nearest.optima)

    return [fits.get(output) or constant(output) for output in range(m)]


def _can_share(sample: Sample, other: Sample) -> bool:
    unknown = sample.variances is None and other.variances is None
    return unknown and sample.Z is other.Z and sample.is_noisy == other.is_noisy


def _most_alike(sample: Sample, lenders: list[Average]) -> Average | None:
    if not (lenders := [each for each in lenders if _can_share(sample, each.sample)]):
        return None
    rows = torch.stack([sample.y, *(each.sample.y for each in lenders)])
    likeness, place = rows.corrcoef()[0, 1:].abs().max(0)
    return lenders[int(place)] if likeness >= _ALIKE else None


def _guess(sample: Sample) -> Average:
    """Equal values say nothing of f elsewhere, so assume a rough one that varies by their size."""
    family = min((f for f in sample.families if isinstance(f, Anova)), key=lambda f: f.nu)
    member = Member(family, family.with_weights(1 / family.dim), sample)
    return Average(sample, [Part(member, sample.y, 1.0, scale=1.0)], {})


def fit_sample(
    sample: Sample, start: Mapping[str, Array] | None = None, is_careful: bool = False
) -> Average:
    """Weigh the families by their evidence.

    No family is the truth, and the evidence then overstates the lead of the best. Dividing its
    logarithm by a multiple of sqrt(n) measures that lead against its own sampling error.
    """
    n = len(sample.y)
    optima = _optimise(sample, start, is_careful)
    temper = math.sqrt(n) * (1 if is_careful else 0.5)
    found = [
        (Part(Member(family, optimum.parameters, sample), sample.y, 0.0, optimum), optimum)
        for family, optimum in optima.items()
        if family.admits(optimum.parameters) and not (is_careful and family.is_redundant)
    ]
    losses = np.array([part.solution.loss + optimum.penalty for part, optimum in found])
    weights, parts = softmax(-losses / temper), []
    for rank, place in enumerate(np.argsort(losses, kind="stable")):
        (centre, optimum), weight = found[place], float(weights[place])
        group, shares = [centre], [1.0]
        if rank < _DOUBTED and weight > _DOUBTED_WEIGHT:
            for other, excess in _others(centre, optimum, sample):
                group.append(other)
                shares.append(math.exp(-max(excess, 0) / temper))
        for part, share in zip(group, shares, strict=True):
            part.weight = weight * share / sum(shares)
        parts += [part for part in group if part.weight > _NEGLIGIBLE]
    total = sum(part.weight for part in parts)
    for part in parts:
        part.weight /= total
    return Average(sample, parts, {family.name: each.parameters for family, each in optima.items()})


def _others(centre: Part, optimum: Optimum, sample: Sample) -> list[tuple[Part, float]]:
    """Return GPs at two opposite draws from Laplace's approximation to the parameters' posterior.

    With each comes how much less probable it is than that approximation expects.
    """
    family, count = centre.member.family, len(optimum.parameters)
    step = optimum.root @ np.random.default_rng(0).choice([-1.0, 1.0], count)
    base, found = centre.solution.loss + family.prior_loss(optimum.parameters), []
    for parameters in (optimum.parameters + sign * step for sign in (1, -1)):
        parameters = parameters.clip(*family.bounds)
        part = Part(Member(family, parameters, sample), sample.y, 0.0, optimum)
        rise = part.solution.loss + family.prior_loss(parameters) - base
        if math.isfinite(rise):
            found.append((part, rise - count / 2))
    return found


def _optimise(
    sample: Sample, start: Mapping[str, Array] | None, is_careful: bool
) -> dict[Family, Optimum]:
    everywhere = is_careful and len(sample.y) <= _FEW_VALUES
    settled = _SETTLED_CAREFULLY if is_careful else _SETTLED
    rows = _fitted_rows(sample.y, sample.coordinates.dim)
    if (variances := sample.variances) is not None:
        if not variances[rows].any():  # Some noise must be there, to give the scale.
            rows[len(rows) // 2] = variances.argmax()
        variances = variances[rows]
    found: dict[Family, Optimum] = {}
    sizes = {family.name: len(family.centre) for family in sample.families}
    is_warm = start is not None and sizes == {name: len(each) for name, each in start.items()}
    with torch.inference_mode():  # It saves a third of the time on small matrices.
        problem = Distances(sample.coordinates, sample.Z[rows]), sample.y[rows], variances
        for family in sample.families:
            if start and is_warm:
                origins, steps = [start[family.name].clip(*family.bounds)], _WARM_STEPS
            elif family.leader is not None and not everywhere:
                origins, steps = [family.after(found[family.leader].parameters)], STEPS
            else:
                origins, steps = family.starts(len(rows)), STEPS
            ends = (descend(Trial(family, origin, *problem), steps, settled) for origin in origins)
            found[family] = laplace(*min(ends, key=lambda end: end[0].loss))
    return found


def most_fitted(d: int) -> int:
    """Return how many values may choose the parameters, in d inputs."""
    return min(MAX_FITTED, math.isqrt(MAX_FITTED_ENTRIES // d))


def _fitted_rows(y: Tensor, d: int) -> Tensor:
    """Return all the rows, or an even share of the sorted values with both extremes."""
    n, most = len(y), most_fitted(d)
    if n <= most:
        return torch.arange(n, device=y.device)
    return y.argsort(stable=True)[torch.linspace(0, n - 1, most, device=y.device).round().long()]
