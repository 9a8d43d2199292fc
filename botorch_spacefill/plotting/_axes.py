"""Frames, labels, legends and markers that the plots share."""

from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from torch import Tensor

from .._tables.description import Column
from .._utils.inputs import to_array
from ..criteria._region import Region

PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
GREY = "0.45"
_MARGIN = 0.07  # Of an axis, at each end.
_MOST_CATEGORY_TICKS, _MOST_LEVEL_TICKS = 20, 6
_LEVEL_TEXT = 15  # So many letters fit side by side under a panel. More are set at a slant.


def get_axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def label_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **PLAIN_TEXT)
    ax.set_ylabel(y, **PLAIN_TEXT)


def add_to_legend(ax: Axes, artist: Artist, label: str) -> None:
    old = ax.get_legend()
    handles = [*(old.legend_handles if old else []), artist]
    labels = [*(text.get_text() for text in (old.get_texts() if old else [])), str(label)]
    # Matplotlib interprets the labels that it is handed, so fill them in afterwards.
    legend = ax.legend(handles, ["."] * len(handles))  # type: ignore[arg-type]
    for text, words in zip(legend.get_texts(), labels, strict=True):
        text.set(text=words, **PLAIN_TEXT)


def scatter(ax: Axes, points: Tensor, weights: Tensor | None, color: str | None = None) -> Any:
    """Draw markers whose areas are the weights, and return their colour."""
    shares = np.ones(len(points)) if weights is None else to_array(weights)
    largest, (x, y) = np.abs(shares).max(initial=1e-300), to_array(points).T
    areas = (20 if np.all(shares == largest) else 90) * np.abs(shares) / largest
    markers = ax.scatter(x, y, areas, color=color, zorder=3, clip_on=False)
    colour = markers.get_facecolor()[0]
    markers.set(edgecolor=colour, facecolor=[colour if w >= 0 else (1, 1, 1, 1) for w in shares])
    return colour


def frame(
    ax: Axes, region: Region, points: Tensor, *columns: int | None, margin: bool = False
) -> None:
    """Give the x and y axes the scale of their columns, and room for the space and the points.

    With a `margin` or labels, no point sits on the frame, and a few levels become the ticks.
    """
    ends = region.bounds
    if not region.bounded:
        ends = torch.where(ends.isfinite(), ends, region.measure.discretize(256)._box())
    shown = to_array(torch.cat([ends, points.to(ends)]))
    for name, column in zip("xy", columns, strict=True):
        if column is not None:
            if column in region.description.logarithmic:
                ax.set(**{f"{name}scale": "log"})
            axis, values = getattr(ax, f"{name}axis"), shown[:, column]
            described = region.description[column]
            if margin or described.labels:
                values = _widened(axis, values, levels := few_levels(described))
                if levels is not None:
                    mark_levels(axis, described, levels)
            if not getattr(ax, f"get_autoscale{name}_on")():  # Keep what is drawn in view.
                values = np.append(values, axis.get_view_interval())
            limits = axis.get_major_locator().nonsingular(values.min(), values.max())
            ax.set(**{f"{name}lim": limits})


def few_levels(column: Column) -> np.ndarray | None:
    """Return the values of a column of categories, or of one with only a few levels."""
    most = (
        _MOST_CATEGORY_TICKS if column.labels or column.kind == "categories" else _MOST_LEVEL_TICKS
    )
    return None if column.levels is None or len(column.levels) > most else np.array(column.levels)


def mark_levels(axis: Axis, column: Column, levels: np.ndarray) -> None:
    """Make these levels the ticks, under their labels."""
    texts, style = [column.show(level) for level in levels], dict(PLAIN_TEXT)
    if axis.axis_name == "x" and max(map(len, texts)) * len(texts) > _LEVEL_TEXT:  # type: ignore[attr-defined]
        style |= {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(levels, texts, **style)
    axis.set_ticks([], minor=True)


def cells(axis: Axis, levels: np.ndarray) -> np.ndarray:
    """Return the edges of a bin around each level, halfway between them as the axis shows them."""
    scale = axis.get_transform()
    places = scale.transform(levels)
    halves = np.diff(places) / 2 if len(levels) > 1 else np.array([0.5])
    edges = np.r_[places[0] - halves[0], places[:-1] + halves[: len(places) - 1]]
    return scale.inverted().transform(np.r_[edges, places[-1] + halves[-1]])


def _widened(axis: Axis, values: np.ndarray, levels: np.ndarray | None) -> np.ndarray:
    scale = axis.get_transform()
    values = values if levels is None else np.append(values, cells(axis, levels))
    low, high = scale.transform(np.array([values.min(), values.max()]))
    room = _MARGIN * (high - low)
    return np.append(values, scale.inverted().transform(np.array([low - room, high + room])))


def spread(axis: Axis, count: int, ends: np.ndarray | None = None) -> np.ndarray:
    """Return values that look evenly spaced on an axis, across it or between usable `ends`."""
    if ends is None or not 0 < ends[1] - ends[0] < np.inf:
        ends = np.array(axis.get_view_interval())
    return (np.geomspace if axis.get_scale() == "log" else np.linspace)(ends[0], ends[1], count)
