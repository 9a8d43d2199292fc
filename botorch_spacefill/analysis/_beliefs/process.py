"""The belief of a GP whose kernel, data and transforms we can read."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from botorch.exceptions import InputDataError
from botorch.exceptions.warnings import NumericsWarning
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import LinearMean
from torch import Tensor

from ..._utils.classes import CALL, behaves_as
from ..._utils.numerics.cholesky import cholesky
from ..._utils.threads import quietly
from ...embedding._expand import expand
from ...embedding._formulas.factors import Linear
from ...embedding._formulas.form import Term
from ...embedding._formulas.stationary import Categorical
from ...measures import Measure
from ...models import fit_surrogate
from ...quadrature._integrate import process_rule
from ...quadrature._model.check import checked_latent
from ...quadrature._model.image import ModelImage, check_dimension, join, split
from ...quadrature._model.process import Process
from ...quadrature._model.variants import TaskMean, is_constant
from .._shares.variances import Division, Expansion, Variances, exact_variances
from .base import Belief, Moments
from .surrogate import surrogate_beliefs

_MOST_LEFT_OUT = 1000  # Of more rows, an even share is left out in turn.


class ProcessBelief(Belief):
    def __init__(self, process: Process, measure: Measure) -> None:
        super().__init__(measure)
        self.shift, self.scale = process.outcome_scaling()
        check_dimension(process, measure)
        self.process, self.dtype, self.is_ensemble = process, process.dtype, process.is_ensemble
        self.form = expand(process.kernel, process.X.shape[-1])
        self.latent = checked_latent(process, self.form, measure)
        self.weights = self.latent.weights(self.latent.location)
        self.shape = self._by_output(process.X.new_zeros(()), 0).shape
        self.observations = process.X.shape[-2]
        self.reason = (
            f"No exact rule gives the Sobol' indices of {self.form.name} in this model and measure."
        )

    def _by_output(self, values: Tensor, trailing: int) -> Tensor:
        """Give the belief's shape to values that have the kernel's batch shape."""
        values = values.expand((*self.process.batch_shape, *[-1] * trailing))
        return values if self.process.num_outputs > 1 else values.unsqueeze(-trailing - 1)

    def _raw(self, values: Tensor, trailing: int, power: int = 1) -> Tensor:
        """Put means, or with a power of 2 variances, in raw units."""
        place = (..., *[None] * trailing)
        values = values * self.scale[place] ** power
        return self._by_output(values + self.shift[place] if power == 1 else values, trailing)

    def mean(self, X: Tensor) -> Tensor:
        Z, process = self.process.transform(X), self.process
        return self._raw(process.mean(Z) + self.form.apply(Z, process.X, self.weights[..., 0]), 1)

    def moments_with(self, anchors: Tensor) -> Callable[[Tensor], Moments]:
        process, latent, gram = self.process, self.latent, self.form.gram
        A = process.transform(anchors)
        at_anchors = latent.shrink(latent.whiten(gram(process.X, A)))

        def moments(X: Tensor) -> Moments:
            sets, Z = X.shape[:2], process.transform(X.flatten(0, 1))
            white = latent.whiten(gram(process.X, Z))
            mean = process.mean(Z) + (latent.location.mT @ white)[..., 0, :]
            cross = gram(Z, A) - white.mT @ at_anchors
            # The sets go in front of the kernel's own batch.
            apart = Z.expand(*process.batch_shape, -1, -1).unflatten(-2, sets).movedim(-3, 0)
            left, right = (each.mT.unflatten(-2, sets) for each in (white, latent.shrink(white)))
            among = gram(apart, apart).movedim(0, -3) - left @ right.mT
            return Moments(
                self._raw(mean.unflatten(-1, sets), 2),
                self._raw(among, 3, power=2),
                self._raw(cross.unflatten(-2, sets), 3, power=2),
            )

        return moments

    def integral(self) -> tuple[Tensor, Tensor] | None:
        part = process_rule(self.process, self.measure, False, None).part
        return None if part.approximate else (part.mean, part.variance)

    def exact(self, blocks: list[list[int]], division: Division) -> tuple[Variances | None, bool]:
        process, batch = self.process, self.process.batch_shape
        sources, trend = process.sources(), _trend(process)
        if sources is None or trend is None:
            return None, False
        block_of = {j: place for place, block in enumerate(blocks) for j in block}
        owners = [{block_of[j] for j in source.inputs} for source in sources]
        if any(len(own) > 1 for own in owners):
            return None, False
        # The columns that no input moves make a last block, which has no variance.
        wanted = [*({place} for place in range(len(blocks))), set()]
        columns = [[c for c, own in enumerate(owners) if own == each] for each in wanted]
        image = ModelImage(process, self.measure)
        parts = process.X, self.weights, *(each.weights[..., None] for each in trend)
        slices = (split(image.shape, part.expand(*batch, -1, -1)) for part in parts)
        results = []
        for form, pushed, X, own, *slopes in zip(image.forms, image.measures, *slices, strict=True):
            expansions = [Expansion(term, X, own[..., 0]) for term in form.terms]
            expansions += [
                t._replace(weights=s[..., 0]) for t, s in zip(trend, slopes, strict=True)
            ]
            found = exact_variances(expansions, columns, pushed._simplify(), X.shape[:-2], division)
            if found is None:
                return None, False
            results.append(found)
        fields = zip(zip(*results, strict=True), Variances.trailing(), strict=True)
        raw = (self._raw(join(image.shape, each, k), k, power=2) for each, k in fields)
        return Variances(*raw), image.approximate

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
        white = self.latent.whiten((torch.arange(n, device=rows.device)[:, None] == rows).double())
        Z = process.X[..., rows, :]
        blocks = white.mT @ white * (torch.cdist(Z, Z, p=1) == 0)
        errors = torch.cholesky_solve(self.weights[..., rows, :], cholesky(blocks, warn=False))
        count = sum(p.numel() for p in process.model.parameters()) / process.batch_shape.numel()
        share = min(count / (n - 1), 0.5)
        spread = process.Y.var(-1, correction=0)
        lost = (1 + share) / (1 - share) * errors.square().mean((-2, -1)) / spread
        return self._by_output(torch.where(spread > 0, 1 - lost, 0), 0)

    def second_opinion(self) -> Sequence[Belief]:
        return self._surrogate

    @cached_property
    def _surrogate(self) -> Sequence[Belief]:
        """One setting of the hyperparameters is overconfident, so fit a surrogate to its data."""
        process = self.process
        if not self._is_plain or len(self.shape) > 1 or process.raw_X.shape[-1] != process.dim:
            return []
        X, Y = process.raw_X.flatten(0, -2)[: process.Y.shape[-1]], self._raw(process.Y, 1).T
        Yvar = None
        if isinstance(process.model.likelihood, FixedNoiseGaussianLikelihood):
            Yvar = self._raw(process.noise(self.form.diagonal(process.X))[0], 1, power=2).T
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
        return surrogate_beliefs(model, self.measure)


def _trend(process: Process) -> list[Expansion] | None:
    """Write the prior mean, less a constant, as expansions; None if it is of no known kind."""
    mean, d = process.mean, process.X.shape[-1]
    one = process.X.new_ones(1, 1, 1)
    if is_constant(mean):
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
