"""Free a design from its candidates, by feasible steps that lower the energy distance."""

import torch
from torch import Tensor

from ..._utils.progress import progress
from ...spaces import DesignSpace
from .candidates import Pool, first_distinct
from .selection import distances

MOMENTUM = 0.85
EVENNESS = 0.07  # The weight of the columns' own quantiles in a step.


def polish(space: DesignSpace, pool: Pool, X: Tensor, baseline: Tensor) -> Tensor:
    """Move the continuous columns by majorization-minimization, with momentum.

    The energy distance alone lets projections fall into clumps, which wastes points when few
    inputs matter. So the constrained columns also count on their own, and each coordinate is
    drawn to the quantile of its rank. A point whose step would leave the space sits the round out.
    """
    columns, n = space._columns, len(X)
    sources = columns.sources()
    moving = space._tensor(columns.continuous[sources])
    moved = sources[columns.continuous[sources]]
    views = [torch.ones_like(moving)]
    for view in (moving & space._tensor(space._coupled[sources]), moving):
        if 1 < view.sum() < len(view):
            views.append(view)
            break
    projection = _tangents(pool.reference, moving)
    quantiles = pool.reference[:, moving].sort(0).values
    unit = columns.to_unit(X.cpu().numpy(), *columns.declared)
    features = pool.encode(torch.cat([X, baseline]))
    weights = torch.cat([X.new_ones(n), pool.baseline_weights(baseline, n)])
    weights /= weights.sum()
    velocity, result = X.new_zeros(n, len(moved)), X.clone()
    rounds = min(120, 2**28 // (n * len(quantiles) * len(views)))
    for _ in progress(range(rounds), "Polishing the design"):
        step = torch.zeros_like(features[:n])
        for view in views:
            step[:, view] += _step(features[:, view], weights, n, pool.reference[:, view])
        order = features[:, moving].argsort(dim=0, stable=True)
        levels = (weights[order].cumsum(0) - weights[order] / 2).gather(0, order.argsort(0))[:n]
        even = quantiles.gather(0, (levels * len(quantiles)).long())
        step = step[:, moving] / len(views) + EVENNESS * (even - features[:n, moving])
        velocity = MOMENTUM * velocity + step @ projection

        trial, points = unit.copy(), X.clone()
        trial[:, moved] += (velocity / pool.stretch[moving]).cpu().numpy()
        raw = columns.from_unit(trial.clip(-1, 2), *columns.declared)
        points[:, moved] = space._tensor(space._round(raw[:, moved]))
        accepted = space._feasible(points, strict=True)
        velocity[~accepted] = 0.0
        features[:n, moving] += velocity
        rows = accepted.cpu().numpy()
        unit[rows], result[accepted] = trial[rows], points[accepted]
    return result


def _step(design: Tensor, weights: Tensor, n: int, sample: Tensor) -> Tensor:
    """Return the step that minimises a quadratic bound on the energy distance, for n first rows."""
    # Softening the distances keeps a point from sticking to the sample point it started on.
    own, floor = design[:n], 1e-4 * float(sample.square().sum(1).mean()) + 1e-300

    def pull(Y: Tensor, shares: Tensor | float) -> tuple[Tensor, Tensor]:
        """Return the weighted sums over Y of (y - x) / |y - x| and of 1 / |y - x|."""
        terms, squares = torch.cat([Y, Y.new_ones(len(Y), 1)], 1) * shares, Y.square().sum(1)
        blocks = own.split(max(2**16 // len(Y), 8))
        sums = torch.cat([distances(b, Y, squares, floor).reciprocal_() @ terms for b in blocks])
        return sums[:, :-1] - own * sums[:, -1:], sums[:, -1:]

    attraction, stiffness = pull(sample, 1 / len(sample))
    return (attraction - pull(design, weights[:, None])[0]) / stiffness


def _tangents(sample: Tensor, moving: Tensor) -> Tensor:
    """Return the projection on the directions in which the sample varies at fixed levels."""
    sample = sample - sample.mean(0)
    free, held = sample[:, moving], sample[:, ~moving]
    free = free - held @ (torch.linalg.pinv(held, rtol=1e-9) @ free)
    _, lengths, axes = torch.linalg.svd(free, full_matrices=False)
    axes = axes[lengths > 1e-5 * sample[:, moving].norm()]
    return axes.T @ axes


def stratify(space: DesignSpace, X: Tensor) -> Tensor:
    """Put each continuous column that no constraint couples on the centres of n equal strata."""
    free = space._tensor(space._columns.continuous & ~space._coupled)
    centers = (X.argsort(dim=0, stable=True).argsort(0).double() + 0.5) / len(X)
    strata = space._round(space._columns.quantile(centers.cpu().numpy()))
    return torch.where(free, space._tensor(strata), X)


def if_distinct(better: Tensor, X: Tensor, baseline: Tensor) -> Tensor:
    """Return the better design, unless rounding has merged two of its points."""
    points = torch.cat([better, baseline])
    return better if len(first_distinct(points)) == len(points) else X
