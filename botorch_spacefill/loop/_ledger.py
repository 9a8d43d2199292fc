"""The one place where a loop's state changes, which ask, tell and a run's threads share."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from botorch.exceptions import BotorchTensorDimensionError
from torch import Tensor

from ..measures import Measure
from ._domain import Domain
from ._goal import Goal
from ._running.evaluate import Job
from ._state import State


class Ledger:
    """A loop's present `state` and its `goal`. Hold the lock to change either.

    Attributes:
        turn: A run holds this lock from its start to its end.
        jobs: The evaluations that are on an executor, or that an interrupt has left there.
    """

    def __init__(self, measure: Measure, state: State) -> None:
        self.measure, self.jobs = measure, list[Job]()
        self._lock, self.turn = threading.RLock(), threading.RLock()
        self.adopt(state)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the lock, without gradients. Inference mode is off, as a fit needs autograd."""
        with self._lock, torch.inference_mode(False), torch.no_grad():
            yield

    def adopt(self, state: State) -> None:
        """Replace the state by one that may have another seed or goal."""
        with self.locked():
            domain = Domain(self.measure, state.seed).admitting(state.taken)
            self.goal, self.state = Goal.of(state, domain), state

    def record(
        self,
        X: Tensor,
        Y: Tensor,
        given: float,
        outputs: list[str] | None,
        Yvar: Tensor | None = None,
    ) -> tuple[Tensor, list[int]]:
        """Add values. Return the points that failed, and the rows that match several pending ones.

        The points came with the relative precision `given`.
        """
        state, domain = self.state, self.goal.domain
        X, (asked, ambiguous) = domain.match(X.to(state.X), given, state.pending)
        waiting = ~torch.isin(torch.arange(len(state.pending), device=X.device), asked)
        domain = domain.admitting(X)
        domain.encode(X)  # Refuse now what the model could not take.
        good = self.goal.accepts(Y := Y.to(X.device))
        if good.any() and len(state.Y) and Y.shape[1:] != state.Y.shape[1:]:
            raise BotorchTensorDimensionError(
                f"The earlier points have {state.Y[0].numel()} value(s) each, but these have "
                f"{Y[0].numel()}. Give every point the same outputs."
            )
        if domain is not self.goal.domain:
            self.goal = Goal.of(state, domain)
        variances = None
        if Yvar is not None or state.Yvar is not None:
            earlier = state.Y * torch.nan if state.Yvar is None else state.Yvar
            variances = _stack(earlier, (Y * torch.nan if Yvar is None else Yvar.to(Y))[good])
        self.state = state._replace(
            X=torch.cat([state.X, X[good]]),
            Y=_stack(state.Y, Y[good]),
            Yvar=variances,
            failed=torch.cat([state.failed, X[~good]]),
            pending=state.pending[waiting],
            outputs=state.outputs or (outputs if good.any() else None),
        )
        return X[~good], ambiguous


def _stack(earlier: Tensor, new: Tensor) -> Tensor:
    """Join rows of values. An empty part need not have the right number of outputs."""
    return torch.cat([part for part in (earlier, new) if len(part)] or [earlier])
