"""Many Markov chains, advanced together, that fill a region too small for rejection."""

import time
from collections.abc import Callable

import numpy as np
from botorch.exceptions.errors import InfeasibilityError

from .._utils.inputs import Array
from .._utils.progress import progress
from ._polytope import Polytope

SURVIVORS = 0.2  # The share of the chains that each round of subset simulation keeps.
SEARCH_SECONDS = 30.0  # Only a very slow constraint function gets this far.
# The least, likeliest and greatest log10 width of a window, in the chains' standard deviations.
_WINDOW_DECADES = (-2, 1, 1)


class Chains:
    """Hit-and-run in the continuous coordinates and Metropolis steps among levels.

    Chains that start outside the region reach it by subset simulation: allow a violation, keep
    the fifth of the chains that need the least, copy them, move the copies apart and repeat.

    Args:
        polytope: The linear constraints.
        start: `k x chains` coordinates drawn from the columns' own distributions.
        nonlinear: Maps `n x d` points to `c x n` values, feasible from zero up; or None.
    """

    def __init__(
        self,
        polytope: Polytope,
        start: Array,
        nonlinear: Callable[[Array], Array] | None,
        rng: np.random.Generator,
    ) -> None:
        self.polytope, self.rng, self.z = polytope, rng, start
        self.count, self.limits = start.shape[1], polytope.limits
        self.violation: Callable[[Array], Array] | None = None
        self.allowance = 0.0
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
        if nonlinear is not None:
            self._reach_nonlinear(nonlinear)
            self._spread()
        self.advance(4 if nonlinear else 12)

    def advance(self, sweeps: int) -> Array:
        """Move every chain, and return the coordinates."""
        for _ in range(sweeps):
            self._sweep()
        return self.z.copy()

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

    def _reach_nonlinear(self, nonlinear: Callable[[Array], Array]) -> None:
        values = abs(nonlinear(self.polytope.points(self.z)))
        scales = np.median(values.clip(1e-100, 1e100), axis=1, keepdims=True)

        def violation(z: Array) -> Array:
            values = nonlinear(self.polytope.points(z)).clip(-1e200, 0)
            return (-values / scales).max(0)

        def allow(amount: float) -> None:
            self.allowance = amount

        self.violation = violation
        self._descend(lambda: violation(self.z), allow, 1e-30, "the nonlinear constraints")

    def _descend(
        self, measure: Callable[[], Array], allow: Callable[[float], None], least: float, what: str
    ) -> None:
        """Lower the allowed violation to zero, unless less than `least` of the volume is left."""
        deadline, stalls, volume = time.monotonic() + SEARCH_SECONDS, 0, 1.0
        for _ in progress(range(500), "Seeking the feasible region"):
            violations = measure()
            amount = np.sort(violations)[int(SURVIVORS * self.count)]
            # Discrete violations tie, so take the next value down if there is one.
            if (below := violations[violations < amount]).size and amount == violations.max():
                amount = below.max()
            (survivors,) = (violations <= amount).nonzero()
            volume *= len(survivors) / self.count
            stalls += amount > 0 and violations.min() >= 0.999 * violations.max()
            # A violation that shrinks to rounding error, but not to zero, marks a region without
            # volume, such as a nonlinear equality.
            if volume < least or stalls > 4 or 0 < amount < 1e-14 or time.monotonic() > deadline:
                break
            self.z = self.z[:, np.resize(self.rng.permutation(survivors), self.count)]
            allow(amount)
            if amount == 0:
                return
            for _ in range(1 + 8 // max(len(self.z), 1)):
                self._sweep(slides=None if self.violation is None else 32)
        raise unsampleable(what)

    def _shape(self) -> tuple[Array, Array]:
        """Return the principal axes of the continuous coordinates and their slopes on the rest."""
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
        for direction in self.rng.permutation(directions)[:slides]:
            if direction.any():
                self._slide(direction)
        if self.violation is not None and freedom:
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
        low, high = _chord(rates[rows, None], self.slack[rows])
        if self.violation is not None:
            low, high = self._window(low, high)
        share, log_ratio = self.rng.random((self.count,)), None
        if (moved := self.log_basis @ direction != 0).any():
            # Each chain tries a margin of its own, from that of the widest log scale up to 1.
            margin = min(self.log_floor[moved].min(), 1.0) ** self.rng.random(self.count)
            share, log_ratio = _towards_the_ends(share, -low / (high - low), margin)
        step = low + share * (high - low)
        if log_ratio is not None or self.violation is not None:
            step *= self._accept(self.z + direction[:, None] * step, log_ratio)
        (changed,) = direction.nonzero()
        self.z[changed] += direction[changed, None] * step
        self.slack[rows] -= rates[rows, None] * step

    def _window(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Cut the chord to a window, since a nonlinear constraint may rule most of it out.

        The window lies uniformly at random about the point, so a step is as likely as its reverse.
        """
        width = 10 ** self.rng.triangular(*_WINDOW_DECADES, self.count)
        back = width * self.rng.random(self.count)
        return np.maximum(low, -back), np.minimum(high, width - back)

    def _hop(self, positions: list[int], slopes: Array) -> None:
        """Propose other levels for one or two coordinates."""
        polytope, proposal, log_ratio = self.polytope, self.z.copy(), np.zeros(self.count)
        jump = None
        for position in positions:
            steps = polytope.steps(position)
            weights = polytope.columns.weights[polytope.kept[position]]
            fresh = (len(steps) ** self.rng.random(self.count)).astype(int)
            fresh *= self.rng.choice([-1, 1], self.count)
            jump = (
                fresh if jump is None else np.where(self.rng.random(self.count) < 0.5, -jump, fresh)
            )
            old = np.searchsorted(steps[:-1] / 2 + steps[1:] / 2, self.z[position])
            new = (old + jump) % len(steps)
            proposal[position] = steps[new]
            log_ratio += np.log(weights[new] / weights[old])
        # Half the time the continuous coordinates follow, as they must inside a thin slab.
        freedom = polytope.freedom
        following = self.rng.random(self.count) < 0.5
        proposal[:freedom] += slopes @ (proposal - self.z)[freedom:] * following
        # A tenth of the chains skip the move. Otherwise a binary coordinate would flip at every
        # sweep, and be back at its start after every second one.
        log_ratio[self.rng.random(self.count) < 0.1] = -np.inf
        self._jump(proposal, log_ratio)

    def _leap(self) -> None:
        """Shift each chain by the difference of two others, which can cross to another island."""
        freedom, proposal = self.polytope.freedom, self.z.copy()
        first, second = self.rng.integers(self.count, size=(2, self.count))
        proposal[:freedom] += self.z[:freedom, first] - self.z[:freedom, second]
        self._jump(proposal, np.zeros(self.count))

    def _jump(self, proposal: Array, log_ratio: Array) -> None:
        slack = self.limits[:, None] - self.polytope.matrix @ proposal
        accepted = self._accept(proposal, np.where((slack < 0).any(0), -np.inf, log_ratio))
        self.z = np.where(accepted, proposal, self.z)
        self.slack = np.where(accepted, slack, self.slack)

    def _accept(self, proposal: Array, log_ratio: Array | None) -> Array:
        """Apply the Metropolis rule for the log scales, then the nonlinear constraints."""
        gain = self._log_density(proposal) - self._log_density(self.z)
        accepted = self.rng.exponential(size=self.count) > -gain - (
            0 if log_ratio is None else log_ratio
        )
        if self.violation is not None and accepted.any():
            accepted[accepted] = self.violation(proposal[:, accepted]) <= self.allowance
        return accepted

    def _log_density(self, z: Array) -> Array:
        values = self.log_basis @ z + self.log_offset[:, None]
        return -np.log(values.clip(self.log_floor[:, None])).sum(0)


def _chord(rates: Array, slack: Array) -> tuple[Array, Array]:
    """Return each chain's least and greatest step with ``step * rates <= slack`` in every row."""
    ratios = rates / slack.clip(1e-200)
    return 1 / ratios.min(0).clip(None, -1e-200), 1 / ratios.max(0).clip(1e-200)


def _towards_the_ends(uniform: Array, old: Array, margin: Array) -> tuple[Array, Array]:
    """Propose shares of a chord near its ends, where a log scale piles up its mass.

    Their density is ``q(s) = c / ((s + margin) (1 - s + margin))``, whose distribution function is
    a logit. Returns them, and ``log q(old) - log q(new)``.
    """
    reach = np.log1p(1 / margin)
    new = ((1 + 2 * margin) / (1 + np.exp(reach * (1 - 2 * uniform))) - margin).clip(0, 1)
    new_term, old_term = (np.log((share + margin) * (1 - share + margin)) for share in (new, old))
    return new, new_term - old_term


def unsampleable(what: str) -> InfeasibilityError:
    return InfeasibilityError(
        f"No feasible points were found for {what}: the region is empty, has no volume (as with a "
        "nonlinear equality or a limit on the number of non-zero inputs) or is too small to "
        "sample. Loosen the constraints, or list feasible candidates and use select_subset."
    )
