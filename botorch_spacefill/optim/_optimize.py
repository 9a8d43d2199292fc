"""The next batch, within the space that gave the first design."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.models.model import Model
from torch import Tensor

from .._tables.description import Description
from .._tables.reading import read_points
from .._tables.sheet import as_sheet, header_of
from .._utils.inputs import Array, TensorLike, as_count, as_tensor, check_size, to_array
from .._utils.random import resolve_seed, seeded
from ..generators._target import Target, TooFewPointsError
from ..measures import DiscreteMeasure, Measure
from ..measures._convert import MeasureLike, as_measure
from ..models import Surrogate
from ..quadrature._model.reader import members
from ..quadrature._pairing import measure_for
from ..spaces._view import read_fixed
from ._batch import check_pending, greedy_batch, shared_batch
from ._score import Score, models_of
from ._search import Finder, Listed, finder_for

MAX_BATCH_POINTS, MAX_SEARCHED_COLUMNS = 1000, 2000
_MOST_DATA = 1024  # Of the runs so far, the latest so many offer starts.


def optimize_acqf_space(
    acq_function: AcquisitionFunction,
    space: MeasureLike,
    q: int,
    *,
    shared: Sequence[int | str] | None = None,
    fixed_features: Mapping[Any, Any] | None = None,
    X_avoid: TensorLike | None = None,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the q distinct points of a space that maximise an acquisition function.

    The batch is greedy. With a the function, and P its pending points::

        x_i = argmax over the space of a(x | P, x_1, ..., x_(i-1))

    A table, or a small finite space, is scored whole. Any other space is searched locally, so the
    maximum is not guaranteed. The search starts from a sample of the space and from the model's
    data. It alternates gradient steps with moves that change a level or a label, or that add, drop
    or swap an ingredient. Neither the function nor a constraint needs a gradient. A one-shot
    function, such as the knowledge gradient, gets a few good points for its fantasies to end on, so
    its value is a lower bound. The function is left as it was.

    Limits: q up to 1,000, 2,000 columns, and 20,000 rows to avoid.

    Args:
        acq_function: It takes points as the space gives them: in raw units, with codes for labels.
            For q > 1 it must take pending points, which analytic functions do not.
        space: A ``DesignSpace``, a mapping of ranges, levels and labels, or ``2 x d`` bounds; or a
            table or tensor of candidates, one in each row. For just two candidates, pass
            ``DiscreteMeasure(rows)``.
        q: The number of points.
        shared: The columns that take one value for the whole batch, as a plate's temperature does.
            Settings are compared by the value of the batch that each allows.
        fixed_features: The value or label at which to hold each of some columns.
        X_avoid: Points or a table not to repeat, even if they have been rounded. Pending points are
            not repeated either.
        seed: Fixes the result and leaves the global random state alone. By default one is drawn
            from torch's global generator.

    Returns:
        The ``q x d`` points and the function's value for the batch, as ``optimize_acqf`` does. If
        it scores only one point at a time, the q values come instead, as with ``sequential=True``.

    Raises:
        ValueError: If the space is exhausted, so that fewer than q points are left.

    Example:
        >>> from botorch.acquisition import PosteriorMean
        >>> from botorch_spacefill import DesignSpace, draw_design, fit_surrogate
        >>> from botorch_spacefill import optimize_acqf_space
        >>> space = DesignSpace(
        ...     {"salt": ["KCl", "NaCl"], "T": [40, 60, 80]}, forbidden=[{"salt": "NaCl", "T": 80}]
        ... )
        >>> X = draw_design(space, 5, seed=0)
        >>> model = fit_surrogate(X, 30 * X[:, 0] + X[:, 1], space)
        >>> best, value = optimize_acqf_space(PosteriorMean(model), space, q=1)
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
    with torch.inference_mode(False), torch.no_grad():
        measure = _read_space(space, getattr(acq_function, "model", None))
        check_size("The number of columns", measure.dim, MAX_SEARCHED_COLUMNS)
        like = _taken_by(acq_function, measure)
        target = Target(measure._on(torch.device("cpu")), None)
        columns = sorted({*target.description.positions(shared, "shared")})
        score = Score(acq_function, like)
        taken = to_array(target.read(X_avoid, "X_avoid"))
        if score.pending is not None and score.pending.shape[1:] == (target.dim,):
            taken = np.vstack([taken, to_array(target.read(score.pending, "X_pending"))])
        fixed = read_fixed(fixed_features, target.description)
        finder = _finder(target, fixed, q, len(taken), _data(acq_function, target.dim), seed)
        with seeded(seed, like.device):  # Samplers take their seeds from the global generator.
            if q > 1:
                check_pending(score, finder)
            if columns and q > 1:
                batch = shared_batch(score, finder, q, taken, columns)
            else:
                batch = greedy_batch(score, finder, q, taken)
            if len(batch.points) < q:
                raise _exhausted(q, len(batch.points), finder, bool(columns), len(taken))
            value = batch.joint_value(score)
        points = torch.tensor(batch.points).to(like.device, measure.dtype)
        return points, torch.tensor(batch.gains if value is None else value, dtype=like.dtype).to(
            like
        )


def _read_space(space: MeasureLike, model: Any) -> Measure:
    """Read a table as a surrogate's own data were read, and check that any other space agrees."""
    parts = members(model) if isinstance(model, Model) else []
    known = next((each._description for each in parts if isinstance(each, Surrogate)), None)
    if _is_table(space):
        return _candidates(space, known)
    if header_of(space) is not None and not isinstance(space, Mapping):
        message = (
            "space is a table of two rows, so they are read as bounds. Pass DesignSpace(table) to "
            "confirm that, or DiscreteMeasure(table) if they are two candidates."
        )
        warnings.warn(message, InputDataWarning, stacklevel=3)
    measure = as_measure(space)
    same = measure_for(model, measure) if parts else measure  # It refuses ranges of categories.
    ours, theirs = (each._as_discrete() for each in (measure, same))
    is_recoded = ours and theirs and not torch.equal(ours.points.cpu(), theirs.points.cpu())
    if is_recoded or (measure._description.is_named and same.names != measure.names):
        raise InputDataError(
            "space has the model's columns or labels in another order. Pass the space that the "
            "model was fitted on, or a plain table of candidates."
        )
    return measure


def _is_table(space: Any) -> bool:
    """Whether it has rows of points, and not the two of bounds."""
    if isinstance(space, Mapping | torch.nn.Module):
        return False
    is_nested = isinstance(space, list | tuple) and all(
        isinstance(row, list | tuple | Tensor | np.ndarray) for row in space
    )
    if (sheet := as_sheet(space, "space")) is not None:
        return len(space) != 2 or any(isinstance(cells[0], str) for cells in sheet.columns)
    return (is_nested or getattr(space, "ndim", 0) == 2) and len(space) != 2


def _candidates(table: TensorLike, known: Description | None) -> Measure:
    if known is not None and (known.is_named or header_of(table) is None):
        points = read_points(table, "space", known, least=1)
        return DiscreteMeasure(points)._described(known.as_listed())
    measure = DiscreteMeasure(table)
    if labelled := measure._description.categorical:
        warnings.warn(
            f"Column {measure._description.title(labelled[0])} of the candidates has labels, which "
            "get the codes 0, 1, ... in the order of their first rows. If the model has other "
            "codes, pass `space.from_table(candidates)`.",
            InputDataWarning,
            stacklevel=4,
        )
    return measure


def _taken_by(function: Any, measure: Measure) -> Tensor:
    """Return an empty tensor with the dtype and device of the function's model, or the space's."""
    tensors = (t for m in models_of(function) for t in chain(m.parameters(), m.buffers()))
    own = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
    if own is None:
        return torch.empty(0, dtype=measure.dtype, device=measure.device)
    return own.new_empty(0)


def _data(function: Any, dim: int) -> Array:
    """Return the raw points that the function's model was fitted to, if it shows them."""
    for model in models_of(function):
        X = getattr(model, "_original_train_inputs", None)
        X = (getattr(model, "train_inputs", None) or [None])[0] if X is None else X
        if isinstance(X, Tensor) and X.shape[-1] == dim and X.numel():
            return to_array(X.reshape(-1, *X.shape[-2:])[0, -_MOST_DATA:])
    return np.empty((0, dim))


def _finder(
    target: Target, fixed: dict[int, Any], q: int, avoided: int, data: Array, seed: int
) -> Finder:
    if fixed and target.space is not None and not target.space.is_product:
        return finder_for(Target(target.space.holding(fixed), None), q, avoided, data, seed)
    finder = finder_for(target, q, avoided, data, seed)
    values = {j: float(as_tensor(value, "fixed_features")) for j, value in fixed.items()}
    return finder.holding(values) if values else finder


def _exhausted(q: int, found: int, finder: Finder, is_shared: bool, taken: int) -> ValueError:
    fact = "has" if isinstance(finder, Listed) else "showed the search"
    which = " with one setting of the shared columns" * is_shared
    which += " besides those that are pending or in X_avoid" * bool(taken)
    return TooFewPointsError(
        f"The space is exhausted: q is {q:,}, but it {fact} only {found:,} distinct point(s)"
        f"{which}. Ask for fewer, or widen the space or `fixed_features`."
    )
