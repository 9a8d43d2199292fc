"""Opens the designs that earlier releases stored."""

from collections.abc import Callable
from typing import Any

MOVED: dict[str, dict[str, str]] = {
    # Python imports a module's packages first, so the former packages are listed too.
    "designs": {},
    "designs._exchange": {},
    "designs._design": {"algorithms": "Design"},
    "designs._equilibrium": {"algorithms": "EquilibriumMeasure"},
    "designs._exchange.equilibrium": {"algorithms": "EquilibriumMeasure"},
    "designs._spectral": {"algorithms": "SpectralModel"},
    "designs._spectral.model": {"algorithms": "SpectralModel"},
    "designs._spectral.basis": {"algorithms._eigenbasis": "Factor TensorBasis"},
    "designs._spectral_basis": {"algorithms._eigenbasis": "Factor TensorBasis"},
}
LEFT: dict[str, dict[str, str]] = {}


def engine_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return what a `DesignEngine` would pickle now: a state in "_stored", beside a user's own."""
    stored = attributes.get("_stored")
    if stored is None:  # The first release pickled the engine's attributes, and its `Target`.
        names = "seed", "baseline", "observed", "drawn", "cube"
        own = {name: attributes[f"_{name}"] for name in names}
        stored = {**vars(attributes["_target"]), **own, "version": 1}
    if stored.get("names") is not None and not stored.get("description"):
        # Before the columns had a description, their names were stored alone.
        description = stored["measure"]._description.with_names(stored["names"])
        stored = {**stored, "description": description.dump()}
    return {**attributes, "_stored": {"description": None, **stored}}


def with_description(attributes: dict[str, Any], unnamed: Callable[[int], Any]) -> dict[str, Any]:
    """Return the attributes of an object, such as a `SpectralModel`, with its columns' description.

    It once kept only a dimension and any names. `unnamed` is `Description.unnamed`.
    """
    if "_description" in attributes:
        return attributes
    description = unnamed(attributes["_dim"]).with_names(attributes.get("_names"))
    kept = {name: value for name, value in attributes.items() if name not in ("_dim", "_names")}
    return {**kept, "_description": description}
