"""Opens the distributions, acquisition functions and marginal models that earlier releases stored.

The last two hold each object's private workings. Each class of them that is gone opens as an
`OldObject`, from which the migrations take what is needed to read the model again.
"""

import math
from typing import Any


class OldObject:
    """The arguments and the attributes with which an object was pickled."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


def _old_objects(*names: str) -> dict[str, str]:
    return {"_storage.analyses": " ".join(f"{name}=OldObject" for name in names)}


_EMBEDDING = {"quadrature._model.image": "ModelEmbedding"}
DISTRIBUTION_FORMAT, ESTIMATE_FORMAT = 3, 2

MOVED: dict[str, dict[str, str]] = {
    "acquisition._surrogate": _old_objects(
        "SurrogateIntegral", "SurrogateOutput", "SurrogatePrediction"
    ),
    "quadrature._model.latent": _old_objects("LatentPosterior"),
    "quadrature._model.measure": _EMBEDDING,
    "quadrature._model.posterior": _old_objects("IntegralPosterior"),
    "quadrature._model_measure": _EMBEDDING,
    "quadrature._model_posterior": _old_objects("IntegralPosterior"),
    "quadrature._surrogate": _old_objects("Averaging"),
}
LEFT: dict[str, dict[str, str]] = {
    "acquisition._prediction": _old_objects("PredictionByProducts", "PredictionOnNodes"),
    "acquisition._variance_reduction": _old_objects("_Term"),
    "analysis._averages": _old_objects("ExactAverage", "SurrogateAverage"),
    "analysis._marginal": _old_objects("_Member"),
    "analysis._member": _old_objects("_Member"),
}


def variance_reduction_state(state: dict[str, Any]) -> dict[str, Any]:
    """Bring a variance reduction that has `_terms`, and no version, to version 1."""
    state = dict(state)
    terms = list(map(_term, state.pop("_terms")))
    arguments = {"terms": terms, "description": state.pop("_description").dump()}
    return {**state, "_arguments": arguments, "_version": 1}


def _term(old: Any) -> dict[str, Any]:
    term, rule = {"noise": old.noise, "weight": old.weight}, vars(old.posterior)
    if hasattr(old.process, "averaging"):  # One output of a surrogate.
        model, measure, num_samples, _ = old.process.averaging.arguments
        own = {"measure": measure, "num_samples": num_samples}
        return {**term, "source": model, "place": old.process.output, **own}
    if "embedding" in rule:
        measure, num_samples = rule["embedding"].measure, rule["embedding"]._num_samples
        own = {"measure": measure, "num_samples": num_samples, "unknown_mean": rule["unknown_mean"]}
    elif "nodes" in rule:
        own = {"nodes": (rule["nodes"], rule["weights"])}
    else:
        own = {"products": (rule["parts"], rule["shape"])}
    return {**term, "source": old.process, "place": 0, **own}


def marginal_state(state: dict[str, Any]) -> dict[str, Any]:
    """Bring a model from `marginalize` that has `_parts`, and no version, to version 1."""
    state = dict(state)
    description = state.pop("_description", None)
    stored = {
        "version": 1,
        "members": list(map(_member, state.pop("_parts"))),
        "is_list": state.pop("_is_list", False),
        "description": description and description.dump(),
    }
    return {**state, "_stored": stored}


def _member(old: Any) -> dict[str, Any]:
    attributes = dict(vars(old))
    if not isinstance(old.average, OldObject):  # An average on nodes has not changed.
        return {"attributes": attributes, "integrals": None}
    average = attributes.pop("average")
    if hasattr(average, "averaging"):  # That of a surrogate.
        names = "model", "measure", "num_samples", "dims"
        return dict(zip(names, average.averaging.arguments, strict=True))
    for part in average.parts:
        # A term that is no mixture of Gaussians had a dimension for their nodes too.
        for name in ("potentials", "energies"):
            pairs = zip(getattr(part, name), part.splits, strict=True)
            setattr(part, name, [own[0] if split.rates is None else own for own, split in pairs])
    kept = "process", "shape", "columns", "parts", "dims", "filler"
    integrals = {name: getattr(average, name) for name in kept}
    integrals["mean_rule"] = average.nodes, average.weights
    return {"attributes": attributes, "integrals": integrals}


def present_distribution(state: dict[str, Any]) -> dict[str, Any]:
    """Return the state of an output's distribution.

    Version 1 had no limits and no range of the runs. Its draws came from a model that was not
    calibrated for extremes, so their changes count one and a half times. Before version 3 it held
    no model.
    """
    if state["version"] not in (1, 2):
        return state
    outputs = state["_outputs"]
    if state["version"] == 1:
        outputs = [(*each, (-math.inf, math.inf), 1.5) for each in outputs]
    return {**state, "_outputs": outputs, "_rare": None, "version": DISTRIBUTION_FORMAT}


def stated_value(estimate: Any, state: dict[str, Any]) -> Any:
    """In version 1, an unresolved probability had its interval's inner end for its value."""
    if state["version"] != 1 or not (sides := state["_sides"]).any():
        return state.get("_stated")
    lower, upper = estimate.interval()
    return upper.where(sides > 0, lower.where(sides < 0, estimate.value))
