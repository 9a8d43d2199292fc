"""The ask and tell state of sequential Bayesian quadrature."""

import logging
import os
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any, get_args

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, InputDataWarning
from botorch.exceptions.warnings import UserInputWarning
from botorch.models import ModelListGP
from torch import Tensor

from .._tables.description import Description
from .._tables.outcomes import check_same_rows, named_columns, outcome_names, read_outcomes
from .._tables.reading import read
from .._utils.dtypes import result_dtype
from .._utils.inputs import TensorLike, as_count, check_option, check_size
from .._utils.progress import progress
from .._utils.random import resolve_seed
from .._utils.rounding import DOUBLE, find_rows, precision
from ..measures._convert import MeasureLike, as_measure
from ..models import Surrogate
from ..models._data import MAX_INPUTS, read_variances, warn_of_equal_values
from ..models._scales import LOG
from ._domain import Domain
from ._evidence.goal import EvidenceSchedule
from ._integral.fit import LoopFit, as_fitted
from ._integral.goal import MAX_EVALUATIONS, Schedule, mark
from ._result import QuadratureResult, check_range, summarise
from ._running.checkpoint import Checkpoint
from ._running.evaluate import Evaluator, Job, OnFailure
from ._running.fingerprint import fingerprint, is_known, with_digests, without_changed_files
from ._running.function import Caller, Function, as_values
from ._running.repeating import find_change
from ._state import Phase, State, dump, from_first_pickle, load, new_state
from ._told import match

_UNSAVED = ("_lock", "_turn", "_jobs", "_schedule", "_state")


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
        noisy: Whether the values have noise, whose variance is then fitted.
        num_initial: The size of the initial design, counting points told beforehand. The default
            is ``min(10 d, 100)``; `run` lowers it to half of its budget.
        seed: Fixes the points. By default it is drawn from torch's global generator.
        log_outcome: Whether to model the logarithm of positive values, as in :func:`bayes_quad`.

    Example:
        >>> from botorch_spacefill import QuadratureLoop
        >>> loop = QuadratureLoop([[0.0], [1.0]], num_initial=4, seed=0)
        >>> for _ in range(3):
        ...     X = loop.ask(4)
        ...     loop.tell(X, X[:, 0] ** 2)
        >>> round(loop.result().mean.item(), 4)
        0.3333
    """

    _is_seeded = False  # Whether the caller chose the seed. Older pickles do not say.

    def __init__(
        self,
        measure: MeasureLike,
        *,
        noisy: bool = False,
        num_initial: int | None = None,
        seed: int | None = None,
        log_outcome: bool = False,
    ) -> None:
        self._measure = measure = as_measure(measure)
        measure._check_probability("Bayesian quadrature of a function")
        check_size("The dimension of the measure", measure.dim, MAX_INPUTS)
        check_option("noisy", noisy, (True, False))
        if num_initial is not None:
            num_initial = as_count(num_initial, "num_initial", least=0, most=MAX_EVALUATIONS)
        check_option("log_outcome", log_outcome, (True, False))
        state = new_state(measure, noisy, num_initial, resolve_seed(seed))
        self._is_seeded = seed is not None
        self._open(state._replace(goal="log" if log_outcome else None))

    def _open(self, state: State) -> None:
        self._lock = threading.RLock()  # Over the state; f runs without it.
        self._turn = threading.RLock()  # One `run` at a time.
        self._jobs: list[Job] = []
        self._adopt(state)

    def _adopt(self, state: State) -> None:
        with self._locked():
            domain = Domain(self._measure, state.seed).admitting(state.taken)
            self._schedule, self._state = _schedule_for(domain, state), state

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the lock, without gradients. Inference mode is off, as a fit needs autograd."""
        with self._lock, torch.inference_mode(False), torch.no_grad():
            yield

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
        with self._locked():
            state = self._state
            check_size("The number of points", len(state.taken) + q, MAX_EVALUATIONS)
            if q > (room := self._schedule.room(state)):
                raise ValueError(
                    f"q is {q}, but the measure has only {room} point(s) not yet used."
                )
            if q:
                self._state = self._schedule.ask(state, q, MAX_EVALUATIONS, fixed=False)
            return self._copy(self._state.pending[len(state.pending) :])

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
        with self._locked():
            check_same_rows(Y=Y, Yvar=Yvar)
            known = self._description
            reading = read(X, "X", known, box=self._measure._box, outcomes=named_columns(Y, Yvar))
            given, outputs = precision(X), self._state.outputs or outcome_names(Y)
            X, Y = reading.points.detach(), read_outcomes(Y, reading, outputs=self._state.outputs)
            check_size("The number of points", len(self._state.X) + len(X), MAX_EVALUATIONS)
            Y = as_values(Y, len(X))
            if self._state.goal == "log":  # The caller still has the values, so take none.
                LOG.check(X, Y.reshape(len(X), -1).nan_to_num(1, 1, 1))
            if Yvar is not None:
                columns = Y[:, None] if Y.ndim == 1 else Y
                Yvar = read_variances(Yvar, reading, columns, outputs).view_as(Y)
            failed, ambiguous = self._record(X, Y, given, outputs, Yvar)
            if not known.is_named and reading.description.is_named:
                learnt = known.with_names(reading.description.names, learnt=True)
                self._state = self._state._replace(names=learnt.learnt_names)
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

    def _record(
        self,
        X: Tensor,
        Y: Tensor,
        given: float,
        outputs: list[str] | None,
        Yvar: Tensor | None = None,
    ) -> tuple[Tensor, list[int]]:
        """Return the points that failed, and the rows that match several pending points."""
        state, domain = self._state, self._schedule.domain
        X, (asked, ambiguous) = match(domain, X.to(state.X), given, state.pending)
        waiting = ~torch.isin(torch.arange(len(state.pending), device=X.device), asked)
        domain = domain.admitting(X)
        domain.encode(X)  # Refuse now what the model could not take.
        Y = Y.to(X.device)
        good = Y.isfinite() if Y.ndim == 1 else Y.isfinite().all(1)
        if state.goal == "evidence":
            if Y.ndim > 1:
                raise BotorchTensorDimensionError(
                    f"A log-likelihood is one value for each point, but there are {Y.shape[1]}. "
                    "Sum the observations' terms."
                )
            good = torch.inf > Y
        if good.any() and len(state.Y) and Y.shape[1:] != state.Y.shape[1:]:
            raise BotorchTensorDimensionError(
                f"The earlier points have {state.Y[0].numel()} value(s) each, but these have "
                f"{Y[0].numel()}. Give every point the same outputs."
            )
        if domain is not self._schedule.domain:
            self._schedule = _schedule_for(domain, state)
        variances = None
        if Yvar is not None or state.Yvar is not None:
            earlier = state.Y * torch.nan if state.Yvar is None else state.Yvar
            variances = _stack(earlier, (Y * torch.nan if Yvar is None else Yvar.to(Y))[good])
        self._state = state._replace(
            X=torch.cat([state.X, X[good]]),
            Y=_stack(state.Y, Y[good]),
            Yvar=variances,
            failed=torch.cat([state.failed, X[~good]]),
            pending=state.pending[waiting],
            outputs=state.outputs or (outputs if good.any() else None),
        )
        return X[~good], ambiguous

    def result(self) -> QuadratureResult:
        """Fit to all the values told, and return the estimate. Later points do not depend on it."""
        with self._locked():
            state, dtype = self._state, self._measure.dtype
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
            if isinstance(self._schedule, EvidenceSchedule):  # Only `log_evidence` makes one.
                return self._schedule.evidence(state, self._description)  # type: ignore[return-value]
            rows, models, averages = [], [], []
            for outputs, fit in self._schedule.fits(state):
                rows += fit.histories(state.failed)
                check_range(torch.stack([deviations[-1] for _, deviations in rows]))
                models += fit.models()
                averages += fit.calibrated()
                _warn_of_doubts(fit, outputs, state)
            history = summarise(state, rows, dtype)
            coordinates = self._schedule.domain.coordinates.described(self._description)
            fitted = as_fitted(coordinates, state.data(), averages, state.goal == "log")
            fitted = fitted._replace(
                names=list(state.outputs or fitted.names), failed=state.failed.clone()
            )
            return QuadratureResult(
                history.mean[-1].clone(),
                history.variance[-1].clone(),
                self._copy(state.X),
                state.Y.to(result_dtype(dtype, state.Y, torch.zeros_like(state.Y)), copy=True),
                models[0] if len(models) == 1 else ModelListGP(*models).eval(),
                history,
                self._copy(state.failed),
                # Choosing a coarser dtype would factorise all the blocks at once.
                Surrogate(fitted, dtype if len(outputs) == len(averages) else torch.float64),
            )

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
        record = partial(self._record_and_save, file, caller)
        evaluator = Evaluator(caller, executor, self._jobs, record, on_failure, n)
        if executor is not None and q == 1 < n:
            message = (
                "With q=1 the executor gets one point at a time. Set q to its number of workers."
            )
            warnings.warn(message, UserInputWarning, stacklevel=2)
        try:
            with self._turn, progress(None, "Evaluating", n) as bar:
                evaluator.collect()
                self._resume(file, caller, executor)
                batch = self._next_batch(n, q, tolerance)
                # A path that cannot be written fails before any evaluation. Reading never writes.
                if len(batch) or file.lacks_values(self._state):
                    self._save(file)
                with self._following(file, caller) if len(batch) else nullcontext():
                    while len(batch):
                        bar.update(self._state.finished - bar.n)
                        start = len(self._state.X)
                        evaluator.evaluate(self._copy(batch))
                        if executor is not None:
                            self._sort(start, batch, file)
                        batch = self._next_batch(n, q, tolerance)
                return self.result()
        except BaseException as error:
            self._hand_over(error, file)
            raise

    def _hand_over(self, error: BaseException, file: Checkpoint) -> None:
        """Put the finished evaluations on an exception, and in a file if they are in none."""
        vars(error).update(loop=self, checkpoint=file.name)  # Some exceptions are frozen.
        if not len(self._state.Y) and all(job.future.done() for job in self._jobs):
            return
        note = (
            f"The {len(self._state.Y)} finished evaluation(s) are in this exception's `loop` "
            "attribute. Its `run` method resumes."
        )
        try:
            with self._locked():
                if file.name is None or file.lacks_values(self._state):
                    file.rescue(self._state, self._schedule.domain)
                    vars(error)["checkpoint"] = file.name
                    note += (
                        f" They are also saved in the temporary file {file.name}. To resume "
                        "later, move it to a lasting folder and pass it as `checkpoint`."
                    )
                    if isinstance(error, SystemExit):  # Python prints none of its notes.
                        logging.getLogger(__name__).warning(note)
        except Exception as failure:
            note += f" They could not be saved to a file: {failure}"
        file.leave_running(self._jobs)
        vars(error).setdefault("__notes__", []).append(note)

    def _next_batch(self, n: int, q: int, tolerance: float | None) -> Tensor:
        """Return the pending points to evaluate now; none, if the run is over."""
        with self._locked():
            state, schedule, fixed = self._state, self._schedule, tolerance is None
            if state.goal == "log" and len(state.Y):
                state.data()  # It refuses a value that is not positive, before more are spent.
            if (size := min(q, n - state.finished)) <= 0:
                return state.X[:0]
            if state.phase is Phase.UNPLANNED:
                state = schedule.start(state, n, q, fixed)
            done = not len(state.pending) and not schedule.room(state)
            if not (done or len(state.pending)) and tolerance is not None:
                state, done = schedule.check(state, tolerance, n, q)
            if not (done or len(state.pending)):
                state = schedule.ask(state, min(size, schedule.room(state)), n, fixed)
            self._state = state if done else mark(state)
            return state.pending[:size]

    def _resume(self, file: Checkpoint, caller: Caller, executor: Executor | None) -> None:
        """Take up the file's evaluations, and make sure that all so far are of this function."""
        file.wait_for_jobs()
        with self._locked():
            before = self._state
            if (state := file.resume(before, self._schedule.domain, self._is_seeded)) is not before:
                self._adopt(state)
        found = fingerprint(caller)
        if state.function is not None and is_known(found, state.function):
            return
        try:
            if state.function is not None:
                self._check_function(state, file, caller, executor)
        except BaseException:
            with self._locked():
                if self._state is state:
                    self._adopt(before)
            raise
        with self._locked():
            state = self._state
            # If f never worked and has surely changed, its failures say nothing of the new one.
            if state.function is not None and found["digests"] and not len(state.Y):
                pending = torch.cat([state.failed, state.pending])
                state = state._replace(pending=pending, failed=state.failed[:0])
            self._state = state._replace(function=found)

    def _check_function(
        self, state: State, file: Checkpoint, caller: Caller, executor: Executor | None
    ) -> None:
        def noise(values: Tensor) -> Tensor:
            with self._locked():
                return self._schedule.noise(state, values)

        if change := find_change(state, caller, executor, self._measure.dtype, noise):
            owner = "This loop" if file.lacks_values(state) else f"The checkpoint {file.name}"
            raise InputDataError(
                f"{owner} holds the values of another function, and has been left as it is: "
                f"{change} Restore f, or begin a new run with a checkpoint of its own."
            )

    @contextmanager
    def _following(self, file: Checkpoint, caller: Caller) -> Iterator[None]:
        """Note what f has become by the end of the block, since its own calls may change it."""
        try:
            yield
        finally:
            found = fingerprint(caller)
            with self._locked(), suppress(OSError):  # The values themselves have been saved.
                known = self._state.function or found
                if (function := with_digests(without_changed_files(known), found)) != known:
                    self._state = self._state._replace(function=function)
                    self._save(file)

    def _save(self, file: Checkpoint) -> None:
        with self._locked():
            file.save(self._state, self._schedule.domain)

    def _record_and_save(
        self, file: Checkpoint, caller: Caller, X: Tensor, output: Any
    ) -> tuple[Tensor, Tensor]:
        with self._locked():
            Y, names = caller.values(output, X, self._state.outputs)
            failed, _ = self._record(X, Y, DOUBLE, names)
            if (function := self._state.function) is not None:
                self._state = self._state._replace(function=without_changed_files(function))
            self._save(file)
        return Y, failed

    def _sort(self, start: int, batch: Tensor, file: Checkpoint) -> None:
        """Put the latest values in the batch's order, so that timing cannot change a result."""
        with self._locked():
            state = self._state
            rows = torch.arange(len(state.X), device=batch.device)
            rows[start:] = start + find_rows(state.X[start:], batch).argsort(stable=True)
            Yvar = None if state.Yvar is None else state.Yvar[rows]
            self._state = state._replace(X=state.X[rows], Y=state.Y[rows], Yvar=Yvar)
            self._save(file)

    def __getstate__(self) -> dict[str, Any]:
        # Jobs cannot be copied; their points stay pending.
        kept = {name: value for name, value in vars(self).items() if name not in _UNSAVED}
        return {**kept, "_stored": self.state_dict()}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        attributes = dict(attributes)
        if "_stored" in attributes:
            state = load(attributes.pop("_stored"), attributes["_measure"])
        else:
            state = from_first_pickle(attributes)
        vars(self).update(attributes)
        self._open(state)

    def state_dict(self) -> dict[str, Any]:
        """Return everything but the measure, as tensors and plain values for `torch.save`."""
        return dump(self._state, self._measure)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume from a `state_dict`. The loop must have been made with the same measure."""
        with self._locked():
            self._adopt(load(state, self._measure))


def _schedule_for(domain: Domain, state: State) -> Schedule:
    return (EvidenceSchedule if state.goal == "evidence" else Schedule)(domain, state.noisy)


def _stack(earlier: Tensor, new: Tensor) -> Tensor:
    """Join rows of values. An empty part need not have the right number of outputs."""
    return torch.cat([part for part in (earlier, new) if len(part)] or [earlier])


def _warn_of_failures(state: State) -> None:
    if len(state.failed):
        message = (
            f"{len(state.failed)} of {state.finished} evaluations failed; see `X_failed`. The "
            "model fills in their region from the other values, and the interval is wider for it. "
            "To average over the rest alone, leave the region out of the measure."
        )
        warnings.warn(message, InputDataWarning, stacklevel=3)


def _warn_of_doubts(fit: LoopFit, outputs: list[int], state: State) -> None:
    for output, estimate in zip(outputs, fit.estimates, strict=True):
        name = state.outputs[output] if state.outputs else f"output {output}"
        name = name if state.Y.ndim > 1 else ""
        if estimate.is_exact:
            continue
        if not estimate.is_informative:
            warn_of_equal_values(name)
        elif estimate.is_peaked(fit.shares):
            message = (
                f"A few values{name and ' of '}{name} carry most of the mass, so the estimate and "
                "its interval may both be far off. Use more points, or a measure closer to the "
                "peak. For a probability of failure, evaluate the margin in place of its "
                "indicator, and call `propagate`. For a likelihood, call `log_evidence`; for other "
                "values that span decades, pass log_outcome=True."
            )
            warnings.warn(message, InputDataWarning, stacklevel=3)
