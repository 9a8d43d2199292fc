"""Free a design from its candidates, by feasible steps that lower the energy distance."""

import torch
from torch import Tensor

from .._utils.progress import progress
from ..spaces import DesignSpace
from ._pool import Pool, first_distinct
from ._selection import distances

MOMENTUM = 0.85


def polish(space: DesignSpace, pool: Pool, X: Tensor, baseline: Tensor) -> Tensor:
    """Move the continuous columns by majorization-minimization, with momentum.

    A point whose step would leave the space stays where it is for that round.
    """
    columns, n = space._columns, len(X)
    sources = columns.sources()
    moving = space._tensor(columns.continuous[sources])
    if not moving.any():
        return X
    projection = _tangents(pool.reference, moving)
    moved = sources[columns.continuous[sources]]
    unit = columns.to_unit(X.cpu().numpy(), *columns.declared)
    features = pool.encode(torch.cat([X, baseline]))
    weights = torch.cat([X.new_ones(n), pool.baseline_weights(baseline, n)])
    weights /= weights.sum()
    reference, squares = pool.reference, pool.reference.square().sum(1)
    # Softening the distances keeps a point from sticking to the sample point it started on.
    floor = 1e-4 * float(squares.mean()) + 1e-300
    velocity, result = X.new_zeros(n, len(moved)), X.clone()
    for _ in progress(range(min(150, 2**28 // (n * len(reference)))), "Polishing the design"):
        own = features[:n]
        pull, stiffness = _pull(own, reference, squares, pool.weights, floor)
        push, _ = _pull(own, features, features.square().sum(1), weights, floor)
        velocity = MOMENTUM * velocity + ((pull - push) / stiffness)[:, moving] @ projection
        trial = unit.copy()
        trial[:, moved] += (velocity / pool.stretch[moving]).cpu().numpy()
        points = X.clone()
        raw = columns.from_unit(trial.clip(-1, 2), *columns.declared)
        points[:, moved] = space._tensor(space._round(raw[:, moved]))
        accepted = space._feasible(points, strict=True)
        velocity[~accepted] = 0.0
        features[:n, moving] += velocity
        rows = accepted.cpu().numpy()
        unit[rows], result[accepted] = trial[rows], points[accepted]
    return result


def _pull(
    X: Tensor, Y: Tensor, squares: Tensor, weights: Tensor, floor: float
) -> tuple[Tensor, Tensor]:
    """Return the weighted sums over Y of (y - x) / |y - x| and of 1 / |y - x|."""
    terms = torch.cat([Y * weights[:, None], weights[:, None]], 1)
    blocks = X.split(max(2**17 // len(Y), 8))
    sums = torch.cat([distances(b, Y, squares, floor).reciprocal_() @ terms for b in blocks])
    return sums[:, :-1] - X * sums[:, -1:], sums[:, -1:]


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
