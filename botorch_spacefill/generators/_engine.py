"""A design of unknown size, on any space."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._storage import check_version
from .._storage.designs import engine_attributes
from .._tables.description import Description
from .._utils.inputs import TensorLike, as_count, as_tensor, check_size
from .._utils.progress import progress
from .._utils.random import resolve_seed
from .._utils.rounding import SINGLE
from .._utils.rows import first_distinct, keys, new_rows
from .._utils.threads import locked
from ..measures._chart import Chart
from ..measures._convert import MeasureLike
from ..measures._distributions.sampled import has_scalar_distribution
from . import _tuning as tuning
from ._cube.dyadic import CubeSequence
from ._pool.candidates import Pool, candidate_count
from ._pool.presence import presence_in
from ._pool.selection import (
    HEAVY_PENALTY,
    TIE,
    Interaction,
    Selection,
    ceilings,
    energy_distance,
    even_columns,
    even_out,
)
from ._target import MAX_DESIGN_POINTS, Target

_REMEDY = "Ask for fewer, or call reset() to start again."
_MAP_ERROR = 1e-4  # Of a column's spread. Quantiles from a table may differ between releases.
_VERSION = 1
_STATE = ("version", "seed", "lengthscales", "baseline", "observed", "drawn", "cube")
_CACHES = ("_candidates", "_running", "_sequence")
_UNSAVED = ("_lock", "_target", *_CACHES, *(f"_{name}" for name in _STATE))
_FIRST_AMONG = 64  # The first point is any of the best one in so many candidates.


class DesignEngine:
    """A design that can stop at any size: each beginning of it is well spread.

    ``draw(13)`` then ``draw(7)`` gives the rows of ``draw(20)``, n need not be known in advance,
    and no point comes twice. If n is known, ``draw_design`` does better. The arguments and the
    limits, which here apply to all the points so far, are those of ``draw_design``. Threads may
    share an engine.

    On a box, with no baseline or observed points, the first 8, 16, 32, ... points are a Latin
    hypercube. They are planned in blocks, so a call that begins a block takes longer. Otherwise
    each point is the best addition to those before it.

    A level of weight w keeps about n w of the n points, in the columns of a ``DesignSpace`` whose
    levels the constraints leave about equal room; in others they follow the volume of the region.

    Args:
        space: ``2 x d`` bounds, a ``DesignSpace``, a probability measure or a torch distribution.
        X_baseline: ``m x d`` points already taken. Unlike observed ones, they outlast ``reset``.
        kernel: A GPyTorch kernel whose present lengthscales say which inputs matter.
        seed: Fixes the sequence. By default one is drawn from torch's global generator.

    Example:
        >>> from botorch_spacefill import DesignEngine
        >>> engine = DesignEngine([[0, 0], [1, 1]], seed=0)
        >>> X = torch.cat([engine.draw(13), engine.draw(7)])
        >>> torch.equal(X, engine.reset().draw(20))
        True
    """

    @torch.no_grad()
    def __init__(
        self,
        space: MeasureLike,
        *,
        X_baseline: TensorLike | None = None,
        kernel: Kernel | None = None,
        seed: int | None = None,
    ) -> None:
        self._lock = threading.RLock()
        self._target = Target(space, kernel)
        self._baseline = self._target.read(X_baseline, "X_baseline")
        self._seed = resolve_seed(seed)
        self._candidates: tuple[int, Pool, Interaction] | None = None
        self._sequence: CubeSequence | None = None
        self._target.check_count(len(self._baseline), self._chart is not None)
        self.reset()

    @locked
    def __getstate__(self) -> dict[str, Any]:
        kept = {name: value for name, value in vars(self).items() if name not in _UNSAVED}
        target, description = self._target, self._target.description
        stored = {**self.state_dict(), "measure": target.given, "dtype": target.dtype}
        stored["description"] = None if description.is_plain else description.dump()
        return {**kept, "_stored": stored}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(engine_attributes(attributes))
        stored = vars(self).pop("_stored")
        check_version("a DesignEngine", stored["version"], _VERSION)
        self._lock, self._target = threading.RLock(), Target(stored["measure"], None)
        self._target.dtype = stored["dtype"]  # Simplifying the measure may have widened its own.
        if stored["description"]:
            self._target.description = Description.load(stored["description"])
        self._adopt(*(stored[name] for name in _STATE[1:]))

    @property
    def _chart(self) -> Chart | None:
        # On other spaces, the cube's sequence would neither balance levels nor know categories.
        space = self._target.space
        is_continuous = (
            space is None
            or space.is_box
            or (space.is_product and not (space.discrete or space.categorical))
        )
        return self._target.chart if is_continuous else None

    def _points(self) -> Tensor:
        return torch.cat([self._baseline, self._observed, self._drawn])

    @locked
    def reset(self) -> "DesignEngine":
        """Forget what was drawn and observed, so that the sequence starts again. Returns self."""
        self._observed = self._drawn = self._baseline[:0]
        # The drawn points before they were mapped and rounded, which loses digits.
        self._cube = self._baseline.new_empty(0, 0 if self._chart is None else self._chart.dim)
        self._running: tuple[tuple[int, int], Selection] | None = None
        return self

    @locked
    def observe(self, X: TensorLike) -> "DesignEngine":
        """Count ``m x d`` points taken elsewhere. Returns self.

        A row that is known already is ignored, in any dtype or written with three decimals or more.
        """
        if X is None:
            raise InputDataError("X must be a rectangular array of real numbers, but is None.")
        target, before = self._target, self._target.description
        X = target.read(X, "X", known := self._points())
        if not before.is_named and target.description.is_named:
            target.description = before.with_names(target.description.names, learnt=True)
        X = new_rows(X, known)
        self._target.check_count(len(known) + len(X), self._chart is not None)
        if len(X):
            self._observed, self._running = torch.cat([self._observed, X]), None
        return self

    @locked
    @torch.no_grad()
    def draw(self, n: int = 1) -> Tensor:
        """Return the next ``n x d`` points, in the dtype and on the device of the space.

        Raises:
            ValueError: If fewer than n distinct points are left. The engine is then unchanged.
        """
        n = as_count(n, most=MAX_DESIGN_POINTS)
        self._target.check_count(len(self._points()) + n, self._chart is not None)
        before = self._drawn, self._cube
        try:
            if self._chart is not None:
                self._extend_on_cube(self._chart, n)
            else:
                self._extend_by_candidates(n)
        except BaseException:
            (self._drawn, self._cube), self._running = before, None
            raise
        return self._drawn[len(before[0]) :].to(self._target.dtype, copy=True)

    def _extend_on_cube(self, chart: Chart, n: int) -> None:
        target, seen = self._target, set(keys(self._points()))
        old = chart.to_cube(torch.cat([self._baseline, self._observed]))
        known, found, skipped = len(seen), 0, 0
        self._sequence = self._sequence or CubeSequence(chart.dim, self._seed, target.scales)
        while found < n:
            if skipped > 64 + 4 * found:
                raise target.too_few(n, found, known, _REMEDY)
            existing = torch.cat([old, self._cube])
            unit = self._sequence.after(existing, n - found)
            # Row by row, because vectorised arithmetic may round a row according to its position.
            X = target.round(torch.cat([chart.from_cube(row) for row in unit.split(1)]))
            X = X[first_distinct(X, seen)]  # Rounding can merge points.
            self._drawn, self._cube = torch.cat([self._drawn, X]), torch.cat([self._cube, unit])
            found, skipped = found + len(X), skipped + len(unit) - len(X)

    def _extend_by_candidates(self, n: int) -> None:
        space, known = self._target.space, len(self._points())
        for step in progress(range(n), "Extending the design"):
            selection = self._selection()
            pool = selection.pool
            whole = self._target.listing is not None and len(pool.points) < candidate_count(known)
            if selection.available < (n - step if whole else 1):
                raise self._target.too_few(n, step + selection.available, known, _REMEDY)
            if space is not None:
                total = known + step + 1
                old = torch.cat([self._baseline, self._observed])
                selection.ceilings = ceilings(space, selection, old, total)
            scores = selection.scores(selection.size + 1, HEAVY_PENALTY) + selection.barred
            # Start from one of the best few, so that each seed has a sequence of its own.
            if not len(self._drawn):
                few = np.sort(scores)[selection.available // _FIRST_AMONG]
                scores = scores > few + TIE * selection.unit
            point = pool.points[[scores.argmin()]]
            if space is not None:
                point = even_out(space, selection, point, self._points())
            self._drawn = torch.cat([self._drawn, point])
            selection.add(point[0], pool.encode(point)[0])
            selection.bar((pool.points == point).all(1))

    def _selection(self) -> Selection:
        """Return the running sums. They depend on the points so far, not on the calls made."""
        old = torch.cat([self._baseline, self._observed])
        count = self._target.candidate_count(total := len(old) + len(self._drawn) + 1)
        # The old points are weighed as if for a design of this size.
        horizon = max(round(1 / tuning.LARGEST_BALL), 1 << len(self._drawn).bit_length())
        if self._running is None or self._running[0] != (count, horizon):
            if self._candidates is None or self._candidates[0] != count:
                pool = self._target.pool(total, self._seed)
                self._candidates = count, pool, energy_distance(pool)
            (_, pool, kernel), space = self._candidates, self._target.space
            levels = None if space is None else even_columns(space, pool, self._target.listing)
            presence = presence_in(space, pool, self._target.listing)
            selection = Selection(pool, kernel, levels, presence)
            selection.add_baseline(old, horizon)
            selection.bar(pool.among(self._drawn, exactly=True))
            for point in self._drawn:
                selection.add(point, pool.encode(point[None])[0])
            self._running = (count, horizon), selection
        return self._running[1]

    @locked
    def state_dict(self) -> dict[str, Any]:
        """Return all that the sequence depends on besides the space, as tensors and numbers."""
        tensors = self._target.lengthscales, self._baseline, self._observed, self._drawn, self._cube
        copies = (None if tensor is None else tensor.clone() for tensor in tensors)
        state = dict(zip(_STATE, (_VERSION, self._seed, *copies), strict=True))
        names = self._target.description.learnt_names
        return state if names is None else {**state, "names": names}

    @locked
    @torch.no_grad()
    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from the state of an engine on the same space, whatever this one's arguments.

        Raises:
            InputDataError: If the points that were drawn show that the space was another.
        """
        version = state.get("version") if isinstance(state, Mapping) else None
        check_version("a DesignEngine", version, _VERSION)
        if missing := [name for name in _STATE if name not in state]:
            raise InputDataError(f"The state lacks {missing}. Pass one from state_dict().")
        target, seed = self._target, resolve_seed(as_count(state["seed"], "The state's seed"))
        baseline, observed, drawn = (
            target.read(state[name], f"The state's {name}") for name in _STATE[3:6]
        )
        cube, lengthscales = as_tensor(state["cube"], "The state's cube"), state["lengthscales"]
        if lengthscales is not None:
            lengthscales = as_tensor(lengthscales, "The state's lengthscales").double().clone()
        check_size("The number of rows of the state's cube", len(cube), 10 * MAX_DESIGN_POINTS)
        is_product = target.space is not None and target.space.is_product
        if self._chart is None and (is_product or has_scalar_distribution(target.measure)):
            # Earlier releases used the cube for products with levels, and the first for any
            # density.
            cube = self._cube
        if cube.shape[1:] != self._cube.shape[1:] or (
            lengthscales is not None and lengthscales.shape != (target.dim,)
        ):
            raise InputDataError("The state comes from an engine on another kind of space.")
        if len(drawn) and not (target.contains(drawn) and self._maps_to(cube.to(drawn), drawn)):
            raise InputDataError(
                "The state comes from an engine on another space or other bounds. Build the engine "
                "on that space, or pass the state's points to a new one as X_baseline."
            )
        self._adopt(seed, lengthscales, baseline, observed, drawn, cube.to(baseline, copy=True))
        if not target.description.is_named:
            target.description = target.description.with_names(state.get("names"), learnt=True)

    def _adopt(self, seed: int, lengthscales: Tensor | None, *points: Tensor) -> None:
        """Take on the entries of a state, in their order."""
        target = self._target
        target.lengthscales = None if lengthscales is None else lengthscales.to(target.device)
        self._seed, (self._baseline, self._observed, self._drawn, self._cube) = seed, points
        self._candidates = self._running = self._sequence = None

    def _maps_to(self, cube: Tensor, drawn: Tensor) -> bool:
        """Return whether the chart takes a state's cube to its points, less any that merged."""
        if self._chart is None:
            return True
        quartiles = cube.new_tensor([[0.25], [0.75]]).expand(2, cube.shape[1])
        X = self._chart.from_cube(torch.cat([cube, quartiles]))
        allowed = _MAP_ERROR * (X.amax(0) - X.amin(0)) + SINGLE * X.abs()
        found = 0
        for point, slack in zip(X, allowed, strict=True):
            if found < len(drawn) and ((point - drawn[found]).abs() <= slack).all():
                found += 1
        return found == len(drawn)
