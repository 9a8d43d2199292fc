"""The next batch, within the space that gave the first design."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import InputDataError, InputDataWarning, OptimizationWarning
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from .._tables.description import Description
from .._tables.matching import restore_levels
from .._tables.reading import read_points
from .._tables.sheet import as_sheet
from .._utils.inputs import (
    Array,
    TensorLike,
    as_count,
    as_number,
    as_tensor,
    check_option,
    check_size,
    to_array,
)
from .._utils.random import resolve_seed, seeded
from .._utils.rounding import DOUBLE
from ..generators._target import Target, TooFewPointsError
from ..measures import DiscreteMeasure, Measure
from ..measures._composite import aligned
from ..measures._convert import MeasureLike, as_measure
from ..models._coordinates import Coordinates
from ..quadrature._model.reader import members
from ..quadrature._pairing import measure_for
from ..spaces._view import read_fixed
from ._batch import for_batches, greedy_batch, shared_batch
from ._lookahead import check_one_shot
from ._risk import with_risk
from ._runs import Taken, free_columns, runs_of
from ._score import Score, models_of, own_copy, pending_points, unwrapped
from ._search import Finder, at_held_values, finder_for
from ._spacing import Spacing
from ._support import searchable

MAX_BATCH_POINTS, MAX_SEARCHED_COLUMNS = 1000, 2000
_PROBES = 128  # So many points show the range of the function's values.
_MOST_DATA = 1024  # Only so many of the latest runs offer starts.


def optimize_acqf_space(
    acq_function: AcquisitionFunction,
    space: MeasureLike,
    q: int,
    *,
    shared: Sequence[int | str] | None = None,
    fixed_features: Mapping[Any, Any] | None = None,
    X_avoid: TensorLike | None = None,
    allow_repeats: bool = False,
    spacing: float = 0.0,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the q new points of a space that maximise an acquisition function.

    The batch is greedy. With a the function, and P its pending points::

        x_i = argmax over the space of a(x | P, x_1, ..., x_(i-1))

    No point repeats another, a pending point, or a run that the function's model has seen, even
    if that run failed or was rounded. A space that has run out gives replicates, with a warning:
    its points take turns, the least often run first.

    If a surrogate has seen runs fail, a is weighed by its `success_probability`, and no point is
    chosen whose chance is below 0.85 of that at a typical success, unless all are. The value
    that is returned is still the function's own.

    A table, or a small finite space, is scored whole. Any other space is searched locally, so the
    maximum is not guaranteed. The search starts from a sample of the space and from the model's
    data. It alternates gradient steps with moves that change a level or a label, or that add, drop
    or swap an ingredient. Neither the function nor a constraint needs a gradient. The knowledge
    gradient gets a few good points for its fantasies to end on, so its value is a lower bound.
    The function is left as it was.

    Limits: q up to 1,000, 2,000 columns, and 20,000 rows to avoid.

    Args:
        acq_function: It takes points as the space gives them: in raw units, with codes for labels.
            For q > 1 it must take pending points or whole batches, which most analytic ones do not.
        space: A ``DesignSpace``, a mapping of ranges, levels and labels, or ``2 x d`` bounds; or
            candidates, one in each row of a table, a CSV or Excel file, or a tensor. A tensor of
            two rows is bounds, so pass two such candidates as ``DiscreteMeasure(rows)``.
            Independent distributions are searched between their quantiles at 1e-9 and 1 - 1e-9. Any
            other measure gives 32,768 candidates, some of them far in its tails.
        q: The number of points.
        shared: The columns that take one value for the whole batch, as a plate's temperature does.
            Settings are compared by the value of the batch that each allows.
        fixed_features: The value or label at which to hold each of some columns.
        X_avoid: Other points, or a table, that are never returned, even if they have been rounded.
        allow_repeats: Whether the model's runs may be chosen again, as they should be to recommend
            the best setting, or to let the function ask for a replicate.
        spacing: The distance that the points keep from each other and from pending ones, where
            there is room. Each range counts as 1, and so does a change of label.
        seed: Fixes the result and leaves the global random state alone. By default one is drawn
            from torch's global generator.

    Returns:
        The ``q x d`` points and the function's value for the batch, as ``optimize_acqf`` does. If
        it scores only one point at a time, the q values come instead, as with ``sequential=True``.

    Raises:
        ValueError: If `X_avoid` and `fixed_features` leave no point at all.
        UnsupportedError: For a one-shot function that takes several points for each fantasy, such
            as ``qHypervolumeKnowledgeGradient``.

    Example:
        >>> from botorch.acquisition import PosteriorMean
        >>> from botorch_spacefill import DesignSpace, draw_design, fit_surrogate
        >>> from botorch_spacefill import optimize_acqf_space
        >>> space = DesignSpace(
        ...     {"salt": ["KCl", "NaCl"], "T": [40, 60, 80]}, forbidden=[{"salt": "NaCl", "T": 80}]
        ... )
        >>> X = draw_design(space, 5, seed=0)
        >>> model = fit_surrogate(X, 30 * X[:, 0] + X[:, 1], space)
        >>> best, value = optimize_acqf_space(PosteriorMean(model), space, 1, allow_repeats=True)
        >>> space.to_table(best)
           salt   T
        0  NaCl  60
    """
    if (
        not callable(acq_function)
        or isinstance(acq_function, Model)
        or hasattr(acq_function, "from_table")
    ):
        raise TypeError(
            f"acq_function must be an acquisition function, not a {type(acq_function).__name__}. "
            "For a model, pass qLogNoisyExpectedImprovement(model, X), say."
        )
    q, seed = as_count(q, "q", least=1, most=MAX_BATCH_POINTS), resolve_seed(seed)
    check_option("allow_repeats", allow_repeats, (True, False))
    spacing = spacing and as_number(spacing, "spacing", below=1, must="lie from 0 to below 1")
    check_one_shot(acq_function)
    with torch.inference_mode(False), torch.no_grad():
        measure = read_space(space, acq_function)
        check_size("The number of columns", measure.dim, MAX_SEARCHED_COLUMNS)
        like = taken_by(acq_function, measure)
        target = Target(measure._on(torch.device("cpu")), None)
        columns = sorted({*target.description.positions(shared, "shared")})
        taken = _taken(acq_function, target, X_avoid)
        data = taken.observed[-_MOST_DATA:]
        if allow_repeats:
            taken = taken._replace(observed=data[:0], failed=data[:0])
        fixed = read_fixed(fixed_features, target.description)
        finder, taken = _finder(target, fixed, q, taken, data, seed)
        with seeded(seed, like.device):  # Samplers take their seeds from the global generator.
            score = Score(own_copy(acq_function), like)
            if q > 1:
                score = for_batches(score, finder, taken)
            probes = cache(lambda: finder.listed().left(data[:0])[:_PROBES])
            wary = with_risk(score, probes)
            if spacing and q + len(taken.pending) > 1:
                wary = _with_spacing(wary, target, spacing, taken.pending, probes())
            if columns and q > 1:
                batch = shared_batch(wary, finder, q, taken, columns)
            else:
                batch = greedy_batch(wary, finder, q, taken)
            if not len(batch.points):
                raise TooFewPointsError(
                    "The space is exhausted: X_avoid and fixed_features leave none of its points. "
                    "Widen the space, or avoid fewer."
                )
            value = batch.joint_value(score)
        if batch.replicates:
            _warn_of_replicates(q, batch.replicates, bool(columns))
        points = torch.tensor(batch.points).to(like.device, measure.dtype)
        values = torch.tensor(batch.gains if value is None else value, dtype=like.dtype)
        return points, values.to(like)


def _with_spacing(
    score: Score, target: Target, radius: float, pending: Array, probes: Array
) -> Score:
    count = getattr(score.function, "get_augmented_q_batch_size", int)(1)
    values = score.weighed(None)(probes[:, None].repeat(count, 1))
    spread = float(np.ptp(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
    coordinates = Coordinates.of(target.given).described(target.description)
    return score.weighed(
        Spacing(coordinates, radius, spread or 1.0, score.tensor(pending), score.risk)
    )


def read_space(space: MeasureLike, function: Any) -> Measure:
    """Read a table as a surrogate's own data were read, and check that any other space agrees."""
    inner, fixers = unwrapped(function)
    model: Any = getattr(inner, "model", None)
    parts = members(model) if isinstance(model, Model) else []
    holders = *parts, inner, getattr(inner, "measure", None)
    known = next(filter(None, (getattr(each, "_description", None) for each in holders)), None)
    for fixer in reversed(fixers):
        known = known and known.select(free_columns(fixer))
    is_table = not isinstance(space, Mapping | Module) and as_sheet(space, "space") is not None
    if (
        not is_table
        and _count_rows(space) == 2
        and (as_tensor(space, "space").diff(dim=0) < 0).any()
    ):
        raise InputDataError(
            "space is an array of two rows, so it is read as bounds, but a lower bound exceeds its "
            "upper one. If the rows are two candidates, pass DiscreteMeasure(rows)."
        )
    if is_table or _count_rows(space) not in (None, 2):
        can_read = known is not None and (known.is_named or not is_table)
        return _candidates(space, known if can_read else None, bool(parts))
    measure = as_measure(space)
    same = measure
    if parts and not fixers:
        same = measure_for(model, measure)  # It refuses ranges of categories.
    elif known and len(known) == measure.dim:
        same = aligned(measure, known, "space")
    ours, theirs = (each._as_discrete() for each in (measure, same))
    is_recoded = ours and theirs and not torch.equal(ours.points.cpu(), theirs.points.cpu())
    if is_recoded or (measure._description.is_named and same.names != measure.names):
        raise InputDataError(
            "space has the model's columns or labels in another order. Pass the space that the "
            "model was fitted on, or a plain table of candidates."
        )
    return searchable(measure)


def _count_rows(space: Any) -> int | None:
    """Return the number of rows of an array; None for any other kind of space."""
    is_nested = isinstance(space, list | tuple) and all(
        isinstance(row, list | tuple | Tensor | np.ndarray) for row in space
    )
    return len(space) if is_nested or getattr(space, "ndim", 0) == 2 else None


def _candidates(table: TensorLike, known: Description | None, has_model: bool) -> Measure:
    if known is not None:
        points = read_points(table, "space", known, least=1)
        return DiscreteMeasure(points)._described(known.as_listed())
    measure = DiscreteMeasure(table)
    if labelled := measure._description.categorical:
        fact = f"Column {measure._description.title(labelled[0])} of the candidates has labels"
        codes = "the codes 0, 1, ... in the order of their first rows"
        remedy = "`DiscreteMeasure(space.from_table(candidates))`"
        if has_model:
            raise InputDataError(
                f"{fact}, but the model knows only codes. Pass {remedy}; or, for {codes}, "
                "`DiscreteMeasure(candidates)`."
            )
        message = f"{fact}, which get {codes}. For a space's own codes, pass {remedy}."
        warnings.warn(message, InputDataWarning, stacklevel=4)
    return measure


def taken_by(function: Any, measure: Measure) -> Tensor:
    """Return an empty tensor with the dtype and device of the function's model, or the space's."""
    tensors = (t for m in models_of(function) for t in chain(m.parameters(), m.buffers()))
    own = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    if own is None:
        return torch.empty(0, dtype=measure.dtype, device=measure.device)
    return own.new_empty(0)


def _taken(function: Any, target: Target, X_avoid: TensorLike | None) -> Taken:
    def in_space(X: Array) -> Array:
        """Put back the levels that a run sheet or a model's dtype has rounded."""
        if target.space is None or not len(X):
            return X
        rows = restore_levels(torch.from_numpy(X), target.description)
        return to_array(target.round(target.measure._recognise(rows, DOUBLE)))

    observed, failed = (runs_of(function, target.dim, failed) for failed in (False, True))
    pending, avoided = pending_points(function, target.dim), target.read(X_avoid, "X_avoid")
    return Taken(in_space(observed), in_space(failed), in_space(pending), to_array(avoided))


def _finder(
    target: Target, fixed: dict[int, Any], q: int, taken: Taken, data: Array, seed: int
) -> tuple[Finder, Taken]:
    arguments = q, sum(map(len, taken)), data, seed
    if fixed and target.space is not None and not target.space.is_product:
        finder = finder_for(Target(target.space.holding(fixed), None), *arguments)
        held = dict(zip(fixed, finder.some_points()[0, list(fixed)], strict=True))
        return finder, at_held_values(taken, held, target.space.moves)
    finder = finder_for(target, *arguments)
    values = {j: float(as_tensor(value, "fixed_features")) for j, value in fixed.items()}
    return finder.holding(values) if values else finder, taken


def _warn_of_replicates(q: int, replicates: int, is_shared: bool) -> None:
    where = " at any one setting of the shared columns" if is_shared else ""
    warnings.warn(
        f"The space is exhausted: q is {q:,}, but only {q - replicates:,} new point(s) were found"
        f"{where}. The last {replicates:,} of the batch are replicates. Widen the space, or ask "
        "for fewer.",
        OptimizationWarning,
        stacklevel=3,
    )
