"""The estimates of a quadrature run."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._utils.inputs import as_count, as_tensor, to_array
from ..loop._result import QuadratureResult
from ._axes import GREY, add_to_legend, get_axes, label_axes


def plot_quadrature(
    result: QuadratureResult,
    *,
    truth: float | None = None,
    level: float = 0.95,
    label: str = "estimate",
    ax: Axes | None = None,
    output: int = 0,
) -> Axes:
    """Draw the estimates of a ``bayes_quad`` run against n, with their credible band.

    Args:
        result: The result of the run.
        truth: The true integral, if known.
        level: The probability of the band, between 0 and 1.
        label: The name of this run in the legend.
        ax: The axes to draw on.
        output: Which of several outputs to draw, counting from 0.

    Example:
        >>> from botorch_spacefill import bayes_quad
        >>> from botorch_spacefill.plotting import plot_quadrature
        >>> result = bayes_quad(lambda X: X[:, 0].exp(), [[0], [1]], 6, seed=0)
        >>> plot_quadrature(result, truth=1.71828).get_ylabel()
        'integral'
    """
    if not isinstance(result, QuadratureResult):
        raise TypeError(f"result must come from bayes_quad, but is a {type(result).__name__}.")
    n, output = to_array(result.history.n), as_count(output, "output", most=result.mean.numel() - 1)
    rows = result.history.mean, *result.history.interval(level)
    mean, lower, upper = (to_array(row.reshape(len(n), -1)[:, output]) for row in rows)
    truth = None if truth is None else as_tensor(truth, "truth").item()
    ax = get_axes(ax)
    (line,) = ax.plot(n, mean, "o-", markersize=4)
    band = ax.fill_between(n, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.vlines(n, lower, upper, color=line.get_color(), alpha=0.3)  # A lone size has no band.
    add_to_legend(ax, line, label)
    add_to_legend(ax, band, f"{100 * level:g}% credible band")
    if truth is not None:
        add_to_legend(ax, ax.axhline(truth, color=GREY, linestyle="--"), "true value")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    label_axes(
        ax, "evaluations", f"integral of output {output}" if result.mean.ndim else "integral"
    )
    return ax
