"""Copy a torch distribution with other tensors in it: promoted, detached or sliced."""

import copy
from collections.abc import Callable
from typing import Any

from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import _InverseTransform
from torch.nn import Module

from ..._utils.classes import owner

_TRUNCATED = "probability.truncated_multivariate_normal"  # By name: BoTorch's is slow to import.
_MODULE_TABLES = ("_buffers", "_parameters", "_modules")


class _Inverse(_InverseTransform):
    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # Torch's own would lose the transform when copied.


def map_tensors(value: Any, function: Callable[[str, Tensor], Tensor], name: str = "of") -> Any:
    """Copy a distribution with `function(name, tensor)` for each floating-point tensor in it."""
    if isinstance(value, Tensor):
        return function(name, value) if value.is_floating_point() else value
    if isinstance(value, list):
        return [map_tensors(item, function, f"{name}_{i}") for i, item in enumerate(value)]
    if not isinstance(value, Distribution | Transform):
        return value
    if isinstance(value, _InverseTransform):
        return _Inverse(map_tensors(value.inv, function, name))

    def entries(table: dict[str, Any]) -> dict[str, Any]:
        return {
            key: map_tensors(item, function, join_names(name, key))
            for key, item in table.items()
            if key != "_inv"  # Only a cache.
        }

    result = copy.copy(value)
    state = vars(result)
    state.update(entries(vars(value)))
    if isinstance(value, Module):  # GPyTorch's priors are, and keep their tensors in its tables.
        state.update({table: entries(state[table]) for table in _MODULE_TABLES})
    if isinstance(value, Distribution):
        state["_validate_args"] = False
        state.update(dict.fromkeys(_dropped(value)))
    return result


def _dropped(distribution: Distribution) -> tuple[str, ...]:
    """Return the attributes that a copy does without."""
    if any(base.__module__.endswith(_TRUNCATED) for base in type(distribution).__mro__):
        return "_sampler", "_solver"  # It makes them when needed, and they hold a chain's state.
    samplers = (owner(distribution, name).__module__ for name in ("sample", "rsample"))
    stock = all(module.startswith(("torch.", "gpytorch.")) for module in samplers)
    # Such a prior applies this map in its density, but not in its sampler.
    return ("_transform",) if isinstance(distribution, Prior) and stock else ()


def join_names(*names: str) -> str:
    """Return the name under which a measure stores the tensor at this path."""
    return "_".join(name.lstrip("_") for name in names)


def in_float64(distribution: Distribution) -> Any:
    return map_tensors(distribution, lambda _, tensor: tensor.double())


def member(distribution: Any, index: int) -> Any:
    """Return one member of a batch, supposing that every tensor has the batch dimension first."""

    def pick(name: str, tensor: Tensor) -> Tensor:
        return tensor[min(index, len(tensor) - 1)] if tensor.ndim else tensor

    return _drop_batch(map_tensors(distribution, pick))


def _drop_batch(distribution: Any) -> Any:
    distribution._batch_shape = distribution._batch_shape[1:]
    for inner in (*vars(distribution).values(), *vars(distribution).get("_modules", {}).values()):
        if isinstance(inner, Distribution):
            _drop_batch(inner)
    return distribution
