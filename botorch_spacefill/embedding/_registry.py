"""Closed forms that users supply for their own kernels or measures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError
from gpytorch.kernels import Kernel
from torch import Tensor

from ..measures import Measure
from ._formulas.atoms import Atom, Integrator
from ._formulas.form import Form, Term
from ._integrators.choose import plan_form

REGISTERED: dict[type, dict[type, tuple[Callable[..., Tensor], Callable[..., Tensor]]]] = {}


def register_embedding(
    kernel_type: type[Kernel],
    measure_type: type[Measure],
    *,
    potential: Callable[[Tensor, Any, Any], Tensor],
    energy: Callable[[Any, Any], Tensor],
) -> None:
    """Supply closed forms for a kernel class under a class of measures.

    They then serve the kernel everywhere: scaled, in sums, in products over other columns,
    and under mixtures. They take precedence over built-in ones and earlier registrations.
    Under other measures the kernel is integrated as before.

    Args:
        kernel_type: The exact class of the kernel; subclasses are not covered.
        measure_type: A class of measures.
        potential: Maps ``(X, kernel, measure)`` to ``batch x n`` potentials. The float64 points
            and the measure hold only the kernel's active columns.
        energy: Maps ``(kernel, measure)`` to the energy, with the kernel's batch shape.

    Example:
        >>> from gpytorch.kernels import PolynomialKernel
        >>> from botorch_spacefill import GaussianMeasure, energy, register_embedding
        >>> class Affine(PolynomialKernel):
        ...     def __init__(self):
        ...         super().__init__(power=1)
        >>> register_embedding(
        ...     Affine,
        ...     GaussianMeasure,
        ...     potential=lambda X, kernel, measure: X @ measure.mean + kernel.offset,
        ...     energy=lambda kernel, measure: measure.mean @ measure.mean + kernel.offset[0],
        ... )
        >>> round(energy(Affine(), GaussianMeasure([1, 2], [1, 1])).item(), 4)
        5.6931
    """
    for given, base in ((kernel_type, Kernel), (measure_type, Measure)):
        if not (isinstance(given, type) and issubclass(given, base)):
            raise TypeError(f"Expected a subclass of {base.__name__}, but got {given!r}.")
    if not (callable(potential) and callable(energy)):
        raise TypeError("potential and energy must both be functions.")
    REGISTERED.setdefault(kernel_type, {})[measure_type] = (potential, energy)


@dataclass(frozen=True, eq=False)
class Nested(Atom):
    """An atom built on a whole kernel, which numbers the atom's columns from zero."""

    form: Form

    @property
    def batch_shape(self) -> torch.Size:
        return self.form.batch_shape

    @property
    def singular(self) -> bool:
        return self.form.singular

    def lengthscales(self) -> Tensor | None:
        return self.form.lengthscales()

    def gram(self, X: Tensor, Y: Tensor) -> Tensor:
        return self.form.gram(self.pick(X), self.pick(Y))

    def paired(self, X: Tensor, Y: Tensor) -> Tensor:
        return self.form.paired(self.pick(X), self.pick(Y))

    def own_integrator(
        self, measure: Measure, other: Measure | None, depth: int
    ) -> Integrator | None:
        inner = measure._marginal(self.columns)._simplify()
        if other is None:
            integrator = self.inner_integrator(inner, None, depth)
            return integrator._replace(evaluate=lambda X: integrator.evaluate(self.pick(X)))
        return self.inner_integrator(
            inner, inner if other is measure else other._marginal(self.columns), depth
        )

    def inner_integrator(self, measure: Measure, other: Measure | None, depth: int) -> Integrator:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Registered(Nested):
    """A kernel with users' closed forms. `terms` is how it would be read without them."""

    kernel: Kernel
    terms: Sequence[Term]

    def _functions(self, measure: Measure) -> tuple[Callable[..., Tensor], ...] | None:
        registered = REGISTERED.get(type(self.kernel), {})
        given = measure._as_given()
        kinds = type(given).__mro__
        if given is not measure:  # It samples in its own way, so its base class's may not hold.
            sampler = type(given).sample
            kinds = tuple(k for k in kinds if getattr(k, "sample", None) is sampler)
        return next((registered[kind] for kind in kinds if kind in registered), None)

    def _serves(self, measure: Measure) -> bool:
        parts = (part for _, part in measure._as_mixture())
        return bool(self._functions(measure)) or any(self._serves(p._simplify()) for p in parts)

    def fallback(self, measure: Measure | None) -> Sequence[Term] | None:
        served = measure is not None and self._serves(measure._marginal(self.columns)._simplify())
        return None if served else self.terms

    def own_integrator(
        self, measure: Measure, other: Measure | None, depth: int
    ) -> Integrator | None:
        mixed = any(m and m._as_mixture() and not self._functions(m) for m in (measure, other))
        return None if mixed else super().own_integrator(measure, other, depth)

    def inner_integrator(self, measure: Measure, other: Measure | None, depth: int) -> Integrator:
        if (functions := self._functions(measure)) is None or other not in (None, measure):
            return plan_form(self.form, measure, other, depth)
        potential, energy = functions
        measure = measure._as_given()

        def evaluate(X: Tensor | None) -> Tensor:
            if X is None:
                return energy(self.kernel, measure).double().reshape(*self.batch_shape, 1)
            values = potential(X, self.kernel, measure).double()
            if values.shape[-1:] != X.shape[-2:-1]:
                raise BotorchTensorDimensionError(
                    f"The registered potential must return one value per point, but gave shape "
                    f"{tuple(values.shape)} for points of shape {tuple(X.shape)}."
                )
            return values

        return Integrator(evaluate)
