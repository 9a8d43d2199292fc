"""Opens the models that earlier releases stored."""

import json
import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .versions import check_version

MOVED: dict[str, dict[str, str]] = {}
LEFT: dict[str, dict[str, str]] = {}

FIT_FORMAT, PICKLE_FORMAT = 5, 5
OUTPUT_KEY = re.compile(r"(outputs\.\d+)\.parts")  # Each output of a fit has one such key.

# Fits of versions 1 and 2 knew a family by its place here, and their version told the scale.
_FAMILIES = [
    "RBF, near isotropic",
    "RBF",
    "ANOVA Matern 5/2",
    "ANOVA RBF",
    "ANOVA Matern 3/2",
    "ANOVA Matern 1/2",
    "ANOVA polynomial",
]
_SCALES = {1: "plain", 2: "log"}


def as_bytes(values: list[Any], device: torch.device) -> Tensor:
    """Return names and numbers as the bytes of their JSON, since a state holds only tensors."""
    return torch.tensor(list(json.dumps(values).encode()), dtype=torch.uint8, device=device)


def from_bytes(stored: Tensor) -> list[Any]:
    return json.loads(bytes(stored.long().tolist()))


def present_fit(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return a surrogate's `state_dict` in the present format. It may lack any of its keys."""
    state, version = dict(state), int(state.get("version", FIT_FORMAT))
    check_version("a Surrogate", version, *_SCALES, 3, 4, FIT_FORMAT)
    if version == FIT_FORMAT:
        return state
    device = state["version"].device
    state["version"] = torch.tensor(FIT_FORMAT, device=device)
    state["descriptors"] = none = torch.empty(0, dtype=torch.long, device=device)
    for output in [found[1] for key in state if (found := OUTPUT_KEY.fullmatch(key))]:
        state[f"{output}.sources"] = state[f"{output}.loadings"] = none  # They came in version 5.
        if version == 4:
            continue
        for key in ("doubts", "noise"):  # Before version 4, neither was learnt.
            state[f"{output}.{key}"] = torch.empty(0, 0, dtype=torch.float64, device=device)
        head, parameters = state[f"{output}.parts"].tensor_split([4], 1)  # Nor was an offset.
        state[f"{output}.parts"] = torch.cat([head, 0 * head[:, :1], parameters], 1)
        if version in _SCALES:
            state[f"{output}.scale"] = as_bytes([_SCALES[version]], device)
            state[f"{output}.families"] = as_bytes(_FAMILIES, device)
    return state


def present_pickle(stored: dict[str, Any]) -> dict[str, Any]:
    """Return what a surrogate's pickle holds.

    Version 1 lacked the failed points. Before version 4, all the outputs were plain, or else the
    data were their logarithms, with a noise of ``log(1 + Yvar / Y^2)``. Version 5 added sources.
    """
    check_version("a Surrogate", stored["version"], 1, 3, 4, PICKLE_FORMAT)
    stored = {"sources": None} | stored
    if stored["version"] >= 4:
        return stored
    data = dict(stored["data"])
    if is_log := from_bytes(present_fit(stored["fit"])["outputs.0.scale"]) == ["log"]:
        data["Y"] = data["Y"].exp()
        if data["Yvar"] is not None:
            data["Yvar"] = (data["Yvar"].expm1() * data["Y"] * data["Y"]).nan_to_num(0)
    requests = [(is_log,)] * len(stored["names"])
    return {"failed": None, **stored, "data": data, "given": None, "requests": requests}


def present_posterior(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a posterior, which was once pickled with all its GPs."""
    kept = {name: value for name, value in state.items() if name not in ("_shared", "_is_split")}
    return {"_remake": None, "_floor_unit": None, **kept}


def present_family(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a family, whose blocks of parameters once had no names."""
    if "blocks" in state:
        return state
    state, blocks = dict(state), {"columns": slice(state["dim"])}
    if "_own" in state:
        blocks["lengthscales" if "nu" in state else "degrees"] = state.pop("_own")
    if state["has_nugget"]:
        blocks["noise"] = slice(-1, None)
    return {**state, "blocks": blocks}


def part_scale(part: Any) -> float:
    """Return the scale of a GP in a pickled posterior, which was once found at its first use."""
    if (scale := vars(part).get("scale", vars(part).get("_scale"))) is not None:
        return scale
    solution, degrees = part.solution, len(part.solution.y) - 1
    surprise, optimism = (
        float(solution.surprises().mean()),
        degrees / max(degrees - part.freedom, 2),
    )
    return solution.scale * max(surprise, 1) * max(optimism, 1)


def present_paths(state: dict[str, Any], scales: Mapping[str, type]) -> dict[str, Any]:
    """Return the attributes of a surrogate's paths, which once had a flag for logarithms."""
    state = {"least_dtype": torch.float32, **state}
    if "scales" not in state:
        scale = scales["log" if state.pop("is_log", False) else "plain"]()
        state["scales"] = (scale,) * len(state["outputs"])
    return state
