"""The normal distribution restricted to a box."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..._storage.measures import add_bounds
from ..._utils.random import sobol, substream
from .._base import Measure
from .._composite import ProductMeasure
from .._gaussian import GaussianMeasure
from .line import Line

_PROPOSALS = 2**14
_LEAST_ACCEPTANCE = 1 / 128  # Below this, chains are quicker than rejection.
_SWEEPS = 50  # Few, as the chains start close to their target and only need to move apart.


class TruncatedGaussian(Measure):
    """N(mean, covariance) given that the point lies within `2 x d` bounds, which may be infinite.

    Independent columns are integrated by quadrature. Correlated ones are sampled: by rejection, or
    if the box has little mass by Markov chains, whose distribution is approximate.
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
        add_bounds(state, prefix, self.bounds)
        super()._load_from_state_dict(state, prefix, *args)

    def _box(self) -> Tensor:
        return self.bounds.double()

    def _normal(self) -> GaussianMeasure:
        return GaussianMeasure(self.mean, self.covariance)

    def _is_correlated(self) -> bool:
        return len(self._normal()._blocks()) < self.dim

    def _simplify(self) -> Measure:
        if self._is_correlated():
            return self
        columns = zip(self.mean, self._normal()._deviations(), *self._box(), strict=True)
        normals = [_TruncatedNormal(*column) for column in columns]
        _check_mass(torch.stack([each.mass for each in normals]).min() > 1e-300)
        return ProductMeasure(*map(Line, normals))._simplify()

    def _quantile(self, u: Tensor) -> Tensor:
        simple = self._simplify()
        return super()._quantile(u) if simple is self else simple._quantile(u)

    def _unfollowed(self) -> list[Tensor]:
        return list(self.buffers()) if self._is_correlated() else []

    def _sample(self, n: int, seed: int) -> Tensor:
        if (simple := self._simplify()) is not self:
            return simple._sample(n, seed)
        with torch.no_grad():
            normal, (lower, upper) = self._normal(), self._box()
            found: list[Tensor] = []
            while not found or sum(map(len, found)) < n:
                X = normal._sample(_PROPOSALS, substream(seed, len(found)))
                found.append(X[((lower <= X) & (upper >= X)).all(1)])
                if len(found[0]) < _LEAST_ACCEPTANCE * _PROPOSALS:
                    return self._from_chains(n, seed)
            return torch.cat(found)[:n]

    def _from_chains(self, n: int, seed: int) -> Tensor:
        """Start chains near the target by importance sampling, then move them by Gibbs sweeps.

        Given the others, column j is normal with variance ``1 / Q_jj`` and mean
        ``x_j - (Q (x - mean))_j / Q_jj``, where Q is the inverse of the covariance.
        """
        rng, mean, (lower, upper) = np.random.default_rng(seed), self.mean.double(), self._box()
        X, weights = self._propose(_PROPOSALS, seed)
        X = X[rng.choice(len(X), n, p=weights.cpu().numpy())]
        precision = torch.linalg.inv(self.covariance.double())
        for j in np.tile(np.arange(self.dim), _SWEEPS):
            centre = X[:, j] - (X - mean) @ precision[j] / precision[j, j]
            column = _TruncatedNormal(centre, precision[j, j].rsqrt(), lower[j], upper[j])
            X[:, j] = column.icdf(X.new_tensor(rng.random(n)))
        return X

    def _propose(self, n: int, seed: int) -> tuple[Tensor, Tensor]:
        """Draw each column within its bounds given those before it, the most confined first.

        A point's weight is the product of the masses that the bounds left its columns.
        """
        mean, covariance, box = self.mean.double(), self.covariance.double(), self._box()
        order = _TruncatedNormal(mean, covariance.diagonal().sqrt(), *box).mass.argsort()
        root, u = torch.linalg.cholesky(covariance[order][:, order]), sobol(n, self.dim, seed)
        X, normal, logarithm = *mean.new_zeros(2, n, self.dim), mean.new_zeros(n)
        for place, j in enumerate(order.tolist()):
            centre = mean[j] + normal @ root[place]
            column = _TruncatedNormal(centre, root[place, place], *box[:, j])
            X[:, j] = column.icdf(u[:, place].to(X))
            normal[:, place] = (X[:, j] - centre) / root[place, place]
            logarithm += column.mass.log()
        _check_mass(logarithm.isfinite().any())
        return X, logarithm.softmax(0)


def _check_mass(has_mass: Tensor) -> None:
    if not has_mass:
        raise UnsupportedError(
            "The bounds of this TruncatedMultivariateNormal hold no mass in float64. Widen them, "
            "or move them nearer to its mean."
        )


class _TruncatedNormal(Distribution):
    """The density ``phi((x - loc) / scale) / (scale * mass)`` on [low, high], elementwise."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, loc: Tensor, scale: Tensor, low: Tensor, high: Tensor) -> None:
        super().__init__(loc.shape, validate_args=False)
        self.loc, self.scale, self.low, self.high = loc.double(), scale, low, high

    @property
    def support(self) -> Any:
        return constraints.interval(self.low, self.high)

    @property
    def mass(self) -> Tensor:
        return (self._tail(self.high) - self._tail(self.low)).abs()

    @property
    def _side(self) -> Tensor:
        """-1 to count mass from the right, which keeps its digits in the right tail; else 1."""
        return 1 - 2 * (self.low > self.loc).double()

    def _tail(self, end: Tensor) -> Tensor:
        # An infinite end stays out of the arithmetic, where it would make gradients NaN.
        z = (torch.where(end.isinf(), 0.0, end) - self.loc) / self.scale
        finite = (-self._side * z / math.sqrt(2)).erfc() / 2
        return torch.where(end.isinf(), (self._side * end.detach() > 0).double(), finite)

    def log_prob(self, value: Tensor) -> Tensor:
        normaliser = (self.scale * self.mass * math.sqrt(2 * math.pi)).log()
        return -(((value - self.loc) / self.scale) ** 2) / 2 - normaliser

    def icdf(self, value: Tensor) -> Tensor:
        normal = torch.special.ndtri(self._tail(self.low) + self._side * value * self.mass)
        # Where the mass underflows, all of it lies at the nearer end.
        normal = torch.where(normal.isfinite(), normal, 0.0)
        return (self.loc + self._side * self.scale * normal).clamp(self.low, self.high)
