"""The one-call front end for the evidence of a model."""

import os
from concurrent.futures import Executor
from typing import Any

from botorch.exceptions import InputDataError

from .._utils.inputs import check_size
from ..measures._convert import MeasureLike
from ._evidence.goal import EvidenceGoal
from ._evidence.result import Evidence
from ._loop import QuadratureLoop
from ._running.evaluate import OnFailure
from ._running.function import Function

MAX_PARAMETERS = 20


def log_evidence(
    log_likelihood: Function,
    prior: MeasureLike,
    n: int,
    *,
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
) -> Evidence:
    """Estimate the evidence of a model with an expensive likelihood, and its posterior::

        log Z = log integral of exp(log_likelihood(x)) dprior(x)

    It fits the log-likelihood with a mixture of up to three normal or Student densities and a GP of
    the residuals, and integrates that model by importance sampling. Points go where they most
    reduce the variance of Z, and some search the prior for other modes. A mode whose slopes no
    point touches is missed, and the interval does not cover it. Allow ``25 (d + 2)`` evaluations.

    A prior that is a mixture, a table, a formulation or a distribution without quantiles is
    represented by 262,144 of its own points, which a very narrow posterior may fall between. The
    limits are n = 2,000 and d = 20.

    Whatever is raised during the run carries the loop as ``error.loop``, and
    ``error.loop.run(log_likelihood, n)`` resumes. So does the file ``error.checkpoint``.

    Args:
        log_likelihood: Maps a `k x d` tensor, with k at most q, to k values. They may have any
            offset, and may be minus infinity.
        prior: A probability measure, `DesignSpace`, distribution or `2 x d` bounds.
        n: The most evaluations to make.
        q: How many points to evaluate at a time.
        seed: Fixes the points. By default it is drawn from torch's global generator.
        tolerance: Stop once the run has settled, and the 95% interval lies within this distance of
            the value; but not before three times the initial design.
        noisy: Whether the values have noise, whose variance is then fitted.
        num_initial: The size of the initial design; by default a little more than a quadratic in
            the inputs has coefficients, and at most n / 3.
        executor: Evaluates the points of a batch at once, with one call for each.
        vectorized: If False, the function maps one point of shape `d` to a number.
        numpy: Whether the function takes NumPy arrays instead of tensors.
        checkpoint: A file that is saved after each call, and resumed from, as in `bayes_quad`.
        on_failure: What a value that is NaN or plus infinity does, as in `bayes_quad`.

    Returns:
        An :class:`Evidence`, with `value`, `interval(level=0.95)`, `posterior`, `X` and `Y`.

    Warns:
        InputDataWarning: If the run has not settled, or some evaluations failed.

    Example:
        >>> from botorch_spacefill import log_evidence
        >>> def log_likelihood(X):
        ...     return torch.distributions.Normal(0.3, 0.01).log_prob(X).sum(-1)
        >>> result = log_evidence(log_likelihood, {"a": (0, 2), "b": (0, 2)}, 40, seed=0)
        >>> round(result.value.exp().item(), 2)
        0.25
    """
    loop = QuadratureLoop(prior, noisy=noisy, num_initial=num_initial, seed=seed)
    lower, upper = loop._measure._box()
    check_size("The number of parameters that vary", int((upper > lower).sum()), MAX_PARAMETERS)
    if not (upper > lower).any():
        raise InputDataError("The prior is a single point. Its evidence is the likelihood there.")
    loop._pursue(EvidenceGoal)
    result: Any = loop.run(
        log_likelihood,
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
