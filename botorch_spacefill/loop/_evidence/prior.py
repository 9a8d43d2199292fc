"""A prior as the image of standard normal scores, in which a posterior can be sampled."""

from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..._utils.random import sobol
from ...measures._chart import Chart, inside, quantile_chart
from ...spaces._view import SpaceView, view_of
from .._domain import Domain

_FLAT = 1e-6  # A direction is fixed if its deviation is below this share of the largest.
_PROBES, _LEAST_FEASIBLE = 2**16, 32
_FARTHEST = 5.0  # A proposed point is held within this normal score.
_MOST_MISMATCH = 5  # The means of two samples of the prior may differ by so many standard errors.


class ReparametrisedPrior:
    """A prior that needs no density: boxes, distributions and copulas are images of a cube.

    A constrained space is the feasible part of its box, once its equalities have been solved for
    some of the columns. Any other prior has no chart, and only its own sample can serve.

    Attributes:
        sample: Points of the prior. Their standard coordinates have mean 0 and covariance I.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain, self.measure, self.sample = domain, domain.measure, domain.sample
        Z = domain.encode(self.sample).clamp(-3, 4)  # A heavy tail must not set the scale.
        self._middle, (values, vectors) = Z.mean(0), torch.linalg.eigh(Z.T.cov().view(-1, len(Z.T)))
        kept = values > _FLAT**2 * values[-1]
        self._axes = vectors[:, kept] * values[kept].sqrt()
        self._whitening = vectors[:, kept] / values[kept].sqrt()
        self.dim = int(kept.sum())

    def standard(self, X: Tensor) -> Tensor:
        return (self.domain.encode(X) - self._middle) @ self._whitening

    def raw(self, U: Tensor) -> Tensor:
        """Undo `standard`. The points need not be feasible."""
        return self.domain.coordinates.decode(self._middle + U @ self._axes.T)

    @cached_property
    def _parametrisation(self) -> tuple[Chart | None, SpaceView | None]:
        """The chart, and the space whose constraints its points must still pass."""
        if self.domain.whole is not None:
            return None, None
        for measure in (self.measure, self.measure._simplify()):
            if (chart := measure._cube_chart()) is not None:
                return chart, None
        view = view_of(self.measure)
        if view is None or view.optional or view.has_switches or not view.coupled:
            return None, None
        chart = _solved_chart(view, self.measure._box().detach(), self.sample)
        X = chart.from_cube(sobol(_PROBES, chart.dim, 0, self.sample.device))
        if len(X := X[view.contains(X, strict=True)]) < _LEAST_FEASIBLE:
            return None, None
        # The chart gives the prior only if the prior is uniform in the free columns, so check.
        error = (1 / len(X) + 1 / len(self.sample)) ** 0.5
        agrees = self.standard(X).mean(0).abs().max() < _MOST_MISMATCH * error
        return (chart, view) if agrees else (None, None)

    @property
    def chart(self) -> Chart | None:
        return self._parametrisation[0]

    @property
    def is_cut(self) -> bool:
        """Whether some of the chart's points are infeasible."""
        return self._parametrisation[1] is not None

    def from_scores(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points, as the prior's dtype holds them, and which of them are feasible."""
        chart, view = self._parametrisation
        assert chart is not None
        X = chart.from_cube(inside(ndtr(scores))).to(self.measure.dtype).double()
        return X, X[:, 0].isfinite() if view is None else view.contains(X, strict=True)

    def feasible(self, X: Tensor) -> Tensor:
        """Move raw points onto the chart, and keep the feasible ones; without a chart, none."""
        if self.chart is None or not len(X):
            return X[:0]
        X, is_feasible = self.from_scores(self.to_scores(X).clamp(-_FARTHEST, _FARTHEST))
        return X[is_feasible]

    def to_scores(self, X: Tensor) -> Tensor:
        assert self.chart is not None
        return ndtri(inside(self.chart.to_cube(X.clamp(*self.measure._box().detach()))))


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
