"""The runs against two goals."""

from typing import Any

from botorch.models.model import Model
from matplotlib.axes import Axes

from .._utils.inputs import as_number, to_array
from ..measures._convert import MeasureLike
from ._axes import GREY, add_to_legend, get_axes, label_axes


def plot_trade_off(
    model: Model,
    space: MeasureLike,
    *,
    maximize: Any = None,
    minimize: Any = None,
    target: Any = None,
    limits: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw what a model makes of each run in two goals, with the Pareto set and its intervals.

    Runs that probably miss a limit are hollow. A limit or a target of either output is a line.

    Args:
        model, space, maximize, minimize, target, limits: As in ``recommend``, with two goals.
        level: The probability of the bars, between 0 and 1.
        ax: The axes to draw on.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate
        >>> from botorch_spacefill.plotting import plot_trade_off
        >>> X = draw_design([[0, 0], [1, 1]], 12, seed=0)
        >>> model = fit_surrogate(X, {"gain": X[:, 0], "cost": X.sum(1)}, [[0, 0], [1, 1]])
        >>> plot_trade_off(model, [[0, 0], [1, 1]], maximize="gain", minimize="cost").get_ylabel()
        'cost'
    """
    # BoTorch's optimisers are slow to import.
    from ..optim._goals import read_goals
    from ..optim._recommend import judge
    from ..optim._suggest import runs_within, space_and_runs

    goals = read_goals(model, maximize, minimize, target, limits)
    level = as_number(level, "level", below=1, must="lie between 0 and 1")
    if len(goals.aims) != 2:
        raise ValueError(
            f"Name two outputs in maximize, minimize and target, not {len(goals.aims)}."
        )
    if not len(runs := runs_within(*space_and_runs(model, space))):
        raise ValueError("The model has no run in this space, so there is nothing to draw.")
    verdict = judge(model, runs, goals, level)
    best = verdict.ranked(goals, None) if verdict.is_likely.any() else verdict.chance[:0].long()
    is_other = verdict.is_likely.index_fill(0, best, False)

    ax = get_axes(ax)
    for rows, face, label in (
        (is_other, GREY, "other runs"),
        (~verdict.is_likely, "none", "miss a limit"),
    ):
        if rows.any():
            x, y = to_array(verdict.mean[rows, :2]).T
            add_to_legend(ax, ax.scatter(x, y, 16, edgecolors=GREY, facecolors=face), label)
    if len(best):
        (x, y), (left, low), (right, high) = (to_array(each[best, :2]).T for each in verdict[:3])
        (dots,) = ax.plot(x, y, "o")
        ax.hlines(y, left, right, colors=dots.get_color(), alpha=0.4)
        ax.vlines(x, low, high, colors=dots.get_color(), alpha=0.4)
        add_to_legend(ax, dots, "Pareto set")
    for aim, line in zip(goals.aims, (ax.axvline, ax.axhline), strict=True):
        values = [value for j, _, value in goals.edges if j == aim.output]
        for value in values if aim.target is None else [*values, aim.target]:
            line(value, color=GREY, linestyle="--")
    label_axes(ax, *goals.names[:2])
    return ax
