"""The main effect of each input on a fitted model."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.axes import Axes
from torch import Tensor
from torch.nn import Module

from .._utils.inputs import as_count, as_number, check_size, to_array
from ..analysis._beliefs import read_beliefs
from ..analysis._effects import ConditionalMeans, Curve
from ..analysis._estimate import StandardErrors
from ..analysis._marginal import marginalize
from ..analysis._shares.groups import input_names
from ..measures import DiscreteMeasure, Measure, ProductMeasure
from ..measures._convert import MeasureLike
from ..quadrature._integrate import integrate
from ..quadrature._pairing import as_model, measure_for
from ._axes import GREY, label_axes, mark_levels
from ._inputs import as_labels, unbatched

MAX_EFFECT_PANELS = 36

_PANELS_PER_ROW = 4
_CURVE_POINTS = 101
_MOST_MARKED_LEVELS = 20
_TAIL = 0.005  # The probability that an unbounded input's axis leaves out at each end.
_RULE_LEVEL = 4  # Some 200 nodes stand for a density.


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

    The curves are ``E[f | x_j]``, and the dashed line is the overall mean. The band holds at each
    point alone. For independent inputs they are the posteriors of `marginalize`, and an ensemble's
    band is that of a normal distribution with the mixture's mean and variance. For dependent ones
    they are regressions on 16,384 sampled points, and the band includes that error. A curve then
    shows the effects of the inputs that move with its own too.

    Args:
        model: Any model that `marginalize` takes, without a batch shape.
        measure: A `DesignSpace`, bounds, a distribution or any probability measure.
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
    model = as_model(model)
    measure = measure_for(model, measure)
    measure._check_probability("plot_main_effects")
    d = measure.dim
    names = as_labels(input_names(measure) if labels is None else labels, d)
    description = measure._description
    keys = range(d) if dims is None else dims
    keys = [description.position(j, "dims") if isinstance(j, str) else j for j in keys]
    drawn = [as_count(j, "Each of dims", most=d - 1) for j in keys]
    check_size("The number of panels", len(drawn), MAX_EFFECT_PANELS, "Choose some with `dims`.")
    level = as_number(level, "level", below=1, must="lie between 0 and 1")
    if not drawn or (axes is not None and np.size(axes) != len(drawn)):  # type: ignore[arg-type]
        raise ValueError(f"dims must not be empty, and axes must have one for each of {drawn}.")
    effects = _dependent_effects if measure._lines() is None else _independent_effects
    overall, count, curves = effects(model, measure, drawn, output)

    panels = _new_panels(len(drawn)) if axes is None else np.ravel(axes)  # type: ignore[arg-type]
    what = "mean outcome" if count == 1 else f"mean of output {output}"
    for ax, j, (curve, marked) in zip(panels, drawn, curves, strict=True):
        ends = curve.errors.around(curve.mean, level, math.inf)
        x, mean, lower, upper = map(to_array, (curve.x, curve.mean, *ends))
        ax.axhline(overall, color=GREY, linestyle="--", linewidth=1)
        if marked:
            ax.errorbar(x, mean, [mean - lower, upper - mean], fmt="o", capsize=4)
            mark_levels(ax.xaxis, description[j], x)
            ax.margins(x=0.2)
        else:
            (line,) = ax.plot(x, mean)
            ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
            # An input whose median is its ends' geometric mean is evenly spread on a log scale.
            median = np.median(x)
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


# The overall mean, the number of outputs, and each curve with whether it is over a few levels.
_Effects: TypeAlias = tuple[float, int, list[tuple[Curve, bool]]]


def _values_of(line: Measure, is_bounded: bool) -> tuple[Tensor, bool]:
    """Return the values at which to draw an input, and whether they are its few levels."""
    levels = line._enumerate(_MOST_MARKED_LEVELS)
    if levels is not None:
        values = levels.points[levels.weights > 0].unique()
        if len(values) <= _MOST_MARKED_LEVELS:
            return values, True
    tail = 1e-12 if is_bounded else _TAIL
    steps = torch.linspace(tail, 1 - tail, _CURVE_POINTS, dtype=torch.float64, device=line.device)
    return line._quantile(steps[:, None]).unique(), False


def _independent_effects(
    model: Module, measure: Measure, drawn: list[int], output: int
) -> _Effects:
    lines = [line._simplify() for line in measure._lines() or ()]
    # A picture has no need of adaptive quadrature, which takes ten times as long.
    rules = [
        line._with_fixed_rules(_RULE_LEVEL)._described(measure._description.select([j]))
        for j, line in enumerate(lines)
    ]
    overall = unbatched(integrate(model, ProductMeasure(*rules)).mixture_mean, 1)
    output = as_count(output, "output", most=len(overall) - 1)

    def effect(j: int) -> tuple[Curve, bool]:
        x, marked = _values_of(lines[j], bool(lines[j]._box().isfinite().all()))
        if others := [column for column in range(measure.dim) if column != j]:
            average = marginalize(model, ProductMeasure(*(rules[k] for k in others)), others)
            posterior = average.posterior(x[:, None, None])
            prefix = "mixture_" if average._is_ensemble else ""
            mean, variance = (
                getattr(posterior, prefix + key)[:, 0] for key in ("mean", "variance")
            )
        else:  # With one input, the effect is the model itself.
            parts = [integrate(model, DiscreteMeasure(value[None, None])) for value in x]
            mean = torch.stack([part.mixture_mean for part in parts])
            variance = torch.stack([part.mixture_variance for part in parts])
        deviation = variance[:, output].sqrt()
        return Curve(x, mean[:, output], StandardErrors(deviation, deviation)), marked

    return overall[output].item(), len(overall), list(map(effect, drawn))


def _dependent_effects(model: Module, measure: Measure, drawn: list[int], output: int) -> _Effects:
    beliefs = read_beliefs(model, measure)
    for belief in beliefs:
        unbatched(torch.empty(belief.pooled_shape), 1)
    places = [(belief, k) for belief in beliefs for k in range(belief.shape[-1])]
    means = ConditionalMeans(*places[as_count(output, "output", most=len(places) - 1)])

    def effect(j: int) -> tuple[Curve, bool]:
        line = DiscreteMeasure(means.X[:, [j]], means.weights)
        # The sample says little of its own extremes, so the tails are left out.
        x, marked = _values_of(line, is_bounded=False)
        return means.along(j, x, marked), marked

    return means.overall.item(), len(places), list(map(effect, drawn))
