"""The belief of a GP that we can read, and what a surrogate or a host's model adds to it."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import torch
from botorch.exceptions import InputDataError
from botorch.exceptions.warnings import NumericsWarning
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import LinearMean
from torch import Tensor

from ..._utils.classes import CALL, behaves_as
from ..._utils.numerics.cholesky import cholesky
from ..._utils.threads import quietly
from ...embedding._formulas.factors import Linear
from ...embedding._formulas.form import Form, Term
from ...embedding._formulas.stationary import Categorical
from ...measures import Measure
from ...models import fit_surrogate
from ...models._average import Average
from ...models._gp import Values
from ...quadrature._model.averaging import Averaging
from ...quadrature._model.host import HostReading
from ...quadrature._model.image import Image, join, split
from ...quadrature._model.posteriors import WhitenedGP
from ...quadrature._model.process import Process
from ...quadrature._model.reading import ModelReading
from ...quadrature._model.surrogate import SurrogateReading
from ...quadrature._model.variants import TaskMean, is_constant
from ...quadrature._model.warped import warped_integral
from .._shares.variances import Division, Expansion, Variances, exact_variances
from .base import Belief, Moments

_MOST_LEFT_OUT = 1000  # Of more rows, an even share is left out in turn.
_GRID = 2048  # Interpolation then errs by about 1e-7 of a smooth output's deviation.
_MOST_TABULATED, _CACHED_ENTRIES = 2**27, 2**15


def beliefs_of(reading: ModelReading, measure: Measure) -> list[Belief]:
    kind = SurrogateBelief if isinstance(reading, SurrogateReading) else HostBelief
    pairing = _Pairing(reading, measure)
    return [kind(pairing, place) for place in range(len(reading.outputs))]


class _Pairing:
    """A model and a measure, with what all its outputs share and only some analyses need."""

    def __init__(self, reading: ModelReading, measure: Measure) -> None:
        self.reading, self.measure = reading, measure

    @cached_property
    def image(self) -> Image:
        return self.reading.image(self.measure, quick=True)

    @cached_property
    def averaging(self) -> Averaging:
        return Averaging.of(self.reading, self.measure, quick=True)


class GPBelief(Belief):
    """The belief of the GP at one place among a reading's outputs."""

    def __init__(self, pairing: _Pairing, place: int) -> None:
        super().__init__(pairing.measure)
        self._pairing, reading = pairing, pairing.reading
        self.reading, self.output = reading, reading.outputs[place]
        self.gp, self.dtype, self.is_ensemble = self.output.gp, reading.dtype, reading.is_ensemble
        self.shape = reading.by_output(self.output.scale.new_zeros(()), 0).shape
        self.observations, self._function = self.gp.members[0].Z.shape[-2], self.gp.mean()

    def _outcome(self, values: Tensor) -> Tensor:
        """Map the GP's raw values to the outcome's."""
        return values

    def mean(self, X: Tensor) -> Tensor:
        Z, mean = self.reading.transform(X), self._function.constant
        for member, centres, rows in self.gp.expansions(self._function):
            mean = mean + member.form.apply(Z, centres, rows[..., 0, :])
        return self._outcome(self.reading.raw_mean(self.output, Values(Z), mean))

    def moments_with(self, anchors: Tensor) -> Callable[[Tensor], Moments]:
        reading, output, gp, A = self.reading, self.output, self.gp, self.reading.transform(anchors)
        at_anchors = gp.project(Values(A))

        def moments(X: Tensor) -> Moments:
            Z = reading.transform(X.flatten(0, 1)).expand(*reading.batch_shape, -1, -1)
            # The algebra needs the sets in front of the model's batch, and `Moments` behind it.
            own = gp.project(Values(Z.unflatten(-2, X.shape[:2]).movedim(-3, 0)))
            mean = reading.raw_mean(output, own.functionals, own.mean).movedim(0, -2)
            among, cross = (
                reading.raw_variance(output, each, 2).movedim(0, -3)
                for each in (gp.among(own), gp.cross(own, at_anchors, A))
            )
            return Moments(mean, among, cross, self._outcome)

        return moments

    def integral(self) -> tuple[Tensor, Tensor] | None:
        if (averaging := self._pairing.averaging).approximate:
            return None
        mean, variance = self.reading.moments(self.output, averaging.whole(), joint=False)
        return mean[..., 0], variance[..., 0]

    def exact(self, blocks: list[list[int]], division: Division) -> tuple[Variances | None, bool]:
        reading, (_, centres, coefficients, heights) = self.reading, self._function
        if heights is not None and self.gp.bumps:
            return None, False
        sources, trend = reading.sources(), _trend(reading.prior_mean, centres)
        if self.is_warped or sources is None or trend is None:
            return None, False
        block_of = {j: place for place, block in enumerate(blocks) for j in block}
        owners = [{block_of[j] for j in source.inputs} for source in sources]
        if any(len(own) > 1 for own in owners):
            return None, False
        # The columns that no input moves make a last block, which has no variance.
        wanted = [*({place} for place in range(len(blocks))), set()]
        columns = [[c for c, own in enumerate(owners) if own == each] for each in wanted]
        image, results = self._pairing.image, []
        parts = centres, coefficients[..., 0, :, :], *(each.weights[..., None] for each in trend)
        slices = (split(image.shape, part.expand(*reading.batch_shape, -1, -1)) for part in parts)
        elements = zip(*map(image.elements, self.gp.members), strict=True)
        for members, X, rows, *slopes in zip(elements, *slices, strict=True):
            forms, (pushed, *_) = zip(*members, strict=True)
            pairs = zip(forms, rows.unbind(-2), strict=True)
            expansions = [Expansion(term, X, row) for form, row in pairs for term in form.terms]
            expansions += [
                t._replace(weights=s[..., 0]) for t, s in zip(trend, slopes, strict=True)
            ]
            found = exact_variances(expansions, columns, pushed._simplify(), X.shape[:-2], division)
            if found is None:
                return None, False
            results.append(found)
        fields = zip(zip(*results, strict=True), Variances.trailing(), strict=True)
        joined = ((join(image.shape, each, k), k) for each, k in fields)
        raw = (reading.raw_variance(self.output, values, k) for values, k in joined)
        return Variances(*raw), image.approximate


class SurrogateBelief(GPBelief):
    gp: Average
    reason = "No exact rule gives the Sobol' indices of the surrogate under this measure."

    def __init__(self, pairing: _Pairing, place: int) -> None:
        super().__init__(pairing, place)
        self._fitted = self.reading.model._fitted.outputs([place])
        self.names, self.is_warped = self._fitted.names, not self._fitted.scale.is_affine
        values = self.gp.sample.raw
        if (update := self.gp.update) is not None:
            values = torch.cat([values, self.gp.sample.outcomes(update.y).flatten()])
        self.seen = float(values.min()), float(values.max())
        self._place, self.limits = place, self._fitted.scale.limits
        self.freedom = max(self.observations - 1, 1)

    def _outcome(self, values: Tensor) -> Tensor:
        """Off the plain scale, the median stands for the mean: a guess cannot inflate it."""
        return self._fitted.scale.inverse(values)

    def integral(self) -> tuple[Tensor, Tensor] | None:
        if not self.is_warped:
            return super().integral()
        return warped_integral(self.reading.model.subset_output([self._place]), self.measure)[:2]

    def q_squared(self) -> Tensor:
        return self.gp.weights.new_full(self.shape, self._fitted.averages[0].q_squared)

    def rough_mean(self, X: Tensor) -> Tensor | None:
        """Take the likeliest GP alone, and interpolate its factors on a grid in each column.

        The nearest node would not do: it ties the values in a cell, and so biases a probability.
        """
        entries = 2 * _GRID * self.gp.transfer.centres.numel()
        if self.gp.update is not None or entries > _MOST_TABULATED:
            return None
        part, Z = self.gp.likeliest, self.reading.transform(X)
        tables = []
        for j, z in enumerate(Z.unbind(1)):
            grid, places, shares = _on_grid(z, j in self._fitted.coordinates.categories)
            factor = Form([Term(part.member.form.terms[0].atoms_on([j]))], 1, torch.Size())
            table = factor.gram(grid[:, None], part.member.Z[:, [j]])
            tables.append((table, table.diff(dim=0, append=table[-1:]), places, shares[:, None]))

        def block(start: int) -> Tensor:
            rows = slice(start, start + size)
            factors = (
                table.index_select(0, at[rows]).addcmul_(rise.index_select(0, at[rows]), past[rows])
                for table, rise, at, past in tables
            )
            return reduce(Tensor.mul_, factors) @ part.solution.coefficients

        size = max(_CACHED_ENTRIES // len(part.member.Z), 16)
        values = torch.cat([block(start) for start in range(0, len(Z), size)])
        return self._outcome(
            self.reading.raw_mean(self.output, Values(Z), part.solution.constant + values)
        )


class HostBelief(GPBelief):
    gp: WhitenedGP
    reading: HostReading

    def __init__(self, pairing: _Pairing, place: int) -> None:
        super().__init__(pairing, place)
        self.process, name = self.reading.process, self.reading.form.name
        self.reason = f"No exact rule gives the Sobol' indices of {name} in this model and measure."

    @property
    def _is_plain(self) -> bool:
        """Whether it is an exact GP of one task, with enough data to leave some out."""
        return type(self.process) is Process and self.process.X.shape[-2] > 2

    def q_squared(self) -> Tensor | None:
        """With ``Q = A^-1``, the errors at the rows G of one point are ``Q_GG^-1 (Q y)_G``.

        They are raised for the fitted parameters as a surrogate's are, though by at most 3.
        """
        if not self._is_plain:
            return None
        process, n = self.process, self.process.X.shape[-2]
        rows = torch.arange(0, n, -(-n // _MOST_LEFT_OUT), device=process.X.device)
        white = self.gp.whiten((torch.arange(n, device=rows.device)[:, None] == rows).double())
        Z = process.X[..., rows, :]
        blocks = white.mT @ white * (torch.cdist(Z, Z, p=1) == 0)
        weights = self.gp.weights(self.gp.location)
        errors = torch.cholesky_solve(weights[..., rows, :], cholesky(blocks, warn=False))
        count = sum(p.numel() for p in process.model.parameters()) / process.batch_shape.numel()
        share = min(count / (n - 1), 0.5)
        spread = process.Y.var(-1, correction=0)
        lost = (1 + share) / (1 - share) * errors.square().mean((-2, -1)) / spread
        return self.reading.by_output(torch.where(spread > 0, 1 - lost, 0), 0)

    def second_opinion(self) -> Sequence[Belief]:
        return self._surrogate

    @cached_property
    def _surrogate(self) -> Sequence[Belief]:
        """One setting of the hyperparameters is overconfident, so fit a surrogate to its data."""
        process = self.process
        if not self._is_plain or len(self.shape) > 1 or process.raw_X.shape[-1] != process.dim:
            return []
        X, (_, shift, scale) = process.raw_X.flatten(0, -2)[: process.Y.shape[-1]], self.output
        Y = self.reading.by_output(shift[..., None] + scale[..., None] * process.Y, 1).T
        Yvar = None
        if isinstance(process.model.likelihood, FixedNoiseGaussianLikelihood):
            Yvar = self.reading.raw_variance(self.output, process.residuals(self.gp.kernel)[1], 1).T
        try:
            with quietly():
                model = fit_surrogate(X.to(Y), Y, self.measure, Yvar=Yvar)
        except (InputDataError, ValueError) as error:
            message = (
                "These intervals leave out the doubt about the model's hyperparameters, because "
                f"no surrogate can be fitted to its data: {error}"
            )
            warnings.warn(message, NumericsWarning, stacklevel=2)
            return []
        return beliefs_of(SurrogateReading(model, self.measure), self.measure)


def _trend(mean: Any, Z: Tensor) -> list[Expansion] | None:
    """Write the prior mean, less a constant, as expansions; None if it is of no known kind."""
    d, one = Z.shape[-1], Z.new_ones(1, 1, 1)
    if mean is None or is_constant(mean):
        return []
    if behaves_as(mean, LinearMean, CALL):
        terms = (Term((Linear((j,), (one,)),)) for j in range(d))
        slopes = mean.weights.unbind(-2)
        return [Expansion(t, one[0].expand(1, d), s) for t, s in zip(terms, slopes, strict=True)]
    if isinstance(mean, TaskMean) and mean.has_constants:
        tasks = one.new_tensor(range(mean.means.num_tasks))[:, None].expand(-1, d)
        indicator = Categorical((mean.column,), (1e4 * one,))  # exp(-1e4) is exactly zero.
        return [Expansion(Term((indicator,)), tasks, mean(tasks))]
    return None


def _on_grid(z: Tensor, is_category: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Return a grid, the node below each value, and its share of the way to the next node.

    The grid is coarser in long tails.
    """
    if is_category or len(z) <= 2 * _GRID:
        grid, places = z.unique(return_inverse=True)
        return grid, places, torch.zeros_like(z)
    squeezed = (z - 0.5).asinh()
    low, high = squeezed.aminmax()
    step = ((high - low) / (_GRID - 1)).clamp_min(1e-300)
    grid = (low + step * torch.arange(_GRID).to(z)).sinh() + 0.5
    position = (squeezed - low) / step
    return grid, position.int(), position.frac()
