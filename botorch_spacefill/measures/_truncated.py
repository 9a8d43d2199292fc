"""The normal law restricted to a box."""

import math
from typing import Any, ClassVar

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._utils.random import seeded, substream
from ._base import Measure
from ._composite import ProductMeasure
from ._distribution import Line
from ._gaussian import GaussianMeasure

_PROPOSALS = 2**14
_LEAST_ACCEPTANCE = 1 / 128  # Below this, chains are quicker than rejection.
_CHAINS, _BURN_IN, _THINNING = 1024, 500, 20


class TruncatedGaussian(Measure):
    """N(mean, covariance) given that the point lies within `2 x d` bounds, which may be infinite.

    Independent columns are integrated by quadrature. Correlated ones are sampled: by rejection, or
    if the box has little mass by BoTorch's Markov chains, whose law is approximate.
    """

    mean: Tensor
    covariance: Tensor
    bounds: Tensor

    def __init__(self, mean: Tensor, covariance: Tensor, bounds: Tensor) -> None:
        super().__init__()
        self.dim = len(mean)
        for name, value in (("mean", mean), ("covariance", covariance), ("bounds", bounds)):
            self.register_buffer(name, value.clone())

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        state.setdefault(f"{prefix}bounds", self.bounds)  # Version 1 did not store them.
        super()._load_from_state_dict(state, prefix, *args)

    def _box(self) -> Tensor:
        return self.bounds.double()

    def _simplify(self) -> Measure:
        normal = GaussianMeasure(self.mean, self.covariance)
        if len(normal._blocks()) < self.dim:
            return self
        columns = zip(self.mean, normal._deviations(), *self._box(), strict=True)
        return ProductMeasure(*(Line(_TruncatedNormal(*column)) for column in columns))._simplify()

    def _quantile(self, u: Tensor) -> Tensor:
        simple = self._simplify()
        return super()._quantile(u) if simple is self else simple._quantile(u)

    def _unfollowed(self) -> list[Tensor]:
        return list(self.buffers()) if self._simplify() is self else []

    def _sample(self, n: int, seed: int) -> Tensor:
        if (simple := self._simplify()) is not self:
            return simple._sample(n, seed)
        with torch.no_grad():
            normal, (lower, upper) = GaussianMeasure(self.mean, self.covariance), self._box()
            found: list[Tensor] = []
            while not found or sum(map(len, found)) < n:
                X = normal._sample(_PROPOSALS, substream(seed, len(found)))
                found.append(X[((lower <= X) & (upper >= X)).all(1)])
                if len(found[0]) < _LEAST_ACCEPTANCE * _PROPOSALS:
                    return self._from_chains(n, seed)
            return torch.cat(found)[:n]

    def _from_chains(self, n: int, seed: int) -> Tensor:
        from botorch.utils.probability import LinearEllipticalSliceSampler  # Slow to import.

        mean, (lower, upper) = self.mean.double(), self._box()
        identity = torch.eye(self.dim, dtype=torch.float64, device=self.device)
        rows, limits = torch.cat([-identity, identity]), torch.cat([-lower, upper])
        # The sampler's own search for a start fails in an unbounded region.
        margin = torch.minimum((upper - lower) / 2, self.covariance.double().diagonal().sqrt() / 8)
        with seeded(seed, self.device):
            sampler = LinearEllipticalSliceSampler(
                inequality_constraints=(rows[limits.isfinite()], limits[limits.isfinite(), None]),
                interior_point=mean.clamp(lower + margin, upper - margin),
                mean=mean,
                covariance_matrix=self.covariance.double(),
                burnin=_BURN_IN,
                thinning=_THINNING,
                num_chains=_CHAINS,
            )
            return sampler.draw(n // _CHAINS + 1)[:n].clamp(lower, upper)


class _TruncatedNormal(Distribution):
    """One column, with the density ``phi((x - loc) / scale) / (scale * mass)`` on [low, high]."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> None:
        super().__init__(validate_args=False)
        self.loc, self.scale, self.low, self.high = loc.double(), scale, low, high
        if not self._mass().abs() > 1e-300:
            raise UnsupportedError(
                "The bounds of this TruncatedMultivariateNormal hold no mass in float64. Widen "
                "them, or move them nearer to its mean."
            )

    @property
    def support(self) -> Any:
        return constraints.interval(self.low, self.high)

    def _side(self) -> float:
        """Return -1 to count mass from the right, which keeps its digits in the right tail."""
        return -1.0 if self.low > self.loc else 1.0

    def _tail(self, end: Tensor) -> Tensor:
        if end.isinf():
            return (self._side() * end.detach() > 0).double()
        return (self._side() * (self.loc - end) / self.scale / math.sqrt(2)).erfc() / 2

    def _mass(self) -> Tensor:
        """Return the mass between the ends, times `_side`."""
        return self._tail(self.high) - self._tail(self.low)

    def log_prob(self, value: Tensor) -> Tensor:
        normaliser = (self.scale * self._mass().abs() * math.sqrt(2 * math.pi)).log()
        return -(((value - self.loc) / self.scale) ** 2) / 2 - normaliser

    def icdf(self, value: Tensor) -> Tensor:
        normal = torch.special.ndtri(self._tail(self.low) + value * self._mass())
        return (self.loc + self._side() * self.scale * normal).clamp(self.low, self.high)
