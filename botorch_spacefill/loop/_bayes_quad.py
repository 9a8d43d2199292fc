"""The one-call front end of the quadrature loop."""

import os
from concurrent.futures import Executor

from ..measures._convert import MeasureLike
from ._loop import QuadratureLoop
from ._result import QuadratureResult
from ._running.evaluate import OnFailure
from ._running.function import Function


def bayes_quad(
    f: Function,
    measure: MeasureLike,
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
    log_outcome: bool | None = None,
) -> QuadratureResult:
    """Estimate the *average* of an expensive function under a measure, with its uncertainty.

    It evaluates part of a space-filling design, fits GPs, and moves the remaining points to where
    they most reduce the variance of the integral. It is ``QuadratureLoop(...).run(f, n, ...)``; see
    :class:`QuadratureLoop` for the method. The limits are n = 2,000, d = 100 and m = 256.

    Whatever is raised during the run, even an interrupt, carries the loop as ``error.loop``, with
    every finished evaluation in it. ``error.loop.run(f, n)``, with the same options, resumes.
    Without a `checkpoint`, they are also saved to a temporary file, ``error.checkpoint``.

    Args:
        f: Maps a `k x d` tensor, with k at most q, to k values, or to `k x m` for m outputs.
            A dict or a table gives the outputs names.
        measure: A probability measure, `DesignSpace`, distribution or `2 x d` bounds.
        n: The most evaluations to make.
        q: How many points to evaluate at a time.
        seed: Fixes the points. By default it is drawn from torch's global generator.
        tolerance: Stop once every output's 95% interval lies within this distance of its mean,
            and the model has predicted the values at eight fresh, random points.
        noisy: Whether `f` is known to have noise, so that points are worth repeating. The estimate
            notices noise either way.
        num_initial: The points to evaluate before the first fit; by default
            ``min(10 d, 100, n / 2)``, rounded up to a multiple of q.
        executor: Evaluates the points of a batch at once, with one call for each.
        vectorized: If False, `f` maps one point of shape `d` to a number, or to m of them.
        numpy: Whether `f` takes NumPy arrays instead of tensors.
        checkpoint: A file that is saved after each call of `f`. If it exists, the run resumes
            from it; a call with nothing to evaluate only reads it. If `f` or what it reads has
            changed, one stored point is evaluated again. Another value there is refused, and so is
            another `seed`.
        on_failure: What a value that is NaN or infinite does. With "auto" the run goes on, unless
            more than two fail and they are heading for over a quarter of n. With "raise" the first
            ends it, and with "skip" none does. A failed point counts toward n, later points keep
            away from it, and the interval allows for extreme values around it.
        log_outcome: None learns the scale on which `f` is modelled, as `fit_surrogate` does. False
            keeps the plain one, and True takes the logarithm. The result is always the average of
            `f`. With True, a value that is not positive ends the run. It is kept, so the same
            checkpoint, or the loop's `X` and `Y`, can serve a run without this option.

    Returns:
        The `mean`, `variance`, `X`, `Y`, `X_failed`, `surrogate` and `history`, with an
        `interval(level=0.95)` method.

    Warns:
        InputDataWarning: If some evaluations failed, all the values are equal, or a few of them
            carry most of the mass.
        UserInputWarning: If there is an executor but q is 1, so that nothing runs in parallel.

    Example:
        >>> from botorch_spacefill import bayes_quad
        >>> result = bayes_quad(lambda X: X.sum(-1).exp(), [[0, 0], [1, 1]], 20, q=5, seed=0)
        >>> round(result.mean.item(), 2)  # (e - 1)^2
        2.95
    """
    loop = QuadratureLoop(
        measure, noisy=noisy, num_initial=num_initial, seed=seed, log_outcome=log_outcome
    )
    return loop.run(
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
