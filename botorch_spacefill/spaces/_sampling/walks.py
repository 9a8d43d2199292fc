"""One Markov chain in each of thousands of slices, all advanced at once.

`Chains` would learn each slice's shape from a population of its own, which is too slow for that.
"""

from collections.abc import Callable

import numpy as np

from ..._utils.inputs import Array
from .batch import CLEARANCE, OFF_LEVEL, Elimination, SliceBatch, UnitSpace
from .stages import SURVIVORS, chord, window

_MOST_HELD = 3  # The inequalities that a sweep may run along, if it takes them at random.
# The log odds of being a pivot vary by this much, so wide columns usually come first.
_PIVOT_SPREAD = 2.0
# They vary less while narrow rows are held, since small pivots would skew the steps.
_NARROW_SPREAD = 0.5
_AVOIDING = 0.7  # The share of the sweeps that avoid pivots with levels.
LAST_RESORT = 1e-30  # The odds of a pivot that is taken only if there is no other.
_PARALLEL = 1e-12  # A row that gains less of its terms along a direction gains nothing.
_WINDOW_DECADES = (-2, 0, 0.7)  # The least, likeliest and greatest log10 width of a window.
_WHOLE_CHORD = 1e6
# A window spans at least so many gaps between levels, so that it holds a few levels.
_WINDOW_GAPS = 4
_IDLE_TRIES = 24  # A column whose steps have changed nothing so many times is taken to be idle.
# Steps along the columns serve a slice that is wider than this share of the unit cube.
_NARROW = 0.5
_THINNEST = 1e-13  # A smaller width is rounding.
_DEPENDENT = 1e-9  # A row of length one that keeps less than this follows from the others.
_DEVIATIONS = 12**0.5  # The width of a uniform distribution, in its standard deviations.

# It takes slices and coordinates in them, and says how far they miss the nonlinear constraints.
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

    A sweep holds the equalities and some other rows, and picks a pivot at random for each. Every
    other column in turn is then drawn from its own distribution, within the chord that the
    constraints leave it, while the pivots follow. Then each held row but the equalities is let go
    in turn, and a pivot is drawn in the same way. With p the density of the columns that follow, a
    step is accepted with probability ``min(1, p(new) / p(old))``.

    Most sweeps hold the rows across which the chain's slice is narrow. In those coordinates
    a thin, tilted region is about as wide as it is long, so the chain travels its whole length.

    A chain that starts between levels gets onto them by the same rule, since p is tiny there. Given
    a `violation`, a step may not raise that; so a chain first descends, and then stays feasible.

    Attributes:
        violations: The present ones, or zeros.
        hindered: The continuous entries of `position` in which the functions have refused a step.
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
        self._widths = slices.slack(u, self.space.inequalities)  # The most slack seen so far.
        self.hindered = np.zeros(self.position().shape, dtype=bool)

    @property
    def on_levels(self) -> Array:
        return self.densities.min(1) > OFF_LEVEL

    def position(self) -> Array:
        """Return each chain's coordinates by column, and then the slack of each inequality."""
        slack = self.slices.slack(self.u, self.space.inequalities)
        return np.hstack([self.slices.scatter(self.u), slack.T])

    def advance(self, chains: Array, sweeps: int) -> None:
        if not len(chains):
            return
        slices, others = self.slices.take(chains), self.space.inequalities
        narrow = self._narrow_rows(slices, chains)
        for sweep in range(sweeps):
            slack = slices.slack(self.u[chains], others)
            self._widths[:, chains] = np.maximum(self._widths[:, chains], slack)
            is_narrow = sweep > 0 and len(narrow[0]) > 0
            held, widths = narrow if is_narrow else self._random_rows(chains)
            basis = self._random_basis(slices, held, _NARROW_SPREAD if is_narrow else _PIVOT_SPREAD)
            resting = self.influence.idle & (sweep > 1)
            resting[self.space.blank] = True
            for place in self.rng.permutation(slices.columns.shape[1] - 1):
                free = ~resting[slices.columns[:, place]] & (basis.pivots != place).all(0)
                if len(rows := np.flatnonzero(free)):
                    places = np.vstack([np.full(len(rows), place), basis.pivots[:, rows]])
                    direction = np.vstack([np.ones(len(rows)), -basis.tableau[:, rows, place]])
                    slack[:, rows] += self._step(chains[rows], places, direction, slack[:, rows])
            for index, width in enumerate(widths, len(self.space.equalities)):
                if len(rows := np.flatnonzero(basis.inverse[..., index].any(0))):
                    # The pivot that moves most comes first, so that it is the one drawn.
                    rates = basis.inverse[:, rows, index]
                    order = (-abs(rates)).argsort(0)
                    places, rates = basis.pivots[order, rows], np.take_along_axis(rates, order, 0)
                    unit = (width[rows] * abs(rates[0])).clip(None, 1)
                    step = chains[rows], places, rates / rates[0], slack[:, rows], unit
                    slack[:, rows] += self._step(*step)

    def borrow(self, chains: Array) -> None:
        """Give chains the values of those that violate least, in the columns that they share."""
        best = np.flatnonzero(self.violations <= np.quantile(self.violations, SURVIVORS))
        values = self._values_of(self.rng.choice(best, len(chains)), chains)
        self._jump(chains, np.where(np.isnan(values), self.u[chains], values), OFF_LEVEL / 2)

    def leap(self, chains: Array) -> None:
        """Shift each chain by the difference of two others, which can cross to another island."""
        first, second = (self._values_of(self.rng.permutation(chains), chains) for _ in range(2))
        moving = (self.space.continuous & ~self.influence.idle)[self.slices.columns[chains]]
        u = self.u[chains] + moving * np.nan_to_num(first - second)
        self._jump(chains, u, -self.rng.exponential(size=len(chains)))

    def _values_of(self, others: Array, chains: Array) -> Array:
        """Return other chains' coordinates in the places of these; NaN where they have none."""
        whole = self.slices.take(others).scatter(self.u[others], np.nan)
        return np.take_along_axis(whole, self.slices.columns[chains], 1)

    def _jump(self, chains: Array, u: Array, least: Array | float) -> None:
        """Move to u if it is in the slice, violates no more, and gains `least` in log density."""
        assert self.violation is not None
        slices = self.slices.take(chains)
        self._random_basis(slices, slices.equalities()[:0], 0.0).solve(u)
        u, densities = self.space.weigh(slices.columns, u)
        fits = ((u >= 0) & (u <= 1)).all(1) & ((densities - self.densities[chains]).sum(1) > least)
        fits &= (slices.slack(u, self.space.inequalities) >= 0).all(0)
        if not fits.any():
            return
        violations = np.full(len(chains), np.inf)
        violations[fits] = self.violation(slices.take(fits), u[fits])
        moved = violations <= self.violations[chains]
        self.u[chains[moved]], self.densities[chains[moved]] = u[moved], densities[moved]
        self.violations[chains[moved]] = violations[moved]

    def _narrow_rows(self, slices: SliceBatch, chains: Array) -> tuple[Array, Array]:
        rows, widths = self.space.matrix[self.space.inequalities], self._widths[:, chains]
        if self.violation is not None:  # Only the chains can show the shape that functions give.
            axes, spans = _cloud_axes(self.slices, self.u)
            rows = np.vstack([rows, axes])
            widths = np.vstack([widths, np.tile(spans[:, None], len(chains))])
        return _narrowest(slices, rows, widths)

    def _random_rows(self, chains: Array) -> tuple[Array, Array]:
        """Return a few inequalities or none, along which levels can make up for each other."""
        space, widths = self.space, self._widths[:, chains].clip(CLEARANCE)
        size = self.rng.integers(_MOST_HELD) + 1 if self.rng.random() < 0.5 else 0
        # A row's odds are the inverse of its width.
        rows = space.inequalities[self.rng.exponential(widths).argsort(0)[:size]]
        return space.matrix[rows[..., None], self.slices.columns[chains]], widths[:0]

    def _random_basis(self, slices: SliceBatch, held: Array, spread: float) -> Elimination:
        space, rng, count = self.space, self.rng, len(slices.columns)
        rows = np.concatenate([slices.equalities(), held])
        odds = rng.lognormal(0, spread, slices.columns.shape)
        # A pivot with levels cannot follow a continuous column, but a narrow continuous pivot
        # cannot follow a jump between levels. So the chains take turns at each.
        avoided = space.discrete[slices.columns] & (rng.random((count, 1)) < _AVOIDING)
        return slices.basis(rows, np.where(avoided, LAST_RESORT * odds, odds))

    def _step(
        self, chains: Array, places: Array, direction: Array, slack: Array, unit: Array | float = 1
    ) -> Array:
        """Move the first of some places along a direction; return the change in the slack."""
        space, entries = self.space, chains * self.u.shape[1] + places  # Flat indices are quicker.
        old, old_densities = self.u.take(entries), self.densities.take(entries)
        columns = self.slices.columns.take(entries)
        terms = space.matrix[space.inequalities].take(columns, 1) * direction
        gains = terms.sum(1)
        gains[abs(gains) < _PARALLEL * abs(terms).sum(1)] = 0.0
        low, high = chord(
            np.concatenate([-direction, direction, -gains]), np.concatenate([old, 1 - old, slack])
        )
        if self.violation is not None:
            low, high = window(low, high, self._window_widths(chains, columns[0], unit), self.rng)
        drawn = space.draw(columns[0], old[0] + low, old[0] + high, self.rng.random(len(chains)))
        step = np.nan_to_num(drawn - old[0])
        new, densities = space.weigh(columns, (old + step * direction).clip(0, 1))

        change = densities - old_densities
        # The first column's own density cancels, except for the reward for reaching a level.
        change[0] = np.where(change[0] > -OFF_LEVEL / 2, change[0], 0.0)
        accepted = (step != 0) & (change.sum(0) > -self.rng.exponential(size=len(chains)))
        if self.violation is not None and accepted.any():
            tried, u = chains[accepted], self.u[chains[accepted]]
            u[np.arange(len(u)), places[:, accepted]] = new[:, accepted]
            violations = self.violation(self.slices.take(tried), u)
            drawn = columns[0, accepted]
            self.influence.note(drawn, self.violations[tried], violations)
            refused = violations > self.violations[tried]
            self.hindered[tried, drawn] |= refused & self.space.continuous[drawn]
            accepted[accepted] = ~refused
            self.violations[tried] = np.minimum(violations, self.violations[tried])
        self.u.put(entries, np.where(accepted, new, old))
        self.densities.put(entries, np.where(accepted, densities, old_densities))
        self.steps += len(chains)
        return gains * (step * accepted)

    def _window_widths(self, chains: Array, columns: Array, unit: Array | float) -> Array:
        """Return the width of each chain's window, for a step in its entry of `columns`.

        A chain that is nearly feasible takes narrower ones, to hit a thin region. One that is
        feasible takes a wide one half the time, to cross a roomy region.
        """
        violations, count = self.violations[chains], len(chains)
        nearness = np.where(violations > 0, violations.clip(None, 1), 1.0) ** self.rng.random(count)
        width = unit * nearness * 10 ** self.rng.triangular(*_WINDOW_DECADES, count)
        width = np.where((violations == 0) & (self.rng.random(count) < 0.5), 2 * unit, width)
        width += _WINDOW_GAPS * self.space.gaps[columns]
        width[self.influence.idle[columns]] = _WHOLE_CHORD
        return width


def _narrowest(slices: SliceBatch, rows: Array, widths: Array) -> tuple[Array, Array]:
    """Choose among `r x (d + 1)` rows, given the `r x m` ranges of their values in each slice.

    With P the projection that removes the equalities and the rows chosen so far, the next row a
    has the greatest ``|P a| / width``: it cuts off the most of what those leave. Returns the
    `h x m x k` coefficients and `h x m` widths, with zeros where a slice has fewer narrow rows.
    """
    every, widths = np.arange(len(slices.columns)), widths.clip(_THINNEST)
    useful = (widths < _NARROW).any(1)
    own, widths = rows[useful][:, slices.columns], widths[useful]
    equalities = slices.equalities()
    # Only a continuous column can follow any step of the others, and so hold a row.
    left = np.concatenate([equalities, own]) * slices.space.continuous[slices.columns]

    def remove(row: Array) -> None:
        lengths = np.linalg.norm(row, axis=1, keepdims=True)
        normal = row / np.where(lengths > _DEPENDENT, lengths, np.inf)
        left[:] -= np.einsum("rmk,mk->rm", left, normal)[..., None] * normal

    for index in range(len(equalities)):
        remove(left[index])
    chosen, spans = [own[:0]], [widths[:0]]
    for _ in range(min(len(own), slices.columns.shape[1])):
        lengths = np.linalg.norm(left[len(equalities) :], axis=2)
        gains = np.where(lengths > _DEPENDENT, lengths / widths, 0.0)
        best = gains.argmax(0)
        if not (is_narrow := gains[best, every] > 1 / _NARROW).any():
            break
        chosen.append((own[best, every] * is_narrow[:, None])[None])
        spans.append((widths[best, every] * is_narrow)[None])
        remove(left[len(equalities) + best, every])
    return np.concatenate(chosen), np.concatenate(spans)


def _cloud_axes(slices: SliceBatch, u: Array) -> tuple[Array, Array]:
    """Return the principal axes of the chains of all the slices together, and their widths.

    The shift that each column's presence causes is fitted and taken out first. A wall that the
    slices share, such as ``a'x = b`` to within a margin, then shows as a narrow axis.
    """
    used = np.setdiff1d(slices.columns, slices.space.blank)
    shifts = np.column_stack([slices.present[:, slices.present.std(0) > 0], np.ones(len(u))])
    if len(u) < 2 * (len(used) + shifts.shape[1]):  # So few points are flat by chance.
        return np.empty((0, slices.space.blank + 1)), np.empty(0)
    cloud = slices.scatter(u)[:, used]
    cloud -= shifts @ np.linalg.lstsq(shifts, cloud, rcond=None)[0]
    _, lengths, directions = np.linalg.svd(cloud, full_matrices=False)
    axes = np.zeros((len(used), slices.space.blank + 1))
    axes[:, used] = directions
    return axes, _DEVIATIONS * lengths / len(u) ** 0.5
