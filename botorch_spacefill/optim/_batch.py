"""Choose a batch one point at a time, and the values that all its points share."""

import warnings
from typing import NamedTuple

import numpy as np
from botorch.acquisition import OneShotAcquisitionFunction
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.exceptions.errors import InfeasibilityError

from .._utils.inputs import Array
from .._utils.progress import progress
from ._lookahead import best_looking_ahead
from ._runs import Taken
from ._score import Score, unwrapped
from ._search import (
    QUICK,
    SAME_PLACE,
    THOROUGH,
    Budget,
    Finder,
    Listed,
    LocalSearch,
    at_held_values,
    spread_out,
)

_THOROUGH_BATCH = 4  # In a larger batch, only the first point gets the thorough search.
# The settings of the shared columns that get a rough batch: as many as make so many points in all,
# within these limits. A list needs no search, so it can afford more.
_ROUGH_POINTS, _LEAST_SETTINGS, _MOST_SETTINGS, _MOST_LISTED_SETTINGS = 192, 6, 12, 192
_FINALISTS, _FINAL_POINTS = 3, 12  # The best of them get a full search, up to so many points.
_HOPELESS = 3.0  # A full search does not make up so much of a logarithm.
_APART = 0.1  # Settings that are nearer in unit coordinates are left to `_shifted`.
_PROBES = 16  # So many points show how a function treats the earlier points of a batch.
_NEGLIGIBLE = 1e-4  # A share of the spread of some values that float32 rounding may explain.
_FIRST_SHIFT, _LAST_SHIFT, _MOST_SHIFTS = 0.1, 1e-3, 24


class Batch(NamedTuple):
    points: Array  # None at all, if every point of the space is to be avoided.
    gains: Array  # The function's own value for each, with the earlier ones pending.
    replicates: int = 0  # So many of the last points repeat another, because the space ran out.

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


def greedy_batch(score: Score, finder: Finder, q: int, taken: Taken) -> Batch:
    taken, points, gains, replicates = finder.recognise(taken), taken.avoided[:0], list[float](), 0
    for step in progress(range(q), "Choosing the batch"):
        if step:
            score = score.given(points[-1])
        budget = QUICK if step and q > _THOROUGH_BATCH else THOROUGH
        x, own = None, score
        if not replicates:
            x, own = _best(score, finder, np.vstack([*taken, points]), budget)
        if x is None:
            finder = finder.listed()
            taken = finder.recognise(taken)
            x, own = _best(score, finder, finder.not_due(taken, points), budget)
            if x is None:
                break
            replicates += 1
        points, gains = np.vstack([points, x]), [*gains, own.weighed(None)(x[None])[0]]
    return Batch(points, np.array(gains), replicates)


def _best(
    score: Score, finder: Finder, barred: Array, budget: Budget
) -> tuple[Array | None, Score]:
    if isinstance(score.function, OneShotAcquisitionFunction):
        return best_looking_ahead(score, finder, barred)
    return finder.best(score, barred, budget), score


def for_batches(score: Score, finder: Finder, taken: Taken) -> Score:
    """Return a score that allows for a batch's earlier points: as pending, or in its argument."""
    probes = finder.listed().left(np.vstack(taken))[:_PROBES]
    if len(probes) < 2:
        probes = finder.some_points()
    if not len(probes) or isinstance(score.function, OneShotAcquisitionFunction):
        return score
    before, name = score(probes), type(unwrapped(score.function)[0]).__name__
    first, others = probes[before.argmax()], np.argsort(-before, kind="stable")[1:]
    if len(others):
        probes, before = probes[others], before[others]
    try:
        pending: Score | None = score.given(first)
    except (AttributeError, UnsupportedError, NotImplementedError):
        pending = None
    is_flat = len(np.unique(before)) < 2  # Then the probes may not show a change.
    if pending is not None and (is_flat or (pending(probes) != before).any()):
        return score
    joint = score.of_batches(np.stack(np.broadcast_arrays(first, probes), 1))
    if joint is None and pending is None:
        raise UnsupportedError(
            f"{name} takes neither pending points nor several points at once. Use q=1, or a Monte "
            "Carlo function such as qLogNoisyExpectedImprovement."
        )
    is_blind = joint is None or _are_shifted(before, joint)
    if is_blind and not isinstance(finder, Listed):
        warnings.warn(
            f"Pending points do not change {name}, so the batch will crowd about one optimum. Use "
            "a function that allows for X_pending.",
            OptimizationWarning,
            stacklevel=3,
        )
    return score if is_blind and pending is not None else score.joining(score.tensor(probes[:0]))


def _are_shifted(before: Array, after: Array) -> bool:
    """Whether two sets of values differ only by a constant, as those of a plain sum do."""
    finite = np.isfinite(before) & np.isfinite(after)
    changes = after[finite] - before[finite]
    return len(changes) > 1 and bool(np.ptp(changes) < _NEGLIGIBLE * np.ptp(before[finite]))


def shared_batch(score: Score, finder: Finder, q: int, taken: Taken, shared: list[int]) -> Batch:
    """Compare settings of the shared columns by rough batches, and fill the best ones properly.

    The best single point does not settle it: its setting may offer no good second one. A setting
    that needs fewer replicates always wins.
    """
    most = _MOST_LISTED_SETTINGS if isinstance(finder, Listed) else _MOST_SETTINGS
    count = min(max(_ROUGH_POINTS // q, _LEAST_SETTINGS), most)
    barred, single = np.vstack(taken := finder.recognise(taken)), score
    if isinstance(finder, Listed) and not len(finder.left(barred)):
        barred = finder.not_due(taken, barred[:0])
    if isinstance(score.function, OneShotAcquisitionFunction):
        single = best_looking_ahead(score, finder, barred)[1]

    def rank(batch: Batch) -> tuple[int, float]:
        return batch.replicates, -batch.worth(score)

    contenders = []
    for setting in progress(_settings(single, finder, q, barred, shared), "Comparing settings"):
        values, own = dict(zip(shared, setting, strict=True)), taken
        try:
            held = finder.holding(values)
        except InfeasibilityError:  # It is on the edge of the space, and leaves no room.
            continue
        if isinstance(finder, LocalSearch):
            # Otherwise a setting just beside a run's would win, by all but repeating that run.
            own = at_held_values(taken, values, finder.moves, SAME_PLACE)
        rough = greedy_batch(score, held.shortlist(single, np.vstack(own), q), q, own)
        if len(rough.points):
            contenders.append((rank(rough), held, own, rough))
        # A list's settings all need as many replicates, but a search may yet find one with fewer.
        if sum(isinstance(finder, Listed) or not c[-1].replicates for c in contenders) == count:
            break
    if not contenders:
        return Batch(barred[:0], np.empty(0))
    contenders.sort(key=lambda contender: contender[0])
    batches = [contenders[0][-1]]
    is_log, least = getattr(score.function, "_log", False), contenders[0][0][1]
    for (_, loss), held, own, _ in contenders[: min(max(_FINAL_POINTS // q, 1), _FINALISTS)]:
        if not isinstance(held, Listed) and not (is_log and loss > least + _HOPELESS):
            batches.append(greedy_batch(score, held, q, own))
    best = min((batch for batch in batches if len(batch.points)), key=rank)
    if isinstance(finder, LocalSearch) and not best.replicates:
        return _shifted(score, finder, best, barred, shared)
    return best


def _settings(score: Score, finder: Finder, q: int, taken: Array, shared: list[int]) -> Array:
    """Return distinct values of the shared columns, the most promising first."""
    X, _ = finder.ranked(score, taken)
    if not isinstance(finder, Listed):
        Z = finder.coordinates(X, shared)
        return X[spread_out(Z, 4 * _MOST_SETTINGS, _APART, fill=True)][:, shared]
    settings, first, counts = np.unique(X[:, shared], axis=0, return_index=True, return_counts=True)
    # If none has enough points, the fullest need the fewest replicates.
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
        earlier = (Y[:row] for row in range(len(Y)))
        is_new = all(search.are_apart(Y, taken)) and not any(map(search.repeats, Y, earlier))
        return is_new and bool(moves.holds(Y).all())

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
