"""What the chance of a failed run takes from an acquisition function's value."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.inputs import Array
from ..analysis._marginal import MarginalModel
from ..embedding._integrators.grids import replace_by_nodes
from ..models import Surrogate
from ..quadrature._model.averaging import interleave
from ._score import Score, models_of, unwrapped

# A barrier begins where the chance of success is this share of that at a typical success.
# Weighing by the chance is not enough: where nothing is ever measured, the value never falls.
_LEAST_CHANCE = 0.55
_BARRIER = 50.0  # Its height, in spreads of the function, at one standard deviation past the edge.
_KNEE = 3.0  # A logarithm that falls by less is hardly squeezed.
_USUAL = 0.75  # This quantile of the values at some probes is that of a fair point.
_CONDITIONS = 16  # So many stand for the inputs that a model from `marginalize` averages over.


class Risk:
    """Maps a value a, at a point whose chance of success is ``p = Phi(s)``, to::

        usual + p (a - usual) - barrier max(edge - s, 0)^2

    A failed run gains nothing, and so is worth the usual value of a fair point. If the function
    is a logarithm, the first two terms are ``a + log p``. Under a sure model that falls by millions
    at the safe points, and would outweigh any barrier. So its fall from the best probe is first
    squeezed by an inverse hyperbolic sine.

    Args:
        scores: For each model with failures, the map from points to s, and its s at the edge.
        values: The function's, at the probes.
    """

    def __init__(
        self, scores: list[tuple[Callable[[Tensor], Tensor], float]], values: Array, is_log: bool
    ) -> None:
        self._scores, self._is_log = scores, is_log
        values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
        self._usual, self._best = float(np.quantile(values, _USUAL)), float(values.max())
        self._barrier = _BARRIER * (1.0 if is_log else float(np.ptp(values)) or 1.0)

    def __call__(self, values: Tensor, X: Tensor) -> Tensor:
        """Weigh the b values of `b x q x d` points."""
        scores = torch.stack([score(X) for score, _ in self._scores])
        edges = scores.new_tensor([edge for _, edge in self._scores])[:, None, None]
        barrier = self._barrier * (edges - scores).amax(0).relu().square().sum(-1)
        log_chance = torch.special.log_ndtr(scores.amin(0)).mean(-1)
        if self._is_log:
            squeezed = _KNEE * ((self._best - values).relu() / _KNEE).asinh()
            return values.clamp_min(self._best) - squeezed + log_chance - barrier
        return values + log_chance.expm1() * (values - self._usual).relu() - barrier


def with_risk(score: Score, probes: Callable[[], Array]) -> Score:
    """Return a score that allows for failures, if any of its models has seen some."""
    inner, fixers = unwrapped(score.function)

    def completed(of_model: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        for fixer in fixers:
            X = fixer._construct_X_full(X)
        return of_model(X)

    found = [each for model in models_of(inner) for each in _scores(model)]
    if not found or not len(points := probes()):
        return score
    scores: Any = [(partial(completed, of_model), edge) for of_model, edge in found]
    count = getattr(inner, "get_augmented_q_batch_size", int)(1)  # Fantasies end at the probe.
    values = score(points[:, None].repeat(count, 1))
    return score.weighed(Risk(scores, values, bool(getattr(inner, "_log", False))))


def at_risk(model: Surrogate, X: Tensor, values: Tensor) -> Tensor:
    """Return the values of `k x d` candidates, less what their risk under a model takes."""
    if not (found := _scores(model)):
        return values
    return Risk(found, values.cpu().numpy(), False)(values, X[:, None])


def _scores(model: Any) -> list[tuple[Callable[[Tensor], Tensor], float]]:
    if isinstance(model, MarginalModel):
        parts = [part for part in model._parts if part.source is not None]
        return [(_averaged(s, part), edge) for part in parts for s, edge in _scores(part.source)]
    success = model._fitted.success if isinstance(model, Surrogate) else None
    if success is None or not success.has_region:
        return []
    typical = torch.special.ndtr(success.score(success.succeeded).median())
    return [(success.score, float(torch.special.ndtri(_LEAST_CHANCE * typical)))]


def _averaged(score: Callable[[Tensor], Tensor], part: Any) -> Callable[[Tensor], Tensor]:
    nodes = replace_by_nodes(part.measure, _CONDITIONS, None)
    return lambda X: (
        score(interleave(X.unsqueeze(-2), part.average.dims, nodes.points)) @ nodes.weights.double()
    )
