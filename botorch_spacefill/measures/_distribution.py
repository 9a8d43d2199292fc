"""Torch distributions without a closed form of their own."""

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.utils.sampling import manual_seed
from torch import Tensor
from torch.distributions import Distribution, Transform, TransformedDistribution
from torch.distributions.transforms import _InverseTransform

from ._base import Measure


class SampledDistribution(Measure):
    """Any distribution. Its tensors are buffers, so they follow `to` and `state_dict`."""

    def __init__(self, distribution: Distribution) -> None:
        super().__init__()

        def keep(name: str, tensor: Tensor) -> Tensor:
            self.register_buffer(name, tensor.clone())
            return tensor.detach()

        self.template = map_tensors(distribution, keep)
        self.dim = (distribution.batch_shape + distribution.event_shape).numel()

    def _distribution(self) -> Any:
        return map_tensors(self.template, lambda name, _: self.get_buffer(name).double())

    def _sample(self, n: int, seed: int) -> Tensor:
        with manual_seed(seed):
            return self._distribution().sample((max(n, 1),)).reshape(-1, self.dim)[:n].double()

    def _box(self) -> Tensor:
        on_simplex = self.template.support is torch.distributions.constraints.simplex
        return super()._box().clamp(0, 1) if on_simplex else super()._box()


class Line(SampledDistribution):
    """The law of scale * z + shift, for a scalar z with a density. It integrates by quadrature."""

    scale: Tensor
    shift: Tensor
    _known: tuple[Any, Any] = (None, None)

    def __init__(self, distribution: Distribution, scale: Any = 1.0, shift: Any = 0.0) -> None:
        super().__init__(distribution)
        for name, value in (("scale", scale), ("shift", shift)):
            value = torch.as_tensor(value, dtype=torch.float64, device=self.device)
            self.register_buffer(name, value.reshape(()).clone())

    def _landmarks(self, distribution: Any) -> tuple[float, float, float, float, float | None]:
        """Return the ends of z's support, a point in its bulk, its spread and any pole."""
        key = [buffer.tolist() for buffer in self.buffers()]  # Loading a state changes them.
        if self._known[0] == key:
            return self._known[1]
        levels = self.scale.new_tensor([0.25, 0.5, 0.75], dtype=torch.float64)
        try:
            quartiles = distribution.icdf(levels)
        except NotImplementedError:
            with manual_seed(0):
                quartiles = distribution.sample((255,)).quantile(levels)
        first, median, third = quartiles.tolist()
        ends, spread = _support(distribution, levels), third - first
        self._known = key, (*ends, median, spread, _pole(distribution, *ends, spread, levels))
        return self._known[1]

    def _nodes(self, cuts: Tensor, level: int, singular: bool = False) -> tuple[Tensor, Tensor]:
        """Return a tanh-sinh rule of step 2^-level on each piece between the `... x k` cuts.

        The nodes are offsets from the first cut, which keeps those close to it exact. Along the
        last axis of both results, nodes 0, 2, 4, ... form the rule of the level before, and the
        final node carries whatever mass floating point cannot resolve at a pole of the density.
        """
        distribution = self._distribution()
        lower, upper, centre, spread, pole = self._landmarks(distribution)
        cuts = (cuts - self.shift) / self.scale
        # The cut in the bulk steps aside, since a piece of no length would hide a gradient.
        bulk = centre + (cuts[..., :1] == centre).double() * spread / 8
        limits = [torch.full_like(bulk, end) for end in (lower, upper) if math.isfinite(end)]
        ends = torch.cat([cuts.clamp(lower, upper), bulk.clamp(lower, upper), *limits], -1)
        ends = ends.sort(-1).values[..., None]

        reach = 5 if singular or pole is not None else 3.25  # To 1e-101 or 1e-18 of the ends.
        t = torch.arange(-reach, reach, 2.0**-level, dtype=cuts.dtype, device=cuts.device)
        exponent, slope = math.pi * t.sinh(), math.pi * t.cosh() * 2.0**-level
        rising, falling = exponent.sigmoid(), (-exponent).sigmoid()
        left, right = ends[..., :-1, :], ends[..., 1:, :]
        steps = (right - left) * torch.where(t < 0, rising, -falling)
        pieces = [(torch.where(t < 0, left, right), steps, (right - left) * rising * falling)]
        tail = spread * exponent.exp()
        if lower == -math.inf:
            pieces.append(torch.broadcast_tensors(ends[..., :1, :], -tail, tail))
        if upper == math.inf:
            pieces.append(torch.broadcast_tensors(ends[..., -1:, :], tail, tail))
        anchors, steps, lengths = (torch.cat(parts, -2) for parts in zip(*pieces, strict=True))

        # Nodes that round onto an end of the support are moved just inside it.
        inside = math.nextafter(lower, upper) + 1e-300, math.nextafter(upper, lower) - 1e-300
        z = (anchors + steps).clamp(*inside)
        offsets = anchors - cuts[..., :1, None] + steps
        with torch.no_grad():
            usable = (distribution.log_prob(z).abs() < 700) & ((offsets != 0) | (not singular))
        density = distribution.log_prob(torch.where(usable, z, centre)).exp()
        weights = torch.where(usable, density * lengths * slope, 0.0).flatten(-2)
        # Unused nodes go to a spot where any integrand is finite.
        spare = bulk.clamp(lower, upper) - cuts[..., :1]
        offsets = torch.where(usable, offsets, spare[..., None])
        rest = (1 - weights.sum(-1, keepdim=True)) * (pole is not None)
        last = spare if pole is None else pole - cuts[..., :1]
        offsets = torch.cat([offsets.flatten(-2), last], -1)
        return offsets * self.scale, torch.cat([weights, rest], -1)

    def _sample(self, n: int, seed: int) -> Tensor:
        return Measure._sample(self, n, seed)

    def _quantile(self, u: Tensor) -> Tensor:
        try:
            z = self._distribution().icdf(u if self.scale > 0 else 1 - u)
            return z * self.scale + self.shift
        except NotImplementedError:
            # Invert a table of the distribution function, good to about 1e-5 in probability.
            points, weights = (part.detach().cpu().numpy() for part in self._rule(9))
            order = np.argsort(points)
            order = order[weights[order] > 0]
            levels = weights[order].cumsum() - weights[order] / 2
            values = np.interp(u.detach().cpu().numpy(), levels, points[order])
            return u.new_tensor(values).clamp(*self._box().detach())

    def _rule(self, level: int) -> tuple[Tensor, Tensor]:
        lower, _, centre, *_ = self._landmarks(self._distribution())
        origin = self.shift.double()[None] + self.scale * (lower if lower == 0 else centre)
        offsets, weights = self._nodes(origin, level)
        return origin + offsets, weights

    def _box(self) -> Tensor:
        ends = self.scale.new_tensor(
            _support(self._distribution(), self.scale), dtype=torch.float64
        )
        return (ends * self.scale + self.shift).sort().values[:, None]

    def _moments(self) -> tuple[Tensor, Tensor]:
        distribution = self._distribution()
        try:
            mean = distribution.mean * self.scale + self.shift
            variance = distribution.variance * self.scale**2
        except NotImplementedError:
            points, weights = self._rule(6)
            mean = weights @ points
            variance = weights @ (points - mean) ** 2
        return mean.reshape(1), variance.reshape(1, 1)

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        return Line(self._distribution(), self.scale * scale, self.shift * scale + shift)


class _Inverse(_InverseTransform):
    def __getstate__(self) -> dict[str, Any]:
        return vars(self)  # Torch's own would lose the transform when copied.


def map_tensors(value: Any, function: Callable[[str, Tensor], Tensor], name: str = "of") -> Any:
    """Copy a distribution with `function(name, tensor)` for each floating-point tensor in it."""
    if isinstance(value, Tensor):
        return function(name, value) if value.is_floating_point() else value
    if isinstance(value, list):
        return [map_tensors(item, function, f"{name}_{i}") for i, item in enumerate(value)]
    if not isinstance(value, Distribution | Transform):
        return value
    if isinstance(value, _InverseTransform):
        return _Inverse(map_tensors(value.inv, function, name))
    result = copy.copy(value)
    for key, item in vars(value).items():
        if key != "_inv":  # Only a cache.
            vars(result)[key] = map_tensors(item, function, f"{name}_{key.lstrip('_')}")
    if isinstance(result, Distribution):
        result._validate_args = False
    return result


def _support(distribution: Any, like: Tensor) -> tuple[float, float]:
    if type(distribution) is TransformedDistribution:
        # Its declared support is the whole range of its last transform, often too wide.
        ends = like.new_tensor(_support(distribution.base_dist, like), dtype=torch.float64)
        for transform in distribution.transforms:
            ends = transform(ends)
        return min(ends.tolist()), max(ends.tolist())
    lower = getattr(distribution.support, "lower_bound", -math.inf)
    upper = getattr(distribution.support, "upper_bound", math.inf)
    with torch.no_grad():
        return float(lower), float(upper)


def _pole(
    distribution: Any, lower: float, upper: float, spread: float, like: Tensor
) -> float | None:
    """Return an end at which the density is unbounded; the upper one is the harder to resolve."""
    for end, inward in ((upper, -spread), (lower, spread)):
        if math.isfinite(end):
            probes = like.new_tensor([end + 1e-10 * inward, end + 1e-6 * inward])
            near, far = distribution.log_prob(probes).tolist()
            if near > far + 1e-3:
                return end
    return None
