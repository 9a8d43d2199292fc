"""Many Markov chains, advanced together, that fill a region too small for rejection."""

import copy
from collections.abc import Callable

import numpy as np

from ..._tables.encoding import nearest_level
from ..._utils.inputs import Array
from ..._utils.progress import progress
from .._constraints.nonlinear import NonlinearTest
from .._constraints.polytope import Polytope
from .stages import SURVIVORS, chord, mix, shortfalls, unsampleable, usual_sizes, window

MOST_TESTS = 500_000  # The points at which a search may try a costly constraint.
_TIE = 1e-9  # Violations this close differ only by rounding.
_ROUNDS = 500  # A search has at most so many rounds.
_CHAINS, _COSTLY_CHAINS, _FRUGAL_CHAINS = 1024, 256, 96
# The least, likeliest and greatest log10 width of a window, in the chains' standard deviations.
_WINDOW_DECADES = (-2, 1, 1)
# Wider, since a refused step ends at its first failure, while a timid one calls every function.
_FRUGAL_DECADES = (0, 1, 1.3)


class Chains:
    """Hit-and-run in the continuous coordinates and Metropolis steps among levels.

    Chains that start outside the region reach it by subset simulation: allow a violation, keep
    the fifth of the chains that need the least, copy them, move the copies apart and repeat.

    Args:
        polytope: The linear constraints.
        start: `k x chains` coordinates drawn from the columns' own distributions.
        nonlinear: The other constraints, if any.
        frugal: Whether to save most of their calls, at the price of a rougher distribution.

    Attributes:
        floors: How far below zero each nonlinear constraint may be; None until they are imposed.
        tests: The number of points at which those have been tried.
        has_mixed: False if the chains could not travel through the region of the user's functions.
    """

    def __init__(
        self,
        polytope: Polytope,
        start: Array,
        nonlinear: NonlinearTest,
        rng: np.random.Generator,
        frugal: bool,
    ) -> None:
        self.polytope, self.rng, self.z = polytope, rng, start
        self.count, self.limits = start.shape[1], polytope.limits
        self.nonlinear, self.frugal, self.tests = nonlinear, frugal, 0
        self.floors: Array | None = None
        columns = polytope.columns
        logs = (columns.log & columns.continuous)[polytope.coupled]
        lower = columns.lower[polytope.coupled][logs]
        # A log-scaled column has density 1 / (offset + basis @ z), up to a constant.
        self.log_basis = polytope.basis[logs]
        self.log_floor = lower / polytope.widths[logs]
        self.log_offset = polytope.offset[logs] + self.log_floor

        if polytope.freedom < len(start):
            self._reach_linear()
        elif not polytope.is_range.all():
            self.z = np.tile(polytope.center[:, None], self.count)
        self._spread()
        if nonlinear:
            self._reach_nonlinear()
        if nonlinear and not frugal:
            self._spread()
        self.has_mixed = True
        if nonlinear.functions and not frugal:
            # In a thin, curved region the chains stay near the few that first found it.
            continuous = np.tile(np.arange(len(start)) < polytope.freedom, (self.count, 1))
            self.has_mixed = mix(self._look, 2, continuous, nonlinear.is_costly)
        else:
            self.advance(5 if frugal else 4 if nonlinear else 12)

    @staticmethod
    def population(polytope: Polytope, nonlinear: NonlinearTest, frugal: bool) -> int:
        """Return how many chains to run. It takes a few for each coordinate to find the shape."""
        if not nonlinear.is_costly:
            return _CHAINS
        return max(_FRUGAL_CHAINS if frugal else _COSTLY_CHAINS, 4 * len(polytope.kept))

    def branch(self, rng: np.random.Generator) -> "Chains":
        """Return a copy that goes its own way."""
        twin = copy.copy(self)
        twin.z, twin.rng = self.z.copy(), rng
        return twin

    def next_points(self) -> Array:
        """Move every chain well away from where it is, and return the coordinates."""
        self.advance(1 if self.frugal else 2 if self.nonlinear else 3)
        return self.z.copy()

    def advance(self, sweeps: int) -> None:
        for _ in range(sweeps):
            self._sweep()

    def _look(self, sweeps: int) -> Array:
        self.advance(sweeps)
        return self.z.T.copy()

    def _spread(self) -> None:
        """Sweep until the cloud stops growing; each sweep takes its directions from the last."""
        freedom, volume = self.polytope.freedom, -np.inf
        for _ in progress(range(200 if freedom else 0), "Sampling the feasible region"):
            self.advance(2)
            previous = volume
            volume = np.log(np.linalg.norm(self._shape()[0], axis=0).clip(1e-300)).sum()
            if volume < previous:
                break

    def _reach_linear(self) -> None:
        polytope = self.polytope
        soft = ~polytope.is_range

        def excess() -> Array:
            return (polytope.matrix[soft] @ self.z - polytope.limits[soft, None]).max(0, initial=0)

        def allow(amount: float) -> None:
            self.limits = polytope.limits + soft * amount

        self._descend(excess, allow, 1e-250, "the linear constraints on these levels")

    def _reach_nonlinear(self) -> None:
        def values() -> Array:
            self.tests += self.count
            return self.nonlinear.values(self.polytope.points(self.z))

        scales = usual_sizes(values())

        def violation() -> Array:
            return shortfalls(values(), scales).max(0)

        def allow(amount: float) -> None:
            self.floors = -amount * scales

        self._descend(
            violation,
            allow,
            1e-30,
            "the nonlinear constraints"
            if self.nonlinear.functions
            else "the forbidden combinations",
        )

    def _descend(
        self, measure: Callable[[], Array], allow: Callable[[float], None], least: float, what: str
    ) -> None:
        """Lower the allowed violation to zero, unless less than `least` of the volume is left."""
        stalls, volume = 0, 1.0
        for _ in progress(range(_ROUNDS), "Seeking the feasible region"):
            violations = measure()
            amount = np.sort(violations)[int(SURVIVORS * self.count)]
            # Discrete violations tie, so take the next value down if there is one.
            below = violations[violations < amount * (1 - _TIE)]
            if below.size and amount >= violations.max() * (1 - _TIE):
                amount = below.max()
            amount *= 1 + _TIE
            (survivors,) = (violations <= amount).nonzero()
            volume *= len(survivors) / self.count
            stalls += amount > 0 and violations.min() >= 0.999 * violations.max()
            # A violation that shrinks to rounding error, but not to zero, marks a region without
            # volume, such as a nonlinear equality.
            if volume < least or stalls > 4 or 0 < amount < 1e-14:
                break
            if amount > 0 and self.nonlinear.is_costly and self.tests > MOST_TESTS:
                raise unsampleable(f"{what} in {self.tests:,} tries")
            self.z = self.z[:, np.resize(self.rng.permutation(survivors), self.count)]
            allow(amount)
            if amount == 0:
                return
            for _ in range(1 + (4 if self.frugal else 8) // max(len(self.z), 1)):
                self._sweep(slides=None if self.floors is None else 32)
        raise unsampleable(what)

    def _shape(self) -> tuple[Array, Array]:
        """Return the principal axes of the continuous coordinates and their slopes on the rest."""
        if not self.polytope.freedom:
            return np.empty((0, 0)), np.empty((0, len(self.z)))
        centered = (self.z - self.z.mean(1, keepdims=True)).T
        continuous, discrete = np.split(centered, [self.polytope.freedom], axis=1)
        slopes = np.linalg.lstsq(discrete, continuous, rcond=1e-9)[0]
        triangle = np.linalg.qr(continuous - discrete @ slopes, mode="r")
        _, lengths, axes = np.linalg.svd(triangle)
        return axes.T * lengths / self.count**0.5, slopes.T

    def _sweep(self, slides: int | None = None) -> None:
        count, freedom = len(self.z), self.polytope.freedom
        self.slack = self.limits[:, None] - self.polytope.matrix @ self.z
        axes, slopes = self._shape()
        # Steps along the columns suit corners and log scales; principal axes suit thin regions.
        deviations = self.z[:freedom].std(1).clip(1e-12)
        directions = np.zeros((2 * freedom, count))
        directions[:, :freedom] = np.concatenate([np.diag(deviations), axes.T])
        if self.frugal and self.floors is not None:
            slides = freedom
        for direction in self.rng.permutation(directions)[:slides]:
            if direction.any():
                self._slide(direction)
        if self.floors is not None and freedom:
            self._leap()
        for position in range(freedom, count):
            self._hop([position], slopes)
            if count - freedom > 1:  # Two columns at once can keep a sum.
                others = np.delete(np.arange(freedom, count), position - freedom)
                self._hop([position, self.rng.choice(others)], slopes)

    def _slide(self, direction: Array) -> None:
        """Move each chain to ``z + step * direction``, by a Metropolis-Hastings step.

        The step is ``low + share * (high - low)``, between the ends of the chord that the polytope
        leaves. With p the density of the log scales and q that of the share, it is accepted, if
        it meets the nonlinear constraints, with probability::

            min(1, p(new) q(old share) / (p(old) q(new share)))

        Without log scales both are uniform, and this is plain hit-and-run.
        """
        rates = self.polytope.matrix @ direction  # How fast each row's slack shrinks.
        rows = slice(None) if rates.all() else rates.nonzero()[0]
        low, high = chord(rates[rows, None], self.slack[rows])
        if self.floors is not None:
            least, likeliest, most = _FRUGAL_DECADES if self.frugal else _WINDOW_DECADES
            width = np.power(10, self.rng.triangular(least, likeliest, most, self.count))
            low, high = window(low, high, width, self.rng)
        share, log_ratio = self.rng.random((self.count,)), None
        if (moved := self.log_basis @ direction != 0).any():
            # Each chain tries a margin of its own, from that of the widest log scale up to 1.
            margin = min(self.log_floor[moved].min(), 1.0) ** self.rng.random(self.count)
            share, log_ratio = _towards_the_ends(share, -low / (high - low), margin)
        step = low + share * (high - low)
        changed = direction.nonzero()[0].tolist()
        if log_ratio is not None or self.floors is not None:
            values = self.z[changed] + direction[changed, None] * step
            step *= self._accept(changed, values, 0.0 if log_ratio is None else log_ratio)
        self.z[changed] += direction[changed, None] * step
        self.slack[rows] -= rates[rows, None] * step

    def _hop(self, positions: list[int], slopes: Array) -> None:
        """Propose other levels for one or two coordinates."""
        polytope, values, log_ratio = self.polytope, [], np.zeros(self.count)
        jump, binary = None, True
        for position in positions:
            steps = polytope.steps(position)
            weights = polytope.columns.weights[polytope.kept[position]]
            if len(steps) == 2:  # It can only flip.
                values.append(1 - self.z[position])
                log_ratio += np.log(weights[1] / weights[0]) * (2 * values[-1] - 1)
                continue
            fresh = (len(steps) ** self.rng.random(self.count)).astype(int)
            fresh *= self.rng.choice([-1, 1], self.count)
            if jump is not None:
                fresh = np.where(self.rng.random(self.count) < 0.5, -jump, fresh)
            jump, binary = fresh, False
            old = nearest_level(steps, self.z[position])
            new = (old + jump) % len(steps)
            values.append(steps[new])
            log_ratio += np.log(weights[new] / weights[old])
        # Half the time the continuous coordinates follow, as they must inside a thin slab.
        freedom, following = polytope.freedom, self.rng.random(self.count) < 0.5
        drift = slopes[:, np.array(positions) - freedom] @ (values - self.z[positions]) * following
        # Some chains skip the move. Otherwise binary coordinates would all flip together.
        log_ratio[self.rng.random(self.count) < (0.5 if binary else 0.1)] = -np.inf
        changed = [*range(freedom), *positions]
        self._jump(changed, np.vstack([self.z[:freedom] + drift, *values]), log_ratio)

    def _leap(self) -> None:
        """Shift each chain by the difference of two others, which can cross to another island."""
        z = self.z[: self.polytope.freedom]
        first, second = self.rng.integers(self.count, size=(2, self.count))
        self._jump([*range(len(z))], z + z[:, first] - z[:, second], np.zeros(self.count))

    def _jump(self, changed: list[int], values: Array, log_ratio: Array) -> None:
        """Try other values for some of the coordinates."""
        matrix, old = self.polytope.matrix[:, changed], self.z[changed]
        rows = np.flatnonzero(matrix.any(1))
        old_slack = self.slack[rows]
        slack = old_slack - matrix[rows].dot(values - old)
        accepted = self._accept(changed, values, np.where((slack < 0).any(0), -np.inf, log_ratio))
        self.z[changed] = np.where(accepted, values, old)
        self.slack[rows] = np.where(accepted, slack, old_slack)

    def _accept(self, changed: list[int], values: Array, log_ratio: Array | float) -> Array:
        """Apply the Metropolis rule for the log scales, then the nonlinear constraints."""
        thresholds = -self.rng.exponential(size=self.count)
        if not len(self.log_basis) and self.floors is None:
            return np.greater(log_ratio, thresholds)
        proposal = self.z.copy()
        proposal[changed] = values
        accepted = log_ratio + self._log_density(proposal) - self._log_density(self.z) > thresholds
        if self.floors is not None and accepted.any():
            self.tests += int(accepted.sum())
            points = self.polytope.points(proposal[:, accepted])
            accepted[accepted] = self.nonlinear.holds(points, self.floors)
        return accepted

    def _log_density(self, z: Array) -> Array:
        values = self.log_basis @ z + self.log_offset[:, None]
        return -np.log(values.clip(self.log_floor[:, None])).sum(0)


def _towards_the_ends(uniform: Array, old: Array, margin: Array) -> tuple[Array, Array]:
    """Propose shares of a chord near its ends, where a log scale piles up its mass.

    Their density is ``q(s) = c / ((s + margin) (1 - s + margin))``, whose distribution function is
    a logit. Returns them, and ``log q(old) - log q(new)``.
    """
    reach = np.log1p(1 / margin)
    new = ((1 + 2 * margin) / (1 + np.exp(reach * (1 - 2 * uniform))) - margin).clip(0, 1)
    new_term, old_term = (np.log((share + margin) * (1 - share + margin)) for share in (new, old))
    return new, new_term - old_term
