"""Pictures of designs, scores and quadrature runs. Needs the extra ``plot``.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
Labels are shown as typed: ``$`` starts no formula, and a leading underscore hides nothing.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from gpytorch.kernels import Kernel
from torch import Tensor

from ._utils.extras import needs_extra
from ._utils.inputs import TensorLike, as_count, as_points, as_tensor, check_option, check_size
from ._utils.progress import progress
from .criteria._covering import widest_gap
from .criteria._region import Region
from .criteria._report import MAX_POINTS, Scorer
from .designs._design import Design
from .embedding._embedding import Embedding
from .loop._result import QuadratureResult
from .measures._convert import MeasureLike
from .measures._discrete import as_weights

with needs_extra("plot", "matplotlib", "matplotlib"):
    from matplotlib import pyplot
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import PolyCollection
    from matplotlib.ticker import MaxNLocator

__all__ = ["plot_design", "plot_pairs", "plot_potential_gap", "plot_quadrature", "plot_scores"]

MAX_PAIRS_DIMENSION = 12

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_GREY = "0.45"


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
        labels: The names of the two columns. A DataFrame brings its own.
        ax: The axes to draw on.

    Example:
        >>> from botorch_spacefill.plotting import plot_design
        >>> ax = plot_design([[0.2, 0.3], [0.7, 0.8]], [[0, 0], [1, 1]], labels=["$", "kg"])
        >>> ax.get_xlabel()
        '$'
    """
    region = Region(space, scaled=True)
    _check_dimension("plot_design", region.measure.dim, 2, 2)
    points, weights = _read(X, weights, 2)
    names, ax = _names(labels, X, 2), _axes(ax)
    ax.set_box_aspect(1)
    if not region.is_box:
        x, y = _array(region.measure.discretize(4096).points).T
        ax.scatter(x, y, s=6, color="0.8", linewidths=0, zorder=0, rasterized=True)
    colour = _scatter(ax, points, weights)[:3]
    if circles and len(points):
        style: dict[str, Any] = {"facecolors": [(*colour, 0.1)], "edgecolors": [(*colour, 0.4)]}
        ax.add_collection(PolyCollection(_rings(points, region), lw=0.6, **style), autolim=False)
    for number, (x, y) in enumerate(_array(points) if order else [], 1):
        ax.annotate(str(number), (x, y), (4, 4), textcoords="offset points", fontsize="small")
    _frame(ax, region, points, 0, 1)
    _label(ax, *names)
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

    To compare designs, pass the axes of one call to the next.

    Args:
        X: ``n x d`` points or a ``Design``, with n at most 20,000 and d at most 12.
        space: ``2 x d`` bounds, a ``DesignSpace`` or a measure, for the ranges and scales.
        labels: The names of the d columns. A DataFrame brings its own.
        label: The name of this design in the legend.
        axes: A ``d x d`` array of axes to draw on.

    Example:
        >>> from botorch_spacefill.plotting import plot_pairs
        >>> plot_pairs(torch.rand(10, 3), [[0, 0, 0], [1, 1, 1]]).shape
        (3, 3)
    """
    region = Region(space, scaled=True)
    d = region.measure.dim
    _check_dimension("plot_pairs", d, 1, MAX_PAIRS_DIMENSION)
    points, names = _read(X, None, d)[0], _names(labels, X, d)
    if axes is None:
        axes = pyplot.subplots(d, d, figsize=(1.2 + 1.4 * d,) * 2, layout="constrained")[1]
    axes = np.atleast_2d(axes)
    if axes.shape != (d, d):
        raise ValueError(f"axes must be a {d} x {d} array, but has shape {axes.shape}.")
    values = _array(points)
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        _frame(ax, region, points, column, row if row > column else None)
        if row > column:
            ax.plot(values[:, column], values[:, row], "o", markersize=3, clip_on=False)
        else:
            edges = _spread(ax.xaxis, 11, _array(region.bounds[:, column]))
            ax.stairs(np.histogram(values[:, column], edges)[0], edges, lw=1.5, clip_on=False)
            ax.set_yticks([])
        bottom, left = row == d - 1, column == 0 < row
        ax.tick_params(which="both", labelbottom=bottom, labelleft=left, labelsize="small")
        if labels is not None or not (ax.get_xlabel() or ax.get_ylabel()):
            _label(ax, names[column] if bottom else "", names[row] if left else "")
    if label is not None:
        _add_to_legend(axes[0, -1], axes[-1, 0].lines[-1] if d > 1 else ax.patches[-1], label)
    return axes


def plot_potential_gap(
    X: TensorLike | Design,
    kernel: Kernel,
    measure: MeasureLike,
    *,
    weights: TensorLike | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw ``sum_i w_i K(x, x_i) - P(x)``: the design's potential less that of the measure.

    It is negative (blue) where points are wanting, and herding adds its next point at the lowest
    place. One dimension gives a curve and two give a map, with a colour bar.

    Args:
        X: ``n x d`` points, with n at most 20,000 and d at most 2, or a ``Design``.
        kernel: A bounded, unbatched GPyTorch kernel.
        measure: A measure, ``2 x d`` bounds or a ``torch.distributions.Distribution``.
        weights: ``n`` weights. The default is those of the ``Design``, or ``1 / n``.
        labels: The names of the d columns. A DataFrame brings its own.
        ax: The axes to draw on.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel
        >>> from botorch_spacefill.plotting import plot_potential_gap
        >>> plot_potential_gap([[0.2], [0.9]], ProductMaternKernel(), [[0], [1]]).get_ylabel()
        'potential gap'
    """
    region = Region(measure, scaled=True)
    d = region.measure.dim
    _check_dimension("plot_potential_gap", d, 1, 2)
    points, weights = _read(X, weights, d)
    embedding = Embedding(kernel, region.measure)
    embedding.form.require_bounded("plot_potential_gap")
    if embedding.batch_shape:
        raise UnsupportedError("The kernel is batched. Plot one member of the batch at a time.")
    names, ax = _names(labels, X, d), _axes(ax)
    _frame(ax, region, points, 0, 1 if d == 2 else None)
    ticks = [_spread(axis, 400 if d == 1 else 100) for axis in (ax.xaxis, ax.yaxis)[:d]]
    grid = points.new_tensor(np.stack(np.meshgrid(*ticks), -1).reshape(-1, d))
    shares = torch.ones_like(points[:, 0]) / max(len(points), 1) if weights is None else weights
    with torch.no_grad():
        gap = _array(embedding.form.apply(grid, points, shares) - embedding.potential(grid))

    if d == 1:
        ax.axhline(0, color=_GREY, linewidth=0.8)
        ax.plot(ticks[0], gap)
        _scatter(ax, torch.cat([points, 0 * points], dim=1), weights, color="black")
        _label(ax, names[0], "potential gap")
        return ax
    reach = np.abs(gap).max() or 1.0
    levels = MaxNLocator(20, symmetric=True).tick_values(-reach, reach)
    contours = ax.contourf(*ticks, gap.reshape(100, 100), levels, cmap="RdBu_r")
    ax.figure.colorbar(contours, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="potential gap")
    ax.set_box_aspect(1)
    _scatter(ax, points, weights, color="black")
    _label(ax, *names)
    return ax


def plot_scores(
    X: TensorLike | Design | Callable[[int], TensorLike],
    space: MeasureLike,
    *,
    score: str = "covering radius",
    sizes: Sequence[int] | None = None,
    label: str = "design",
    ax: Axes | None = None,
) -> Axes:
    """Draw a score against n, beside the median and range of ``design_report``'s references.

    To compare designs, pass the axes of one call to the next; the reference is drawn once.

    Args:
        X: ``n x d`` points or a ``Design``, whose first rows are scored at each size; or a
            function from a size to a design of that size. The limits are ``design_report``'s.
        space: ``2 x d`` bounds, a ``DesignSpace`` or a probability measure.
        score: The name of a row of ``design_report`` for this space.
        sizes: The sizes to score: by default up to 12, from 2 to n. A function needs them.
        label: The name of this design in the legend.
        ax: The axes to draw on.

    Example:
        >>> from botorch_spacefill.plotting import plot_scores
        >>> ax = plot_scores(torch.rand(8, 2), [[0, 0], [1, 1]], sizes=[4, 8], label="random")
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ["Sobol'", 'random']
    """
    scorer = Scorer(space, 0)
    check_option("For this space, score", score, scorer.names)
    points = None if callable(X) else scorer.check(X.points if isinstance(X, Design) else X)
    if sizes is None:
        if points is None:
            raise ValueError("Given a function, plot_scores needs `sizes` to call it with.")
        sizes = np.geomspace(min(2, len(points)), len(points), 12).round().tolist()
    most = MAX_POINTS if points is None else len(points)
    sizes = sorted({as_count(n, "A size", least=1, most=most) for n in sizes})
    as_count(len(sizes), "The number of sizes", least=1)

    def design(n: int) -> Tensor:
        drawn = X(n) if points is None else points[:n]  # type: ignore[operator]
        return scorer.check(drawn.points if isinstance(drawn, Design) else drawn)

    rows = np.stack([_array(scorer.compare(score, design(n))) for n in progress(sizes, "Scores")])
    ax, references = _axes(ax), rows[:, 1:]
    if not any(line.get_gid() == "reference" for line in ax.lines):
        ax.fill_between(sizes, references.min(1), references.max(1), color=_GREY, alpha=0.2, lw=0)
        (line,) = ax.plot(sizes, np.median(references, 1), "--", color=_GREY, gid="reference")
        _add_to_legend(ax, line, scorer.reference_name)
    _add_to_legend(ax, ax.plot(sizes, rows[:, 0], "o-", markersize=4)[0], label)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    if rows.max() > 20 * rows.min() > 0:
        ax.set_yscale("log")
    _label(ax, "number of points", score + " (estimated)" * scorer.is_estimated(score))
    return ax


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
    n, output = _array(result.history.n), as_count(output, "output", most=result.mean.numel() - 1)
    rows = result.history.mean, *result.history.interval(level)
    mean, lower, upper = (_array(row.reshape(len(n), -1)[:, output]) for row in rows)
    truth = None if truth is None else as_tensor(truth, "truth").item()
    ax = _axes(ax)
    (line,) = ax.plot(n, mean, "o-", markersize=4)
    band = ax.fill_between(n, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.vlines(n, lower, upper, color=line.get_color(), alpha=0.3)  # A lone size has no band.
    _add_to_legend(ax, line, label)
    _add_to_legend(ax, band, f"{100 * level:g}% credible band")
    if truth is not None:
        _add_to_legend(ax, ax.axhline(truth, color=_GREY, linestyle="--"), "true value")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    _label(ax, "evaluations", "integral" + f" of output {output}" * result.mean.ndim)
    return ax


def _check_dimension(routine: str, d: int, least: int, most: int) -> None:
    if not least <= d <= most:
        raise BotorchTensorDimensionError(
            f"{routine} draws {'' if least == most else 'at most '}{most} columns, but the space "
            f"has {d}. Select some columns; plot_pairs takes 1 to {MAX_PAIRS_DIMENSION}."
        )


def _read(X: Any, weights: TensorLike | None, d: int) -> tuple[Tensor, Tensor | None]:
    if isinstance(X, Design):
        X, weights = X.points, X.weights if weights is None else weights
    points = as_points(X, dim=d)
    check_size("The number of points", len(points), MAX_POINTS, "Plot a subset.")
    points = points.detach().double()
    return points, None if weights is None else as_weights(weights, len(points), "point").to(points)


def _names(labels: Sequence[str] | None, X: Any, d: int) -> list[str]:
    if labels is None:
        labels = getattr(X, "columns", [f"x{column + 1}" for column in range(d)])
    if isinstance(labels, str) or len(labels) != d:
        raise ValueError(f"labels must be a list of {d} names, one per column, but is {labels!r}.")
    return [str(label) for label in labels]


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _label(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(x, **_PLAIN)
    ax.set_ylabel(y, **_PLAIN)


def _add_to_legend(ax: Axes, artist: Artist, label: str) -> None:
    old = ax.get_legend()
    handles = [*(old.legend_handles if old else []), artist]
    labels = [*(text.get_text() for text in (old.get_texts() if old else [])), str(label)]
    # Matplotlib interprets the labels that it is handed, so fill them in afterwards.
    legend = ax.legend(handles, ["."] * len(handles))  # type: ignore[arg-type]
    for text, words in zip(legend.get_texts(), labels, strict=True):
        text.set(text=words, **_PLAIN)


def _scatter(ax: Axes, points: Tensor, weights: Tensor | None, color: str | None = None) -> Any:
    """Draw markers whose areas are the weights, and return their colour."""
    shares = np.ones(len(points)) if weights is None else _array(weights)
    largest, (x, y) = np.abs(shares).max(initial=1e-300), _array(points).T
    areas = (20 if np.all(shares == largest) else 90) * np.abs(shares) / largest
    markers = ax.scatter(x, y, areas, color=color, zorder=3, clip_on=False)
    colour = markers.get_facecolor()[0]
    markers.set(edgecolor=colour, facecolor=[colour if w >= 0 else (1, 1, 1, 1) for w in shares])
    return colour


def _frame(ax: Axes, region: Region, points: Tensor, *columns: int | None) -> None:
    """Give the x and y axes the scale of their columns, and room for the space and the points."""
    ends = region.bounds
    if not region.bounded:
        ends = torch.where(ends.isfinite(), ends, region.measure.discretize(256)._box())
    shown = _array(torch.cat([ends, points.to(ends)]))
    for name, column in zip("xy", columns, strict=True):
        if column is not None:
            if region.space is not None and region.space._columns.log[column]:
                ax.set(**{f"{name}scale": "log"})
            axis, values = getattr(ax, f"{name}axis"), shown[:, column]
            if not getattr(ax, f"get_autoscale{name}_on")():  # Keep what is drawn in view.
                values = np.append(values, axis.get_view_interval())
            limits = axis.get_major_locator().nonsingular(values.min(), values.max())
            ax.set(**{f"{name}lim": limits})


def _spread(axis: Axis, count: int, ends: np.ndarray | None = None) -> np.ndarray:
    """Return values that look evenly spaced on an axis, across it or between usable `ends`."""
    if ends is None or not 0 < ends[1] - ends[0] < np.inf:
        ends = np.array(axis.get_view_interval())
    return (np.geomspace if axis.get_scale() == "log" else np.linspace)(ends[0], ends[1], count)


def _rings(points: Tensor, region: Region) -> list[np.ndarray]:
    """Return the covering circles as polygons in raw units."""
    columns = None if region.space is None else region.space._columns
    if not region.bounded or (columns is not None and columns.categorical.any()):
        return []
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    ring = widest_gap(region.encode(points), region) * np.c_[np.cos(angles), np.sin(angles)]
    if columns is None:
        return list(_array(points)[:, None] + ring * _array(region.bounds.diff(dim=0)))
    centres = columns.to_unit(_array(points), *columns.declared)
    return [columns.from_unit(centre + ring, *columns.declared) for centre in centres]
