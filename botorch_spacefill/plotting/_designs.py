"""Where the points of a design lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from torch import Tensor

from .._utils.inputs import TensorLike, to_array
from ..algorithms._design import Design
from ..criteria._covering import widest_gap
from ..criteria._region import Region
from ..measures._convert import MeasureLike
from ._axes import add_to_legend, cells, frame, get_axes, label_axes, scatter, spread
from ._inputs import MAX_PAIRS_DIMENSION, check_columns, column_names, read_points

_MOST_COUNTS, _MOST_BARS = 150, 50  # In one panel. More could not be read.
_BAR_WIDTH = 0.7  # Of the least gap between two levels.
_CORNERS = (1, 1), (1, -1), (-1, -1), (-1, 1)


def plot_design(
    X: TensorLike | Design,
    space: MeasureLike,
    *,
    weights: TensorLike | None = None,
    circles: bool = True,
    order: bool = False,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a design in two dimensions, with the circles of least radius that cover the space.

    Distances are those of ``design_report``: each column is scaled to [0, 1], on its log scale if
    it has one. Grey dots show the shape of a space that is no box.

    Args:
        X: ``n x 2`` points, with n at most 20,000, or a ``Design``, which brings its weights.
        space: ``2 x 2`` bounds, a ``DesignSpace`` or a probability measure.
        weights: ``n`` weights, shown by the area of the markers. Negative ones are hollow.
        circles: Whether to draw the circles. Unbounded spaces and categories have none.
        order: Whether to number the points, from 1.
        labels: The names of the two columns. By default, the space's or the table's.
        ax: The axes to draw on.

    Example:
        >>> from botorch_spacefill.plotting import plot_design
        >>> ax = plot_design([[0.2, 0.3], [0.7, 0.8]], [[0, 0], [1, 1]], labels=["$", "kg"])
        >>> ax.get_xlabel()
        '$'
    """
    region = Region(space, scaled=True)
    check_columns("plot_design", region.measure.dim, 2, 2)
    points, weights = read_points(X, weights, region)
    names, ax = column_names(labels, X, region), get_axes(ax)
    ax.set_box_aspect(1)
    if not region.is_box:
        x, y = to_array(region.measure.discretize(4096).points).T
        ax.scatter(x, y, s=6, color="0.8", linewidths=0, zorder=0, rasterized=True)
    colour = scatter(ax, points, weights)[:3]
    if circles and len(points):
        style: dict[str, Any] = {"facecolors": [(*colour, 0.1)], "edgecolors": [(*colour, 0.4)]}
        ax.add_collection(PolyCollection(_rings(points, region), lw=0.6, **style), autolim=False)
    for number, (x, y) in enumerate(to_array(points) if order else [], 1):
        ax.annotate(str(number), (x, y), (4, 4), textcoords="offset points", fontsize="small")
    frame(ax, region, points, 0, 1)
    label_axes(ax, *names)
    return ax


def plot_pairs(
    X: TensorLike | Design,
    space: MeasureLike,
    *,
    labels: Sequence[str] | None = None,
    label: str | None = None,
    axes: np.ndarray | None = None,
) -> np.ndarray:
    """Draw each pair of columns below the diagonal, and each column's histogram on it.

    Categories and a few levels get their own ticks and bars. Where both columns have levels, a
    point that occurs more than once shows its count. To compare designs, pass the axes of one call
    to the next.

    Args:
        X: ``n x d`` points or a ``Design``, with n at most 20,000 and d at most 12.
        space: ``2 x d`` bounds, a ``DesignSpace`` or a measure, for the ranges and scales.
        labels: The names of the d columns. By default, the space's or the table's.
        label: The name of this design in the legend.
        axes: A ``d x d`` array of axes to draw on.

    Example:
        >>> from botorch_spacefill.plotting import plot_pairs
        >>> plot_pairs(torch.rand(10, 3), [[0, 0, 0], [1, 1, 1]]).shape
        (3, 3)
    """
    region = Region(space, scaled=True)
    d = region.measure.dim
    check_columns("plot_pairs", d, 1, MAX_PAIRS_DIMENSION)
    points, names = read_points(X, None, region)[0], column_names(labels, X, region)
    if axes is None:
        axes = pyplot.subplots(d, d, figsize=(1.2 + 1.4 * d,) * 2, layout="constrained")[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (d, d):
        raise ValueError(f"axes must be a {d} x {d} array, but has shape {axes.shape}.")
    values = to_array(points)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        frame(ax, region, points, column, row if row > column else None, margin=True)
        if row > column:
            ax.plot(values[:, column], values[:, row], "o", markersize=3, clip_on=False)
            if {row, column} <= {*region.description.listed}:
                _count_repeats(ax, values[:, [column, row]])
        else:
            _histogram(ax, region, column, values[:, column])
        bottom, left = row == d - 1, column == 0 < row
        ax.tick_params(which="both", labelbottom=bottom, labelleft=left, labelsize="small")
        if labels is not None or not (ax.get_xlabel() or ax.get_ylabel()):
            label_axes(ax, names[column] if bottom else "", names[row] if left else "")
    axes[0, 0].figure.align_labels(axes)
    if label is not None:
        add_to_legend(axes[0, -1], axes[-1, 0].lines[-1] if d > 1 else ax.patches[-1], label)
    return axes


def _count_repeats(ax: Axes, pairs: np.ndarray) -> None:
    """Write the count beside each repeated point. Each design has its own colour and corner."""
    spots, counts = np.unique(pairs, axis=0, return_counts=True)
    if (counts > 1).sum() > _MOST_COUNTS:
        return
    right, up = _CORNERS[(len(ax.lines) - 1) % len(_CORNERS)]
    style: dict[str, Any] = {"color": ax.lines[-1].get_color(), "fontsize": "x-small"}
    style |= {"ha": "left" if right > 0 else "right", "va": "bottom" if up > 0 else "top"}
    for spot, count in zip(spots[counts > 1], counts[counts > 1], strict=True):
        ax.annotate(str(count), spot, (2 * right, up), textcoords="offset points", **style)


def _histogram(ax: Axes, region: Region, column: int, values: np.ndarray) -> None:
    """Draw a bar for each level, or else an outline over ten bins."""
    described, ends = region.description[column], to_array(region.bounds[:, column])
    levels = described.levels
    if levels is None and described.kind != "continuous":
        levels = np.unique(values)
    if levels is None or not 0 < len(levels) <= _MOST_BARS:
        edges = spread(ax.xaxis, 11, ends)
        ax.stairs(np.histogram(values, edges)[0], edges, lw=1.5, clip_on=False)
    else:
        edges, scale = cells(ax.xaxis, np.array(levels)), ax.xaxis.get_transform()
        places = scale.transform(np.array(levels))
        half = _BAR_WIDTH / 2 * (np.diff(places).min() if len(places) > 1 else 1.0)
        left, right = (scale.inverted().transform(places + side) for side in (-half, half))
        colour = f"C{len(ax.containers)}"
        style: dict[str, Any] = {"facecolor": (colour, 0.35), "edgecolor": colour, "align": "edge"}
        ax.bar(left, np.histogram(values, edges)[0], right - left, **style)
    ax.set_yticks([])


def _rings(points: Tensor, region: Region) -> list[np.ndarray]:
    """Return the covering circles as polygons in raw units."""
    space = region.space
    if not region.bounded or (space is not None and space.categorical):
        return []
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    ring = widest_gap(region.encode(points), region) * np.c_[np.cos(angles), np.sin(angles)]
    if space is None:
        return list(to_array(points)[:, None] + ring * to_array(region.bounds.diff(dim=0)))
    rings = space.encode(points)[:, None] + points.new_tensor(ring[:, space.varying])
    return list(to_array(space.decode(rings.flatten(0, 1))).reshape(len(points), -1, 2))
