"""What a search for a probability of failure returns."""

from typing import Any

import torch
from torch import Tensor

from ...analysis import Estimate
from ...analysis._rare.event import Event
from ...analysis._rare.scores import Scores
from ...analysis._rare.source import if_picklable
from ...analysis._rare.tail import LIGHT
from ...models import Surrogate
from ...models._data import Data
from .fit import Assessment, fit_margins

_HISTORY = 8


class FailureProbability(Estimate):
    """What :func:`failure_probability` returns: an :class:`Estimate`, and the run behind it.

    Its constructor is private.

    Attributes:
        is_converged: Whether the run has passed the tests at which a `tolerance` stops it. If not,
            a warning has said why.
        X: The `n x d` points evaluated.
        Y: Their n or `n x m` values, in float64.
        X_failed: The points at which the function gave NaN or infinity. Where most runs do, the
            interval allows for all of them to be failures.
        surrogate: The model of the values. It is accurate only near the limits. Where the function
            is clipped or returns a code, it continues the smooth margin.
        likeliest: `k x d` points on the model's boundary, one for each region of failure that has
            1% of the probability, the largest first. Each is near the region's most probable point,
            in the inputs' normal scores.

    Example:
        >>> from scipy import stats
        >>> from botorch_spacefill import failure_probability
        >>> inputs = [stats.norm()] * 2
        >>> result = failure_probability(lambda X: 4 - X.sum(1), inputs, 20, below=0, seed=0)
        >>> result.is_converged, result.likeliest.round(decimals=1).tolist()
        (True, [[2.0, 2.0]])
    """

    def __init__(
        self,
        estimate: Estimate,
        notes: list[str],
        surrogate: Surrogate,
        data: tuple[Tensor, ...],
        context: tuple[Any, ...],
    ) -> None:
        vars(self).update(vars(estimate), _notes=tuple(notes))
        self.X, self.Y, self.X_failed, self.likeliest = data
        self.surrogate, self.is_converged = surrogate, not notes
        self._measure, self._event, self._initial = context

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_measure": if_picklable(self._measure)}

    @torch.no_grad()
    def _history(self) -> dict[int, Estimate]:
        """Return the estimates from the first runs, at several sizes. Each takes a fit."""
        if self._measure is None:
            raise ValueError("This result was pickled without its measure, so it has no history.")
        fitted, event, n = self.surrogate._fitted, Event(*self._event), len(self.X)
        X, Y, scores = self.X.double(), self.Y.reshape(n, -1), Scores.of(self._measure)
        found: dict[int, Estimate] = {}
        for size in (
            torch.linspace(min(max(self._initial, 2), n), n, _HISTORY).long().unique()[:-1].tolist()
        ):
            data = Data(X[:size], Y[:size], None, fitted.data.noisy)
            model = fit_margins(fitted.coordinates.as_stated(), data, event, fitted.names, X[:0])
            found[size] = Assessment(model, self._measure, event, LIGHT, scores).estimate
        return found | {n: self}

    def __repr__(self) -> str:
        value, interval = self._cells(())
        failed = f", of which {len(self.X_failed)} gave no value" if len(self.X_failed) else ""
        count = len(self.X) + len(self.X_failed)
        line = f"probability of failure {value}, 95% interval {interval}, from {count} evaluations"
        return "\n".join([line + failed, *self._notes])
