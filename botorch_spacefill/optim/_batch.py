"""Choose a batch one point at a time, and the values that all its points share."""

import warnings
from typing import NamedTuple

import numpy as np
from botorch.acquisition import OneShotAcquisitionFunction
from botorch.exceptions import OptimizationWarning
from botorch.exceptions.errors import InfeasibilityError

from .._utils.inputs import Array
from .._utils.progress import progress
from ._lookahead import best_looking_ahead
from ._score import Score
from ._search import QUICK, THOROUGH, Finder, Listed, LocalSearch, spread_out

_THOROUGH_BATCH = 4  # In a larger batch, only the first point gets the thorough search.
# The settings of the shared columns that get a rough batch: as many as make so many points in all,
# within these limits. A list needs no search, so it can afford more.
_ROUGH_POINTS, _LEAST_SETTINGS, _MOST_SETTINGS, _MOST_LISTED_SETTINGS = 192, 6, 12, 192
_FINALISTS, _FINAL_POINTS = 3, 12  # The best of them get a full search, up to so many points.
_APART = 0.1  # Settings that are nearer in unit coordinates are left to `_shifted`.
_FIRST_SHIFT, _LAST_SHIFT, _MOST_SHIFTS = 0.1, 1e-3, 24


class Batch(NamedTuple):
    points: Array  # Fewer than were asked for, if the space ran out.
    gains: Array  # The score of each, with the earlier ones pending.

    def joint_value(self, score: Score) -> float | None:
        """Return the function's value for the whole batch, if it can give one."""
        if len(self.points) == 1:
            return float(self.gains[0])
        is_one_shot = isinstance(score.function, OneShotAcquisitionFunction)
        values = None if is_one_shot else score.of_batches(self.points[None])
        return None if values is None else float(values[0])

    def worth(self, score: Score) -> float:
        value = self.joint_value(score)
        return float(self.gains.sum()) if value is None else value


def greedy_batch(score: Score, finder: Finder, q: int, taken: Array) -> Batch:
    points, gains = taken[:0], list[float]()
    for step in progress(range(q), "Choosing the batch"):
        if step:
            score = score.given(points[-1])
        barred, own = np.vstack([taken, points]), score
        if isinstance(score.function, OneShotAcquisitionFunction):
            x, own = best_looking_ahead(score, finder, barred)
        else:
            x = finder.best(score, barred, QUICK if step and q > _THOROUGH_BATCH else THOROUGH)
        if x is None:
            break
        points, gains = np.vstack([points, x]), [*gains, own(x[None])[0]]
    return Batch(points, np.array(gains))


def check_pending(score: Score, finder: Finder) -> None:
    """Refuse a function that takes no pending points, and point out one that ignores them."""
    if not len(probes := finder.some_points()):
        return
    if isinstance(finder, Listed) or isinstance(score.function, OneShotAcquisitionFunction):
        score.given(probes[0])
        return
    before = score(probes)
    others = np.arange(len(probes)) != before.argmax()
    after = score.given(probes[~others][0])(probes[others])
    if before.min() < before.max() and (after == before[others]).all():
        warnings.warn(
            f"Pending points do not change {type(score.function).__name__}, so the batch will "
            "crowd about one optimum. Use a function that allows for X_pending.",
            OptimizationWarning,
            stacklevel=3,
        )


def shared_batch(score: Score, finder: Finder, q: int, taken: Array, shared: list[int]) -> Batch:
    """Compare settings of the shared columns by rough batches, and fill the best ones properly.

    The best single point does not settle it: its setting may offer no good second one.
    """
    most = _MOST_LISTED_SETTINGS if isinstance(finder, Listed) else _MOST_SETTINGS
    count = min(max(_ROUGH_POINTS // q, _LEAST_SETTINGS), most)
    single = score
    if isinstance(score.function, OneShotAcquisitionFunction):
        single = best_looking_ahead(score, finder, taken)[1]
    contenders, longest = [], Batch(taken[:0], np.empty(0))
    for setting in progress(_settings(single, finder, q, taken, shared), "Comparing settings"):
        try:
            held = finder.holding(dict(zip(shared, setting, strict=True)))
        except InfeasibilityError:  # It is on the edge of the space, and leaves no room.
            continue
        rough = greedy_batch(score, held.shortlist(single, taken, q), q, taken)
        longest = max(longest, rough, key=lambda batch: len(batch.points))
        if len(rough.points) == q:
            contenders.append((rough.worth(score), held, rough))
        if len(contenders) == count:
            break
    if not contenders:
        return longest
    contenders.sort(key=lambda contender: -contender[0])
    batches = [contenders[0][2]]
    for _, held, _ in contenders[: min(max(_FINAL_POINTS // q, 1), _FINALISTS)]:
        if not isinstance(held, Listed):
            batches.append(greedy_batch(score, held, q, taken))
    best = max((batch for batch in batches if len(batch.points) == q), key=lambda b: b.worth(score))
    return _shifted(score, finder, best, taken, shared) if isinstance(finder, LocalSearch) else best


def _settings(score: Score, finder: Finder, q: int, taken: Array, shared: list[int]) -> Array:
    """Return distinct values of the shared columns, the most promising first."""
    X, _ = finder.ranked(score, taken)
    if not isinstance(finder, Listed):
        Z = finder.coordinates(X, shared)
        return X[spread_out(Z, 4 * _MOST_SETTINGS, _APART, fill=True)][:, shared]
    settings, first, counts = np.unique(X[:, shared], axis=0, return_index=True, return_counts=True)
    # If none has enough points, the fullest shows the caller how many there are.
    enough = counts >= min(q, counts.max(initial=0))
    return settings[enough][first[enough].argsort()]


def _shifted(
    score: Score, search: LocalSearch, batch: Batch, taken: Array, shared: list[int]
) -> Batch:
    """Move the continuous shared columns of the whole batch, by a compass search on its value."""
    moves, X, size = search.moves, batch.points, _FIRST_SHIFT
    is_shared = np.isin(np.arange(X.shape[1]), shared)
    axes = np.eye(X.shape[1])[is_shared & moves.moving(X[0])]
    value = batch.joint_value(score)
    is_one_shot = isinstance(score.function, OneShotAcquisitionFunction)
    if value is None or is_one_shot or not len(axes):
        return batch

    def is_allowed(Y: Array) -> bool:
        barred = (np.vstack([taken, Y[:row]]) for row in range(len(Y)))
        return bool(moves.holds(Y).all()) and not any(map(search.repeats, Y, barred))

    for _ in range(_MOST_SHIFTS):
        shifted = (moves.from_unit(moves.to_unit(X) + size * axis, X) for axis in (*axes, *-axes))
        trials = np.stack([moves.repair(np.where(is_shared, Y, X), is_shared) for Y in shifted])
        values = score(trials)
        better = (i for i in np.argsort(-values) if values[i] > value and is_allowed(trials[i]))
        if (best := next(better, None)) is not None:
            X, value = trials[best], values[best]
        elif (size := size / 2) < _LAST_SHIFT:
            break
    return Batch(X, batch.gains if len(X) > 1 else np.array([value]))
