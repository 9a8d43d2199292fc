"""Where runs succeed, as the runs that failed show."""

import torch
from torch import Tensor

from ._classifier import Classifier
from ._coordinates import Coordinates

_NEIGHBOURS = 3  # A failure is a lost sample if so many of the nearest runs succeeded.
_LEAST_LOST = 0.01
# Tuning alone gains nearly this in the log score of runs that are lost at random. Less is asked of
# a few runs, which cannot show so much.
_LEAD, _LEAD_OF_A_RUN = 3.0, 1 / 6
_MOST_POINTS = 1000  # Those nearest to a run of the other kind are kept.
_BLOCK_ENTRIES = 2**22


class SuccessModel:
    """A run is lost by chance, or it fails because of its setting::

        P(success) = (1 - share of lost runs) Phi(score)

    While every failure lies among successes, they count as lost, and close no region. Otherwise a
    classifier is fitted, which allows for as many lost runs, and gives the argument of Phi. It
    must predict the runs that are left out better than one rate of loss does.

    Attributes:
        succeeded: The raw points of the successes.
        has_region: Whether some failures were not lost by chance.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(self, coordinates: Coordinates, succeeded: Tensor, failed: Tensor) -> None:
        self._coordinates, self.succeeded, n = coordinates, succeeded, len(succeeded)
        Z = coordinates(torch.cat([succeeded, failed]))
        self._labels = {j: Z[:, j].unique() for j in coordinates.categories}
        features = self._features(Z)
        gaps = torch.cdist(features[n:], features)
        nearest = gaps.topk(min(_NEIGHBOURS + 1, len(Z)), largest=False).indices
        lone = int(((nearest >= n).sum(1) <= 1).sum())
        self._kept, self.has_region = n / len(Z), False
        if lone == len(failed):
            return
        rows = torch.cat([gaps[:, :n].amin(0), gaps[:, :n].amin(1)]).argsort(stable=True)
        rows, lost = rows[:_MOST_POINTS], max(lone / len(Z), _LEAST_LOST)
        sizes = [1] * len(coordinates.ordered) + [len(each) for each in self._labels.values()]
        groups, signs = torch.repeat_interleave(rows.new_tensor(sizes)), 1 - 2 * (rows >= n).to(Z)
        self._classifier = Classifier(features[rows], groups, signs, lost)
        # By one rate alone, a sign has the chance (its other cases + 1/2) / (all others + 1).
        alike = (signs == signs[:, None]).sum(1)
        lead = self._classifier.log_score - ((alike - 0.5) / len(signs)).log().sum()
        if lead > min(_LEAD, _LEAD_OF_A_RUN * len(signs)):
            self._kept, self.has_region = 1 - lone / len(Z), True

    def _features(self, Z: Tensor) -> Tensor:
        """Labels have no order, so any two that differ are as far apart as the ends of a range."""
        flags = [(Z[:, j, None] == own).to(Z) / 2**0.5 for j, own in self._labels.items()]
        return 12**0.5 * torch.cat([Z[:, self._coordinates.ordered] - 0.5, *flags], 1)

    def probability(self, X: Tensor) -> Tensor:
        """Return it at `... x d` raw points."""
        if not self.has_region:
            return torch.full_like(X[..., 0], self._kept)
        return self._kept * torch.special.ndtr(self.score(X))

    def score(self, X: Tensor) -> Tensor:
        """Return the argument of Phi."""
        Z = self._coordinates.encode(X).reshape(-1, X.shape[-1])
        blocks = Z.split(_BLOCK_ENTRIES // _MOST_POINTS)
        scores = [self._classifier.score(self._features(block)) for block in blocks]
        return torch.cat(scores).reshape(X.shape[:-1])
