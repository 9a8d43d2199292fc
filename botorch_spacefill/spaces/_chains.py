"""Many Markov chains, advanced together, that fill a region too small for rejection."""

import time
from collections.abc import Callable

import numpy as np
from botorch.exceptions.errors import InfeasibilityError

from .._utils.progress import progress
from ._columns import Array
from ._polytope import Polytope

SURVIVORS = 0.2
SEARCH_SECONDS = 30.0  # Only a very slow constraint function gets this far.


class Chains:
    """Hit-and-run in the continuous coordinates and Metropolis steps among levels.

    Chains that start outside the region reach it by subset simulation: allow a violation, keep
    the fifth of the chains that need the least, copy them, move the copies apart and repeat.

    Args:
        polytope: The linear constraints.
        start: `k x chains` coordinates drawn from the columns' own laws.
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
            # A violation that fades into rounding error is closing in on a surface.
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
        """Move along a line, to a random point of the chord that the polytope leaves."""
        rates = self.polytope.matrix @ direction
        rows = slice(None) if rates.all() else rates.nonzero()[0]
        ratios = rates[rows, None] / self.slack[rows].clip(1e-200)
        low, high = 1 / ratios.min(0).clip(None, -1e-200), 1 / ratios.max(0).clip(1e-200)
        if self.violation is not None:  # Most of the chord may be infeasible: try a window of it.
            width = 10 ** self.rng.triangular(-2, 1, 1, self.count)
            back = width * self.rng.random(self.count)
            low, high = np.maximum(low, -back), np.minimum(high, width - back)
        share, log_ratio = self.rng.random(self.count), None
        log_rates = self.log_basis @ direction
        if (moved := log_rates != 0).any():
            # A log scale piles mass at the ends of the chord, so propose with a density of
            # 1 / ((share + margin) (1 - share + margin)) and correct for it.
            floor = self.log_floor[moved]
            margin = min(floor.min(), 1.0) ** self.rng.random(self.count)
            reach = np.log1p(1 / margin)
            share = ((1 + 2 * margin) / (1 + np.exp(reach * (1 - 2 * share))) - margin).clip(0, 1)
            before = -low / (high - low)
            log_ratio = np.log((share + margin) * (1 - share + margin))
            log_ratio -= np.log((before + margin) * (1 - before + margin))
        step = low + share * (high - low)
        if log_ratio is not None or self.violation is not None:
            step *= self._accept(self.z + direction[:, None] * step, log_ratio)
        (changed,) = direction.nonzero()
        self.z[changed] += direction[changed, None] * step
        self.slack[rows] -= rates[rows, None] * step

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
        # Sitting out at random keeps a binary coordinate from flipping in step with the sweeps.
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


def unsampleable(what: str) -> InfeasibilityError:
    return InfeasibilityError(
        f"No feasible points were found for {what}: the region is empty, has no volume (as with a "
        "nonlinear equality or a limit on the number of non-zero inputs) or is too small to "
        "sample. Loosen the constraints, or list feasible candidates and use select_subset."
    )
