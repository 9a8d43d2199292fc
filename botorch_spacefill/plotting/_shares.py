"""Bars for the shares of a model's variance."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .._utils.inputs import as_count, to_array
from ..analysis._sobol import SobolIndices
from ._axes import GREY, PLAIN_TEXT, add_to_legend, get_axes, label_axes
from ._inputs import as_labels, unbatched

_MOST_BARS, _MOST_PAIRS, _LEAST_PAIR = 30, 5, 0.01
_WHISKER_OFFSET = 0.17  # Of a row, so that those of the two bars stay apart.


def plot_sobol_indices(
    indices: SobolIndices,
    *,
    labels: Sequence[str] | None = None,
    output: int = 0,
    level: float | None = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Draw each input's first-order and total index as bars, and below them the strongest pairs.

    The 30 inputs of the largest total are shown, and up to five pairs whose index is 0.01 or more.
    For an ensemble, the bars are the means over its members.

    Args:
        indices: The result of `sobol_indices`, for a model without a batch shape.
        labels: The names of the inputs. By default they are the result's.
        output: Which of several outputs to draw, counting from 0.
        level: The probability of the whiskers, or None for none. Indices without intervals, such
            as those of over 100 inputs, have none.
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
    count = len(unbatched(indices._pooled()[0], 2))
    output = as_count(output, "output", most=count - 1)

    def arrays(each: SobolIndices) -> list[np.ndarray]:
        parts = zip(each._pooled()[:3], (2, 2, 3), strict=True)
        return [to_array(unbatched(part, ndim)[output]) for part, ndim in parts]

    first, total, pairs = arrays(indices)
    ends = [] if level is None else list(map(arrays, indices._ends(level)))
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
    bars = (
        (rows - _WHISKER_OFFSET, shown, "black"),
        (rows + _WHISKER_OFFSET, shown, GREY),
        (pair_rows, strong, "black"),
    )
    for (heights, places, colour), lower, upper in zip(bars, *ends, strict=True) if ends else ():
        ax.hlines(heights, lower.ravel()[places], upper.ravel()[places], colour, zorder=3)
    ticks = [*(names[j] for j in shown), *(f"{names[p // d]}, {names[p % d]}" for p in strong)]
    ax.set_yticks([*rows, *pair_rows], ticks, **PLAIN_TEXT)
    ax.set_xlim(left=0)
    ax.yaxis.set_inverted(True)
    what = "share of the variance" + (f" of output {output}" if count > 1 else "")
    label_axes(
        ax,
        f"{what} (estimated)" if indices.approximate else what,
        f"{len(shown)} of {d} inputs" if len(shown) < d else "",
    )
    return ax
