"""The one writer of points as labelled cells."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._utils.extras import needs_extra
from .._utils.inputs import Array, to_array
from .cells import are_integers, some
from .description import Column, Description
from .files import read_grids, write_grid


def write_columns(X: Tensor, description: Description) -> list[Array]:
    """Return the cells of each column of `n x d` points."""
    pairs = enumerate(zip(to_array(X).T, description.columns, strict=True))
    return [write_cells(values, column, description.title(j)) for j, (values, column) in pairs]


def write_cells(values: Array, column: Column, title: str) -> Array:
    """Return labels in place of codes, and integers where all of a column's levels are such."""
    if column.labels is not None:
        if unknown := [value for value in values.tolist() if value not in column.label_of]:
            raise InputDataError(
                f"Column {title} has the value {unknown[0]:g}, which is the code of none of its "
                f"labels ({some(column.labels)}). Their codes are 0, 1, ... in that order."
            )
        return np.fromiter(map(column.decode, values.tolist()), object, len(values))
    is_list = column.kind != "continuous" and column.levels is None
    integers = (column.holds_integers or is_list) and are_integers(values)
    return values.astype(np.int64 if integers else float)


def write_table(X: Tensor, description: Description, dtype: torch.dtype) -> Any:
    """Return a DataFrame. In float32, its numbers print as short as they were typed."""
    with needs_extra("tables", "pandas", "pandas"):
        import pandas

    def series(cells: Array) -> Any:
        if cells.dtype.kind == "f" and dtype == torch.float32:
            cells = cells.astype(np.float32)
        # Left to itself, pandas would turn None into NaN, or 1 into 1.0.
        if cells.dtype.kind == "O" and len({type(cell) for cell in cells}) == 1:
            return pandas.Series(cells.tolist())
        return pandas.Series(cells, dtype=cells.dtype)

    table = pandas.concat([series(cells) for cells in write_columns(X, description)], axis=1)
    return table.set_axis(list(description.names), axis=1)


def save_table(table: Any, description: Description, path: str | os.PathLike[str]) -> None:
    """Write a DataFrame from `write_table` as a run sheet that reads back exactly."""
    path, header = Path(path).expanduser(), [str(name) for name in table.columns]
    for position, column in enumerate(description.columns):
        _check_labels_differ(column, description.title(position))
    _check_loses_nothing(path, header)
    # A float32 number is written as short as it prints.
    columns = [
        list(map(float, map(str, cells.to_numpy()))) if cells.dtype.kind == "f" else cells.tolist()
        for _, cells in table.items()
    ]
    write_grid([header, *zip(*columns, strict=True)], path)


def _check_labels_differ(column: Column, title: str) -> None:
    for level, label in column.label_of.items():
        if column.find("" if label is None else str(label)) != [level]:
            raise InputDataError(
                f"In a file, the label {label!r} of column {title} could not be told from the "
                f"others ({some(column.labels or ())}). Make the labels different texts."
            )


def _check_loses_nothing(path: Path, header: list[str]) -> None:
    """A script that is run again must not replace the sheet on which the results were typed."""
    grids = (
        list(read_grids(path, "path").values()) if path.is_file() and path.stat().st_size else []
    )
    width = len(header)
    if len(grids) > 1 or any(
        g.filled.max() > width or [*g.cells[0, :width]] != header for g in grids
    ):
        raise FileExistsError(
            f"{path} holds more than a run sheet of these columns, perhaps results. Write to "
            "another path, or delete the file first."
        )
