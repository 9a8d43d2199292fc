"""Opens the measures that earlier releases stored."""

from typing import Any

from torch import Tensor


def finish_measure(measure: Any) -> None:
    """Bring the attributes of a measure that has just been unpickled up to date."""
    # Pickles up to version 4 have the columns' names in place of their description.
    if (names := vars(measure).pop("_names", None)) is not None:
        measure._description = measure._describe().with_names(names)
    # Version 1 kept a GPyTorch prior as a submodule.
    if hasattr(measure, "_adopt") and "template" in measure._modules:
        measure._adopt(measure._modules.pop("template"))


def rename_tensors_of_prior(state: dict[str, Any], prefix: str) -> None:
    """A `state_dict` of version 1 has them under the names of that submodule."""
    old = f"{prefix}template."
    for key in [key for key in state if key.startswith(old)]:
        path = (name.lstrip("_") for name in key.removeprefix(old).split("."))
        state[prefix + "_".join(["of", *path])] = state.pop(key)


def add_bounds(state: dict[str, Any], prefix: str, bounds: Tensor) -> None:
    """A `state_dict` of version 1 lacks those of a truncated normal distribution."""
    state.setdefault(f"{prefix}bounds", bounds)
