"""The one reader of callers' points, be they an array or a table."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, InputDataWarning
from torch import Tensor

from .._utils.inputs import MAX_DIMENSION, TensorLike, as_points
from .._utils.rounding import precision, snap
from .cells import is_number, plain, some
from .description import Description
from .header import find_columns, locate
from .matching import restore_levels
from .sheet import HEADER_DEPTH, Sheet, as_sheet, bare_sheet, missing
from .values import Cells, read_labels, read_numbers

Box = Callable[[], Tensor]  # Gives `2 x d` bounds, which can settle what "1,234" means.


class Reading(NamedTuple):
    """Points, and what their table told of them.

    Attributes:
        rows: Where each stands in the caller's table, if empty rows make that differ.
        description: The one given, with the table's names if it had none.
    """

    points: Tensor
    rows: Tensor | None
    description: Description

    def in_table(self, indices: Tensor) -> Tensor:
        """Return the positions of some points among the caller's rows."""
        return indices if self.rows is None else self.rows.to(indices.device)[indices]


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
) -> Reading:
    """Return `n x d` points in the order and the codes of a description, with n >= `least`.

    With `batched` they are arguments of a formula: they may have batch dimensions, and are taken as
    they are. Otherwise they are runs, whose levels may have been rounded or miscoded on the way.
    """
    dim, rows = None if description is None else len(description), None
    if (sheet := as_sheet(X, name) or _labelled_rows(X, name, description)) is not None:
        X, rows, description = read_sheet(sheet, name, description, box, by_default_names)
        X = X if batched else restore_levels(X, description)
    X = as_points(X, name, dim=dim, batched=batched, least=least, widest=widest)
    description = description or Description.unnamed(X.shape[-1])
    if not batched:
        warn_off_levels(X, name, description, description.categorical)
    return Reading(X, rows, description)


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
) -> Reading:
    """Return the numbers of a table. With `admit_new`, unknown labels get further codes."""
    if description is None:
        description = Description.unnamed(len(sheet.columns)).with_names(sheet.header)
    # Where every column has a label such as None, an empty row is a point.
    if not all(column.find(np.nan) for column in description.columns):
        sheet = sheet.without_empty_rows()
    sheet = _from_its_header(sheet, description, name)
    places = find_columns(sheet.header, description, name, by_default_names=by_default_names)
    if places is None:
        places = _by_position(sheet, description, name)
        if not description.is_named:
            description = description.with_names(sheet.header)
    _check_copies(sheet, places, name)

    def limits(position: int) -> tuple[float, float]:
        lower, upper = (-np.inf, np.inf) if box is None else box()[:, position].tolist()
        return lower, upper

    columns = []
    for position, (column, place) in enumerate(zip(description.columns, places, strict=True)):
        title = description.names[position] if sheet.header is None else sheet.header[place]
        cells = Cells(sheet.columns[place], title, name, sheet.rows)
        if column.labels is None:
            columns.append(read_numbers(cells, partial(limits, position)))
        else:
            columns.append(read_labels(cells, column, admit_new=admit_new))
    single = columns and np.result_type(*{c.dtype for c in columns}) in (np.float16, np.float32)
    points = np.empty((len(sheet.rows), len(columns)), np.float32 if single else np.float64)
    for position, values in enumerate(columns):
        points[:, position] = values
    is_whole = np.array_equal(sheet.rows, np.arange(len(sheet.rows)))
    return Reading(
        torch.from_numpy(points), None if is_whole else torch.tensor(sheet.rows), description
    )


def _from_its_header(sheet: Sheet, description: Description, name: str) -> Sheet:
    """Skip the titles that stand above the names, if the table's own header lacks those."""
    wanted = description.names

    def is_header(header: Any) -> bool:
        return len(locate(header, wanted, name)) == len(wanted)

    has_text = any(cells.dtype.kind == "O" for cells in sheet.columns)
    if sheet.header in (None, wanted) or not has_text or is_header(sheet.header):
        return sheet
    for row in range(min(len(sheet.rows), HEADER_DEPTH)):
        if is_header([cells[row] for cells in sheet.columns]):
            return sheet.under(row)
    return sheet


def _by_position(sheet: Sheet, description: Description, name: str) -> list[int]:
    if len(sheet.columns) != len(description):
        raise BotorchTensorDimensionError(
            f"{name} has {len(sheet.columns)} columns, but the measure or space has dimension "
            f"{len(description)}. Select its columns {some(description.names)}."
        )
    return list(range(len(description)))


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


def warn_off_levels(X: Tensor, name: str, description: Description, positions: list[int]) -> None:
    """Point out a value in each of these columns that is none of its levels, beyond rounding."""
    for position in positions if len(X) else ():
        if (column := description[position]).levels is None:
            continue
        values, levels = X[:, position].detach(), torch.tensor(column.levels, device=X.device)
        if (off := ~torch.isin(snap(values.double(), levels, precision(X)), levels)).any():
            what = "categories' codes" if column.kind == "categories" else "levels"
            warnings.warn(
                f"Column {description.title(position)} of {name} has the value "
                f"{values[off][0].item():g}, which is none of its {what} "
                f"({some(column.levels, show='{:g}'.format)}). Check that the column is written as "
                "the space has it.",
                InputDataWarning,
                stacklevel=5,
            )


def read_outcomes(Y: TensorLike, reading: Reading, name: str = "Y") -> TensorLike:
    """Return a column or table of outcomes as an array, less the rows that the points lack.

    A missing outcome is NaN. What is neither a table nor beside one is returned as it is.
    """
    if getattr(Y, "ndim", 2) == 1 and hasattr(Y, "iloc"):
        Y = {name if Y.name is None else Y.name: Y}
    if (sheet := as_sheet(Y, name)) is not None:
        pairs = zip(sheet.columns, sheet.header or (), strict=True)
        columns = [
            read_numbers(Cells(c, title, name, sheet.rows), finite=False) for c, title in pairs
        ]
        Y = np.stack(columns, 1).astype(float)
    count = len(reading.points)
    if not hasattr(Y, "__len__") or getattr(Y, "ndim", 1) == 0 or len(Y) <= count:
        return Y
    values = np.array(Y.tolist() if hasattr(Y, "tolist") else Y, dtype=object)
    kept = reading.in_table(torch.arange(count)).numpy()
    if count and kept[-1] >= len(values):
        return Y
    # Any other length is the caller's to refuse.
    return values[kept].tolist() if missing(np.delete(values, kept, 0).ravel()).all() else Y
