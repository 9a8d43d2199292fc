"""A model's predictions of the runs that it has not seen."""

import numpy as np
from matplotlib.axes import Axes

from .._utils.inputs import as_count, to_array
from ..models import Surrogate
from ._axes import GREY, add_to_legend, get_axes, label_axes

_DECADES = 100  # Positive values whose ratio exceeds this get logarithmic axes.


def plot_left_out(
    model: Surrogate, *, output: int | str = 0, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw each run's prediction from the other runs against its measured value.

    A good model's points lie on the diagonal, and their bars reach it. Distrusted values are
    crosses, labelled with their rows, counting from 0. One that lies far from all the others is
    drawn at the edge, with its value. The runs of other sources are not drawn.

    Args:
        model: A model from ``fit_surrogate``.
        output: Which output to draw, by name or counting from 0.
        level: The probability of the bars, between 0 and 1.
        ax: The axes to draw on.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate
        >>> from botorch_spacefill.plotting import plot_left_out
        >>> X = draw_design([[0, 0], [1, 1]], 12, seed=0)
        >>> plot_left_out(fit_surrogate(X, X.sum(1), [[0, 0], [1, 1]])).get_xlabel()
        'measured output 0'
    """
    if not isinstance(model, Surrogate):
        raise TypeError(f"model must come from fit_surrogate, but is a {type(model).__name__}.")
    names = model._fitted.names
    if isinstance(output, str):
        if output not in names:
            raise ValueError(f"output must be one of {names}, but is {output!r}.")
        output = names.index(output)
    output = as_count(output, "output", most=len(names) - 1)
    fields = vars(model.left_out(level)).values()
    measured, mean, lower, upper, wrong, own = (to_array(field[:, output]) for field in fields)
    trusted, wrong = ~np.isnan(measured) & (wrong == 0) & (own == 1), wrong * own
    if not trusted.any():
        raise ValueError(f"The target has no result for {names[output]} yet. Run it first.")
    least, most = measured[trusted].min(), measured[trusted].max()

    ax = get_axes(ax)
    if 0 < least * _DECADES < most:
        ax.set(xscale="log", yscale="log")
        edges = least / 10, most * 10
    else:
        edges = least - (most - least) / 2, most + (most - least) / 2
    ax.plot([least, most], [least, most], color=GREY, linestyle="--")
    (dots,) = ax.plot(measured[trusted], mean[trusted], "o", markersize=4)
    bars = ax.vlines(*(each[trusted] for each in (measured, lower, upper)), alpha=0.4)
    bars.set_color(dots.get_color())
    add_to_legend(ax, bars, f"{100 * level:g}% interval")
    if len(rows := wrong.nonzero()[0]):
        shown = measured.clip(*edges)
        add_to_legend(ax, ax.plot(shown[rows], mean[rows], "x", color="C3")[0], "distrusted")
        for row in rows:
            text = f"row {row}" + (f": {measured[row]:g}" if shown[row] != measured[row] else "")
            side = "right" if shown[row] > (least + most) / 2 else "left"
            ax.annotate(text, (shown[row], mean[row]), (0, 5), textcoords="offset points", ha=side)
    label_axes(ax, f"measured {names[output]}", "predicted from the other runs")
    return ax
