"""From a model of the log-likelihood to the evidence, its interval and the posterior."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...analysis._beliefs.base import POSTERIOR_DRAWS, matrix_root
from ...analysis._estimate import Estimate, StandardErrors
from .model import LikelihoodModel
from .sampler import WeightedPoints, effective_size, resample, sample_for

_SAMPLE, _NODES, _POSTERIOR = 2**15, 768, 2**13
# These factors turn three quantities into standard errors: the spread of the GP's draws, the change
# since an earlier fit, and the mass between the lower confidence bound and the mean. A 95% interval
# then goes well past that mass.
_DRAWS_FACTOR, _CHANGE_FACTOR, _PENALTY_FACTOR = 1.5, 0.6, 0.7
_MOST_CHANGE = 10.0  # A change in log evidence of this size is as bad as knowing nothing.
_TEMPERATURE = 5.0  # A candidate whose loss is larger by this much has 1 / e of the weight.
# A run has not settled if a standard error is larger, or its effective sample size is smaller.
_SETTLED_ERROR, _LEAST_EFFECTIVE = 0.25, 100


def sum_exactly(X: Tensor, Y: Tensor, weights: Tensor) -> tuple[Estimate, Tensor, Tensor]:
    """As `integrate_model`, for a finite prior that gives all its weight to the points X."""
    logs = weights.log() + Y
    value, shares = logs.logsumexp(0), logs.softmax(0)
    rounding, kept = torch.finfo(Y.dtype).eps * value.abs(), shares > 0
    return _estimate(value, StandardErrors(rounding, rounding)), X[kept], shares[kept]


def integrate_model(
    model: LikelihoodModel, earlier: LikelihoodModel | None, failed: Tensor, seed: int
) -> tuple[Estimate, Tensor, Tensor]:
    """Return the log evidence, and the posterior's points and weights.

    The standard error adds up the GP's variance, the disagreement of the candidates and the
    sampling error. A model cannot know how wrong its own form is, so the error also includes the
    change from an `earlier` model, which has seen only some of the values. Last, it includes the
    regions that the run has not explored, of which neither model can speak.
    """
    prior = model.prior
    sample = sample_for(prior, model.log_density, model.clusters(), seed, _SAMPLE)
    logs = sample.log_weights + (values := model.log_density(sample.X))
    sums = _log_sums(sample, values)
    if prior.is_cut:
        whole = sample_for(prior, lambda X: 0 * X[:, 0], [prior.sample[:1024]], seed, _SAMPLE)
        sums = sums - _log_sums(whole, 0.0)
    rows, shares = resample(logs, _NODES)
    X, own = sample.X[rows], values[rows] - shares.log()

    def change_by(other: LikelihoodModel, candidate: int = 0) -> Tensor:
        change = (other.log_density(X, candidate) + other.top - model.top - own).logsumexp(0)
        return change.clamp(-_MOST_CHANGE, _MOST_CHANGE)

    alternatives = torch.stack([change_by(model, k) for k in range(len(model.candidates))])
    odds = (-X.new_tensor(model.losses) / _TEMPERATURE).softmax(0)
    change = X.new_tensor(_MOST_CHANGE)
    if earlier is not None and len(earlier.best) >= 2 * prior.dim + 4:
        change = change_by(earlier)
    misspecification = (odds @ alternatives.square()).sqrt().hypot(_CHANGE_FACTOR * change)
    changes = _drawn_changes(model, X, shares, seed)
    # A replicate may have missed the posterior altogether.
    replicates = sums[1:].clamp_min(sums[0] - _MOST_CHANGE)
    drawn = StandardErrors.of(_DRAWS_FACTOR * changes, replicates)
    below, above = (side.hypot(misspecification) for side in drawn)
    # The mass that the lower confidence bound leaves out may well be there.
    penalty = (shares.log() + model.penalty(X)).logsumexp(0).clamp_max(_MOST_CHANGE)
    unexplored = _unexplored_errors(model, failed, X, shares)
    errors = StandardErrors(
        below.hypot(unexplored.below),
        above.hypot(_PENALTY_FACTOR * penalty).hypot(unexplored.above),
    )
    is_sampled = sample.replicates > 1
    faults = {
        "the best value was still rising": len(model.extrapolations) > 0,
        "a peak that the values point to has not been visited": len(model.unvisited_peaks) > 0,
        "one of its modes has too few points": len(model.undersampled) > 0,
        "the interval is wide": max(errors) > _SETTLED_ERROR,
        "few of the prior's points lie in the posterior, so give the prior as distributions or "
        "a DesignSpace": is_sampled and effective_size(logs) < _LEAST_EFFECTIVE,
    }
    if is_sampled:
        rows, weights = resample(logs, _POSTERIOR)
    else:  # The prior is listed whole, so its posterior needs no sample either.
        rows = logs.softmax(0).nonzero()[:, 0]
        weights = logs.softmax(0)[rows]
    # The mean is smoother than the truth, and draws are rougher, so the value lies between them.
    value = model.top + sums[0] + changes.median() / 2
    reasons = [reason for reason, applies in faults.items() if applies]
    return _estimate(value, errors, reasons), sample.X[rows], weights


def _estimate(value: Tensor, errors: StandardErrors, reasons: Sequence[str] = ()) -> Estimate:
    """Return an estimate that has a note only if there are `reasons` to distrust it."""
    return Estimate(
        value,
        errors,
        freedom=math.inf,
        dtype=torch.float64,  # In float32, a value near -10,000 would keep only two decimals.
        labels=[["log evidence"]],
        approximate=bool(max(errors) > 1e-9),
        notes=[f"The run has not settled: {'; '.join(reasons)}."] if reasons else [],
    )


def _unexplored_errors(
    model: LikelihoodModel, failed: Tensor, X: Tensor, shares: Tensor
) -> StandardErrors:
    """Return the standard errors for what the run has not seen, from nodes X of the posterior.

    They add in squares, and each is the change in log Z that one of these events would make:

    - The best value rises as far as it may. The model may also have counted on a rise that fails.
    - Each of k modes that have too few points, or none, is as heavy as the whole: ``log(1 + k)``.
    - The share p of the posterior that is nearest to failed points is not there: ``log(1 - p)``.
    """
    modes = X.new_tensor(math.log1p(len(model.undersampled) + len(model.unvisited_peaks)))
    lost = shares[model.is_nearest(failed, X)].sum().clamp_max(1)
    above = modes.hypot((-lost).log1p().clamp_min(-_MOST_CHANGE))
    above = above.hypot(X.new_tensor(model.possible_rise))
    return StandardErrors(above.clamp_max(_MOST_CHANGE), above)


def _log_sums(sample: WeightedPoints, values: Tensor | float) -> Tensor:
    """Return the logarithm of the integral, by all the points and then by each replicate."""
    logs = (sample.log_weights + values).view(sample.replicates, -1).logsumexp(1)
    return torch.cat([logs.logsumexp(0)[None], logs + math.log(len(logs))])


def _drawn_changes(model: LikelihoodModel, X: Tensor, shares: Tensor, seed: int) -> Tensor:
    """Return what joint draws at these nodes of the posterior add to the log evidence."""
    generator, gp = torch.Generator().manual_seed(seed), model.candidates[0]

    def offsets(covariance: Tensor) -> Tensor:
        z = torch.randn(POSTERIOR_DRAWS // 2, len(X), generator=generator, dtype=X.dtype)
        half = z.to(X.device) @ matrix_root(covariance).T
        return torch.cat([half, -half])

    covariance = gp.covariance(U := model.prior.standard(X))
    # Past a standard deviation of one, a single node would decide each draw.
    logs = shares.log() + offsets(covariance) / covariance.diagonal().clamp_min(1).sqrt()
    if model.support is not None:
        mean, covariance = model.support.moments(gp.whiten(U))
        inside = torch.special.log_ndtr(mean / covariance.diagonal().sqrt())
        logs = logs + torch.where(mean + offsets(covariance) > 0, -inside, -_MOST_CHANGE)
    return logs.logsumexp(1)
