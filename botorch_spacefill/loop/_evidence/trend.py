"""The trend of a log-likelihood: the logarithm of a mixture of a few normal or Student densities.

Far from its data a GP returns to a constant, but a log-likelihood keeps falling. The trend falls
too, and a point in the basin of an unseen peak shows that peak as a component of its own.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.
from scipy.special import expit, logit

from ..._utils.inputs import Array

_MOST_COMPONENTS = 3
_STEPS = 30
_MOST_SIZE = 150  # A trend with so many parameters gets no further component, which would be slow.
_ROBUST_SCALE = 0.3  # Past this residual, the loss is linear.
_RIDGE = 0.03  # This penalty holds a component's shape where the points do not.
_NEGLIGIBLE_RESIDUAL = 0.003  # A mean residual of this size is not worth improving on.
_FIRST_TAIL_LOGIT = -4.0  # The search for a heavy tail begins with this light one.
_LEAST_CURVATURE = 0.01  # It is in the prior's standardised units.


class Component(NamedTuple):
    """``height - log(1 + tail Q) / tail``, for ``Q = |(u - centre) factor|^2 / 2``.

    This is the logarithm of Student's density, or of the normal one if the tail is zero.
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
    components: list[Component]
    loss: float  # This is the negative log likelihood of the fit, with the penalty of BIC.

    def __call__(self, U: Array) -> Array:
        return np.logaddexp.reduce([component(U) for component in self.components] or [0 * U[:, 0]])

    def assign(self, U: Array) -> Array:
        """Return the index of the highest component at each point."""
        return np.argmax([component(U) for component in self.components] or [0 * U[:, 0]], 0)

    @property
    def size(self) -> int:
        return sum(
            component_size(len(component.centre)) - (not component.tail)
            for component in self.components
        )


NO_TREND = Trend([], 0.0)


def component_size(k: int) -> int:
    """Return the number of a component's parameters."""
    return 2 + k + k * (k + 1) // 2


def typical_depth(k: int) -> float:
    """Return the drop in log density within which a normal distribution has 99.7% of its mass."""
    return 4.0 + k


def fit_trends(U: Array, y: Array) -> list[Trend]:
    """Return one normal component, and then each richer trend that is better than the one before.

    The values y have a maximum of zero.
    """
    (n, k), problem = U.shape, _LeastSquares(U, y)
    trends = [
        min((problem.fit([component]) for component in _first_components(U, y)), key=_by_loss)
    ]
    if n <= component_size(k):
        return trends
    heavy = problem.fit([_with_tail(trends[0].components[0])])
    if heavy.loss < trends[0].loss:
        trends.append(heavy)
    most_size = min(n - 2 * k - 2, _MOST_SIZE)
    while len((last := trends[-1]).components) < _MOST_COMPONENTS and last.size < most_size:
        if np.abs(excesses := -problem.residuals(last(U))).mean() < _NEGLIGIBLE_RESIDUAL:
            break
        components = [*map(_with_tail, last.components)]
        shape, row = max(components, key=lambda component: component(U).max()), excesses.argmax()
        added = [*components, shape._replace(height=y[row], centre=U[row])]
        tries = map(problem.fit, (added, _separate_components(U, y, len(added))))
        if (best := min(tries, key=_by_loss)).loss >= last.loss:
            break
        trends.append(best)
    return trends


def _by_loss(trend: Trend) -> float:
    return trend.loss


def _with_tail(component: Component) -> Component:
    return component._replace(tail=max(component.tail, expit(_FIRST_TAIL_LOGIT)))


def _separate_components(U: Array, y: Array, count: int) -> list[Component]:
    """Fit a component around each of the good points that are farthest from any better one."""
    distances = scipy.spatial.distance.cdist(U, U)
    gaps = np.where(y > y[:, None], distances, np.inf).min(1)
    good = np.argsort(-y)[: max(2 * len(y) // 3, count)]
    seeds = good[np.argsort(-gaps[good] / np.log(np.e - y[good]), kind="stable")[:count]]
    cells, components = distances[seeds].argmin(0), []
    for place, seed in enumerate(seeds):
        own = (cells == place) | (np.arange(len(y)) == seed)
        problem = _LeastSquares(U[own], y[own] - (top := y[own].max()))
        first = _first_components(U[own], y[own] - top)
        component = min(first, key=lambda each: np.abs(problem.residuals(each(U[own]))).sum())
        components.append(_with_tail(component._replace(height=component.height + top)))
    return components


def _first_components(U: Array, y: Array) -> list[Component]:
    """Return an isotropic component at the best point, and one from a quadratic regression."""
    (n, k), best = U.shape, U[y.argmax()]
    V, (rows, columns) = U - best, np.triu_indices(k)
    squares = np.square(V).sum(1)
    curvatures = -2 * y[squares > 0] / squares[squares > 0]
    typical = max(np.median(curvatures), _LEAST_CURVATURE) if len(curvatures) else 1.0
    components = [Component(0.0, best, math.sqrt(typical) * np.eye(k), 0.0)]
    if n >= component_size(k):
        weights = 1 / (typical_depth(k) - y) ** 1.5
        design = np.column_stack([np.ones(n), V, V[:, rows] * V[:, columns]]) * weights[:, None]
        lengths = np.linalg.norm(design, axis=0).clip(1e-300)
        solution = np.linalg.lstsq(design / lengths, y * weights, rcond=None)[0] / lengths
        hessian = np.zeros((k, k))
        hessian[rows, columns] = -solution[k + 1 :]
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        values, slope = np.abs(values).clip(_LEAST_CURVATURE), solution[1 : k + 1] @ vectors
        height = solution[0] + (slope**2 / values).sum() / 2
        components.append(
            Component(height, best + vectors @ (slope / values), vectors * values**0.5, 0.0)
        )
    return components


class _LeastSquares:
    """Least squares on a scale that is linear near the peak, and logarithmic far below it."""

    def __init__(self, U: Array, y: Array) -> None:
        self.U, self.k, self.depth = U, U.shape[1], typical_depth(U.shape[1])
        self.target = np.arcsinh(y / self.depth)
        self.weights = self.depth / (1 - self.target) ** 2
        self.lower = np.tril_indices(self.k)

    def residuals(self, values: Array) -> Array:
        return self.weights * (np.arcsinh(values / self.depth) - self.target)

    def _moved(self, start: Component, change: Array) -> tuple[Component, Array]:
        """Return a component after a change in its own units, and the Jacobian of its values."""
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
        component = Component(start.height + change[0], centre, start.factor @ shape, tail)
        return component, np.column_stack([np.ones_like(Q), by_tail, by_place])

    def fit(self, starts: list[Component]) -> Trend:
        ridge = np.tile(np.r_[1e-4, 0.1, [0.01] * self.k, np.ones_like(self.lower[0])], len(starts))
        ridge = _RIDGE * ridge

        def moved(changes: Array) -> tuple[tuple[Component, ...], tuple[Array, ...]]:
            pairs = map(self._moved, starts, changes.reshape(len(starts), -1))
            return tuple(zip(*pairs, strict=True))  # type: ignore[return-value]

        def residuals(changes: Array) -> Array:
            trend = Trend([*moved(changes)[0]], 0.0)
            return np.r_[self.residuals(trend(self.U)), ridge * changes]

        def jacobian(changes: Array) -> Array:
            components, slopes = moved(changes)
            whole = np.logaddexp.reduce(
                values := np.array([component(self.U) for component in components])
            )
            shares = np.exp(values - whole) * self.weights / np.hypot(self.depth, whole)
            return np.vstack(
                [np.hstack([*map(np.multiply, shares[..., None], slopes)]), np.diag(ridge)]
            )

        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                residuals,
                np.zeros(len(ridge)),
                jacobian,
                loss="soft_l1",
                f_scale=_ROBUST_SCALE,
                x_scale="jac",
                max_nfev=_STEPS,
                ftol=1e-3,
            )
        trend, n = Trend([*moved(found.x)[0]], 0.0), len(self.U)
        error = np.abs(found.fun[:n]).mean() + _NEGLIGIBLE_RESIDUAL
        return trend._replace(loss=n * math.log(error) + trend.size * math.log(n) / 2)
