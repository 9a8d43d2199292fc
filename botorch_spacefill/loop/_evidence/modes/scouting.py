"""Points that look for other modes, where the values are high for their distance from known ones.

Around a mode, a depth grows about as ``Q = curvature * distance^2``. So a small GP models::

    log(bulk + depth) - log(bulk + Q)

which is flat around the known modes, and has a funnel at any other. The scouts seek its minimum.
Q is round on purpose: a fitted ellipsoid stretches toward the second mode, and so hides it.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ....embedding._formulas.stationary import matern
from ....models._fitting.solution import Solution, System
from ..trend import bulk

# These were chosen on random pairs of normal, skewed and bent modes, with three to six inputs.
_DEEP, _OWN = 3, 5  # In bulks: the depths that give the curvature, and the Q that a mode keeps.
_CLIFF = 1.0  # How far a value may lie above the median, so that cliffs do not set the GP's scale.
_LENGTH, _NUGGET = 0.42, 1e-3  # The lengthscale is per root of the number of inputs.
_HOPE = 1.5  # The deviations by which a prediction is lowered.
# The costs of the logarithm of Q, and of the mean square of a point. Without them the scouts would
# go to the prior's far corners, where the doubt is greatest.
_FAR, _RARE = 0.25, 0.5
_STEPS, _PARENTS, _CHILDREN = (0.5, 0.25, 0.12), 40, 10  # Of the random search for that minimum.
_APART = 0.15  # The least distance from a scout to another point. The bells see finer details.


class Scouts:
    """For standard points U with `depths` below the best value, and the known `modes`."""

    def __init__(self, U: Tensor, depths: Tensor, modes: Tensor) -> None:
        self._modes, self._bulk = modes, bulk(U.shape[1])
        is_deep = depths.isfinite() & (depths > _DEEP * self._bulk)
        curvatures = (depths / self._squares(U).clamp_min(1e-300))[is_deep]
        self._curvature = float(curvatures.median()) if len(curvatures) else 0.0
        is_far = self._quadratic(U) > _OWN * self._bulk
        self._U = U[is_far]
        self._values = ((self._bulk + depths) / (self._bulk + self._quadratic(U)))[is_far].log()

    def _squares(self, U: Tensor) -> Tensor:
        return torch.cdist(U, self._modes).amin(1).square()

    def _quadratic(self, U: Tensor) -> Tensor:
        return self._curvature * self._squares(U)

    def _costs(self, U: Tensor) -> Tensor:
        Q = self._quadratic(U)
        costs = _FAR * (self._bulk + Q).log() + _RARE * U.square().mean(1)
        return costs.where(_OWN * self._bulk < Q, torch.inf)

    def propose(
        self, count: int, starts: Tensor, feasible: Callable[[Tensor], Tensor], seed: int
    ) -> Tensor:
        """Return up to `count` points. `feasible` moves points into the prior, or drops them."""
        if (is_finite := self._values.isfinite()).sum() < 3:
            return starts[:0]
        values = self._values.clamp_max(self._values[is_finite].median() + _CLIFF)
        gram = _kernel(self._U, self._U) + _NUGGET * torch.eye(len(values)).to(values)
        solution = Solution(System(gram), values)
        hope = _HOPE * math.sqrt(solution.scale)

        def predict(U: Tensor) -> tuple[Tensor, Tensor]:
            white = solution.system.solve(_kernel(self._U, U))
            return solution.residual @ white + self._costs(U), white

        U, generator = torch.cat([self._U, starts]), torch.Generator().manual_seed(seed)
        for step in _STEPS:
            means, white = predict(U)
            best = (means - hope * (1 - white.square().sum(0)).clamp_min(0).sqrt()).argsort()
            parents = U[best[:_PARENTS]].repeat(_CHILDREN, 1)
            moves = torch.randn(parents.shape, generator=generator, dtype=U.dtype).to(U.device)
            U = torch.cat([U[best[:_PARENTS]], feasible(parents + step * moves)])

        means, white = predict(U)
        means[torch.cdist(U, self._U).amin(1) < _APART] = torch.inf
        covariance, chosen = _kernel(U, U) - white.T @ white, list[int]()
        while len(chosen) < count and means.isfinite().any():
            # The first goes by the mean alone, and so climbs any hill that has been found.
            doubts = covariance.diagonal().clamp_min(0).sqrt() * bool(chosen)
            chosen.append(row := int((means - hope * doubts).argmin()))
            column = covariance[row].clone()
            covariance.addr_(column, column / (column[row] + _NUGGET), alpha=-1)
            means[(U - U[row]).norm(dim=1) < _APART] = torch.inf
        return U[chosen]


def _kernel(A: Tensor, B: Tensor) -> Tensor:
    """Matern 5/2."""
    return matern(torch.cdist(A, B) * math.sqrt(5 / A.shape[1]) / _LENGTH, 2)
