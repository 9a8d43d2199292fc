"""What a measure can say of itself in plain values. `Measure` adds what takes other measures."""

from typing import Protocol

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._utils.random import sobol
from .._utils.rounding import same, snap

MASS_TOLERANCE = 1e-5  # Wide enough for weights that were normalised in float32.


class NormalForm(Protocol):
    """What the closed forms read from a normal distribution."""

    mean: Tensor

    def _variances(self) -> Tensor: ...

    def _root(self) -> Tensor: ...


class Facts(torch.nn.Module):
    """The first half of the protocol of a measure. Tensors are float64.

    A built-in measure sets `dim` and writes `_quantile` or `_sample`. Every other method has a
    default that is correct for a probability measure, though it may lead to sampled integrals.
    Override those that you know better.
    """

    dim: int

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the measure's parameters, and of the points drawn from it."""
        return next((b.dtype for b in self.buffers() if b.is_floating_point()), torch.float64)

    @property
    def device(self) -> torch.device:
        """The device of the measure's parameters."""
        return next((buffer.device for buffer in self.buffers()), torch.device("cpu"))

    @property
    def mass(self) -> float:
        """The total mass: 1 unless weights say otherwise."""
        return 1.0

    # 1. Drawing points.

    def _sample(self, n: int, seed: int) -> Tensor:
        if type(self)._quantile is Facts._quantile:
            raise NotImplementedError(f"{type(self).__name__} cannot be sampled.")
        return self._quantile(sobol(n, self.dim, seed, self.device))

    def _quantile(self, u: Tensor) -> Tensor:
        """Map `n x d` uniform points to points of this measure."""
        # A measure without such a map gives a sample in random order. That is enough for the
        # products and mixtures that call this.
        return self._sample(len(u), int(u[:1].sum() * 2**30))[u[:, 0].argsort()]

    def _keep_samples(self) -> None:
        """Let it remember its latest samples. Only for a private copy, which stays as it is."""

    def _is_costly(self) -> bool:
        """Return whether each point takes many calls of a user's function."""
        return False

    def _frugal_sample(self, n: int, seed: int) -> Tensor:
        """As `_sample`, with fewer such calls. It is good enough for a design, not an integral."""
        return self._sample(n, seed)

    def _unfollowed(self) -> list[Tensor]:
        """Return its own parameters to which its samples carry no gradient."""
        return []

    # 2. The mass.

    def _mass(self) -> Tensor:
        """Return `mass` with its gradient."""
        return torch.tensor(self.mass, dtype=torch.float64, device=self.device)

    def _signed(self) -> bool:
        """Return whether any of its weights is negative."""
        return False

    def _check_probability(self, what: str) -> None:
        if self._signed() or abs(self.mass - 1) > MASS_TOLERANCE:
            fault = "has negative weights" if self._signed() else f"has total mass {self.mass:g}"
            raise InputDataError(
                f"{what} needs a probability measure, but this one {fault}. "
                "Use non-negative weights that sum to one."
            )

    # 3. The support.

    def _box(self) -> Tensor:
        """Return `2 x d` bounds of the support, which may be infinite."""
        ends = torch.tensor([[-torch.inf], [torch.inf]], dtype=torch.float64, device=self.device)
        return ends.expand(2, self.dim)

    def _freedom(self) -> int:
        """Return the least dimension of a set that has mass."""
        return self.dim

    def _boxes_around(self, X: Tensor) -> Tensor | None:
        """Return `2 x n x d` boxes within the support, each the nearest to a row of X, if known."""
        return self._box()[:, None].expand(2, *X.shape) if self._is_parametric() else None

    def _contains(self, X: Tensor, given: float) -> Tensor:
        """Return which of `n x d` points of precision `given` are not known to lie outside it."""
        nearest = X.clamp(*self._box().detach())
        return same(X, nearest, given).all(1)

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        """Put back the levels and atoms that `n x d` points of precision `given` are copies of."""
        X, (lower, upper) = X.clone(), self._box().detach()
        for column in (lower == upper).nonzero()[:, 0].tolist():
            X[:, column] = snap(X[:, column], lower[[column]], given)
        return X

    def _blocks(self) -> list[list[int]]:
        """Partition the columns into the smallest groups known to be independent."""
        return [list(range(self.dim))]

    # 4. The form, which selects the formulas. Ask these of a simplified measure.

    def _as_gaussian(self) -> NormalForm | None:
        """Return this measure if it is a normal distribution."""
        return None

    def _is_solid_box(self) -> bool:
        """Return whether it is one uniform box, with a positive width in every column."""
        return False

    def _is_parametric(self) -> bool:
        """Return whether it is one box, normal distribution or scalar density.

        `_affine` keeps those exact, and in one dimension they have smooth quantiles.
        """
        return False

    def _needs_quadrature(self) -> bool:
        """Return whether it is a scalar density, which only adaptive quadrature can integrate."""
        return False
