"""The average over some inputs of a surrogate that is not on the plain scale."""

import torch
from torch import Tensor

from ..embedding._integrators.grids import replace_by_nodes
from ..measures import DiscreteMeasure, Measure
from ..measures._replicates import Replicated, replicate_nodes
from ..models import Surrogate
from ..models._average import Average
from ..models._gp import Values
from ..quadrature._model.averaging import interleave
from ..quadrature._model.warped import ColumnNodes, Sums, slopes
from ._averages import Draws, Outputs

_NODES, _FEW_NODES = 256, 16  # Of the rule for the medians, and of that for the variances.
_BLOCK_ENTRIES = 2**22


class WarpedAverage:
    """The normal distribution that approximates the average of ``h(z)`` over nodes e::

        mean(x) = sum_e w_e h(m(x, e)) + excess(x)
        covariance(x, x') = that of sum_e w_e h'(m(x, e)) z(x, e)

    The excess is the average of ``E h(z) - h(m)``. It needs the variance of z at each node, so it
    has few nodes. Unless the nodes are the whole measure, the covariance also has their error, and
    a share of the excess.
    """

    block, is_listed, is_ensemble = 512, False, False

    def __init__(
        self, model: Surrogate, measure: Measure, dims: list[int], num_samples: int | None
    ) -> None:
        self.model, self.dims, self.device = model, dims, measure.device
        size, simple = num_samples or _NODES, measure._simplify()
        is_whole = simple._enumerate(size) is not None and not measure._samples_within()
        rules = [replace_by_nodes(measure, size, None)]
        self._is_sampled = bool(rules[0]._samples_within() or measure._samples_within())
        if not is_whole:  # A coarser grid checks a grid.
            coarse = [replace_by_nodes(measure, size // 2 or 1, None)]
            rules += replicate_nodes(measure, size) if self._is_sampled else coarse
        self._rules = [(self._nodes(rule), rule.weights.detach().double()) for rule in rules]
        self._few = replace_by_nodes(measure, 4 * _FEW_NODES if is_whole else _FEW_NODES, None)
        self._is_few_exact = is_whole and len(self._few.points) == len(rules[0].points)

    def _nodes(self, rule: DiscreteMeasure) -> ColumnNodes:
        fitted = self.model._fitted
        rest = fitted.data.X[0, [j for j in range(fitted.coordinates.dim) if j not in self.dims]]
        X = interleave(rest, self.dims, rule.points.detach())
        return ColumnNodes(fitted.coordinates.encode(X), self.dims)

    def __call__(self, X: Tensor) -> list[Outputs | Draws]:
        size = max(_BLOCK_ENTRIES // (X.shape[1:-1].numel() * self._cost), 1)
        # A first dimension that the model's batch does not reach can be taken in blocks.
        blocks = X.split(size) if X.ndim - 2 > len(self.model.batch_shape) else [X]
        groups = zip(*map(self._block, blocks), strict=True)
        return [Outputs(*map(torch.cat, zip(*group, strict=True))) for group in groups]

    @property
    def _cost(self) -> int:
        return len(self._few.points) * sum(len(m.Z) for m in self.model._averages[0].members)

    def _block(self, X: Tensor) -> list[Outputs]:
        X = interleave(X.double().unsqueeze(-2), self.dims, self._few.points.detach())
        Z = self.model._fitted.coordinates.encode(X)
        values = Values(Z.flatten(-3, -2))
        return [self._output(average, Z[..., 0, :], values) for average in self.model._averages]

    def _output(self, average: Average, Z: Tensor, few: Values) -> Outputs:
        sample, shares = average.sample, self._few.weights.detach().double()
        mean, variance = (
            each.unflatten(-1, (-1, len(shares))) for each in average.moments(few, False)
        )
        expected = sample.scale.mean(sample.shift + sample.unit * mean, sample.unit**2 * variance)
        excess = (expected - sample.outcomes(mean)) @ shares

        means = [nodes.means(average, Z) for nodes, _ in self._rules]
        pairs = zip(means, self._rules, strict=True)
        value, *others = (sample.outcomes(each) @ weights for each, (_, weights) in pairs)
        nodes, weights = self._rules[0]
        tilted = weights * slopes(average, means[0], (variance @ shares)[..., None])
        covariance = average.moments(Sums(Z, nodes, tilted), joint=True)[1]
        errors = [] if self._is_few_exact else [excess / 2]
        if others:
            found = Replicated.of(torch.stack(others), None if self._is_sampled else value)
            value, errors = found.value, [*errors, *found.deviations]
        for error in errors:
            covariance = covariance + error[..., None] * error[..., None, :]
        return Outputs((value + excess).clamp(*sample.scale.limits).unsqueeze(-2), covariance)
