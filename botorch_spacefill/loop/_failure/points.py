"""The points of a search for failures: its design, its scouts, and the likeliest that fail."""

import math

import torch
from torch import Tensor
from torch.special import ndtri

from ..._utils.random import sobol
from ...analysis._rare.proposal import clusters
from ...analysis._rare.scores import Scores
from ...analysis._rare.tail import Tail
from ...generators import draw_design
from ...models._coordinates import Coordinates

_REACH = 4.5  # The greatest score of a design, and the distance of a failure that it aims at.
_LEVEL = 0.02  # An input has ended if two further scores move it by this share of the first two.
_SCOUTED = 512
_MINOR = 0.1  # Scouts go out to where a region would have this share of the probability.
_LEAST_PROBABILITY, _MOST_PROBABILITY = 1e-9, 0.01
_ALIGNED, _LEAST_SHARE, _NEGLIGIBLE, _BISECTIONS = 0.75, 0.01, 0.02, 16


def wide_design(scores: Scores, n: int, seed: int) -> Tensor:
    """Return the feasible ones of n points that reach far into every tail.

    They are even in the scores; but even in probability towards an input's finite end, where the
    scores would pile them up.
    """
    d = scores.dim
    cube = draw_design([[-1.0] * d, [1.0] * d], n, seed=seed, effort=0.3).to(scores.device)
    cube = cube * n / max(n - 1, 1)
    axes = torch.eye(d).to(cube)[:, None] * cube.new_tensor([-6, -4, -2, 0, 2, 4, 6])[:, None]
    steps = scores(axes.flatten(0, 1))[0].unflatten(0, (d, 7)).diff(dim=1).norm(dim=-1)
    has_end = torch.where(
        cube < 0, steps[:, 0] <= _LEVEL * steps[:, 2], steps[:, 5] <= _LEVEL * steps[:, 3]
    )
    # In many inputs, a failing point lies about sqrt(d + reach²) from the origin.
    far = cube * min(_REACH, math.sqrt(3 * (d + _REACH**2) / d))
    X, is_feasible = scores(torch.where(has_end, ndtri((1 + cube * (1 - 0.5 / n)) / 2), far))
    return X[is_feasible]


def with_retreats(tail: Tail) -> Tensor:
    """Return the doubtful points, and one between each of them and the inputs' centre.

    If the function gives no value at the model's boundary, a run short of it still teaches much.
    """
    if tail.scores is None:
        return tail.nodes.points
    z = tail.nodes.scores
    X, is_feasible = tail.scores(z * sobol(len(z), 1, 0, z.device).sqrt())
    return torch.cat([tail.nodes.points, X[is_feasible]])


def scout(
    tail: Tail, probability: float, taken: Tensor, coordinates: Coordinates, seed: int
) -> Tensor:
    """Return the point at which a failure that the model does not expect is the least unlikely.

    That is where the margin would have to fall least steeply from the nearest run, or from the
    known failures, whatever the model's own variance says. There may be none.
    """
    if (scores := tail.scores) is None:
        X = tail.replicates[-1].points[:_SCOUTED]
    else:
        radius = -ndtri(
            taken.new_tensor(_MINOR * probability).clamp(_LEAST_PROBABILITY, _MOST_PROBABILITY)
        )
        axes, known = torch.eye(scores.dim).to(taken), tail.nodes.scores
        directions = [
            ndtri(sobol(_SCOUTED, scores.dim, seed, taken.device)),
            axes,
            -axes,
            -known.mean(0, True),
        ]
        X, is_feasible = scores(
            radius * torch.nn.functional.normalize(torch.cat(directions), dim=1)
        )
        X = X[is_feasible]
    if not len(X):
        return X
    gaps = torch.cdist(coordinates(X), coordinates(torch.cat([taken, tail.nodes.points]))).amin(1)
    margins = tail.margin(tail.field.mean(X))
    slopes = margins / gaps
    return X[slopes.nan_to_num(math.inf).where(margins > 0, math.inf).argmin()][None]


def likeliest_failures(tail: Tail) -> Tensor:
    """Return a point for each region of failure, the most probable region first.

    It is where the boundary meets the line from the scores' origin to the region's centre of mass.
    """
    fails = torch.cat([tail.event.occurs(Y) for Y in tail.values[:2]])
    X, weights, z = (torch.cat(each)[fails] for each in zip(*tail.replicates[:2], strict=True))
    if not len(X) or (scores := tail.scores) is None:
        return X[weights.argsort(descending=True)[:1]]

    # Far points of no weight would otherwise take up the clusters.
    heavy = weights >= _NEGLIGIBLE * weights.square().sum() / weights.sum()
    z, weights = z[heavy], weights[heavy]

    def is_failing(points: Tensor) -> Tensor:
        X, is_feasible = scores(points)
        return is_feasible & tail.event.occurs(tail.field.mean(X))

    def are_one(*regions: Tensor) -> bool:
        """Whether two clusters lie in one direction, or have a failing point midway."""
        first, second = (each @ z / each.sum() for each in regions)
        is_aligned = torch.cosine_similarity(first, second, 0) > _ALIGNED
        # On a curved boundary the plain midpoint is safe, so it goes as far out as the first.
        middle = torch.nn.functional.normalize(first + second, dim=0)
        return bool(is_aligned or is_failing(middle[None] * first.norm()))

    members = torch.nn.functional.one_hot(clusters(z, weights)).T * weights / weights.sum()
    regions: list[Tensor] = []
    for own in members[members.sum(1).argsort(descending=True)]:
        if (region := next((each for each in regions if are_one(each, own)), None)) is None:
            regions.append(own.clone())
        else:
            region += own
    masses = torch.stack(sorted(regions, key=lambda each: -each.sum()))
    masses = masses[masses.sum(1) >= _LEAST_SHARE]

    # The centre of a curved region may be safe. Its nearest failing point then stands in.
    outer = masses @ z / masses.sum(1, True)
    outer = outer.where(is_failing(outer)[:, None], z[torch.cdist(outer, z).argmin(1)])
    inner = torch.zeros_like(outer)
    for _ in range(_BISECTIONS):
        is_beyond = is_failing(middle := (inner + outer) / 2)[:, None]
        inner, outer = inner.where(is_beyond, middle), middle.where(is_beyond, outer)
    return scores(outer)[0]
