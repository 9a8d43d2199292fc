"""Read the pool of `select_subset`: an array, a sparse matrix, or a table with categories."""

from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from scipy import sparse
from torch import Tensor

from ..._utils.inputs import MAX_ENTRIES, as_points, as_tensor, check_size
from ..._utils.tables import (
    check_complete,
    check_numbers,
    columns_of,
    is_table,
    matching_order,
    names_of,
)

MAX_POOL_COLUMNS = 16_384
MAX_POOL_CATEGORIES = 2_000


class SparseRows:
    """A sparse matrix that gives its rows as a tensor would, making only those dense."""

    def __init__(self, matrix: Any, name: str) -> None:
        if matrix.ndim != 2 or not matrix.shape[1]:
            raise BotorchTensorDimensionError(f"{name} must have shape n x d, one point per row.")
        check_size(f"The dimension of {name}", matrix.shape[1], MAX_POOL_COLUMNS)
        check_size(f"The number of rows of {name}", matrix.shape[0], MAX_ENTRIES)
        self.shape, self.device = tuple(matrix.shape), torch.device("cpu")
        if isinstance(matrix, Tensor):
            self.device, entries = matrix.device, matrix.detach().to_sparse_coo().coalesce().cpu()
            values = as_tensor(entries.values(), name).numpy()
            matrix = sparse.coo_array((values, tuple(entries.indices().numpy())), self.shape)
        self.matrix = sparse.csr_array(matrix)
        self.dtype = as_tensor(self.matrix.data, name).dtype

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, rows: Tensor) -> Tensor:
        dense = self.matrix[rows.cpu().numpy()].astype(float).toarray()
        return torch.from_numpy(dense).to(self.device, self.dtype)


class Table(NamedTuple):
    rows: Tensor | SparseRows
    baseline: Tensor | SparseRows
    # For each column that holds codes 0, 1, ..., how many rows of the pool have each.
    categories: dict[int, Tensor]


def read_table(pool: Any, baseline: Any, as_given: bool) -> Table:
    """Return numbers for both, with the baseline's columns in the pool's order.

    With `as_given`, no column is read as categories.
    """
    columns, names = (columns_of(pool), names_of(pool)) if is_table(pool) else ([], None)
    coded = [place for place, column in enumerate(columns) if _holds_categories(column)]
    if as_given or not coded:
        rows = _read_numbers(pool, "pool", None, None)
        baseline = [] if baseline is None else baseline
        return Table(rows, _read_numbers(baseline, "X_baseline", rows.shape[1], names), {})

    assert names is not None
    check_size("The dimension of pool", len(columns), MAX_POOL_COLUMNS)
    codes: dict[int, dict[Any, int]] = {place: {} for place in coded}
    rows = _encode(columns, names, codes, "pool")
    categories = {place: rows[:, place].long().bincount() for place in coded}
    if sum(len(counts) for counts in categories.values() if len(counts) > 2) > MAX_POOL_CATEGORIES:
        largest = max(coded, key=lambda place: len(categories[place]))
        raise ValueError(
            f"pool has more than the limit of {MAX_POOL_CATEGORIES:,} categories, and column "
            f"{names[largest]!r} has {len(categories[largest]):,}. Drop it if it names the rows."
        )
    if baseline is None or not len(baseline):
        return Table(rows, rows[:0], categories)
    old = (
        columns_of(baseline) if is_table(baseline) else list(np.array(baseline, object, ndmin=2).T)
    )
    order = matching_order(names_of(baseline), names, "X_baseline") or range(len(old))
    if len(old) != len(columns):
        raise BotorchTensorDimensionError(
            f"X_baseline has {len(old)} columns, but pool has the {len(names)} columns {names}."
        )
    return Table(rows, _encode([old[i] for i in order], names, codes, "X_baseline"), categories)


def _read_numbers(value: Any, name: str, dim: int | None, names: Any) -> Tensor | SparseRows:
    is_torch = isinstance(value, Tensor) and value.layout != torch.strided
    if not (sparse.issparse(value) or (is_torch and not value.dense_dim())):
        return as_points(value, name, dim=dim, names=names, widest=MAX_POOL_COLUMNS).detach()
    rows = SparseRows(value, name)
    if dim is not None and rows.shape[1] != dim:
        raise BotorchTensorDimensionError(
            f"{name} has {rows.shape[1]} columns, but pool has {dim}."
        )
    return rows


def _holds_categories(column: Any) -> bool:
    if str(getattr(column, "dtype", "")).lower().startswith(("categor", "bool")):
        return True
    values = np.asarray(column)
    if values.dtype.kind != "O":
        return values.dtype.kind in "bSU"
    is_text = (isinstance(entry, str | bytes) for entry in values)
    return any(is_text) or all(isinstance(entry, bool | np.bool_) for entry in values)


def _encode(columns: list[Any], names: Any, codes: dict[int, dict[Any, int]], name: str) -> Tensor:
    """Stack the columns in float64. A category that is new gets the next code of its column."""
    check_size(f"The number of entries of {name}", len(columns) * len(columns[0]), MAX_ENTRIES)
    rows = np.empty((len(columns[0]), len(columns)))
    for place, (label, column) in enumerate(zip(names, columns, strict=True)):
        if (known := codes.get(place)) is None:
            check_numbers(column, label, name)
            rows[:, place] = np.asarray(column)
            continue
        check_complete(entries := list(column), label, name)
        try:
            rows[:, place] = [known.setdefault(entry, len(known)) for entry in entries]
        except TypeError as error:
            raise InputDataError(f"Column {label!r} of {name} has an {error}.") from None
    return torch.from_numpy(rows)
