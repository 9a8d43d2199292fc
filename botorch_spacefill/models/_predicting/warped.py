"""The posterior of an outcome whose GP is on another scale."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .._callers import ScaledVariance
from .._scales import OutcomeScale, joined
from .deferred import DeferredPosterior
from .posterior import SurrogatePosterior, normal_of


class WarpedPosterior(DeferredPosterior):
    """The distribution of ``h(z)``, for the inverse h of each output's scale and a normal z.

    Its draws, means, variances, quantiles and densities are exact. Its `distribution` is the normal
    one that has its mean and its covariance, for whatever can take no other.

    Args:
        latent: The posterior of z, in float64.
        noise: Variances to add in raw units, which broadcast to `... x q x m`. The sum has no such
            form, so it is taken to be normal, within any limits.
        remake, floor_unit: As in `SurrogatePosterior`.
    """

    def __init__(
        self,
        latent: SurrogatePosterior,
        scales: Sequence[OutcomeScale],
        noise: Tensor | None,
        dtype: torch.dtype,
        remake: Callable[[], Any],
        floor_unit: Tensor | None,
    ) -> None:
        self._latent, self._scales, self._scale = latent, scales, joined(scales)
        self._X, self._has_graph, self._is_mt = latent._X, latent._has_graph, latent._is_mt
        self._noise, self._dtype, self._remake, self._floor_unit = noise, dtype, remake, floor_unit

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._remake()

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @cached_property
    def _moments(self) -> list[Tensor]:
        with torch.set_grad_enabled(self._has_graph):
            moments = self._latent.mean, self._latent.variance
            variance = self._scale.variance(*moments) + (0 if self._noise is None else self._noise)
            variance = variance.to(self._dtype)
            if self._floor_unit is not None:
                variance = ScaledVariance.of(variance, self._floor_unit)
            return [self._scale.mean(*moments).to(self._dtype), variance]

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        with torch.set_grad_enabled(self._has_graph):
            outputs = []
            for j, (mean, covariance) in enumerate(self._latent.joint_moments):
                scale, variance = self._scales[j], covariance.diagonal(dim1=-2, dim2=-1)
                raw = scale.covariance(mean, covariance)
                if self._noise is not None:
                    raw = raw + self._noise[..., j].diag_embed()
                outputs.append((scale.mean(mean, variance).expand(raw.shape[:-1]), raw))
            return normal_of(outputs, self._dtype)

    @property
    def _drawn(self) -> GPyTorchPosterior:
        return self._latent if self._noise is None else GPyTorchPosterior(self.distribution)

    def _outcomes(self, values: Tensor) -> Tensor:
        if self._noise is None:
            return self._scale.inverse(values).to(self._dtype)
        return values.clamp(*values.new_tensor([scale.limits for scale in self._scales]).T)

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._drawn.base_sample_shape

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return self._drawn._extended_shape(sample_shape)

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        normal = self._drawn
        return self._outcomes(
            normal.rsample_from_base_samples(sample_shape, base_samples.to(normal.dtype))
        )

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        return self._outcomes(self._drawn.rsample(sample_shape))

    def quantile(self, value: Tensor) -> Tensor:
        return self._outcomes(self._drawn.quantile(value))

    def density(self, value: Tensor) -> Tensor:
        """Whatever mass lies at a limit has no density."""
        if value.numel() > 1:
            return torch.stack([self.density(each) for each in value])
        if self._noise is not None:
            return self._drawn.density(value)
        mean, variance = self._latent.mean, self._latent.variance
        y = value.to(mean).expand_as(mean)
        scores = (self._scale.forward(y) - mean).square() / variance
        density = (-scores / 2).exp() / (2 * torch.pi * variance).sqrt() * self._scale.slope(y)
        lower, upper = y.new_tensor([scale.limits for scale in self._scales]).T
        return density.nan_to_num(0, 0, 0).where((lower <= y) & (y <= upper), 0).to(self._dtype)


class ScaleTransform(OutcomeTransform):
    """Maps `... x n x m` raw values to a scale, and their noise to first order, as `Log` does."""

    def __init__(self, scale: OutcomeScale) -> None:
        super().__init__()
        self.scale = scale

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        return self.scale.forward(Y), None if Yvar is None else Yvar * self.scale.slope(Y) ** 2

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        raw = self.scale.inverse(Y)
        return raw, None if Yvar is None else Yvar / self.scale.slope(raw) ** 2
