"""All that a loop knows besides its measure, and the stored form of that."""

from copy import deepcopy
from enum import Enum, auto
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._utils.rounding import same
from ..measures import Measure
from ..models._data import Data
from ..models._scales import LOG
from ._running.fingerprint import Fingerprint

_VERSION_1 = {
    *("support", "noisy", "num_initial", "seed", "fit"),
    *("X", "Y", "pending", "failed", "design", "history"),
}
_ADDED_IN_3 = "outputs", "function"
_OPTIONAL = "names", "Yvar", "goal", *_ADDED_IN_3  # These are stored only if they have a value.


class Phase(Enum):
    UNPLANNED = auto()  # No design has been drawn.
    INITIAL = auto()  # The first design is being evaluated, and no fit has a say.
    ADAPTING = auto()  # Fits place the points, and a tolerance is checked now and then.
    CONFIRMING = (
        auto()
    )  # That check passed, and awaits fresh points. If they fail, it adapts again.


class State(NamedTuple):
    """A loop replaces its state whole, so that an interrupt cannot leave the parts out of step.

    `state_dict` stores these fields. Points and values are float64.
    """

    noisy: bool
    num_initial: int | None
    seed: int
    X: Tensor
    Y: Tensor  # n values, or n x m for several outputs.
    pending: Tensor
    failed: Tensor
    design: Tensor | None  # The points to hand out next; None before the first are drawn.
    reserve: Tensor  # The points after those, which the next fit may still move.
    history: Tensor  # Rows of n, mean and variance that a version 1 state brought along.
    marks: Tensor  # The numbers of values that get a row in the history.
    initial: int = 0  # The number of points at which the initial design ends.
    fitted: int = 0  # The number of values behind the fit that guides picks from a pool.
    checked: int = 0  # The number of values at the last check of a tolerance.
    confirming: bool = False  # Whether that check passed, and awaits fresh points.
    names: list[str] | None = None  # Those of the first table told, if the measure has none.
    Yvar: Tensor | None = None  # As Y, with NaN for those not told; None if none was.
    # None for a plain average; "log" if its model is of the logarithms; "evidence" if the values
    # are log-likelihoods, which may be minus infinity.
    goal: Literal["log", "evidence"] | None = None
    outputs: list[str] | None = None  # The names of the first values that had any.
    function: Fingerprint | None = None  # It is None until the loop has been run on one.

    @property
    def phase(self) -> Phase:
        if self.design is None:
            return Phase.UNPLANNED
        if self.confirming:
            return Phase.CONFIRMING
        return Phase.INITIAL if self.finished < self.initial else Phase.ADAPTING

    def data(self, n: int | None = None) -> Data:
        """Return the first n rows. An untold variance is the told ones' mean, or 0 if not noisy."""
        X, variances = self.X[:n], None
        if self.Yvar is not None and not (told := self.Yvar[:n].reshape(len(X), -1)).isnan().all():
            variances = told.where(~told.isnan(), told.nanmean(0) * self.noisy)
        data = Data(X, self.Y[:n].reshape(len(X), -1), variances, self.noisy)
        return data.on(LOG) if self.goal == "log" else data

    @property
    def taken(self) -> Tensor:
        return torch.cat([self.X, self.failed, self.pending])

    @property
    def finished(self) -> int:
        return len(self.X) + len(self.failed)


def new_state(measure: Measure, noisy: bool, num_initial: int | None, seed: int) -> State:
    none = torch.empty(0, measure.dim, dtype=torch.float64, device=measure.device)
    values, history, marks = none.new_empty(0), none.new_empty(0, 3), none.new_empty(0).long()
    return State(noisy, num_initial, seed, none, values, none, none, None, none, history, marks)


def dump(state: State, measure: Measure) -> dict[str, Any]:
    fields = {name: _copy(value, measure) for name, value in state._asdict().items()}
    fields = {name: v for name, v in fields.items() if v is not None or name not in _OPTIONAL}
    return {"version": _version(fields), "support": measure._box().detach().clone(), **fields}


def _version(fields: dict[str, Any]) -> int:
    """Version 3 only adds keys. A release that would ignore them refuses it."""
    return 3 if fields.keys() & _ADDED_IN_3 else 2


def load(stored: Any, measure: Measure) -> State:
    """Read a stored state of any version so far."""
    if isinstance(stored, dict) and stored.get("version") == 1 and stored.keys() >= _VERSION_1:
        stored = _migrate(stored)
    known = isinstance(stored, dict) and stored.get("version") == _version(stored)
    stored = {**dict.fromkeys(_OPTIONAL), **stored} if known else stored
    if not known or not stored.keys() >= {"support", *State._fields}:
        raise ValueError(
            "This is not a state of a QuadratureLoop of version 1, 2 or 3. If a newer "
            "botorch_spacefill saved it, upgrade."
        )
    support, saved = measure._box(), stored["support"]
    if saved.shape != support.shape or not same(saved.to(support), support).all():
        raise ValueError(
            f"The state belongs to a measure on {saved.tolist()}. Make the loop with that "
            "measure, or `tell` the state's X and Y to a new loop."
        )
    return State(*(_copy(stored[name], measure) for name in State._fields))


class Fit(NamedTuple):
    """Version 1 pickles of loops name this class. Nothing reads it: a fit follows from the data."""

    n: int
    parameters: Tensor
    losses: Tensor
    inflation: float


def from_first_pickle(attributes: dict[str, Any]) -> State:
    """Take a version 1 loop's state out of its attributes."""
    stored = {name: attributes.pop(f"_{name}") for name in _VERSION_1 - {"support"}}
    del attributes["_domain"], attributes["_running"]
    stored = _migrate(stored)
    return State(*map(stored.get, State._fields))  # type: ignore[arg-type]


def _migrate(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no reserve and no confirmation. Its fit is dropped, and made again."""
    sizes = [len(stored[name]) for name in ("X", "failed", "pending")]
    waiting = 0 if stored["design"] is None else len(stored["design"])
    added = {"reserve": stored["X"][:0], "marks": stored["Y"][:0].long()}
    initial = sum(sizes) + waiting if waiting or not len(stored["history"]) else 0
    defaults = {name: v for name, v in State._field_defaults.items() if name not in _OPTIONAL}
    return {**defaults, **stored, **added, "initial": initial, "version": 2}


def _copy(value: Any, measure: Measure) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(measure.device, copy=True)
    return deepcopy(value)
