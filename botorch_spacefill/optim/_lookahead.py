"""One-shot functions, such as the knowledge gradient, which also take a point for each fantasy."""

from typing import Any

import numpy as np
import torch
from botorch.acquisition import OneShotAcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from .._utils.inputs import Array
from ._score import Score, unwrapped
from ._search import QUICK, Finder, spread_out

_ENDINGS, _APART = 8, 0.05  # So many good points at each of two distances, in unit coordinates.
_FOLLOWING = 1 / 2, 1 / 4, 1 / 8, 1 / 16  # With a smaller share, the candidate explores more.


def check_one_shot(function: Any) -> None:
    """Refuse a one-shot function unless it takes one extra point for each fantasy.

    Only then do the extra points' values add up, so that each can be chosen by itself.
    """
    if not isinstance(inner := unwrapped(function)[0], OneShotAcquisitionFunction):
        return
    if inner is not function:
        raise UnsupportedError(
            f"{type(function).__name__} hides the extra points that {type(inner).__name__} takes. "
            "Pass that function itself; `fixed_features` can hold a column."
        )
    count = inner.get_augmented_q_batch_size(1) - 1
    if count != np.prod(getattr(inner, "num_fantasies", count)):
        raise UnsupportedError(
            f"{type(inner).__name__} takes several points for each fantasy, which this search "
            "cannot choose well. On a box, use botorch.optim.optimize_acqf. Otherwise use "
            "qKnowledgeGradient, or qLogNoisyExpectedHypervolumeImprovement for several objectives."
        )


def best_looking_ahead(score: Score, finder: Finder, taken: Array) -> tuple[Array | None, Score]:
    """Return the best candidate, and the score under which it is.

    Each fantasy ends on one of a few good points of the space, or follows the candidate. Those
    choices and the candidate are improved in turn, so the value is a lower bound.
    """
    if not len(probes := finder.some_points()):
        return None, score
    fantasies = _Fantasies(score, finder, probes[0])
    # The fantasies that would most like to end on a point are those with the luckiest values.
    luck = (-fantasies.worths(probes[-1])[:, -1]).argsort().argsort()
    found = []
    for share in _FOLLOWING:
        choices = np.where(luck < share * len(luck), -1, 0)
        if (x := finder.best(fantasies.ending_on(choices), taken, QUICK)) is None:
            return None, score
        own = fantasies.ending_on(fantasies.worths(x).argmax(1))
        found.append((own(x[None])[0], x, own))
    value, x, own = max(found, key=lambda each: each[0])
    better = finder.best(own, taken)
    return better if better is not None and own(better[None])[0] > value else x, own


class _Fantasies:
    """The points on which a fantasy may end. The last choice is the candidate itself."""

    def __init__(self, score: Score, finder: Finder, candidate: Array) -> None:
        self._score, self._count = score, score.function.get_augmented_q_batch_size(1) - 1

        def all_ending_on(X: Tensor) -> Tensor:
            return torch.cat(
                [score.tensor(candidate).expand_as(X), X.expand(-1, self._count, -1)], 1
            )

        ending = Score(score.function, score.like, all_ending_on).weighed(score.risk)
        X = finder.ranked(ending, candidate[None][:0])[0]
        Z = finder.coordinates(X, list(range(len(candidate))))
        self._endings = X[np.union1d(*(spread_out(Z, _ENDINGS, k * _APART) for k in (1, 4)))]

    def ending_on(self, choices: Array) -> Score:
        """Return the score of a candidate, if each fantasy makes its choice."""
        score, places = self._score, choices % (len(self._endings) + 1)
        others = score.tensor(self._endings[places.clip(None, len(self._endings) - 1)])
        follows = score.tensor(places == len(self._endings))[:, None] > 0
        return Score(
            score.function, score.like, lambda X: torch.cat([X, X.where(follows, others)], 1)
        ).weighed(score.risk)

    def worths(self, candidate: Array) -> Array:
        """Return the value under each fantasy's every choice, while the others make the first.

        The fantasies' values add up, so each can be judged by itself.
        """
        options, each = np.vstack([self._endings, candidate]), np.arange(self._count)
        trials = np.vstack([candidate, *[options[0]] * self._count])
        trials = np.tile(trials, (self._count, len(options), 1, 1))
        trials[each, :, 1 + each] = options
        score = self._score.weighed(None)
        return score(trials.reshape(-1, *trials.shape[2:])).reshape(self._count, -1)
