"""A map from a cube onto a constrained space and the infeasible rest of its box."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._utils.random import sobol
from ...measures._chart import Chart, quantile_chart
from .space import SpaceView

_FLAT = 1e-6  # A column is solved for if the others leave it this share of its deviation.
_PROBES, _LEAST_FEASIBLE = 2**16, 32
_MOST_MISMATCH = 5  # The means of two samples may differ by so many standard errors.


def cut_chart(
    view: SpaceView, box: Tensor, sample: Tensor, standard: Callable[[Tensor], Tensor]
) -> Chart | None:
    """Return a chart whose feasible points follow the space's measure; None if there is none.

    `standard` gives coordinates in which the `sample` of that measure has mean 0 and variance 1.
    """
    if view.optional or view.has_switches or not view.coupled:
        return None
    chart = _solved_chart(view, box, sample)
    X = chart.from_cube(sobol(_PROBES, chart.dim, 0, sample.device))
    if len(X := X[view.contains(X, strict=True)]) < _LEAST_FEASIBLE:
        return None
    # The chart gives the measure only if that is uniform in the free columns, so check.
    error = (1 / len(X) + 1 / len(sample)) ** 0.5
    return chart if standard(X).mean(0).abs().max() < _MOST_MISMATCH * error else None


def _solved_chart(view: SpaceView, box: Tensor, sample: Tensor) -> Chart:
    """Return the chart of a space's box, which solves for the columns that equalities fix."""
    varies = box[1] > box[0]
    free, means, deviations = varies.clone(), sample.mean(0), sample.std(0).clamp_min(1e-300)
    Z = (sample - means) / deviations

    def slopes(columns: Tensor) -> Tensor:
        return torch.linalg.pinv(Z[:, free], rtol=_FLAT) @ Z[:, columns]

    for j in sorted({*view.continuous} & {*view.coupled}, reverse=True):
        free[j] = False
        own = torch.arange(len(free), device=free.device) == j
        free[j] = (Z[:, free] @ slopes(own) - Z[:, own]).std() > 10 * _FLAT
    solved = varies & ~free
    matrix, whole = slopes(solved), quantile_chart(view.quantile, box.where(free, box[0]))

    def from_cube(u: Tensor) -> Tensor:
        X = whole.from_cube(u)
        X[:, solved] = ((X - means) / deviations)[:, free] @ matrix * deviations[solved]
        X[:, solved] += means[solved]
        return X

    return whole._replace(from_cube=from_cube)
