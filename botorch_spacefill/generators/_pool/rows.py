"""Read the pool of `select_subset`: an array, a sparse matrix, or a table with categories."""

from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from scipy import sparse
from torch import Tensor

from ..._tables.bounds import MAX_CATEGORIES
from ..._tables.description import Description
from ..._tables.inference import survey
from ..._tables.reading import read, read_points, read_sheet
from ..._tables.sheet import Sheet, as_sheet, bare_sheet, opened
from ..._utils.inputs import MAX_ENTRIES, as_points, as_tensor, check_size

MAX_POOL_COLUMNS = 16_384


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
    """A pool and its baseline, as numbers in the same columns.

    Attributes:
        categories: For each column that holds codes 0, 1, ..., how many rows of the pool have each.
        naming: The columns that only name the rows, and so have no part in distances.
        positions: Where each row stands in the caller's table, if empty rows make that differ.
    """

    rows: Tensor | SparseRows
    baseline: Tensor | SparseRows
    categories: dict[int, Tensor]
    naming: list[int]
    positions: Tensor | None


def read_table(pool: Any, baseline: Any, as_given: bool) -> Table:
    """With `as_given`, every column must be numbers."""
    rows: Tensor | SparseRows
    naming: list[int] = []
    if _is_sparse(pool):
        rows = SparseRows(pool, "pool")
        positions, description = None, Description.unnamed(rows.shape[1])
    elif (sheet := as_sheet(pool, "pool")) is None:
        rows, _, description = read(pool, "pool", widest=MAX_POOL_COLUMNS)
        positions = None
    else:
        check_size("The dimension of pool", len(sheet.columns), MAX_POOL_COLUMNS)
        sheet, description, naming = survey(sheet, "pool", keep_numbers=as_given)
        if as_given and description.categorical:
            raise InputDataError(
                f"Column {description.title(description.categorical[0])} of pool must hold real "
                "numbers, since a kernel sees the rows as given. Convert it, or leave out `kernel`."
            )
        _check_categories(description)
        reading = read_sheet(sheet, "pool", description)
        rows, positions = as_points(reading.points, "pool", widest=MAX_POOL_COLUMNS), reading.rows
    rows = rows.detach() if isinstance(rows, Tensor) else rows
    naming = naming if len(naming) < len(description) else []
    coded = [column for column in description.categorical if column not in naming]
    categories = {column: rows[:, column].long().bincount() for column in coded}  # type: ignore[index]
    return Table(rows, _read_baseline(baseline, description), categories, naming, positions)


def _check_categories(description: Description) -> None:
    counts = {j: len(description[j].labels or ()) for j in description.categorical}
    if sum(count for count in counts.values() if count > 2) > MAX_CATEGORIES:
        largest = max(counts, key=counts.__getitem__)
        raise ValueError(
            f"pool has more than the limit of {MAX_CATEGORIES:,} categories, and column "
            f"{description.title(largest)} has {counts[largest]:,}. Drop it if it names the rows."
        )


def _read_baseline(baseline: Any, description: Description) -> Tensor | SparseRows:
    name, dim = "X_baseline", len(description)
    if _is_sparse(baseline):
        if (rows := SparseRows(baseline, name)).shape[1] != dim:
            raise BotorchTensorDimensionError(
                f"{name} has {rows.shape[1]} columns, but pool has {dim}."
            )
        return rows
    baseline = [] if baseline is None else opened(baseline, name)
    # The pool's codes are our own, so even an array holds labels, which may be new ones.
    if description.categorical and (isinstance(baseline, Sheet) or len(baseline)):
        sheet = as_sheet(baseline, name) or bare_sheet(np.array(baseline, object, ndmin=2), name)
        if sheet is not None:
            return read_sheet(sheet, name, description, admit_new=True).points
    return read_points(baseline, name, description, widest=MAX_POOL_COLUMNS).detach()


def _is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided and not value.dense_dim()
    return bool(sparse.issparse(value))
