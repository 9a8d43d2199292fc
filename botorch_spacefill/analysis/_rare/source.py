"""The model behind an output's distribution, for the questions that its sample cannot answer."""

import math
import pickle
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from ..._utils.threads import quietly
from ...measures import Measure
from .._beliefs import read_beliefs
from .._beliefs.base import Belief
from .._estimate import StandardErrors
from .event import Event
from .field import Field
from .scores import Scores
from .tail import NORMAL_REACH, Tail

_KNOTS = 12


class RareEvents:
    """Copies of a model and a measure. Outputs go by their places among those of its beliefs."""

    def __init__(self, model: Module, measure: Measure, beliefs: Sequence[Belief] = ()) -> None:
        self.model, self.measure, self._beliefs = model, measure, beliefs

    @cached_property
    def scores(self) -> Scores | None:
        return Scores.of(self.measure)

    @cached_property
    def beliefs(self) -> Sequence[Belief]:
        with quietly():  # Any warning came when the model was first read.
            return self._beliefs or read_beliefs(self.model, self.measure)

    def field(self, places: Sequence[int] | None = None) -> Field:
        if places is None:
            places = range(sum(belief.pooled_shape.numel() for belief in self.beliefs))
        return Field(self.beliefs, places, self.measure)

    def tail(self, places: Sequence[int] | None, event: Event, **options: Any) -> Tail:
        return Tail(self.field(places), self.scores, event, **options)

    def probabilities(self, place: int, events: Event) -> tuple[Tensor, bool]:
        """Return `4 x k` values, errors and flags for k limits on one side of one output.

        Also return whether some limit is beyond the runs. The probability is monotone in the limit,
        so the intervals at a few limits bound those between them.
        """
        limits = events.above.where(events.above.isfinite(), events.below)
        ranks = torch.linspace(0, len(limits) - 1, min(len(limits), _KNOTS), device=limits.device)
        knots, rows, is_unreached = limits.argsort()[ranks.round().long()], [], False
        for k in knots:
            tail = self.tail([place], Event(events.above[k, None], events.below[k, None]))
            value, errors, is_bound = tail.probability()
            rows.append(torch.stack([value.clamp_max(1), *errors, value.new_tensor(is_bound)]))
            is_unreached |= tail.is_unreached
        known = torch.stack(rows, 1)
        right = torch.searchsorted(limits[knots], limits)
        pairs = torch.stack([right - (limits[knots][right] > limits).long(), right])
        (first, last), (values, down, up, flags) = limits[knots][pairs], known[:, pairs]
        share = ((limits - first) / (last - first)).nan_to_num(0.0)
        value = values[0] ** (1 - share) * values[1] ** share
        gaps = (values - value) / NORMAL_REACH
        rows = [value, (down - gaps).amax(0), (up + gaps).amax(0), flags.amax(0)]
        return torch.stack(rows), is_unreached

    def quantile(self, place: int, p: float) -> tuple[Tensor, StandardErrors]:
        """Return one that is far out in either tail."""
        zero, infinity = torch.tensor([[0.0], [math.inf]], dtype=torch.float64)
        event, rare = (Event(-infinity, zero), p) if p < 0.5 else (Event(zero, infinity), 1 - p)
        tail = self.tail([place], event, probability=rare)
        margin, (below, above) = tail.quantile(rare)
        if p < 0.5:
            return tail.event.below[0] + margin, StandardErrors(below, above)
        return tail.event.above[0] - margin, StandardErrors(above, below)


def if_picklable(value: Any) -> Any:
    """A constraint may be a local function. A result that was found with it must still pickle."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError):
        return None
    return value
