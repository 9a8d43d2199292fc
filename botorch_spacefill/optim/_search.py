"""Find the best point that is not yet taken: in a list, or by a local search of a space."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from botorch.exceptions import BadInitialCandidatesWarning, InputDataError

from .._tables.matching import OF_RANGE, match_rows
from .._utils.inputs import Array, to_array
from .._utils.random import draw_seed
from .._utils.rounding import same
from .._utils.rows import RowIndex, new_rows
from ..generators._target import Target
from ..measures._support import FRUGAL_SIZE
from ..spaces._view.moves import Moves
from ._ascent import Ascent, Gauge
from ._runs import Taken
from ._score import Score

# A finite space is scored whole if it has so few points, or so few for each point of the batch.
_ALWAYS_LISTED, _LISTED_IN_ALL = 4096, 32_768
_SAMPLE, _NEAR_DATA = 1024, 256
_LEAST_STEP, _MOST_STEP = 0.01, 0.2  # Starts lie so far from the data, in unit coordinates.
_APART = 0.15  # Starts that are nearer in unit coordinates would, as a rule, climb the same hill.
_CONSIDERED = 32  # For each start, so many of the best points may be passed over as too near.
SAME_PLACE = 0.01  # Two searches that end so near have found the same optimum.
_REPEAT = 1e-4  # A point that is this near to another in every unit coordinate repeats it.
_ROUND_TRIP = 1e-12  # Transforming a point and undoing that errs by this share of a range.
_WORTHWHILE = 1e-3  # A gain on the gauge's scale for which the search goes on.
_SHORTLIST, _FEW = 96, 16


class Budget(NamedTuple):
    """How hard to look for one point."""

    screened: int  # Points of the pool that are scored.
    starts: int
    rounds: int  # Each round makes moves, and then gradient steps.
    leaders: int  # The points whose neighbours are tried in a round.
    neighbours: int  # So many neighbours of each leader are tried.
    moves: int  # The most in a row.
    steps: int
    tolerance: float  # A step that gains less, on the scale of the gauge, is the last.


THOROUGH = Budget(_SAMPLE + _NEAR_DATA, 16, 8, 4, 384, 12, 60, 1e-5)
# A later point of a large batch. It starts from the optima that the earlier searches left.
QUICK = Budget(192, 6, 1, 2, 96, 3, 20, 1e-3)
_LAST_STEPS, _LAST_TOLERANCE = 20, 1e-10  # A thorough search ends with these, on its best point.


class Finder(Protocol):
    """Points are rows of float64 arrays. `taken` ones are never returned."""

    def some_points(self) -> Array:
        """Return a few, without a search."""

    def recognise(self, taken: Taken) -> Taken:
        """Replace rounded copies of its points by those points, where it compares them exactly."""

    def listed(self) -> "Listed":
        """Return the points from which to take replicates."""

    def best(self, score: Score, taken: Array, budget: Budget = THOROUGH) -> Array | None:
        """Return the point of the highest score; None if none is left."""

    def ranked(self, score: Score, taken: Array) -> tuple[Array, Array]:
        """Return many points with their scores, the best first."""

    def shortlist(self, score: Score, taken: Array, least: int) -> "Listed":
        """Return good points of every kind, from which a rough batch is quickly chosen."""

    def holding(self, values: dict[int, float]) -> "Finder":
        """Return the same for the points that have these values."""

    def coordinates(self, X: Array, columns: list[int]) -> Array:
        """Return these columns on a scale on which far apart is about one."""


def finder_for(target: Target, q: int, avoided: int, data: Array, seed: int) -> Finder:
    """`data` are the points that have been run, and `avoided` counts those that are barred."""
    can_move = target.space is not None and not target.space.is_product
    most = max(_ALWAYS_LISTED, _LISTED_IN_ALL // q, 2 * (q + avoided))
    if target.listing is not None and (len(target.listing.points) <= most or not can_move):
        return Listed(to_array(new_rows(target.listing.points)))
    if not can_move:
        raise InputDataError(
            "space must be a DesignSpace, bounds, a mapping of ranges, levels and labels, or a "
            "table of candidates."
        )
    return LocalSearch(target, q, avoided, data, seed)


class Listed:
    """Every point is scored."""

    def __init__(self, points: Array) -> None:
        self.points = points

    def some_points(self) -> Array:
        return self.points[:_FEW]

    def recognise(self, taken: Taken) -> Taken:
        if not (len(self.points) and len(rows := torch.from_numpy(np.vstack(taken)))):
            return taken
        points = torch.from_numpy(self.points)
        lower, upper = points.aminmax(dim=0)
        widths = upper.maximum(rows.amax(0)) - lower.minimum(rows.amin(0))
        farthest = OF_RANGE * torch.where(lower < upper, widths, widths.maximum(upper.abs()))
        slack = _ROUND_TRIP * (upper - lower)
        found = match_rows(rows, points, slack=slack, farthest=farthest).rows
        # It may be the list that was rounded, and not the runs.
        left, copies = rows[found < 0].unique(dim=0, return_inverse=True)
        sources = match_rows(points, left, farthest=farthest).rows
        places = found.new_full((len(left),), -1)
        places[sources[sources >= 0]] = (sources >= 0).nonzero()[:, 0]
        found[found < 0] = places[copies]
        rows = torch.where(found[:, None] < 0, rows, points[found])
        return Taken(*map(to_array, rows.split(list(map(len, taken)))))

    def listed(self) -> "Listed":
        return self

    def not_due(self, taken: Taken, batch: Array) -> Array:
        """Return the points that must wait for their replicate, since others have a better claim.

        Points that have only failed come last. The others take turns, the least often run first.
        """
        index = RowIndex(torch.from_numpy(self.points))

        def counts(X: Array) -> Array:
            places = index.find(torch.from_numpy(X)).numpy()
            return np.bincount(places[places >= 0], minlength=len(self.points))

        observed, failed, pending, avoided = map(counts, taken)
        due = avoided == 0
        for claim in (failed * (observed == 0), pending + counts(batch), observed):
            due &= claim == claim[due].min(initial=claim.max(initial=0))
        return self.points[~due]

    def left(self, taken: Array) -> Array:
        places = RowIndex(torch.from_numpy(taken)).find(torch.from_numpy(self.points))
        return self.points[places.numpy() < 0]

    def ranked(self, score: Score, taken: Array) -> tuple[Array, Array]:
        X = self.left(taken)
        return _best_first(X, _checked(score(X)))

    def best(self, score: Score, taken: Array, budget: Budget = THOROUGH) -> Array | None:
        return next(iter(self.ranked(score, taken)[0]), None)

    def shortlist(self, score: Score, taken: Array, least: int) -> "Listed":
        return self

    def holding(self, values: dict[int, float]) -> "Listed":
        own = torch.from_numpy(self.points[:, list(values)])
        return Listed(self.points[same(own, own.new_tensor(list(values.values()))).all(1).numpy()])

    def coordinates(self, X: Array, columns: list[int]) -> Array:
        return np.unique(X[:, columns], axis=0, return_inverse=True)[1].reshape(-1, 1) * 1.0


class LocalSearch:
    """From the best of a sample, it alternates gradient steps with moves to neighbours."""

    def __init__(self, target: Target, q: int, avoided: int, data: Array, seed: int) -> None:
        assert target.space is not None
        self._view, self._arguments = target.space, (q, avoided, data)
        self.moves, self._rng = target.space.moves, np.random.default_rng(seed)
        size = FRUGAL_SIZE if target.space.is_costly else _SAMPLE
        self._sample = to_array(target.measure._frugal_sample(size, seed))
        self._near_data = self._around(data)
        self._optima = self._sample[:0]  # The optima of the searches so far, the latest first.
        self._promising: Array | None = None  # The pool, in the order of its first scores.

    def some_points(self) -> Array:
        return self._sample[:_FEW]

    def recognise(self, taken: Taken) -> Taken:
        return taken  # `repeats` allows for rounding.

    def listed(self) -> Listed:
        return Listed(to_array(new_rows(torch.from_numpy(self._sample))))

    def holding(self, values: dict[int, float]) -> Finder:
        target = Target(self._view.holding(values), None)
        return finder_for(target, *self._arguments, draw_seed(self._rng))

    def coordinates(self, X: Array, columns: list[int]) -> Array:
        return self._encode(X)[:, np.isin(self._view.sources, columns)]

    def _encode(self, X: Array) -> Array:
        return to_array(self._view.encode(torch.from_numpy(X)))

    def _around(self, data: Array) -> Array:
        """Return the data and points near them. The score will tell which are near the best."""
        moves, rng = self.moves, self._rng
        if not len(data):
            return data
        data = moves.snap(data)
        like = np.resize(rng.permutation(data), (max(_NEAR_DATA, len(data)), data.shape[1]))
        sizes = _MOST_STEP * (_LEAST_STEP / _MOST_STEP) ** rng.random((len(like), 1))
        X = moves.repair(
            moves.from_unit(moves.to_unit(like) + sizes * rng.normal(size=like.shape), like)
        )
        return np.unique(X[moves.holds(X)], axis=0)

    def best(self, score: Score, taken: Array, budget: Budget = THOROUGH) -> Array | None:
        x = next(self._new(self._search(score, budget)[0], taken), None)
        # Once it is pending, scoring it again would make the model's covariance singular.
        self._optima = self._optima[(self._optima != x).any(1)]
        return x

    def ranked(self, score: Score, taken: Array) -> tuple[Array, Array]:
        return self._search(score, THOROUGH)

    def shortlist(self, score: Score, taken: Array, least: int) -> Listed:
        X = self._search(score, QUICK)[0]
        X = X[spread_out(self._encode(X), max(_SHORTLIST, 2 * least), _APART, fill=True)]
        kept = X[:0]
        for x in self._new(X, taken):
            if not self.repeats(x, kept):  # A list would tell apart points that differ at all.
                kept = np.vstack([kept, x])
        return Listed(kept)

    def _new(self, X: Array, taken: Array) -> Iterator[Array]:
        """Yield the rows that repeat no taken point. X has the best first.

        If the best is a repeat, the next rows are on its slope, and would be the same run in all
        but their last digits. So they must keep farther from the taken points, if any row does.
        """
        if len(X) and self.repeats(X[0], taken):
            is_apart = self.are_apart(X, taken)
            X = X[is_apart] if any(is_apart) else X
        return (x for x in X if not self.repeats(x, taken))

    def are_apart(self, X: Array, taken: Array) -> list[bool]:
        """Whether each row is in another place than all the taken points, and no mere copy."""
        pairs = zip(X, SAME_PLACE * self.moves.slopes(X), strict=True)
        return [(abs(taken - x) > reach).any(1).all() for x, reach in pairs]

    def repeats(self, x: Array, taken: Array) -> bool:
        """Whether a taken point is x, as a spreadsheet may have rounded it, or nearly so."""
        reach = torch.from_numpy(self.moves.slopes(x[None]))
        rows, known = torch.from_numpy(taken), torch.from_numpy(x[None])
        rows = rows[((rows - known).abs() <= OF_RANGE * reach).all(1)]
        matches = match_rows(rows, known, slack=_REPEAT * reach, farthest=OF_RANGE * reach)
        return bool((matches.rows >= 0).any())

    def _screen(self, score: Score, budget: Budget) -> tuple[Array, Array, Array]:
        """Return a pool, its scores, and the rows from which to start."""
        if self._promising is None and budget is THOROUGH:
            X = np.vstack([self._near_data, self._sample])
            values, near = _checked(score(X)), len(self._near_data)
            self._promising = _best_first(X, values)[0]
            if values.min() == values.max() and len(np.unique(X, axis=0)) > 1:
                _warn_of_flatness()
        else:
            pool = np.vstack([self._near_data, self._sample])
            pool = pool if self._promising is None else self._promising
            half = budget.screened // 2 * (self._promising is not None)
            rest = self._rng.permutation(pool[half:])[: budget.screened - half]
            optima = self._optima[: budget.screened // 2]
            X, near = np.vstack([optima, pool[:half], rest]), len(optima)
            values = _checked(score(X))
        # A peak beside the best run is often narrow, so it keeps some starts whatever their scores.
        order, own = np.argsort(-values, kind="stable"), np.argsort(-values[:near], kind="stable")
        own = own[spread_out(self._encode(X[own]), budget.starts // 4, _APART)]
        order = np.r_[own, order[~np.isin(order, own)]]
        return X, values, order[spread_out(self._encode(X[order]), budget.starts, _APART)]

    def _search(self, score: Score, budget: Budget) -> tuple[Array, Array]:
        """Return all the points that were scored, and their scores, the best first."""
        pool, scores, starts = self._screen(score, budget)
        gauge = Gauge(scores)
        ascend = Ascent(score, gauge, self.moves, budget.steps, budget.tolerance)
        optima, heights = ascend(pool[starts], scores[starts], self._rng)
        seen, expanded = [(pool, scores)], optima[:0]
        for _ in range(budget.rounds):
            optima, heights = _best_first(optima, heights)
            Z, count = self._encode(np.vstack([expanded, optima])), len(expanded)
            leaders = spread_out(Z, count + budget.leaders, SAME_PLACE)[count:] - count
            expanded = np.vstack([expanded, optima[leaders]])
            X, values, tried = self._hop(score, gauge, optima[leaders], heights[leaders], budget)
            seen += tried
            X, values = self._next_starts(X, values, optima, tried, budget.starts)
            if not len(X):
                break
            X, values = ascend(X, values, self._rng)
            gain = gauge(values.max()) - gauge(heights[0])
            optima, heights = np.vstack([optima, X]), np.r_[heights, values]
            if gain < _WORTHWHILE:
                break
        optima, heights = _best_first(optima, heights)
        if budget is THOROUGH:
            polish = Ascent(score, gauge, self.moves, _LAST_STEPS, _LAST_TOLERANCE)
            optima[:1], heights[:1] = polish(optima[:1], heights[:1], self._rng)
        distinct = spread_out(self._encode(optima), len(optima), SAME_PLACE)
        self._optima = np.vstack([optima[distinct], self._optima])[:_SAMPLE]
        return _best_first(*map(np.concatenate, zip((optima, heights), *seen, strict=True)))

    def _hop(
        self, score: Score, gauge: Gauge, X: Array, values: Array, budget: Budget
    ) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """Move each point to its best neighbour while that helps.

        Returns those that moved with their scores, and all the neighbours that were tried.
        """
        X, values, tried = X.copy(), values.copy(), []
        moved, going = np.zeros(len(X), dtype=bool), list(range(len(X)))
        for _ in range(budget.moves):
            if not going:
                break
            groups = [self.moves.neighbours(X[row], budget.neighbours, self._rng) for row in going]
            tried.append((Y := np.vstack(groups), score(Y)))
            found = np.split(tried[-1][1], np.cumsum(list(map(len, groups))))
            for row, group, own in zip(list(going), groups, found, strict=False):
                if len(own) and gauge(own.max()) > gauge(values[row]) + budget.tolerance:
                    X[row], values[row], moved[row] = group[own.argmax()], own.max(), True
                else:
                    going.remove(row)
        return X[moved], values[moved], tried

    def _next_starts(
        self, X: Array, values: Array, optima: Array, tried: list[tuple[Array, Array]], most: int
    ) -> tuple[Array, Array]:
        """Add to the points that moved the best neighbours whose levels or pattern are new.

        Those may be worse than their origin only until their continuous entries have followed.
        """
        if not (tried and self.moves.has_levels):
            return X, values
        Y, scores = _best_first(*map(np.concatenate, zip(*tried, strict=True)))
        known, rows = set(self.moves.settings(np.vstack([optima, X]))), list[int]()
        for row, key in enumerate(self.moves.settings(Y)):
            if key not in known and len(X) + len(rows) < most:
                known.add(key)
                rows.append(row)
        return np.vstack([X, Y[rows]]), np.r_[values, scores[rows]]


def at_held_values(
    taken: Taken, values: dict[int, float], moves: Moves, near: float = _REPEAT
) -> Taken:
    """Put the values of held columns in place of those that are rounded copies, or so `near`.

    A held column has no range of its own, so `moves` are those of the space before it was held.
    """
    rows = torch.from_numpy(np.vstack(taken))
    point = np.array([values.get(column, 1.0) for column in range(rows.shape[1])])
    for column, reach in enumerate(moves.slopes(point).tolist()):
        if column in values and reach:
            own, known = rows[:, [column]], rows.new_tensor([[point[column]]])
            found = match_rows(own, known, slack=near * reach, farthest=OF_RANGE * reach)
            rows[found.rows >= 0, column] = point[column]
    return Taken(*map(to_array, rows.split(list(map(len, taken)))))


def spread_out(Z: Array, count: int, distance: float, fill: bool = False) -> Array:
    """Return the first `count` rows that are so far from those chosen before them.

    With `fill`, others that are merely distinct make up the count.
    """
    Z = Z if fill else Z[: _CONSIDERED * count]
    gaps, rows = np.full(len(Z), np.inf), list[int]()
    for least in (distance, 0.0) if fill else (distance,):
        while len(rows) < count and (far := gaps > least).any():
            rows.append(row := int(far.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(Z - Z[row], axis=1))
    return np.array(rows, dtype=int)


def _best_first(X: Array, values: Array) -> tuple[Array, Array]:
    order = np.argsort(-values, kind="stable")
    return X[order], values[order]


def _checked(values: Array) -> Array:
    if len(values) and (values == -np.inf).all():
        raise InputDataError(
            f"acq_function is NaN or minus infinity at all the {len(values):,} points tried. Check "
            "that its model is fitted, and takes points in the units of the space."
        )
    return values


def _warn_of_flatness() -> None:
    warnings.warn(
        "acq_function has the same value at every point sampled, so the choice may be arbitrary. "
        "If it is an improvement that has underflowed, use its Log version.",
        BadInitialCandidatesWarning,
        stacklevel=2,
    )
