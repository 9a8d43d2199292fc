"""The ask and tell state of sequential Bayesian quadrature."""

import math
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from copy import deepcopy
from typing import Any

import torch
from botorch.exceptions import InputDataError, InputDataWarning
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, as_points, check_option, check_size
from .._utils.progress import progress
from .._utils.random import resolve_seed
from .._utils.rounding import DOUBLE, align, precision, same
from ..generators import draw_design
from ..measures._convert import MeasureLike, as_measure
from ._domain import Domain
from ._evaluate import Function, Running, as_values, evaluate
from ._matching import match_pending
from ._result import History, QuadratureResult
from ._surrogate import Fit, Surrogate

MAX_EVALUATIONS = 2000
MAX_INPUTS = 100
REFIT_GROWTH = 1.25
_TENSORS = ("X", "Y", "pending", "failed", "design", "history")


@contextmanager
def _detached() -> Iterator[None]:
    """Keep no graph, yet make tensors that a fit can differentiate, whatever the caller's mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class QuadratureLoop:
    """Sequential Bayesian quadrature, for callers who run the evaluations themselves.

    The first points come from :func:`draw_design`. Each later one is the sample of the measure
    that most reduces the variance of the integral, given the observed and pending points, so
    it is always feasible. The model is a GP with an unknown constant mean. Its kernel is the
    likeliest of an RBF and three product Matern kernels, refitted whenever the data have grown
    by a quarter. The limits are 2,000 points and 100 inputs.

    Args:
        measure: A probability measure, `DesignSpace`, distribution or `2 x d` bounds.
        noisy: Whether the values have noise, whose variance is then fitted.
        num_initial: The size of the initial design, counting points told beforehand. The default
            is ``min(10 d, 100)``; `run` lowers it to half of its budget.
        seed: Fixes the points. By default it is drawn from torch's global generator.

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
    ) -> None:
        self._measure = measure = as_measure(measure)
        measure._check_probability("Bayesian quadrature of a function")
        check_size("The dimension of the measure", measure.dim, MAX_INPUTS)
        check_option("noisy", noisy, (True, False))
        if num_initial is not None:
            num_initial = as_count(num_initial, "num_initial", least=0, most=MAX_EVALUATIONS)
        self._configure(noisy, num_initial, resolve_seed(seed))
        nothing = torch.empty(0, measure.dim, dtype=torch.float64, device=measure.device)
        self._X = self._pending = self._failed = nothing
        self._design: Tensor | None = None  # The initial points not yet handed out.
        self._Y, self._history = nothing.new_empty(0), nothing.new_empty(0, 3)
        self._fit: Fit | None = None

    def _configure(self, noisy: bool, num_initial: int | None, seed: int) -> None:
        self._noisy, self._num_initial, self._seed = noisy, num_initial, seed
        self._domain = Domain(self._measure, seed)
        self._running: Running = {}

    @property
    def X(self) -> Tensor:
        """The `n x d` points that have values, in the order told."""
        return self._copy(self._X)

    @property
    def Y(self) -> Tensor:
        """Their `n` values, in float64."""
        return self._Y.clone()

    @property
    def X_pending(self) -> Tensor:
        """The points that were asked for and have not been told."""
        return self._copy(self._pending)

    @property
    def X_failed(self) -> Tensor:
        """The points whose value was NaN or infinite. Later points keep away from them."""
        return self._copy(self._failed)

    def _copy(self, value: Tensor) -> Tensor:
        return value.to(self._measure.dtype, copy=True)

    def _taken(self) -> Tensor:
        return torch.cat([self._X, self._failed, self._pending])

    @_detached()
    def ask(self, q: int = 1) -> Tensor:
        """Return `q x d` new points, which stay pending until they are told."""
        q = as_count(q, "q", most=MAX_EVALUATIONS)
        check_size("The number of points", len(self._taken()) + q, MAX_EVALUATIONS)
        if q > (room := self._room()):
            raise ValueError(f"q is {q}, but the measure has only {room} point(s) not yet used.")
        if self._design is None and q:
            self._draw_design(MAX_EVALUATIONS, 1)
        design = self._X[:0] if self._design is None else self._design
        # Some may have been told since they were drawn.
        design = design[~(design[:, None] == align(self._taken(), design)).all(-1).any(-1)]
        X = design[:q]
        if len(X) < q:
            pending = torch.cat([self._failed, self._pending, X])
            X = torch.cat([X, self._update().select(self._candidates(X), pending, q - len(X))])
        if q:
            self._design, self._pending = design[q:], torch.cat([self._pending, X])
        return self._copy(X)

    def _candidates(self, *chosen: Tensor) -> Tensor:
        """Return the points that may be proposed; only noisy values are worth repeating."""
        barred = self._failed if self._noisy else torch.cat([self._taken(), *chosen])
        return self._domain.unused(barred)

    @_detached()
    def _room(self) -> int:
        room = len(self._candidates())
        return MAX_EVALUATIONS if room and self._noisy else room

    @_detached()
    def _draw_design(self, budget: int, q: int) -> None:
        size = self._num_initial
        if size is None:
            size = q * math.ceil(min(10 * self._measure.dim, 100, max(budget / 2, 3)) / q)
        size = min(size, budget) - len(self._X) - len(self._failed)
        size = min(size, len(self._domain.unused(self._taken())))
        self._design = self._X[:0]
        if size > 0:
            baseline = self._taken() if len(self._taken()) else None
            design = draw_design(self._measure, size, X_baseline=baseline, seed=self._seed)
            self._design = self._copy(design.detach()).double()

    def tell(self, X: TensorLike, Y: TensorLike) -> None:
        """Record the `k` values of `k x d` points, asked for or not, in any order.

        A pending point is recognised in any dtype, and when written with three decimals or more.
        It is recorded as told, except that levels, and values that rounding took out of bounds,
        are put back. If several pending points fit, the nearest is taken, with a warning.

        A point whose value is NaN or infinite moves to `X_failed`, with a warning.
        """
        X, given = as_points(X, dim=self._measure.dim).detach().to(self._X), precision(X)
        check_size("The number of points", len(self._X) + len(X), MAX_EVALUATIONS)
        failures, ambiguous = self._record(X, Y, given)
        if ambiguous:
            warnings.warn(
                f"The match is ambiguous: row(s) {ambiguous} of X could each be several pending "
                "points, rounded. Their values are recorded, and the nearest points are no longer "
                "pending. Tell points with more digits.",
                InputDataWarning,
                stacklevel=2,
            )
        if failures:
            message = f"{failures} value(s) are NaN or infinite, so their points are in X_failed."
            warnings.warn(message, InputDataWarning, stacklevel=2)

    @_detached()
    def _record(self, X: Tensor, Y: TensorLike, given: float) -> tuple[int, list[int]]:
        """Return the number of failures, and the rows that match several pending points."""
        Y = as_values(Y, len(X)).to(X.device)
        X, waiting, ambiguous = match_pending(X.double(), given, self._pending, self._domain)
        self._domain.encode(X)  # Refuse now what the model could not take.
        good = Y.isfinite()
        # One statement, so that an interrupt cannot leave the four out of step.
        vars(self).update(
            _X=torch.cat([self._X, X[good]]),
            _Y=torch.cat([self._Y, Y[good]]),
            _failed=torch.cat([self._failed, X[~good]]),
            _pending=self._pending[waiting],
        )
        return int((~good).sum()), ambiguous

    def _surrogate(self, refit: bool) -> Surrogate:
        surrogate = Surrogate(self._domain, self._X, self._Y, self._noisy, self._fit)
        if self._fit is None or (refit and self._fit.n != len(self._Y)):
            surrogate.refit()
        return surrogate

    def _update(self, refit: bool = False) -> Surrogate:
        """Refit if it is due, and note the estimate in the history."""
        due = self._fit is None or len(self._Y) >= REFIT_GROWTH * self._fit.n
        surrogate = self._surrogate(refit or due)
        self._fit = surrogate.fit if surrogate.informative else None
        if len(self._Y) and (refit or len(self._Y) not in self._history[-1:, 0]):
            self._history = self._extended_history(surrogate)
        return surrogate

    def _extended_history(self, surrogate: Surrogate) -> Tensor:
        row = self._history.new_tensor([[len(self._Y), *surrogate.estimate()]])
        if not self._copy(row).isfinite().all():
            raise InputDataError("The variance of the integral overflows. Rescale the function.")
        return torch.cat([self._history[self._history[:, 0] < len(self._Y)], row])

    def _as_history(self, rows: Tensor) -> History:
        return History(rows[:, 0].long(), self._copy(rows[:, 1]), self._copy(rows[:, 2]))

    @_detached()
    def result(self) -> QuadratureResult:
        """Fit to all the values told, and return the estimate. Later points do not depend on it."""
        if not len(self._Y):
            raise ValueError("There are no values to estimate from. Call `tell` or `run` first.")
        surrogate = self._surrogate(refit=True)
        history = self._as_history(self._extended_history(surrogate))
        if not surrogate.informative:
            warnings.warn(
                "All values are equal, so the variance assumes that f varies by their size (or by "
                "1 if they are zero).",
                InputDataWarning,
                stacklevel=3,
            )
        mean, variance = history.mean[-1].clone(), history.variance[-1].clone()
        return QuadratureResult(
            mean, variance, self.X, self._copy(self._Y), surrogate.model(), history
        )

    def run(
        self,
        f: Function,
        n: int,
        *,
        q: int = 1,
        tolerance: float | None = None,
        executor: Executor | None = None,
    ) -> QuadratureResult:
        """Evaluate f, pending points first, until there are n evaluations in all.

        Failed evaluations count toward n. The arguments are those of :func:`bayes_quad`.
        """
        n = as_count(n, least=1, most=MAX_EVALUATIONS)
        q = min(as_count(q, "q", least=1), n)
        if not callable(f):
            raise TypeError(f"f must be a function of k x d points, not {type(f).__name__}.")
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"tolerance must be positive, but is {tolerance}.")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures.Executor.")
        try:
            if self._design is None:
                self._draw_design(n, q)
            with progress(None, "bayes_quad", n) as bar:
                while (left := n - len(self._X) - len(self._failed)) > 0:
                    bar.update(n - left - bar.n)
                    if not len(self._pending):
                        if not self._room() or (tolerance is not None and self._within(tolerance)):
                            break
                        self.ask(min(q, left, self._room()))
                    batch = self.X_pending[: min(q, left)]
                    evaluate(f, batch, executor, self._running, self._record_or_raise)
            return self.result()
        except BaseException as error:
            vars(error)["loop"] = self
            with suppress(AttributeError):  # Some exceptions are frozen.
                error.add_note(
                    f"The {len(self._Y)} finished evaluation(s) are in this exception's `loop` "
                    "attribute. Its `run` method resumes."
                )
            raise

    def _record_or_raise(self, X: Tensor, Y: Any) -> None:
        try:
            failures, _ = self._record(X, Y, DOUBLE)
        except Exception as error:
            vars(error)["output"] = Y
            error.add_note("What f returned is in this exception's `output` attribute.")
            raise
        if failures:
            raise InputDataError(
                f"f returned NaN or an infinite value at {self._failed[-1].tolist()}. Mend f or "
                "shrink the measure's support; resuming leaves the points in `X_failed` out."
            )

    @_detached()
    def _within(self, tolerance: float) -> bool:
        """Return whether the interval is narrow enough, confirming it with a fresh fit."""
        if self._design is None or len(self._design):
            return False
        for refit in (False, True):
            if not self._update(refit).informative:
                return False
            lower, upper = self._as_history(self._history[-1:]).interval()
            if upper - lower > 2 * tolerance:
                return False
        return True

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_running": {}}  # Jobs cannot be copied; their points stay pending.

    def state_dict(self) -> dict[str, Any]:
        """Return everything but the measure, as tensors and plain values for `torch.save`."""
        tensors = {name: getattr(self, f"_{name}") for name in _TENSORS}
        return deepcopy(
            {
                "version": 1,
                "support": self._measure._box().detach(),
                "noisy": self._noisy,
                "num_initial": self._num_initial,
                "seed": self._seed,
                "fit": None if self._fit is None else self._fit._asdict(),
                **tensors,
            }
        )

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Resume from a `state_dict`. The loop must have been made with the same measure."""
        keys = self.state_dict().keys()
        if not isinstance(state, dict) or state.get("version") != 1 or state.keys() != keys:
            raise ValueError(
                "This is not a version 1 state of a QuadratureLoop. If a newer botorch_spacefill "
                "saved it, upgrade."
            )
        support, saved = self._measure._box(), state["support"]
        if saved.shape != support.shape or not same(saved.to(support), support).all():
            raise ValueError(
                f"The state belongs to a measure on {saved.tolist()}. Make the loop with that "
                "measure, or `tell` the state's X and Y to a new loop."
            )

        def load(value: Any) -> Any:
            return value.to(self._X, copy=True) if isinstance(value, Tensor) else value

        fit = state["fit"] and Fit(**{key: load(value) for key, value in state["fit"].items()})
        self._configure(state["noisy"], state["num_initial"], state["seed"])
        vars(self).update({f"_{name}": load(state[name]) for name in _TENSORS}, _fit=fit)
