"""All that a loop knows besides its measure, and the stored form of that."""

from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._storage.loop import LOOP_FORMAT, upgrade_loop_state
from .._utils.rounding import same
from ..measures import Measure
from ..models._data import Data
from ._running.fingerprint import Fingerprint


class State(NamedTuple):
    """A loop replaces its state whole, so that an interrupt cannot leave the parts out of step.

    `state_dict` stores these fields. Points and values are float64.
    """

    goal: dict[str, Any]  # The name of the `Goal`, and its settings.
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
    outputs: list[str] | None = None  # The names of the first values that had any.
    function: Fingerprint | None = None  # It is None until the loop has been run on one.

    def data(self, n: int | None = None) -> Data:
        """Return the first n rows. An untold variance is the told ones' mean, or 0 if not noisy."""
        X, variances = self.X[:n], None
        if self.Yvar is not None and not (told := self.Yvar[:n].reshape(len(X), -1)).isnan().all():
            variances = told.where(~told.isnan(), told.nanmean(0) * self.noisy)
        return Data(X, self.Y[:n].reshape(len(X), -1), variances, self.noisy)

    @property
    def taken(self) -> Tensor:
        return torch.cat([self.X, self.failed, self.pending])

    @property
    def finished(self) -> int:
        return len(self.X) + len(self.failed)

    @property
    def queued(self) -> Tensor:
        """The points to hand out next."""
        return self.X[:0] if self.design is None else self.design

    def queue(self, X: Tensor) -> "State":
        return self._replace(design=torch.cat([self.queued, X]))

    def marked(self) -> "State":
        """Give the present values a row in the history, if the initial design is handed out."""
        n = len(self.Y)
        if not n or len(self.taken) <= self.initial or n in self.marks[-1:]:
            return self
        return self._replace(marks=torch.cat([self.marks, self.marks.new_tensor([n])]))


def new_state(
    measure: Measure, goal: dict[str, Any], noisy: bool, num_initial: int | None, seed: int
) -> State:
    none = torch.empty(0, measure.dim, dtype=torch.float64, device=measure.device)
    values, history, marks = none.new_empty(0), none.new_empty(0, 3), none.new_empty(0).long()
    return State(
        goal, noisy, num_initial, seed, none, values, none, none, None, none, history, marks
    )


def dump(state: State, measure: Measure) -> dict[str, Any]:
    fields = {name: _copy(value, measure) for name, value in state._asdict().items()}
    return {"version": LOOP_FORMAT, "support": measure._box().detach().clone(), **fields}


def load(stored: Any, measure: Measure) -> State:
    """Read a stored state of any version so far."""
    stored = upgrade_loop_state(stored)
    if missing := sorted({"support", *State._fields} - stored.keys()):
        raise ValueError(f"This is not a state of a QuadratureLoop, since it lacks {missing}.")
    support, saved = measure._box(), stored["support"]
    if saved.shape != support.shape or not same(saved.to(support), support).all():
        raise ValueError(
            f"The state belongs to a measure on {saved.tolist()}. Make the loop with that "
            "measure, or `tell` the state's X and Y to a new loop."
        )
    return State(*(_copy(stored[name], measure) for name in State._fields))


def _copy(value: Any, measure: Measure) -> Any:
    if isinstance(value, Tensor):
        return value.detach().to(measure.device, copy=True)
    return deepcopy(value)
