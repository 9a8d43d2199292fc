"""The points that have been run, as an acquisition function's models show them."""

import warnings
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.exceptions import InputDataWarning
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.model import Model
from torch import Tensor
from torch.nn import Module

from .._tables.matching import OF_RANGE, match_rows
from .._utils.inputs import Array, to_array
from ..acquisition import qKernelHerding
from ..analysis._marginal import MarginalModel
from ..measures._support import list_support
from ..models import Surrogate


class Taken(NamedTuple):
    """The points that a batch should not hold, as rows of float64 arrays."""

    observed: Array  # A replicated point has a row for each of its runs.
    failed: Array
    pending: Array
    avoided: Array  # These are barred even when the space has run out.


def runs_of(part: Any, dim: int, failed: bool = False) -> Array:
    """Return the raw points that a function or a model has seen, if they have `dim` columns.

    With `failed`, return those at which no outcome was measured. No model's mode is changed.
    """
    found: list[Array] = []
    if isinstance(part, FixedFeatureAcquisitionFunction):
        found = [without_fixed(part, runs_of(part.acq_func, part.d, failed))]
    elif isinstance(part, MarginalModel):
        found = [_under_all_conditions(member, dim, failed) for member in part._parts]
    elif isinstance(part, Surrogate):
        found = [_rows(part._failed_points if failed else part._observations().X)]
    elif (X := _training_inputs(part)) is not None:
        found = [] if failed else [_of_output_tasks(part, _rows(X), dim)]
    elif isinstance(part, Module):
        children = list(part.children())
        # A function's other models may hold imagined data, as in joint entropy search.
        if isinstance(model := getattr(part, "model", None), Model):
            inner = (child for child in children if isinstance(child, AcquisitionFunction))
            children = [model, *inner]
        found = [runs_of(child, dim, failed) for child in children]
        if isinstance(part, qKernelHerding) and not failed:
            found += map(to_array, part._baselines)
    distinct = {rows.tobytes(): rows for rows in found if rows.shape[1] == dim}
    return np.vstack([np.empty((0, dim)), *distinct.values()])


def free_columns(function: FixedFeatureAcquisitionFunction) -> list[int]:
    count = function.d - cast(Tensor, function.values).shape[-1]
    return [j for j, source in enumerate(function._selector) if source < count]


def without_fixed(function: FixedFeatureAcquisitionFunction, X: Array) -> Array:
    """Return the free columns of the points that have a wrapper's fixed values."""
    columns = sorted({*range(function.d)} - {*free_columns(function)})
    values = to_array(cast(Tensor, function.values)).reshape(-1, len(columns))
    return _run_at_each(X, columns, values)


def _run_at_each(X: Array, columns: list[int], settings: Array) -> Array:
    """Return the other columns of the runs that were made at every one of some settings."""
    rest, settings = np.delete(X, columns, 1), np.unique(settings, axis=0)
    own, known = torch.from_numpy(X[:, columns]), torch.from_numpy(settings)
    both = torch.cat([own, known])
    scales = (both.amax(0) - both.amin(0)).maximum(known.abs())
    setting = match_rows(own, known, farthest=OF_RANGE * scales).rows.numpy()
    rest, setting = rest[setting >= 0], setting[setting >= 0]
    point = np.unique(rest, axis=0, return_inverse=True)[1].reshape(-1)
    met = np.unique(np.column_stack([point, setting]), axis=0)[:, 0]
    return rest[np.bincount(met)[point] == len(settings)]


def _under_all_conditions(member: Any, dim: int, failed: bool) -> Array:
    """Return the points of an average at which a run can only repeat an earlier condition."""
    conditions = None if member.source is None else list_support(member.measure)
    if conditions is None:
        return np.empty((0, dim))
    columns = list(member.average.dims)
    X = runs_of(member.source, dim + len(columns))
    if failed:  # A condition that failed has been tried too.
        X = np.vstack([X, runs_of(member.source, X.shape[1], failed)])
    return _run_at_each(X, columns, to_array(conditions.points))


def _of_output_tasks(model: Any, X: Array, dim: int) -> Array:
    """A run of another task is no repeat, if points leave out a multi-task model's task."""
    if getattr(model, "num_non_task_features", None) != dim:
        return X
    tasks = np.array(model._output_tasks, dtype=float)[:, None]
    return _run_at_each(X, [model._task_feature % X.shape[1]], tasks)


def _training_inputs(model: Any) -> Tensor | None:
    """BoTorch's models hold raw inputs in training mode, and set them aside in evaluation mode."""
    if getattr(model, "_has_transformed_inputs", False):
        return model._original_train_inputs
    is_variational = isinstance(model, ApproximateGPyTorchModel)
    X = (getattr(model.model if is_variational else model, "train_inputs", None) or [None])[0]
    if not isinstance(X, Tensor):
        return None
    transform = getattr(model, "input_transform", None)
    if not (is_variational and transform is not None and transform.transform_on_train):
        return X
    try:
        return transform.untransform(X)
    except NotImplementedError:
        warnings.warn(
            f"This {type(model).__name__} keeps its runs only as {type(transform).__name__} has "
            "transformed them, which cannot be undone. Pass them as X_avoid.",
            InputDataWarning,
            stacklevel=2,
        )
        return None


def _rows(X: Tensor) -> Array:
    """Flatten `batch x n x d` points. Outputs and fantasies that share their points count once."""
    tables = to_array(X).reshape(X.shape[:-2].numel(), *X.shape[-2:])
    return np.vstack(list({table.tobytes(): table for table in tables}.values()))
