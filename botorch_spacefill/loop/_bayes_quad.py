"""The one-call front end of the quadrature loop."""

from concurrent.futures import Executor

from ..measures._convert import MeasureLike
from ._evaluate import Function
from ._loop import QuadratureLoop
from ._result import QuadratureResult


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
) -> QuadratureResult:
    """Estimate the *average* of an expensive function under a measure, with its uncertainty.

    It evaluates a space-filling design, then repeatedly fits a GP and evaluates the points that
    most reduce the variance of the integral. It is ``QuadratureLoop(...).run(f, n, ...)``; see
    :class:`QuadratureLoop` for the method. The limits are n = 2,000 and d = 100.

    Whatever is raised during the run, be it by `f`, by an interrupt or because `f` returned NaN,
    carries the loop as ``error.loop``, with every finished evaluation in it.
    ``error.loop.run(f, n)`` resumes.

    Args:
        f: Maps a `k x d` tensor, with k at most q, to k values.
        measure: A probability measure, `DesignSpace`, distribution or `2 x d` bounds.
        n: The most evaluations to make.
        q: How many points to evaluate between fits.
        seed: Fixes the points. By default it is drawn from torch's global generator.
        tolerance: Stop once the 95% interval lies within this distance of the mean.
        noisy: Whether `f` has noise, whose variance is then fitted.
        num_initial: The size of the initial design; by default ``min(10 d, 100, n / 2)``,
            rounded up to a multiple of q.
        executor: Evaluates the points of a batch at once, as one `1 x d` call for each.

    Returns:
        The `mean`, `variance`, `X`, `Y`, `model` and `history`, with an `interval(level=0.95)`
        method.

    Example:
        >>> from botorch_spacefill import bayes_quad
        >>> result = bayes_quad(lambda X: X.sum(-1).exp(), [[0, 0], [1, 1]], 20, q=5, seed=0)
        >>> round(result.mean.item(), 2)  # (e - 1)^2
        2.95
    """
    loop = QuadratureLoop(measure, noisy=noisy, num_initial=num_initial, seed=seed)
    return loop.run(f, n, q=q, tolerance=tolerance, executor=executor)
