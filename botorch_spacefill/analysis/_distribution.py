"""The distribution of a model's output, and the questions that it answers."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import islice, product
from typing import Any, NamedTuple

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from torch import Tensor

from .._storage.analyses import DISTRIBUTION_FORMAT, present_distribution
from .._utils.inputs import TensorLike, as_tensor, check_option, check_size
from ._beliefs.base import Belief
from ._beliefs.several import Outline, q_squared_notes
from ._estimate import Estimate, StandardErrors, checked_state, columns_of
from ._outputs import Outcomes, Ranked
from ._rare.event import Event, Joint
from ._rare.source import RareEvents, if_picklable
from ._rare.tail import FEW_EVENTS, NORMAL_REACH

MAX_QUERIES, MAX_RARE_QUERIES = 2**14, 256

_LEAST_EVENTS = 10  # A probability that fewer sampled points share is not resolved.
_LISTED_RESOLUTION = 2**18  # What no draw does on a listed measure is bounded as by such a sample.
_RARE, _RAREST = 9e-4, 1e-10  # Below the first, the tail is sampled. The second bounds a quantile.
_UNREACHED = "No run has reached this limit, so the answer rests on extrapolation."
_SHOWN_QUANTILES = 0.01, 0.05, 0.5, 0.95, 0.99
_SHOWN_OUTPUTS = 8


class Moment(NamedTuple):
    value: Tensor
    errors: StandardErrors
    approximate: bool


class OneOutput:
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
        self.mean, self.std = (Moment(v, StandardErrors(*r), a) for v, r, a in (mean, std))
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
        return beyond_low.where(limits <= self.seen[0], beyond_high).clamp_min(0) / NORMAL_REACH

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
        is_rare = events < FEW_EVENTS if self.is_sampled else is_bound
        # Two standard errors of this size reach Poisson's limit, which is 3.7 for no event.
        chance = ((events + 1).sqrt() + 1) / count * is_rare
        # Even replicates may all count alike, and all be off by part of a point.
        chance = chance.clamp_min(self.is_sampled / count)
        return [value, down.hypot(chance), up.hypot(chance), is_bound * (1 - 2 * value).sign()]


class OutputDistribution:
    """What :func:`propagate` returns: the distribution of f(X). It prints as a table.

    Each method returns an :class:`Estimate` whose last dimensions are `batch x m`. Its value is the
    statistic of the posterior mean f. It holds samples, and for rare events a copy of the model and
    the measure. A pickle leaves those out if they cannot be pickled. Its constructor is private.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate, propagate
        >>> X = draw_design([[0, 0], [1, 1]], 16, seed=0)
        >>> model = fit_surrogate(X, X.sum(1), [[0, 0], [1, 1]], noisy=False)
        >>> output = propagate(model, [[0, 0], [1, 1]])
        >>> output.quantile([0.125, 0.5]).value.round(decimals=2).tolist()
        [[0.5], [1.0]]
        >>> f"{output.probability(above=1.99).value.item():.0e}"
        '5e-05'
    """

    def __init__(
        self,
        outputs: Sequence[OneOutput],
        index: Tensor,
        outline: Outline,
        rare: RareEvents | None = None,
    ) -> None:
        self._outputs, self._outline, self._rare = outputs, outline, rare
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

    @torch.no_grad()
    def quantile(self, p: TensorLike) -> Estimate:
        """Return the least y with ``P(f(X) <= y) >= p``. The shape of p comes in front.

        p must lie between 1e-10 and 1 - 1e-10. Under a measure that can only be sampled, as a
        formulation or a list of draws can, that is 1e-5, or more if the sample is small. Beyond
        1e-3 each takes a few seconds, and the interval allows for extrapolation as in
        `probability`.
        """
        p = self._read(p, "p")
        least = _RAREST if self._has_tails else self._least_tail
        if not ((p > 0) & (p < 1) & (p.minimum(1 - p) >= least * (1 - 1e-6))).all():
            raise InputDataError(
                f"p must lie between {least:g} and {1 - least:g}, but is {p.tolist()}. The 99% "
                "quantile has p = 0.99."
            )
        found, (index, p) = self._ask(OneOutput.quantile, p[(..., *[None] * self._index.ndim)])
        places = list(map(tuple, (p.minimum(1 - p) < _RARE).nonzero().tolist()))
        for place in places if self._needs_tails(len(places)) else []:
            assert self._rare is not None
            value, errors = self._rare.quantile(int(index[place]), float(p[place]))
            found.movedim(0, -1)[place][:3] = torch.stack([value, *errors])
        return self._answer(found, self._limits)

    @torch.no_grad()
    def probability(
        self,
        above: TensorLike | None = None,
        below: TensorLike | None = None,
        *,
        joint: Joint | None = None,
    ) -> Estimate:
        """Return ``P(above < f(X) < below)``. Either limit may be left out.

        A limit is one number, or broadcasts with `batch x m`. With `joint`, the event is that "any"
        of the outputs or "all" of them lie so, and the result has no dimension for the outputs.

        Each probability below 1e-3, and each joint one, takes a few seconds. Of many limits in
        one tail, 12 are sampled and the rest interpolated, with intervals that span both their
        neighbours'. Under a measure that can only be sampled, as a formulation can, those below
        4e-5 are not resolved; see `is_bound`. If no run has reached a limit, the interval also
        allows for an output that goes on rising or falling beyond the runs, unless the model is
        exact.
        """
        check_option("joint", joint, (None, "any", "all"))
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
        if joint is not None:
            return self._jointly(lower, upper, joint)
        found, (index, lower, upper) = self._ask(OneOutput.probability, lower, upper)
        is_open, notes = found.new_tensor(1.0) * limits[1] > limits[0], set()
        for places, event in self._rare_events(found[0], is_open, index, lower, upper):
            assert self._rare is not None
            is_common = bool(found[0][places][0] > 0.5)
            (value, down, up, is_bound), is_unreached = self._rare.probabilities(
                int(index[places][0]), event.opposite() if is_common else event
            )
            rows = [1 - value, up, down, -is_bound] if is_common else [value, down, up, is_bound]
            found[:, places] = torch.stack(rows)
            notes |= {_UNREACHED} if is_unreached else set()
        return self._answer(found, limits, notes=sorted(notes))

    def _rare_events(
        self, value: Tensor, is_open: Tensor, index: Tensor, lower: Tensor, upper: Tensor
    ) -> list[tuple[Tensor, Event]]:
        """Return masks of the answers that need the tail, with their limits.

        Those on one side of one output go together. Each with two limits goes alone.
        """
        is_rare = (value.minimum(1 - value) < _RARE) & is_open
        alone = torch.arange(index.numel(), device=index.device).view(index.shape)
        sides = 4 * index + 2 * lower.isinf() + (value > 0.5)
        groups = sides.where(lower.isinf() | upper.isinf(), -1 - alone)
        found = groups[is_rare].unique()
        is_needed = self._needs_tails(len(found))
        masks = [is_rare & (groups == each) for each in found if is_needed]
        return [(own, Event(lower[own], upper[own])) for own in masks]

    def _jointly(self, lower: Tensor, upper: Tensor, joint: Joint) -> Estimate:
        if self._rare is None:
            raise InputDataError(
                "This distribution was stored without its model, which a joint event needs. Call "
                "`propagate` again."
            )
        index, lower, upper = torch.broadcast_tensors(self._index, lower, upper)
        check_size("The number of joint events", index[..., 0].numel(), MAX_RARE_QUERIES)
        found, notes = lower.new_empty(4, *index.shape[:-1]), set()
        for place in product(*map(range, index.shape[:-1])):
            tail = self._rare.tail(index[place].tolist(), Event(lower[place], upper[place], joint))
            value, errors, is_bound = tail.probability()
            found.movedim(0, -1)[place] = found.new_tensor([value.clamp_max(1), *errors, is_bound])
            notes |= {_UNREACHED} if tail.is_unreached else set()
        return self._answer(found, (0, 1), labels=[], notes=sorted(notes))

    @property
    def _has_tails(self) -> bool:
        return (
            self._rare is not None and self._outputs[0].is_sampled and self._rare.scores is not None
        )

    def _needs_tails(self, count: int) -> bool:
        """Return whether so many rare answers are to come from samples of the tails."""
        if not (count and self._has_tails):
            return False
        remedy = "Each takes a few seconds, so ask for fewer."
        check_size("The number of rare events", count, MAX_RARE_QUERIES, remedy)
        return True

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
        options = {"labels": [names]} | options
        return Estimate(value, errors, freedom=freedom, dtype=dtype, limits=limits, **options)

    def _moment(self, moments: list[Moment], limits: Any) -> Estimate:
        rows = torch.stack([torch.stack([value, *errors]) for value, errors, _ in moments])
        value, *errors = rows[self._index].unbind(-1)
        approximate = any(each.approximate for each in moments)
        return self._result(value, StandardErrors(*errors), limits, approximate=approximate)

    def _ask(self, method: Callable, *given: Tensor) -> tuple[Tensor, Sequence[Tensor]]:
        """Return what the samples say, and the outputs' places and the arguments in that shape."""
        index, *arguments = torch.broadcast_tensors(self._index, *given)
        found = arguments[0].new_empty(4, *index.shape)
        for place, output in enumerate(self._outputs):
            own = index == place
            found[:, own] = torch.stack(method(output, *(each[own] for each in arguments)))
        return found, (index, *arguments)

    def _answer(self, found: Tensor, limits: Any, **options: Any) -> Estimate:
        value, below, above, sides = found
        approximate = any(each.is_sampled for each in self._outputs)
        return self._result(
            value,
            StandardErrors(below, above),
            limits,
            sides=sides * (limits[0] < limits[1]),
            approximate=approximate,
            **options,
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
        own: dict[str, Any] = {
            "_outputs": [each.dump() for each in self._outputs],
            "_outline": (*self._outline,),
        }
        own["_rare"] = self._rare and if_picklable((self._rare.model, self._rare.measure))
        return {**vars(self), **own, "version": DISTRIBUTION_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = present_distribution(state)
        vars(self).update(checked_state(state, DISTRIBUTION_FORMAT))
        self._outputs = [OneOutput(*each) for each in state["_outputs"]]
        self._outline = Outline(*state["_outline"])
        self._rare = state["_rare"] and RareEvents(*state["_rare"])
