"""The model of an average over some inputs."""

from collections.abc import Sequence
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from .._utils.inputs import MAX_DIMENSION, as_count, as_points, check_size
from ..measures import Measure
from ..measures._convert import MeasureLike, as_measure
from ..quadrature._integrate import as_sample_size
from ..quadrature._model.process import Unreadable
from ..quadrature._model.reader import can_fall_back, common_batch, members, read_member
from ..quadrature._model.transforms import leaves
from ..quadrature._model.variants import with_column
from ._averages import ExactAverage, NodeAverage, Outputs


def marginalize(
    model: Module, measure: MeasureLike, dims: Sequence[int], *, num_samples: int | None = None
) -> Model:
    """Return the model of a fitted GP's average over some of its inputs.

    For the inputs e in `dims` and the others x, that is the GP of::

        g(x) = integral of f(x, e) dmu(e)

    Its `posterior` takes `batch x q x (d - len(dims))` points, with the remaining inputs in their
    order. It is joint over the q points, differentiable in them, and in raw units, so acquisition
    functions and `optimize_acqf` take it as they do any model. An average cannot be observed, so it
    has no observation noise and no fantasies. The model is read once: call this again after a fit.

    It is exact where `integrate` is, if the kernel is a sum of products of Gaussian, Matern,
    rational quadratic, categorical and one-dimensional kernels. A model with another kernel or
    transform is averaged through its own `posterior`, on 64 nodes and with a ``NumericsWarning``.
    Its posterior must be normal, and q times the nodes may be 8,192.

    Args:
        model: A BoTorch model or a GPyTorch `ExactGP`, or a list of them, with at most 10,000
            observations each.
        measure: A probability measure, distribution or bounds of the inputs in `dims`, in their
            order and in raw units.
        dims: The columns of the training inputs to average over.
        num_samples: How many points replace the measure where there is no exact rule.

    Returns:
        A BoTorch `Model` with the same outputs and batch shape.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill import marginalize
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 6, dtype=torch.float64)] * 2)
        >>> Y = X[:, :1] * X[:, 1:]
        >>> model = SingleTaskGP(X, Y, train_Yvar=torch.full_like(Y, 1e-6))
        >>> average = marginalize(model, [[0.0], [1.0]], dims=[1])
        >>> round(average.posterior(X.new_tensor([[0.5]])).mean.item(), 2)
        0.25
    """
    measure, num_samples = as_measure(measure), as_sample_size(num_samples)
    measure._check_probability("marginalize")
    with torch.no_grad():
        return MarginalModel([_Member(each, measure, dims, num_samples) for each in members(model)])


class _Member:
    """The average of one model. That of a multi-task model takes points with or without a task."""

    def __init__(
        self, model: Any, measure: Measure, dims: Sequence[int], num_samples: int | None
    ) -> None:
        self.average: ExactAverage | NodeAverage
        width, self.num_outputs = _width(model), getattr(model, "num_outputs", 1)
        try:
            (process,) = read_member(model)
            width = process.dim
            columns = _read_dims(dims, measure.dim, width)
            self.average = ExactAverage(process, measure, columns, num_samples)
            self.batch_shape = process.batch_shape[: -1 if process.num_outputs > 1 else None]
        except Unreadable as error:
            reason, columns = can_fall_back(model, error), _read_dims(dims, measure.dim, width)
            self.average = NodeAverage(model, measure, columns, num_samples, reason)
            self.batch_shape = self.average.own.batch_shape
            if (example := _training_point(model)) is not None:  # Refuse now what cannot work.
                self.average(example[:, [c for c in range(example.shape[1]) if c not in columns]])
        self.dim = None if width is None else width - len(columns)
        self.task: int | None = getattr(model, "_task_feature", None)
        if self.task is not None:
            self.task, self.tasks = self.task % (width or 1), model._output_tasks
            if self.task in columns:
                self.task, self.num_outputs = None, 1
            else:
                self.task -= sum(column < self.task for column in columns)

    def __call__(self, X: Tensor) -> list[Outputs]:
        if self.task is not None and X.shape[-1] + 1 == self.dim:
            every = torch.cat([with_column(X, self.task, task) for task in self.tasks], -2)
            ((mean, covariance),) = self.average(every)
            return [Outputs(mean.reshape(*mean.shape[:-2], len(self.tasks), -1), covariance)]
        if self.dim not in (None, X.shape[-1]):
            raise BotorchTensorDimensionError(
                f"X has {X.shape[-1]} columns, but {self.dim} inputs remain after the average."
            )
        return self.average(X)


class MarginalModel(Model):
    """What `marginalize` returns."""

    def __init__(self, parts: list[_Member]) -> None:
        super().__init__()
        self._parts = parts
        self._is_ensemble = any(part.average.is_ensemble for part in parts)
        self._batch_shape = common_batch(
            [(*part.batch_shape, *[1] * self._lacks_members(part)) for part in parts]
        )

    def _lacks_members(self, part: _Member) -> bool:
        return self._is_ensemble and not part.average.is_ensemble

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @property
    def num_outputs(self) -> int:
        return sum(part.num_outputs for part in self._parts)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """Return the joint posterior of the average at `batch x q x (d - len(dims))` points."""
        if observation_noise is not False:
            raise UnsupportedError(
                "An average is never observed, so it has no observation noise. Choose where to "
                "observe with the original model."
            )
        X, groups = as_points(X, batched=True, least=1), []
        for part in self._parts:
            for mean, covariance in part(X):
                if self._lacks_members(part):
                    mean, covariance = mean.unsqueeze(-3), covariance.unsqueeze(-3)
                groups.append(Outputs(mean.to(X.dtype), covariance.to(X.dtype)))
        kind = GaussianMixturePosterior if self._is_ensemble else GPyTorchPosterior
        posterior = kind(_distribution(groups, output_indices))
        return posterior if posterior_transform is None else posterior_transform(posterior, X)


def _distribution(groups: list[Outputs], chosen: list[int] | None) -> MultivariateNormal:
    batch = common_batch([group.mean.shape[:-2] for group in groups])
    mean = torch.cat([group.mean.expand(*batch, -1, -1) for group in groups], -2)
    blocks = [((c + c.mT) / 2).expand(*batch, -1, -1) for _, c in groups]
    (m, q), start, rows = mean.shape[-2:], 0, []
    chosen = list(range(m)) if chosen is None else [range(m)[index] for index in chosen]
    if len(groups) == m:
        parts = [MultivariateNormal(mean[..., j, :], to_linear_operator(blocks[j])) for j in chosen]
        return (
            parts[0]
            if len(parts) == 1
            else MultitaskMultivariateNormal.from_independent_mvns(parts)
        )
    for block in blocks:
        rows.append(pad(block, (start, m * q - (start := start + block.shape[-1]))))
    places = [j * q + i for j in chosen for i in range(q)]
    covariance = to_linear_operator(torch.cat(rows, -2)[..., places, :][..., places])
    if len(chosen) == 1:
        return MultivariateNormal(mean[..., chosen[0], :], covariance)
    return MultitaskMultivariateNormal(mean[..., chosen, :].mT, covariance, interleaved=False)


def _training_point(model: Any) -> Tensor | None:
    """Return a `1 x d` raw input of the model, if it keeps any that its `posterior` takes."""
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
