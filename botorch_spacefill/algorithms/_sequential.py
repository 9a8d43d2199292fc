"""Sequential Bayesian quadrature, for one integral or several."""

import math
import warnings

import torch
from botorch.exceptions import InputDataError
from botorch.exceptions.warnings import NumericsWarning
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, check_option, check_size
from ..embedding._moments import Functions, MomentEmbedding
from ..embedding._rows import kernel_rows
from ..measures._convert import MeasureLike, as_measure
from ._design import Design, gather_candidates
from ._greedy import greedy

MAX_SEQUENTIAL_POINTS = 8192
MAX_FACTOR_ELEMENTS = 2**28
EPSILON = torch.finfo(torch.float64).eps


class SequentialQuadrature:
    """The running state of sequential quadrature: a Cholesky factor that grows by a row a step.

    With K~ the reduced kernel and r the k functions made orthonormal, it keeps at every
    candidate ``v = K~(x, x) - k~' K~^-1 k~`` and ``u = r(x) - R' K~^-1 k~``. Taking a point adds
    ``u u' / v`` to the information ``F = R' K~^-1 R``, whose inverse is the covariance.
    See appendix B of the paper, Bayesian quadrature: several integrals.
    """

    def __init__(self, moments: MomentEmbedding, points: Tensor, size: int, criterion: str) -> None:
        self.points, self.criterion = points, criterion
        sizes = moments.second_moments.diagonal().sqrt()[:, None]
        sizes = torch.where(sizes > 0, sizes, 1.0)
        values, vectors = torch.linalg.eigh(moments.second_moments / sizes / sizes.T)
        independent = values > 1e-12 * values[-1]  # A zero-width column repeats the constant.
        roots, vectors, k = (
            values[independent].sqrt(),
            vectors[:, independent],
            int(independent.sum()),
        )
        self.units = moments.transform @ (sizes * vectors * roots)  # The user's functions: units r.
        self.basis = (vectors / sizes / roots).T @ moments.basis(points).T
        # K~(x, y) = K(x, y) - shift(x)' r(y) - r(x)' shift(y), with nothing left to integrate.
        self.shift = (sizes * vectors * roots).T @ moments._shift(points).T
        diagonal, reduction = moments.form.diagonal(points), 2 * (self.shift * self.basis).sum(0)
        # Rounding errors in K~ are on the scale of K. This nugget keeps the pivots above them.
        scale = float((diagonal.abs() + reduction.abs()).max()) or 1.0
        self.nugget = 4 * EPSILON * math.sqrt(size) * scale
        self.variances = (diagonal - reduction).clamp_min(0) + self.nugget
        self.residuals = self.basis.clone()
        self.rows = kernel_rows(moments.form, points)
        self.factor = points.new_zeros(size, len(points))
        self.whitened = points.new_zeros(size, k)  # The rows u' / sqrt(v) of the points taken.
        self.root = points.new_zeros(k, k)  # Upper triangular, with F = root' root.
        self.unknown = points.new_ones(k).diag()  # Spans the trends that vanish on the design.
        self.taken: list[int] = []

    def _solve(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.T, columns, upper=False)

    def scores(self) -> Tensor:
        if self.unknown.shape[1]:  # The covariance is still infinite: D-optimality's limit.
            return -(self.unknown.T @ self.residuals).square().sum(0) / self.variances
        inverse = self._solve(self.root.new_ones(len(self.root)).diag())
        solved = inverse @ self.residuals
        trend_variances = solved.square().sum(0)
        if self.criterion == "determinant" or len(self.root) == 1:
            return -trend_variances / self.variances
        gains = (self.units @ inverse.T @ solved).square().sum(0)
        return -gains / (self.variances + trend_variances)

    def add(self, index: int) -> float:
        count = len(self.taken)
        row, earlier = self.factor[count], self.factor[:count]
        self.rows.add_to(row, self.points[index], 1.0)
        row.addmv_(self.basis.T, self.shift[:, index], alpha=-1)
        row.addmv_(self.shift.T, self.basis[:, index], alpha=-1)
        pivot = math.sqrt(self.variances[index])
        row.addmv_(earlier.T, earlier[:, index], alpha=-1).div_(pivot)
        # Cauchy-Schwarz holds in exact arithmetic; enforcing it keeps rounding from compounding.
        limit = self.variances.sqrt()
        row.clamp_(-limit, limit)[index] = pivot
        self.whitened[count] = whitened = self.residuals[:, index] / pivot
        self.residuals.addr_(whitened, row, alpha=-1)
        self.variances.addcmul_(row, row, value=-1).clamp_min_(self.nugget)
        self.root = torch.linalg.qr(torch.cat([self.root, whitened[None]]), mode="r").R
        self.taken.append(index)
        if self.unknown.shape[1]:
            seen = self.unknown.T @ self.basis[:, index, None]
            if seen.norm() > 1e-9 * self.basis[:, index].norm():
                self.unknown = self.unknown @ torch.linalg.qr(seen, mode="complete").Q[:, 1:]
        return math.inf if self.unknown.shape[1] else self._criterion()

    def _criterion(self) -> float:
        if self.criterion == "trace":
            return float(self._solve(self.units.T).square().sum())
        scales = torch.linalg.qr(self.units, mode="r").R.diagonal() / self.root.diagonal()
        return float(scales.abs().log().mean().mul(2).exp())

    def nugget_share(self, weights: Tensor) -> float:
        """Return the part of the first integral's variance that is due to the nugget."""
        variance = self._solve(self.units[:1].T).square().sum()
        return self.nugget * float(weights.square().sum() / variance)

    def weights(self) -> Tensor:
        """Return the weights of the first integral at the points taken."""
        coefficients = torch.cholesky_solve(self.units[:1].T, self.root, upper=True)
        upper = self.factor[:, self.taken]
        return torch.linalg.solve_triangular(upper, self.whitened @ coefficients, upper=True)[:, 0]


@torch.no_grad()
def sequential_quadrature(
    kernel: Kernel,
    measure: MeasureLike,
    n: int,
    *,
    candidates: TensorLike | None = None,
    X_baseline: TensorLike | None = None,
    functions: Functions = "constant",
    criterion: str = "trace",
    seed: int | None = None,
) -> Design:
    """Choose points one at a time, each to leave the least posterior variance of the integral.

    The model is a Gaussian process with an unknown constant mean, observed without noise. With
    ``K~`` the reduced kernel, each step maximises::

        (1 - k~(x)' K~^-1 1)^2 / (K~(x, x) - k~(x)' K~^-1 k~(x))

    Given ``functions`` r, the trend is an unknown combination of them, and the aim is the
    covariance matrix V of the integrals of ``f r``. Until the points determine the trend V is
    infinite, and both criteria take the point that most raises the determinant of the information.

    With m baseline points and N candidates it takes O((m + n)^2 N) time and O((m + n) N) memory:
    ``m + n`` is at most 8192 and ``(m + n) N`` at most 2^28. A nugget of about 1e-14 of the
    kernel's scale is added, with a warning if the variance falls that low. The result carries no
    gradient.

    Args:
        kernel: An unbatched, bounded kernel, positive definite at least conditionally.
        measure: A probability measure, or ``2 x d`` bounds.
        n: The number of new points. None repeats another, or a baseline point.
        candidates: ``N x d`` points to choose from. The default is that of :func:`herding`.
        X_baseline: ``m x d`` points already observed.
        functions: ``"constant"``, ``"linear"`` for ``r = (1, x_1, ..., x_d)``, or a function from
            ``N x d`` to ``N x k`` whose first column is the constant 1.
        criterion: ``"trace"`` (A-optimal) or ``"determinant"`` (D-optimal) of V. For one integral
            they are the same.
        seed: Seeds the default candidates.

    Returns:
        A design with the optimal weights for the integral of f, which may be negative. Its trace is
        ``trace(V)`` or ``det(V)^(1/k)`` after each new point: for one integral, the variance.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel, sequential_quadrature
        >>> kernel = ProductMaternKernel(nu=2.5, lengthscale=0.5)
        >>> design = sequential_quadrature(kernel, [[0.0], [1.0]], 12, seed=0)
        >>> round(float(design.weights @ design.points[:, 0].exp()), 2)  # e - 1
        1.72
    """
    n = as_count(n, most=MAX_SEQUENTIAL_POINTS)
    check_option("criterion", criterion, ("trace", "determinant"))
    measure = as_measure(measure)
    measure._check_probability("sequential_quadrature")
    moments = MomentEmbedding(kernel, measure, functions)
    moments.form.require_unbatched("sequential_quadrature")
    moments.form.require_bounded("sequential_quadrature")
    baseline = 0 if X_baseline is None else len(measure._read(X_baseline, "X_baseline"))
    check_size("n plus the number of baseline points", n + baseline, MAX_SEQUENTIAL_POINTS)
    most = MAX_FACTOR_ELEMENTS // max(n + baseline, len(moments.second_moments))
    pool = gather_candidates(measure, n, candidates, X_baseline, seed, most=most)
    if n == 0:
        return pool.empty_design()
    state = SequentialQuadrature(moments, pool.points, pool.given + n, criterion)
    indices, trace = greedy(state, pool.points, n, "sequential_quadrature", given=pool.given)
    if state.unknown.shape[1]:
        raise InputDataError(
            f"{pool.given + n} points from these candidates do not determine a trend of "
            f"{len(state.root)} functions. Ask for more points, or give candidates that span "
            "the space."
        )
    weights = state.weights()
    # No warning if the variance collapsed only at the last step: that point made the rule exact.
    if state.nugget_share(weights) > 0.1 and n > 1 and trace[-2] < 1e3 * trace[-1]:
        warnings.warn(
            "The variance fell to rounding level, so the last points were chosen by rounding. "
            "Fewer points do as well; to spread more, use a rougher or shorter-range kernel.",
            NumericsWarning,
            stacklevel=3,
        )
    return pool.design(indices, weights[pool.given :], trace)
