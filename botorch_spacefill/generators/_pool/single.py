"""Designs for one score on any space: the covering radius, or the least distance.

Both begin with the farthest points. They then exchange points for candidates, and move their
continuous columns. The candidates include points on the walls of the region, since its holes lie
there and a sample has none.
"""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist

from ..._utils.inputs import Array, to_array
from ..._utils.progress import progress
from ..._utils.rows import new_rows
from ...spaces._view import SpaceView
from .._cube.covering import covering_steps
from .._cube.geometry import nearest_rows
from .candidates import Pool

_WALL_ROUNDS = 3  # So many times the pool is pushed towards the walls.
_SHORTEST_PUSH, _LONGEST_PUSH = 0.03, 1.5  # In unit coordinates.
_PEAK_STEPS, _PEAK_TRIALS = (0.03, 0.01, 0.003), 3
_RESTARTS, _SWEEPS, _STEPS = 4, 6, 200  # For a small design; `_WORK` limits a large one's.
_WORK = 4e8  # In pairs of a probe and a point, for each of those three.
_COSTLY_TESTS = 4000  # The most moves to test against a constraint that takes one at a time.
_HOLES, _NEAR, _FAR = 384, 256, 64  # The probes that judge an exchange, and its candidates.
_POWER = 16  # A sum of distances to this power stands for the greatest.
_FIRST_STEP, _LAST_STEP = 0.3, 0.005  # As shares of a distance to a probe or a neighbour.
_FIRST_POWER, _LAST_POWER = 8, 64


def single_score_design(
    space: SpaceView, pool: Pool, n: int, baseline: torch.Tensor, objective: str, effort: float
) -> torch.Tensor:
    """Return n new points. The score counts the baseline, but not its own pairs."""
    kind = _Covering if objective == "covering" else _Maximin
    search = kind(space, pool, n, baseline, effort)
    runs = math.ceil(effort * min(_RESTARTS, _WORK / (_STEPS * n * len(search.probes))))
    starts = [search.farthest(at_random=run > 0) for run in range(runs)]
    designs = [search.moved(search.exchanged(rows)) for rows in progress(starts, "Searching")]
    found = (
        baseline.new_tensor(X)
        for X in sorted([*designs, search.points[starts[0]]], key=search.loss)
    )
    return next(X for X in found if len(new_rows(X, baseline)) == n)  # Rounding may merge points.


class _Search:
    """Distances are between the pool's features. The candidates are also the probes."""

    def __init__(
        self, space: SpaceView, pool: Pool, n: int, baseline: torch.Tensor, effort: float
    ) -> None:
        self.space, self.pool, self.n, self.effort, self.rng = space, pool, n, effort, pool.rng
        self._baseline, self.old = baseline, to_array(pool.encode(baseline))
        self.can_move = bool(space.continuous) and not space.is_product
        self._set_candidates(to_array(pool.points))
        if not self.can_move:
            return
        X = self.points
        for _ in range(1 if space.is_costly else _WALL_ROUNDS):
            self._add_near(
                X, _LONGEST_PUSH * (_SHORTEST_PUSH / _LONGEST_PUSH) ** self.rng.random((len(X), 1))
            )
        for size in _PEAK_STEPS:  # The depths of the widest holes decide where the points go.
            gaps = nearest_rows(self.probes, self.probes[self.farthest(at_random=False)])[0]
            deepest = np.argsort(-np.minimum(gaps, self.reach))[:_HOLES]
            self._add_near(self.points[deepest].repeat(_PEAK_TRIALS, 0), size)

    def _set_candidates(self, X: Array) -> None:
        self.points = to_array(new_rows(self._baseline.new_tensor(X), self._baseline))
        self.probes = self.encode(self.points)
        self.reach = nearest_rows(self.probes, self.old)[0]  # From each probe to the baseline.

    def _add_near(self, X: Array, sizes: Array | float) -> None:
        """Add a random step from each of some points. A long one ends on a wall."""
        moves = self.space.moves
        pushed = moves.settle(moves.to_unit(X) + sizes * self.rng.normal(size=X.shape), X)[0]
        keeps_pattern = (moves.moving(pushed) == moves.moving(X)).all(1)
        self._set_candidates(np.vstack([self.points, pushed[keeps_pattern]]))

    def encode(self, X: Array) -> Array:
        return to_array(self.pool.encode(self._baseline.new_tensor(X)))

    def farthest(self, at_random: bool) -> Array:
        """Return the rows of n candidates, each the farthest from the points before it."""
        gaps, rows = self.reach.copy(), np.empty(self.n, dtype=int)
        for step in range(self.n):
            rows[step] = self.rng.integers(len(gaps)) if at_random and not step else gaps.argmax()
            gaps = np.minimum(gaps, cdist(self.probes[rows[[step]]], self.probes)[0])
            gaps[rows[step]] = -1.0
        return rows

    def exchanged(self, rows: Array) -> Array:
        """Replace each point in turn by the best candidate, until none changes."""
        rows, budget = rows.copy(), self.effort * _WORK / len(self.probes) / (self.n + _NEAR)
        for turn in range(min(_SWEEPS * self.n, int(budget))):
            if (place := turn % self.n) == 0:
                before = rows.copy()
            others = np.delete(rows, place)
            gaps = np.minimum(self.reach, nearest_rows(self.probes, self.probes[others])[0])
            gaps[others] = 0.0
            if (best := self._replacement(rows[place], gaps)) not in others:
                rows[place] = best
            if place == self.n - 1 and (rows == before).all():
                break
        return self.points[rows]

    def moved(self, X: Array) -> Array:
        """Take ever shorter steps under an ever higher power, and return the best design met."""
        if not self.can_move:
            return X
        moves, steps = self.space.moves, min(_STEPS, _WORK / (self.n * len(self.probes)))
        if self.space.is_costly:
            steps = min(steps, _COSTLY_TESTS / self.n)
        ramp = np.linspace(0, 1, math.ceil(self.effort * steps))
        best, least, stretch = X, np.inf, to_array(self.pool.stretch)
        for share in ramp:
            length = _FIRST_STEP * (_LAST_STEP / _FIRST_STEP) ** share
            power = _FIRST_POWER * (_LAST_POWER / _FIRST_POWER) ** share
            loss, pulls = self._pulls(self.encode(X), power)
            if loss < least:
                best, least = X, loss
            unit = self.space.encode(self._baseline.new_tensor(X))
            goals = to_array(self.space.decode(unit + unit.new_tensor(length * pulls / stretch)))
            goals = moves.repair(np.where(moves.moving(X), goals, X))
            X = np.where(moves.holds(goals)[:, None], goals, X)
        return best

    def loss(self, X: Array) -> float:
        return self._pulls(self.encode(X), _FIRST_POWER)[0]

    def _replacement(self, row: int, gaps: Array) -> int:
        """Return the best candidate in place of one, given the probes' gaps without it."""
        raise NotImplementedError

    def _pulls(self, Z: Array, power: float) -> tuple[float, Array]:
        """Return the loss of a design's features, and a step for each point."""
        raise NotImplementedError


class _Covering(_Search):
    def _replacement(self, row: int, gaps: Array) -> int:
        """Try the candidates near the point and in the widest holes, on the probes that matter."""
        own = cdist(self.probes[[row]], self.probes)[0]
        near = np.flatnonzero(own <= np.maximum(gaps, own.min()))  # The point's own cell.
        widest = np.argsort(-np.minimum(gaps, own))
        trials = np.r_[row, self.rng.permutation(near)[:_NEAR], widest[:_FAR]]
        judges = np.union1d(near[np.argsort(-own[near])[:_HOLES]], widest[:_HOLES])
        judges = np.union1d(judges, self.rng.permutation(near)[:_HOLES])
        left = np.minimum(cdist(self.probes[trials], self.probes[judges]), gaps[judges])
        return int(trials[((left / (left[0].max() + 1e-300)).clip(0, 4) ** _POWER).sum(1).argmin()])

    def _pulls(self, Z: Array, power: float) -> tuple[float, Array]:
        return covering_steps(self.probes, Z, self.reach, power, damping=0.25)


class _Maximin(_Search):
    def _replacement(self, row: int, gaps: Array) -> int:
        return int(gaps.argmax()) if gaps.max() > gaps[row] else row

    def _pulls(self, Z: Array, power: float) -> tuple[float, Array]:
        """Push each point away from its nearest neighbours."""
        everyone = np.vstack([Z, self.old])
        distances = cdist(Z, everyone) + 1e-300
        np.fill_diagonal(distances, np.inf)
        if (least := distances.min()) == np.inf:
            return 0.0, 0 * Z
        weights = (least / distances) ** power
        masses = weights.sum(1, keepdims=True)
        return -least, (masses * Z - weights @ everyone) / (masses + masses.mean() / 4)
