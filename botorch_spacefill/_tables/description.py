"""What a measure's columns are: their names, kinds, levels, labels and scales."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from botorch.exceptions import InputDataError

from .._storage import check_version
from .._utils.inputs import Array, as_count
from .._utils.rounding import precision, snap
from .cells import Vocabulary, are_integers, is_finite, is_number, plain, some

DESCRIPTION_FORMAT = 2  # Version 1 had no descriptors.


@dataclass(frozen=True, eq=False)
class Column:
    """One input, as it was stated. Constraints may leave it fewer values.

    Attributes:
        name: None if it was given by its position alone.
        kind: Levels are ordered, and categories are not.
        levels: The numbers that it can hold, in increasing order; for categories, their codes. They
            are None in a continuous column, and in a list of points, which is its own record.
        labels: What each of those is called in a table, if not by its number.
        log: Whether it is on a log scale.
        optional: Whether it may be absent, which is zero.
        descriptors: A point for each label, such that labels which lie close are alike.
    """

    name: Hashable = None
    kind: Literal["continuous", "levels", "categories"] = "continuous"
    levels: Array | None = None
    labels: tuple[Any, ...] | None = None
    log: bool = False
    optional: bool = False
    descriptors: Array | None = None

    def __post_init__(self) -> None:
        if self.levels is not None and self.levels.flags.writeable:
            object.__setattr__(self, "levels", levels := np.array(self.levels, dtype=float))
            levels.flags.writeable = False

    @classmethod
    def of_labels(
        cls, name: Hashable, labels: Sequence[Any], descriptors: Array | None = None
    ) -> "Column":
        return cls(
            name, "categories", np.arange(len(labels)), tuple(labels), descriptors=descriptors
        )

    @cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.labels or ())

    def find(self, cell: Any) -> list[float]:
        """Return the levels whose labels a cell may mean."""
        if self.labels is None or self.levels is None:
            return []
        places = self._vocabulary.find(cell)
        numbers = [] if places else sorted(filter(is_number, self.labels))
        if numbers and is_number(plain(cell)):  # Hosts compute 0.6 as 0.6000000000000001.
            value, known = (torch.from_numpy(np.array(x, float)) for x in ([cell], numbers))
            places = self._vocabulary.find(snap(value, known, precision(cell)).item())
        return self.levels[places].tolist()

    @cached_property
    def label_of(self) -> dict[float, Any]:
        """The label of each level; empty if there are none."""
        if self.labels is None or self.levels is None:
            return {}
        return dict(zip(self.levels.tolist(), self.labels, strict=True))

    def encode(self, cell: Any) -> float | None:
        """Return the number that one value stands for; None if it has no sure place here."""
        if self.labels is not None:
            return found[0] if len(found := self.find(cell)) == 1 else None
        has_place = is_finite(cell) and (cell > 0 or not self.log or (self.optional and cell == 0))
        return float(cell) if has_place else None

    def decode(self, value: float) -> Any:
        """Return a level's label, an integer if all the levels are such, or else the value."""
        if self.labels is not None:
            return self.label_of[value]
        return int(value) if self.holds_integers else value

    @cached_property
    def holds_integers(self) -> bool:
        return self.levels is not None and are_integers(self.levels)

    def show(self, value: float) -> str:
        """Return a value as text for people: its label, or else the number."""
        return str(self.label_of[value]) if value in self.label_of else f"{value:g}"


@dataclass(frozen=True, eq=False)
class Description:
    """The columns of a measure, in order.

    Attributes:
        learnt: Whether the names are only those of the first table that came, so that a later one
            with quite other names is still read by position.
    """

    columns: tuple[Column, ...]
    learnt: bool = False

    @classmethod
    def unnamed(cls, dim: int, *, listed: bool = False) -> "Description":
        return cls((Column(kind="levels" if listed else "continuous"),) * dim)

    @classmethod
    def joined(cls, parts: Sequence["Description"]) -> "Description":
        """Put descriptions side by side. Names that would repeat are dropped."""
        if len(parts) == 1:
            return parts[0]
        counts = Counter(name for part in parts if part.is_named for name in part.given_names)

        def kept(column: Column, part: Description) -> Column:
            is_unique = column.name is None or (part.is_named and counts[column.name] == 1)
            return column if is_unique else replace(column, name=None)

        return cls(tuple(kept(column, part) for part in parts for column in part.columns))

    def __len__(self) -> int:
        return len(self.columns)

    def __getitem__(self, position: int) -> Column:
        return self.columns[position]

    def select(self, positions: Iterable[int]) -> "Description":
        return Description(tuple(self.columns[j] for j in positions), self.learnt)

    def with_names(self, names: Sequence[Hashable] | None, learnt: bool = False) -> "Description":
        if names is None:
            return self
        pairs = zip(self.columns, names, strict=True)
        return Description(tuple(replace(column, name=name) for column, name in pairs), learnt)

    def as_listed(self) -> "Description":
        """Return the description of a list of such points."""
        if self.is_plain:
            return Description.unnamed(len(self), listed=True)
        columns = (replace(c, kind="levels") if c.kind == "continuous" else c for c in self.columns)
        return Description(tuple(columns), self.learnt)

    @cached_property
    def given_names(self) -> tuple[Hashable, ...]:
        return tuple(column.name for column in self.columns)

    @cached_property
    def is_named(self) -> bool:
        """Whether any column has a name, other than the 0, 1, 2, ... that pandas gives."""
        names = self.given_names
        return any(name is not None for name in names) and names != tuple(range(len(names)))

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        """The names, with x1, x2, ... for the columns that have none."""
        given = self.given_names if self.is_named else (None,) * len(self)
        taken = set(given)

        def default(position: int) -> str:
            name = f"x{position + 1}"
            while name in taken:
                name += "_"
            return name

        return tuple(default(j) if name is None else name for j, name in enumerate(given))

    @property
    def learnt_names(self) -> list[str] | None:
        """The names that a table has given, if a `state_dict` can hold them."""
        texts = [str(name) for name in self.names if isinstance(name, str)]
        return texts if self.learnt and len(texts) == len(self) else None

    def title(self, position: int) -> str:
        """Return what a message calls a column: its name in quotes, or else its position."""
        name = self.columns[position].name if self.is_named else None
        return repr(position if name is None else name)

    @cached_property
    def listed(self) -> list[int]:
        """The columns that take finitely many values."""
        return [j for j, column in enumerate(self.columns) if column.kind != "continuous"]

    @cached_property
    def categorical(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.kind == "categories"]

    @cached_property
    def descriptors(self) -> dict[int, Array]:
        """Those of the categories that have any. Their rows go by the labels' codes."""
        return {j: own for j in self.categorical if (own := self[j].descriptors) is not None}

    @cached_property
    def logarithmic(self) -> list[int]:
        """The columns on a log scale that are never zero."""
        return [j for j, column in enumerate(self.columns) if column.log and not column.optional]

    @cached_property
    def is_plain(self) -> bool:
        """Whether it says nothing that the kind of measure does not."""
        return all(
            c.name is None and c.levels is None and not (c.log or c.optional) for c in self.columns
        )

    @cached_property
    def _positions(self) -> dict[Hashable, list[int]]:
        positions: dict[Hashable, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(name, []).append(position)
        return positions

    def position(self, key: Any, argument: str) -> int:
        """Return where a column stands, given its name or its position, which may be negative."""
        key, dim = plain(key), len(self)
        if isinstance(key, str) or (isinstance(key, tuple) and key in self.names):
            if len(found := self._positions.get(key, [])) != 1:
                raise InputDataError(
                    f"{argument} names the column {key!r}, but the columns are {some(self.names)}. "
                    "Give one of those names exactly, or a position."
                )
            return found[0]
        position = as_count(key, f"A column in {argument}", least=-(2**63))
        if not -dim <= position < dim:
            raise InputDataError(f"{argument} names column {position}, but bounds has {dim}.")
        return position % dim

    def positions(self, keys: Any, argument: str) -> list[int]:
        """The same for a list of columns, or for one name."""
        if keys is not None and not np.iterable(keys):
            raise InputDataError(f"{argument} must be a list of column indices or names.")
        keys = () if keys is None else [keys] if isinstance(keys, str) else keys
        return [self.position(key, argument) for key in keys]

    def dump(self) -> dict[str, Any]:
        """Return the form in which a pickle holds it: plain values, without the defaults."""
        columns = [
            {f.name: v for f in fields(c) if (v := getattr(c, f.name)) is not f.default}
            for c in self.columns
        ]
        return {"version": DESCRIPTION_FORMAT, "columns": columns, "learnt": self.learnt}

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "Description":
        check_version("a measure's columns", stored["version"], 1, DESCRIPTION_FORMAT)
        return cls(tuple(Column(**column) for column in stored["columns"]), stored["learnt"])


def leading(parts: Sequence[Description]) -> Description:
    """Return the one whose names the others follow."""
    return next((part for part in parts if set(part.given_names) != {None}), parts[0])


def mixed(parts: Sequence[Description], has_logarithm: Callable[[int], bool]) -> Description:
    """Describe a mixture, whose columns are aligned already."""
    named = leading(parts)
    columns = []
    for position, alike in enumerate(zip(*(part.columns for part in parts), strict=True)):
        # A bare list of points says nothing of what its columns are.
        stated = [c for c in alike if c.kind == "continuous" or c.levels is not None] or alike
        column = Column(
            named[position].name,
            log=all(c.log for c in stated) and has_logarithm(position),
            optional=any(c.optional for c in alike),
        )
        if all(c.kind != "continuous" for c in alike):
            column = _pooled(column, stated, named.title(position))
        columns.append(column)
    return Description(tuple(columns))


def _pooled(column: Column, alike: Sequence[Column], title: str) -> Column:
    if alike[0].levels is None:
        return replace(column, kind="levels")
    check_labels_agree(alike, title)
    levels = np.unique(np.concatenate([c.levels for c in alike if c.levels is not None]))
    known = {level: label for c in alike for level, label in c.label_of.items()}
    labels = tuple(known.get(level, level) for level in levels.tolist()) if known else None
    unordered = any(c.kind == "categories" for c in alike)
    descriptors = next((c.descriptors for c in alike if c.labels == labels), None)
    kind: Any = "categories" if unordered else "levels"
    return replace(column, kind=kind, levels=levels, labels=labels, descriptors=descriptors)


def check_labels_agree(alike: Sequence[Column], title: str) -> None:
    """Refuse columns in which one code has two labels, or one label two codes."""
    pairs = {(level, repr(label)) for c in alike for level, label in c.label_of.items()}
    if any(len(set(side)) < len(pairs) for side in zip(*pairs, strict=True)):
        lists = " and ".join(dict.fromkeys(f"[{some(c.labels)}]" for c in alike if c.labels))
        raise InputDataError(
            f"Column {title} has the labels {lists}, so their codes do not agree. Give each "
            "measure the same list, and keep it to some of them with cat_dims."
        )
