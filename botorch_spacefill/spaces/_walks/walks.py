"""One Markov chain in each of thousands of slices, all advanced at once.

`Chains` would learn each slice's shape from a population of its own, which is too slow for that.
"""

from collections.abc import Callable

import numpy as np

from ..._utils.inputs import Array
from .._chains import chord
from .batch import CLEARANCE, Elimination, SliceBatch
from .unit import OFF_LEVEL, UnitSpace

_MOST_HELD = 3  # The inequalities that a sweep may run along.
_TIGHT_ODDS = 20  # Those of holding a row that is tight at the start, as a thin slab's wall is.
_PIVOT_SPREAD = 2.0  # Of the log odds of being a pivot. Wide columns still come first, as a rule.
_AVOIDING = 0.7  # The share of the sweeps that avoid pivots with levels.
LAST_RESORT = 1e-30  # The odds of a pivot that is taken only if there is no other.
_PARALLEL = 1e-12  # A row that gains less of its terms along a direction gains nothing.
_WINDOW_DECADES = (-2, 0, 0.7)  # The least, likeliest and greatest log10 width of a window.
_WHOLE_CHORD = 1e6
_WINDOW_GAPS = 4  # Its least width in gaps between levels, so that it holds a few of them.
_IDLE_TRIES = 24  # A column whose steps have changed nothing so many times is taken to be idle.

# From some slices and coordinates in them to how far they are from the nonlinear constraints.
Violation = Callable[[SliceBatch, Array], Array]


class Influence:
    """Which columns the nonlinear constraints seem to ignore. Those need few, long steps."""

    def __init__(self, space: UnitSpace) -> None:
        self._tries, self._matters = np.zeros(space.blank + 1), space.matrix.any(0)

    @property
    def idle(self) -> Array:
        return ~self._matters & (self._tries >= _IDLE_TRIES)

    def note(self, columns: Array, before: Array, after: Array) -> None:
        """Take in the violations before and after steps in these columns."""
        np.add.at(self._tries, columns[before > 0], 1)
        self._matters[columns[before != after]] = True


class Walks:
    """Metropolis steps within Gibbs sweeps, from the `m x k` coordinates u.

    A sweep holds the equalities and a few inequalities, and picks a pivot at random for each. Every
    other column in turn is then drawn from its own distribution, within the chord that the
    constraints leave it, while the pivots follow. With p their density, the step is accepted with
    probability ``min(1, p(new) / p(old))``.

    A chain that starts between levels gets onto them by the same rule, since p is tiny there. Given
    a `violation`, a step may not raise that; so a chain first descends, and then stays feasible.

    Attributes:
        violations: The present ones, or zeros.
        steps: The number of steps that the chains have taken in all.
    """

    def __init__(
        self,
        slices: SliceBatch,
        u: Array,
        rng: np.random.Generator,
        violation: Violation | None = None,
        influence: Influence | None = None,
    ) -> None:
        self.slices, self.space, self.rng, self.violation = slices, slices.space, rng, violation
        self.u, self.densities = self.space.weigh(slices.columns, u)
        self.violations = np.zeros(len(u)) if violation is None else violation(slices, self.u)
        self.steps, self.influence = 0, influence or Influence(self.space)
        self._tight = slices.slack(u, self.space.inequalities) < 4 * CLEARANCE

    @property
    def on_levels(self) -> Array:
        return self.densities.min(1) > OFF_LEVEL

    def advance(self, chains: Array, sweeps: int) -> None:
        slices, others = self.slices.take(chains), self.space.inequalities
        for sweep in range(sweeps if len(chains) else 0):
            slack, basis = slices.slack(self.u[chains], others), self._random_basis(slices, chains)
            resting = self.influence.idle & (sweep > 0)
            resting[self.space.blank] = True
            for place in self.rng.permutation(slices.columns.shape[1] - 1):
                free = ~resting[slices.columns[:, place]] & (basis.pivots != place).all(0)
                if len(rows := np.flatnonzero(free)):
                    places = np.vstack([np.full(len(rows), place), basis.pivots[:, rows]])
                    direction = np.vstack([np.ones(len(rows)), -basis.tableau[:, rows, place]])
                    slack[:, rows] += self._step(chains[rows], places, direction, slack[:, rows])

    def _random_basis(self, slices: SliceBatch, chains: Array) -> Elimination:
        space, rng, count = self.space, self.rng, len(chains)
        rows = np.tile(space.equalities[:, None], count)
        # Running along a few inequalities as well lets a chain travel within a thin slab.
        if len(space.inequalities) and rng.random() < 0.5:
            clocks = rng.exponential(size=(len(space.inequalities), count))
            order = np.where(self._tight[:, chains], clocks / _TIGHT_ODDS, clocks).argsort(0)
            rows = np.vstack([rows, space.inequalities[order[: rng.integers(_MOST_HELD) + 1]]])
        odds = rng.lognormal(0, _PIVOT_SPREAD, slices.columns.shape)
        # A pivot with levels cannot follow a continuous column, but a narrow continuous pivot
        # cannot follow a jump between levels. So the chains take turns at each.
        avoided = space.discrete[slices.columns] & (rng.random((count, 1)) < _AVOIDING)
        return slices.basis(rows, np.where(avoided, LAST_RESORT * odds, odds))

    def _step(self, chains: Array, places: Array, direction: Array, slack: Array) -> Array:
        """Move the first of some places along a direction; return the change in the slack."""
        space, old = self.space, self.u[chains, places]
        columns = self.slices.columns[chains, places]
        terms = space.matrix[space.inequalities][:, columns] * direction
        gains = terms.sum(1)
        gains[abs(gains) < _PARALLEL * abs(terms).sum(1)] = 0.0
        low, high = chord(
            np.concatenate([-direction, direction, -gains]), np.concatenate([old, 1 - old, slack])
        )
        if self.violation is not None:
            low, high = self._window(chains, columns[0], low, high)
        drawn = space.draw(columns[0], old[0] + low, old[0] + high, self.rng.random(len(chains)))
        step = np.nan_to_num(drawn - old[0])
        new, densities = space.weigh(columns, (old + step * direction).clip(0, 1))

        change = densities - self.densities[chains, places]
        # The first column's own density cancels, except for the reward for reaching a level.
        change[0] = np.where(change[0] > -OFF_LEVEL / 2, change[0], 0.0)
        accepted = (step != 0) & (change.sum(0) > -self.rng.exponential(size=len(chains)))
        if self.violation is not None and accepted.any():
            tried, u = chains[accepted], self.u[chains[accepted]]
            u[np.arange(len(u)), places[:, accepted]] = new[:, accepted]
            violations = self.violation(self.slices.take(tried), u)
            self.influence.note(columns[0, accepted], self.violations[tried], violations)
            accepted[accepted] = violations <= self.violations[tried]
            self.violations[tried] = np.minimum(violations, self.violations[tried])
        moved = chains[accepted], places[:, accepted]
        self.u[moved], self.densities[moved] = new[:, accepted], densities[:, accepted]
        self.steps += len(chains)
        return gains * (step * accepted)

    def _window(
        self, chains: Array, columns: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Cut the chord to a window, since a nonlinear constraint may rule most of it out.

        The window lies uniformly at random about the point, so a step is as likely as its reverse.
        A chain that is nearly feasible takes narrower ones, to hit a thin region.
        """
        violations, count = self.violations[chains], len(chains)
        nearness = np.where(violations > 0, violations.clip(None, 1), 1.0) ** self.rng.random(count)
        width = nearness * 10 ** self.rng.triangular(*_WINDOW_DECADES, count)
        width += _WINDOW_GAPS * self.space.gaps[columns]
        width[self.influence.idle[columns]] = _WHOLE_CHORD
        back = width * self.rng.random(len(low))
        return np.maximum(low, -back), np.minimum(high, width - back)
