"""Carry a measure through a model's input transform, and embed it with the model's kernel."""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.models.transforms.input import AffineInputTransform, Log10, Warp
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from ..._utils.classes import CALL, behaves_as
from ...embedding._embedding import DEFAULT_SAMPLES, Embedding
from ...embedding._expand import expand
from ...measures import (
    DiscreteMeasure,
    GaussianMeasure,
    Measure,
    MixtureMeasure,
    ProductMeasure,
    UniformMeasure,
)
from ...measures._support import integration_nodes
from .process import Process, leaves, snapshot

NODES_PER_INPUT = 129

Map = Callable[[Tensor], Tensor]
Warn = Callable[[str], None]


class ModelEmbedding:
    """An `Embedding` of a measure given in the user's units, for points in the kernel's.

    Measures have no batch shape, so a batched transform gets one embedding for each element.
    """

    def __init__(self, process: Process, measure: Measure, num_samples: int | None = None) -> None:
        if measure.dim != process.dim:
            raise BotorchTensorDimensionError(
                f"The measure has dimension {measure.dim}, but the model has {process.dim} inputs."
            )
        self.process, self.measure = process, measure._simplify()
        self._num_samples = num_samples or DEFAULT_SAMPLES
        self.form = form = expand(process.kernel, process.X.shape[-1])
        form.require_bounded("Integrating a model")
        self.gram, self.diagonal = form.gram, form.diagonal

        self._shape = process.transform(process.X.new_zeros(1, measure.dim)).shape[:-2]
        if self._shape.numel() == 1:
            self._shape = torch.Size()
            self._parts = [Embedding(form, self._push(()), num_samples)]
        else:
            self._shape = torch.broadcast_shapes(self._shape, form.batch_shape)
            self._parts = [
                Embedding(_member(process.kernel, self._shape, i), self._push(i), num_samples)
                for i in itertools.product(*map(range, self._shape))
            ]

    def potential(self, Z: Tensor) -> Tensor:
        if not self._shape:
            return self._parts[0].potential(Z)
        batch = torch.broadcast_shapes(Z.shape[:-2], self._shape)
        # Where the transform's batch has size one, that of Z may be larger.
        axes = [axis - len(self._shape) - 2 for axis, size in enumerate(self._shape) if size > 1]
        front = list(range(len(axes)))
        Z = Z.expand(*batch, -1, -1).movedim(axes, front)
        slices = zip(self._parts, Z.flatten(0, front[-1]), strict=True)
        values = torch.stack([part.potential(points) for part, points in slices])
        return values.reshape(Z.shape[:-1]).movedim(front, [axis + 1 for axis in axes])

    def energy(self) -> Tensor:
        energies = [part.energy() for part in self._parts]
        return torch.stack(energies).reshape(self._shape) if self._shape else energies[0]

    def prior_mean(self) -> Tensor:
        """Return the `batch` integral of the mean function."""
        mean = self.process.mean
        if behaves_as(mean, ZeroMean, CALL) or behaves_as(mean, ConstantMean, CALL):
            return self.measure._mass() * mean(self.process.X.new_zeros(1, 1))[..., 0]
        if behaves_as(mean, LinearMean, CALL):
            rules = [part.measure._linear_rule() for part in self._parts]
        else:
            found = [integration_nodes(part.measure, self._num_samples) for part in self._parts]
            rules = [(nodes.points, nodes.weights) for nodes, _ in found]
            if not all(whole for _, whole in found):
                _warn(f"The mean {type(mean).__name__} is averaged over {len(rules[0][1])} points.")
        points, weights = (
            torch.stack(parts).unflatten(0, self._shape or (1,)).to(self.process.X)
            for parts in zip(*rules, strict=True)
        )
        if not self._shape:
            points, weights = points[0], weights[0]
        return (mean(points) * weights).sum(-1)

    def _push(self, index: tuple[int, ...]) -> Measure:
        def transform(X: Tensor) -> Tensor:
            Z = self.process.transform(X)
            return Z.expand(*self._shape, -1, -1)[index] if index else Z.reshape(Z.shape[-2:])

        steps = leaves(self.process.input_transform)
        return push(self.measure, steps, transform, self._num_samples, _warn)


def push(
    measure: Measure, steps: list[Any], transform: Map, num_samples: int, warn: Warn
) -> Measure:
    """Return the distribution of `transform(x)`, where `transform` applies these input transforms.

    `warn` is told of each approximation.
    """
    steps = [step for step in steps if step.transform_on_eval]
    if not steps:
        return measure
    if not all(_is(step, AffineInputTransform, Log10, Warp) for step in steps):
        return _push_points(measure, transform, num_samples, warn)
    bent = torch.zeros(measure.dim, dtype=torch.bool, device=measure.device)
    for step in steps:
        if not _is(step, AffineInputTransform):
            bent[step.indices] = True
    return _push_columns(measure, transform, bent, num_samples, warn)


def _push_columns(
    measure: Measure, transform: Map, bent: Tensor, num_samples: int, warn: Warn
) -> Measure:
    """Push through a transform that acts on each column alone, affinely where not `bent`."""
    measure = measure._simplify()
    if components := measure._as_mixture():
        parts = [_push_columns(part, transform, bent, num_samples, warn) for _, part in components]
        return MixtureMeasure(parts, [weight for weight, _ in components])
    continuous = measure._is_parametric()
    if continuous and not bent.any():
        sample = measure._sample(8, 0).detach()
        centre, span = sample[0], sample.abs().amax(0)
        other = centre + torch.where(span > 0, span, 1.0)
        low, high = _finite(transform(torch.stack([centre, other])))
        # Centring first keeps the digits of a narrow box far from the origin.
        centred = measure._affine(torch.ones_like(centre), -centre)
        return centred._affine((high - low) / (other - centre), low)
    if continuous and measure.dim == 1:
        rule = np.stack(np.polynomial.legendre.leggauss(NODES_PER_INPUT)) / 2
        nodes, weights = torch.from_numpy(rule).to(measure.device)
        Z = _finite(transform(measure._quantile(nodes[:, None] + 0.5)))
        # The image may be uniform or normal, as under Log10 that of a log scale or log-normal is.
        # A Warp at its initial parameters is straight too, but that would lose their gradient.
        if not Z.requires_grad:
            if line := _straight_line(nodes, Z):
                middle, width = line
                return UniformMeasure(torch.stack([middle - width / 2, middle + width / 2]))
            if line := _straight_line(torch.special.ndtri(nodes + 0.5), Z):
                return GaussianMeasure(line[0], line[1] ** 2)
        warn(f"An input with a non-affine transform is summed over {NODES_PER_INPUT} Gauss nodes.")
        return DiscreteMeasure(Z, measure._guard(weights))

    factors = measure._lines() if continuous else [part for part, _ in measure._as_product()]
    if not factors:
        # Levels go through the transform itself, as the data did, so that equal codes stay equal.
        return _push_points(measure, transform, num_samples, warn)
    pushed, start = [], 0
    for factor in factors:
        columns = slice(start, start := start + factor.dim)

        def restricted(X: Tensor, columns: slice = columns) -> Tensor:
            return transform(pad(X, (columns.start, measure.dim - columns.stop)))[:, columns]

        pushed.append(_push_columns(factor, restricted, bent[columns], num_samples, warn))
    return ProductMeasure(*pushed)


def _straight_line(nodes: Tensor, Z: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the middle and the absolute slope of Z, if it is affine in these symmetric nodes."""
    middle, slope = (Z[-1] + Z[0]) / 2, (Z[-1] - Z[0]) / (2 * nodes[-1])
    straight = (middle + slope * nodes[:, None] - Z).abs().max() <= 1e-12 * slope.abs()
    return (middle, slope.abs()) if straight else None


def _push_points(measure: Measure, transform: Map, num_samples: int, warn: Warn) -> Measure:
    points, whole = integration_nodes(measure, num_samples)
    if not whole:
        warn(f"The measure goes through the input transform as {len(points.points)} samples.")
    return DiscreteMeasure(_finite(transform(points.points)), points.weights)


def _finite(Z: Tensor) -> Tensor:
    if not Z.isfinite().all():
        raise InputDataError(
            "The model's input transform is not finite on all of the measure's support. Check "
            "the bounds, and that inputs to Log10 are positive."
        )
    return Z


def _is(step: Module, *kinds: type) -> bool:
    """Return whether a transform does what one of these classes does, overriding nothing."""
    methods = (*CALL, "transform", "_transform", "_untransform")
    return any(behaves_as(step, kind, methods) for kind in kinds)


def _member(kernel: Kernel, shape: torch.Size, index: tuple[int, ...]) -> Kernel:
    """Return one element of a batched kernel. GPyTorch's indexing would mangle `active_dims`."""
    kernel = snapshot(kernel)
    for part in kernel.modules():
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


def _warn(message: str) -> None:
    message += " The integral is approximate, and its variance leaves that error out."
    warnings.warn(message, NumericsWarning, stacklevel=2)
