"""The uniform measure on a feasible set."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributions

from .._utils.inputs import Array, TensorLike, as_bounds, to_array
from .._utils.random import sobol, substream
from .._utils.rounding import precision, snap
from ..measures import DiscreteMeasure, Measure, ProductMeasure, UniformMeasure
from ..measures._chart import Chart, all_columns
from ..measures._convert import as_measure
from ..measures._support import MOST_LISTED
from ._chains import Chains, unsampleable
from ._columns import Columns, positions
from ._constraints import LinearConstraints, empty_region, read_nonlinear
from ._polytope import Polytope, most_listed
from ._stored import Definition, dump, load

LinearTuples = Sequence[tuple[TensorLike, TensorLike, float]]

_TRIAL = 4096  # Points in the first batch of rejection sampling.
_LEAST_ACCEPTANCE = 1 / 64  # Below this, chains are quicker than rejection.
_UNSAVED = ("_tracked", "_coupled", "_polytope", "_listing")


class DesignSpace(Measure):
    """A box with levels, categories, log scales and constraints; as a measure, uniform on it.

    Before the constraints, the columns are independent: continuous ones are uniform, in the
    logarithm if log-scaled, and levels are equally likely. Log-scaled levels are weighted by
    their spacing in the logarithm, so 8, 16, 32 are still equally likely while the integers up
    to 1000 are close to log-uniform. The space is that distribution given the constraints. A
    level whose slice of the region has no volume, while others have some, never occurs.

    The formats are those of ``botorch.optim``. Constraints are in raw units and apply to each
    point. Points are sampled by rejection or from a list where that is practical, and otherwise
    by Markov chains, whose distribution is approximate. Integrals are exact or by quadrature if no
    constraint couples columns, or if the space is finite, and are otherwise sampled.

    Bounds, levels and constraints may come in any dtypes: numbers that differ only by the rounding
    of the coarsest count as equal. They are constants, and a gradient for them is refused.

    Limits: 10,000 columns, of which constraints may couple 256 (a nonlinear one couples all
    that vary); 2,000 constraints of each kind; 1,000,000 levels a column; 2,000 categories.

    Args:
        bounds: ``2 x d`` lower and upper bounds. Points take their dtype and device.
        discrete_dims: The allowed values of each integer or ordinal column, by its index.
        cat_dims: The numeric codes of each column of unordered categories, by its index.
        log_dims: The indices of the columns on a log scale.
        fixed_features: The value of each fixed column, by its index.
        inequality_constraints: Tuples ``(indices, coefficients, rhs)``, each meaning
            ``sum(coefficients * x[indices]) >= rhs``.
        equality_constraints: The same with ``==``.
        nonlinear_inequality_constraints: Tuples ``(function, True)``, each meaning
            ``function(x) >= 0`` for a point of shape ``d``; NaN counts as infeasible. A function
            that ``torch.vmap`` accepts is evaluated on many points at once.

    Raises:
        InfeasibilityError: If the linear constraints leave nothing. What only a search can show
            (nonlinear constraints, levels that do not add up) is raised when points are drawn.

    Example:
        >>> from botorch_spacefill import DesignSpace
        >>> space = DesignSpace(
        ...     [[0, 0, 0, 1], [1, 1, 1, 4]],
        ...     discrete_dims={3: [1, 2, 4]},
        ...     equality_constraints=[([0, 1, 2], [1, 1, 1], 1.0)],
        ... )
        >>> X = space.sample(100, seed=0)
        >>> bool((X[:, :3].sum(1) - 1).abs().max() < 1e-12), X[:, 3].unique().tolist()
        (True, [1.0, 2.0, 4.0])
    """

    bounds: Tensor
    _tracked: Sequence[Tensor] = ()

    def __init__(
        self,
        bounds: TensorLike,
        *,
        discrete_dims: Mapping[int, Sequence[float]] | None = None,
        cat_dims: Mapping[int, Sequence[float]] | None = None,
        log_dims: Sequence[int] | None = None,
        fixed_features: Mapping[int, float] | None = None,
        inequality_constraints: LinearTuples | None = None,
        equality_constraints: LinearTuples | None = None,
        nonlinear_inequality_constraints: Sequence[tuple[Callable[[Tensor], Any], bool]]
        | None = None,
    ) -> None:
        super().__init__()
        linear = inequality_constraints, equality_constraints
        # Kept so that a backward pass which asks for their gradients can be refused.
        self._tracked = _needing_gradients(
            [bounds, discrete_dims, cat_dims, fixed_features, linear]
        )
        bounds, given = as_bounds(bounds).detach().clone(), precision(bounds)
        # Not in the state_dict: loading other bounds would not move the levels and constraints.
        self.register_buffer("bounds", bounds, persistent=False)
        self.dim = bounds.shape[1]
        self._columns = columns = Columns(
            bounds, given, discrete_dims, cat_dims, log_dims, fixed_features
        )
        self._nonlinear = read_nonlinear(nonlinear_inequality_constraints)
        self._given_dtype = bounds.dtype
        self._linear = LinearConstraints(
            columns, inequality_constraints, equality_constraints, torch.finfo(bounds.dtype).eps
        )
        self._linear.narrow(columns)
        self._couple()

    def _couple(self) -> None:
        """Find the columns that the constraints tie together, and the region that they leave."""
        self._coupled = self._columns.varying & (self._linear.matrix.any(0) | bool(self._nonlinear))
        self._polytope = None
        if self._nonlinear or len(self._linear.rhs):
            self._polytope = Polytope(self._columns, self._linear, self._coupled.nonzero()[0])

    def __getstate__(self) -> dict[str, Any]:
        attributes = {k: v for k, v in super().__getstate__().items() if k not in _UNSAVED}
        definition = Definition(*(attributes.pop(f"_{name}") for name in Definition._fields))
        return {**attributes, "_stored": dump(definition)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = {k: v for k, v in state.items() if k not in _UNSAVED}
        if "_stored" in attributes:  # Version 1 has the parts themselves.
            definition = load(attributes.pop("_stored"))
            attributes |= {f"_{name}": part for name, part in definition._asdict().items()}
        super().__setstate__(attributes)
        self._couple()

    def _unfollowed(self) -> list[Tensor]:
        return list(self._tracked)

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        X, columns = super()._recognise(X, given), self._columns
        for column, levels in columns.levels.items():
            coarsest = max(given, columns.relative[column])
            X[:, column] = snap(X[:, column], self._tensor(self._round(levels)), coarsest)
        return X

    @property
    def _is_box(self) -> bool:
        return self._polytope is None and not self._columns.discrete.any()

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.device)

    def _round(self, X: Array) -> Array:
        """Return the values that a caller will see."""
        return X.astype(np.float32).astype(float) if self.dtype == torch.float32 else X

    def _satisfied(self, X: Array, strict: bool = True, given: float = 0.0) -> Array:
        linear = self._linear
        tolerance = linear.tolerance(X, self._columns)
        if torch.finfo(self.dtype).eps > linear.eps:  # The space has since been cast to float32.
            given = max(given, torch.finfo(self.dtype).eps)
        if given:
            tolerance += given * abs(X) @ abs(linear.matrix).T
        if self._polytope is not None:
            tolerance += self._polytope.inherited
            tolerance[:, self._polytope.strict & strict] = 0.0
        satisfied = (X @ linear.matrix.T - linear.rhs >= -tolerance).all(1)
        if self._nonlinear:
            satisfied[satisfied] = (self._nonlinear_values(X[satisfied]) >= 0).all(0)
        return satisfied

    def _nonlinear_values(self, X: Array) -> Array:
        # The functions may close over tensors of the dtype that the bounds came in.
        points = self._tensor(self._round(X)).to(self._given_dtype)
        return np.stack([constraint(points) for constraint in self._nonlinear])

    @cached_property
    def _listing(self) -> tuple[Array, Array] | None:
        """Every feasible setting of the coupled columns and its probability, if they are few."""
        if self._polytope is None or (z := self._polytope.enumerate()) is None:
            return None
        X = self._polytope.points(z)
        X = X[self._satisfied(self._round(X))]
        if not len(X):
            raise empty_region("no combination of the levels meets the constraints")
        weights = np.ones(len(X))
        for column in self._polytope.kept:
            weights *= self._columns.weights[column][self._columns.nearest(column, X[:, column])]
        return X, weights / weights.sum()

    def _sample(self, n: int, seed: int) -> Tensor:
        columns, u = self._columns, sobol(n, self.dim, seed).numpy()
        X = columns.quantile(u)
        if self._listing is not None:
            listed, weights = self._listing
            chosen = np.searchsorted(weights.cumsum()[:-1], u[:, self._coupled.argmax()])
            X[:, self._coupled] = listed[chosen][:, self._coupled]
        elif self._polytope is not None:
            filled, barren, batches = 0, 0, self._batches(self._polytope, seed)
            while filled < n:
                batch = next(batches)[: n - filled]
                X[filled : filled + len(batch)] = batch
                filled, barren = filled + len(batch), 0 if len(batch) else barren + 1
                if barren > 4:
                    raise unsampleable(f"the constraints once points are rounded to {self.dtype}")
        return self._tensor(self._round(X))

    def _batches(self, polytope: Polytope, seed: int) -> Iterator[Array]:
        """Yield feasible points: by rejection while that pays, and from chains otherwise."""
        columns = self._columns

        def propose(size: int, offset: int) -> Array:
            stream = substream(seed, offset) if offset else seed
            return columns.quantile(sobol(size, self.dim, stream).numpy())

        def complete(z: Array, X: Array) -> Array:
            X = self._round(np.where(self._coupled, polytope.points(z), X))
            return X[self._satisfied(X)]

        # A log-scaled pivot has a density of its own, which rejection would not see.
        for batch in () if columns.log[polytope.pivots].any() else count():
            X = propose(_TRIAL << min(batch, 2), batch)
            z = polytope.coordinates(X)
            inside = polytope.contains(z)
            accepted = complete(z[:, inside], X[inside])
            if batch == 0 and len(accepted) < _LEAST_ACCEPTANCE * len(X):
                break
            yield accepted
        nonlinear = self._nonlinear_values if self._nonlinear else None
        # Fewer chains if a function must be called on one point at a time, which is slow.
        size = (
            1024 if all(c.vectorised for c in self._nonlinear) else max(256, 4 * len(polytope.kept))
        )
        start = polytope.coordinates(propose(size, 0))
        chains = Chains(polytope, start, nonlinear, np.random.default_rng(seed))
        for batch in count(1):
            points = complete(chains.advance(2 if nonlinear else 3), propose(size, batch))
            if polytope.freedom and 0 < len(np.unique(points, axis=0)) < len(points) / 8:
                raise unsampleable("the constraints, beyond a few isolated ones")
            yield points

    def _cube_chart(self) -> Chart | None:
        columns, varying = self._columns, self._tensor(self._columns.varying)
        if self._polytope is not None or not varying.any():
            return None
        # Lengthscales refer to the declared bounds, of which constraints may leave only a part.
        lower, upper = self._tensor(columns.to_unit(to_array(self._box()), *columns.declared))
        return Chart(
            int(varying.sum()),
            lambda u: self._tensor(columns.quantile(to_array(all_columns(u, varying)))),
            lambda X: self._tensor(columns.probability(to_array(X)))[:, varying],
            lambda lengthscales: (lengthscales / (upper - lower))[varying],
        )

    def _box(self) -> Tensor:
        return self._tensor(self._round(np.stack([self._columns.lower, self._columns.upper])))

    def _freedom(self) -> int:
        pivots = 0 if self._polytope is None else len(self._polytope.pivots)
        return int(self._columns.continuous.sum()) - pivots

    def _enumerate(self, limit: int = MOST_LISTED) -> DiscreteMeasure | None:
        columns = self._columns
        if self._freedom() or (self._polytope is not None and self._listing is None):
            return None
        X, weights = self._listing or (columns.lower[None], np.ones(1))
        free = positions(columns.varying & ~self._coupled)
        size = len(X) * math.prod(len(columns.levels[column]) for column in free)
        if size > min(limit, most_listed(self.dim)):
            return None
        for column in free:
            levels = columns.levels[column]
            X = X.repeat(len(levels), 0)
            X[:, column] = np.tile(levels, len(weights))
            weights = np.outer(weights, columns.weights[column]).ravel()
        return DiscreteMeasure(self._tensor(self._round(X)), self._guard(self._tensor(weights)))

    def _simplify(self) -> Measure:
        if self._is_box and not (self._columns.log & self._columns.varying).any():
            return UniformMeasure(self._guard(self._box()).to(self.dtype))._simplify()
        if self._polytope is None:
            return ProductMeasure(*map(self._line, range(self.dim)))._simplify()
        if self._listing is None:
            return self
        # The listed columns make one factor, if no free column stands between them.
        (coupled,) = self._coupled.nonzero()
        span = range(coupled[0], coupled[-1] + 1) if len(coupled) else range(self.dim)
        if (self._columns.varying & ~self._coupled)[span].any():
            whole = self._enumerate()
            return self if whole is None else whole.to(self.dtype)
        listed, weights = map(self._tensor, self._listing)
        return ProductMeasure(
            *map(self._line, range(span.start)),
            DiscreteMeasure(listed[:, span].to(self.dtype), self._guard(weights)),
            *map(self._line, range(span.stop, self.dim)),
        )._simplify()

    def _line(self, column: int) -> Measure:
        """Return the distribution of a column that no constraint couples."""
        columns, ends = self._columns, self._guard(self._box()[:, [column]]).to(self.dtype)
        if column in columns.levels:
            levels = self._tensor(columns.levels[column]).to(self.dtype)
            weights = self._guard(self._tensor(columns.weights[column]))
            return DiscreteMeasure(levels[:, None], weights)
        if not columns.log[column] or ends[0] == ends[1]:
            return UniformMeasure(ends)._simplify()
        exponent = distributions.Uniform(*ends[:, 0].double().log())
        return as_measure(
            distributions.TransformedDistribution(exponent, distributions.ExpTransform())
        )


def _needing_gradients(value: Any) -> list[Tensor]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        parts = (part for part in value if not isinstance(part, int | float))
        return [tensor for part in parts for tensor in _needing_gradients(part)]
    return [value] if isinstance(value, Tensor) and value.requires_grad else []
