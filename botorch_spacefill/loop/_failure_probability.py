"""The one-call front end for a probability of failure."""

import os
from concurrent.futures import Executor
from typing import Any

from ..analysis._rare.event import Joint, read_event
from ..measures._convert import MeasureLike
from ._failure.goal import FailureGoal
from ._failure.result import FailureProbability
from ._loop import QuadratureLoop
from ._running.evaluate import OnFailure
from ._running.function import Function


def failure_probability(
    f: Function,
    measure: MeasureLike,
    n: int,
    *,
    above: Any = None,
    below: Any = None,
    joint: Joint = "any",
    q: int = 1,
    seed: int | None = None,
    tolerance: float | None = None,
    noisy: bool = False,
    num_initial: int | None = None,
    executor: Executor | None = None,
    vectorized: bool = True,
    numpy: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    on_failure: OnFailure = "auto",
) -> FailureProbability:
    """Estimate the probability that an expensive function passes a limit, down to about 1e-9::

        P(f(X) < below),    or P(f(X) > above),    for X from the measure

    The first points reach 4.5 standard deviations into the tails, so f must be defined there, or
    return NaN. The later ones follow :class:`qProbabilityVarianceReduction`, and every fifth looks
    for another region of failure. The probability is that of a surrogate's mean, by importance
    sampling. Its interval has the model's doubt and the sampling error, but not a region that no
    run has noticed. If there are several ways to fail, return each margin as an output of its own:
    that takes far fewer runs than their minimum does.

    The limits are n = 2,000, 100 inputs and 256 outputs. Under a measure that can only be sampled,
    as a formulation can, probabilities below 4e-5 are not resolved. Whatever is raised during the
    run carries the loop as ``error.loop``, as in :func:`bayes_quad`.

    Args:
        f: Maps a `k x d` tensor, with k at most q, to k or `k x m` values. They should vary
            smoothly, as a margin does, and not merely say pass or fail.
        measure: The distribution of the inputs.
        n: The most evaluations to make.
        above: An output fails above this. It is one number, a mapping from some outputs' names,
            or a list with a number or None for each.
        below: Likewise. With both, an output fails between the two if `above` is the lower, and
            otherwise beyond either.
        joint: Whether a run fails if "any" output does, or only if "all" do.
        q: How many points to evaluate at a time.
        seed: Fixes the points. By default it is drawn from torch's global generator.
        tolerance: Stop once the 95% interval lies within this share of the value, some runs have
            failed, and the last fifth of the runs bear out a model of the earlier ones. It counts
            as at most 0.5, and the sampling error alone is 0.01 to 0.04.
        noisy: Whether the values have noise. The probability is that of f without it.
        num_initial: The size of the initial design; by default ``max(2 d + 4, 10)``, and at most n
            / 2.
        executor, vectorized, numpy, checkpoint, on_failure: As in :func:`bayes_quad`.

    Returns:
        A :class:`FailureProbability`, with `value`, `interval(level=0.95)` and `is_converged`.

    Warns:
        InputDataWarning: If the run has not converged, to its tolerance or else to 0.1.

    Example:
        >>> from scipy import stats
        >>> from botorch_spacefill import failure_probability
        >>> inputs = {"strength": stats.norm(10, 0.8), "load": stats.norm(5, 0.6)}
        >>> result = failure_probability(lambda X: X[:, 0] - X[:, 1], inputs, 20, below=0, seed=0)
        >>> f"{result.value:.1e}"
        '2.9e-07'
    """
    loop = QuadratureLoop(measure, noisy=noisy, num_initial=num_initial, seed=seed)
    above, below = (_plain(each) for each in (above, below))
    # Check what can be checked before any evaluation is spent.
    names = list(
        dict.fromkeys(k for each in (above, below) if isinstance(each, dict) for k in each)
    )
    sizes = [len(each) for each in (above, below) if isinstance(each, list)]
    read_event(above, below, joint, names or None, len(names) or max(sizes, default=1))
    loop._pursue(FailureGoal, above=above, below=below, joint=joint, tolerance=tolerance)
    result: Any = loop.run(
        f,
        n,
        q=q,
        tolerance=tolerance,
        executor=executor,
        vectorized=vectorized,
        numpy=numpy,
        checkpoint=checkpoint,
        on_failure=on_failure,
    )
    return result


def _plain(limits: Any) -> Any:
    """A checkpoint holds only plain values."""
    if hasattr(limits, "items"):
        return {name: _plain(each) for name, each in limits.items()}
    limits = limits.tolist() if hasattr(limits, "tolist") else limits
    return list(map(_plain, limits)) if isinstance(limits, list | tuple) else limits
