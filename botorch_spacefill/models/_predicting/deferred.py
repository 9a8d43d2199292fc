"""Normal posteriors at many points, which form their covariance matrix only if it is needed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch import Tensor


class DeferredPosterior(GPyTorchPosterior):
    """The means and variances come from `joint` on blocks of points, and all else from the whole.

    Args:
        joint: From `... x q x d` points to their distribution.
    """

    def __init__(
        self, joint: Callable[[Tensor], MultivariateNormal], X: Tensor, block: int
    ) -> None:
        self._joint, self._X, self._block = joint, X.clone(), block
        self._has_graph = torch.is_grad_enabled()
        self._is_mt = isinstance(joint(X[..., :1, :]), MultitaskMultivariateNormal)

    def _at(self, X: Tensor) -> MultivariateNormal:
        with torch.set_grad_enabled(self._has_graph):
            return self._joint(X)

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        return self._at(self._X)

    @cached_property
    def _moments(self) -> list[Tensor]:
        with torch.set_grad_enabled(self._has_graph):
            parts = (GPyTorchPosterior(self._at(X)) for X in self._X.split(self._block, -2))
            # A variance may be a view, which would keep its block's whole matrix alive.
            pairs = [(part.mean, part.variance.clone()) for part in parts]
            return [torch.cat(blocks, -2) for blocks in zip(*pairs, strict=True)]

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        return self._moments[1]

    @property
    def device(self) -> torch.device:
        return self._X.device

    @property
    def dtype(self) -> torch.dtype:
        return self._X.dtype


class DeferredMixturePosterior(DeferredPosterior, GaussianMixturePosterior):
    """The same for an ensemble. These are the attributes that BoTorch's class computes at once."""

    _mixture_mean = _mixture_variance = _mixture_covariance_matrix = None
    _mean: Any = DeferredPosterior.mean
    _variance: Any = DeferredPosterior.variance

    @property
    def _covariance_matrix(self) -> Any:
        return self.distribution.lazy_covariance_matrix
