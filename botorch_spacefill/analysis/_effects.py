"""The mean of a model's output given one input, when the inputs are dependent."""

from typing import NamedTuple

import numpy as np
import scipy  # Its splines, which are slow to import, load on first use.
import torch
from torch import Tensor

from .._utils.inputs import to_array
from .._utils.random import substream
from ..measures._support import SAMPLE_SEED, list_support
from ._beliefs.base import Belief
from ._estimate import StandardErrors

_POINTS, _COSTLY_POINTS, _DRAWN_POINTS = 2**14, 2**11, 2**11
_MOST_PIECES, _POINTS_PER_PIECE = 5, 25
_COMMON = 1 / 16  # The share of a sample that makes a value an atom, as absence is.
_DEGREE = 3
_WIDE = 5


class Curve(NamedTuple):
    x: Tensor
    mean: Tensor
    errors: StandardErrors


class ConditionalMeans:
    """Regressions of one output's posterior mean, and of its draws, on each input."""

    def __init__(self, belief: Belief, output: int) -> None:
        simple = belief.measure._simplify()
        size = _COSTLY_POINTS if simple._is_costly() else _POINTS
        listed = list_support(simple, _POINTS)
        self.is_sampled = listed is None or len(listed.points) > _POINTS
        if listed is None or self.is_sampled:
            self.X = simple._sample(size, substream(SAMPLE_SEED, 1))
            self.weights = self.X.new_full((size,), 1 / size)
        else:
            order = torch.randperm(len(listed.points), generator=torch.Generator().manual_seed(0))
            self.X, self.weights = (part[order.to(part.device)] for part in listed[:2])
        self.is_sampled |= bool(belief.measure._samples_within())
        self.values = belief.pooled(belief.mean(self.X)).flatten(0, -2)[output]
        mean, draws = belief.draws(self.X[: min(_DRAWN_POINTS, belief.budget()), None])
        self.changes = (draws - mean)[..., 0].flatten(1, -2)[:, output]
        self.overall = self.values @ self.weights / self.weights.sum()

    def along(self, column: int, x: Tensor, are_levels: bool) -> Curve:
        """Return the curve at the values x: level by level, or else by a cubic spline.

        Its band has the error of a regression on a sample, which is overstated for Sobol' points.
        """
        own = self.X[:, column]
        if are_levels:
            design, wanted = (own[:, None] == x).double(), torch.eye(len(x)).to(x)
        else:
            design, wanted = _splines(own, x)

        def smoother(count: int) -> Tensor:
            rows, weights = design[:count], self.weights[:count]
            return torch.linalg.pinv(rows.T * weights @ rows, hermitian=True) @ (rows.T * weights)

        whole, few = smoother(len(own)), smoother(self.changes.shape[-1])
        coefficients = whole @ self.values
        residuals = (self.values - design @ coefficients) * self.is_sampled
        error = (wanted @ whole * residuals).norm(dim=1)
        errors = StandardErrors(
            *(side.hypot(error) for side in StandardErrors.of(self.changes @ (wanted @ few).T))
        )
        return Curve(x, wanted @ coefficients, errors)


def _splines(sample: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return a basis at the sample and at x. A common value is fitted by itself.

    It is a spline in the logarithm if the sample spans decades on both sides of its median.
    """
    values, counts = sample.unique(return_counts=True)
    pieces = min(max(len(values) // _POINTS_PER_PIECE, 1), _MOST_PIECES)
    atoms = values[counts > max(_COMMON * len(sample), 1)]
    both = torch.cat([sample, x])
    marks = both[:, None] == atoms
    t, rest = to_array(both), (~marks.any(1)).cpu().numpy()
    if rest.any() and 0 < _WIDE * t[rest].min() < np.median(t[rest]) < t[rest].max() / _WIDE:
        t = np.log(np.where(rest, t, t[rest].min()))
    inner = t[: len(sample)][rest[: len(sample)]]
    if len(knots := np.unique(np.quantile(inner, np.linspace(0, 1, pieces + 1)))) < 2:
        return marks[: len(sample)].double(), marks[len(sample) :].double()
    padded = np.pad(knots, _DEGREE, mode="edge")
    basis = scipy.interpolate.BSpline.design_matrix(t.clip(*knots[[0, -1]]), padded, _DEGREE)
    columns = torch.cat([both.new_tensor(basis.toarray() * rest[:, None]), marks], 1)
    return columns[: len(sample)], columns[len(sample) :]
