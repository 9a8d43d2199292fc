"""Copies of a measure that share its tensors' graphs, which `copy` and `to` would not."""

from collections.abc import Callable
from typing import Any

import torch


def twin_of(module: Any, change: Callable[[Any], Any] = lambda value: value) -> Any:
    """Return a module whose attributes, tensors and parts have each been through `change`."""
    twin = object.__new__(type(module))
    vars(twin).update({name: change(value) for name, value in vars(module).items()})
    for table in ("_buffers", "_parameters", "_modules"):
        vars(twin)[table] = {name: change(value) for name, value in vars(module)[table].items()}
    twin._non_persistent_buffers_set = set(module._non_persistent_buffers_set)
    return twin


def mark_device(module: torch.nn.Module, device: torch.device) -> None:
    """Give a device to a measure that has no tensor to tell it by."""
    module.register_buffer("_marker", torch.empty(0, device=device).long(), persistent=False)
