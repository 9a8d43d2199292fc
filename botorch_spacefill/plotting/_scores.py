"""How good a design is: its potential gap, and its scores as it grows."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import Kernel
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, check_option, to_array
from .._utils.progress import progress
from ..algorithms._design import Design
from ..criteria._region import Region
from ..criteria._report import MAX_REPORT_POINTS, Scorer
from ..embedding._embedding import Embedding
from ..measures._convert import MeasureLike
from ._axes import GREY, add_to_legend, frame, get_axes, label_axes, scatter, spread
from ._inputs import check_columns, column_names, read_points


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
    check_columns("plot_potential_gap", d, 1, 2)
    points, weights = read_points(X, weights, region)
    embedding = Embedding(kernel, region.measure)
    embedding.form.require_bounded("plot_potential_gap")
    if embedding.batch_shape:
        raise UnsupportedError("The kernel is batched. Plot one member of the batch at a time.")
    names, ax = column_names(labels, X, region), get_axes(ax)
    frame(ax, region, points, 0, 1 if d == 2 else None)
    ticks = [spread(axis, 400 if d == 1 else 100) for axis in (ax.xaxis, ax.yaxis)[:d]]
    grid = points.new_tensor(np.stack(np.meshgrid(*ticks), -1).reshape(-1, d))
    shares = torch.ones_like(points[:, 0]) / max(len(points), 1) if weights is None else weights
    with torch.no_grad():
        gap = to_array(embedding.form.apply(grid, points, shares) - embedding.potential(grid))

    if d == 1:
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.plot(ticks[0], gap)
        scatter(ax, torch.cat([points, 0 * points], dim=1), weights, color="black")
        label_axes(ax, names[0], "potential gap")
        return ax
    reach = np.abs(gap).max() or 1.0
    levels = MaxNLocator(20, symmetric=True).tick_values(-reach, reach)
    contours = ax.contourf(*ticks, gap.reshape(100, 100), levels, cmap="RdBu_r")
    ax.figure.colorbar(contours, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="potential gap")
    ax.set_box_aspect(1)
    scatter(ax, points, weights, color="black")
    label_axes(ax, *names)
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
    most = MAX_REPORT_POINTS if points is None else len(points)
    sizes = sorted({as_count(n, "A size", least=1, most=most) for n in sizes})
    as_count(len(sizes), "The number of sizes", least=1)

    def design(n: int) -> Tensor:
        drawn = X(n) if points is None else points[:n]  # type: ignore[operator]
        return scorer.check(drawn.points if isinstance(drawn, Design) else drawn)

    rows = np.stack([to_array(scorer.compare(score, design(n))) for n in progress(sizes, "Scores")])
    ax, references = get_axes(ax), rows[:, 1:]
    if not any(line.get_gid() == "reference" for line in ax.lines):
        ax.fill_between(sizes, references.min(1), references.max(1), color=GREY, alpha=0.2, lw=0)
        (line,) = ax.plot(sizes, np.median(references, 1), "--", color=GREY, gid="reference")
        add_to_legend(ax, line, scorer.reference_name)
    add_to_legend(ax, ax.plot(sizes, rows[:, 0], "o-", markersize=4)[0], label)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    if rows.max() > 20 * rows.min() > 0:
        ax.set_yscale("log")
    label_axes(
        ax, "number of points", f"{score} (estimated)" if scorer.is_estimated(score) else score
    )
    return ax
