"""What a fitted model says about each input."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError
from matplotlib import pyplot
from matplotlib.axes import Axes
from torch import Tensor
from torch.nn import Module

from .._utils.inputs import as_count, as_number, check_size, to_array
from ..analysis._marginal import marginalize
from ..analysis._sobol import SobolIndices, independent_lines, input_names
from ..measures import DiscreteMeasure, Measure
from ..measures._convert import MeasureLike
from ..quadrature._integrate import integrate
from ..quadrature._pairing import measure_for
from ._axes import GREY, PLAIN_TEXT, add_to_legend, get_axes, label_axes, mark_levels
from ._inputs import as_labels

MAX_EFFECT_PANELS = 36

_PANELS_PER_ROW = 4
_CURVE_POINTS = 101
_MOST_MARKED_LEVELS = 20
_TAIL = 0.005  # The probability that an unbounded input's axis leaves out at each end.
_MOST_BARS, _MOST_PAIRS, _LEAST_PAIR = 30, 5, 0.01


@torch.no_grad()
def plot_main_effects(
    model: Module,
    measure: MeasureLike,
    *,
    labels: Sequence[str] | None = None,
    dims: Sequence[int | str] | None = None,
    level: float = 0.95,
    output: int = 0,
    axes: Sequence[Axes] | None = None,
) -> np.ndarray:
    """Draw the model's average over all the other inputs against each input, with a credible band.

    The curves are the posteriors of `marginalize`, and the dashed line is the overall mean. The
    band holds at each point alone. For an ensemble, it is that of a normal distribution with the
    mixture's mean and variance.

    Args:
        model: Any model that `marginalize` takes, without a batch shape.
        measure: Bounds, a distribution or a probability measure with independent inputs.
        labels: The names of all the inputs. By default they are the measure's.
        dims: The inputs to draw, by position or name; at most 36. By default all.
        level: The probability of the band, between 0 and 1.
        output: Which of several outputs to draw, counting from 0.
        axes: The axes to draw on, one for each of `dims`.

    Returns:
        An array with the axes of each input drawn.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill.plotting import plot_main_effects
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 4, dtype=torch.float64)] * 2)
        >>> model = SingleTaskGP(X, X[:, :1] * X[:, 1:])
        >>> axes = plot_main_effects(model, [[0, 0], [1, 1]], labels=["dose", "time"])
        >>> [ax.get_xlabel() for ax in axes]
        ['dose', 'time']
    """
    measure = measure_for(model, measure)
    lines, d = independent_lines(measure, "plot_main_effects"), measure.dim
    names = as_labels(input_names(measure) if labels is None else labels, d)
    description = measure._description
    keys = range(d) if dims is None else dims
    keys = [description.position(j, "dims") if isinstance(j, str) else j for j in keys]
    drawn = [as_count(j, "Each of dims", most=d - 1) for j in keys]
    check_size("The number of panels", len(drawn), MAX_EFFECT_PANELS, "Choose some with `dims`.")
    level = as_number(level, "level", below=1, must="lie between 0 and 1")
    if not drawn or (axes is not None and np.size(axes) != len(drawn)):  # type: ignore[arg-type]
        raise ValueError(f"dims must not be empty, and axes must have one for each of {drawn}.")
    overall = _unbatched(integrate(model, measure).mixture_mean, 1)
    output = as_count(output, "output", most=len(overall) - 1)
    curves = [_main_effect(model, measure, j, lines[j], output) for j in drawn]

    panels = _new_panels(len(drawn)) if axes is None else np.ravel(axes)  # type: ignore[arg-type]
    reach = math.sqrt(2) * torch.tensor(level).double().erfinv().item()
    what = "mean outcome" if len(overall) == 1 else f"mean of output {output}"
    for ax, j, (x, mean, deviation, marked) in zip(panels, drawn, curves, strict=True):
        ax.axhline(overall[output].item(), color=GREY, linestyle="--", linewidth=1)
        if marked:
            ax.errorbar(x, mean, reach * deviation, fmt="o", capsize=4)
            mark_levels(ax.xaxis, description[j], x)
            ax.margins(x=0.2)
        else:
            (curve,) = ax.plot(x, mean)
            band = mean - reach * deviation, mean + reach * deviation
            ax.fill_between(x, *band, color=curve.get_color(), alpha=0.2, linewidth=0)
            # An input whose median is its ends' geometric mean is evenly spread on a log scale.
            median = lines[j]._quantile(overall.new_full((1, 1), 0.5).double()).item()
            is_even = 0 < 10 * x[0] < x[-1] and math.isclose(median**2, x[0] * x[-1], rel_tol=0.2)
            if is_even or j in description.logarithmic:
                ax.set_xscale("log")
        first = axes is not None or ax.get_subplotspec().is_first_col()
        label_axes(ax, names[j], what * first)
    if axes is None:
        panels[0].figure.align_xlabels()
        panels[0].figure.suptitle(f"Main effects, with {100 * level:g}% credible bands")
    return panels


def _new_panels(count: int) -> np.ndarray:
    rows = math.ceil(count / _PANELS_PER_ROW)
    columns = math.ceil(count / rows)
    size = 0.8 + 2.4 * columns, 0.4 + 2.4 * rows
    grid = pyplot.subplots(
        rows, columns, sharey=True, squeeze=False, figsize=size, layout="constrained"
    )[1].ravel()
    for ax in grid[count:]:
        ax.remove()
    return grid[:count]


def _main_effect(
    model: Module, measure: Measure, j: int, line: Measure, output: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Return values of input j, the effect's mean and deviation there, and if they are levels."""
    levels = line._enumerate(_MOST_MARKED_LEVELS)
    marked = levels is not None and len(levels.points) <= _MOST_MARKED_LEVELS
    if levels is not None and marked:
        x = levels.points[levels.weights > 0].unique()
    else:
        box = line._box()[:, 0]
        lower, upper = torch.where(box.isfinite(), 1e-12, _TAIL).tolist()
        steps = torch.linspace(lower, 1 - upper, _CURVE_POINTS, dtype=box.dtype, device=box.device)
        x = line._quantile(steps[:, None]).unique()
    if others := [column for column in range(measure.dim) if column != j]:
        average = marginalize(model, measure._simplify()._marginal(others), others)
        posterior = average.posterior(x[:, None, None])
        prefix = "mixture_" * average._is_ensemble
        mean, variance = (getattr(posterior, prefix + name)[:, 0] for name in ("mean", "variance"))
    else:  # With one input, the effect is the model itself.
        parts = [integrate(model, DiscreteMeasure(value[None, None])) for value in x]
        mean = torch.stack([part.mixture_mean for part in parts])
        variance = torch.stack([part.mixture_variance for part in parts])
    return to_array(x), to_array(mean[:, output]), to_array(variance[:, output].sqrt()), marked


def _unbatched(values: Tensor, ndim: int) -> Tensor:
    if values.shape[:-ndim].numel() != 1:
        raise BotorchTensorDimensionError(
            f"The model has batch shape {tuple(values.shape[:-ndim])}. Plot one member at a time."
        )
    return values.reshape(values.shape[-ndim:])


def plot_sobol_indices(
    indices: SobolIndices,
    *,
    labels: Sequence[str] | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw each input's first-order and total index as bars, and below them the strongest pairs.

    The 30 inputs of the largest total are shown, and up to five pairs whose index is 0.01 or more.
    For an ensemble, the bars are the means over its members.

    Args:
        indices: The result of `sobol_indices`, for a model without a batch shape.
        labels: The names of the inputs. By default they are the result's.
        output: Which of several outputs to draw, counting from 0.
        ax: The axes to draw on.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill import sobol_indices
        >>> from botorch_spacefill.plotting import plot_sobol_indices
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 4, dtype=torch.float64)] * 2)
        >>> indices = sobol_indices(SingleTaskGP(X, X[:, :1] * X[:, 1:]), [[0, 0], [1, 1]])
        >>> plot_sobol_indices(indices, labels=["dose", "time"]).get_xlabel()
        'share of the variance'
    """
    if not isinstance(indices, SobolIndices):
        raise TypeError(
            f"indices must come from sobol_indices(model, measure), but is a "
            f"{type(indices).__name__}."
        )
    names = as_labels(indices.names if labels is None else labels, d := len(indices.names))
    parts = [_unbatched(*pair) for pair in zip(indices._pooled(), (2, 2, 3), strict=True)]
    output = as_count(output, "output", most=len(parts[0]) - 1)
    first, total, pairs = (to_array(part[output]) for part in parts)
    shown, pairs = np.argsort(-total, kind="stable")[:_MOST_BARS], np.triu(pairs).ravel()
    strong = [place for place in np.argsort(-pairs)[:_MOST_PAIRS] if pairs[place] >= _LEAST_PAIR]

    rows, pair_rows = np.arange(len(shown)), len(shown) + 0.5 + np.arange(len(strong))
    is_new, ax = ax is None, get_axes(ax)
    if is_new:
        ax.figure.set_size_inches(6.4, max(1.5 + 0.3 * (len(shown) + len(strong)), 2.5))  # type: ignore[union-attr]
    add_to_legend(ax, ax.barh(rows, first[shown], color="C0", zorder=2)[0], "first order")
    add_to_legend(ax, ax.barh(rows, total[shown], color="C0", alpha=0.35, zorder=1)[0], "total")
    if strong:
        add_to_legend(ax, ax.barh(pair_rows, pairs[strong], color="C1")[0], "second order")
    ticks = [*(names[j] for j in shown), *(f"{names[p // d]}, {names[p % d]}" for p in strong)]
    ax.set_yticks([*rows, *pair_rows], ticks, **PLAIN_TEXT)
    ax.set_xlim(left=0)
    ax.yaxis.set_inverted(True)
    what = "share of the variance" + f" of output {output}" * (len(parts[0]) > 1)
    label_axes(
        ax,
        what + " (estimated)" * indices.approximate,
        f"{len(shown)} of {d} inputs" * (len(shown) < d),
    )
    return ax
