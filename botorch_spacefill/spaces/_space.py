"""The uniform measure on a feasible set."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from botorch.exceptions.warnings import UserInputWarning
from torch import Tensor, distributions

from .._utils.inputs import Array, TensorLike, as_bounds, to_array
from .._utils.rounding import precision, same, snap
from .._utils.tables import names_of
from ..measures import DiscreteMeasure, Measure, MixtureMeasure, ProductMeasure, UniformMeasure
from ..measures._chart import Chart, all_columns
from ..measures._convert import as_measure
from ..measures._support import MOST_LISTED
from ._columns import Columns
from ._feasible import FeasibleSet
from ._linear import LinearConstraints
from ._nonlinear import NonlinearTest, UserTensors, read_nonlinear
from ._optional.patterns import check_counts, read_cardinalities
from ._optional.slices import Slices
from ._stored import Definition, dump, load

LinearTuples = Sequence[tuple[TensorLike, TensorLike, float]]

# The last three are in pickles of version 1.
_UNSAVED = ("_tracked", "_built", "_coupled", "_polytope", "_listing", "_kept")
_KEPT_SAMPLES = 4


class DesignSpace(Measure):
    """A box with levels, categories, log scales and constraints; as a measure, uniform on it.

    Before the constraints, the columns are independent: continuous ones are uniform, in the
    logarithm if log-scaled, and levels are equally likely. Log-scaled levels are weighted by
    their spacing in the logarithm, so 8, 16, 32 are still equally likely while the integers up
    to 1000 are close to log-uniform. The space is that distribution given the constraints. A
    level whose slice of the region has no volume, while others have some, never occurs, and a
    warning says so.

    An optional column is exactly zero (absent) or within its bounds (present). Every allowed
    pattern of present columns that has a feasible point is equally likely, and within a pattern
    the distribution is as above.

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
        optional_dims: The indices of the optional columns. Their bounds need not include zero.
        cardinality_constraints: Tuples ``(columns, least, most)``, each meaning that so many of
            these columns are present. They are optional, whether or not they are listed as such.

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
    _home: torch.device | None = None  # That of the user's functions, if not the space's own.
    _built: FeasibleSet | Slices | None = None
    _kept: Callable[[FeasibleSet | Slices, int, int], Array] | None = None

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
        optional_dims: Sequence[int] | None = None,
        cardinality_constraints: Sequence[tuple[Sequence[int], int, int]] | None = None,
    ) -> None:
        super().__init__()
        linear = inequality_constraints, equality_constraints
        # Kept so that a backward pass which asks for their gradients can be refused.
        self._tracked = _needing_gradients(
            [bounds, discrete_dims, cat_dims, fixed_features, linear]
        )
        self._names = names_of(bounds)
        bounds, given = as_bounds(bounds).detach().clone(), precision(bounds)
        # Not in the state_dict: loading other bounds would not move the levels and constraints.
        self.register_buffer("bounds", bounds, persistent=False)
        self.dim = bounds.shape[1]
        self._cardinalities = read_cardinalities(cardinality_constraints, self.dim)
        optional = Columns.indices(optional_dims, "optional_dims", self.dim)
        optional += [column for counted in self._cardinalities for column in counted.columns]
        self._columns = columns = Columns(
            bounds, given, discrete_dims, cat_dims, log_dims, fixed_features, optional
        )
        self._nonlinear = read_nonlinear(nonlinear_inequality_constraints)
        self._given_dtype = bounds.dtype
        self._linear = LinearConstraints(
            columns, inequality_constraints, equality_constraints, torch.finfo(bounds.dtype).eps
        )
        if not columns.optional.any():  # Otherwise each slice is narrowed on its own.
            check_counts(columns, self._cardinalities)
            self._cardinalities = []
            self._linear.narrow(columns)
        if isinstance(feasible := self._feasible, FeasibleSet):
            _warn_of_lost_level(feasible)

    def _build(self, user: UserTensors) -> FeasibleSet | Slices:
        columns, linear = self._columns, self._linear
        nonlinear = NonlinearTest(self._nonlinear, user, columns.lower)
        if columns.optional.any():
            return Slices(columns, linear, self._cardinalities, nonlinear, user)
        return FeasibleSet(columns, linear, nonlinear, user)

    @property
    def _feasible(self) -> FeasibleSet | Slices:
        """The feasible points, for the dtype and device that the space has now."""
        user = UserTensors(self.bounds.dtype, self._given_dtype, self._home or self.device)
        if self._built is None or self._built.user != user:
            self._built = self._build(user)
        return self._built

    def __getstate__(self) -> dict[str, Any]:
        attributes = {k: v for k, v in super().__getstate__().items() if k not in _UNSAVED}
        definition = Definition(*(attributes.pop(f"_{name}") for name in Definition._fields))
        return {**attributes, "_stored": dump(definition)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = {k: v for k, v in state.items() if k not in _UNSAVED}
        if "_stored" in attributes:  # Version 1 has the parts themselves.
            definition = load(attributes.pop("_stored"))
            attributes |= {f"_{name}": part for name, part in definition._asdict().items()}
        super().__setstate__({"_cardinalities": [], **attributes})

    def _unfollowed(self) -> list[Tensor]:
        return list(self._tracked)

    def _on(self, device: torch.device) -> Measure:
        twin = super()._on(device)
        if twin is not self:
            vars(twin)["_home"] = self._home or self.device
        return twin

    def _contains(self, X: Tensor, given: float) -> Tensor:
        X, columns = self._recognise(X, given), self._columns
        nearest = columns.snap(to_array(X))
        ends = max(given, self._feasible.user.cast_error, float(columns.relative.max()))
        inside = same(X, self._tensor(self._round(nearest)), ends).all(1).cpu().numpy()
        inside[inside] = self._feasible.satisfied(nearest[inside], False, given)
        return self._tensor(inside)

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        X, columns = super()._recognise(X, given), self._columns
        for column, levels in columns.levels.items():
            coarsest = max(given, columns.relative[column])
            X[:, column] = snap(X[:, column], self._tensor(self._round(levels)), coarsest)
        return X

    @property
    def _is_constrained(self) -> bool:
        return bool(len(self._linear.rhs) or self._nonlinear or self._cardinalities)

    @property
    def _is_box(self) -> bool:
        columns = self._columns
        return not (self._is_constrained or (columns.discrete | columns.optional).any())

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values)).to(self.device)

    def _round(self, X: Array) -> Array:
        """Return the values that a caller will see."""
        return self._feasible.user.round(X)

    def _sample(self, n: int, seed: int) -> Tensor:
        if self._kept is not None:
            return self._tensor(self._kept(self._feasible, n, seed).copy())
        return self._tensor(self._feasible.sample(n, seed))

    def _keep_samples(self) -> None:
        if self._kept is None:
            self._kept = lru_cache(_KEPT_SAMPLES)(lambda points, n, seed: points.sample(n, seed))

    def _is_costly(self) -> bool:
        return self._feasible.nonlinear.is_costly

    def _frugal_sample(self, n: int, seed: int) -> Tensor:
        return self._tensor(self._feasible.sample(n, seed, self._is_costly()))

    def _cube_chart(self) -> Chart | None:
        columns, varying = self._columns, self._tensor(self._columns.varying)
        if self._is_constrained or columns.optional.any() or not varying.any():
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
        return self._tensor(self._round(self._columns.box()))

    def _freedom(self) -> int:
        return self._feasible.freedom

    def _enumerate(self, limit: int = MOST_LISTED) -> DiscreteMeasure | None:
        if (listed := self._feasible.enumerate(limit)) is None:
            return None
        X, weights = map(self._tensor, listed)
        return DiscreteMeasure(X.clone(), self._guard(weights))

    def _simplify(self) -> Measure:
        if self._is_box and not (self._columns.log & self._columns.varying).any():
            return UniformMeasure(self._guard(self._box()).to(self.dtype))._simplify()
        if not self._is_constrained:
            return ProductMeasure(*map(self._line, range(self.dim)))._simplify()
        if isinstance(feasible := self._feasible, Slices):
            return self._as_list()
        if feasible.listing is None:
            return self
        # The listed columns make one factor, if no free column stands between them.
        (coupled,) = feasible.coupled.nonzero()
        span = range(coupled[0], coupled[-1] + 1) if len(coupled) else range(self.dim)
        if (self._columns.varying & ~feasible.coupled)[span].any():
            return self._as_list()
        listed, weights = map(self._tensor, feasible.listing)
        return ProductMeasure(
            *map(self._line, range(span.start)),
            DiscreteMeasure(listed[:, span].to(self.dtype), self._guard(weights)),
            *map(self._line, range(span.stop, self.dim)),
        )._simplify()

    def _as_list(self) -> Measure:
        whole = self._enumerate()
        return self if whole is None else whole.to(self.dtype)

    def _line(self, column: int) -> Measure:
        """Return the distribution of a column that no constraint couples."""
        present = self._when_present(column)
        if not self._columns.optional[column]:
            return present
        return MixtureMeasure([DiscreteMeasure(self.bounds.new_zeros(1, 1)), present], [0.5, 0.5])

    def _when_present(self, column: int) -> Measure:
        columns = self._columns
        limits = self._round(np.array([[columns.lower[column]], [columns.upper[column]]]))
        ends = self._guard(self._tensor(limits)).to(self.dtype)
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


def _warn_of_lost_level(feasible: FeasibleSet) -> None:
    if (lost := feasible.level_without_volume()) is not None:
        warnings.warn(
            f"Level {lost[1]:g} of column {lost[0]} will never occur: the constraints allow it, "
            'but leave it no volume. For an input that is "zero or within a range", use '
            "optional_dims in place of a switch. Otherwise draw a second design with "
            "fixed_features at that level.",
            UserInputWarning,
            stacklevel=3,
        )


def _needing_gradients(value: Any) -> list[Tensor]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        parts = (part for part in value if not isinstance(part, int | float))
        return [tensor for part in parts for tensor in _needing_gradients(part)]
    return [value] if isinstance(value, Tensor) and value.requires_grad else []
