"""The belief of one output of a surrogate."""

from collections.abc import Callable
from copy import copy
from functools import cache, partial, reduce

import torch
from torch import Tensor

from ...embedding._formulas.form import Form, Term
from ...measures import Measure
from ...models import Surrogate
from ...models._average import Values
from ...quadrature._nodes import node_values
from ...quadrature._surrogate import Averaging
from .._shares.variances import Division, Expansion, Variances, exact_variances
from .base import Belief, Moments
from .posterior import PosteriorBelief

_GRID = 2048  # The rounding then moves a value by about 0.0005 of the output's deviation.
# Some 800 nodes stand for a density. They err by 1e-4 on the roughest GP, and else by far less.
_RULE_LEVEL = 6
_MOST_TABULATED, _CACHED_ENTRIES = 2**27, 2**15


class SurrogateBelief(Belief):
    reason = "No exact rule gives the Sobol' indices of the surrogate under this measure."

    def __init__(
        self, model: Surrogate, measure: Measure, pairing: Callable[[], Averaging]
    ) -> None:
        super().__init__(measure)
        self.model, self._pairing, (self.average,) = model, pairing, model._averages
        self.shape, self.dtype = torch.Size([*model.batch_shape, 1]), model._anchor.dtype
        self.names, self.observations = model._fitted.names, len(self.average.sample.y)
        self.freedom = max(self.observations - 1, 1)
        self._encode, self._function = model._fitted.coordinates.encode, self.average.mean()

    def _raw(self, values: Tensor) -> Tensor:
        return self._outcome(self.average.sample.shift + self.average.sample.unit * values)

    def _outcome(self, values: Tensor) -> Tensor:
        """For a model of logarithms, its median stands for the mean: a guess cannot inflate it."""
        return self.model._fitted.scale.inverse(values)

    def mean(self, X: Tensor) -> Tensor:
        blocks = self._encode(X).split(self.block)
        values = torch.cat([self.average.evaluate(self._function, Z) for Z in blocks], -1)
        return self._raw(values).expand(*self.shape, -1)

    def rough_mean(self, X: Tensor) -> Tensor | None:
        """Take the likeliest GP alone, and look its factors up on a grid in each column."""
        entries = _GRID * self.average.sample.Z.numel()
        if self.average.update is not None or entries > _MOST_TABULATED:
            return None
        part, Z = self.average.parts[0], self._encode(X)
        tables = []
        for j, z in enumerate(Z.unbind(1)):
            grid, places = _rounded(z, j in self.model._fitted.coordinates.categories)
            factor = Form([Term(part.member.form.terms[0].atoms_on([j]))], 1, torch.Size())
            tables.append((factor.gram(grid[:, None], part.member.Z[:, [j]]), places))

        def block(start: int) -> Tensor:
            factors = (t.index_select(0, p[start : start + size]) for t, p in tables)
            return reduce(Tensor.mul_, factors) @ part.solution.coefficients

        size = max(_CACHED_ENTRIES // len(part.member.Z), 16)
        values = torch.cat([block(start) for start in range(0, len(Z), size)])
        return self._raw(part.solution.constant + values)[None]

    def moments_with(self, anchors: Tensor) -> Callable[[Tensor], Moments]:
        average, A = self.average, self._encode(anchors)
        if average.update is not None:
            (values,) = node_values(self.model, self.measure)
            return PosteriorBelief(values, self.measure, self.reason).moments_with(anchors)
        at_anchors = average.project(Values(A))

        def moments(X: Tensor) -> Moments:
            own = average.project(Values(self._encode(X)))
            among, cross = average.among(own), average.cross(own, at_anchors, A)
            mean, square = (
                average.sample.shift + average.sample.unit * own.mean,
                average.sample.unit**2,
            )
            return Moments(mean[None], square * among[None], square * cross[None], self._outcome)

        return moments

    def exact(self, blocks: list[list[int]], division: Division) -> tuple[Variances | None, bool]:
        if not self.model._fitted.scale.is_affine:
            return None, False
        averaging, batch, function = self._pairing(), self.shape[:-1], self._function
        centres = function.centres.expand(*batch, -1, -1)
        rows = function.coefficients[..., 0, :, :].expand(*batch, -1, -1).unbind(-2)
        pairs = zip(self.average.parts, rows, strict=True)
        expansions = [Expansion(p.member.form.terms[0], centres, row) for p, row in pairs]
        if (found := exact_variances(expansions, blocks, averaging.rule, batch, division)) is None:
            return None, False
        square = self.average.sample.unit**2
        raw = Variances(*(square * each.unsqueeze(len(batch)) for each in found))
        return raw, averaging.approximate

    def integral(self) -> tuple[Tensor, Tensor] | None:
        if not self.model._fitted.scale.is_affine:
            return None
        averaging = self._pairing()
        moments = self.average.raw_moments(averaging.whole(), joint=False)
        return None if averaging.approximate else moments

    def q_squared(self) -> Tensor:
        return self.average.weights.new_full(self.shape, self.model._fitted.averages[0].q_squared)


def _rounded(z: Tensor, is_category: bool) -> tuple[Tensor, Tensor]:
    """Return a grid, which is coarser in long tails, and the place of each value on it."""
    if is_category or len(z) <= 2 * _GRID:
        return z.unique(return_inverse=True)
    squeezed = (z - 0.5).asinh()
    low, high = squeezed.aminmax()
    step = ((high - low) / (_GRID - 1)).clamp_min(1e-300)
    grid = (low + step * torch.arange(_GRID).to(z)).sinh() + 0.5
    return grid, ((squeezed - low) / step).round().int()


def surrogate_beliefs(model: Surrogate, measure: Measure) -> list[Belief]:
    """The outputs share one pairing with the measure, which is made when it is first needed."""
    model._fitted.coordinates.check_dimension(measure)
    pairing = cache(partial(Averaging, copy(model), measure, None, level=_RULE_LEVEL))
    return [
        SurrogateBelief(model.subset_output([j]), measure, pairing)
        for j in range(model.num_outputs)
    ]
