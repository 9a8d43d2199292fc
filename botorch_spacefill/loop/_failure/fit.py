"""A model of the runs, and what it says of the probability of failure."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..._utils.threads import quietly
from ...analysis import Estimate
from ...analysis._estimate import StandardErrors
from ...analysis._rare.event import Event
from ...analysis._rare.scores import Scores
from ...analysis._rare.source import RareEvents
from ...analysis._rare.tail import NORMAL_REACH, Effort, Tail
from ...measures import Measure
from ...models import Surrogate
from ...models._coordinates import Coordinates
from ...models._data import Data, Request, prepared
from ...models._fitted import Fitted
from ...models._fitting.outputs import fit_outputs
from .plateaus import continued, plateaus

_SURPRISE = 3.0  # A verdict that is wrong by so many standard deviations refutes a model.
_ROOM = 0.5  # A learnt scale must hold values this share of the runs' range beyond a limit.


def fit_margins(
    coordinates: Coordinates, data: Data, event: Event, names: list[str], failed: Tensor
) -> Surrogate:
    """Return a model of the smooth margins. With plateaus, a first model fills those in."""
    if (sides := plateaus(data.Y, data.X.shape[1] + 2)).any():
        rest = data._replace(Y=data.Y.where(sides == 0, torch.nan))
        others = _fit(coordinates, rest, event, names, failed).posterior(data.X[:, None])
        data = data._replace(Y=continued(data.Y, sides, others, event))
    return _fit(coordinates, data, event, names, failed)


def _fit(
    coordinates: Coordinates, data: Data, event: Event, names: list[str], failed: Tensor
) -> Surrogate:
    """A simulator's extreme values are the point of the study, so none is distrusted.

    A learnt scale that ends near a limit would rule out failures that no run has ruled out.
    """
    with quietly():
        own = prepared(data, names)
    requests = [Request(doubts_values=False)] * len(names)
    averages = fit_outputs(coordinates, own, requests)
    for j, (average, above, below) in enumerate(zip(averages, *event[:2], strict=True)):
        raw, room = average.sample.raw, torch.tensor([-_ROOM, _ROOM]).to(own.Y)
        limits = [
            each for each in (above, below) if each.isfinite() and not raw.min() < each < raw.max()
        ]
        if not all(
            average.sample.scale.holds(each + room * (raw.max() - raw.min())).all()
            for each in limits
        ):
            requests[j] = requests[j]._replace(log=False)
    if any(request.log is False for request in requests):
        averages = fit_outputs(coordinates, own, requests)
    return Surrogate(
        Fitted(own, averages, names, len(own.X), tuple(requests), failed), torch.float64
    )


class Assessment:
    """A surrogate under a measure, with one event."""

    def __init__(
        self,
        model: Surrogate,
        measure: Measure,
        event: Event,
        effort: Effort,
        scores: Scores | None,
    ) -> None:
        field = RareEvents(model, measure).field()
        self.model, self.tail = model, Tail(field, scores, event, effort)

    @cached_property
    def hidden(self) -> Tensor:
        """The probability of the safe points at which runs mostly give no value."""
        (X, weights, _), Y = self.tail.replicates[0], self.tail.values[0]
        if (failed := self.model._fitted.failed) is None or not len(failed):
            return weights.new_zeros(())
        is_mute = self.model.success_probability(X).flatten() < 0.5
        return weights[is_mute & ~self.tail.event.occurs(Y)].sum()

    @cached_property
    def estimate(self) -> Estimate:
        """A run often gives no value because the system fails, so the interval allows for that."""
        value, (below, above), is_bound = self.tail.probability()
        errors = StandardErrors(below, above + self.hidden / NORMAL_REACH)
        options: dict[str, Any] = {"freedom": self.tail.field.freedom, "dtype": torch.float64}
        sides = value.new_tensor(float(is_bound))
        return Estimate(value.clamp_max(1), errors, limits=(0, 1), sides=sides, **options)

    def is_refuted_by(self, X: Tensor, Y: Tensor) -> bool:
        """Whether some of these runs fail where the model was sure of safety, or the reverse."""
        levels = torch.special.ndtr(X.new_tensor([-_SURPRISE, _SURPRISE]))
        ends = self.model.posterior(X[:, None], observation_noise=True).quantile(levels)
        lower, upper = ends[:, :, 0].mT
        event = self.tail.event
        return bool((event.occurs(Y.T.clamp(lower, upper)) != event.occurs(Y.T)).any())
