"""The Karhunen-Loeve route: a Bayesian linear model on the eigenfunctions of the reduced kernel."""

import math
from typing import Any

import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from gpytorch.kernels import Kernel
from scipy.cluster.hierarchy import fcluster, linkage
from torch import Tensor

from .._storage.designs import with_description
from .._tables.description import Description
from .._tables.outcomes import check_same_rows
from .._tables.reading import read, read_points
from .._utils.inputs import (
    TensorLike,
    as_count,
    as_number,
    as_tensor,
    as_tolerance,
    check_option,
    check_size,
)
from .._utils.numerics.kriging import as_noise
from ..measures._convert import MeasureLike, as_measure
from ._design import Design
from ._eigenbasis import spectral_basis
from ._exchange import MAX_STEPS, exchange

MAX_SIZE = 1024
MAX_FEATURE_ENTRIES = 2**27
MAX_SUPPORT = 8192
_ROWS = 1024
_BE_POSITIVE = "be a positive, finite number"

_WARM_STEPS = 200


class SpectralModel:
    """The Bayesian linear model given by the leading eigenfunctions of the reduced kernel.

    With ``(L_k, phi_k)`` the eigenpairs of the reduced kernel ``K~`` under the measure::

        f(x) = b_0 + sum_(0 < k < size) b_k phi_k(x) + error(x)

    The ``phi_k`` are orthonormal with mean zero, so ``b_0``, which has a flat prior, is the
    integral of f. The other ``b_k`` have prior variance ``L_k``. The errors are taken to be
    independent, of variance ``v(x) = K~(x, x) - sum_k L_k phi_k(x)^2``.

    The eigenpairs are numerical. A product of 1-D kernels under a product measure is decomposed
    column by column, on 256 nodes each (or a discrete column's own, up to 4096), and the
    reduction is applied to the ``max(1024, 4 size)`` leading products. Anything else is decomposed
    whole, on 2048 nodes, with a warning. Off the nodes, and off the measure's support, the
    functions are the canonical extensions ``integral of K~(x, y) phi_k(y) dmu(y) / L_k``. The
    model keeps a copy of the kernel, and is differentiable in the points only. d is at most 100.

    Args:
        kernel: An unbatched, bounded kernel, positive definite at least conditionally.
        measure: A probability measure, or ``2 x d`` bounds.
        size: The number M of functions, the constant included: at most 1024, and best of the order
            of the number of observations. Avoid cutting between equal eigenvalues.

    Attributes:
        eigenvalues: The ``size - 1`` eigenvalues, in decreasing order.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel, SpectralModel
        >>> model = SpectralModel(ProductMaternKernel(lengthscale=0.5), [[0, 0], [1, 1]], 40)
        >>> X = torch.quasirandom.SobolEngine(2).draw(64, dtype=torch.float64)
        >>> first, total = model.sobol_indices(X, X[:, 0] + 2 * X[:, 1])
        >>> first.round(decimals=2)
        tensor([0.2000, 0.8000], dtype=torch.float64)
    """

    @torch.no_grad()
    def __init__(self, kernel: Kernel, measure: MeasureLike, size: int) -> None:
        size = as_count(size, "size", least=1, most=MAX_SIZE)
        measure = as_measure(measure)
        measure._check_probability("SpectralModel")
        self._description = measure._description
        self._form, self._basis = spectral_basis(kernel, measure, size - 1)
        self.eigenvalues = self._basis.eigenvalues.to(measure.dtype, copy=True)
        self._prior = torch.nn.functional.pad(1 / self._basis.eigenvalues, (1, 0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_description(state, Description.unnamed))

    def features(self, X: TensorLike) -> Tensor:
        """Return ``(1, phi_1(x), ...)``, as ``batch x n x size``, for ``batch x n x d`` points."""
        X = read_points(X, "X", self._description, batched=True)
        return self._evaluate(X)[0].to(X.dtype)

    def residual_variance(self, X: TensorLike) -> Tensor:
        """Return ``v(x)``, as ``batch x n``. It is at least 1e-12 of the sum of the eigenvalues."""
        X = read_points(X, "X", self._description, batched=True)
        return self._evaluate(X)[1].to(X.dtype)

    def _evaluate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        values, size = self._basis.eigenvalues, len(self._prior)
        check_size(
            "The number of points times size", X.shape[:-1].numel() * size, MAX_FEATURE_ENTRIES
        )
        rows = X.double().reshape(-1, len(self._description))
        parts = [self._basis.evaluate(block) for block in rows.split(_ROWS)]
        functions, excess = (torch.cat(part) for part in zip(*parts, strict=True))
        variances = self._form.diagonal(rows) + excess - functions.square() @ values
        variances = variances.clamp_min(1e-12 * values.sum() + 1e-300)
        features = torch.nn.functional.pad(functions, (1, 0), value=1.0)
        return features.reshape(*X.shape[:-1], size), variances.reshape(X.shape[:-1])

    def posterior(
        self, X: TensorLike, y: TensorLike, *, noise: TensorLike = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Return the posterior mean (``size``) and covariance (``size x size``) of the ``b_k``.

        Entry 0 is the integral of f, and ``features(Z) @ mean`` predicts f at Z.

        Args:
            X: ``n x d`` points, with n at least 1.
            y: The ``n`` (or ``n x 1``) values of f there.
            noise: One variance, or ``n``, added to ``v(x)``.
        """
        check_same_rows(X=X, y=y, noise=noise)
        X = read_points(X, "X", self._description, least=1)
        mean, covariance = self._posterior(X, y, noise)
        return mean.to(X.dtype), covariance.to(X.dtype)

    def _posterior(self, X: Tensor, y: TensorLike, noise: TensorLike) -> tuple[Tensor, Tensor]:
        y, noise = as_tensor(y, "y").to(X.device, torch.float64), as_noise(noise, X)
        if y.shape not in ((len(X),), (len(X), 1)) or noise.ndim > 1:
            raise BotorchTensorDimensionError(
                f"y and noise must hold one value for each of the {len(X)} points, but have shapes "
                f"{tuple(y.shape)} and {tuple(noise.shape)}."
            )
        features, variances = self._evaluate(X)
        scales, y = (variances + noise).rsqrt()[:, None], y.reshape(-1, 1)
        # Least squares by QR, since forming the information matrix would square its condition.
        Q, R = torch.linalg.qr(torch.cat([features * scales, self._prior.sqrt().diag()]))
        inverse = torch.linalg.solve_triangular(R, R.new_ones(len(R)).diag(), upper=True)
        mean = inverse @ (Q[: len(X)].T @ ((y - y[0]) * scales))[:, 0]
        return torch.cat([mean[:1] + y[0], mean[1:]]), inverse @ inverse.T

    def sobol_indices(
        self, X: TensorLike, y: TensorLike, *, noise: TensorLike = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Return the ``d`` first-order and the ``d`` total Sobol' indices of the posterior mean.

        They need a product of 1-D kernels and independent columns. The arguments are those of
        :meth:`posterior`.
        """
        if len(self._basis.factors) < len(self._description):
            raise UnsupportedError(
                "Sobol' indices need independent columns and a product of 1-D kernels, such as "
                "ProductMaternKernel or RBFKernel."
            )
        check_same_rows(X=X, y=y, noise=noise)
        X = read_points(X, "X", self._description, least=1)
        coefficients = self._posterior(X, y, noise)[0][1:]
        if not coefficients.any():
            raise InputDataError(
                "The fitted function is constant, so it has no variance to share out. Give values "
                "of y that vary, and a size above 1."
            )
        coefficients = coefficients / coefficients.abs().max()
        first, total = self._basis.variance_parts(coefficients / coefficients.norm())
        return first.clamp(0, 1).to(X.dtype), total.clamp(0, 1).to(X.dtype)

    @torch.no_grad()
    def optimal_measure(
        self,
        candidates: TensorLike,
        m: float,
        *,
        criterion: str = "c",
        tolerance: float = 1e-6,
        max_steps: int = 100_000,
    ) -> Design:
        """Return the best probability measure on candidates for about m observations.

        With ``psi`` the features, vertex exchange minimises a function of::

            M(w) = sum_i w_i psi(x_i) psi(x_i)' / v(x_i) + diag(0, 1 / L_1, ...) / m

        Args:
            candidates: ``N x d`` points, with ``N * size`` at most 2^27.
            m: The number of observations foreseen, positive.
            criterion: ``"c"`` minimises the first diagonal entry of ``M^-1``, for integration;
                ``"A"`` minimises its trace, for prediction.
            tolerance: Stop when the duality gap is at most this share of the criterion.
            max_steps: Stop after this many exchanges, with an ``OptimizationWarning``.

        Returns:
            The candidates of positive weight, with the criterion by step and the duality gap.
        """
        check_option("criterion", criterion, ("c", "A"))
        m = as_number(m, "m", must=_BE_POSITIVE)
        tolerance = as_tolerance(tolerance)
        max_steps = as_count(max_steps, "max_steps", most=MAX_STEPS)
        X, _, _ = reading = read(candidates, "candidates", self._description, least=1)
        features, variances = self._evaluate(X)
        count = 1 if criterion == "c" else len(self._prior)
        unit = float(variances.mean())  # So that the kernel's scale does not matter.
        regressors = features * (unit / variances).sqrt()[:, None]
        objective = LinearCriterion(regressors, self._prior * unit / m, count)
        weights, trace, gap = optimal_weights(objective, tolerance, max_steps, "optimal_measure")
        indices = weights.nonzero()[:, 0]
        weights, trace = weights[indices].to(X.dtype), (trace * unit).to(X.dtype)
        return Design(X[indices], weights, reading.in_table(indices), trace, gap * unit)

    @staticmethod
    @torch.no_grad()
    def extract(design: Design, radius: float) -> Design:
        """Turn a design measure into an exact design, by merging neighbouring support points.

        Points joined by steps of at most ``radius`` (Euclidean) become one, at their weighted mean,
        which can lie outside a support that is not convex.

        Args:
            design: A design of up to 8192 points with positive weights.
            radius: The greatest step; 1.5 times the spacing of the candidates works well.

        Returns:
            The merged points with their summed weights, and an empty trace.
        """
        if not isinstance(design, Design) or not (design.weights > 0).all():
            raise InputDataError("design must be a Design with positive weights.")
        radius = as_number(radius, "radius", must=_BE_POSITIVE)
        points, weights = design.points.double(), design.weights.double()
        check_size("The number of support points", len(points), MAX_SUPPORT)
        groups = torch.zeros(len(points), dtype=torch.long, device=points.device)
        if len(points) > 1:
            tree = linkage(torch.pdist((points - points[0]) / radius).cpu().numpy(), "single")
            groups = groups.new_tensor(fcluster(tree, 1.0, "distance")) - 1
        shares = (groups == groups.unique()[:, None]) * weights
        masses = shares.sum(1)
        means = shares @ points / masses[:, None]
        if len(points):  # Rounding must not carry a mean past a face of the box.
            means = means.clamp(points.amin(0), points.amax(0))
        dtype = design.points.dtype
        return Design(means.to(dtype), masses.to(dtype), None, design.points.new_empty(0))


class LinearCriterion:
    """The sum of the first `count` diagonal entries of ``M(w)^-1``, for vertex exchange.

    ``M(w) = sum_i w_i z_i z_i' + diag(prior)``, with z_i the rows of `regressors`.
    """

    def __init__(self, regressors: Tensor, prior: Tensor, count: int) -> None:
        self.regressors, self.prior, self.count = regressors, prior, count

    def evaluate(self, weights: Tensor) -> tuple[float, Tensor]:
        support = weights.nonzero()[:, 0]
        rows = self.regressors[support]
        information = (rows.T * weights[support]) @ rows + self.prior.diag()
        self.inverse = torch.cholesky_inverse(torch.linalg.cholesky(information))
        self.solved = self.inverse[: self.count] @ self.regressors.T
        return float(self.inverse.diagonal()[: self.count].sum()), -self.solved.square().sum(0)

    def step(self, gaining: int, losing: int, most: float) -> float:
        # By Woodbury's formula the gain is a ratio of quadratics in the mass moved, and its
        # derivative vanishes where slope - 2 bend mass + rest mass^2 does.
        pair = [gaining, losing]
        rows, solved = self.regressors[pair], self.solved[:, pair]
        (duu, duv), (_, dvv) = (rows @ self.inverse @ rows.T).tolist()
        (guu, guv), (_, gvv) = (solved.T @ solved).tolist()
        slope, bend = guu - gvv, duu * gvv + dvv * guu - 2 * duv * guv
        rest = slope * (duu * dvv - duv**2) - bend * (duu - dvv)
        denominator = bend + math.sqrt(max(bend**2 - slope * rest, 0.0))
        return min(slope / denominator, most) if denominator > 0 else most


def optimal_weights(
    criterion: LinearCriterion, tolerance: float, max_steps: int, label: str
) -> tuple[Tensor, Tensor, float]:
    """Return the weights, the trace and the duality gap."""
    count = len(criterion.regressors)
    weights = criterion.regressors.new_full((count,), 1 / count)
    # An exchange removes at most one point a step, so first shrink all poor weights at once.
    for _ in range(min(_WARM_STEPS, max_steps)):
        weights = weights * (-criterion.evaluate(weights)[1]).sqrt()
        weights = torch.where(weights > 1e-3 * weights.max(), weights, 0.0)
        weights /= weights.sum()
    return exchange(criterion, weights, label, max_steps=max_steps, relative=tolerance)
