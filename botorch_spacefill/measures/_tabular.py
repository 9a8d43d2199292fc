"""What a measure knows of its columns, and how it reads and writes tables by that."""

import os
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._storage.measures import finish_measure
from .._tables.description import Description
from .._tables.ranges import warn_off_levels
from .._tables.reading import read_points
from .._tables.writing import save_table, write_table
from .._utils.inputs import TensorLike
from .._utils.rounding import precision
from ._copies import twin_of
from ._facts import Facts


class Tabular(Facts):
    """The part of `Measure` that carries a `Description`."""

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The names of the columns. Those that were given none are ``x1``, ``x2``, ..."""
        return vars(self).get("names", self._description.names)

    @names.setter
    def names(self, value: Any) -> None:
        if type(self).__module__.startswith(__name__.partition(".")[0] + "."):
            raise AttributeError(
                "The names are fixed. Give them in a mapping or a table of bounds."
            )
        vars(self)["names"] = value  # A user's subclass may have an attribute of this name.

    def to_table(self, X: TensorLike, path: str | os.PathLike[str] | None = None) -> Any:
        """Return ``n x d`` points as a pandas DataFrame, with labels, and integers as integers.

        Args:
            X: The points.
            path: Where to write the table as a run sheet too: a ``.csv`` or ``.xlsx`` file, which
                `from_table` reads back exactly. In a CSV file, a label that a spreadsheet would
                take for a formula, a number or a date gets an apostrophe before it.

        Raises:
            FileExistsError: If the file holds other columns, such as results.

        Example:
            >>> from botorch_spacefill import DesignSpace
            >>> space = DesignSpace({"solvent": ["THF", "DMF"], "T": [40, 60, 80], "pH": (4, 9)})
            >>> space.to_table([[1, 60, 7.5]])
              solvent   T   pH
            0     DMF  60  7.5
        """
        points = self._read(X, batched=True).detach()
        if points.ndim > 2:
            raise InputDataError(f"X has shape {tuple(points.shape)}. Write one batch at a time.")
        exact = self._recognise(points.to(self.device, torch.float64), precision(points))
        table = write_table(exact, self._description, points.dtype)
        if path is not None:
            save_table(table, self._description, path)
        return table

    def from_table(self, table: Any) -> Tensor:
        """Return the ``n x d`` points of a table, in the measure's order, codes, dtype and device.

        Columns are found by name. Other columns and empty rows are left out. Names and labels may
        differ by letter case, stray spaces or Unicode form, though an exact match comes first, and
        labels may have been read as numbers or booleans. Numbers may have decimal commas. A level
        that was rounded to three decimals or more is put back. The points need not be feasible.

        Args:
            table: The path of a CSV file or an Excel workbook; a table of pandas, polars or
                pyarrow; a dict of columns; or one or more labelled rows, such as dicts.

        Raises:
            InputDataError: If a column is missing, or a cell is empty, unknown or ambiguous.

        Warns:
            InputDataWarning: If a number is none of its column's levels, or is far outside its
                range. It is kept as it is.

        Example:
            >>> from botorch_spacefill import DesignSpace
            >>> space = DesignSpace({"solvent": ["THF", "DMF"], "pH": (4, 9)})
            >>> space.from_table({"PH ": ["7,5"], "yield": [81], "solvent": ["dmf"]})
            tensor([[1.0000, 7.5000]], dtype=torch.float64)
        """
        X = self._read(table, "table", by_default_names=True)
        ordered = [
            j for j, column in enumerate(self._description.columns) if column.kind == "levels"
        ]
        warn_off_levels(X, "table", self._description, ordered)
        return X.to(self.device, self.dtype, copy=True)

    @cached_property
    def _description(self) -> Description:
        """A measure that is told of its columns sets this. Others override `_describe`."""
        return self._describe()

    def _describe(self) -> Description:
        raise NotImplementedError

    def _described(self, description: Description) -> Any:
        """Return the same measure with this description, if that says anything."""
        if description.is_plain:
            return self
        twin = twin_of(self)
        twin._description = description
        return twin

    def _read(self, X: TensorLike, name: str = "X", **options: Any) -> Tensor:
        """Return a caller's points, in this measure's order and codes; see `_tables.reading`."""
        return read_points(X, name, self._description, box=self._box, **options)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        # Buffers keep the caller's graph, for autograd, but a graph cannot be copied or pickled.
        state["_buffers"] = {
            name: b if b is None else b.detach() for name, b in self._buffers.items()
        }
        if (description := state.pop("_description", None)) and not description.is_plain:
            state["_stored_description"] = description.dump()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        stored = state.pop("_stored_description", None)
        super().__setstate__(state)
        if stored is not None:
            self._description = Description.load(stored)
        finish_measure(self)
