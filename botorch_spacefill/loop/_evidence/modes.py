"""Modes other than the best one: searching for them, and adding points to those that have few."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..._utils.random import sobol
from ...embedding._formulas.stationary import matern
from ...models._fitting.solution import Solution, System
from .trend import component_size, typical_depth
from .trend_gp import TrendGP

# The search's constants were chosen on random pairs of normal, skewed and bent modes, with three to
# six inputs. Depths are in units of the typical depth.
_CURVATURE_DEPTH = 3  # Values below this depth give the curvature.
_EXCLUDED_DEPTH = 5  # The search leaves out the region where Q is below this.
_MOST_EXCESS = 1.0  # Values are cut at this above their median, so that cliffs set no GP's scale.
_LENGTHSCALE, _NUGGET = 0.42, 1e-3  # The lengthscale is per root of the number of inputs.
_CONFIDENCE = 1.5  # The lower confidence bound lies so many standard deviations below the mean.
# These weigh penalties on the logarithm of Q and on a point's mean square. Without them the search
# would go to the prior's far corners, where the variance is greatest.
_DISTANCE_PENALTY, _PRIOR_PENALTY = 0.25, 0.5
_STEPS, _PARENTS, _CHILDREN = (0.5, 0.25, 0.12), 40, 10  # An evolution strategy finds the minimum.
_LEAST_DISTANCE = 0.15  # New points keep this far from others. The trend sees finer details.

_BASIN_DEPTH = 1.5  # Points above it are grouped by mode. It leaves room below a lower mode.
_VALLEY_DEPTH = 0.5  # Two points belong to different modes if their midpoint dips by this much.
_NEIGHBOURS = 3  # So many better neighbours are tried, since one would not do on a bent ridge.
_POINTS_PER_PARAMETER = 1.5  # A mode needs so many for each parameter of a trend's component.
_INFLATION = 1.3  # New points reach beyond the old ones, which seldom span the mode.


class ModeSearch:
    """Proposes points where the values are high for their distance from the known `modes`.

    U are standardised points, with `depths` below the best value. Around a mode, the depth grows
    about as ``Q = curvature * distance^2``. So with the typical depth D, a small GP models::

        log(D + depth) - log(D + Q)

    which is flat around the known modes, and has a funnel at any other. The search minimises that
    GP's lower confidence bound. Q is isotropic on purpose: a fitted ellipsoid stretches toward the
    second mode, and so hides it.
    """

    def __init__(self, U: Tensor, depths: Tensor, modes: Tensor) -> None:
        self._modes, self._typical = modes, typical_depth(U.shape[1])
        is_deep = depths.isfinite() & (depths > _CURVATURE_DEPTH * self._typical)
        curvatures = (depths / self._squares(U).clamp_min(1e-300))[is_deep]
        self._curvature = float(curvatures.median()) if len(curvatures) else 0.0
        Q = self._quadratic(U)
        is_far = _EXCLUDED_DEPTH * self._typical < Q
        self._U = U[is_far]
        self._values = ((self._typical + depths) / (self._typical + Q))[is_far].log()

    def _squares(self, U: Tensor) -> Tensor:
        return torch.cdist(U, self._modes).amin(1).square()

    def _quadratic(self, U: Tensor) -> Tensor:
        return self._curvature * self._squares(U)

    def _penalties(self, U: Tensor) -> Tensor:
        Q = self._quadratic(U)
        total = _DISTANCE_PENALTY * (self._typical + Q).log() + _PRIOR_PENALTY * U.square().mean(1)
        return total.where(_EXCLUDED_DEPTH * self._typical < Q, torch.inf)

    def propose(
        self, count: int, starts: Tensor, feasible: Callable[[Tensor], Tensor], seed: int
    ) -> Tensor:
        """Return up to `count` points. `feasible` moves points into the prior, or drops them."""
        if (is_finite := self._values.isfinite()).sum() < 3:
            return starts[:0]
        values = self._values.clamp_max(self._values[is_finite].median() + _MOST_EXCESS)
        gram = _kernel(self._U, self._U) + _NUGGET * torch.eye(len(values)).to(values)
        solution = Solution(System(gram), values)
        width = _CONFIDENCE * math.sqrt(solution.scale)

        def predict(U: Tensor) -> tuple[Tensor, Tensor]:
            white = solution.system.solve(_kernel(self._U, U))
            return solution.residual @ white + self._penalties(U), white

        U, generator = torch.cat([self._U, starts]), torch.Generator().manual_seed(seed)
        for step in _STEPS:
            means, white = predict(U)
            best = (means - width * (1 - white.square().sum(0)).clamp_min(0).sqrt()).argsort()
            parents = U[best[:_PARENTS]].repeat(_CHILDREN, 1)
            moves = torch.randn(parents.shape, generator=generator, dtype=U.dtype).to(U.device)
            U = torch.cat([U[best[:_PARENTS]], feasible(parents + step * moves)])

        means, white = predict(U)
        means[torch.cdist(U, self._U).amin(1) < _LEAST_DISTANCE] = torch.inf
        covariance, chosen = _kernel(U, U) - white.T @ white, list[int]()
        while len(chosen) < count and means.isfinite().any():
            # The first point goes by the mean alone, and so climbs any mode that has been found.
            bounds = means - width * covariance.diagonal().clamp_min(0).sqrt() if chosen else means
            chosen.append(row := int(bounds.argmin()))
            column = covariance[row].clone()
            covariance.addr_(column, column / (column[row] + _NUGGET), alpha=-1)
            means[(U - U[row]).norm(dim=1) < _LEAST_DISTANCE] = torch.inf
        return U[chosen]


def _kernel(A: Tensor, B: Tensor) -> Tensor:
    """Return the Matern 5/2 kernel."""
    return matern(torch.cdist(A, B) * math.sqrt(5 / A.shape[1]) / _LENGTHSCALE, 2)


def undersampled_modes(gp: TrendGP, U: Tensor, y: Tensor) -> list[Tensor]:
    """Return the points of each mode that has too few for its mass to be known.

    A GP learns its variance mostly on the mode with the most points, so that variance says little
    about another mode. A deep value counts for a mode too, if the trend matches it. U and y come
    with the best first, and so does the result.
    """
    depth = typical_depth(k := U.shape[1])
    good = U[: int((y > -_BASIN_DEPTH * depth).sum())]
    tops = _basins(gp, good, y[: len(good)])
    if len(modes := [top for top in tops.unique() if y[top] > -depth]) < 2:
        return []
    nearest = tops[torch.cdist(U[len(good) :][gp.is_matched[len(good) :]], good).argmin(1)]
    counts = torch.cat([tops, nearest]).bincount()
    needed = _POINTS_PER_PARAMETER * component_size(k)
    return [good[tops == top] for top in modes if counts[top] < needed]


def _basins(gp: TrendGP, U: Tensor, y: Tensor) -> Tensor:
    """Return the row of each point's mode.

    Each point is a top at first, and has paths to its nearest better points. A path joins the
    basins at its two ends, unless it dips far below the lower of their tops. So the chance tops
    along a bent ridge become one mode, through the points between them.
    """
    rows = torch.arange(len(U), device=U.device)
    distances = torch.cdist(U, U).where(rows < rows[:, None], torch.inf)
    gaps, better = distances.topk(min(_NEIGHBOURS, len(U)), largest=False)
    midpoints = ((U[:, None] + U[better]) / 2).flatten(0, 1)
    middles = gp.lower_bound(midpoints, 0.0, likeliest_only=True).view_as(gaps)
    passes, heights = middles.minimum(y[:, None]).tolist(), y.tolist()
    # The dip must exceed the noise too, since a value that is high by chance is no mode.
    dip = _VALLEY_DEPTH * typical_depth(U.shape[1]) + 3 * gp.noise**0.5
    tops, ends = np.arange(len(U)), better.tolist()
    for row, path in gaps.isfinite().nonzero().tolist():
        higher, lower = sorted(tops[[row, ends[row][path]]])
        if passes[row][path] > heights[lower] - dip:
            tops[tops == lower] = higher
    return rows.new_tensor(tops)


def points_around(U: Tensor, count: int, whitening: Tensor, seed: int) -> Tensor:
    """Return normal points around the first of a mode's points U.

    The covariance of all the modes, which `whitening` gives, counts as one more point.
    """
    (n, k), V = U.shape, U - U[0]
    covariance = (V.T @ V + torch.linalg.inv(whitening @ whitening.T)) / n
    scores = torch.special.ndtri(sobol(count, k, seed, V.device))
    return U[0] + _INFLATION * scores @ torch.linalg.cholesky_ex(covariance).L.T
