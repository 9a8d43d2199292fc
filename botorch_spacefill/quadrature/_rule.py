"""Optimal quadrature weights on given nodes, and the best estimator of a constant mean."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.exceptions import InputDataError
from gpytorch.kernels import Kernel
from torch import Tensor

from .._tables.outcomes import check_same_rows
from .._tables.reading import read_points
from .._utils.dtypes import result_dtype
from .._utils.gradients import Differentiable
from .._utils.inputs import TensorLike, check_option
from .._utils.numerics.kriging import Kriging, as_noise, check_problem, repeats, semidefinite
from ..embedding._embedding import DEFAULT_SAMPLES
from ..embedding._expand import expand
from ..embedding._formulas.form import Form
from ..embedding._moments import Functions, MomentEmbedding
from ..measures import Measure
from ..measures._convert import MeasureLike, as_measure
from ..measures._replicates import Replicated, replicate_nodes


@dataclass(frozen=True, eq=False)
class QuadratureRule(Differentiable):
    """Weights for the values ``y`` at some nodes: the estimate is ``y @ weights``.

    Attributes:
        weights: ``batch x n``, or ``batch x n x k`` for k integrals.
        variance: The ``batch`` variance of the estimate's error, in the kernel's units, or the
            ``batch x k x k`` covariance for k integrals. It is never negative.

    Example:
        >>> from botorch_spacefill import DistanceKernel, quadrature_rule
        >>> rule = quadrature_rule([[0.0], [1.0]], DistanceKernel(), [[0.0], [1.0]])
        >>> round(float(torch.tensor([2.0, 4.0]).double() @ rule.weights), 6)
        3.0
    """

    weights: Tensor
    variance: Tensor


def quadrature_rule(
    X: TensorLike,
    kernel: Kernel,
    measure: MeasureLike,
    *,
    trend: Functions | None = "constant",
    noise: TensorLike = 0.0,
    nonnegative: bool = False,
    functions: Functions | None = None,
) -> QuadratureRule:
    """Return the Bayesian quadrature weights on given nodes, and the variance they leave.

    For f a Gaussian process with this kernel plus an unknown trend, ``y @ weights`` is the
    posterior mean of the integral of f. With ``P`` the nodes' potentials and ``E`` the energy,
    the weights minimise, among those that integrate the trend exactly::

        variance = w' (K + noise) w - 2 w' P + E

    Repeated noise-free nodes share their weight equally. If the Gram matrix is singular to
    rounding, jitter is added with a ``NumericsWarning``; the variance is still that of the weights
    returned, to about 1e-15 of the kernel's scale. Both results are differentiable.

    Where the measure is sampled, the weights come from 8 independent samples of 4,096 points, and
    the variance includes their error.

    Args:
        X: ``batch x n x d`` nodes. n is at most 10,000, and ``batch * n * n`` at most 2^27.
        kernel: Any bounded GPyTorch kernel. One that is only conditionally positive definite, such
            as :class:`DistanceKernel`, needs a trend that includes the constant.
        measure: A measure, ``2 x d`` bounds or a torch distribution.
        trend: None for zero mean, ``"constant"`` (the weights then sum to the measure's mass),
            ``"linear"`` for ``(1, x_1, ..., x_d)``, or a function from ``N x d`` to ``N x p``.
        noise: The variance of the observations' noise: one number, or ``batch x n``.
        nonnegative: Whether to return the best weights that are all at least zero.
        functions: Up to 256 functions r, given like the trend, to estimate the integrals of ``f r``
            together. ``"linear"`` is exact for products of 1-D kernels under independent uniform,
            normal or discrete columns. Otherwise, or if the trend or r is a callable, 4096 nodes
            replace the measure, with a ``NumericsWarning``.

    Returns:
        The weights and the variance, in the dtype of ``X``, or in float64 if rounding the weights
        would add more than the variance. Given ``functions``, the weights have a column for each,
        and the variance is a matrix.

    Example:
        >>> from botorch_spacefill import DistanceKernel, quadrature_rule
        >>> rule = quadrature_rule([[0.0], [0.5], [1.0]], DistanceKernel(), [[0.0], [1.0]])
        >>> rule.weights  # The trapezoid rule.
        tensor([0.2500, 0.5000, 0.2500], dtype=torch.float64)
    """
    check_option("nonnegative", nonnegative, (False, True))
    if nonnegative and functions is not None:
        raise ValueError("nonnegative weights are for one integral. Leave out functions.")
    measure = as_measure(measure)
    check_same_rows(X=X, noise=noise)
    X = measure._read(X, batched=True, least=int(trend is not None))
    form, noise = _prepare(X, kernel, noise, "quadrature_rule")
    integrands = "constant" if functions is None else functions
    moments = MomentEmbedding(form, measure, integrands, trend=trend)
    system, shares = _system(X, form, moments.trend(X), noise)
    potential, energy = moments.potential(X), moments.energy()
    solve = system.nonnegative_weights if nonnegative else system.weights
    weights = solve(potential, moments.trend_moments)
    variance = _variance(system, weights, potential, energy, moments.transform)
    if moments.approximate or measure._samples_within():
        weights, excess = _refined(X, system, solve, moments, measure, weights)
        variance = variance + moments.transform @ excess @ moments.transform.T
    weights = shares @ weights @ moments.transform.T
    dtype = _dtype_for(system, weights, variance, X.dtype)
    if functions is None:
        return _result(weights[..., 0], variance[..., 0, 0], dtype)
    return _result(weights, variance, dtype)


def blue_rule(X: TensorLike, kernel: Kernel, *, noise: TensorLike = 0.0) -> QuadratureRule:
    """Return the best linear unbiased estimator (BLUE) of a Gaussian process's constant mean.

    With ``A`` the Gram matrix plus noise, the weights are ``A^-1 1 / (1' A^-1 1)`` and the variance
    is ``1 / (1' A^-1 1)``. For the kernel reduced by a measure, this is :func:`quadrature_rule`,
    whose limits and treatment of repeated nodes it shares.

    Args:
        X: ``batch x n x d`` nodes, with n at least 1.
        kernel: Any bounded, positive definite GPyTorch kernel.
        noise: The variance of the observations' noise: one number, or ``batch x n``.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel, blue_rule
        >>> X = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]
        >>> rule = blue_rule(X, ProductMaternKernel(nu=0.5, lengthscale=0.5))
        >>> round(rule.variance.item(), 4)  # 2 / (theta + 2) in the limit.
        0.5
    """
    check_same_rows(X=X, noise=noise)
    X = read_points(X, batched=True, least=1)
    form, noise = _prepare(X, kernel, noise, "blue_rule")
    ones, one = torch.ones_like(X[..., :1]).double(), noise.new_ones(1, 1)
    system, shares = _system(X, form, ones, noise)
    weights = system.weights(0 * ones, one)
    variance = _variance(system, weights, 0 * ones, 0 * one, one)
    dtype = _dtype_for(system, weights, variance, X.dtype)
    return _result((shares @ weights)[..., 0], variance[..., 0, 0], dtype)


def _prepare(X: Tensor, kernel: Kernel, noise: TensorLike, routine: str) -> tuple[Form, Tensor]:
    form, noise = expand(kernel, X.shape[-1]), as_noise(noise, X)
    form.require_bounded(routine)
    check_problem(X, noise, form.batch_shape)
    return form, noise


def _system(X: Tensor, form: Form, trend: Tensor, noise: Tensor) -> tuple[Kriging, Tensor]:
    """Return the system on the distinct nodes, and a matrix that shares weights among copies."""
    first, same = repeats(X, noise)
    return Kriging(form.gram(X, X), trend, noise, first), same.double() / same.sum(-1, keepdim=True)


def _refined(
    X: Tensor,
    system: Kriging,
    solve: Callable[[Tensor, Tensor], Tensor],
    moments: MomentEmbedding,
    measure: Measure,
    weights: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the weights for independent, larger samples, and the variance that their error adds.

    Weights that differ from the best ones by e add ``e' (K + noise) e``. A Gauss grid keeps its
    weights, which the samples only check.
    """
    embeddings = [moments.on(nodes) for nodes in replicate_nodes(measure, DEFAULT_SAMPLES)]
    potentials = torch.stack([each.potential(X) for each in embeddings])
    trends = torch.stack([each.trend_moments for each in embeddings])
    if moments.measure._samples_within():
        weights, kept = solve(potentials.mean(0), trends.mean(0)), None
    else:
        kept = system.weights(moments.potential(X), moments.trend_moments)
    each = torch.stack(list(map(system.weights, potentials, trends)))
    errors = Replicated.of(each, kept).deviations
    return weights, (errors.mT @ system.covariance(errors)).sum(0)


def _variance(
    system: Kriging, weights: Tensor, potential: Tensor, energy: Tensor, transform: Tensor
) -> Tensor:
    with torch.no_grad():
        size = (weights.abs() * (system.gram.abs() @ weights.abs() + potential.abs())).sum(-2)
        size = size + energy.diagonal(dim1=-2, dim2=-1).abs()
    return semidefinite(system.error(weights, potential, energy), size, transform)


def _dtype_for(
    system: Kriging, weights: Tensor, variance: Tensor, dtype: torch.dtype
) -> torch.dtype:
    """The sum that is rounded has terms of the size ``|w_i| sqrt(K_ii)``."""
    sizes = system.gram.diagonal(dim1=-2, dim2=-1).abs()[..., None] * weights.square()
    return result_dtype(dtype, sizes.sum(-2).sqrt(), variance.diagonal(dim1=-2, dim2=-1).sqrt())


def _result(weights: Tensor, variance: Tensor, dtype: torch.dtype) -> QuadratureRule:
    weights, variance = weights.to(dtype), variance.to(dtype)
    if not (weights.isfinite().all() and variance.isfinite().all()):
        raise InputDataError(f"The rule overflows {dtype}. Rescale the kernel, noise or points.")
    return QuadratureRule(weights, variance)
