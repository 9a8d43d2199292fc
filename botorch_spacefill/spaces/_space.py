"""The uniform measure on a feasible set."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from botorch.exceptions.errors import InfeasibilityError, UnsupportedError
from torch import Tensor, distributions

from .._storage.spaces import present_space
from .._tables.bounds import bounds_precision, read_bounds
from .._tables.description import Description
from .._tables.sheet import as_sheet
from .._utils.inputs import Array, TensorLike, to_array
from .._utils.rounding import precision, same, snap
from ..measures import DiscreteMeasure, Measure, MixtureMeasure, ProductMeasure, UniformMeasure
from ..measures._chart import Chart, all_columns
from ..measures._convert import as_measure
from ..measures._support import MOST_LISTED
from ._constraints.counts import check_counts, read_cardinalities
from ._constraints.linear import LinearConstraints, read_linear
from ._constraints.nonlinear import UserTensors, read_nonlinear
from ._regions.allowed import AllowedSet
from ._stated.arguments import describe, read_columns, read_forbidden
from ._stated.statement import Statement, summary
from ._stored import Definition, dump, load

Key = int | str  # A column's position or name.
LinearTuples = Sequence[tuple[TensorLike, TensorLike, float]]

_UNSAVED = ("_tracked", "_built", "_kept")
_KEPT_SAMPLES = 4


class DesignSpace(Measure):
    """A box with levels, categories, log scales and constraints; as a measure, uniform on it.

    Describe the columns by a mapping from their names, or by bounds and positions. A value in the
    mapping is a tuple of two numbers for a range; three or more numbers, a set or a ``range`` for
    ordered levels; or a list with text, booleans or None for categories, whose codes are 0, 1, ...
    in that order. A list of two numbers could mean a range or two levels, and is refused. One
    number or label is a fixed column. Wherever a position or a code is taken, so is a name or a
    label. Points are tensors of numbers and codes; ``to_table`` and ``from_table`` convert them.

    A DataFrame in the mapping is a category too. Its index gives the labels, and its columns of
    numbers, up to 10,000, describe them. Designs spread over those, and a surrogate predicts a
    label that was never run from the labels that resemble it.

    Before the constraints, the columns are independent: continuous ones are uniform, in the
    logarithm if log-scaled, and levels are equally likely. Log-scaled levels are weighted by
    their spacing in the logarithm, so 8, 16, 32 are still equally likely while the integers up
    to 1000 are close to log-uniform. The space is that distribution given the constraints. A
    level that the linear constraints allow but leave no volume, as b = 0 under ``x <= 10 b``, keeps
    the share that it had before them; its column is called a switch.

    An optional column is exactly zero (absent) or within its bounds (present). Every allowed
    pattern of present columns that has a feasible point is equally likely, and within a pattern
    the distribution is as above.

    The formats are those of ``botorch.optim``. Constraints are in raw units and apply to each
    point. Points are sampled by rejection or from a list where that is practical, and otherwise
    by Markov chains, whose distribution is approximate. Integrals are exact or by quadrature if the
    columns that constraints couple have few combinations, and are otherwise sampled.

    Bounds, levels and constraints may come in any dtypes: numbers that differ only by the rounding
    of the coarsest count as equal. They are constants, and a gradient for them is refused.

    Limits: 10,000 columns, of which constraints may couple 256 (a nonlinear one couples all
    that vary); 2,000 constraints of each kind; 1,000,000 levels a column; 2,000 categories; 256
    feasible settings of the switches that constraints tie together.

    Args:
        bounds: The mapping, or ``2 x d`` lower and upper bounds. Points take the dtype and device
            of tensors, and are otherwise float64.
        discrete_dims: The allowed values of each integer or ordinal column. Labels listed here are
            ordered, as their codes are.
        cat_dims: The allowed codes or labels of each column of unordered categories.
        log_dims: The columns on a log scale.
        fixed_features: The value of each fixed column.
        inequality_constraints: Tuples ``(indices, coefficients, rhs)``, each meaning
            ``sum(coefficients * x[indices]) >= rhs``.
        equality_constraints: The same with ``==``.
        nonlinear_inequality_constraints: Tuples ``(function, True)``, each meaning
            ``function(x) >= 0`` for a point of shape ``d``, or that it returns True; NaN counts as
            infeasible. ``x["name"]`` is that column's number or label. A function that
            ``torch.vmap`` accepts is evaluated on many points at once.
        optional_dims: The optional columns. Their bounds need not include zero. Of labels, the
            first stands for absence.
        cardinality_constraints: Tuples ``(columns, least, most)``, each meaning that so many of
            these columns are present. They are optional, whether or not they are listed as such.
        forbidden: Dicts ``{column: value or values}``, of levels and labels, or 0 for an optional
            column. A point that matches a whole dict is excluded.

    Raises:
        InfeasibilityError: If the linear constraints leave nothing. What only a search can show
            (nonlinear constraints, levels that do not add up) is raised when points are drawn.
        UnsupportedError: If some feasible level could never occur, because the switches have too
            many settings or a nonlinear constraint leaves it no volume.

    Example:
        >>> from botorch_spacefill import DesignSpace
        >>> DesignSpace(
        ...     {"solvent": ["THF", "MeOH", "DMF"], "T": [40, 60, 80], "loading": (0.1, 10)},
        ...     log_dims=["loading"],
        ...     forbidden=[{"solvent": "MeOH", "T": 80}],
        ... )
        DesignSpace of 3 columns
          solvent  categories  THF, MeOH, DMF
          T        levels      40, 60, 80
          loading  range       0.1 to 10 (log scale)
        Constraints
          never solvent = MeOH with T = 80
    """

    bounds: Tensor
    _tracked: Sequence[Tensor] = ()
    # The user's functions run on this device, if it is not the space's own.
    _home: torch.device | None = None
    _built: AllowedSet | None = None
    _kept: Callable[[AllowedSet, int, int], Array] | None = None

    def __init__(
        self,
        bounds: TensorLike,
        *,
        discrete_dims: Mapping[Any, Sequence[Any]] | None = None,
        cat_dims: Mapping[Any, Sequence[Any]] | None = None,
        log_dims: Sequence[Key] | None = None,
        fixed_features: Mapping[Any, Any] | None = None,
        inequality_constraints: LinearTuples | None = None,
        equality_constraints: LinearTuples | None = None,
        nonlinear_inequality_constraints: Sequence[tuple[Callable[[Tensor], Any], bool]]
        | None = None,
        optional_dims: Sequence[Key] | None = None,
        cardinality_constraints: Sequence[tuple[Sequence[Key], int, int]] | None = None,
        forbidden: Sequence[Mapping[Any, Any]] | None = None,
    ) -> None:
        super().__init__()
        linear = inequality_constraints, equality_constraints
        # Kept so that a backward pass which asks for their gradients can be refused.
        self._tracked = _needing_gradients(
            [bounds, discrete_dims, cat_dims, fixed_features, linear]
        )
        (box, named), given = read_bounds(bounds), bounds_precision(bounds)
        # Not in the state_dict: loading other bounds would not move the levels and constraints.
        self.register_buffer("bounds", box.detach().clone(), persistent=False)
        self.dim, self._given_dtype = len(named), box.dtype

        self._cardinalities = read_cardinalities(cardinality_constraints, named)
        optional = named.positions(optional_dims, "optional_dims")
        optional += [column for counted in self._cardinalities for column in counted.columns]
        self._columns, self._description, only = read_columns(
            self.bounds, given, named, discrete_dims, cat_dims, log_dims, fixed_features, optional
        )
        self._nonlinear = read_nonlinear(nonlinear_inequality_constraints)
        self._linear = LinearConstraints(
            self._columns,
            torch.finfo(box.dtype).eps,
            read_linear(inequality_constraints, "inequality_constraints", named),
            read_linear(equality_constraints, "equality_constraints", named),
        )
        entries = read_forbidden(forbidden, self._description, self._columns, optional)
        self._statement = Statement.of(self._linear, self._cardinalities, entries, only)
        self._narrow()
        if (fault := self._feasible.lost_levels) is not None:
            raise UnsupportedError(fault)

    def contains(self, X: TensorLike) -> Tensor:
        """Return whether each of ``batch x n x d`` points, or each row of a table, is in the space.

        The result has shape ``batch x n``. Bounds, levels and linear constraints are tested to the
        rounding of the coarsest dtype, so amounts that were written with three decimals may no
        longer sum to one. A table is read as by ``from_table``, which leaves out empty rows.

        Example:
            >>> from botorch_spacefill import DesignSpace
            >>> space = DesignSpace({"x": (0, 1), "k": [1, 2, 4]}, forbidden=[{"k": 4}])
            >>> space.contains([[0.5, 2], [0.5, 3], [0.5, 4], [1.5, 2]]).tolist()
            [True, False, False, False]
        """
        points = self._read(X, batched=as_sheet(X, "X") is None).detach()
        rows = points.to(self.device, torch.float64).flatten(0, -2)
        inside = self._contains(rows, max(precision(X), precision(points)))
        return inside.reshape(points.shape[:-1]).to(
            X.device if isinstance(X, Tensor) else self.device
        )

    def __repr__(self) -> str:
        functions = [constraint.function for constraint in self._nonlinear]
        ends = to_array(self.bounds)
        return summary(type(self).__name__, self._description, ends, self._statement, functions)

    @property
    def _feasible(self) -> AllowedSet:
        """The feasible points, for the dtype and device that the space has now."""
        device = self._home or self.device
        user = UserTensors(self.bounds.dtype, self._given_dtype, device, self._description)
        if self._built is None or self._built.user != user:
            constraints = self._linear, self._cardinalities, self._nonlinear
            self._built = AllowedSet(self._columns, *constraints, self._statement.forbidden, user)
        return self._built

    def _holding(self, values: Mapping[int, Any]) -> "DesignSpace":
        """Return the part of this space in which some columns have these numbers or codes."""
        twin = copy.copy(self)
        twin._columns = columns = copy.deepcopy(self._columns)
        for j, value in values.items():
            title, ends = self._description.title(j), (columns.lower[j], columns.upper[j])
            columns.fix(j, value, f"fixed_features[{title}]", self.dtype)
            if columns.lower[j] != 0 or not self._columns.optional[j]:
                # Constraints that only narrowed this range have been dropped since.
                stated = torch.tensor(columns.lower[j])
                if not same(stated, inside := stated.clamp(*ends), columns.relative[j]):
                    raise InfeasibilityError(
                        f"Column {title} cannot be held at {stated:g}: the space leaves it only "
                        f"{ends[0]:g} to {ends[1]:g}."
                    )
                columns.lower[j] = columns.upper[j] = inside
        twin._narrow()
        return twin

    def _narrow(self) -> None:
        if not self._columns.optional.any():  # Otherwise each slice is narrowed on its own.
            check_counts(self._columns, self._cardinalities)
            self._cardinalities = []
            self._linear.narrow(self._columns)

    def _describe(self) -> Description:
        return describe(Description.unnamed(self.dim), self._columns, self._columns.levels)

    def __getstate__(self) -> dict[str, Any]:
        attributes = {k: v for k, v in super().__getstate__().items() if k not in _UNSAVED}
        definition = Definition(*(attributes.pop(f"_{name}") for name in Definition._fields))
        return {**attributes, "_stored": dump(definition)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = present_space(state)
        definition = load(attributes.pop("_stored"))
        super().__setstate__(attributes | {f"_{k}": v for k, v in definition._asdict().items()})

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
        return self._feasible.is_constrained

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
        return self._feasible.is_costly

    def _frugal_sample(self, n: int, seed: int) -> Tensor:
        return self._tensor(self._feasible.sample(n, seed, self._is_costly()))

    def _cube_chart(self) -> Chart | None:
        columns, varying = self._columns, self._tensor(self._columns.varying)
        if self._is_constrained or columns.optional.any() or not varying.any():
            return None
        # Lengthscales refer to the declared bounds, of which constraints may leave only a part.
        lower, upper = self._tensor(columns.encoder().scale.to_unit(to_array(self._box())))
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
        if (tables := self._feasible.tables()) is None:
            return self._as_list()
        tied = {column for block in tables for column in block}
        blocks = sorted([*tables, *((j,) for j in range(self.dim) if j not in tied)])
        order = [column for block in blocks for column in block]
        if order != sorted(order) and (whole := self._as_list()) is not self:
            return whole
        factors = [self._table(*tables[b]) if b in tables else self._line(*b) for b in blocks]
        return ProductMeasure(*factors)._marginal(np.argsort(order).tolist())._simplify()

    def _as_list(self) -> Measure:
        whole = self._enumerate()
        return self if whole is None else whole.to(self.dtype)

    def _blocks(self) -> list[list[int]]:
        return self._feasible.blocks()

    def _select(self, columns: list[int]) -> Measure:
        if self._is_constrained and not self._feasible.tied[columns].any():
            return ProductMeasure(*map(self._line, columns))._simplify()
        return super()._select(columns)

    def _table(self, rows: Array, weights: Array) -> Measure:
        """Return the distribution of some columns that are listed together."""
        return DiscreteMeasure(
            self._tensor(rows).to(self.dtype), self._guard(self._tensor(weights))
        )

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
            return self._table(columns.levels[column][:, None], columns.weights[column])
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
