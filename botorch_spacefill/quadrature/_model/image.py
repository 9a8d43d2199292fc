"""A measure on a model's raw inputs, as its kernel sees it."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.models.kernels.orthogonal_additive_kernel import OrthogonalAdditiveKernel
from gpytorch.kernels import Kernel
from gpytorch.means import LinearMean, Mean
from torch import Tensor

from ..._utils.classes import CALL, behaves_as
from ...embedding._embedding import DEFAULT_SAMPLES, Embedding
from ...embedding._expand import expand
from ...embedding._formulas.form import Form
from ...measures import Measure
from ...measures._support import integration_nodes
from ...models._gp import DataKernel
from .copying import snapshot
from .process import Process, refusal
from .push import ColumnMap, push
from .variants import TaskMean, is_constant


class Image:
    """A measure on some or all of a model's raw inputs, after the input transform.

    Measures have no batch shape, so a batched transform gives an image for each of its elements.
    `split` and `join` go between tensors with that batch and lists over the elements.

    Attributes:
        columns: The kernel's columns that the measures are over.
        shape: The batch shape of the elements. It is empty if there is only one.
        measures: The measure of each element; none if there are no columns.
        size: The number of nodes that replace a measure where no exact rule serves.
        whiteness: The share of any white noise in f that its average keeps.
        approximate: Whether a warning has said that nodes stand for the measure.
    """

    columns: list[int]
    measures: list[Measure]
    size: int
    shape = torch.Size()
    whiteness: Tensor | float = 0.0
    approximate = False

    def elements(self, member: DataKernel) -> list[tuple[Form, Any]]:
        """Return a member's kernel in each element, with its measure if there are any columns."""
        raise NotImplementedError

    def _warn(self, message: str) -> None:
        self.approximate = True
        warn_of_nodes(message)


class ModelImage(Image):
    """The image under the input transform of a `Process`.

    Args:
        inputs: The raw inputs that the measure is over, if not all. No column of the kernel may
            depend both on these and on others.

    Attributes:
        form: The whole kernel.
        forms: The kernel of each element.
    """

    def __init__(
        self,
        process: Process,
        measure: Measure,
        num_samples: int | None = None,
        inputs: list[int] | None = None,
    ) -> None:
        if inputs is None:
            check_dimension(process, measure)
        self.process, self.size = process, num_samples or DEFAULT_SAMPLES
        self.form = form = expand(process.kernel, process.X.shape[-1])
        form.require_bounded("Integrating a model")
        self.columns = list(range(form.dim)) if inputs is None else _columns_of(process, inputs)

        self.shape = process.transform(process.filler()).shape[:-2]
        if self.shape.numel() == 1:
            self.shape, self.forms = torch.Size(), [form]
        else:
            self.shape = torch.broadcast_shapes(self.shape, form.batch_shape)
        indices = list(itertools.product(*map(range, self.shape)))
        if self.shape:
            self.forms = [expand(_member(process.kernel, self.shape, i), form.dim) for i in indices]
        self.measures = [self._push(measure, i, inputs) for i in indices if self.columns]

    def _push(self, measure: Measure, index: tuple[int, ...], inputs: list[int] | None) -> Measure:
        def function(X: Tensor) -> Tensor:
            Z = self.process.transform(X)
            return Z.expand(*self.shape, -1, -1)[index] if index else Z.reshape(Z.shape[-2:])

        transform = ColumnMap(function, self.process.sources(), self.process.filler())
        if inputs is not None:
            transform = transform.part(inputs, self.columns)
        return push(measure._simplify(), transform, self.size, self._warn)

    def elements(self, member: DataKernel) -> list[tuple[Form, Any]]:
        return list(itertools.zip_longest(self.forms, self.measures))


class ModelEmbedding:
    """An `Embedding` of a measure given in the user's units, for points in the kernel's.

    It reads only a process's kernel and input transform, and none of its posterior.
    """

    def __init__(self, process: Process, measure: Measure) -> None:
        image = ModelImage(process, measure)
        self.process, self.form, self._shape = process, image.form, image.shape
        self._parts = list(map(Embedding, image.forms, image.measures))

    def potential(self, Z: Tensor) -> Tensor:
        slices = zip(self._parts, split(self._shape, Z), strict=True)
        return join(self._shape, [part.potential(points) for part, points in slices], 1)


def check_dimension(process: Process, measure: Measure) -> None:
    if measure.dim != process.dim:
        raise BotorchTensorDimensionError(
            f"The measure has dimension {measure.dim}, but the model has {process.dim} inputs."
        )


def warn_of_nodes(message: str) -> None:
    warnings.warn(f"{message} The integral is approximate.", NumericsWarning, stacklevel=3)


def split(shape: torch.Size, Z: Tensor) -> Sequence[Tensor]:
    """Return each element's part of `... x a x b` values, whose batch broadcasts with `shape`."""
    if not shape:
        return [Z]
    # Where `shape` has size one, the batch of Z may be larger, so those dimensions stay.
    axes = _axes(shape, 2)
    Z = Z.expand(*torch.broadcast_shapes(Z.shape[:-2], shape), -1, -1)
    return Z.movedim(axes, list(range(len(axes)))).flatten(0, len(axes) - 1).unbind()


def join(shape: torch.Size, parts: Sequence[Tensor], trailing: int) -> Tensor:
    """Undo `split`, for values with `trailing` dimensions after the batch."""
    if not shape:
        return parts[0]
    axes, sizes = _axes(shape, trailing), [size for size in shape if size > 1]
    # A part that was computed without any split tensor lacks the dimensions of size one.
    missing = max(len(shape) - len(axes) + trailing - parts[0].ndim, 0)
    whole = torch.stack(list(parts)).reshape(*sizes, *[1] * missing, *parts[0].shape)
    return whole.movedim(list(range(len(axes))), axes)


def _axes(shape: torch.Size, trailing: int) -> list[int]:
    return [axis - len(shape) - trailing for axis, size in enumerate(shape) if size > 1]


def mean_rule(
    mean: Mean, measure: Measure, columns: list[int], size: int
) -> tuple[Tensor, Tensor, bool]:
    """Return points and weights that average a mean function over these columns of the kernel.

    The last result says whether they do so exactly.
    """
    origin = torch.zeros(1, measure.dim, dtype=torch.float64, device=measure.device)
    by_task = isinstance(mean, TaskMean) and mean.has_constants
    if is_constant(mean) or (by_task and mean.column not in columns):
        return origin, measure._mass()[None], True
    if by_task:
        tasks, whole = integration_nodes(measure._marginal([columns.index(mean.column)]), size)
        return origin + tasks.points, tasks.weights, whole  # The other columns are not read.
    if behaves_as(mean, LinearMean, CALL):
        points, weights = measure._linear_rule()
        return points.double(), weights.double(), True
    nodes, whole = integration_nodes(measure, size)
    return nodes.points, nodes.weights, whole


def mean_rules(
    mean: Mean, measures: Sequence[Measure], shape: torch.Size, columns: list[int], size: int
) -> tuple[Tensor, Tensor, bool]:
    """As `mean_rule`, for every element: `shape x k x columns` points, and `shape x k` weights."""
    points, weights, exact = zip(
        *(mean_rule(mean, m, columns, size) for m in measures), strict=True
    )
    if not all(exact):
        warn_of_nodes(f"The mean {type(mean).__name__} is averaged over {len(weights[0])} points.")
    return join(shape, points, 2), join(shape, weights, 1), all(exact)


def _columns_of(process: Process, inputs: list[int]) -> list[int]:
    sources, chosen = process.sources(), set(inputs)
    if sources is None or any(s.inputs & chosen and s.inputs - chosen for s in sources):
        raise refusal(process.model, "its input transform may mix these inputs with the others")
    return [column for column, source in enumerate(sources) if source.inputs & chosen]


def _member(kernel: Kernel, shape: torch.Size, index: tuple[int, ...]) -> Kernel:
    """Return one element of a batched kernel. GPyTorch's indexing would mangle `active_dims`."""
    if not kernel.batch_shape:
        return kernel
    kernel = snapshot(kernel)
    # The last batch dimension of an orthogonal additive kernel's parts runs over the columns.
    splits = not any(isinstance(part, OrthogonalAdditiveKernel) for part in kernel.modules())
    for part in kernel.modules() if splits else ():
        if isinstance(part, Kernel) and (own := part.batch_shape):
            for name, value in part._parameters.items():
                if value is not None and value.shape[: len(own)] == own:
                    part._parameters[name] = value.expand(shape + value.shape[len(own) :])[index]
            part._batch_shape = torch.Size()
    if kernel.batch_shape:
        raise UnsupportedError(
            f"{type(kernel).__name__} cannot be split along its batch, as a batched input "
            "transform requires. Give the transform one set of bounds for the whole batch."
        )
    return kernel
