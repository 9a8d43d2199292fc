"""Averages of a surrogate whose outcomes are ``h(z)``, for its GPs z and a curved map h.

No closed form serves those, so they are sums over nodes.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..._utils.inputs import to_array
from ...embedding._embedding import DEFAULT_SAMPLES
from ...embedding._formulas.form import Form, Term
from ...embedding._integrators.grids import nested_grids
from ...measures import DiscreteMeasure, Measure
from ...measures._replicates import Replicated, replicate_nodes, replicated_average
from ...measures._weights import choose
from ...models import Surrogate
from ...models._average import Average
from ...models._gp import DataKernel, Functionals, Values

_GRID_GAIN = 64  # A grid must cut a sample's variance so much, as eight times the points may.
_TAIL_REACH = 3  # So far from its data, a GP errs by about so many of its standard deviations.
_POOL = 512  # The size of each replicate on which the whole posterior is evaluated.
# The joint covariance takes so many nodes for each value, within these limits. That overstates
# the variance, by the square of the mean standard deviation at a point over their number.
_NODES_PER_VALUE, _LEAST_NODES, _MOST_NODES = 8, 512, 2048


class WarpedIntegral(NamedTuple):
    mean: Tensor  # batch x m
    variance: Tensor  # batch x m, with the sampling error
    approximate: bool


def warped_integral(model: Surrogate, measure: Measure, size: int | None = None) -> WarpedIntegral:
    """Return the moments of the average of the model's posterior.

    The likeliest GP's median g is cheap, and near the posterior mean M. So large samples average
    g, and small ones only ``M - g``.
    """
    model._fitted.coordinates.check_dimension(measure)
    size = size or DEFAULT_SAMPLES
    whole = None if measure._samples_within() else measure._simplify()._enumerate(size)
    parts = replicate_nodes(measure, _POOL) if whole is None else [whole]
    X = torch.cat([part.points for part in parts]).double()
    weights = torch.cat([part.weights for part in parts]).double()
    posterior = model.posterior(X)
    count = min(max(_NODES_PER_VALUE * len(model._fitted.data.X), _LEAST_NODES), _MOST_NODES)
    variance = _variance(model, X, weights / len(parts), posterior.variance.detach().sqrt(), count)
    if whole is not None:
        return WarpedIntegral(weights @ posterior.mean, variance, len(X) > count)

    def of_medians(nodes: DiscreteMeasure) -> Tensor:
        return nodes.weights.double() @ _medians(model, nodes.points)

    rests = (weights[:, None] * (posterior.mean - _medians(model, X))).split(
        [len(part.points) for part in parts], -2
    )
    rest = Replicated.of(torch.stack([each.sum(-2) for each in rests]))
    grids = nested_grids(measure)
    value, error = _average(of_medians, measure, grids, size, variance + rest.variance)
    if grids:
        error = error + _error_beyond(model, grids[-1], X, value).square()
    return WarpedIntegral(value + rest.value, variance + error + rest.variance, True)


def _average(
    under: Callable[[DiscreteMeasure], Tensor],
    measure: Measure,
    grids: list[DiscreteMeasure],
    size: int,
    variance: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return an average and its squared error, from a grid where that beats a sample.

    The sample must bear the grid out, whose farthest nodes may lie where the model is wild.
    """
    if grids:
        sample = Replicated.of(torch.stack([*map(under, replicate_nodes(measure, size))]))
        fine, coarse = map(under, grids)
        error, gap = (fine - coarse).square(), (fine - sample.value).square()
        if ((error <= sample.variance / _GRID_GAIN) & (gap <= _GRID_GAIN * sample.variance)).all():
            return fine, error
    sample = replicated_average(under, measure, size, variance)
    return sample.value, sample.variance


def _error_beyond(model: Surrogate, grid: DiscreteMeasure, X: Tensor, typical: Tensor) -> Tensor:
    """Return the standard error of a grid's part beyond the points X, which give all the others.

    The model may be wild there, so no error exceeds its value's gap from a typical one.
    """
    points, (least, most) = grid.points.detach(), X.detach().aminmax(dim=0)
    beyond = ((points < least) | (points > most)).any(1) & (grid.weights > 0)
    beyond[0] = True  # A posterior needs a point.
    levels = torch.special.ndtr(X.new_tensor([-_TAIL_REACH, 0, _TAIL_REACH]))
    ends = model.posterior(points[beyond].double()).quantile(levels)
    return grid.weights[beyond].double() @ ends.diff(dim=0).amax(0).fmin((ends[1] - typical).abs())


def _medians(model: Surrogate, X: Tensor) -> Tensor:
    """Return the `n x m` medians of each output's likeliest GP, as it was fitted."""
    Z, columns = model._fitted.coordinates.encode(X), dict[int, Tensor]()
    best = [average.likeliest for average in model._averages]
    for member in {part.member for part in best}:  # Outputs that share one evaluate it together.
        outputs = [j for j, part in enumerate(best) if part.member is member]
        rows = torch.stack([best[j].solution.coefficients for j in outputs])
        columns |= dict(zip(outputs, member.form.apply(Z, member.Z, rows), strict=True))
    samples = (average.sample for average in model._averages)
    values = (s.outcomes(best[j].solution.constant + columns[j]) for j, s in enumerate(samples))
    return torch.stack(list(values), -1)


def _variance(
    model: Surrogate, X: Tensor, weights: Tensor, deviations: Tensor, count: int
) -> Tensor:
    """Return the variance of a weighted sum, from the covariances among `count` of its points.

    They are drawn in proportion to their standard deviations, which may lie mostly in a tail.
    """
    if len(X) > count:
        shares = (deviations / deviations.sum(-2, True)).movedim(-2, 0).flatten(1).mean(1)
        rows, weights = resampled(model._fitted.coordinates(X), weights, shares, count)
        X = X[rows]
    covariances = (model.posterior(X, [j]).covariance_matrix for j in range(model.num_outputs))
    return torch.stack([each @ weights @ weights for each in covariances], -1).clamp_min(0)


def resampled(Z: Tensor, weights: Tensor, shares: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return some rows with new weights, drawn in proportion to the shares times the old weights.

    Even steps through the points, in the order of a k-d tree's leaves, spread the rows out.
    """
    order = torch.as_tensor(cKDTree(to_array(Z), leafsize=2).indices, device=Z.device)
    chances = (weights.abs() * shares).detach()
    chances = chances / chances.sum()
    places = choose(chances[order], (torch.arange(count).to(chances) + 0.5) / count)[0]
    rows, repeats = order[places].unique(return_counts=True)
    return rows, weights[rows] * repeats / (count * chances[rows])


def slopes(average: Average, mean: Tensor, variance: Tensor) -> Tensor:
    """Return how much the outcome changes with the GP, over a standard deviation either way.

    Unlike h' at the mean, this does not vanish just beyond a limit.
    """
    step = variance.sqrt().clamp_min(1e-5)
    return (average.sample.outcomes(mean + step) - average.sample.outcomes(mean - step)) / (
        2 * step
    )


class Sums(Functionals):
    """The weighted sums of f over k nodes in some columns, at `... x q` settings of the others.

    Every kernel of a surrogate is a product over the columns, so no pair of setting and node is
    ever formed.

    Args:
        Z: The settings, with any values in the nodes' columns.
        nodes: `k x d` points, with any values in the other columns.
        weights: `... x q x k`.
    """

    def __init__(self, Z: Tensor, nodes: "ColumnNodes", weights: Tensor) -> None:
        super().__init__()
        self.Z, self.nodes, self.weights = Z, nodes, weights
        self.mass, self.whiteness = weights.sum(-1), weights.square().sum(-1)

    def with_points(self, member: DataKernel, Z: Tensor) -> Tensor:
        return self.nodes.others(member, self.Z, Z) * (self.weights @ self.nodes.against(member, Z))

    def among(self, member: DataKernel) -> Tensor:
        inner = self.nodes.against(member, self.nodes.Z)
        return self.nodes.others(member, self.Z, self.Z) * (self.weights @ inner @ self.weights.mT)


class ColumnNodes:
    """Encoded points Z that vary in some columns, with the kernels' factors on those."""

    def __init__(self, Z: Tensor, columns: list[int]) -> None:
        self.Z, self._columns = Z, sorted(columns)
        self._others = [j for j in range(Z.shape[-1]) if j not in columns]
        self._known: dict[tuple[DataKernel, bool], Tensor] = {}

    def against(self, member: DataKernel, Z: Tensor) -> Tensor:
        """Return the `... x k x c` factors between the nodes and some points."""
        if Z is not member.Z and Z is not self.Z:
            return _factor(member, self._columns, self.Z, Z)
        if (key := (member, Z is self.Z)) not in self._known:
            with torch.inference_mode(False):
                self._known[key] = _factor(member, self._columns, self.Z, Z)
        return self._known[key]

    def others(self, member: DataKernel, A: Tensor, B: Tensor) -> Tensor:
        return _factor(member, self._others, A, B)

    def means(self, average: Average, Z: Tensor) -> Tensor:
        """Return a GP's `... x q x k` means at each setting and node."""
        total = (mean := average.mean()).constant[..., None]
        for member, C, row in average.expansions(mean):
            total = total + (self.others(member, Z, C) * row) @ self.against(member, C).mT
        return total


def _factor(member: DataKernel, columns: list[int], A: Tensor, B: Tensor) -> Tensor:
    form = Form([Term(member.form.terms[0].atoms_on(columns))], len(columns), torch.Size())
    return form.gram(A[..., columns], B[..., columns])


class Linearised(NamedTuple):
    """One output, to first order about its mean, at nodes that stand for a measure."""

    Z: Tensor  # k x d
    weights: Tensor  # k
    slopes: Tensor  # batch x k, of the raw outcome in the GP's values

    @classmethod
    def of(cls, average: Average, nodes: DiscreteMeasure, count: int, power: int) -> "Linearised":
        """Keep `count` of the nodes, by this power of their standard deviations."""
        Z, weights = average.sample.coordinates.encode(nodes.points), nodes.weights.double()
        pairs = [average.moments(Values(block), joint=False) for block in Z.split(_POOL)]
        mean, variance = (torch.cat(each, -1) for each in zip(*pairs, strict=True))
        own = slopes(average, mean, variance)
        shares = (own * variance.sqrt()).reshape(-1, len(Z)).mean(0)
        if len(Z) <= count or not shares.any():
            return cls(Z[:count], weights[:count], own[..., :count])
        rows, weights = resampled(Z, weights, (shares / shares.max()) ** power, count)
        return cls(Z[rows], weights, own[..., rows])

    def total(self) -> Sums:
        nodes = ColumnNodes(self.Z, list(range(self.Z.shape[-1])))
        return Sums(self.Z[:1], nodes, (self.weights * self.slopes).unsqueeze(-2))
