"""The average of one model of a list, and which of its columns that is over."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any, Self

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from torch import Tensor

from .._storage import former_names
from .._tables.description import Description
from .._utils.dtypes import result_dtype
from .._utils.inputs import MAX_DIMENSION, as_count, check_size
from ..measures import Measure, ProductMeasure
from ..measures._copies import twin_of
from ..measures._facts import MASS_TOLERANCE
from ..models import Surrogate
from ..quadrature._model.averaging import Averaging, interleave
from ..quadrature._model.copying import snapshot
from ..quadrature._model.host import HostReading
from ..quadrature._model.reader import is_warped, read_or_fall_back
from ..quadrature._model.reading import ModelReading
from ..quadrature._model.transforms import leaves
from ..quadrature._model.variants import variational_width, with_column
from ..quadrature._pairing import check_categories, measure_for
from ._averages import (
    AnyAverage,
    GPAverage,
    NodeAverage,
    Outputs,
    replicates_of,
    with_sampling_error,
)
from ._warped import WarpedAverage


class MemberAverage:
    """The average of one model. That of a multi-task model takes points with or without a task.

    Attributes:
        stored: What `restored` takes: copies of the arguments.
    """

    ignores_more = False  # Whether the model takes points with more columns, and drops those.
    source: Any = None  # A copy of the model, if it can be read.
    replicates: Sequence[AnyAverage] = ()  # The same average over other nodes, if it has nodes.
    least_dtype = torch.float32  # It is float64 if float32 would round the average too much.

    def __init__(
        self, model: Any, measure: Measure, dims: Sequence[int], num_samples: int | None
    ) -> None:
        model, measure = snapshot(model, promote=False), snapshot(measure)
        width, self.num_outputs = _width(model), getattr(model, "num_outputs", 1)
        if is_variational := isinstance(model, ApproximateGPyTorchModel):
            width, self.ignores_more = _variational_width(model, dims, measure.dim)
        example = _training_point(model)

        def of_reading(reading: ModelReading) -> list[AnyAverage]:
            columns = _checked_dims(model, dims, measure, reading.dim)
            averaging = Averaging.of(reading, measure, num_samples, columns)
            for part in chain(*averaging.parts.values()):
                _ = part.energies  # A first use may be in inference mode, and a later one not.
            filler = measure.discretize(1).points[0] if example is None else example[0, columns]
            return [GPAverage(reading, averaging, columns, filler)]

        def of_posterior(reason: str) -> list[AnyAverage]:
            columns = _checked_dims(model, dims, measure, width)
            return [NodeAverage(model, measure, columns, num_samples, reason)]

        self.average: Any
        if is_warped(model):
            columns = _checked_dims(model, dims, measure, width)
            self.average = WarpedAverage(model, measure, columns, num_samples)
            self.source, self.measure, self.batch_shape = model, measure, model.batch_shape
        else:
            (self.average,) = read_or_fall_back(
                model, None, of_reading, of_posterior, dim=width if is_variational else None
            )
        if isinstance(self.average, GPAverage):
            reading, self.source, self.measure = self.average.reading, model, measure
            width = reading.dim
            self.batch_shape = reading.batch_shape[: -1 if reading.width > 1 else None]
        elif isinstance(self.average, NodeAverage):
            self.batch_shape = self.average.own.batch_shape
        columns = self.average.dims
        self.stored = {
            "model": model,
            "measure": measure,
            "dims": columns,
            "num_samples": num_samples,
        }
        if example is not None:
            example = example[:, [c for c in range(example.shape[1]) if c not in columns]]
            # This also refuses now what cannot work. Deciding once keeps later calls in one dtype.
            groups = [group for group in self.average(example) if isinstance(group, Outputs)]
            self.least_dtype = dtype_for(groups, torch.float32)
        if not is_warped(model):  # That one has replicates of its own.
            self.replicates = replicates_of(self.average, measure, num_samples, example)
        self.dim = None if width is None else width - len(columns)
        self.task: int | None = getattr(model, "_task_feature", None)
        if self.task is not None:
            self.task, self.tasks = self.task % (width or 1), model._output_tasks
            if self.task in columns:
                self.task, self.num_outputs = None, 1
            else:
                self.task -= sum(column < self.task for column in columns)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        """Read the model again. Some old pickles hold no measure, but the integrals under it."""
        if "attributes" not in stored:
            return cls(**stored)
        member = object.__new__(cls)
        vars(member).update(stored["attributes"], stored=stored)
        if (old := stored["integrals"]) is not None:
            reading = HostReading(old["process"], None, unknown_mean=False)
            parts = {reading.outputs[0].gp.members[0]: old["parts"]}
            averaging = Averaging(old["shape"], old["columns"], parts, old["mean_rule"])
            member.average = GPAverage(reading, averaging, old["dims"], old["filler"])
        return member

    def source_under(self, rest: Measure) -> tuple[Any, Measure] | None:
        """Return the model and the measure of all its inputs, given that of the remaining ones."""
        if self.source is None or rest.dim != self.dim or abs(rest.mass - 1) > MASS_TOLERANCE:
            return None
        dims, width = self.average.dims, rest.dim + self.measure.dim
        columns = [*(j for j in range(width) if j not in dims), *dims]
        both = ProductMeasure(rest, self.measure)._marginal(list(map(columns.index, range(width))))
        # The columns are in the model's order and codes, whatever their two parts call them.
        both = twin_of(both)
        both._description = Description.unnamed(width)
        return self.source, measure_for(self.source, both)

    def lacks_task(self, X: Tensor) -> bool:
        return self.task is not None and X.shape[-1] + 1 == self.dim

    def knows(self, tasks: list[int]) -> bool:
        average = self.average
        model = average.reading.model if isinstance(average, GPAverage) else average.own.model
        return {*tasks} <= {*getattr(model, "_expected_task_values", self.tasks)}

    def __call__(self, X: Tensor, tasks: list[int] | None = None) -> list[Any]:
        if self.task is not None and self.lacks_task(X):
            tasks = tasks or self.tasks
            every = torch.cat([with_column(X, self.task, task) for task in tasks], -2)
            ((mean, covariance),) = with_sampling_error(self.average, self.replicates, every)
            return [Outputs(mean.reshape(*mean.shape[:-2], len(tasks), -1), covariance)]
        if self.ignores_more:
            X = X[..., : self.dim]
        if self.dim not in (None, X.shape[-1]):
            raise BotorchTensorDimensionError(
                f"X has {X.shape[-1]} columns, but {self.dim} inputs remain after the average."
            )
        return with_sampling_error(self.average, self.replicates, X)


def dtype_for(groups: Sequence[Outputs], dtype: torch.dtype) -> torch.dtype:
    """Return `dtype`, or float64 if it would round any of these means by more than its error."""
    for mean, covariance in groups:
        deviation = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0).sqrt()
        dtype = result_dtype(dtype, mean.flatten(-2), deviation)
    return dtype


def _training_point(model: Any) -> Tensor | None:
    """Return a `1 x d` raw input of the model, if it keeps any that its `posterior` takes."""
    if isinstance(model, Surrogate):  # Its `train_inputs` may be rounded.
        return model._fitted.data.X[:1]
    transformed = getattr(model, "_has_transformed_inputs", False)
    X = (
        model._original_train_inputs
        if transformed
        else (getattr(model, "train_inputs", None) or [None])[0]
    )
    steps = leaves(getattr(model, "input_transform", None))
    if X is None or not X.numel() or any(s.transform_on_eval > s.transform_on_train for s in steps):
        return None
    return X.detach().flatten(0, -2)[:1]


def _variational_width(model: Any, dims: Any, count: int) -> tuple[int | None, bool]:
    width, ignores_more = variational_width(model, 1)
    if not ignores_more:
        return width, False
    # The last column is unknown, so none can be counted from the end.
    return variational_width(model, max(count, *_read_dims(dims, count, None)) + 1)


def _checked_dims(model: Any, dims: Any, measure: Measure, width: int | None) -> list[int]:
    columns = _read_dims(dims, measure.dim, width)
    if width is not None:
        point = _training_point(model)
        point = torch.ones(1, width, device=measure.device) if point is None else point
        rest = point[:, [column for column in range(width) if column not in columns]].double()
        check_categories(model, measure, partial(interleave, rest, columns), columns)
    return columns


def _width(model: Any) -> int | None:
    return None if (point := _training_point(model)) is None else point.shape[-1]


def _read_dims(dims: Any, count: int, width: int | None) -> list[int]:
    if isinstance(dims, str) or not hasattr(dims, "__len__"):
        raise TypeError(f"dims must be a list of column numbers, but is {dims!r}.")
    check_size("The length of dims", len(dims), MAX_DIMENSION)
    columns = [as_count(column, "Each of dims", least=-(width or 0)) for column in dims]
    if width is not None and not all(column < width for column in columns):
        raise InputDataError(f"dims is {columns}, but the model has {width} inputs.")
    columns = [column if width is None else column % width for column in columns]
    if len(set(columns)) < len(columns):
        raise InputDataError(f"dims names a column twice: {columns}.")
    if len(columns) != count:
        raise BotorchTensorDimensionError(
            f"dims has {len(columns)} columns, but the measure has dimension {count}. Give the "
            "measure of those columns alone, in their order."
        )
    if len(columns) == width:
        raise InputDataError("dims leaves no input. For the average over all, use `integrate`.")
    return columns


__getattr__ = former_names(__name__)
