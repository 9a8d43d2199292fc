"""The distribution of a model's output."""

import numpy as np
import torch
from matplotlib.axes import Axes

from .._utils.inputs import as_count, to_array
from ..analysis import OutputDistribution
from ._axes import add_to_legend, get_axes, label_axes
from ._inputs import unbatched

_CURVE_POINTS = 401
_TAIL, _FAR_TAIL = 1e-3, 1e-4  # The probability that the axis leaves out at each end.


def plot_distribution(
    distribution: OutputDistribution,
    *,
    level: float = 0.95,
    output: int = 0,
    tails: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the distribution function ``P(f(X) <= y)``, with a band that holds at each y alone.

    Args:
        distribution: The result of `propagate`, for a model without a batch shape.
        level: The probability of the band, between 0 and 1.
        output: Which of several outputs to draw, counting from 0.
        tails: Whether to stretch both tails on a logit scale, which shows small risks.
        label: The curve's name in a legend, for comparing several.
        ax: The axes to draw on.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate, propagate
        >>> from botorch_spacefill.plotting import plot_distribution
        >>> X = draw_design([[0, 0], [1, 1]], 16, seed=0)
        >>> model = fit_surrogate(X, {"area": X.prod(1)}, [[0, 0], [1, 1]])
        >>> plot_distribution(propagate(model, [[0, 0], [1, 1]])).get_xlabel()
        'area'
    """
    if not isinstance(distribution, OutputDistribution):
        raise TypeError(
            "distribution must come from propagate(model, measure), but is a "
            f"{type(distribution).__name__}."
        )
    mean = distribution.mean()
    output = as_count(output, "output", most=len(unbatched(mean.value, 1)) - 1)
    own = distribution._of_output(output)
    tail = max(_FAR_TAIL if tails else _TAIL, own._least_tail)
    lower, upper = own.quantile([tail, 1 - tail]).interval(level)
    low, high = float(lower[0]), float(upper[1])
    margin = 0.02 * (high - low or abs(high) or 1.0)
    y = torch.linspace(low - margin, high + margin, _CURVE_POINTS, dtype=torch.float64)
    beyond = own.probability(above=y)
    curve, *band = (
        1 - to_array(each.double()) for each in (beyond._centre, *beyond.interval(level))
    )

    ax = get_axes(ax)
    if tails:
        curve, *band = (np.clip(each, tail / 10, 1 - tail / 10) for each in (curve, *band))
        ax.set(yscale="logit", ylim=(tail, 1 - tail))
    (line,) = ax.plot(to_array(y), curve)
    ax.fill_between(to_array(y), band[0], band[1], color=line.get_color(), alpha=0.25, linewidth=0)
    ax.grid(alpha=0.3)
    if label is not None:
        add_to_legend(ax, line, label)
    name = "outcome" if mean.names == ("output 0",) else mean.names[output]
    label_axes(ax, name, f"probability of at most this, with a {100 * level:g}% band")
    return ax
