"""Linear constraints in BoTorch's format: reading them, and narrowing columns by them."""

from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.exceptions.errors import InfeasibilityError

from .._utils.inputs import RECIPES, Array, as_tensor, check_size
from .._utils.rounding import DOUBLE, constant_error, precision
from ._columns import Columns

MAX_CONSTRAINTS = 2_000


def inter_point(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"{cause}, so it couples several points of a batch, but a design space is a set of single "
        "points. Pass only intra-point constraints. For a setting that a whole batch shares, see "
        f"{RECIPES}."
    )


def empty_region(cause: str) -> InfeasibilityError:
    return InfeasibilityError(
        f"The feasible region is empty: {cause}. Loosen the constraints or widen the bounds, and "
        "check their signs: an inequality means sum(coefficients * x[indices]) >= rhs."
    )


class LinearConstraints:
    """The rows of `matrix @ x >= rhs`. An equality is two opposite rows, marked in `equal`.

    Attributes:
        eps: The relative error of a point and of a sum over it.
        errors: What each coefficient and, last, each right-hand side may be off by, through the
            dtypes that they and the columns' values came in.
        blur: The greatest relative error of a coefficient alone.
    """

    def __init__(self, columns: Columns, inequalities: Any, equalities: Any, eps: float) -> None:
        rows, errors, self.names, equal = [], [], [], []
        for name, constraints, signs in (
            ("inequality_constraints", inequalities, (1,)),
            ("equality_constraints", equalities, (1, -1)),
        ):
            for position, constraint in enumerate(as_list(constraints, name)):
                row, error = _read_linear(constraint, f"{name}[{position}]", columns)
                errors += [error] * len(signs)
                rows += [sign * row for sign in signs]
                self.names += [f"{name}[{position}]"] * len(signs)
                equal += [len(signs) == 2] * len(signs)
        table = np.reshape(rows, (-1, columns.dim + 1))
        self.matrix, self.rhs, self.equal = table[:, :-1], table[:, -1], np.array(equal, bool)
        self.eps = eps + 8 * np.finfo(float).eps  # Rounding the point, and then the sum.
        self.errors, sizes = np.reshape(errors, table.shape), abs(self.matrix)
        self.blur = float((self.errors[:, :-1] / sizes.clip(1e-300))[sizes > 0].max(initial=DOUBLE))
        self.errors += np.column_stack([sizes * columns.relative, sizes @ columns.absolute])

    @classmethod
    def from_rows(
        cls, columns: Columns, matrix: Array, rhs: Array, names: list[str]
    ) -> "LinearConstraints":
        """Return inequalities whose numbers are exact."""
        linear = cls(columns, None, None, DOUBLE)
        linear.matrix, linear.rhs, linear.names = matrix, rhs, names
        linear.equal = np.zeros(len(rhs), dtype=bool)
        linear.errors = np.zeros((len(rhs), columns.dim + 1))
        return linear

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows, dim = state["matrix"].shape  # Version 1 allowed for no rounding of the constraints.
        vars(self).update({"errors": np.zeros((rows, dim + 1)), "blur": DOUBLE, **state})

    def tolerance(self, X: Array, columns: Columns, given: float = 0.0) -> Array:
        """Return how far rounding alone can put each of `n x d` points outside each row.

        `given` is their precision, if they have been through a coarser dtype than the space's.
        """
        sizes = (self.eps + given) * abs(X) + 1e-13 * (columns.upper - columns.lower)
        stated = abs(X) @ self.errors[:, :-1].T + self.errors[:, -1]
        return sizes @ abs(self.matrix).T + self.eps * abs(self.rhs) + stated

    def narrow(self, columns: Columns) -> None:
        """Shrink each column to what each row leaves it, and drop the rows that then always hold.

        This scales tiny regions before any linear programme sees them, and pins columns exactly.
        """
        for _ in range(30):
            if not sum(self._narrow_by(row, columns) for row in range(len(self.rhs))):
                break
        worst = np.asarray(np.where(self.matrix > 0, columns.lower, columns.upper))
        terms = self.matrix * worst
        stated = (self.errors[:, :-1] * abs(worst)).sum(1) + self.errors[:, -1]
        kept = terms.sum(1) < self.rhs - self.eps * (abs(terms).sum(1) + abs(self.rhs)) - stated
        self.errors = self.errors[kept]
        self.matrix, self.rhs, self.equal = self.matrix[kept], self.rhs[kept], self.equal[kept]
        self.names = [name for name, keep in zip(self.names, kept, strict=True) if keep]

    def _narrow_by(self, row: int, columns: Columns) -> bool:
        (used,) = self.matrix[row].nonzero()
        coefficients, rhs = self.matrix[row, used], self.rhs[row]
        lower, upper = columns.lower[used], columns.upper[used]
        ends = np.where(coefficients > 0, upper, lower)
        best, relative = coefficients * ends, self.errors[row, used] / abs(coefficients)
        # What each term and the right-hand side may be off by.
        doubts, doubt = (
            (self.eps + relative) * abs(best),
            self.eps * abs(rhs) + self.errors[row, -1],
        )
        if best.sum() < rhs - doubts.sum() - doubt:
            raise empty_region(
                f"{self.names[row]} cannot hold, given the bounds, levels and other constraints"
            )
        # Each column must reach this limit even when all the others do their best.
        limits = (rhs - _sum_of_others(best)) / coefficients + 0.0
        errors = (doubt + _sum_of_others(doubts)) / abs(coefficients) + relative * abs(limits)
        cuts = np.where(coefficients > 0, limits - lower, upper - limits)
        changed = (cuts > errors) & (upper > lower)
        for i in changed.nonzero()[0]:
            limit = limits[i]
            if used[i] in columns.levels:
                limit -= np.sign(coefficients[i]) * errors[i]
            elif cuts[i] > upper[i] - lower[i] - errors[i]:
                limit = upper[i] if coefficients[i] > 0 else lower[i]
            limit = min(max(limit, lower[i]), upper[i])
            columns.narrow(
                used[i], *((limit, upper[i]) if coefficients[i] > 0 else (lower[i], limit))
            )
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


def _read_linear(constraint: Any, name: str, columns: Columns) -> tuple[Array, Array]:
    """Return the d coefficients followed by the right-hand side, and what each may be off by."""
    if not isinstance(constraint, list | tuple) or len(constraint) != 3:
        raise InputDataError(f"{name} must be a tuple (indices, coefficients, rhs).")
    indices, coefficients, rhs = (as_tensor(part, name).detach() for part in constraint)
    if indices.ndim == 2:
        raise inter_point(f"{name} has two-dimensional indices")
    if indices.ndim != 1 or coefficients.shape != indices.shape or rhs.numel() != 1:
        raise InputDataError(f"{name} needs one coefficient for each index, and one number as rhs.")
    places = [*columns.indices(indices.tolist(), name, columns.dim), columns.dim]
    parts = coefficients.cpu().double(), rhs.cpu().double().reshape(1)
    relative = torch.cat(list(map(constant_error, parts, map(precision, constraint[1:]))))
    values = torch.cat(parts).numpy()
    return np.bincount(places, values), np.bincount(places, relative.numpy() * abs(values))
