"""From a model of the log-likelihood to the evidence, its interval and the posterior."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...analysis._beliefs.base import POSTERIOR_DRAWS, matrix_root
from ...analysis._estimate import StandardErrors
from .model import LikelihoodModel
from .sampler import WeightedPoints, effective_size, resample, sample_for

_SAMPLE, _NODES, _POSTERIOR = 2**15, 768, 2**13
# The factors of the draws' spread, and of the change since an earlier fit, in the standard error.
_WIDENING, _CHANGE = 1.5, 0.6
_WITHHELD = 0.7  # That of the mass that caution leaves out. A 95% interval then goes well past it.
_UNKNOWN = 10.0  # A difference in log evidence that is as bad as knowing nothing.
_RIVALRY = 5.0  # An opinion that predicts this much worse, in log probability, counts 1 / e.
_SETTLED, _LEAST_EFFECTIVE = 0.25, 100  # A standard error, and the size of a sample.


class Integrated(NamedTuple):
    """The logarithm of the evidence, the posterior, and any reasons to distrust them."""

    value: Tensor
    errors: StandardErrors
    points: Tensor
    weights: Tensor
    doubts: list[str]


def summed_exactly(X: Tensor, Y: Tensor, weights: Tensor) -> Integrated:
    """Return it for a finite prior that gives these weights to the values, and no others any."""
    logs = weights.log() + Y
    value, shares = logs.logsumexp(0), logs.softmax(0)
    rounding, kept = torch.finfo(Y.dtype).eps * value.abs(), shares > 0
    return Integrated(value, StandardErrors(rounding, rounding), X[kept], shares[kept], [])


def integrate_model(
    model: LikelihoodModel, earlier: LikelihoodModel | None, failed: Tensor, seed: int
) -> Integrated:
    """The standard error adds up the model's doubt, the other opinions, and the sampling error.

    A model cannot know how wrong its own form is. So the error also has the change from an
    `earlier` model, which has seen only some of the values. It also has what the run has left
    open, of which neither model can speak.
    """
    prior = model.prior
    sample = sample_for(prior, model.log_density, model.clouds(), seed, _SAMPLE)
    logs = sample.log_weights + (values := model.log_density(sample.X))
    sums = _log_sums(sample, values)
    if prior.is_cut:
        whole = sample_for(prior, lambda X: 0 * X[:, 0], [prior.sample[:1024]], seed, _SAMPLE)
        sums = sums - _log_sums(whole, 0.0)
    rows, shares = resample(logs, _NODES)
    X, own = sample.X[rows], values[rows] - shares.log()

    def change_by(other: LikelihoodModel, opinion: int = 0) -> Tensor:
        return (other.log_density(X, opinion) + other.top - model.top - own).logsumexp(0)

    rivals = torch.stack([change_by(model, k) for k in range(len(model.opinions))])
    odds = (-X.new_tensor(model.losses) / _RIVALRY).softmax(0)
    change = X.new_tensor(_UNKNOWN)
    if earlier is not None and len(earlier.best) >= 2 * prior.dim + 4:
        change = change_by(earlier).clamp(-_UNKNOWN, _UNKNOWN)
    more = (odds @ rivals.clamp(-_UNKNOWN, _UNKNOWN).square()).sqrt().hypot(_CHANGE * change)
    changes = _drawn_changes(model, X, shares, seed)
    # A replicate may have missed the posterior altogether.
    replicates = sums[1:].clamp_min(sums[0] - _UNKNOWN)
    below, above = (side.hypot(more) for side in StandardErrors.of(_WIDENING * changes, replicates))
    # The mass that caution left out may well be there.
    withheld = (shares.log() + model.withheld(X)).logsumexp(0).clamp_max(_UNKNOWN)
    unknown = _left_open(model, failed, X, shares)
    errors = StandardErrors(
        below.hypot(unknown.below), above.hypot(_WITHHELD * withheld).hypot(unknown.above)
    )
    doubts = {
        "the best value was still rising": len(model.strides) > 0,
        "a peak that the values point to has not been visited": len(model.peaks) > 0,
        "one of its modes has too few points": len(model.thin) > 0,
        "the interval is wide": max(errors) > _SETTLED,
        "few of the prior's points lie in the posterior, so give the prior as distributions or "
        "a DesignSpace": sample.replicates > 1 and effective_size(logs) < _LEAST_EFFECTIVE,
    }
    if sample.replicates > 1:
        rows, weights = resample(logs, _POSTERIOR)
    else:  # The prior is listed whole, so its posterior needs no sample either.
        rows = logs.softmax(0).nonzero()[:, 0]
        weights = logs.softmax(0)[rows]
    # The mean is smoother than the truth, and draws are rougher, so take the middle.
    value = model.top + sums[0] + changes.median() / 2
    return Integrated(value, errors, sample.X[rows], weights, [k for k, v in doubts.items() if v])


def _left_open(model: LikelihoodModel, failed: Tensor, X: Tensor, shares: Tensor) -> StandardErrors:
    """Return the standard errors for what the run has not seen, from nodes of the posterior.

    They add in squares, and each is the change in log Z that one of these would make:

    - The best value rises by its headroom. The model may also have counted on a rise that fails.
    - Each of k modes that have too few points, or none, is as heavy as the whole: ``log(1 + k)``.
    - The share p of the posterior that is nearest to failed points is not there: ``log(1 - p)``.
    """
    modes = X.new_tensor(math.log1p(len(model.thin) + len(model.peaks)))
    lost = shares[model.is_nearest(failed, X)].sum().clamp_max(1)
    above = modes.hypot((-lost).log1p().clamp_min(-_UNKNOWN)).hypot(X.new_tensor(model.headroom))
    return StandardErrors(above.clamp_max(_UNKNOWN), above)


def _log_sums(sample: WeightedPoints, values: Tensor | float) -> Tensor:
    """Return the logarithm of the integral, by all the points and then by each replicate."""
    logs = (sample.log_weights + values).view(sample.replicates, -1).logsumexp(1)
    return torch.cat([logs.logsumexp(0)[None], logs + math.log(len(logs))])


def _drawn_changes(model: LikelihoodModel, X: Tensor, shares: Tensor, seed: int) -> Tensor:
    """Return what joint draws at these nodes of the posterior add to the log evidence."""
    generator, opinion = torch.Generator().manual_seed(seed), model.opinions[0]

    def offsets(covariance: Tensor) -> Tensor:
        z = torch.randn(POSTERIOR_DRAWS // 2, len(X), generator=generator, dtype=X.dtype)
        half = z.to(X.device) @ matrix_root(covariance).T
        return torch.cat([half, -half])

    covariance = opinion.covariance(U := model.prior.standard(X))
    # Past a deviation of one, a single node would decide each draw.
    logs = shares.log() + offsets(covariance) / covariance.diagonal().clamp_min(1).sqrt()
    if model.boundary is not None:
        mean, covariance = model.boundary.moments(opinion.whiten(U))
        inside = torch.special.log_ndtr(mean / covariance.diagonal().sqrt())
        logs = logs + torch.where(mean + offsets(covariance) > 0, -inside, -_UNKNOWN)
    return logs.logsumexp(1)
