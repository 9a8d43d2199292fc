"""Opens the models that earlier releases stored."""

from collections.abc import Mapping
from typing import Any

import torch

MOVED: dict[str, dict[str, str]] = {}
LEFT: dict[str, dict[str, str]] = {}


def present_paths(state: dict[str, Any], scales: Mapping[str, type]) -> dict[str, Any]:
    """Return the attributes of a surrogate's paths, which once had a flag for logarithms."""
    state = {"least_dtype": torch.float32, **state}
    if "scales" not in state:
        scale = scales["log" if state.pop("is_log", False) else "plain"]()
        state["scales"] = (scale,) * len(state["outputs"])
    return state
