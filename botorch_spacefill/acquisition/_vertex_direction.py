"""The directional derivative of the squared MMD as an acquisition function."""

from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike
from ..algorithms._herding import optimal_step
from ..embedding._embedding import Embedding
from ..measures import DiscreteMeasure
from ..measures._composite import aligned
from ..measures._convert import MeasureLike
from ..measures._facts import MASS_TOLERANCE
from ..quadrature._model.copying import snapshot
from ..quadrature._model.image import ModelEmbedding
from ..quadrature._model.reader import read_kernels
from ._ax import default_measure, saved_by_ax
from ._base import MAX_BASELINE_POINTS, MAX_BATCH, ScaledAcquisition


@saved_by_ax
class qVertexDirection(ScaledAcquisition):
    """How fast the squared MMD of a weighted design falls as mass moves towards a point.

    With ``g(x) = sum_i w_i K(x, x_i) - P(x)``, the value is minus the directional derivative::

        -F(x) = 2 (sum_i w_i g(x_i) - g(x))

    over a positive scale: the mean absolute deviation of F over the measure. Pending points, and
    then the q points in their order, each join the design by the optimal step, as in
    ``herding(step="optimal")``. The joint value is the sum of ``-F`` along the way, so a point
    gains nothing by repeating the one before. :meth:`step` returns the design that results.

    Hyperparameters are copied at construction. The design may have 100,000 points, at a cost
    quadratic in their number. There may be 1024 pending ones, and q is at most 1024.

    Args:
        kernel: An unbatched, bounded kernel; or a model of one output, which gives its kernel and
            input transform.
        measure: The target: a probability measure, or ``2 x d`` bounds.
        current: The design, whose weights sum to one and may be negative.
        X_pending: Points chosen but not yet in ``current``, one in each row.

    Example:
        >>> from botorch_spacefill import DiscreteMeasure, DistanceKernel, qVertexDirection
        >>> acquisition = qVertexDirection(DistanceKernel(), [[0], [1]], DiscreteMeasure([[0.0]]))
        >>> grid = torch.linspace(0, 1, 11, dtype=torch.float64)[:, None]
        >>> best = grid[acquisition(grid[:, None]).argmax()]
        >>> best.item(), acquisition.step(best[None]).weights.round(decimals=6).tolist()
        (1.0, [0.5, 0.5])
    """

    _DERIVED = ("_embedding",)

    def __init__(
        self,
        kernel: Kernel | Model,
        measure: MeasureLike,
        current: DiscreteMeasure,
        *,
        X_pending: TensorLike | None = None,
    ) -> None:
        super().__init__(kernel, measure)
        if not isinstance(current, DiscreteMeasure):
            raise TypeError(
                f"current must be a DiscreteMeasure, not {type(current).__name__}. "
                "Pass DiscreteMeasure(points, weights)."
            )
        if abs(current.mass - 1) > MASS_TOLERANCE:
            raise InputDataError(f"The weights of current must sum to one, not {current.mass:g}.")
        points = self._points(
            aligned(current, self.measure._description, "current").points,
            "current",
            MAX_BASELINE_POINTS,
        ).double()
        self._dtype = current.dtype
        with torch.no_grad():
            self._current = points, current.weights.to(points) / current.mass
            self._build({"kernel": snapshot(kernel, False)}, X_pending)

    def _read(self, kernel: Kernel | Model) -> None:
        self._embedding: Embedding | ModelEmbedding
        if isinstance(kernel, Model):
            process, *others = read_kernels(kernel)
            if others or process.batch_shape:
                raise UnsupportedError(
                    "qVertexDirection needs a model with one output and no batch shape. Pass "
                    "one of its kernels, or use qKernelHerding."
                )
            self._embedding = ModelEmbedding(process, self.measure)
        else:
            self._embedding = Embedding(snapshot(kernel), self.measure)
        self._embedding.form.require_unbatched("qVertexDirection")
        self._embedding.form.require_bounded("qVertexDirection")

    def _transform(self, X: Tensor) -> Tensor:
        embedding = self._embedding
        return embedding.process.transform(X) if isinstance(embedding, ModelEmbedding) else X

    def _set_design(self, points: Tensor, weights: Tensor) -> None:
        self._design = points, weights
        self._transformed = points = self._transform(points)
        self._energy = weights.dot(self._embedding.form.apply(points, points, weights))
        self._overlap = weights.dot(self._embedding.potential(points))

    def _take_pending(self, pending: Tensor) -> None:
        self._set_design(*self._current)
        if len(pending):
            self._set_design(*self._moved(pending))

    def _walk(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return -F and the step at each of `... x q x d` points in turn."""
        X = self._transform(X)
        field = self._embedding.form.apply(X, self._transformed, self._design[1])
        potential, gram = self._embedding.potential(X), self._embedding.form.gram(X, X)
        energy, overlap = self._energy, self._overlap
        descents, steps = [], []
        for j in range(X.shape[-2]):
            descent = energy - overlap + potential[..., j] - field[..., j]
            curvature = energy - 2 * field[..., j] + gram[..., j, j]
            step = optimal_step(descent, curvature)
            energy = energy + step * (2 * (field[..., j] - energy) + step * curvature)
            overlap = overlap.lerp(potential[..., j], step)
            field = field.lerp(gram[..., j, :], step[..., None])
            descents.append(descent)
            steps.append(step)
        return 2 * torch.stack(descents, -1), torch.stack(steps, -1)

    def _moved(self, X: Tensor) -> tuple[Tensor, Tensor]:
        points, weights = self._design
        for step in self._walk(X)[1]:
            weights = torch.cat([(1 - step) * weights, step[None]])
        return torch.cat([points, X]), weights

    def _values(self, X: Tensor) -> Tensor:
        return self._walk(X)[0].sum(-1)

    @t_batch_mode_transform(assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Return ``batch`` values for ``batch x q x d`` points."""
        return (self._evaluate(X) / self._scale).to(X.dtype)

    @torch.no_grad()
    def step(self, X: TensorLike) -> DiscreteMeasure:
        """Return the design after optimal steps to the pending points, then to ``q x d`` points.

        Its rows are those of ``current``, the pending points and ``X``, and its last weight is the
        last step. The acquisition function does not change.
        """
        X = self._points(X, "X", MAX_BATCH).double()
        points, weights = self._moved(X) if len(X) else self._design
        return DiscreteMeasure(points.to(self._dtype), weights.to(self._dtype))


@acqf_input_constructor(qVertexDirection)
def _construct_vertex_inputs(
    kernel: Kernel | None = None,
    current: DiscreteMeasure | None = None,
    model: Model | None = None,
    bounds: list[tuple[float, float]] | None = None,
    X_pending: Tensor | None = None,
    measure: MeasureLike | None = None,
    training_data: Any = None,
    target_fidelities: dict[int, float] | None = None,
) -> dict[str, Any]:
    """Default to the model's kernel, and to its training inputs with equal weights."""
    if model is None and (kernel is None or current is None):
        raise ValueError("qVertexDirection needs a `kernel` and a `current` design, or a `model`.")
    if model is not None and current is None:
        current = DiscreteMeasure(read_kernels(model)[0].raw_X.detach().flatten(0, -2))
    return {
        "kernel": model if kernel is None else kernel,
        "measure": default_measure(measure, bounds, training_data, target_fidelities),
        "current": current,
        "X_pending": X_pending,
    }
