"""Multi-task and variational GPs, in the terms of a `Process`."""

from typing import Any

import torch
from botorch.exceptions import InputDataError
from gpytorch.distributions import MultivariateNormal
from gpytorch.means import ConstantMean, Mean, MultitaskMean, ZeroMean
from gpytorch.variational import IndependentMultitaskVariationalStrategy, VariationalStrategy
from torch import Tensor
from torch.nn import Module

from ..._utils.classes import CALL, behaves_as
from ..._utils.inputs import MAX_DIMENSION, as_tensor
from ..._utils.numerics.cholesky import cholesky
from ..._utils.random import seeded
from .copying import snapshot
from .posteriors import KernelAtPoints, WhitenedGP
from .process import Process, refusal
from .transforms import Change, Source, identity, trace


def with_column(X: Tensor, column: int, values: Tensor | float) -> Tensor:
    """Insert a column of `... x n x 1` values, or of one value."""
    new = X.new_zeros(*X.shape[:-1], 1) + values
    return torch.cat([X[..., :column], new, X[..., column:]], -1)


def _without(X: Tensor, column: int) -> Tensor:
    return torch.cat([X[..., :column], X[..., column + 1 :]], -1)


def is_constant(mean: Mean) -> bool:
    return behaves_as(mean, ZeroMean, CALL) or behaves_as(mean, ConstantMean, CALL)


class TaskMean(Mean):
    """A mean for each task, as one function of points that hold the task's index in `column`."""

    def __init__(self, means: MultitaskMean, column: int) -> None:
        super().__init__()
        self.means, self.column = means, column
        self.has_constants = all(map(is_constant, means.base_means))

    def forward(self, Z: Tensor) -> Tensor:
        values, tasks = self.means(_without(Z, self.column)), Z[..., self.column, None].long()
        return values.gather(-1, tasks.expand(*values.shape[:-1], 1))[..., 0]


class MultiTaskProcess(Process):
    """A `MultiTaskGP` as one GP of the inputs and the task. The kernel sees the task's index.

    Args:
        held: A task that every point has. The raw points then have no column for it.
    """

    def __init__(self, model: Any, held: int | None = None) -> None:
        self.column: int = model._task_feature
        self.held: int | None = None
        self._tasks = model.train_inputs[0].new_tensor(sorted(model._expected_task_values)).double()
        super().__init__(model)
        self.held, self.dim = held, self.dim - (held is not None)
        self.X = self._indexed(self.X)

    def _copy(self, model: Module) -> Any:
        twin = super()._copy(model)
        self.num_outputs = 1
        if behaves_as(self.mean, MultitaskMean, CALL):
            self.mean = TaskMean(self.mean, self.column)
        return twin

    def _check_prior(self) -> torch.Size:
        self.model.eval()  # Here it gives the tasks without data the average of the others.
        return self.kernel.batch_shape  # Its `forward` is known, and its posterior is checked.

    def _indexed(self, Z: Tensor) -> Tensor:
        matches = Z[..., self.column, None] == self._tasks
        if not matches.any(-1).all():
            raise InputDataError(
                f"Column {self.column} is the task of this {type(self.model).__name__}, so it must "
                f"hold only {self._tasks.long().tolist()}. Fix it at one of them, or list them in "
                "the cat_dims of a DesignSpace."
            )
        return with_column(_without(Z, self.column), self.column, matches.long().argmax(-1, True))

    def as_given(self, Z: Tensor) -> Tensor:
        tasks = self._tasks[Z[..., self.column, None].long()]
        return with_column(_without(Z, self.column), self.column, tasks)

    def transform(self, X: Tensor) -> Tensor:
        X = X if self.held is None else with_column(X, self.column, self.held)
        return self._indexed(super().transform(X))

    def sources(self) -> list[Source] | None:
        raw = identity(self.dim)
        if self.held is not None:
            raw.insert(self.column, Source(frozenset(), Change.CODED))
        if (sources := trace(self.input_transform, raw)) is not None:
            sources[self.column] = sources[self.column].after(Change.CODED)
        return sources

    def filler(self) -> Tensor:
        point = self.raw_X.detach().flatten(0, -2)[:1]
        return point if self.held is None else _without(point, self.column)

    def noise(self, prior_variance: Tensor) -> tuple[Tensor, Tensor]:
        """As for any process, but a new point has the mean noise of its task: `batch x tasks`."""
        noise, overall = super().noise(prior_variance)
        members = torch.nn.functional.one_hot(self.X[..., self.column].long(), len(self._tasks))
        counts = members.sum(-2)
        means = (noise[..., None] * members).sum(-2) / counts.clamp_min(1)
        return noise, torch.where(counts > 0, means, overall)

    def noise_at(self, noise: Tensor, Z: Tensor) -> Tensor:
        members = torch.nn.functional.one_hot(Z[..., self.column].long(), len(self._tasks))
        return (noise.unsqueeze(-2) * members).sum(-1)


class VariationalProcess(Process):
    """A variational GP in whitened form. `X` holds its inducing points, and it has no data.

    Args:
        dim: The number of raw inputs, if known. The model does not store it.
    """

    def __init__(self, model: Any, dim: int | None) -> None:
        strategy = _base_strategy(model)
        if not behaves_as(strategy, VariationalStrategy, CALL) or not strategy.updated_strategy:
            raise refusal(model, f"its {type(strategy).__name__} is not the whitened one")
        self.dtype = strategy.inducing_points.dtype
        strategy = _base_strategy(self._copy(model))
        self.num_outputs = model.num_outputs
        self.X = as_tensor(strategy.inducing_points, "The model's inducing points")
        self.dim = dim if dim is not None and self.input_transform else self.X.shape[-1]
        if not _maps_to(self.transform, self.X, self.dim):
            raise refusal(model, f"its input transform does not take {self.dim} inputs")
        if not strategy.variational_params_initialized:
            with torch.no_grad(), seeded(0, self.X.device):  # Its first call draws a random start.
                strategy(self.X)
        values, self._jitter = strategy._variational_distribution(), strategy.jitter_val
        self._location = values.mean[..., None].clone()
        self._root = values.scale_tril if isinstance(values, MultivariateNormal) else None
        self.batch_shape = torch.broadcast_shapes(values.mean.shape[:-1], self._check_prior())
        if self.num_outputs > 1 and self.batch_shape[-1:] != (self.num_outputs,):
            raise refusal(model, "its outputs are not its last batch dimension")

    @property
    def latent_model(self) -> Any:
        return self.model.model

    def own_posterior(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        strategy = _base_strategy(snapshot(self.model))
        posterior = strategy(Z)
        # It adds jitter to each variance. As white noise, that has no part in any average.
        return posterior.mean, posterior.variance - strategy.jitter_val

    def posterior(self, kernel: KernelAtPoints, warn: bool = True) -> WhitenedGP:
        jitter = self.X.new_full(self.X.shape[-2:-1], self._jitter)
        factor = cholesky(kernel.form.gram(self.X, self.X) + jitter.diag(), warn=warn)
        return WhitenedGP(kernel, factor, self._location, self._root)


def variational_width(model: Any, least: int) -> tuple[int | None, bool]:
    """Return the fewest raw inputs, from `least` on, that a variational GP takes, if any.

    Also return whether its transform would ignore any more. The model stores neither.
    """
    transform = snapshot(getattr(model, "input_transform", torch.nn.Identity()))
    points = getattr(_base_strategy(model), "inducing_points", None)
    if points is None:
        return None, False
    widths = (dim for dim in range(least, MAX_DIMENSION) if _maps_to(transform, points, dim))
    if (width := next(widths, None)) is None or not _maps_to(transform, points, width + 1):
        return width, False
    sources = [trace(transform, identity(dim)) for dim in (width, width + 1)]
    return width, sources[0] == sources[1]


def _maps_to(transform: Any, points: Tensor, dim: int) -> bool:
    """Return whether a transform makes points like these out of `dim` columns."""
    try:
        return bool(transform(points.new_ones(1, dim).double()).shape[-1] == points.shape[-1])
    except Exception:  # Transforms raise errors of many classes for the wrong width.
        return False


def _base_strategy(model: Any) -> Any:
    strategy = model.model.variational_strategy
    wrapped = behaves_as(strategy, IndependentMultitaskVariationalStrategy, CALL)
    return strategy.base_variational_strategy if wrapped and strategy.task_dim == -1 else strategy
