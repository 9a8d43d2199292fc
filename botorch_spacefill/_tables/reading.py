"""The one reader of callers' points, be they an array or a table."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from torch import Tensor

from .._utils.inputs import MAX_DIMENSION, Array, TensorLike, as_points
from . import layout
from .cells import as_number, is_number, plain, some
from .description import Column, Description
from .header import find_columns, locate
from .matching import restore_levels
from .ranges import check_ranges, warn_off_levels
from .sheet import Sheet, as_sheet, bare_sheet, missing, opened, place_of
from .values import Cells, read_labels, read_numbers

Box = Callable[[], Tensor]  # Gives `2 x d` bounds, which can settle what "1,234" means.


class Reading(NamedTuple):
    """Points, and what their table told of them.

    Attributes:
        sheet: The rows of the caller's table that they came from, with all its columns.
        description: The one given, with the table's names if it had none.
    """

    points: Tensor
    sheet: Sheet | None
    description: Description

    @property
    def rows(self) -> Tensor | None:
        """Where each stands in the caller's table, if empty rows or titles make that differ."""
        if self.sheet is None or np.array_equal(self.sheet.rows, np.arange(len(self.points))):
            return None
        return torch.tensor(self.sheet.rows)

    def in_table(self, indices: Tensor) -> Tensor:
        """Return the positions of some points among the caller's rows."""
        return indices if (rows := self.rows) is None else rows.to(indices.device)[indices]

    def place(self, indices: Sequence[int]) -> str:
        return place_of(indices, self.sheet)


def read_points(
    X: TensorLike, name: str = "X", description: Description | None = None, **options: Any
) -> Tensor:
    return read(X, name, description, **options).points


def read(
    X: TensorLike,
    name: str = "X",
    description: Description | None = None,
    *,
    batched: bool = False,
    least: int = 0,
    widest: int = MAX_DIMENSION,
    box: Box | None = None,
    by_default_names: bool = False,
    outcomes: Sequence[str] = (),
) -> Reading:
    """Return `n x d` points in the order and the codes of a description, with n >= `least`.

    With `batched` they are arguments of a formula: they may have batch dimensions, and are taken as
    they are. Otherwise they are runs, whose levels may have been rounded or miscoded on the way.
    `outcomes` names columns of a table that are no inputs.
    """
    dim = None if description is None else len(description)
    X = opened(
        X, name, [*(description.names if description and description.is_named else ()), *outcomes]
    )
    if (sheet := as_sheet(X, name) or _labelled_rows(X, name, description)) is not None:
        X, sheet, description = read_sheet(
            sheet, name, description, box, by_default_names, outcomes=outcomes
        )
        X = X if batched else restore_levels(X, description)
    X = as_points(X, name, dim=dim, batched=batched, least=least, widest=widest)
    description = description or Description.unnamed(X.shape[-1])
    if not batched:
        warn_off_levels(X, name, description, description.categorical)
    if not batched and box is not None and sheet is not None:
        check_ranges(X, name, description, box(), sheet)
    return Reading(X, sheet, description)


def _labelled_rows(X: Any, name: str, description: Description | None) -> Sheet | None:
    """Read a list of rows that holds labels. One of numbers alone holds codes."""
    if description is None or not isinstance(X, list | tuple | np.ndarray):
        return None
    labelled = [j for j, column in enumerate(description.columns) if column.labels]
    if not labelled or (sheet := bare_sheet(X, name)) is None:
        return None
    cells = (cell for j in labelled if j < len(sheet.columns) for cell in sheet.columns[j])
    return None if all(is_number(plain(cell)) for cell in cells) else sheet


def read_sheet(
    sheet: Sheet,
    name: str,
    description: Description | None,
    box: Box | None = None,
    by_default_names: bool = False,
    admit_new: bool = False,
    outcomes: Sequence[str] = (),
) -> Reading:
    """Return the numbers of a table. With `admit_new`, unknown labels get further codes."""
    # Where every column has a label such as None, an empty row is a point.
    empty = np.nan if sheet.grid is None else ""
    if description is None or not all(column.find(empty) for column in description.columns):
        sheet = sheet.without_empty_rows()
    if description is None:
        sheet = layout.under_titles(sheet)
        layout.check_has_header(sheet, name)
        description = Description.unnamed(len(sheet.columns)).with_names(sheet.header)
    sheet = layout.under_names(sheet, description.names, name)
    layout.check_row_lengths(sheet, name)
    places, description = _find_inputs(sheet, description, name, by_default_names, outcomes)
    _check_copies(sheet, places, name)

    def limits(position: int) -> tuple[float, float]:
        lower, upper = (-np.inf, np.inf) if box is None else box()[:, position].tolist()
        return lower, upper

    def fits(columns: list[Array]) -> bool:
        return all(
            _fits(columns[place], description[j], limits(j)) for j, place in enumerate(places)
        )

    if box is not None:
        is_all_levels = len(description.listed) == len(sheet.columns)
        layout.check_not_shifted(sheet, fits, not is_all_levels, name)
    labelled = [place for place, c in zip(places, description.columns, strict=True) if c.labels]
    layout.check_rows_are_runs(sheet, [j for j in places if j not in labelled], labelled, name)

    columns = []
    for position, (column, place) in enumerate(zip(description.columns, places, strict=True)):
        title = description.names[position] if sheet.header is None else sheet.header[place]
        cells = Cells(sheet.columns[place], title, name, sheet)
        if column.labels is None:
            columns.append(read_numbers(cells, partial(limits, position)))
        else:
            columns.append(read_labels(cells, column, admit_new=admit_new))
    single = columns and np.result_type(*{c.dtype for c in columns}) in (np.float16, np.float32)
    points = np.empty((len(sheet.rows), len(columns)), np.float32 if single else np.float64)
    for position, values in enumerate(columns):
        points[:, position] = values
    return Reading(torch.from_numpy(points), sheet, description)


def _find_inputs(
    sheet: Sheet,
    description: Description,
    name: str,
    by_default_names: bool,
    outcomes: Sequence[str],
) -> tuple[list[int], Description]:
    """Return where each input stands, and the description with the table's names if it had none."""
    taken = locate(sheet.header or (), list(dict.fromkeys(outcomes)), name).values()
    free = [place for place in range(len(sheet.columns)) if place not in taken]
    header = None if sheet.header is None else [sheet.header[place] for place in free]
    if description.is_named and (both := [own for own in outcomes if own in description.names]):
        raise InputDataError(f"{both[0]!r} is an input, so it cannot be an outcome too.")
    places = find_columns(header, description, name, by_default_names=by_default_names)
    if places is not None:
        return [free[place] for place in places], description
    if len(free) != len(description):
        raise BotorchTensorDimensionError(
            f"{name} has {len(free)} columns, but the measure or space has dimension "
            f"{len(description)}. Select its columns {some(description.names)}."
        )
    if description.is_named:
        return free, description
    layout.check_has_header(sheet, name)
    return free, description.with_names(header)


def _fits(cells: Array, column: Column, limits: tuple[float, float]) -> bool:
    if column.labels is not None:
        return all(column.find(cell) for cell in cells)
    numbers = map(as_number, cells)
    return all(number is not None and limits[0] <= number <= limits[1] for number in numbers)


def _check_copies(sheet: Sheet, places: list[int], name: str) -> None:
    """Refuse a name that the file had twice, over other cells. pandas calls the second "x.1"."""
    if sheet.header is None or len(places) == len(sheet.header):
        return
    spare = {sheet.header[place]: place for place in {*range(len(sheet.header))} - {*places}}
    for place in places:
        if (copy := spare.get(f"{sheet.header[place]}.1")) is not None:
            first, second = sheet.columns[place], sheet.columns[copy]
            if ((first != second) & ~missing(second)).any():
                raise InputDataError(
                    f"{name} has the columns {sheet.header[place]!r} and {sheet.header[copy]!r}, "
                    "as pandas calls a name that is repeated, and they differ. Drop one of them."
                )
