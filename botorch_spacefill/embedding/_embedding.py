"""The potential and the energy of a kernel under a measure."""

from functools import cached_property
from typing import Any, Literal

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from gpytorch.kernels import Kernel
from linear_operator.utils.errors import NanError
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, broadcast_batches
from ..measures import DiscreteMeasure, Measure
from ..measures._composite import aligned
from ..measures._convert import MeasureLike, as_measure
from ._expand import expand
from ._formulas.atoms import Integrator, NoIntegrator
from ._formulas.form import Form
from ._integrators.choose import plan_form
from ._integrators.grids import replace_by_nodes

DEFAULT_SAMPLES = 4096
MAX_SAMPLES = 2**20


class Embedding:
    """A kernel's present hyperparameters, paired with a measure. Results are float64.

    If any part of the pair has no integrator, a sample replaces the measure in every
    integral. Mixing exact and sampled terms could make a squared MMD or a variance negative.
    """

    def __init__(
        self,
        kernel: Kernel | Form,
        measure: MeasureLike,
        num_samples: int | None = None,
        *,
        warn: bool = True,
    ) -> None:
        self.measure = as_measure(measure)._simplify()
        self.form = kernel if isinstance(kernel, Form) else expand(kernel, self.measure.dim)
        self.form.check(self.measure)
        self.batch_shape = self.form.batch_shape
        self.gram, self.diagonal = self.form.gram, self.form.diagonal
        self._warn = warn and num_samples is None
        self._size = DEFAULT_SAMPLES
        if num_samples is not None:
            self._size = as_count(num_samples, "num_samples", least=1, most=MAX_SAMPLES)
        self.method: Literal["exact", "quadrature", "sampled"]
        try:
            self._potential, self._energy = self._plan(None), self._plan(self.measure)
            quadrature = self._potential.quadrature or self._energy.quadrature
            self.method = "quadrature" if quadrature else "exact"
        except NoIntegrator:
            self.measure, self.method = self._sampled(self.measure), "sampled"
            self._potential, self._energy = self._plan(None), self._plan(self.measure)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_potential": None, "_energy": None}  # Closures cannot be pickled.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._potential, self._energy = self._plan(None), self._plan(self.measure)

    def _plan(self, other: Measure | None) -> Integrator:
        return plan_form(self.form, self.measure, other, len(self.batch_shape))

    def _sampled(self, measure: Measure) -> DiscreteMeasure:
        what = f"No exact rule integrates {self.form.name} under this {type(measure).__name__}"
        return replace_by_nodes(measure, self._size, what if self._warn else None, allow_grid=False)

    def potential(self, X: Tensor) -> Tensor:
        shapes = X.shape[:-2], self.batch_shape
        batch = broadcast_batches(shapes, "the points, {}, and of the kernel, {},")
        # Integrators know only the kernel's batch dimensions, so further ones become more points.
        shape = (*batch, X.shape[-2])
        extra = len(batch) - len(self.batch_shape)
        points = X.double()
        if extra:
            points = points.flatten(0, extra - 1).movedim(0, -3).flatten(-3, -2)
        values = self._potential.evaluate(points).expand(*batch[extra:], points.shape[-2])
        if extra:
            values = values.unflatten(-1, (batch[:extra].numel(), X.shape[-2])).movedim(-2, 0)
        if values.isnan().any():
            self.form.require_bounded("The potential at a point that has mass")
            raise NanError(
                f"The potential of {self.form.name} overflows float64. Bring the points, the "
                "measure and the hyperparameters to comparable scales."
            )
        return values.reshape(shape).contiguous()

    def energy(self) -> Tensor:
        return self._own_energy

    @cached_property
    def _own_energy(self) -> Tensor:
        if self.method == "sampled":
            self.form.require_bounded("A sampled energy")
        return self._finite(self._energy)

    def mutual_energy(self, other: Measure) -> Tensor:
        if other.dim != self.measure.dim:
            raise BotorchTensorDimensionError(
                f"The measures differ in dimension: {self.measure.dim} and {other.dim}."
            )
        other = other._simplify()
        self.form.check(other)
        if self.method == "sampled":  # The same sample as in the energy of `other` alone.
            other = Embedding(self.form, other, self._size, warn=False).measure
        try:
            return self._finite(self._plan(other))
        except NoIntegrator:
            return self._finite(self._plan(self._sampled(other)))

    def _finite(self, integrator: Integrator) -> Tensor:
        value = integrator.evaluate(None)[..., 0].expand(self.batch_shape).contiguous()
        if not value.isfinite().all():
            cause = "Its hyperparameters or the measure overflow float64."
            if self.form.singular:
                cause = (
                    "A singular kernel gives infinite energy to any point that has mass. Use "
                    "physical_energy, or the bounded surrogate MultiquadricKernel."
                )
            raise InputDataError(f"The energy of {self.form.name} is infinite here. {cause}")
        return value

    def reduced(self, X: Tensor, Y: Tensor) -> Tensor:
        """Return the reduced kernel, K(x, y) - P(x) - P(y) + E."""
        left = self.potential(X)
        right = left if Y is X else self.potential(Y)
        level = self.energy()[..., None]
        return self.gram(X, Y) - ((left - level)[..., :, None] + right[..., None, :])


def potential(
    X: TensorLike, kernel: Kernel, measure: MeasureLike, *, num_samples: int | None = None
) -> Tensor:
    """Return the potential ``P(x) = integral of K(x, y) dmu(y)``, or kernel mean, at each point.

    It is differentiable in the points and the hyperparameters, and holds outside the support
    too. :func:`embedding_method` tells whether it is exact.

    Args:
        X: ``batch x n x d`` points.
        kernel: Any single-output GPyTorch kernel.
        measure: A measure, ``2 x d`` bounds or a torch distribution.
        num_samples: The size of the seeded quasi-random sample, at most 2^20, if the pair has no
            better method. By default it is 4096, with a ``NumericsWarning``.

    Returns:
        ``batch x n`` potentials in the dtype of ``X``, broadcast with the kernel's batch shape.

    Example:
        >>> from botorch_spacefill import DistanceKernel, potential
        >>> potential([[0.0], [0.5]], DistanceKernel(), [[0.0], [1.0]])
        tensor([-0.5000, -0.2500], dtype=torch.float64)
    """
    measure = as_measure(measure)
    X = measure._read(X, batched=True)
    return Embedding(kernel, measure, num_samples).potential(X).to(X.dtype)


def energy(
    kernel: Kernel,
    measure: MeasureLike,
    other: MeasureLike | None = None,
    *,
    num_samples: int | None = None,
) -> Tensor:
    """Return the energy ``E = double integral of K(x, y) dmu(x) dnu(y)``.

    For a GP with this kernel, it is the prior variance of the integral. For the squared MMD
    between two measures, take the energy of their difference, a signed :class:`MixtureMeasure`.

    Args:
        kernel: Any single-output GPyTorch kernel.
        measure: ``mu``: a measure, ``2 x d`` bounds or a torch distribution.
        other: ``nu``, for a mutual energy. By default it is ``mu``.
        num_samples: As in :func:`potential`. The cost is quadratic in it.

    Returns:
        A tensor of the kernel's batch shape; float32 if the kernel and the measures all are.

    Example:
        >>> from botorch_spacefill import DistanceKernel, energy
        >>> round(-energy(DistanceKernel(), [[0, 0], [1, 1]]).item(), 12)  # The mean distance.
        0.521405433165
    """
    measures = [as_measure(m) for m in ((measure,) if other is None else (measure, other))]
    measures[1:] = [aligned(m, measures[0]._description, "other") for m in measures[1:]]
    embedding = Embedding(kernel, measures[0], num_samples)
    value = embedding.energy() if other is None else embedding.mutual_energy(measures[1])
    dtypes = [part.dtype for part in (*measures, *kernel.parameters())]
    return value if torch.float64 in dtypes else value.float()


def embedding_method(
    kernel: Kernel, measure: MeasureLike
) -> Literal["exact", "quadrature", "sampled"]:
    """Tell how the potential and the energy of this pair are computed, without computing them.

    Returns:
        ``"exact"`` for closed forms, finite sums and mixtures of Gaussians, all good to rounding
        error; ``"quadrature"`` if some one-dimensional integral is adaptive (about 1e-10, with a
        warning if it falls short); ``"sampled"`` if quasi-random points replace the measure.

    Example:
        >>> from gpytorch.kernels import MaternKernel
        >>> from botorch_spacefill import embedding_method
        >>> embedding_method(MaternKernel(), [[0, 0], [1, 1]])
        'exact'
        >>> embedding_method(MaternKernel(), torch.distributions.Beta(2.0, 5.0))
        'quadrature'
    """
    return Embedding(kernel, measure, warn=False).method
