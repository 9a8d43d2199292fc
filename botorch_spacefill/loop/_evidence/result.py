"""What a search for the evidence returns."""

from torch import Tensor

from ...analysis import Estimate
from ...measures import DiscreteMeasure


class Evidence(Estimate):
    """What :func:`log_evidence` returns: an :class:`Estimate` of ``log Z``, and the run behind it.

    Its constructor is private.

    Attributes:
        posterior: Up to 8,192 weighted points of the model's posterior, with the prior's names.
        X: The `n x d` points evaluated.
        Y: Their n log-likelihoods, in float64.
        X_failed: The points whose values were NaN or plus infinity.
        is_settled: False if the run gave reasons to distrust it. A warning has then named them.

    Example:
        >>> from botorch_spacefill import DiscreteMeasure, log_evidence
        >>> coins = DiscreteMeasure({"heads": [0.25, 0.75]})
        >>> result = log_evidence(lambda X: 2 * X[:, 0].log(), coins, 2)
        >>> result.posterior.names, sorted(result.posterior.weights.round(decimals=2).tolist())
        (('heads',), [0.1, 0.9])
    """

    def __init__(
        self,
        estimate: Estimate,
        posterior: DiscreteMeasure,
        data: tuple[Tensor, ...],
        settled: bool,
    ) -> None:
        vars(self).update(vars(estimate))
        self.posterior, (self.X, self.Y, self.X_failed), self.is_settled = posterior, data, settled

    def __repr__(self) -> str:
        value, interval = self._cells(())
        failed = f", of which {len(self.X_failed)} failed" * bool(len(self.X_failed))
        count = len(self.X) + len(self.X_failed)
        lines = [f"log evidence {value}, 95% interval {interval}, from {count} evaluations{failed}"]
        return "\n".join([*lines, *self._notes])
