"""Best linear unbiased prediction: the algebra behind quadrature rules, the BLUE and the IMSPE."""

import scipy  # Its optimisers, which are slow to import, load on first use.
import torch
from botorch.exceptions import InputDataError
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..inputs import TensorLike, as_tensor, broadcast_batches, check_size
from .cholesky import cholesky

MAX_KRIGING_POINTS = 10_000
MAX_GRAM_ENTRIES = 2**27

_INDEFINITE = (
    "The kernel is not positive definite on these points. One that is only conditionally so, such "
    "as DistanceKernel, needs a measure to integrate against and a trend with a constant."
)


class Kriging:
    """Minimises ``w'(K + noise)w - 2 w'cross`` subject to ``trend' w = target``, in float64.

    The weights are a solution of the constraints plus a step in their null space. Only K's
    restriction to that space is factorised, so K may be conditionally positive definite, and
    the reduced kernel would give the same matrix. Batch shapes broadcast.

    Args:
        gram: `batch x n x n`, without noise.
        trend: `batch x n x p` values of the trend functions; p may be 0, and columns dependent.
        noise: `batch x n` variances.
        active: `batch x n` mask; the other nodes get no weight.
        warn: Whether to warn when jitter is needed.
    """

    def __init__(
        self,
        gram: Tensor,
        trend: Tensor,
        noise: Tensor | None = None,
        active: Tensor | None = None,
        *,
        warn: bool = True,
    ) -> None:
        n = gram.shape[-1]
        if not (gram.isfinite().all() and trend.isfinite().all()):
            raise InputDataError("The kernel or the trend overflows at these points. Rescale them.")
        noise = gram.new_zeros(n) if noise is None else noise
        active = torch.ones_like(noise, dtype=torch.bool) if active is None else active
        self.gram, self.trend, self.noise, self.active = gram, trend, noise, active
        # Rows are scaled to order one, so that neither the kernel's scale nor one very noisy
        # node costs digits. The answers do not depend on these scales, hence no gradient.
        size = gram.detach().abs().amax((-2, -1))[..., None] if n else 1.0
        size = size + noise.detach()
        self._rows = (active * torch.where(size > 0, size, 1.0).rsqrt())[..., None]
        scaled = (gram + torch.diag_embed(noise)) * self._rows * self._rows.mT
        self._gram = scaled + torch.diag_embed((~active).to(gram.dtype))
        norms = (self._rows * trend).detach().norm(dim=-2, keepdim=True)
        self._columns = 1 / torch.where(norms > 0, norms, 1.0)
        self._trend = self._rows * trend * self._columns
        self._inverse = torch.linalg.pinv(self._trend, rtol=1e-12)
        restricted = self._project(self._project(self._gram).mT)
        try:
            self._factor = cholesky(restricted + self._trend @ self._inverse, warn=warn)
        except NotPSDError:
            raise NotPSDError(_INDEFINITE) from None

    def _project(self, columns: Tensor) -> Tensor:
        return columns - self._trend @ (self._inverse @ columns)

    def unbiased(self, target: Tensor) -> Tensor:
        """Return some `batch x n x k` weights that meet `batch x p x k` targets."""
        target = target * self._columns.mT
        weights = self._inverse.mT @ target
        # Nearly dependent columns amplify rounding, which one correction removes.
        weights = weights + self._inverse.mT @ (target - self._trend.mT @ weights)
        if ((self._trend.mT @ weights - target).norm(dim=-2) > 1e-6 * target.norm(dim=-2)).any():
            raise InputDataError(
                "No weights on these nodes integrate the trend exactly. Add nodes (a constant "
                "needs one, a linear trend d + 1 in general position, and non-negative weights "
                "need them around the mean), or choose a simpler trend."
            )
        return self._rows * weights

    def covariance(self, weights: Tensor) -> Tensor:
        """Return ``(K + noise) @ weights``."""
        return self.gram @ weights + self.noise[..., None] * weights

    def whiten(self, columns: Tensor) -> Tensor:
        """Return ``F @ columns``, where ``F'F`` is the inverse of K + noise on the null space."""
        projected = self._project(self._rows * columns)
        return torch.linalg.solve_triangular(self._factor, projected, upper=False)

    def weights(self, cross: Tensor, target: Tensor) -> Tensor:
        """Return `batch x n x k` weights for `batch x n x k` covariances with k quantities."""
        start = self.unbiased(target)
        white = self.whiten(cross - self.covariance(start))
        step = torch.linalg.solve_triangular(self._factor.mT, white, upper=True)
        return start + self._rows * self._project(step)

    def error(self, weights: Tensor, cross: Tensor, prior: Tensor) -> Tensor:
        """Return the `batch x k x k` error covariance of any unbiased weights.

        Errors in optimal weights enter squared, and jitter cannot make it optimistic.
        """
        half = weights.mT @ (self.covariance(weights) / 2 - cross)
        return prior + half + half.mT

    def nonnegative_weights(self, cross: Tensor, target: Tensor) -> Tensor:
        """As `weights`, for k = 1 and under the further constraint ``w >= 0``."""
        with torch.no_grad():
            active = self.active & self._support(cross, target)
        # Solving on the support meets the constraints exactly and carries the gradient.
        while True:
            system = Kriging(self.gram, self.trend, self.noise, active, warn=False)
            weights = system.weights(cross, target)
            if not (weights < 0).any():
                return weights
            active = active & (weights[..., 0] > weights.amin(-2).clamp_max(0))

    def _support(self, cross: Tensor, target: Tensor) -> Tensor:
        """Find the positive weights by least squares, with the constraints as heavy first rows."""
        best = self.weights(cross, target) / torch.where(self._rows > 0, self._rows, 1.0)
        if best.shape[-2] == 0:
            return self.active
        matrix = torch.cat([1e6 * self._trend.mT, self._factor.mT], dim=-2)
        right = matrix @ best
        matrix = matrix.expand(*right.shape[:-1], -1).reshape(-1, *matrix.shape[-2:])
        right = torch.nn.functional.normalize(right.reshape(matrix.shape[:-1]), eps=1e-300)
        support = [
            torch.from_numpy(
                scipy.optimize.nnls(a.cpu().numpy(), b.cpu().numpy(), maxiter=100 * len(b))[0] > 0
            )
            for a, b in zip(matrix, right, strict=True)
        ]
        return torch.stack(support).to(best.device).reshape(best.shape[:-1])


def as_noise(noise: TensorLike, X: Tensor) -> Tensor:
    """Return `batch x n` float64 noise variances for the points X."""
    noise, n = as_tensor(noise, "noise").to(X.device, torch.float64), X.shape[-2]
    if noise.shape == (n, 1):  # BoTorch's train_Yvar.
        noise = noise[:, 0]
    if noise.ndim and noise.shape[-1] not in (1, n):
        raise InputDataError(
            f"noise must be one variance, or (batch x) n with one for each of the {n} points, "
            f"but has shape {tuple(noise.shape)}."
        )
    if (noise < 0).any():
        raise InputDataError("noise holds variances, so it must not be negative.")
    return noise.expand(*noise.shape[:-1], n)


def check_problem(X: Tensor, noise: Tensor, kernel_batch: torch.Size) -> None:
    """Refuse batch shapes that do not broadcast, and Gram matrices that are too large."""
    shapes = X.shape[:-2], noise.shape[:-1], kernel_batch
    batch = broadcast_batches(shapes, "X {}, noise {} and the kernel {}")
    n = X.shape[-2]
    check_size("The number of points", n, MAX_KRIGING_POINTS, "Use a subset.")
    check_size(
        "The batch size times n * n", batch.numel() * n * n, MAX_GRAM_ENTRIES, "Split the batch."
    )


def repeats(X: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return which nodes are no copy of an earlier one, and `batch x n x n` which are equal.

    Only noise-free nodes count: a noisy repeat is a new observation.
    """
    X, exact = X.detach(), noise == 0
    same = (torch.cdist(X, X, p=torch.inf) == 0) & exact[..., None] & exact[..., None, :]
    same = same | torch.eye(X.shape[-2], dtype=torch.bool, device=X.device)
    return ~same.tril(-1).any(-1), same


def semidefinite(covariance: Tensor, size: Tensor, transform: Tensor | None = None) -> Tensor:
    """Return ``T V T'`` without the negative eigenvalues that rounding gave `batch x k x k` V.

    `size` is the diagonal's magnitude before its terms cancelled.
    """
    if not covariance.isfinite().all():
        raise InputDataError("The variance overflows float64. Rescale the kernel or the points.")
    root = torch.where(size > 0, size, 1.0).detach().sqrt()[..., None]
    values, vectors = torch.linalg.eigh(covariance.detach() / root / root.mT)
    if (values < -1e-6).any():
        raise NotPSDError(_INDEFINITE)
    factor = root * vectors * values.clamp_min(0).sqrt()[..., None, :]
    if transform is not None:
        factor, covariance = transform @ factor, transform @ covariance @ transform.T
    return factor @ factor.mT + (covariance - covariance.detach())
