"""A second device, simulated on the CPU, with CUDA's rules for mixing tensors."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

FAR = torch.device("xla", 0)  # Torch parses this name without a backend, and seeds nothing for it.
CPU = torch.device("cpu")
# These take a tensor on another device, or only read its shape.
MIXING = {"to", "copy_", "expand_as", "view_as", "reshape_as", "type_as", "__set__"}
MIXING.add("_has_compatible_shallow_copy_type")
INDEXING = {"__getitem__", "__setitem__"}


def is_far(value):
    return isinstance(value, torch.Tensor) and getattr(value, "_is_far", False)


def names_far(value):
    return isinstance(value, torch.device) and value.type == FAR.type


class FarDevice(TorchFunctionMode):
    """Within it, tensors can be sent to `FAR`. They stay in place, and carry a mark."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = getattr(function, "__name__", ""), options or {}
        leaves = tree_leaves((arguments, options))
        tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
        devices = [leaf for leaf in leaves if isinstance(leaf, torch.device)]
        if options.get("device") == "cpu":
            devices.append(CPU)
        far = any(map(is_far, tensors))
        if name == "__get__" and function.__self__.__name__ == "device":
            return FAR if far else CPU
        if name == "_parse_to" and far:  # A module is being sent to where a tensor is.
            return FAR, *function(*arguments, **options)[1:]
        if name in ("_parse_to", "device"):
            return function(*arguments, **options)
        if name == "__set__" and function.__self__.__name__ == "data":
            arguments[0]._is_far = is_far(arguments[1])
        if far and name in ("numpy", "__array__"):
            raise TypeError("A tensor on the far device cannot be converted to NumPy.")
        if name in INDEXING:  # Indices may stay on the CPU, and values are copied.
            if not is_far(arguments[0]) and any(map(is_far, tree_leaves(arguments[1]))):
                raise RuntimeError("A tensor on the CPU is indexed from the far device.")
            far = is_far(arguments[0])
        elif name in MIXING or name.startswith("new_"):
            far = is_far(tensors[-1 if name in ("to", "type_as") else 0])
        elif far and any(not is_far(tensor) and tensor.ndim for tensor in tensors):
            raise RuntimeError(f"{name} got tensors on two devices.")
        far = names_far(devices[0]) if devices else far and name != "cpu"
        arguments = [CPU if names_far(value) else value for value in arguments]
        options = {key: CPU if names_far(value) else value for key, value in options.items()}
        return mark(function(*arguments, **options), far, tensors, name)


def mark(value, far, inputs, name):
    if isinstance(value, list | tuple) and value and isinstance(value[0], torch.Tensor):
        return type(value)([mark(part, far, inputs, name) for part in value])
    if not isinstance(value, torch.Tensor) or is_far(value) == far:
        return value
    if any(value is tensor for tensor in inputs):
        if name.endswith("_") and name != "__get__":
            return value
        value = value.clone()
    value._is_far = far
    return value
