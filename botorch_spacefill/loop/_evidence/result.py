"""What a search for the evidence returns."""

from typing import Any

from torch import Tensor

from ..._storage.loop import upgrade_evidence
from ..._tables.description import Description
from ...analysis import Estimate
from ...analysis._outputs import MOST_LISTED_INPUTS
from ...measures import DiscreteMeasure, Measure
from ...measures._support import list_support


def posterior_of(
    points: Tensor, weights: Tensor, prior: Measure, description: Description
) -> DiscreteMeasure:
    """Return the posterior on these points, which must be in the order in which they were drawn."""
    posterior = DiscreteMeasure(points.to(prior.dtype), weights)._described(description.as_listed())
    is_listed = list_support(prior._simplify(), MOST_LISTED_INPUTS) is not None
    if is_listed and not prior._samples_within():
        posterior._sampled_rows = ()  # Set on the object, so that its pickle says so too.
        return posterior
    return posterior._as_sample()


class Evidence(Estimate):
    """What :func:`log_evidence` returns: an :class:`Estimate` of ``log Z``, and the run behind it.

    Its constructor is private.

    Attributes:
        posterior: Weighted points of the model's posterior, with the prior's names. Unless the
            prior is a list of points, they are a sample of up to 8,192, whose error the analyses
            and :func:`integrate` include.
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgrade_evidence(state))

    def __repr__(self) -> str:
        value, interval = self._cells(())
        failed = f", of which {len(self.X_failed)} failed" if len(self.X_failed) else ""
        count = len(self.X) + len(self.X_failed)
        lines = [f"log evidence {value}, 95% interval {interval}, from {count} evaluations{failed}"]
        return "\n".join([*lines, *self._notes])
