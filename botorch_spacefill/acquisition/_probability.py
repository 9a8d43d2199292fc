"""The acquisition function for a probability of failure."""

import math
from typing import Any

import numpy as np
import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from torch import Tensor
from torch.special import ndtr

from .._utils.inputs import TensorLike
from ..analysis._rare.event import Event, Joint, read_event
from ..analysis._rare.source import RareEvents
from ..analysis._rare.tail import LIGHT
from ..measures import Measure
from ..measures._convert import MeasureLike
from ..models import Surrogate
from ..models._average import Average
from ..models._gp import GaussianProcess, Values
from ..quadrature._model.reader import read_observable
from ..quadrature._model.reading import ModelReading, Output
from ..quadrature._pairing import measure_for
from ..quadrature._reduction import NodeSet, WeightedVariance
from ._ax import default_measure, saved_by_ax
from ._variance_reduction import VariancePart, VarianceReduction

_NODES, _MASSES = np.polynomial.legendre.leggauss(8)


def resolved(scores: Tensor, share: Tensor) -> Tensor:
    """Return the variance of ``P(f < t)``, once an observation explains this share r of f's own.

    For the score h of t under f, it is the covariance of two indicators whose correlation is r::

        integral from 0 to asin(r) of exp(-h² / (1 + sin a)) da / (2 pi)

    At r = 1 that is ``p (1 - p)``. The integrand is smooth, so a short Gauss rule serves.
    """
    angle = share.clamp(0, 1 - 1e-12).asin()
    sines = (angle[..., None] * share.new_tensor((1 + _NODES) / 2)).sin()
    heights = (-scores.square()[..., None] / (1 + sines)).exp()
    return angle * (heights @ share.new_tensor(_MASSES)) / (4 * math.pi)


class Ambiguity(WeightedVariance):
    """The weighted sum over nodes of ``p (1 - p)``, as it is expected after any pending points.

    Args:
        scores, first: The limit's scores at the nodes, and the variances there, without those.
    """

    def __init__(
        self, gp: GaussianProcess, nodes: NodeSet, weights: Tensor, scores: Tensor, first: Tensor
    ) -> None:
        super().__init__(gp, nodes, weights)
        self._nodes, self._scores, self._first = nodes, scores, first
        self._share = 1 - gp.variances(self.targets) / first
        self._resolved = resolved(scores, self._share)
        self.variance = (weights * (resolved(scores, torch.ones_like(first)) - self._resolved)).sum(
            -1
        )

    def extend(self, Z: Tensor, noise: Tensor) -> "Ambiguity":
        return Ambiguity(
            self.gp.expecting(Z, noise), self._nodes, self.weights, self._scores, self._first
        )

    def _gain(self, explained: Tensor, span: slice) -> Tensor:
        share = self._share[..., span] + explained / self._first[..., span]
        return resolved(self._scores[..., span], share) - self._resolved[..., span]


@saved_by_ax
class qProbabilityVarianceReduction(VarianceReduction):
    """The share of the doubt about a probability that observing q points is expected to remove.

    With p(x) the model's chance that the event occurs at x, the doubt is::

        H = integral of p(x) (1 - p(x)) dmu(x),    value = 1 - E[H after the points] / H

    H bounds the variance of the probability, and this is the stepwise uncertainty reduction of
    Bect, Ginsbourger, Li, Picheny and Vazquez. The integral is taken on up to 384 nodes, which
    importance sampling finds however rare the event is. Of two limits on one output, the nearer
    counts at each node. Of several outputs, each counts where the others leave the event open.

    The value lies in [0, 1]. Pending points count as part of the batch, and the members of an
    ensemble are averaged. The model is read once, at construction. The limits are those of
    :class:`qIntegralVarianceReduction`.

    Args:
        model: A `Surrogate`, an exact GP that `integrate` has a closed form for, or a list.
        measure: The distribution of the raw inputs.
        above, below, joint: The event, as in :func:`failure_probability`.
        X_pending: `p x d` points that have been chosen but not yet observed.

    Attributes:
        nodes: Those `k x d` points. The best points lie among them, so they make good starts.

    Example:
        >>> from botorch_spacefill import GaussianMeasure, fit_surrogate
        >>> from botorch_spacefill import qProbabilityVarianceReduction
        >>> X, measure = torch.linspace(-4, 4, 6).double()[:, None], GaussianMeasure([0.0], [1.0])
        >>> model = fit_surrogate(X, X + X.sin(), measure, noisy=False)
        >>> acquisition = qProbabilityVarianceReduction(model, measure, above=2.5)
        >>> near, far = acquisition(X.new_tensor([[[1.5]], [[-1.5]]]))  # The limit lies at 1.5.
        >>> bool(near > 0.3 and far < 0.01)
        True
    """

    _DERIVED = (*VarianceReduction._DERIVED, "nodes", "_tail")

    def __init__(
        self,
        model: Model,
        measure: MeasureLike,
        *,
        above: Any = None,
        below: Any = None,
        joint: Joint = "any",
        X_pending: TensorLike | None = None,
    ) -> None:
        measure = measure_for(model, measure)
        measure._check_probability("qProbabilityVarianceReduction")
        names = model._output_names if isinstance(model, Surrogate) else None
        event = read_event(above, below, joint, names, model.num_outputs)
        super().__init__(model, measure, X_pending, None, False, {"event": tuple(event)})

    def _read_parts(  # type: ignore[override]
        self, model: Model, measure: Measure, event: Any, **_: Any
    ) -> list[VariancePart]:
        readings, rare = read_observable(model, measure, False), RareEvents(model, measure)
        event = Event(event[0].to(measure.device), event[1].to(measure.device), event[2])
        # The elements of a batch share their nodes, which lie wherever any of them is in doubt.
        beliefs = rare.beliefs
        firsts = np.cumsum([0, *(belief.shape[-1] for belief in beliefs)])
        outputs = [
            f + k % b.shape[-1]
            for f, b in zip(firsts, beliefs, strict=False)
            for k in range(b.pooled_shape.numel())
        ]
        joint: Joint = event.joint if len(outputs) == firsts[-1] else "any"
        self._tail = tail = rare.tail(
            None, Event(event.above[outputs], event.below[outputs], joint), effort=LIGHT
        )
        self.nodes, weights = tail.nodes.points, tail.nodes.weights / tail.nodes.weights.sum()

        pairs = [(reading, output) for reading in readings for output in reading.outputs]
        widths = [reading.width for reading, _ in pairs]
        limits = zip(event.above.split(widths), event.below.split(widths), strict=True)
        scores = [
            _scores(*pair, self.nodes, Event(*own)) for pair, own in zip(pairs, limits, strict=True)
        ]
        # The others leave the event open if none fails, or for "all" if they all do.
        is_open = [ndtr(each if event.joint == "any" else -each).square() for each in scores]
        parts = []
        for k, ((reading, output), own) in enumerate(zip(pairs, scores, strict=True)):
            others = math.prod(
                (each.prod(-2, True) for j, each in enumerate(is_open) if j != k), start=weights
            )
            is_self = torch.eye(reading.width, dtype=torch.bool, device=own.device)[..., None]
            shares = others * is_open[k].unsqueeze(-3).masked_fill(is_self, 1).prod(-2)
            shares, own = (each.squeeze(-2) for each in (shares, own))
            nodes = NodeSet(reading.transform(self.nodes))
            first = output.gp.variances(output.gp.project(nodes)).clamp_min(1e-300).expand_as(own)
            whole, noise = (
                Ambiguity(output.gp, nodes, shares, own, first),
                reading.usual_noise(output),
            )
            parts.append(VariancePart(reading, whole, whole, noise, own.new_ones(())))
        return parts


def _scores(reading: ModelReading, output: Output, X: Tensor, event: Event) -> Tensor:
    """Return the `batch x m x k` margins at k points, in the GP's standard deviations."""
    mean, variance = reading.moments(output, Values(reading.transform(X)), joint=False)
    if isinstance(output.gp, Average):  # A limit that its scale cannot hold is never reached.
        scale, middle = output.gp.sample.scale, output.gp.sample.raw.median()
        ends = ((scale.forward(each), (each - middle) * math.inf) for each in event[:2])
        event = Event(*(own.where(own.isfinite(), beyond) for own, beyond in ends))  # type: ignore[arg-type]
    return (event.margins(mean) / variance.clamp_min(1e-300).sqrt()).clamp(-37, 37)


@acqf_input_constructor(qProbabilityVarianceReduction)
def _construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]] | Tensor | None = None,
    measure: MeasureLike | None = None,
    above: Any = None,
    below: Any = None,
    joint: Joint = "any",
    X_pending: Tensor | None = None,
    training_data: Any = None,
    target_fidelities: dict[int, float] | None = None,
) -> dict[str, Any]:
    measure = default_measure(measure, bounds, training_data, target_fidelities)
    return {
        "model": model,
        "measure": measure,
        "above": above,
        "below": below,
        "joint": joint,
        "X_pending": X_pending,
    }
