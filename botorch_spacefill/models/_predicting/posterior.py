"""A surrogate's posterior, in raw units."""

from collections.abc import Sequence
from functools import cached_property

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from ..._utils.inputs import check_size
from .._average import Average, Values
from .deferred import DeferredPosterior
from .shared import Split

MAX_JOINT_ENTRIES = 2**29
_BLOCK_ENTRIES = 2**22  # Of the covariances between some points and the data, under all members.


def cost(averages: Sequence[Average]) -> int:
    """Return how many covariances with the data each point needs."""
    return sum(len(member.Z) for member in {p.member for each in averages for p in each.parts})


class SurrogatePosterior(DeferredPosterior):
    """Means and variances take memory in proportion to the points; the rest is formed if needed.

    The variances do not pass through GPyTorch, which would raise the small ones to 1e-10.

    Args:
        Z: `... x q x d` encoded points.
        noise: Variances to add, which broadcast to `... x q x m`.
        shared: Which of the q rows are the same constants in every batch.
    """

    def __init__(
        self,
        averages: Sequence[Average],
        Z: Tensor,
        noise: Tensor,
        dtype: torch.dtype,
        shared: Tensor,
    ) -> None:
        self._averages, self._X, self._noise, self._dtype = averages, Z, noise, dtype
        self._has_graph, self._is_mt = torch.is_grad_enabled(), len(averages) > 1
        self._cost, self._shared = cost(averages), shared
        self._is_plain = all(average.update is None for average in averages)

    def _in_raw_units(self, Z: Tensor, joint: bool) -> list[tuple[Tensor, Tensor]]:
        if joint and self._is_plain and self._shared.any() and not self._shared.all():
            return list(map(Split(Z, self._shared).raw_moments, self._averages))
        values = Values(Z)
        return [average.raw_moments(values, joint) for average in self._averages]

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        Z, outputs = self._X, []
        entries = Z.shape[:-1].numel() * max(self._cost, Z.shape[-2] * len(self._averages))
        remedy = "Evaluate fewer points jointly, or draw paths with `draw_matheron_paths`."
        check_size("The size of the covariances", entries, MAX_JOINT_ENTRIES, remedy)
        with torch.set_grad_enabled(self._has_graph):
            for j, (mean, covariance) in enumerate(self._in_raw_units(Z, joint=True)):
                noise = self._noise[..., j].expand_as(mean).diag_embed()
                covariance = ((covariance + covariance.mT) / 2 + noise).to(self._dtype)
                if self._dtype != torch.float64:  # Rounding must leave it positive definite.
                    covariance.diagonal(dim1=-2, dim2=-1).mul_(
                        1 + Z.shape[-2] * torch.finfo(self._dtype).eps
                    )
                outputs.append(
                    MultivariateNormal(mean.to(self._dtype), to_linear_operator(covariance))
                )
            return (
                MultitaskMultivariateNormal.from_independent_mvns(outputs)
                if self._is_mt
                else outputs[0]
            )

    @cached_property
    def _moments(self) -> list[Tensor]:
        # An update may have batch dimensions, which the points must keep to meet them.
        is_plain = self._is_plain
        with torch.set_grad_enabled(self._has_graph):
            Z, blocks = self._X.flatten(0, -2) if is_plain else self._X, []
            size = max(_BLOCK_ENTRIES // max(self._cost * Z.shape[:-2].numel(), 1), 1)
            for block in Z.split(size, -2):
                pairs = self._in_raw_units(block, joint=False)
                blocks.append([torch.stack(each, -1) for each in zip(*pairs, strict=True)])
            mean, variance = (torch.cat(each, -2) for each in zip(*blocks, strict=True))
            if is_plain:
                mean, variance = (
                    each.unflatten(0, self._X.shape[:-1]) for each in (mean, variance)
                )
            return [mean.to(self._dtype), (variance + self._noise).to(self._dtype)]

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype
