"""A space in which some columns exist only for some values of others."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions.errors import InfeasibilityError
from torch import Tensor

from .._storage import check_version
from .._tables.cells import is_finite, some
from .._tables.description import Column, Description
from .._utils.groups import connected
from .._utils.random import substream
from ..measures import DiscreteMeasure, Measure
from ..measures._support import MOST_LISTED
from ..spaces import DesignSpace
from ..spaces._view import SpaceView
from ._hierarchy import Clause, Hierarchy, Rule
from ._host_space import Constraint, column_arguments, linear_arguments

CONDITIONAL_FORMAT = 1
_TOLERANCE = 1e-8  # Of a linear constraint, as in Ax.
_MOST_ROUNDS = 256  # Of draws, in search of points whose fixed columns are active.


class ConditionalSpace(DesignSpace):
    """The `DesignSpace` that ``read_trials`` returns for a study with conditional parameters.

    An inactive parameter is absent: its number is 0, and among labels it is None. As a measure, the
    space draws every parameter as if it were active, and then drops the inactive ones. So a
    parent's choices are equally likely, and every point is a trial that the host could run.

    :func:`sobol_indices` and :func:`shapley_effects` divide the variance among those draws, so the
    difference between two branches belongs to their parent. Both are sampled, and so are integrals
    unless the space is finite.

    Example:
        >>> import optuna
        >>> from botorch_spacefill.integrations.optuna import read_trials
        >>> def objective(trial):
        ...     is_svm = trial.suggest_categorical("k", ["svm", "tree"]) == "svm"
        ...     return trial.suggest_float("C", 1, 9) if is_svm else 0
        >>> study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
        >>> study.optimize(objective, n_trials=8)
        >>> read_trials(study)[0]
        ConditionalSpace of 2 columns
          k  categories  svm, tree
          C  range       1 to 9 (optional)
        Constraints
          C is present if k is svm
    """

    def __init__(
        self,
        flat: DesignSpace,
        rules: dict[str, Rule],
        constraints: Sequence[Constraint],
        fixed: Mapping[int, Any] | None = None,
    ) -> None:
        """`flat` is the space in which all are active, under the same constraints."""
        names: Any = list(flat.names)
        hierarchy, columns = Hierarchy(names, rules), flat._description.columns
        optional = [j for j, name in enumerate(names) if name in rules and flat.bounds[:, j].any()]
        shared = [each for each in constraints if not rules.keys() & each.weights]
        in_branches = [each for each in constraints if each not in shared]
        holds = partial(_holds, hierarchy, takes_zero(flat), in_branches)
        super().__init__(
            flat.bounds,
            **column_arguments(columns),
            **linear_arguments(shared, names),
            nonlinear_inequality_constraints=[(holds, True)],
            optional_dims=optional,
            fixed_features=fixed,
        )
        self._flat, self._hierarchy, self._constraints = flat, hierarchy, constraints
        self._fixed = dict(fixed or {})
        self._description = Description(
            tuple(_with_absence(c) if j in optional else c for j, c in enumerate(columns))
        )

    def __repr__(self) -> str:
        # The last line is that of the function which tests the rules.
        lines = super().__repr__().splitlines()[:-1]
        for name, rule in self._hierarchy.rules.items():
            text = " or ".join(" and ".join(map(self._clause, clauses)) for clauses in rule)
            lines.append(f"  {name} is present if {text}" if text else f"  {name} is present")
        return "\n".join(lines)

    def _clause(self, clause: Clause) -> str:
        parent, spans = clause
        column, (low, high) = self._flat._description[self.names.index(parent)], spans[0]
        if (low, high) == (-math.inf, math.inf):
            return f"{parent} is present"
        if column.levels is None:
            return f"{parent} is from {low:g} to {high:g}"
        levels = [x for x in column.levels if any(a <= x <= b for a, b in spans)]
        return f"{parent} is {some(levels, show=column.show)}"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": CONDITIONAL_FORMAT,
            "flat": self._flat,
            "rules": self._hierarchy.rules,
            "constraints": [tuple(constraint) for constraint in self._constraints],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version("a ConditionalSpace", state["version"], CONDITIONAL_FORMAT)
        constraints = [Constraint(*fields) for fields in state["constraints"]]
        ConditionalSpace.__init__(self, state["flat"], state["rules"], constraints)

    # `DesignSpace` knows which points are feasible. The rest replaces its distribution on them.

    def _simplify(self) -> Measure:
        return _Branched(self._flat._simplify(), self._hierarchy)._described(self._description)

    def _sample(self, n: int, seed: int) -> Tensor:
        X = torch.empty(0, self.dim, dtype=torch.float64, device=self.device)
        for index in range(_MOST_ROUNDS):
            drawn = self._hierarchy.deactivate(self._flat._sample(n, substream(seed, index)))
            if len(X := torch.cat([X, drawn[self._keeps_fixed(drawn)]])) >= n:
                return X[:n]
        raise InfeasibilityError(
            "Few points or none have the fixed parameters active. Fix their parents too, at values "
            "that switch them on."
        )

    def _keeps_fixed(self, X: Tensor) -> Tensor:
        """A conditional column that is fixed must be active, or else if it is fixed at 0 absent."""
        is_zero = X.new_tensor([float(value) for value in self._fixed.values()]) == 0
        return ((X[:, list(self._fixed)] == 0) == is_zero).all(1)

    _frugal_sample = _sample

    def _enumerate(self, limit: int = MOST_LISTED) -> DiscreteMeasure | None:
        if (whole := self._simplify()._enumerate(limit)) is None:
            return None
        weights = whole.weights[kept := self._keeps_fixed(whole.points)]
        return DiscreteMeasure(whole.points[kept], weights / weights.sum()) if kept.any() else None

    def _blocks(self) -> list[list[int]]:
        return self._simplify()._blocks()

    def _select(self, columns: list[int]) -> Measure:
        return self._simplify()._marginal(columns)

    def _all_active(self) -> tuple[Measure, Callable[[Tensor], Tensor]]:
        has_parents = any(map(self._hierarchy.parents, self._hierarchy.rules))
        return self._flat if has_parents else self, self._hierarchy.deactivate

    def _holding(self, values: Mapping[int, Any]) -> DesignSpace:
        # Where zero can only mean absence, `flat` has no such value to hold.
        may_be_zero, fixed = takes_zero(self._flat), {**self._fixed, **values}
        flat = SpaceView(self._flat).holding(
            {j: x for j, x in values.items() if x or may_be_zero[j]}
        )
        return ConditionalSpace(flat, self._hierarchy.rules, self._constraints, fixed)


def takes_zero(flat: DesignSpace) -> Tensor:
    """Return which columns have zero among their own values."""
    pairs = zip(flat._description.columns, flat.bounds.T.tolist(), strict=True)
    return torch.tensor([a <= 0 <= b if c.levels is None else 0 in c.levels for c, (a, b) in pairs])


def has_codes(column: Column) -> bool:
    """Return whether its levels merely number its labels."""
    return column.kind == "categories" or not all(map(is_finite, column.labels or ()))


def _with_absence(column: Column) -> Column:
    if column.levels is None:
        return replace(column, optional=True)
    levels = np.union1d(column.levels, [0.0])
    absent = "(absent)" if None in (column.labels or ()) else None if has_codes(column) else 0
    labels = column.labels and tuple(column.label_of.get(x, absent) for x in levels.tolist())
    return replace(column, optional=True, levels=levels, labels=labels)


def _holds(
    hierarchy: Hierarchy, may_be_zero: Tensor, constraints: list[Constraint], x: Tensor
) -> Tensor:
    """Return whether just the active columns are present, and meet the constraints among them."""
    active = hierarchy.active(x)
    holds = torch.where(active, (x != 0) | may_be_zero.to(x.device), x == 0).all()
    for weights, bound, is_equality in constraints:
        columns = list(map(hierarchy.names.index, weights))
        excess = (x[columns] * x.new_tensor(list(weights.values()))).sum() - bound
        is_met = (excess.abs() if is_equality else excess) <= _TOLERANCE
        holds = holds & (is_met | ~active[columns].all())
    return holds


class _Branched(Measure):
    """The distribution of a simplified measure's points, once their inactive columns are zero."""

    def __init__(self, flat: Measure, hierarchy: Hierarchy) -> None:
        super().__init__()
        self.flat, self.hierarchy, self.dim = flat, hierarchy, flat.dim

    def _sample(self, n: int, seed: int) -> Tensor:
        return self.hierarchy.deactivate(self.flat._sample(n, seed))

    def _quantile(self, u: Tensor) -> Tensor:
        return self.hierarchy.deactivate(self.flat._quantile(u))

    def _box(self) -> Tensor:
        lower, upper = box = self.flat._box()
        optional = box.new_tensor([name in self.hierarchy.rules for name in self.hierarchy.names])
        return torch.stack([lower.clamp_max(0), upper.clamp_min(0)]).where(optional.bool(), box)

    def _freedom(self) -> int:
        return 0

    def _blocks(self) -> list[list[int]]:
        names, parents = self.hierarchy.names, self.hierarchy.parents
        families = [[j, *map(names.index, parents(name))] for j, name in enumerate(names)]
        return connected([*self.flat._blocks(), *families], self.dim)

    def _enumerate(self, limit: int) -> DiscreteMeasure | None:
        if (whole := self.flat._enumerate(MOST_LISTED)) is None:
            return None
        X, rows = self.hierarchy.deactivate(whole.points).unique(dim=0, return_inverse=True)
        weights = whole.weights.new_zeros(len(X)).index_add(0, rows, whole.weights)
        return DiscreteMeasure(X, weights) if len(X) <= limit else None

    def _select(self, columns: list[int]) -> Measure:
        names = [self.hierarchy.names[j] for j in columns]
        if not all(self.hierarchy.parents(name) <= {*names} for name in names):
            return super()._select(columns)
        flat, hierarchy = self.flat._marginal(columns)._simplify(), self.hierarchy.among(names)
        return _Branched(flat, hierarchy) if any(map(hierarchy.parents, names)) else flat
