"""Opens the loops, checkpoints and results that earlier releases stored."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .versions import check_version

LOOP_FORMAT = 4

MOVED: dict[str, dict[str, str]] = {"loop._fit": {"_storage.loop": "Fit"}}
LEFT: dict[str, dict[str, str]] = {}

_FIELDS_OF_VERSION_1 = {
    *("noisy", "num_initial", "seed", "fit"),
    *("X", "Y", "pending", "failed", "design", "history"),
}
_FORMER_GOALS = {
    None: {"name": "bayes_quad", "scale": "plain"},
    "log": {"name": "bayes_quad", "scale": "log"},
    "evidence": {"name": "log_evidence"},
}


class Fit(NamedTuple):
    """Version 1 pickles of loops name this class. Nothing reads it: a fit follows from the data."""

    n: int
    parameters: Tensor
    losses: Tensor
    inflation: float


def upgrade_loop_state(stored: Any) -> dict[str, Any]:
    """Return a loop's `state_dict` in the present format."""
    version = stored.get("version") if isinstance(stored, dict) else None
    check_version("a QuadratureLoop", version, 1, 2, 3, LOOP_FORMAT)
    if version == LOOP_FORMAT:
        return stored
    if version == 1 and stored.keys() >= _FIELDS_OF_VERSION_1:
        stored = _from_version_1(stored)
    # Versions 2 and 3 left out the fields that had no value, and gave the goal as one word.
    absent = dict.fromkeys(("names", "Yvar", "outputs", "function"))
    return {**absent, **stored, "goal": _FORMER_GOALS[stored.get("goal")], "version": LOOP_FORMAT}


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no reserve and no confirmation. Its fit is dropped, and made again."""
    sizes = [len(stored[name]) for name in ("X", "failed", "pending")]
    waiting = 0 if stored["design"] is None else len(stored["design"])
    initial = sum(sizes) + waiting if waiting or not len(stored["history"]) else 0
    added = {"reserve": stored["X"][:0], "marks": stored["Y"][:0].long(), "initial": initial}
    return {"fitted": 0, "checked": 0, "confirming": False, **stored, **added}


def upgrade_loop_pickle(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled loop's attributes. The first release kept each field in one of its own."""
    attributes = {"_is_seeded": False, **attributes}
    if "_stored" not in attributes:
        stored = {name: attributes.pop(f"_{name}") for name in _FIELDS_OF_VERSION_1}
        del attributes["_domain"], attributes["_running"]
        attributes["_stored"] = {**stored, "version": 1, "support": attributes["_measure"]._box()}
    return attributes


def upgrade_quadrature_result(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled result's attributes. Any `model`, the likeliest GP, stays among them."""
    return {"X_failed": attributes["X"][:0], "surrogate": None, **attributes}


def upgrade_evidence(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled evidence's attributes, with a posterior that says if it is a sample."""
    posterior = attributes["posterior"]
    if "_sampled_rows" in vars(posterior):
        return attributes
    # Only under a listed prior is the best evaluated point a row of the posterior.
    is_listed = (posterior.points == attributes["X"][attributes["Y"].argmax()]).all(1).any()
    return attributes if is_listed else {**attributes, "posterior": posterior._as_sample()}


def fits_former_checkpoint(stored: dict[str, Any], measure: Any, view: Any, sample: Tensor) -> bool:
    """Whether a checkpoint of version 2 or 3 is of this measure, whose space has this `view`.

    All that such a file says of its measure is a sample's characteristic function: at two
    frequencies for each column, and then at 16 that mix the columns.
    """
    if stored.get("function") is None and _has_switches(measure, view):
        # The releases that wrote such files could sample these spaces far from evenly. Values at
        # feasible points serve any measure, so it is enough that the points are feasible.
        names = "X", "failed", "pending", "design", "reserve"
        points = torch.cat([stored[name] for name in names if stored[name] is not None])
        return view is None or bool(view.contains(points.to(sample)).all())
    centre, frequencies, waves = (
        stored["measure"][name].to(sample) for name in ("centre", "frequencies", "waves")
    )
    phases = (sample - centre) @ frequencies.T
    gaps = (torch.stack([phases.cos().mean(0), phases.sin().mean(0)], -1) - waves).abs()
    is_quasi_random = measure._simplify()._cube_chart() is not None
    return bool(gaps[:-16].max() <= (1e-3 if is_quasi_random else 0.04) and gaps.max() <= 0.04)


def _has_switches(measure: Any, view: Any) -> bool:
    """Whether constraints tie optional columns or levels to others."""
    if view is not None and {*view.coupled} - {*view.continuous}:
        return True
    optional = any(column.optional for column in measure._description.columns)
    return optional and len(measure._blocks()) < measure.dim
