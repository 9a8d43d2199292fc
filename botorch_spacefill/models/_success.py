"""Where runs succeed, as the runs that failed show."""

import torch
from torch import Tensor

from ._coordinates import Coordinates
from ._data import Data
from ._fitting.members import Part, Sample
from ._fitting.weighing import average_of, fit_sample
from ._gp import Values

_NEIGHBOURS = 3  # A failure is a lost sample if so many of the nearest runs succeeded.
_FAMILIES = 3  # Only the likeliest are kept, since a search asks for the chance at every step.
_BLOCK_ENTRIES = 2**22


class SuccessModel:
    """A run is lost by chance, or it fails because of its setting::

        P(success) = (1 - share of lost runs) Phi(mean / sqrt(variance + noise))

    A failure among successes counts as lost, and so closes no region. A noisy average of GPs is
    fitted to -1 at each other failure, and to 1 at each success. A run succeeds if a new value of
    that is positive.

    Attributes:
        succeeded: The raw points of the successes.
        has_region: Whether some failures were not lost by chance.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, coordinates: Coordinates, succeeded: Tensor, failed: Tensor) -> None:
        self._coordinates, self.succeeded, n = coordinates, succeeded, len(succeeded)
        Z = coordinates(torch.cat([succeeded, failed]))
        # Labels have no order, so any two that differ are as far apart as the ends of a range.
        gaps = torch.cdist(Z[n:, coordinates.ordered], Z[:, coordinates.ordered]).square()
        gaps += torch.cdist(Z[n:, coordinates.categories], Z[:, coordinates.categories], p=0)
        nearest = gaps.topk(min(_NEIGHBOURS + 1, len(Z)), largest=False).indices
        regional = failed[(nearest >= n).sum(1) > 1]
        self._kept, self.has_region = (n + len(regional)) / len(Z), len(regional) > 0
        if self.has_region:
            X = torch.cat([succeeded, regional])
            labels = torch.ones_like(X[:, :1])
            labels[n:] = -1
            sample = Sample(coordinates, Data(X, labels, None, True), coordinates(X), 0)
            leaders = fit_sample(sample).leaders()[:_FAMILIES]
            self._average = average_of(sample, [Part(m, sample.y, w) for w, m in leaders], {})

    def probability(self, X: Tensor) -> Tensor:
        """Return it at `... x d` raw points."""
        if not self.has_region:
            return torch.full_like(X[..., 0], self._kept)
        return self._kept * torch.special.ndtr(self.score(X))

    def score(self, X: Tensor) -> Tensor:
        """Return the argument of Phi."""
        average, Z = self._average, self._coordinates.encode(X).reshape(-1, X.shape[-1])
        size, scores = max(_BLOCK_ENTRIES // (len(average.parts) * average.sample.Z.numel()), 1), []
        for block in Z.split(size):
            mean, variance = average.moments(Values(block), joint=False)
            scores.append(mean / (variance + average.noise).sqrt())
        return torch.cat(scores).reshape(X.shape[:-1])
