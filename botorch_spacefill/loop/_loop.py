"""The ask and tell state of sequential Bayesian quadrature."""

import os
import warnings
from concurrent.futures import Executor
from typing import Any, get_args

from botorch.exceptions import InputDataWarning
from botorch.exceptions.warnings import UserInputWarning
from torch import Tensor

from .._storage.loop import upgrade_loop_pickle
from .._tables.description import Description
from .._tables.outcomes import check_same_rows, named_columns, outcome_names, read_outcomes
from .._tables.reading import read
from .._utils.inputs import TensorLike, as_count, check_option, check_size
from .._utils.random import resolve_seed
from .._utils.rounding import precision
from ..measures._convert import MeasureLike, as_measure
from ..models._data import MAX_INPUTS, read_variances
from ._goal import MAX_EVALUATIONS, Goal, RunBudget
from ._integral.goal import SCALE_NAMES, IntegralGoal
from ._ledger import Ledger
from ._result import QuadratureResult
from ._running.checkpoint import Checkpoint
from ._running.evaluate import OnFailure
from ._running.function import Caller, Function, as_values
from ._running.run import Run
from ._state import State, dump, load, new_state


class QuadratureLoop:
    """Sequential Bayesian quadrature, for callers who run the evaluations themselves.

    The points form a Latin hypercube, which is doubled each time that it runs out. Before a new
    part is handed out, its points are moved together to where the fitted GPs expect the least
    variance of the integral. On a finite measure, a mixture or a constrained space, they are
    picked one by one from a sample instead. Either way they are feasible.

    The model is that of :func:`fit_surrogate`. Threads may share a loop. The limits are 2,000
    points, 100 inputs and 256 outputs.

    Args:
        measure: A probability measure, `DesignSpace`, distribution or `2 x d` bounds.
        noisy: Whether the values are known to have noise, as in :func:`bayes_quad`.
        num_initial: The size of the initial design, counting points told beforehand. The default
            is ``min(10 d, 100)``; `run` lowers it to half of its budget.
        seed: Fixes the points. By default it is drawn from torch's global generator.
        log_outcome: The scale on which the values are modelled, as in :func:`bayes_quad`.

    Example:
        >>> from botorch_spacefill import QuadratureLoop
        >>> loop = QuadratureLoop([[0.0], [1.0]], num_initial=4, seed=0)
        >>> for _ in range(3):
        ...     X = loop.ask(4)
        ...     loop.tell(X, X[:, 0] ** 2)
        >>> round(loop.result().mean.item(), 4)
        0.3333
    """

    def __init__(
        self,
        measure: MeasureLike,
        *,
        noisy: bool = False,
        num_initial: int | None = None,
        seed: int | None = None,
        log_outcome: bool | None = None,
    ) -> None:
        self._measure = measure = as_measure(measure)
        measure._check_probability("Bayesian quadrature of a function")
        check_size("The dimension of the measure", measure.dim, MAX_INPUTS)
        check_option("noisy", noisy, (True, False))
        if num_initial is not None:
            num_initial = as_count(num_initial, "num_initial", least=0, most=MAX_EVALUATIONS)
        check_option("log_outcome", log_outcome, (True, False, None))
        goal = {"name": IntegralGoal.name, "scale": SCALE_NAMES[log_outcome]}
        state = new_state(measure, goal, noisy, num_initial, resolve_seed(seed))
        self._ledger, self._is_seeded = Ledger(measure, state), seed is not None

    def _pursue(self, goal: type[Goal], **settings: Any) -> None:
        """Take another goal than the integral. `result` and `run` then return its result."""
        self._ledger.adopt(self._state._replace(goal={"name": goal.name, **settings}))

    @property
    def _state(self) -> State:
        return self._ledger.state

    @property
    def X(self) -> Tensor:
        """The `n x d` points that have values, in the order told."""
        return self._copy(self._state.X)

    @property
    def Y(self) -> Tensor:
        """Their `n` values, or `n x m` for m outputs, in float64."""
        return self._state.Y.clone()

    @property
    def X_pending(self) -> Tensor:
        """The points that were asked for and have not been told."""
        return self._copy(self._state.pending)

    @property
    def X_failed(self) -> Tensor:
        """The points with a value that was NaN or infinite. Later points keep away from them."""
        return self._copy(self._state.failed)

    @property
    def _description(self) -> Description:
        return self._measure._description.with_names(self._state.names, learnt=True)

    def _copy(self, value: Tensor) -> Tensor:
        return value.to(self._measure.dtype, copy=True)

    def ask(self, q: int = 1) -> Tensor:
        """Return `q x d` new points, which stay pending until they are told."""
        q = as_count(q, "q", most=MAX_EVALUATIONS)
        with (ledger := self._ledger).locked():
            state = ledger.state
            check_size("The number of points", len(state.taken) + q, MAX_EVALUATIONS)
            if q > (room := ledger.goal.room(state)):
                raise ValueError(
                    f"q is {q}, but the measure has only {room} point(s) not yet used."
                )
            if q:
                ledger.state = ledger.goal.ask(state, q, RunBudget())
            return self._copy(ledger.state.pending[len(state.pending) :])

    def tell(self, X: TensorLike, Y: TensorLike, Yvar: TensorLike | None = None) -> None:
        """Record the `k` or `k x m` values of `k x d` points, asked for or not, in any order.

        A pending point is recognised in any dtype, and when written with three decimals or more.
        It is recorded as told, except that levels, and values that rounding took out of bounds,
        are put back. If several pending points fit, the nearest is taken, with a warning.

        X and Y may be tables or files, which are read as by `Measure.from_table`, and Y and `Yvar`
        may name columns of X: ``tell("results.csv", "y")``. If the measure has no names, those of
        the first table hold for the later ones. The first outputs that have names fix their order.

        `Yvar` gives the variance of the noise in each value, or one number for all. Once any is
        given, the noise is no longer fitted. Values without one then count as exact, or in a
        `noisy` loop as having the mean of the variances given.

        A point with a value that is NaN or infinite moves to `X_failed`, with a warning.
        """
        with (ledger := self._ledger).locked():
            check_same_rows(Y=Y, Yvar=Yvar)
            known = self._description
            reading = read(X, "X", known, box=self._measure._box, outcomes=named_columns(Y, Yvar))
            given, outputs = precision(X), self._state.outputs or outcome_names(Y)
            X, Y = reading.points.detach(), read_outcomes(Y, reading, outputs=self._state.outputs)
            check_size("The number of points", len(self._state.X) + len(X), MAX_EVALUATIONS)
            Y = as_values(Y, len(X))
            ledger.goal.check(X, Y)
            if Yvar is not None:
                columns = Y[:, None] if Y.ndim == 1 else Y
                Yvar = read_variances(Yvar, reading, columns, outputs).view_as(Y)
            failed, ambiguous = ledger.record(X, Y, given, outputs, Yvar)
            if not known.is_named and reading.description.is_named:
                learnt = known.with_names(reading.description.names, learnt=True)
                ledger.state = ledger.state._replace(names=learnt.learnt_names)
        if ambiguous:
            warnings.warn(
                f"The match is ambiguous: row(s) {ambiguous} of X could each be several pending "
                "points, rounded. Their values are recorded, and the nearest points are no longer "
                "pending. Tell points with more digits.",
                InputDataWarning,
                stacklevel=2,
            )
        if len(failed):
            message = (
                f"{len(failed)} value(s) are NaN or infinite, so their points are in X_failed."
            )
            warnings.warn(message, InputDataWarning, stacklevel=2)

    def result(self) -> QuadratureResult:
        """Fit to all the values told, and return the estimate. Later points do not depend on it."""
        with self._ledger.locked():
            state = self._state
            if len(state.failed) and not len(state.Y):
                raise ValueError(
                    f"All {len(state.failed)} evaluation(s) failed, with NaN or infinite values, "
                    "so there is nothing to estimate from. Check f at the points in `X_failed`."
                )
            if not len(state.Y):
                raise ValueError(
                    "There are no values to estimate from. Call `tell` or `run` first."
                )
            _warn_of_failures(state)
            return self._ledger.goal.result(state, self._description)

    def run(
        self,
        f: Function,
        n: int,
        *,
        q: int = 1,
        tolerance: float | None = None,
        executor: Executor | None = None,
        vectorized: bool = True,
        numpy: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        on_failure: OnFailure = "auto",
    ) -> QuadratureResult:
        """Evaluate f, pending points first, until there are n evaluations in all.

        Failed evaluations count toward n. The arguments are those of :func:`bayes_quad`.
        """
        n = as_count(n, least=1, most=MAX_EVALUATIONS)
        q = min(as_count(q, "q", least=1), n)
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"tolerance must be positive, but is {tolerance}.")
        check_option("on_failure", on_failure, get_args(OnFailure))
        file, caller = Checkpoint(checkpoint), Caller(f, vectorized, numpy)
        budget = RunBudget(n, q, is_fixed=tolerance is None)
        run = Run(self._ledger, caller, file, executor, budget, on_failure)
        if executor is not None and q == 1 < n:
            message = (
                "With q=1 the executor gets one point at a time. Set q to its number of workers."
            )
            warnings.warn(message, UserInputWarning, stacklevel=2)
        try:
            with self._ledger.turn:
                run.evaluate(tolerance, self._is_seeded)
                return self.result()
        except BaseException as error:
            run.hand_over(error, self)
            raise

    def __getstate__(self) -> dict[str, Any]:
        # Jobs cannot be copied; their points stay pending.
        kept = {name: value for name, value in vars(self).items() if name != "_ledger"}
        return {**kept, "_stored": self.state_dict()}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(upgrade_loop_pickle(attributes))
        self._ledger = Ledger(self._measure, load(vars(self).pop("_stored"), self._measure))

    def state_dict(self) -> dict[str, Any]:
        """Return everything but the measure, as tensors and plain values for `torch.save`."""
        return dump(self._state, self._measure)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume from a `state_dict`. The loop must have been made with the same measure."""
        self._ledger.adopt(load(state, self._measure))


def _warn_of_failures(state: State) -> None:
    if len(state.failed):
        message = (
            f"{len(state.failed)} of {state.finished} evaluations failed; see `X_failed`. The "
            "model fills in their region from the other values, and the interval is wider for it. "
            "To average over the rest alone, leave the region out of the measure."
        )
        warnings.warn(message, InputDataWarning, stacklevel=3)
