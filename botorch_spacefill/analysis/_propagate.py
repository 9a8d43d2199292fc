"""Propagate uncertain inputs through a fitted model."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor
from torch.nn import Module

from .._utils.inputs import check_size
from .._utils.threads import quietly
from ..measures._convert import MeasureLike
from ..quadrature._model.copying import snapshot
from ..quadrature._pairing import as_model, measure_for
from ._beliefs import read_beliefs
from ._beliefs.base import Belief
from ._beliefs.several import Outline, check_outputs, count_outputs, side_by_side
from ._distribution import Moment, OneOutput, OutputDistribution
from ._estimate import StandardErrors
from ._outputs import Inputs, Outcomes, sample_outcomes
from ._rare.source import RareEvents
from ._shares.trust import FINE_ROUNDING, rounding_of
from ._shares.variances import Division

MAX_PROPAGATED_INPUTS = 1000

_OUTERMOST = 8  # About one point of each replicate.


@torch.no_grad()
def propagate(model: Module, measure: MeasureLike) -> OutputDistribution:
    """Return the distribution of a model's output f(X), when the inputs X follow a measure.

    Ask the result for the mean, the standard deviation, quantiles and probabilities. Each value is
    the statistic T of the posterior mean m, and its interval comes from 256 posterior draws::

        T(draw) - T(m),   on about 3,000 points, most of them in the tails of m(X)

    The interval includes the sampling error too. If no run of a surrogate has passed a limit, that
    of the probability beyond it reaches down to the share on which all the draws agree.

    The mean is :func:`integrate`'s where that is exact, or a surrogate is off the plain scale. The
    standard deviation is exact where :func:`sobol_indices` is. The rest is estimated from 262,144
    quasi-random points, unless the measure has at most 65,536 points; or from 8,192 under a
    constraint that takes one at a time. Events rarer than 1e-3 are found when they are asked for,
    by importance sampling of the model, down to about 1e-12.

    A measure that is itself a sample, as the posterior of :func:`log_evidence` is, adds its own
    sampling error, and resolves no rarer events than its points do.

    A GP with fitted hyperparameters is overconfident. So for an exact GP of one task and without a
    batch shape, half of the draws come from :func:`fit_surrogate` on the same data. The members of
    an ensemble are pooled, and off the plain scale a surrogate's m is its posterior median. A
    leave-one-out Q² below 0.7 gets a warning. The limits are 1,000 inputs and 256 outputs.

    Args:
        model: Any model that `integrate` takes.
        measure: A `DesignSpace`, bounds, a distribution or any probability measure, in raw units.

    Returns:
        An :class:`OutputDistribution`. It prints as a table.

    Example:
        >>> from botorch_spacefill import GaussianMeasure, draw_design, fit_surrogate, propagate
        >>> measure = GaussianMeasure([5.0, 2.0], [0.64, 0.36])
        >>> X = draw_design(measure, 16, seed=0)
        >>> margin = fit_surrogate(X, X[:, 0] - X[:, 1], measure, noisy=False)
        >>> round(propagate(margin, measure).probability(below=0).value.item(), 4)
        0.0013
    """
    model = as_model(model)
    measure = measure_for(model, measure)
    measure._check_probability("propagate")
    check_size("The number of inputs", measure.dim, MAX_PROPAGATED_INPUTS)
    beliefs = read_beliefs(model, measure)
    check_outputs(beliefs)
    inputs, outline = Inputs.of(measure), Outline.of(beliefs)
    outputs: list[OneOutput] = []
    places = []
    for belief in beliefs:
        outcomes, shape = (
            sample_outcomes(belief, inputs, count_outputs(beliefs)),
            belief.pooled_shape,
        )
        mean, std = _mean(belief, outcomes), _std(belief, outcomes)
        places.append(len(outputs) + torch.arange(shape.numel(), device=measure.device).view(shape))
        for place in product(*map(range, shape)):
            own_mean, own_std = (
                (v[place], [side[place] for side in r], a) for v, r, a in (mean, std)
            )
            outputs.append(OneOutput(outcomes.at(place), own_mean, own_std, belief.seen))
    rare = RareEvents(snapshot(model, promote=False), snapshot(measure), beliefs)
    result = OutputDistribution(outputs, side_by_side(places, 0), outline, rare)
    outline.warn_if_poor("this distribution", result.std().value)
    return result


def _sampled(
    outcomes: Outcomes, statistic: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Moment, StandardErrors]:
    """Return the estimate, and the model's doubt without the sampling error."""
    values, weights, at_nodes, draws, node_weights = outcomes
    joined, shares = values.movedim(0, -2).flatten(-2), weights.repeat(len(values)) / len(values)
    whole = statistic(joined, shares)
    changes = statistic(draws, node_weights) - statistic(at_nodes, node_weights)
    errors = StandardErrors.of(changes, statistic(values, weights))
    if len(values) > 1:
        # Replicates miss a long tail alike. It may hold as much again as their outermost points do.
        most = joined.topk(_OUTERMOST).values[..., -1:]
        least = joined.topk(_OUTERMOST, largest=False).values[..., -1:]
        beyond = whole - statistic(joined.clamp(least, most), shares)
        errors = StandardErrors(
            errors.below.hypot(beyond.clamp_max(0)), errors.above.hypot(beyond.clamp_min(0))
        )
    return Moment(whole, errors, len(values) > 1), StandardErrors.of(changes)


def _deviation(values: Tensor, weights: Tensor) -> Tensor:
    values = values - values[..., :1]  # So that a constant has none at all.
    return ((values - (values @ weights)[..., None]).square() @ weights).sqrt()


def _has_closed_forms(belief: Belief) -> bool:
    """Under other measures, the rules that stand in for them cost more than our sample."""
    if belief.measure._samples_within():
        return False
    simple = belief.measure._simplify()
    return simple._lines() is not None or simple._as_gaussian() is not None


def _mean(belief: Belief, outcomes: Outcomes) -> Moment:
    sampled, _ = _sampled(outcomes, torch.matmul)
    if not (belief.is_warped or (sampled.approximate and _has_closed_forms(belief))):
        return sampled
    with quietly():  # It would warn of nodes, which are then not used.
        found = [each.integral() for each in (belief, *belief.second_opinion())]
    if (own := found[0]) is None:
        return sampled
    value = belief.pooled(own[0])
    members = own[0] - value.unsqueeze(-2) if belief.is_ensemble else 0.0
    error = belief.pooled(own[1] + members**2).sqrt()
    if others := [each for each in found[1:] if each is not None and None not in found]:
        means, variances = (torch.cat(each, -1) for each in zip(*others, strict=True))
        error = error.maximum((variances + (means - value) ** 2).sqrt())
    return Moment(value, StandardErrors(error, error), belief.is_warped and sampled.approximate)


def _std(belief: Belief, outcomes: Outcomes) -> Moment:
    (sampled, doubt), d = _sampled(outcomes, _deviation), belief.measure.dim
    is_independent = belief.measure._lines() is not None and _has_closed_forms(belief)
    if not sampled.approximate or belief.is_ensemble or not is_independent:
        return sampled
    with quietly():
        columns = [[j] for j in range(d)]
        exact, approximate = belief.exact(columns, Division([[*range(d)]], "whole"))
    if exact is None or approximate or rounding_of(exact) > FINE_ROUNDING:
        return sampled
    return Moment(exact.whole.sqrt(), doubt, False)
