"""Place the next points where the fitted GPs expect the least variance of the integral."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..._utils.inputs import to_array
from ..._utils.numerics.kriging import Kriging
from ..._utils.numerics.minimize import minimize
from ..._utils.progress import progress
from ...embedding._embedding import Embedding
from ...quadrature._model.posterior import IntegralPosterior
from .._domain import Domain
from .._fitting.families import Anova
from .._fitting.solution import RESOLUTION
from .._fitting.surrogate import Surrogate
from .strata import REACH, Strata

GUIDES = 3  # The GPs that are consulted; one for each output, if there are more outputs.
# The weight of a rough GP that is not fitted; the fitted ones weigh 1. It draws points to the
# measure's own quantiles, which suits a box but would empty the tails.
INSURANCE, TAPERED_INSURANCE = 0.3, 0.05
EVALUATIONS = 30  # Of the variance, by L-BFGS. More gain nothing, since the fit is uncertain.
MARGIN = 0.05  # In strata: f is often singular on the boundary itself.
_SPAN = 4  # The range of normal scores that counts as much as the side of the unit cube.
CANDIDATES_PER_STEP = 1024


class Guide(NamedTuple):
    """A GP whose log variance counts with this weight."""

    weight: float
    embedding: Embedding
    noise: Tensor


def guides(
    domain: Domain, surrogates: Sequence[Surrogate], noisy: bool, tapered: float
) -> list[Guide]:
    """Return the likeliest GPs, and an additive rough one that keeps every input's values even.

    `tapered` is the share of the inputs that have a tail.
    """
    insurance = INSURANCE + tapered * (TAPERED_INSURANCE - INSURANCE)
    family = Anova(domain, noisy, nu=0.5)
    parameters = family.with_weights(0.1 / family.dim)
    found = [Guide(insurance, domain.embed(family.form(parameters)), family.noise(parameters, 0))]
    informed = [surrogate for surrogate in surrogates if surrogate.informative]
    for surrogate in informed:
        leaders = surrogate.candidates[: max(GUIDES // len(informed), 1)]
        total = len(informed) * sum(weight for weight, _ in leaders)
        found += [Guide(weight / total, each.embedding, each.noise) for weight, each in leaders]
    return found


def slide(guides: list[Guide], domain: Domain, strata: Strata, X: Tensor, taken: Tensor) -> Tensor:
    """Move all of X at once, to lower the variance that will remain when it has been evaluated.

    Greedy picks would undo the strata. Here the design is the starting point, and whichever
    point holds an outermost stratum stays in it.
    """
    total, old = len(X) + len(taken), domain.encode(taken)
    start, fixed = (strata.chart.to_cube(points) * total for points in (X, taken))
    lower = torch.where(strata.tapered, total * ndtr(torch.full_like(start, -REACH)), MARGIN)
    upper = total - lower
    axes = torch.arange(start.shape[1], device=X.device)
    upper[start.argmin(0), axes] = torch.where((fixed < 1).any(0), upper[0], 1)
    lower[start.argmax(0), axes] = torch.where((fixed > total - 1).any(0), lower[0], total - 1)
    lower, upper = (torch.where(strata.continuous, end, start) for end in (lower, upper))
    upper = upper.maximum(lower)
    start = start.clamp(lower, upper)
    # In a tail, a small step in probability is a long way. Normal scores even that out.
    lower, start, upper = (
        torch.where(strata.tapered, ndtri(U / total) * total / _SPAN, U)
        for U in (lower, start, upper)
    )

    def to_cube(V: Tensor) -> Tensor:
        return torch.where(strata.tapered, ndtr(V * _SPAN / total), V / total)

    # The chart has no autograd, so central differences give its Jacobian.
    step = MARGIN / 2
    moves = step * strata.continuous.diag().to(X)[:, None]

    def loss(Z: Tensor) -> Tensor:
        Z = torch.cat([old, Z])
        return sum(guide.weight * _variance(guide, Z).log() for guide in guides)  # type: ignore[return-value]

    def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
        V = X.new_tensor(values)
        U = to_cube(torch.cat([V[None], V + moves, V - moves]))
        Z = domain.encode(strata.chart.from_cube(U.flatten(0, 1))).unflatten(0, (-1, len(X)))
        with torch.enable_grad():
            value = loss(here := Z[0].clone().requires_grad_())
            (slope,) = torch.autograd.grad(value, here)
        above, below = Z[1:].chunk(2)
        slope = ((above - below) * slope).sum(-1).T / (2 * step)
        return value.item(), to_array(slope)

    found = minimize(objective, *map(to_array, (start, lower, upper)), maxfun=EVALUATIONS, maxls=6)
    return strata.points(to_cube(X.new_tensor(found)))


def _variance(guide: Guide, Z: Tensor) -> Tensor:
    embedding, ones = guide.embedding, torch.ones_like(Z[:, :1])
    gram, potential = embedding.gram(Z, Z), embedding.potential(Z)[:, None]
    system, energy = Kriging(gram, ones, guide.noise.expand(len(Z)), warn=False), embedding.energy()
    with torch.no_grad():  # The weights are optimal, so the gradient need not pass through them.
        weights = system.weights(potential, ones[:1])
    return system.error(weights, potential, energy)[0, 0].maximum(RESOLUTION * energy)


def pick(
    guides: list[Guide], domain: Domain, candidates: Tensor, taken: Tensor, q: int, repeat: bool
) -> Tensor:
    """Return q of the candidates, each the best given those taken and the earlier ones."""
    chosen = candidates[:0]
    for _ in progress(range(q), "Choosing points"):
        Z = domain.encode(torch.cat([taken, chosen]))
        # A window that moves through the pool keeps each step quick.
        candidates = candidates.roll(-len(Z) * CANDIDATES_PER_STEP, 0)
        window = domain.encode(candidates[:CANDIDATES_PER_STEP])
        row = int(sum(_log_share_left(guide, Z, window) for guide in guides).argmin())  # type: ignore[union-attr]
        chosen = torch.cat([chosen, candidates[row : row + 1]])
        if not repeat:
            candidates = torch.cat([candidates[:row], candidates[row + 1 :]])
    return chosen


def _log_share_left(guide: Guide, Z: Tensor, window: Tensor) -> Tensor:
    posterior = IntegralPosterior(guide.embedding, Z, guide.noise.expand(len(Z)), len(Z) > 0)
    gain = posterior.reduction(window[:, None], guide.noise[None])
    return guide.weight * (1 - gain / posterior.variance.clamp_min(1e-300)).clamp_min(1e-6).log()
