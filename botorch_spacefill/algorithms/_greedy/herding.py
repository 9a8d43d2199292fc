"""Kernel herding."""

import dataclasses

import torch
from gpytorch.kernels import Kernel

from ..._utils.inputs import TensorLike, as_count, check_option
from ...embedding._embedding import Embedding
from ...measures._convert import MeasureLike, as_measure
from .._candidates import gather_candidates
from .._design import Design
from .herding_state import RULE_OPTIONS, STEP_OPTIONS, Herding, PolishedHerding
from .loop import greedy
from .screening import screened_herding

MAX_HERDING_POINTS = 100_000


@torch.no_grad()
def herding(
    kernel: Kernel,
    measure: MeasureLike,
    n: int,
    *,
    candidates: TensorLike | None = None,
    X_baseline: TensorLike | None = None,
    step: str = "uniform",
    rule: str = "direction",
    repeats: bool = False,
    polish: bool = False,
    seed: int | None = None,
) -> Design:
    """Choose points one at a time, so that every beginning of the design is close to a measure.

    With ``P`` the potential of the measure, step k takes the candidate that minimises
    ``sum_i w_i K(x, x_i) - P(x)``, gives it the weight ``a_k`` and multiplies the other weights by
    ``1 - a_k``. Without a baseline, the first point is the candidate of greatest potential.

    For N candidates it takes O(nNd) time and O(Nd) memory, once the potential is known (that of a
    discrete measure with M atoms takes O(MNd)). n is at most 100,000 and ``N * d`` at most 2^27.
    The result carries no gradient.

    Args:
        kernel: An unbatched kernel. It may be singular, except with the optimal step or the
            ``"mmd"`` rule.
        measure: The target: a probability measure, or ``2 x d`` bounds.
        n: The number of new points.
        candidates: ``N x d`` points to choose from. By default, the atoms of a discrete measure, or
            else at least 4096 quasi-random samples and 16 for each point, within the limit.
        X_baseline: ``m x d`` existing points, which start with equal weights. They may lie
            anywhere.
        step: With k points so far, the baseline included: ``"uniform"`` is ``1 / (k + 1)``, which
            keeps the weights equal; ``"frank-wolfe"`` is ``2 / (k + 3)``; ``"dunn-harshbarger"``
            follows ``a_(k+1) = a_k - a_k^2 / 2`` from ``a_0 = 1``; ``"optimal"`` minimises the
            squared MMD over [0, 1].
        rule: ``"direction"`` is the rule above. ``"mmd"`` takes the candidate that leaves the least
            squared MMD after the step.
        repeats: Whether a point may be chosen again, or be a baseline point. The convergence
            bounds of the paper assume so.
        polish: Whether to move each chosen point downhill from its candidate by up to 20 steps
            of L-BFGS-B, within the measure's support. A finite or constrained one is refused.
        seed: Seeds the default candidates.

    Returns:
        A design whose trace is the squared MMD, baseline included, after each new point. For a
        singular kernel the infinite terms ``K(x_i, x_i)`` are left out, so it may be
        negative; it is infinite if the kernel is so between two baseline points.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel, herding
        >>> kernel = ProductMaternKernel(nu=1.5, lengthscale=0.3)
        >>> design = herding(kernel, [[0.0, 0.0], [1.0, 1.0]], 20, seed=0)
        >>> design.points.shape, bool(design.trace[-1] < design.trace[0] / 100)
        (torch.Size([20, 2]), True)
    """
    n = as_count(n, most=MAX_HERDING_POINTS)
    check_option("step", step, STEP_OPTIONS)
    check_option("rule", rule, RULE_OPTIONS)
    measure = as_measure(measure)
    measure._check_probability("herding")
    embedding = Embedding(kernel, measure)
    embedding.form.require_unbatched("herding")
    if step == "optimal" or rule == "mmd":
        embedding.form.require_bounded(f"herding with step={step!r} and rule={rule!r}")
    pool = gather_candidates(measure, n, candidates, X_baseline, seed, repeats=repeats)
    if n == 0:
        return pool.empty_design()
    state = (
        PolishedHerding(embedding, measure, pool, step, rule, repeats)
        if polish
        else Herding(embedding, pool.points, pool.given, step, rule)
    )
    if not polish and (screened := screened_herding(state, n, repeats)) is not None:
        indices, trace = screened
        return pool.design(indices, torch.full_like(trace, 1 / (pool.given + n)), trace)
    indices, trace = greedy(
        state,
        pool.points,
        n,
        "herding",
        given=pool.given,
        distinct=None if repeats else "points",
        inference=not polish and embedding.form.stationary() is not None,
    )
    weights = trace.new_tensor(state.masses[pool.given :]) / state.total
    design = pool.design(indices, weights, trace)
    if isinstance(state, PolishedHerding):
        points = state.design[pool.given :].to(pool.dtype)
        return dataclasses.replace(design, points=points, indices=None)
    return design
