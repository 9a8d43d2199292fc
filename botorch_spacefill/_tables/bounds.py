"""Read bounds in any form: an array, a table, or a mapping from names to columns."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._utils.inputs import MAX_DIMENSION, TensorLike, as_bounds, as_tensor, check_size
from .._utils.rounding import precision
from .cells import SPELLINGS, Vocabulary, is_finite, is_number, plain, some
from .description import Column, Description
from .descriptors import read_descriptors
from .reading import read
from .sheet import header_of, opened

MAX_LEVELS = 1_000_000
MAX_CATEGORIES = 2_000

_FORMS = (
    "a tuple of two numbers for a range; three or more numbers, a set or a `range` for levels; or "
    "a list of text, booleans or None, or a DataFrame of descriptors, for categories"
)


def read_bounds(bounds: TensorLike, name: str = "bounds") -> tuple[Tensor, Description]:
    """Return `2 x d` bounds, and what they say of the columns."""
    bounds = opened(bounds, name)
    if isinstance(bounds, Mapping):
        bounds, description = _read_mapping(bounds, name)
    elif header_of(bounds) is not None and getattr(bounds, "ndim", 2) == 2:
        bounds, _, description = read(bounds, name)
    else:
        bounds = as_bounds(bounds, name)
        return bounds, Description.unnamed(bounds.shape[1])
    return as_bounds(bounds, name, description.given_names), description


def read_box(bounds: TensorLike, name: str = "bounds") -> tuple[Tensor, Description]:
    """As `read_bounds`, where every column must be a range or one number."""
    bounds, description = read_bounds(bounds, name)
    if listed := [
        j for j in description.listed if bounds[0, j] < bounds[1, j] or description[j].labels
    ]:
        raise InputDataError(
            f"{name} must be a box, but column {description.title(listed[0])} has levels or "
            "categories. Give it a tuple of two numbers, or use a DesignSpace with draw_design."
        )
    return bounds, description


def bounds_precision(bounds: TensorLike) -> float:
    """As `precision`, for any form of bounds."""
    if not isinstance(bounds, Mapping):
        return precision(bounds)
    return precision([value for value in bounds.values() if getattr(value, "ndim", 1) < 2])


def _read_mapping(mapping: Mapping[Any, Any], name: str) -> tuple[Tensor, Description]:
    check_size(f"The dimension of {name}", len(mapping), MAX_DIMENSION)
    if not mapping:
        raise InputDataError(f"{name} is empty. Map at least one name to {_FORMS}.")
    ends, columns = zip(*(_read_column(*item, name) for item in mapping.items()), strict=True)
    # Ranges that are tensors bring their dtype and device, as tensor bounds do.
    own = [
        end for end, value in zip(ends, mapping.values(), strict=True) if isinstance(value, Tensor)
    ]
    single = len(own) == len(ends) and all(end.dtype == torch.float32 for end in own)
    dtype, device = torch.float32 if single else torch.float64, (own or ends)[0].device
    return torch.stack([end.to(device, dtype) for end in ends], 1), Description(columns)


def check_name(key: Any, name: str) -> None:
    if not isinstance(key, str):
        raise InputDataError(f"The keys of {name} must be names, as text, but one is {key!r}.")


def _read_column(key: Any, value: Any, name: str) -> tuple[Tensor, Column]:
    check_name(key, name)
    title = f"{name}[{key!r}]"
    if hasattr(value, "iloc") and value.ndim == 2:
        if not len(value):
            raise InputDataError(f"{title} is empty. Give it a row for each label.")
        labels = _checked_labels([plain(label) for label in value.index], f"the index of {title}")
        column = Column.of_labels(key, labels, read_descriptors(value, title))
        return as_tensor([0, len(labels) - 1], title), column
    if isinstance(value, str | bytes) or not np.iterable(value):
        value = [value]
    if isinstance(value, Mapping) or not hasattr(value, "__len__"):
        raise InputDataError(f"{title} must be {_FORMS}, but is a {type(value).__name__}.")
    check_size(f"The number of levels in {title}", len(value), MAX_LEVELS)
    cells = value.tolist() if hasattr(value, "tolist") else [plain(cell) for cell in value]
    if not cells:
        raise InputDataError(f"{title} is empty. Give {_FORMS}.")
    if not all(map(is_number, cells)):
        labels = _checked_labels(sorted(cells, key=str) if isinstance(value, Set) else cells, title)
        return as_tensor([0, len(labels) - 1], title), Column.of_labels(key, labels)
    numbers = as_tensor(cells if isinstance(value, Set | range) else value, title)
    if len(cells) == 2 and not isinstance(value, Set | range):
        # A column of a table of bounds names its two rows, as "least" and "most".
        has_named_ends = any(isinstance(name, str) for name in header_of(value) or ())
        if not (isinstance(value, tuple | Tensor) or has_named_ends or cells[0] == cells[1]):
            raise InputDataError(
                f"{title} is {cells}, which is ambiguous. Write the tuple {tuple(cells)} for the "
                f"range between them, or the set {{{some(cells)}}} for those two levels."
            )
        return numbers, Column(key)
    levels = numbers.detach().cpu().double().unique().numpy()
    return torch.stack([numbers.min(), numbers.max()]), Column(key, "levels", levels)


def _checked_labels(labels: list[Any], title: str) -> list[Any]:
    check_size(f"The number of categories in {title}", len(labels), MAX_CATEGORIES)
    vocabulary = Vocabulary(labels)
    for label in labels:
        if not (label is None or isinstance(label, str | bool) or is_finite(label)):
            fault = f"{title} must be {_FORMS}, but has {label!r}."
            if any(hasattr(label, own) for own in ("sample", "rvs", "icdf")):
                fault += " A DesignSpace is uniform: pass a mapping with distributions instead."
            raise InputDataError(fault)
        if len(vocabulary.spelt(label, SPELLINGS[1])) > 1:
            raise InputDataError(f"{title} has {label!r} twice in {some(labels)}. List it once.")
    return labels
