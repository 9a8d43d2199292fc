"""Copy a model or a kernel, so that using it leaves the caller's as it was."""

import io
import pickle
from collections import OrderedDict
from types import FunctionType
from typing import Any, TypeVar

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from gpytorch.variational import _VariationalStrategy
from torch import Tensor
from torch.nn import Module

Value = TypeVar("Value")


def snapshot(module: Module, promote: bool = True) -> Any:
    """Copy a tree of modules into evaluation mode, and float64 if `promote`, keeping the graph.

    `deepcopy` fails on tensors that are not leaves, and `eval` and `to` act in place.
    """
    twins: dict[int, Module] = {}

    def copy(value: Any) -> Any:
        if isinstance(value, Tensor):
            wider = promote and value.is_floating_point()
            return value.to(torch.float64, copy=True) if wider else value.clone()
        if type(value) in (list, tuple):
            return type(value)(map(copy, value))
        if type(value) in (dict, OrderedDict):
            return type(value)((key, copy(entry)) for key, entry in value.items())
        if isinstance(value, Module) and id(value) not in twins:
            twins[id(value)] = twin = object.__new__(type(value))
            vars(twin).update(copy(vars(value)), training=False)
            twin._load_state_dict_pre_hooks.clear()  # They refer to the original.
            vars(twin).pop("_memoize_cache", None)  # Like the next, in the caller's dtype.
            if isinstance(twin, ExactGP):
                twin.prediction_strategy = None
            if isinstance(twin, _VariationalStrategy) and hasattr(twin, "inducing_points"):
                twin._jitter_val = value.jitter_val  # Its default depends on the dtype.
        return twins.get(id(value), value)

    result = copy(module)
    for part in twins.values():
        if isinstance(part, Kernel) and type(part).train is not Kernel.train:
            part.train(False)  # It prepares for predictions here, as LCEAKernel does.
    return result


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
