"""A prior as the image of standard normal scores, in which a posterior can be sampled."""

from functools import cached_property

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ...measures._chart import Chart, inside
from ...spaces._view import SpaceView, view_of
from ...spaces._view.chart import cut_chart
from .._domain import Domain

_FLAT = 1e-6  # A direction is fixed if its deviation is below this share of the largest.
_FARTHEST = 5.0  # A proposed point is held within this normal score.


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
        view, box = view_of(self.measure), self.measure._box().detach()
        chart = None if view is None else cut_chart(view, box, self.sample, self.standard)
        return (chart, view) if chart else (None, None)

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
