"""The probability of a rare event under a model, and the model's doubt about it."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..._utils.random import sobol, substream
from ...measures._base import REPLICATES
from ...measures._support import SAMPLE_SEED
from ...quadrature._model.warped import resampled
from .._estimate import StandardErrors
from .._outputs import Inputs
from .event import Event
from .field import Field
from .proposal import NormalMixture, adapted
from .scores import Scores

NORMAL_REACH = 1.959  # A 95% interval reaches more standard errors than this.
FEW_EVENTS = 100  # The spread of eight replicates is unreliable with fewer, so Poisson's is used.
_DOUBT = 2.5  # A point is in doubt if so many standard deviations would change its verdict.
_DOUBT_SHARE = 0.35  # Of the points, for where the event may occur, beside where the mean says so.
_VERDICTS, _ANCHORS = 16, 128
_BULK, _LEAST_LEVEL, _STEEPER = 2**13, 2e-3, 2.0


class Effort(NamedTuple):
    round: int  # The points of a round that adapts the proposal.
    replicate: int  # Those of each replicate of the estimate.
    screened: int  # Those among which the doubtful ones are found,
    nodes: int  # and so many of them stand for the doubt.


FULL, LIGHT = Effort(2048, 8192, 8192, 1024), Effort(768, 1024, 3072, 384)


class TailSample(NamedTuple):
    """Feasible points, with weights whose sum over an event is its probability."""

    points: Tensor
    weights: Tensor
    scores: Tensor  # Or the points again, if the measure has none.


class Tail:
    """A sample of the inputs that is dense where an event occurs, or may occur.

    Args:
        scores: Those of the field's measure. Without any, a plain sample serves.
        probability: If it is given, the event's one limit moves until it has about this.
    """

    def __init__(
        self,
        field: Field,
        scores: Scores | None,
        event: Event,
        effort: Effort = FULL,
        seed: int = SAMPLE_SEED,
        probability: float | None = None,
    ) -> None:
        self.field, self.scores, self._effort, self._seed = field, scores, effort, seed
        device = field.seen.device
        self.event = Event(event.above.to(device), event.below.to(device), event.joint)
        if scores is not None:
            self._proposal = self._adapted(scores, probability)

    def margin(self, Y: Tensor) -> Tensor:
        """Return it for `... x m x n` values, in the outputs' standard deviations."""
        return self.event.joined(self.event.margins(Y) / self.field.units)

    def _adapted(self, scores: Scores, probability: float | None) -> NormalMixture:
        def margin(z: Tensor, seed: int, is_drawn: bool = False) -> Tensor:
            (X, is_feasible), margins = scores(z), torch.full_like(z[:, 0], math.inf)
            if len(X := X[is_feasible]):
                Y = (
                    self.field.shifted(X, self._shifts(1, len(X), seed))[0]
                    if is_drawn
                    else self.field.mean(X)
                )
                margins[is_feasible] = self.margin(Y)
            return margins

        sizes = scores.dim, scores.device, self._effort.round
        own, level = adapted(margin, *sizes, self._seed, probability and probability * scores.mass)
        if probability is not None:
            shift = level * self.field.units[:, 0]
            self.event = Event(self.event.above - shift, self.event.below + shift)
        doubted, _ = adapted(
            lambda z, seed: margin(z, seed, True), *sizes, substream(self._seed, 99)
        )
        return own.mixed(doubted, _DOUBT_SHARE)

    def _shifts(self, s: int, n: int, seed: int) -> Tensor:
        """Return `s x m x n` independent normal scores, cut off where no interval reaches."""
        generator = torch.Generator().manual_seed(seed)
        z = torch.randn(s, len(self.field.seen), n, generator=generator, dtype=torch.float64)
        return z.clamp(-_DOUBT, _DOUBT).to(self.field.seen.device)

    def _sample(self, n: int, seed: int) -> TailSample:
        assert self.scores is not None
        z, weights = self._proposal.sample(n, seed)
        X, is_feasible = self.scores(z)
        return TailSample(X[is_feasible], weights[is_feasible] / self.scores.mass, z[is_feasible])

    @cached_property
    def replicates(self) -> list[TailSample]:
        """Independent samples, or else all the points of the measure as a single one."""
        if self.scores is None:
            points, weights = Inputs.of(self.field.measure, 4 * self._effort.replicate)
            return [TailSample(X, weights, X) for X in points]
        seeds = (substream(self._seed, 100 + k) for k in range(REPLICATES))
        return [self._sample(self._effort.replicate, seed) for seed in seeds]

    @cached_property
    def values(self) -> list[Tensor]:
        """The model's means on each replicate."""
        return [self.field.mean(sample.points) for sample in self.replicates]

    @cached_property
    def nodes(self) -> TailSample:
        """Points whose verdicts are in doubt, drawn by their weights times that doubt.

        A model that is sure of every point gets those that lie nearest to the limit.
        """
        sample = (
            self.replicates[0]
            if self.scores is None
            else self._sample(self._effort.screened, self._seed)
        )
        if len(sample.points) <= self._effort.nodes:
            return sample
        m, n = len(self.field.seen), len(sample.points)
        shifts = ndtri(sobol(_VERDICTS - 2, m, 0, sample.points.device))
        shifts = torch.cat([shifts, shifts.new_tensor([[-_DOUBT], [_DOUBT]]).expand(2, m)])
        margins = self.margin(
            self.field.shifted(sample.points, shifts[..., None].expand(-1, -1, n))
        )
        chance = (margins < 0).double().mean(0)
        doubt = (chance * (1 - chance)).sqrt()
        nearest = margins.abs().amin(0).topk(self._effort.nodes // 8, largest=False).indices
        doubt[nearest] = doubt[nearest].clamp_min(0.01)
        rows, weights = resampled(sample.scores, sample.weights, doubt, self._effort.nodes)
        return TailSample(sample.points[rows], weights, sample.scores[rows])

    @cached_property
    def _draws(self) -> Tensor:
        X = self.nodes.points
        order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0)).to(X.device)
        return self.field.draws(X, X[order[:_ANCHORS]])

    @cached_property
    def _estimates(self) -> Tensor:
        pairs = zip(self.replicates, self.values, strict=True)
        return torch.stack([sample.weights[self.event.occurs(Y)].sum() for sample, Y in pairs])

    @property
    def estimate(self) -> Tensor:
        """The probability under the model's mean."""
        return self._estimates.mean()

    def probability(self) -> tuple[Tensor, StandardErrors, bool]:
        """Return that estimate, its errors, and whether too few points resolve it."""
        value, each = self.estimate, self._estimates
        events = sum(int(self.event.occurs(Y).sum()) for Y in self.values)
        X, weights, _ = self.nodes
        changes = (
            self.event.occurs(self._draws).double() - self.event.occurs(self.field.mean(X)).double()
        ) @ weights
        below, above = StandardErrors.of(changes, each)
        is_sampled = len(each) > 1
        if is_sampled and events < FEW_EVENTS:
            # Two standard errors of this size reach Poisson's limit, which is 3.7 for no event.
            unit = value / events if events else self._least_resolved()
            below, above = (
                side.hypot((math.sqrt(events + 1) + 1) * unit) for side in (below, above)
            )
        if self._is_unproven:
            below = below.maximum(value)
            above = above.maximum((ndtr(self._trend()[0]) - value) / NORMAL_REACH)
        return value, StandardErrors(below, above), is_sampled and events < FEW_EVENTS // 10

    def _least_resolved(self) -> Tensor:
        """Return the weight of the points that came nearest to the event."""
        weights, margins = self.replicates[0].weights, self.margin(self.values[0])
        nearest = margins.topk(min(FEW_EVENTS, len(margins)), largest=False).indices
        return weights[nearest].mean() / len(self.replicates)

    @cached_property
    def _gap(self) -> float:
        """The margin of the runs that came nearest."""
        seen = self.field.seen.nan_to_num(posinf=1e300, neginf=-1e300)
        return float(self.event.joined(self.event.gaps(seen) / self.field.units))

    @property
    def is_unreached(self) -> bool:
        """Whether no run is known to lie in the event."""
        return self._gap >= 0

    @property
    def _is_unproven(self) -> bool:
        return self.is_unreached and not self.field.is_exact

    def _trend(self) -> tuple[Tensor, Tensor]:
        """Return a and b, if the margin goes on falling past the runs as a GP's does not.

        At the normal score s of its level it is ``b (s - a)``, which falls twice as fast as the
        model's does over the last score that the runs cover.
        """
        bulk = self.field.measure._frugal_sample(_BULK, SAMPLE_SEED).detach()
        margins = self.margin(self.field.mean(bulk))
        score = ndtri((margins <= self._gap).double().mean().clamp(_LEAST_LEVEL, 0.5))
        last, before = margins.quantile(ndtr(torch.stack([score, score + 1])))
        slope = (_STEEPER * (before - last)).clamp_min(1e-300)
        return score - last.clamp_min(0) / slope, slope

    def quantile(self, p: float) -> tuple[Tensor, StandardErrors]:
        """Return the margin, in the one output's units, below which the probability is p."""

        def of(margins: Tensor, weights: Tensor) -> Tensor:
            margins, order = margins.sort(-1)
            places = (weights[order].cumsum(-1) < p).sum(-1, True).clamp_max(len(weights) - 1)
            return margins.gather(-1, places)[..., 0]

        margins = [self.event.margins(Y)[0] for Y in self.values]
        weights = [sample.weights for sample in self.replicates]
        each = torch.stack(list(map(of, margins, weights)))
        # A draw moves the whole tail, so it needs points from all of that.
        sample, own = self.replicates[0], margins[0]
        value = of(torch.cat(margins), torch.cat(weights) / len(weights))
        shares = 1 / sample.weights.clamp_min(p / self._effort.nodes)
        rows, shares = resampled(sample.scores, sample.weights, shares, self._effort.nodes)
        near = (own[rows] - value).abs().argsort()[: 2 * _ANCHORS : 2]
        draws = self.event.margins(
            self.field.draws(sample.points[rows], sample.points[rows[near]])
        )[:, 0]
        below, above = StandardErrors.of(of(draws, shares) - of(own[rows], shares), each)
        if self._is_unproven:  # It may lie anywhere from the trend to the most extreme run.
            (zero, slope), unit = self._trend(), self.field.units[0, 0]
            farthest = unit * slope * (ndtri(value.new_tensor(p)) - zero)
            below = below.maximum((value - farthest) / NORMAL_REACH)
            above = above.maximum((unit * self._gap - value) / NORMAL_REACH)
        return value, StandardErrors(below, above)
