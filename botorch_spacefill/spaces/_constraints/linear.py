"""Linear constraints in BoTorch's format: reading them, and narrowing columns by them."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.exceptions.errors import InfeasibilityError

from ..._tables.description import Description
from ..._utils.inputs import Array, as_tensor, check_size
from ..._utils.rounding import DOUBLE, constant_error, precision
from .._columns import Columns

MAX_CONSTRAINTS = 2_000
# A sampler computes x as lower + width * u, and may err by this share of the width.
_WIDTH_ERROR = 1e-13
_NARROWING_ROUNDS = 30  # Each may narrow a column a little more, without end.


def inter_point(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"{cause}, so it couples several points of a batch, but a design space is a set of single "
        "points. Pass only intra-point constraints. For a setting that a whole batch shares, pass "
        "`shared` to draw_design or optimize_acqf_space."
    )


def empty_region(cause: str) -> InfeasibilityError:
    return InfeasibilityError(
        f"The feasible region is empty: {cause}. Loosen the constraints or widen the bounds, and "
        "check their signs: an inequality means sum(coefficients * x[indices]) >= rhs."
    )


class LinearConstraints:
    """The rows of `matrix @ x >= rhs`. An equality is two opposite rows, marked in `equal`.

    The numbers of a row ``a'x >= b`` were rounded before we saw them, and so is x. A point counts
    as meeting it unless it misses by more than rounding can explain, which is::

        sum_j (eps |a_j| + error of a_j) |x_j|  +  (eps |b| + error of b)

    Attributes:
        eps: The relative error of a point and of a sum over it.
        errors: Those of each a_j and, last, of each b. They take in the errors of the columns'
            own bounds and levels.
        coefficient_error: The greatest relative error of a coefficient alone.
    """

    def __init__(
        self,
        columns: Columns,
        eps: float,
        inequalities: Sequence["LinearRow"] = (),
        equalities: Sequence["LinearRow"] = (),
    ) -> None:
        signed = [(row, 1) for row in inequalities]
        signed += [(row, sign) for row in equalities for sign in (1, -1)]
        self.names = [row.name for row, _ in signed]
        self.equal = np.arange(len(signed)) >= len(inequalities)
        table = np.reshape([sign * row.numbers for row, sign in signed], (-1, columns.dim + 1))
        self.matrix, self.rhs = table[:, :-1], table[:, -1]
        self.eps = eps + 8 * np.finfo(float).eps  # Rounding the point, and then the sum.
        own, sizes = np.reshape([row.errors for row, _ in signed], table.shape), abs(self.matrix)
        relative = own[:, :-1][sizes > 0] / sizes[sizes > 0]
        self.coefficient_error = float(relative.max(initial=DOUBLE))
        self.errors = own + np.column_stack([sizes * columns.relative, sizes @ columns.absolute])

    @classmethod
    def from_rows(
        cls, columns: Columns, matrix: Array, rhs: Array, names: list[str]
    ) -> "LinearConstraints":
        """Return inequalities whose numbers are exact."""
        linear = cls(columns, DOUBLE)
        linear.matrix, linear.rhs, linear.names = matrix, rhs, names
        linear.equal = np.zeros(len(rhs), dtype=bool)
        linear.errors = np.zeros((len(rhs), columns.dim + 1))
        return linear

    def tolerance(self, X: Array, columns: Columns, given: float = 0.0) -> Array:
        """Return how far rounding alone can put each of `n x d` points outside each row.

        `given` is their precision, if they have been through a coarser dtype than the space's.
        """
        sizes = (self.eps + given) * abs(X) + _WIDTH_ERROR * (columns.upper - columns.lower)
        stated = abs(X) @ self.errors[:, :-1].T + self.errors[:, -1]
        return sizes @ abs(self.matrix).T + self.eps * abs(self.rhs) + stated

    def narrow(self, columns: Columns) -> None:
        """Shrink each column to what each row leaves it, and drop the rows that then always hold.

        This scales tiny regions before any linear programme sees them, and pins columns exactly.
        """
        for _ in range(_NARROWING_ROUNDS):
            if not sum(self._narrow_by(row, columns) for row in range(len(self.rhs))):
                break
        worst = np.asarray(np.where(self.matrix > 0, columns.lower, columns.upper))
        terms = self.matrix * worst
        term_errors, rhs_errors = self._rounding(slice(None), worst)
        kept = terms.sum(1) < self.rhs - term_errors.sum(1) - rhs_errors
        vars(self).update(vars(self.take(kept, list(range(columns.dim)))))

    def take(self, rows: Array, chosen: list[int]) -> "LinearConstraints":
        """Return a copy with a mask of the rows, and with only these columns."""
        twin = copy.copy(self)
        twin.matrix, twin.errors = self.matrix[rows][:, chosen], self.errors[rows][:, [*chosen, -1]]
        twin.rhs, twin.equal = self.rhs[rows], self.equal[rows]
        twin.names = [name for name, keep in zip(self.names, rows, strict=True) if keep]
        return twin

    def _rounding(self, rows: int | slice, x: Array) -> tuple[Array, Array]:
        """Return what each term ``a_j x_j`` of some rows may be off by, and what b may."""
        errors = self.errors[rows]
        term_errors = (self.eps * abs(self.matrix[rows]) + errors[..., :-1]) * abs(x)
        return term_errors, self.eps * abs(self.rhs[rows]) + errors[..., -1]

    def _narrow_by(self, row: int, columns: Columns) -> bool:
        """Cut each range at the limit that the column must reach when the others do their best::

            limit_j = (b - sum over k != j of a_k best_k) / a_j

        A cut within the limit's own rounding is none, and one that leaves no more than that
        rounding pins the column to its best end. Returns whether anything was cut.
        """
        (used,) = self.matrix[row].nonzero()
        best = np.asarray(np.where(self.matrix[row] > 0, columns.upper, columns.lower))
        term_errors, b_error = self._rounding(row, best)
        a, b, best, term_errors = (
            self.matrix[row, used],
            self.rhs[row],
            best[used],
            term_errors[used],
        )
        if (a * best).sum() < b - term_errors.sum() - b_error:
            raise empty_region(
                f"{self.names[row]} cannot hold, given the bounds, levels and other constraints"
            )
        limits = (b - _sum_of_others(a * best)) / a + 0.0  # Adding zero turns -0.0 into 0.0.
        limit_errors = b_error + _sum_of_others(term_errors) + self.errors[row, used] * abs(limits)
        limit_errors /= abs(a)
        lower, upper = columns.lower[used], columns.upper[used]
        cuts = np.where(a > 0, limits - lower, upper - limits)
        changed = (cuts > limit_errors) & (upper > lower)
        for j in changed.nonzero()[0]:
            limit = limits[j]
            if used[j] in columns.levels:  # Keep a level that lies on the limit.
                limit -= np.sign(a[j]) * limit_errors[j]
            elif cuts[j] > upper[j] - lower[j] - limit_errors[j]:
                limit = best[j]
            columns.narrow(used[j], *sorted([min(max(limit, lower[j]), upper[j]), best[j]]))
        return bool(changed.any())


def _sum_of_others(terms: Array) -> Array:
    """Leave each term out in turn, without the cancellation of subtracting it from the total."""
    before = np.concatenate([[0.0], terms.cumsum()])[:-1]
    return before + np.concatenate([terms[::-1].cumsum()[::-1], [0.0]])[1:]


def as_list(constraints: Any, name: str) -> list[Any] | tuple[Any, ...]:
    if constraints is not None and not isinstance(constraints, list | tuple):
        raise InputDataError(f"{name} must be a list of tuples, as in botorch.optim.")
    check_size(f"The number of {name}", len(constraints or ()), MAX_CONSTRAINTS)
    return constraints or ()


class LinearRow(NamedTuple):
    name: str
    numbers: Array  # The d coefficients, and then the right-hand side.
    errors: Array  # What each may be off by, through the dtype that it came in.


def read_linear(constraints: Any, name: str, description: Description) -> list[LinearRow]:
    listed = enumerate(as_list(constraints, name))
    return [_read_row(each, f"{name}[{position}]", description) for position, each in listed]


def _read_row(constraint: Any, name: str, description: Description) -> LinearRow:
    if not isinstance(constraint, list | tuple) or len(constraint) != 3:
        raise InputDataError(f"{name} must be a tuple (indices, coefficients, rhs).")
    keys = constraint[0]
    if isinstance(keys, str) or (np.iterable(keys) and any(isinstance(k, str) for k in keys)):
        keys = description.positions(keys, name)
    indices, coefficients, rhs = (as_tensor(x, name).detach() for x in (keys, *constraint[1:]))
    if indices.ndim == 2:
        raise inter_point(f"{name} has two-dimensional indices")
    if indices.ndim != 1 or coefficients.shape != indices.shape or rhs.numel() != 1:
        raise InputDataError(f"{name} needs one coefficient for each index, and one number as rhs.")
    places = [*description.positions(indices.tolist(), name), len(description)]
    parts = coefficients.cpu().double(), rhs.cpu().double().reshape(1)
    relative = torch.cat(list(map(constant_error, parts, map(precision, constraint[1:])))).numpy()
    values = torch.cat(parts).numpy()
    return LinearRow(name, np.bincount(places, values), np.bincount(places, relative * abs(values)))
