"""Points that reach every stratum of every input, chosen without a model."""

import math

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..._utils.random import sobol
from ...embedding._embedding import Embedding
from ...generators import draw_design
from ...generators._target import Target
from ...kernels import DiscrepancyKernel
from ...measures._chart import Chart
from .._domain import Domain

REACH = 4.0  # The farthest normal score in a tail. Users' functions may fail on rarer inputs.
_KNEE = 8  # The power that bends widened scores towards REACH, and leaves those below 3 nearly so.
_SMOOTHNESS, _NOISY_SMOOTHNESS = 1.5, 0.5  # Against noise, points are best spent in the bulk.
_WIDEST = 1.55  # More would crowd the points at REACH.
# A small design in fewer inputs settles sooner, and its last polish is lost when its tails widen.
# On a box the points move only a little, so there the polish pays.
_FULL_EFFORT_AXES, _SMALL = 6, 128
_TAPER = 3  # An axis tapers if its density falls by this factor towards an end.


class Strata:
    """A measure as the image of a unit cube, in which some axes are continuous.

    Points that follow a density p leave its tails too sparse for a GP. For a function with s
    derivatives they should follow p^(d / (d + 2 s)), which widens a normal density by the factor
    sqrt(1 + 2 s / d). So the strata are those of a measure whose normal scores are that much wider.

    Attributes:
        continuous: Which of the cube's axes are. The others lead to levels.
        tapered: Which of them have a tail, and are widened.
    """

    def __init__(
        self, target: Target, chart: Chart, continuous: Tensor, tapered: Tensor, noisy: bool
    ) -> None:
        self.target, self.chart, self.continuous, self.tapered = target, chart, continuous, tapered
        smoothness = _NOISY_SMOOTHNESS if noisy else _SMOOTHNESS
        self._width = min(math.sqrt(1 + 2 * smoothness / int(continuous.sum())), _WIDEST)

    def points(self, U: Tensor) -> Tensor:
        return self.target.round(self.chart.from_cube(U))

    def _widen(self, U: Tensor) -> Tensor:
        """Map a normal score z to y / (1 + (y / REACH)^8)^(1/8), where y = width * z."""
        y = self._width * ndtri(U).clamp(-10, 10)
        scores = y / (1 + (y / REACH) ** _KNEE) ** (1 / _KNEE)
        return torch.where(self.tapered, ndtr(scores), U)

    def _locate(self, X: Tensor) -> Tensor:
        """Return the places of points among the strata. It undoes `points` and `_widen`."""
        scores = ndtri(U := self.chart.to_cube(X))
        y = scores / (1 - (scores / REACH) ** _KNEE).clamp_min(0) ** (1 / _KNEE)
        return torch.where(self.tapered, ndtr((y / self._width).clamp(-REACH, REACH)), U)

    def draw(self, count: int, taken: Tensor, seed: int) -> Tensor:
        """Return a design that completes the points taken to a Latin hypercube, as far as it can.

        Each point lies at random within its stratum, since evenly spaced values alias a wave.
        Neighbours move in opposite directions, so that the errors from a slope cancel.
        """
        old, total = self._locate(taken), count + len(taken)
        baseline, effort = self.points(old) if self.tapered.any() else taken, 1.0
        if self.tapered.any() and count <= _SMALL:
            effort = min((self.chart.dim / _FULL_EFFORT_AXES) ** 2, 1)
        design = draw_design(
            self.target.measure, count, X_baseline=baseline, seed=seed, effort=effort
        )
        U = self.chart.to_cube(design.double())
        generator = torch.Generator().manual_seed(seed)
        for axis in self.continuous.nonzero()[:, 0].tolist():
            empty = torch.ones(total, dtype=torch.bool)
            empty[(old[:, axis].cpu() * total).long().clamp(0, total - 1)] = False
            spread = torch.linspace(0, int(empty.sum()) - 1, count).round().long()
            shifts = torch.rand((count + 1) // 2, 1, generator=generator, dtype=U.dtype) - 0.5
            shifts = torch.cat([shifts, -shifts], 1).flatten()[:count]
            values = (empty.nonzero()[spread, 0] + 0.5 + shifts) / total
            U[U[:, axis].argsort(), axis] = values.to(U)
        return self.points(self._widen(U))

    def order(self, X: Tensor, taken: Tensor) -> Tensor:
        """Sort X by herding, so that its first points and those taken are even by themselves."""
        U = self._locate(torch.cat([taken, X])).clamp(0, 1)
        cube = torch.stack([torch.zeros_like(U[0]), torch.ones_like(U[0])])
        embedding = Embedding(DiscrepancyKernel(), cube)
        reduced = embedding.reduced(U, U)[:, len(taken) :]
        scores = reduced[: len(taken)].sum(0) + reduced[len(taken) :].diagonal() / 2
        rows = []
        for _ in range(len(X)):
            rows.append(row := int(scores.argmin()))
            scores = scores + reduced[len(taken) + row]
            scores[row] = math.inf
        return X[rows]

    def probes(self, count: int, seed: int) -> Tensor:
        """Return a random Latin hypercube whose strata crowd towards the edges and tails."""
        generator = torch.Generator().manual_seed(seed)
        keys, shifts = torch.rand(
            2, count, self.chart.dim, generator=generator, dtype=torch.float64
        )
        U = ((keys.argsort(0) + shifts) / count).to(self.target.device)
        crowded = torch.where(self.continuous & ~self.tapered, (1 - (math.pi * U).cos()) / 2, U)
        return self.points(self._widen(crowded))


def find_strata(domain: Domain, noisy: bool) -> Strata | None:
    """Return None for a finite measure, and for one that is no image of a cube."""
    target = Target(domain.measure, None)
    if (chart := target.chart) is None or not target.measure._freedom():
        return None
    # An axis is continuous if its values survive the trip to the measure and back.
    U = 0.2 + 0.6 * sobol(8, chart.dim, 0, target.device)
    continuous = ((chart.to_cube(target.round(chart.from_cube(U))) - U).abs() < 1e-4).all(0)
    if not continuous.any():
        return None
    # Equal steps in probability are longer where the density is lower.
    places = U.new_tensor([[-0.495, -0.485], [-0.005, 0.005], [0.485, 0.495]])
    U = 0.5 + places[..., None, None] * torch.eye(chart.dim).to(U)
    Z = domain.encode(chart.from_cube(U.flatten(0, 2))).unflatten(0, U.shape[:3])
    low, middle, high = (Z[:, 1] - Z[:, 0]).norm(dim=-1)
    return Strata(
        target, chart, continuous, continuous & (low.maximum(high) > _TAPER * middle), noisy
    )
