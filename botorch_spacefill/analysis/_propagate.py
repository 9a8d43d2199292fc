"""The distribution of a fitted model's output under uncertain inputs."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice, product
from typing import Any, NamedTuple

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from torch import Tensor
from torch.nn import Module

from .._storage.analyses import DISTRIBUTION_FORMAT, present_distribution
from .._utils.inputs import TensorLike, as_tensor, check_size
from .._utils.threads import quietly
from ..measures._convert import MeasureLike
from ..quadrature._pairing import as_model, measure_for
from ._beliefs import read_beliefs
from ._beliefs.base import Belief
from ._beliefs.several import Outline, check_outputs, count_outputs, q_squared_notes, side_by_side
from ._estimate import Estimate, StandardErrors, checked_state, columns_of
from ._outputs import Inputs, Outcomes, Ranked, sample_outcomes
from ._shares.trust import FINE_ROUNDING, rounding_of
from ._shares.variances import Division

MAX_QUERIES = 2**14
MAX_PROPAGATED_INPUTS = 1000

_LEAST_EVENTS = 10  # A probability that fewer sampled points share is given as a bound.
_FEW_EVENTS = 100  # The spread of eight replicates is unreliable with fewer, so Poisson's is used.
_LISTED_RESOLUTION = 2**18  # What no draw does on a listed measure is bounded as by such a sample.
_OUTERMOST = 8  # About one point of each replicate.
_NORMAL_REACH = 1.959  # A 95% interval reaches more standard errors than this.
_SHOWN_QUANTILES = 0.01, 0.05, 0.5, 0.95, 0.99
_SHOWN_OUTPUTS = 8


class _Moment(NamedTuple):
    value: Tensor
    errors: StandardErrors
    approximate: bool


class _Output:
    """One output of one element of a batch. Its runs' values lie within the range `seen`.

    A stored one may have a `factor` for the spread of its draws.
    """

    def __init__(
        self,
        outcomes: Sequence[Tensor],
        mean: Sequence[Any],
        std: Sequence[Any],
        seen: tuple[float, float] = Belief.seen,
        factor: float = 1.0,
    ) -> None:
        self.outcomes, self.seen, self._factor = Outcomes(*outcomes), seen, factor
        self.mean, self.std = (_Moment(v, StandardErrors(*r), a) for v, r, a in (mean, std))
        self.is_sampled = len(self.outcomes.values) > 1

    def dump(self) -> list[Any]:
        moments = ((v, tuple(r), a) for v, r, a in (self.mean, self.std))
        return [tuple(self.outcomes), *moments, self.seen, self._factor]

    @cached_property
    def _ranked(self) -> list[Ranked]:
        values, weights, at_nodes, draws, node_weights = self.outcomes
        return [
            Ranked(values.flatten(), weights.repeat(len(values))),
            Ranked(values, weights),
            Ranked(at_nodes, node_weights),
            Ranked(draws, node_weights),
        ]

    def _estimate(self, statistic: Callable[[Ranked], Tensor]) -> tuple[Tensor, StandardErrors]:
        value, replicates, at_nodes, draws = map(statistic, self._ranked)
        return value, StandardErrors.of(self._factor * (draws - at_nodes), replicates)

    def quantile(self, p: Tensor) -> list[Tensor]:
        value, errors = self._estimate(lambda ranked: ranked.quantile(p))
        return [value, *errors, torch.zeros_like(value)]

    def _unproven(self, limits: Tensor) -> Tensor:
        """Return the standard error of the probability beyond limits that no run has passed.

        A GP overshoots where f levels off, and all its draws then do so somewhere. So the interval
        reaches down to the share of the nodes at which every draw lies beyond the limit.
        """
        *_, draws, node_weights = self.outcomes
        lowest, highest = (Ranked(each, node_weights) for each in draws.aminmax(dim=0))
        share = self._ranked[0].below(limits, False)
        beyond_low, beyond_high = (
            share - highest.below(limits, False),
            lowest.below(limits, True) - share,
        )
        return beyond_low.where(limits <= self.seen[0], beyond_high).clamp_min(0) / _NORMAL_REACH

    def probability(self, above: Tensor, below: Tensor) -> list[Tensor]:
        value, (down, up) = self._estimate(
            lambda ranked: (ranked.below(below, False) - ranked.below(above, True)).clamp(0, 1)
        )
        under, over = self._unproven(below), self._unproven(above)
        (least, most), lower, upper = self.seen, above.isfinite(), below.isfinite()
        down = down.maximum(under * (below <= least) * upper + over * (above >= most) * lower)
        up = up.maximum(under * (below >= most) * upper + over * (above <= least) * lower)
        count = self.outcomes.values.numel() if self.is_sampled else _LISTED_RESOLUTION
        events = value.minimum(1 - value) * count
        is_bound = events < (_LEAST_EVENTS if self.is_sampled else 1e-6)
        is_rare = events < _FEW_EVENTS if self.is_sampled else is_bound
        # Two standard errors of this size reach Poisson's limit, which is 3.7 for no event.
        chance = ((events + 1).sqrt() + 1) / count * is_rare
        return [value, down.hypot(chance), up.hypot(chance), is_bound * (1 - 2 * value).sign()]


class OutputDistribution:
    """What :func:`propagate` returns: the distribution of f(X). It prints as a table.

    Each method returns an :class:`Estimate` whose last dimensions are `batch x m`. Its value is the
    statistic of the posterior mean f. It holds samples but no model. Its constructor is private.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate, propagate
        >>> X = draw_design([[0, 0], [1, 1]], 16, seed=0)
        >>> model = fit_surrogate(X, X.sum(1), [[0, 0], [1, 1]], noisy=False)
        >>> output = propagate(model, [[0, 0], [1, 1]])
        >>> output.quantile([0.125, 0.5]).value.round(decimals=2).tolist()
        [[0.5], [1.0]]
        >>> bool(output.probability(above=2.5).is_bound)
        True
    """

    def __init__(self, outputs: Sequence[_Output], index: Tensor, outline: Outline) -> None:
        self._outputs, self._outline = outputs, outline
        self._index = index  # `batch x m` places among those outputs.

    @property
    def q_squared(self) -> Tensor | None:
        """The model's `batch x m` leave-one-out Q², as in :func:`sobol_indices`."""
        known = self._outline.q_squared
        return None if known is None else known.to(self._outline.dtype)

    def mean(self) -> Estimate:
        """Return ``E f(X)``. Where :func:`integrate` is exact, this is its mean."""
        return self._moment([each.mean for each in self._outputs], self._limits)

    def std(self) -> Estimate:
        """Return the standard deviation of f(X), which leaves out any noise in the observations."""
        return self._moment([each.std for each in self._outputs], (0.0, torch.inf))

    def quantile(self, p: TensorLike) -> Estimate:
        """Return the least y with ``P(f(X) <= y) >= p``. The shape of p comes in front.

        Where the inputs are sampled, p must lie between 1e-5 and 1 - 1e-5, or further in if the
        sample is small.
        """
        p = self._read(p, "p")
        least = self._least_tail
        if not ((p > 0) & (p < 1) & (p.minimum(1 - p) >= least * (1 - 1e-6))).all():
            raise InputDataError(
                f"p must lie between {least:g} and {1 - least:g}, but is {p.tolist()}. The 99% "
                "quantile has p = 0.99."
            )
        return self._ask(_Output.quantile, [p[(..., *[None] * self._index.ndim)]], self._limits)

    def probability(
        self, above: TensorLike | None = None, below: TensorLike | None = None
    ) -> Estimate:
        """Return ``P(above < f(X) < below)``. Either limit may be left out.

        A limit is one number, or broadcasts with `batch x m`. A probability that fewer than ten of
        the sampled points share, which is 4e-5, is given as an upper bound, and never as zero.
        """
        if above is None and below is None:
            raise InputDataError("Give `above`, `below` or both.")
        infinity = self._index.new_tensor(torch.inf, dtype=torch.float64)
        lower = -infinity if above is None else self._read(above, "above")
        upper = infinity if below is None else self._read(below, "below")
        try:
            torch.broadcast_shapes(lower.shape, upper.shape, self._index.shape)
        except RuntimeError:
            raise BotorchTensorDimensionError(
                f"The limits must broadcast with the outputs' shape {tuple(self._index.shape)}. "
                "Give one number, one for each output, or a column of them."
            ) from None
        if (lower >= upper).any():
            raise InputDataError(
                "`above` must be less than `below`. For the probability of falling outside two "
                "limits, take one minus that of falling between them."
            )
        least, most = self._limits
        is_certain = ((lower < least) | lower.isinf()) & ((most < upper) | upper.isinf())
        is_possible = (lower < most) & (least < upper)
        limits = (is_certain.to(lower), is_possible.to(lower)) if self._outline.limits else (0, 1)
        return self._ask(_Output.probability, [lower, upper], limits)

    @property
    def _limits(self) -> Any:
        """The least and the largest value of each output."""
        if not (limits := self._outline.limits):
            return -torch.inf, torch.inf
        return self._index.new_tensor(limits, dtype=torch.float64).unbind(1)

    @property
    def _least_tail(self) -> float:
        """The least power of ten that two of the sampled points share."""
        first = self._outputs[0]
        count = first.outcomes.values.numel()
        return min(10.0 ** math.ceil(math.log10(2 / count)), 0.5) if first.is_sampled else 0.0

    def _of_output(self, output: int) -> "OutputDistribution":
        """Return that of one output, for a model without a batch."""
        (names, *_, limits), own = self._outline, slice(output, output + 1)
        outline = self._outline._replace(names=names[own], q_squared=None, limits=limits[own])
        place = int(self._index.flatten()[output])
        return OutputDistribution([self._outputs[place]], self._index.new_zeros(1), outline)

    def _read(self, value: TensorLike, name: str) -> Tensor:
        values = as_tensor(value, name).detach().to(self._index.device, torch.float64)
        check_size(f"The number of values in {name}", values.numel(), MAX_QUERIES)
        return values

    def _result(
        self, value: Tensor, errors: StandardErrors, limits: Any, **options: Any
    ) -> Estimate:
        names, dtype, freedom, *_ = self._outline
        return Estimate(
            value, errors, freedom=freedom, dtype=dtype, limits=limits, labels=[names], **options
        )

    def _moment(self, moments: list[_Moment], limits: Any) -> Estimate:
        rows = torch.stack([torch.stack([value, *errors]) for value, errors, _ in moments])
        value, *errors = rows[self._index].unbind(-1)
        approximate = any(each.approximate for each in moments)
        return self._result(value, StandardErrors(*errors), limits, approximate=approximate)

    def _ask(self, method: Callable, arguments: list[Tensor], limits: Any) -> Estimate:
        index, *arguments = torch.broadcast_tensors(self._index, *arguments)
        found = arguments[0].new_empty(4, *index.shape)
        for place, output in enumerate(self._outputs):
            own = index == place
            found[:, own] = torch.stack(method(output, *(each[own] for each in arguments)))
        value, below, above, sides = found
        approximate = any(each.is_sampled for each in self._outputs)
        return self._result(
            value,
            StandardErrors(below, above),
            limits,
            sides=sides * (limits[0] < limits[1]),
            approximate=approximate,
        )

    def __repr__(self) -> str:
        answers = {"mean": self.mean(), "standard deviation": self.std()}
        shown = (p for p in _SHOWN_QUANTILES if min(p, 1 - p) >= self._least_tail)
        answers |= {f"{p:.0%} quantile": self.quantile(p) for p in shown}
        shape, tables = self._index.shape, []
        for place in islice(product(*map(range, shape)), _SHOWN_OUTPUTS):
            name = self._outline.names[place[-1]]
            if len(place) > 1:
                name += f", batch {list(place[:-1])}"
            rows = [[title, *answer._cells(place)] for title, answer in answers.items()]
            tables.append("\n".join(columns_of([[name, "value", "95% interval"], *rows])))
        more = (
            [f"({shape.numel() - len(tables)} more tables)"] if shape.numel() > len(tables) else []
        )
        return "\n".join(["\n\n".join(tables), *more, *q_squared_notes(self._outline.q_squared)])

    def __getstate__(self) -> dict[str, Any]:
        own = {"_outputs": [each.dump() for each in self._outputs], "_outline": (*self._outline,)}
        return {**vars(self), **own, "version": DISTRIBUTION_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = present_distribution(state)
        vars(self).update(checked_state(state, DISTRIBUTION_FORMAT))
        self._outputs = [_Output(*each) for each in state["_outputs"]]
        self._outline = Outline(*state["_outline"])


@torch.no_grad()
def propagate(model: Module, measure: MeasureLike) -> OutputDistribution:
    """Return the distribution of a model's output f(X), when the inputs X follow a measure.

    Ask the result for the mean, the standard deviation, quantiles and probabilities. Each value is
    the statistic T of the posterior mean m, and its interval comes from 256 posterior draws::

        T(draw) - T(m),   on about 3,000 points, most of them in the tails of m(X)

    The interval includes the sampling error too. If no run of a surrogate has passed a limit, that
    of the probability beyond it reaches down to the share on which all the draws agree.

    The mean is :func:`integrate`'s where that is exact, or a surrogate is off the plain scale. The
    standard deviation is exact where :func:`sobol_indices` is. The rest is estimated from 262,144
    quasi-random points, unless the measure has at most 65,536 points; or from 8,192 under a
    constraint that takes one at a time.
    A measure that is itself a sample, as the posterior of :func:`log_evidence` is, adds its own
    sampling error, and resolves no rarer events than its points do.

    A GP with fitted hyperparameters is overconfident. So for an exact GP of one task and without a
    batch shape, half of the draws come from :func:`fit_surrogate` on the same data. The members of
    an ensemble are pooled, and off the plain scale a surrogate's m is its posterior median. A
    leave-one-out Q² below 0.7 gets a warning. The limits are 1,000 inputs and 256 outputs.

    Args:
        model: Any model that `integrate` takes.
        measure: A `DesignSpace`, bounds, a distribution or any probability measure, in raw units.

    Returns:
        An :class:`OutputDistribution`. It prints as a table.

    Example:
        >>> from botorch_spacefill import GaussianMeasure, draw_design, fit_surrogate, propagate
        >>> measure = GaussianMeasure([5.0, 2.0], [0.64, 0.36])
        >>> X = draw_design(measure, 16, seed=0)
        >>> margin = fit_surrogate(X, X[:, 0] - X[:, 1], measure, noisy=False)
        >>> round(propagate(margin, measure).probability(below=0).value.item(), 4)
        0.0013
    """
    model = as_model(model)
    measure = measure_for(model, measure)
    measure._check_probability("propagate")
    check_size("The number of inputs", measure.dim, MAX_PROPAGATED_INPUTS)
    beliefs = read_beliefs(model, measure)
    check_outputs(beliefs)
    inputs, outline = Inputs.of(measure), Outline.of(beliefs)
    outputs: list[_Output] = []
    places = []
    for belief in beliefs:
        outcomes, shape = (
            sample_outcomes(belief, inputs, count_outputs(beliefs)),
            belief.pooled_shape,
        )
        mean, std = _mean(belief, outcomes), _std(belief, outcomes)
        places.append(len(outputs) + torch.arange(shape.numel(), device=measure.device).view(shape))
        for place in product(*map(range, shape)):
            own_mean, own_std = (
                (v[place], [side[place] for side in r], a) for v, r, a in (mean, std)
            )
            outputs.append(_Output(outcomes.at(place), own_mean, own_std, belief.seen))
    result = OutputDistribution(outputs, side_by_side(places, 0), outline)
    outline.warn_if_poor("this distribution", result.std().value)
    return result


def _sampled(
    outcomes: Outcomes, statistic: Callable[[Tensor, Tensor], Tensor]
) -> tuple[_Moment, StandardErrors]:
    """Return the estimate, and the model's doubt without the sampling error."""
    values, weights, at_nodes, draws, node_weights = outcomes
    joined, shares = values.movedim(0, -2).flatten(-2), weights.repeat(len(values)) / len(values)
    whole = statistic(joined, shares)
    changes = statistic(draws, node_weights) - statistic(at_nodes, node_weights)
    errors = StandardErrors.of(changes, statistic(values, weights))
    if len(values) > 1:
        # Replicates miss a long tail alike. It may hold as much again as their outermost points do.
        most = joined.topk(_OUTERMOST).values[..., -1:]
        least = joined.topk(_OUTERMOST, largest=False).values[..., -1:]
        beyond = whole - statistic(joined.clamp(least, most), shares)
        errors = StandardErrors(
            errors.below.hypot(beyond.clamp_max(0)), errors.above.hypot(beyond.clamp_min(0))
        )
    return _Moment(whole, errors, len(values) > 1), StandardErrors.of(changes)


def _deviation(values: Tensor, weights: Tensor) -> Tensor:
    values = values - values[..., :1]  # So that a constant has none at all.
    return ((values - (values @ weights)[..., None]).square() @ weights).sqrt()


def _has_closed_forms(belief: Belief) -> bool:
    """Under other measures, the rules that stand in for them cost more than our sample."""
    if belief.measure._samples_within():
        return False
    simple = belief.measure._simplify()
    return simple._lines() is not None or simple._as_gaussian() is not None


def _mean(belief: Belief, outcomes: Outcomes) -> _Moment:
    sampled, _ = _sampled(outcomes, torch.matmul)
    if not (belief.is_warped or (sampled.approximate and _has_closed_forms(belief))):
        return sampled
    with quietly():  # It would warn of nodes, which are then not used.
        found = [each.integral() for each in (belief, *belief.second_opinion())]
    if (own := found[0]) is None:
        return sampled
    value = belief.pooled(own[0])
    members = own[0] - value.unsqueeze(-2) if belief.is_ensemble else 0.0
    error = belief.pooled(own[1] + members**2).sqrt()
    if others := [each for each in found[1:] if each is not None and None not in found]:
        means, variances = (torch.cat(each, -1) for each in zip(*others, strict=True))
        error = error.maximum((variances + (means - value) ** 2).sqrt())
    return _Moment(value, StandardErrors(error, error), belief.is_warped and sampled.approximate)


def _std(belief: Belief, outcomes: Outcomes) -> _Moment:
    (sampled, doubt), d = _sampled(outcomes, _deviation), belief.measure.dim
    is_independent = belief.measure._lines() is not None and _has_closed_forms(belief)
    if not sampled.approximate or belief.is_ensemble or not is_independent:
        return sampled
    with quietly():
        columns = [[j] for j in range(d)]
        exact, approximate = belief.exact(columns, Division([[*range(d)]], "whole"))
    if exact is None or approximate or rounding_of(exact) > FINE_ROUNDING:
        return sampled
    return _Moment(exact.whole.sqrt(), doubt, False)
