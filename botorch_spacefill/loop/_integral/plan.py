"""Move the next points together to where the guides expect the least variance of the integral.

Greedy picks would undo the strata. Here the stratified design is the starting point, and L-BFGS
lowers ``sum_g weight_g log variance_g`` within limits that keep its outermost strata occupied.
"""

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..._utils.inputs import to_array
from ..._utils.numerics.kriging import Kriging
from ..._utils.numerics.minimize import minimize
from ...models._fitting.solution import RESOLUTION
from .._domain import Domain
from .guides import Guide
from .strata import REACH, Strata

# Evaluations of the variance, by L-BFGS. More gain nothing, since the fit is uncertain. Each costs
# the square of the points, so past `_MANY_POINTS` there are fewer.
EVALUATIONS, LEAST_EVALUATIONS, _MANY_POINTS = 30, 8, 200
MARGIN = 0.05  # In strata: f is often singular on the boundary itself.
_EDGE = 0.3  # A point this near a boundary shows such a singularity, which would else go unseen.
_STEP = MARGIN / 2  # Of the central differences.
_SPAN = 4  # The range of normal scores that counts as much as the side of the unit cube.


def slide(guides: list[Guide], domain: Domain, strata: Strata, X: Tensor, taken: Tensor) -> Tensor:
    """Return the points X, moved to lower the variance that they and those taken will leave."""
    axes, old = _Axes(strata, len(X) + len(taken)), domain.encode(taken)
    start, fixed = (strata.chart.to_cube(points) * axes.count for points in (X, taken))
    lower, upper = _limits(strata, start, fixed)
    lower, start, upper = map(axes.from_strata, (lower, start.clamp(lower, upper), upper))

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        Z, jacobian = _encode(domain, axes, X.new_tensor(values))
        with torch.enable_grad():
            every = torch.cat([old, Z.requires_grad_()])
            loss = torch.stack([g.weight * _variance(g, every).log() for g in guides]).sum()
            (slope,) = torch.autograd.grad(loss, Z)
        return loss.item(), to_array((jacobian * slope).sum(-1).T)

    count = min(
        max(int(EVALUATIONS * (_MANY_POINTS / axes.count) ** 2), LEAST_EVALUATIONS), EVALUATIONS
    )
    found = minimize(objective, *map(to_array, (start, lower, upper)), maxfun=count, maxls=6)
    return strata.points(axes.to_cube(X.new_tensor(found)))


def _limits(strata: Strata, start: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
    """Return how far each coordinate may go, counted in strata from 0 to the number of points."""
    count, axes = len(start) + len(fixed), torch.arange(start.shape[1], device=start.device)
    lower = torch.where(strata.tapered, count * ndtr(torch.full_like(start, -REACH)), MARGIN)
    upper = count - lower
    # The outermost new points stay near the ends, unless older points hold those.
    end = torch.where(strata.tapered, 1.0, _EDGE).to(start)
    is_first_held, is_last_held = (fixed < end).any(0), (fixed > count - end).any(0)
    upper[start.argmin(0), axes] = torch.where(is_first_held, upper[0], end)
    lower[start.argmax(0), axes] = torch.where(is_last_held, lower[0], count - end)
    lower, upper = (torch.where(strata.continuous, end, start) for end in (lower, upper))
    return lower, upper.maximum(lower)


class _Axes:
    """The optimiser's variables: strata, or normal scores where an input has a tail.

    In a tail, a small step in probability is a long way, and normal scores even that out.
    """

    def __init__(self, strata: Strata, count: int) -> None:
        self.strata, self.count = strata, count

    def from_strata(self, places: Tensor) -> Tensor:
        scores = ndtri(places / self.count) * self.count / _SPAN
        return torch.where(self.strata.tapered, scores, places)

    def to_cube(self, V: Tensor) -> Tensor:
        return torch.where(self.strata.tapered, ndtr(V * _SPAN / self.count), V / self.count)


def _encode(domain: Domain, axes: _Axes, V: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `n x d` encoded points, and their `axes x n x d` derivatives.

    The chart has no autograd, so these are central differences.
    """
    moves = _STEP * axes.strata.continuous.diag().to(V)[:, None]
    U = axes.to_cube(torch.cat([V[None], V + moves, V - moves]))
    Z = domain.encode(axes.strata.chart.from_cube(U.flatten(0, 1))).unflatten(0, (-1, len(V)))
    above, below = Z[1:].chunk(2)
    return Z[0].clone(), (above - below) / (2 * _STEP)


def _variance(guide: Guide, Z: Tensor) -> Tensor:
    embedding, ones = guide.embedding, torch.ones_like(Z[:, :1])
    gram, potential = embedding.gram(Z, Z), embedding.potential(Z)[:, None]
    system, energy = Kriging(gram, ones, guide.noise.expand(len(Z)), warn=False), embedding.energy()
    with torch.no_grad():  # The weights are optimal, so the gradient need not pass through them.
        weights = system.weights(potential, ones[:1])
    return system.error(weights, potential, energy)[0, 0].maximum(RESOLUTION * energy)
