"""Herding and vertex directions as acquisition functions."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.exceptions import InputDataError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module

from .._utils.inputs import TensorLike, as_points, check_option, check_size
from ..designs._candidates import check_unbatched
from ..designs._herding_rule import RULES, optimal_step
from ..embedding._embedding import Embedding
from ..embedding._expand import expand
from ..measures import DiscreteMeasure, Measure
from ..measures._base import MASS_TOLERANCE
from ..measures._convert import MeasureLike, as_measure
from ..quadrature._model import Process, read_model, snapshot
from ..quadrature._model_measure import ModelEmbedding

MAX_POINTS = 100_000
MAX_BATCH = 1024
REFERENCE_POINTS = 256
WORST = -1e6  # Stands in for minus infinity, from which a line search cannot step back.


class _ScaledAcquisition(AcquisitionFunction):
    """An acquisition function of order one, since optimisers stop early on small values."""

    def __init__(self, model: Model | None, measure: MeasureLike) -> None:
        super().__init__(model=model)
        with torch.no_grad():
            self.measure: Measure = snapshot(as_measure(measure))
            self.measure._check_probability(type(self).__name__)
            self._reference = self.measure._sample(REFERENCE_POINTS, 0)

    def _values(self, X: Tensor) -> Tensor:
        """Return `b` values, in the kernel's units, for `b x q x d` float64 points."""
        raise NotImplementedError

    def _take_pending(self, pending: Tensor) -> None:
        """Make `m x d` float64 points part of the design, in place of those pending before."""
        raise NotImplementedError

    def _points(self, X: TensorLike | None, name: str, most: int) -> Tensor:
        if X is None:
            return self._reference[:0]
        X = as_points(X, name, dim=self.measure.dim)
        check_size(f"The number of points in {name}", len(X), most)
        return X.detach().to(self._reference.device, copy=True)

    @torch.no_grad()
    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        """Replace the ``m x d`` pending points, and rescale to the values that they leave."""
        pending = self._points(X_pending, "X_pending", MAX_BATCH)
        self.X_pending = None if X_pending is None else pending
        self._take_pending(pending.double())
        values = self._values(self._reference[:, None])
        values = values[values.isfinite()]
        self._center = float(values.mean().nan_to_num())
        spread = float((values - self._center).abs().mean().nan_to_num())
        self._scale = max(spread, 1e-12 * abs(self._center)) or 1.0

    def _evaluate(self, X: Tensor) -> Tensor:
        X = as_points(X, dim=self.measure.dim, batched=True, least=1)
        check_size("q", X.shape[-2], MAX_BATCH)
        return self._values(X.double().flatten(0, -3)).reshape(X.shape[:-2])


class _Herd:
    """Herding's criterion under one kernel, which may be batched and see transformed inputs."""

    def __init__(self, source: Kernel | Process, measure: Measure, reference: Tensor) -> None:
        self.embedding: Embedding | ModelEmbedding
        if isinstance(source, Process):
            self.process: Process | None = source
            self.embedding, self.observed = ModelEmbedding(source, measure), source.X
            self.form, self.batch_shape = (
                expand(source.kernel, source.X.shape[-1]),
                source.batch_shape,
            )
        else:
            self.process = None
            self.embedding, self.observed = Embedding(snapshot(source), measure), reference[:0]
            self.form, self.batch_shape = self.embedding.form, self.embedding.batch_shape
        self.design = self.observed
        # Taking this constant from the kernel keeps a nearly flat one from swamping joint values.
        self.level = self.embedding.potential(self.transform(reference)).mean(-1)
        if not self.level.isfinite().all():
            self.form.require_bounded("qKernelHerding, on a measure with atoms,")

    def transform(self, X: Tensor) -> Tensor:
        return X if self.process is None else self.process.transform(X)

    def set_design(self, X: Tensor) -> None:
        parts = [self.observed, self.transform(X)] if len(X) else [self.observed]
        self.design = torch.cat([part.expand(*self.batch_shape, -1, -1) for part in parts], -2)

    def __call__(self, X: Tensor, rule: str) -> Tensor:
        outputs = self.process is not None and self.process.num_outputs > 1  # Added by transform.
        Z = self.transform(
            X.reshape(len(X), *[1] * (len(self.batch_shape) - outputs), *X.shape[1:])
        )
        m, q = self.design.shape[-2], Z.shape[-2]
        attraction = self.embedding.potential(Z).sum(-1) - q * self.level
        repulsion = self.form.apply(Z, self.design, Z.new_ones(m)).sum(-1) - m * q * self.level
        if q > 1:
            repulsion = repulsion + self._within(Z) - q * (q - 1) / 2 * self.level
        if rule == "mmd":
            repulsion = repulsion + (self.form.diagonal(Z).sum(-1) - q * self.level) / 2
        values = attraction - repulsion / max(m + q - (rule == "direction"), 1)
        return values.reshape(len(X), self.batch_shape.numel()).mean(-1)

    def _within(self, Z: Tensor) -> Tensor:
        """Sum over pairs without touching the diagonal, which may be infinite."""
        return sum(  # type: ignore[return-value]
            self.form.gram(Z[..., j : j + 1, :], Z[..., :j, :]).sum((-2, -1))
            for j in range(1, Z.shape[-2])
        )


class qKernelHerding(_ScaledAcquisition):
    """Kernel herding as an acquisition function: go where the design leaves the measure uncovered.

    With ``P`` the measure's potential and ``z_i`` the m baseline and pending points, the value of
    q points is, up to a shift and a positive scale::

        sum_j P(x_j) - (sum_ij K(x_j, z_i) + sum_(j<l) K(x_j, x_l)) / (m + q - 1)

    It falls as the squared MMD of all the points rises, leaving out the terms ``K(x, x)``. For
    q = 1 it is the criterion of :func:`herding`. Values for q = 1 are centred and scaled to a mean
    absolute value of one over the measure, anew whenever the pending points change. Where a singular
    kernel is infinite the value is -1e6.

    Hyperparameters are copied at construction. There may be 100,000 baseline points and 1024
    pending ones, and q is at most 1024.

    Args:
        kernel: A kernel, or a fitted model. A model gives its kernel and input transform, and its
            training inputs join the baseline. Values are averaged over batches, outputs and the
            members of an ensemble.
        measure: The target, in raw units: a probability measure, or ``2 x d`` bounds.
        X_baseline: Existing points, one in each row.
        X_pending: Points chosen but not yet evaluated. They count as the baseline does.
        rule: ``"direction"``, or ``"mmd"`` to keep the terms ``K(x, x)``, as in :func:`herding`.

    Example:
        >>> from botorch.optim import optimize_acqf
        >>> from botorch_spacefill import ProductMaternKernel, qKernelHerding
        >>> bounds = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
        >>> kernel = ProductMaternKernel(lengthscale=0.2)
        >>> acquisition = qKernelHerding(kernel, bounds, X_baseline=[[0.1], [0.9]])
        >>> X, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=32)
        >>> round(X.item(), 3)
        0.5
    """

    def __init__(
        self,
        kernel: Kernel | Model,
        measure: MeasureLike,
        *,
        X_baseline: TensorLike | None = None,
        X_pending: TensorLike | None = None,
        rule: str = "direction",
    ) -> None:
        check_option("rule", rule, RULES)
        if not isinstance(kernel, Module):
            raise TypeError(f"kernel must be a kernel or a model, not {type(kernel).__name__}.")
        super().__init__(kernel if isinstance(kernel, Model) else None, measure)
        self.rule = rule
        self._baseline = self._points(X_baseline, "X_baseline", MAX_POINTS).double()
        with torch.no_grad():
            sources = [kernel] if isinstance(kernel, Kernel) else read_model(kernel)
            self._herds = [_Herd(source, self.measure, self._reference) for source in sources]
        if rule == "mmd":
            self._herds[0].form.require_bounded('qKernelHerding with rule="mmd"')
        self.set_X_pending(X_pending)

    def _take_pending(self, pending: Tensor) -> None:
        for herd in self._herds:
            herd.set_design(torch.cat([self._baseline, pending]))

    def _values(self, X: Tensor) -> Tensor:
        if X.requires_grad and self._herds[0].form.singular:
            X = X.clone()
            X.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
        return torch.stack([herd(X, self.rule) for herd in self._herds]).mean(0)

    @t_batch_mode_transform(assert_output_shape=False)
    def forward(self, X: Tensor) -> Tensor:
        """Return ``batch`` values for ``batch x q x d`` points."""
        values = (self._evaluate(X) - X.shape[-2] * self._center) / self._scale
        return values.nan_to_num(WORST, WORST, WORST).to(X.dtype)


class qVertexDirection(_ScaledAcquisition):
    """How fast the squared MMD of a weighted design falls as mass moves towards a point.

    With ``g(x) = sum_i w_i K(x, x_i) - P(x)``, the value is minus the directional derivative::

        -F(x) = 2 (sum_i w_i g(x_i) - g(x))

    over a positive scale: the mean absolute deviation of F over the measure. Pending points, and
    then the q points in their order, each join the design by the optimal step, as in
    ``herding(step="optimal")``. The joint value is the sum of ``-F`` along the way, so a point
    gains nothing by repeating the one before. :meth:`step` returns the design that results.

    Hyperparameters are copied at construction. The design may have 100,000 points; there may be
    1024 pending ones, and q is at most 1024.

    Args:
        kernel: An unbatched, bounded kernel.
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

    def __init__(
        self,
        kernel: Kernel,
        measure: MeasureLike,
        current: DiscreteMeasure,
        *,
        X_pending: TensorLike | None = None,
    ) -> None:
        super().__init__(None, measure)
        if not isinstance(current, DiscreteMeasure):
            raise TypeError(
                f"current must be a DiscreteMeasure, not {type(current).__name__}. "
                "Pass DiscreteMeasure(points, weights)."
            )
        if abs(current.mass - 1) > MASS_TOLERANCE:
            raise InputDataError(f"The weights of current must sum to one, not {current.mass:g}.")
        points = self._points(current.points, "current", MAX_POINTS).double()
        self._dtype = current.dtype
        with torch.no_grad():
            self._embedding = Embedding(snapshot(kernel), self.measure)
            check_unbatched(self._embedding.form, "qVertexDirection")
            self._embedding.form.require_bounded("qVertexDirection")
            self._current = points, current.weights.to(points) / current.mass
        self.set_X_pending(X_pending)

    def _set_design(self, points: Tensor, weights: Tensor) -> None:
        self._design = points, weights
        self._energy = weights.dot(self._embedding.form.apply(points, points, weights))
        self._overlap = weights.dot(self._embedding.potential(points))

    def _take_pending(self, pending: Tensor) -> None:
        self._set_design(*self._current)
        if len(pending):
            self._set_design(*self._moved(pending))

    def _walk(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return -F and the step at each of `... x q x d` points in turn (Dir-der, ma_n)."""
        field = self._embedding.form.apply(X, *self._design)
        potential, gram = self._embedding.potential(X), self._embedding.gram(X, X)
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

    @t_batch_mode_transform(assert_output_shape=False)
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


def _target(measure: MeasureLike | None, bounds: Any) -> MeasureLike:
    if measure is not None:
        return measure
    if bounds is None:
        raise ValueError("Give a measure, or bounds for the uniform measure on their box.")
    # Input constructors get a list of (lower, upper) pairs.
    return bounds if isinstance(bounds, Tensor) else list(zip(*bounds, strict=True))


@acqf_input_constructor(qKernelHerding)
def _construct_herding_inputs(
    model: Model | None = None,
    bounds: list[tuple[float, float]] | None = None,
    X_pending: Tensor | None = None,
    kernel: Kernel | None = None,
    measure: MeasureLike | None = None,
    X_baseline: Tensor | None = None,
    rule: str = "direction",
) -> dict[str, Any]:
    return {
        "kernel": model if kernel is None else kernel,
        "measure": _target(measure, bounds),
        "X_baseline": X_baseline,
        "X_pending": X_pending,
        "rule": rule,
    }


@acqf_input_constructor(qVertexDirection)
def _construct_vertex_inputs(
    kernel: Kernel,
    current: DiscreteMeasure,
    model: Model | None = None,
    bounds: list[tuple[float, float]] | None = None,
    X_pending: Tensor | None = None,
    measure: MeasureLike | None = None,
) -> dict[str, Any]:
    return {
        "kernel": kernel,
        "measure": _target(measure, bounds),
        "current": current,
        "X_pending": X_pending,
    }
