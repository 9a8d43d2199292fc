"""Copy an object onto another device."""

import io
import pickle
from types import FunctionType
from typing import Any, TypeVar

import torch
from torch import Tensor

Value = TypeVar("Value")


def copy_to(value: Value, device: torch.device) -> Value:
    """Return a copy with all its tensors on the device, however deep they lie.

    Pickle's walk finds them. Functions are shared, so that local ones need not be picklable.
    """
    kept: list[Any] = []

    class Writer(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, Tensor | FunctionType | type):
                return None
            kept.append(part.to(device) if isinstance(part, Tensor) else part)
            return len(kept) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return kept[place]

    Writer(buffer := io.BytesIO()).dump(value)
    return Reader(io.BytesIO(buffer.getvalue())).load()
