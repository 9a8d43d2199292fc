"""Kernel herding as an acquisition function."""

from copy import copy
from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, check_option
from .._utils.rounding import find_rows
from ..algorithms._herding import RULE_OPTIONS
from ..embedding._embedding import Embedding
from ..measures import Measure
from ..measures._convert import MeasureLike
from ..quadrature._model.copying import snapshot
from ..quadrature._model.image import ModelEmbedding
from ..quadrature._model.process import Process
from ..quadrature._model.reader import read_kernels
from ._ax import default_measure, saved_by_ax
from ._base import MAX_BASELINE_POINTS, ScaledAcquisition

WORST = -1e6  # In place of minus infinity, from which a line search cannot step back.


class _Herd:
    """Herding's criterion under one kernel, which may be batched and see transformed inputs."""

    weight: Tensor | float = 1.0  # It puts a model's outputs on one scale.

    def __init__(self, source: Kernel | Process, measure: Measure, reference: Tensor) -> None:
        self.embedding: Embedding | ModelEmbedding
        if isinstance(source, Process):
            self.process: Process | None = source
            self.embedding, self.observed = ModelEmbedding(source, measure), source.X
            self.form, self.batch_shape = self.embedding.form, source.batch_shape
            self.weight = 1 / source.outcome_variance()
        else:
            self.process = None
            self.embedding, self.observed = Embedding(snapshot(source), measure), reference[:0]
            self.form, self.batch_shape = self.embedding.form, self.embedding.batch_shape
        self.design = self.observed
        # This constant is subtracted from the kernel. It changes no choice, but under a nearly flat
        # kernel it would make up almost all of a joint value.
        self.level = self.embedding.potential(self.transform(reference)).mean(-1)
        if not self.level.isfinite().all():
            self.form.require_bounded("qKernelHerding, on a measure with atoms,")

    def transform(self, X: Tensor) -> Tensor:
        return X if self.process is None else self.process.transform(X)

    def unobserved(self, X: Tensor) -> Tensor:
        """Return the rows that are not among the model's training inputs, which count already."""
        if self.process is None or self.process.raw_X.shape[-1] != X.shape[-1]:
            return X
        return X[find_rows(X, self.process.raw_X.flatten(0, -2)) < 0]

    def with_design(self, X: Tensor) -> "_Herd":
        """Return a new herd, since a shallow copy of the acquisition function shares this one."""
        herd, parts = copy(self), [self.observed, self.transform(X)] if len(X) else [self.observed]
        herd.design = torch.cat([part.expand(*self.batch_shape, -1, -1) for part in parts], -2)
        return herd

    def __call__(self, X: Tensor, rule: str) -> Tensor:
        outputs = self.process is not None and self.process.num_outputs > 1  # Added by transform.
        Z = self.transform(
            X.reshape(len(X), *[1] * (len(self.batch_shape) - outputs), *X.shape[1:])
        )
        m, q = self.design.shape[-2], Z.shape[-2]
        attraction = self.embedding.potential(Z).sum(-1) - q * self.level
        repulsion = self.form.apply(Z, self.design, Z.new_ones(m)).sum(-1) - m * q * self.level
        if q > 1:
            pairs = self.form.gram(Z, Z).triu(1).sum((-2, -1))
            repulsion = repulsion + pairs - q * (q - 1) / 2 * self.level
        if rule == "mmd":
            repulsion = repulsion + (self.form.diagonal(Z).sum(-1) - q * self.level) / 2
        values = self.weight * (attraction - repulsion / max(m + q - (rule == "direction"), 1))
        return values.reshape(len(X), self.batch_shape.numel()).mean(-1)


@saved_by_ax
class qKernelHerding(ScaledAcquisition):
    """Kernel herding as an acquisition function: go where the design leaves the measure uncovered.

    With ``P`` the measure's potential and ``z_i`` the m baseline and pending points, the value of
    q points is, up to a shift and a positive scale::

        sum_j P(x_j) - (sum_ij K(x_j, z_i) + sum_(j<l) K(x_j, x_l)) / (m + q - 1)

    It falls as the squared MMD of all the points rises, leaving out the terms ``K(x, x)``. For
    q = 1 it is the criterion of :func:`herding`. Values for q = 1 are centred and scaled to a mean
    absolute value of one over the measure, anew whenever the pending points change. Where a
    singular kernel is infinite the value is -1e6.

    Hyperparameters are copied at construction. There may be 100,000 baseline points and 1024
    pending ones, and q is at most 1024.

    Args:
        kernel: A kernel, or a fitted model. A model gives its kernel and input transform, and its
            training inputs join the baseline, once each even if ``X_baseline`` has them too. Values
            are averaged over batches, the members of an ensemble, and standardised outputs.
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

    _DERIVED = "_herds", "_baselines"

    def __init__(
        self,
        kernel: Kernel | Model,
        measure: MeasureLike,
        *,
        X_baseline: TensorLike | None = None,
        X_pending: TensorLike | None = None,
        rule: str = "direction",
    ) -> None:
        check_option("rule", rule, RULE_OPTIONS)
        super().__init__(kernel, measure)
        self.rule = rule
        baseline = self._points(X_baseline, "X_baseline", MAX_BASELINE_POINTS).double()
        with torch.no_grad():
            self._build({"kernel": snapshot(kernel, False), "baseline": baseline}, X_pending)

    def _read(self, kernel: Kernel | Model, baseline: Tensor) -> None:
        sources = [kernel] if isinstance(kernel, Kernel) else read_kernels(kernel)
        self._herds = [_Herd(source, self.measure, self._reference) for source in sources]
        self._baselines = [herd.unobserved(baseline) for herd in self._herds]
        if self.rule == "mmd":
            self._herds[0].form.require_bounded('qKernelHerding with rule="mmd"')

    def _take_pending(self, pending: Tensor) -> None:
        pairs = zip(self._herds, self._baselines, strict=True)
        self._herds = [herd.with_design(torch.cat([own, pending])) for herd, own in pairs]

    def _values(self, X: Tensor) -> Tensor:
        if X.requires_grad and self._herds[0].form.singular:
            X = X.clone()
            X.register_hook(lambda gradient: gradient.nan_to_num(0.0, 0.0, 0.0))
        return torch.stack([herd(X, self.rule) for herd in self._herds]).mean(0)

    @t_batch_mode_transform(assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Return ``batch`` values for ``batch x q x d`` points."""
        values = (self._evaluate(X) - X.shape[-2] * self._center) / self._scale
        return values.nan_to_num(WORST, WORST, WORST).to(X.dtype)


@acqf_input_constructor(qKernelHerding)
def _construct_herding_inputs(
    model: Model | None = None,
    bounds: list[tuple[float, float]] | None = None,
    X_pending: Tensor | None = None,
    kernel: Kernel | None = None,
    measure: MeasureLike | None = None,
    X_baseline: Tensor | None = None,
    rule: str = "direction",
    training_data: Any = None,
    target_fidelities: dict[int, float] | None = None,
) -> dict[str, Any]:
    return {
        "kernel": model if kernel is None else kernel,
        "measure": default_measure(measure, bounds, training_data, target_fidelities),
        "X_baseline": X_baseline,
        "X_pending": X_pending,
        "rule": rule,
    }
