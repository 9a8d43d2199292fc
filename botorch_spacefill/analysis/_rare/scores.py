"""A measure as the image of standard normal scores, in which its tails are easy to sample."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from ..._utils.random import sobol
from ...measures import Measure
from ...measures._chart import inside
from ...measures._support import SAMPLE_SEED, list_support
from ...spaces._view import view_of
from ...spaces._view.chart import cut_chart
from .._outputs import MOST_LISTED_INPUTS

_SAMPLE, _MASS_POINTS = 2**12, 2**16


class _Factor(NamedTuple):
    dim: int
    from_cube: Callable[[Tensor], Tensor]
    contains: Callable[[Tensor], Tensor] | None = None


class Scores:
    """Maps scores to points. Under constraints, only the feasible points count.

    Attributes:
        mass: The chance of a feasible point.
    """

    def __init__(self, factors: list[_Factor], device: torch.device) -> None:
        self._factors, self.dim, self.device = factors, sum(each.dim for each in factors), device
        self.mass = 1.0
        if any(each.contains for each in factors):
            probes = torch.special.ndtri(sobol(_MASS_POINTS, self.dim, SAMPLE_SEED, device))
            self.mass = float(self(probes)[1].double().mean())

    @classmethod
    def of(cls, measure: Measure) -> "Scores | None":
        """Return None for a measure that is a list, or that can only be sampled."""
        if measure._samples_within() or list_support(measure._simplify(), MOST_LISTED_INPUTS):
            return None
        factors = _factors(measure)
        return None if factors is None else cls(factors, measure.device)

    def __call__(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points for `n x dim` scores, and which of them are feasible."""
        blocks = inside(ndtr(scores)).split([each.dim for each in self._factors], 1)
        columns, is_feasible = [], torch.ones_like(scores[:, 0], dtype=torch.bool)
        for each, u in zip(self._factors, blocks, strict=True):
            columns.append(each.from_cube(u).detach().double())
            is_feasible &= each.contains(columns[-1]) if each.contains else True
        return torch.cat(columns, 1), is_feasible


def _factors(measure: Measure) -> list[_Factor] | None:
    for own in (measure, simple := measure._simplify()):
        if (chart := own._cube_chart()) is not None:
            return [_Factor(chart.dim, chart.from_cube)]
    if parts := [_factors(factor) for factor, _ in simple._as_product()]:
        return None if None in parts else [each for part in parts for each in part or ()]
    # A mixture or a table has quantiles too, though no inverse. Those of the base class are random.
    if all(type(part)._quantile is not Measure._quantile for part in simple._measures_within()):
        return [_Factor(simple.dim, simple._quantile)]
    if (view := view_of(measure)) is None or view.is_costly:
        return None
    sample = measure._sample(_SAMPLE, SAMPLE_SEED)
    mean, deviation = sample.mean(0), sample.std(0).clamp_min(1e-12 * sample.abs().amax(0) + 1e-300)
    chart = cut_chart(view, measure._box().detach(), sample, lambda X: (X - mean) / deviation)
    return chart and [_Factor(chart.dim, chart.from_cube, lambda X: view.contains(X, strict=True))]
