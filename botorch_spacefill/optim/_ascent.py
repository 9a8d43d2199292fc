"""Raise a score by moving the continuous entries of points, all points at once."""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from threadpoolctl import threadpool_limits

from .._utils.inputs import Array
from .._utils.numerics.lockstep import Ask, in_lockstep
from .._utils.numerics.minimize import minimize
from ..spaces._view import Moves
from ._score import Score

_LEADING = 32  # So many of a sample's best values show the scale on which they differ.
# Values that are never negative span decades if their median is below this share of the top.
_SKEWED = 0.01
_LINE_STEPS = 8  # A line search that needs more has met a kink.
_WORST = -1e12  # It stands for minus infinity on the gauge's scale.
_INSIDE = 1e-8  # SLSQP aims this far within a nonlinear constraint, in unit coordinates.
# The search without gradients: its starts, generations, trials in each and survivors.
_EVOLUTION_STARTS, _GENERATIONS, _TRIALS, _SURVIVORS = 3, 32, 96, 12
_FIRST_SPREAD = 0.15
# Trials scatter by these multiples of the survivors' spread, along their directions and across.
_STRIDE, _JITTER = 1.6, 0.25


class Gauge:
    """Puts values on a scale of order one, since SciPy's optimisers stop where slopes are tiny.

    Values that fall off by decades, as an expected improvement does, are taken in logarithms.
    """

    def __init__(self, sample: Array) -> None:
        values = np.sort(sample[np.isfinite(sample)])[::-1]
        self._top = top = values[0] if len(values) else 0.0
        self._is_log = top > 0 and values[-1] >= 0 and np.median(values) < _SKEWED * top
        if self._is_log:
            self._unit = max(values[values > 0][:_LEADING][-1], 1e-100 * top, 1e-300)
        else:
            below = top - values[values < top][:_LEADING]
            self._unit = max(below[-1], 1e-300) if len(below) else abs(top) or 1.0

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, values: Array) -> Array:
        scaled = (
            np.arcsinh(values / self._unit) if self._is_log else (values - self._top) / self._unit
        )
        return np.nan_to_num(scaled, nan=_WORST).clip(_WORST, -_WORST)

    def slope(self, values: Array) -> Array:
        return np.nan_to_num(1 / np.hypot(self._unit, values * self._is_log))


class Probe(NamedTuple):
    """What is known at one point, with derivatives in its d unit coordinates."""

    loss: float
    gradient: Array
    margins: Array  # The values of the c nonlinear constraints.
    jacobian: Array  # c x d


class Ascent:
    """Local searches that keep each point's levels and pattern, and end on feasible points."""

    def __init__(
        self, score: Score, gauge: Gauge, moves: Moves, steps: int, tolerance: float
    ) -> None:
        self.score, self.gauge, self.moves = score, gauge, moves
        self.steps, self.tolerance = steps, tolerance

    def __call__(self, X: Array, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return points that are no worse than these, and their values."""
        X, values, rows = X.copy(), values.copy(), np.flatnonzero(self.moves.moving(X).any(1))
        if len(rows) and self.score.has_gradients(X[rows]):
            # An optimiser's complaints are of no use here: its results are tested.
            with warnings.catch_warnings(record=True):
                warnings.simplefilter("ignore")
                U = self._climb(X[rows])
            ends, was_blocked = self.moves.settle(U, X[rows])
            found = self.score(ends)
            better = found > values[rows]
            X[rows[better]], values[rows[better]] = ends[better], found[better]
            rows = rows[was_blocked & self.moves.has_functions]
        rows = rows[np.argsort(-values[rows], kind="stable")[:_EVOLUTION_STARTS]]
        if len(rows):
            X[rows], values[rows] = self._without_gradients(X[rows], values[rows], rng)
        return X, values

    def _losses(self, U: Array, like: Array) -> tuple[Array, Array]:
        X = self.moves.from_unit(U, like)
        values, gradients = self.score.with_gradients(X)
        gradients = gradients * self.gauge.slope(values)[:, None] * self.moves.slopes(X)
        return -self.gauge(values), -gradients.clip(_WORST, -_WORST) * self.moves.moving(like)

    def _climb(self, X: Array) -> Array:
        """Return the unit coordinates at which a gradient method ends from each point.

        The starts run in lockstep, so that one batched call of the score serves them all.
        """

        def answer(numbers: list[int], questions: list[Array]) -> list[Probe]:
            U, like = np.stack(questions), X[numbers]
            parts = *self._losses(U, like), *self._margins(U, like)
            return [Probe(*each) for each in zip(*parts, strict=True)]

        if self.moves.is_tied(X):
            return np.stack(in_lockstep([partial(self._slsqp, x) for x in X], answer))
        # On L-BFGS-B's tiny matrices, BLAS threads only compete with those of torch.
        with threadpool_limits(1, "blas"):
            return np.stack(in_lockstep([partial(self._l_bfgs_b, x) for x in X], answer))

    def _l_bfgs_b(self, x: Array, ask: Ask) -> Array:
        """Climb within the bounds. An entry that cannot move has no gradient, and so stays."""
        return minimize(
            lambda u: ask(u)[:2],  # The loss and its gradient.
            self.moves.to_unit(x[None])[0],
            np.zeros_like(x),
            np.ones_like(x),
            maxiter=self.steps,
            ftol=self.tolerance,
            maxls=_LINE_STEPS,
        )

    def _margins(self, U: Array, like: Array) -> tuple[Array, Array]:
        """Return the nonlinear constraints' values, and their Jacobians by forward differences."""
        moves = self.moves
        margins = moves.margins(moves.from_unit(U, like)).clip(-1e100, 1e100)
        jacobians = np.zeros((*margins.shape, U.shape[1]))
        if moves.has_functions:
            rows, columns = moves.moving(like).nonzero()
            steps = np.where(U[rows, columns] < 0.5, 4, -4) * moves.precision**0.5
            beside = U[rows] + steps[:, None] * (np.arange(U.shape[1]) == columns[:, None])
            changes = moves.margins(moves.from_unit(beside, like[rows])).clip(-1e100, 1e100)
            jacobians[rows, :, columns] = (changes - margins[rows]) / steps[:, None]
        return margins, jacobians

    def _slsqp(self, x: Array, ask: Ask) -> Array:
        """Climb within the constraints, in the entries that move."""
        moves, moving = self.moves, self.moves.moving(x)
        start, (E, A, b) = moves.to_unit(x[None])[0], moves.rows(x)
        if len(E) >= moving.sum():
            return start

        def whole(u: Array) -> Array:
            U = start.copy()
            U[moving] = np.nan_to_num(u).clip(0, 1)
            return U

        @lru_cache(1)  # SLSQP asks for each part by itself.
        def at(key: bytes) -> tuple[Probe, Array, Array]:
            U = whole(np.frombuffer(key))
            y = moves.from_unit(U[None], x[None])[0]
            return ask(U), (y - x)[moving], moves.slopes(y)[moving]

        def part(formula: Callable[[Probe, Array, Array], Array | float]) -> Callable:
            return lambda u: formula(*at(u.tobytes()))

        lengths = np.linalg.norm(at(start[moving].tobytes())[0].jacobian, axis=1)
        lengths[lengths == 0] = 1.0
        inside = max(_INSIDE, 8 * moves.precision)
        equalities = {
            "type": "eq",
            "fun": part(lambda _, step, slopes: E @ step),
            "jac": part(lambda _, step, slopes: E * slopes),
        }
        inequalities = {
            "type": "ineq",
            "fun": part(lambda p, step, _: np.r_[A @ step - b, p.margins / lengths - inside]),
            "jac": part(
                lambda p, _, slopes: np.r_[A * slopes, p.jacobian[:, moving] / lengths[:, None]]
            ),
        }
        constraints = (equalities, len(E)), (inequalities, len(A) + len(lengths))
        result = scipy.optimize.minimize(
            part(lambda p, *_: p.loss),
            start[moving],
            method="SLSQP",
            jac=part(lambda p, *_: p.gradient[moving]),
            bounds=[(0, 1)] * moving.sum(),
            constraints=[constraint for constraint, rows in constraints if rows],
            options={"maxiter": self.steps, "ftol": self.tolerance},
        )
        return whole(result.x)

    def _without_gradients(
        self, X: Array, values: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """An evolution strategy, for a score or a constraint that has no useful slope.

        Trials scatter about the best point as the survivors do, so they follow a ridge or a wall.
        """
        moves, shape = self.moves, (_TRIALS, X.shape[1])
        groups = [(x[None], values[[row]]) for row, x in enumerate(X)]
        for _ in range(_GENERATIONS):
            trials = []
            for x, (survivors, _) in zip(X, groups, strict=True):
                U = moves.to_unit(survivors)
                offsets = (U - U[0]) / len(U) ** 0.5
                spread = np.linalg.norm(offsets) / moves.moving(x).sum() ** 0.5
                steps = _STRIDE * rng.normal(size=(_TRIALS, len(U))) @ offsets
                # Some jitters are far smaller than the rest, in case the region is thin.
                sizes = (_JITTER * spread or _FIRST_SPREAD) * rng.lognormal(size=(_TRIALS, 1))
                Y = moves.repair(moves.from_unit(U[0] + steps + sizes * rng.normal(size=shape), x))
                trials.append(Y[moves.holds(Y)])
            found = np.split(self.score(np.vstack(trials)), np.cumsum(list(map(len, trials))))
            for row, (survivors, own) in enumerate(groups):
                every, own = np.vstack([survivors, trials[row]]), np.r_[own, found[row]]
                best = np.argsort(-own, kind="stable")[:_SURVIVORS]
                groups[row] = every[best], own[best]
        return np.stack([Y[0] for Y, _ in groups]), np.array([own[0] for _, own in groups])
