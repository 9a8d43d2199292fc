"""Make sure that a measure suits a model: on its device, and discrete where it has categories."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.transforms.input import NumericToCategoricalEncoding
from gpytorch.kernels import HammingIMQKernel, IndexKernel, Kernel
from gpytorch.models import GP
from linear_operator import to_dense
from torch import Tensor
from torch.nn import Module

from .._utils.random import seeded
from .._utils.threads import quietly
from ..measures import Measure
from ..measures._composite import aligned
from ..measures._convert import MeasureLike, as_measure
from ..measures._support import list_support
from ..models import Surrogate
from ._model.copying import snapshot
from ._model.reader import members
from ._model.variants import with_column

_KERNELS_OF_CODES = (CategoricalKernel, IndexKernel, HammingIMQKernel)
_PROBES = 256
# So many fractions that occur only once among the probes show that a column is continuous. A list
# of points must have more, since it may name each of its categories once.
_LONE_VALUES, _LONE_LISTED_VALUES = 16, 128
_REMEDY = "Pass a DesignSpace with that column in cat_dims, or hold it at one category."

# From the points of the measure to those of the model.
Completion = Callable[[Tensor], Tensor]


def as_model(model: Any) -> Module:
    """Return a model, or the one behind a `QuadratureResult`."""
    return model._as_model() if hasattr(type(model), "_as_model") else model


def measure_for(model: Module, measure: MeasureLike) -> Measure:
    """Return a caller's measure of all the inputs of a model or a kernel, checked and moved."""
    measure = on_device_of(model, as_measure(measure))
    for member in members(model):
        if isinstance(member, Surrogate) and measure.dim == len(member._description):
            measure = aligned(measure, member._description, "the measure")
        check_categories(member, measure, partial(_with_task, member))
    return measure


def on_device_of(model: Module, measure: Measure) -> Measure:
    members(model)  # It refuses what is no model.
    tensor = next(model.parameters(), next(model.buffers(), None))
    return measure if tensor is None else measure._on(tensor.device)


def _with_task(model: Any, X: Tensor) -> Tensor:
    if getattr(model, "num_non_task_features", None) != X.shape[-1]:
        return X
    return with_column(X, model._task_feature, model._output_tasks[0])


@torch.no_grad()
def check_categories(
    model: Module, measure: Measure, complete: Completion, dims: list[int] | None = None
) -> None:
    """Refuse a measure that is continuous in a column which the model reads as categories.

    Its points would match no category, so the answer would be that of the prior. Any transform or
    wrapper may stand before the kernel, so this runs a copy of the model and watches what arrives.
    `dims` are the model's columns that the measure is over, if not all.
    """
    kinds = (*_KERNELS_OF_CODES, NumericToCategoricalEncoding)
    if isinstance(model, Surrogate):
        has_codes = bool(model._description.categorical)
    else:
        has_codes = any(isinstance(part, kinds) for part in model.modules())
    if not has_codes:
        return
    try:
        probes = measure.discretize(_PROBES).points
    except InputDataError:  # A product with negative weights has no sample.
        return
    probes = probes[:: max(len(probes) // _PROBES, 1)]
    for reader, values in _codes_read(model, complete(probes)):
        column = _source(values, probes)
        if not _is_continuous(values, probes, measure, column):
            continue
        which = "a column"
        if column is not None:
            named = measure._description.is_named
            label = f" ({measure._description.names[column]!r})" if named else ""
            which = f"column {column if dims is None else dims[column]}{label}"
        tasks = sorted(getattr(reader, "_expected_task_values", ()))
        role = f"its task (one of {tasks})" if tasks else "categories"
        message = (
            f"The {type(reader).__name__} takes {which} for {role}, but the measure is continuous "
            "there"
        )
        if not isinstance(reader, NumericToCategoricalEncoding):
            raise InputDataError(f"{message}, so its points belong to none. {_REMEDY}")
        message += f". Values are rounded down, so the upper bound never occurs. {_REMEDY}"
        warnings.warn(message, InputDataWarning, stacklevel=4)


def _codes_read(model: Any, X: Tensor) -> list[tuple[Module, Tensor]]:
    """Return each part that reads codes, with the n values that it gets in one of its columns."""
    if isinstance(model, Surrogate):
        return [(model, X[:, j]) for j in model._description.categorical if j < X.shape[-1]]
    twin = snapshot(model)
    found: dict[Module, Tensor] = {}

    def watch(part: Module, method: Callable, columns: Any, *inputs: Any, **options: Any) -> Any:
        points = (*inputs, *options.values())[0]
        if points.shape[-2] == len(X):
            rows = points.reshape(-1, *points.shape[-2:])[0]
            found.setdefault(part, rows[:, columns].clone())
        return method(*inputs, **options)

    for part in twin.modules():
        if isinstance(part, _KERNELS_OF_CODES):
            part.__dict__["forward"] = partial(watch, part, part.forward, slice(None))
        elif isinstance(part, NumericToCategoricalEncoding):
            columns = list(part.categorical_features)
            part.__dict__["transform"] = partial(watch, part, part.transform, columns)
    if (task := getattr(twin, "_task_feature", None)) is not None and task < X.shape[-1]:
        found[twin] = X[:, [task]]  # The model rounds it before its kernel sees it.
    # A model that cannot take these points gets a better error from the caller.
    with suppress(Exception), quietly(), seeded(0, X.device):
        _prior_covariance(twin, X)
    return [(part, values) for part, table in found.items() for values in table.unbind(-1)]


def _prior_covariance(model: Any, X: Tensor) -> Tensor:
    if isinstance(model, Kernel):
        return to_dense(model(X))
    latent = next(part for part in model.modules() if isinstance(part, GP))
    for owner in dict.fromkeys([model, latent]):
        X = owner.transform_inputs(X) if hasattr(owner, "transform_inputs") else X
    return latent.forward(X).covariance_matrix


def _source(values: Tensor, probes: Tensor) -> int | None:
    """Return the column of the probes of which the values are a monotone function, if any."""
    steps = probes[values.argsort()].diff(dim=0)
    monotone = ((steps >= 0).all(0) | (steps <= 0).all(0)) & steps.any(0)
    return int(monotone.nonzero()[0]) if monotone.any() else None


def _is_continuous(values: Tensor, probes: Tensor, measure: Measure, column: int | None) -> bool:
    raw = values if column is None else probes[:, column]
    _, counts = values[(values.frac() != 0) & (raw.frac() != 0)].unique(return_counts=True)
    if (lone := int((counts == 1).sum())) < _LONE_VALUES:
        return False
    if column is not None and measure._description[column].levels is not None:
        return False
    line = measure if column is None else measure._marginal([column])
    return lone >= _LONE_LISTED_VALUES or list_support(line._simplify()) is None
