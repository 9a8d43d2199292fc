"""The door by which a fitted model enters: tell which kind of GP it is, or why it is none."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, TypeGuard, TypeVar

import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from botorch.models import MultiTaskGP
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.models.gpytorch import MultiTaskGPyTorchModel
from botorch.models.model import ModelList
from gpytorch.models import ApproximateGP, ExactGP, IndependentModelList
from torch import Tensor
from torch.nn import Module

from ..._utils.classes import behaves_as, owner
from ...measures import Measure
from ...models import Surrogate
from ...models._plain import likeliest_models
from .host import HostReading
from .process import Process, Unreadable, refusal
from .reading import ModelReading
from .surrogate import SurrogateReading
from .variants import MultiTaskProcess, VariationalProcess

Treated = TypeVar("Treated")

# The methods that make a posterior, and the classes whose versions of them we reproduce.
_POSTERIOR_METHODS = (
    "posterior",
    "__call__",
    "transform_inputs",
    "_get_train_prior_distribution",
    "_get_test_prior_mean_and_covariances",
)
_KNOWN_CLASSES = {
    "Module",
    "ExactGP",
    "IndependentModelList",
    "Model",
    "ModelList",
    "GPyTorchModel",
    "BatchedMultiOutputGPyTorchModel",
    "ModelListGPyTorchModel",
    "AbstractFullyBayesianSingleTaskGP",
    "EnsembleMapSaasSingleTaskGP",
    "OrthogonalAdditiveGP",
    "MultiTaskGPyTorchModel",
    "ApproximateGPyTorchModel",
}


def members(model: Module) -> list[Module]:
    """Return the members of a model list, at any depth, or else the model alone."""
    if not isinstance(model, Module):
        raise TypeError(f"model must be a BoTorch or GPyTorch model, not {type(model).__name__}.")
    if not isinstance(model, ModelList | IndependentModelList) or _own_method(model):
        return [model]
    if not len(model.models):
        raise refusal(model, "it holds no models")
    return [member for part in model.models for member in members(part)]


def by_scale(model: Module) -> list[Module]:
    """As `members`, but split a surrogate into runs of outputs that are all plain, or all not."""
    found: list[Module] = []
    for member in members(model):
        if is_warped(member):
            scales = enumerate(member._fitted.scales)
            runs = [[j for j, _ in run] for _, run in groupby(scales, lambda p: p[1].is_affine)]
            found += map(member.subset_output, runs) if len(runs) > 1 else [member]
        else:
            found.append(member)
    return found


def is_warped(model: Module) -> TypeGuard[Surrogate]:
    """Whether it is a surrogate whose GPs are not all on the plain scale."""
    return isinstance(model, Surrogate) and not model._fitted.scale.is_affine


def read_member(model: Any, dim: int | None = None) -> list[Process]:
    """Return the process of a model that is no list, or raise `Unreadable`.

    `dim` is the number of columns that the caller's points have. If those leave out the task of a
    multi-task model, there is a process for each of its output tasks.
    """
    if not isinstance(model, ExactGP | ApproximateGPyTorchModel | ModelList | IndependentModelList):
        raise refusal(model, "it is not an exact Gaussian process")
    if reason := _own_method(model):
        raise refusal(model, reason)
    if isinstance(model, ApproximateGPyTorchModel):
        if not behaves_as(model.model, ApproximateGP, ["__call__"]):
            raise refusal(model, f"it wraps a {type(model.model).__name__}")
        return [VariationalProcess(model, dim)]
    if not isinstance(model, MultiTaskGPyTorchModel):
        return [Process(model)]
    if not behaves_as(model, MultiTaskGP, ("forward", "_split_inputs", "_map_tasks")):
        raise refusal(model, "it treats its tasks in its own way")
    held: Any = model._output_tasks if dim == model.num_non_task_features else [None]
    return [MultiTaskProcess(model, task) for task in held]


def read(
    member: Any,
    measure: Measure | None,
    *,
    dim: int | None = None,
    unknown_mean: bool = False,
) -> list[ModelReading]:
    """Return checked readings of a model that is no list, or raise `Unreadable`.

    Args:
        measure: One of all the inputs, if there is one. It gives `dim`, as in `read_member`.
        unknown_mean: Whether to give the constant in the mean a flat prior. A surrogate has one.
    """
    if isinstance(member, Surrogate):
        return [SurrogateReading(member, measure)]
    processes = read_member(member, dim if measure is None else measure.dim)
    return [HostReading(process, measure, unknown_mean) for process in processes]


def read_or_fall_back(
    member: Any,
    measure: Measure | None,
    of_reading: Callable[[ModelReading], list[Treated]],
    of_posterior: Callable[[str], list[Treated]],
    **options: Any,
) -> list[Treated]:
    """Treat a model's readings if possible, and else its own `posterior`, for the reason given.

    `of_reading` may raise `Unreadable` too, when it meets a part that has no exact rule.
    """
    try:
        return [part for each in read(member, measure, **options) for part in of_reading(each)]
    except Unreadable as error:
        if options.get("unknown_mean") or not hasattr(member, "posterior"):
            raise
        reason = f"{type(member).__name__} has no exact rule, because {error.reason}."
    return of_posterior(reason)


def read_observable(model: Module, measure: Measure, unknown_mean: bool) -> list[ModelReading]:
    """Return a reading of each member of a model that new observations can be added to."""
    readings = []
    for member in members(model):
        _check_observable(member, measure.dim)
        readings += read(member, measure, unknown_mean=unknown_mean)
    return readings


def read_kernels(model: Module) -> list[Process]:
    """Return the processes of such a model, for a caller that needs none of their posteriors.

    A surrogate gives the likeliest GP of each output, on that output's scale.
    """
    processes: list[Process] = []
    for member in members(model):
        _check_observable(member, None)
        if isinstance(member, Surrogate):
            processes += map(Process, likeliest_models(member))
        else:
            processes += read_member(member)
    return processes


def _check_observable(member: Any, dim: int | None) -> None:
    if isinstance(member, ApproximateGPyTorchModel):
        raise refusal(member, "it is not an exact Gaussian process")
    lacks_task = isinstance(member, MultiTaskGP) and dim == member.num_non_task_features
    if lacks_task and len(member._output_tasks) > 1:
        raise UnsupportedError(
            f"This {type(member).__name__} has several output tasks, so points and the measure "
            "need its task column. Add that, or build the model with one of `output_tasks`."
        )


def join_outputs(values: Sequence[Tensor], ensembles: Sequence[bool], trailing: int) -> Tensor:
    """Concatenate the members' `batch x m x ...` values, with `trailing` dimensions after m.

    If any is an ensemble, the others get a batch dimension for its members.
    """
    axis = -trailing - 1
    parts = [
        value if own or not any(ensembles) else value.unsqueeze(axis - 1)
        for value, own in zip(values, ensembles, strict=True)
    ]
    batch = common_batch([part.shape[:axis] for part in parts])
    return torch.cat([part.expand(*batch, *part.shape[axis:]) for part in parts], axis)


def common_batch(shapes: Sequence[Sequence[int]]) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise BotorchTensorDimensionError(
            "The batch shapes of the models in the list do not broadcast. Use each alone."
        ) from None


def _own_method(model: Module) -> str | None:
    """Return which of the methods that make its posterior we do not know, if any."""
    for method in _POSTERIOR_METHODS:
        source = owner(model, method)
        stock = source.__module__.partition(".")[0] in ("botorch", "gpytorch", "torch")
        if method in vars(model):
            return f"its `{method}` has been replaced"
        if source is not object and not (stock and source.__name__ in _KNOWN_CLASSES):
            return f"it takes its `{method}` from {source.__name__}"
    return None
