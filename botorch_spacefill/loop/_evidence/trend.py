"""The shape of a log-likelihood's peaks, as a sum of a few bells. A GP corrects it afterwards.

Far from its data a GP returns to a constant, but a log-likelihood keeps falling. The bells fall
too, and a point in the basin of an unseen peak shows that peak as a bell of its own.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from scipy.special import expit, logit

from ..._utils.inputs import Array

MOST_BELLS = 3

_STEPS = 30
_MOST_SIZE = 150  # A trend with so many parameters gets no further bell, which would be slow.
_ROBUST = 0.3  # Past this residual, the loss is linear.
_RIDGE = 0.03  # It holds a bell's shape where the points do not.
_EXACT = 0.003  # A mean residual that is not worth improving on.
_LIGHT = -4.0  # The logit of the tail weight from which a search begins.
_FAINT = 0.01  # The least curvature, in the prior's own units.


class Bell(NamedTuple):
    """``height - log(1 + tail Q) / tail``, for ``Q = |(u - centre) factor|^2 / 2``.

    It is Student's density, or with a tail of zero the normal one.
    """

    height: float
    centre: Array
    factor: Array
    tail: float

    def __call__(self, U: Array) -> Array:
        return self.height - _drop(np.square((U - self.centre) @ self.factor).sum(1) / 2, self.tail)


def _drop(Q: Array, tail: float) -> Array:
    return np.log1p(tail * Q) / tail if tail else Q


class Trend(NamedTuple):
    bells: list[Bell]
    loss: float  # A negative log likelihood, with Schwarz's penalty for the parameters.

    def __call__(self, U: Array) -> Array:
        return np.logaddexp.reduce([bell(U) for bell in self.bells] or [0 * U[:, 0]])

    def owners(self, U: Array) -> Array:
        return np.argmax([bell(U) for bell in self.bells] or [0 * U[:, 0]], 0)

    @property
    def size(self) -> int:
        return sum(bell_size(len(bell.centre)) - (not bell.tail) for bell in self.bells)


NO_TREND = Trend([], 0.0)


def bell_size(k: int) -> int:
    """Return the number of a bell's parameters."""
    return 2 + k + k * (k + 1) // 2


def bulk(k: int) -> float:
    """Return the drop from its peak within which a normal density has 99.7% of its mass or more."""
    return 4.0 + k


def fit_trends(U: Array, y: Array) -> list[Trend]:
    """Return one normal bell, and then each richer trend that is better than the one before.

    The values y have a maximum of zero.
    """
    (n, k), problem = U.shape, _Problem(U, y)
    trends = [min((problem.fit([bell]) for bell in _first_bells(U, y)), key=_by_loss)]
    if n <= bell_size(k):
        return trends
    heavy = problem.fit([_with_tail(trends[0].bells[0])])
    trends += [heavy] * (heavy.loss < trends[0].loss)
    while len((last := trends[-1]).bells) < MOST_BELLS and last.size < min(
        n - 2 * k - 2, _MOST_SIZE
    ):
        if np.abs(surprises := -problem.residuals(last(U))).mean() < _EXACT:
            break
        bells = [*map(_with_tail, last.bells)]
        shape, row = max(bells, key=lambda bell: bell(U).max()), surprises.argmax()
        added = [*bells, shape._replace(height=y[row], centre=U[row])]
        tries = map(problem.fit, (added, _separate_bells(U, y, len(added))))
        if (best := min(tries, key=_by_loss)).loss >= last.loss:
            break
        trends.append(best)
    return trends


def _by_loss(trend: Trend) -> float:
    return trend.loss


def _with_tail(bell: Bell) -> Bell:
    return bell._replace(tail=max(bell.tail, expit(_LIGHT)))


def _separate_bells(U: Array, y: Array, count: int) -> list[Bell]:
    """Fit a bell around each of the good points that are farthest from any better one."""
    distances = scipy.spatial.distance.cdist(U, U)
    gaps = np.where(y > y[:, None], distances, np.inf).min(1)
    good = np.argsort(-y)[: max(2 * len(y) // 3, count)]
    seeds = good[np.argsort(-gaps[good] / np.log(np.e - y[good]), kind="stable")[:count]]
    cells, bells = distances[seeds].argmin(0), []
    for place, seed in enumerate(seeds):
        own = (cells == place) | (np.arange(len(y)) == seed)
        problem = _Problem(U[own], y[own] - (top := y[own].max()))
        first = _first_bells(U[own], y[own] - top)
        bell = min(first, key=lambda each: np.abs(problem.residuals(each(U[own]))).sum())
        bells.append(_with_tail(bell._replace(height=bell.height + top)))
    return bells


def _first_bells(U: Array, y: Array) -> list[Bell]:
    """Return a round bell at the best point, and one from a weighted quadratic regression."""
    (n, k), best = U.shape, U[y.argmax()]
    V, (rows, columns) = U - best, np.triu_indices(k)
    squares = np.square(V).sum(1)
    curvatures = -2 * y[squares > 0] / squares[squares > 0]
    typical = max(np.median(curvatures), _FAINT) if len(curvatures) else 1.0
    bells = [Bell(0.0, best, math.sqrt(typical) * np.eye(k), 0.0)]
    if n >= bell_size(k):
        weights = 1 / (bulk(k) - y) ** 1.5
        design = np.column_stack([np.ones(n), V, V[:, rows] * V[:, columns]]) * weights[:, None]
        lengths = np.linalg.norm(design, axis=0).clip(1e-300)
        solution = np.linalg.lstsq(design / lengths, y * weights, rcond=None)[0] / lengths
        hessian = np.zeros((k, k))
        hessian[rows, columns] = -solution[k + 1 :]
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        values, slope = np.abs(values).clip(_FAINT), solution[1 : k + 1] @ vectors
        height = solution[0] + (slope**2 / values).sum() / 2
        bells.append(Bell(height, best + vectors @ (slope / values), vectors * values**0.5, 0.0))
    return bells


class _Problem:
    """Least squares on a scale that is linear near the peak, and logarithmic far below it."""

    def __init__(self, U: Array, y: Array) -> None:
        self.U, self.k, self.bulk = U, U.shape[1], bulk(U.shape[1])
        self.target = np.arcsinh(y / self.bulk)
        self.weights = self.bulk / (1 - self.target) ** 2
        self.lower = np.tril_indices(self.k)

    def residuals(self, values: Array) -> Array:
        return self.weights * (np.arcsinh(values / self.bulk) - self.target)

    def _moved(self, start: Bell, change: Array) -> tuple[Bell, Array]:
        """Return a bell changed in its own units, and its values' derivatives in that change."""
        k, (rows, columns) = self.k, self.lower
        shift, shape = change[2 : 2 + k], np.zeros((k, k))
        shape[rows, columns] = change[2 + k :]
        shape[np.diag_indices(k)] = np.exp(shape.diagonal().clip(-30, 30))
        tail = start.tail and expit((logit(start.tail) + change[1]).clip(-25, 25))
        centre = start.centre + np.linalg.solve(start.factor.T, shift)
        V = (self.U - centre) @ start.factor
        W = V @ shape
        Q = np.square(W).sum(1) / 2
        slope = 1 / (1 + tail * Q)
        by_shape = -V[:, rows] * W[:, columns] * np.where(rows == columns, shape[rows, columns], 1)
        by_place = slope[:, None] * np.column_stack([W @ shape.T, by_shape])
        by_tail = (1 - tail) * (_drop(Q, tail) - Q * slope)
        bell = Bell(start.height + change[0], centre, start.factor @ shape, tail)
        return bell, np.column_stack([np.ones_like(Q), by_tail, by_place])

    def fit(self, starts: list[Bell]) -> Trend:
        ridge = np.tile(np.r_[1e-4, 0.1, [0.01] * self.k, np.ones_like(self.lower[0])], len(starts))
        ridge = _RIDGE * ridge

        def moved(changes: Array) -> tuple[tuple[Bell, ...], tuple[Array, ...]]:
            pairs = map(self._moved, starts, changes.reshape(len(starts), -1))
            return tuple(zip(*pairs, strict=True))  # type: ignore[return-value]

        def residuals(changes: Array) -> Array:
            trend = Trend([*moved(changes)[0]], 0.0)
            return np.r_[self.residuals(trend(self.U)), ridge * changes]

        def jacobian(changes: Array) -> Array:
            bells, slopes = moved(changes)
            whole = np.logaddexp.reduce(values := np.array([bell(self.U) for bell in bells]))
            shares = np.exp(values - whole) * self.weights / np.hypot(self.bulk, whole)
            return np.vstack(
                [np.hstack([*map(np.multiply, shares[..., None], slopes)]), np.diag(ridge)]
            )

        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                residuals,
                np.zeros(len(ridge)),
                jacobian,
                loss="soft_l1",
                f_scale=_ROBUST,
                x_scale="jac",
                max_nfev=_STEPS,
                ftol=1e-3,
            )
        trend, n = Trend([*moved(found.x)[0]], 0.0), len(self.U)
        error = np.abs(found.fun[:n]).mean() + _EXACT
        return trend._replace(loss=n * math.log(error) + trend.size * math.log(n) / 2)
