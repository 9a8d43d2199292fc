"""Fit every family to one output, and weigh the results against each other."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from ..._utils.inputs import Array
from .._average import Average
from .calibration import likeliest_scale
from .families import Anova, Family, by_name
from .informed import SUFFIX, Informed
from .members import Member, Part, Sample
from .replicates import Replicates
from .search import STEPS, Optimum, Problem, Trial, descend, laplace

MAX_FITTED = 400  # The most values that choose the parameters; all of them enter the posterior.
MAX_FITTED_ENTRIES = 2**21  # Of the d x n x n factors.
_WARM_STEPS = 4  # From the optimum for nearly the same values.
# Gains in log probability that end a search: with noise, without it, and for a probe.
_SETTLED, _SETTLED_FINELY, _SETTLED_ROUGHLY = 0.1, 0.03, 0.5
_FEW_VALUES = 100  # With more, the neighbouring families' optima are near enough.
_NEGLIGIBLE = 1e-4  # The weight of a GP that is not worth keeping.
_DOUBTED, _DOUBTED_WEIGHT = 2, 0.1  # So many leading GPs, of this weight, get other parameters too.
_PROBED = "ANOVA Matern 5/2"  # The family that every kind of input has, and that suits the most.
_MOST_PROBED = 150  # Of the values that choose a probe's parameters.

_Optima = Mapping[str, Array]


def guess(sample: Sample) -> Average:
    """Equal values say nothing of f elsewhere, so assume a rough one that varies by their size."""
    family = min((f for f in sample.families if isinstance(f, Anova)), key=lambda f: f.nu)
    member = Member(family, family.with_weights(1 / family.dim), sample)
    return Average(sample, [Part(member, sample.y, 1.0)], {})


def fit_sample(
    sample: Sample, start: _Optima | None = None, probed: _Optima | None = None
) -> Average:
    """Weigh the families by their evidence.

    No family is the truth, and the evidence then overstates the lead of the best. Dividing its
    logarithm by a multiple of sqrt(n) measures that lead against its own sampling error.

    Args:
        start: The optima of an earlier fit, by the families' names.
        probed: That of a probe, which spares its family the other starts.
    """
    optima, temper = _optimise(sample, start, probed or {}), temperature(sample)
    found = [
        (Part(Member.of(family, optimum.parameters, sample), sample.y, 0.0, optimum), optimum)
        for family, optimum in optima.items()
        if family.admits(optimum.parameters)
    ]
    losses = np.array([part.solution.loss + optimum.penalty for part, optimum in found])
    # Using the sources and ignoring them are equally likely beforehand.
    uses = np.array([isinstance(part.member.family, Informed) for part, _ in found])
    losses += temper * np.log(np.where(uses, uses.sum(), (~uses).sum()))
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
    return average_of(sample, parts, {f.name: each.parameters for f, each in optima.items()})


def temperature(sample: Sample) -> float:
    return math.sqrt(len(sample.y)) / 2


def average_of(sample: Sample, parts: list[Part], optima: dict[str, Array]) -> Average:
    """Return the average of new parts, once they have weights that sum to one, and scales."""
    total = sum(part.weight for part in parts)
    noise = 0.0
    for part in parts:
        part.weight, part.scale = part.weight / total, likeliest_scale(part, sample.replicates)
        # Replicates show the noise, however badly the other settings predict theirs.
        own = likeliest_scale(part, Replicates.none(sample.y))
        noise += part.weight * own * part.member.noise.added * sample.is_noisy
    return Average(sample, parts, optima, noise)


def probe(sample: Sample, near: Average | None = None) -> Average:
    """Fit one family alone, which is enough to compare treatments of the same values.

    The search begins at the optimum of a `near` fit, if that has one of the same size.
    """
    family = by_name(sample.families, _PROBED) or sample.families[0]
    family = by_name(sample.families, family.name + SUFFIX) or family
    origins, known = (
        family.starts(len(sample.y)),
        None if near is None else near.optima.get(family.name),
    )
    if known is not None and len(known) == len(family.centre):
        origins = [known.clip(*family.bounds)]
    with torch.inference_mode():
        optimum = _search(family, origins, _problem(sample, _MOST_PROBED), STEPS, _SETTLED_ROUGHLY)
    part = Part(Member.of(family, optimum.parameters, sample), sample.y, 1.0, optimum)
    return average_of(sample, [part], {family.name: optimum.parameters})


def evidence(average: Average) -> float:
    """Return the log density of a fit's raw values under its likeliest GP, on any scale.

    The constant in the mean is integrated out, so n - 1 values count in the change of units.
    """
    sample, best = average.sample, average.parts[0]
    assert best.optimum is not None
    slope = float(sample.scale.slope(sample.raw).log().mean()) - math.log(sample.unit)
    change = (len(sample.y) - 1) * (slope - math.log(2 * math.pi) / 2)
    return change - best.solution.loss - best.optimum.penalty


def _others(centre: Part, optimum: Optimum, sample: Sample) -> list[tuple[Part, float]]:
    """Return GPs at two opposite draws from Laplace's approximation to the parameters' posterior.

    With each comes how much less probable it is than that approximation expects.
    """
    family, count = centre.member.family, len(optimum.parameters)
    step = optimum.root @ np.random.default_rng(0).choice([-1.0, 1.0], count)
    base, found = centre.solution.loss + family.prior_loss(optimum.parameters), []
    for parameters in (optimum.parameters + sign * step for sign in (1, -1)):
        parameters = parameters.clip(*family.bounds)
        part = Part(Member.of(family, parameters, sample), sample.y, 0.0, optimum)
        rise = part.solution.loss + family.prior_loss(parameters) - base
        if math.isfinite(rise):
            found.append((part, rise - count / 2))
    return found


def _optimise(sample: Sample, start: _Optima | None, probed: _Optima) -> dict[Family, Optimum]:
    # Without noise a likelihood has sharper optima, and more of them.
    everywhere = not sample.is_noisy and len(sample.y) <= _FEW_VALUES
    settled = _SETTLED if sample.is_noisy else _SETTLED_FINELY
    found: dict[Family, Optimum] = {}
    sizes = {family.name: len(family.centre) for family in sample.families}
    is_warm = start is not None and sizes == {name: len(each) for name, each in start.items()}
    with torch.inference_mode():  # It saves a third of the time on small matrices.
        problem = _problem(sample, MAX_FITTED)
        for family in sample.families:
            if start and is_warm:
                origins, steps = [start[family.name].clip(*family.bounds)], _WARM_STEPS
            elif len(known := probed.get(family.name, ())) == len(family.centre):
                origins, steps = [np.clip(known, *family.bounds)], STEPS
            elif family.leader is not None and not everywhere:
                origins, steps = [family.after(found[family.leader].parameters)], STEPS
            else:
                origins, steps = family.starts(len(problem[1])), STEPS
            found[family] = _search(family, origins, problem, steps, settled)
    return found


def _problem(sample: Sample, most: int) -> Problem:
    rows = _fitted_rows(sample.y, min(most, most_fitted(sample.coordinates.dim)))
    if sample.variances is not None and not sample.variances[rows].any():
        rows[len(rows) // 2] = sample.variances.argmax()  # Some noise must give the scale.
    return sample.problem(rows)


def _search(
    family: Family, origins: list[Array], problem: Problem, steps: int, settled: float
) -> Optimum:
    ends = (descend(Trial(family, origin, *problem), steps, settled) for origin in origins)
    return laplace(*min(ends, key=lambda end: end[0].loss))


def most_fitted(d: int) -> int:
    """Return how many values may choose the parameters, in d inputs."""
    return min(MAX_FITTED, math.isqrt(MAX_FITTED_ENTRIES // d))


def _fitted_rows(y: Tensor, most: int) -> Tensor:
    """Return all the rows, or an even share of the sorted values with both extremes."""
    if (n := len(y)) <= most:
        return torch.arange(n, device=y.device)
    return y.argsort(stable=True)[torch.linspace(0, n - 1, most, device=y.device).round().long()]
