"""A search for a probability of failure: its estimates, and its boundary."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from matplotlib.axes import Axes

from .._utils.inputs import to_array
from ..analysis._rare.event import Event
from ._axes import GREY, add_to_legend, get_axes, label_axes, spread

if TYPE_CHECKING:
    from ..loop import FailureProbability

_GRID = 120


def plot_failure_history(
    result: "FailureProbability", *, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Draw the probability of failure and its interval as runs are added, on a log scale.

    The model is fitted again at up to seven sizes, which takes a second or two for each.

    Args:
        result: What ``failure_probability`` returned.
        level: The probability of the band, between 0 and 1.
        ax: The axes to draw on.

    Example:
        >>> from scipy import stats
        >>> from botorch_spacefill import failure_probability
        >>> from botorch_spacefill.plotting import plot_failure_history
        >>> result = failure_probability(lambda X: X, stats.norm(), 14, above=3, q=7, num_initial=7)
        >>> plot_failure_history(result).get_yscale()
        'log'
    """
    _checked(result).interval(level)  # A wrong level is refused before the fits.
    history = result._history()
    rows = [torch.stack([each.value, *each.interval(level)]) for each in history.values()]
    (value, lower, upper), ax = to_array(torch.stack(rows)).T, get_axes(ax)
    (line,) = ax.plot(list(history), np.where(value > 0, value, np.nan), "o-")
    ax.fill_between(list(history), lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_yscale("log")
    label_axes(ax, "runs", "probability of failure")
    return ax


@torch.no_grad()
def plot_failure_boundary(
    result: "FailureProbability", dims: Sequence[int | str] = (0, 1), *, ax: Axes | None = None
) -> Axes:
    """Draw the region in which the model fails, in two inputs, with the runs.

    Any other inputs are held at the likeliest failing point, or at the first run if there is none.
    The runs are then projected, so a safe one may be drawn inside the region.

    Args:
        result: What ``failure_probability`` returned.
        dims: The names or positions of two continuous inputs.
        ax: The axes to draw on.

    Example:
        >>> from scipy import stats
        >>> from botorch_spacefill import failure_probability
        >>> from botorch_spacefill.plotting import plot_failure_boundary
        >>> inputs = {"wind": stats.norm(), "snow": stats.norm()}
        >>> result = failure_probability(lambda X: X.sum(1), inputs, 20, above=4, q=5, seed=0)
        >>> plot_failure_boundary(result).get_ylabel()
        'snow'
    """
    model, event = _checked(result).surrogate, Event(*result._event)
    description = model._description
    columns = description.positions(dims, "dims")
    if len(set(columns)) != 2 or len(columns) != 2:
        raise ValueError(f"dims must name two different inputs, but is {dims!r}.")
    if any(description[j].kind == "categories" for j in columns):
        raise ValueError("A boundary needs two inputs that are numbers. Choose others by `dims`.")
    ax, fails = get_axes(ax), event.occurs(result.Y.reshape(len(result.X), -1).T)
    ax.set(**{f"{a}scale": "log" for a, j in zip("xy", columns, strict=True) if description[j].log})
    for points, marker, color, label in (
        (result.X[~fails], "o", GREY, "safe runs"),
        (result.X[fails], "x", "C3", "failing runs"),
        (result.likeliest, "*", "black", "likeliest failures"),
    ):
        if len(points):
            x, y = to_array(points[:, columns]).T
            dots = ax.scatter(x, y, 24, color, marker=marker, zorder=3)
            add_to_legend(ax, dots, label)
    view = ax.axis()
    x, y = np.meshgrid(spread(ax.xaxis, _GRID), spread(ax.yaxis, _GRID))
    grid = torch.cat([result.likeliest, result.X])[0].double().repeat(x.size, 1)
    grid[:, columns] = grid.new_tensor(np.column_stack([x.ravel(), y.ravel()]))
    means = model.posterior(grid[:, None]).mean[:, 0].T
    margins = to_array(event.joined(event.margins(means))).reshape(x.shape)
    if margins.min() < 0:
        ax.contourf(x, y, margins, [margins.min(), 0], colors="C3", alpha=0.15)
    ax.axis(view)
    label_axes(ax, *(str(description.names[j]) for j in columns))
    return ax


def _checked(result: "FailureProbability") -> "FailureProbability":
    if not hasattr(result, "likeliest"):
        raise TypeError(f"Pass the result of failure_probability, not a {type(result).__name__}.")
    return result
