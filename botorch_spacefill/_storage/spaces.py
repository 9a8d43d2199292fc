"""Opens the spaces that earlier releases stored."""

from typing import Any

import numpy as np

from .versions import check_version

_State = dict[str, Any]

MOVED: dict[str, dict[str, str]] = {
    "spaces._polytope": {"spaces._constraints.polytope": "Polytope"}
}
LEFT: dict[str, dict[str, str]] = {
    "spaces._constraints": {
        "spaces._constraints.linear": "LinearConstraints",
        "spaces._constraints.nonlinear": "NonlinearConstraint",
    }
}

SPACE_FORMAT = 4
_CACHES = ("_tracked", "_built", "_coupled", "_polytope", "_listing")  # Version 1 pickled these.
_DOUBLE = 16 * np.finfo(float).eps  # The relative error of a number that came as float64.


def present_space(state: _State) -> _State:
    """Return the pickled attributes of a `DesignSpace` of any version, in the present format."""
    state = dict(state) if "_stored" in state else _from_version_1(state)
    stored = state["_stored"]
    check_version("a DesignSpace", stored["version"], 2, 3, SPACE_FORMAT)
    if stored["version"] == 2:
        stored = _from_version_2(stored)
    if stored["version"] == 3:
        stored = _from_version_3(stored)
    return state | {"_stored": stored}


def _from_version_1(state: _State) -> _State:
    """Version 1 pickled the parts as objects, and at first allowed for no rounding in them."""
    state = {name: value for name, value in state.items() if name not in _CACHES}
    columns, linear = vars(state.pop("_columns")), vars(state.pop("_linear"))
    rows, dim = linear["matrix"].shape
    stored = {
        "version": 2,
        "columns": {"relative": np.full(dim, _DOUBLE), "absolute": np.zeros(dim)} | columns,
        "linear": {"errors": np.zeros((rows, dim + 1)), "blur": _DOUBLE} | linear,
        "nonlinear": [vars(constraint) for constraint in state.pop("_nonlinear")],
        "given_dtype": state.pop("_given_dtype"),
    }
    return state | {"_stored": stored}


def _from_version_2(stored: _State) -> _State:
    """Version 2 had no optional columns."""
    columns = stored["columns"] | {"optional": np.zeros(stored["columns"]["dim"], dtype=bool)}
    return stored | {"version": 3, "columns": columns, "cardinalities": []}


def _from_version_3(stored: _State) -> _State:
    """Version 3 kept the constraints only as narrowed, and had another name for their error."""
    linear = dict(stored["linear"])
    linear["coefficient_error"] = linear.pop("blur")
    return stored | {"version": 4, "linear": linear, "statement": None}
